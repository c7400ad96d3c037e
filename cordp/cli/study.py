"""What commands print for a study: a site's check, a plan's errors and a round's statistics."""

import itertools
import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from cordp.cli import output
from cordp.cli.study_simulation import run_simulation
from cordp.inputs.names import quoted
from cordp.study import Site, Study, wording
from cordp.study.site import ColumnCheck
from cordp_common.errors import printable

if TYPE_CHECKING:
    from cordp.study.forecast import Forecast
    from cordp_common.planning.plan import Plan

__all__ = ["print_check", "run_simulation", "show_plan"]

_MOST_CAUTIONS = 3


def print_check(site: Site, as_json: bool) -> None:
    """Shows a site what was read from its file. It includes the warnings."""
    if as_json:
        columns = {check.name: _column_json(check) for check in site.columns}
        counts = {"rows": site.rows, "kept_rows": site.kept_rows} | asdict(site.headcount)
        output.print_json(counts | {"columns": columns, "warnings": site.warnings})
        return
    people = "each row is taken as a person"
    if site.design.person is not None:
        people = f"{site.people:,} people by {site.design.person}"
    elif site.design.is_of_clients:
        people = "all are taken as one person's, and are averaged"
    kept = f", of which `where` keeps {site.kept_rows:,}" * (site.design.where is not None)
    output.print_table(
        f"{site.rows:,} rows{kept}; {people}",
        ("column", "valid", "missing", "clamped", "unknown"),
        [(c.name, c.valid, c.missing, c.clamped, c.unknown) for c in site.columns],
    )
    _print_list(
        "To look at", [*site.table_warnings(), *itertools.chain(*map(_hints, site.columns))]
    )
    output.print_line("\nThe file can be used. Nothing was sent.")


def _column_json(check: ColumnCheck) -> dict[str, Any]:
    counts = {key: getattr(check, key) for key in ("valid", "missing", "clamped", "unknown")}
    found = {"piles": check.piles.items(), "unknown_values": check.unknown_values.items()}
    return counts | {
        key: [{"value": value, "rows": rows} for value, rows in pairs]
        for key, pairs in found.items()
    }


def _hints(check: ColumnCheck) -> Iterator[str]:
    name = quoted(check.name)
    for value, count in check.piles.items():
        yield (
            f"{name} is {value:.15g} in {count:,} rows, a pile outside its range. If that is a "
            f"code for missing, the study needs missing = [{value:.15g}]"
        )
    if check.unknown:
        values = (f"{quoted(value)} ({count:,})" for value, count in check.unknown_values.items())
        more = " and more" * (sum(check.unknown_values.values()) < check.unknown)
        yield f"{name} has values that count as (other): {', '.join(values)}{more}"
    if not check.valid and check.missing + check.clamped + check.unknown:
        yield f"{name} has no valid value; check its units or its coding"


def show_plan(study: Study, plan: "Plan", as_json: bool) -> None:
    """Shows each statistic's error in its units, before anything is spent."""
    from cordp.lab.advice import collusion, panels_summary
    from cordp.study.forecast import forecast, tables

    expected = forecast(study, plan)
    if as_json:
        figures = plan.summary() | panels_summary(plan) | {"unit": study.design.unit}
        output.print_json(figures | expected.summary())
        return
    stages = f" in each of {study.stages} stages" * (study.stages > 1)
    output.print_line(
        f"{plan.clients:,} {study.design.party}s, {collusion(plan)}; "
        f"each uploads {study.dim:,} values ({output.size(plan.upload_bytes)}){stages}\n"
        f"Guarantee: {printable(wording.guarantee(study.design, plan))}"
    )
    for table in tables(study, expected):
        output.print_table(*table)
    _print_list("This assumes", expected.assumptions)
    _print_list("Good to know", list(_remarks(study, plan, expected)))


def _remarks(study: Study, plan: "Plan", expected: "Forecast") -> Iterator[str]:
    yield f"The errors are {expected.curator_ratio:.3g} times a trusted Gaussian curator's."
    if expected.dropout_ratio is not None and plan.trustees is None:
        party, factor = study.design.party, f"{expected.dropout_ratio:.3g}"
        yield f"A {party} that vanishes within the round makes them {factor} times larger."
    yield from _smaller_panels(plan)
    if unsure := expected.unsure:
        yield (
            f"The noise would hide {len(unsure):,} statistic(s), always or in more than one study "
            "of ten, and the budget would be spent all the same. Ask for fewer statistics or "
            "groups, narrow the ranges, or give those that matter more `weight`."
        )
    listed = [record for record in expected.statistics if record["statistic"] != "covariance"]
    cautions = Counter(record["caution"] for record in listed if record["caution"])
    for caution, count in cautions.most_common(_MOST_CAUTIONS):
        yield f"{count:,} statistic(s) would carry this caution: {caution}"
    if lost := sum(bool(r["standard_error"] and not r["crowded_error"]) for r in listed):
        yield f"If the columns are crowded, {lost:,} statistic(s) with an error here have no value."
    if study.design.is_of_clients:
        yield from _for_clients(plan)
        return
    if any(model.family is None for model in study.design.regressions):
        yield (
            "A regression without a `family` is fitted in one round, and loses its coefficients if "
            'a range is loose or predictors are correlated. family = "linear" needs far fewer rows.'
        )
    if plan.rounds > study.stages:
        yield "One round would be more accurate, unless the data changes between rounds."


def _for_clients(plan: "Plan") -> Iterator[str]:
    if plan.charged_rounds > 1:
        yield (
            f"A client's budget is spread over {plan.charged_rounds:,} uploads. With a quarter as "
            "many (--max-participations), the noise would be half."
        )


def _smaller_panels(plan: "Plan") -> Iterator[str]:
    from cordp.lab import advice

    if len(panels := advice.panels(plan)) == 1:
        yield advice.NO_SMALLER_PANEL
    elif panels:
        whole, *smaller = panels
        factors = (
            f"{(it.mse_unbiased / whole.mse_unbiased) ** 0.5:.3g} times with {it.size}"
            for it in smaller
        )
        yield (
            f"Rounds with fewer than the {whole.size} trustees have larger errors: "
            f"{wording.listed(factors)}."
        )


def _print_list(title: str, items: Sequence[str]) -> None:
    if items:
        lines = (
            textwrap.fill(
                f"- {printable(item)}", 80, subsequent_indent="  ", break_on_hyphens=False
            )
            for item in items
        )
        output.print_line("\n".join([f"\n{title}", *lines]))
