"""Fits a model by Newton's method, one step to a stage, clipping to the scale that earlier show.

The first stage gives each column's scale. A few exploring stages then find rough coefficients, a
whitening W and a radius r. The closing stages keep W and r, and their steps are averaged.
docs/models.md has the method. Every party replays it from the published sums alone.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from cordp.study import families, scores
from cordp.study.blocks import StagedBlock
from cordp.study.families import CategoryTerms, Family, Start
from cordp.study.intervals import Noisy
from cordp.study.scores import NORM_EDGES, Reading, Shares, Step
from cordp.study.variables import Group, Mask, Rows, Variable
from cordp_common.arrays import Floats

STAGES = 10
_FEWEST_EXPLORING, _FEWEST_CLOSING, _FEWEST_UNCLIPPED = 2, 5, 2
_TRUNCATION = 2.0**-28  # more than a person's cell loses in becoming an integer

# These were chosen on the tuning tables of examples/model_accuracy.py.
_EXPLORING = Shares(score=0.25, square=0.0, tally=0.35)
_CLOSING = Shares(score=0.86, square=0.08, tally=0.04)
_UNCLIPPED = Shares(score=0.6, square=0.3, tally=0.01)
_CLIPPED = 2.6  # people to clip, over √d times the noise in one stage's count
_EXPLORING_NOISE, _CLOSING_NOISE = 0.3, 0.5  # the spectral norm of a whitened Hessian's noise
_CALM_STEP, _CALM_STRETCH = 0.3, 2.0
_PERIOD_PADDING = 0.7  # the periods' intercepts are not reported, and so may be noisier


@dataclass(frozen=True)
class Fit(StagedBlock):
    """A model's cells: a histogram of each column, and in later stages those of `scores.py`."""

    family: Family
    predictors: tuple[Variable, ...]

    @property
    def columns(self) -> tuple[Variable, ...]:
        return (*self.family.columns, *self.predictors)

    @property
    def stages(self) -> int:
        return STAGES

    @cached_property
    def spans(self) -> list[slice]:
        """Where each predictor's terms are among the coefficients, after the intercepts."""
        sizes = (len(families.term_names(column)) for column in self.predictors)
        return _slices([self.family.intercepts, *sizes])[1:]

    @property
    def order(self) -> int:
        """d, the number of coefficients."""
        return int(self.spans[-1].stop) if self.spans else self.family.intercepts

    @cached_property
    def histograms(self) -> list[slice]:
        """The first stage's cells: the count, the outcome, and then each predictor."""
        return _slices([1, self.family.cell_count, *map(families.cell_count, self.predictors)])

    @cached_property
    def width(self) -> int:
        return max(int(self.histograms[-1].stop), scores.cell_count(self.order))

    def used(self, rows: Rows) -> Mask:
        return self.family.used(rows, self.predictors)

    def within(self, group: Group) -> "Fit":
        """The model without the predictors that are constant in the group."""
        return replace(self, predictors=tuple(p for p in self.predictors if p.name not in group))

    def stage(
        self, earlier: Sequence[Noisy], stages: int, group: Group
    ) -> Callable[[Rows], Floats]:
        fit = self.within(group)
        cells_of: Callable[[Rows], Floats] = fit._first_cells
        if earlier:
            progress = Progress(fit, earlier, stages)
            cells_of = partial(progress.step.cells, fit.family, progress.terms)

        def vectors(rows: Rows) -> Floats:
            cells = cells_of(rows)
            lines = np.zeros((cells.shape[1], self.width))
            lines[:, : len(cells)] = cells.T
            return lines

        return vectors

    def _first_cells(self, rows: Rows) -> Floats:
        """A column for each person, with their rows' mean in each histogram."""
        people, columns = scores.People(rows), [families.cell_of(p, rows) for p in self.predictors]
        cells = np.zeros((self.histograms[-1].stop, people.count))
        for span, place in zip(
            self.histograms, [0, self.family.cell_of(rows), *columns], strict=True
        ):
            np.add.at(cells, (span.start + place, people.of_row), 1.0)
        cells /= people.sizes * math.sqrt(len(self.histograms))
        return cells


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
    clipped: Noisy
    """The share of people."""


