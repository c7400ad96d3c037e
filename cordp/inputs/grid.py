"""Find the header and the data among rows of cells laid out for people to read."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Self

import numpy as np

from cordp.inputs.cells import Notation, is_blank, is_missing, is_number, to_numbers
from cordp.inputs.names import listed, name_key, positions, quoted
from cordp.inputs.text import check_decoded
from cordp_common.arrays import Floats
from cordp_common.errors import InputError

Cells = Sequence[object]
Parsed = tuple[Floats, tuple[str, ...] | None]
"""Rows x columns of finite numbers, and the columns' names if they have any."""

_HEADER_SEARCH_ROWS = 200
_UNIT = re.compile(r"[-–—]*|\([^\d.,+-].*\)|\[[^\d.,+-].*\]")
_DAMAGED_NUMBER = re.compile(r"[-+<>~$€£]?\s*\.?\d")
_SUMMARY = re.compile(
    r"((grand |sub-? ?)?total(s|e|es|t)?|totaal|sum|summe|summa|suma|somme|gesamt(summe|ergebnis)?"
    r"|insgesamt|razem|итого|всего|合计|总计|合計|합계|(?P<mean>mean|average|avg))(:| ?\(.*\))?"
)


@dataclass(frozen=True)
class Grid:
    """The rows that are not blank, and the number that each has in its file."""

    rows: Sequence[Cells] = field(repr=False)
    numbers: Sequence[int] = field(repr=False)
    notation: Notation

    @classmethod
    def of(cls, rows: Iterable[Cells], notation: Notation) -> Self:
        kept, numbers = [], []
        for number, row in enumerate(rows, 1):
            if row and not (is_blank(row[0]) and all(map(is_blank, row))):
                kept.append(row)
                numbers.append(number)
        return cls(kept, numbers, notation)

    def below(self, count: int) -> "Grid":
        """The grid without its first `count` rows."""
        return Grid(self.rows[count:], self.numbers[count:], self.notation)

    def gap_after(self, index: int) -> bool:
        return index + 1 < len(self.rows) and self.numbers[index + 1] > self.numbers[index] + 1


def read_grid(grid: Grid, columns: Sequence[str] | None) -> Parsed:
    """The chosen columns, or all of them. Only titles, headers and units are passed over."""
    if not grid.rows:
        raise InputError("there is no data")
    return _read_all(grid) if columns is None else _read_chosen(grid, columns)


def header_with(grid: Grid, columns: Sequence[str]) -> int | None:
    """The index of the row that has all these names, if any does."""
    wanted = set(map(name_key, columns))
    found = None
    for index, row in enumerate(grid.rows[:_HEADER_SEARCH_ROWS]):
        if wanted <= set(map(name_key, _names(row))):
            found = index  # A title may repeat a name, so a later match wins.
        elif found is not None:
            break
    return found


def no_header(columns: Sequence[str]) -> InputError:
    return InputError(
        f"there is no header to show which column is which; add one with {listed(columns)}"
    )


def _read_chosen(grid: Grid, columns: Sequence[str]) -> Parsed:
    header = header_with(grid, columns)
    if header is None:
        header = _likely_header(grid)
        if header is None:
            raise no_header(columns)
        if not all(map(str.isascii, columns)):
            check_decoded(_names(grid.rows[header]))
    names = _names(grid.rows[header])
    chosen = positions(names, columns)
    _check_titles(grid, header)
    body = _body(grid, header)
    _check_alignment(body, names, chosen)
    return _values(body, chosen, names), tuple(columns)


def _read_all(grid: Grid) -> Parsed:
    header = _likely_header(grid)
    if header is None or _is_title(grid, header):
        body = grid
        if header is not None:
            _check_titles(grid, header)
            body = grid.below(header + 1)
        _check_not_numbered(body)
        used = _used_columns(body.rows)
        # Without names, an empty column between others is a missing value.
        return _values(body, range(used[0], used[-1] + 1), None), None
    _check_titles(grid, header)
    names, body = _names(grid.rows[header]), _body(grid, header)
    chosen = _used_columns([names, *body.rows])
    _check_named(names, chosen, grid.numbers[header])
    return _values(body, chosen, names), tuple(names[index] for index in chosen)


def _names(row: Cells) -> list[str]:
    names = ["" if cell is None else str(cell).strip() for cell in row]
    names[0] = names[0].removeprefix("# ")  # as numpy.savetxt writes a header
    return names


def _filled(row: Cells) -> list[object]:
    return [cell for cell in row if not is_blank(cell)]


def _is_comment(row: Cells) -> bool:
    return isinstance(row[0], str) and row[0].startswith("#") and not is_missing(row[0])


def _is_numeric(row: Cells) -> bool:
    return all(is_number(cell) or is_blank(cell) for cell in row)


def is_wording(row: Cells) -> bool:
    """Whether `row` reads as names, and not as numbers that are missing or mistyped."""
    cells = _filled(row)
    if not all(isinstance(cell, str) and not is_number(cell) for cell in cells):
        return False
    return not all(is_missing(cell) or _DAMAGED_NUMBER.match(str(cell).strip()) for cell in cells)


def _likely_header(grid: Grid) -> int | None:
    """The fullest row of words above the first row of numbers."""
    lead = takewhile(lambda row: not _is_numeric(row), grid.rows[:_HEADER_SEARCH_ROWS])
    best, most = None, 0
    for index, row in enumerate(lead):
        if not (is_wording(row) or _is_comment(row)):
            continue
        count = len(_filled(row))
        set_apart = best is not None and (grid.gap_after(best) or _is_comment(grid.rows[best]))
        if count > most or (set_apart and (count == most or _fits_next(grid, index))):
            best, most = index, count
    return best


