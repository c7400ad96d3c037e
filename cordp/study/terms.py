"""A model's terms: the numbers that its predictors make of each row.

A predictor is a product of one column or more. A column with a range gives it one factor, and a
column with categories one for each but the first. Each choice of a factor from every column is a
term. So `age` has the term `age`, and `region:age` has `region=south:age` and `region=west:age`.
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import ClassVar

import numpy as np

from cordp.study.intervals import Noisy
from cordp.study.scales import UNIT_EDGES, Scale, visible
from cordp.study.variables import Factor, Group, Measure, Rows, Variable
from cordp_common.arrays import Floats

Predictor = tuple[Variable, ...]
Term = dict[str, int]
"""The factor of each of its columns, by name: 1 for a number, or else the category's place."""
Factors = dict[str, list[Floats]]
"""The value of each column's factors in each row."""


def slices(sizes: Iterable[int]) -> list[slice]:
    """Of consecutive parts with these sizes."""
    ends = itertools.accumulate(sizes, initial=0)
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


def term_count(predictor: Predictor) -> int:
    return math.prod(len(_factor_names(column)) for column in predictor)


def _factor_names(column: Variable) -> list[str]:
    if isinstance(column, Measure):
        return [column.name]
    return [f"{column.name}={category}" for category in column.categories[1:]]


@dataclass(frozen=True)
class Terms:
    """The terms of these predictors, in order. With a product, all of its parts are listed too."""

    predictors: tuple[Predictor, ...]

    @cached_property
    def columns(self) -> tuple[Variable, ...]:
        return tuple(dict.fromkeys(itertools.chain(*self.predictors)))

    @cached_property
    def spans(self) -> list[slice]:
        """Where each predictor's terms are."""
        return slices(map(term_count, self.predictors))

    @cached_property
    def each(self) -> list[Term]:
        return [
            {column.name: place for column, place in zip(predictor, places, strict=True)}
            for predictor in self.predictors
            for places in itertools.product(*(range(1, term_count((c,)) + 1) for c in predictor))
        ]

    @cached_property
    def names(self) -> list[str]:
        return [
            ":".join(factors)
            for predictor in self.predictors
            for factors in itertools.product(*map(_factor_names, predictor))
        ]

    def __len__(self) -> int:
        return sum(map(term_count, self.predictors))

    def within(self, group: Group) -> "Terms":
        """Without the predictors that have a column which is constant in the group."""
        return Terms(tuple(p for p in self.predictors if not any(c.name in group for c in p)))


@dataclass(frozen=True, eq=False)
class Number:
    """A column with a range. Its factor is its value, less its centre and over its scale."""

    column: Measure
    histogram: Noisy
    scale: Scale
    is_flag: bool
    """Whether nearly everybody is at an end of the range, as with a column of 0 and 1."""

    @classmethod
    def of(cls, column: Measure, histogram: Noisy, count: float) -> "Number":
        has_others = visible(Noisy(histogram.sums[2:], histogram.std)).any()
        is_flag = not has_others and histogram.sums[:2].sum() > 0.75 * count
        return cls(column, histogram, Scale.of(histogram, UNIT_EDGES, count), is_flag)

    @property
    def moments(self) -> Floats:
        """The mean product of each two among 1 and its factors."""
        return np.eye(2)

    def factors(self, rows: Rows) -> list[Floats]:
        unit = self.column.unit_scaled(rows.numbers[self.column.name])
        return [(unit - self.scale.centre) / self.scale.std]

    @property
    def origin(self) -> float:
        """The value, in the column's units, at which the factor is zero."""
        return self.column.middle + self.column.half_width * self.scale.centre

    @property
    def unit(self) -> float:
        return self.column.half_width * self.scale.std

    @property
    def jump(self) -> float:
        """The factor's change between two kinds of people, or 0 if it does not make kinds."""
        return 2 / self.scale.std if self.is_flag else 0.0


