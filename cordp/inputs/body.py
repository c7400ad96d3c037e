"""Take the rows below a header in text or in a sheet.

A row is left out only by a flag, or by a test on that row alone. What a row's place or its
neighbours suggest, such as a footer or a second header, can only cause a refusal.
"""

import re
import shlex
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, pairwise, takewhile, zip_longest

from cordp.inputs.cells import is_blank, is_missing, is_number
from cordp.inputs.header import Header, Row, filled, filled_places, is_wording, names_in
from cordp.inputs.names import loose_key, name_key, places, quoted
from cordp.inputs.request import Block, Choice, Request
from cordp_common.errors import InputError

Rows = list[tuple[int, Row]]
"""Rows that are not blank, each with the number that it has in its file."""

_HEAD_ROWS = 200
_TAIL_ROWS = 30
_HEADER_ROWS = 4
_SAMPLED_CELLS = 200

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
SUMMARY_WORDS = (
    *_TOTALS,
    *("mean", "average", "avg", "median", "overall", "mittelwert", "durchschnitt", "moyenne"),
    *("standard deviation", "std dev", "std. dev.", "std. deviation", "stdev", "variance"),
    *("minimum", "maximum", "means", "averages", "promedio", "gemiddelde", "std. dev", "std.dev"),
)
_MAYBE_SUMMARY = (
    "sd",
    "s.d.",
    "std",
    "se",
    "sem",
    "iqr",
    "var",
    "min",
    "max",
    "n",
    "count",
    "range",
)
_SUMMARY = re.compile(
    rf"({'|'.join(map(re.escape, SUMMARY_WORDS + _MAYBE_SUMMARY))})( ?[:=±].*| ?\(.*\))?"
)
_LOOSE_SUMMARY = re.compile(
    rf"[*_]*({'|'.join(map(re.escape, SUMMARY_WORDS))})[*_ ].*|.* total|all|n ?=.*"
)
_PERCENTILE = re.compile(r"\d\d?%( ?CI)?")
_ROW_COUNT = re.compile(r"\(?[\d,]+ (rows?|records?|row\(s\))( [a-z ]+)?\)?\.?", re.IGNORECASE)
_NOTE = re.compile(r"[*†‡(©].*|.*:( .*)?|\S+ \S+ .*", re.DOTALL)
_RULE = re.compile("[-–—]*|[-=+:]{3,}")
_SYMBOL = re.compile(rf"{_RULE.pattern}|[$€£¥%‰°]|\([^\d.,+-].*\)|\[[^\d.,+-].*\]")
_SURVEY_HEADING = re.compile(r".*\w.*\?|(Open-Ended )?Response", re.DOTALL)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}(\.\d*)?")
_PASSED = "rows with nothing but dashes, units or a comment were passed over"
_LISTED_PASSED = (
    "rows with nothing but dashes, units or a comment were passed over, though they hold one of "
    "the study's categories; to count them, the study needs version = 3"
)


class Unsplit(list[str]):
    """A line that cannot be split into cells. It is refused, unless a flag leaves it out."""

    def __init__(self, line: str, cause: str) -> None:
        super().__init__([line])
        self.cause = cause


@dataclass(frozen=True)
class Batch:
    """Some rows. If all of them are plain data, `block` may have their cells already."""

    size: int
    last: Callable[[int], Rows]
    """Gives that many of the last rows."""
    block: Block | None = None

    @classmethod
    def of(cls, rows: Rows) -> "Batch":
        return cls(len(rows), lambda count: rows[-count:])


def head_size(request: Request) -> int:
    """How many rows `Body` needs to start with, if the table has as many."""
    return (request.options.skip_first or 0) + _HEAD_ROWS + (request.options.skip_last or 0)


