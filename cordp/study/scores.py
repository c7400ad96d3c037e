"""What a person adds in one Newton stage of a model, and how the sums are read back.

With u = Wx, the cells are the score ψ = u·(y − μ), clipped to r; the Hessian v(μ)·uuᵀ; the square
ψψᵀ; and a tally of ‖ψ‖. Most scores are far shorter than r, so the Hessian takes the norm that
the others leave, and costs them nothing. Version 3 also counts people, events and far values.

The settings come from results that may be lies. So all arithmetic is elementwise and in a fixed
order: a matrix product would round a row by its place, which crafted coefficients can magnify.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cordp.study.families import Family, Regression
from cordp.study.intervals import Noisy
from cordp.study.scales import Amount, visible
from cordp.study.terms import Factors, ScaledTerms, slices
from cordp.study.variables import Indices, Mask, Rows
from cordp_common.arrays import Floats

NORM_EDGES = 2.0 ** (np.arange(-27, 20) / 2)  # of the tally's bins, in units of r
MOST_LEVERAGE = 3.0  # a score that far outweighs its clipped Hessian makes the steps overshoot
FAR = 3.0  # standard deviations from which a value starts to count as far; at twice that, fully
LONGEST_EXCESS = 2.0  # in radii: what is counted of the length that clipping takes from a score
_TALLY = len(NORM_EDGES) + 1
_USUAL, _USUAL_BEYOND = 3.3, 4.0  # standard deviations of a count that are not clipped


class Shares(NamedTuple):
    """The most of a person's squared norm that each part takes. The Hessian has what is left."""

    score: float
    square: float
    tally: float
    counts: float = 0.0
    """For the person, and as much again for their events."""
    far: float = 0.0
    excess: float = 0.0
    periods: float = 0.0
    whole: float = 1.0
    """Just under 1, it spares `totals.bounded` its slower measurement."""


class Reading(NamedTuple):
    """One stage's sums. Those of its model are means over people, in its whitened coordinates.

    A part that the stage left out has a standard deviation of 0.
    """

    coefficients: Floats
    radius: float
    score: Noisy
    hessian: Noisy
    square: Noisy
    tally: Noisy
    """People in each bin of ‖ψ‖. In a closing stage, one cell has those who were clipped."""
    excess: Noisy
    """In a closing stage, the total length that clipping took from the scores."""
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
    excess: slice
    tally: slice

    @classmethod
    def of(
        cls, order: int, matrices: int, others: Sequence[int], excess: int = 0, tally: int = _TALLY
    ) -> "Places":
        """For so many coefficients, with both matrices, the Hessian alone, or neither. `others` has
        the lengths of the counts, the far values and the periods."""
        hessian, square = (triangle(order) * (matrices > place) for place in range(2))
        return cls(*slices([order, hessian, square, *others, excess, tally]))


class Derivatives(NamedTuple):
    """A column for each person."""

    score: Floats
    """Over the radius."""
    is_lightened: Mask
    """Whether any of the person's rows was weighted down for the sake of one event."""
    residuals: Floats
    risk_sets: Floats
    """These two are for a hazard's baseline. A column of residuals has a norm of at most 1, and
    the risk sets share the Hessian's."""
    leverage: Floats | None = None
    """The Hessian's norm, where there is a quicker way to it than through its cells."""


