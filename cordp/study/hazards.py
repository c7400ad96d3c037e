"""Version 3's adjusted hazards, by the efficient score.

In period k, a person's terms z are centred on their risk set, and their score is

    Σ_k (1, z − z̄_k)·(N_k − e_k·λ_k·exp(α + β·z))

where N_k is an event and e_k the time at risk. So an error in the rate λ_k counts only times an
error in the centre z̄_k, and neither need be a coefficient. `periods.py` keeps both up to date, from
each period's residuals and risk set, while `fitting.py` takes its Newton steps in α and β.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cordp.study import families, scores
from cordp.study.families import Family, Start
from cordp.study.fitting import NEARLY_WHOLE, Budgets, Fit, Progress, Solution, pooled, power
from cordp.study.followup import FollowUp
from cordp.study.intervals import CLEAR_ERRORS, Noisy
from cordp.study.periods import Baseline, Clock, Grid, Measured, most_periods
from cordp.study.scores import MOST_LEVERAGE, Derivatives, People, Reading, Shares, Step, norms
from cordp.study.terms import Factors
from cordp.study.variables import Factor, Indices, Mask, Rows, Variable
from cordp_common.arrays import Floats

MAX_STRATA = 50

_FIRST_COLUMNS, _FIRST_TIMES, _FIRST_EVENTS = 0.55, 0.35, 0.1  # shares of the first stage
_RISK_SETS = 0.6
_LONGEST_RISK_SETS = 0.4  # or they would take the room of the Hessian of those most at risk
_FAR_ERRORS, _FAR_OUT = 3.0, 5.0  # to trust a count of far values; their standard deviations
_MOST_PADDING = 2.5  # over the variance that was measured; more could hide it in the noise
_RAREST = 9.0  # a stratum's mean events in a period, over those of one that can still be measured
_MOST_CROWDED = 1.5  # the norm of people's cells in the risk sets, over that with even risks
_BUDGETS = Budgets(
    exploring=Shares(0.25, 0.0, 0.25, counts=0.05, far=0.2, periods=0.18, whole=NEARLY_WHOLE),
    closing=Shares(0.85, 0.05, 0.01, counts=0.01, far=0.25, periods=0.05, whole=NEARLY_WHOLE),
    exploring_unclipped=Shares(0.25, 0.0, 0.25, periods=0.05, whole=NEARLY_WHOLE),
    closing_unclipped=Shares(0.6, 0.3, 0.01, counts=0.01, periods=0.05, whole=NEARLY_WHOLE),
)


@dataclass(frozen=True)
class Hazards(Family):
    """Proportional hazards, with a baseline for each category of `strata`."""

    follow_up: FollowUp
    strata: Factor | None
    is_hazard = True
    bias = 0.4
    largest_step = 1.0

    @property
    def columns(self) -> tuple[Variable, ...]:
        return (*self.follow_up.columns, *filter(None, [self.strata]))

    @property
    def sums_rows(self) -> bool:
        return self.follow_up.entry is not None

    def used(self, rows: Rows, also: Sequence[Variable]) -> Mask:
        return self.follow_up.chosen(rows, (*self.columns, *also))

    def events(self, rows: Rows) -> Floats:
        return self.follow_up.is_event(rows).astype(np.float64)

    @property
    def cell_counts(self) -> list[int]:
        """`HazardsFit` adds its histograms, as they sum a person's rows."""
        return []

    def cells_of(self, rows: Rows) -> list[Indices]:
        return []

    def start(self, histograms: Sequence[Noisy], count: float) -> Start:
        (events,), std = histograms[0]
        share = min(max(events, std, 1.0) / count, 1.0)
        # Each row's time at risk is given, so its expected events grow as exp(η).
        return Start(np.zeros(1), np.array([share]), bending=1.0)

    @property
    def stratum_count(self) -> int:
        return len(self.strata.categories) if self.strata else 1

    def stratum_of(self, rows: Rows) -> Indices:
        if self.strata is None:
            return np.zeros(rows.count, np.intp)
        return rows.levels[self.strata.name].astype(np.intp)


