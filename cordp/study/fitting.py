"""Fits a model by Newton's method, one step to a stage, clipping to the scale that earlier show.

The first stage gives each column's scale. A few exploring stages then find the coefficients, a
whitening W and a radius r. The closing stages keep W and r, and their steps are averaged.
docs/models.md has the method. Every party replays it from the published sums alone.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cordp.study import families
from cordp.study.analysis import StagedBlock
from cordp.study.design import Group, Mask, Rows, Variable
from cordp.study.families import Family, NumberTerm, Terms
from cordp.study.intervals import Noisy
from cordp_common.arrays import Floats

STAGES = 10
_FEWEST_EXPLORING, _FEWEST_CLOSING = 2, 5
_NORM_EDGES = 2.0 ** (np.arange(-27, 20) / 2)  # in units of the radius
_TALLY = len(_NORM_EDGES) + 1
_TRUNCATION = 2.0**-28  # the most that a person's cell loses in becoming an integer

SMALLEST = 0.7
CLIPPED = 4.0
"""The radius is to clip this many people, times the closing noise of a count, times √d."""
EXPLORING_NOISE, CLOSING_NOISE = 0.3, 0.5
"""The spectral norm that one stage's noise is to have in the whitened Hessian."""
RARE = 2.0
WEIGHTED = True
LEVERAGE = 2.0
CALM = 0.3
PRIOR = 2.0


class Shares(NamedTuple):
    """The most of a person's squared norm that each part takes. The Hessian has what is left."""

    score: float
    square: float
    tally: float


_EXPLORING = Shares(score=0.25, square=0.0, tally=0.35)
_CLOSING = Shares(score=0.86, square=0.08, tally=0.04)
_UNCLIPPED = Shares(score=0.6, square=0.3, tally=0.01)


@dataclass(frozen=True)
class Fit(StagedBlock):
    """A model's cells: the score, the Hessian, the score's square, and a tally of its norm."""

    family: Family
    predictors: tuple[Variable, ...]

    @property
    def columns(self) -> tuple[Variable, ...]:
        return (*self.family.columns, *self.predictors)

    @property
    def stages(self) -> int:
        return STAGES

    @cached_property
    def order(self) -> int:
        """d, the number of coefficients."""
        return self.family.intercepts + sum(len(families.term_names(p)) for p in self.predictors)

    @cached_property
    def histograms(self) -> list[slice]:
        """The first stage's cells: the count, the outcome, and then each predictor."""
        sizes = [1, self.family.cell_count, *map(families.cell_count, self.predictors)]
        return list(itertools.starmap(slice, itertools.pairwise([0, *np.cumsum(sizes).tolist()])))

    @cached_property
    def width(self) -> int:
        return max(int(self.histograms[-1].stop), self.order * (self.order + 2) + _TALLY)

    def used(self, rows: Rows) -> Mask:
        return self.family.used(rows, self.predictors)

    def within(self, group: Group) -> "Fit":
        """The model without the predictors that are constant in the group."""
        return replace(self, predictors=tuple(p for p in self.predictors if p.name not in group))

    def stage(
        self, earlier: Sequence[Noisy], stages: int, group: Group
    ) -> Callable[[Rows], Floats]:
        model = self.within(group)
        cells_of = Progress.after(model, earlier, stages).cells if earlier else model.first_cells

        def vectors(rows: Rows) -> Floats:
            cells = cells_of(rows)
            lines = np.zeros((cells.shape[1], self.width))
            lines[:, : len(cells)] = cells.T
            return lines

        return vectors

    def first_cells(self, rows: Rows) -> Floats:
        """A column for each person, with a one in each histogram."""
        places = [
            0,
            self.family.cell_of(rows),
            *(families.cell_of(p, rows) for p in self.predictors),
        ]
        person, sharing = _people(rows)
        cells = np.zeros((self.histograms[-1].stop, len(sharing)))
        for histogram, place in zip(self.histograms, places, strict=True):
            np.add.at(cells, (histogram.start + place, person), 1.0)
        return cells / (sharing * math.sqrt(len(places)))


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """What a person's vector depends on in one Newton stage."""

    coefficients: Floats
    whitening: Floats
    radius: float
    """r, the norm to which a whitened score is clipped."""
    hessian_radius: float
    shares: Shares
    is_closing: bool = False
    is_weighted: bool = False
    """Whether a row is weighted down so far that no single event of its is clipped. Unlike
    clipping, that treats events and their absence alike, and so does not bias a true model."""


