"""`cordp plan`: noise, error and cost before anything runs."""

from typing import TYPE_CHECKING

from cordp.cli import output
from cordp.cli.options import Json, PlanFlags, grouped

if TYPE_CHECKING:
    from cordp_common.plan import Plan


@grouped
def plan(flags: PlanFlags, as_json: Json = False) -> None:
    """Show the noise, error and cost of a session before anything runs."""
    made = flags.plan()
    if made.dropout_warning:
        output.warn(made.dropout_warning)
    if as_json:
        output.print_json(made.summary())
        return
    _print_noise(made)
    _print_errors(made)
    _print_collusion(made)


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
    n, t = plan.clients, plan.min_responders
    counts = sorted({n, (n + t) // 2, t, max(1, 2 * t - n), (t + 1) // 2}, reverse=True)
    errors = (plan.optimal_mse, plan.unbiased_mse, plan.local_mse, plan.central_mse)
    output.print_table(
        "Mean squared error (the baselines are unbiased)",
        ("responders", "optimal", "unbiased", "local DP", "central DP"),
        ((f"{u:,}" + " (planned)" * (u == t), *(mse(u) for mse in errors)) for u in counts),
    )


def _print_collusion(plan: "Plan") -> None:
    n, c = plan.clients, plan.max_colluders
    counts = sorted({k for k in (c, c + 1, 2 * c, n // 4, n // 2, n - 1) if c <= k < n})
    output.print_table(
        "Privacy left if more clients collude",
        ("colluders", "epsilon at most"),
        ((f"{k:,}" + " (planned)" * (k == c), plan.epsilon_against(k)) for k in counts),
    )
