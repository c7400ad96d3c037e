"""A study file's [[survival]] table: curves and their comparison, from one noisy life table."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cordp.inputs.names import quoted
from cordp.study import comparison
from cordp.study.curves import Curve
from cordp.study.design import Analysis, Design, Part, Sums
from cordp.study.events import Event, one_of, read_event, read_value
from cordp.study.fields import MAX_LISTED, Field
from cordp.study.followup import FollowUp
from cordp.study.intervals import Figure, Spread
from cordp.study.lifetable import Census, Counts, EdgeTable, LifeTable
from cordp.study.variables import Factor, Measure, Rows, Variable, Variables
from cordp_common.arrays import Floats

DEFAULT_BINS, MAX_BINS, MAX_CURVES = 10, 200, 50
MAX_POINTS = 3000  # of all of a table's curves, under version 3
_KEYS = ("time", "event", "by", "bins", "predictors", "weight")
_KEYS_OF_VERSION_3 = ("entry", "event_value", "competing", "strata", "case_weights")
_MOST_CLIPPED = 0.01


@dataclass(frozen=True, kw_only=True)
class Survival(Analysis):
    """A survival curve, or one for each category of `by` and their comparison."""

    table = "survival"
    time: Measure
    event: Variable
    by: Factor | None
    bins: int
    predictors: tuple[Variable, ...]
    version: int
    event_value: str
    competing: tuple[str, ...] = ()
    entry: Measure | None = None
    strata: Factor | None = None
    case_weights: Measure | None = None

    @cached_property
    def follow_up(self) -> FollowUp:
        competing = tuple(Event(self.event, value) for value in self.competing)
        event = Event(self.event, self.event_value)
        return FollowUp(self.time, event, self.bins, self.entry, competing)

    @property
    def is_adjusted(self) -> bool:
        """Whether its hazard ratios need a model, and do not come from the life table."""
        return bool(self.predictors or self.strata or self.case_weights)

    @property
    def event_name(self) -> str:
        return self.follow_up.event.name

    def document(self) -> dict[str, Any]:
        document = {
            "time": self.time.name,
            "event": self.event.name,
            "by": self.by and self.by.name,
            "bins": self.bins,
            "predictors": [column.name for column in self.predictors],
            "weight": self.weight,
        }
        if self.version < 3:
            return document
        return document | {
            "event_value": self.event_value,
            "competing": list(self.competing),
            "entry": self.entry and self.entry.name,
            "strata": self.strata and self.strata.name,
            "case_weights": self.case_weights and self.case_weights.name,
        }

    def parts(self, design: Design) -> Iterator[Part]:
        yield Part(self.key, self._life_table(design), self.weight)

    def assume(self, rows: Rows, rng: np.random.Generator) -> Rows:
        return self.follow_up.assumed(rows, rng)

    def figures(self, sums: Sums) -> Iterator[Figure]:
        table, cells = self._life_table(sums.design), sums.of(self.key)
        counts, is_compared = table.counts(cells), bool(self._compared(sums))
        census = table.census(cells) if isinstance(table, LifeTable) else None
        firsts = (
            table.first_events(cells) if isinstance(table, LifeTable) and self.competing else None
        )
        of_curves = [
            figure._replace(subgroup=part)
            for place, part in self._curves(sums)
            for figure in self._of_curve(place, counts, census, firsts)
        ]
        clipping = _clipping(census) if census else None
        yield from _cautioned(of_curves, clipping)
        yield from _cautioned(self.hazard_ratios(sums), None if self.is_adjusted else clipping)
        if census and is_compared and not self.is_adjusted:
            sizes = self._sizes(census.everyone, census.events.sum(axis=1), census)
            yield from _cautioned(sizes, clipping)
        if self.by and is_compared:
            yield from _cautioned([comparison.log_rank(self.time.name, self.by, counts)], clipping)

    def hazard_ratios(self, sums: Sums) -> Iterable[Figure]:
        """Each category of `by` against the first."""
        if not (names := self._compared(sums)):
            return []
        counts = self._life_table(sums.design).counts(sums.of(self.key))
        figures = comparison.hazard_ratios(self.time.name, names, counts)
        return [each for each in figures if self.version >= 3 or each.statistic != "covariance"]

    def _life_table(self, design: Design) -> EdgeTable | LifeTable:
        if self.version < 3:
            return EdgeTable(self.follow_up, self.by)
        return LifeTable(self.follow_up, self.by, has_spells=bool(self.entry and design.has_people))

    def _compared(self, sums: Sums) -> list[str]:
        """The categories of `by`, unless it is constant within this group."""
        if self.by is None or self.by.name in sums.group:
            return []
        return [f"{self.by.name}={category}" for category in self.by.categories]

    def _curves(self, sums: Sums) -> Iterator[tuple[int, dict[str, str]]]:
        """The place and the category of each curve that this group has."""
        by, group = self.by, sums.group
        if by and list(group) == [by.name]:  # the overall table gave this group's curve
            return
        for curve, part in enumerate([{by.name: name} for name in by.categories] if by else [{}]):
            if group | part == part | group:
                yield curve, part

    def _of_curve(
        self,
        place: int,
        counts: Counts,
        census: Census | None,
        firsts: tuple[Counts, Counts] | None,
    ) -> Iterator[Figure]:
        own = slice(place, place + 1)
        curve = Curve(self.follow_up, counts.of_curves(own))
        if census is None:
            yield from curve.survival()
            return
        yield from self._sizes(census.people[:, place], census.events[:, place], census)
        yield from curve.survival()
        yield curve.median()
        if firsts:
            any_event, event = (each.of_curves(own) for each in firsts)
            yield from Curve(self.follow_up, any_event).incidence(event.events[:, 0])
        at_risk = Spread.of(census.at_start[:, place]).counted(census.everyone[0])
        # Late counts are near zero, where raising or hiding the low ones would bias the rest.
        at_risk = at_risk._replace(value=census.at_start[0, place])
        yield from at_risk.figures(self.time.name, "at_risk", self.follow_up.edges[:-1].tolist())

    def _sizes(self, people: Floats, events: Floats, census: Census) -> Iterator[Figure]:
        """From draws of each."""
        with_event = Spread.of(events[:, None]).counted(census.everyone[0])
        followed = Spread.of(people[:, None]).within(0)
        followed = followed._replace(value=np.maximum(followed.value, with_event.value))
        yield from followed.figures(self.time.name, "people")
        yield from with_event.figures(self.time.name, "events")


def _cautioned(figures: Iterable[Figure], caution: str | None) -> Iterator[Figure]:
    return (figure._replace(caution=caution or figure.caution) for figure in figures)


def _clipping(census: Census) -> str | None:
    """The caution of a table in which more than a few people were weighted down."""
    clipped, people = census.clipped[0], max(census.everyone[0], 1.0)
    if clipped <= max(_MOST_CLIPPED * people, 3 * census.clipped[1:].std()):
        return None
    return (
        f"about {min(clipped / people, 1):.0%} of the people have so many separate spells that "
        "they were weighted down; join spells, or compare fewer categories and groups"
    )


def read_survival(field: Field, columns: Variables, version: int) -> Survival:
    field.table("[[survival]]", _KEYS + _KEYS_OF_VERSION_3)
    time, column = field["time"].measure(columns), field["event"].column(columns)
    by = field["by"].factor(columns) if field["by"] else None
    if column is time:
        field["event"].refuse(f"{quoted(column.name)} is the time")
    event = read_event(field, "event", column, version, _implied(column))
    if by and len(by.categories) > MAX_CURVES:
        field["by"].refuse(f"has {len(by.categories):,} categories, and the limit is {MAX_CURVES}")
    listed = field["predictors"]
    table = Survival(
        key=field.key,
        weight=field.weight(),
        version=version,
        time=time,
        event=column,
        event_value=event.value,
        competing=_competing(field["competing"], event),
        entry=field["entry"].measure(columns) if field["entry"] else None,
        by=by,
        bins=field["bins"].whole(1, MAX_BINS) if field["bins"] else DEFAULT_BINS,
        predictors=listed.predictors(columns, time) if listed.value not in (None, []) else (),
        strata=field["strata"].factor(columns) if field["strata"] else None,
        case_weights=read_case_weights(field["case_weights"], columns),
    )
    _check_roles(field, table)
    if version >= 3 and by and (points := len(by.categories) * table.bins) > MAX_POINTS:
        field["bins"].refuse(f"gives the curves {points:,} points, and the limit is {MAX_POINTS:,}")
    return table


def _implied(column: Variable) -> str | None:
    """The event before version 3: the value that is 1 or true, or else the second of two."""
    if isinstance(column, Factor) and len(column.categories) == 2:
        return one_of(column) or column.categories[1]
    return one_of(column)


def _competing(field: Field, event: Event) -> tuple[str, ...]:
    entries = field.items('["death"]', 0, MAX_LISTED)
    values = {read_value(entry, event.column) for entry in entries}
    if event.value in values:
        field.refuse(f"{quoted(event.value)} is the event itself")
    return tuple(sorted(values))


def read_case_weights(field: Field, columns: Variables) -> Measure | None:
    if not field:
        return None
    weights = field.measure(columns)
    if weights.low < 0:
        field.refuse(f"a weight cannot be negative, so let {quoted(weights.name)} range from 0")
    return weights


def _check_roles(field: Field, table: Survival) -> None:
    """No column has two parts that rule each other out."""
    others = {
        "by": [table.by],
        "predictors": table.predictors,
        "entry": [table.entry],
        "strata": [table.strata],
        "case_weights": [table.case_weights],
    }
    for key, named in others.items():
        for role, column in (("event", table.event), ("time", table.time)):
            if column in named:
                field[key].refuse(f"{quoted(column.name)} is the {role}")
    if table.strata and table.strata in (table.by, *table.predictors):
        field["strata"].refuse(
            f"each category of {quoted(table.strata.name)} gets its own baseline, so it cannot "
            "have a hazard ratio too; take it out of `by` and `predictors`"
        )
    for key in ("strata", "case_weights"):
        if field[key] and not (table.by or table.predictors):
            field[key].refuse("is for hazard ratios, which need `by` or `predictors`")