class Reading(NamedTuple):
    """One Newton stage's sums, as means over people in its whitened coordinates."""

    coefficients: Floats
    score: Noisy
    hessian: Noisy
    square: Noisy
    tally: Noisy
    """In people."""


class Solution(NamedTuple):
    """The closing stages taken together, in their whitened coordinates."""

    coefficients: Floats
    """In the terms' own coordinates."""
    cautious: Floats
    """The same, drawn toward the closing stages' start as far as the noise warrants."""
    hessian: Noisy
    inverse: Floats
    square: Noisy
    score_std: float
    """The noise in the mean of the scores, with the Hessian's noise over the step taken."""
    step: Floats
    """From the mean of the places where the stages stood, to the coefficients."""
    clipped: Noisy
    """The share of people."""


@dataclass(eq=False)
class Progress:
    """A fit as the published sums of its stages so far leave it."""

    model: Fit
    count: float
    count_std: float
    terms: list[Terms]
    stages_left: int
    settings: Settings = field(init=False)
    explored: int = 0
    closing: list[Reading] = field(default_factory=list)
    handover: Reading = field(init=False)
    """The last exploring stage, with its Hessian in the next stage's coordinates."""
    curvature: float = 1.0
    """The mean of v(μ) over people."""

    @classmethod
    def after(cls, model: Fit, earlier: Sequence[Noisy], stages: int) -> "Progress":
        first, *later = (_with_truncation(stage, earlier[0]) for stage in earlier)
        scale = math.sqrt(len(model.histograms))
        total, outcome, *columns = (
            Noisy(first.sums[cells] * scale, first.std * scale) for cells in model.histograms
        )
        count = max(float(total.sums[0]), total.std, 1.0)
        terms = list(map(families.terms_of, model.predictors, columns, itertools.repeat(count)))
        progress = cls(model, count, total.std, terms, stages - 1)
        progress._start(model.family.start(outcome, count), first.std)
        for stage in later:
            progress._advance(stage)
        return progress

    @cached_property
    def spans(self) -> list[slice]:
        """Where each predictor's terms are among the coefficients."""
        ends = np.cumsum([self.model.family.intercepts, *(len(t.means) for t in self.terms)])
        return list(itertools.starmap(slice, itertools.pairwise(ends.tolist())))

    def cells(self, rows: Rows) -> Floats:
        """A column for each person in the next stage, with a norm of at most 1."""
        settings, shares = self.settings, self.settings.shares
        score, hessian, is_lightened = self._derivatives(rows)
        leverage = np.sqrt(_squared_norms(hessian))
        # A score that far outweighs its clipped Hessian would make Newton's steps overshoot.
        score /= np.maximum(leverage / LEVERAGE, 1.0)
        norm = np.sqrt(_squared_norms(score))
        score /= np.maximum(norm, 1.0)
        square = math.sqrt(shares.square) * _upper_products(score, score)
        tally = np.zeros((_TALLY, len(norm)))
        if settings.is_closing:
            tally[0] = (norm > 1) | (leverage > LEVERAGE) | is_lightened
        else:
            tally[np.searchsorted(_NORM_EDGES, norm), np.arange(len(norm))] = 1.0
        length = np.minimum(norm, 1.0) ** 2
        taken = shares.score * length + shares.square * length**2 + shares.tally * tally.max(axis=0)
        hessian /= np.maximum(leverage / np.sqrt(1 - taken), 1.0)
        parts = (math.sqrt(shares.score) * score, hessian, square, math.sqrt(shares.tally) * tally)
        return np.vstack(parts)

    def _derivatives(self, rows: Rows) -> tuple[Floats, Floats, Mask]:
        """Each person's mean whitened score and Hessian, over their radii, and whether any of
        their rows was weighted down."""
        settings, family = self.settings, self.model.family
        whitening, count = settings.whitening / settings.radius, family.intercepts
        slopes, whitened = np.zeros(rows.count), np.zeros((self.model.order, rows.count))
        # A matrix product would round a row by its place, which crafted coefficients can magnify.
        for place, values in enumerate((v for t in self.terms for v in t.values(rows)), count):
            slopes += settings.coefficients[place] * values
            whitened += whitening[:, place, None] * values
        score = hessian = np.zeros(1)
        is_lightened = np.zeros((1, rows.count), np.bool_)
        fits = family.residuals(rows, settings.coefficients[:count], slopes)
        for place, (residual, curvature, event) in enumerate(fits):
            u = weighted = whitened + whitening[:, place, None]
            if settings.is_weighted:
                excess = np.maximum(np.sqrt(_squared_norms(u)) * event, 1.0)
                weighted, is_lightened = u / excess, is_lightened | (excess > 1) & (curvature > 0)
            score = score + _averaged(weighted * residual, rows)
            factor = curvature * (settings.radius**2 / settings.hessian_radius)
            hessian = hessian + _upper_products(weighted * factor, u, rows)
        return score, hessian, _averaged(is_lightened * 1.0, rows)[0] > 0

    def _start(self, start: families.Start, std: float) -> None:
        order, count = self.model.order, len(start.intercepts)
        self.curvature = float(start.curvatures.sum())
        means = np.concatenate([np.zeros(count), *(terms.means for terms in self.terms)])
        typical = means + np.eye(count, order)
        hessian = typical.T * start.curvatures @ typical
        for terms, span in zip(self.terms, self.spans, strict=True):
            hessian[span, span] += self.curvature * terms.covariance
        hessian_radius = self._hessian_radius(std, EXPLORING_NOISE)
        self.settings = Settings(
            coefficients=np.append(start.intercepts, np.zeros(order - count)),
            whitening=self._whitening(hessian, hessian_radius),
            radius=max(3 * math.sqrt(order) * start.dispersion, 2 * self._smallest_radius()),
            hessian_radius=hessian_radius,
            shares=_EXPLORING,
        )

    def _advance(self, stage: Noisy) -> None:
        self.stages_left -= 1
        reading = self._read(stage)
        if not self.settings.is_closing:
            self._explore(reading, stage.std)
            return
        self.closing.append(reading)
        self.settings = replace(self.settings, coefficients=self.solution().cautious)

    def _read(self, stage: Noisy) -> Reading:
        settings, order = self.settings, self.model.order
        ends = np.cumsum([order, *[order * (order + 1) // 2] * 2, _TALLY])
        score, hessian, square, tally, _ = np.split(stage.sums, ends)
        shares, radius = settings.shares, settings.radius

        def scaled(sums: Floats, unit: float, share: float) -> Noisy:
            factor = unit / math.sqrt(share) if share else 0.0
            return Noisy(sums * factor, stage.std * factor)

        return Reading(
            settings.coefficients,
            scaled(score, radius / self.count, shares.score),
            scaled(_symmetric(hessian, order), settings.hessian_radius / self.count, 1.0),
            scaled(_symmetric(square, order), radius**2 / self.count, shares.square),
            scaled(tally, 1.0, shares.tally),
        )

    def _explore(self, reading: Reading, std: float) -> None:
        """Takes a Newton step, and fits the whitening and the radius to what the stage showed."""
        old, order, family = self.settings, self.model.order, self.model.family
        self.explored += 1
        raised = _power(reading.hessian.sums, 1, reading.hessian.std * math.sqrt(2 * order) * 0.7)
        colouring = np.linalg.inv(old.whitening)
        hessian = colouring @ raised @ colouring
        self.curvature = float(hessian[: family.intercepts, : family.intercepts].sum())
        score, noise = reading.score
        signal = max(score @ score / order - noise**2, noise**2 / 2)
        step = np.linalg.solve(raised + noise**2 / signal * np.eye(order), score)
        length = math.sqrt(step @ raised @ step)
        whitening = self._whitening(hessian, old.hessian_radius)
        change = whitening @ colouring
        stretches = np.linalg.svd(change, compute_uv=False)
        self.handover = reading._replace(
            hessian=Noisy(
                change @ reading.hessian.sums @ change.T, reading.hessian.std * stretches.max() ** 2
            )
        )
        clipped = CLIPPED * std * math.sqrt(order / (_CLOSING.score * 6))
        clips = clipped >= 1
        typical = old.radius * _norm_above(reading.tally, self.count / 4, self.count)
        unit = typical / math.sqrt(order) if family.is_linear else math.sqrt(self.curvature)
        is_calm = (
            length < CALM * min(clipped, 1.0) * unit + 1.5 * noise * math.sqrt(order)
            and 0.6 < stretches.min() <= stretches.max() < 1.7
        )
        is_closing = self.stages_left <= (_FEWEST_CLOSING if clips else 2) or (
            is_calm and self.explored >= _FEWEST_EXPLORING
        )
        growth = _norm_above(reading.tally, clipped * (1 if is_closing else 3), self.count)
        growth = min(growth * np.clip(clipped**-0.25, 1, 2), 3 if clips else 30)
        noise_wanted = CLOSING_NOISE if is_closing else EXPLORING_NOISE
        self.settings = Settings(
            coefficients=old.coefficients + old.whitening @ step * self._damping(length),
            whitening=whitening,
            radius=max(old.radius * growth, self._smallest_radius()),
            hessian_radius=self._hessian_radius(std, noise_wanted),
            shares=_EXPLORING if not is_closing else _CLOSING if clips else _UNCLIPPED,
            is_closing=is_closing,
            is_weighted=WEIGHTED and is_closing and clips and not family.is_linear,
        )

    def _damping(self, length: float) -> float:
        """The share to take of a step of this length in the Hessian's norm."""
        limit = self.model.family.largest_step * math.sqrt(self.curvature)
        return min(1.0, limit / length) if length else 1.0

    def _smallest_radius(self) -> float:
        """One event's score, at a typical row, is never far above the radius."""
        if self.model.family.is_linear:
            return 1e-9
        return SMALLEST * math.sqrt(self.model.order / max(self.curvature, 1e-9))

    def _hessian_radius(self, std: float, noise: float) -> float:
        """As noise fades, the radius grows more slowly than it could, so that both errors fade."""
        order = self.model.order
        affordable = noise * self.count / (std * math.sqrt(2 * order))
        radius = min(affordable, math.sqrt(affordable * 8 * order), 4 * self.count)
        return max(radius, 2.0 * order)

    def _whitening(self, hessian: Floats, hessian_radius: float) -> Floats:
        """The symmetric H^(−1/2), after rare values are given a least share of H.

        Otherwise their few people would get long vectors, and be clipped more at every stage.
        """
        count, order = self.model.family.intercepts, self.model.order
        least = min(RARE / hessian_radius, 0.1)
        total = hessian[:count].sum(axis=0)
        curvature = total[:count].sum()
        typical, padded = total / curvature, hessian.copy()

        def pad(span: slice, values: Floats, share: float) -> None:
            row = typical.copy()
            row[span] = values
            padded[:] += max(least - share, 0.0) * curvature * np.outer(row, row)

        for place, values in enumerate(np.eye(count)):
            pad(slice(0, count), values, typical[place] / 2)
        for terms, span in zip(self.terms, self.spans, strict=True):
            shares = typical[span]
            if isinstance(terms, NumberTerm):
                if terms.is_flag:
                    variance = hessian[span, span].item() / curvature - shares.item() ** 2
                    reach = math.copysign(2, -terms.scale.centre) / terms.scale.std
                    pad(span, shares + reach, variance / reach**2)
                continue
            pad(span, np.zeros_like(shares), 1 - shares.sum())
            for values, share in zip(np.eye(len(shares)), shares, strict=True):
                pad(span, values, share)
        return _power(padded, -0.5, 1e-10 * np.trace(padded) / order)

    def solution(self) -> Solution:
        """Averages the closing stages' Newton steps, each by its precision.

        A stage that began far from the others' end counts for less, as its step is less exact.
        """
        readings, whitening = self.closing, self.settings.whitening
        latest, colouring = readings[-1], np.linalg.inv(whitening)
        everyone = [self.handover, *readings]
        places = np.array([colouring @ (r.coefficients - latest.coefficients) for r in everyone])
        bend = 0.0 if self.model.family.is_linear else 1 / math.sqrt(self.curvature)
        drifts = bend * np.linalg.norm(places, axis=1)
        hessian = _pooled([r.hessian for r in everyone], drifts / 2)
        places, drifts = places[1:], drifts[1:]
        inverse = _power(hessian.sums, -1, 2.5 * hessian.std)
        ends = places + np.array([r.score.sums for r in readings]) @ inverse
        distances = np.linalg.norm(places - ends[-1], axis=1)
        errors = distances * (hessian.std + bend * distances / (2 * math.sqrt(len(inverse))))
        weights = 1 / (np.array([r.score.std for r in readings]) ** 2 + errors**2)
        weights /= weights.sum()
        end = weights @ ends
        noise = np.linalg.norm(weights * [r.score.std for r in readings])
        raised = np.linalg.inv(inverse)
        pull = raised @ (end - places[0])
        ridge = noise**2 / max(pull @ pull / len(pull), (PRIOR * latest.score.std) ** 2)
        cautious = places[0] + np.linalg.solve(raised + ridge * np.eye(len(pull)), pull)
        cautious *= self._damping(float(np.linalg.norm(cautious)))
        size = np.trace(latest.square.sums) / len(inverse)
        return Solution(
            coefficients=latest.coefficients + whitening @ end,
            cautious=latest.coefficients + whitening @ cautious,
            hessian=hessian,
            inverse=inverse,
            square=_pooled([r.square for r in readings], abs(size) * self._moved(distances, size)),
            score_std=math.hypot(noise, hessian.std * np.linalg.norm(end - weights @ places)),
            step=end - weights @ places,
            clipped=_pooled(
                [Noisy(r.tally.sums[:1] / self.count, r.tally.std / self.count) for r in readings],
                drifts / 100,
            ),
        )

    def _moved(self, distances: Floats, size: float) -> Floats:
        if self.model.family.is_linear:
            return distances**2 / max(abs(size), 1e-300)
        return distances / math.sqrt(self.curvature) / 2


def _with_truncation(stage: Noisy, first: Noisy) -> Noisy:
    """At a huge ε, the rounding of each person's cells outweighs the noise."""
    return Noisy(stage.sums, max(stage.std, _TRUNCATION * abs(float(first.sums[0]))))


def _pooled(readings: Sequence[Noisy], errors: Floats) -> Noisy:
    """The mean by precision, where each reading has a further error beside its noise."""
    stds = np.array([reading.std for reading in readings])
    weights = 1 / (stds**2 + errors**2)
    weights /= weights.sum()
    mean = np.tensordot(weights, [reading.sums for reading in readings], 1)
    return Noisy(mean, float(np.linalg.norm(weights * stds)))


def _norm_above(tally: Noisy, people: float, count: float) -> float:
    """The norm, in units of the radius, that about this many people's scores exceed.

    Where so few are lost in the noise, the tail is continued as a power law.
    """
    seen = np.flatnonzero(families.visible(tally))
    if not seen.size:
        return 1.0
    edges = np.log(np.append(_NORM_EDGES, _NORM_EDGES[-1] * math.sqrt(2)))[: seen[-1] + 1]
    if people < 1:
        return math.exp(edges[-1])
    above = np.maximum.accumulate(np.cumsum(tally.sums[seen[-1] :: -1]))
    above = np.log(np.maximum(np.append(0.0, above[:-1]), 0.0) + max(tally.std, 0.5))
    people = min(people, count / 4)
    measurable = max(people, min(4 * tally.std, count / 8))
    near, far = np.interp(np.log([measurable, 4 * measurable]), above, edges[::-1])
    return math.exp(near + np.clip(near - far, 0.1, 0.6) * math.log(measurable / people, 4))


def _power(matrix: Floats, exponent: float, floor: float) -> Floats:
    """A symmetric matrix's symmetric power, once its eigenvalues are raised to the floor."""
    values, vectors = np.linalg.eigh(matrix)
    power: Floats = vectors * np.maximum(values, floor) ** exponent @ vectors.T
    return power


def _people(rows: Rows) -> tuple[np.ndarray, Floats]:
    """Each row's person, and each person's number of rows."""
    person = np.arange(rows.count) if rows.person is None else rows.person
    return person, np.bincount(person).astype(np.float64)


def _averaged(values: Floats, rows: Rows | None) -> Floats:
    """From a column for each row to one for each person, adding their rows in order."""
    if rows is None or rows.person is None:
        return values
    person, sharing = _people(rows)
    if len(sharing) == rows.count:
        return values
    cells = person + len(sharing) * np.arange(len(values))[:, None]
    return np.bincount(cells.ravel(), values.ravel()).reshape(len(values), -1) / sharing


def _upper_products(left: Floats, right: Floats, rows: Rows | None = None) -> Floats:
    """The upper triangle of each column's outer product, with the whole matrix's norm."""
    lines: list[Floats] = []
    for place, values in enumerate(left):
        products = right[place:] * (math.sqrt(2) * values)
        products[0] = right[place] * values
        lines.append(_averaged(products, rows))
    return np.vstack(lines)


def _symmetric(cells: Floats, order: int) -> Floats:
    """The matrix that `_upper_products` packed."""
    upper = np.zeros((order, order))
    upper[np.triu_indices(order)] = cells
    return (upper + upper.T) / np.where(np.eye(order), 2, math.sqrt(2))


def _squared_norms(columns: Floats) -> Floats:
    """Summed in the same order for any number of columns, which `sum` does not promise."""
    total = np.zeros(columns.shape[1])
    for line in columns:
        total += line * line
    return total