class Body:
    """The rows of one table. A sheet's are `ragged`: they leave out empty cells at the end."""

    def __init__(self, header: Header, head: Rows, request: Request, *, ragged: bool) -> None:
        self._header, self._request, self._ragged = header, request, ragged
        self._first, self._last = request.options.skip_first or 0, request.options.skip_last or 0
        self._head = head[self._first :]
        self._seen: dict[str, int] = {}
        sample = self._head[: max(0, min(_HEAD_ROWS, len(self._head) - self._last))]
        try:
            self.choice = self._choose(sample)
        except InputError as error:
            # To rename the cells of a title would not help.
            hint = self._hint_by_names(head[:_TAIL_ROWS]) or header.hint
            is_title = header.names is not None and hint
            cause = str(error).partition("; if they go by other names")[0] if is_title else error
            raise InputError(f"{cause}{hint}") from None
        listed = zip(self.choice.labels, map(request.listed_for, request.labels), strict=True)
        self._listed = {at: keys for at, keys in listed if keys}
        ends = [is_blank(row[self._least - 1]) for _, row in sample if len(row) == self.width]
        self._has_sparse_end = not ragged and 2 * sum(ends) > len(ends)
        if header.names is not None:
            self._check_row_names([row for _, row in sample])
            if request.options.skip_first != 0:
                with self._guessing():
                    self._check_further_headers(sample)
        if header.found_at:
            self.choice = request.sendable(self.choice, header.found_at)

    def blocks(self, batches: Iterable[Batch]) -> Iterator[Block]:
        """The data of the head, and of the batches that follow it."""
        held, count = deque[Batch](), 0
        for batch in chain([Batch.of(self._head)], batches):
            held.append(batch)
            count += batch.size
            while count - held[0].size >= self._last + _TAIL_ROWS:
                count -= held[0].size
                yield self._block(held.popleft())
        skipped = self._last
        while skipped and held:
            batch = held.pop()
            if batch.size > skipped:
                held.append(Batch.of(batch.last(batch.size)[:-skipped]))
            skipped = max(0, skipped - batch.size)
        try:
            blocks = list(map(self._block, held))
        finally:  # A footer is the likelier cause of any other fault in the last rows.
            if self._request.options.skip_last != 0:
                tail = [row for it in held for row in it.last(_TAIL_ROWS)][-_TAIL_ROWS:]
                with self._guessing():
                    self._check_footer(tail)
        yield from blocks

    def must_be_empty(self, width: int) -> list[int] | None:
        """What plain rows of this width must leave empty, or None if each needs a closer look."""
        if width < self._least or (width > self.width and self._has_sparse_end):
            return None
        return [at for at in self._unnamed if at < width] + list(range(self.width, width))

    def _choose(self, sample: Rows) -> Choice:
        names, request = self._header.names, self._request
        self._unnamed: Sequence[int] = ()  # where a value would be lost
        if names is not None:
            named = [at for at, name in enumerate(names) if name]
            self.width, self._least = len(names), named[-1] + 1
            if request.options.header is not None:
                self._least = self.width
            elif not request.wanted:
                self._unnamed = [at for at, name in enumerate(names) if not name]
            self._keys = list(map(loose_key, names[: self._least]))
            return request.choose(names, named)
        request.choose_unnamed(0)
        if not sample:
            raise InputError("there is no data")
        # Empty margins are no columns. A row that fills one changes the dimension, or is refused.
        start = min(next(filled_places(row)) for _, row in sample)
        end = max(len(row) - next(filled_places(row[::-1])) for _, row in sample)
        self.width, self._least, self._unnamed, self._keys = end, end, range(start), []
        (number, first), *others = sample
        is_counting = len(first) > 1 and all(cell == str(at) for at, cell in enumerate(first))
        is_header = is_counting and others and all("." in str(cell) for cell in others[0][1])
        if is_header and request.options.skip_first is None:  # as pandas heads unnamed columns
            raise InputError(
                f"row {number} may be data or the columns' numbers; if it is data, pass "
                "--skip-first 0, and otherwise --skip-first 1"
            )
        return Choice(range(start, end))

    def _hint_by_names(self, rows: Rows) -> str:
        """Points to a row that has wanted names which the header lacks. It is only a message."""
        wanted, names = self._request.wanted, self._header.names or ()
        if not wanted or self._request.options.header:
            return ""
        above = [bool(found) for found in places(names, wanted)]
        for number, row in () if all(above) else rows:
            cells = names_in(row[:_SAMPLED_CELLS])
            here = [bool(found) for found in places(cells, wanted)]
            if all(here) or (any(here) and not any(above)):
                return f"; if the header is on line {number}, pass --header-line {number}"
            if any(is_here and not is_above for is_here, is_above in zip(here, above, strict=True)):
                both = (lower or upper for upper, lower in zip_longest(names, cells, fillvalue=""))
                return (
                    f"; if the header goes on down to line {number}, pass --header-line {number} "
                    f"--header {shlex.quote(','.join(both))}"
                )
        return ""

    def _block(self, batch: Batch) -> Block:
        if batch.block:
            return batch.block
        kept = [pair for pair in batch.last(batch.size) if self._is_data(*pair)]
        return Block.of_rows([number for number, _ in kept], [row for _, row in kept], self.choice)

    @contextmanager
    def _guessing(self) -> Iterator[None]:
        """Around a check that goes by a row's words, which may be one person's answer."""
        try:
            yield
        except InputError:
            if not (self._request.is_one_person and self._request.lenient):
                raise
            self._request.warn(
                "a row looks like a header, a total or a note, and counts as a record; if it is "
                "not one, remove it, or pass --skip-first or --skip-last"
            )

    def _is_data(self, number: int, row: Row) -> bool:
        if isinstance(row, Unsplit):
            raise InputError(f"row {number} {row.cause}")
        first = next(filled_places(row))
        label = str(row[first]).strip()
        if not label[:1].isdigit() and self._is_no_record(row, label):
            self._request.warn(_LISTED_PASSED if self._has_listed(row) else _PASSED)
            return False
        if len(row) != self.width or self._unnamed:
            self._check_fit(number, row)
        if not label[:1].isdigit():
            with self._guessing():
                self._check_label(number, row, first, label)
        return True

    def _is_no_record(self, row: Row, label: str) -> bool:
        """Whether the row is a comment, a rule or units such as -,-,$. Its place has no say."""
        if self._request.version >= 3 and self._has_listed(row):
            return False
        if label[:1] == "#" and self._least > 1 and not is_missing(label):
            is_short = len(row) < self._least and not self._ragged
            if (is_short and label[1:2] in " #") or (
                len(filled(row)) == 1 and (is_short or label[1:2] == " ")
            ):
                return True
        symbol = _SYMBOL if self._least > 1 else _RULE  # A lone $ may be a label.
        if self._header.names is None or not symbol.fullmatch(label):
            return False
        return all(symbol.fullmatch(str(cell).strip()) for cell in filled(row))

    def _has_listed(self, row: Row) -> bool:
        """Whether a cell is one of the study's own values, as the category "-" may be."""
        if len(row) >= self._least or self._ragged:
            return any(self._is_listed(row, at) for at in self._listed)
        # With --header a row shows the separator, and another would split (a),(b) into cells.
        parts = set(map(name_key, re.split(r"[\t;|, ]", str(row[0]))))
        is_open = self._request.options.header is not None and len(parts) > 1
        return is_open and any(parts & keys for keys in self._listed.values())

    def _is_listed(self, row: Row, at: int) -> bool:
        cell = row[at] if at < len(row) else None
        return isinstance(cell, str) and name_key(cell) in self._listed.get(at, ())

    def _check_fit(self, number: int, row: Row) -> None:
        """Refuse cells that may have slid into other columns, as an unquoted comma makes them."""
        request, is_named = self._request, self._header.names is not None
        # In a sheet no cell can slide, so notes beside the wanted columns do no harm.
        has_margin = (
            self._ragged and request.wanted and not request.options.header and self._least > 1
        )
        beyond = () if has_margin else range(self.width, len(row))
        stray = [at for at in (*self._unnamed, *beyond) if at < len(row) and not is_blank(row[at])]
        hint = self._header.hint
        if self._head and number == self._head[0][0] and not hint:
            hint = f"; if it is no row of the table, pass --skip-first {self._first + 1}"
        if stray and is_named and not request.wanted and not request.options.header:
            raise InputError(
                f"row {number}, column {stray[0] + 1}: the column has values but no name; name it, "
                f"quote cells that hold the separator, or choose columns with --columns{hint}"
            )
        if stray or (len(row) < self._least and not self._ragged) or self._has_slid(row):
            has = "the header has" if is_named else "the table's width is"
            raise InputError(
                f"row {number} has {len(row)} cells but {has} {self.width}; "
                f"give it one a column, and quote cells that hold the separator{hint}"
            )

    def _has_slid(self, row: Row) -> bool:
        """A stray separator proves nothing where the last column is mostly empty itself."""
        if not self._has_sparse_end or len(row) <= self.width or is_blank(row[self._least - 1]):
            return False
        self._request.warn(
            "some rows end in a stray separator, and have a value in the mostly empty last "
            "column; check that no cell in them holds an unquoted separator"
        )
        return any(_THOUSANDS.fullmatch(f"{a},{b}") for a, b in pairwise(filled(row)))

    def _check_label(self, number: int, row: Row, first: int, label: str) -> None:
        """Refuse the header again, or a row of totals, which would count as one more record."""
        options = self._request.options
        could_repeat = self._keys and first < self._least and (self._least > 1 or options.header)
        if could_repeat and loose_key(label) == self._keys[first]:
            names = names_in(row)[: self._least]
            if list(map(loose_key, names)) == self._keys:
                raise InputError(
                    f"row {number} repeats the header; remove it, or if the table starts there, "
                    f"pass --header-line {number}"
                )
        if options.header and label.lower().startswith(("sep=", "```")):  # no row if it were first
            raise InputError(f"row {number} belongs above the table; move or remove it")
        if word := _summary_word(row):
            self._seen.setdefault(word, number)
            # "total" may also be a category, and "average" a rating: those count only at the end.
            if word in _TOTALS and first not in self.choice.labels and options.skip_last != 0:
                raise InputError(
                    f"row {number} is labelled {quoted(word)} and looks like a summary of other "
                    "rows; remove it, or if every row is data, pass --skip-last 0"
                )

    def _check_row_names(self, rows: Sequence[Row]) -> None:
        """Refuse a header that lacks a cell for the rows' names, as R's write.table leaves it."""
        options = self._request.options
        if self._ragged or options.header or not rows:
            return
        names = [str(row[0]) for row in rows]
        if any(len(row) != self.width + 1 for row in rows) or len(set(names)) < len(names):
            return
        is_counting = all(name.isdecimal() and len(name) < 10 for name in names) and (
            int(names[0]) < 10 or (len(names) > 5 and sorted(names, key=int) == names)
        )
        is_full = not all(is_blank(row[-1]) for row in rows)
        if is_full or is_counting or not any(map(is_number, names)):
            given = ",".join(self._header.names or ())
            flags = f"--header-line {self._header.found_at or options.header_line} --header"
            spare = f"; if the last is spare, {flags} {shlex.quote(given + ',')}" * (not is_full)
            raise InputError(
                "every row has one cell more than the header, as when R's write.table saves row "
                f"names; if the first cell is the row's name, pass {flags} "
                f"{shlex.quote(',' + given)}{spare}{self._header.hint}"
            )

    def _check_further_headers(self, sample: Rows) -> None:
        """Refuse first rows that read as units, questions or types, as surveys export them."""
        rows = [row[:_SAMPLED_CELLS] for _, row in sample[: _TAIL_ROWS + _HEADER_ROWS]]
        wordy = list(takewhile(lambda row: not any(map(is_number, row)), rows[:_HEADER_ROWS]))
        flagged = [
            count
            for count, row in enumerate(wordy, 1)
            if is_wording(row)
            and not self._is_no_record(row, str(filled(row)[0]).strip())
            and self._is_heading(names_in(row), rows[count:], rows[len(wordy) :])
        ]
        if flagged:
            number = sample[flagged[-1] - 1][0]
            is_apart = sample[0][0] > self._header.after + 1  # as a header is from a title
            raise InputError(
                f"row {number} looks like units or more of the header; to leave it out, pass "
                f"--skip-first {self._first + flagged[-1]}, or if it is data, --skip-first 0"
                + self._header.hint
                * is_apart
            )

    def _is_heading(self, cells: list[str], below: Sequence[Row], data: Sequence[Row]) -> bool:
        request, words = self._request, set()
        if any(cell.startswith('{"ImportId"') for cell in cells):
            return True
        codes = {name_key(str(code)) for codes in request.missing.values() for code in codes}
        headings = 0
        for at, cell in enumerate(cells):
            if is_missing(cell) or name_key(cell) in codes or self._is_listed(cells, at):
                continue
            if any(at < len(row) and str(row[at]).strip() == cell for row in below):
                return False
            values = [row[at] for row in data if at < len(row) and not is_missing(row[at])]
            if 2 * sum(map(is_number, values)) > len(values) and re.match(r"[^\W\d]|[(\[]", cell):
                words.add(cell)
                if not request.forgives and self.width > 1 and at not in self.choice.numbers:
                    return True
            is_name = at < len(self._keys) and loose_key(cell) == self._keys[at]
            headings += bool(is_name or _SURVEY_HEADING.fullmatch(cell))
        is_marked = re.match(r"#[^\W\d]", cells[0]) and not is_missing(cells[0])
        if is_marked and not any(str(row[0]).startswith("#") for row in data):
            return self.width > 1
        return len(words) > 1 or (self.width > 1 and 2 * headings >= len(filled(cells)))

    def _check_footer(self, tail: Rows) -> None:
        """Refuse last rows that sum up the others, count them, or are notes."""
        gaps = [False, *(below > above + 1 for (above, _), (below, _) in pairwise(tail))]
        kinds = [self._footer_kind(*row, gap) for row, gap in zip(tail, gaps, strict=False)]
        is_open = len(tail) > 1 and (not kinds[-1] or _summary_word(tail[-1][1]) == "n")
        if is_open and self._stands_out(tail, gaps):
            kinds[-1] = "summary"
        start = len(tail) - len(list(takewhile(bool, reversed(kinds))))
        for at in range(max(1, len(tail) - _TAIL_ROWS // 2), start):  # notes after a blank row
            if gaps[at] and kinds[at] in ("note", "summary"):
                start = min(start, at)
        hints = {_summary_word(row) for _, row in tail[start:]} - {None}
        while start < len(tail) and kinds[start] == "maybe" and len(hints) < 2:
            start += 1
        if {"note", "summary"}.isdisjoint(kinds[start:]) and len(hints) < 2:
            return
        (number, row), count = tail[start], len(tail) - start
        word = _summary_word(row)
        what = (
            f"is labelled {quoted(word)} and looks like a summary"
            if word
            else "looks like a footer"
        )
        raise InputError(
            f"row {number} {what}; to leave out the last {count} row(s), pass --skip-last "
            f"{self._last + count}, or if they are data, --skip-last 0"
        )

    def _stands_out(self, tail: Rows, gaps: Sequence[bool]) -> bool:
        """Whether the last row has empty cells and a label such as "Mean age" that no row near it
        has, or else follows the only blank row and has no label."""
        *others, last = (row for _, row in tail)
        label = "" if last[0] is None else str(last[0]).strip().casefold()
        if not label:
            return gaps[-1] and sum(gaps) == 1 and not any(is_blank(row[0]) for row in others)
        is_new = not any(_LOOSE_SUMMARY.fullmatch(str(row[0]).strip().casefold()) for row in others)
        return is_new and len(filled(last)) < self._least and bool(_LOOSE_SUMMARY.fullmatch(label))

    def _footer_kind(self, number: int, row: Row, is_apart: bool) -> str:
        """One of "summary", "note", "maybe" for a row that may lie among those, or "" for data."""
        first = next(filled_places(row))
        label = str(row[first]).strip()
        if self._is_no_record(row, label) or _PERCENTILE.fullmatch(label):
            return "maybe"
        if self._is_listed(row, first):
            return ""
        if word := _summary_word(row):
            is_new = self._seen.get(word, number) == number
            return ("maybe" if word in _MAYBE_SUMMARY else "summary") * is_new
        if _ROW_COUNT.fullmatch(" ".join(map(str, filled(row[:4])))):
            return "note"
        is_margin = not any((self._header.names or ())[:first])
        if self._least == 1 or not isinstance(row[first], str) or is_number(label) or not is_margin:
            return ""
        is_short = len(row) < self._least and not self._ragged
        if len(filled(row)) > 1 and not is_short:
            return "note" * label.endswith(":")
        is_short &= not any(map(is_number, row))
        return "note" * bool(is_short or is_apart or _NOTE.fullmatch(label))


def _summary_word(row: Row) -> str | None:
    label = row[next(filled_places(row))]
    found = isinstance(label, str) and _SUMMARY.fullmatch(label.strip().casefold())
    return found[1] if found else None
