"""Find the one sheet of an xlsx workbook that holds the table.

openpyxl reads it. The faster calamine gives a formula with no saved result as an empty cell, which
would pass for a missing value.
"""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any, BinaryIO

from cordp.inputs.body import Body, Rows
from cordp.inputs.cells import Notation, Unreadable, is_blank, is_number
from cordp.inputs.header import Header, Line, filled, find_header
from cordp.inputs.names import listed, name_key, places, quoted
from cordp.inputs.request import Request, Source
from cordp.inputs.stored import check_expansion
from cordp.inputs.text import with_marks_checked
from cordp_common.errors import InputError

_UNSAVED = Unreadable(
    "a formula with no saved result",
    "open the workbook in a spreadsheet, recalculate it and save it",
)
_FAR_DATE = re.compile(r"Cell (\w+) is marked as a date")


def read_workbook(stream: BinaryIO, request: Request) -> Source:
    with zipfile.ZipFile(stream) as archive:
        size = sum(member.file_size for member in archive.infolist())
    check_expansion(stream, size, "save the table as CSV")
    sheets, far_dates = _load(stream, request.options.sheet)
    title = _choose(sheets, request)
    if cells := far_dates[title]:
        request.warn(
            f"{len(cells):,} cell(s) are formatted as dates but are out of range for one, and "
            f"count as missing, first {cells[0]}; correct them, or format them as numbers"
        )
    notation = Notation(
        request.options.decimal, is_checked=request.announced and not request.lenient
    )
    try:
        header = _header(sheets[title], request)
        rows = [pair for pair in sheets[title] if pair[0] > header.after]
        body = Body(header, rows, request, ragged=True)
        if notation.is_checked:
            list(
                with_marks_checked(
                    [_text_cells(rows, header)], replace(header, separator="\t"), notation
                )
            )
    except InputError as error:
        others = f"; the sheets are {listed(list(sheets))}, and --sheet chooses one"
        raise InputError(f"sheet {quoted(title)}: {error}{others * (len(sheets) > 1)}") from None
    return Source(body.choice, body.blocks(()), notation, laid_out=True, sheet=title)


def _header(rows: Rows, request: Request) -> Header:
    return find_header((Line(*pair) for pair in rows), request.options)


def _text_cells(rows: Rows, header: Header) -> bytes:
    """A line for each row below the header, with the cells that are text."""
    lines = {number: "\t".join(it for it in row if isinstance(it, str)) for number, row in rows}
    numbers = range(header.after + 1, max(lines, default=0) + 1)
    return "".join(lines.get(it, "").replace("\n", " ") + "\n" for it in numbers).encode()


def _choose(sheets: dict[str, Rows], request: Request) -> str:
    """The only sheet that could be the table. A row more can only add to those that could."""
    if not sheets:
        raise InputError("the workbook has no visible sheet; choose one with --sheet")
    titles = [title for title, rows in sheets.items() if rows] or list(sheets)[:1]
    if request.options.header and any(sheets.values()):  # An empty one is a table with no rows.
        titles = list(sheets)
    if len(titles) > 1 and request.wanted and not (request.announced or request.options.header):
        titles = [title for title in titles if _has_names(sheets[title], request)] or titles
    titles = [
        title
        for title in titles
        if any(len(filled(row)) > 1 or any(map(is_number, row)) for _, row in sheets[title])
    ] or titles
    if len(titles) > 1:
        raise InputError(
            f"sheets {listed(titles)} could each be the table; "
            f"choose one, as in --sheet {quoted(titles[0])}"
        )
    return titles[0]


def _has_names(rows: Rows, request: Request) -> bool:
    """Whether the header has the user's own names. One that is in doubt may have them."""
    try:
        return all(places(_header(rows, request).names or (), request.wanted))
    except InputError:
        return True


def _load(stream: BinaryIO, sheet: str | None) -> tuple[dict[str, Rows], dict[str, list[str]]]:
    """The values of the named sheet, or of every visible one; and where dates are out of range."""
    sheets, far_dates = {}, {}
    with _pages(stream, sheet, results=False) as (pages, caught):
        for page in pages:
            sheets[page.title] = list(map(_values, page.iter_rows(values_only=True)))
            far_dates[page.title] = _far_dates(caught)
    if any(_is_formula(cell) for rows in sheets.values() for row in rows for cell in row):
        with _pages(stream, sheet, results=True) as (pages, caught):
            is_stale = _is_uncalculated(stream)
            for page in pages:
                for row, saved in zip(sheets[page.title], page.iter_rows(), strict=True):
                    row[:] = (_result(*pair, is_stale) for pair in zip(row, saved, strict=False))
                far_dates[page.title] = _far_dates(caught)
    return {
        title: [pair for pair in enumerate(rows, 1) if not all(map(is_blank, pair[1]))]
        for title, rows in sheets.items()
    }, far_dates


def _far_dates(caught: list[warnings.WarningMessage]) -> list[str]:
    """The cells that openpyxl has warned of since the last call. The rest is about styles."""
    cells = [found[1] for it in caught if (found := _FAR_DATE.match(str(it.message)))]
    caught.clear()
    return cells


def _is_uncalculated(stream: BinaryIO) -> bool:
    """Whether the workbook asks to be calculated when opened, as those that programs write do."""
    archive = zipfile.ZipFile(stream)
    books = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
    return any(re.search(rb'fullCalcOnLoad="(1|true)"|calcOnSave="0"', book) for book in books)


@contextmanager
def _pages(
    stream: BinaryIO, sheet: str | None, *, results: bool
) -> Iterator[tuple[list[Any], Any]]:
    import openpyxl

    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            with closing(openpyxl.load_workbook(stream, read_only=True, data_only=results)) as book:
                yield _chosen(book, sheet), caught
    except (InputError, MemoryError):
        raise
    except Exception:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError("the file is damaged, or is not an xlsx workbook") from None


def _chosen(book: Any, sheet: str | None) -> list[Any]:
    if sheet is None:
        pages = [page for page in book.worksheets if page.sheet_state == "visible"]
    else:
        pages = [page for page in book.worksheets if name_key(page.title) == name_key(sheet)]
        if not pages:
            raise InputError(
                f"there is no sheet {quoted(sheet)}; the sheets are {listed(book.sheetnames)}"
            )
    for page in pages:
        page.reset_dimensions()  # Some writers understate the size, which would hide rows.
    return pages


def _values(row: Sequence[Any]) -> list[Any]:
    """The row up to its last value. Formatting alone can make it thousands of cells longer."""
    remaining, end = len(row) - row.count(None), 0
    while remaining:
        remaining -= row[end] is not None
        end += 1
    return [str(cell) if isinstance(cell, bool) else cell for cell in row[:end]]


def _is_formula(cell: object) -> bool:
    return cell.startswith("=") if isinstance(cell, str) else "Formula" in type(cell).__name__


def _result(written: object, saved: Any, is_stale: bool) -> object:
    """XlsxWriter saves 0 for every formula that it was not given a result for."""
    if not _is_formula(written):
        return written
    if (saved.value is None and saved.data_type != "str") or (is_stale and _is_zero(saved.value)):
        return _UNSAVED
    return str(saved.value) if isinstance(saved.value, bool) else saved.value


def _is_zero(value: object) -> bool:
    return value in (0, datetime.time(0), datetime.timedelta(0))
