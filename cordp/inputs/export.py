"""Write a round's result as CSV."""

import re
from collections.abc import Iterator, Sequence

from cordp.inputs.bounds import from_ball
from cordp_common.arrays import Floats
from cordp_common.errors import printable
from cordp_common.transport.schema import Column

_HEADER = "column,mean,standard_error\n"
_BLOCK_ROWS = 1 << 16
_FORMULA = re.compile(r"\s*[-+=@－＋＝＠]")


def results_csv(
    estimate: Floats, standard_error: float, columns: Sequence[Column], clip: float
) -> bytes:
    """One row a value: by name in original units, or by index if there are no `columns`."""
    if not columns:
        return b"".join([_HEADER.encode(), *_indexed_blocks(estimate, standard_error)])
    means, errors = from_ball(estimate, standard_error, columns, clip)
    text = _HEADER + "".join(f"{_cell(name)},{means[name]!r},{errors[name]!r}\n" for name in means)
    # Excel needs the byte-order mark to read UTF-8; scripts are better off without it.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _indexed_blocks(estimate: Floats, standard_error: float) -> Iterator[bytes]:
    end = f",{float(standard_error)!r}\n"
    for start in range(0, len(estimate), _BLOCK_ROWS):
        block = enumerate(estimate[start : start + _BLOCK_ROWS].tolist(), start)
        yield "".join([f"{index},{mean!r}{end}" for index, mean in block]).encode()


def _cell(name: str) -> str:
    """`name` as one cell that no spreadsheet runs as a formula, whatever its list separator."""
    text = printable(name)
    if _FORMULA.match(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if re.search('[",;]', text) else text
