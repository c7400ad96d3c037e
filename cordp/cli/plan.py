"""`cordp plan`: noise, error and cost before anything runs."""

from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from cordp.cli import output
from cordp.cli.data import Bounds, Columns, bounded_columns
from cordp.cli.options import EstimatorName, Json, PlanFlags, StudyFile, grouped
from cordp_common.errors import ConfigError
from cordp_common.transport.schema import Column

if TYPE_CHECKING:
    from cordp_common.planning.plan import Plan
    from cordp_server.decoder import Estimator


@grouped
def plan(
    flags: PlanFlags,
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
    from cordp_server.decoder import choose_estimator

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
    flags: PlanFlags, path: Path, others: dict[str, Any], plot: Path | None, as_json: bool
) -> None:
    from cordp.cli.study import show_plan
    from cordp.study import Study

    for name, value in others.items():
        if value is not None and (name, value) != ("estimator", "unbiased"):
            raise ConfigError(f"--{name} does not go with --study, whose file says what to compute")
    study = Study.load(path)
    made = flags.study_plan(study)
    _draw_and_warn(made, plot)
    show_plan(study, made, as_json)


def _with_dim(flags: PlanFlags, table: tuple[Column, ...]) -> PlanFlags:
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
    from cordp.cli import plan_tables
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
        if table:
            figures["columns"] = {name: {"standard_error": it} for name, it in errors.items()}
        output.print_json(figures | {"advice": findings} | needs)
        return
    if needs:
        has_quorum = made.expected_dropout_rate is not None
        output.print_line(f"{_needs_in_words(needs, estimator, has_quorum)}\n")
    plan_tables.print_noise(made)
    plan_tables.print_errors(made)
    if table:
        plan_tables.print_columns(table, errors)
    plan_tables.print_collusion(made)
    plan_tables.print_advice(findings)


def _draw_and_warn(made: "Plan", plot: Path | None) -> None:
    if plot is not None:
        from cordp.lab import charts

        charts.save(charts.plot_plan(made), plot)
    if made.dropout_warning:
        output.warn(made.dropout_warning)


def _for_target(
    flags: PlanFlags, target_mse: float, estimator: "Estimator"
) -> tuple["Plan", dict[str, Any]]:
    """The plan to show, which is the one found unless the flags give its size; and its needs."""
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


def _clients_for_target(flags: PlanFlags, target_mse: float, estimator: "Estimator") -> "Plan":
    """With --clients, t and c keep their shares of it. Without, a given c stays as it is."""
    from cordp.lab import sizing
    from cordp_common.checks import whole
    from cordp_common.planning.settings import MAX_PLANNED_CLIENTS

    if flags.clients is not None:
        base = flags.plan()
        growth = sizing.Growth.like(base)
    elif flags.min_responders is not None:
        raise ConfigError("with --target-mse, --min-responders needs --clients to make a share of")
    else:
        base = replace(flags, clients=1, max_colluders=0).plan()
        growth = sizing.Growth()
        if flags.max_colluders is not None:
            fixed = whole("max_colluders", flags.max_colluders, 0, MAX_PLANNED_CLIENTS)
            growth = sizing.Growth(colluding=Fraction(0), fixed_colluders=fixed)
    return sizing.plan_for_target(base, growth, target_mse, estimator)


def _needs_in_words(needs: dict[str, Any], estimator: str, has_quorum: bool) -> str:
    if there := needs.get("at_rows_needed"):
        size = f"{needs['rows_needed']:,} rows: with those"
    else:
        there = needs["at_clients_needed"]
        turnout = "a quorum of {:,}" if has_quorum else "{:,} responding"
        size = (
            f"{needs['clients_needed']:,} client(s): with "
            f"{turnout.format(there['min_responders'])} and {there['max_colluders']:,} colluding"
        )
    return (
        f"An error of {needs['target_mse']:g} needs {size}, "
        f"the {estimator} estimate has {there['mse']:.4g}"
    )
