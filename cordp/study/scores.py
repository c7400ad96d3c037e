"""What a person adds in one Newton stage of a model, and how the sums are read back.

With u = Wx, the cells are the score ψ = u·(y − μ), clipped to r; the Hessian v(μ)·uuᵀ; the square
ψψᵀ; and a tally of ‖ψ‖. Most scores are far shorter than r, so the Hessian takes the norm that
the others leave, and costs them nothing. Version 3 also counts people, events and far values.

The settings come from results that may be lies. So all arithmetic is elementwise and in a fixed
order: a matrix product would round a row by its place, which crafted coefficients can magnify.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cordp.study.families import Family, Regression
from cordp.study.intervals import Noisy
from cordp.study.scales import Amount
from cordp.study.terms import ScaledTerms, slices
from cordp.study.variables import Indices, Mask, Rows
from cordp_common.arrays import Floats

NORM_EDGES = 2.0 ** (np.arange(-27, 20) / 2)  # of the tally's bins, in units of r
MOST_LEVERAGE = 3.0  # a score that far outweighs its clipped Hessian makes the steps overshoot
FAR = 3.0  # standard deviations from which a value starts to count as far; at twice that, fully
_TALLY = len(NORM_EDGES) + 1
SEVERAL_EVENTS = 1.5


class Shares(NamedTuple):
    """The most of a person's squared norm that each part takes. The Hessian has what is left."""

    score: float
    square: float
    tally: float
    counts: float = 0.0
    """For the person, and as much again for their events."""
    far: float = 0.0
    periods: float = 0.0
    whole: float = 1.0
    """Just under 1, it spares `totals.bounded` its slower measurement."""


class Reading(NamedTuple):
    """One stage's sums. Those of its model are means over people, in its whitened coordinates."""

    coefficients: Floats
    score: Noisy
    hessian: Noisy
    square: Noisy
    tally: Noisy
    """People in each bin of ‖ψ‖. In a closing stage, the first cell has those who were clipped."""
    people: Noisy
    events: Noisy
    far: Noisy
    """For each column with a range, the people whose value is far from the others'."""
    periods: Noisy
    """The cells of a hazard's baseline, as they were added."""


class Places(NamedTuple):
    """Where each part is among a person's cells."""

    score: slice
    hessian: slice
    square: slice
    counts: slice
    far: slice
    periods: slice
    tally: slice

    @classmethod
    def of(cls, order: int, version: int, numbers: int, periods: int = 0) -> "Places":
        """For so many coefficients, columns with a range, and cells of a baseline."""
        newer = (2, numbers, periods) if version > 2 else (0, 0, 0)
        return cls(*slices([order, triangle(order), triangle(order), *newer, _TALLY]))


class Derivatives(NamedTuple):
    """A column for each person."""

    score: Floats
    hessian: Floats
    """The score and the Hessian are over their radii."""
    is_lightened: Mask
    """Whether any of the person's rows was weighted down."""
    is_large: Mask
    """Whether any has a residual that one event does not explain."""
    residuals: Floats
    risk_sets: Floats
    """These two are for a hazard's baseline. A column of residuals has a norm of at most 1, and
    the risk sets share the Hessian's."""


class People:
    """Whose each row is. People are numbered from 0, in the order of their rows."""

    def __init__(self, rows: Rows, sums_rows: bool = False) -> None:
        self.of_row: Indices = np.arange(rows.count)
        if rows.person is not None:
            self.of_row = rows.person.astype(np.intp)
        sizes = np.bincount(self.of_row)
        self.count = len(sizes)
        self.divisors = np.ones_like(sizes) if sums_rows else sizes

    def joined(self, columns: Floats) -> Floats:
        """From a column for each row to one for each person: their rows' mean, or sum."""
        if self.count == len(self.of_row):
            return columns
        return np.array([np.bincount(self.of_row, line) for line in columns]) / self.divisors

    def any(self, is_true: Mask) -> Mask:
        return np.asarray(self.joined(is_true[None].astype(np.float64))[0] > 0)


