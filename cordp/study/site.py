"""One site's table, read in a study's terms, and what the site learns of it before it takes part.

None of that leaves the site.
"""

import itertools
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from cordp.inputs.cells import is_missing_text, is_number
from cordp.inputs.columns import Columns, Labels, ReadOptions, read_columns
from cordp.inputs.names import listed, name_key, quoted, suggestion
from cordp.study.design import Design
from cordp.study.digest import table_digest
from cordp.study.doubts import doubts_of, expressions_of
from cordp.study.evaluation import Cells, Parsed
from cordp.study.expressions import TRUTH_VALUES, Expression
from cordp.study.layout import Layout
from cordp.study.matching import NOBODY, category_key, levels_of, merge_warnings, people_of
from cordp.study.records import as_table
from cordp.study.totals import Totals
from cordp.study.variables import Codes, Factor, Mask, Measure, Rows, Variable
from cordp_common.arrays import Floats
from cordp_common.errors import InputError
from cordp_common.masking.rows import RowTotal

if TYPE_CHECKING:
    from cordp_common.planning.plan import Plan
    from cordp_common.transport.messages import Result

_SMALLEST_PILE = 3
_EXAMPLES = 5
_MOSTLY = 0.8


@dataclass(frozen=True, kw_only=True)
class ColumnCheck:
    """How many of a column's cells were of each kind, in the rows that the study keeps."""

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
    is_follow_up: bool = field(default=False, repr=False)
    """Such times have warnings of their own for lying outside the range."""

    def warnings(self) -> Iterator[str]:
        """These may be logged, so they quote no cell."""
        name = quoted(self.name)
        if self.missing:
            unreadable = f", {self.unreadable:,} of them unreadable" * bool(self.unreadable)
            yield f"{self.missing:,} value(s) of {name} are missing{unreadable}"
        pile = "many are the same, like a code that the study should list as `missing`"
        if self.clamped and not self.is_follow_up:
            clamped = f"{self.clamped:,} value(s) of {name} are outside its range and are clamped"
            yield f"{clamped}; {pile}" if self.piles else clamped
        elif self.piles:
            yield f"of the values of {name} that are outside its range, {pile}"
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
    """What the reader had to guess or pass over, and what may not mean what it seems to."""
    digest: bytes = b""
    """In a study of several stages, tells this table from another export. It stays at the site."""

    @property
    def rows(self) -> int:
        return self.table.count

    @property
    def kept_rows(self) -> int:
        """The rows for which the study's `where` is true, or all if it has none."""
        return self.rows if self.table.kept is None else int(np.count_nonzero(self.table.kept))

    @property
    def people(self) -> int:
        """Those with a row that is kept. Without `person` or `adjacency`, each row is a person."""
        return self.headcount.people

    @property
    def warnings(self) -> list[str]:
        """All that the site should be told, with counts but no cell's content."""
        return [*self.table_warnings(), *(line for c in self.columns for line in c.warnings())]

    def table_warnings(self) -> Iterator[str]:
        """Those of the warnings that are not about one of the study's columns."""
        yield from self.notes
        person = quoted(self.design.person or "")
        only_noise = f"so this {self.design.party} adds only its share of the noise"
        if not self.rows:
            yield f"there are no rows, {only_noise}"
        elif not self.kept_rows and not self.design.is_of_clients:  # that is one person's secret
            yield f"`where` keeps no row, {only_noise}"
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
        return self._totals.after(earlier, plan)

    @cached_property
    def _totals(self) -> Totals:
        return Totals(self.design, self.layout, self.table)


def read_site(
    design: Design,
    layout: Layout,
    source: Any,
    options: ReadOptions,
    lenient: bool,
    site: str | None = None,
) -> Site:
    if design.is_of_clients:
        source = as_table(design, source)
    read = columns_of(design, source, options, lenient)
    return site_of(design, layout, read, site, options.date_format)


