"""Find the one sheet of an xlsx workbook that holds the table."""

import io
import warnings
from collections.abc import Sequence
from contextlib import closing
from typing import Any

from cordp.inputs.cells import Notation, is_number
from cordp.inputs.grid import Grid, Parsed, header_with, read_grid
from cordp.inputs.names import listed, name_key, quoted
from cordp_common.errors import InputError

_Sheets = dict[str, list[list[Any]]]


def read_workbook(
    data: bytes, columns: Sequence[str] | None, decimal: str | None, sheet: str | None
) -> Parsed:
    sheets = _load(data, sheet)
    grids = {title: Grid.of(rows, Notation(decimal)) for title, rows in sheets.items()}
    title = _choose(grids, columns)
    try:
        return read_grid(grids[title], columns)
    except InputError as error:
        raise InputError(f"sheet {quoted(title)}: {error}") from None


def _choose(grids: dict[str, Grid], columns: Sequence[str] | None) -> str:
    titles = [title for title, grid in grids.items() if _has_numbers(grid)] or list(grids)[:1]
    if not titles:
        raise InputError("the workbook has no visible sheet; choose one with --sheet")
    if columns is not None:
        matching = [title for title in titles if header_with(grids[title], columns) is not None]
        titles = matching or titles
    if len(titles) > 1:
        raise InputError(f"sheets {listed(titles)} all hold numbers; choose one with --sheet")
    return titles[0]


def _has_numbers(grid: Grid) -> bool:
    return any(is_number(cell) for row in grid.rows for cell in row)


def _load(data: bytes, sheet: str | None) -> _Sheets:
    """The values of the named sheet, or of every visible one."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, never values
            written = _cells(data, sheet, results=False)
            formulas = any(c.data_type == "f" for t in written.values() for r in t for c in r)
            saved = _cells(data, sheet, results=True) if formulas else written
            return {title: _values(written[title], saved[title]) for title in written}
    except InputError:
        raise
    except Exception:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InputError("the file is damaged, or is not an xlsx workbook") from None


def _cells(data: bytes, sheet: str | None, *, results: bool) -> _Sheets:
    import openpyxl

    with closing(
        openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=results)
    ) as book:
        pages: list[Any] = list(book.worksheets)
        if sheet is None:
            pages = [page for page in pages if page.sheet_state == "visible"]
        else:
            pages = [page for page in pages if name_key(page.title) == name_key(sheet)]
            if not pages:
                raise InputError(
                    f"there is no sheet {quoted(sheet)}; the sheets are {listed(book.sheetnames)}"
                )
        for page in pages:
            page.reset_dimensions()  # Some writers understate the size, which would hide rows.
        return {page.title: [list(row) for row in page.iter_rows()] for page in pages}


def _values(written: list[list[Any]], saved: list[list[Any]]) -> list[list[Any]]:
    """Rows of equal length, since a sheet does not store the empty cells that end a row."""
    rows = [list(map(_value, *pair)) for pair in zip(written, saved, strict=True)]
    width = max(map(len, rows), default=0)
    return [row + [None] * (width - len(row)) if row else row for row in rows]


def _value(written: Any, saved: Any) -> object:
    if written.data_type == "f" and saved.value is None and saved.data_type != "str":
        return _UnsavedFormula()
    return saved.value


class _UnsavedFormula:
    """Stands for a formula that no spreadsheet has calculated, so it cannot pass for a blank."""

    def __str__(self) -> str:
        return "a formula with no saved result"
