"""The parts of a model that read rows: its predictors' terms, and each family's outcome.

In a fit's first stage each column adds a one to a histogram. From those come the centre and scale
of each term, and the starting values. All arithmetic on rows is elementwise, so a row's rounding
does not depend on its place in the table.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from cordp.study.events import Event
from cordp.study.followup import FollowUp
from cordp.study.intervals import Noisy
from cordp.study.variables import Factor, Indices, Mask, Measure, Rows, Variable
from cordp_common.arrays import Floats

SCALE_BINS = 48
MOST_PERIODS = 20
_LARGEST_LINK = 50.0
_SURE, _LIKELY = 4.0, 1.5  # standard errors above zero


def visible(histogram: Noisy) -> Floats:
    """The bins that stand clear of the noise, and their likely neighbours. The rest are zero."""
    heights, std = histogram
    is_likely = heights > _LIKELY * std
    run = np.cumsum(~is_likely)
    return np.where(is_likely & np.isin(run, run[heights > _SURE * std]), heights, 0.0)


class Scale(NamedTuple):
    """Where the values of a histogram lie."""

    centre: float
    std: float

    @classmethod
    def of(cls, histogram: Noisy, edges: Floats, count: float) -> "Scale":
        """The histogram has a cell for each end of the range, and then its bins. Those are merged
        until most of the people are visible."""
        ends = np.where(histogram.sums[:2] > _SURE * histogram.std, histogram.sums[:2], 0.0)
        for merged in (1, 2, 4, 8):
            sums = histogram.sums[2:].reshape(-1, merged).sum(axis=1)
            heights = visible(Noisy(sums, histogram.std * math.sqrt(merged)))
            if ends.sum() + heights.sum() > 0.75 * count:
                break
        if not heights.any() and not ends.all():  # the others are too few to see, and anywhere
            heights += (_SURE * histogram.std + 1) / len(heights)
        widths = np.diff(edges[::merged])
        middles = np.append(edges[[0, -1]], edges[:-1:merged] + widths / 2)
        heights, widths = np.append(ends, heights), np.append([0.0, 0.0], widths)
        centre = float(np.average(middles, weights=heights))
        variance = np.average((middles - centre) ** 2 + widths**2 / 12, weights=heights)
        return cls(centre, math.sqrt(variance))


_UNIT_EDGES = np.linspace(-1, 1, SCALE_BINS + 1)


def _cell_among(edges: Floats, values: Floats) -> Indices:
    inner = 2 + np.searchsorted(edges[1:-1], values)
    return np.where(values <= edges[0], 0, np.where(values >= edges[-1], 1, inner))


def cell_count(column: Variable) -> int:
    """The length of a column's histogram in the first stage."""
    return SCALE_BINS + 2 if isinstance(column, Measure) else len(column.categories)


def cell_of(column: Variable, rows: Rows) -> Indices:
    """Each row's place in that histogram."""
    if isinstance(column, Factor):
        return rows.levels[column.name].astype(np.intp)
    return _cell_among(_UNIT_EDGES, column.unit_scaled(rows.numbers[column.name]))


def term_names(column: Variable) -> list[str]:
    """A number is one term, and each category but the first is another."""
    if isinstance(column, Measure):
        return [column.name]
    return [f"{column.name}={category}" for category in column.categories[1:]]


@dataclass(frozen=True)
class NumberTerm:
    """A predictor with a range, less its centre and over its scale."""

    column: Measure
    scale: Scale
    is_flag: bool
    """Whether nearly everybody is at an end of the range, as with a column of 0 and 1."""

    @property
    def means(self) -> Floats:
        return np.zeros(1)

    @property
    def covariance(self) -> Floats:
        return np.ones((1, 1))

    def values(self, rows: Rows) -> Iterator[Floats]:
        unit = self.column.unit_scaled(rows.numbers[self.column.name])
        yield (unit - self.scale.centre) / self.scale.std

    @property
    def origin(self) -> float:
        """The value, in the column's units, at which the term is zero."""
        return self.column.middle + self.column.half_width * self.scale.centre

    @property
    def unit(self) -> float:
        return self.column.half_width * self.scale.std


@dataclass(frozen=True, eq=False)
class CategoryTerms:
    """A predictor with categories, as a 0 or 1 for each but the first."""

    column: Factor
    counts: Noisy
    origin: ClassVar[float] = 0.0
    unit: ClassVar[float] = 1.0

    @cached_property
    def means(self) -> Floats:
        counts = np.maximum(self.counts.sums, max(self.counts.std, 1.0))
        return np.asarray(counts[1:] / counts.sum())

    @property
    def covariance(self) -> Floats:
        return np.diag(self.means) - np.outer(self.means, self.means)

    def values(self, rows: Rows) -> Iterator[Floats]:
        level = rows.levels[self.column.name]
        for place in range(1, len(self.column.categories)):
            yield (level == place).astype(np.float64)