def columns_of(
    design: Design, source: Any, options: ReadOptions, lenient: bool, *also: str | None
) -> Columns:
    """The file's columns that the study needs, and `also` as labels.

    Expressions get theirs as labels, in which each cell keeps its own type.
    """
    measures = [measure for measure in design.measures if not _formula(measure)]
    labels = [*(factor.name for factor in design.factors if not _formula(factor)), design.person]
    formulas = filter(None, (design.where, *map(_formula, design.columns.values())))
    named = {name_key(name) for name in (*labels, *also) if name}
    inputs = {name_key(name): name for formula in formulas for name in formula.columns}
    labels += [*also, *(name for key, name in inputs.items() if key not in named)]
    try:
        return read_columns(
            source,
            numbers=[measure.name for measure in measures],
            labels=[name for name in dict.fromkeys(labels) if name is not None],
            missing={m.name: [_code(text) for text in m.missing] for m in measures if m.missing},
            options=options,
            lenient=lenient,
            is_one_person=design.is_of_clients,
            may_be_empty=True,  # or else taking part would show that a site has somebody
            listed=_listed_texts(design),
            spelled=[name for formula in design.expressions for name in formula.spelled_columns],
            version=design.version,
        )
    except InputError as error:
        absent = str(error).partition("there is no column ")[2].partition("; the columns are")[0]
        if truth := next(_truth_values(design, absent), None):
            raise InputError(truth) from None
        if joined := next(_joined_names(design, str(error)), None):
            raise InputError(joined) from None
        if hint := next(_hints(design, absent), None):
            raise InputError(f"{error}. {hint}") from None
        raise


def _listed_texts(design: Design) -> dict[str, list[str]]:
    """The texts that the study gives a meaning, by the file's column that may hold them."""
    texts = defaultdict[str, list[str]](list)
    for factor in design.factors:
        branches = factor.source.tree.branches() if factor.source else ()
        sources = [branch.value for branch in branches if branch.kind == "column"]
        for name in sources if factor.source else [factor.name]:
            texts[name] += () if factor.edges else _codes(factor)
    for formula in design.expressions:
        for name, text in formula.compared_texts():
            texts[name].append(text)
    return texts


def _truth_values(design: Design, absent: str) -> Iterator[str]:
    """Where `true` or `false` was taken for a column, which the file lacks."""
    for place, formula in expressions_of(design).items():
        for name in formula.columns if design.version < 3 else ():
            if name.lower() in TRUTH_VALUES and quoted(name) in absent:
                yield (
                    f"the study has {name} in {place}, which is a truth value only under "
                    f"version = 3; write that at its top, or {TRUTH_VALUES[name.lower()]:g} in "
                    f"place of {name}"
                )


def _joined_names(design: Design, message: str) -> Iterator[str]:
    """Where the file has a column such as mg/dl, which an expression took for arithmetic."""
    present = message.partition("; the columns are")[2].casefold()
    for place, formula in expressions_of(design).items():
        for name in formula.run_together:
            if quoted(name).casefold() in present:
                yield (
                    f"the file has a column {quoted(name)}, but in the study's {place} that is "
                    "arithmetic; the study must put the name in backticks"
                )


def _hints(design: Design, absent: str) -> Iterator[str]:
    """Where an expression names a column that the file lacks, and what may have been meant."""
    columns = {name_key(name): column for name, column in design.columns.items()}
    categories = {name_key(text) for factor in design.factors for text in factor.categories}
    for place, formula in expressions_of(design).items():
        for name in formula.columns:
            column = columns.get(name_key(name))
            if quoted(name) not in absent or (column and _is_in_file(column)):
                continue
            if column:
                yield (
                    f"In {place}, write ({column.source}) in place of {quoted(name)}, as an "
                    "expression sees the file's columns alone"
                )
            if name_key(name) in categories:
                yield f"In {place}, put {quoted(name)} in quotes if it is a category"
            if is_missing_text(name):
                yield f"In {place}, test with missing(...) in place of {quoted(name)}"
            known = [each.name for each in columns.values() if _is_in_file(each)]
            near = suggestion(name, known, "columns")
            yield f"The study has {quoted(name)} in {place}" + f"; {near}" * near.endswith("?")


def _formula(column: Variable) -> Expression | None:
    """What the column is computed from, unless it is read as it stands."""
    has_edges = isinstance(column, Factor) and column.edges
    return column.source or (Expression.column(column.name) if has_edges else None)


