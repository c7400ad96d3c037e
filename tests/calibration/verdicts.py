"""The limits that a study's figures must keep, and whether some runs show one to be broken.

A limit counts as broken once the runs are beyond it by more than chance allows. Each check has the
significance level LEVEL. A whole calibration makes about 2,000, of which few are near their limit.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from .runs import TERMS, Outcome, Series
from .situation import Situation

LEVEL = 0.001
MOST_BIAS = 0.7
LEAST_COVERAGE, LEAST_OVERALL_COVERAGE = 0.88, 0.93
MOST_REJECTED = 0.07
MOST_FLAGGED = 0.2
LEAST_FLAGGED = 0.9  # of the runs, for a figure that cannot be trusted
_FEWEST_RUNS = 3

# At a huge ε, the most that a figure may differ from R's, in sampling errors. Those that are not
# listed are not binned. A covariance is in units of the product of its terms' errors.
EXACT = 0.05
BINNED = {
    "hazard_ratio": 0.5,
    "survival": 0.5,
    "incidence": 0.5,
    "at_risk": 0.5,
    "median_survival": 1.0,
    "covariance": 0.1,
}


class Finding(NamedTuple):
    """A figure that is beyond its limit, and whether it is so by more than chance allows."""

    text: str
    is_sure: bool = True


class Share(NamedTuple):
    """How often something held, in pairs of runs that each had several chances."""

    hits: np.ndarray
    chances: np.ndarray

    @classmethod
    def of(cls, pairs: Iterable[tuple[np.ndarray, np.ndarray]]) -> "Share":
        """From each figure's masks of the runs in which it held, and in which it could have."""
        masks = [(held & could, could) for held, could in pairs]
        if not masks:
            return cls(np.zeros(0), np.zeros(0))
        return cls(*map(_by_pair, np.sum(masks, axis=0)))

    @classmethod
    def joined(cls, shares: Sequence["Share"]) -> "Share":
        return cls(*map(np.concatenate, zip(cls.of([]), *shares, strict=True)))

    @property
    def rate(self) -> float:
        return self.hits.sum() / self.chances.sum() if self.chances.any() else math.nan

    def is_surely_above(self, limit: float) -> bool:
        """A binomial test. The figures of one run go together, so they count as fewer chances."""
        total, rate = self.chances.sum(), self.rate
        spread = ((self.hits - rate * self.chances) ** 2).sum()
        together = spread / (total * rate * (1 - rate)) if rate < 1 else self.chances.max()
        effective = total / max(together, 1.0)
        return bool(stats.beta.cdf(limit, rate * effective, (1 - rate) * effective + 1) < LEVEL)

    def at_most(self, limit: float, what: str) -> Iterator[Finding]:
        if self.rate > limit:
            text = f"{what} {self.rate:.1%} of {self.chances.sum():.0f} times, over {limit:.0%}"
            yield Finding(text, self.is_surely_above(limit))

    def at_least(self, limit: float, what: str) -> Iterator[Finding]:
        if self.rate < limit:
            text = f"{what} {self.rate:.1%} of {self.chances.sum():.0f} times, under {limit:.0%}"
            misses = Share(self.chances - self.hits, self.chances)
            yield Finding(text, misses.is_surely_above(1 - limit))


def _by_pair(of_runs: np.ndarray) -> np.ndarray:
    """The sum of each two runs, which share their noise."""
    return np.add.reduceat(of_runs, np.arange(0, len(of_runs), 2))


def covered(series: Iterable[Series]) -> Share:
    """Of the population intervals without a caution."""
    return Share.of(
        ((s.low <= s.truth) & (s.truth <= s.high), s.is_plain & np.isfinite(s.low + s.truth))
        for s in series
    )


def rejected(series: Iterable[Series]) -> Share:
    """Of the tests of a true null without a caution."""
    tests = (s for s in series if s.is_null)
    return Share.of((s.p_value < 0.05, s.is_plain & np.isfinite(s.p_value)) for s in tests)


def flagged(series: Iterable[Series]) -> Share:
    """The figures with a caution or no value."""
    return Share.of((~s.is_plain, np.ones_like(s.is_plain)) for s in series)


def terms(series: Iterable[Series]) -> list[Series]:
    return [each for each in series if each.key.statistic in TERMS]


def estimates(series: Iterable[Series]) -> list[Series]:
    """Those that estimate what R does at any ε. A covariance takes in the noise."""
    return [each for each in series if each.key.statistic != "covariance"]


