"""`cordp audit`: attack the real client code, and compare the leak with the claim."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from cordp.cli import output
from cordp.cli.options import Json, PlanFlags, grouped
from cordp_common.errors import PrivacyError

if TYPE_CHECKING:
    from cordp.lab.audit.verdict import Verdict
    from cordp_common.planning.plan import Plan


@grouped
def audit(
    flags: PlanFlags,
    colluders: Annotated[
        int | None, Option(help="The colluders to play, even beyond the plan's. Default: c.")
    ] = None,
    samples: Annotated[
        int, Option(help="Values to observe; four times as many halve the interval.")
    ] = 2**18,
    seed: Annotated[int | None, Option(min=0, help="Makes the run repeat exactly.")] = None,
    workers: Annotated[int | None, Option(help="Processes. Default: all cores if big.")] = None,
    as_json: Json = False,
) -> None:
    """Play the server and its colluders against real clients, and measure what leaks.

    The default plan has 20 clients and epsilon 2. --dim has no effect, because a value's noise
    does not depend on it. Exit status 1 means that the measured leak is above the claim.
    """
    from cordp.lab.audit import verdict

    plan = flags.plan(clients=20, dim=verdict.SESSION_SAMPLES, epsilon=2.0)
    with output.progress() as show:
        found = verdict.audit(
            plan,
            colluders=colluders,
            samples=samples,
            seed=seed,
            workers=workers,
            progress=lambda done, total: show("sessions", done, total),
        )
    if as_json:
        output.print_json(plan.settings() | {"degree": plan.degree} | vars(found))
    else:
        _print_verdict(plan, found)
    if found.violation:
        raise PrivacyError(
            f"privacy violation: against {found.colluders:,} colluder(s), epsilon is at least "
            f"{found.epsilon_lower_bound:.6g}, but the plan claims {plan.epsilon:g} "
            f"against {plan.max_colluders:,}"
        )


def _print_verdict(plan: "Plan", found: "Verdict") -> None:
    graph = "complete" if plan.offsets is None else "sparse"
    print(
        f"{plan.clients:,} clients on a {graph} graph of degree {plan.degree:,}; "
        f"{found.colluders:,} colluder(s) played, {plan.max_colluders:,} planned for\n"
        f"{found.rounds_played} of {plan.rounds:,} round(s) played; {found.samples:,} samples, "
        f"seed {found.seed}"
    )
    interval = f"{found.effective_variance_low:.4g} to {found.effective_variance_high:.4g}"
    margin = f"give or take {found.separation_error:.2g}"
    bound = f"at least {found.epsilon_lower_bound:.4g}"
    output.print_table(
        "The best linear test between two inputs of one client",
        ("", "claimed", "measured", f"with {1 - found.false_alarm_rate:.4%} confidence"),
        (
            ("effective variance", found.planned_variance, found.effective_variance, interval),
            ("distance of the inputs", 2 * plan.clip, found.separation, margin),
            (f"epsilon at delta {plan.delta:g}", plan.epsilon, found.measured_epsilon, bound),
        ),
    )
    if not found.violation:
        print("\nPassed: the measured leak is consistent with the claim.")