@dataclass(frozen=True, kw_only=True)
class HazardsFit(Fit):
    """A fit whose people also add their times in the first stage, and their periods in the rest."""

    family: Hazards

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.family.follow_up)

    def prepared(self, rows: Rows) -> Rows:
        return self.family.follow_up.prepared(rows, self.columns)

    @property
    def budgets(self) -> Budgets:
        return _BUDGETS

    @property
    def period_cells(self) -> int:
        strata = self.family.stratum_count
        return strata * most_periods(strata) * (1 + self.order)

    @property
    def first_width(self) -> int:
        return super().first_width + 1 + self.grid.histogram_size

    def progress(self, earlier: Sequence[Noisy | None], stages: int) -> Progress:
        return HazardsProgress(self, earlier, stages)

    @property
    def _time_scale(self) -> float:
        """An entry and an exit have the norm √2."""
        return math.sqrt(_FIRST_TIMES / (2 if self.sums_rows else 1))

    def first_cells(self, rows: Rows) -> Floats:
        people = People(rows, sums_rows=True)
        times = np.zeros((self.grid.histogram_size, people.count))
        for cell, values in self.grid.entries(rows):
            np.add.at(times, (cell, people.of_row), values)
        times *= self._time_scale
        times /= np.maximum(norms(times) / math.sqrt(_FIRST_TIMES), 1.0)
        events = math.sqrt(_FIRST_EVENTS) * people.joined(self.family.events(rows)[None])
        return np.vstack([math.sqrt(_FIRST_COLUMNS) * super().first_cells(rows), events, times])

    def read_first(self, stage: Noisy) -> list[Noisy]:
        def part(cells: slice, scale: float) -> Noisy:
            return Noisy(stage.sums[cells] / scale, stage.std / scale)

        end = self.histograms[-1].stop
        count, *others = super().read_first(part(slice(end), math.sqrt(_FIRST_COLUMNS)))
        events = part(slice(end, end + 1), math.sqrt(_FIRST_EVENTS))
        times = part(slice(end + 1, end + 1 + self.grid.histogram_size), self._time_scale)
        return [count, events, times, *others]


class _Periods(NamedTuple):
    """A stage's settings for each stratum and period."""

    rates: Floats
    centres: Floats
    gains: Floats
    """What each risk set's cells are multiplied by."""
    is_followed: Mask


