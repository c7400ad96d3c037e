"""The blocks of a person's vector: which cells a row fills, and with what.

A block has one copy of its cells for each group, and a last one for the rows in no listed group.
A row fills one copy, and never to a norm above the block's `largest_norm`. That bound is the
study's sensitivity, so it must hold for any cell values at all.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from cordp.study.design import Factor, Measure, Variable
from cordp.study.matching import Codes
from cordp.study.rows import Indices, Rows
from cordp_common.arrays import Floats

Cells = NDArray[np.signedinteger[Any]]
Entries = Iterator[tuple[Cells, Floats | float]]
"""Pairs of a cell and a value for each row. No row names one cell twice."""


class Block(Protocol):
    @property
    def columns(self) -> tuple[Variable, ...]:
        """The columns that it reads."""

    @property
    def needs(self) -> tuple[Variable, ...]:
        """A row without a value in one of these leaves the block at zero."""

    @property
    def largest_norm(self) -> float: ...

    def size(self, groups: int) -> int:
        """The number of cells in all copies."""

    def entries(self, rows: Rows, group: Codes, groups: int) -> Entries:
        """What the rows add, given that they have all that the block needs."""


@dataclass(frozen=True)
class Moments:
    """(1, z), or (1, z, 2z² − 1) for a standard deviation."""

    measure: Measure

    @property
    def columns(self) -> tuple[Variable, ...]:
        return (self.measure,)

    needs = columns

    @property
    def width(self) -> int:
        return 3 if self.measure.std else 2

    @property
    def largest_norm(self) -> float:
        return math.sqrt(self.width)

    def size(self, groups: int) -> int:
        return (groups + 1) * self.width

    def entries(self, rows: Rows, group: Codes, groups: int) -> Entries:
        z, first = self.measure.unit_scaled(rows.numbers[self.measure.name]), group * self.width
        yield first, 1.0
        yield first + 1, z
        if self.measure.std:
            yield first + 2, 2 * z * z - 1


@dataclass(frozen=True)
class Bins:
    """A one in the value's bin. Values outside the range fall in the outer bins."""

    measure: Measure
    largest_norm = 1.0

    @property
    def columns(self) -> tuple[Variable, ...]:
        return (self.measure,)

    needs = columns

    def size(self, groups: int) -> int:
        return (groups + 1) * self.measure.bin_count

    def entries(self, rows: Rows, group: Codes, groups: int) -> Entries:
        # A value that is an edge as written, such as 0.3, may be a rounding error below it.
        inner = self.measure.edges[1:-1] - 1e-12 * self.measure.half_width
        bins = np.searchsorted(inner, rows.numbers[self.measure.name], side="right")
        yield group * self.measure.bin_count + bins, 1.0


@dataclass(frozen=True)
class Categories:
    """A one at the cell's level. Of a column that defines the groups, a listed group can have
    only one level, so its copy is one cell."""

    factor: Factor
    defines_groups: bool
    largest_norm = 1.0
    needs = ()

    @property
    def columns(self) -> tuple[Variable, ...]:
        return (self.factor,)

    def size(self, groups: int) -> int:
        levels = len(self.factor.levels)
        return groups + levels if self.defines_groups else (groups + 1) * levels

    def entries(self, rows: Rows, group: Codes, groups: int) -> Entries:
        level = rows.levels[self.factor.name]
        if self.defines_groups:
            yield np.where(group < groups, group, groups + level), 1.0
        else:
            yield group * len(self.factor.levels) + level, 1.0


@dataclass(frozen=True)
class Products:
    """The upper triangle of uuᵀ, where u is 1 and then each column's terms.

    A number's term is z, and that of two categories is ∓1. More categories have a term of 0 or 1
    for each but the first. So each column has at most one term that is not zero.
    """

    columns: tuple[Variable, ...]

    @property
    def needs(self) -> tuple[Variable, ...]:
        return self.columns

    @cached_property
    def spans(self) -> list[range]:
        """Where each column's terms are in u."""
        spans, start = [], 1
        for column in self.columns:
            terms = 1 if isinstance(column, Measure) else len(column.categories) - 1
            spans.append(range(start, start + terms))
            start += terms
        return spans

    @property
    def order(self) -> int:
        """The length of u."""
        return self.spans[-1].stop

    @cached_property
    def cell_of(self) -> Indices:
        """The symmetric matrix of each product's cell."""
        cells = np.zeros((self.order, self.order), np.intp)
        upper = np.triu_indices(self.order)
        cells[upper] = cells.T[upper] = np.arange(_triangle(self.order))
        return cells

    @property
    def largest_norm(self) -> float:
        return math.sqrt(_triangle(len(self.columns) + 1))

    def size(self, groups: int) -> int:
        return (groups + 1) * _triangle(self.order)

    def entries(self, rows: Rows, group: Codes, groups: int) -> Entries:
        first = group * _triangle(self.order)
        terms = [(0, 1.0), *map(_term, [rows] * len(self.columns), self.columns, self.spans)]
        for number, (place, value) in enumerate(terms):
            for other_place, other_value in terms[number:]:
                yield first + self.cell_of[place, other_place], value * other_value


def _term(rows: Rows, column: Variable, span: range) -> tuple[Cells | int, Floats | float]:
    """The place in u, and the value, of the one term that each row can have for this column."""
    if isinstance(column, Measure):
        return span.start, column.unit_scaled(rows.numbers[column.name])
    level = rows.levels[column.name]
    if len(span) == 1:
        return span.start, np.where(level > 0, 1.0, -1.0)
    return span.start + np.maximum(level - 1, 0), np.where(level > 0, 1.0, 0.0)


def _triangle(order: int) -> int:
    return order * (order + 1) // 2
