"""A survival table's curves in the report, with those at risk, their sizes and their medians."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping

from cordp.study import wording
from cordp.study.design import Design
from cordp.study.report import plots
from cordp.study.report.arrangement import Records, of
from cordp.study.report.markup import (
    caution,
    event_name,
    folded,
    matrix,
    matrix_line,
    note,
    plain,
    table,
    text,
)
from cordp.study.survival import Survival
from cordp.study.wording import Record

_Curves = Mapping[str, Records]
"""Each curve's records, by its name in HTML."""


def panel(design: Design, survival: Survival, curves: _Curves) -> str:
    shown = _figure(survival, curves, "survival") + _summary(design, curves)
    if survival.competing:
        event, others = survival.follow_up.event, survival.follow_up.competing
        shown += f"<h4>Cumulative incidence of {event_name(event)}</h4>\n"
        shown += note(
            "The share who have had the event so far, when "
            f"{' or '.join(map(event_name, others))} can come first."
        )
        shown += _figure(survival, curves, "incidence")
    return shown


def _figure(survival: Survival, curves: _Curves, statistic: str) -> str:
    """The plots of one statistic, what to know of them, and their numbers."""
    time, edges, names = text(survival.time.name), survival.follow_up.edges.tolist(), list(curves)
    parts = []
    for start in range(0, len(names), plots.CURVE_STYLES):
        some = names[start : start + plots.CURVE_STYLES]
        drawn = {name: of(curves[name], statistic) for name in some}
        at_risk = {name: of(curves[name], "at_risk") for name in some}
        plot = plots.curves(drawn, at_risk, edges, time, is_rising=statistic == "incidence")
        parts.append(f"<figure>{plot}</figure>\n")
    numbers = []
    for name, records in curves.items():
        points = of(records, statistic)
        parts += _remarks(name, points)
        rows = [(wording.time(record["level"]), record, "") for record in points]
        numbers.append(f"<h3>{name}</h3>\n{table(time, 'Share', rows)}")
    return "".join(parts) + folded("Numbers", plain("".join(numbers)))


def _remarks(name: str, points: Records) -> Iterator[str]:
    """One for each stretch of a curve that has no value, or a caution."""
    for (reason, doubt), run in itertools.groupby(points, lambda r: (r["reason"], r["caution"])):
        first, *later = (wording.time(record["level"]) for record in run)
        when = f"from {first} to {later[-1]}" if later else f"at {first}"
        if reason:
            yield note(f"{name} has no value {when}: {text(reason)}.")
        elif doubt:
            yield caution(doubt, f"{name}, {when}")


def _summary(design: Design, curves: _Curves) -> str:
    """Version 2's table has no sizes and no medians."""
    lines, doubted = [], defaultdict(list)
    for name, records in curves.items():
        for median in of(records, "median_survival"):
            sizes = [wording.rounded(r) for each in ("people", "events") for r in of(records, each)]
            lines.append(matrix_line(name, [*sizes, _median(median)]))
            if median["caution"]:
                doubted[median["caution"]].append(name)
    cautions = (caution(why, f"the median of {'; '.join(who)}") for why, who in doubted.items())
    head = ["", design.units.capitalize(), "Events", "Median (95%&nbsp;CI)"]
    people, events = (_most_noise(curves, each) for each in ("people", "events"))
    about = note(f"Each line has noise of up to about {people} {design.units} and {events} events.")
    return matrix(head, lines) + about + "".join(cautions) if lines else ""


def _most_noise(curves: _Curves, statistic: str) -> str:
    errors = (r["standard_error"] for records in curves.values() for r in of(records, statistic))
    return wording.error_size(max(filter(None, errors), default=0.0))


def _median(record: Record) -> str:
    if record["value"] is None:
        return f'<span class="none">{text(wording.reason(record))}</span>'
    whole = wording.with_sampling(record)
    return f"{wording.rounded(whole)} <span>({wording.interval(whole)})</span>"
