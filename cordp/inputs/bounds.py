"""Public ranges for named columns, and the map between their units and the clipping ball."""

import io
import math
import os
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from cordp.inputs.cells import is_blank, is_number
from cordp.inputs.columns import ReadOptions, read_columns
from cordp.inputs.header import Line
from cordp.inputs.names import check_names, listed, name_key, positions, quoted
from cordp.inputs.request import NO_SEPARATOR, SPACE, Block, Choice, Request, Source
from cordp_common.arrays import Floats
from cordp_common.errors import ConfigError, InputError, printable
from cordp_common.files import read_setting
from cordp_common.limits import MAX_COLUMNS
from cordp_common.transport.schema import Column

_ENTRY = re.compile(r"(.*)=([^:=]*):([^:=]*)")
_MOST_BYTES = 2 << 20  # 200 for each of the most columns that a session can have
_SMALLEST_PILE = 3
_FIELDS = ("name", "low", "high")
_SYNONYMS = {"column": "name", "min": "low", "lower": "low", "max": "high", "upper": "high"}


def parse_bounds(spec: str) -> tuple[Column, ...]:
    """The columns in "age=0:120,income=0:200000", or in the file that `spec` names."""
    if "=" in spec and not os.path.exists(spec):
        return _checked(_from_entries(spec))
    if not os.path.exists(spec):
        raise ConfigError(f"the bounds {spec!r} are neither a file nor of the form name=low:high")
    data = read_setting(spec, "bounds file", _MOST_BYTES)
    try:
        return _checked(_from_file(data))
    except (ConfigError, InputError) as error:
        raise ConfigError(printable(f"{spec}: {error}")) from None


def as_columns(bounds: Mapping[str, tuple[float, float]]) -> tuple[Column, ...]:
    """The columns in {"age": (0, 120)}, in the mapping's order."""
    if not isinstance(bounds, Mapping):
        raise ConfigError("bounds must map each name to (low, high)")
    return _checked(_column(name, pair) for name, pair in bounds.items())


def select(columns: Sequence[Column], names: Sequence[str]) -> tuple[Column, ...]:
    """The named columns, in the order of `names`."""
    check_names(names)
    by_key = {name_key(column.name): column for column in columns}
    for name in names:
        if name_key(name) not in by_key:
            known = listed([column.name for column in columns])
            raise ConfigError(f"column {quoted(name)} has no bounds; there are bounds for {known}")
    return tuple(by_key[name_key(name)] for name in names)


def to_ball(
    values: Floats, columns: Sequence[Column], clip: float
) -> tuple[Floats, dict[str, int]]:
    """Rows clamped to their ranges and mapped into the ball, and the clamped cells by name.

    A missing value, NaN, becomes the middle of its range.
    """
    if values.ndim != 2 or values.shape[1] != len(columns):
        raise InputError(f"the data has shape {values.shape}, not rows x {len(columns)} columns")
    low, high = _limits(columns)
    outside = np.count_nonzero((values < low) | (values > high), axis=0)
    fraction = np.nan_to_num((np.clip(values, low, high) - low) / (high - low), nan=0.5)
    clamped = {column.name: int(n) for column, n in zip(columns, outside, strict=True) if n}
    return (2 * fraction - 1) * _half_side(len(columns), clip), clamped


def bounded_mean(
    source: object,
    columns: Sequence[Column],
    clip: float,
    *,
    options: ReadOptions | None = None,
    lenient: bool = False,
    allowed: Sequence[str] | None = None,
    may_be_empty: bool = False,
) -> tuple[Floats, list[str]]:
    """The mean of a file's or a frame's rows in the ball, and warnings for its owner alone.

    Missing values are skipped, and a column with no value counts as the middle of its range.
    The server chose `columns`, so a cell that cannot be read is missing too. If the user has
    `allowed` only some columns, all of those are read and checked, whichever the server wants.
    """
    own = {name_key(name): name for name in allowed or ()}
    for column in columns if own else ():
        if name_key(column.name) not in own:
            raise ConfigError(f"the server asks for {column.name!r}, which --columns leaves out")
    names = list((own | {name_key(column.name): column.name for column in columns}).values())
    read = read_columns(
        source,
        numbers=names,
        options=options,
        lenient=lenient,
        announced=not own,
        may_be_empty=may_be_empty,
    )
    fractions, warnings = np.full(len(columns), 0.5), list(read.warnings)
    for index, column in enumerate(columns):
        values = read.numbers[column.name]
        present = values[~np.isnan(values)]
        if present.size:
            shares = (present.clip(column.low, column.high) - column.low) / (
                column.high - column.low
            )
            fractions[index] = shares.mean()
        unreadable = read.unreadable.get(column.name, 0)
        warnings += _gap_warnings(column, read.rows, present.size, unreadable)
        warnings += range_warnings(column, present)
    return (2 * fractions.clip(0, 1) - 1) * _half_side(len(columns), clip), warnings


def range_warnings(column: Column, values: Floats) -> list[str]:
    """About the values outside the bounds. They give counts, and never a value."""
    outside = values[(values < column.low) | (values > column.high)]
    if not outside.size:
        return []
    name, pile = quoted(column.name), np.unique(outside, return_counts=True)[1].max()
    warnings = [f"{outside.size} value(s) of {name} were outside the bounds and were clamped"]
    if pile >= max(_SMALLEST_PILE, outside.size / 4):
        warnings.append(
            f"{pile} values of {name} are one and the same number outside the bounds; if it is a "
            "code for missing, empty those cells"
        )
    return warnings


