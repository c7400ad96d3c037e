"""Turn a file's bytes into lines of UTF-8, without silently guessing their encoding."""

import codecs
import re
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import BinaryIO

from cordp.inputs.names import name_key, quoted
from cordp.inputs.request import Request
from cordp_common.errors import ConfigError, InputError

BLOCK_BYTES = 1 << 20

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    *(f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950)),
    *("cp850", "cp866", "mac-roman", "iso8859-2", "iso8859-15", "koi8-r"),
)
# The five bytes that cp1252 leaves out keep their own number, so that no two texts become one.
_CP1252 = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 160)}
_SAMPLE_BYTES = 1 << 16
_UNDECODED = re.compile("[\udc80-\udcff]")
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x19]")
_OPENING_FENCE = re.compile(rb"\s*```[^\n]*")
_CLOSING_FENCE = re.compile(rb"(?m)^```\s*\Z")


def read_blocks(stream: BinaryIO, request: Request) -> Iterator[bytes]:
    """The text in blocks of whole lines, each of which ends in a line feed.

    Digits are the same in all code pages, so bytes that are not UTF-8 matter only in names and
    labels. A code page is used if it spells the wanted names. Otherwise such bytes are left.
    """
    stream.seek(0)
    sample = stream.read(_SAMPLE_BYTES)
    stream.seek(0)
    chunks: Iterable[bytes] = iter(partial(stream.read, BLOCK_BYTES), b"")
    first_line = sample.partition(b"\n")[0].partition(b"\r")[0]
    unmarked = _unmarked_utf16(first_line if request.lenient else sample)
    if encoding := _marked_encoding(sample) or request.options.encoding or unmarked:
        chunks = _transcoded(chunks, encoding, "replace" if request.lenient else "strict")
    elif request.options.header is None and (page := _code_page(sample, request.wanted)):
        if request.labels:  # Other pages may spell the names alike, and the labels otherwise.
            request.warn(f"the file was read as {page}; if that is wrong, pass --encoding")
        chunks = _transcoded(chunks, page, "replace")
    return _unwrapped(_whole_lines(chunks))


def check_decoded(names: Sequence[str]) -> None:
    """Refuse column names that are in an unknown code page."""
    for index, name in enumerate(names, 1):
        if _UNDECODED.search(name):
            raise InputError(
                f"the name of column {index} is not UTF-8; "
                "save the file as UTF-8, or name its code page, as in --encoding cp1252"
            )


def guess_names(names: Sequence[str], request: Request) -> list[str]:
    """Names that nobody asked for, with a warning if their code page had to be guessed."""
    if any(map(_UNDECODED.search, names)):
        request.warn(
            "the header is not UTF-8, and was read as cp1252; if that is wrong, pass --encoding"
        )
    return list(map(guess_decoding, names))


def guess_decoding(text: str) -> str:
    """`text` as it is if it was UTF-8, and otherwise as cp1252."""
    if not _UNDECODED.search(text):
        return text
    return text.encode("utf-8", "surrogateescape").decode("latin-1").translate(_CP1252)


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


def _code_page(sample: bytes, names: Sequence[str]) -> str | None:
    """The page that spells the names soonest, so that the header decides and no row below it."""
    keys = [name_key(name) for name in names if not name.isascii()]
    if not keys or not _UNDECODED.search(sample.decode("utf-8", "surrogateescape")):
        return None
    lines = sample.splitlines(keepends=True)

    def lines_needed(page: str) -> int:
        def spells(count: int) -> bool:
            folded = name_key(b"".join(lines[:count]).decode(page, "replace"))
            return all(key in folded for key in keys)

        counts = range(len(lines) + 1)
        return bisect_left(counts, True, key=spells) if spells(len(lines)) else len(counts)

    page = min(("utf-8", *_CODE_PAGES), key=lines_needed)
    return None if page == "utf-8" else page


def _transcoded(chunks: Iterable[bytes], encoding: str, errors: str) -> Iterator[bytes]:
    try:
        "".encode(encoding)  # Unlike iterdecode, this refuses a codec such as zlib.
        for text in codecs.iterdecode(chunks, encoding, errors):
            yield text.encode("utf-8", errors)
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
    if last := b"".join(held).rstrip(b"\x1a"):
        yield _line_feeds(last + b"\n")


def _line_feeds(block: bytes) -> bytes:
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
        yield _CLOSING_FENCE.sub(b"", b"".join([first[fence.end() :], *blocks]))
    else:
        yield first
        yield from blocks
