"""One site's table, read in a study's terms, and what the site learns of it before it takes part.

None of that leaves the site.
"""

import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from cordp.inputs.columns import Columns, Labels, ReadOptions, read_columns
from cordp.inputs.names import quoted
from cordp.study import totals
from cordp.study.design import Codes, Design, Factor, Measure, Rows
from cordp.study.layout import Layout
from cordp.study.matching import NOBODY, category_key, levels_of, people_of
from cordp_common.arrays import Floats
from cordp_common.masking.rows import RowTotal

if TYPE_CHECKING:
    from cordp_common.planning.plan import Plan
    from cordp_common.transport.messages import Result

_SMALLEST_PILE = 3
_EXAMPLES = 5


@dataclass(frozen=True, kw_only=True)
class ColumnCheck:
    """How many of a column's cells were of each kind."""

    name: str
    valid: int
    """In the range, or a listed category."""
    missing: int
    """Unreadable cells too."""
    clamped: int = 0
    unknown: int = 0
    unreadable: int = 0
    piles: dict[float, int] = field(default_factory=dict, repr=False)
    """Values outside the range that are so common that they look like codes for missing."""
    unknown_values: dict[str, int] = field(default_factory=dict, repr=False)
    """The commonest of the values that are not listed."""

    def warnings(self) -> Iterator[str]:
        """These may be logged, so they quote no cell."""
        name = quoted(self.name)
        if self.missing:
            unreadable = f", {self.unreadable:,} of them unreadable" * bool(self.unreadable)
            yield f"{self.missing:,} value(s) of {name} are missing{unreadable}"
        if self.clamped:
            pile = "; many are the same, like a code that the study should list as `missing`"
            clamped = f"{self.clamped:,} value(s) of {name} are outside its range and are clamped"
            yield clamped + pile * bool(self.piles)
        if self.unknown:
            yield f"{self.unknown:,} value(s) of {name} are not listed, and count as (other)"


@dataclass(frozen=True)
class Headcount:
    people: int
    rows_without_person: int = 0
    respelled_ids: int = 0
    """Ids that are another id in other letter case or another form of the same number."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Site:
    """A site's rows and what it should know of them. Only `total()`, once noised, leaves it."""

    design: Design
    layout: Layout
    table: Rows
    headcount: Headcount
    columns: Sequence[ColumnCheck]
    notes: Sequence[str] = field(default=())
    """What the reader had to guess or pass over."""

    @property
    def rows(self) -> int:
        return self.table.count

    @property
    def people(self) -> int:
        """Without a `person` column, each row is a person."""
        return self.headcount.people

    @property
    def warnings(self) -> list[str]:
        """All that the site should be told, with counts but no cell's content."""
        return [*self.table_warnings(), *(line for c in self.columns for line in c.warnings())]

    def table_warnings(self) -> Iterator[str]:
        """Those of the warnings that are not about one of the study's columns."""
        yield from self.notes
        person = quoted(self.design.person or "")
        if not self.rows:
            yield "there are no rows, so this site adds only its share of the noise"
        if count := self.headcount.rows_without_person:
            yield f"{count:,} row(s) have no {person} and are left out, as they could be anyone's"
        if count := self.headcount.respelled_ids:
            yield (
                f"{count:,} value(s) of {person} differ from another only in letter case, leading "
                "zeros or a final .0, and are taken as the same person"
            )

    def total(self, earlier: Sequence["Result"] = (), plan: "Plan | None" = None) -> RowTotal:
        """The exact sum of every person's vector, in the stage that follows the `earlier` results.

        No person adds more than the clip, and nothing is raised, whatever those results hold.
        """
        return totals.stage_total(self.design, self.layout, self.table, earlier, plan)


def read_site(
    design: Design, layout: Layout, source: Any, options: ReadOptions, lenient: bool
) -> Site:
    return site_of(design, layout, columns_of(design, source, options, lenient))