def _fits_next(grid: Grid, index: int) -> bool:
    """Whether the row has as many filled cells as the one below it."""
    return len({len(_filled(row)) for row in grid.rows[index : index + 2]}) == 1


def _is_title(grid: Grid, index: int) -> bool:
    """Whether the row is a title or a comment over a table that has no header."""
    row = grid.rows[index]
    if index + 1 == len(grid.rows):
        return False
    if _is_comment(row) and (len(_filled(row)) == 1 or not is_wording(row)):
        return True
    lone = len(_filled(row)) == 1 and not is_blank(row[0])
    return (lone or _is_comment(row)) and not _fits_next(grid, index)


def _check_titles(grid: Grid, count: int) -> None:
    """Refuse to pass over the first `count` rows if one of them looks like data."""
    for row, number in zip(grid.rows[:count], grid.numbers, strict=False):
        cells = _filled(row)
        numbers = sum(map(is_number, cells))
        if not _is_comment(row) and (is_number(cells[0]) or numbers > 1):
            raise InputError(
                f"row {number} has numbers but lies above the header or title in row "
                f"{grid.numbers[count]}; move or remove it"
            )


def _body(grid: Grid, header: int) -> Grid:
    """The rows below the header and its row of units, such as (kg), if it has one."""
    body = grid.below(header + 1)
    if body.rows and all(_UNIT.fullmatch(name) for name in _names(body.rows[0])):
        body = body.below(1)
    if not body.rows:
        raise InputError(f"there are no rows of numbers below row {grid.numbers[header]}")
    return body


def _used_columns(rows: Sequence[Cells]) -> list[int]:
    """The columns that have anything in them."""
    first = rows[0]
    return [
        index
        for index in range(max(map(len, rows)))
        if (index < len(first) and not is_blank(first[index]))
        or any(index < len(row) and not is_blank(row[index]) for row in rows)
    ]


def _check_named(names: Sequence[str], chosen: Sequence[int], number: int) -> None:
    check_decoded(names)
    for index in chosen:
        if index >= len(names) or not names[index]:
            raise InputError(
                f"row {number}, column {index + 1}: the column has values but no name; name it, "
                "quote cells that hold the separator, or choose columns with --columns"
            )


def _check_not_numbered(body: Grid) -> None:
    """pandas heads unnamed columns 0, 1, 2, which would pass for a row of data."""
    if len(body.rows) < 2 or len(body.rows[0]) < 2:
        return
    counting = all(cell == str(index) for index, cell in enumerate(body.rows[0]))
    if counting and all("." in str(cell) for cell in body.rows[1]):
        raise InputError(
            f"row {body.numbers[0]} may be data or the columns' numbers; remove it if it is a "
            "header, or write it with decimal points"
        )


def _check_alignment(body: Grid, names: Sequence[str], chosen: Sequence[int]) -> None:
    """Refuse a row whose cells may have slid into other columns, as an unquoted comma does."""
    lengths = set(map(len, body.rows))
    if lengths == {len(names)}:
        return
    named = max(index for index, name in enumerate(names) if name) + 1
    # Empty cells at the end prove nothing if the last column may itself be empty.
    padding_is_safe = len(lengths) == 1 or named - 1 in chosen
    for row, number in zip(body.rows, body.numbers, strict=True):
        padded = padding_is_safe and len(row) >= named and not _filled(row[named:])
        if len(row) != len(names) and not padded:
            raise InputError(
                f"row {number} has {len(row)} cells but the header has {len(names)}; "
                "give it one a column, and quote cells that hold the separator"
            )


def _values(body: Grid, chosen: Sequence[int], names: Sequence[str] | None) -> Floats:
    def locate(index: int) -> str:
        row, column = index // len(chosen), chosen[index % len(chosen)]
        return f"row {body.numbers[row]}, column {quoted(names[column]) if names else column + 1}"

    _check_no_summary(body)
    cells = [row[index] if index < len(row) else "" for row in body.rows for index in chosen]
    values = to_numbers(cells, body.notation, locate).reshape(len(body.rows), len(chosen))
    if _ends_in_sums(values):
        raise InputError(
            f"row {body.numbers[-1]} is the sum of the rows above it; "
            "remove it if it is a total, or move it up if it is data"
        )
    return values


def _check_no_summary(body: Grid) -> None:
    """Refuse a row of totals, which would count as one more, very large, record."""
    for row, number in zip(body.rows, body.numbers, strict=True):
        label = _filled(row)[0] if is_blank(row[0]) else row[0]
        if not isinstance(label, str) or label[-1].isdigit():
            continue
        found = _SUMMARY.fullmatch(label.strip().casefold())
        if not found:
            continue
        # "average" is also an ordinary rating, so it counts only as a lone last label.
        if not found["mean"] or (
            number == body.numbers[-1] and sum(label in other for other in body.rows) == 1
        ):
            raise InputError(
                f"row {number} is labelled {quoted(found[0])} and looks like a summary of other "
                "rows; remove it, or change the label if it is data"
            )


def _ends_in_sums(values: Floats) -> bool:
    """Whether the last row totals enough values in enough columns that chance is unlikely."""
    above = values[:-1]
    if len(above) < 3 or np.count_nonzero(np.count_nonzero(above, axis=0) >= 3) < 2:
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(values[-1].any() and np.allclose(above.sum(axis=0), values[-1], 1e-9, 0))
