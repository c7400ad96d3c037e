"""The ChaCha-keyed NumPy generator: Box–Muller on a ChaCha20 keystream, block by block.

NumPy's own samplers may change between versions, and a pair that disagreed would silently fail to
cancel. This stream is specified in docs/protocol.md, and implementations differ only by rounding.
"""

import math
import os
import threading
from collections.abc import Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from cryptography.hazmat.primitives.ciphers import CipherContext

from cordp_common.arrays import Floats
from cordp_common.masking import boxmuller, fast, keystream
from cordp_common.masking.fast import Transform
from cordp_common.masking.keystream import BLOCK, Ciphers, Keystream, scratch, shaped, words

# Streams added in float32 before the sum goes to float64, which is slower.
_RUN = 16
# Values drawn at a time from short streams: enough to spread the cost of a call, yet in cache.
_BATCH = 16384
_WORTH_THREADS = 10**6  # stream values; fewer take less time than starting the threads

_SMALL = 1 << 47  # −2⁴⁷ ≤ w < 2⁴⁷ has probability 2⁻¹⁶ exactly
_STEP = 32 * math.log(2)


@dataclass(frozen=True)
class Streams:
    """A sum of independent N(0, std²) streams, one for each 32-byte key. `std` may be negative.

    In float32 they are pair streams. In float64 they are own streams, whose tail is unbounded.
    """

    keys: Sequence[bytes] = field(repr=False)
    std: float
    precision: type[np.floating[Any]] = np.float32


def expand(
    terms: Sequence[Streams],
    dim: int,
    *,
    threads: int | None = None,
    stop: threading.Event | None = None,
    fused: bool | None = False,
    rounds_left: int = 0,
) -> Floats:
    """The sum of `terms` over `dim` values, the same for any number of threads.

    Beyond the result it needs 3 MB of scratch space for each thread. Setting `stop` abandons the
    work with CancelledError.

    `fused` chooses the compiled kernel, where it can be had. None never waits for it: it is used
    once this process's work, with `rounds_left` more calls like this one, has had it compiled. Only
    then may the last bits differ between two calls.
    """
    terms = [term for term in terms if term.keys and term.std]
    if not terms:
        return np.zeros(dim)
    values = dim * sum(len(term.keys) for term in terms)
    if fused:
        fast.loader.wait()
    elif fused is None:
        fast.loader.count(values, rounds_left)
    total = np.empty(4 * -(-dim // 4))  # an even number of pairs keeps each row 8-byte aligned
    blocks = -(-dim // BLOCK)
    threads = min(threads or (usable_cores() if values >= _WORTH_THREADS else 1), blocks)

    def fill(first: int) -> None:
        sources = [(term, Ciphers(term.keys)) for term in terms]
        for block in range(first, blocks, threads):
            if stop is not None and stop.is_set():
                raise CancelledError
            kernel = None if fused is False else fast.loader.kernel
            out = total[block * BLOCK : (block + 1) * BLOCK].reshape(2, -1)  # cosines, then sines
            out[:] = 0
            for term, ciphers in sources:
                add = _add_own if term.precision is np.float64 else _add_pairs
                add(term.std, ciphers, block, out, kernel or boxmuller)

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


def _add_own(std: float, ciphers: Ciphers, block: int, out: Floats, transform: Transform) -> None:
    values = shaped(scratch.run, np.float64, *out.shape)
    for (cipher,) in ciphers.groups(block, 1):
        drawn = keystream.read([cipher], out.shape[1])[0]
        transform.set_double(drawn, values)
        _lengthen_tail(values, drawn, cipher)
        values *= std
        out += values


def _add_pairs(std: float, ciphers: Ciphers, block: int, out: Floats, transform: Transform) -> None:
    run = shaped(scratch.run, np.float32, *out.shape)
    run[:] = 0
    pairs, rows = out.shape[1], max(1, _BATCH // out.size)
    for group in ciphers.groups(block, _RUN):
        for first in range(0, len(group), rows):
            transform.add_single(keystream.read(group[first : first + rows], pairs), run)
        transform.drain(run, std, out)


def _lengthen_tail(values: Floats, keystream: Keystream, further: CipherContext) -> None:
    """Redraws, in order, the radius of each pair in `values` whose word in `keystream` is small.

    This gives the own stream an unbounded tail. One word gives a radius of at most 9.3, in ever
    wider steps. But r² = −2 ln u is exponential, and so memoryless: given u < 2⁻¹⁶, it is 32 ln 2
    plus a fresh draw of itself. Redrawing such radii from the keystream that follows the block is
    therefore exact, and every u that is used has 47 bits or more.
    """
    for_radius, for_angle = words(keystream)
    shifted = np.add(for_radius, _SMALL, out=shaped(scratch.index, np.int64, for_radius.size))
    for pair in (shifted.view(np.uint64) < 2 * _SMALL).nonzero()[0]:
        radius, angle = _far_radius(further), math.pi * 2.0**-31 * int(for_angle[pair])
        values[:, pair] = radius * math.cos(angle), radius * math.sin(angle)


def _far_radius(further: CipherContext) -> float:
    steps, word = 0, 0
    while -_SMALL <= word < _SMALL:
        steps += 1
        word = int.from_bytes(further.update(bytes(8)), "little", signed=True)
    return math.sqrt(steps * _STEP + math.log(2**126 / (word * word + 1)))
