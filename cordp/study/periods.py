"""Time for adjusted hazards: a fine grid, the periods made of it, and the baseline in each.

The first stage counts events in each cell of the grid. From those come periods that are short where
much happens, and a clock that runs within each as fast as its events come. Later stages measure
each period's rate and the centre of its risk set. Nothing here but `Grid` and `Clock` sees a row.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cordp.study.followup import FollowUp
from cordp.study.intervals import CLEAR_ERRORS, Noisy, monotone
from cordp.study.variables import Indices, Mask, Rows
from cordp_common.arrays import Floats

_EQUAL_CELLS, _HALVINGS = 120, 6  # the first cell is halved again and again, for loose ranges
_CELLS_IN_BLOCK = 5
_FEWEST_PERIODS, _MOST_PERIODS = 8, 24
_MOST_IN_ALL_STRATA = 200
_MIX = (0.5, 0.3, 0.2)  # what periods share evenly: events, other comings and goings, and time

_RATE_SPREAD = 0.7  # how far a rate is expected to stray from the coarser one, as a share
_CENTRE_DRIFT = 0.25  # and a centre from the period before, in standard deviations
_STALENESS = 0.3  # the error that a move of the linear predictor by 1 leaves in older sums


def most_periods(strata: int) -> int:
    return min(_MOST_PERIODS, _MOST_IN_ALL_STRATA // strata)


@dataclass(frozen=True)
class Grid:
    """The range of time in cells. A time on an edge belongs to the cell below it.

    Its histogram has the events in each cell. Then, for each block of cells and for the time
    beyond the range, it has those who leave without the event, less those who enter late.
    """

    follow_up: FollowUp

    @cached_property
    def edges(self) -> Floats:
        time = self.follow_up.time
        halves = 2.0 ** np.arange(-_HALVINGS, 0)
        steps = np.concatenate([[0.0], halves, np.arange(1, _EQUAL_CELLS + 1)]) / _EQUAL_CELLS
        edges = time.low + steps * (time.high - time.low)
        return np.array([time.low, *(float(f"{edge:.15g}") for edge in edges[1:-1]), time.high])

    @property
    def cells(self) -> int:
        return _EQUAL_CELLS + _HALVINGS

    @cached_property
    def block_of(self) -> Indices:
        return np.maximum(np.arange(self.cells) - _HALVINGS, 0) // _CELLS_IN_BLOCK

    @property
    def histogram_size(self) -> int:
        return self.cells + _EQUAL_CELLS // _CELLS_IN_BLOCK + 1

    def cell_of(self, times: Floats) -> Indices:
        return np.searchsorted(self.edges[1:-1], times)

    def entries(self, rows: Rows) -> list[tuple[Indices, Floats | float]]:
        """What each row adds to the histogram, as it leaves and as it enters."""
        start, stop = self.follow_up.span(rows)
        first, last = self.cell_of(start), self.cell_of(stop)
        lasts_on = stop >= self.edges[-1]
        leaves = np.where(lasts_on, self.histogram_size - 1, self.cells + self.block_of[last])
        return [
            (np.where(self.follow_up.is_event(rows), last, leaves), 1.0),
            (self.cells + self.block_of[first], -1.0 * (start > self.edges[0])),
        ]


class Exposures(NamedTuple):
    """Each row's follow-up on a `Clock`."""

    start: Floats
    stop: Floats
    """For a row with the event, the start of the cell that has it."""
    event_period: Indices
    """Or −1."""
    event_length: Floats
    """The part of that period which the row could have spent in the event's cell."""


