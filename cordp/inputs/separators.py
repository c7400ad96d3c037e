"""Find what separates the cells of a text file.

When columns are asked for by name, the header decides, so that no row of data has a say.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from cordp.inputs.cells import is_missing_text, is_number
from cordp.inputs.grid import HEAD_ROWS, Grid, header_with
from cordp.inputs.request import Request
from cordp_common.errors import InputError

NO_SEPARATOR = "\x1f"
SPACE = " "
SEPARATORS = "\t;|,"  # A tie goes to the first, since a comma may also be a decimal mark.
_WORD = re.compile(r'"((?:[^"]|"")*+)"(?!\S)|(\S+)')
_SAMPLE_CHARACTERS = 1 << 16


def find_separator(lines: Sequence[str], request: Request) -> str:
    """The separator of the text that starts with `lines`."""
    if request.options.header is not None:
        found = _by_width(lines, len(request.options.header), request.lenient)
    else:
        found = _by_names(lines, request) if request.wanted else None
    return found or _by_numbers("".join(lines)[:_SAMPLE_CHARACTERS], request.options.decimal)


def split(lines: Iterable[str], separator: str, *, strict: bool) -> Iterator[list[str]]:
    """The rows in `lines`. Raises csv.Error."""
    if separator == SPACE:
        return map(_words, lines)
    if separator == NO_SEPARATOR:
        lines = (line.rstrip(SEPARATORS + " \n") + "\n" for line in lines)  # stray ones
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def head_grid(lines: Iterable[str], separator: str) -> Grid:
    """The first rows, as far as they can be split. Reading them for good finds any fault."""
    rows = []
    with suppress(csv.Error):
        for row in split(lines, separator, strict=False):
            rows.append(row)
    return Grid.of(rows)


def _words(line: str) -> list[str]:
    if '"' in line:  # as R writes names and text
        words = [bare or text.replace('""', '"') for text, bare in _WORD.findall(line)]
    else:
        words = line.split()
    return [" ".join(words[:2]), *words[2:]] if words[:1] == ["#"] else words


def _by_names(lines: Sequence[str], request: Request) -> str | None:
    """The separator with which the earliest row has the wanted names."""
    headers = []
    for separator in (*SEPARATORS, SPACE):
        grid = head_grid(lines, separator)
        if (index := header_with(grid, request)) is not None:
            headers.append((separator, grid.below(index)))
    if not headers:
        return None
    # A title may hold the names too. Looking past it is safe if a wrong header would be refused,
    # as it is when words end up in a column of numbers.
    looks_on = bool(request.numbers) and not request.lenient
    headers.sort(key=lambda h: (looks_on and h[0] == SPACE, h[1].numbers[0], _is_lone(h[1])))
    separator, earliest = headers[0]
    if looks_on or (_is_lone(earliest) and not request.lenient):
        fitting = (
            h for h in headers if _heads_rows(h[1], earliest) and (looks_on or h[0] != SPACE)
        )
        separator, earliest = next(fitting, headers[0])
    return NO_SEPARATOR if _is_lone(earliest) else separator


def _is_lone(grid: Grid) -> bool:
    return len(grid.rows[0]) == 1


def _heads_rows(grid: Grid, earliest: Grid) -> bool:
    """Whether the next row is as wide as this header, and no lone name lies well above it."""
    if _is_lone(earliest) and grid.numbers[0] not in earliest.numbers[:2]:
        return False
    return len(grid.rows) > 1 and 1 < len(grid.rows[0]) <= len(grid.rows[1])


def _by_width(lines: Sequence[str], width: int, lenient: bool) -> str | None:
    """The first separator with which any row has `width` cells.

    Every row must then fit it. A row that would change the choice is therefore refused.
    """
    if width == 1:
        return NO_SEPARATOR
    if lenient:
        return ","
    for separator in (*SEPARATORS, SPACE):
        rows = head_grid(lines, separator).rows
        if any(len(row) >= width and not any(row[width:]) for row in rows):
            return separator
    return None


def _by_numbers(sample: str, decimal: str | None) -> str:
    """The separator that yields the most numbers."""
    lines = sample.split("\n")[:HEAD_ROWS]
    scores = {mark: _score(lines, mark) for mark in SEPARATORS if mark in sample}
    best = max(scores, key=scores.__getitem__, default=NO_SEPARATOR)
    if best == NO_SEPARATOR or not scores[best][0]:
        return SPACE if _is_space_separated(lines) else best
    return NO_SEPARATOR if best == "," and _is_one_column(lines, decimal) else best


def _score(lines: Sequence[str], separator: str) -> tuple[int, int]:
    """How many numbers, and how many rows, the separator splits off."""
    rows = [row for row in head_grid(lines, separator).rows if len(row) > 1]
    numbers = sum(is_number(cell) for row in rows for cell in row)
    return numbers, 0 if numbers else len(rows)


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_missing_text(cell)


def _is_space_separated(lines: list[str]) -> bool:
    spaced = {
        number: line
        for number, line in enumerate(lines, 1)
        if len(cells := re.split(" +", line.strip())) > 1 and all(map(_is_value, cells[:-1]))
        if any(map(is_number, cells)) and (_is_value(cells[-1]) or len(cells) > 2)
    }
    if spaced and all(map(is_number, spaced.values())):
        raise InputError(
            f"row {min(spaced)}: a space may separate columns or thousands; "
            "separate columns with commas, or remove the spaces"
        )
    return bool(spaced)


def _is_one_column(lines: list[str], decimal: str | None) -> bool:
    """Whether the commas lie inside the numbers of a single column, as in 12,5."""
    first = next((index for index, line in enumerate(lines) if is_number(line)), len(lines))
    body = [line for line in lines[first:] if line.strip(", ")]
    if not body or any("," in line and not is_number(line) for line in body):
        return False
    above = [line for line in lines[:first] if line.strip()]
    if above and "," in above[-1]:
        return False
    if decimal == "," or (above and lines[first - 1].strip() and not above[-1].startswith("#")):
        return True
    doubtful = len({"," in line for line in body}) > 1 or re.search(r",0\d", "\n".join(body))
    if doubtful and decimal is None:
        number = next(number for number, line in enumerate(lines, 1) if "," in line)
        raise InputError(
            f"row {number}: the comma may separate columns or mark decimals; "
            "add a header, or pass --decimal . or --decimal ,"
        )
    return False
