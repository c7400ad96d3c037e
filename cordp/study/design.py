"""What a study asks for: its `Design`, which is a list of analyses on its columns.

An analysis is one table of the study file. It names the blocks that it needs in a person's vector,
and turns their noisy sums into figures. To add a kind, subclass `Analysis`, give its reader a line
in `file.py`, and give it a section of the report.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from cordp.study.blocks import Block, StagedBlock
from cordp.study.expressions import Expression
from cordp.study.intervals import Figure, Noisy
from cordp.study.variables import Factor, Group, Measure, Rows, Variable
from cordp_common.planning.budget import Adjacency

_Kind = TypeVar("_Kind", bound="Analysis")


@dataclass(frozen=True, kw_only=True)
class Design:
    """A study file's content, checked, in the file's order."""

    epsilon: float
    delta: float
    person: str | None
    group_by: tuple[Factor, ...]
    columns: Mapping[str, Variable]
    analyses: tuple["Analysis", ...]
    """In the order of the vector and of the records."""
    version: int = 1
    where: Expression | None = None
    stages: int | None = None
    """The rounds that a model is fitted in, if the file says."""
    adjacency: Adjacency = "row"

    @property
    def is_of_clients(self) -> bool:
        """Whether each client is one person, whose vector is protected as a whole."""
        return self.adjacency != "row"

    @property
    def has_people(self) -> bool:
        """Whether one person may have several rows."""
        return self.is_of_clients or self.person is not None

    @property
    def expressions(self) -> list[Expression]:
        every = (self.where, *(column.source for column in self.columns.values()))
        return [expression for expression in every if expression is not None]

    @property
    def uses_site(self) -> bool:
        return any(expression.uses_site for expression in self.expressions)

    @property
    def described(self) -> dict[str, Variable]:
        """The columns that have statistics of their own."""
        return {name: column for name, column in self.columns.items() if column.weight}

    def asked(self, kind: type[_Kind]) -> list[_Kind]:
        """The analyses of one class."""
        return [analysis for analysis in self.analyses if isinstance(analysis, kind)]

    def tables(self, name: str) -> list[Any]:
        """The analyses that the file's tables of this name ask for, in its order."""
        return [analysis for analysis in self.analyses if analysis.table == name]

    @property
    def correlation(self) -> Any:
        return next(iter(self.tables("correlation")), None)

    @property
    def regressions(self) -> list[Any]:
        return self.tables("regression")

    @property
    def unit(self) -> str:
        """What the guarantee protects."""
        if self.is_of_clients:
            return "client"
        return "row" if self.person is None else "person"

    @property
    def units(self) -> str:
        """What counts count."""
        return "people" if self.unit == "person" else f"{self.unit}s"

    @property
    def party(self) -> str:
        """What makes an upload."""
        return "client" if self.is_of_clients else "site"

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
    staged: Mapping[str, Sequence[Noisy | None]]
    """One for each stage that was planned: None if it had no result."""
    counted: Collection[int] | None = None
    """The stages, numbered from 0, that a model's figures come from; all by default. The others
    still decide the settings of those after them."""

    @property
    def group(self) -> Group:
        return {} if self.copy is None else self.design.groups[self.copy]

    def of(self, key: str) -> Noisy:
        """This group's copy of a plain block."""
        if self.copy is None:
            return self.overall[key]
        sums, std = self.blocks[key]
        return Noisy(sums.reshape(self.design.group_count + 1, -1)[self.copy], std)

    def stages(self, key: str) -> list[Noisy | None]:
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

    @property
    def event_name(self) -> str | None:
        """The value that it takes for the event, such as `died=1`, if it has one."""
        return None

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
