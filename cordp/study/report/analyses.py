"""The report's section for each survival table, model, cross-table and table of correlations."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from cordp.study import wording
from cordp.study.design import Design
from cordp.study.report import curves, plots
from cordp.study.report.arrangement import Records, Section, long_table, of, overall_and_groups
from cordp.study.report.markup import (
    caution,
    event_name,
    group_name,
    matrix,
    matrix_line,
    note,
    plain,
    table,
    text,
)
from cordp.study.report.plots import Axis, RatioAxis
from cordp.study.survival import Survival
from cordp.study.variables import INTERCEPT, Factor, Group, Measure, Variable
from cordp.study.wording import Record

_RATIOS = {"logistic": "Odds ratio", "poisson": "Rate ratio"}


def sections(design: Design, statistics: Records) -> Iterator[Section]:
    found: dict[tuple[str | None, int | None], list[Record]] = defaultdict(list)
    for record in statistics:
        found[record["table"], record["model"]].append(record)
    for name, section in _TABLES.items():
        for number, analysis in enumerate(design.tables(name)):
            yield section(design, analysis, found[name, number])


def _survival(design: Design, survival: Survival, records: Records) -> Section:
    by = survival.by

    def is_of_curve(record: Record) -> bool:
        if record["statistic"] in ("people", "events"):
            return record["level"] is None and (by is None or by.name in record["group"])
        return record["statistic"] in ("survival", "median_survival", "incidence", "at_risk")

    def without_by(record: Record) -> Group:
        hidden = by.name if by and is_of_curve(record) else None
        return {name: value for name, value in record["group"].items() if name != hidden}

    def panel(own: Records) -> str:
        drawn: dict[str, list[Record]] = defaultdict(list)
        for record in filter(is_of_curve, own):
            name = group_name({by.name: record["group"][by.name]}) if by else "Overall"
            drawn[name].append(record)
        compared = [record for record in own if not is_of_curve(record)]
        shown = curves.panel(design, survival, drawn) if drawn else ""
        shown += "".join(_test("Log-rank test", record) for record in of(own, "log_rank"))
        if ratios := of(own, "hazard_ratio"):
            unit = "Adjusted hazard ratio" if survival.is_adjusted else "Hazard ratio"
            about = "" if ratios[0]["group"] else note(" ".join(_about_hazards(survival)))
            shown += f"<h4>{unit}s</h4>\n{about}{_sizes(design, compared)}{_forest(unit, ratios)}"
        return shown + _clipped(design, own)

    content = overall_and_groups(records, panel, without_by)
    title = f"Time to {event_name(survival.follow_up.event)}"
    if by:
        title += f", by {text(by.name)}"
    return title, note(" ".join(_about_curves(survival))) + content


def _about_curves(survival: Survival) -> Iterator[str]:
    others = " and ".join(map(event_name, survival.follow_up.competing))
    if others:
        yield (
            f"Cause-specific survival, with its 95% confidence band. It takes {others} for a "
            "censoring, as do the medians and ratios, so its fall overstates the share who have "
            "had the event. The cumulative incidence gives that share."
        )
    else:
        yield "The share who have not had the event so far, with its 95% confidence band."
    if survival.entry:
        yield f"People are at risk from the time in <code>{text(survival.entry.name)}</code>."
    if survival.is_adjusted:
        yield "The curves are not adjusted" + (" or weighted." if survival.case_weights else ".")


def _about_hazards(survival: Survival) -> Iterator[str]:
    if survival.strata:
        yield f"The model has a baseline for each category of {text(survival.strata.name)}."
    yield from _about_terms(survival, [*filter(None, [survival.by]), *survival.predictors])


def _regression(design: Design, model: Any, records: Records) -> Section:
    family = model.family

    def fit(own: Records) -> str:
        terms = of(own, "coefficient")
        if family in _RATIOS:
            ratios = [wording.as_ratio(r) for r in terms if r["level"] != INTERCEPT]
            shown = _forest(_RATIOS[family], ratios)
        else:
            rows = [(text(r["level"]), r, sign(r)) for r in terms]
            shown = long_table("Predictor", "Coefficient", rows)
        return _sizes(design, own) + shown + _clipped(design, own)

    def sign(record: Record) -> str:
        """Coefficients have different units, so each has its own axis around zero."""
        whole = wording.with_sampling(record)
        reach = max(abs(whole["low"] or 0), abs(whole["high"] or 0))
        return plots.point(record, Axis(-reach, reach))

    about = [f"On the {design.units} that have every column."]
    if exposure := getattr(model, "exposure", None):
        about.append(f"Rates are per unit of {text(exposure.name)}.")
    about += _about_terms(model, model.predictors)
    if family not in _RATIOS:
        about.append("Each plot has its own scale, around zero.")
    outcome = event_name(model.event) if model.event_name else text(model.outcome.name)
    title = f"{family.capitalize()} regression" if family else "Regression"
    return f"{title} of {outcome}", note(" ".join(about)) + overall_and_groups(records, fit)


def _about_terms(model: Any, predictors: Sequence[Variable]) -> Iterator[str]:
    if weights := getattr(model, "case_weights", None):
        yield f"The model weights each row by {text(weights.name)}; its counts are not weighted."
    references = dict.fromkeys(
        group_name({column.name: column.categories[0]})
        for column in predictors
        if isinstance(column, Factor)
    )
    if references:
        yield f"Categories are compared with {'; '.join(references)}."
    if any(isinstance(column, Measure) for column in predictors):
        yield "A number’s effect is for one unit of it."
    if getattr(model, "interactions", ()):
        yield (
            "A term such as a:b is how a’s effect changes with b. The effect of a alone is then "
            "that in b’s first category, or where b is 0."
        )


def _sizes(design: Design, records: Records) -> str:
    """A model's own people and events."""
    units = {"people": design.units, "events": "events"}
    sizes = [r for r in records if r["statistic"] in units and r["value"] is not None]
    counts = " with ".join(f"{wording.rounded(r)} {units[r['statistic']]}" for r in sizes)
    noise = " and ".join(wording.error_size(r["standard_error"]) for r in sizes)
    return f"<p>Fitted on about {counts}, with noise of about {noise}.</p>\n" if sizes else ""


