"""Read the names and ranges in a JSON or CSV file of bounds."""

from collections.abc import Iterator
from pathlib import Path

from cordp.inputs.cells import Notation, is_blank, is_number
from cordp.inputs.delimited import split_text
from cordp.inputs.formats import opened
from cordp.inputs.names import name_key, positions
from cordp.inputs.reading import gather
from cordp.inputs.records import parse_json
from cordp.inputs.request import Block, Choice, Request, Source
from cordp.inputs.text import read_blocks
from cordp_common.arrays import Floats
from cordp_common.errors import ConfigError, InputError

_FIELDS = ("name", "low", "high")
_SYNONYMS = {"column": "name", "min": "low", "lower": "low", "max": "high", "upper": "high"}


def read_text(path: Path) -> str:
    with opened(path) as stream:
        return b"".join(read_blocks(stream, Request())).decode("utf-8", "surrogateescape")


def from_json(text: str) -> Iterator[tuple[str, object]]:
    content = parse_json(text)
    if not isinstance(content, dict):
        raise ConfigError('JSON bounds must be an object, such as {"age": [0, 120]}')
    for name, pair in content.items():
        if isinstance(pair, dict):
            fields = {_field(key): value for key, value in pair.items()}
            pair = fields.get("low"), fields.get("high")
        yield name, pair


def from_table(text: str) -> Iterator[tuple[object, Floats]]:
    grid, notation = split_text(text)
    order, width = [0, 1, 2], len(_FIELDS)
    if grid.rows and not any(map(is_number, grid.rows[0])):
        order = positions([_field(cell) for cell in grid.rows[0]], _FIELDS)
        grid, width = grid.below(1), len(grid.rows[0])
    for row, number in zip(grid.rows, grid.numbers, strict=True):
        if len(row) <= max(order) or not all(map(is_blank, row[width:])):
            raise ConfigError(f"row {number} is neither name,low,high nor name=low:high")
    choice = Choice(order[1:], names=_FIELDS[1:])
    pairs = _pairs(choice, Block.of_rows(grid.numbers, grid.rows, choice), notation)
    return zip((row[order[0]] for row in grid.rows), pairs, strict=True)


def _field(heading: object) -> str:
    key = name_key(str(heading))
    return _SYNONYMS.get(key, key)


def _pairs(choice: Choice, block: Block, notation: Notation) -> Floats:
    try:
        return gather(Source(choice, [block], notation), Request()).matrix.T
    except InputError as error:
        # The fixes for a data file name flags that do not apply to bounds.
        cause = str(error).rsplit("; ", 1)[0]
        raise ConfigError(f"{cause}; write the bounds as plain numbers") from None
