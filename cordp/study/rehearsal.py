"""Plays one analysis of a study on made-up people, through its real blocks and estimators.

To stay quick, a table of a few thousand rows stands for any larger number of people, and the first
group stands for every group.
"""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cordp.study import estimates
from cordp.study.blocks import Block, StagedBlock
from cordp.study.design import Analysis
from cordp.study.intervals import Figure, Noisy
from cordp.study.layout import Slot
from cordp.study.study import Study
from cordp.study.totals import Totals
from cordp.study.variables import Group, Indices, Measure, Rows
from cordp_common.arrays import Floats
from cordp_common.masking.rows import ROW_UNITS

_PLAIN_ROWS, _LEAST_IN_A_GROUP = 10_000, 100
_STAGED_ROWS, _STAGED_ROWS_WITH_NOISE = 3000, 1000

Key = tuple[Any, ...]
Figures = dict[Key, Figure]


def key_of(group: Group, figure: Mapping[str, Any]) -> Key:
    """The same for a figure of any group, since the groups are assumed to be alike."""
    column, statistic = figure["column"], figure["statistic"]
    is_even = statistic == "cell" or (statistic == "frequency" and column in group)
    return frozenset(group), column, statistic, None if is_even else figure["level"]


class Rehearsal:
    """An analysis on people whose columns are independent: even categories, and bell-shaped numbers
    around the middle of their range. `spread` is their standard deviation, as a share of the range.
    The analysis itself makes up the columns that need other values, such as an outcome."""

    def __init__(self, study: Study, analysis: Analysis, spread: float) -> None:
        self._analysis, self._spread = analysis, spread
        self._design = replace(study.design, analyses=(analysis,))
        parts = list(analysis.parts(study.design))
        slots = (study.layout.slots, study.layout.overall)
        keys = [part.key for part in parts]
        self._layout = copy.copy(study.layout)
        self._layout.slots, self._layout.overall = (
            {k: s[k] for k in keys if k in s} for s in slots
        )
        read = (column for part in parts for column in part.block.columns)
        self._columns = {column.name: column for column in (*read, *study.design.group_by)}
        self._plain_sums: Floats | None = None
        """Of one person, in a table that is as large as it gets."""

    def figures(
        self, people: float, noise: float, rng: np.random.Generator | None = None
    ) -> Figures:
        """Those of all people and of the first group. With `rng`, the people and the noise are
        drawn afresh. Without it, the sums have no noise, but are read as if they had."""
        plain = self._plain(people, rng) * people
        staged = [
            self._staged(slot, people, rng)
            for slot in self._layout
            if isinstance(slot.block, StagedBlock)
        ]
        stages = list[Noisy]()
        for _ in range(self._layout.stages):
            sums = plain.copy()
            for table, worth in staged:
                sums += table.staged(stages) * (worth / ROW_UNITS)
            if rng:
                for slot in self._layout:
                    sums[slot.cells] = rng.normal(sums[slot.cells], noise)
            stages.append(Noisy(sums, noise))
        return {
            key_of(group, figure._asdict()): figure
            for group, _, figure in estimates.figures(self._design, self._layout, stages, groups=1)
        }

    def _plain(self, people: float, rng: np.random.Generator | None) -> Floats:
        """What one person adds to the plain blocks, on average."""
        groups = max(self._design.group_count, 1)
        most = max(_PLAIN_ROWS // groups, _LEAST_IN_A_GROUP)
        if rng and people / groups < most:  # so few that it matters who they are
            return self._mean_sums(math.ceil(people / groups), groups, rng)
        if self._plain_sums is None:
            self._plain_sums = self._mean_sums(most, groups, np.random.default_rng(0))
        return self._plain_sums

    def _mean_sums(self, in_each: int, groups: int, rng: np.random.Generator) -> Floats:
        if not any(isinstance(slot.block, Block) for slot in self._layout):
            return np.zeros(self._layout.dim)
        table = self._made_up(in_each, rng).take(np.tile(np.arange(in_each), groups))
        table = self._in_groups(self._completed(table, rng), np.arange(groups).repeat(in_each))
        levels = Totals(self._design, self._layout, table).plain
        return np.asarray(levels / ROW_UNITS / table.count)

    def _staged(
        self, slot: Slot, people: float, rng: np.random.Generator | None
    ) -> tuple[Totals, float]:
        """A table that fills this slot's first copy alone, and the people that a row stands for."""
        people /= max(slot.groups, 1)
        count = _STAGED_ROWS
        if rng:
            count = min(math.ceil(people), max(_STAGED_ROWS_WITH_NOISE, slot.block.width))
        rng = rng or np.random.default_rng(0)
        table = self._completed(self._made_up(count, rng), rng)
        if slot.groups:
            table = self._in_groups(table, np.zeros(count, np.intp))
        layout = copy.copy(self._layout)
        layout.slots, layout.overall = {"": slot}, {}
        first = tuple(replace(f, categories=f.categories[:1]) for f in self._design.group_by)
        return Totals(replace(self._design, group_by=first), layout, table), people / count

    def _made_up(self, count: int, rng: np.random.Generator) -> Rows:
        """Each column is a shuffle of evenly spaced quantiles, so that it has no sampling error."""
        from scipy.special import ndtri

        bell = np.clip(self._spread * ndtri((np.arange(count) + 0.5) / count), -0.5, 0.5)
        numbers, levels = {}, {}
        for name, column in self._columns.items():
            if isinstance(column, Measure):
                numbers[name] = column.middle + 2 * column.half_width * rng.permutation(bell)
            else:
                levels[name] = (rng.permutation(count) % len(column.categories)).astype(np.int32)
        return Rows(count=count, numbers=numbers, levels=levels)

    def _completed(self, table: Rows, rng: np.random.Generator) -> Rows:
        """With the values that the analysis makes up, and one row for each person."""
        person = np.arange(table.count, dtype=np.int32) if self._design.has_people else None
        return replace(self._analysis.assume(table, rng), person=person)

    def _in_groups(self, table: Rows, places: Indices) -> Rows:
        """The table with each row in the group that has this place in `design.groups`."""
        if not (factors := self._design.group_by):
            return table
        shape = [len(factor.categories) for factor in factors]
        codes = np.array(np.unravel_index(places, shape), np.int32)
        named = {factor.name: each for factor, each in zip(factors, codes, strict=True)}
        return replace(table, levels={**table.levels, **named})