@dataclass(frozen=True, eq=False)
class Categories:
    """A column with categories. Each but the first has a factor of 0 or 1."""

    column: Factor
    histogram: Noisy
    origin: ClassVar[float] = 0.0
    unit: ClassVar[float] = 1.0
    jump: ClassVar[float] = 1.0

    @cached_property
    def moments(self) -> Floats:
        counts = np.maximum(self.histogram.sums, max(self.histogram.std, 1.0))
        shares = np.append(1.0, counts[1:] / counts.sum())
        moments = np.diag(shares)
        moments[0] = moments[:, 0] = shares
        return moments

    def factors(self, rows: Rows) -> list[Floats]:
        level = rows.levels[self.column.name]
        places = range(1, len(self.column.categories))
        return [(level == place).astype(np.float64) for place in places]


class ScaledTerms:
    """The terms with each number centred and scaled, as the first stage's histograms show."""

    def __init__(self, terms: Terms, histograms: Sequence[Noisy], count: float) -> None:
        self.terms = terms
        self.columns: dict[str, Number | Categories] = {
            column.name: Categories(column, histogram)
            if isinstance(column, Factor)
            else Number.of(column, histogram, count)
            for column, histogram in zip(terms.columns, histograms, strict=True)
        }

    @property
    def numbers(self) -> list[Number]:
        return [column for column in self.columns.values() if isinstance(column, Number)]

    def factors(self, rows: Rows) -> Factors:
        return {name: column.factors(rows) for name, column in self.columns.items()}

    def values(self, factors: Factors) -> list[Floats]:
        """Each term's value in each row."""
        return [
            reduce(np.multiply, (factors[name][place - 1] for name, place in term.items()))
            for term in self.terms.each
        ]

    @cached_property
    def _moments(self) -> Floats:
        """The mean product of each two among 1 and the terms, if the columns are independent."""
        terms = [{}, *self.terms.each]
        moments = np.ones((len(terms), len(terms)))
        for name, column in self.columns.items():
            places = [term.get(name, 0) for term in terms]
            moments *= column.moments[np.ix_(places, places)]
        return moments

    @property
    def means(self) -> Floats:
        return self._moments[0, 1:]

    @property
    def covariance(self) -> Floats:
        return self._moments[1:, 1:] - np.outer(self.means, self.means)

    @property
    def jumps(self) -> Floats:
        """Each term's change between the two kinds of people that it compares, or else 0."""
        return np.array([math.prod(self.columns[n].jump for n in t) for t in self.terms.each])

    def two_valued(self) -> Iterator[tuple[int, float, float]]:
        """For each term that is known to have two values: its place, the lower, and their gap."""
        for place, term in enumerate(self.terms.each):
            first, *others = (self.columns[name] for name in term)
            if all(isinstance(column, Categories) for column in (first, *others)):
                yield place, 0.0, 1.0
            elif isinstance(first, Number) and first.is_flag and not others:
                yield place, (-1 - first.scale.centre) / first.scale.std, first.jump

    def to_units(self) -> Floats:
        """The matrix from an intercept and coefficients of these terms, to those of the columns
        as they are. Multiplied out, a centred product adds to each of its parts."""
        terms = [{}, *self.terms.each]
        matrix = np.zeros((len(terms), len(terms)))
        for (row, part), (place, term) in itertools.product(enumerate(terms), repeat=2):
            if part.items() <= term.items():
                shifts = (-self.columns[name].origin for name in term if name not in part)
                units = (self.columns[name].unit for name in term)
                matrix[row, place] = math.prod(shifts) / math.prod(units)
        return matrix

    def rare_values(
        self, means: Floats, variances: Floats, least: float
    ) -> Iterator[tuple[slice, Floats, float]]:
        """Each value of a predictor that could be rare: the span of its terms, what they are, and
        the share of people that it lacks of `least`."""
        for predictor, span in zip(self.terms.predictors, self.terms.spans, strict=True):
            first, *others = (self.columns[column.name] for column in predictor)
            if all(isinstance(column, Categories) for column in (first, *others)):
                yield span, np.zeros_like(means[span]), least - (1 - means[span].sum())
                for category, share in zip(np.eye(len(means[span])), means[span], strict=True):
                    yield span, category, least - share
            elif isinstance(first, Number) and first.is_flag and not others:
                far_end = math.copysign(first.jump, -first.scale.centre)
                yield span, means[span] + far_end, least - variances[span].item() / far_end**2
