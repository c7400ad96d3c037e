"""A study's columns, which are public and the same for every party, and rows in their terms."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from cordp_common.arrays import Floats

if TYPE_CHECKING:
    from cordp.study.expressions import Expression

OTHER, MISSING, INTERCEPT = "(other)", "(missing)", "(intercept)"
QUANTILE_BINS = 40  # for quantiles that are asked for without a histogram

Group = dict[str, str]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]
Codes = NDArray[np.int32]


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
    source: "Expression | None" = None
    """What it is computed from, if it is not the file's column of this name."""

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
        largest = max(abs(self.low), abs(self.high))
        digits = max(6, 4 + math.ceil(math.log10(largest * self.bin_count / self.half_width)))
        edges = [
            np.format_float_positional(edge, digits, fractional=False, trim="-")
            for edge in np.where(abs(self.edges) < 1e-15 * largest, 0.0, self.edges)
        ]
        return bin_names(edges)

    def unit_scaled(self, values: Floats) -> Floats:
        """z: the values clamped to the range and mapped to [−1, 1]."""
        scaled: Floats = (values.clip(self.low, self.high) - self.middle) / self.half_width
        return scaled.clip(-1.0, 1.0, out=scaled)


@dataclass(frozen=True, kw_only=True)
class Factor:
    """A column of public categories."""

    name: str
    categories: tuple[str, ...]
    missing: tuple[str, ...] = ()
    weight: float = 1.0
    source: "Expression | None" = None
    edges: tuple[float, ...] = ()
    """If the categories are bands of a number, their ends."""
    codes: tuple[tuple[str, ...], ...] = ()
    """If the categories are recoded, the values that count as each."""

    @property
    def levels(self) -> tuple[str, ...]:
        """What a cell can be. A row holds its place in this."""
        return (*self.categories, OTHER, MISSING)


def bin_names(edges: Iterable[str]) -> list[str]:
    """Each bin holds its lower edge, and the last its upper edge too."""
    names = [f"[{low}, {high})" for low, high in itertools.pairwise(edges)]
    return [*names[:-1], names[-1][:-1] + "]"]


Variable = Measure | Factor
Variables = Mapping[str, Variable]
"""A study's columns, by the `name_key` of each name."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Rows:
    """A table in a study's terms: numbers, category levels and people."""

    count: int = field(repr=False)
    numbers: Mapping[str, Floats] = field(repr=False)
    """NaN where missing."""
    levels: Mapping[str, Codes] = field(repr=False)
    """Places in each factor's `levels`."""
    person: Codes | None = field(default=None, repr=False)
    """Each row's person, or NOBODY. Without it, each row is a person."""
    kept: Mask | None = field(default=None, repr=False)
    """The rows for which the study's `where` is true. The others are in no statistic."""

    def take(self, chosen: Indices, names: Iterable[str] | None = None) -> "Rows":
        """The chosen rows, of the named columns or of all."""
        named = {*self.numbers, *self.levels} if names is None else set(names)
        return Rows(
            count=len(chosen),
            numbers={name: cells[chosen] for name, cells in self.numbers.items() if name in named},
            levels={name: cells[chosen] for name, cells in self.levels.items() if name in named},
            person=None if self.person is None else self.person[chosen],
            kept=None if self.kept is None else self.kept[chosen],
        )

    def has(self, column: Variable) -> Mask:
        """Which rows have a number, or a listed category, in this column."""
        if isinstance(column, Measure):
            return ~np.isnan(self.numbers[column.name])
        return self.levels[column.name] < len(column.categories)

    def identified(self) -> Mask:
        """Which rows the study keeps and belong to somebody."""
        has_person = np.ones(self.count, np.bool_) if self.person is None else self.person >= 0
        return has_person if self.kept is None else has_person & self.kept

    def complete(self, columns: Iterable[Variable]) -> Mask:
        """Which of the identified rows have all of these columns."""
        is_complete = self.identified()
        for column in columns:
            is_complete &= self.has(column)
        return is_complete

    def groups(self, group_by: Sequence[Factor]) -> Codes:
        """Each row's place in `Design.groups`. A row in none of them gets the next number."""
        group, is_listed = np.zeros(self.count, np.int32), np.ones(self.count, np.bool_)
        for factor in group_by:
            group = group * len(factor.categories) + self.levels[factor.name]
            is_listed &= self.has(factor)
        group[~is_listed] = math.prod(len(factor.categories) for factor in group_by)
        return group
