"""What an experiment's clients hold, given or made up, and what it sums to without noise."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cordp.inputs.flattening import as_array, flatten
from cordp_client.participant import Contribution, check_contribution
from cordp_common.arrays import Floats
from cordp_common.errors import ConfigError, InputError
from cordp_common.masking import encoding
from cordp_common.masking.rows import RowTotal, sum_rows
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result
from cordp_common.transport.schema import layout_difference

Mask = NDArray[np.bool_]
Holdings = Callable[[int, int], Contribution]
"""Gives a client's contribution to a trial, from (trial, client). It repeats if asked again."""
Later = Callable[[Sequence[Result]], Sequence[Contribution]]
"""For a session in stages: gives every client's next contribution, from the results so far."""
Restore = Callable[[Floats], Any]
_DARKEST_PIXEL = 16


def fixed(contributions: Floats | Sequence[Contribution]) -> Holdings:
    """The same contribution from each client in every trial."""
    return lambda trial, client: contributions[client]


def among(held: Holdings, seated: Mask) -> Holdings:
    """The holdings of the seated clients, numbered from 0."""
    clients = np.flatnonzero(seated).tolist()
    return lambda trial, seat: held(trial, clients[seat])


def deal(rows: Floats, clients: int) -> list[Floats]:
    """Gives the rows to the clients in turn."""
    return [rows[client::clients] for client in range(clients)]


def seeded_samples(sites: Sequence[Floats], plan: Plan, seed: int) -> Holdings:
    """Each site's rows, sampled from a seed. That is not private, so only for simulation."""
    if plan.sample_rate == 1:
        return fixed([sum_rows([rows], plan.dim, plan.clip) for rows in sites])

    def total(trial: int, client: int) -> RowTotal:
        rows, rng = sites[client], np.random.default_rng([seed, 2, trial, client])
        batch = rows[rng.random(len(rows)) < plan.sample_rate]
        return RowTotal(sum_rows([batch], plan.dim, plan.clip).levels, plan.sample_rate)

    return total


def exact_rounds(held: Holdings, masks: Sequence[Mask], plan: Plan) -> Iterator[Floats]:
    """For each trial, a row for each responder."""
    for trial, mask in enumerate(masks):
        if not trial or plan.sample_rate < 1:
            rows = np.array([exact(held(trial, client), plan.clip) for client in range(mask.size)])
        yield rows[mask]


def true_means(held: Holdings, masks: Sequence[Mask], plan: Plan) -> Iterator[Floats]:
    """For each trial, the plain mean that it would give without noise."""
    for rows in exact_rounds(held, masks, plan):
        yield rows.sum(axis=0) / plan.divisor(len(rows))


def exact(contribution: Contribution, clip: float) -> Floats:
    """The contribution as it enters the sum."""
    if isinstance(contribution, RowTotal):
        return contribution.vector(clip)
    return encoding.clipped(contribution, clip)


def holdings_of(inputs: Any, plan: Plan, seed: int) -> tuple[Holdings, Restore]:
    """The clients' holdings, and the way from a flat mean back to the inputs' structure."""
    if hasattr(inputs, "columns") or (hasattr(inputs, "keys") and hasattr(inputs, "__array__")):
        inputs = as_array(inputs, "the data frame")  # iterating it would give its columns
    if not hasattr(inputs, "__len__") or hasattr(inputs, "keys"):
        raise InputError("vectors must be an array or a list, with one entry for each client")
    if plan.adjacency == "row":
        return _of_rows(inputs, plan, seed), lambda mean: mean
    vectors, restore = _as_vectors(inputs, plan)
    return fixed(vectors), restore


def _of_rows(inputs: Any, plan: Plan, seed: int) -> Holdings:
    if isinstance(inputs, np.ndarray) and inputs.ndim == 2:
        inputs = deal(inputs, plan.clients)
    _check_count(inputs, plan, "inputs")
    if plan.sample_rate == 1 and all(isinstance(data, RowTotal) for data in inputs):
        for total in inputs:
            check_contribution(total, plan)
        return fixed(inputs)
    sites = [_as_matrix(data, f"client {client}", plan) for client, data in enumerate(inputs)]
    return seeded_samples(sites, plan, seed)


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


def digits(clip: float) -> Floats:
    """The 1,797 UCI handwritten digits (Alpaydin and Kaynak) that scikit-learn bundles.

    Pixels are mapped from their public range, 0 to 16, so the scaling reveals nothing.
    """
    try:
        from sklearn.datasets import load_digits
    except ImportError:
        raise ConfigError("the digits data needs scikit-learn: install the extra 'lab'") from None
    pixels = np.asarray(load_digits().data, dtype=np.float64)
    return (2 * pixels / _DARKEST_PIXEL - 1) * (clip / math.sqrt(pixels.shape[1]))


def synthetic(clients: int, dim: int, clip: float, rng: np.random.Generator) -> Floats:
    """Vectors of norm `clip`, scattered around one direction so that their mean is far from 0."""
    vectors = np.cos(np.arange(dim)) + 0.5 * rng.standard_normal((clients, dim))
    vectors *= clip / np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors
