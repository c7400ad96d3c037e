"""`cordp plan`: noise, error and cost before anything runs."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from cordp.cli import output
from cordp.cli.data import Bounds, Columns, bounded_columns
from cordp.cli.options import EstimatorName, Json, StudyFile, TrusteePlanFlags, grouped
from cordp_common.errors import ConfigError
from cordp_common.transport.schema import Column

if TYPE_CHECKING:
    from cordp_common.planning.estimators import Estimator
    from cordp_common.planning.plan import Plan

_WIDTH = 80
_HEADINGS = {
    "optimal": "optimal",
    "cordp": "unbiased",
    "trustees": "trustees",
    "ldp": "local DP",
    "privunitg": "PrivUnitG",
    "secagg": "SecAgg",
    "cdp": "central DP",
}


@grouped
def plan(
    flags: TrusteePlanFlags,
    bounds: Bounds = None,
    columns: Columns = None,
    study: StudyFile = None,
    target_mse: Annotated[
        float | None,
        Option(help="Find the clients needed for this error; with --adjacency row, the rows."),
    ] = None,
    estimator: Annotated[
        EstimatorName | None,
        Option(
            help="The estimator that has to meet --target-mse. "
            "Default: optimal; unbiased for tables and rows."
        ),
    ] = None,
    plot: Annotated[
        Path | None,
        Option(metavar="FILE", help="Draw the error against responders: .png, .svg or .pdf."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Show the noise, error and cost of a session before anything runs."""
    if study is not None:
        others = {"bounds": bounds, "columns": columns, "target-mse": target_mse}
        _plan_study(flags, study, others | {"estimator": estimator}, plot, as_json)
        return
    from cordp_server.tally import choose_estimator

    if columns is not None and bounds is None:
        raise ConfigError("--columns needs --bounds")
    table = bounded_columns(bounds, columns)
    flags = _with_dim(flags, table)
    default = "unbiased" if flags.adjacency == "row" else None
    decoder = choose_estimator(estimator or default, table)
    made, needs = (
        (flags.plan(), {}) if target_mse is None else _for_target(flags, target_mse, decoder)
    )
    _show(made, table, decoder, needs, plot, as_json)


def _plan_study(
    flags: TrusteePlanFlags, path: Path, others: dict[str, Any], plot: Path | None, as_json: bool
) -> None:
    from cordp.cli.study import show_plan
    from cordp.lab import advice
    from cordp.study import Study

    for name, value in others.items():
        if value is not None and (name, value) != ("estimator", "unbiased"):
            raise ConfigError(f"--{name} does not go with --study, whose file says what to compute")
    study = Study.load(path)
    made = flags.study_plan(study)
    _draw_and_warn(made, plot)
    show_plan(study, made, as_json)
    if not as_json and made.trustees is None:
        _print_advice([advice.trustees_for_sites(made)])


def _with_dim(flags: TrusteePlanFlags, table: tuple[Column, ...]) -> TrusteePlanFlags:
    if table and flags.dim not in (None, len(table)):
        raise ConfigError(f"the bounds name {len(table)} values, but --dim is {flags.dim}")
    return replace(flags, dim=len(table)) if table else flags


def _show(
    made: "Plan",
    table: tuple[Column, ...],
    estimator: "Estimator",
    needs: dict[str, Any],
    plot: Path | None,
    as_json: bool,
) -> None:
    from cordp import kinds
    from cordp.kinds.means import Means
    from cordp.lab import advice
    from cordp.lab.simulation import baselines

    kind = kinds.choose(made, columns=table)
    _draw_and_warn(made, plot)
    if kind.warning:
        output.warn(kind.warning)
    errors = Means(made, table).standard_errors if table else {}
    findings = advice.advise(made, estimator)
    if as_json:
        rivals = baselines.compare(made, made.planned_responders)
        figures = made.summary() | {f"mse_{name}": rivals[name] for name in ("privunitg", "secagg")}
        figures["mse_trustees"] = advice.trustee_alternative(made).mse_unbiased
        figures |= advice.panels_summary(made)
        if table:
            figures["columns"] = {name: {"standard_error": it} for name, it in errors.items()}
        output.print_json(figures | {"advice": findings} | needs)
        return
    if needs:
        output.print_line(f"{_needs_in_words(needs, estimator, made)}\n")
    _print_noise(made)
    _print_errors(made)
    _print_panels(made)
    if table:
        _print_columns(table, errors)
    _print_collusion(made)
    _print_advice(findings)


def _draw_and_warn(made: "Plan", plot: Path | None) -> None:
    if plot is not None:
        from cordp.lab import charts

        charts.save(charts.plot_plan(made), plot)
    if made.dropout_warning:
        output.warn(made.dropout_warning)