class Clock:
    """Time in periods, so that period k lasts from k to k + 1."""

    def __init__(self, grid: Grid, histogram: Noisy, total: float, strata: int) -> None:
        """`total` is the number of events, which is known better than the sum of their cells."""
        self.grid, std = grid, histogram.std
        events, leaving, staying = np.split(histogram.sums, [grid.cells, -1])
        events = events + (total - events.sum()) / grid.cells
        widths = np.diff(grid.edges) / (grid.edges[-1] - grid.edges[0])
        in_block = widths / np.bincount(grid.block_of, widths)[grid.block_of]
        ends = events + leaving[grid.block_of] * in_block
        at_risk = np.cumsum(ends[::-1])[::-1] + staying
        at_risk = np.maximum(at_risk, std * np.sqrt(np.arange(grid.cells, 0, -1)) + 0.5)

        turnover = np.maximum(abs(leaving) - 2 * std, 0.0)[grid.block_of] * in_block
        affordable = total / strata / (CLEAR_ERRORS * std + 5)
        periods = int(
            min(max(affordable, _FEWEST_PERIODS - 2 * (strata > 1)), most_periods(strata))
        )
        self.period_of = _periods(events, turnover, widths, periods)
        """Of each cell."""
        self.durations = np.bincount(self.period_of, widths)
        """Of each period, as a share of the range."""
        lengths = self._expected(Noisy(events, std), widths) / at_risk
        lengths /= np.bincount(self.period_of, lengths)[self.period_of]
        self.readings = np.append(0.0, np.cumsum(lengths))
        """The clock's at each edge of the grid."""
        self.is_visit = _visits(Noisy(events, std))

        sizes = np.bincount(self.period_of)
        self.events, self.event_stds = np.bincount(self.period_of, events), std * np.sqrt(sizes)
        self.at_risk = np.bincount(self.period_of, np.maximum(at_risk - ends / 2, 0.5) * lengths)

    @property
    def periods(self) -> int:
        return len(self.durations)

    def _expected(self, histogram: Noisy, widths: Floats) -> Floats:
        """Each cell's events, as far as they stand out from an even spread over its period."""
        (events, std), period = histogram, self.period_of
        sums = np.maximum(np.bincount(period, events), std + 0.5)
        even = (sums / self.durations)[period] * widths
        chance = np.bincount(period, std**2 + even)
        excess = np.maximum(np.bincount(period, (events - even) ** 2) - 3 * chance, 0.0)
        trust = (excess / (excess + chance))[period]
        seen = np.where(events > 2 * std, events, 0.0)
        return np.asarray(trust * seen + (1 - trust) * even + 1e-6 * even)

    def exposures(self, rows: Rows) -> Exposures:
        """An event is known to the cell, which treats ties as Efron's method does, or better."""
        follow_up = self.grid.follow_up
        (entry, time), is_event = follow_up.span(rows), follow_up.is_event(rows)
        start = np.where(entry > self.grid.edges[0], self._reading(entry), 0.0)
        cell = self.grid.cell_of(time)
        stop = np.where(is_event, np.maximum(self.readings[cell], start), self._reading(time))
        period = np.where(is_event, self.period_of[cell], -1)
        return Exposures(start, stop, period, np.where(is_event, self.readings[cell + 1] - stop, 0))

    def _reading(self, times: Floats) -> Floats:
        """Whoever leaves at a visit was at risk of its events, and whoever enters was not."""
        cell, edges = self.grid.cell_of(times), self.grid.edges
        passed = (times - edges[cell]) / (edges[cell + 1] - edges[cell])
        passed = np.where(self.is_visit[cell], 1.0, passed)
        return np.asarray(self.readings[cell] + passed * np.diff(self.readings)[cell])


def _periods(events: Floats, turnover: Floats, widths: Floats, count: int) -> Indices:
    """Each cell's period, of at most `count` that share the mix of the three evenly."""
    sums = monotone(np.pad(np.cumsum([events, turnover, widths], axis=1), ((0, 0), (1, 0))))
    sums -= sums[:, :1]
    # A handful who leave need no periods of their own.
    totals = np.maximum(sums[:, -1], [1.0, sums[0, -1] / 4 + 1, 1.0])
    before = np.array(_MIX) / totals @ sums
    places = np.clip(np.nan_to_num(before[:-1] / before[-1]) * count, 0, count - 1).astype(np.intp)
    return np.unique(np.maximum.accumulate(places), return_inverse=True)[1]


