"""`cordp plan`: noise, error and cost before anything runs."""

import textwrap
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from cordp.cli import output
from cordp.cli.options import EstimatorName, Json, PlanFlags, grouped
from cordp_common.errors import ConfigError

if TYPE_CHECKING:
    from cordp_common.planning.plan import Plan


@grouped
def plan(
    flags: PlanFlags,
    target_mse: Annotated[
        float | None,
        Option(help="Find the clients needed for this error. Makes --clients optional."),
    ] = None,
    estimator: Annotated[
        EstimatorName, Option(help="The estimator that has to meet --target-mse.")
    ] = EstimatorName.optimal,
    plot: Annotated[
        Path | None,
        Option(metavar="FILE", help="Draw the error against responders: .png, .svg or .pdf."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Show the noise, error and cost of a session before anything runs."""
    from cordp.lab import advice, charts
    from cordp.lab.simulation import baselines

    needed = None if target_mse is None else _plan_for_target(flags, target_mse, estimator)
    made = needed if needed and flags.clients is None else flags.plan()
    if plot is not None:
        charts.save(charts.plot_plan(made), plot)
    if made.dropout_warning:
        output.warn(made.dropout_warning)
    rivals = baselines.compare(made, made.min_responders)
    figures = made.summary()
    figures.update({f"mse_{name}": rivals[name] for name in ("privunitg", "secagg")})
    figures["advice"] = advice.advise(made)
    if needed is not None:
        figures |= {"target_mse": target_mse} | _needs(needed, estimator)
    if as_json:
        output.print_json(figures)
        return
    if needed is not None:
        _print_needs(figures, estimator)
    _print_noise(made)
    _print_errors(made)
    _print_collusion(made)
    _print_advice(figures["advice"])


def _plan_for_target(flags: PlanFlags, target_mse: float, estimator: str) -> "Plan":
    """With --clients, t and c keep their shares of it. Without, a given c stays as it is."""
    from cordp.lab import sizing
    from cordp_common.checks import whole
    from cordp_common.planning.settings import MAX_PLANNED_CLIENTS
    from cordp_server.decoder import choose_estimator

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
    return sizing.plan_for_target(base, growth, target_mse, choose_estimator(estimator))


def _needs(needed: "Plan", estimator: str) -> dict[str, Any]:
    return {
        "clients_needed": needed.clients,
        "at_clients_needed": {
            "min_responders": needed.min_responders,
            "max_colluders": needed.max_colluders,
            "mse": needed.mse_optimal if estimator == "optimal" else needed.mse_unbiased,
        },
    }


def _print_needs(figures: dict[str, Any], estimator: str) -> None:
    there = figures["at_clients_needed"]
    print(
        f"An error of {figures['target_mse']:g} needs {figures['clients_needed']:,} client(s): "
        f"with {there['min_responders']:,} responding and {there['max_colluders']:,} colluding, "
        f"the {estimator} estimate has {there['mse']:.4g}\n"
    )


def _print_noise(plan: "Plan") -> None:
    graph = "complete" if plan.offsets is None else "sparse"
    print(
        f"{plan.clients:,} clients, at least {plan.min_responders:,} responding, at most "
        f"{plan.max_colluders:,} colluding; dim {plan.dim:,}, clip {plan.clip:g}\n"
        f"Budget: epsilon {plan.epsilon:g}, delta {plan.delta:g} over {plan.rounds:,} round(s)\n"
        f"Noise per round: Gaussian variance {plan.gaussian_variance:.5g}, "
        f"own variance {plan.own_variance:.5g}, pair variance {plan.pair_variance:.5g}\n"
        f"Pair graph: {graph}, degree {plan.degree:,}\n"
        f"Each client sends a 32-byte key once, then {output.size(plan.upload_bytes)} a round "
        f"({plan.bytes_per_value} byte(s) a value); it receives "
        f"{output.size(32 * plan.degree)} of keys"
    )


def _print_errors(plan: "Plan") -> None:
    from cordp.lab.simulation import baselines, privunit

    def row(responders: int) -> tuple[object, ...]:
        label = f"{responders:,}" + " (planned)" * (responders == t)
        errors = baselines.compare(plan, responders)
        names = ("cordp", "ldp", "privunitg", "secagg", "cdp")
        return label, plan.optimal_mse(responders), *(errors[name] or "none" for name in names)

    n, t = plan.clients, plan.min_responders
    counts = sorted({n, (n + t) // 2, t, max(1, 2 * t - n), (t + 1) // 2}, reverse=True)
    output.print_table(
        "Mean squared error (the baselines are unbiased; SecAgg is secure aggregation)",
        ("responders", "optimal", "unbiased", "local DP", "PrivUnitG", "SecAgg", "central DP"),
        map(row, counts),
    )
    if plan.rounds > 1:
        each = privunit.calibrate(plan.epsilon, plan.delta, plan.rounds).epsilon
        print(f"PrivUnitG gets a pure epsilon of {each:.4g} a round, by optimal composition.")


def _print_collusion(plan: "Plan") -> None:
    n, c = plan.clients, plan.max_colluders
    counts = sorted({k for k in (c, c + 1, 2 * c, n // 4, n // 2, n - 1) if c <= k < n})
    output.print_table(
        "Privacy left if more clients collude",
        ("colluders", "epsilon at most"),
        ((f"{k:,}" + " (planned)" * (k == c), plan.epsilon_against(k)) for k in counts),
    )


def _print_advice(findings: list[str]) -> None:
    if findings:
        print("\nAdvice")
    for finding in findings:
        print(textwrap.fill(f"- {finding}", 80, subsequent_indent="  ", break_on_hyphens=False))
