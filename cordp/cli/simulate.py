"""`cordp simulate`: the demo's round in memory, with trials and a seed."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

from typer import Option

from cordp.cli import output, report
from cordp.cli.data import FileFlags
from cordp.cli.experiment import Absent, DataFlags, load_experiment, run_study
from cordp.cli.options import Dropouts, Estimator, Json, PlanFlags, grouped

if TYPE_CHECKING:
    from cordp.cli.study_simulation import Run
    from cordp.lab.simulation.dropouts import Mask
    from cordp.lab.simulation.runs import Runs
    from cordp_common.masking.rows import RowTotal
    from cordp_common.planning.plan import Plan
    from cordp_common.transport.messages import Result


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
    data: DataFlags,
    mechanism: Annotated[
        MechanismName, Option(help="cordp, or a baseline at the same budget and adjacency.")
    ] = MechanismName.cordp,
    absent: Absent = 0,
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
    """Measure a plan's error in memory.

    Each row of the data is a client. With --adjacency row or --study, rows are dealt to --clients.
    """
    import numpy as np

    from cordp.kinds import as_study
    from cordp.lab.simulation import baselines
    from cordp.lab.simulation.runs import Runs, choose_seed
    from cordp.lab.simulation.trials import measure
    from cordp_server.decoder import choose_estimator

    runs = Runs(
        mechanism=baselines.choose_mechanism(mechanism),
        absent=absent,
        dropouts=dropouts,
        dropout_rate=dropout_rate,
        latency=latency,
        latency_spread=latency_spread,
        deadline=deadline,
        trials=trials,
        seed=choose_seed(seed),
        workers=workers,
    )
    if study := as_study(data.study):
        run_study(study, flags, file, data, estimator, _study_runner(runs), seed, as_json)
        return
    data_rng = np.random.default_rng(None if seed is None else [seed, 1])
    experiment = load_experiment(flags, file, data, data_rng)
    plan = experiment.plan
    report.warn_before(experiment, mechanism)
    decoder = choose_estimator(estimator, experiment.columns, plan)
    with _shown(runs, plan) as shown:
        outcome = measure(experiment.vectors, plan, shown, decoder)
    _warn_of_failures(outcome.failed_trials, trials)
    report.print_outcome(experiment, outcome, absent, decoder, as_json)


def _study_runner(runs: "Runs") -> "Run":
    from cordp.lab.simulation.holdings import fixed

    def run(plan: "Plan", totals: list["RowTotal"]) -> Iterator[tuple["Result", "Mask"]]:
        with _shown(runs, plan) as shown:
            results, masks = shown.play(plan, fixed(totals), "unbiased")
            yield from zip(results, masks, strict=True)
        _warn_of_failures(runs.trials - len(masks), runs.trials)

    return run


@contextmanager
def _shown(runs: "Runs", plan: "Plan") -> Iterator["Runs"]:
    """The runs with the command's default dropouts, and a progress bar."""
    runs = runs.as_planned(plan)
    with output.progress() as show:
        yield replace(runs, progress=lambda done, total: show("uploads", done, total))


def _warn_of_failures(failed: int, trials: int) -> None:
    if failed:
        output.warn(
            f"{failed:,} of {trials:,} trials had too few responders for a result, and are left out"
        )