@dataclass(frozen=True, kw_only=True, eq=False)
class _HazardsStep(Step):
    """A person also adds their residual in each period, and their part of its risk set.

    If it `is_weighted`, a person is followed only until their expected events would take their
    score beyond the radius. That moment does not depend on their outcome, so it is censoring like
    any other, and leaves a true model unbiased. Nor is anybody followed in a period with so few
    events that the noise hides both its rate and its centre.
    """

    family: Hazards
    clock: Clock
    periods: _Periods

    @property
    def residual_radius(self) -> float:
        """That of one event, or of several where the noise allows."""
        return max(self.hessian_radius / (30 * len(self.whitening)), 1.0)

    def derivatives(
        self, rows: Rows, people: People, factors: Factors, hessian: Floats
    ) -> Derivatives:
        slopes, whitened = self.linear_parts(factors, rows.count)
        rates, centres, gains, is_followed = self.periods
        whitened += self.whitening[:, :1] / self.radius
        shifts = centres @ self.whitening[:, 1:].T / self.radius
        risk, weights = families.exp(self.coefficients[0] + slopes), self.inputs.weights(rows)
        stratum, spans = self.family.stratum_of(rows), self.clock.exposures(rows)
        event_hazard = rates[stratum, spans.event_period] * risk * spans.event_length
        event_residual, event_curvature = _event_derivatives(event_hazard)
        to_hessian, order = self.radius**2 / self.hessian_radius, len(whitened)

        score = np.zeros((order, rows.count))
        products, curvature = np.zeros((2, len(hessian), rows.count))
        by_period = np.zeros((self.clock.periods, 1 + order, rows.count))
        room, is_lightened = np.ones(people.count), np.zeros(rows.count, np.bool_)
        for period, cells in enumerate(by_period):
            u = whitened - shifts[:, period].T[:, stratum if self.family.strata else slice(1)]
            exposure = np.clip(spans.stop - period, 0, 1) - np.clip(spans.start - period, 0, 1)
            mean = rates[stratum, period] * risk * exposure
            event, weight = 1.0 * (spans.event_period == period), np.ones(rows.count)
            if self.is_weighted:
                length, is_kept = norms(u), is_followed[stratum, period]
                mean, event = mean * is_kept, event * is_kept
                weight = 1 / np.maximum(length, 1.0)
                cost = weight * length * np.maximum(length * to_hessian / MOST_LEVERAGE, 1.0)
                allowed = np.maximum(room, 0.0)[people.of_row] / cost
                is_lightened |= (mean > 0) & ((mean > allowed) | (length > 1))
                room = room - people.joined((mean * cost)[None])[0]
                # An event counts for as much of its cell as a survivor would be followed for.
                event *= np.clip((allowed - mean) / np.maximum(event_hazard, 1e-100), 0.0, 1.0)
                mean = np.minimum(mean, allowed)
            weight = weight * weights
            cells[0] = weight * (event * event_residual - mean)
            left = u * (weight * (event * event_curvature + mean))
            score += u * cells[0]
            if not self.is_lean:
                curvature += scores.upper_products(left, u, out=products)
            np.multiply(left, gains[stratum, period], out=cells[1:])

        residuals = self._by_stratum(by_period[:, 0], stratum, people)
        risk_sets = self._by_stratum(by_period[:, 1:].reshape(-1, rows.count), stratum, people)
        residuals /= np.maximum(norms(residuals), self.residual_radius)
        risk_sets /= np.maximum(norms(risk_sets) / _LONGEST_RISK_SETS, 1.0)
        if not self.is_lean:
            hessian += people.joined(curvature * to_hessian)
        return Derivatives(
            score=people.joined(score),
            is_lightened=people.any(is_lightened),
            residuals=residuals,
            risk_sets=risk_sets,
        )

    def _by_stratum(self, lines: Floats, stratum: Indices, people: People) -> Floats:
        """Each person's sum of these lines in the first stratum, then in the second, and so on."""
        if self.family.strata is None:
            return people.joined(lines)
        strata = self.family.stratum_count
        places = stratum * people.count + people.of_row
        sums = np.array([np.bincount(places, line, strata * people.count) for line in lines])
        by_stratum = sums.reshape(len(lines), strata, -1).swapaxes(0, 1)
        return np.asarray(by_stratum.reshape(-1, people.count), np.float64)


def _event_derivatives(hazard: Floats) -> tuple[Floats, Floats]:
    """The slope and curvature, in log h, of the logarithm of an event's chance, 1 − exp(−h)."""
    slope = np.where(hazard < 1e-4, 1 - hazard / 2, hazard / (families.exp(hazard.clip(1e-4)) - 1))
    return slope, slope * (hazard + slope - 1)


