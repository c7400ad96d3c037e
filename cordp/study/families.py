"""Each family of models: its outcome, its starting values, and how a row's mean follows from them.

All arithmetic on rows is elementwise, so a row's rounding does not depend on its place.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from cordp.study import scales
from cordp.study.events import Event
from cordp.study.followup import FollowUp
from cordp.study.intervals import Noisy
from cordp.study.scales import SCALE_BINS, Amount, Scale
from cordp.study.variables import Indices, Mask, Measure, Rows, Variable
from cordp_common.arrays import Floats

_MOST_PERIODS = 20
_LARGEST_LINK = 50.0
_COMMON = 0.3  # the share of people with their one event, from which clipping would bias its rate
_FULL_ROWS = 256  # a person's total is counted up to this many times the most of one row


class Start(NamedTuple):
    """The model without predictors, as the first stage shows it."""

    intercepts: Floats
    curvatures: Floats
    """The mean of v(μ) over people, for each intercept."""
    dispersion: float = 1.0
    """The residuals' standard deviation, over √v(μ)."""
    bending: float = 0.0
    """The slope of log v(μ) in the linear predictor."""
    long_exposure: float = 1.0
    """A standard deviation above the mean one. Without an exposure, everybody's is 1."""


class Residuals(NamedTuple):
    """Each row's fit under one of the intercepts."""

    residual: Floats
    curvature: Floats | float
    """v(μ), the derivative of the fitted mean."""
    event: Floats | float
    """The size of the residual that one surprising event would leave, or 0 if there are none."""
    rate: Floats | float = 0.0
    """For counts, the mean for each unit of exposure."""


class Family(ABC):
    """An outcome, and how its mean follows from the linear predictor."""

    is_linear: ClassVar[bool] = False
    is_hazard: ClassVar[bool] = False
    has_ceiling: ClassVar[bool] = False
    """Whether everybody can have the event, as well as nobody."""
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
    def units(self) -> tuple[float, float]:
        """The origin and the unit of the linear predictor."""
        return 0.0, 1.0

    @property
    def sums_rows(self) -> bool:
        """Whether a person's rows are parts of one follow-up, and so added up."""
        return False

    @property
    def has_counts(self) -> bool:
        """Whether a row can have several events."""
        return False

    def has_long_residuals(self, start: Start) -> bool:
        """Whether many residuals are longer than that of one event."""
        return self.has_counts

    @property
    def most_events(self) -> float:
        """Of one person."""
        return 1.0

    def used(self, rows: Rows, also: Sequence[Variable]) -> Mask:
        return rows.complete((*self.columns, *also))

    def events(self, rows: Rows) -> Floats:
        return np.zeros(rows.count)

    @property
    def cell_counts(self) -> list[int]:
        """The length of each of its histograms in the first stage."""
        return [SCALE_BINS + 2] * len(self.columns)

    @abstractmethod
    def cells_of(self, rows: Rows) -> list[Indices]:
        """Each row's place in each of those."""

    @abstractmethod
    def start(self, histograms: Sequence[Noisy], count: float) -> Start: ...


class Regression(Family):
    """A family in which a row's fit follows from the coefficients alone."""

    @abstractmethod
    def residuals(self, rows: Rows, intercepts: Floats, slopes: Floats) -> Iterator[Residuals]:
        """One for each intercept. `slopes` is the rest of each row's linear predictor."""


@dataclass(frozen=True)
class Linear(Regression):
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

    def cells_of(self, rows: Rows) -> list[Indices]:
        return [scales.cell_of(self.outcome, rows)]

    def start(self, histograms: Sequence[Noisy], count: float) -> Start:
        scale = Scale.of(histograms[0], scales.UNIT_EDGES, count)
        return Start(np.array([scale.centre]), np.ones(1), scale.std)

    def residuals(self, rows: Rows, intercepts: Floats, slopes: Floats) -> Iterator[Residuals]:
        outcome = self.outcome.unit_scaled(rows.numbers[self.outcome.name])
        yield Residuals(outcome - (intercepts[0] + slopes), 1.0, 0.0)


@dataclass(frozen=True)
class Logistic(Regression):
    """The chance of an event. An outcome with the range [0, 1] may also hold shares."""

    event: Event
    has_ceiling = True
    bias = 0.4
    largest_step = 1.5

    @property
    def columns(self) -> tuple[Variable, ...]:
        return (self.event.column,)

    def events(self, rows: Rows) -> Floats:
        return self.event.shares(rows)

    @property
    def cell_counts(self) -> list[int]:
        return [2]

    def cells_of(self, rows: Rows) -> list[Indices]:
        return [(self.events(rows) > 0.5).astype(np.intp)]

    def start(self, histograms: Sequence[Noisy], count: float) -> Start:
        others, events = np.maximum(histograms[0].sums, max(histograms[0].std, 1.0))
        curvature = events * others / (events + others) ** 2
        bending = (others - events) / (others + events)
        return Start(np.log([events / others]), np.array([curvature]), bending=bending)

    def residuals(self, rows: Rows, intercepts: Floats, slopes: Floats) -> Iterator[Residuals]:
        mean = 1 / (1 + exp(-(intercepts[0] + slopes)))
        yield Residuals(self.events(rows) - mean, mean * (1 - mean), np.maximum(mean, 1 - mean))


