"""The ChaCha-keyed NumPy generator: Box–Muller on a ChaCha20 keystream, block by block.

NumPy's own samplers may change between versions, and a pair that disagreed would silently fail to
cancel. This stream is specified in docs/protocol.md, and implementations differ only by rounding.
"""

import os
import threading
from collections.abc import Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cordp_common.arrays import Floats
from cordp_common.masking import boxmuller, keystream, tail
from cordp_common.masking.keystream import BLOCK, scratch, shaped

# Batches of streams added in float32 before the sum goes to float64, which is slower.
_RUN = 16
# Values drawn at a time from short streams: enough to spread the cost of a call, yet in cache.
_BATCH = 16384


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
) -> Floats:
    """The sum of `terms` over `dim` values, the same for any number of threads.

    Beyond the result it needs 3 MB of scratch space for each thread. Setting `stop` abandons the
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


def _fill_block(terms: Sequence[Streams], block: int, out: Floats) -> None:
    """Sets `out`: a row of cosine values, and a row of sine values."""
    out[:] = 0
    for term in terms:
        add = _add_own if term.precision is np.float64 else _add_pairs
        add(term, block, out)


def _add_own(term: Streams, block: int, out: Floats) -> None:
    values = shaped(scratch.run, np.float64, *out.shape)
    for key in term.keys:
        cipher = keystream.cipher(key, block)
        (drawn,) = keystream.read([cipher], out.shape[1])
        boxmuller.set_double(drawn, values)
        tail.lengthen(values, drawn, cipher)
        values *= term.std
        out += values


def _add_pairs(term: Streams, block: int, out: Floats) -> None:
    run = shaped(scratch.run, np.float32, *out.shape)
    scaled = shaped(scratch.values, np.float64, *out.shape)
    rows = min(max(1, _BATCH // out.size), _RUN)
    for keys in _chunks(term.keys, rows * _RUN):
        run[:] = 0
        for batch in _chunks(keys, rows):
            ciphers = [keystream.cipher(key, block) for key in batch]
            boxmuller.add_single(keystream.read(ciphers, out.shape[1]), run)
        scaled[:] = run
        scaled *= term.std
        out += scaled


def _chunks(keys: Sequence[bytes], size: int) -> list[Sequence[bytes]]:
    return [keys[start : start + size] for start in range(0, len(keys), size)]
