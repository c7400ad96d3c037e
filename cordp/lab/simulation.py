"""`cordp.simulate`: a round in memory, to measure its error on given data."""

import secrets
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cordp.inputs.structure import flatten
from cordp.lab.cohort import Cohort
from cordp.lab.outcome import Outcome, clipped_rows
from cordp_common.arrays import Floats
from cordp_common.checks import whole
from cordp_common.errors import InputError, SessionError
from cordp_common.plan import Plan
from cordp_common.schema import layout_difference
from cordp_server.decoder import Estimator, choose_estimator


def simulate(
    vectors: Any,
    plan: Plan,
    *,
    dropouts: int = 0,
    estimator: Estimator = "optimal",
    trials: int = 1,
    seed: int | None = None,
    workers: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Outcome:
    """Runs one round of `plan`, `trials` times, on one input for each client.

    An input is whatever `Client.contribute` takes, and the estimate has the same structure. The
    same `seed` gives the same outcome for any number of `workers`, so this is for experiments:
    its noise protects nobody.
    """
    estimator = choose_estimator(estimator)
    whole("trials", trials, 1, 10**7)
    if workers is not None:
        whole("workers", workers, 1, 1024)
    seed = secrets.randbits(63) if seed is None else whole("seed", seed, 0, 2**64)
    rows, restore = _as_rows(vectors, plan)
    rng = np.random.default_rng(seed)
    masks = [choose_responders(plan.clients, dropouts, rng) for _ in range(trials)]
    results = Cohort(plan, seed).run(rows, masks, estimator, workers=workers, progress=progress)
    inside = clipped_rows(rows, plan.clip)
    outcome = Outcome.of(zip(results, (inside[mask].mean(axis=0) for mask in masks), strict=True))
    return replace(
        outcome, estimate=restore(outcome.estimate), true_mean=restore(outcome.true_mean)
    )


def choose_responders(clients: int, dropouts: int, rng: np.random.Generator) -> NDArray[np.bool_]:
    """Marks all clients but a random `dropouts` of them."""
    if whole("dropouts", dropouts, 0, clients) == clients:
        raise SessionError("every client drops out, so there is no result")
    return rng.permutation(clients) >= dropouts


def _as_rows(inputs: Any, plan: Plan) -> tuple[Floats, Callable[[Floats], Any]]:
    """One flat row for each client, and the way back to the first client's structure."""
    if not hasattr(inputs, "__len__") or hasattr(inputs, "keys"):
        raise InputError("vectors must be an array or a list, with one entry for each client")
    if len(inputs) != plan.clients:
        raise InputError(
            f"there are {len(inputs)} vectors, but the plan has {plan.clients} clients"
        )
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
