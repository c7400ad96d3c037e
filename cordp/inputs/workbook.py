"""Find the one sheet of an xlsx workbook that holds the table.

openpyxl reads it. The faster calamine gives a formula with no saved result as an empty cell, which
would pass for a missing value.
"""

import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any, BinaryIO

from cordp.inputs.body import Body
from cordp.inputs.cells import Notation, Unsaved, is_number
from cordp.inputs.grid import Grid, find_shape, header_with
from cordp.inputs.names import listed, name_key, quoted
from cordp.inputs.request import Block, Request, Source
from cordp.inputs.stored import check_expansion
from cordp_common.errors import InputError

_Sheets = dict[str, list[list[Any]]]


def read_workbook(stream: BinaryIO, request: Request) -> Source:
    with zipfile.ZipFile(stream) as archive:
        size = sum(member.file_size for member in archive.infolist())
    check_expansion(stream, size, "save the table as CSV")
    sheets = _load(stream, request.options.sheet)
    grids = {title: Grid.of(rows, ragged=True) for title, rows in sheets.items()}
    title = _choose(grids, request)
    try:
        shape = find_shape(grids[title], request)
    except InputError as error:
        raise InputError(f"sheet {quoted(title)}: {error}") from None
    blocks = _blocks(grids[title], Body(grids[title], shape, request))
    notation = Notation(request.options.decimal)
    return Source(shape.choice, blocks, notation, laid_out=True, sheet=title)


def _blocks(grid: Grid, body: Body) -> Iterator[Block]:
    data = grid.below(sum(number <= body.starts_after for number in grid.numbers))
    yield body.block(data.numbers, data.rows)
    body.finish()


def _choose(grids: dict[str, Grid], request: Request) -> str:
    if not grids:
        raise InputError("the workbook has no visible sheet; choose one with --sheet")
    named = request.wanted and request.options.header is None
    titles = [t for t, grid in grids.items() if named and header_with(grid, request) is not None]
    if not request.lenient and len(titles) != 1:
        with_numbers = [title for title in titles or grids if _has_numbers(grids[title])]
        titles = with_numbers or titles or list(grids)[:1]
    titles = titles or list(grids)
    if len(titles) > 1:
        raise InputError(f"sheets {listed(titles)} all hold numbers; choose one with --sheet")
    return titles[0]


def _has_numbers(grid: Grid) -> bool:
    return any(is_number(cell) for row in grid.rows for cell in row)


def _load(stream: BinaryIO, sheet: str | None) -> _Sheets:
    """The values of the named sheet, or of every visible one."""
    with _pages(stream, sheet, results=False) as pages:
        sheets = {
            page.title: list(map(_values, page.iter_rows(values_only=True))) for page in pages
        }
    if any(_is_formula(cell) for rows in sheets.values() for row in rows for cell in row):
        with _pages(stream, sheet, results=True) as pages:
            for page in pages:
                for row, saved in zip(sheets[page.title], page.iter_rows(), strict=True):
                    row[:] = map(_result, row, saved)
    return sheets


@contextmanager
def _pages(stream: BinaryIO, sheet: str | None, *, results: bool) -> Iterator[list[Any]]:
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, never values
            with closing(openpyxl.load_workbook(stream, read_only=True, data_only=results)) as book:
                yield _chosen(book, sheet)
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


def _result(written: object, saved: Any) -> object:
    if not _is_formula(written):
        return written
    if saved.value is None and saved.data_type != "str":
        return Unsaved()
    return str(saved.value) if isinstance(saved.value, bool) else saved.value