def _forest(unit: str, ratios: Records) -> str:
    axis = RatioAxis.around(ratios)
    rows = [(text(record["level"]), record, plots.point(record, axis)) for record in ratios]
    return long_table("Predictor", unit, rows, axis)


def _clipped(design: Design, records: Records) -> str:
    return "".join(
        note(f"About {r['value']:.1%} of the {design.units} were clipped or weighted down.")
        for r in of(records, "clipped")
        if r["value"] is not None
    )


def _test(name: str, record: Record) -> str:
    if record["value"] is None:
        return f"<p>{name}: no result, {text(wording.reason(record))}.</p>\n"
    p_value = wording.p_value(record)
    p_value = p_value.replace("<", "&lt;&nbsp;") if "<" in p_value else f"=&nbsp;{p_value}"
    result = f"<p>{name}: χ² = {record['value']:,.1f}, p&nbsp;{p_value}.</p>\n"
    return result + (caution(record["caution"]) if record["caution"] else "")


def _crosstab(design: Design, crosstab: Any, records: Records) -> Section:
    first, second = crosstab.columns

    def counts(own: Records) -> str:
        group, cells = own[0]["group"], of(own, "cell")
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
        tests = "".join(_test("Test of independence", r) for r in of(own, "chi_square"))
        return matrix(head, lines) + note(about) + tests + _effects(first, second, own)

    if set(design.group_by) <= {first, second}:  # a group's table is a part of the overall one
        records = [record for record in records if not record["group"]]
    return f"{text(first.name)} by {text(second.name)}", overall_and_groups(records, counts)


def _effects(first: Factor, second: Factor, records: Records) -> str:
    rows = [
        (wording.statistic_name(record).capitalize(), record, "")
        for record in records
        if record["statistic"] in ("risk_ratio", "risk_difference", "odds_ratio")
    ]
    if not rows:
        return ""
    reference, compared = (group_name({first.name: name}) for name in first.categories)
    event = group_name({second.name: second.categories[1]})
    title = f"<h3>Risk of {event}, with {compared} against {reference}</h3>\n"
    return title + plain(table("Measure", "Value", rows))


def _correlations(design: Design, _: Any, records: Records) -> Section:
    def pairs(group: Records) -> str:
        axis = Axis(-1.0, 1.0)
        rows = [
            (f"{text(r['column'])} and {text(r['level'])}", r, plots.point(r, axis)) for r in group
        ]
        return long_table("Columns", "Value", rows, axis)

    about = f"Pearson’s r, over the {design.units} that have all of these columns."
    return "Correlations", note(about) + overall_and_groups(records, pairs)


_TABLES: dict[str, Callable[[Design, Any, Records], Section]] = {
    "survival": _survival,
    "regression": _regression,
    "crosstab": _crosstab,
    "correlation": _correlations,
}