class UsualResidual(NamedTuple):
    """A few standard deviations of a negative binomial count, over a long exposure.

    It is not the row's own exposure, which an event may have cut short, as when people leave after
    one. A weight that heeded that would favour those with events, and bias a true model.
    """

    dispersion: float
    """The variance over the mean, of a count that has the typical mean."""
    typical: float
    tail: float
    """The length of the scores' tail, over the usual one."""
    most_growth: float
    """The most that the variance over the mean grows by, with the mean."""
    exposure: float

    def at(self, rate: Floats | float) -> Floats:
        """What is beyond Poisson's variance has a longer tail, and grows with the mean."""
        mean = rate * self.exposure
        beyond = max(self.dispersion - 1, 0.0) * np.minimum(mean / self.typical, self.most_growth)
        spread = _USUAL**2 * min(self.dispersion, 1.0) + (_USUAL_BEYOND * self.tail) ** 2 * beyond
        return np.asarray(np.sqrt(mean * spread))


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
    others: Sequence[int]
    """The lengths of the parts of `Places` that version 3 adds."""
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
    usual: UsualResidual | None = None
    """For counts, a residual up to this one is not clipped either. Otherwise clipping would fall
    on the rows with high means, and flatten every slope."""
    is_lean: bool = False
    """Whether both matrices and the far values are known well enough, and left out to save the
    sites' time."""

    @cached_property
    def places(self) -> Places:
        """Version 2 keeps a place for the square in the stages that leave it zero."""
        others = self.inputs.others
        matrices = 0 if self.is_lean else 2 if self.is_closing or not any(others) else 1
        excess, tally = int(self.shares.excess > 0), 1 if self.is_closing else _TALLY
        return Places.of(len(self.whitening), matrices, others, excess, tally)

    def cells(self, rows: Rows) -> Floats:
        """A column for each person, with a norm of at most 1 if it is finite."""
        shares, places = self.shares, self.places
        people, factors = People(rows, self.inputs.sums_rows), self.inputs.terms.factors(rows)
        cells = np.zeros((places.tally.stop, people.count))
        derived = self.derivatives(rows, people, factors, hessian=cells[places.hessian])
        score, leverage = derived.score, derived.leverage
        if leverage is None:
            leverage = norms(cells[places.hessian])
        _shorten(score, leverage / MOST_LEVERAGE)
        norm = norms(score)
        _shorten(score, norm)
        length = np.minimum(norm, 1.0) ** 2

        is_tallied = np.ones(people.count, np.bool_)
        if self.is_closing:
            is_tallied = (norm > 1) | (leverage > MOST_LEVERAGE) | derived.is_lightened
            cells[-1] = math.sqrt(shares.tally) * is_tallied
        else:
            bins = np.searchsorted(NORM_EDGES, norm)
            cells[places.tally][bins, np.arange(people.count)] = math.sqrt(shares.tally)
        if shares.counts:
            cells[places.counts] = math.sqrt(shares.counts) * self._counts(rows, people)
        room = np.zeros(people.count)  # that a closing stage's score makes for rare people's cells
        if shares.far and self.inputs.terms.numbers:
            farness, far_square = self._farness(factors, people)
            np.multiply(math.sqrt(shares.far), farness, out=cells[places.far])
            room += shares.far * far_square
        if shares.excess:
            cut = ((norm - 1) / LONGEST_EXCESS).clip(0.0, 1.0)
            cells[places.excess] = math.sqrt(shares.excess) * cut
            room += shares.excess * cut**2
        if self.is_closing and (shares.far or shares.excess):
            kept = 1 - room / shares.score
            score *= np.sqrt(kept)
            length *= kept
        _, residuals, risk_sets = slices(
            [places.periods.start, len(derived.residuals), len(derived.risk_sets)]
        )
        cells[residuals] = math.sqrt(shares.periods) * derived.residuals
        cells[risk_sets] = derived.risk_sets
        np.multiply(math.sqrt(shares.score), score, out=cells[places.score])
        if shares.square:
            upper_products(math.sqrt(shares.square) * score, score, out=cells[places.square])

        taken = shares.score * length + shares.square * length**2 + shares.tally * is_tallied
        taken += norms(cells[places.counts.start : risk_sets.start]) ** 2
        if shares.excess:
            taken += cells[places.excess][0] ** 2
        if len(derived.risk_sets):
            leverage = np.sqrt(leverage**2 + norms(derived.risk_sets) ** 2)
        for part in (places.hessian, risk_sets):
            _shorten(cells[part], leverage / np.sqrt(shares.whole - taken))
        return cells

    def _counts(self, rows: Rows, people: People) -> Floats:
        events = people.joined(self.inputs.family.events(rows)[None])[0]
        return np.array([np.ones(people.count), np.minimum(events / self.most_events, 1.0)])

    def _farness(self, factors: Factors, people: People) -> tuple[Floats, Floats]:
        """How far each person's value of each number is, with a norm of at most 1; its square."""
        values = np.array([factors[number.column.name][0] for number in self.inputs.terms.numbers])
        np.abs(values, out=values)
        values *= 1 / FAR
        values -= 1
        farness = people.joined(values.clip(0.0, 1.0, out=values))
        norm = norms(farness)
        _shorten(farness, norm)
        return farness, np.minimum(norm, 1.0) ** 2

    def linear_parts(self, factors: Factors, count: int) -> tuple[Floats, Floats]:
        """β·x and Wx/r of each row, both without the intercepts."""
        whitening, values = self.whitening / self.radius, self.inputs.terms.values(factors)
        slopes, whitened = np.zeros(count), np.zeros((len(whitening), count))
        part = np.empty_like(whitened)
        for place, term in enumerate(values, len(whitening) - len(values)):
            slopes += self.coefficients[place] * term
            whitened += np.multiply(whitening[:, place, None], term, out=part)
        return slopes, whitened

    def derivatives(
        self, rows: Rows, people: People, factors: Factors, hessian: Floats
    ) -> Derivatives:
        """Each person's Hessian, over its radius, goes into `hessian`, which starts as zero."""
        family, weights = self.inputs.family, self.inputs.weights(rows)
        assert isinstance(family, Regression)
        slopes, whitened = self.linear_parts(factors, rows.count)
        is_lightened = np.zeros(rows.count, np.bool_)
        score, leverage = np.zeros((len(whitened), people.count)), None
        fits = family.residuals(rows, self.coefficients[: family.intercepts], slopes)
        for place, (residual, curvature, event, rate) in enumerate(fits):
            u = weighted = whitened + self.whitening[:, place, None] / self.radius
            if self.is_weighted:
                length, usual = norms(u), self.usual.at(rate) if self.usual else 0.0
                weighted = u / np.maximum(length * np.maximum(event, usual), 1.0)
                is_lightened |= (length * event > 1) & (curvature > 0)
            score += people.joined(weighted * (residual * weights))
            if self.is_lean:
                continue
            left = weighted * (curvature * weights * (self.radius**2 / self.hessian_radius))
            if family.intercepts == 1 and rows.person is None:  # the same, without a copy
                upper_products(left, u, out=hessian)
                if any(self.inputs.others):  # version 2 keeps its rounding
                    leverage = norms(left) * norms(u)
            else:
                hessian += people.joined(upper_products(left, u))
        nothing = np.zeros((0, people.count))
        return Derivatives(score, people.any(is_lightened), nothing, nothing, leverage)

    def read(self, stage: Noisy, count: float) -> Reading:
        """The sums of `count` people's cells."""
        order, shares, places = len(self.whitening), self.shares, self.places

        def scaled(sums: Floats, unit: float, share: float) -> Noisy:
            factor = unit / math.sqrt(share) if share else 0.0
            return Noisy(sums * factor, stage.std * factor)

        parts = (stage.sums[at] for at in places)
        score, hessian, square, counts, far, periods, excess, tally = parts
        return Reading(
            self.coefficients,
            self.radius,
            score=scaled(score, self.radius / count, shares.score),
            hessian=scaled(
                _symmetric(hessian, order), self.hessian_radius / count, not self.is_lean
            ),
            square=scaled(_symmetric(square, order), self.radius**2 / count, shares.square),
            tally=scaled(tally, 1.0, shares.tally),
            excess=scaled(excess, self.radius * LONGEST_EXCESS, shares.excess),
            people=scaled(counts[:1], 1.0, shares.counts),
            events=scaled(counts[1:], self.most_events, shares.counts),
            far=scaled(far, 1.0, shares.far),
            periods=Noisy(periods, stage.std),
        )


class Tail:
    """The distribution of the scores' norms, in units of the radius, from a stage's tally."""

    def __init__(self, tally: Noisy, count: float) -> None:
        last = max(np.flatnonzero(visible(tally)), default=np.searchsorted(NORM_EDGES, 1))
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

    @property
    def median(self) -> float:
        return math.exp(np.interp(math.log(2 * self._most), self._above, self._edges))


def _shorten(columns: Floats, factors: Floats) -> None:
    """Divides each column by its factor, if that is over 1. Few are."""
    long = np.flatnonzero(~(factors <= 1))
    columns[:, long] /= factors[long]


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
    """The matrix that `upper_products` packed, or zeros if there are no cells."""
    upper = np.zeros((order, order))
    upper[np.triu_indices(order)] = cells if cells.size else 0.0
    return (upper + upper.T) / np.where(np.eye(order), 2, math.sqrt(2))


def norms(columns: Floats) -> Floats:
    """Summed in the same order for any number of columns, which `sum` does not promise."""
    total = np.zeros(columns.shape[1])
    for line in np.square(columns):
        total += line
    return np.sqrt(total)
