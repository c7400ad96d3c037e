"""Turn the cells of a table into columns of numbers and of labels."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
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
    TRUTH,
    Notation,
    Sign,
    Unreadable,
    check_marks,
    is_number,
    label_text,
    read_text,
    read_value,
)
from cordp.inputs.gathered import Columns, Labels
from cordp.inputs.names import UNDECODED, decoded, name_key, quoted
from cordp.inputs.request import OTHER_ENCODING, Block, Cells, Request, Source
from cordp_common.arrays import Floats
from cordp_common.errors import InputError

Parsed = tuple[Floats, NDArray[np.uint8]]
"""Each cell's value, NaN if it has none, and its `Sign`."""

_PLAIN = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_SWAP_MARKS = bytes.maketrans(b",.", b".,")
_LISTED_COLUMNS = 50
_LEADING_ROWS = 4
_FLOATS: dict[int, type[np.generic]] = {16: np.float16, 32: np.float32, 64: np.float64}
# By binary exponent, the power of ten that leaves at most six digits before the point.
_SIX_DIGITS = np.array([float(10 ** int(6 - np.log10(2.0**size))) for size in range(-50, 21)])
_ACCOUNTING = re.compile(r"\(\d[\d.,' ]*\)|\d[\d.,' ]*-")
_UTC = re.compile(r"(?i)(Etc/)?(UTC|UCT|GMT([-+]?0)?|Z|Zulu|Universal|Greenwich)")
_Signs = NDArray[np.uint8]
_Codes = NDArray[np.int32]
_LISTED_VALUES = 10_000  # More stay in Arrow, where each takes a fifth of the memory.
_SPACES = " \t\n\r\v\f\xa0\u2009\u202f\u3000\ufeff\u200b\u200e\u200f"


def gather(source: Source, request: Request) -> Columns:
    """Reads all the source's rows."""
    choice = source.choice
    numbers = NumberColumns(source, request)
    labels = {name: LabelColumn(name, request, choice.page) for name in request.labels}
    blocks = source.blocks if source.laid_out else _unskipped(source.blocks, request)
    leading: list[int] = []
    for block in filter(lambda block: len(block.rows), blocks):
        numbers.add(block)
        for column, cells in zip(labels.values(), block.labels, strict=True):
            column.add(block.rows, cells)
        leading += block.rows[: _LEADING_ROWS - len(leading)]
    faults = [fault for _, fault in sorted(numbers.faults.items())]
    faults += [column.fault for column in labels.values() if column.fault]
    if faults and not request.forgives:
        raise _refusal(faults, source.notation, leading if source.laid_out else [], request)
    for fault in faults:
        if isinstance(fault.cell, Unreadable):
            request.warn(f"{fault.cell.cause} counts as missing; {fault.cell.fix}")
    matrix = numbers.finish()
    if source.laid_out and request.options.skip_last != 0 and _ends_in_sums(matrix):
        doubt = (
            "the last row is the sum of the rows above it; if it is a total, pass --skip-last "
            f"{(request.options.skip_last or 0) + 1}, and if it is data, --skip-last 0"
        )
        if not request.forgives:
            raise InputError(doubt)
        request.warn(doubt)
    has_point = source.notation.point_is_decimal or source.sheet
    is_text = source.laid_out and not source.sheet
    return Columns(
        matrix.shape[1],
        dict(zip(request.numbers, matrix, strict=False)),
        {
            name: column.finish(source.value_labels.get(at, {}))
            for (name, column), at in zip(labels.items(), choice.labels, strict=True)
        },
        {str(fault.column): fault.count for fault in faults},
        request.warnings,
        source.notation.decimal or ("." if has_point else None),
        matrix,
        choice.names,
        # A stored number's label has a decimal point, whatever the flag says.
        {".": ",", ",": "." if is_text else None}.get(source.notation.decimal or ""),
    )


def _unskipped(blocks: Iterable[Block], request: Request) -> Iterator[Block]:
    first, last = request.options.skip_first or 0, request.options.skip_last or 0
    if not (first or last):
        yield from blocks
        return
    blocks = list(blocks)
    end = sum(len(block.rows) for block in blocks) - last
    for block in blocks:
        if max(first, 0) < min(end, len(block.rows)):
            yield block.part(max(first, 0), min(end, len(block.rows)))
        first, end = first - len(block.rows), end - len(block.rows)


