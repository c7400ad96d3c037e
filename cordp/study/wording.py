"""Figures and the guarantee in words, the same in the terminal and in the report."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from cordp.study.design import Design

if TYPE_CHECKING:
    from cordp_common.planning.plan import Plan

COUNTS = ("count", "histogram", "frequency", "cell")
TOO_FEW = "too few rows"

Record = Mapping[str, Any]


def group_name(group: Mapping[str, str]) -> str:
    return ", ".join(f"{name} = {shown(value)}" for name, value in group.items()) or "overall"


def shown(category: str) -> str:
    return category or "(empty)"


def statistic_name(record: Record) -> str:
    """What the record is, among those of its column."""
    statistic, level = record["statistic"], record["level"]
    if statistic == "quantile":
        return "median" if level == 0.5 else f"quantile {level:g}"
    if statistic == "correlation":
        return f"correlation with {level}"
    return statistic if level is None else f"{statistic} {shown(level)}"


def rounded(record: Record, key: str = "value") -> str:
    """One of a record's numbers, to the digits that the error of its value leaves meaningful.

    The ends of a quantile's interval are edges of bins, and are rounded outward to hold them.
    """
    number, value, error = record[key], record["value"], record["standard_error"]
    if number is None:
        return TOO_FEW
    if record["statistic"] in COUNTS and error >= 1:
        return f"{number:,.0f}"
    if record["statistic"] == "quantile":
        error = max(error, (record["high"] - record["low"]) / 4)
    size = max(abs(value), error)
    if not 1e-6 < size < 1e15:
        return f"{number:.4g}"
    decimals = 1 - math.floor(math.log10(max(error, 1e-6 * size)))
    if record["statistic"] == "quantile" and key in ("low", "high"):
        outward = math.floor if key == "low" else math.ceil
        number = outward(round(number * 10.0**decimals, 6)) / 10.0**decimals
    return f"{round(number, decimals):z,.{max(decimals, 0)}f}"


def interval(record: Record) -> str:
    if record["value"] is None:
        return ""
    return f"{rounded(record, 'low')} to {rounded(record, 'high')}"


def error_size(error: float | None) -> str:
    """A standard error, to two digits."""
    if error is None:
        return TOO_FEW
    return f"{error:,.0f}" if 10 <= error < 1e15 else f"{error:#.2g}"


def protected(design: Design) -> str:
    if design.person is None:
        return "one row"
    return f"one person (all of a site's rows with the same {design.person})"


def guarantee(design: Design, plan: "Plan") -> str:
    """The guarantee in one line, with its unit."""
    rounds = f", over all {plan.rounds:,} rounds" if plan.rounds > 1 else ""
    return (
        f"epsilon {plan.epsilon:g}, delta {plan.delta:g} for adding or removing "
        f"{protected(design)}{rounds}"
    )
