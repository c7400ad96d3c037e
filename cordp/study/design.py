"""What a study asks for. All of it is public, and every party holds the same."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cordp_common.arrays import Floats

OTHER, MISSING, INTERCEPT = "(other)", "(missing)", "(intercept)"
QUANTILE_BINS = 40  # for quantiles that are asked for without a histogram

Group = dict[str, str]


@dataclass(frozen=True, kw_only=True)
class Measure:
    """A column of numbers with a public range."""

    name: str
    low: float
    high: float
    std: bool = False
    bins: int | None = None
    quantiles: tuple[float, ...] = ()
    missing: tuple[str, ...] = ()
    weight: float = 1.0

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2

    @property
    def bin_count(self) -> int:
        """The number of bins that are counted, for the histogram or for the quantiles alone."""
        return self.bins or (QUANTILE_BINS if self.quantiles else 0)

    @property
    def bin_width(self) -> float:
        return (self.high - self.low) / self.bin_count

    @cached_property
    def edges(self) -> Floats:
        return np.linspace(self.low, self.high, self.bin_count + 1)

    @cached_property
    def bin_names(self) -> list[str]:
        """Each bin holds its lower edge, and the last its upper edge too."""
        largest = max(abs(self.low), abs(self.high))
        digits = max(6, 4 + math.ceil(math.log10(largest * self.bin_count / self.half_width)))
        edges = [
            np.format_float_positional(edge, digits, fractional=False, trim="-")
            for edge in np.where(abs(self.edges) < 1e-15 * largest, 0.0, self.edges)
        ]
        names = [f"[{low}, {high})" for low, high in itertools.pairwise(edges)]
        return [*names[:-1], names[-1][:-1] + "]"]

    def unit_scaled(self, values: Floats) -> Floats:
        """z: the values clamped to the range and mapped to [−1, 1]."""
        scaled = (np.clip(values, self.low, self.high) - self.middle) / self.half_width
        return np.clip(scaled, -1.0, 1.0, out=scaled)


@dataclass(frozen=True, kw_only=True)
class Factor:
    """A column of public categories."""

    name: str
    categories: tuple[str, ...]
    missing: tuple[str, ...] = ()
    weight: float = 1.0

    @property
    def levels(self) -> tuple[str, ...]:
        """What a cell can be. A row holds its place in this."""
        return (*self.categories, OTHER, MISSING)


Variable = Measure | Factor


@dataclass(frozen=True, kw_only=True)
class Correlation:
    """Pearson's correlation of each pair of columns, on the rows that have them all."""

    columns: tuple[Measure, ...]
    weight: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Regression:
    """Least squares with an intercept, on the rows that have every column."""

    outcome: Measure
    predictors: tuple[Variable, ...]
    weight: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Design:
    """A study file's content, checked, in the file's order."""

    epsilon: float
    delta: float
    person: str | None
    group_by: tuple[Factor, ...]
    columns: Mapping[str, Variable]
    correlation: Correlation | None
    regressions: tuple[Regression, ...]

    @property
    def unit(self) -> str:
        """What the guarantee protects."""
        return "row" if self.person is None else "person"

    @property
    def units(self) -> str:
        """What counts count."""
        return "rows" if self.person is None else "people"

    @property
    def measures(self) -> list[Measure]:
        return [column for column in self.columns.values() if isinstance(column, Measure)]

    @property
    def factors(self) -> list[Factor]:
        return [column for column in self.columns.values() if isinstance(column, Factor)]

    @property
    def group_count(self) -> int:
        return math.prod(len(f.categories) for f in self.group_by) if self.group_by else 0

    @cached_property
    def groups(self) -> list[Group]:
        """Every combination of the listed categories. The last column varies fastest."""
        names = [factor.name for factor in self.group_by]
        combinations = itertools.product(*(factor.categories for factor in self.group_by))
        return [dict(zip(names, values, strict=True)) for values in combinations if values]