class HazardsProgress(Progress):
    fit: HazardsFit
    step: _HazardsStep

    def _start(self, histograms: Sequence[Noisy]) -> Start:
        start, family = super()._start(histograms), self.fit.family
        events = float(start.curvatures[0]) * self.count
        self._clock = Clock(self.fit.grid, histograms[1], events, family.stratum_count)
        self._baseline = Baseline(self._clock, family.stratum_count, len(self.fit.terms), events)
        return start

    def _first_step(self, std: float) -> Step:
        step = super()._first_step(std)
        settings = {each.name: getattr(step, each.name) for each in fields(step)}
        return _HazardsStep(
            **settings, family=self.fit.family, clock=self._clock, periods=self._periods(step)
        )

    def _periods(self, step: Step) -> _Periods:
        """A risk set with few events is magnified, and a typical person's cells have about the
        norm that their Hessian has.

        With late entry, as on the scale of age, a few people can make up a risk set with many of
        the events. All risk sets are then shrunk. Otherwise they would take the room of those
        people's Hessian but not of their score, and the steps would overshoot.
        """
        baseline = self._baseline
        expected = np.maximum(baseline.expected, 1e-9)
        rarity = expected.mean(axis=1, keepdims=True) / expected
        gains = np.sqrt(np.clip(rarity, 0.5, _RAREST))
        if self.fit.family.follow_up.entry:
            shares = (gains * expected).sum(axis=0) / expected.sum()
            crowding = self._clock.periods * self.count * (shares**2 / self._clock.at_risk).sum()
            gains /= max(math.sqrt(crowding) / _MOST_CROWDED, 1.0)
        typical = math.sqrt(self.curvature * self.fit.order / self._clock.periods) / step.radius
        gains *= _RISK_SETS * math.sqrt(self.fit.order / step.hessian_radius) / typical
        return _Periods(np.exp(baseline.offsets), baseline.centres, gains, rarity < _RAREST)

    def _take(self, number: int, stage: Noisy, left: int) -> None:
        old, curvature = self.step, self.curvature
        super()._take(number, stage, left)
        move = self.step.coefficients - old.coefficients
        size = np.linalg.norm(np.linalg.solve(old.whitening, move)) / math.sqrt(curvature)
        self._baseline.update(self._measured(old, self.readings[number]), move[1:], float(size))
        if self.step.is_weighted and not old.is_weighted:
            self._make_room_for_far_values(number)
        self.step = replace(self.step, periods=self._periods(self.step))

    def _make_room_for_far_values(self, number: int) -> None:
        """Adds to the closing whitening what a predictor's far values may add to the Hessian.

        The exploring stages clip most of that away. The whitening would then lengthen those
        people's scores further, and their loss would move the other coefficients too.
        """
        if not (counted := [reading.far for reading in self.readings.values() if reading.far.std]):
            return
        step, colouring = self.step, np.linalg.inv(self.step.whitening)
        (far, std), hessian = pooled(counted), colouring @ colouring
        for each, people in zip(self.terms.numbers, far, strict=True):
            if people < _FAR_ERRORS * std or each.is_flag:
                continue
            place = 1 + self.fit.terms.each.index({each.column.name: 1})
            covariances = hessian[place] - hessian[0] * hessian[0, place] / hessian[0, 0]
            row = covariances / 2  # their other terms follow it only in part
            row[place] = covariances[place]
            risk = math.exp(min(_FAR_OUT * abs(step.coefficients[place]), 5.0))
            padding = min(people / self.count * _FAR_OUT**2 * risk, _MOST_PADDING)
            hessian += padding * np.outer(row, row) / row[place]
        self.step = replace(step, whitening=power(hessian, -0.5, 1e-12 * np.trace(hessian)))
        change, reading = self.step.whitening @ colouring, self._explored[number]
        anew = reading.hessian._replace(sums=change @ reading.hessian.sums @ change.T)
        self._explored = {number: reading._replace(hessian=anew)}

    def _measured(self, step: _HazardsStep, reading: Reading) -> Measured:
        (cells, std), shape = reading.periods, step.periods.rates.shape
        count, colouring = math.prod(shape), np.linalg.inv(step.whitening)
        unit = step.residual_radius / math.sqrt(step.shares.periods)
        residuals = cells[:count].reshape(shape) * unit
        # Their sum is the intercept's score, which has far less noise.
        residuals += (colouring[0] @ reading.score.sums * self.count - residuals.sum()) / count
        risk_sets = cells[count : count * (1 + self.fit.order)].reshape(*shape, -1)
        sums = risk_sets @ colouring * (step.radius / step.periods.gains)[..., None]
        stds = std * np.linalg.norm(colouring[0]) * step.radius / step.periods.gains
        return Measured(residuals, std * unit, sums[..., 0], sums[..., 1:], stds)

    def turning(self) -> float:
        """That of `Baseline`, for the fit so far."""
        solution, colouring = self.solution(), np.linalg.inv(self.step.whitening)
        measured, std = solution.hessian
        hessian = colouring @ power(measured, 1, CLEAR_ERRORS * std) @ colouring
        means = hessian[0, 1:] / hessian[0, 0]
        covariance = hessian[1:, 1:] / hessian[0, 0] - np.outer(means, means)
        return self._baseline.turning(solution.coefficients[1:], covariance)

    def solution(self, counted: Collection[int] | None = None) -> Solution:
        solution = super().solution(counted)
        error = self._baseline.score_error / (self.count * math.sqrt(self.curvature))
        return solution._replace(score_std=math.hypot(solution.score_std, error))