class Progress:
    """A fit as the sums of its stages so far leave it, of a study that has `stages` in all."""

    def __init__(self, fit: Fit, earlier: Sequence[Noisy], stages: int) -> None:
        scale = math.sqrt(len(fit.histograms))
        rounding = _TRUNCATION * abs(float(earlier[0].sums[0]))  # above the noise, at a huge ε
        first, *later = (Noisy(sums, max(std, rounding)) for sums, std in earlier)
        total, outcome, *columns = (
            Noisy(first.sums[span] * scale, first.std * scale) for span in fit.histograms
        )
        self.fit, self.count_std = fit, total.std
        self.count = max(float(total.sums[0]), total.std, 1.0)
        self.terms = [
            families.terms_of(column, histogram, self.count)
            for column, histogram in zip(fit.predictors, columns, strict=True)
        ]
        start = fit.family.start(outcome, self.count)
        self.curvature = float(start.curvatures.sum())
        """The mean of v(μ) over people."""
        self.step = self._first_step(start, first.std)
        """The settings of the next stage."""
        self._readings: list[Reading] = []
        """The last exploring stage's, with its Hessian whitened anew, and the closing stages'."""
        for taken, stage in enumerate(later, 1):
            reading = self.step.read(stage, self.count)
            if self.step.is_closing:
                self._readings.append(reading)
                self.step = replace(self.step, coefficients=self.solution().cautious)
            else:
                self._explore(reading, stage.std, taken, left=stages - 1 - taken)

    def _first_step(self, start: Start, std: float) -> Step:
        """From the model without predictors, as if those were independent."""
        order, count = self.fit.order, len(start.intercepts)
        means = np.concatenate([np.zeros(count), *(terms.means for terms in self.terms)])
        typical = means + np.eye(count, order)
        hessian = typical.T * start.curvatures @ typical
        for terms, span in zip(self.terms, self.fit.spans, strict=True):
            hessian[span, span] += self.curvature * terms.covariance
        hessian_radius = self._hessian_radius(std, _EXPLORING_NOISE)
        return Step(
            coefficients=np.append(start.intercepts, np.zeros(order - count)),
            whitening=self._whitening(hessian, hessian_radius),
            radius=max(3 * math.sqrt(order) * start.dispersion, 2 * self._smallest_radius()),
            hessian_radius=hessian_radius,
            shares=_EXPLORING,
        )

    def _explore(self, reading: Reading, std: float, taken: int, left: int) -> None:
        """Takes a Newton step, and fits the whitening and the radius to what the stage showed.

        Closing begins once neither the coefficients nor the whitening change much.
        """
        old, order, family = self.step, self.fit.order, self.fit.family
        (score, noise), (measured, hessian_std) = reading.score, reading.hessian
        raised = _power(measured, 1, hessian_std * math.sqrt(order))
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
        self._readings = [reading._replace(hessian=anew)]

        tail, clipped = _Tail(reading.tally, self.count), _CLIPPED * std * math.sqrt(order)
        residual = old.radius * tail.norm_above(self.count / 4) / math.sqrt(order)
        tolerance = _CALM_STEP * (residual if family.is_linear else math.sqrt(self.curvature))
        is_calm = length < tolerance * min(clipped, 1.0) + 1.5 * noise * math.sqrt(order)
        is_calm &= bool(abs(np.log(stretches)).max() < math.log(_CALM_STRETCH))
        clips = clipped >= 1
        is_closing = is_calm and taken >= _FEWEST_EXPLORING
        is_closing |= left <= (_FEWEST_CLOSING if clips else _FEWEST_UNCLIPPED)
        growth = tail.norm_above(clipped if is_closing else 2 * clipped)
        growth = min(growth * np.clip(clipped**-0.25, 1, 2), 3 if clips else 30)
        self.step = Step(
            coefficients=old.coefficients + old.whitening @ move * self._damping(length),
            whitening=whitening,
            radius=max(old.radius * growth, self._smallest_radius()),
            hessian_radius=self._hessian_radius(
                std, _CLOSING_NOISE if is_closing else _EXPLORING_NOISE
            ),
            shares=(_CLOSING if clips else _UNCLIPPED) if is_closing else _EXPLORING,
            is_closing=is_closing,
            is_weighted=is_closing and clips and not family.is_linear,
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
        for terms, span in zip(self.terms, self.fit.spans, strict=True):
            means = typical[span]
            if isinstance(terms, CategoryTerms):
                pad(span, np.zeros_like(means), least - (1 - means.sum()))
                for category, share in zip(np.eye(len(means)), means, strict=True):
                    pad(span, category, least - share)
            elif terms.is_flag:
                variance = hessian[span, span].item() / curvature - means.item() ** 2
                far_end = math.copysign(2, -terms.scale.centre) / terms.scale.std
                pad(span, means + far_end, least - variance / far_end**2)
        return _power(padded, -0.5, 1e-10 * np.trace(padded) / len(padded))

    def solution(self) -> Solution:
        """Averages the closing stages' Newton steps, each by its precision.

        A stage that stood far from the others' end counts for less, as its step is less exact.
        """
        whitening, family, order = self.step.whitening, self.fit.family, self.fit.order
        _, *closing = self._readings
        latest, colouring = closing[-1], np.linalg.inv(whitening)
        places = (
            np.array([r.coefficients - latest.coefficients for r in self._readings]) @ colouring
        )
        bend = 0.0 if family.is_linear else 0.5 / math.sqrt(self.curvature)
        drifts = bend * np.linalg.norm(places, axis=1)
        hessian = _pooled([reading.hessian for reading in self._readings], drifts)
        # Periods without events leave many eigenvalues near zero, and the noise spreads those.
        floor = max(2.5, math.sqrt(2 * order)) if family.intercepts > 1 else 2.5
        raised = _power(hessian.sums, 1, floor * hessian.std)
        inverse, places = _power(hessian.sums, -1, floor * hessian.std), places[1:]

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
            square=_pooled([reading.square for reading in closing], changes),
            score_std=math.hypot(noise, hessian.std * np.linalg.norm(last_move)),
            last_move=last_move,
            clipped=_pooled(list(clipped), drifts[1:] / 50),
        )


