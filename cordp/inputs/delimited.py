"""Read CSV and its like, a block of lines at a time.

Arrow splits the blocks in which every line is a plain row. Python's csv module takes the others
row by row, since Arrow cannot pass over a row or tell where a quote went wrong. Both give a plain
row the same cells.
"""

import csv
import re
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, islice

import pyarrow as pa
import pyarrow.csv

from cordp.inputs import arrow
from cordp.inputs.body import SUMMARY_WORDS, Body
from cordp.inputs.cells import Notation
from cordp.inputs.grid import HEAD_ROWS, Grid, find_shape
from cordp.inputs.request import Block, Choice, Request, Source
from cordp.inputs.separators import (
    NO_SEPARATOR,
    SEPARATORS,
    SPACE,
    find_separator,
    head_grid,
    split,
)
from cordp_common.errors import InputError

_DECLARATION = re.compile(rb'"?sep=([^\n"])"?[,;\t]*(?=\n)', re.IGNORECASE)
_HEAD_LINES = 5 * HEAD_ROWS
_FEWEST_HEAD_LINES = 8
_ARROW_SEPARATORS = SEPARATORS + NO_SEPARATOR
_WIDEST_FOR_ARROW = 2000  # Its cost for each column outweighs its speed in wider rows.
_WORDS = "|".join(
    "".join(f"\\x{byte:02x}" for byte in spelling.encode())
    for word in SUMMARY_WORDS
    for spelling in (word, word.title(), word.upper())
)
# Every line that `Body` might pass over or take for a summary, and a few more.
_ODD_LINE = rf"(?m)^(?:(?:[^0-9A-Za-z\n]|\(.*\)|\[.*\])*\n|[^0-9A-Za-z\n]*(?i:{_WORDS})[^A-Za-z])"


def read_delimited(blocks: Iterator[bytes], file_bytes: int, request: Request) -> Source:
    """The table in CSV, TSV or space-separated text, with rows numbered as a spreadsheet does."""
    declared, start = _declaration(_start(blocks))
    *head, rest = start.split(b"\n", _HEAD_LINES)
    lines = [line.decode("utf-8", "surrogateescape") + "\n" for line in head]
    separator = declared or find_separator(lines, request)
    grid = head_grid(lines, separator)
    shape = find_shape(grid, request)
    body = Body(grid, shape, request)
    above = _lines_in(lines, separator, body.starts_after)
    splitter = _Splitter(chain([b"\n".join([*head[above:], rest])], blocks), separator, body)
    read = splitter.leniently() if request.lenient else splitter.strictly(shape.choice)
    # Each number has a separator, which bounds the guess if the first lines are mostly blank.
    line_bytes = max(len(start) / (start.count(b"\n") + 1), len(shape.choice.numbers), 1)
    expected = int(1.25 * file_bytes / line_bytes)
    return Source(
        shape.choice, _ahead(read), _notation(separator, request), expected, laid_out=True
    )


def split_text(text: str) -> tuple[Grid, Notation]:
    """All the cells of a short text, header or not."""
    declared, data = _declaration(text.encode("utf-8", "surrogateescape"))
    separator = declared or find_separator(_lines(data), Request())
    return head_grid(_lines(data), separator), _notation(separator, Request())


def _declaration(start: bytes) -> tuple[str | None, bytes]:
    """The separator that a first line such as sep=; declares, and the text without that."""
    found = _DECLARATION.match(start)
    return (found[1].decode("latin-1"), start[found.end() :]) if found else (None, start)


def _notation(separator: str, request: Request) -> Notation:
    return Notation(request.options.decimal, separator in (",", SPACE, NO_SEPARATOR))


def _ahead(blocks: Iterator[Block]) -> Iterator[Block]:
    """Splits the next block while this one is converted. Arrow holds no lock for either."""
    with ThreadPoolExecutor(1) as worker:
        coming = worker.submit(next, blocks, None)
        while block := coming.result():
            coming = worker.submit(next, blocks, None)
            yield block


def _start(blocks: Iterator[bytes]) -> bytes:
    """Enough lines to hold the header, however long they are."""
    start = b""
    for block in blocks:
        start += block
        if start.count(b"\n") >= _FEWEST_HEAD_LINES:
            break
    return start


def _lines_in(lines: Sequence[str], separator: str, rows: int) -> int:
    """How many lines the first rows take up."""
    remaining, done = iter(lines), 0
    try:
        for _ in islice(split(remaining, separator, strict=True), rows):
            done += 1
    except csv.Error:
        raise _cannot_split(done + 1) from None
    return len(lines) - len(list(remaining))


def _cannot_split(number: int) -> InputError:
    return InputError(f"row {number} cannot be split into cells; check its quotes and separators")


