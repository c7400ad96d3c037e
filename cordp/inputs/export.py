"""A round's result as files."""

import io
import re
import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np

from cordp_common.arrays import Floats
from cordp_common.errors import printable
from cordp_common.transport.schema import Column

_HEADER = "column,mean,standard_error\n"
_BLOCK_ROWS = 1 << 16
_FORMULA = re.compile(r"\s*[-+=@－＋＝＠]")


def round_files(number: int, values: Floats, table: bytes | None) -> dict[str, bytes]:
    """A round's files by name. The array comes last, since it is what marks a round as saved."""
    array, stem = io.BytesIO(), f"round-{number:04}"
    np.save(array, values)
    return ({} if table is None else {f"{stem}.csv": table}) | {f"{stem}.npy": array.getvalue()}


def results_csv(
    estimate: Floats, standard_error: float, columns: Sequence[Column], clip: float
) -> bytes:
    """One row a value: by name in original units, or by index if there are no `columns`."""
    if not columns:
        return b"".join([_HEADER.encode(), *_indexed_blocks(estimate, standard_error)])
    from cordp.inputs.bounds import from_ball

    means, errors = from_ball(estimate, standard_error, columns, clip)
    text = _HEADER + "".join(
        f"{text_cell(name)},{means[name]!r},{errors[name]!r}\n" for name in means
    )
    # Excel needs the byte-order mark to read UTF-8; scripts are better off without it.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _indexed_blocks(estimate: Floats, standard_error: float) -> Iterator[bytes]:
    end = f",{float(standard_error)!r}\n"
    for start in range(0, len(estimate), _BLOCK_ROWS):
        block = enumerate(estimate[start : start + _BLOCK_ROWS].tolist(), start)
        yield "".join([f"{index},{mean!r}{end}" for index, mean in block]).encode()


def text_cell(name: str) -> str:
    """`name` as one cell that no spreadsheet runs as a formula, whatever its list separator.

    Only control characters are escaped, since a terminal would act on them.
    """
    text = "".join(printable(c) if unicodedata.category(c) in ("Cc", "Cs") else c for c in name)
    if _FORMULA.match("".join(c for c in text if unicodedata.category(c) != "Cf")):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if re.search('[",;\u2028\u2029]', text) else text
