"""Read CSV and its like, a block of lines at a time.

Python's csv module defines how lines split into rows. Arrow is a short cut for the blocks in which
every line is a plain row, and gives those the same cells.
"""

import codecs
import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import chain
from typing import BinaryIO

import pyarrow as pa
import pyarrow.csv

from cordp.inputs import arrow
from cordp.inputs.body import SUMMARY_WORDS, Batch, Body, Rows, Unsplit, head_size
from cordp.inputs.cells import (
    DOUBTS,
    SHOWS,
    Notation,
    Sign,
    check_marks,
    is_blank,
    is_missing,
    is_number,
)
from cordp.inputs.header import SEPARATORS, Header, Line, filled, find_header, split
from cordp.inputs.names import quoted
from cordp.inputs.request import (
    NO_SEPARATOR,
    SEPARATOR_NAMES,
    SPACE,
    Block,
    ReadOptions,
    Request,
    Source,
)
from cordp_common.errors import ConfigError, InputError

BLOCK_BYTES = 1 << 20

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x19]")
_OPENING_FENCE = re.compile(rb"\s*```[^\n]*")
_CLOSING_FENCE = re.compile(rb"(?m)^```\s*\Z")
_DECLARATION = re.compile(rb'"?sep=([^\n"])"?[,;\t]*(?=\n)', re.IGNORECASE)
_RECORD = re.compile(r'(?:(?<![^\n\t;|,]) *"(?:[^"]|"")*+"|[^\n])*+\n')
# A quote inside a quoted word is doubled or, as R has it, follows a backslash.
_OPEN_WORDS = [
    re.compile(rf'(?:"(?:{inside})*+"|[^\s"]\S*|\s)*+"', re.DOTALL)
    for inside in ('[^"]|""', r'[^"\\]|\\.')
]
_UNCLOSED = "opens a quote that it does not close; close or remove the quote"
_CANNOT_SPLIT = "cannot be split into cells; check its quotes and separators"
_OTHER_SPLIT = (
    "suggests another separator than the first row; pass --separator, such as space or none"
)
_UNWRITTEN = bytes(1 << 16)
_HEAD_LINES = 100
_SAMPLE_BYTES = 1 << 14
_HEAD_BYTES = 1 << 22
_WIDEST_FOR_ARROW = 2000  # Its cost for each column outweighs its speed in wider rows.


def _escaped(text: str) -> str:
    return "".join(f"\\x{byte:02x}" for byte in text.encode("utf-8", "surrogateescape"))


_WORDS = "|".join(
    _escaped(it) for word in SUMMARY_WORDS for it in (word, word.title(), word.upper())
)
# Every line that `Body` might pass over or take for a summary, and a few more.
_ODD_LINE = (
    rf"(?m)^(?:(?:[^0-9A-Za-z\n]|\(.*\)|\[.*\])*\n|[^0-9A-Za-z\n]*(?:#[ #]|(?i:{_WORDS})[^A-Za-z]))"
)


def read_delimited(blocks: Iterator[bytes], file_bytes: int, request: Request) -> Source:
    """The table in CSV, TSV or space-separated text. Rows go by the number of their first line."""
    options = request.options
    start, skipped = _start(blocks, options), (options.header_line or 1) - 1
    _check_first_line(start, request)
    separator = SEPARATOR_NAMES.get(options.separator or "", options.separator)
    if declared := _DECLARATION.match(start):
        separator, start = separator or declared[1].decode("latin-1"), start[declared.end() :]
    header = find_header(lines_of(_below(start, skipped), separator, skipped), options, separator)
    _check_top(_below(start, skipped), skipped, header)
    notation = notation_of(header.separator, options.decimal)
    blocks = chain([_below(start, header.after)], blocks)
    if request.announced and not request.lenient:
        notation = replace(notation, is_checked=True)
        blocks = with_marks_checked(blocks, header, notation)
    splitter = _Splitter(blocks, header)
    body = Body(header, splitter.head(head_size(request)), request, ragged=False)
    # Each number has a separator, which bounds the guess if the first lines are mostly blank.
    line_bytes = max(len(start) / (start.count(b"\n") + 1), len(body.choice.numbers), 1)
    return Source(
        body.choice,
        _ahead(body.blocks(splitter.batches(body))),
        notation,
        int(1.25 * file_bytes / line_bytes),
        True,
    )


def _check_first_line(start: bytes, request: Request) -> None:
    """Refuse to search megabytes for a header. Only a vector's line may be as long."""
    if request.options.header_line or request.options.header or start.find(b"\n") <= _HEAD_BYTES:
        return
    if request.wanted or not re.search(rb"[\t;|, ]", start[:_SAMPLE_BYTES]):
        raise InputError(
            f"line 1 is longer than {_HEAD_BYTES >> 20} MiB; is it the right file? If that line is "
            "the header, pass --header-line 1"
        )


