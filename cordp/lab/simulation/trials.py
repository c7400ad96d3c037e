"""`cordp.simulate`: a round in memory, to measure its error on given data."""

from dataclasses import dataclass, field, replace
from typing import Any

from numpy.typing import ArrayLike

from cordp.lab.simulation import baselines, holdings
from cordp.lab.simulation.baselines import Mechanism
from cordp.lab.simulation.inputs import holdings_of
from cordp.lab.simulation.outcome import Outcome
from cordp.lab.simulation.runs import Progress, Runs, choose_seed
from cordp_common.planning.plan import Plan
from cordp_server.decoder import Estimator, choose_estimator


@dataclass(frozen=True, kw_only=True, eq=False)
class Simulation(Outcome):
    """The outcome of the trials that had a result."""

    mechanism: Mechanism = "cordp"
    responder_counts: tuple[int, ...] = field(default=(), repr=False)
    """The responders of each trial, in the order of `squared_errors`."""
    failed_trials: int = 0
    """Trials without a result: nobody responded, or too few did to open a secure sum."""


def simulate(
    vectors: Any,
    plan: Plan,
    *,
    mechanism: Mechanism = "cordp",
    absent: int = 0,
    dropouts: int | None = None,
    dropout_rate: float | None = None,
    latency: ArrayLike | None = None,
    latency_spread: float | None = None,
    deadline: float | None = None,
    estimator: Estimator | None = None,
    trials: int = 1,
    seed: int | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Simulation:
    """Runs one round of `plan`, or of a baseline at its budget, `trials` times.

    There is one input for each client: whatever `Client.contribute` takes. The estimate has the
    same structure. Under row adjacency each input is a matrix of rows, or one array's rows are
    dealt out in turn.

    `absent` random clients leave before the roll call, and the round is planned for the others.
    Those all respond, unless one of these is given:

    - `dropouts`: that many random clients drop out.
    - `dropout_rate`: each client drops out with that probability.
    - `latency`: the median seconds an upload takes, for all clients or for each. The time's
      logarithm has standard deviation `latency_spread` (0.5), and must beat `deadline`.

    `estimator` defaults to "optimal", and to "unbiased" for rows.

    The same `seed` gives the same outcome for any number of `workers`, and the same responders
    for every mechanism. So this is for experiments: its noise protects nobody.
    """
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
        progress=progress,
    )
    return measure(vectors, plan, runs, choose_estimator(estimator, plan=plan))


def measure(inputs: Any, plan: Plan, runs: Runs, estimator: Estimator) -> Simulation:
    """Plays the runs on the clients' inputs, and compares each result with the truth."""
    held, restore = holdings_of(inputs, plan, runs.seed)
    results, masks = runs.play(plan, held, estimator)
    outcome = Simulation.of(zip(results, holdings.true_means(held, masks, plan), strict=True))
    return replace(
        outcome,
        estimate=restore(outcome.estimate),
        true_mean=restore(outcome.true_mean),
        mechanism=runs.mechanism,
        responder_counts=tuple(int(mask.sum()) for mask in masks),
        failed_trials=runs.trials - len(masks),
    )