def _for_target(
    flags: TrusteePlanFlags, target_mse: float, estimator: "Estimator"
) -> tuple["Plan", dict[str, Any]]:
    """The plan to show, and the size that the target needs. A size in the flags is kept."""
    from cordp.lab import sizing

    if flags.adjacency == "row":  # more clients would only add noise
        needed = sizing.rows_for_target(flags.plan(), target_mse, estimator)
        is_sized, needs = flags.rows is not None, dict[str, Any](rows_needed=needed.rows)
        needs["at_rows_needed"] = {"mse": sizing.worst_mse(needed, estimator)}
    else:
        needed = _clients_for_target(flags, target_mse, estimator)
        is_sized, needs = flags.clients is not None, {"clients_needed": needed.clients}
        needs["at_clients_needed"] = {
            "min_responders": needed.min_responders,
            "max_colluders": needed.max_colluders,
            "mse": sizing.worst_mse(needed, estimator),
        }
    return flags.plan() if is_sized else needed, {"target_mse": target_mse} | needs


def _clients_for_target(
    flags: TrusteePlanFlags, target_mse: float, estimator: "Estimator"
) -> "Plan":
    """With --clients, t and c keep their shares of it. Without, a given c stays as it is."""
    from cordp.lab import sizing
    from cordp_common.limits import whole
    from cordp_common.planning.budget import MAX_PLANNED_CLIENTS

    if flags.clients is not None:
        base = flags.plan()
        growth = sizing.Growth.like(base)
    elif flags.min_responders is not None:
        raise ConfigError("with --target-mse, --min-responders needs --clients to make a share of")
    elif flags.trustees is not None:
        base = replace(flags, clients=10).plan()  # of which 90% respond, as by default
        growth = sizing.Growth.like(base)
    else:
        base = replace(flags, clients=1, max_colluders=0).plan()
        growth = sizing.Growth()
        if flags.max_colluders is not None:
            fixed = whole("max_colluders", flags.max_colluders, 0, MAX_PLANNED_CLIENTS)
            growth = sizing.Growth(colluding=Fraction(0), fixed_colluders=fixed)
    return sizing.plan_for_target(base, growth, target_mse, estimator)


def _needs_in_words(needs: dict[str, Any], estimator: str, plan: "Plan") -> str:
    if there := needs.get("at_rows_needed"):
        size = f"{needs['rows_needed']:,} rows: with those"
    else:
        there = needs["at_clients_needed"]
        turnout = "{:,} responding" if plan.expected_dropout_rate is None else "a quorum of {:,}"
        who = " trustee(s)" if plan.trustees else ""
        size = (
            f"{needs['clients_needed']:,} client(s): with "
            f"{turnout.format(there['min_responders'])} and "
            f"{there['max_colluders']:,}{who} colluding"
        )
    return (
        f"An error of {needs['target_mse']:g} needs {size}, "
        f"the {estimator} estimate has {there['mse']:.4g}"
    )


def _print_noise(plan: "Plan") -> None:
    from cordp.lab import advice

    turnout = f"at least {plan.min_responders:,} responding"
    if (rate := plan.expected_dropout_rate) is not None:
        turnout = f"a quorum of {plan.min_responders:,}, expected dropout rate {rate:g}"
    rows = f"; {plan.rows:,} rows" if plan.rows else ""
    sampling = f" at sample rate {plan.sample_rate:g}" if plan.sample_rate < 1 else ""
    each = f", at most {most:,} for each client" if (most := plan.max_participations) else ""
    output.print_line(
        f"{plan.clients:,} clients, {turnout}, {advice.collusion(plan)}; "
        f"dim {plan.dim:,}, clip {plan.clip:g}{rows}\n"
        f"Budget: epsilon {plan.epsilon:g}, delta {plan.delta:g} over {plan.rounds:,} round(s)"
        f"{sampling}{each}, {advice.guarantee(plan)}\n"
        f"Noise per round: Gaussian variance {plan.gaussian_variance:.5g}, "
        f"own variance {plan.own_variance:.5g}, pair variance {plan.pair_variance:.5g}"
        f"{_masking_in_words(plan)}"
    )


def _masking_in_words(plan: "Plan") -> str:
    """The end of the line of variances, and then who shares noise and what each party sends."""
    upload = f"{output.size(plan.upload_bytes)} a round ({plan.bytes_per_value} byte(s) a value)"
    keys = f"it receives {output.size(32 * plan.degree)} of keys"
    if plan.trustees is None:
        graph = "complete" if plan.offsets is None else "sparse"
        return (
            f"\nPair graph: {graph}, degree {plan.degree:,}\n"
            f"Each client sends a 32-byte key once, then {upload}; {keys}"
        )
    return (
        f", trustee variance {plan.trustee_variance:.5g}\n"
        "Clients share noise only with the trustees, so any number of clients may collude\n"
        f"Each client sends a 32-byte key and {upload}; {keys}\n"
        f"Each trustee receives up to {output.size(32 * plan.clients)} of keys a round, and "
        f"answers with {output.size(8 * plan.dim)}"
    )


