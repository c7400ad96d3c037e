"""The ChaCha-keyed NumPy generator: Box–Muller on a ChaCha20 keystream, block by block.

NumPy's own samplers may change between versions, and a pair that disagreed would silently fail to
cancel. This stream is specified in docs/protocol.md, and implementations differ only by rounding.
"""

import math
import os
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher
from cryptography.hazmat.primitives.ciphers.algorithms import ChaCha20
from numpy.typing import NDArray

from cordp_common.arrays import Floats

BLOCK = 65536  # values; part of the stream's definition, and small enough to stay in cache
# Streams added in their own precision before the sum goes to float64, which is slower.
_RUN = 16

_Bytes = NDArray[np.uint8]
_Reals = NDArray[np.floating[Any]]


@dataclass(frozen=True)
class Streams:
    """A sum of independent N(0, std²) streams, one for each 32-byte key. `std` may be negative."""

    keys: Sequence[bytes] = field(repr=False)
    std: float
    precision: type[np.floating[Any]] = np.float32


def expand(
    terms: Sequence[Streams],
    dim: int,
    *,
    threads: int | None = None,
    stop: threading.Event | None = None,
) -> Floats:
    """The sum of `terms` over `dim` values, the same for any number of threads.

    Beyond the result it needs 2 MB of scratch space for each thread. Setting `stop` abandons the
    work with CancelledError.
    """
    terms = [term for term in terms if term.keys and term.std]
    if not terms:
        return np.zeros(dim)
    total = np.empty(4 * -(-dim // 4))  # an even number of pairs keeps each row 8-byte aligned
    blocks = -(-dim // BLOCK)
    threads = min(threads or usable_cores(), blocks)

    def fill(first: int) -> None:
        for block in range(first, blocks, threads):
            if stop is not None and stop.is_set():
                raise CancelledError
            _fill_block(terms, block, total[block * BLOCK : (block + 1) * BLOCK].reshape(2, -1))

    if threads == 1:
        fill(0)
    else:
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(fill, range(threads)))
    return total[:dim]


def usable_cores() -> int:
    """The number of cores this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _aligned(size: int) -> _Bytes:
    """Zero bytes that start on a cache line, so that no vector load straddles two."""
    raw = np.zeros(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size]


class _Scratch(threading.local):
    """One thread's working memory, kept because fresh pages cost as much as filling them."""

    def __init__(self) -> None:
        self.zeros = _aligned(6 * BLOCK).data
        # Older cryptography releases want room for a spare cipher block after each write.
        self.keystream = _aligned(6 * BLOCK + 64)
        self.radius = _aligned(4 * BLOCK)
        self.values, self.run = _aligned(8 * BLOCK), _aligned(8 * BLOCK)


_scratch = _Scratch()


def _fill_block(terms: Sequence[Streams], block: int, out: Floats) -> None:
    """Sets `out`: a row of cosine values, and a row of sine values."""
    nonce = bytes(4) + block.to_bytes(12, "little")
    is_first = True
    for term in terms:
        for run in _runs(term, nonce, pairs=out.shape[1]):
            scaled = out if is_first else _shaped(_scratch.values, np.float64, out.shape)
            scaled[:] = run
            scaled *= term.std
            if not is_first:
                out += scaled
            is_first = False


def _runs(term: Streams, nonce: bytes, pairs: int) -> Iterator[_Reals]:
    """Sums of the term's unit streams. Short blocks are drawn for many keys at a time."""
    rows = BLOCK // (2 * pairs)
    batches = [term.keys[start : start + rows] for start in range(0, len(term.keys), rows)]
    for start in range(0, len(batches), _RUN):
        run = _draw(batches[start], nonce, pairs, term.precision, _scratch.run)
        for keys in batches[start + 1 : start + _RUN]:
            run[:, : len(keys)] += _draw(keys, nonce, pairs, term.precision, _scratch.values)
        yield run[:, 0] if run.shape[1] == 1 else run.sum(axis=1, dtype=np.float64)


def _draw(
    keys: Sequence[bytes], nonce: bytes, pairs: int, real: type[np.floating[Any]], space: _Bytes
) -> _Reals:
    """Standard normal values in `space`, indexed by cosine or sine, key and pair."""
    count, size = len(keys), 12 * pairs
    zeros, buffer = _scratch.zeros[:size], _scratch.keystream.data
    for row, key in enumerate(keys):
        Cipher(ChaCha20(key, nonce), None).encryptor().update_into(zeros, buffer[row * size :])
    keystream = _scratch.keystream[: count * size].reshape(count, size)

    # A signed word w gives the uniform u = |w|/2⁶³, and −2 ln u = ln(2¹²⁶/w²). The 1 avoids w = 0.
    radius = _shaped(_scratch.radius, real, (count, pairs))
    radius[:] = keystream[:, : 8 * pairs].view("<i8")
    np.square(radius, out=radius)
    radius += real(1)
    np.divide(real(2.0**126), radius, out=radius)
    np.sqrt(np.log(radius, out=radius), out=radius)

    values = _shaped(space, real, (2, count, pairs))
    angle = values[1]
    angle[:] = keystream[:, 8 * pairs :].view("<i4")
    angle *= real(math.pi * 2.0**-31)
    np.cos(angle, out=values[0])
    np.sin(angle, out=angle)
    values *= radius
    return values


def _shaped(space: _Bytes, real: type[np.floating[Any]], shape: tuple[int, ...]) -> _Reals:
    return np.ndarray(shape, real, space.data)
