"""Fits a model by Newton's method, one step to a stage, clipping to the scale that earlier show.

The first stage gives each column's scale. A few exploring stages then find rough coefficients, a
whitening W and a radius r. The closing stages keep W and r, and their steps are averaged.
docs/models.md has the method. Every party replays it from the published sums alone.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from cordp.study import scales
from cordp.study.blocks import StagedBlock
from cordp.study.families import Family, Start
from cordp.study.intervals import Noisy
from cordp.study.scales import SCALE_BINS, Amount
from cordp.study.scores import NORM_EDGES, Inputs, People, Places, Reading, Shares, Step
from cordp.study.terms import ScaledTerms, Terms, slices
from cordp.study.variables import Group, Mask, Measure, Rows, Variable
from cordp_common.arrays import Floats

NEARLY_WHOLE = 1 - 1e-8
_FEWEST_EXPLORING, _FEWEST_CLOSING, _FEWEST_UNCLIPPED = 2, 5, 2
_TRUNCATION = 2.0**-28  # more than a person's cell loses in becoming an integer

# These were chosen on the public tuning tables of the calibration.
_CLIPPED = 2.6  # people to clip, over √d times the noise in one stage's count
_EXPLORING_NOISE, _CLOSING_NOISE = 0.3, 0.5  # the spectral norm of a whitened Hessian's noise
_CALM_STEP, _CALM_STRETCH = 0.3, 2.0
_RAISED = 0.8  # of what a power law would lose by clipping, as most tails are lighter further out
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
    closing=Shares(0.85, 0.07, 0.04, counts=0.01, far=0.25, whole=NEARLY_WHOLE),
    exploring_unclipped=Shares(0.25, 0.0, 0.35, whole=NEARLY_WHOLE),
    closing_unclipped=Shares(0.6, 0.3, 0.01, counts=0.01, whole=NEARLY_WHOLE),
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
    def order(self) -> int:
        """d, the number of coefficients."""
        return self.family.intercepts + len(self.terms)

    @property
    def budgets(self) -> Budgets:
        return _VERSION_3 if self.version > 2 else _VERSION_2

    @property
    def period_cells(self) -> int:
        return 0

    @cached_property
    def places(self) -> Places:
        numbers = sum(isinstance(column, Measure) for column in self.terms.columns)
        return Places.of(self.order, self.version, numbers, self.period_cells)

    @cached_property
    def histograms(self) -> list[slice]:
        """The first stage's cells: the count, the outcome's, each predictor's, the weights'."""
        weights = [SCALE_BINS + 2] if self.case_weights else []
        predictors = map(scales.cell_count, self.terms.columns)
        return slices([1, *self.family.cell_counts, *predictors, *weights])

    @cached_property
    def width(self) -> int:
        return int(max(self.histograms[-1].stop, self.places.tally.stop))

    def used(self, rows: Rows) -> Mask:
        return self.family.used(rows, self.covariates)

    def within(self, group: Group) -> Self:
        """The model without the predictors that are constant in the group."""
        return replace(self, terms=self.terms.within(group))

    def progress(self, earlier: Sequence[Noisy | None], stages: int) -> "Progress":
        return Progress(self, earlier, stages)

    def stage(
        self, earlier: Sequence[Noisy | None], stages: int, group: Group
    ) -> Callable[[Rows], Floats]:
        fit = self.within(group)
        cells_of = fit.progress(earlier, stages).step.cells if any(earlier) else fit.first_cells

        def vectors(rows: Rows) -> Floats:
            cells = cells_of(rows)
            return np.pad(cells, ((0, self.width - len(cells)), (0, 0))).T

        return vectors

    def first_cells(self, rows: Rows) -> Floats:
        """A column for each person, with their rows' mean in each histogram."""
        people = People(rows)
        places = [0, *self.family.cells_of(rows)]
        places += [scales.cell_of(column, rows) for column in self.terms.columns]
        places += [self.case_weights.cell_of(rows)] if self.case_weights else []
        cells = np.zeros((self.histograms[-1].stop, people.count))
        filled = [span.start + place for span, place in zip(self.histograms, places, strict=True)]
        for cell in filled:
            np.add.at(cells, (cell, people.of_row), 1.0)
        divisors = people.divisors[people.of_row] * self._first_divisor
        for cell in filled:
            cells[cell, people.of_row] /= divisors
        return cells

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
        mean_weight = weights.scale(histograms[-1], self.count).centre if weights else 1.0
        self.inputs = Inputs(
            fit.family, self.terms, fit.places, fit.sums_rows, weights, mean_weight
        )
        self.start = self._start(histograms[:outcomes])
        self.curvature = float(self.start.curvatures.sum())
        """The mean of v(μ) over people."""
        self.step = self._first_step(first.std)
        """The settings of the next stage."""
        self.readings: dict[int, Reading] = {}
        """By the stage's number, from 0."""
        self.tail_power = 0.0
        """How fast the longest scores grow as they get rarer: 1/α for a power law's α."""
        self._closing: list[int] = []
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
            self.step = replace(self.step, coefficients=self.solution().cautious)
        else:
            self._explore(number, stage.std, left)

    def _first_step(self, std: float) -> Step:
        """From the model without predictors, as if their columns were independent."""
        start, budgets = self.start, self.fit.budgets
        order, count = self.fit.order, len(start.intercepts)
        typical = np.append(np.zeros(count), self.terms.means) + np.eye(count, order)
        hessian = typical.T * start.curvatures @ typical
        hessian[count:, count:] += self.curvature * self.terms.covariance
        hessian_radius = self._hessian_radius(std, _EXPLORING_NOISE)
        reach = start.dispersion * math.sqrt(self.curvature * max(self.count / std / 8, 16))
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
        return _CLIPPED * std * math.sqrt(self.fit.order)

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

        whitening = self._whitening(hessian, old.hessian_radius)
        change = whitening @ colouring
        stretches = np.linalg.svd(change, compute_uv=False)
        anew = Noisy(change @ measured @ change.T, hessian_std * stretches.max() ** 2)
        self._explored = {number: reading._replace(hessian=anew)}

        tail, clipped = _Tail(reading.tally, self.count), self._clipped(std)
        residual = old.radius * tail.norm_above(self.count / 4) / math.sqrt(order)
        tolerance = _CALM_STEP * (residual if family.is_linear else math.sqrt(self.curvature))
        is_calm = length < tolerance * min(clipped, 1.0) + 1.5 * noise * math.sqrt(order)
        is_calm &= bool(abs(np.log(stretches)).max() < math.log(_CALM_STRETCH))
        clips = clipped >= 1
        is_closing = is_calm and len(self.readings) >= _FEWEST_EXPLORING
        is_closing |= left <= (_FEWEST_CLOSING if clips else _FEWEST_UNCLIPPED)
        growth = tail.norm_above(clipped if is_closing else 2 * clipped)
        growth = min(growth * np.clip(clipped**-0.25, 1, 2), 3 if clips else 30)
        self.tail_power = tail.power(clipped)
        raises = is_closing and clips and self.fit.version > 2
        exploring, closing = self.fit.budgets[:2] if clips else self.fit.budgets[2:]
        self.step = replace(
            old,
            coefficients=old.coefficients + old.whitening @ move * self._damping(length),
            whitening=whitening,
            radius=max(old.radius * growth, self._smallest_radius()),
            hessian_radius=self._hessian_radius(
                std, _CLOSING_NOISE if is_closing else _EXPLORING_NOISE
            ),
            shares=closing if is_closing else exploring,
            is_closing=is_closing,
            is_weighted=is_closing and clips and not family.is_linear,
            raised_from=1 - _RAISED * self.tail_power if raises else 1.0,
        )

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
        bend = 0.0 if family.is_linear else 0.5 / math.sqrt(self.curvature)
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
        size = abs(np.trace(latest.square.sums)) / order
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