def _is_in_file(column: Variable) -> bool:
    """Whether the study's column stands for the file's column of the same name."""
    return not column.source or name_key(column.name) in map(name_key, column.source.columns)


def site_of(
    design: Design,
    layout: Layout,
    read: Columns,
    site: str | Labels | None = None,
    date_format: str | None = None,
    parsed: Parsed | None = None,
) -> Site:
    """No cell can make this raise. `site` is what site() gives, for all rows or for each.

    A column of numbers may come as labels, and `parsed` has any that were parsed beforehand.
    """
    codes = {name: column.missing for name, column in design.columns.items() if _is_in_file(column)}
    cells = Cells(
        read,
        missing=codes,
        categories=_stand_ins(design),
        site=site,
        date_format=date_format,
        parsed=parsed,
    )
    kept = cells.kept(design.where) if design.where else None
    counted = slice(None) if kept is None else kept
    checks, numbers, levels, merges = {}, {}, {}, list[str]()
    for measure in design.measures:
        name, formula = measure.name, _formula(measure)
        if formula is None and name not in read.numbers:
            formula = Expression.column(name)
        numbers[name] = cells.numbers(formula, measure.missing) if formula else read.numbers[name]
        unreadable = 0 if formula else read.unreadable.get(name, 0)
        checks[name] = _check_measure(measure, numbers[name][counted], unreadable)
    for factor in design.factors:
        labels, level_of = _categorised(factor, read, cells, merges)
        checks[factor.name] = _check_factor(factor, labels, labels.codes[counted], level_of)
        levels[factor.name] = level_of[labels.codes]
    person, headcount = None, Headcount(read.rows if kept is None else int(kept.sum()))
    notes = [*read.warnings, *cells.warnings(), *merges]
    if design.uses_site and site is None:
        notes.append("site() is missing in every row, because the site has no id; pass --id")
    if design.person is not None:
        person, headcount = _people(read.labels[design.person], counted)
        notes += _given_once(design, read, person)
    elif design.is_of_clients:
        person, headcount = np.zeros(read.rows, np.int32), Headcount(min(headcount.people, 1))
    table = Rows(count=read.rows, numbers=numbers, levels=levels, person=person, kept=kept)
    for survival in design.tables("survival"):
        for column in filter(None, [survival.time, survival.entry]):
            checks[column.name] = replace(checks[column.name], is_follow_up=True)
    return Site(
        design=design,
        layout=layout,
        table=table,
        headcount=headcount,
        columns=[checks[name] for name in design.columns],
        notes=[*notes, *doubts_of(design, table)],
        digest=table_digest(read, date_format) if layout.stages > 1 else b"",
    )


def _categorised(
    factor: Factor, read: Columns, cells: Cells, merges: list[str]
) -> tuple[Labels, Codes]:
    """The column's labels, and the level of each distinct one. Adds any warning to `merges`."""
    formula, other = _formula(factor), len(factor.categories)
    if formula and factor.edges:
        values, edges = cells.numbers(formula, factor.missing), np.array(factor.edges)
        band = np.searchsorted(edges[1:-1], values, side="right")
        places = [values < edges[0], values > edges[-1], np.isnan(values)]
        codes = np.select(places, [other, other + 1, other + 2], band).astype(np.int32)
        names = [*factor.categories, f"below {edges[0]:g}", f"above {edges[-1]:g}", ""]
        return Labels(codes, names), np.array([*range(other + 1), other, other + 1], np.int32)
    labels = cells.labels(formula, factor.missing) if formula else read.labels[factor.name]
    flat = replace(factor, categories=_codes(factor), codes=())
    levels = levels_of(flat, labels)
    merges += merge_warnings(flat, labels, levels)
    if not factor.codes:
        return labels, levels
    level_of = np.repeat(np.arange(other + 2, dtype=np.int32), [*map(len, factor.codes), 1, 1])
    return labels, level_of[levels]


def _codes(factor: Factor) -> tuple[str, ...]:
    """The cells that count as one of its categories."""
    return tuple(itertools.chain(*factor.codes)) or factor.categories


