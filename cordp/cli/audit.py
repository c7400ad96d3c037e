"""`cordp audit`: attack the real client code, and compare the leak with the claim."""

from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from cordp.cli import output
from cordp.cli.options import Json, PanelSize, Seed, StudyFile, TrusteePlanFlags, Workers, grouped
from cordp_common.errors import PrivacyError

if TYPE_CHECKING:
    from cordp.lab.audit import Verdict
    from cordp_common.planning.plan import Plan

_CLIENTS, _EPSILON = 20, 2.0


@grouped
def audit(
    flags: TrusteePlanFlags,
    study_file: StudyFile = None,
    against: Annotated[
        Literal["replace", "zero-out"] | None,
        Option(help="The adjacency to test epsilon for. Default: the plan's."),
    ] = None,
    colluders: Annotated[
        int | None, Option(help="The colluders to play, even beyond the plan's. Default: c.")
    ] = None,
    panel_size: PanelSize = None,
    samples: Annotated[
        int, Option(help="Values to observe; four times as many halve the interval.")
    ] = 2**18,
    seed: Seed = None,
    workers: Workers = None,
    as_json: Json = False,
) -> None:
    """Play the server and its colluders against real clients, and measure what leaks.

    With --trustees, the colluders are trustees, and every other client sides with the server.
    The default plan has 20 clients and epsilon 2. --dim has no effect, because a value's noise
    does not depend on it. Exit status 1 means that the measured leak is above the claim.
    """
    from cordp.kinds import as_study
    from cordp.lab import audit as lab
    from cordp.lab.simulation.cohort import panel_plan

    if (study := as_study(study_file)) is None:
        plan = flags.plan(clients=_CLIENTS, dim=lab.SESSION_SAMPLES, epsilon=_EPSILON)
    else:
        plan = flags.study_plan(study, clients=_CLIENTS)
    with output.progress() as show:
        found = lab.audit(
            plan,
            study=study,
            against=against,
            colluders=colluders,
            panel_size=panel_size,
            samples=samples,
            seed=seed,
            workers=workers,
            progress=lambda done, total: show("sessions", done, total),
        )
    played = panel_plan(plan, panel_size)
    if as_json:
        output.print_json(plan.settings() | {"degree": played.degree} | vars(found))
    else:
        _print_verdict(played, found, plan.trustees)
        if not found.violation:
            output.print_line("\nPassed: the measured leak is consistent with the claim.")
            _print_unseen(plan, is_study=study is not None)
    if found.violation:
        raise PrivacyError(f"privacy violation: {_fault(played, found)}")


def _fault(plan: "Plan", found: "Verdict") -> str:
    faults = []
    if found.epsilon_lower_bound > plan.epsilon:
        faults.append(
            f"against {found.colluders:,} colluder(s), epsilon is at least "
            f"{found.epsilon_lower_bound:.6g} under {found.against} adjacency, but the plan "
            f"claims {plan.epsilon:g} against {plan.max_colluders:,}"
            + f" under {plan.adjacency} adjacency"
            * (plan.adjacency != found.against)
        )
    if found.is_trustee_short:
        faults.append(
            f"a trustee's noise has a variance of at most {found.least_trustee_variance_high:.4g}, "
            f"but the plan needs {plan.trustee_variance:.4g}"
        )
    if not found.is_sum:
        faults.append(
            "what one person adds to a site's total depends on the site's other rows, as after a "
            "division by their true count, so the guarantee's bound on it is not established"
        )
    return "; and ".join(faults)


def _print_verdict(plan: "Plan", found: "Verdict", all_trustees: int | None) -> None:
    from cordp_common.planning.budget import UNITS

    graph = "complete" if plan.offsets is None else "sparse"
    parties = f"{plan.clients:,} clients on a {graph} graph of degree {plan.degree:,}"
    if plan.trustees is not None:
        of_all = "" if plan.trustees == all_trustees else f" of the {all_trustees}"
        parties = f"{plan.trustees}{of_all} trustees, each sent a list of the target alone"
    output.print_line(
        f"{parties}; "
        f"{found.colluders:,} colluder(s) played, {plan.max_colluders:,} planned for\n"
        f"{found.rounds_played} of {plan.rounds:,} round(s) played; {found.samples:,} samples, "
        f"seed {found.seed}\n"
        f"Epsilon is tested for {UNITS[found.against]} ({found.against} adjacency)"
    )
    interval = f"{found.effective_variance_low:.4g} to {found.effective_variance_high:.4g}"
    margin = f"give or take {found.separation_error:.2g}"
    rows: list[tuple[object, ...]] = [
        ("effective variance", found.planned_variance, found.effective_variance, interval),
        ("distance of the inputs", plan.sensitivity, found.separation, margin),
    ]
    if found.least_trustee_variance is not None:
        measured = found.least_trustee_variance, f"at most {found.least_trustee_variance_high:.4g}"
        rows.append(("least variance of a trustee", plan.trustee_variance, *measured))
    if found.measured_sample_rate is not None:
        bound = f"at least {found.sample_rate_lower_bound:.4g}"
        rows.append(("sample rate", plan.sample_rate, found.measured_sample_rate, bound))
    bound = f"at least {found.epsilon_lower_bound:.4g}"
    rows.append((f"epsilon at delta {plan.delta:g}", plan.epsilon, found.measured_epsilon, bound))
    output.print_table(
        "The best linear test between two inputs of one client",
        ("", "claimed", "measured", f"with {1 - found.false_alarm_rate:.4%} confidence"),
        rows,
    )


def _print_unseen(plan: "Plan", *, is_study: bool) -> None:
    if plan.adjacency != "row":
        return
    unseen = ["tables other than the few extreme ones that it tries", "a person at several sites"]
    if is_study:
        unseen.append("a person under several ids")
    else:
        unseen.append("whether your own code makes each vector from one row alone")
    if plan.sample_rate < 1:
        unseen += [
            "whether the sample stays secret, from a step's timing too",
            "a fault in the accountant, which turns these measurements into epsilon",
        ]
    output.print_line("\n- ".join(["The audit cannot see:", *unseen]))
