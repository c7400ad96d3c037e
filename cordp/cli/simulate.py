"""`cordp simulate`: the demo's round in memory, with trials and a seed."""

from typing import Annotated

from typer import Option

from cordp.cli import output, report
from cordp.cli.data import Bounds, Dataset, FileFlags, load_experiment
from cordp.cli.options import Dropouts, Estimator, Json, PlanFlags, grouped


@grouped
def simulate(
    flags: PlanFlags,
    file: FileFlags,
    dataset: Annotated[Dataset | None, Option(help="Built-in data. Default: synthetic.")] = None,
    bounds: Bounds = None,
    dropouts: Dropouts = None,
    estimator: Estimator = None,
    trials: Annotated[int, Option(help="Rounds to average the error over.")] = 1,
    seed: Annotated[int | None, Option(min=0, help="Makes the run repeat exactly.")] = None,
    workers: Annotated[int | None, Option(help="Processes. Default: all cores if big.")] = None,
    as_json: Json = False,
) -> None:
    """Measure a plan's error in memory, with one client for each row of the data."""
    import numpy as np

    from cordp.lab import simulation
    from cordp_server.decoder import choose_estimator

    data_rng = np.random.default_rng(None if seed is None else [seed, 1])
    experiment = load_experiment(flags, file, dataset, bounds, data_rng)
    plan = experiment.plan
    report.warn_before(experiment)
    with output.progress() as show:
        outcome = simulation.simulate(
            experiment.vectors,
            plan,
            dropouts=plan.clients - plan.min_responders if dropouts is None else dropouts,
            estimator=choose_estimator(estimator, experiment.columns),
            trials=trials,
            seed=seed,
            workers=workers,
            progress=lambda done, total: show("uploads", done, total),
        )
    report.print_outcome(experiment, outcome, as_json)