def _print_errors(plan: "Plan") -> None:
    from cordp.lab import advice
    from cordp.lab.simulation import baselines

    is_rows = plan.adjacency == "row"
    hidden = ["optimal", "privunitg"] * is_rows + ["trustees"] * bool(plan.trustees)
    names = [name for name in _HEADINGS if name not in hidden]
    other = advice.trustee_alternative(plan)
    mark = " (planned)" if plan.expected_dropout_rate is None else " (likeliest)"

    counts = _responder_counts(plan)
    errors = [
        baselines.compare(plan, count)
        | {"optimal": plan.optimal_mse(count), "trustees": other.unbiased_mse(count)}
        for count in counts
    ]
    subject = " of the total" if is_rows and not plan.rows else ""
    output.print_table(
        f"Mean squared error{subject} (the baselines are unbiased; SecAgg is secure aggregation)",
        ("responders", *(f"{k:,}" + mark * (k == plan.planned_responders) for k in counts)),
        ((_HEADINGS[name], *(column[name] or "none" for column in errors)) for name in names),
    )
    if plan.trustees is None:
        _print_wrapped(
            f"The row for trustees is for --trustees {other.trustees}, which relies on "
            f"{other.honest} honest trustees instead of honest clients."
        )
    else:
        _print_wrapped(
            f"A round never closes short of {plan.min_responders:,} responders, unless rounds "
            "follow the clock (serve --every). The noise does not depend on that number, so a "
            "lower --min-responders costs nothing. SecAgg is for "
            f"{baselines.colluding_clients(plan):,} colluding client(s)."
        )
    if plan.mse_expected is not None:
        _print_wrapped(
            f"Averaged over rounds at the expected rate, the unbiased error is "
            f"{plan.mse_expected:.4g}: {advice.times(plan.mse_expected / plan.mse_cdp)} times "
            "central DP's."
        )
    if plan.sample_rate < 1:
        _print_wrapped("Sampling adds an error of its own, the same for every mechanism.")
    if plan.rounds > 1 and not is_rows:
        each = baselines.privunit_epsilon(plan)
        output.print_line(
            f"PrivUnitG gets a pure epsilon of {each:.4g} a round, by optimal composition."
        )


def _print_panels(plan: "Plan") -> None:
    from cordp.lab import advice

    if len(panels := advice.panels(plan)) > 1:
        output.print_table(
            "Unbiased mean squared error with fewer trustees (serve --trustee-deadline)",
            ("trustees", "error", "times central DP's"),
            ((it.size, it.mse_unbiased, advice.times(it.mse_over_cdp)) for it in panels),
        )
    elif panels:
        _print_wrapped(advice.NO_SMALLER_PANEL)


def _print_columns(columns: Sequence[Column], errors: Mapping[str, float]) -> None:
    output.print_table(
        "Each column's unbiased mean, in its own units",
        ("column", "low", "high", "standard error"),
        ((column.name, column.low, column.high, errors[column.name]) for column in columns),
    )


def _print_collusion(plan: "Plan") -> None:
    n, c = plan.clients, plan.max_colluders
    counts = sorted({k for k in (c, c + 1, 2 * c, n // 4, n // 2, n - 1) if c <= k < n})
    if (h := plan.trustees) is not None:
        counts = sorted({c, c + 1, (c + h) // 2, h - 1, h})
    who = "trustees" if h else "clients"
    output.print_table(
        f"Privacy left if more {who} collude, under this very plan ({plan.adjacency} adjacency)",
        ("colluders", "epsilon at most"),
        ((f"{k:,}" + " (planned)" * (k == c), plan.epsilon_against(k)) for k in counts),
    )
    if h:
        _print_wrapped("Clients verify only the planned row.")
    elif len(counts) > 1:
        _print_wrapped(
            "Clients verify only the planned row. The server may assign a round other noise, as "
            "it does for fewer clients, and that can leave less against further colluders."
        )
    if plan.random_placement and plan.offsets is not None:
        _print_wrapped("Every row assumes that the colluders are placed at random.")


def _print_advice(findings: Sequence[str]) -> None:
    if findings:
        output.print_line("\nAdvice")
    for finding in findings:
        _print_wrapped(f"- {finding}", indent="  ")


def _responder_counts(plan: "Plan") -> list[int]:
    """Around t; or around the expected dropouts, down to ten times as many and to the quorum."""
    n, t = plan.clients, plan.min_responders
    if plan.expected_dropout_rate is None:
        counts = {n, (n + t) // 2, t, 2 * t - n, (t + 1) // 2}
    else:
        counts = {n, n - 1, plan.planned_responders, n - round(10 * plan.absent_neighbours), t}
    return sorted({max(1, count) for count in counts}, reverse=True)


def _print_wrapped(text: str, indent: str = "") -> None:
    output.print_line(textwrap.fill(text, _WIDTH, subsequent_indent=indent, break_on_hyphens=False))
