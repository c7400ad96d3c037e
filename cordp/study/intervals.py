"""Errors, 95% intervals and p-values.

The interval for the privacy noise comes from redrawing a round's known noise around its noisy sums.
The population's interval adds the error of sampling to it. All of this is post-processing, from a
fixed seed, so every party gets the same figures.
"""

from collections.abc import Mapping, Sequence
from functools import cache, lru_cache
from statistics import NormalDist
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cordp.study.variables import Mask
from cordp_common.arrays import Floats

DRAWS = 2000
CLEAR_ERRORS = 4.0  # a divisor within this many standard errors of zero gives no value
NORMAL_95 = 1.959963984540054
TOO_FEW = "too few rows"
MARGINAL = "it rests on so few that it may have a value only because the noise added to them"
_DECORRELATED = 64

Level = str | float | None


class Figure(NamedTuple):
    """One statistic of one group. Without a value it has no other number, but a reason."""

    column: str
    statistic: str
    level: Level
    value: float | None = None
    standard_error: float | None = None
    low: float | None = None
    high: float | None = None
    population_low: float | None = None
    population_high: float | None = None
    p_value: float | None = None
    reason: str | None = None
    caution: str | None = None
    """Why it may differ from the ordinary figure by more than its interval."""
    subgroup: Mapping[str, str] = MappingProxyType({})
    """The part of the group that it is for, such as one category of a survival table's `by`."""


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
    population_low: Floats | float = np.nan
    population_high: Floats | float = np.nan
    p_value: Floats | float = np.nan
    degrees: Floats | float = np.inf
    """The degrees of freedom of the sampling error."""

    @classmethod
    def normal(cls, value: Floats, std: Floats | float) -> "Spread":
        reach = NORMAL_95 * std
        return cls(value, np.zeros_like(value) + std, value - reach, value + reach)

    @classmethod
    def of(cls, draws: Floats) -> "Spread":
        """From a column of draws for each statistic. For a ratio, this is Fieller's interval."""
        ordered = np.sort(draws[1:].T)
        low, high = ordered[:, DRAWS // 40], ordered[:, -1 - DRAWS // 40]
        # One draw whose divisor is next to zero must not set the standard error.
        tamed = np.clip(ordered.T, 2 * low - high, 2 * high - low)
        return cls(draws[0], tamed.std(axis=0), low, high)

    @classmethod
    def of_test(cls, statistic: float, plain: Floats, p_value: float) -> "Spread":
        """A test's statistic, which allows for the noise, and draws of the one that does not.

        The interval is for the plain statistic of the pooled rows. Noise raises a sum of squares,
        and the draws have had it twice.
        """
        drawn = cls.of(plain[:, None])
        low = np.maximum(drawn.low - 2 * max(plain[1:].mean() - plain[0], 0.0), 0.0)
        return drawn._replace(value=np.array([statistic]), low=low, p_value=p_value)

    def sampled(self, error: Floats | float, degrees: Floats | float = np.inf) -> "Spread":
        """Adds the population's interval, given the standard error of sampling alone."""
        reach = _student_95(degrees) * error
        return self.widened(self.value - reach, self.value + reach)._replace(degrees=degrees)

    def widened(self, low: Floats, high: Floats) -> "Spread":
        """Adds the population's interval, given the one for sampling alone.

        The two errors are independent, so on each side their reaches add as squares.
        """
        return self._replace(
            population_low=self.value - np.hypot(self.value - self.low, self.value - low),
            population_high=self.value + np.hypot(self.high - self.value, high - self.value),
        )

    def counted(self, total: Floats | float) -> "Spread":
        """For counts among `total` people: adds the interval of the population's share of them."""
        total, count = np.maximum(total, 1.0), np.maximum(self.value, 0.0)
        share = np.minimum(count / total, 1.0)
        below, above = share_reaches(share, total)
        return self.widened(self.value - total * below, self.value + total * above).within(0)

    def tested(self) -> "Spread":
        """Adds the p-value of zero, which is below 0.05 if the population's interval omits it."""
        from scipy.special import stdtr

        nearer = np.where(self.value > 0, self.population_low, self.population_high)
        errors = abs(self.value / (self.value - nearer)) * _student_95(self.degrees)
        return self._replace(p_value=2 * stdtr(self.degrees, -errors))

    def exponentiated(self) -> "Spread":
        """Ratios, from their logarithms."""
        return self._replace(
            standard_error=np.exp(self.value) * self.standard_error,
            **{name: np.exp(getattr(self, name)) for name in ("value", *_ENDS)},
        )

    def within(self, low: float, high: float = np.inf) -> "Spread":
        """Moves what is impossible to the nearest possible value, which is nearer the truth.

        The intervals move with their value, so that they keep a width.
        """
        value = np.clip(self.value, low, high)
        ends = {n: np.clip(getattr(self, n) + (value - self.value), low, high) for n in _ENDS}
        return self._replace(value=value, **ends)

    def figures(
        self,
        column: str,
        statistic: str,
        levels: Sequence[Level] = (None,),
        known: ArrayLike = True,
        reason: str | Sequence[str] = TOO_FEW,
        caution: str | Sequence[str | None] | None = None,
    ) -> list[Figure]:
        """One for each level. Those that are not `known` get no value, and the `reason`."""
        low, high = np.minimum(self.low, self.value), np.maximum(self.high, self.value)
        population = np.minimum(self.population_low, low), np.maximum(self.population_high, high)
        columns = (self.value, self.standard_error, low, high, *population, self.p_value)
        numbers = np.column_stack(np.broadcast_arrays(*columns))
        is_finite = np.isfinite(numbers)
        is_finite[:, 4:6] = is_finite[:, 4:6].all(axis=1, keepdims=True)
        has_value = is_finite[:, :4].all(axis=1) & np.asarray(known, np.bool_)
        rows = np.where(is_finite, numbers, np.array(None)).tolist()
        reasons = [reason] * len(levels) if isinstance(reason, str) else reason
        is_single = caution is None or isinstance(caution, str)
        cautions: Any = [caution] * len(levels) if is_single else caution
        lines = zip(levels, rows, has_value, reasons, cautions, strict=True)
        return [
            Figure(column, statistic, level, *row)._replace(caution=doubt)
            if is_known
            else Figure(column, statistic, level, reason=why)
            for level, row, is_known, why, doubt in lines
        ]


_ENDS = ("low", "high", "population_low", "population_high")


def too_rare(column: str, category: str) -> str:
    """The reason for a figure that needs rows of this category."""
    return f"the category {column}={category} is empty or too rare"


def share_reaches(share: Floats, total: Floats | float) -> tuple[Floats, Floats]:
    """How far Wilson's interval reaches below and above a share of `total` people."""
    extra = NORMAL_95**2 / total
    shift = extra * (0.5 - share) / (1 + extra)
    reach = np.sqrt(extra * share * (1 - share) + extra**2 / 4) / (1 + extra)
    return reach - shift, reach + shift


def _student_95(degrees: Floats | float) -> Floats:
    from scipy.special import stdtrit

    return np.where(np.isinf(degrees), NORMAL_95, stdtrit(np.minimum(degrees, 1e15), 0.975))


def is_clear_of_zero(draws: Floats) -> Mask:
    """Whether each column's value is safely positive, and so can be divided by."""
    is_clear: Mask = draws[0] > CLEAR_ERRORS * draws[1:].std(axis=0)
    return is_clear


def is_marginal(draws: Floats, expected: Floats) -> Mask:
    """Whether each count may stand clear of zero only because the noise added to it.

    Going by the count alone would pick out those that the noise raised once more, and a test of
    them would reject too often. So this goes by what is `expected` with no effect, unless the count
    is far above the noise.
    """
    std = draws[1:].std(axis=0)
    return np.asarray((expected < (CLEAR_ERRORS + 1) * std) & (draws[0] < 2 * CLEAR_ERRORS * std))


def monotone(sums: Floats) -> Floats:
    """Halfway between the nearest rising curves above and below each row."""
    above = np.maximum.accumulate(sums, axis=1)
    beneath = np.minimum.accumulate(sums[:, ::-1], axis=1)[:, ::-1]
    halfway: Floats = (above + beneath) / 2
    return halfway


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
