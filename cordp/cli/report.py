"""Prints what `demo` and `simulate` measured."""

from typing import TYPE_CHECKING, Any

from cordp.cli import output
from cordp.cli.data import Experiment

if TYPE_CHECKING:
    from cordp.lab.outcome import Outcome


def warn_before(experiment: Experiment) -> None:
    """Warns of a fragile plan, and of vectors that will be clipped."""
    from cordp_common import encoding

    plan = experiment.plan
    if plan.dropout_warning:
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
    bound = "at most " if outcome.alpha < 1 else ""
    output.print_table(
        "Squared error of the mean",
        ("", "measured", "predicted"),
        (
            ("this run", outcome.squared_error, f"{bound}{outcome.predicted_mse:.4g}"),
            ("cordp, unbiased", "", figures["mse_unbiased"]),
            ("local DP, unbiased", "", figures["mse_ldp"]),
            ("central DP, trusted server", "", figures["mse_cdp"]),
        ),
    )
    if experiment.columns:
        rows = ((name, *values.values()) for name, values in figures["columns"].items())
        output.print_table("Means", ("column", "estimate", "standard error", "true mean"), rows)


def _figures(experiment: Experiment, outcome: "Outcome") -> dict[str, Any]:
    plan, responders = experiment.plan, outcome.responders
    figures = plan.settings() | vars(outcome)
    figures |= {
        "degree": plan.degree,
        "mse_unbiased": plan.unbiased_mse(responders),
        "mse_ldp": plan.local_mse(responders),
        "mse_cdp": plan.central_mse(responders),
    }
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
