"""The mechanisms that cordp is compared with, at a plan's budget and adjacency."""

import math
from bisect import bisect_left
from functools import lru_cache
from typing import Literal, get_args

import numpy as np
from scipy.special import bdtrc

from cordp.lab.simulation import privunit
from cordp_common.arrays import Floats
from cordp_common.errors import ConfigError
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result
from cordp_server.decoder import Estimator, result_of

Mechanism = Literal["cordp", "ldp", "cdp", "privunitg", "secagg"]
MECHANISMS: tuple[Mechanism, ...] = get_args(Mechanism)
TITLES: dict[str, str] = {
    "cordp": "cordp",
    "ldp": "local DP",
    "cdp": "central DP",
    "privunitg": "PrivUnitG",
    "secagg": "secure aggregation",
}
SECURE_SUM_FAILURE = 1e-3
"""With an expected dropout rate, the share of rounds in which a secure sum may stay shut."""


def choose_mechanism(name: str) -> Mechanism:
    for mechanism in MECHANISMS:
        if mechanism == name:
            return mechanism
    raise ConfigError(f"mechanism must be one of {', '.join(MECHANISMS)}, not {name!r}")


def applies(mechanism: Mechanism, plan: Plan) -> bool:
    """PrivUnitG randomises one vector in the ball, which a sum of rows is not."""
    return mechanism != "privunitg" or plan.adjacency != "row"


def fewest_responders(mechanism: Mechanism, plan: Plan) -> int:
    """The least number of responders that gives a result: for a secure sum, its threshold.

    That is t. With an expected rate, it is tuned for the same rate as cordp is.
    """
    if mechanism != "secagg":
        return 1
    if plan.expected_dropout_rate is None:
        return plan.min_responders
    dropouts = _most_dropouts(plan.clients, plan.expected_dropout_rate)
    return max(plan.clients - dropouts, plan.max_colluders + 1)


def unbiased_mse(mechanism: Mechanism, plan: Plan, responders: int) -> float:
    """The MSE of the mechanism's plain mean, for any inputs in the ball."""
    if mechanism == "cordp":
        return plan.unbiased_mse(responders)
    if mechanism == "cdp":
        return plan.central_mse(responders)
    variance = responders * _client_variance(mechanism, plan)
    return plan.dim * variance / plan.divisor(responders) ** 2


def compare(plan: Plan, responders: int) -> dict[str, float | None]:
    """Every mechanism's unbiased MSE, or None where it has no result."""
    return {
        mechanism: unbiased_mse(mechanism, plan, responders)
        if applies(mechanism, plan) and responders >= fewest_responders(mechanism, plan)
        else None
        for mechanism in MECHANISMS
    }


def run(
    mechanism: Mechanism, plan: Plan, rows: Floats, estimator: Estimator, rng: np.random.Generator
) -> Result:
    """One round of a baseline on its responders' exact `rows`, decoded as cordp would be."""
    responders = len(rows)
    mean = _noisy_sum(mechanism, plan, rows, rng) / plan.divisor(responders)
    mse = unbiased_mse(mechanism, plan, responders)
    return result_of(plan, 1, mean, mse, responders, estimator)


def privunit_epsilon(plan: Plan) -> float:
    """PrivUnitG's pure ε in each round, at the plan's adjacency."""
    return privunit.epsilon_per_round(plan.epsilon, plan.delta, plan.charged_rounds)


def _privunit(plan: Plan) -> privunit.PrivUnitG:
    """The most accurate PrivUnitG with the plan's guarantee."""
    calibrate = privunit.calibrate_zero_out if plan.adjacency == "zero-out" else privunit.calibrate
    return calibrate(plan.epsilon, plan.delta, plan.charged_rounds)


def _noisy_sum(mechanism: Mechanism, plan: Plan, rows: Floats, rng: np.random.Generator) -> Floats:
    if mechanism == "cdp":
        return np.asarray(rng.normal(rows.sum(axis=0), math.sqrt(plan.gaussian_variance)))
    if mechanism == "privunitg":
        uploads = plan.clip * _privunit(plan).randomise(rows / plan.clip, rng)
    else:
        uploads = rng.normal(rows, math.sqrt(_client_variance(mechanism, plan)))
    return np.asarray(uploads.sum(axis=0))


def _client_variance(mechanism: Mechanism, plan: Plan) -> float:
    """The variance of each value that one client sends, where clients are independent."""
    if mechanism == "privunitg":
        return (plan.clip / _privunit(plan).scale) ** 2
    if mechanism == "secagg":  # any sum that opens has this many honest shares in it
        return plan.gaussian_variance / (fewest_responders(mechanism, plan) - plan.max_colluders)
    return plan.gaussian_variance


@lru_cache(maxsize=64)
def _most_dropouts(clients: int, rate: float) -> int:
    """The number of dropouts that is passed in at most SECURE_SUM_FAILURE of the rounds."""
    return bisect_left(
        range(clients), True, key=lambda count: bdtrc(count, clients, rate) <= SECURE_SUM_FAILURE
    )