@dataclass(frozen=True, eq=False)
class Inputs:
    """What a model makes of a row, in every stage after the first."""

    family: Family
    terms: ScaledTerms
    places: Places
    sums_rows: bool
    case_weights: Amount | None
    mean_weight: float

    def weights(self, rows: Rows) -> Floats | float:
        return self.case_weights.values(rows) / self.mean_weight if self.case_weights else 1.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Step:
    """The settings of one Newton stage."""

    inputs: Inputs
    coefficients: Floats
    whitening: Floats
    radius: float
    hessian_radius: float
    most_events: float
    """The most that are counted for one person."""
    shares: Shares
    is_closing: bool = False
    is_weighted: bool = False
    """Whether a row is weighted down so far that no single event of its is clipped. Unlike
    clipping, that treats events and their absence alike, and so does not bias a true model."""
    raised_from: float = 1.0
    """A score from this share of r upward is lengthened to r, which gives back what clipping takes
    from the longer ones."""

    def cells(self, rows: Rows) -> Floats:
        """A column for each person, with a norm of at most 1 if it is finite."""
        shares, places = self.shares, self.inputs.places
        people = People(rows, self.inputs.sums_rows)
        derived = self.derivatives(rows, people)
        score, leverage = derived.score, norms(derived.hessian)
        score /= np.maximum(leverage / MOST_LEVERAGE, 1.0)
        norm = norms(score)
        is_raised = derived.is_large & (norm > self.raised_from)
        score /= np.where(is_raised, norm, np.maximum(norm, 1.0))
        length = np.where(is_raised, 1.0, np.minimum(norm, 1.0) ** 2)

        end = places.tally.start + 1 if self.is_closing else places.tally.stop
        cells, is_tallied = np.zeros((end, people.count)), np.ones(people.count, np.bool_)
        if self.is_closing:
            is_tallied = (norm > 1) | (leverage > MOST_LEVERAGE) | derived.is_lightened
            cells[-1] = math.sqrt(shares.tally) * is_tallied
        else:
            bins = np.searchsorted(NORM_EDGES, norm)
            cells[places.tally][bins, np.arange(people.count)] = math.sqrt(shares.tally)
        if shares.counts:
            cells[places.counts] = math.sqrt(shares.counts) * self._counts(rows, people)
        if shares.far and self.inputs.terms.numbers:
            cells[places.far] = math.sqrt(shares.far) * self._farness(rows, people)
        if shares.far and self.is_closing:  # the score makes room, whatever the outcome
            kept = 1 - norms(cells[places.far]) ** 2 / shares.score
            score, length = score * np.sqrt(kept), length * kept
        _, residuals, risk_sets = slices(
            [places.periods.start, len(derived.residuals), len(derived.risk_sets)]
        )
        cells[residuals] = math.sqrt(shares.periods) * derived.residuals

        taken = shares.score * length + shares.square * length**2 + shares.tally * is_tallied
        taken += norms(cells[places.counts.start : risk_sets.start]) ** 2
        if len(derived.risk_sets):
            leverage = np.sqrt(leverage**2 + norms(derived.risk_sets) ** 2)
        excess = np.maximum(leverage / np.sqrt(shares.whole - taken), 1.0)
        np.multiply(math.sqrt(shares.score), score, out=cells[places.score])
        np.divide(derived.hessian, excess, out=cells[places.hessian])
        np.divide(derived.risk_sets, excess, out=cells[risk_sets])
        if shares.square:
            upper_products(math.sqrt(shares.square) * score, score, out=cells[places.square])
        return cells

    def _counts(self, rows: Rows, people: People) -> Floats:
        events = people.joined(self.inputs.family.events(rows)[None])[0]
        return np.array([np.ones(people.count), np.minimum(events / self.most_events, 1.0)])

    def _farness(self, rows: Rows, people: People) -> Floats:
        values = abs(np.array([number.factors(rows)[0] for number in self.inputs.terms.numbers]))
        farness = people.joined(np.clip(values / FAR - 1, 0.0, 1.0))
        return farness / np.maximum(norms(farness), 1.0)

    def linear_parts(self, rows: Rows) -> tuple[Floats, Floats]:
        """β·x and Wx/r of each row, both without the intercepts."""
        whitening, values = self.whitening / self.radius, self.inputs.terms.values(rows)
        slopes, whitened = np.zeros(rows.count), np.zeros((len(whitening), rows.count))
        for place, term in enumerate(values, len(whitening) - len(values)):
            slopes += self.coefficients[place] * term
            whitened += whitening[:, place, None] * term
        return slopes, whitened

    def derivatives(self, rows: Rows, people: People) -> Derivatives:
        family, weights = self.inputs.family, self.inputs.weights(rows)
        assert isinstance(family, Regression)
        slopes, whitened = self.linear_parts(rows)
        is_lightened, is_large = np.zeros((2, rows.count), np.bool_)
        fits = family.residuals(rows, self.coefficients[: family.intercepts], slopes)
        for place, (residual, curvature, event) in enumerate(fits):
            u = weighted = whitened + self.whitening[:, place, None] / self.radius
            if self.is_weighted:
                excess = np.maximum(norms(u) * event, 1.0)
                weighted, is_lightened = u / excess, is_lightened | (excess > 1) & (curvature > 0)
            is_large |= abs(residual * weights) > SEVERAL_EVENTS * event
            left = weighted * (curvature * weights * (self.radius**2 / self.hessian_radius))
            if place == 0:
                score = people.joined(weighted * (residual * weights))
                hessian = people.joined(upper_products(left, u))
            else:
                score += people.joined(weighted * (residual * weights))
                hessian += people.joined(upper_products(left, u))
        nothing = np.zeros((0, people.count))
        flags = people.any(is_lightened), people.any(is_large)
        return Derivatives(score, hessian, *flags, nothing, nothing)

    def read(self, stage: Noisy, count: float) -> Reading:
        """The sums of `count` people's cells."""
        order, shares, places = len(self.whitening), self.shares, self.inputs.places

        def scaled(sums: Floats, unit: float, share: float) -> Noisy:
            factor = unit / math.sqrt(share) if share else 0.0
            return Noisy(sums * factor, stage.std * factor)

        score, hessian, square, counts, far, periods, tally = (stage.sums[at] for at in places)
        return Reading(
            self.coefficients,
            score=scaled(score, self.radius / count, shares.score),
            hessian=scaled(_symmetric(hessian, order), self.hessian_radius / count, 1.0),
            square=scaled(_symmetric(square, order), self.radius**2 / count, shares.square),
            tally=scaled(tally, 1.0, shares.tally),
            people=scaled(counts[:1], 1.0, shares.counts),
            events=scaled(counts[1:], self.most_events, shares.counts),
            far=scaled(far, 1.0, shares.far),
            periods=Noisy(periods, stage.std),
        )


def triangle(order: int) -> int:
    return order * (order + 1) // 2


def upper_products(left: Floats, right: Floats, out: Floats | None = None) -> Floats:
    """The upper triangle of each column's outer product, scaled to have the whole one's norm."""
    order = len(left)
    products = np.empty((triangle(order), left.shape[1])) if out is None else out
    for place, span in enumerate(slices(range(order, 0, -1))):
        np.multiply(right[place], left[place], out=products[span.start])
        np.multiply(right[place + 1 :], math.sqrt(2) * left[place], out=products[span][1:])
    return products


def _symmetric(cells: Floats, order: int) -> Floats:
    """The matrix that `upper_products` packed."""
    upper = np.zeros((order, order))
    upper[np.triu_indices(order)] = cells
    return (upper + upper.T) / np.where(np.eye(order), 2, math.sqrt(2))


def norms(columns: Floats) -> Floats:
    """Summed in the same order for any number of columns, which `sum` does not promise."""
    total = np.zeros(columns.shape[1])
    for line in columns:
        total += line * line
    return np.sqrt(total)
