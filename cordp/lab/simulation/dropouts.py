"""Who is seated in a simulated round, and who responds: by a count, a rate, or latencies."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cordp_common.arrays import Floats
from cordp_common.checks import number, seconds, whole
from cordp_common.errors import ConfigError, SessionError
from cordp_common.planning import planner
from cordp_common.planning.plan import Plan

Mask = NDArray[np.bool_]
DropoutModel = Callable[[np.random.Generator], Mask]

_DEFAULT_SPREAD = 0.5


def seated_plan(plan: Plan, absent: int) -> Plan:
    """The plan that the server makes when `absent` clients miss the roll call."""
    if not whole("absent", absent, 0, plan.clients):
        return plan
    seated = plan.clients - absent
    threshold = planner.cohort_threshold(plan, seated)
    if threshold > seated:
        raise SessionError(
            f"with {absent:,} absent, {seated:,} clients are short of the quorum of {threshold:,}, "
            "so no round opens; lower min_responders"
        )
    if threshold <= plan.max_colluders:
        raise SessionError(
            f"with {absent:,} absent, {seated:,} clients are too few for "
            f"{plan.max_colluders:,} colluder(s), so no round opens"
        )
    return planner.replan(plan, seated, threshold)


def planned_dropouts(plan: Plan) -> int:
    """What a command plays unless told otherwise: n − t, and none with an expected rate."""
    return plan.clients - plan.min_responders if plan.expected_dropout_rate is None else 0


def choose_seated(clients: int, absent: int, rng: np.random.Generator) -> Mask:
    """Marks all clients but a random `absent` of them."""
    return rng.permutation(clients) >= absent if absent else np.ones(clients, np.bool_)


def among_all(by_seat: Mask, seated: Mask) -> Mask:
    """A mask over the seated clients as one over all of them."""
    mask = seated.copy()
    mask[seated] = by_seat
    return mask


def choose_responders(clients: int, dropouts: int, rng: np.random.Generator) -> Mask:
    """Marks all clients but a random `dropouts` of them."""
    if whole("dropouts", dropouts, 0, clients) == clients:
        raise SessionError("every client drops out, so there is no result")
    return rng.permutation(clients) >= dropouts


def dropout_model(
    seated: Mask,
    *,
    dropouts: int | None = None,
    dropout_rate: float | None = None,
    latency: ArrayLike | None = None,
    latency_spread: float | None = None,
    deadline: float | None = None,
) -> DropoutModel:
    """The one model that the arguments describe, over the seated clients. By default none drop."""
    clients = int(seated.sum())
    if sum(choice is not None for choice in (dropouts, dropout_rate, latency)) > 1:
        raise ConfigError("give only one of dropouts, dropout_rate and latency")
    if latency is not None:
        return _by_deadline(_medians(latency, seated.size)[seated], latency_spread, deadline)
    if deadline is not None or latency_spread is not None:
        raise ConfigError("deadline and latency_spread need a latency")
    if dropout_rate is not None:
        rate = number("dropout_rate", dropout_rate, 0, 1)
        return lambda rng: rng.random(clients) >= rate
    return lambda rng: choose_responders(clients, 0 if dropouts is None else dropouts, rng)


def _by_deadline(medians: Floats, spread: float | None, deadline: float | None) -> DropoutModel:
    """Each upload takes a log-normal time around its client's median."""
    if deadline is None:
        raise ConfigError("latency needs a deadline")
    limit = seconds("deadline", deadline)
    log_std = number("latency_spread", _DEFAULT_SPREAD if spread is None else spread, 0, 10)
    return lambda rng: medians * rng.lognormal(0, log_std, medians.size) <= limit


def _medians(latency: ArrayLike, clients: int) -> Floats:
    try:
        medians = np.broadcast_to(np.asarray(latency, dtype=np.float64), clients)
    except (TypeError, ValueError):
        raise ConfigError(
            f"latency must be a number of seconds, or one for each of the {clients} clients"
        ) from None
    if not (medians >= 0).all():
        raise ConfigError("a latency cannot be negative or NaN")
    return medians
