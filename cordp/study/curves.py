"""One curve of a life table: its survival, its median and its cumulative incidence."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cordp.study.followup import FollowUp
from cordp.study.intervals import (
    CLEAR_ERRORS,
    NORMAL_95,
    TOO_FEW,
    Figure,
    Spread,
    is_clear_of_zero,
    share_reaches,
)
from cordp.study.lifetable import Counts
from cordp.study.variables import Mask
from cordp_common.arrays import Floats

_DOUBT_ERRORS = 0.5  # a figure gets a caution if binning may move it by this many of its errors
_STEADY_ERRORS = 10.0  # of a mix of those at risk and a bin's events, below which the bin is thin
_MOST_EVENT_WORTH = 50.0  # in that mix, in people at risk
_FAINT = 0.1  # a correlation of the events with the point, below which it is itself mostly noise
_STEEP_HAZARD = 0.3
_ENDED = 1e-3  # below this survival, nobody is at risk because all have had the event

_COARSE = (
    "many enter or are censored within a bin, and the bins are too wide for that; use more bins "
    "or a narrower range"
)
_THIN = (
    "few are at risk here for the size of the noise, which may tilt it; use fewer bins, or give "
    "the table more weight"
)
_UNREACHED = "follow-up may end before this time, and then this carries the last hazard forward"
_BEYOND = "its interval may reach beyond the end of the curve"
_STEEP = "most events fall in the median's bin; use more bins or a narrower range"


@dataclass(frozen=True)
class Curve:
    """The product-limit estimate, at each bin's upper edge."""

    follow_up: FollowUp
    counts: Counts
    """Of this curve alone."""

    def survival(self) -> list[Figure]:
        return self._figures("survival", self._spread, self._spread.value * self._hazards[0])

    def incidence(self, events: Floats) -> list[Figure]:
        """Aalen and Johansen's estimate, from draws × bins of the `events` of one kind.

        This curve's own events must be those of every kind.
        """
        own = np.where(self._known, events / self._at_risk, 0.0)
        before = np.hstack([np.ones((len(own), 1)), np.cumprod(1 - self._hazards, axis=1)[:, :-1]])
        spread = Spread.of(_rising(np.cumsum(before * own, axis=1))).within(0, 1)
        # The delta method, with each bin's events multinomial. Line k has the terms of edge k.
        rise, any_kind = (before[0] * own[0]).clip(min=0), self._hazards[0].clip(0, 1 - 1e-9)
        later = spread.value[:, None] - spread.value
        terms = rise * (before[0] - rise - 2 * later) + later**2 * any_kind / (1 - any_kind)
        variance = np.tril(np.where(self._known, terms / self._at_risk[0], 0.0)).sum(axis=1)
        return self._figures("incidence", self._with_sampling(spread, variance), rise)

    def median(self) -> Figure:
        """Interpolated within its bin. Where in the bin it lies is not certain, so the intervals
        take in whole bins: those in which the curve's band holds a half."""
        name, edges, spread = self.follow_up.time.name, self.follow_up.edges, self._spread
        if not self._known.any():
            return Figure(name, "median_survival", None, reason=self._reasons()[-1])
        end = np.flatnonzero(self._has_value)[-1] + 1
        if spread.value[end - 1] > 0.5:
            reason = f"the curve is still above a half where it ends, at {edges[end]:,.10g}"
            return Figure(name, "median_survival", None, reason=reason)

        def bin_of(curve: Floats | float) -> int:
            is_below = np.atleast_1d(curve)[:end] <= 0.5
            return int(is_below.argmax() if is_below.any() else end - 1)

        times = _half_way(self._draws[:, :end], self.counts.timing[:, 0], edges)
        median = Spread.of(times[:, None])
        median = median._replace(
            low=edges[[bin_of(spread.low)]],
            high=edges[[bin_of(spread.high) + 1]],
            population_low=edges[[bin_of(spread.population_low)]],
            population_high=edges[[bin_of(spread.population_high) + 1]],
        )
        caution = self._median_caution(bin_of(spread.value), end)
        return median.figures(name, "median_survival", caution=caution)[0]

    def _median_caution(self, place: int, end: int) -> str | None:
        spread = self._spread
        if caution := self._cautions(spread, spread.value * self._hazards[0])[place]:
            return caution
        if (np.atleast_1d(spread.population_high)[:end] > 0.5).all():
            return _BEYOND
        return _STEEP if self._hazards[0, place] > 0.5 else None

    @property
    def _at_risk(self) -> Floats:
        return self.counts.at_risk[:, 0]

    @cached_property
    def _known(self) -> Mask:
        """The run of bins whose people at risk stand clear of the noise. With entries, it is the
        run that has the most of them."""
        is_clear = is_clear_of_zero(self._at_risk)
        if self.follow_up.entry is None:
            return np.logical_and.accumulate(is_clear)
        run = np.cumsum(~is_clear)
        return np.asarray(is_clear & (run == run[(self._at_risk[0] * is_clear).argmax()]))

    @cached_property
    def _hazards(self) -> Floats:
        return np.where(self._known, self.counts.events[:, 0] / self._at_risk, 0.0)

    @cached_property
    def _draws(self) -> Floats:
        lasting: Floats = np.cumprod(1 - self._hazards, axis=1, dtype=np.float64)
        return -_rising(-lasting)

    @cached_property
    def _spread(self) -> Spread:
        spread, hazard = Spread.of(self._draws).within(0, 1), self._hazards[0].clip(0, 1)
        greenwood = np.cumsum(np.where(self._known, hazard / (self._at_risk[0] * (1 - hazard)), 0))
        return self._with_sampling(spread, spread.value**2 * greenwood)

    @property
    def _has_value(self) -> Mask:
        return np.asarray(self._known | (self._spread.high < _ENDED))

    def _with_sampling(self, shares: Spread, variance: Floats) -> Spread:
        """Adds Wilson's interval, for the number of people whose share has this variance."""
        at_risk, lasting = self._at_risk[0], np.append(1.0, self._draws[0, :-1]).clip(_ENDED, 1)
        fewest = np.minimum.accumulate(np.where(self._known, at_risk, np.inf))
        most = np.maximum.accumulate(np.where(self._known, at_risk / lasting, 0.0))
        effective = np.nan_to_num(shares.value * (1 - shares.value) / variance, posinf=0.0)
        below, above = share_reaches(shares.value, np.clip(effective, fewest, most))
        return shares.widened(shares.value - below, shares.value + above).within(0, 1)

    def _figures(self, statistic: str, spread: Spread, steps: Floats) -> list[Figure]:
        """`steps` are about how far each bin moves the figure."""
        name, levels = self.follow_up.time.name, self.follow_up.edges[1:].tolist()
        cautions = self._cautions(spread, steps)
        return spread.figures(name, statistic, levels, self._has_value, self._reasons(), cautions)

    def _reasons(self) -> list[str]:
        bins, first = self.follow_up.bins, int(self._known.argmax())
        if not self._known.any():
            return [
                "too few are at risk at any one time" if self.follow_up.entry else TOO_FEW
            ] * bins
        return ["too few have entered by then"] * first + ["too few are still at risk"] * (
            bins - first
        )

    def _cautions(self, spread: Spread, steps: Floats) -> list[str | None]:
        if late_start := self._late_start():
            return [late_start] * self.follow_up.bins
        limits = _DOUBT_ERRORS * _errors(spread)
        hazards = -np.log1p(-self._hazards[0].clip(1e-9, 0.99))
        doubts = np.where(self._known, self.counts.doubt[0], 0.0)
        if spread is self._spread:
            moved = spread.value * np.cumsum(doubts)
        else:
            moved = np.cumsum(doubts * (steps / hazards).clip(0, 1))
        # A later point is built on the earlier ones, so a wider interval does not clear it.
        is_coarse = np.logical_or.accumulate(abs(moved) > limits) & (self._spread.high > _ENDED)
        cautions = [
            _COARSE if coarse else _THIN if thin else None
            for coarse, thin in zip(is_coarse, self._is_thin, strict=True)
        ]
        # Only somebody at risk in the next bin shows that follow-up reached a bin's upper edge.
        last = self.follow_up.bins - 1 - self._known[::-1].argmax()
        unreached = np.clip(self.counts.unreached[0, last], 0, 1)
        is_doubtful = unreached > 0.5 or unreached * steps[last] > limits[last]
        if is_doubtful and self._spread.high[last] > _ENDED:
            cautions[last] = _UNREACHED
        return cautions

    @cached_property
    def _is_thin(self) -> Mask:
        """Noise that adds to those at risk raises the point too, so a limit on them alone would
        pass the points that are too high. Noise in the bin's events lowers it. So the limit is on
        a mix of the two whose noise is independent of the point's."""
        at_risk, events = self._at_risk, self.counts.events[:, 0]
        strays = self._draws[1:] - self._draws[1:].mean(axis=0)
        raised, lowered = ((each[1:] * strays).mean(axis=0) for each in (at_risk, -events))
        is_felt = lowered > _FAINT * events[1:].std(axis=0) * strays.std(axis=0)
        worth = np.where(is_felt, raised / lowered, np.inf).clip(0, _MOST_EVENT_WORTH)
        mix = at_risk + worth * events
        is_unsteady = mix[0] < _STEADY_ERRORS * mix[1:].std(axis=0)
        # In a steep bin the mix can be steady while those at risk barely clear the noise, which
        # then decides whether there is a value. They are at least as many as if all had the event.
        is_marginal = mix[0] / (1 + worth) < CLEAR_ERRORS * at_risk[1:].std(axis=0)
        is_steep = self._hazards[0] > _STEEP_HAZARD
        return np.asarray(self._known & (is_unsteady | (is_steep & is_marginal)))

    def _late_start(self) -> str | None:
        """The caution of a curve that has next to nobody at risk when the range begins."""
        if self.follow_up.entry is None:
            return None
        first = self._known.argmax()
        if first == 0 and self.counts.growth[0, 0] < 2.4:  # 2 if all enter evenly in the first bin
            return None
        return (
            "too few are at risk at the start of the range, so this is for those who are free of "
            f"the event at about {self.follow_up.edges[first]:,.10g}; start the range where "
            "enough have entered"
        )