class _Tail:
    """The distribution of the scores' norms, in units of the radius, from a stage's tally."""

    def __init__(self, tally: Noisy, count: float) -> None:
        last = max(np.flatnonzero(families.visible(tally)), default=np.searchsorted(NORM_EDGES, 1))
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
        seen = max(people, self._fewest)
        near, far = np.interp(np.log([seen, 4 * seen]), self._above, self._edges)
        return math.exp(near + np.clip(near - far, 0.1, 0.75) * math.log(seen / people, 4))


def _weights(readings: Sequence[Noisy], errors: Floats) -> tuple[Floats, float]:
    """By precision, where each has a further error beside its noise; and the mean's noise."""
    stds = np.array([reading.std for reading in readings])
    weights = 1 / (stds**2 + errors**2)
    weights /= weights.sum()
    return weights, float(np.linalg.norm(weights * stds))


def _pooled(readings: Sequence[Noisy], errors: Floats) -> Noisy:
    weights, std = _weights(readings, errors)
    return Noisy(np.tensordot(weights, np.array([reading.sums for reading in readings]), 1), std)


def _power(matrix: Floats, exponent: float, floor: float) -> Floats:
    """A symmetric matrix's symmetric power, once its eigenvalues are raised to the floor."""
    values, vectors = np.linalg.eigh(matrix)
    power: Floats = vectors * np.maximum(values, floor) ** exponent @ vectors.T
    return power


def _slices(sizes: Iterable[int]) -> list[slice]:
    ends = itertools.accumulate(sizes, initial=0)
    return list(itertools.starmap(slice, itertools.pairwise(ends)))