def _stand_ins(design: Design) -> dict[str, list[str]]:
    """The categories that would otherwise be missing, such as "-", by the file's column."""
    found = defaultdict[str, list[str]](list)
    for factor in design.factors:
        if name := factor.source.only_column if factor.source else factor.name:
            found[name_key(name)] += [
                code for code in _codes(factor) if code and is_missing_text(code)
            ]
    return found


def _code(text: str) -> float | str:
    key = category_key(text)
    return text if isinstance(key, str) else float(key)


def _people(labels: Labels, counted: Mask | slice) -> tuple[Codes, Headcount]:
    person_of = people_of(labels)
    is_used = np.zeros(len(person_of), np.bool_)  # a data frame's categories need not all be
    is_used[labels.codes[counted]] = True
    spellings = person_of[is_used & (person_of != NOBODY)]
    people = int(np.count_nonzero(np.bincount(spellings)))
    person = person_of[labels.codes]
    without = int(np.count_nonzero(person[counted] == NOBODY))
    return person, Headcount(people, without, len(spellings) - people)


def _given_once(design: Design, read: Columns, person: Codes) -> Iterator[str]:
    """Notes the columns that people with several rows have on just one, as REDCap exports them."""
    rows_of, names = np.bincount(person + 1), []  # NOBODY comes first
    rows_of[:1] = 0
    rows = np.flatnonzero((rows_of > 1)[person + 1])
    owners = (np.cumsum(rows_of > 1, dtype=np.int32) - 1)[person[rows] + 1]
    gaps, stand_ins = {}, _stand_ins(design)
    for name, labels in read.labels.items():
        if name != design.person:
            is_gap, values = labels.missing().copy(), set(map(name_key, stand_ins[name_key(name)]))
            for index in np.flatnonzero(is_gap).tolist():
                is_gap[index] = name_key(labels.values[index]) not in values
            gaps[name] = is_gap[labels.codes[rows]]
    if design.group_by or len(design.analyses) > 1:  # a number that is used alone loses nothing
        gaps |= {name: np.isnan(values[rows]) for name, values in read.numbers.items()}
    for name, is_missing in gaps.items():
        if is_missing.any():
            given = np.bincount(owners[~is_missing])
            given = given[given > 0]
            names += [name] * bool(given.size and np.mean(given == 1) >= _MOSTLY)
    if names:
        yield (
            f"most people with several rows have {listed(names)} on one row only, as in a REDCap "
            "export. Their other rows count as (missing), and are in no group, table or model "
            "that needs the value. If it holds for the whole person, copy it to each of their "
            "rows first (fill down); in pandas, "
            f"frame.groupby({design.person!r})[{names[0]!r}].transform('first')"
        )


def _check_measure(measure: Measure, values: Floats, unreadable: int) -> ColumnCheck:
    outside = values[(values < measure.low) | (values > measure.high)]
    missing = int(np.count_nonzero(np.isnan(values)))
    return ColumnCheck(
        name=measure.name,
        valid=len(values) - missing - len(outside),
        missing=missing,
        clamped=len(outside),
        unreadable=min(unreadable, missing),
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


def _check_factor(factor: Factor, labels: Labels, codes: Codes, levels: Codes) -> ColumnCheck:
    """`codes` has each row's place among the distinct `labels`, and `levels` the level of each."""
    counts, other = np.bincount(codes, minlength=len(levels)), len(factor.categories)
    unknown = np.flatnonzero((levels == other) & (counts > 0))
    commonest = unknown[np.argsort(-counts[unknown], kind="stable")[:_EXAMPLES]]
    examples: Counter[str] = Counter()
    for index in commonest.tolist():  # two forms of one accent would look like a repeat
        text = labels.values[index]
        alias = labels.aliases.get(text, text)  # a value label says more than its code
        shown = text if is_number(alias) else alias
        examples[unicodedata.normalize("NFC", shown)] += int(counts[index])
    return ColumnCheck(
        name=factor.name,
        valid=int(counts[levels < other].sum()),
        missing=int(counts[levels > other].sum()),
        unknown=int(counts[unknown].sum()),
        unknown_values=dict(examples),
    )
