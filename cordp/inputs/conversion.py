"""Turn the cells of a table into columns of numbers and of labels."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any, overload

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cordp.inputs import arrow
from cordp.inputs.arrow import Mask
from cordp.inputs.cells import (
    DOUBTS,
    EITHER_MARK,
    MISSING,
    SHOWS,
    Notation,
    Sign,
    Unsaved,
    is_number,
    label_text,
    read_text,
    read_value,
)
from cordp.inputs.columns import Labels
from cordp.inputs.names import name_key, quoted
from cordp.inputs.request import Block, Cells, Request, Source
from cordp.inputs.text import guess_decoding
from cordp_common.arrays import Floats
from cordp_common.errors import InputError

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


_LISTED_COLUMNS = 50
_ACCOUNTING = re.compile(r"\(\d[\d.,' ]*\)|\d[\d.,' ]*-")
_CORRECT = "correct or empty such cells, or leave their column out"


@dataclass
class Fault:
    """One column's unreadable cells: how many, and the first."""

    column: str | int
    row: int = field(repr=False)
    cell: object = field(repr=False)
    count: int = field(repr=False)


def place(row: int, column: str | int) -> str:
    """A column without a name goes by its number."""
    return f"row {row}, column {quoted(column) if isinstance(column, str) else column}"


def refusal(faults: Sequence[Fault], notation: Notation) -> InputError:
    total = sum(fault.count for fault in faults)
    items = [
        f"{place(fault.row, fault.column)}: {_complaint(fault.cell, notation)}"
        + (f" ({fault.count:,} in this column)" if total > 1 else "")
        for fault in faults[:_LISTED_COLUMNS]
    ]
    if len(faults) > _LISTED_COLUMNS:
        items.append(f"and {len(faults) - _LISTED_COLUMNS:,} more columns")
    lead = f"{total:,} cells cannot be read, first at " if total > 1 else ""
    unsaved = any(isinstance(fault.cell, Unsaved) for fault in faults)
    fix = "open the workbook in a spreadsheet and save it" if unsaved else _CORRECT
    return InputError(f"{lead}{'; '.join(items)}; {fix}")


def _complaint(cell: object, notation: Notation) -> str:
    """Why the cell is unreadable. A number is never quoted."""
    value, _ = read_text(cell, notation) if isinstance(cell, str) else read_value(cell)
    if abs(value) == float("inf"):
        return "the value is infinite"
    if is_number(cell):
        return f"the number does not fit --decimal {notation.decimal}"
    if isinstance(cell, str) and _ACCOUNTING.fullmatch(cell.strip()):
        return "brackets or a last dash may or may not mean minus, so write the sign in front"
    if isinstance(cell, str) or not hasattr(cell, "__len__"):
        return f"{quoted(str(cell))} is not a number"
    return "a list or object is not a number or a label"


_DECIMAL_FIX = "pass --decimal . or --decimal ,"
_Signs = NDArray[np.uint8]


