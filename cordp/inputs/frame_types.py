"""Says where a data frame's types could matter to a study.

A library that reads a file gives each column one type, going by all its cells. So one row can turn
every other row's 01882 into 1882, before cordp sees any of them.
"""

import re
from typing import Any

import numpy as np
import pyarrow as pa

from cordp.inputs import arrow
from cordp.inputs.cells import PADDED, Notation
from cordp.inputs.conversion import parse
from cordp.inputs.gathered import Columns, Labels
from cordp.inputs.names import name_key, quoted
from cordp.inputs.request import Cells, Request, Source

_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_EXACT_FLOATS = 2**53
_ADVICE = (
    "If the frame's types were guessed from a file, as pandas.read_csv does, one row can change "
    "how all the others are read, and the guarantee for rows does not hold. Pass the file's path, "
    "or read it with dtype=str"
)


def warn_of_types(source: Source, columns: Columns, request: Request) -> None:
    """For the label columns of a frame, whose rows are in one block."""
    (block,) = source.blocks
    for name, cells in zip(request.labels, block.labels, strict=True):
        if doubt := _doubt(name, cells, columns.labels[name], request):
            request.warn(f"column {quoted(name)} {doubt}. {_ADVICE}")


def _doubt(name: str, cells: Cells, labels: Labels, request: Request) -> str | None:
    is_spelled = (
        name_key(name) in map(name_key, request.spelled)
        or any(re.fullmatch(PADDED, text) for text in request.listed_for(name))
        or bool(re.fullmatch("(%[dmyYjHMS]){2,}", request.options.date_format or ""))
    )
    if _holds_numbers(cells):
        if is_spelled:
            return "holds numbers, which have lost any leading or final zeros that the study needs"
        if (np.abs(parse(cells, Notation())[0]) >= _EXACT_FLOATS).any():
            return "holds numbers so long that as floats, which one empty cell brings, some merge"
    elif is_spelled and _is_mixed(labels):
        return "is text that would be numbers but for some rows, and the study needs its spelling"
    return None


def _holds_numbers(cells: Any) -> bool:
    if isinstance(cells, pa.Array):
        return bool(pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type))
    if isinstance(cells, list):  # pandas types a long file in pieces, and may mix the types
        return any(type(cell) in (int, float) and cell == cell for cell in cells)
    return bool(cells.dtype.kind != "b")


def _is_mixed(labels: Labels) -> bool:
    """Whether some rows spell numbers and others do not. Text of numbers alone was no guess."""
    texts = labels.arrow()
    is_number, is_empty = arrow.matches(texts, _NUMBER), arrow.matches(texts, "")
    return bool(is_number.any() and not (is_number | is_empty).all())
