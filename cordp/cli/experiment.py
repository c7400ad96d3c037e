"""The data that `demo` and `simulate` run on."""

from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING

from cordp.cli.data import FileFlags, bounded_columns, into_ball
from cordp.cli.options import PlanFlags
from cordp_common.errors import ConfigError
from cordp_common.transport.schema import Column

if TYPE_CHECKING:
    import numpy as np

    from cordp_common.arrays import Floats
    from cordp_common.planning.plan import Plan


class Dataset(StrEnum):
    synthetic = "synthetic"
    digits = "digits"


@dataclass(frozen=True)
class Experiment:
    """A plan, with one vector for each of its clients."""

    plan: "Plan"
    vectors: "Floats"
    columns: tuple[Column, ...] = ()


def load_experiment(
    flags: PlanFlags,
    file: FileFlags,
    dataset: Dataset | None,
    bounds: str | None,
    rng: "np.random.Generator",
    epsilon: float | None = None,
) -> Experiment:
    """One client for each row of the file or the dataset. `epsilon` is the default budget."""
    from cordp.lab.simulation import datasets

    if file.input is not None and dataset is not None:
        raise ConfigError("give --input or --dataset, not both")
    if file.input is None and (bounds or file.columns):
        raise ConfigError("--bounds and --columns need --input")
    if file.input is None and dataset is not Dataset.digits:
        plan = flags.plan(clients=200, dim=8, epsilon=epsilon)
        return Experiment(plan, datasets.synthetic(plan.clients, plan.dim, plan.clip, rng))
    columns = bounded_columns(bounds, file.columns)
    rows = file.read(columns).values if file.input else datasets.digits(flags.clip)[: flags.clients]
    plan = flags.plan(clients=len(rows), dim=rows.shape[1], epsilon=epsilon)
    if (plan.clients, plan.dim) != rows.shape:
        raise ConfigError(
            f"the data has {len(rows)} rows of {rows.shape[1]} values, which does not fit "
            f"--clients {plan.clients} and --dim {plan.dim}"
        )
    return Experiment(plan, into_ball(rows, columns, plan.clip) if columns else rows, columns)
