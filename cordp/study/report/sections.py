"""The report's sections: one for each survival table, model, cross-table and column."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from cordp.study import wording
from cordp.study.design import Design
from cordp.study.report import plots
from cordp.study.report.markup import (
    Row,
    folded,
    group_name,
    matrix,
    matrix_line,
    note,
    plain,
    table,
    text,
    ticks,
)
from cordp.study.report.plots import Axis, RatioAxis
from cordp.study.variables import INTERCEPT, Factor, Group, Measure, Variable
from cordp.study.wording import Record

_OPEN_ROWS = 25  # a longer table has its rest folded away
_OPEN_GROUPS = 6
_DETAILED_GROUPS = 48  # further groups have their bins, categories and models in the CSV alone
_RATIOS = {"logistic": "Odds ratio", "poisson": "Rate ratio"}

Records = Sequence[Record]
Section = tuple[str, str]
"""A title and its content, in HTML."""


def analyses(design: Design, statistics: Records) -> Iterator[Section]:
    """The sections of the study's survival tables, models, cross-tables and correlations."""
    found: dict[tuple[str, int], list[Record]] = defaultdict(list)
    kinds = {statistic: name for name, (own, _) in _TABLES.items() for statistic in own}
    kind = ""
    for record in statistics:
        if record["model"] is not None:
            kind = kinds.get(record["statistic"], kind)  # a share clipped follows its model
            found[kind, record["model"]].append(record)
    for name, (_, section) in _TABLES.items():
        for number, analysis in enumerate(design.tables(name)):
            yield section(design, analysis, found[name, number])


def columns(design: Design, statistics: Records) -> Iterator[Section]:
    """A section for each column that has statistics of its own."""
    by_column: dict[str, list[Record]] = defaultdict(list)
    for record in statistics:
        if record["model"] is None:
            by_column[record["column"]].append(record)
    for name, column in design.described.items():
        if isinstance(column, Measure):
            yield text(name), _measure(design, column, by_column[name])
        else:
            yield text(name), _factor(design, column, by_column[name])


def _survival(design: Design, survival: Any, records: Records) -> Section:
    time, by = survival.time, survival.by

    def panel(own: Records) -> str:
        curves: dict[str, list[Record]] = defaultdict(list)
        for record in _of(own, "survival"):
            name = group_name({by.name: record["group"][by.name]}) if by else "Overall"
            curves[name].append(record)
        ratios = _of(own, "hazard_ratio")
        unit = "Adjusted hazard ratio" if survival.predictors else "Hazard ratio"
        return (
            (_curves(curves, time) if curves else "")
            + "".join(_test("Log-rank test", record) for record in _of(own, "log_rank"))
            + (_forest(unit, ratios) if ratios else "")
            + _clipped(design, own)
        )

    def without_by(record: Record) -> Group:
        is_curve = by and record["statistic"] == "survival"
        return {k: v for k, v in record["group"].items() if not is_curve or k != by.name}

    about = "The share who have not had the event so far, with its 95% confidence band."
    about += _compared_with([by, *survival.predictors] if by else survival.predictors)
    title = f"Time to event ({text(survival.event.name)})" + (f", by {text(by.name)}" if by else "")
    return title, note(about) + _overall_and_groups(records, panel, without_by)


def _curves(curves: dict[str, list[Record]], time: Measure) -> str:
    def numbers(name: str) -> str:
        rows = [(f"{record['level']:,.10g}", record, "") for record in curves[name]]
        return f"<h3>{name}</h3>\n{table(text(time.name), 'Share', rows)}"

    names, axis, figures = list(curves), Axis(time.low, time.high), []
    for start in range(0, len(names), plots.CURVE_STYLES):
        drawn = {name: curves[name] for name in names[start : start + plots.CURVE_STYLES]}
        caption = f'<figcaption class="note">{text(time.name)}</figcaption>'
        figures.append(f"<figure>{plots.survival(drawn, axis)}{caption}</figure>\n")
    ended = (next((r for r in curve if r["value"] is None), None) for curve in curves.values())
    stops = "".join(
        note(f"{name} has no value from {r['level']:,.10g}: {text(wording.reason(r))}.")
        for name, r in zip(names, ended, strict=True)
        if r is not None
    )
    listed = folded("Numbers", plain("".join(map(numbers, names))))
    return "".join(figures) + stops + listed