Terms = NumberTerm | CategoryTerms


def terms_of(column: Variable, histogram: Noisy, count: float) -> Terms:
    if isinstance(column, Factor):
        return CategoryTerms(column, histogram)
    has_others = visible(Noisy(histogram.sums[2:], histogram.std)).any()
    is_flag = not has_others and histogram.sums[:2].sum() > 0.75 * count
    return NumberTerm(column, Scale.of(histogram, _UNIT_EDGES, count), is_flag)


class Start(NamedTuple):
    """The model without predictors, as the first stage shows it."""

    intercepts: Floats
    curvatures: Floats
    """The mean of v(μ) over people, for each intercept."""
    dispersion: float = 1.0
    """The residuals' standard deviation, over √v(μ)."""


class Residuals(NamedTuple):
    """Each row's fit under one of the intercepts."""

    residual: Floats
    curvature: Floats | float
    """v(μ), the derivative of the fitted mean."""
    event: Floats | float
    """The size of the residual that one surprising event would leave, or 0 if there are none."""


class Family(ABC):
    """An outcome, and how its mean follows from the linear predictor."""

    is_linear: ClassVar[bool] = False
    bias: ClassVar[float | None] = None
    """Where a person has at most one event: what weights and clipping may move a model that does
    not fit by, over the noise."""
    largest_step: ClassVar[float]
    """The most that one Newton step may move the linear predictor, as a root mean square."""

    @property
    @abstractmethod
    def columns(self) -> tuple[Variable, ...]:
        """The columns that it reads. Records name the first."""

    @property
    def intercepts(self) -> int:
        return 1

    @property
    def cell_count(self) -> int:
        """The length of its histogram in the first stage."""
        return SCALE_BINS + 2

    @property
    def units(self) -> tuple[float, float]:
        """The origin and the unit of the linear predictor."""
        return 0.0, 1.0

    def used(self, rows: Rows, predictors: tuple[Variable, ...]) -> Mask:
        return rows.complete((*self.columns, *predictors))

    @abstractmethod
    def cell_of(self, rows: Rows) -> Indices:
        """Each row's place in that histogram."""

    @abstractmethod
    def start(self, histogram: Noisy, count: float) -> Start: ...

    @abstractmethod
    def residuals(self, rows: Rows, intercepts: Floats, slopes: Floats) -> Iterator[Residuals]:
        """One for each intercept. `slopes` is the rest of each row's linear predictor."""


@dataclass(frozen=True)
class Linear(Family):
    """Least squares, with the outcome's range mapped to [−1, 1]."""

    outcome: Measure
    is_linear = True
    largest_step = math.inf

    @property
    def columns(self) -> tuple[Variable, ...]:
        return (self.outcome,)

    @property
    def units(self) -> tuple[float, float]:
        return self.outcome.middle, self.outcome.half_width

    def cell_of(self, rows: Rows) -> Indices:
        return cell_of(self.outcome, rows)

    def start(self, histogram: Noisy, count: float) -> Start:
        scale = Scale.of(histogram, _UNIT_EDGES, count)
        return Start(np.array([scale.centre]), np.ones(1), scale.std)

    def residuals(self, rows: Rows, intercepts: Floats, slopes: Floats) -> Iterator[Residuals]:
        outcome = self.outcome.unit_scaled(rows.numbers[self.outcome.name])
        yield Residuals(outcome - (intercepts[0] + slopes), 1.0, 0.0)


@dataclass(frozen=True)
class Logistic(Family):
    """An outcome from 0 to 1, or of two categories."""

    event: Event
    bias = 0.4
    largest_step = 1.5

    @property
    def columns(self) -> tuple[Variable, ...]:
        return (self.event.column,)

    @property
    def cell_count(self) -> int:
        return 2

    def values(self, rows: Rows) -> Floats:
        return self.event.shares(rows)

    def cell_of(self, rows: Rows) -> Indices:
        return (self.values(rows) > 0.5).astype(np.intp)

    def start(self, histogram: Noisy, count: float) -> Start:
        others, events = np.maximum(histogram.sums, max(histogram.std, 1.0))
        curvature = events * others / (events + others) ** 2
        return Start(np.log([events / others]), np.array([curvature]))

    def residuals(self, rows: Rows, intercepts: Floats, slopes: Floats) -> Iterator[Residuals]:
        mean = 1 / (1 + _exp(-(intercepts[0] + slopes)))
        yield Residuals(self.values(rows) - mean, mean * (1 - mean), np.maximum(mean, 1 - mean))