class NumberColumns:
    def __init__(self, source: Source, request: Request) -> None:
        self.faults: dict[int, Fault] = {}
        self._choice, self._notation, self._lenient = (
            source.choice,
            source.notation,
            request.lenient,
        )
        self._codes = {
            column: request.missing[name]
            for column, name in enumerate(request.numbers)
            if request.missing.get(name)
        }
        # Room that is never written takes no memory, and saves copying the table at the end.
        self._matrix = np.empty((len(source.choice.numbers), source.expected_rows))
        self._rows = 0
        self._in_doubt: list[tuple[slice, _Signs]] = []
        self._first: dict[Sign, str] = {}

    def add(self, block: Block) -> None:
        values, signs = self._parse(block)
        signs[np.isinf(values)] = Sign.UNREADABLE
        if self._lenient:
            signs[signs >= Sign.POINT_OR_THOUSANDS] = Sign.UNREADABLE
        if signs.any():
            self._note_unreadable(block, values, signs)
            self._note_marks(block.rows, signs)
        span = self._append(values)
        if any((signs == sign).any() for sign in DOUBTS.values()):
            self._in_doubt.append((span, signs))

    def finish(self) -> Floats:
        """Columns x rows, with NaN where a value is missing."""
        matrix, grouping = self._matrix[:, : self._rows], self._grouping()
        for span, signs in self._in_doubt:
            values, grouped = matrix[:, span], signs == grouping
            values[grouped] = np.rint(values[grouped] * 1000)
        for column, codes in self._codes.items():
            matrix[column, np.isin(matrix[column], _code_values(codes))] = np.nan
        return matrix

    def _parse(self, block: Block) -> tuple[Floats, _Signs]:
        shape = len(self._matrix), len(block.rows)
        values, signs = np.empty(shape), np.empty(shape, np.uint8)
        start, settled = 0, self._settled()
        for cells in block.numbers:
            span = slice(start, start := start + len(cells))
            values.reshape(-1)[span], signs.reshape(-1)[span] = parse(
                cells, self._notation, settled
            )
        return values, signs

    def _append(self, values: Floats) -> slice:
        start, end = self._rows, self._rows + values.shape[1]
        if not self._matrix.shape[1]:
            self._matrix = values
        else:
            if end > self._matrix.shape[1]:
                full, self._matrix = self._matrix, np.empty((len(values), 2 * end))
                self._matrix[:, :start] = full[:, :start]
            self._matrix[:, start:end] = values
        self._rows = end
        return slice(start, end)

    def _settled(self) -> str | None:
        if self._lenient:  # No cell may settle anything for another.
            return "." if self._notation.point_is_decimal else None
        return next((mark for mark, sign in SHOWS.items() if sign in self._first), None)

    def _name(self, column: int) -> str | int:
        names = self._choice.names
        return names[column] if names else self._choice.numbers[column] + 1

    def _note_unreadable(self, block: Block, values: Floats, signs: _Signs) -> None:
        unreadable = signs == Sign.UNREADABLE
        values[unreadable] = np.nan
        for column in np.flatnonzero(unreadable.any(axis=1)).tolist():
            rows = self._without_codes(block, column, np.flatnonzero(unreadable[column]))
            if len(rows) and column not in self.faults:
                [cell] = _cells_at(block, column, rows[:1])
                self.faults[column] = Fault(self._name(column), block.rows[rows[0]], cell, 0)
            if len(rows):
                self.faults[column].count += len(rows)

    def _without_codes(self, block: Block, column: int, rows: NDArray[Any]) -> NDArray[Any]:
        """The rows whose cell is not one of the column's words for a missing value."""
        words = {name_key(str(code)) for code in self._codes.get(column, ())}
        if not words:
            return rows
        is_other = cache(lambda text: name_key(text or "") not in words)
        return rows[[is_other(label_text(cell)) for cell in _cells_at(block, column, rows)]]

    def _note_marks(self, rows: Sequence[int], signs: _Signs) -> None:
        for sign in (*SHOWS.values(), *DOUBTS.values()):
            if sign not in self._first and (found := signs == sign).any():
                row, column = divmod(int(found.T.argmax()), len(signs))
                self._first[sign] = place(rows[row], self._name(column))

    def _grouping(self) -> Sign | None:
        """The sign of the cells whose mark turns out to group thousands."""
        point, comma = self._first.get(Sign.POINT), self._first.get(Sign.COMMA)
        if point and comma and not self._lenient:
            raise InputError(
                f"{point} reads with a decimal point but {comma} with a decimal comma; "
                f"write them alike, or {_DECIMAL_FIX}"
            )
        if point or comma:
            return DOUBTS["," if point else "."]
        if doubtful := next(iter(self._first.values()), None):
            raise InputError(
                f"{doubtful}: the separator may mark decimals or thousands; {_DECIMAL_FIX}"
            )
        return None


def _code_values(codes: Sequence[float | str]) -> list[float]:
    return [
        read_text(code, Notation("."))[0] if isinstance(code, str) else float(code)
        for code in codes
        if not isinstance(code, str) or is_number(code)
    ]


def _cells_at(block: Block, column: int, rows: NDArray[Any]) -> list[object]:
    places = column * len(block.rows) + rows
    for cells in block.numbers:
        if places[0] < len(cells):
            break
        places -= len(cells)
    if isinstance(cells, list | np.ndarray):
        return [cells[index] for index in places]
    found = arrow.take(arrow.as_text(cells) if arrow.is_text(cells) else cells, places)
    return list(arrow.to_texts(found) if arrow.is_text(found) else found.to_pylist())


_Codes = NDArray[np.int32]
_LISTED_VALUES = 10_000  # More stay in Arrow, where each takes a fifth of the memory.
_SPACES = " \t\n\r\v\f\xa0\u2009\u202f\u3000\ufeff\u200b\u200e\u200f"
_TRUTH = {"true": "1", "false": "0"}