def _regression(design: Design, model: Any, records: Records) -> Section:
    family = getattr(model, "family", None)

    def fit(own: Records) -> str:
        terms = _of(own, "coefficient")
        if family in _RATIOS:
            ratios = [wording.as_ratio(r) for r in terms if r["level"] != INTERCEPT]
            return _forest(_RATIOS[family], ratios) + _clipped(design, own)
        rows = [(text(r["level"]), r, sign(r)) for r in terms]
        return _table("Predictor", "Coefficient", rows) + _clipped(design, own)

    def sign(record: Record) -> str:
        """Coefficients have different units, so each has its own axis around zero."""
        whole = wording.with_sampling(record)
        reach = max(abs(whole["low"] or 0), abs(whole["high"] or 0))
        return plots.point(record, Axis(-reach, reach))

    outcome = text(model.outcome.name)
    if isinstance(model.outcome, Factor):
        outcome = group_name({model.outcome.name: model.outcome.categories[1]})
    about = f"On the {design.units} that have every column."
    about += _compared_with(model.predictors)
    if family not in _RATIOS:
        about += " Each plot has its own scale, around zero."
    title = f"{family.capitalize()} regression" if family else "Regression"
    return f"{title} of {outcome}", note(about) + _overall_and_groups(records, fit)


def _compared_with(predictors: Sequence[Variable]) -> str:
    references = dict.fromkeys(
        group_name({column.name: column.categories[0]})
        for column in predictors
        if isinstance(column, Factor)
    )
    against = f" Categories are compared with {'; '.join(references)}." * bool(references)
    has_numbers = any(isinstance(column, Measure) for column in predictors)
    return against + " A number’s effect is for one unit of it." * has_numbers


def _forest(unit: str, ratios: Records) -> str:
    axis = RatioAxis.around(ratios)
    rows = [(text(record["level"]), record, plots.point(record, axis)) for record in ratios]
    return _table("Predictor", unit, rows, axis)


def _clipped(design: Design, records: Records) -> str:
    return "".join(
        note(f"About {r['value']:.1%} of the {design.units} were clipped or weighted down.")
        for r in _of(records, "clipped")
        if r["value"] is not None
    )


def _test(name: str, record: Record) -> str:
    if record["value"] is None:
        return f"<p>{name}: no result, {text(wording.reason(record))}.</p>\n"
    p_value = wording.p_value(record)
    p_value = p_value.replace("<", "&lt;&nbsp;") if "<" in p_value else f"=&nbsp;{p_value}"
    return f"<p>{name}: χ² = {record['value']:,.1f}, p&nbsp;{p_value}.</p>\n"


def _crosstab(design: Design, crosstab: Any, records: Records) -> Section:
    first, second = crosstab.columns

    def counts(own: Records) -> str:
        group, cells = own[0]["group"], _of(own, "cell")
        down, across = (
            [name for name in column.categories if group.get(column.name, name) == name]
            for column in crosstab.columns
        )
        lines = []
        for place, name in enumerate(down):
            line = cells[place * len(across) : (place + 1) * len(across)]
            total = sum(record["value"] for record in line) if len(line) > 1 else 0.0
            shown = (wording.count_and_share(record, total) for record in line)
            lines.append(matrix_line(group_name({first.name: name}), shown))
        head = ["", *(group_name({second.name: name}) for name in across)]
        error = wording.error_size(cells[0]["standard_error"])
        shares = ", and shares of each line" * (len(across) > 1)
        about = f"Counts of {design.units}{shares}. Each has noise of about {error}."
        tests = "".join(_test("Test of independence", r) for r in _of(own, "chi_square"))
        return matrix(head, lines) + note(about) + tests

    if set(design.group_by) <= {first, second}:  # a group's table is a part of the overall one
        records = [record for record in records if not record["group"]]
    return f"{text(first.name)} by {text(second.name)}", _overall_and_groups(records, counts)


def _correlations(design: Design, _: Any, records: Records) -> Section:
    def pairs(group: Records) -> str:
        axis = Axis(-1.0, 1.0)
        rows = [
            (f"{text(r['column'])} and {text(r['level'])}", r, plots.point(r, axis)) for r in group
        ]
        return _table("Columns", "Value", rows, axis)

    about = f"Pearson’s r, over the {design.units} that have all of these columns."
    return "Correlations", note(about) + _overall_and_groups(records, pairs)


# For each kind of table in a study file, its records' statistics and its section.
_TABLES: dict[str, tuple[tuple[str, ...], Callable[[Design, Any, Records], Section]]] = {
    "survival": (("survival", "hazard_ratio", "log_rank"), _survival),
    "regression": (("coefficient",), _regression),
    "crosstab": (("cell", "chi_square"), _crosstab),
    "correlation": (("correlation",), _correlations),
}