def notation_of(separator: str, decimal: str | None) -> Notation:
    has_point = separator in (",", SPACE, NO_SEPARATOR)
    return Notation(decimal, has_point, has_point and separator != NO_SEPARATOR)


def with_marks_checked(
    blocks: Iterable[bytes], header: Header, notation: Notation
) -> Iterator[bytes]:
    """Passes on a table's lines, and then refuses it if any column leaves a number in doubt.

    Since unwanted columns count too, that does not depend on which ones the server asked for.
    """
    edge = _escaped(header.separator)
    patterns, first = dict[Sign, str](), dict[Sign, str]()
    for mark, group in () if notation.decimal else (".,", ",."):
        doubt = rf"[1-9]\d{{0,2}}[{mark}]\d{{3}}"
        shown = rf"\d*[{mark}](?:\d\d?|\d{{4,}})|(?:0|\d{{4,}})[{mark}]\d{{3}}"
        grouped = rf"\d+(?:[{group}]\d{{3}})+(?:[{mark}]\d+|[{group}]\d{{3}})"
        doubted = SHOWS[mark] if mark == "." and notation.point_is_decimal else DOUBTS[mark]
        for sign, number in ((SHOWS[mark], shown), (SHOWS[mark], grouped), (doubted, doubt)):
            quote = '"' if f"[{header.separator}]" in number else '"?'
            cell = rf"(?m:^|{edge})\s*{quote} *[+-]?(?:{number}) *{quote}\s*(?:\n|{edge})"
            patterns[sign] = "|".join(filter(None, [patterns.get(sign), cell]))
    for index, block in enumerate(blocks):
        has_commas = b'"' in block if header.separator == "," else b"," in block
        for sign, pattern in patterns.items():
            could_occur = has_commas or sign in (Sign.POINT, Sign.POINT_OR_THOUSANDS)
            if sign not in first and could_occur and arrow.contains(block, pattern):
                lines = arrow.from_texts([] if index else _lines(block[:_SAMPLE_BYTES]))
                rows = arrow.matches(lines, f"(?s).*(?:{pattern}).*").nonzero()[0]
                first[sign] = f"row {header.after + 1 + rows[0]}" if len(rows) else "a later row"
        yield block
    if first.keys() & DOUBTS.values():
        check_marks(first, notation)


def lines_of(data: bytes, separator: str | None, number: int = 0) -> Iterator[Line]:
    """The records that are not blank, each split at `separator` or else at its own."""
    for record in _records(data):
        if record == "\n":
            number += 1
            continue
        line = Line.of_text(number + 1, record, separator)
        if not all(map(is_blank, line.cells)):
            yield line
        number = line.last


def _records(data: bytes) -> Iterator[str]:
    """The lines, with those of a quoted cell kept together whatever the separator is."""
    text, at = data.decode("utf-8", "surrogateescape"), 0
    while at < len(text):
        record = text[at : text.index("\n", at) + 1]
        if '"' in record and not record.startswith("#") and (found := _RECORD.match(text, at)):
            record = found[0]
        yield record
        at += len(record)


def _check_top(data: bytes, number: int, header: Header) -> None:
    """Refuse a stray quote down to the header. A quote in a row would close it, and so take away
    the rows in between."""
    for record in _records(data) if number < header.after else ():
        first, number = number + 1, number + record.count("\n")
        if '"' in record and not record.startswith("#"):
            line = Line.of_text(first, record, header.separator if number == header.after else None)
            closed_later = _RECORD.match(record + '"\n')
            if not (closed_later and closed_later[0] == record and _is_one_record(line)):
                raise InputError(f"line {first} {_UNCLOSED}")
        if number >= header.after:
            return


def _is_one_record(line: Line) -> bool:
    lines = [text + "\n" for text in (line.text or "").split("\n")[:-1]]
    if len(lines) == 1:
        return True
    try:
        row, *others = split(lines, line.separator, strict=True)
    except csv.Error:
        return False
    return not (others or _are_rows(lines, line.separator, len(row)))


def _are_rows(lines: Sequence[str], separator: str, width: int) -> bool:
    """Whether the lines of one record look like rows themselves, between two stray quotes."""
    first = lines[0].replace('"', "").split(separator)
    last = next(split([lines[-1]], separator, strict=False))
    width = width or len(first)
    is_unlike = any(
        is_number(ours) and not (is_number(theirs) or is_missing(theirs))
        for ours, theirs in zip(first, last, strict=False)
    )
    fit = (len(cells) >= width and not filled(cells[width:]) for cells in (first, last))
    return width > 1 and all(fit) and not is_unlike