class LabelColumn:
    def __init__(self, name: str, request: Request) -> None:
        self.fault: Fault | None = None
        self._name, self._request = name, request
        self._blocks: list[tuple[_Codes, pa.Array]] = []

    def add(self, rows: Sequence[int], cells: Cells) -> None:
        if self._holds_ids() and isinstance(cells, pa.Array) and arrow.is_text(cells):
            self._blocks.append((np.arange(len(cells), dtype=np.int32), arrow.as_text(cells)))
            return
        codes, values = _encode(cells)
        if isinstance(values, list):
            texts = list(map(label_text, values))
            if None in texts:
                unreadable = np.flatnonzero(np.array([text is None for text in texts])[codes])
                first = unreadable[0]
                self.fault = self.fault or Fault(self._name, rows[first], values[codes[first]], 0)
                self.fault.count += len(unreadable)
            values = arrow.from_texts([text or "" for text in texts])
        self._blocks.append((codes, values))

    def finish(self, value_labels: Mapping[str, str]) -> Labels:
        spellings = pa.concat_arrays([arrow.from_texts([]), *(texts for _, texts in self._blocks)])
        if value_labels:
            spellings = arrow.from_texts(
                [value_labels.get(t, t) for t in arrow.to_texts(spellings)]
            )
        recoded, values = arrow.distinct_texts(self._trimmed(spellings))
        parts, start = [np.empty(0, np.int32)], 0
        for codes, texts in self._blocks:
            parts.append(recoded[start : (start := start + len(texts))][codes])
        self._blocks.clear()
        aliases = self._aliases(values) | {v.strip(_SPACES): k for k, v in value_labels.items()}
        if len(values) <= _LISTED_VALUES:
            return Labels(np.concatenate(parts), values.to_pylist(), aliases)
        return _ManyLabels(np.concatenate(parts), _Texts(values), aliases)

    def _holds_ids(self) -> bool:
        """Whether the first block's values hardly repeat, so that encoding one saves nothing."""
        return any(
            2 * len(texts) > len(codes) > _LISTED_VALUES / 10 for codes, texts in self._blocks[:1]
        )

    def _trimmed(self, texts: pa.Array) -> pa.Array:
        if arrow.is_bare_ascii(texts):
            return texts
        try:
            texts.validate(full=True)
        except pa.ArrowInvalid:
            self._request.warn(
                f"column {quoted(self._name)} has text that is not UTF-8, which was read as "
                "cp1252; if that is wrong, pass --encoding"
            )
            texts = arrow.from_texts(list(map(guess_decoding, arrow.to_texts(texts))))
        return pc.utf8_trim(texts, _SPACES)

    def _aliases(self, values: pa.Array) -> dict[str, str]:
        """Truth values, and numbers with a decimal comma, as plain numbers."""
        data = arrow.parts(values)[1].lower()
        if not any(sign in data for sign in (b",", b"true", b"false")):
            return {}
        found = np.flatnonzero(arrow.matches(values, r"(?i:true|false)|[+-]?\d+,\d+"))
        aliases, decimal = {}, self._request.options.decimal
        for text in arrow.to_texts(arrow.take(values, found)):
            if text.casefold() in _TRUTH:
                aliases[text] = _TRUTH[text.casefold()]
            elif decimal == "," or (not decimal and read_text(text, Notation())[1] is Sign.COMMA):
                aliases[text] = text.replace(",", ".")
        return aliases


def _encode(cells: Cells) -> tuple[_Codes, Any]:
    """Each cell's index into some values, which are Arrow text or a list. They may repeat."""
    if isinstance(cells, np.ndarray):
        if cells.dtype.kind == "b" or cells.dtype.itemsize not in (4, 8):
            values, inverse = np.unique(cells, return_inverse=True)
            return inverse.astype(np.int32), list(values)
        cells = arrow.from_numbers(cells)
    if isinstance(cells, list):
        if set(map(type, cells)) != {str}:
            return np.arange(len(cells), dtype=np.int32), cells
        cells = arrow.from_texts(cells)
    if arrow.is_text(cells):
        return arrow.distinct(arrow.as_text(cells))
    if not (pa.types.is_integer(cells.type) or cells.type in (pa.float32(), pa.float64())):
        return _encode(cells.to_pylist())
    codes, numbers = arrow.distinct(cells)
    return codes, _spelled(numbers)


def _spelled(numbers: pa.Array) -> Any:
    """Whole numbers as Arrow text, or else a list."""
    try:
        whole = numbers if pa.types.is_integer(numbers.type) else numbers.cast(pa.int64())
    except pa.ArrowInvalid:
        kind = np.float32 if numbers.type == pa.float32() else float
        return [None if value is None else kind(value) for value in numbers.to_pylist()]
    return arrow.as_text(whole.cast(arrow.TEXT))


class _Texts(Sequence[str]):
    """Arrow's texts, which become Python's only when they are looked at."""

    def __init__(self, array: pa.Array) -> None:
        self.array = array

    def __len__(self) -> int:
        return len(self.array)

    @overload
    def __getitem__(self, index: int) -> str: ...
    @overload
    def __getitem__(self, index: slice) -> list[str]: ...
    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return arrow.to_texts(arrow.take(self.array, np.arange(*index.indices(len(self)))))
        return self.array[index].as_py()


class _ManyLabels(Labels):
    values: _Texts

    def missing(self) -> NDArray[np.bool_]:
        found = ~arrow.end_in_digits(*arrow.parts(self.values.array))  # No stand-in ends in one.
        found[found] = arrow.matches(arrow.take(self.values.array, np.flatnonzero(found)), MISSING)
        return found

    def arrow(self) -> pa.Array:
        return self.values.array
