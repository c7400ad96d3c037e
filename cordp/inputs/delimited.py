"""Split delimited text into rows, finding the separator from the text."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from cordp.inputs.cells import Notation, is_number
from cordp.inputs.grid import Grid
from cordp_common.errors import InputError

_SEPARATORS = "\t;|,"  # A tie goes to the first, since a comma may also be a decimal mark.
_DECLARATION = re.compile(r'"?sep=([^\n])"?[,;\t]*(?=\n)', re.IGNORECASE)
_SAMPLE_CHARACTERS = 1 << 16
_SAMPLE_ROWS = 200
_NO_SEPARATOR = "\x1f"
_SPACE = " "


def split_rows(text: str, decimal: str | None = None) -> Grid:
    """The cells of CSV, TSV or space-separated text, in rows numbered as a spreadsheet does."""
    if declared := _DECLARATION.match(text):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = _find_separator(text[:_SAMPLE_CHARACTERS], decimal)
    notation = Notation(decimal, point_is_decimal=separator in (",", _SPACE, _NO_SEPARATOR))
    if separator == _SPACE:
        return Grid.of(map(_words, text.split("\n")), notation)
    return Grid.of(_checked_rows(text, separator), notation)


def _words(line: str) -> list[str]:
    words = line.split()
    return [" ".join(words[:2]), *words[2:]] if words[:1] == ["#"] else words


def _reader(text: str, separator: str, *, strict: bool) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict)


def _checked_rows(text: str, separator: str) -> list[list[str]]:
    rows: list[list[str]] = []
    try:
        rows.extend(_reader(text, separator, strict=True))
    except (csv.Error, ValueError):
        raise InputError(
            f"row {len(rows) + 1} cannot be split into cells; check its quotes and separators"
        ) from None
    return rows


def _find_separator(sample: str, decimal: str | None) -> str:
    """The separator that yields the most numbers."""
    scores = {mark: _score(sample, mark) for mark in _SEPARATORS if mark in sample}
    best = max(scores, key=scores.__getitem__, default=_NO_SEPARATOR)
    lines = sample.split("\n")[:_SAMPLE_ROWS]
    if best == _NO_SEPARATOR or not scores[best][0]:
        return _SPACE if _is_space_separated(lines) else best
    return _NO_SEPARATOR if best == "," and _is_one_column(lines, decimal) else best


def _score(sample: str, separator: str) -> tuple[int, int]:
    """How many numbers, and how many rows, the separator splits off."""
    rows = islice(_reader(sample, separator, strict=False), _SAMPLE_ROWS)
    split = [row for row in rows if len(row) > 1]
    numbers = sum(is_number(cell) for row in split for cell in row)
    return numbers, 0 if numbers else len(split)


def _is_space_separated(lines: list[str]) -> bool:
    spaced = {
        number: line
        for number, line in enumerate(lines, 1)
        if len(cells := re.split(" +", line.strip())) > 1 and all(map(is_number, cells[:-1]))
        if is_number(cells[-1]) or len(cells) > 2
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
    body = [line for line in lines[first:] if line.strip()]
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