def bias(series: Series) -> tuple[float, float]:
    """The mean gap from R in the runs without a caution, and what chance may have added to it."""
    is_used = series.is_plain & np.isfinite(series.gaps)
    pairs = np.count_nonzero(_by_pair(is_used * 1))
    if is_used.sum() < _FEWEST_RUNS:
        return math.nan, math.nan
    mean = series.gaps[is_used].mean()
    strays = _by_pair(np.where(is_used, series.gaps - mean, 0.0))
    std = math.sqrt((strays**2).sum() * pairs / (pairs - 1)) / is_used.sum()
    return float(mean), float(stats.t.isf(LEVEL / 2, pairs - 1) * std)


def error(series: Series) -> float:
    """The root mean square gap from R, in the runs with a value."""
    gaps = series.gaps[np.isfinite(series.gaps)]
    return math.sqrt(np.mean(gaps**2)) if gaps.size else math.nan


def largest_gap(series: Series) -> float:
    """In the runs without a caution."""
    gaps = abs(series.gaps[series.is_plain & np.isfinite(series.gaps)])
    return float(gaps.max()) if gaps.size else math.nan


def judge(situation: Situation, outcome: Outcome) -> Iterator[Finding]:
    series = known(situation, outcome)
    if situation.is_true_model:
        for each in series:
            mean, reach = bias(each)
            if each.key.statistic != "quantile" and abs(mean) > MOST_BIAS:
                text = f"{each.key} has a bias of {mean:+.2f} ± {reach:.2f}, over {MOST_BIAS}"
                yield Finding(text, abs(mean) - reach > MOST_BIAS)
    yield from covered(series).at_least(LEAST_COVERAGE, "the intervals covered")
    if len(terms(series)) < len(series):  # many points of a curve must not hide a ratio that misses
        yield from covered(terms(series)).at_least(LEAST_COVERAGE, "the terms' intervals covered")
    for each in series:
        yield from rejected([each]).at_most(MOST_REJECTED, f"{each.key} was falsely rejected")
    if not situation.may_withhold:
        yield from flagged(terms(series)).at_most(MOST_FLAGGED, "terms had a caution or no value")
    yield from _withheld(situation, outcome)


def judge_exact(situation: Situation, outcome: Outcome) -> Iterator[Finding]:
    for each in outcome.series:
        key = each.key
        if key.statistic == "quantile" or set(key.level.split(" & ")) & set(situation.unknowable):
            continue
        if (gap := largest_gap(each)) > (limit := BINNED.get(key.statistic, EXACT)):
            yield Finding(f"{key} is {gap:.2f} from R's, over {limit}")
        is_lacking = np.isnan(each.value) & np.isfinite(each.pooled)
        if is_lacking.all() and not situation.may_withhold:
            yield Finding(f"{key} has no value: {', '.join(each.words)}")
    if outcome.absent and "version" not in situation.document:
        names = ", ".join(sorted({key.statistic for key in outcome.absent}))
        yield Finding(f"no record for some of R's {names}, such as {outcome.absent[0]}")


def _withheld(situation: Situation, outcome: Outcome) -> Iterator[Finding]:
    """The figures that no fit could get right must say so, and truly."""
    for each in estimates(outcome.series):
        key, everywhere = each.key, np.ones_like(each.is_plain)
        is_beyond = key.statistic in ("survival", "incidence") and np.isnan(each.truth)
        if key.level in situation.unknowable:
            lacking = Share.of([(np.isnan(each.value), everywhere)])
            yield from lacking.at_least(LEAST_FLAGGED, f"{key} had no value")
        elif key.level in situation.must_flag or is_beyond:
            yield from flagged([each]).at_least(LEAST_FLAGGED, f"{key} had a caution or no value")
        for words, count in each.words.items() if key.statistic in TERMS else ():
            if any(false in words for false in situation.false_reasons):
                yield Finding(f"{key} was given a false reason {count} times: {words}")


def judge_all(outcomes: Sequence[tuple[Situation, Outcome]]) -> Iterator[Finding]:
    """The limits that hold over all situations together."""
    every = [known(situation, outcome) for situation, outcome in outcomes]
    overall = Share.joined([covered(series) for series in every])
    yield from overall.at_least(LEAST_OVERALL_COVERAGE, "all intervals covered")
    of_terms = Share.joined([covered(terms(series)) for series in every])
    yield from of_terms.at_least(LEAST_OVERALL_COVERAGE, "all terms' intervals covered")
    for name, share in rejections(every).items():
        yield from share.at_most(MOST_REJECTED, f"all tests of {name} falsely rejected")


def known(situation: Situation, outcome: Outcome) -> list[Series]:
    return [s for s in estimates(outcome.series) if s.key.level not in situation.unknowable]


def rejections(every: Sequence[list[Series]]) -> dict[str, Share]:
    names = sorted({each.key.statistic for series in every for each in series if each.is_null})
    return {
        name: Share.joined(
            [rejected(s for s in series if s.key.statistic == name) for series in every]
        )
        for name in names
    }
