"""When each person was at risk, and how that ended: the rules that curves and hazards share.

What becomes of a row depends on its own person's rows alone, and not on their order.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cordp.study.events import Event
from cordp.study.variables import Factor, Indices, Mask, Measure, Rows, Variable
from cordp_common.arrays import Floats

# No column's name starts with a space.
_START, _STOP = " start", " stop"


@dataclass(frozen=True)
class FollowUp:
    """Time at risk within the range of `time`, in equal bins.

    With an `entry`, each row is a spell from its entry to its time. Without one, each person has
    one row, and is at risk from the start of the range.
    """

    time: Measure
    event: Event
    bins: int
    entry: Measure | None = None
    competing: tuple[Event, ...] = ()

    @property
    def columns(self) -> tuple[Variable, ...]:
        return self.time, self.event.column, *filter(None, [self.entry])

    @cached_property
    def edges(self) -> Floats:
        """An event that is on an edge belongs to the bin below it."""
        spaced = np.linspace(self.time.low, self.time.high, self.bins + 1)
        return np.array([float(f"{edge:.15g}") for edge in spaced])

    def is_event(self, rows: Rows) -> Mask:
        """Which rows have the event within the range. A later one is censored at its end."""
        return self.event.happened(rows) & (rows.numbers[self.time.name] <= self.time.high)

    def is_competing(self, rows: Rows) -> Mask:
        """Which rows have a competing event within the range."""
        return self._competes(rows) & (rows.numbers[self.time.name] <= self.time.high)

    def prepared(self, rows: Rows, also: Sequence[Variable] = ()) -> Rows:
        """All of a site's rows, with the `span` of each spell, which `chosen` needs too."""
        if self.entry is None:
            return rows
        start = np.maximum(rows.numbers[self.entry.name], self.time.low)
        stop = rows.numbers[self.time.name]
        if rows.person is not None:
            is_spell = rows.complete(self.columns) & (rows.numbers[self.entry.name] < stop)
            start, stop = self._without_overlaps(rows, is_spell, start, also)
        spans = {_START: start, _STOP: np.minimum(stop, self.time.high)}
        return replace(rows, numbers={**rows.numbers, **spans})

    def span(self, rows: Rows) -> tuple[Floats, Floats]:
        """Each chosen row is at risk after the first of these times, and up to the second."""
        if self.entry is not None:
            return rows.numbers[_START], rows.numbers[_STOP]
        low, high = self.time.low, self.time.high
        return np.full(rows.count, low), np.clip(rows.numbers[self.time.name], low, high)

    def chosen(self, rows: Rows, also: Sequence[Variable] = ()) -> Mask:
        """The prepared rows that count, if they have the `also` columns.

        With an entry, those are the spells that have time at risk. Without, it is each person's
        earliest event of any kind, or else their latest censoring.
        """
        is_chosen = rows.complete(self.columns)
        if self.entry is not None:
            is_chosen &= np.less(*self.span(rows))
        elif rows.person is not None:
            time, ends = rows.numbers[self.time.name], self._ends(rows)
            keys = [rows.person, ~ends, np.where(ends, time, -time), self._competes(rows)]
            order = _ordered(rows, is_chosen, keys, also)
            is_chosen = np.zeros(rows.count, np.bool_)
            is_chosen[order[_is_first(rows.person[order])]] = True
        return is_chosen & rows.complete(also)

    def assumed(self, rows: Rows, rng: np.random.Generator) -> Rows:
        """Made-up rows in which a third have the event and a third leave early, both at an even
        pace. Half of those who leave have a competing event, and half of all enter late, if the
        table has those."""
        low, high, column = self.time.low, self.time.high, self.event.column
        fate = rng.integers(6, size=rows.count)
        time = np.where(fate < 4, rng.uniform(low, high, rows.count), high)
        numbers, levels = {**rows.numbers, self.time.name: time}, dict(rows.levels)
        if self.entry:
            numbers[self.entry.name] = low + (time - low) * rng.uniform(-1, 1, rows.count).clip(0)
        others = [other.code for other in self.competing]
        every = range(len(column.categories) if isinstance(column, Factor) else 2)
        unlisted = [code for code in every if code not in (self.event.code, *others)]
        censored, competing = [*unlisted, *others, 0][0], [*others, *unlisted, 0][0]
        codes = np.select([fate < 2, fate == 2], [self.event.code, competing], censored)
        if isinstance(column, Factor):
            levels[column.name] = codes.astype(np.int32)
        else:
            numbers[column.name] = codes.astype(np.float64)
        return replace(rows, numbers=numbers, levels=levels)

    def _competes(self, rows: Rows) -> Mask:
        competes = np.zeros(rows.count, np.bool_)
        for other in self.competing:
            competes |= other.happened(rows)
        return competes

    def _ends(self, rows: Rows) -> Mask:
        return self.event.happened(rows) | self._competes(rows)

    def _without_overlaps(
        self, rows: Rows, is_spell: Mask, start: Floats, also: Sequence[Variable]
    ) -> tuple[Floats, Floats]:
        """Each moment up to a person's first event goes to one spell. The spell with that event
        keeps all of its time, and of the others, the one that began first has it."""
        assert rows.person is not None
        person, time, ends = rows.person, rows.numbers[self.time.name], self._ends(rows)
        keys = [person, time, self._competes(rows), start]
        ending = _ordered(rows, is_spell & ends, keys, also)
        ending = ending[_is_first(person[ending])]
        last_start = np.full(person.max(initial=0) + 1, np.inf)
        last_start[person[ending]] = start[ending]

        others = _ordered(rows, is_spell & ~ends, [person, start, -time], also)
        starts, stops = np.full((2, rows.count), np.nan)
        starts[ending], stops[ending] = start[ending], time[ending]
        starts[others] = np.maximum(start[others], _latest_before(person[others], time[others]))
        stops[others] = np.minimum(time[others], last_start[person[others]])
        return starts, stops


def _ordered(rows: Rows, among: Mask, keys: Sequence[Any], also: Sequence[Variable]) -> Indices:
    """These rows, sorted by the keys. A tie goes to a row that has the `also` columns, and then by
    every column's value."""
    order = np.flatnonzero(among)
    order = order[np.lexsort([key[order] for key in reversed(keys)])]
    repeats = np.all([key[order[1:]] == key[order[:-1]] for key in keys], axis=0)
    tied = np.union1d(np.flatnonzero(repeats), np.flatnonzero(repeats) + 1)
    columns: dict[str, Any] = {**rows.numbers, **rows.levels}
    values = [columns[name] for name in sorted(columns)]
    every_key = (*values, ~rows.complete(also), *reversed(keys))
    order[tied] = order[tied][np.lexsort([key[order[tied]] for key in every_key])]
    return order


def _is_first(sorted_people: Any) -> Mask:
    return np.asarray(np.diff(sorted_people, prepend=-1) != 0)


def _latest_before(sorted_people: Any, times: Floats) -> Floats:
    """The latest time among the same person's earlier rows."""
    distinct, ranks = np.unique(times, return_inverse=True)
    offsets = sorted_people.astype(np.int64) * len(distinct)  # above every earlier person's ranks
    latest = distinct[np.maximum.accumulate(offsets + ranks) - offsets]
    return np.where(_is_first(sorted_people), -np.inf, np.roll(latest, 1))
