"""Prints what `demo` and `simulate` measured."""

from typing import TYPE_CHECKING, Any

from cordp.cli import output
from cordp.cli.experiment import Experiment

if TYPE_CHECKING:
    from cordp.lab.simulation.outcome import Outcome


def warn_before(experiment: Experiment, mechanism: str = "cordp") -> None:
    """Warns of a fragile plan, and of vectors that will be clipped."""
    from cordp_common.masking import encoding

    plan = experiment.plan
    if plan.dropout_warning and mechanism == "cordp":
        output.warn(plan.dropout_warning)
    if count := sum(encoding.is_outside(vector, plan.clip) for vector in experiment.vectors):
        output.warn(f"{count} vector(s) are longer than --clip {plan.clip:g} and will be clipped")


def print_outcome(experiment: Experiment, outcome: "Outcome", as_json: bool) -> None:
    figures = _figures(experiment, outcome)
    if as_json:
        output.print_json(figures)
        return
    plan = experiment.plan
    flag = f", below the {plan.min_responders:,} planned for" if outcome.below_threshold else ""
    print(
        f"{outcome.responders:,} of {plan.clients:,} clients responded{flag}; dim {plan.dim:,}, "
        f"degree {plan.degree:,}, epsilon {plan.epsilon:g}, delta {plan.delta:g}, "
        f"at most {plan.max_colluders:,} colluders"
    )
    _print_errors(outcome, figures)
    if experiment.columns:
        rows = ((name, *values.values()) for name, values in figures["columns"].items())
        output.print_table("Means", ("column", "estimate", "standard error", "true mean"), rows)


def _print_errors(outcome: "Outcome", figures: dict[str, Any]) -> None:
    from cordp.lab.simulation.baselines import TITLES

    trials, mechanism = len(outcome.squared_errors), figures["mechanism"]
    label = "this run" if mechanism == "cordp" else f"this run ({TITLES[mechanism]})"
    bound = "at most " if outcome.alpha < 1 else ""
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
            ("PrivUnitG, unbiased", "", figures["mse_privunitg"]),
            ("secure aggregation, unbiased", "", figures["mse_secagg"] or "no result"),
            ("central DP, trusted server", "", figures["mse_cdp"]),
        ),
    )
    if trials == 1:
        print("Predictions are averages over the noise; one run can fall on either side.")


def _figures(experiment: Experiment, outcome: "Outcome") -> dict[str, Any]:
    from cordp.lab.simulation import baselines

    plan = experiment.plan
    errors_by_mechanism = baselines.compare(plan, outcome.responders)
    figures = plan.settings() | {"mechanism": "cordp", "degree": plan.degree} | vars(outcome)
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