def from_ball(
    estimate: Floats, standard_error: float, columns: Sequence[Column], clip: float
) -> tuple[dict[str, float], dict[str, float]]:
    """Means and standard errors by name, in the columns' own units.

    Noise can put a mean outside its range. It stays there, because clamping would bias it.
    """
    low, high = _limits(columns)
    half, side = (high - low) / 2, _half_side(len(columns), clip)
    means, errors = low + half + estimate / side * half, standard_error / side * half
    names = [column.name for column in columns]
    return (
        dict(zip(names, means.tolist(), strict=True)),
        dict(zip(names, errors.tolist(), strict=True)),
    )


def _gap_warnings(column: Column, rows: int, present: int, unreadable: int) -> Iterable[str]:
    name = quoted(column.name)
    if unreadable:
        yield f"{unreadable} value(s) of {name} could not be read and were skipped"
    if missing := rows - present - unreadable:
        yield f"{missing} value(s) of {name} were missing and were skipped"
    if not present:
        yield f"{name} has no value, so it counts as the middle of its range"


def _limits(columns: Sequence[Column]) -> tuple[Floats, Floats]:
    low, high = np.array([(column.low, column.high) for column in columns], dtype=np.float64).T
    return low, high


def _half_side(dim: int, clip: float) -> float:
    """Of the largest cube in the ball, less the rounding error of a corner's norm."""
    return clip / math.sqrt(dim) * (1 - (dim + 4) * sys.float_info.epsilon)


def _checked(columns: Iterable[Column]) -> tuple[Column, ...]:
    result = tuple(columns)
    check_names([column.name for column in result])
    return result


def _column(name: object, pair: Any) -> Column:
    if not isinstance(name, str):
        raise ConfigError(f"a column's name must be text, not {type(name).__name__}")
    if any("\ud800" <= character <= "\udfff" for character in name):
        raise ConfigError(f"the name {quoted(name)} is not UTF-8; save the bounds as UTF-8")
    try:
        low, high = map(float, () if isinstance(pair, str | bytes | set | Mapping) else pair)
    except (TypeError, ValueError, OverflowError):
        raise ConfigError(
            f"the bounds of {quoted(name)} must be two plain numbers, low and high"
        ) from None
    return Column(name.strip(), low, high)


def _from_entries(text: str) -> Iterable[Column]:
    for entry in filter(None, map(str.strip, re.split(r"[,\n]", text))):
        found = _ENTRY.fullmatch(entry)
        if not found:
            raise ConfigError(f"{quoted(entry)} is not of the form name=low:high")
        yield _column(found[1], (found[2], found[3]))


def _from_file(data: bytes) -> Iterable[Column]:
    from cordp.inputs.text import read_blocks

    text = b"".join(read_blocks(io.BytesIO(data), ReadOptions())).decode("utf-8", "surrogateescape")
    if sum(map(text.count, "\n,;\t")) > 20 * MAX_COLUMNS:
        raise ConfigError(
            f"it has far more than the bounds of {MAX_COLUMNS:,} columns; is it data?"
        )
    if text.lstrip().startswith(("{", "[")):
        return list(_from_json(text))
    text = re.sub(r"(?m)^[ \t]*#.*", "", text)
    return _from_entries(text) if re.search(r"=[^=\n]*:", text) else list(_from_table(text))


def _from_json(text: str) -> Iterable[Column]:
    from cordp.inputs.json_tables import parse_json

    content = parse_json(text)
    if not isinstance(content, dict):
        raise ConfigError('JSON bounds must be an object, such as {"age": [0, 120]}')
    for name, pair in content.items():
        if isinstance(pair, dict):
            fields = {_field(key): value for key, value in pair.items()}
            pair = fields.get("low"), fields.get("high")
        yield _column(name, pair)


def _from_table(text: str) -> Iterable[Column]:
    from cordp.inputs.conversion import gather
    from cordp.inputs.text import lines_of, notation_of

    data = re.sub(r"(?i)\Asep=.", "", text).encode("utf-8", "surrogateescape")
    separator = next((line.separator for line in lines_of(data, None)), ",")
    separator = SPACE if separator == NO_SEPARATOR else separator
    lines, order, width = list[Line](), [0, 1, 2], len(_FIELDS)
    for at, line in enumerate(lines_of(data, separator)):
        if not at and not any(map(is_number, line.cells)):
            order, width = positions(list(map(_field, line.cells)), _FIELDS), len(line.cells)
        elif len(line.cells) <= max(order) or not all(map(is_blank, line.cells[width:])):
            raise ConfigError(f"row {line.number} is neither name,low,high nor name=low:high")
        else:
            lines.append(line)
    choice, rows = Choice(order[1:], names=_FIELDS[1:]), [line.cells for line in lines]
    block = Block.of_rows([line.number for line in lines], rows, choice)
    try:
        pairs = gather(Source(choice, [block], notation_of(separator, None)), Request()).matrix.T
    except InputError as error:  # The fixes for a data file name flags that do not apply here.
        cause = str(error).rsplit("; ", 1)[0]
        raise ConfigError(f"{cause}; write the bounds as plain numbers") from None
    return (_column(row[order[0]], pair) for row, pair in zip(rows, pairs, strict=True))


def _field(heading: object) -> str:
    key = name_key(str(heading))
    return _SYNONYMS.get(key, key)
