"""A digest of a site's table, by which the site notices that it has changed between stages."""

import hashlib
import zlib

import numpy as np
from numpy.typing import NDArray

from cordp.inputs.columns import Columns, Labels

_MIXER = np.uint64(0x9E3779B97F4A7C15)  # odd, so multiplying by it loses nothing


def table_digest(read: Columns, date_format: str | None) -> bytes:
    """Covers every cell of the columns that were read, whatever the order of the rows.

    It is taken before the study's expressions, so that no `where` can aim it at one person. It
    guards against a mistake and not against forgery, and it never leaves the site.
    """
    rows = np.zeros(read.rows, np.uint64)
    for name in sorted(read.numbers):
        values = read.numbers[name]
        _mix(rows, np.where(np.isnan(values), np.inf, values + 0.0).view(np.uint64))
    for name in sorted(read.labels):
        _mix(rows, _label_words(read.labels[name]))
    rows.sort()
    reading = repr((date_format, read.decimal, read.thousands)).encode()
    return hashlib.sha256(reading + rows.astype("<u8", copy=False).tobytes()).digest()


def _label_words(labels: Labels) -> NDArray[np.uint64]:
    texts = (value.encode(errors="surrogatepass") for value in labels.values)
    words = np.fromiter(map(zlib.crc32, texts), np.uint64, len(labels.values))
    return words[labels.codes]


def _mix(rows: NDArray[np.uint64], column: NDArray[np.uint64]) -> None:
    rows += column
    for _ in range(2):
        rows ^= rows >> np.uint64(32)
        rows *= _MIXER
