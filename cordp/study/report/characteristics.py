"""A paper's first table: the cohort's characteristics, overall and in a column for each group."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from cordp.study import wording
from cordp.study.design import Design
from cordp.study.intervals import CLEAR_ERRORS
from cordp.study.report.markup import folded, group_name, matrix, matrix_line, note, text
from cordp.study.variables import MISSING, OTHER, Factor, Group, Measure
from cordp.study.wording import Record

_GROUPS_ACROSS = 4  # with the overall column, as many as a printed page holds
_MOST_GROUPS, _MOST_CATEGORIES = 48, 30
_NONE = "–"

_Column = Mapping[str, Sequence[Record]]
"""One group's records, by the study's column."""


def section(design: Design, statistics: Sequence[Record]) -> Iterator[tuple[str, str]]:
    """The table's title and content, unless no column has statistics of its own."""
    if not design.described:
        return
    found: dict[frozenset[tuple[str, str]], dict[str, list[Record]]] = {}
    for record in statistics:
        if record["model"] is None:
            own = found.setdefault(frozenset(record["group"].items()), defaultdict(list))
            own[record["column"]].append(record)
    groups = design.groups[:_MOST_GROUPS]
    first, *others = (
        _table(design, [(group, found.get(frozenset(group.items()), {})) for group in [{}, *part]])
        for start in range(0, max(len(groups), 1), _GROUPS_ACROSS)
        for part in [groups[start : start + _GROUPS_ACROSS]]
    )
    if (hidden := design.group_count - len(groups)) > 0:
        others.append(note(f"{hidden:,} more groups are in statistics.csv."))
    about = (
        "Every figure has privacy noise, so counts need not add up. Its intervals are in the "
        "column’s own section." + f" {_NONE} is hidden by the noise." * (f">{_NONE}" in first)
    )
    more = folded("More groups", "".join(others)) if others else ""
    yield "Characteristics", first + note(about) + more


def _table(design: Design, groups: Sequence[tuple[Group, _Column]]) -> str:
    head = [f"{group_name(group, ',<br>')}{_size(design, own)}" for group, own in groups]
    lines: list[str] = []
    for name, column in design.described.items():
        records = [own.get(name, []) for _, own in groups]
        if isinstance(column, Measure):
            lines += _measure(column, records)
        else:
            lines += _factor(column, records)
    return matrix(["", *head], lines)


def _size(design: Design, own: _Column) -> str:
    """The group's size, from the column with the fewest counts that cover everybody."""
    counts = [own[factor.name] for factor in design.factors if own.get(factor.name)]
    if not counts:
        return ""
    total = sum(record["value"] for record in min(counts, key=len))
    return f"<small>n ≈ {total:,.0f}</small>"


def _measure(measure: Measure, groups: Sequence[Sequence[Record]]) -> Iterator[str]:
    """All of a column's figures have the digits that its overall mean deserves."""
    (mean,) = (record for record in groups[0] if record["statistic"] == "mean")
    error = 10 * (wording.with_sampling(mean)["standard_error"] or measure.half_width / 100)

    def line(label: str, pattern: str, *wanted: tuple[str, float | None]) -> str:
        cells = []
        for records in groups:
            found = {(record["statistic"], record["level"]): record for record in records}
            shown = [_number(found.get(key), error) for key in wanted]
            cells.append(_NONE if shown[0] == _NONE else pattern.format(*shown))
        return matrix_line(label, cells, indented=True)

    yield matrix_line(text(measure.name), [""] * len(groups))
    if measure.std:
        yield line("mean (SD)", "{} ({})", ("mean", None), ("std", None))
    else:
        yield line("mean", "{}", ("mean", None))
    quartiles = [("quantile", level) for level in (0.5, 0.25, 0.75)]
    if {0.25, 0.5, 0.75} <= set(measure.quantiles):
        yield line("median [IQR]", "{} [{}, {}]", *quartiles)
    elif 0.5 in measure.quantiles:
        yield line("median", "{}", quartiles[0])
    yield line("with a value, n", "{}", ("count", None))


def _number(record: Record | None, error: float) -> str:
    if record is None or record["value"] is None:
        return _NONE
    if record["statistic"] == "count":
        return f"{record['value']:,.0f}"
    return wording.rounded({"statistic": "mean", "value": record["value"], "standard_error": error})


def _is_clear(count: Record) -> bool:
    return bool(count["value"] > CLEAR_ERRORS * count["standard_error"] + 0.5)


def _factor(factor: Factor, groups: Sequence[Sequence[Record]]) -> Iterator[str]:
    """Unlisted and missing values get a line only if they stand clear of the noise."""
    yield matrix_line(f"{text(factor.name)}, n (%)", [""] * len(groups))
    counts = [{record["level"]: record for record in records} for records in groups]
    totals = [sum(record["value"] for record in records) for records in groups]
    rest = [level for level in (OTHER, MISSING) if _is_clear(counts[0][level])]
    for level in [*factor.categories[:_MOST_CATEGORIES], *rest]:
        cells = (
            wording.count_and_share(own[level], total) if level in own else ""
            for own, total in zip(counts, totals, strict=True)
        )
        yield matrix_line(text(wording.shown(level)), cells, indented=True)
    if (hidden := len(factor.categories) - _MOST_CATEGORIES) > 0:
        yield matrix_line(f"and {hidden:,} more", [""] * len(groups), indented=True)
