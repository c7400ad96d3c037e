"""Fits a model by Newton's method, one step to a stage, clipping to the scale that earlier show.

The first stage gives each column's scale. A few exploring stages then find rough coefficients, a
whitening W and a radius r. The closing stages keep W and r, and their steps are averaged.
docs/models.md has the method. Every party replays it from the published sums alone.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from cordp.study import scales
from cordp.study.blocks import Scattered, StagedBlock, Vectors
from cordp.study.families import Family, Start
from cordp.study.intervals import CLEAR_ERRORS, Noisy
from cordp.study.scales import SCALE_BINS, Amount, Scale
from cordp.study.scores import Inputs, People, Places, Reading, Shares, Step, Tail, UsualResidual
from cordp.study.terms import ScaledTerms, Terms, slices
from cordp.study.variables import Group, Mask, Measure, Rows, Variable
from cordp_common.arrays import Floats, Ints

NEARLY_WHOLE = 1 - 1e-8
_FEWEST_EXPLORING, _FEWEST_CLOSING, _FEWEST_HURRIED = 2, 5, 2
_TRUNCATION = 2.0**-28  # more than a person's cell loses in becoming an integer

# These were chosen on the public tuning tables of the calibration.
_CLIPPED = 2.6  # people to clip, over √d times the noise in one stage's count
_EXPLORING_NOISE, _CLOSING_NOISE = 0.3, 0.5  # the spectral norm of a whitened Hessian's noise
_CALM_STEP, _LONG_STEP, _CALM_STRETCH = 0.3, 0.6, 2.0
_ROOMY, _AFFORDED = 1.3, 1.7  # the widest radius: over the smallest, and over √n/s
_CLIPPED_WEIGHTED = 0.7  # fewer, as the people with the largest case weights are of one kind
_SUMMED_CAP = 10  # the cap on summed events widens later, as no range holds back its noise
_PRECISE = 0.025  # the noise in a whitened Hessian that needs no more stages
_MANY_FAR = 0.008  # the share of people with far values of one predictor
_MOST_GROWTH = 5.0  # of a count's overdispersion, from that at the typical mean
_USUAL_TAIL = 2.3  # for counts, the score that a twentieth exceed over that of a quarter
_HASTE = 0.15  # of a person's squared norm, for a square that is precise in fewer stages
_PERIOD_PADDING = 0.7  # the periods' intercepts are not reported, and so may be noisier


class Budgets(NamedTuple):
    """The shares of each kind of stage. Where the noise is negligible, nobody is clipped."""

    exploring: Shares
    closing: Shares
    exploring_unclipped: Shares
    closing_unclipped: Shares


_VERSION_2 = Budgets(
    exploring=Shares(score=0.25, square=0.0, tally=0.35),
    closing=Shares(score=0.86, square=0.08, tally=0.04),
    exploring_unclipped=Shares(score=0.25, square=0.0, tally=0.35),
    closing_unclipped=Shares(score=0.6, square=0.3, tally=0.01),
)
_VERSION_3 = Budgets(
    exploring=Shares(0.25, 0.0, 0.35, counts=0.05, far=0.2, whole=NEARLY_WHOLE),
    closing=Shares(0.85, 0.07, 0.04, counts=0.01, far=0.25, excess=0.3, whole=NEARLY_WHOLE),
    exploring_unclipped=Shares(0.25, 0.0, 0.35, whole=NEARLY_WHOLE),
    closing_unclipped=Shares(0.6, 0.3, 0.01, counts=0.04, whole=NEARLY_WHOLE),
)


@dataclass(frozen=True, kw_only=True)
class Fit(StagedBlock):
    """A model's cells: a histogram of each column, and in later stages those of `scores.py`."""

    family: Family
    terms: Terms
    version: int
    case_weights: Amount | None = None

    @property
    def covariates(self) -> tuple[Variable, ...]:
        """The columns that a row needs, apart from its outcome."""
        weights = [self.case_weights.column] if self.case_weights else []
        return (*self.terms.columns, *weights)

    @property
    def columns(self) -> tuple[Variable, ...]:
        return (*self.family.columns, *self.covariates)

    @property
    def sums_rows(self) -> bool:
        return self.family.sums_rows

    @property
    def order(self) -> int:
        """d, the number of coefficients."""
        return self.family.intercepts + len(self.terms)

    @property
    def has_single_events(self) -> bool:
        """Whether no score can be longer than that of one event."""
        return self.family.bias is not None and not self.case_weights

    @property
    def budgets(self) -> Budgets:
        return _VERSION_3 if self.version > 2 else _VERSION_2

    @property
    def period_cells(self) -> int:
        return 0

    @property
    def other_cells(self) -> tuple[int, int, int]:
        """Those of version 3: for the counts, for far values, and for a hazard's periods."""
        numbers = sum(isinstance(column, Measure) for column in self.terms.columns)
        return (2, numbers, self.period_cells) if self.version > 2 else (0, 0, 0)

    @cached_property
    def histograms(self) -> list[slice]:
        """The first stage's cells: the count, the outcome's, each predictor's, the weights'."""
        weights = [SCALE_BINS + 2] if self.case_weights else []
        predictors = map(scales.cell_count, self.terms.columns)
        return slices([1, *self.family.cell_counts, *predictors, *weights])

    @property
    def first_width(self) -> int:
        return int(self.histograms[-1].stop)

    @cached_property
    def width(self) -> int:
        return int(max(self.first_width, Places.of(self.order, 2, self.other_cells).tally.stop))

    def used(self, rows: Rows) -> Mask:
        return self.family.used(rows, self.covariates)

    def within(self, group: Group) -> Self:
        """The model without the predictors that are constant in the group."""
        return replace(self, terms=self.terms.within(group))

    def progress(self, earlier: Sequence[Noisy | None], stages: int) -> "Progress":
        return Progress(self, earlier, stages)

    def stage(self, earlier: Sequence[Noisy | None], stages: int, group: Group) -> Vectors:
        fit = self.within(group)
        if not any(earlier):
            return fit._first_vectors
        step = fit.progress(earlier, stages).step
        return lambda rows: step.cells(rows).T

    def _first_vectors(self, rows: Rows) -> Floats | Scattered:
        """Version 2's are measured at their full width, which decides their rounding."""
        if rows.person is not None or self.family.is_hazard or self.version < 3:
            return self.first_cells(rows).T
        cells = self._filled(rows).T
        return Scattered(cells, np.full(cells.shape, 1 / self._first_divisor))

    def _filled(self, rows: Rows) -> Ints:
        """A column for each row, with its cell in each histogram."""
        places = [np.zeros(rows.count, np.intp), *self.family.cells_of(rows)]
        places += [scales.cell_of(column, rows) for column in self.terms.columns]
        places += [self.case_weights.cell_of(rows)] if self.case_weights else []
        pairs = zip(self.histograms, places, strict=True)
        return np.array([span.start + place for span, place in pairs], np.int64)

    def first_cells(self, rows: Rows) -> Floats:
        """A column for each person, with their rows' mean in each histogram."""
        people = People(rows)
        filled = self._filled(rows) * people.count + people.of_row
        cells = np.zeros(self.histograms[-1].stop * people.count)
        np.add.at(cells, filled.ravel(), 1.0)
        cells[filled] /= people.divisors[people.of_row] * self._first_divisor
        return cells.reshape(-1, people.count)

    @property
    def _first_divisor(self) -> float:
        return math.sqrt(len(self.histograms) / self.budgets.exploring.whole)

    def read_first(self, stage: Noisy) -> list[Noisy]:
        """Each histogram, in people."""
        scale = self._first_divisor
        return [Noisy(stage.sums[span] * scale, stage.std * scale) for span in self.histograms]