def _leaves_word_open(line: str) -> bool:
    """Between spaces each line is a row, so the rest of such a cell would pass for more rows."""
    return '"' in line and any(pattern.match(line) for pattern in _OPEN_WORDS)


def _start(blocks: Iterator[bytes], options: ReadOptions) -> bytes:
    """Enough lines to hold the header and a few rows, however long they are."""
    parts, lines, size = [], -(options.header_line or 0) - (options.skip_first or 0), 0
    for block in blocks:
        parts.append(block)
        lines, size = lines + block.count(b"\n"), size + len(block)
        if lines >= (_HEAD_LINES if size < _HEAD_BYTES else 8):
            break
    return b"".join(parts)


def _below(data: bytes, lines: int) -> bytes:
    return data.split(b"\n", lines)[-1]


def _lines(block: bytes) -> list[str]:
    return [line + "\n" for line in block.decode("utf-8", "surrogateescape").split("\n")[:-1]]


def _ahead(blocks: Iterator[Block]) -> Iterator[Block]:
    """Splits the next block while this one is converted. Arrow holds no lock for either."""
    with ThreadPoolExecutor(1) as worker:
        coming = worker.submit(next, blocks, None)
        while block := coming.result():
            coming = worker.submit(next, blocks, None)
            yield block


class _Splitter:
    """Splits the lines below a header into rows."""

    def __init__(self, blocks: Iterator[bytes], header: Header) -> None:
        self._blocks, self._header, self._line = filter(None, blocks), header, header.after
        self._separator, self._mark = header.separator, _escaped(header.separator)
        self._pending = b""

    def head(self, count: int) -> Rows:
        """At least that many rows, if there are as many."""
        rows: Rows = []
        while len(rows) < count and (block := self._next(count)):
            rows += self._rows(block)
        return rows

    def batches(self, body: Body) -> Iterator[Batch]:
        while block := self._next():
            yield self._in_bulk(block, body) or Batch.of(self._rows(block))

    def _next(self, lines: int | None = None) -> bytes:
        """The next block, or only that many lines of it."""
        block = self._pending or next(self._blocks, b"")
        self._pending = _below(block, lines) if lines else b""
        return block[: len(block) - len(self._pending)]

    def _rows(self, block: bytes) -> Rows:
        """The rows that start in the block. A quoted cell may run on into the next."""
        waiting, taken, rows = deque(_lines(block)), list[str](), Rows()

        def feed() -> Iterator[str]:
            while waiting:
                taken.append(waiting.popleft())
                yield taken[-1]
                if taken and not waiting:
                    waiting.extend(_lines(self._next()))

        reader, rival = split(feed(), self._separator, strict=True), self._header.rival
        while waiting:
            try:
                row = next(reader)
            except csv.Error:
                row = Unsplit(taken[0], _CANNOT_SPLIT)
            if len(taken) > 1:
                self._check_quoted_lines(taken, row)
            elif rival and rival(taken[0]):
                row = Unsplit(taken[0], _OTHER_SPLIT)
            elif self._separator == SPACE and _leaves_word_open(taken[0]):
                row = Unsplit(taken[0], f"{_UNCLOSED}, or take the line breaks out of that cell")
            if not all(map(is_blank, row)):
                rows.append((self._line + 1, row))
            self._line += len(taken)
            taken.clear()
        return rows

    def _check_quoted_lines(self, lines: Sequence[str], row: Sequence[str]) -> None:
        """Refuse a cell of several lines that are rows themselves, between two stray quotes."""
        if isinstance(row, Unsplit):
            raise InputError(f"row {self._line + 1} {row.cause}")
        if _are_rows(lines, self._separator, len(self._header.names or ())):
            raise InputError(
                f"row {self._line + 1} opens a quote that takes in the rows below it; "
                "close or remove the quote, or take the line breaks out of that cell"
            )

    def _in_bulk(self, block: bytes, body: Body) -> Batch | None:
        """The block's cells, if all its lines are plain rows of one width."""
        separator, choice = self._separator, body.choice
        cells = rf'\A(?:(?:"(?:[^"\n]|"")*"|[^"\n{self._mark}]*)[\n{self._mark}])*\z'
        if separator not in SEPARATORS + NO_SEPARATOR or (
            b'"' in block and not arrow.contains(block, cells)
        ):
            return None
        is_lone = self._header.rival and separator == NO_SEPARATOR
        if is_lone and (not block.isascii() or any(mark in block for mark in b" \t;|,")):
            return None
        width = len(next(split(_lines(block[: block.index(b"\n") + 1]), separator, strict=False)))
        empty = body.must_be_empty(width)
        if empty is None or width > _WIDEST_FOR_ARROW:
            return None
        columns = self._columns(block, width, sorted({0, *choice.numbers, *choice.labels, *empty}))
        if columns is None or any(arrow.parts(columns[at])[1].strip() for at in empty):
            return None
        if self._has_odd_line(block, columns[0]):
            return None
        numbers = range(self._line + 1, self._line + 1 + len(columns[0]))
        self._line = numbers[-1]

        def last(count: int) -> Rows:
            lines = _lines(b"\n".join(block.rsplit(b"\n", count + 1)[-count - 1 :]))
            return list(zip(numbers[-count:], split(lines, separator, strict=True), strict=True))

        return Batch(len(numbers), last, Block.of_columns(numbers, columns, choice))

    def _has_odd_line(self, block: bytes, first_cells: pa.Array) -> bool:
        ends, data = arrow.parts(first_cells)
        name = (self._header.names or [""])[0]
        repeats = bool(name) and name.encode("utf-8", "surrogateescape") in data
        if arrow.end_in_digits(ends, data).all() and b"#" not in data and not repeats:
            return False
        stray = r"|[\t;|, ]\n" if self._separator == NO_SEPARATOR else ""
        again = f'|^"?{_escaped(name)}"?{self._mark}' * repeats
        return arrow.contains(block, _ODD_LINE + stray + again)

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


