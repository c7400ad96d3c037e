"""Move cells between Arrow, NumPy and Python.

pyarrow's own `array`, `scalar` and `to_numpy` import pandas if it is installed, which takes as
long as reading half a million rows. These go through the buffers.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cordp.inputs.cells import FAR_DATE, Unreadable

TEXT = pa.large_string()
"""The type of all text here. Bytes that are not UTF-8 are left in it as they are."""

Mask = NDArray[np.bool_]
_MANY_TEXTS = 10_000
_SLOT_BITS = 20
_ODD_FACTOR = np.uint64(0x9E3779B97F4A7C15)
_LOW_BYTES = np.array([256**size - 1 for size in range(9)], np.uint64)
_TEXTUAL = (
    pa.string(),
    pa.large_string(),
    pa.string_view(),
    pa.binary(),
    pa.large_binary(),
    pa.binary_view(),
)


def is_text(array: pa.Array) -> bool:
    return array.type in _TEXTUAL


def whole(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """One array of the column's values, which for a categorical are those behind its codes."""
    if pa.types.is_dictionary(column.type):
        chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
        decoded = [
            (as_text(chunk.dictionary) if is_text(chunk.dictionary) else chunk.dictionary).take(
                chunk.indices
            )
            for chunk in chunks
        ]
        return pa.concat_arrays(decoded) if decoded else from_texts([])
    if pa.types.is_run_end_encoded(column.type) and pa.types.is_floating(column.type.value_type):
        column = pc.run_end_decode(column)  # Python's values would widen a float32.
    if not isinstance(column, pa.ChunkedArray):
        return column
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def as_text(array: pa.Array) -> pa.Array:
    """Any array of text or bytes as TEXT, with "" for null."""
    if array.type != TEXT:
        array = array.cast(pa.large_binary()).view(TEXT)
    return pc.coalesce(array, from_texts([""])[0]) if array.null_count else array


def from_texts(texts: Sequence[str]) -> pa.Array:
    joined = "".join(texts)
    if joined.isascii():
        return _from_parts(texts, joined.encode())
    encoded = list(map(_encoded, texts))
    return _from_parts(encoded, b"".join(encoded))


def to_texts(texts: pa.Array) -> list[str]:
    cells = texts.view(pa.large_binary()).to_pylist()
    return [cell.decode("utf-8", "surrogateescape") for cell in cells]


