"""Find the header and the columns among rows of cells laid out for people to read."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Self

from cordp.inputs.cells import is_blank, is_missing, is_number
from cordp.inputs.names import name_key
from cordp.inputs.request import Choice, Request, no_header
from cordp.inputs.text import check_decoded, guess_names
from cordp_common.errors import InputError

Row = Sequence[object]

HEAD_ROWS = 200
_NEARBY_ROWS = 5  # The very next row may have missing values.
_DAMAGED_NUMBER = re.compile(r"[-+<>~$€£]?\s*\.?\d|[-+]?(?i:inf|infinity)$")


@dataclass(frozen=True)
class Grid:
    """The rows that are not blank, and the number that each has in its file."""

    rows: Sequence[Row] = field(repr=False)
    numbers: Sequence[int] = field(repr=False)
    ragged: bool = False
    """Whether a row leaves out the empty cells at its end, as a sheet's does."""

    @classmethod
    def of(cls, rows: Iterable[Row], *, ragged: bool = False) -> Self:
        kept, numbers = [], []
        for number, row in enumerate(rows, 1):
            if row and not (is_blank(row[0]) and all(map(is_blank, row))):
                kept.append(row)
                numbers.append(number)
        return cls(kept, numbers, ragged)

    def below(self, count: int) -> "Grid":
        """The grid without its first `count` rows."""
        return Grid(self.rows[count:], self.numbers[count:], self.ragged)

    def gap_after(self, index: int) -> bool:
        return index + 1 < len(self.rows) and self.numbers[index + 1] > self.numbers[index] + 1


@dataclass(frozen=True, kw_only=True)
class Shape:
    """Where a table lies in its grid."""

    choice: Choice
    above: int
    """How many of the grid's rows come before the data."""
    width: int
    """The cells in the header."""
    least: int
    """The cells up to the last column that has a name."""
    unnamed: Sequence[int] = ()
    """Columns in which a value would be lost, so that they must be empty."""


def find_shape(grid: Grid, request: Request) -> Shape:
    """Only titles and the header are passed over. `grid` need hold only the first rows."""
    if request.options.header is not None:
        return _given_shape(grid, request.options.header, request)
    if not grid.rows:
        raise InputError("there is no data")
    if request.wanted:
        return _wanted_shape(grid, request)
    header = _likely_header(grid)
    if header is not None:
        _check_titles(grid, header)
    if header is None or _is_title(grid, header):
        return _bare_shape(grid, 0 if header is None else header + 1)
    names = guess_names(names_in(grid.rows[header]), request)
    choice = request.choose(names, [index for index, name in enumerate(names) if name])
    return _shape(choice, header + 1, names, [at for at, name in enumerate(names) if not name])


def header_with(grid: Grid, request: Request) -> int | None:
    """The index of the first row that has all the wanted names, unless that is a title."""
    wanted, found = set(map(name_key, request.wanted)), None
    for index, row in enumerate(grid.rows[:HEAD_ROWS]):
        matches = wanted <= set(map(name_key, names_in(row)))
        if found is not None and not (matches and _is_below_title(grid, index, request)):
            break
        found = index if matches else None
    return found


def names_in(row: Row) -> list[str]:
    names = ["" if cell is None else str(cell).strip() for cell in row]
    names[0] = names[0].removeprefix("# ")  # as numpy.savetxt writes a header
    return names


def filled(row: Row) -> list[object]:
    return [cell for cell in row if not is_blank(cell)]


def is_wording(row: Row) -> bool:
    """Whether `row` reads as names, and not as numbers that are missing or mistyped."""
    cells = filled(row)
    if not all(isinstance(cell, str) and not is_number(cell) for cell in cells):
        return False
    return not all(is_missing(cell) or _DAMAGED_NUMBER.match(str(cell).strip()) for cell in cells)


def is_comment(row: Row) -> bool:
    return isinstance(row[0], str) and row[0].startswith("#") and not is_missing(row[0])


def _shape(choice: Choice, above: int, names: Sequence[str], unnamed: Sequence[int] = ()) -> Shape:
    least = max((index + 1 for index, name in enumerate(names) if name), default=0)
    return Shape(choice=choice, above=above, width=len(names), least=least, unnamed=unnamed)


def _wanted_shape(grid: Grid, request: Request) -> Shape:
    header = header_with(grid, request)
    if header is None:
        header = _likely_header(grid)
        if header is None:
            raise no_header(request.wanted)
        if not all(map(str.isascii, request.wanted)):
            check_decoded(names_in(grid.rows[header]))
    names = names_in(grid.rows[header])
    choice = request.choose(names)
    if not request.lenient:
        _check_titles(grid, header)
    return _shape(choice, header + 1, names)