def _visits(histogram: Noisy) -> Mask:
    """The cells whose events are heaped on one moment, as their emptier neighbours show."""
    events, std = histogram
    beside = np.pad(events, 1, constant_values=np.inf)
    is_heap = events > CLEAR_ERRORS * np.minimum(beside[:-2], beside[2:])
    return np.asarray(is_heap & (events > CLEAR_ERRORS * std + 10))


class Measured(NamedTuple):
    """One stage's sums for each stratum and period, in events."""

    residuals: Floats
    residual_std: float
    expected: Floats
    moments: Floats
    """Of the expected events times each term, less its centre. The terms are the last axis."""
    stds: Floats
    """Of the expected events, and of their moments in each term's standard deviations."""


class Baseline:
    """The rate and the risk set's centre in each stratum and period, from all stages so far.

    The fit's own intercept carries what all rates share, and its whitening what all centres share.
    So this keeps the expected events' total, and centres whose mean is zero.
    """

    def __init__(self, clock: Clock, strata: int, terms: int, total: float) -> None:
        shape, self._total = (strata, clock.periods), total
        exposure = clock.at_risk * clock.durations
        self._even = np.broadcast_to(np.log(clock.durations * total / exposure.sum()), shape)
        self.offsets = self._even.copy()
        """The logarithm of each rate."""
        self.centres = np.zeros((*shape, terms))
        self.expected = np.broadcast_to(exposure / exposure.sum() * total / strata, shape).copy()
        self._residuals = clock.events / strata - self.expected
        self._variances = np.broadcast_to((clock.event_stds / strata) ** 2, shape)
        self._expected_variances = np.zeros(shape)
        self._means, self._precisions = self.centres.copy(), np.zeros(shape)
        self._centre_variances = np.ones(shape)
        self._refit_rates()
        # These counts know nothing of strata or weights, and little of late risk sets.
        self._variances = self._variances + (self.expected * (0.3 if strata == 1 else 3)) ** 2

    @property
    def score_error(self) -> float:
        """What errors in the rates, times those in the centres, add to the sum of a standardised
        term's scores."""
        variances = np.minimum(self._variances, (_RATE_SPREAD * self._floored) ** 2)
        return math.sqrt(float((variances * self._centre_variances).sum()))

    def turning(self, slopes: Floats, covariance: Floats) -> float:
        """How far the risk sets' centres stray from a line, beyond their noise, in standard
        deviations of terms that have this covariance.

        Under proportional hazards, events take the same kind of people at all times. So unless
        others come or go, the centres drift in about one direction, which the slopes give.
        """
        weights = self._weights(self.centres)
        drifts = self.centres - np.average(self.centres, 1, weights=weights)[:, None]
        squares = (drifts @ np.linalg.inv(covariance) * drifts).sum(axis=2)
        squares -= (drifts @ slopes) ** 2 / max(float(slopes @ covariance @ slopes), 1e-300)
        squares -= (len(slopes) - 1) * self._centre_variances
        return math.sqrt(max(np.average(squares, weights=weights[..., 0]), 0.0))

    def update(self, measured: Measured, move: Floats, size: float) -> None:
        """Takes in a stage, after which the terms' coefficients made this move. Its `size` is the
        root mean square of the change in the linear predictor."""
        self._pool(measured)
        old, self.centres = self.centres, self._smoothed_centres()
        self.offsets = self.offsets - old @ move
        self._rescale(np.exp(np.clip((self.centres - old) @ move, -2, 2)))
        self._variances = self._variances + (_STALENESS * size * self.expected) ** 2
        self._precisions /= 1 + self._precisions * (_STALENESS * size) ** 2
        self._refit_rates()

    @property
    def _floored(self) -> Floats:
        """The expected events, or their noise if that hides them."""
        return np.asarray(np.maximum(self.expected, np.sqrt(self._expected_variances) + 1e-9))

    def _pool(self, measured: Measured) -> None:
        whole = max(measured.expected.sum(), float(np.linalg.norm(measured.stds)))
        scale, surplus = self._total / whole, measured.residuals.sum() / whole
        expected, stds = measured.expected * scale, measured.stds * scale
        to_total = scale / max(1 + surplus, 0.5)
        residuals = (measured.residuals - surplus * measured.expected) * to_total
        weight = self._variances / (self._variances + (measured.residual_std * to_total) ** 2)
        # The first guess at a late risk set can be far too large, and must not vouch for a centre.
        weight[self.expected > 2 * np.maximum(expected, 0.0) + 3 * stds] = 1.0
        self.expected += weight * (expected - self.expected)
        self._residuals += weight * (residuals - self._residuals)
        self._variances = weight * (measured.residual_std * to_total) ** 2
        self._expected_variances = (1 - weight) ** 2 * self._expected_variances
        self._expected_variances += (weight * stds) ** 2

        means = self.centres + measured.moments * scale / self._floored[..., None]
        precisions = np.maximum(self.expected**2 - 2 * self._expected_variances, 0.0) / stds**2
        precisions = np.minimum(precisions * (self.expected > 0), 1e10) + 1e-10
        means -= np.average(means, (0, 1), weights=self._weights(means))
        self._precisions += precisions
        self._means += (precisions / self._precisions)[..., None] * (means - self._means)

    def _weights(self, centres: Floats) -> Floats:
        return np.broadcast_to(np.maximum(self.expected, 1e-9)[..., None], centres.shape)

    def _smoothed_centres(self) -> Floats:
        """Where a risk set is lost in the noise, its centre is drawn toward its neighbours'."""
        periods = self.expected.shape[1]
        steps = np.diff(np.eye(periods), axis=0)
        prior = steps.T @ steps / _CENTRE_DRIFT**2 + np.eye(periods) / periods
        covariances = np.linalg.inv(prior + self._precisions[..., None] * np.eye(periods))
        self._centre_variances = np.diagonal(covariances, axis1=1, axis2=2)
        centres = covariances @ (self._precisions[..., None] * self._means)
        return np.asarray(centres - np.average(centres, (0, 1), weights=self._weights(centres)))

    def _refit_rates(self) -> None:
        """From an even hazard, to each stratum's level, to each period's, to each one's own."""
        events, variances = self.expected + self._residuals, self._variances
        offsets, expected = self._even, self._floored * np.exp(self._even - self.offsets)
        for axes in ((0, 1), (1,), (0,), ()) if len(events) > 1 else ((0, 1), ()):
            sums = (part.sum(axis=axes, keepdims=True) for part in (events, expected, variances))
            factors = _ratios(*sums)
            offsets, expected = offsets + np.log(factors), expected * factors
        factors = np.exp(np.minimum(offsets - self.offsets, 5.0))
        self.offsets = self.offsets + np.log(self._rescale(factors))

    def _rescale(self, factors: Floats) -> Floats:
        """Multiplies the expected events in these proportions, and returns the factors."""
        factors = factors * self._floored.sum() / (self._floored * factors).sum()
        self._residuals += (1 - factors) * self.expected
        self._variances = self._variances + (1 - factors) ** 2 * self._expected_variances
        self.expected *= factors
        self._expected_variances *= factors**2
        return np.asarray(factors)


def _ratios(events: Floats, expected: Floats, variances: Floats) -> Floats:
    """Events over those expected, drawn toward 1 as far as the noise warrants."""
    stds = np.sqrt(variances)
    spread = (_RATE_SPREAD * np.maximum(expected, events - 2 * stds)) ** 2
    ratios = 1 + spread / (spread + variances) * (events / expected - 1)
    return np.asarray(np.maximum(ratios, np.clip(0.3 * stds / expected, 1e-4, 0.3)))