@dataclass(frozen=True)
class Poisson(Family):
    """A count, or any outcome that is not negative, with a logarithmic link."""

    outcome: Measure
    largest_step = 1.0

    @property
    def columns(self) -> tuple[Variable, ...]:
        return (self.outcome,)

    @cached_property
    def edges(self) -> Floats:
        """Bins that widen, so that a loose range still shows the size of small counts."""
        low, width = self.outcome.low, 2 * self.outcome.half_width
        first = min(0.05, width / 1000)
        return np.asarray(low + np.append(0.0, np.geomspace(first, width, SCALE_BINS)))

    def values(self, rows: Rows) -> Floats:
        return np.clip(rows.numbers[self.outcome.name], self.outcome.low, self.outcome.high)

    def cell_of(self, rows: Rows) -> Indices:
        return _cell_among(self.edges, self.values(rows))

    def start(self, histogram: Noisy, count: float) -> Start:
        mean, std = Scale.of(histogram, self.edges, count)
        return Start(np.log([mean]), np.array([mean]), std / math.sqrt(mean))

    def residuals(self, rows: Rows, intercepts: Floats, slopes: Floats) -> Iterator[Residuals]:
        mean = _exp(intercepts[0] + slopes)
        yield Residuals(self.values(rows) - mean, mean, min(1.0, self.outcome.high))


@dataclass(frozen=True)
class Hazards(Family):
    """A hazard that is constant within each period: a Poisson model of each person's event, with
    an intercept for each period and the time at risk in it as the exposure."""

    follow_up: FollowUp
    bias = 0.8
    largest_step = 1.0

    @property
    def columns(self) -> tuple[Variable, ...]:
        return tuple(self.follow_up.columns)

    @cached_property
    def edges(self) -> Floats:
        """The periods are the curve's bins, merged if there are very many."""
        edges = np.asarray(self.follow_up.edges, np.float64)
        step = math.ceil((len(edges) - 1) / MOST_PERIODS)
        return np.asarray(np.append(edges[:-1:step], edges[-1]))

    @property
    def intercepts(self) -> int:
        return len(self.edges) - 1

    @property
    def cell_count(self) -> int:
        return 2 * self.intercepts

    def used(self, rows: Rows, predictors: tuple[Variable, ...]) -> Mask:
        return self.follow_up.chosen(rows, also=predictors)

    def _ends(self, rows: Rows) -> tuple[Indices, Mask]:
        """The period in which each row's time ends, and whether an event ends it there."""
        time = rows.numbers[self.follow_up.time.name]
        is_event = self.follow_up.is_event(rows) & (time <= self.edges[-1])
        return np.searchsorted(self.edges[1:-1], time), is_event

    def cell_of(self, rows: Rows) -> Indices:
        period, is_event = self._ends(rows)
        return 2 * period + is_event

    def start(self, histogram: Noisy, count: float) -> Start:
        cells, doubt = histogram.sums.reshape(-1, 2), max(2 * histogram.std, 1.0)
        leaving = np.maximum(cells.sum(axis=1), 0.0)
        exposure = np.maximum(np.cumsum(leaving[::-1])[::-1] - leaving / 2, 1.0)
        pooled = max(cells[:, 1].sum(), doubt) / exposure.sum()
        rates = (np.maximum(cells[:, 1], 0.0) + doubt) / (exposure + doubt / pooled)
        return Start(np.log(rates), rates * exposure / count)

    def residuals(self, rows: Rows, intercepts: Floats, slopes: Floats) -> Iterator[Residuals]:
        time, (last, is_event) = rows.numbers[self.follow_up.time.name], self._ends(rows)
        for period, intercept in enumerate(intercepts):
            low, high = self.edges[period : period + 2]
            mean = (np.clip(time, low, high) - low) / (high - low) * _exp(intercept + slopes)
            yield Residuals((is_event & (last == period)) - mean, mean, 1.0)


def _exp(link: Floats) -> Floats:
    """Through `math`, because NumPy does not promise to round a row alike in every place."""
    links = np.clip(link, -_LARGEST_LINK, _LARGEST_LINK).tolist()
    return np.fromiter(map(math.exp, links), np.float64, len(links))