def read_blocks(stream: BinaryIO, options: ReadOptions) -> Iterator[bytes]:
    """The text as UTF-8, in blocks of whole lines, each of which ends in a line feed.

    Digits are the same in all code pages, so bytes that are not UTF-8 are left as they are. They
    matter only in names and labels, each of which is decoded by itself.
    """
    stream.seek(0)
    sample = stream.read(_SAMPLE_BYTES)
    stream.seek(0)
    chunks: Iterable[bytes] = _chunks(stream)
    encoding = _marked_encoding(sample) or options.encoding
    first_line = re.match(rb"[\0\r\n]*[^\r\n]*", sample)
    if (
        not encoding
        and first_line
        and (encoding := _unmarked_utf16(first_line[0]))
        and options.header
    ):
        raise InputError(f"the first row looks like UTF-16; if it is, pass --encoding {encoding}")
    return _unwrapped(_whole_lines(_transcoded(chunks, encoding) if encoding else chunks))


def _chunks(stream: BinaryIO) -> Iterator[bytes]:
    while chunk := stream.read(BLOCK_BYTES):
        if chunk.startswith(_UNWRITTEN):
            raise InputError(
                "the text gives way to zero bytes, as in a copy or download that did not finish; "
                "copy or export the file again"
            )
        yield chunk


def looks_binary(start: bytes) -> bool:
    if _marked_encoding(start):
        return False
    text = start.decode(_unmarked_utf16(start) or "latin-1", "replace").encode()
    return len(_CONTROL.findall(text)) > max(1, len(start) / 100)


def _marked_encoding(data: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)


def _unmarked_utf16(data: bytes) -> str | None:
    """Digits and separators in UTF-16 have a zero byte, always on the same side."""
    even, odd = data[0::2], data[1::2]
    for high, low, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > max(len(high) / 4, 8 * low.count(0)):
            return name
    return None


def _transcoded(chunks: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    try:
        "".encode(encoding)  # Unlike iterdecode, this refuses a codec such as zlib.
        for text in codecs.iterdecode(chunks, encoding):
            yield text.encode()
    except LookupError:
        raise ConfigError(f"there is no text encoding {quoted(encoding)}") from None
    except ValueError:
        raise InputError(
            f"the file is not valid {quoted(encoding)} text; it is damaged, "
            "or needs another --encoding"
        ) from None


def _whole_lines(chunks: Iterable[bytes]) -> Iterator[bytes]:
    held: list[bytes] = []
    for chunk in chunks:
        # A last carriage return waits, in case the next chunk starts with its line feed.
        end = chunk.rfind(b"\n") + 1 or chunk.rstrip(b"\r").rfind(b"\r") + 1
        if end:
            yield _line_feeds(b"".join([*held, chunk[:end]]))
            held.clear()
        held.append(chunk[end:])
    if last := b"".join(held):
        yield _line_feeds(last + b"\n")


def _line_feeds(block: bytes) -> bytes:
    if b"\x1a" in block:  # DOS's end of a file
        block = block.replace(b"\x1a", b"")
    if b"\r" not in block:
        return block
    block = block.replace(b"\r\n", b"\n")
    return block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block


def _unwrapped(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Without a byte-order mark, or the code fence that text copied from a chat has."""
    first = next(blocks, b"")
    while first.startswith(codecs.BOM_UTF8):
        first = first.removeprefix(codecs.BOM_UTF8)
    if fence := _OPENING_FENCE.match(first):
        above = b"\n" * fence[0].count(b"\n")
        yield _CLOSING_FENCE.sub(b"", b"".join([above, first[fence.end() :], *blocks]))
    else:
        yield first
        yield from blocks
