"""From what `cordp.simulate` is given to what each client holds."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cordp.inputs.structure import as_array, flatten
from cordp.lab.simulation import holdings
from cordp.lab.simulation.holdings import Holdings
from cordp_client.participant import check_contribution
from cordp_common.arrays import Floats
from cordp_common.errors import InputError
from cordp_common.masking.rows import RowTotal
from cordp_common.planning.plan import Plan
from cordp_common.transport.schema import layout_difference

Restore = Callable[[Floats], Any]


def holdings_of(inputs: Any, plan: Plan, seed: int) -> tuple[Holdings, Restore]:
    """The clients' holdings, and the way from a flat mean back to the inputs' structure."""
    if hasattr(inputs, "columns") or (hasattr(inputs, "keys") and hasattr(inputs, "__array__")):
        inputs = as_array(inputs, "the data frame")  # iterating it would give its columns
    if not hasattr(inputs, "__len__") or hasattr(inputs, "keys"):
        raise InputError("vectors must be an array or a list, with one entry for each client")
    if plan.adjacency == "row":
        return _of_rows(inputs, plan, seed), lambda mean: mean
    vectors, restore = _as_vectors(inputs, plan)
    return holdings.fixed(vectors), restore


def _of_rows(inputs: Any, plan: Plan, seed: int) -> Holdings:
    if isinstance(inputs, np.ndarray) and inputs.ndim == 2:
        inputs = holdings.deal(inputs, plan.clients)
    _check_count(inputs, plan, "inputs")
    if plan.sample_rate == 1 and all(isinstance(data, RowTotal) for data in inputs):
        for total in inputs:
            check_contribution(total, plan)
        return holdings.fixed(inputs)
    sites = [_as_matrix(data, f"client {client}", plan) for client, data in enumerate(inputs)]
    return holdings.seeded_samples(sites, plan, seed)


def _as_matrix(data: Any, owner: str, plan: Plan) -> Floats:
    rows = as_array(data, owner)
    if rows.ndim != 2 or rows.shape[1] != plan.dim:
        raise InputError(
            f"{owner} has shape {rows.shape}, but the plan needs rows of {plan.dim} values"
        )
    return rows


def _as_vectors(inputs: Any, plan: Plan) -> tuple[Floats, Restore]:
    _check_count(inputs, plan, "vectors")
    rows = np.empty((plan.clients, plan.dim))
    for client, data in enumerate(inputs):
        try:
            flat = flatten(data)
        except InputError as error:
            raise InputError(f"client {client}: {error}") from None
        if client == 0:
            first = flat
        if difference := layout_difference(flat.layout, first.layout):
            raise InputError(f"client {client}: {difference}")
        if flat.vector.size != plan.dim:
            raise InputError(
                f"client {client} has {flat.vector.size} values, but the plan's dim is {plan.dim}"
            )
        rows[client] = flat.vector
    return rows, first.restore


def _check_count(inputs: Any, plan: Plan, what: str) -> None:
    if len(inputs) != plan.clients:
        raise InputError(f"there are {len(inputs)} {what}, but the plan has {plan.clients} clients")