class _Tail:
    """The distribution of the scores' norms, in units of the radius, from a stage's tally."""

    def __init__(self, tally: Noisy, count: float) -> None:
        last = max(np.flatnonzero(scales.visible(tally)), default=np.searchsorted(NORM_EDGES, 1))
        self._edges = np.log(np.append(NORM_EDGES, NORM_EDGES[-1] * math.sqrt(2)))[last::-1]
        above = np.maximum.accumulate(np.append(0.0, np.cumsum(tally.sums[last:0:-1])))
        self._above = np.log(above + max(tally.std, 0.5))
        self._fewest, self._most = min(4 * tally.std, count / 8), count / 4

    def norm_above(self, people: float) -> float:
        """The norm that this many people exceed. Where the noise hides so few, the tail is
        continued as a power law."""
        if people < 1:
            return math.exp(self._edges[0])
        people = min(people, self._most)
        seen, near, growth = self._seen(people)
        return math.exp(near + growth * math.log(seen / people, 4))

    def power(self, people: float) -> float:
        """The inverse of that law's exponent, around this many people."""
        return self._seen(min(max(people, 1.0), self._most))[2] / math.log(4)

    def _seen(self, people: float) -> tuple[float, float, float]:
        """The nearest number that the noise does not hide, the logarithm of the norm that so many
        exceed, and how far that is above the one for four times as many."""
        seen = max(people, self._fewest)
        near, far = np.interp(np.log([seen, 4 * seen]), self._above, self._edges)
        return seen, near, float(np.clip(near - far, 0.1, 0.75))


def _weights(readings: Sequence[Noisy], errors: Floats | float) -> tuple[Floats, float]:
    """By precision, where each has a further error beside its noise; and the mean's noise."""
    stds = np.array([reading.std for reading in readings])
    weights = 1 / (stds**2 + errors**2)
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
