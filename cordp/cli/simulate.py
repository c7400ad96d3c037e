"""`cordp simulate`: the demo's round in memory, with trials and a seed."""

from enum import StrEnum
from typing import Annotated

from typer import Option

from cordp.cli import output, report
from cordp.cli.data import Bounds, FileFlags
from cordp.cli.experiment import Dataset, load_experiment
from cordp.cli.options import Dropouts, Estimator, Json, PlanFlags, grouped


class MechanismName(StrEnum):
    cordp = "cordp"
    ldp = "ldp"
    cdp = "cdp"
    privunitg = "privunitg"
    secagg = "secagg"


@grouped
def simulate(
    flags: PlanFlags,
    file: FileFlags,
    dataset: Annotated[Dataset | None, Option(help="Built-in data. Default: synthetic.")] = None,
    bounds: Bounds = None,
    mechanism: Annotated[
        MechanismName, Option(help="cordp, or a baseline at the same budget.")
    ] = MechanismName.cordp,
    dropouts: Dropouts = None,
    dropout_rate: Annotated[
        float | None, Option(help="Instead: each client's chance of dropping out.")
    ] = None,
    latency: Annotated[
        float | None, Option(help="Instead: an upload's median seconds, against --deadline.")
    ] = None,
    latency_spread: Annotated[
        float | None, Option(help="Standard deviation of the latency's logarithm. Default: 0.5.")
    ] = None,
    deadline: Annotated[float | None, Option(help="Seconds after which an upload is late.")] = None,
    estimator: Estimator = None,
    trials: Annotated[int, Option(help="Rounds to average the error over.")] = 1,
    seed: Annotated[int | None, Option(min=0, help="Makes the run repeat exactly.")] = None,
    workers: Annotated[int | None, Option(help="Processes. Default: all cores if big.")] = None,
    as_json: Json = False,
) -> None:
    """Measure a plan's error in memory, with one client for each row of the data."""
    import numpy as np

    from cordp.lab.simulation import baselines
    from cordp.lab.simulation.trials import simulate as run_trials
    from cordp_server.decoder import choose_estimator

    data_rng = np.random.default_rng(None if seed is None else [seed, 1])
    experiment = load_experiment(flags, file, dataset, bounds, data_rng)
    plan = experiment.plan
    report.warn_before(experiment, mechanism)
    if dropouts is None and dropout_rate is None and latency is None:
        dropouts = plan.clients - plan.min_responders
    with output.progress() as show:
        outcome = run_trials(
            experiment.vectors,
            plan,
            mechanism=baselines.choose_mechanism(mechanism),
            dropouts=dropouts,
            dropout_rate=dropout_rate,
            latency=latency,
            latency_spread=latency_spread,
            deadline=deadline,
            estimator=choose_estimator(estimator, experiment.columns),
            trials=trials,
            seed=seed,
            workers=workers,
            progress=lambda done, total: show("uploads", done, total),
        )
    if outcome.failed_trials:
        output.warn(
            f"{outcome.failed_trials:,} of {trials:,} trials had too few responders for a result, "
            "and are left out"
        )
    report.print_outcome(experiment, outcome, as_json)
