"""The report's section for each column that has statistics of its own."""

from collections import defaultdict
from collections.abc import Iterator

from cordp.study import wording
from cordp.study.design import Design
from cordp.study.report import plots
from cordp.study.report.arrangement import (
    Records,
    Section,
    by_group,
    long_table,
    of,
    overall_and_groups,
)
from cordp.study.report.markup import (
    folded,
    group_name,
    note,
    plain,
    table,
    text,
    ticks,
)
from cordp.study.report.plots import Axis
from cordp.study.variables import Factor, Measure
from cordp.study.wording import Record

_OPEN_GROUPS = 6


def sections(design: Design, statistics: Records) -> Iterator[Section]:
    by_column: dict[str, list[Record]] = defaultdict(list)
    for record in statistics:
        if record["model"] is None:
            by_column[record["column"]].append(record)
    for name, column in design.described.items():
        if isinstance(column, Measure):
            yield text(name), _measure(design, column, by_column[name])
        else:
            yield text(name), _factor(design, column, by_column[name])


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
    parts.append(long_table("Overall", "Value", rows, whole))
    if design.group_by:
        for index, record in enumerate(overall):
            compared = _compared(singles[len(overall) + index :: len(overall)])
            title = f"{_name(design, record)} by group"
            is_open = record["statistic"] == "mean"
            parts.append(f"<h3>{title}</h3>\n{compared}" if is_open else folded(title, compared))
    if measure.bins:
        bins = of(records, "histogram")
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
    return long_table("Group", "Value", rows, axis)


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

    overall, groups, rest = by_group(records)
    grid = f'<div class="grid">{"".join(map(figure, groups))}</div>\n{rest}' if groups else ""
    is_long = len(groups) > _OPEN_GROUPS
    return figure(overall) + (folded("Histograms by group", grid) if is_long else grid)


def _factor(design: Design, factor: Factor, records: Records) -> str:
    def counts(levels: Records) -> str:
        axis = Axis.around(levels, 0.0)
        rows = [(text(wording.shown(r["level"])), r, plots.bar(r, axis)) for r in levels]
        return long_table("Category", design.units.capitalize(), rows, axis)

    if factor not in design.group_by:
        return overall_and_groups(records, counts)
    overall = counts([record for record in records if not record["group"]])
    if len(design.group_by) == 1:
        return overall
    return overall + folded("Sizes of the groups", _compared([r for r in records if r["group"]]))
