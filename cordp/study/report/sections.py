"""The report's sections: one for each column, for the correlations and for each regression."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter

from cordp.study import wording
from cordp.study.design import INTERCEPT, Design, Factor, Measure
from cordp.study.report import markup
from cordp.study.report.markup import Axis, folded, group_name, note, table, text, ticks
from cordp.study.wording import Record

_OPEN_ROWS = 25  # a longer table has its rest folded away
_OPEN_GROUPS = 6
_DETAILED_GROUPS = 48  # further groups have their bins, categories and models in the CSV alone

Records = Sequence[Record]
_Row = tuple[str, Record, str]


def sections(design: Design, statistics: Records) -> Iterator[tuple[str, str]]:
    """Each section's title and content, in HTML."""
    by_column: dict[str, list[Record]] = defaultdict(list)
    for record in statistics:
        if record["model"] is None:
            by_column[record["column"]].append(record)
    for name, column in design.described.items():
        if isinstance(column, Measure):
            yield text(name), _measure(design, column, by_column[name])
        else:
            yield text(name), _factor(design, column, by_column[name])
    if design.correlation:
        yield "Correlations", _correlations(_of(statistics, "correlation"))
    for model, fits in zip(design.regressions, _fits(design, statistics), strict=True):
        predictors = ", ".join(text(column.name) for column in model.predictors)
        references = [
            group_name({column.name: column.categories[0]})
            for column in model.predictors
            if isinstance(column, Factor)
        ]
        against = f" Categories are compared with {'; '.join(references)}." * bool(references)
        about = note(f"Least squares on {predictors}, over the rows that have them all.{against}")
        yield f"Regression of {text(model.outcome.name)}", about + _regression(fits)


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
    return markup.point(record, axis) if record["statistic"] in ("mean", "quantile") else ""


def _name(design: Design, record: Record) -> str:
    names = {"count": f"{design.units} with a value", "std": "standard deviation"}
    return names.get(record["statistic"], wording.statistic_name(record)).capitalize()


def _compared(records: Records) -> str:
    """One statistic in each group, on one axis."""
    is_count = records[0]["statistic"] in wording.COUNTS
    axis = Axis.around(records, 0.0) if is_count else Axis.around(records)
    draw = markup.bar if is_count else markup.point
    rows = [(group_name(record["group"]), record, draw(record, axis)) for record in records]
    return _table("Group", "Value", rows, axis)


def _histograms(design: Design, measure: Measure, records: Records) -> str:
    def figure(bins: Records) -> str:
        axis = Axis.around(bins, 0.0)
        numbers = table("Bin", design.units.capitalize(), [(text(r["level"]), r, "") for r in bins])
        return (
            f"<figure><figcaption>{group_name(bins[0]['group'])}</figcaption>"
            f'<div class="ticks">{axis.high:,.12g} {design.units} in a bin</div>'
            f"{markup.histogram(bins, axis)}{ticks(measure.low, measure.middle, measure.high)}"
            f"{folded('Numbers', numbers)}</figure>\n"
        )

    overall, groups, rest = _by_group(records)
    grid = f'<div class="grid">{"".join(map(figure, groups))}</div>\n{rest}' if groups else ""
    is_long = len(groups) > _OPEN_GROUPS
    return figure(overall) + (folded("Histograms by group", grid) if is_long else grid)


def _factor(design: Design, factor: Factor, records: Records) -> str:
    def counts(levels: Records) -> str:
        axis = Axis.around(levels, 0.0)
        rows = [(text(wording.shown(r["level"])), r, markup.bar(r, axis)) for r in levels]
        return _table("Category", design.units.capitalize(), rows, axis)

    if factor not in design.group_by:
        return _overall_and_groups(records, counts)
    overall = counts([record for record in records if not record["group"]])
    if len(design.group_by) == 1:
        return overall
    return overall + folded("Sizes of the groups", _compared([r for r in records if r["group"]]))


def _correlations(records: Records) -> str:
    def pairs(group: Records) -> str:
        axis = Axis(-1.0, 1.0)
        rows = [
            (f"{text(r['column'])} and {text(r['level'])}", r, markup.point(r, axis)) for r in group
        ]
        return _table("Columns", "Value", rows, axis)

    about = "Pearson’s r, over the rows that have all of these columns."
    return note(about) + _overall_and_groups(records, pairs)


def _regression(records: Records) -> str:
    def fit(terms: Records) -> str:
        return _table("Predictor", "Coefficient", [(text(r["level"]), r, sign(r)) for r in terms])

    def sign(record: Record) -> str:
        """Coefficients have different units, so each has its own axis around zero."""
        reach = max(abs(record["low"] or 0), abs(record["high"] or 0))
        return markup.point(record, Axis(-reach, reach))

    return _overall_and_groups(records, fit) + note("Each plot has its own scale, around zero.")


def _fits(design: Design, statistics: Records) -> list[list[Record]]:
    """Each regression's records. In every group they come in turn, each from its intercept."""
    fits: list[list[Record]] = [[] for _ in design.regressions]
    turn = itertools.cycle(fits)
    for record in _of(statistics, "coefficient"):
        if record["level"] == INTERCEPT:
            current = next(turn)
        current.append(record)
    return fits


def _overall_and_groups(records: Records, show: Callable[[Records], str]) -> str:
    overall, groups, rest = _by_group(records)
    each = "".join(f"<h3>{group_name(group[0]['group'])}</h3>\n{show(group)}" for group in groups)
    return show(overall) + (folded("By group", each + rest) if groups else "")


def _table(first: str, unit: str, rows: Sequence[_Row], axis: Axis | None = None) -> str:
    scale = ticks(axis.low, axis.high) if axis and axis.low < axis.high else ""
    if len(rows) <= _OPEN_ROWS + 5:
        return table(first, unit, rows, scale)
    start, rest = (
        table(first, unit, part, scale) for part in (rows[:_OPEN_ROWS], rows[_OPEN_ROWS:])
    )
    return start + folded(f"{len(rows) - _OPEN_ROWS:,} more", rest)


def _by_group(records: Records) -> tuple[Records, Sequence[Records], str]:
    """The overall records, those of each group that is shown in detail, and a note on the rest."""
    overall, *groups = (list(run) for _, run in itertools.groupby(records, itemgetter("group")))
    hidden = len(groups) - _DETAILED_GROUPS
    rest = note(f"{hidden:,} more groups are in statistics.csv.") if hidden > 0 else ""
    return overall, groups[:_DETAILED_GROUPS], rest


def _of(records: Records, statistic: str) -> list[Record]:
    return [record for record in records if record["statistic"] == statistic]