def _lines(block: bytes) -> list[str]:
    return [line + "\n" for line in block.decode("utf-8", "surrogateescape").split("\n")[:-1]]


class _Splitter:
    def __init__(self, blocks: Iterator[bytes], separator: str, body: Body) -> None:
        self._blocks, self._separator, self._body = filter(None, blocks), separator, body
        self._row = body.starts_after

    def strictly(self, choice: Choice) -> Iterator[Block]:
        for block in self._blocks:
            yield self._in_bulk(block, choice) or self._numbered(self._rows(block))
        self._body.finish()

    def leniently(self) -> Iterator[Block]:
        """Each line is a row, so that no open quote can swallow the next."""
        for block in self._blocks:
            yield self._numbered(list(map(self._lone_row, _lines(block))))
        self._body.finish()

    def _numbered(self, rows: list[list[str]]) -> Block:
        return self._body.block(self._next_numbers(len(rows)), rows)

    def _next_numbers(self, count: int) -> range:
        self._row += count
        return range(self._row - count + 1, self._row + 1)

    def _lone_row(self, line: str) -> list[str]:
        try:
            return next(split([line], self._separator, strict=True))
        except csv.Error:
            self._body.leave_out()
            return []

    def _rows(self, block: bytes) -> list[list[str]]:
        """The rows that start in the block. A quoted cell may run on into the next."""
        waiting, taken, rows = deque(_lines(block)), list[str](), list[list[str]]()

        def feed() -> Iterator[str]:
            while waiting:
                taken.append(waiting.popleft())
                yield taken[-1]
                if taken and not waiting:
                    waiting.extend(_lines(next(self._blocks, b"")))

        try:
            for row in split(feed(), self._separator, strict=True):
                rows.append(row)
                if len(taken) > 1:
                    self._check_quoted_lines(taken, self._row + len(rows))
                taken.clear()
        except csv.Error:
            raise _cannot_split(self._row + len(rows) + 1) from None
        return rows

    def _check_quoted_lines(self, lines: Sequence[str], number: int) -> None:
        """Refuse a cell of several lines that are rows themselves, between two stray quotes."""
        first = lines[0].replace('"', "").split(self._separator)
        rows = [first, *(next(split([line], self._separator, strict=False)) for line in lines[1:])]
        if sum(map(self._body.could_be_row, rows)) > 1:
            raise InputError(
                f"row {number} opens a quote that takes in the rows below it; "
                "close or remove the quote, or take the line breaks out of that cell"
            )

    def _in_bulk(self, block: bytes, choice: Choice) -> Block | None:
        """The block's cells, if all its lines are plain rows of one width."""
        if self._separator not in _ARROW_SEPARATORS or not self._is_well_quoted(block):
            return None
        first = head_grid(_lines(block[: block.index(b"\n") + 1]), self._separator).rows
        width = len(first[0]) if first else 0
        empty = self._body.must_be_empty(width)
        if empty is None or width > _WIDEST_FOR_ARROW:
            return None
        columns = self._columns(block, width, sorted({0, *choice.numbers, *choice.labels, *empty}))
        if columns is None or any(arrow.parts(columns[at])[1].strip() for at in empty):
            return None
        if self._has_odd_line(block, columns[0]):
            return None
        numbers = self._next_numbers(len(columns[0]))
        self._body.passed(self._row)
        return Block.of_columns(numbers, columns, choice)

    def _is_well_quoted(self, block: bytes) -> bool:
        """Whether quotes only enclose whole cells, each on one line."""
        mark = f"\\x{ord(self._separator):02x}"
        cells = rf'\A(?:(?:"(?:[^"\n]|"")*"|[^"\n{mark}]*)[\n{mark}])*\z'
        return b'"' not in block or arrow.contains(block, cells)

    def _has_odd_line(self, block: bytes, first_cells: pa.Array) -> bool:
        if arrow.end_in_digits(*arrow.parts(first_cells)).all():
            return False
        stray = r"|[\t;|, ]\n" if self._separator == NO_SEPARATOR else ""
        return arrow.contains(block, _ODD_LINE + stray)

    def _columns(self, block: bytes, width: int, chosen: list[int]) -> dict[int, pa.Array] | None:
        names = list(map(str, chosen))
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(block),
                pyarrow.csv.ReadOptions(
                    column_names=list(map(str, range(width))),
                    block_size=len(block) + 1,
                    use_threads=False,
                ),
                pyarrow.csv.ParseOptions(delimiter=self._separator, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    include_columns=names,
                    column_types=dict.fromkeys(names, arrow.TEXT),
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        return {at: arrow.whole(table[str(at)]) for at in chosen}