class Solution(NamedTuple):
    """The closing stages taken together. Its matrices are in their whitened coordinates."""

    coefficients: Floats
    cautious: Floats
    """The same, drawn toward the closing stages' start as far as the noise warrants."""
    hessian: Noisy
    inverse: Floats
    square: Noisy
    score_std: float
    """The noise in the mean of the scores, with the Hessian's noise over the last move."""
    last_move: Floats
    """From the mean of the places where the stages stood, to the coefficients; whitened."""
    since_hessian: Floats
    """The same, from the mean of those where the Hessian was measured."""
    clipped: Noisy
    """The share of people."""


class Progress:
    """A fit as the sums of its stages so far leave it, of a study that has `stages` in all.

    A stage that had no result is None, and changes nothing. At least one had a result.
    """

    def __init__(self, fit: Fit, earlier: Sequence[Noisy | None], stages: int) -> None:
        (_, first), *later = ((n, stage) for n, stage in enumerate(earlier) if stage is not None)
        rounding = _TRUNCATION * abs(float(first.sums[0]))  # above the noise, at a huge ε
        first = Noisy(first.sums, max(first.std, rounding))
        total, *histograms = fit.read_first(first)
        outcomes, columns = len(histograms) - len(fit.covariates), len(fit.terms.columns)
        self.fit, self.count_std = fit, total.std
        self.count = max(float(total.sums[0]), total.std, 1.0)
        self.terms = ScaledTerms(fit.terms, histograms[outcomes:][:columns], self.count)
        weights = fit.case_weights
        self.weights = weights.scale(histograms[-1], self.count) if weights else Scale(1.0, 0.0)
        """The case weights' mean and standard deviation."""
        self.inputs = Inputs(
            fit.family, self.terms, fit.other_cells, fit.sums_rows, weights, self.weights.centre
        )
        self.start = self._start(histograms[:outcomes])
        self.curvature = float(self.start.curvatures.sum())
        """The mean of v(μ) over people."""
        self.step = self._first_step(first.std)
        """The settings of the next stage."""
        self.readings: dict[int, Reading] = {}
        """By the stage's number, from 0."""
        self.median_score = 1.0
        """The length of the median person's score in the last exploring stage."""
        self._people = self.count
        self._closing: list[int] = []
        self._closing_shares = fit.budgets.closing
        self._explored: dict[int, Reading] = {}
        """The last exploring stage's, with its Hessian whitened anew."""
        for number, (sums, std) in later:
            self._take(number, Noisy(sums, max(std, rounding)), left=stages - 1 - number)

    def _start(self, histograms: Sequence[Noisy]) -> Start:
        return self.fit.family.start(histograms, self.count)

    def _take(self, number: int, stage: Noisy, left: int) -> None:
        """Moves on by one stage's sums, with so many stages left after it."""
        self.readings[number] = self.step.read(stage, self.count)
        if self.step.is_closing:
            self._closing.append(number)
            solution = self.solution()
            is_lean = self.fit.version > 2 and left > 1 and self._knows_matrices(solution)
            shares = self._closing_shares
            if is_lean:
                shares = shares._replace(score=shares.score + shares.square, square=0.0, far=0.0)
            self.step = replace(
                self.step,
                coefficients=solution.cautious,
                radius=min(self.step.radius, self._longest_score(solution, stage.std)),
                shares=shares,
                is_lean=is_lean,
            )
        else:
            self._explore(number, stage.std, left)
            self._closing_shares = self.step.shares

    def _longest_score(self, solution: Solution, std: float) -> float:
        """No person's ψψᵀ exceeds the sum of them all. Where nobody is to be clipped, the radius
        is from the scores before a long step, and can be so wide that its noise hides that sum."""
        if self.fit.version < 3 or self._clipped(std) >= 1:
            return math.inf
        square, noise = solution.square
        largest = max(float(np.linalg.eigvalsh(square)[-1]), 0.0) + noise
        return max(math.sqrt(self.count * largest), self._smallest_radius())

    def _knows_matrices(self, solution: Solution) -> bool:
        """Whether the Hessian and the square are precise, and were measured near enough. The last
        stage measures them in any case."""
        size = np.trace(solution.square.sums) / self.fit.order
        distance = float(np.linalg.norm(solution.since_hessian))
        change = distance**2 / size if self.fit.family.is_linear else self.bend * distance
        is_precise = max(solution.hessian.std, solution.square.std / abs(size) / 2) < _PRECISE
        return bool(is_precise and 0 <= change < max(solution.hessian.std, 1e-3))

    @property
    def bend(self) -> float:
        """The share by which the Hessian changes over a whitened move of 1."""
        return 0.0 if self.fit.family.is_linear else 0.5 / math.sqrt(self.curvature)

    def _first_step(self, std: float) -> Step:
        """From the model without predictors, as if their columns were independent."""
        start, budgets = self.start, self.fit.budgets
        order, count = self.fit.order, len(start.intercepts)
        typical = np.append(np.zeros(count), self.terms.means) + np.eye(count, order)
        hessian = typical.T * start.curvatures @ typical
        hessian[count:, count:] += self.curvature * self.terms.covariance
        hessian_radius = self._hessian_radius(std, _EXPLORING_NOISE)
        # Counts are capped 10 standard deviations out, and further as the noise fades.
        clarity = self.count / std / (_SUMMED_CAP if self.fit.sums_rows else 1)
        reach = start.dispersion * math.sqrt(self.curvature * max(clarity, 100))
        return Step(
            inputs=self.inputs,
            coefficients=np.append(start.intercepts, np.zeros(order - count)),
            whitening=self._whitening(hessian, hessian_radius),
            radius=max(3 * math.sqrt(order) * start.dispersion, 2 * self._smallest_radius()),
            hessian_radius=hessian_radius,
            most_events=min(self.fit.family.most_events, max(self.curvature + reach, 1.0)),
            shares=budgets.exploring if self._clipped(std) >= 1 else budgets.exploring_unclipped,
        )

    def _clipped(self, std: float) -> float:
        """The people to clip. Fewer would mean more noise, and more would mean more bias."""
        return (
            (_CLIPPED_WEIGHTED if self.fit.case_weights else _CLIPPED)
            * std
            * math.sqrt(self.fit.order)
        )

    def _explore(self, number: int, std: float, left: int) -> None:
        """Takes a Newton step, and fits the whitening and the radius to what the stage showed.

        Closing begins once neither the coefficients nor the whitening change much.
        """
        old, order, family = self.step, self.fit.order, self.fit.family
        reading = self.readings[number]
        (score, noise), (measured, hessian_std) = reading.score, reading.hessian
        raised = power(measured, 1, hessian_std * math.sqrt(order))
        colouring = np.linalg.inv(old.whitening)
        hessian = colouring @ raised @ colouring
        self.curvature = float(hessian[: family.intercepts, : family.intercepts].sum())
        signal = max(float(score @ score) / order - noise**2, noise**2 / 2)
        move = np.linalg.solve(raised + noise**2 / signal * np.eye(order), score)
        length = math.sqrt(move @ raised @ move)

        # The correction for the link's curve allows a longer step, but would magnify a noisy one.
        is_newer, chance = self.fit.version > 2, 1.5 * noise * math.sqrt(order)
        bends = is_newer and abs(self.start.bending) > 0.01 and length > chance
        move = old.whitening @ move * self._damping(length / 1.5 if bends else length)
        if bends:
            move, hessian = _bent(move, hessian, self.start.bending, self.terms)
            self.curvature = float(hessian[0, 0])
        whitening = self._whitening(hessian, old.hessian_radius)
        change = whitening @ colouring
        stretches = np.linalg.svd(change, compute_uv=False)
        anew = Noisy(change @ measured @ change.T, hessian_std * stretches.max() ** 2)
        self._explored = {number: reading._replace(hessian=anew)}

        tail, clipped = Tail(reading.tally, self.count), self._clipped(std)
        residual = old.radius * tail.norm_above(self.count / 4) / math.sqrt(order)
        self.median_score = old.radius * tail.median
        unit = residual if family.is_linear else math.sqrt(self.curvature)
        clips = clipped >= 1
        is_calm = length < _CALM_STEP * unit * min(clipped, 1.0) + chance
        is_calm &= bool(abs(np.log(stretches)).max() < math.log(_CALM_STRETCH))
        is_closing = is_calm and len(self.readings) >= _FEWEST_EXPLORING
        is_hurried = not clips or (is_newer and length > _LONG_STEP * unit + chance)
        is_closing |= left <= (_FEWEST_HURRIED if is_hurried else _FEWEST_CLOSING)
        growth = tail.norm_above(clipped if is_closing else 2 * clipped)
        growth = min(growth * np.clip(clipped**-0.25, 1, 2), 3 if clips else 30)
        radius = min(old.radius * growth * self._thinning(reading), self._largest_radius(std))
        exploring = self.fit.budgets.exploring if clips else self.fit.budgets.exploring_unclipped
        needs_room = family.has_long_residuals(self.start)
        self.step = replace(
            old,
            coefficients=old.coefficients + move,
            whitening=whitening,
            radius=max(radius, self._smallest_radius()),
            hessian_radius=self._hessian_radius(
                std, _CLOSING_NOISE if is_closing else _EXPLORING_NOISE
            ),
            shares=self._shares_for_closing(std) if is_closing else exploring,
            is_closing=is_closing,
            is_weighted=is_closing and clips and not family.is_linear,
            usual=self._usual(residual, tail) if is_newer and needs_room else None,
        )

    def _usual(self, residual: float, tail: Tail) -> UsualResidual:
        """Weighting down the rows with high means leaves a true model unbiased. But a model seldom
        fits a predictor's far values, and would then move further from the ordinary fit."""
        measured = [reading.far for reading in self.readings.values() if reading.far.std]
        far, std = pooled(measured) if measured else (np.zeros(0), 0.0)
        has_far_values = (far > max(_MANY_FAR * self.count, 3 * std)).any()
        length = tail.norm_above(self.count / 20) / tail.norm_above(self.count / 4) / _USUAL_TAIL
        length, growth = (1.1, 0.5) if has_far_values else (min(length, 2.0), _MOST_GROWTH)
        return UsualResidual(residual**2, self.curvature, length, growth, self.start.long_exposure)

    def _shares_for_closing(self, std: float) -> Shares:
        fit = self.fit
        if self._clipped(std) < 1:
            return fit.budgets.closing_unclipped
        shares = fit.budgets.closing
        if fit.has_single_events:  # its rows are weighted down, and hardly any is clipped
            shares = shares._replace(excess=0.0)
        hessian_std = self._hessian_radius(std, _CLOSING_NOISE) * std / self.count
        if fit.version > 2 and hessian_std < 2 * _PRECISE:  # the square alone holds up lean stages
            shares = shares._replace(score=shares.score - _HASTE, square=shares.square + _HASTE)
        return shares

    def _thinning(self, reading: Reading) -> float:
        """How much longer the new whitening makes every score, if a site was lost in this stage."""
        if not reading.people.std:
            return 1.0
        before, now = self._people, max(float(reading.people.sums[0]), 1.0)
        if now > before - CLEAR_ERRORS * math.hypot(reading.people.std, self.count_std):
            return 1.0
        self._people = now
        return math.sqrt(before / now)

    def _largest_radius(self, std: float) -> float:
        """Where weights keep a true model unbiased at any radius, a wide one may cost no more
        noise than about 0.7 sampling errors."""
        if self.fit.version < 3 or not self.fit.has_single_events:
            return math.inf
        return max(_ROOMY * self._smallest_radius(), _AFFORDED * math.sqrt(self.count) / std)

    def _damping(self, length: float) -> float:
        """The share to take of a step of this length in the Hessian's norm."""
        limit = self.fit.family.largest_step * math.sqrt(self.curvature)
        return min(1.0, limit / length) if length else 1.0

    def _smallest_radius(self) -> float:
        """One event's score, at a typical row, is never far above the radius."""
        if self.fit.family.is_linear:
            return 1e-9
        return 0.9 * math.sqrt(self.fit.order / max(self.curvature, 1e-9))

    def _hessian_radius(self, std: float, noise: float) -> float:
        """As noise fades, the radius grows more slowly than it could, so that both errors fade."""
        order = self.fit.order
        affordable = noise * self.count / (std * math.sqrt(2 * order))
        radius = min(affordable, math.sqrt(affordable * 8 * order), 4 * self.count)
        return max(radius, 2.0 * order)

    def _whitening(self, hessian: Floats, hessian_radius: float) -> Floats:
        """The symmetric H^(−1/2), after made-up people give each rare value a least share of H.

        Otherwise its few people would get long vectors, and be clipped more at every stage.
        """
        count, least = self.fit.family.intercepts, min(2 / hessian_radius, 0.1)
        total = hessian[:count].sum(axis=0)
        curvature = total[:count].sum()
        typical, padded = total / curvature, hessian.copy()

        def pad(span: slice, values: Floats, share: float) -> None:
            row = typical.copy()
            row[span] = values
            padded[:] += max(share, 0.0) * curvature * np.outer(row, row)

        if count > 1:
            for period in np.eye(count):
                pad(slice(0, count), period, least + _PERIOD_PADDING / count)
        variances = np.diag(hessian) / curvature - typical**2
        for span, values, share in self.terms.rare_values(
            typical[count:], variances[count:], least
        ):
            pad(slice(count + span.start, count + span.stop), values, share)
        return power(padded, -0.5, 1e-10 * np.trace(padded) / len(padded))

    def closing(self, counted: Collection[int] | None = None) -> list[Reading]:
        """The readings of all the closing stages, or of those with these numbers."""
        return [self.readings[n] for n in self._closing if counted is None or n in counted]

    def solution(self, counted: Collection[int] | None = None) -> Solution:
        """Averages the closing stages' Newton steps, each by its precision.

        A stage that stood far from the others' end counts for less, as its step is less exact.
        """
        whitening, family, order = self.step.whitening, self.fit.family, self.fit.order
        closing = self.closing(counted)
        explored = [r for n, r in self._explored.items() if counted is None or n in counted]
        readings = [*explored, *closing]
        latest, colouring = closing[-1], np.linalg.inv(whitening)
        places = np.array([r.coefficients - latest.coefficients for r in readings]) @ colouring
        bend = self.bend
        drifts = bend * np.linalg.norm(places, axis=1)
        hessians = [reading.hessian for reading in readings]
        hessian, measured_at = pooled(hessians, drifts), _weights(hessians, drifts)[0] @ places
        # Periods without events leave many eigenvalues near zero, and the noise spreads those.
        floor = max(2.5, math.sqrt(2 * order)) if family.intercepts > 1 else 2.5
        raised = power(hessian.sums, 1, floor * hessian.std)
        inverse, places = power(hessian.sums, -1, floor * hessian.std), places[len(explored) :]

        ends = places + np.array([reading.score.sums for reading in closing]) @ inverse
        distances = np.linalg.norm(places - ends[-1], axis=1)
        errors = distances * (hessian.std + bend * distances / math.sqrt(order))
        weights, noise = _weights([reading.score for reading in closing], errors)
        end, last_move = weights @ ends, weights @ (ends - places)

        pull = raised @ (end - places[0])
        ridge = noise**2 / max(pull @ pull / order, (2 * latest.score.std) ** 2)
        cautious = places[0] + np.linalg.solve(raised + ridge * np.eye(order), pull)
        cautious *= self._damping(float(np.linalg.norm(cautious)))
        size = abs(np.trace([r.square.sums for r in closing if r.square.std][-1])) / order
        changes = distances**2 if family.is_linear else size * bend * distances
        clipped = (Noisy(r.tally.sums[:1] / self.count, r.tally.std / self.count) for r in closing)
        return Solution(
            coefficients=latest.coefficients + whitening @ end,
            cautious=latest.coefficients + whitening @ cautious,
            hessian=hessian,
            inverse=inverse,
            square=pooled([reading.square for reading in closing], changes),
            score_std=math.hypot(noise, hessian.std * np.linalg.norm(last_move)),
            last_move=last_move,
            since_hessian=end - measured_at,
            clipped=pooled(list(clipped), drifts[len(explored) :] / 50),
        )


