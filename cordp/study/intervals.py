"""Errors and 95% intervals, from redrawing a round's known noise around its noisy sums.

It is post-processing, from a fixed seed, so every party gets the same figures.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cordp.study.design import Mask
from cordp_common.arrays import Floats

DRAWS = 2000
CLEAR_ERRORS = 4.0  # a divisor within this many standard errors of zero gives no value
_NORMAL_95 = 1.959963984540054
_DECORRELATED = 64

Level = str | float | None


class Figure(NamedTuple):
    """One statistic of one group. The numbers are None if there were too few rows."""

    column: str
    statistic: str
    level: Level
    value: float | None = None
    standard_error: float | None = None
    low: float | None = None
    high: float | None = None


class Noisy(NamedTuple):
    """Sums of rows, and the standard deviation of the independent noise in each."""

    sums: Floats
    std: float

    def redrawn(self, skip: int = 0) -> Floats:
        """Row 0 is the sums as they are, and each other row has the noise added once more.

        Sums that are used together `skip` each other's noise.
        """
        return self.sums + self.std * _unit_noise(skip + self.sums.size)[:, skip:]


class Spread(NamedTuple):
    """Several statistics with their errors and intervals."""

    value: Floats
    standard_error: Floats
    low: Floats
    high: Floats

    @classmethod
    def normal(cls, value: Floats, std: Floats | float) -> "Spread":
        reach = _NORMAL_95 * std
        return cls(value, np.zeros_like(value) + std, value - reach, value + reach)

    @classmethod
    def of(cls, draws: Floats) -> "Spread":
        """From a column of draws for each statistic. For a ratio, this is Fieller's interval."""
        ordered = np.sort(draws[1:].T)
        low, high = ordered[:, DRAWS // 40], ordered[:, -1 - DRAWS // 40]
        # One draw whose divisor is next to zero must not set the standard error.
        tamed = np.clip(ordered.T, 2 * low - high, 2 * high - low)
        return cls(draws[0], tamed.std(axis=0), low, high)

    def within(self, low: float, high: float = np.inf) -> "Spread":
        """Moves what is impossible to the nearest possible value, which is nearer the truth."""
        value, lower, upper = np.clip([self.value, self.low, self.high], low, high)
        return Spread(value, self.standard_error, lower, upper)

    def figures(
        self,
        column: str,
        statistic: str,
        levels: Sequence[Level] = (None,),
        known: ArrayLike = True,
    ) -> list[Figure]:
        low, high = np.minimum(self.low, self.value), np.maximum(self.high, self.value)
        numbers = np.column_stack([self.value, self.standard_error, low, high])
        has_value = np.isfinite(numbers).all(axis=1) & np.asarray(known, np.bool_)
        return [
            Figure(column, statistic, level, *(row if is_known else ()))
            for level, row, is_known in zip(levels, numbers.tolist(), has_value, strict=True)
        ]


def is_clear_of_zero(draws: Floats) -> Mask:
    """Whether each column's value is safely positive, and so can be divided by."""
    is_clear: Mask = draws[0] > CLEAR_ERRORS * draws[1:].std(axis=0)
    return is_clear


@lru_cache(maxsize=16)
def _unit_noise(cells: int) -> Floats:
    """A row of zeros, then draws of standard normal noise with next to no sampling error.

    Each column is a shuffle of evenly spaced quantiles, and the first are made uncorrelated.
    """
    # NumPy promises to keep a bit generator's stream, but not that of its shuffles.
    keys = np.random.PCG64(1).random_raw((cells, DRAWS))
    noise = _quantiles()[np.argsort(keys)]
    first = noise[:_DECORRELATED]
    first[:] = np.linalg.solve(np.linalg.cholesky(first @ first.T / DRAWS), first)
    return np.vstack([np.zeros(cells), noise.T])


@cache
def _quantiles() -> Floats:
    return np.array([NormalDist().inv_cdf((rank + 0.5) / DRAWS) for rank in range(DRAWS)])
