"""What a kind of analysis provides, so that each can live in one module.

An analysis is one table of the study file. It names the blocks that it needs in a person's vector,
and turns their noisy sums into figures. To add a kind, subclass `Analysis`, give its reader a line
in `file.py`, and give it a section of the report.

A `Block` is the same in every round. A `StagedBlock` depends on the results of earlier rounds.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cordp.study.design import Codes, Design, Group, Mask, Rows, Variable
from cordp.study.intervals import Figure, Noisy
from cordp_common.arrays import Floats

Cells = NDArray[np.signedinteger[Any]]
Entries = Iterator[tuple[Cells, Floats | float]]
"""Pairs of a cell and a value for each row. No row names one cell twice."""


class Guess(NamedTuple):
    """What a forecast assumes of every column of numbers, on its range mapped to [−1, 1]."""

    mean: float
    std: float

    @property
    def square(self) -> float:
        return self.mean**2 + self.std**2


class _AnyBlock(ABC):
    @property
    @abstractmethod
    def columns(self) -> tuple[Variable, ...]:
        """The columns that it reads."""

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of cells in one copy."""

    def used(self, rows: Rows) -> Mask:
        """The rows that add to it. A row's fate may depend on its own person's rows alone."""
        return rows.complete(self.columns)


class Block(_AnyBlock):
    """Cells that a row fills in the same way in every round.

    It has a copy for each group, and a last one for the rows in no listed group. A row fills one
    copy, and never to a norm above `largest_norm`. That bound is the study's sensitivity, so it
    must hold for any cell values at all.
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
        """What the used rows add."""

    @abstractmethod
    def expected(self, guess: Guess) -> Floats:
        """What a row of the forecast's table adds to its copy, on average."""

    def assumed(self, guess: Guess, groups: int) -> Floats:
        """The same for all copies, if the groups are even."""
        shares = np.append(np.full(groups, 1 / groups), 0.0) if groups else np.ones(1)
        return np.outer(shares, self.expected(guess)).ravel()


class StagedBlock(_AnyBlock):
    """Cells that a person fills according to the results of the earlier rounds.

    It is run apart for all rows and for each group, each on its own earlier sums. `totals.py`
    clips each person's vector to norm 1, so those sums cannot raise the sensitivity.
    """

    @property
    @abstractmethod
    def stages(self) -> int:
        """The fewest rounds that it needs."""

    @abstractmethod
    def stage(
        self, earlier: Sequence[Noisy], stages: int, group: Group
    ) -> Callable[[Rows], Floats]:
        """The function that gives each person's vector in the next of the study's `stages`.

        `earlier` is finite, but may be a lie. This method sees no row, and if it raises, the copy
        stays zero. The function gets the used rows of whole people, with `person` None or sorted
        and numbered from 0, and returns a line for each person. It must never raise, and a line
        must depend on that person's rows alone, down to its rounding.
        """


class Part(NamedTuple):
    """A block, the key under which its sums are found, and its weight in the budget."""

    key: str
    block: Block | StagedBlock
    weight: float


@dataclass(frozen=True)
class Sums:
    """The noisy sums of one group, or of all rows, in the units of the blocks' own values."""

    design: Design
    copy: int | None
    """The group's place in `design.groups`, or None for all rows."""
    blocks: Mapping[str, Noisy]
    """Every copy of each plain block, averaged over the stages."""
    overall: Mapping[str, Noisy]
    staged: Mapping[str, Sequence[Noisy]]

    @property
    def group(self) -> Group:
        return {} if self.copy is None else self.design.groups[self.copy]

    def of(self, key: str) -> Noisy:
        """This group's copy of a plain block."""
        if self.copy is None:
            return self.overall[key]
        sums, std = self.blocks[key]
        return Noisy(sums.reshape(self.design.group_count + 1, -1)[self.copy], std)

    def stages(self, key: str) -> list[Noisy]:
        """This group's copy of a staged block, in each stage."""
        return list(self.staged[key])


@dataclass(frozen=True, kw_only=True)
class Analysis(ABC):
    """One table of a study file, from its canonical text to its figures."""

    table: ClassVar[str | None] = None
    """The table's name. Records number the analyses of one name as their `model`."""
    key: str
    """Its place in the file, such as `regression[2]`."""
    weight: float = 1.0

    def document(self) -> dict[str, Any]:
        """The table as the canonical text has it, with every default written out."""
        return {}

    @abstractmethod
    def parts(self, design: Design) -> Iterator[Part]:
        """Its blocks in the vector's order, which is part of the format."""

    @abstractmethod
    def figures(self, sums: Sums) -> Iterable[Figure]:
        """Its statistics for one group, or for all rows."""

    def assume(self, rows: Rows, rng: np.random.Generator) -> Rows:
        """The forecast's made-up rows, changed where a staged block needs another kind of value."""
        return rows
