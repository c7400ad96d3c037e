"""The data that `demo` and `simulate` run on."""

from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from cordp.cli import output, rounds
from cordp.cli.data import Bounds, FileFlags, bounded_columns, into_ball
from cordp.cli.options import PlanFlags, StudyFile
from cordp_common.errors import ConfigError
from cordp_common.transport.schema import Column

if TYPE_CHECKING:
    import numpy as np

    from cordp.cli.study_simulation import Run
    from cordp.kinds import Kind
    from cordp.study import Study
    from cordp_common.arrays import Floats
    from cordp_common.planning.plan import Plan


_ROW_CLIENTS, _ROWS_EACH = 10, 1000
_MOST_SYNTHETIC_VALUES = 10**8


class Dataset(StrEnum):
    synthetic = "synthetic"
    digits = "digits"


Absent = Annotated[int, Option(metavar="K", help="Clients that leave before the roll call.")]


@dataclass(frozen=True)
class DataFlags:
    """What to run on, beside the file."""

    dataset: Annotated[Dataset | None, Option(help="Built-in data. Default: synthetic.")] = None
    bounds: Bounds = None
    study: StudyFile = None
    split_by: Annotated[
        str | None, Option(metavar="COLUMN", help="With --study: a site for each of its values.")
    ] = None
    directory: Annotated[
        Path | None,
        Option("--output", metavar="DIR", help="With --study: write its statistics and report."),
    ] = None


@dataclass(frozen=True)
class Experiment:
    """A kind of data, with a vector for each of its clients, or with rows to deal to them."""

    kind: "Kind"
    vectors: "Floats"
    columns: tuple[Column, ...] = ()

    @property
    def plan(self) -> "Plan":
        return self.kind.plan


def load_experiment(
    flags: PlanFlags,
    file: FileFlags,
    data: DataFlags,
    rng: "np.random.Generator",
    epsilon: float | None = None,
) -> Experiment:
    """The rows of the file or the dataset, and their plan. `epsilon` is the default budget."""
    from cordp import kinds
    from cordp.lab.simulation import datasets

    if data.split_by is not None or data.directory is not None:
        raise ConfigError("--split-by and --output need --study")
    if file.input is not None and data.dataset is not None:
        raise ConfigError("give --input or --dataset, not both")
    if file.input is None and (data.bounds or file.columns):
        raise ConfigError("--bounds and --columns need --input")
    if file.input is None and data.dataset is not Dataset.digits:
        return _synthetic(flags, rng, epsilon)
    columns, is_dealt = bounded_columns(data.bounds, file.columns), flags.adjacency == "row"
    if file.input is not None:
        table = file.read(columns)
        rows = table.values if columns or is_dealt else table.complete()
    else:
        rows = datasets.digits(flags.clip)[: flags.rows if is_dealt else flags.clients]
    plan = (_plan_to_deal if is_dealt else _plan_a_row_each)(
        flags, len(rows), rows.shape[1], epsilon
    )
    kind = kinds.choose(plan, columns=columns)
    return Experiment(kind, into_ball(rows, columns, plan.clip) if columns else rows, columns)


def run_study(
    study: "Study",
    flags: PlanFlags,
    file: FileFlags,
    data: DataFlags,
    estimator: str | None,
    run: "Run",
    seed: int | None,
    as_json: bool,
) -> None:
    """Deals the file's rows to the sites of --study, and reports what `run` makes of them."""
    from cordp.cli.study import run_simulation

    if data.dataset or data.bounds:
        raise ConfigError("--dataset and --bounds do not go with --study, which reads --input")
    if estimator not in (None, "unbiased"):
        raise ConfigError("a study's counts and sums are never shrunk; leave out --estimator")
    rounds.refuse_to_overwrite(data.directory, is_study=True)
    rounds.prepare_directory(data.directory)
    split_by, directory = data.split_by, data.directory
    run_simulation(
        study, flags, file, run, split_by=split_by, seed=seed, directory=directory, as_json=as_json
    )


def _synthetic(flags: PlanFlags, rng: "np.random.Generator", epsilon: float | None) -> Experiment:
    from cordp import kinds
    from cordp.lab.simulation import datasets

    if flags.adjacency == "row":
        rows = _ROWS_EACH * (flags.clients or _ROW_CLIENTS)
        plan = flags.plan(clients=_ROW_CLIENTS, rows=rows, dim=8, epsilon=epsilon)
    else:
        plan = flags.plan(clients=200, dim=8, epsilon=epsilon)
    if plan.rows and plan.rows * plan.dim > _MOST_SYNTHETIC_VALUES:
        raise ConfigError(
            f"{plan.rows:,} made-up rows of {plan.dim:,} values are too many to hold; "
            "lower --rows or --dim, or use cordp plan"
        )
    count = plan.rows or plan.clients
    return Experiment(kinds.choose(plan), datasets.synthetic(count, plan.dim, plan.clip, rng))


def _plan_a_row_each(flags: PlanFlags, rows: int, dim: int, epsilon: float | None) -> "Plan":
    plan = flags.plan(clients=rows, dim=dim, epsilon=epsilon)
    if (plan.clients, plan.dim) != (rows, dim):
        raise ConfigError(
            f"the data has {rows} rows of {dim} values, which does not fit "
            f"--clients {plan.clients} and --dim {plan.dim}"
        )
    return plan


def _plan_to_deal(flags: PlanFlags, rows: int, dim: int, epsilon: float | None) -> "Plan":
    plan = flags.plan(clients=_ROW_CLIENTS, rows=rows, dim=dim, epsilon=epsilon)
    if plan.dim != dim:
        raise ConfigError(f"the data has rows of {dim} values, which does not fit --dim {plan.dim}")
    if plan.rows != rows:
        output.warn(
            f"the data has {rows:,} rows, but their total is divided by --rows {plan.rows:,}, "
            "in the true mean too"
        )
    return plan
