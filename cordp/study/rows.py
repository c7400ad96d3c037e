"""A table in a study's terms: numbers, category levels, groups and people."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from cordp.study.design import Design, Measure, Variable
from cordp.study.matching import Codes
from cordp_common.arrays import Floats

Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]


@dataclass(frozen=True, kw_only=True, eq=False)
class Rows:
    count: int = field(repr=False)
    numbers: Mapping[str, Floats] = field(repr=False)
    """NaN where missing."""
    levels: Mapping[str, Codes] = field(repr=False)
    """Places in each factor's `levels`."""
    person: Codes | None = field(default=None, repr=False)
    """Each row's person, or NOBODY. Without it, each row is a person."""

    def take(self, chosen: Indices, names: Iterable[str] | None = None) -> "Rows":
        """The chosen rows, of the named columns or of all."""
        kept = {*self.numbers, *self.levels} if names is None else set(names)
        return Rows(
            count=len(chosen),
            numbers={name: values[chosen] for name, values in self.numbers.items() if name in kept},
            levels={name: values[chosen] for name, values in self.levels.items() if name in kept},
            person=None if self.person is None else self.person[chosen],
        )

    def has(self, column: Variable) -> Mask:
        """Which rows have a number, or a listed category, in this column."""
        if isinstance(column, Measure):
            return ~np.isnan(self.numbers[column.name])
        return self.levels[column.name] < len(column.categories)

    def groups(self, design: Design) -> Codes:
        """Each row's place in `design.groups`. A row in none of them gets the next number."""
        group, is_listed = np.zeros(self.count, np.int32), np.ones(self.count, np.bool_)
        for factor in design.group_by:
            group = group * len(factor.categories) + self.levels[factor.name]
            is_listed &= self.has(factor)
        group[~is_listed] = design.group_count
        return group