def _measure(design: Design, measure: Measure, records: Records) -> str:
    span = f"{measure.low:,.10g} to {measure.high:,.10g}"
    parts = [note(f"Values outside {span} were moved to the nearer end.")]
    if measure.quantiles:
        width = measure.bin_width
        parts.append(
            note(f"Quantiles come from bins {width:,.8g} wide; intervals span whole bins.")
        )
    singles = [record for record in records if record["statistic"] != "histogram"]
    overall = [record for record in singles if not record["group"]]
    whole = Axis(measure.low, measure.high)
    rows = [(_name(design, r), r, _within_range(r, whole)) for r in overall]
    parts.append(_table("Overall", "Value", rows, whole))
    if design.group_by:
        for index, record in enumerate(overall):
            compared = _compared(singles[len(overall) + index :: len(overall)])
            title = f"{_name(design, record)} by group"
            is_open = record["statistic"] == "mean"
            parts.append(f"<h3>{title}</h3>\n{compared}" if is_open else folded(title, compared))
    if measure.bins:
        bins = _of(records, "histogram")
        parts.append(f"<h3>Histogram</h3>\n{_histograms(design, measure, bins)}")
    return "".join(parts)


def _within_range(record: Record, axis: Axis) -> str:
    return plots.point(record, axis) if record["statistic"] in ("mean", "quantile") else ""


def _name(design: Design, record: Record) -> str:
    names = {"count": f"{design.units} with a value", "std": "standard deviation"}
    return names.get(record["statistic"], wording.statistic_name(record)).capitalize()


def _compared(records: Records) -> str:
    """One statistic in each group, on one axis."""
    is_count = records[0]["statistic"] in wording.COUNTS
    axis = Axis.around(records, 0.0) if is_count else Axis.around(records)
    draw = plots.bar if is_count else plots.point
    rows = [(group_name(record["group"]), record, draw(record, axis)) for record in records]
    return _table("Group", "Value", rows, axis)


def _histograms(design: Design, measure: Measure, records: Records) -> str:
    def figure(bins: Records) -> str:
        axis = Axis.around(bins, 0.0)
        numbers = table("Bin", design.units.capitalize(), [(text(r["level"]), r, "") for r in bins])
        return (
            f"<figure><figcaption>{group_name(bins[0]['group'])}</figcaption>"
            f'<div class="ticks">{axis.high:,.12g} {design.units} in a bin</div>'
            f"{plots.histogram(bins, axis)}{ticks(measure.low, measure.middle, measure.high)}"
            f"{folded('Numbers', plain(numbers))}</figure>\n"
        )

    overall, groups, rest = _by_group(records)
    grid = f'<div class="grid">{"".join(map(figure, groups))}</div>\n{rest}' if groups else ""
    is_long = len(groups) > _OPEN_GROUPS
    return figure(overall) + (folded("Histograms by group", grid) if is_long else grid)


def _factor(design: Design, factor: Factor, records: Records) -> str:
    def counts(levels: Records) -> str:
        axis = Axis.around(levels, 0.0)
        rows = [(text(wording.shown(r["level"])), r, plots.bar(r, axis)) for r in levels]
        return _table("Category", design.units.capitalize(), rows, axis)

    if factor not in design.group_by:
        return _overall_and_groups(records, counts)
    overall = counts([record for record in records if not record["group"]])
    if len(design.group_by) == 1:
        return overall
    return overall + folded("Sizes of the groups", _compared([r for r in records if r["group"]]))


def _own_group(record: Record) -> Group:
    return dict(record["group"])


def _overall_and_groups(
    records: Records,
    show: Callable[[Records], str],
    group_of: Callable[[Record], Group] = _own_group,
) -> str:
    overall, groups, rest = _by_group(records, group_of)
    each = "".join(f"<h3>{group_name(group_of(group[0]))}</h3>\n{show(group)}" for group in groups)
    return show(overall) + (folded("By group", each + rest) if groups else "")


def _table(first: str, unit: str, rows: Sequence[Row], axis: Axis | None = None) -> str:
    scale = axis.ticks if axis else ""
    if len(rows) <= _OPEN_ROWS + 5:
        return table(first, unit, rows, scale)
    start, rest = (
        table(first, unit, part, scale) for part in (rows[:_OPEN_ROWS], rows[_OPEN_ROWS:])
    )
    return start + folded(f"{len(rows) - _OPEN_ROWS:,} more", rest)


def _by_group(
    records: Records, group_of: Callable[[Record], Group] = _own_group
) -> tuple[Records, Sequence[Records], str]:
    """The overall records, those of each group that is shown in detail, and a note on the rest."""
    found: dict[frozenset[tuple[str, str]], list[Record]] = {frozenset(): []}
    for record in records:
        found.setdefault(frozenset(group_of(record).items()), []).append(record)
    overall, *groups = found.values()
    hidden = len(groups) - _DETAILED_GROUPS
    rest = note(f"{hidden:,} more groups are in statistics.csv.") if hidden > 0 else ""
    return overall, groups[:_DETAILED_GROUPS], rest


def _of(records: Records, statistic: str) -> list[Record]:
    return [record for record in records if record["statistic"] == statistic]
