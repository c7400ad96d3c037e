"""Check the rows below a header, and pass over those that hold no data."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from cordp.inputs.cells import is_blank, is_missing, is_number
from cordp.inputs.grid import HEAD_ROWS, Grid, Row, Shape, filled, filled_places, names_in
from cordp.inputs.names import quoted
from cordp.inputs.request import Block, Request
from cordp_common.errors import InputError

_TOTALS = (
    *("total", "totals", "totale", "totales", "totalt", "totaal", "grand total", "subtotal"),
    *("sub total", "sub-total", "sum", "summe", "summa", "suma", "somme", "gesamt", "razem"),
    *(
        "gesamtsumme",
        "gesamtergebnis",
        "insgesamt",
        "итого",
        "всего",
        "合计",
        "总计",
        "合計",
        "합계",
    ),
)
_MEANS = ("mean", "average", "avg")
SUMMARY_WORDS = (*_TOTALS, *_MEANS)

_SUMMARY = re.compile(rf"({'|'.join(SUMMARY_WORDS)})(:| ?\(.*\))?")
_DASHES = re.compile("[-–—]*")
_SYMBOL = rf"{_DASHES.pattern}|[$€£¥%‰°]|\([^\d.,+-].*\)|\[[^\d.,+-].*\]"
_UNIT_SYMBOL = re.compile(_SYMBOL)
_UNIT = re.compile(
    rf"{_SYMBOL}|(?i:[kcmdnµμu]?[gmls][²³23]?|[a-zµμ$€£]+/[a-z]+[²³23]?|°[cf]|mmhg|bpm|k?cal|lbs?"
    r"|oz|in|ft|mi|years?|yrs?|months?|weeks?|days?|h|hours?|min|sec|[km]?wh?|[hk]?pa|ppm|percent"
    r"|usd|eur|gbp|chf|jpy)"
)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}(\.\d*)?")


class Body:
    """Takes the rows in batches. Whether a row is kept never depends on another row."""

    def __init__(self, head: Grid, shape: Shape, request: Request) -> None:
        self._shape, self._request, self._ragged = shape, request, head.ragged
        self._named = shape.choice.names is not None
        above = shape.above + self._has_units(head)
        self.starts_after = head.numbers[above - 1] if above else 0
        """The number of the last row above the data."""
        ends = [
            is_blank(row[shape.least - 1])
            for row in head.rows[above : above + HEAD_ROWS]
            if len(row) == shape.width
        ]
        self._sparse_end = not request.lenient and not self._ragged and 2 * sum(ends) > len(ends)
        self._last_row = self._left_out = 0
        self._summaries: Counter[str] = Counter()
        self._suspect = 0, ""

    def block(self, numbers: Sequence[int], rows: Sequence[Row]) -> Block:
        kept = [pair for pair in zip(numbers, rows, strict=True) if self._is_data(*pair)]
        self._last_row = kept[-1][0] if kept else self._last_row
        return Block.of_rows([n for n, _ in kept], [row for _, row in kept], self._shape.choice)

    def must_be_empty(self, width: int) -> list[int] | None:
        """What plain rows of this width must leave empty, or None if each needs a closer look."""
        shape = self._shape
        if width < shape.least or (width > shape.width and self._sparse_end):
            return None
        return [at for at in shape.unnamed if at < width] + list(range(shape.width, width))

    def passed(self, last_row: int) -> None:
        """Notes plain rows that were read without `block`."""
        self._last_row = last_row

    def leave_out(self) -> None:
        self._left_out += 1

    def finish(self) -> None:
        if self._left_out:
            self._request.warn(f"{self._left_out:,} row(s) do not fit the header and were left out")
        if not self._last_row and self._request.needs_rows:
            raise InputError(f"there are no rows of numbers below row {self.starts_after}")
        number, word = self._suspect
        if number == self._last_row and self._summaries[word] == 1:
            raise _summary_error(number, word)

    def could_be_row(self, row: Row) -> bool:
        cells = (row[at] for at in self._shape.choice.numbers)
        return len(row) >= self._shape.least and all(is_number(c) or is_missing(c) for c in cells)

    def _has_units(self, head: Grid) -> bool:
        """Whether the first row names units, such as kg. Further down it would be refused."""
        shape = self._shape
        if self._request.lenient or not self._named or shape.above >= len(head.rows):
            return False
        row = names_in(head.rows[shape.above])
        cells = [row[at] for at in shape.choice.numbers if at < len(row)]
        if any(map(is_number, row)) or all(map(is_missing, cells)):
            return False
        if found := all(map(_UNIT.fullmatch, cells)):
            self._request.warn(f"row {head.numbers[shape.above]} was passed over as units")
        return found

    def _is_data(self, number: int, row: Row) -> bool:
        first = next(filled_places(row), None)
        if first is None or self._is_symbols(row, first):
            return False
        fault = self._misfit(number, row)
        if self._request.lenient:
            self._left_out += bool(fault)
            return not fault
        if fault:
            raise InputError(fault)
        self._check_not_summary(number, row, first)
        return True

    def _is_symbols(self, row: Row, first: int) -> bool:
        """Whether the row is a rule or units, such as -,-,$, wherever in the file it lies."""
        symbol = _UNIT_SYMBOL if self._shape.least > 1 else _DASHES  # A lone $ may be a label.
        if not self._named or not symbol.fullmatch(str(row[first]).strip()):
            return False
        if found := all(map(symbol.fullmatch, names_in(row))):
            self._request.warn("rows with nothing but dashes or units were passed over")
        return found

    def _misfit(self, number: int, row: Row) -> str | None:
        """Why the cells may have slid into other columns, as an unquoted comma makes them."""
        shape = self._shape
        if len(row) == shape.width and not shape.unnamed:
            return None
        beyond = () if self._ignores_margin() else range(shape.width, len(row))
        stray = [at for at in (*shape.unnamed, *beyond) if at < len(row) and not is_blank(row[at])]
        if stray and self._named and not self._request.wanted and not self._request.options.header:
            return (
                f"row {number}, column {stray[0] + 1}: the column has values but no name; name it, "
                "quote cells that hold the separator, or choose columns with --columns"
            )
        if stray or (len(row) < shape.least and not self._ragged) or self._has_slid(row):
            has = "the header has" if self._named else "the table's width is"
            return (
                f"row {number} has {len(row)} cells but {has} {shape.width}; "
                "give it one a column, and quote cells that hold the separator"
            )
        return None

    def _ignores_margin(self) -> bool:
        """In a sheet no cell can slide, so notes beside the wanted columns do no harm."""
        request = self._request
        return self._ragged and bool(request.wanted) and request.options.header is None

    def _has_slid(self, row: Row) -> bool:
        """A stray separator proves nothing where the last column is mostly empty itself."""
        shape = self._shape
        if not self._sparse_end or len(row) <= shape.width or is_blank(row[shape.least - 1]):
            return False
        self._request.warn(
            "some rows end in a stray separator, and have a value in the mostly empty last "
            "column; check that no cell in them holds an unquoted separator"
        )
        return any(_THOUSANDS.fullmatch(f"{a},{b}") for a, b in pairwise(filled(row)))

    def _check_not_summary(self, number: int, row: Row, first: int) -> None:
        """Refuse a row of totals, which would count as one more, very large, record."""
        label = row[first]
        found = isinstance(label, str) and _SUMMARY.fullmatch(label.strip().casefold())
        if not found:
            return
        # "average" is also a rating and "total" a category, so they count only as a lone last row.
        if found[1] not in _MEANS and first not in self._shape.choice.labels:
            raise _summary_error(number, found[1])
        self._summaries[found[1]] += 1
        self._suspect = number, found[1]


def _summary_error(number: int, word: str) -> InputError:
    return InputError(
        f"row {number} is labelled {quoted(word)} and looks like a summary of other rows; "
        "remove it, or change the label if it is data"
    )