def to_values(array: pa.Array) -> list[object]:
    """Each cell as Python's value for it, or as `Unreadable` if Python has none."""
    if is_text(array):
        return list(to_texts(as_text(array)))
    if unknown_zone(array):  # The moments stay the same.
        array = array.view(pa.timestamp(array.type.unit, "+00:00"))
    kind = array.type
    if getattr(kind, "unit", None) == "ns":  # Only pandas has a type for nanoseconds.
        coarser = pa.time64("us") if pa.types.is_time(kind) else pa.duration("us")
        array = array.cast(
            pa.timestamp("us", kind.tz) if hasattr(kind, "tz") else coarser, safe=False
        )
    try:
        return list(array.to_pylist())
    except (OverflowError, ValueError, pa.ArrowException):
        if len(array) > 1:
            return to_values(array[: len(array) // 2]) + to_values(array[len(array) // 2 :])
        return [FAR_DATE if pa.types.is_temporal(kind) else Unreadable(f"a {kind} has no value")]


def unknown_zone(array: pa.Array) -> str | None:
    """The zone of an array of times, if this machine has no database that knows it."""
    zone: str | None = getattr(array.type, "tz", None)
    if zone:
        try:
            from_numbers(np.zeros(1, np.int64)).view(pa.timestamp("us", zone)).to_pylist()
        except (ValueError, LookupError, ImportError, OSError, pa.ArrowException):
            return zone
    return None


def parts(texts: pa.Array) -> tuple[NDArray[np.int64], bytes]:
    """Where each text starts and the last ends, in the bytes of them all."""
    if not len(texts):
        return np.zeros(1, np.int64), b""
    _, offsets, data = texts.buffers()
    ends = np.frombuffer(offsets, np.int64, len(texts) + 1, 8 * texts.offset)
    return ends - ends[0] if ends[0] else ends, bytes(memoryview(data or b"")[ends[0] : ends[-1]])


def is_bare_ascii(texts: pa.Array) -> bool:
    """True only if no text has a space, a control character or a byte beyond ASCII."""
    signed = np.frombuffer(texts.buffers()[2] or b"", np.int8)
    return bool(signed.min(initial=127) > ord(" "))


def end_in_digits(ends: NDArray[np.int64], data: bytes) -> Mask:
    last = np.frombuffer(data or b" ", np.uint8)[ends[1:] - 1]
    return (last >= ord("0")) & (last <= ord("9")) & (ends[1:] > ends[:-1])


def from_parts(ends: NDArray[np.int64], data: bytes, valid: Mask | None = None) -> pa.Array:
    bits = None if valid is None else _bits(valid)
    buffers = [bits, pa.py_buffer(ends), pa.py_buffer(data)]
    return pa.Array.from_buffers(TEXT, len(ends) - 1, buffers)


def from_numbers(values: NDArray[Any]) -> pa.Array:
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
    kind = pa.from_numpy_dtype(values.dtype)
    return pa.Array.from_buffers(kind, len(values), [None, pa.py_buffer(values)])


def to_numbers(array: pa.Array, dtype: type[np.generic]) -> NDArray[Any]:
    """A view of an array of that type. What it holds in place of a null means nothing."""
    if not len(array):
        return np.empty(0, dtype)
    start = array.offset * np.dtype(dtype).itemsize
    return np.frombuffer(array.buffers()[1], dtype, len(array), start)


def to_mask(array: pa.Array) -> Mask:
    if not len(array):
        return np.empty(0, bool)
    bits = np.unpackbits(np.frombuffer(array.buffers()[1], np.uint8), bitorder="little")
    return bits[array.offset : array.offset + len(array)].view(bool)


def matches(texts: pa.Array, pattern: str) -> Mask:
    """Which of the texts match as a whole."""
    return to_mask(pc.match_substring_regex(texts, f"^(?:{pattern})$"))


def contains(data: bytes, pattern: str) -> bool:
    """Whether the bytes hold a match. RE2 takes linear time, and far less than Python's re."""
    single = _from_parts([data], data).view(pa.large_binary())
    return bool(pc.match_substring_regex(single, pattern)[0].as_py())


def distinct(array: pa.Array) -> tuple[NDArray[np.int32], pa.Array]:
    """Each cell's index into the distinct values, and those values."""
    encoded = array.dictionary_encode(null_encoding="encode")
    return to_numbers(encoded.indices, np.int32), encoded.dictionary


def distinct_texts(texts: pa.Array) -> tuple[NDArray[np.int32], pa.Array]:
    """As `distinct`, but faster for ids: a text with a fingerprint of its own needs no hashing."""
    if len(texts) < _MANY_TEXTS:
        return distinct(texts)
    shared = _may_repeat(_fingerprints(texts))
    shared_codes, values = distinct(take(texts, np.flatnonzero(shared)))
    codes = np.cumsum(~shared, dtype=np.int32) + np.int32(len(values) - 1)
    codes[shared] = shared_codes
    alone = pa.Array.from_buffers(pa.bool_(), len(texts), [None, _bits(~shared)])
    return codes, pa.concat_arrays([values, texts.filter(alone)])


def take(array: pa.Array, indexes: NDArray[Any]) -> pa.Array:
    return array.take(from_numbers(indexes))


def _bits(mask: Mask) -> pa.Buffer:
    return pa.py_buffer(np.packbits(mask, bitorder="little"))


def _may_repeat(prints: NDArray[np.uint64]) -> Mask:
    """True for every fingerprint that occurs twice, and for a few others."""
    # Half the bits sort in half the time.
    short: NDArray[np.uint32] = (prints * _ODD_FACTOR >> np.uint64(32)).astype(np.uint32)
    ordered, shift = np.sort(short), 32 - _SLOT_BITS
    repeated = np.zeros(1 << _SLOT_BITS, bool)
    repeated[ordered[1:][ordered[1:] == ordered[:-1]] >> shift] = True
    return repeated.take(short >> shift)


def _fingerprints(texts: pa.Array) -> NDArray[np.uint64]:
    """A mix of each text's first and last eight bytes. Equal texts have equal ones."""
    ends, data = parts(texts)
    words = np.ndarray(len(data) + 1, "<u8", data + bytes(8), strides=(1,))
    sizes = np.minimum(np.diff(ends), 8)
    prints: NDArray[np.uint64] = words[ends[:-1]] * _ODD_FACTOR + words[ends[1:] - sizes]
    # The low bytes of a sum or product depend on low bytes alone, so this drops the next text's.
    prints &= _LOW_BYTES[sizes]
    return prints


def _from_parts(cells: Sequence[str | bytes], data: bytes) -> pa.Array:
    ends = np.zeros(len(cells) + 1, np.int64)
    np.cumsum(np.fromiter(map(len, cells), np.int64, len(cells)), out=ends[1:])
    return from_parts(ends, data)


def _encoded(text: str) -> bytes:
    try:
        return text.encode("utf-8", "surrogateescape")
    except UnicodeEncodeError:  # JSON can spell half of a surrogate pair.
        return text.encode("utf-8", "surrogatepass")
