"""Prints what `demo` and `simulate` measured."""

from typing import TYPE_CHECKING, Any

from cordp.cli import output
from cordp.cli.experiment import Experiment

if TYPE_CHECKING:
    from cordp.lab.simulation.outcome import Outcome
    from cordp_common.planning.plan import Plan


def warn_before(experiment: Experiment, mechanism: str = "cordp") -> None:
    """Warns of a fragile or useless plan, and of data that will not count as it is."""
    import numpy as np

    plan = experiment.plan
    for warning in (plan.dropout_warning, experiment.kind.warning):
        if warning and mechanism == "cordp":
            output.warn(warning)
    with np.errstate(all="ignore"):  # a length that overflows is too long as well
        lengths = np.linalg.norm(experiment.vectors / plan.clip, axis=1)
    if count := np.count_nonzero(lengths > 1 + 1e-6):
        output.warn(f"{count} vector(s) are longer than --clip {plan.clip:g} and will be clipped")
    if count := np.count_nonzero(np.isnan(lengths)):
        output.warn(f"{count} row(s) have a missing value, and count as rows of zeros")


def print_outcome(
    experiment: Experiment, outcome: "Outcome", absent: int, estimator: str, as_json: bool
) -> None:
    from cordp.lab.simulation.dropouts import seated_plan

    played = seated_plan(experiment.plan, absent)
    figures = _figures(experiment, played, outcome)
    figures["estimator"] = estimator
    if as_json:
        output.print_json(figures)
        return
    _print_round(played, figures)
    _print_errors(outcome, figures)
    if experiment.columns:
        rows = ((name, *values.values()) for name, values in figures["columns"].items())
        output.print_table("Means", ("column", "estimate", "standard error", "true mean"), rows)


def _print_round(plan: "Plan", figures: dict[str, Any]) -> None:
    from cordp.lab import wording

    rate, least = plan.expected_dropout_rate, plan.min_responders
    below = f"the {least:,} planned for" if rate is None else f"the quorum of {least:,}"
    output.print_line(
        f"{figures['responders']:,} of {figures['clients']:,} clients responded"
        f"{f', below {below}' * figures['below_threshold']}; dim {plan.dim:,}, "
        f"degree {plan.degree:,}, epsilon {plan.epsilon:g}, delta {plan.delta:g}, "
        f"at most {plan.max_colluders:,} colluders\n"
        f"The guarantee is {wording.adjacency(plan)}."
    )
    if rate is not None or figures["absent"]:
        tuning = "" if rate is None else f"; the noise is tuned for a dropout rate of {rate:g}"
        output.print_line(
            f"{figures['absent']:,} left before the roll call, and {figures['dropouts']:,} "
            f"vanished after it{tuning}."
        )
    if plan.sample_rate < 1:
        output.print_line(
            f"Rows are sampled at rate {plan.sample_rate:g}. Errors are the noise's alone: "
            "sampling adds its own, the same for every mechanism."
        )


def _print_errors(outcome: "Outcome", figures: dict[str, Any]) -> None:
    from cordp.lab.simulation.baselines import TITLES

    trials, mechanism = len(outcome.squared_errors), figures["mechanism"]
    label = "this run" if mechanism == "cordp" else f"this run ({TITLES[mechanism]})"
    bound = {"optimal": "at most ", "adaptive": "about "}.get(figures["estimator"], "")
    title = "Squared error of the mean" + f", averaged over {trials:,} trials" * (trials > 1)
    counts = figures.get("responder_counts", ())
    if len(set(counts)) > 1:
        title += (
            f" with {min(counts):,} to {max(counts):,} responders; "
            f"the other rows are for {outcome.responders:,}"
        )
    output.print_table(
        title,
        ("", "measured", "predicted"),
        (
            (label, outcome.squared_error, f"{bound}{outcome.predicted_mse:.4g}"),
            ("cordp, unbiased", "", figures["mse_unbiased"]),
            ("local DP, unbiased", "", figures["mse_ldp"]),
            ("PrivUnitG, unbiased", "", figures["mse_privunitg"] or "not for rows"),
            ("secure aggregation, unbiased", "", figures["mse_secagg"] or "no result"),
            ("central DP, trusted server", "", figures["mse_cdp"]),
        ),
    )
    if figures["expected_dropout_rate"] is not None:
        output.print_line(_comparison(figures))
    if trials == 1:
        output.print_line(
            "Predictions are averages over the noise; one run can fall on either side."
        )


def _comparison(figures: dict[str, Any]) -> str:
    from cordp.lab.wording import times

    ours = figures["mse_unbiased"]
    text = f"cordp's predicted error is {times(ours / figures['mse_cdp'])} times central DP's"
    if theirs := figures["mse_privunitg"]:
        side = "below" if ours < theirs else "above"
        text += f", and {times(max(ours / theirs, theirs / ours))} times {side} PrivUnitG's"
    return f"{text}."


def _figures(experiment: Experiment, played: "Plan", outcome: "Outcome") -> dict[str, Any]:
    from cordp.lab.simulation import baselines

    plan = experiment.plan
    errors_by_mechanism = baselines.compare(played, outcome.responders)
    figures = plan.settings() | {"mechanism": "cordp", "degree": played.degree} | vars(outcome)
    figures["absent"] = plan.clients - played.clients
    figures["dropouts"] = played.clients - outcome.responders
    figures["mse_expected"] = played.mse_expected
    figures["mse_unbiased"] = errors_by_mechanism.pop("cordp")
    figures |= {f"mse_{name}": mse for name, mse in errors_by_mechanism.items()}
    if experiment.columns:
        from cordp.inputs.bounds import from_ball

        means, errors = from_ball(
            outcome.estimate, outcome.standard_error, experiment.columns, plan.clip
        )
        truth, _ = from_ball(outcome.true_mean, 0.0, experiment.columns, plan.clip)
        figures["columns"] = {
            name: {"mean": mean, "standard_error": errors[name], "true_mean": truth[name]}
            for name, mean in means.items()
        }
    return figures
