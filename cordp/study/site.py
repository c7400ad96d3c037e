"""One site's table, read in a study's terms."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cordp.inputs.columns import Columns, Labels, ReadOptions, read_columns
from cordp.inputs.names import quoted
from cordp.study import totals
from cordp.study.checks import ColumnCheck, check_factor, check_measure
from cordp.study.design import Design
from cordp.study.layout import Layout
from cordp.study.matching import NOBODY, Codes, category_key, levels_of, people_of
from cordp.study.rows import Rows
from cordp_common.masking.rows import RowTotal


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

    def total(self) -> RowTotal:
        """The exact sum of every person's vector."""
        return totals.total(self.design, self.layout, self.table)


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
        checks[measure.name] = check_measure(measure, values, unreadable)
    for factor in design.factors:
        labels = read.labels[factor.name]
        level_of = levels_of(factor, labels)
        checks[factor.name] = check_factor(factor, labels, level_of)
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
