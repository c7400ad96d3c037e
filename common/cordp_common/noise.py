"""The ChaCha-keyed NumPy generator: Box–Muller on a ChaCha20 keystream, block by block.

NumPy's own samplers may change between versions, and a pair that disagreed would silently fail to
cancel. This stream is specified in docs/protocol.md, and implementations differ only by rounding.
"""

import math
import os
from collections.abc import Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass, field
from threading import Event
from typing import Any

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher
from cryptography.hazmat.primitives.ciphers.algorithms import ChaCha20
from numpy.typing import NDArray

from cordp_common.arrays import Floats

BLOCK = 32768  # values; part of the stream's definition, and small enough to stay in cache
_ZEROS = memoryview(bytes(6 * BLOCK))


@dataclass(frozen=True)
class Streams:
    """A sum of independent N(0, std²) streams, one for each 32-byte key. `std` may be negative."""

    keys: Sequence[bytes] = field(repr=False)
    std: float
    precision: type[np.floating[Any]] = np.float32


def expand(
    terms: Sequence[Streams], dim: int, *, threads: int | None = None, stop: Event | None = None
) -> Floats:
    """The sum of `terms` over `dim` values, the same for any number of threads.

    Beyond the result it holds one block's scratch space for each thread. Setting `stop` abandons
    the work with CancelledError.
    """
    terms = [term for term in terms if term.keys and term.std]
    # Horner's rule: the sum so far is kept in units of the next term, so no stream needs scaling.
    units = [math.sqrt(2) * term.std for term in terms] + [1.0]
    total = np.zeros(4 * -(-dim // 4))
    blocks = -(-dim // BLOCK)
    threads = min(threads or usable_cores(), blocks)

    def fill(first: int) -> None:
        samplers: list[_Sampler] = []
        for block in range(first, blocks, threads):
            if stop is not None and stop.is_set():
                raise CancelledError
            part = total[block * BLOCK : (block + 1) * BLOCK].reshape(2, -1)
            if not samplers or part.size < BLOCK:
                samplers = [_Sampler(term, part.size // 2) for term in terms]
            for index, sampler in enumerate(samplers):
                sampler.add_block(block, part)
                part *= units[index] / units[index + 1]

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


class _Sampler:
    """Scratch space for one term's blocks of one length. Short blocks go many keys at a time."""

    def __init__(self, term: Streams, pairs: int) -> None:
        self._term = term
        self._pairs = pairs  # even, so that every row is 8-byte aligned
        rows = min(len(term.keys), BLOCK // (2 * pairs))
        # Older cryptography releases want room for a spare cipher block after each write.
        self._buffer = np.empty(rows * 12 * pairs + 64, np.uint8)
        self._keystream = self._buffer[:-64].reshape(rows, 12 * pairs)
        self._radius = np.empty((rows, pairs), term.precision)
        self._values = np.empty((2, rows, pairs), term.precision)

    def add_block(self, block: int, out: Floats) -> None:
        """Adds block number `block` of every stream to `out`, at variance ½ each."""
        nonce = bytes(4) + block.to_bytes(12, "little")
        keys, rows = self._term.keys, len(self._keystream)
        for start in range(0, len(keys), rows):
            values = self._draw(keys[start : start + rows], nonce)
            out += values[:, 0] if rows == 1 else values.sum(axis=1, dtype=np.float64)

    def _draw(self, keys: Sequence[bytes], nonce: bytes) -> NDArray[np.floating[Any]]:
        """N(0, ½) values, indexed by cosine or sine, key and pair."""
        pairs, count, real = self._pairs, len(keys), self._term.precision
        zeros, buffer = _ZEROS[: 12 * pairs], self._buffer.data
        for row, key in enumerate(keys):
            cipher = Cipher(ChaCha20(key, nonce), None).encryptor()
            cipher.update_into(zeros, buffer[row * 12 * pairs :])
        words = self._keystream[:count, : 8 * pairs].view("<u8")
        words >>= np.uint64(1)
        radius, values = self._radius[:count], self._values[:, :count]
        radius[:] = words.view("<i8")
        radius += real(1)
        radius *= real(2.0**-63)
        np.log(radius, out=radius)
        np.sqrt(np.negative(radius, out=radius), out=radius)
        angle = values[1]
        angle[:] = self._keystream[:count, 8 * pairs :].view("<i4")
        angle *= real(math.pi * 2.0**-31)
        np.cos(angle, out=values[0])
        np.sin(angle, out=angle)
        values *= radius
        return values