def _ends_in_sums(matrix: Floats) -> bool:
    """Whether the last row totals enough values in enough columns that chance is unlikely."""
    telling = 0
    with np.errstate(over="ignore", invalid="ignore"):
        for column in matrix if np.nan_to_num(matrix[:, -1:]).any() else ():
            if np.isnan(column[-1]):
                continue
            above = np.nan_to_num(column[:-1])
            if not np.isclose(above.sum(), column[-1], 1e-9, 0):
                return False
            telling += int(np.count_nonzero(above) >= 3)
    return telling >= 2


def parse(cells: Cells, notation: Notation, settled: str | None = None) -> Parsed:
    """If the file's decimal mark is `settled`, plain numbers with it need not be given a sign."""
    if isinstance(cells, np.ndarray):
        with np.errstate(over="ignore", invalid="ignore"):
            is_short = cells.dtype.kind == "f" and cells.dtype.itemsize < 8
            values = _as_typed(cells) if is_short else cells.astype(np.float64, copy=False)
        return values, np.zeros(len(cells), np.uint8)
    if isinstance(cells, list):
        return _parse_values(cells, notation, settled)
    if arrow.is_text(cells):
        return _parse_texts(arrow.as_text(cells), notation, settled)
    if pa.types.is_decimal(cells.type):  # Arrow's direct cast can be off in the last digit.
        return _parse_texts(arrow.as_text(cells.cast(pa.string())), Notation("."), None)
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        if pa.types.is_integer(cells.type):
            cells = cells.cast(pa.float64(), safe=False)
        values = arrow.to_numbers(cells, _FLOATS[cells.type.bit_width])
        return parse(np.where(arrow.to_mask(cells.is_null()), np.nan, values), notation)
    return _parse_values(arrow.to_values(cells), notation, settled)


def parse_each(cells: Cells) -> Floats:
    """Each cell's number, or NaN if it has none or leaves its decimal mark in doubt."""
    values, signs = parse(cells, Notation(point_is_decimal=True), ".")
    return np.where(signs >= Sign.POINT_OR_THOUSANDS, np.nan, values)


def _as_typed(cells: NDArray[Any]) -> Floats:
    """Each float32 or float16 as its shortest decimal, so that 99.9 is 99.9 in every format."""
    if cells.dtype.itemsize == 2:
        distinct, codes = np.unique(cells, return_inverse=True)
        return np.array([read_value(cell)[0] for cell in distinct])[codes]
    # No two decimals of six digits share a float32, so one that fits is the shortest.
    sizes = np.clip(np.frexp(cells)[1], -50, 20) + 50
    values: Floats = np.rint(cells * _SIX_DIGITS[sizes]) / _SIX_DIGITS[sizes]
    longer = np.flatnonzero(
        ((values.astype(np.float32) != cells) | (sizes == 70)) & np.isfinite(cells)
    )
    spelled = arrow.from_numbers(cells[longer]).cast(arrow.TEXT)
    values[longer] = arrow.to_numbers(spelled.cast(pa.float64()), np.float64)
    return values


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
    if plain.all():
        return values, signs
    values, others = values.copy(), np.flatnonzero(~plain)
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
    return arrow.to_numbers(values, np.float64), plain


def _unzip(pairs: list[tuple[float, Sign]]) -> Parsed:
    return (
        np.array([value for value, _ in pairs], np.float64),
        np.array([sign for _, sign in pairs], np.uint8),
    )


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


def _refusal(
    faults: Sequence[Fault], notation: Notation, leading: list[int], request: Request
) -> InputError:
    """One message for all the unreadable cells. `leading` numbers the table's first rows."""
    total = sum(fault.count for fault in faults)
    items = [
        f"{place(fault.row, fault.column)}: {_complaint(fault.cell, notation)}"
        + (f" ({fault.count:,} in this column)" if total > 1 else "")
        for fault in faults[:_LISTED_COLUMNS]
    ]
    if len(faults) > _LISTED_COLUMNS:
        items.append(f"and {len(faults) - _LISTED_COLUMNS:,} more columns")
    lead = f"{total:,} cells cannot be read, first at " if total > 1 else ""
    fixes = [fault.cell.fix for fault in faults if isinstance(fault.cell, Unreadable)]
    fix = fixes[0] if fixes else "correct or empty such cells"
    words = [f.cell.strip() for f in faults if isinstance(f.cell, str) and _could_be_code(f.cell)]
    if words:
        codes = json.dumps(list(dict.fromkeys(words))[:_LEADING_ROWS], ensure_ascii=False)
        fix += f", or if they mean no value, list them in the study, as in missing = {codes}"
    if all(fault.row in leading[:1] and fault.count < len(leading) for fault in faults):
        count = (request.options.skip_first or 0) + max(fault.count for fault in faults)
        fix += f"; if these are units or more of the header, pass --skip-first {count}"
    return InputError(f"{lead}{'; '.join(items)}; {fix}")