def _given_shape(grid: Grid, names: Sequence[str], request: Request) -> Shape:
    """For --header. What is passed over could not be read as data further down."""
    choice, above = request.choose_unnamed(len(names)), 0
    if not request.lenient:
        above = sum(1 for _ in takewhile(lambda row: _is_preamble(row, names, grid), grid.rows))
        first = [names_in(row)[: len(names)] for row in grid.rows[above : above + 1]]
        if [list(map(name_key, row)) for row in first] == [list(map(name_key, names))]:
            if not choice.numbers:
                raise InputError("the file has that header already, so leave out --header")
            above += 1
    if above:
        request.warn(f"the data was taken to start below row {grid.numbers[above - 1]}")
    return Shape(choice=choice, above=above, width=len(names), least=len(names))


def _is_preamble(row: Row, names: Sequence[str], grid: Grid) -> bool:
    """Whether the row is a title or a comment that no separator would make a row of data."""
    text, width = str(row[0]), len(names)
    if grid.ragged or len(row) >= width:
        return False
    could_fit = (
        len(re.split(r"[\t;|,]", text)) >= width or len(text.split()) == width or '"' in text
    )
    return text.startswith("# ") or not (len(filled(row)) > 1 or is_number(text) or could_fit)


def _bare_shape(grid: Grid, above: int) -> Shape:
    """Without names, an empty column between others is a missing value."""
    body = grid.below(above)
    _check_not_numbered(body)
    places = [
        (next(filled_places(row)), len(row) - next(filled_places(row[::-1])))
        for row in body.rows[:HEAD_ROWS]
    ]
    start, end = min(first for first, _ in places), max(last for _, last in places)
    choice = Choice(range(start, end))
    return Shape(choice=choice, above=above, width=end, least=end, unnamed=range(start))


def filled_places(row: Row) -> Iterator[int]:
    return (index for index, cell in enumerate(row) if not is_blank(cell))


def _is_below_title(grid: Grid, index: int, request: Request) -> bool:
    """Whether this row with the wanted names is the header, and the one above only repeats them."""
    upper, lower = (filled(names_in(row)) for row in grid.rows[index - 1 : index + 1])
    is_same = [name_key(str(name)) for name in upper] == [name_key(str(name)) for name in lower]
    return not request.lenient and (len(lower) > len(upper) or (is_same and bool(request.numbers)))


def _is_numeric(row: Row) -> bool:
    return any(map(is_number, row)) and all(is_number(cell) or is_missing(cell) for cell in row)


def _likely_header(grid: Grid) -> int | None:
    """The fullest row of words above the first row of numbers."""
    lead = takewhile(lambda row: not _is_numeric(row), grid.rows[:HEAD_ROWS])
    best, most = None, 0
    for index, row in enumerate(lead):
        if not (is_wording(row) or is_comment(row)):
            continue
        count = len(filled(row))
        set_apart = best is not None and (grid.gap_after(best) or is_comment(grid.rows[best]))
        if count > most or (set_apart and (count == most or _fits_next(grid, index))):
            best, most = index, count
    return best


def _fits_next(grid: Grid, index: int) -> bool:
    """Whether the row has as many filled cells as the fullest of the next few."""
    counts = [len(filled(row)) for row in grid.rows[index : index + 1 + _NEARBY_ROWS]]
    return counts[0] == max(counts[1:], default=counts[0])


def _is_title(grid: Grid, index: int) -> bool:
    """Whether the row is a title or a comment over a table that has no header."""
    row = grid.rows[index]
    if index + 1 == len(grid.rows):
        return False
    if is_comment(row) and (len(filled(row)) == 1 or not is_wording(row)):
        return True
    lone = len(filled(row)) == 1 and not is_blank(row[0])
    return (lone or is_comment(row)) and not _fits_next(grid, index)


def _check_titles(grid: Grid, count: int) -> None:
    """Refuse to pass over the first `count` rows if one of them looks like data."""
    for row, number in zip(grid.rows[:count], grid.numbers, strict=False):
        cells = filled(row)
        numbers = sum(map(is_number, cells))
        if not is_comment(row) and (is_number(cells[0]) or numbers > 1):
            raise InputError(
                f"row {number} has numbers but lies above the header or title in row "
                f"{grid.numbers[count]}; move or remove it"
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