def _rising(draws: Floats) -> Floats:
    """The draws, moved so that the first is the nearest curve that never falls.

    Each point weighs by its precision, so that a noisy end cannot pull the rest of the curve.
    """
    from scipy.optimize import isotonic_regression

    weights = 1 / np.nan_to_num(draws[1:].var(axis=0)).clip(1e-30, 1e30)
    moved: Floats = draws + (isotonic_regression(draws[0], weights=weights).x - draws[0])
    return moved


def _errors(spread: Spread) -> Floats:
    return np.asarray(np.subtract(spread.population_high, spread.population_low) / (2 * NORMAL_95))


def _half_way(draws: Floats, timing: Floats, edges: Floats) -> Floats:
    """When each draw of a falling curve reaches a half, or else its end.

    Within a bin, the curve falls as the power of the time that gives its events their `timing`.
    """
    curves, draw = np.hstack([np.ones((len(draws), 1)), draws]), np.arange(len(draws))
    place = np.logical_and.accumulate(curves[:, 1:-1] > 0.5, axis=1).sum(axis=1)
    before, after = curves[draw, place], curves[draw, place + 1]
    fallen = np.clip((before - 0.5) / np.maximum(before - after, 1e-300), 0, 1)
    mean = np.nan_to_num(timing[draw, place], nan=0.5).clip(1e-3, 1)
    time: Floats = edges[place] + fallen ** (1 / mean - 1) * (edges[place + 1] - edges[place])
    return time
