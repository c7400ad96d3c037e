"""The blocks of a study's vector: the cells that a person's rows fill for one analysis.

A `Block` is the same in every round. A `StagedBlock` depends on the results of earlier rounds.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cordp.study.intervals import Noisy
from cordp.study.variables import Codes, Group, Mask, Rows, Variable
from cordp_common.arrays import Floats, Ints

Cells = NDArray[np.signedinteger[Any]]
Entries = Iterator[tuple[Cells, Floats | float]]
"""Pairs of a cell and a value for each row."""


class _AnyBlock(ABC):
    @property
    @abstractmethod
    def columns(self) -> tuple[Variable, ...]:
        """The columns that it reads."""

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of cells in one copy."""

    @property
    def sums_rows(self) -> bool:
        """Whether a person's rows are added up, and clipped as one vector across all groups.
        Otherwise they are averaged."""
        return False

    def prepared(self, rows: Rows) -> Rows:
        """All of a site's rows, with whatever must be worked out from whole people before they are
        dealt to groups. It may add numbers, under names that start with a space."""
        return rows

    def used(self, rows: Rows) -> Mask:
        """The prepared rows that add to it. A row's fate rests on its own person's rows alone."""
        return rows.complete(self.columns)


class Block(_AnyBlock):
    """Cells that a row fills in the same way in every round.

    It has a copy for each group, and a last one for the rows in no listed group. A row fills one
    copy, and never to a norm above `largest_norm`. `totals.py` clips a row that is longer.
    """

    @property
    def largest_norm(self) -> float:
        return 1.0

    @property
    def has_whole_copies(self) -> bool:
        """Whether every copy has all the cells, so that the copies add up to the overall one."""
        return True

    def size(self, groups: int) -> int:
        """The number of cells in all copies."""
        return (groups + 1) * self.width

    @abstractmethod
    def entries(self, rows: Rows, group: Codes, groups: int) -> Entries:
        """What the used rows add. If it `sums_rows`, they are those of whole people."""


class Scattered(NamedTuple):
    """Vectors that are mostly zero, as a line of cells and a line of values for each."""

    cells: Ints
    values: Floats


Vectors = Callable[[Rows], Floats | Scattered]


class StagedBlock(_AnyBlock):
    """Cells that a person fills according to the results of the earlier rounds.

    It is run apart for all rows and for each group, each on its own earlier sums. `totals.py`
    clips each person's vector to norm 1, so those sums cannot raise the sensitivity.
    """

    @abstractmethod
    def stage(self, earlier: Sequence[Noisy | None], stages: int, group: Group) -> Vectors:
        """The function that gives each person's vector in the next of the study's `stages`.

        `earlier` has None for a stage without a result, after which the settings stay as they
        were. The others are finite, but may be lies. This method sees no row, and if it raises, the
        copy stays zero.

        The function gets the used rows of whole people, with `person` None or sorted and numbered
        from 0, and returns a new array with a line for each person. It must never raise, and a line
        must depend on that person's rows alone, down to its rounding. The lines may stop short of
        the block's width, and the cells beyond are then zero. If `person` is None, they may be
        `Scattered`.
        """