def _bent(
    move: Floats, hessian: Floats, bending: float, terms: ScaledTerms
) -> tuple[Floats, Floats]:
    """A Newton step, corrected for the link's curve; and the Hessian to expect after it.

    If v(μ) grows as exp(bending·η), a step tilts the terms' distribution. That has a closed form
    for a term that is normal, and for one that has two values.
    """
    curvature, means = hessian[0, 0], hessian[0, 1:] / hessian[0, 0]
    covariance = hessian[1:, 1:] / curvature - np.outer(means, means)
    growth = float(np.clip(1 + bending * (move[0] + means @ move[1:]), 0.3, 5.0))
    tilt = bending * move[1:] / growth
    shift = covariance @ tilt
    level, widening = math.log(growth) - means @ tilt - tilt @ shift / 2, np.ones(len(means))
    for place, low, jump in terms.two_valued():
        share = float(np.clip((means[place] - low) / jump, 0.01, 0.99))
        variance, gap = share * (1 - share), tilt[place] * jump
        moved = float(np.clip(share + variance * gap, share / 4, 1 - (1 - share) / 4))
        exact = math.log(moved * (1 - share) / (share * (1 - moved)))
        level += share * gap + variance * gap**2 / 2 - math.log((1 - share) / (1 - moved))
        level += low * (gap - exact) / jump
        tilt[place], widening[place] = exact / jump, math.sqrt(moved * (1 - moved) / variance)
    typical = np.append(1.0, means + shift)
    expected = np.outer(typical, typical)
    expected[1:, 1:] += covariance * np.outer(widening, widening)
    return np.append(level, tilt) / bending, curvature * growth * expected


def _weights(readings: Sequence[Noisy], errors: Floats | float) -> tuple[Floats, float]:
    """By precision, where each has a further error beside its noise; and the mean's noise. One
    without noise was not measured."""
    stds = np.array([reading.std for reading in readings])
    weights = np.where(stds > 0, 1 / (stds**2 + errors**2 + (stds == 0)), 0.0)
    weights /= weights.sum()
    return weights, float(np.linalg.norm(weights * stds))


def pooled(readings: Sequence[Noisy], errors: Floats | float = 0.0) -> Noisy:
    weights, std = _weights(readings, errors)
    return Noisy(np.tensordot(weights, np.array([reading.sums for reading in readings]), 1), std)


def power(matrix: Floats, exponent: float, floor: float) -> Floats:
    """A symmetric matrix's symmetric power, once its eigenvalues are raised to the floor."""
    values, vectors = np.linalg.eigh(matrix)
    power: Floats = vectors * np.maximum(values, floor) ** exponent @ vectors.T
    return power
