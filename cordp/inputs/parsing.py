"""Turn many cells into numbers at once. Each gets the value that `cells.py` would give it."""

from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cordp.inputs import arrow
from cordp.inputs.arrow import Mask
from cordp.inputs.cells import DOUBTS, EITHER_MARK, SHOWS, Notation, Sign, read_text, read_value
from cordp.inputs.request import Cells
from cordp_common.arrays import Floats

Parsed = tuple[Floats, NDArray[np.uint8]]
"""Each cell's value, NaN if it has none, and its `Sign`."""

_PLAIN = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_SWAP_MARKS = bytes.maketrans(b",.", b".,")


def parse(cells: Cells, notation: Notation, settled: str | None = None) -> Parsed:
    """If the file's decimal mark is `settled`, plain numbers with it need not be given a sign."""
    if isinstance(cells, np.ndarray):
        with np.errstate(over="ignore", invalid="ignore"):
            return cells.astype(np.float64, copy=False), np.zeros(len(cells), np.uint8)
    if isinstance(cells, list):
        return _parse_values(cells, notation, settled)
    if arrow.is_text(cells):
        return _parse_texts(arrow.as_text(cells), notation, settled)
    if pa.types.is_decimal(cells.type):  # Arrow's direct cast can be off in the last digit.
        return _parse_texts(arrow.as_text(cells.cast(pa.string())), Notation("."), None)
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        values = arrow.to_numbers(cells.cast(pa.float64(), safe=False), np.float64)
        return parse(np.where(arrow.to_mask(cells.is_null()), np.nan, values), notation)
    return _parse_values(cells.to_pylist(), notation, settled)


def _parse_values(cells: list[Any], notation: Notation, settled: str | None) -> Parsed:
    kinds = set(map(type, cells))
    if kinds == {str}:
        return _parse_texts(arrow.from_texts(cells), notation, settled)
    if kinds <= {int, float, bool, type(None)}:
        with suppress(OverflowError):
            return parse(np.array(cells, np.float64), notation)
    values, signs = _unzip([read_value(cell) for cell in cells])
    if places := [index for index, cell in enumerate(cells) if isinstance(cell, str)]:
        texts = arrow.from_texts([cells[index] for index in places])
        values[places], signs[places] = _parse_texts(texts, notation, settled)
    return values, signs


def _parse_texts(texts: pa.Array, notation: Notation, settled: str | None) -> Parsed:
    """Arrow reads the plain numbers, and Python each of the distinct other texts."""
    ends, data = arrow.parts(texts)
    if b" " in data:
        texts = pc.ascii_trim_whitespace(texts)
        ends, data = arrow.parts(texts)
    mark = notation.decimal or settled or ("," if b"," in data else ".")
    values, plain = _read_plain(ends, data if mark == "." else data.translate(_SWAP_MARKS))
    signs = np.zeros(len(texts), np.uint8)
    if not (notation.decimal or settled) and mark.encode() in data:
        signs[arrow.to_mask(pc.match_substring(texts, mark))] = SHOWS[mark]
        if mark == "," or not notation.point_is_decimal:
            signs[arrow.matches(texts, EITHER_MARK)] = DOUBTS[mark]
    others = np.flatnonzero(~plain)
    values[others] = np.nan
    if len(others := others[ends[others + 1] > ends[others]]):
        codes, spellings = arrow.distinct(arrow.take(texts, others))
        read = _unzip([read_text(text, notation) for text in arrow.to_texts(spellings)])
        values[others], signs[others] = read[0][codes], read[1][codes]
    return values, signs


def _read_plain(ends: NDArray[np.int64], data: bytes) -> tuple[Floats, Mask]:
    """The values of the cells that are digits with at most a point, and which those are."""
    plain = arrow.end_in_digits(ends, data)
    try:  # Mostly, every cell that ends in a digit is one.
        values = arrow.from_parts(ends, data, plain).cast(pa.float64())
    except pa.ArrowInvalid:
        plain = arrow.matches(arrow.from_parts(ends, data), _PLAIN)
        values = arrow.from_parts(ends, data, plain).cast(pa.float64())
    return arrow.to_numbers(values, np.float64).copy(), plain


def _unzip(pairs: list[tuple[float, Sign]]) -> Parsed:
    return (
        np.array([value for value, _ in pairs], np.float64),
        np.array([sign for _, sign in pairs], np.uint8),
    )
