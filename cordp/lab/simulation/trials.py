"""`cordp.simulate`: a round in memory, to measure its error on given data."""

import secrets
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cordp.inputs.structure import as_array, flatten
from cordp.lab.simulation import baselines
from cordp.lab.simulation.baselines import Mechanism
from cordp.lab.simulation.cohort import Cohort
from cordp.lab.simulation.dropouts import Mask, dropout_model
from cordp.lab.simulation.outcome import Outcome, clipped_rows
from cordp_common.arrays import Floats
from cordp_common.checks import whole
from cordp_common.errors import InputError, SessionError
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result
from cordp_common.transport.schema import layout_difference
from cordp_server.decoder import Estimator, choose_estimator

_Progress = Callable[[int, int], None]


@dataclass(frozen=True, kw_only=True, eq=False)
class Simulation(Outcome):
    """The outcome of the trials that had a result."""

    mechanism: Mechanism = "cordp"
    responder_counts: tuple[int, ...] = field(default=(), repr=False)
    """The responders of each trial, in the order of `squared_errors`."""
    failed_trials: int = 0
    """Trials without a result: nobody responded, or fewer than t did under "secagg"."""


def simulate(
    vectors: Any,
    plan: Plan,
    *,
    mechanism: Mechanism = "cordp",
    dropouts: int | None = None,
    dropout_rate: float | None = None,
    latency: ArrayLike | None = None,
    latency_spread: float | None = None,
    deadline: float | None = None,
    estimator: Estimator = "optimal",
    trials: int = 1,
    seed: int | None = None,
    workers: int | None = None,
    progress: _Progress | None = None,
) -> Simulation:
    """Runs one round of `plan`, or of a baseline at its budget, `trials` times.

    There is one input for each client: whatever `Client.contribute` takes. The estimate has the
    same structure. Everyone responds, unless one of these is given:

    - `dropouts`: that many random clients drop out.
    - `dropout_rate`: each client drops out with that probability.
    - `latency`: the median seconds an upload takes, for all clients or for each. The time's
      logarithm has standard deviation `latency_spread` (0.5), and must beat `deadline`.

    The same `seed` gives the same outcome for any number of `workers`, and the same responders
    for every mechanism. So this is for experiments: its noise protects nobody.
    """
    mechanism, estimator = baselines.choose_mechanism(mechanism), choose_estimator(estimator)
    whole("trials", trials, 1, 10**7)
    if workers is not None:
        whole("workers", workers, 1, 1024)
    seed = secrets.randbits(63) if seed is None else whole("seed", seed, 0, 2**64)
    draw = dropout_model(
        plan.clients,
        dropouts=dropouts,
        dropout_rate=dropout_rate,
        latency=latency,
        latency_spread=latency_spread,
        deadline=deadline,
    )
    rows, restore = _as_rows(vectors, plan)
    inside = clipped_rows(rows, plan.clip)
    rng = np.random.default_rng(seed)
    masks = _with_results([draw(rng) for _ in range(trials)], mechanism, plan)
    if mechanism == "cordp":
        results = Cohort(plan, seed).run(rows, masks, estimator, workers=workers, progress=progress)
    else:
        rounds = (baselines.run(mechanism, plan, inside[mask], estimator, rng) for mask in masks)
        results = _reported(rounds, masks, progress)
    means = (inside[mask].mean(axis=0) for mask in masks)
    outcome = Simulation.of(zip(results, means, strict=True))
    return replace(
        outcome,
        estimate=restore(outcome.estimate),
        true_mean=restore(outcome.true_mean),
        mechanism=mechanism,
        responder_counts=tuple(int(mask.sum()) for mask in masks),
        failed_trials=trials - len(masks),
    )


def _with_results(masks: Sequence[Mask], mechanism: Mechanism, plan: Plan) -> list[Mask]:
    """The trials with enough responders for a result. There must be one."""
    fewest = baselines.fewest_responders(mechanism, plan)
    if kept := [mask for mask in masks if mask.sum() >= fewest]:
        return kept
    if most := max(int(mask.sum()) for mask in masks):
        raise SessionError(
            f"secure aggregation has no result below {fewest} responders, and at most {most} came"
        )
    raise SessionError("every client drops out, so there is no result")


def _reported(
    results: Iterator[Result], masks: Sequence[Mask], progress: _Progress | None
) -> Iterator[Result]:
    done, total = 0, sum(int(mask.sum()) for mask in masks)
    for result in results:
        done += result.responders
        if progress:
            progress(done, total)
        yield result


def _as_rows(inputs: Any, plan: Plan) -> tuple[Floats, Callable[[Floats], Any]]:
    """One flat row for each client, and the way back to the first client's structure."""
    if hasattr(inputs, "keys") and hasattr(inputs, "__array__"):
        inputs = as_array(inputs, "the data frame")  # iterating it would give the column names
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
