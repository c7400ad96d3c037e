"""Secret Poisson samples of a client's rows."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cordp_common.arrays import Ints
from cordp_common.errors import InputError, PrivacyError
from cordp_common.limits import number, whole
from cordp_common.masking.rows import RowTotal, sum_rows

_MAX_COUNT = 2**30
_DRAW = 2**20


class Batch:
    """Each of `count` rows with probability `rate`, drawn from the operating system.

    There is no seed to pass, and a batch gives one total: amplification needs a fresh secret.
    """

    def __init__(self, count: int, rate: float) -> None:
        self._rate = number("sample_rate", rate, 0, 1)
        self.indices = _draw(whole("count", count, 0, _MAX_COUNT), self._rate)
        self.indices.flags.writeable = False
        self._is_used = False

    def total(self, blocks: Iterable[NDArray[Any]], dim: int, clip: float) -> RowTotal:
        """The clipped sum of the matrices, which hold one row for each of `indices`."""
        self._use()
        rows = 0

        def counted() -> Iterable[NDArray[Any]]:
            nonlocal rows
            for block in blocks:
                yield block
                rows += len(block)

        levels = sum_rows(counted(), dim, clip).levels
        if rows != self.indices.size:
            raise InputError("there must be exactly one vector for each sampled index")
        return RowTotal(levels, self._rate)

    def spend(self, levels: Ints) -> RowTotal:
        """The total of a caller that has clipped and added the rows at `indices` itself."""
        self._use()
        return RowTotal(levels, self._rate)

    def _use(self) -> None:
        if self._is_used:
            raise PrivacyError("this batch was used already; each round needs a fresh one")
        self._is_used = True


def _draw(count: int, rate: float) -> Ints:
    if rate == 1 or not count:
        return np.arange(count, dtype=np.int64)
    below = np.uint64(int(rate * 2**64))  # rounded down, so the chance is at most `rate`
    parts = []
    for start in range(0, count, _DRAW):
        words = np.frombuffer(os.urandom(8 * min(_DRAW, count - start)), np.uint64)
        parts.append(start + np.flatnonzero(words < below))
    return np.concatenate(parts, dtype=np.int64)