def columns_of(
    design: Design, source: Any, options: ReadOptions, lenient: bool, also: str | None = None
) -> Columns:
    """The columns that the study needs, and `also` as labels."""
    labels = [*(factor.name for factor in design.factors), design.person, also]
    return read_columns(
        source,
        numbers=[measure.name for measure in design.measures],
        labels=[name for name in dict.fromkeys(labels) if name is not None],
        missing={m.name: [_code(text) for text in m.missing] for m in design.measures if m.missing},
        options=options,
        lenient=lenient,
        may_be_empty=True,  # or else taking part would show that a site has somebody
    )


def site_of(design: Design, layout: Layout, read: Columns) -> Site:
    checks, levels = {}, {}
    for measure in design.measures:
        values, unreadable = read.numbers[measure.name], read.unreadable.get(measure.name, 0)
        checks[measure.name] = _check_measure(measure, values, unreadable)
    for factor in design.factors:
        labels = read.labels[factor.name]
        level_of = levels_of(factor, labels)
        checks[factor.name] = _check_factor(factor, labels, level_of)
        levels[factor.name] = level_of[labels.codes]
    person, headcount = None, Headcount(read.rows)
    if design.person is not None:
        person, headcount = _people(read.labels[design.person])
    return Site(
        design=design,
        layout=layout,
        table=Rows(count=read.rows, numbers=read.numbers, levels=levels, person=person),
        headcount=headcount,
        columns=[checks[name] for name in design.columns],
        notes=read.warnings,
    )


def _code(text: str) -> float | str:
    key = category_key(text)
    return text if isinstance(key, str) else float(key)


def _people(labels: Labels) -> tuple[Codes, Headcount]:
    person_of = people_of(labels)
    is_used = np.zeros(len(person_of), np.bool_)  # a data frame's categories need not all be
    is_used[labels.codes] = True
    spellings = person_of[is_used & (person_of != NOBODY)]
    people = int(np.count_nonzero(np.bincount(spellings)))
    person = person_of[labels.codes]
    without = int(np.count_nonzero(person == NOBODY))
    return person, Headcount(people, without, len(spellings) - people)


def _check_measure(measure: Measure, values: Floats, unreadable: int) -> ColumnCheck:
    outside = values[(values < measure.low) | (values > measure.high)]
    missing = int(np.count_nonzero(np.isnan(values)))
    return ColumnCheck(
        name=measure.name,
        valid=len(values) - missing - len(outside),
        missing=missing,
        clamped=len(outside),
        unreadable=unreadable,
        piles=dict(_piles(values, outside, reach=measure.half_width / 10)),
    )


def _piles(values: Floats, outside: Floats, reach: float) -> Iterator[tuple[float, int]]:
    """The common values among those outside the range that outnumber all others within `reach`.
    An ordinary tail has none."""
    distinct, counts = np.unique(outside, return_counts=True)
    is_common = counts >= max(_SMALLEST_PILE, len(outside) / 20)
    for value, count in zip(distinct[is_common].tolist(), counts[is_common].tolist(), strict=True):
        if np.count_nonzero((values >= value - reach) & (values <= value + reach)) < 2 * count:
            yield value, count


def _check_factor(factor: Factor, labels: Labels, levels: Codes) -> ColumnCheck:
    """`levels` has the level of each distinct label."""
    counts, other = np.bincount(labels.codes, minlength=len(levels)), len(factor.categories)
    unknown = np.flatnonzero((levels == other) & (counts > 0))
    commonest = unknown[np.argsort(-counts[unknown], kind="stable")[:_EXAMPLES]]
    examples: Counter[str] = Counter()
    for index in commonest.tolist():  # two forms of one accent would look like a repeat
        examples[unicodedata.normalize("NFC", labels.values[index])] += int(counts[index])
    return ColumnCheck(
        name=factor.name,
        valid=int(counts[levels < other].sum()),
        missing=int(counts[levels > other].sum()),
        unknown=int(counts[unknown].sum()),
        unknown_values=dict(examples),
    )