@dataclass(frozen=True)
class Poisson(Regression):
    """A count, or any outcome that is not negative, with a logarithmic link. Its mean is in
    proportion to the exposure, if there is one."""

    outcome: Amount
    exposure: Amount | None = None
    has_people: bool = False
    """Whether the study has a `person`."""
    largest_step = 1.0

    @property
    def _amounts(self) -> list[Amount]:
        return [self.outcome, self.exposure] if self.exposure else [self.outcome]

    @property
    def columns(self) -> tuple[Variable, ...]:
        return tuple(amount.column for amount in self._amounts)

    @property
    def sums_rows(self) -> bool:
        return self.has_people and self.exposure is not None

    @property
    def has_counts(self) -> bool:
        return self.outcome.column.high > 1

    def has_long_residuals(self, start: Start) -> bool:
        """Where a common event ends the exposure, those are of people who outlast a high risk."""
        return self.has_counts or bool(self.exposure and start.curvatures[0] > _COMMON)

    def _total(self, amount: Amount) -> Amount:
        """The amount with a range that has room for a person's sum of it, if rows are summed."""
        if not self.sums_rows:
            return amount
        return Amount(replace(amount.column, high=_FULL_ROWS * amount.column.high))

    @property
    def most_events(self) -> float:
        return self._total(self.outcome).column.high

    def used(self, rows: Rows, also: Sequence[Variable]) -> Mask:
        is_used = super().used(rows, also)
        if self.exposure:
            is_used &= rows.numbers[self.exposure.column.name] > 0
        return is_used

    def events(self, rows: Rows) -> Floats:
        return self.outcome.values(rows)

    def cells_of(self, rows: Rows) -> list[Indices]:
        """Rows that are summed each have the place of their person's total."""
        if not self.sums_rows or rows.person is None:
            return [self._total(amount).cell_of(rows) for amount in self._amounts]
        cells = []
        for amount in self._amounts:
            totals = np.bincount(rows.person, amount.values(rows)).astype(np.float64)
            cells.append(scales.cell_among(self._total(amount).edges, totals)[rows.person])
        return cells

    def start(self, histograms: Sequence[Noisy], count: float) -> Start:
        mean, std = self._total(self.outcome).scale(histograms[0], count)
        exposure, spread = 1.0, 0.0
        if self.exposure:
            exposure, spread = self._total(self.exposure).scale(histograms[1], count)
        level, dispersion = np.log([mean / exposure]), std / math.sqrt(mean)
        return Start(level, np.array([mean]), dispersion, 1.0, long_exposure=exposure + spread)

    def residuals(self, rows: Rows, intercepts: Floats, slopes: Floats) -> Iterator[Residuals]:
        rate = exp(intercepts[0] + slopes)
        mean = rate * self.exposure.values(rows) if self.exposure else rate
        yield Residuals(self.events(rows) - mean, mean, min(1.0, self.most_events), rate)


@dataclass(frozen=True)
class PeriodHazards(Regression):
    """Version 2's hazards, which are constant within each period: a Poisson model of each person's
    event, with an intercept for each period and the time at risk in it as the exposure."""

    follow_up: FollowUp
    is_hazard = True
    bias = 0.8
    largest_step = 1.0

    @property
    def columns(self) -> tuple[Variable, ...]:
        return tuple(self.follow_up.columns)

    @cached_property
    def edges(self) -> Floats:
        """The periods are the curve's bins, merged if there are very many."""
        edges = np.asarray(self.follow_up.edges, np.float64)
        step = math.ceil((len(edges) - 1) / _MOST_PERIODS)
        return np.asarray(np.append(edges[:-1:step], edges[-1]))

    @property
    def intercepts(self) -> int:
        return len(self.edges) - 1

    def used(self, rows: Rows, also: Sequence[Variable]) -> Mask:
        return self.follow_up.chosen(rows, also)

    def _ends(self, rows: Rows) -> tuple[Indices, Mask]:
        """The period in which each row's time ends, and whether an event ends it there."""
        time = rows.numbers[self.follow_up.time.name]
        is_event = self.follow_up.is_event(rows) & (time <= self.edges[-1])
        return np.searchsorted(self.edges[1:-1], time), is_event

    @property
    def cell_counts(self) -> list[int]:
        return [2 * self.intercepts]

    def cells_of(self, rows: Rows) -> list[Indices]:
        period, is_event = self._ends(rows)
        return [2 * period + is_event]

    def start(self, histograms: Sequence[Noisy], count: float) -> Start:
        cells, doubt = histograms[0].sums.reshape(-1, 2), max(2 * histograms[0].std, 1.0)
        leaving = np.maximum(cells.sum(axis=1), 0.0)
        exposure = np.maximum(np.cumsum(leaving[::-1])[::-1] - leaving / 2, 1.0)
        pooled = max(cells[:, 1].sum(), doubt) / exposure.sum()
        rates = (np.maximum(cells[:, 1], 0.0) + doubt) / (exposure + doubt / pooled)
        return Start(np.log(rates), rates * exposure / count)

    def residuals(self, rows: Rows, intercepts: Floats, slopes: Floats) -> Iterator[Residuals]:
        time, (last, is_event) = rows.numbers[self.follow_up.time.name], self._ends(rows)
        for period, intercept in enumerate(intercepts):
            low, high = self.edges[period : period + 2]
            mean = (np.clip(time, low, high) - low) / (high - low) * exp(intercept + slopes)
            yield Residuals((is_event & (last == period)) - mean, mean, 1.0)


def exp(link: Floats) -> Floats:
    """Through `math`, because NumPy does not promise to round a row alike in every place."""
    links = np.clip(link, -_LARGEST_LINK, _LARGEST_LINK).tolist()
    return np.fromiter(map(math.exp, links), np.float64, len(links))
