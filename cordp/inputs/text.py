"""Turn a file's bytes into text without guessing its encoding."""

import codecs
import re
from collections.abc import Sequence

from cordp.inputs.names import name_key, quoted
from cordp_common.errors import ConfigError, InputError

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    *(f"cp{page}" for page in (*range(1250, 1259), 874, 932, 936, 949, 950, 850, 866)),
    *("mac-roman", "iso8859-2", "iso8859-15", "koi8-r"),
)
_SAMPLE_BYTES = 1 << 16
_UNDECODED = re.compile("[\udc80-\udcff]")
_FENCE = re.compile(r"\s*```[^\n]*(\n.*\n)```\s*", re.DOTALL)


def decode(data: bytes, encoding: str | None = None, names: Sequence[str] = ()) -> str:
    """The text of `data`, with every line ending in a line feed.

    Digits are the same in all code pages, so bytes that are not UTF-8 matter only in column
    names. A code page is used if it spells the expected `names`; otherwise such bytes stay
    undecoded, for `check_decoded` to find.
    """
    encoding = _marked_encoding(data) or encoding or _unmarked_utf16(data)
    text = _decode_as(data, encoding) if encoding else _decode_unmarked(data, names)
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    fenced = _FENCE.fullmatch(text)
    return fenced[1] if fenced else text


def check_decoded(names: Sequence[str]) -> None:
    """Refuse column names that are in an unknown code page."""
    for index, name in enumerate(names, 1):
        if _UNDECODED.search(name):
            raise InputError(
                f"the name of column {index} is not UTF-8; "
                "save the file as UTF-8, or name its code page, as in --encoding cp1252"
            )


def _marked_encoding(data: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)


def _unmarked_utf16(data: bytes) -> str | None:
    """Digits and separators in UTF-16 have a zero byte, always on the same side."""
    even, odd = data[0:_SAMPLE_BYTES:2], data[1:_SAMPLE_BYTES:2]
    for high, low, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > max(len(high) / 4, 8 * low.count(0)):
            return name
    return None


def _decode_as(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise ConfigError(f"there is no text encoding {quoted(encoding)}") from None
    except ValueError:
        raise InputError(
            f"the file is not valid {quoted(encoding)} text; it is damaged, "
            "or needs another --encoding"
        ) from None


def _decode_unmarked(data: bytes, names: Sequence[str]) -> str:
    text = data.decode("utf-8", "surrogateescape")
    keys = [name_key(name) for name in names if not name.isascii()]
    if not keys or not _UNDECODED.search(text) or _spells(text[:_SAMPLE_BYTES], keys):
        return text
    for page in _CODE_PAGES:
        if _spells(data[:_SAMPLE_BYTES].decode(page, "replace"), keys):
            return data.decode(page, "replace")
    return text


def _spells(text: str, keys: Sequence[str]) -> bool:
    folded = name_key(text)
    return all(key in folded for key in keys)
