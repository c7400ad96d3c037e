"""Figures and the guarantee in words, the same in the terminal and in the report."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from cordp.study.design import Design

if TYPE_CHECKING:
    from cordp_common.planning.plan import Plan

_SIZES = ("people", "events", "at_risk")
COUNTS = ("count", "histogram", "frequency", "cell", *_SIZES)
TOO_FEW = "too few rows"
_NAMES = {
    "hazard_ratio": "hazard ratio",
    "chi_square": "chi-square",
    "log_rank": "log-rank",
    "clipped": "share clipped",
    "median_survival": "median survival",
    "risk_ratio": "risk ratio",
    "risk_difference": "risk difference",
    "odds_ratio": "odds ratio",
}
_AT_TIMES = {"survival": "survival at", "incidence": "incidence by", "at_risk": "at risk after"}
_RATIOS = ("ratio", "hazard_ratio", "risk_ratio", "odds_ratio")
_IN_WHOLE_BINS = ("quantile", "median_survival")

Record = Mapping[str, Any]


def group_name(group: Mapping[str, str]) -> str:
    return ", ".join(f"{name} = {shown(value)}" for name, value in group.items()) or "overall"


def shown(category: str) -> str:
    return category or "(empty)"


def listed(parts: Iterable[str]) -> str:
    *first, last = parts
    return f"{', '.join(first)} and {last}" if first else last


def statistic_name(record: Record) -> str:
    """What the record is, among those of its column."""
    statistic, level = record["statistic"], record["level"]
    if statistic == "quantile":
        return "median" if level == 0.5 else f"quantile {level:g}"
    if statistic == "correlation":
        return f"correlation with {level}"
    if statistic in _AT_TIMES:
        return f"{_AT_TIMES[statistic]} {time(level)}"
    if statistic in ("people", "events") and level is not None:
        return f"{statistic} in the {level}"
    name = _NAMES.get(statistic, str(statistic))
    return name if level is None else f"{name} {shown(level)}"


def time(edge: float, digits: int = 10) -> str:
    """A bin's edge, which keeps all of its digits before the point."""
    return f"{edge:z,.0f}" if 10**digits <= abs(edge) < 1e15 else f"{edge:z,.{digits}g}"


def reason(record: Record) -> str:
    """Why the record has no value."""
    return str(record.get("reason") or TOO_FEW)


def with_sampling(record: Record) -> Record:
    """The record with its population interval, if it has one, in place of the noise's."""
    low, high = record.get("population_low"), record.get("population_high")
    if low is None or high is None:
        return record
    error = max(record["standard_error"], (high - low) / 4)
    return {**record, "low": low, "high": high, "standard_error": error}


def as_ratio(record: Record) -> Record:
    """A logistic or Poisson coefficient as an odds ratio or a rate ratio."""
    keys = ("value", "low", "high", "population_low", "population_high")
    ratios = {key: math.exp(min(record[key], 700)) for key in keys if record[key] is not None}
    error = ratios and ratios["value"] * record["standard_error"]
    return {**record, **ratios, "statistic": "ratio", "standard_error": error or 0.0}


def p_value(record: Record) -> str:
    if (value := record.get("p_value")) is None:
        return ""
    return "<0.001" if value < 0.001 else f"{value:.{3 if value < 0.1 else 2}f}"


def rounded(record: Record, key: str = "value") -> str:
    """One of a record's numbers, to the digits that the error of its value leaves meaningful.

    The ends of a quantile's interval are edges of bins, and are rounded outward to hold them.
    """
    number, value, error = record[key], record["value"], record["standard_error"]
    if number is None:
        return reason(record)
    if record["statistic"] in _RATIOS:  # its upper end can be far away
        error = (value - record["low"]) / 2
        if number >= 1e4 or 0 < number < error / 10:
            return f"{number:.2g}"
    if record["statistic"] in COUNTS and (error >= 1 or record["statistic"] in _SIZES):
        return f"{max(number, 0):z,.0f}"
    if record["statistic"] in _IN_WHOLE_BINS:
        error = max(error, (record["high"] - record["low"]) / 4)
    size = max(abs(value), error)
    if not 1e-6 < size < 1e15:
        return f"{number:.4g}"
    decimals = 1 - math.floor(math.log10(max(error, 1e-6 * size)))
    if record["statistic"] in _IN_WHOLE_BINS and key in ("low", "high"):
        outward = math.floor if key == "low" else math.ceil
        number = outward(round(number * 10.0**decimals, 6)) / 10.0**decimals
    return f"{round(number, decimals):z,.{max(decimals, 0)}f}"


def interval(record: Record) -> str:
    if record["value"] is None:
        return ""
    return f"{rounded(record, 'low')} to {rounded(record, 'high')}"


def count_and_share(record: Record, total: float) -> str:
    """A count and its share of `total`, which is left out if the noise hides the total."""
    count = f"{record['value']:,.0f}"
    if total <= max(5 * record["standard_error"], 0.5):
        return count
    return f"{count} ({min(record['value'] / total, 1):.1%})"


def error_size(error: float | None) -> str:
    """A standard error, to two digits."""
    if error is None:
        return TOO_FEW
    return f"{error:,.0f}" if 10 <= error < 1e15 else f"{error:#.2g}"


def protected(design: Design) -> str:
    if design.person is None:
        return "one row"
    return f"one person (all of a site's rows with the same {design.person})"


def change(design: Design) -> str:
    """What the guarantee hides."""
    if design.adjacency == "replace":
        return "replacing all of one client's records"
    if design.adjacency == "zero-out":
        return (
            "one client's records against none (zero-out adjacency, which is weaker than replace)"
        )
    return f"adding or removing {protected(design)}"


def span(plan: "Plan") -> str:
    """The rounds that the budget covers, if there are several."""
    if plan.charged_rounds < plan.rounds:
        return f"the {plan.charged_rounds:,} of {plan.rounds:,} rounds that a client may upload in"
    return f"all {plan.rounds:,} rounds" if plan.rounds > 1 else ""


def guarantee(design: Design, plan: "Plan") -> str:
    """The guarantee in one line, with its unit."""
    rounds = f", over {span(plan)}" if plan.rounds > 1 else ""
    if plan.trustees:
        rounds += f", if at most {plan.max_colluders} of the {plan.trustees} trustees collude"
    return f"epsilon {plan.epsilon:g}, delta {plan.delta:g} for {change(design)}{rounds}"