def _could_be_code(cell: str) -> bool:
    return len(cell) <= 32 and not is_number(cell) and not UNDECODED.search(cell)


def _complaint(cell: object, notation: Notation) -> str:
    """Why the cell is unreadable. A number is never quoted."""
    if isinstance(cell, Unreadable):
        return cell.cause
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


class NumberColumns:
    """Gathers a table's number columns. Each cell is read by itself."""

    def __init__(self, source: Source, request: Request) -> None:
        self.faults: dict[int, Fault] = {}
        self._choice, self._notation, self._request = source.choice, source.notation, request
        self._codes = {
            column: _with_labelled(request.missing[name], source.value_labels.get(at, {}))
            for column, (name, at) in enumerate(
                zip(request.numbers, source.choice.numbers, strict=False)
            )
            if request.missing.get(name)
        }
        # Room that is never written takes no memory, and saves copying the table at the end.
        self._matrix = np.empty((len(source.choice.numbers), source.expected_rows))
        self._rows = 0
        self._first: dict[Sign, str] = {}

    def add(self, block: Block) -> None:
        values, signs = self._parse(block)
        signs[np.isinf(values)] = Sign.UNREADABLE
        if signs.any():
            if self._request.forgives and not self._notation.is_checked:
                self._forgive_doubts(signs)
            if self._notation.comma_groups:
                grouped = signs == Sign.COMMA_OR_THOUSANDS
                values[grouped] = np.rint(values[grouped] * 1000)
            self._note_unreadable(block, values, signs)
            self._note_marks(block.rows, signs)

    def finish(self) -> Floats:
        """Columns x rows, with NaN where a value is missing."""
        if not self._request.forgives:
            check_marks(self._first, self._notation)
        matrix = self._matrix[:, : self._rows]
        for column, codes in self._codes.items():
            matrix[column, np.isin(matrix[column], _code_values(codes))] = np.nan
        return matrix

    def _parse(self, block: Block) -> tuple[Floats, _Signs]:
        """Appends the block's values to the matrix, and returns that part of it."""
        start, end = self._rows, self._rows + len(block.rows)
        if end > self._matrix.shape[1]:
            full, self._matrix = self._matrix, np.empty((len(self._matrix), end + start))
            self._matrix[:, :start] = full[:, :start]
        values, self._rows = self._matrix[:, start:end], end
        signs, column, settled = np.empty(values.shape, np.uint8), 0, self._settled()
        for cells in block.numbers:
            span = slice(column, column := column + len(cells) // len(block.rows))
            parsed = parse(cells, self._notation, settled)
            values[span], signs[span] = (it.reshape(-1, len(block.rows)) for it in parsed)
        return values, signs

    def _settled(self) -> str | None:
        """A mark whose plain numbers are read alike whether or not they are given a sign."""
        if self._request.forgives:
            return "." if self._notation.point_is_decimal else None
        if Sign.POINT in self._first:
            return "."
        return "," if Sign.COMMA in self._first and not self._notation.comma_groups else None

    def _forgive_doubts(self, signs: _Signs) -> None:
        if (doubtful := np.isin(signs, list(DOUBTS.values()))).any():
            signs[doubtful] = Sign.UNREADABLE
            self._request.warn(
                "a number whose separator may mark decimals or thousands counts as missing; "
                "pass --decimal . or --decimal ,"
            )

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


def _with_labelled(codes: Sequence[float | str], labels: Mapping[str, str]) -> list[float | str]:
    """The codes for missing, and the codes whose value label is one of their words."""
    words = {name_key(code) for code in codes if isinstance(code, str) and not is_number(code)}
    return [*codes, *(code for code, label in labels.items() if name_key(label) in words)]


def _code_values(codes: Sequence[float | str]) -> list[float]:
    return [
        read_text(code, Notation("."))[0] if isinstance(code, str) else float(code)
        for code in codes
        if not isinstance(code, str) or is_number(code) or code.lower() in TRUTH
    ]


def _cells_at(block: Block, column: int, rows: NDArray[Any]) -> list[object]:
    places = column * len(block.rows) + rows
    for cells in block.numbers:
        if places[0] < len(cells):
            break
        places -= len(cells)
    if isinstance(cells, list | np.ndarray):
        return [cells[index] for index in places]
    return arrow.to_values(
        arrow.take(arrow.as_text(cells) if arrow.is_text(cells) else cells, places)
    )


class LabelColumn:
    """Gathers a column as text, each distinct value once. No value passes through a float."""

    def __init__(self, name: str, request: Request, page: str | None) -> None:
        self.fault: Fault | None = None
        self._name, self._request, self._page = name, request, page
        self._blocks: list[tuple[_Codes, pa.Array]] = []

    def add(self, rows: Sequence[int], cells: Cells) -> None:
        if self._holds_ids() and isinstance(cells, pa.Array) and arrow.is_text(cells):
            self._blocks.append((np.arange(len(cells), dtype=np.int32), arrow.as_text(cells)))
            return
        zone = arrow.unknown_zone(cells) if isinstance(cells, pa.Array) else None
        if zone and not _UTC.fullmatch(zone):
            self._request.warn(
                f"column {quoted(self._name)} has times in the zone {quoted(zone)}, which this "
                "machine does not know. They are read in UTC, so one near midnight may fall on "
                "another day; run: pip install tzdata"
            )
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
        recoded, values = arrow.distinct_texts(self._trimmed(spellings))
        parts, start = [np.empty(0, np.int32)], 0
        for codes, texts in self._blocks:
            parts.append(recoded[start : (start := start + len(texts))][codes])
        self._blocks.clear()
        aliases = self._aliases(values) | _safe_labels(value_labels)
        return labels_of_texts(np.concatenate(parts), values, aliases)

    def _holds_ids(self) -> bool:
        """Whether the last block's values hardly repeat, so that encoding one saves nothing."""
        return any(
            2 * len(texts) > len(codes) > _LISTED_VALUES / 10 for codes, texts in self._blocks[-1:]
        )

    def _trimmed(self, texts: pa.Array) -> pa.Array:
        if arrow.is_bare_ascii(texts):
            return texts
        try:
            texts.validate(full=True)
        except pa.ArrowInvalid:
            self._request.warn(
                f"column {quoted(self._name)} has text that is not UTF-8, which was read as "
                f"{self._page or 'cp1252'}; {OTHER_ENCODING}"
            )
            texts = arrow.from_texts([decoded(text, self._page) for text in arrow.to_texts(texts)])
        return pc.utf8_trim(texts, _SPACES)

    def _aliases(self, values: pa.Array) -> dict[str, str]:
        """Truth values, and numbers with a decimal comma, as plain numbers."""
        data = arrow.parts(values)[1].lower()
        if not any(sign in data for sign in (b",", b"true", b"false")):
            return {}
        found = np.flatnonzero(arrow.matches(values, r"(?i:true|false)|[+-]?\d+,\d+"))
        aliases, decimal = {}, self._request.options.decimal
        for text in arrow.to_texts(arrow.take(values, found)):
            if text.casefold() in TRUTH:
                aliases[text] = str(TRUTH[text.casefold()])
            elif decimal == "," or (not decimal and read_text(text, Notation())[1] is Sign.COMMA):
                aliases[text] = text.replace(",", ".")
        return aliases


def _safe_labels(value_labels: Mapping[str, str]) -> dict[str, str]:
    """The value labels, but for one that spells another code and so could be taken for it."""

    def key(text: str) -> float | str:
        return read_text(text, Notation("."))[0] if is_number(text) else name_key(text)

    codes = set(map(key, value_labels))
    return {
        code.strip(_SPACES): label.strip(_SPACES)
        for code, label in value_labels.items()
        if key(label) not in codes
    }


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
        is_half = cells.type == pa.float16()
        return _encode(parse(cells, Notation())[0] if is_half else arrow.to_values(cells))
    codes, numbers = arrow.distinct(cells)
    return codes, _spelled(numbers)


def _spelled(numbers: pa.Array) -> Any:
    """Whole numbers as Arrow text, or else a list."""
    if numbers.type == pa.float32():
        return [None if value is None else np.float32(value) for value in numbers.to_pylist()]
    try:
        whole = numbers if pa.types.is_integer(numbers.type) else numbers.cast(pa.int64())
    except pa.ArrowInvalid:
        return numbers.to_pylist()
    return arrow.as_text(whole.cast(arrow.TEXT))


def labels_of_texts(
    codes: NDArray[np.int32], values: pa.Array, aliases: Mapping[str, str]
) -> Labels:
    """Labels whose distinct values, if they are many, stay in Arrow."""
    if len(values) <= _LISTED_VALUES:
        return Labels(codes, values.to_pylist(), aliases)
    return _ManyLabels(codes, _Texts(values), aliases)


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
