"""Gather a table's number columns, with the decimal mark that the file itself shows.

Only a cell such as 1,234 depends on others. It is read if some cell shows the mark and none shows
the other, so one row more or less can cause a refusal, but never another reading.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cordp.inputs import arrow
from cordp.inputs.cells import DOUBTS, SHOWS, Notation, Sign, is_number, label_text, read_text
from cordp.inputs.faults import Fault, place
from cordp.inputs.names import name_key
from cordp.inputs.parsing import parse
from cordp.inputs.request import Block, Request, Source
from cordp_common.arrays import Floats
from cordp_common.errors import InputError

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
