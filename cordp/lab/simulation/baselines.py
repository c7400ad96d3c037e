"""The mechanisms that cordp is compared with, at a plan's budget: their errors and their noise."""

import math
from typing import Literal, get_args

import numpy as np

from cordp.lab.simulation import privunit
from cordp_common.arrays import Floats
from cordp_common.errors import ConfigError
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result
from cordp_server.decoder import Estimator

Mechanism = Literal["cordp", "ldp", "cdp", "privunitg", "secagg"]
MECHANISMS: tuple[Mechanism, ...] = get_args(Mechanism)
TITLES: dict[str, str] = {
    "cordp": "cordp",
    "ldp": "local DP",
    "cdp": "central DP",
    "privunitg": "PrivUnitG",
    "secagg": "secure aggregation",
}


def choose_mechanism(name: str) -> Mechanism:
    for mechanism in MECHANISMS:
        if mechanism == name:
            return mechanism
    raise ConfigError(f"mechanism must be one of {', '.join(MECHANISMS)}, not {name!r}")


def fewest_responders(mechanism: Mechanism, plan: Plan) -> int:
    """The least number of responders that gives a result. A secure sum stays shut below t."""
    return plan.min_responders if mechanism == "secagg" else 1


def unbiased_mse(mechanism: Mechanism, plan: Plan, responders: int) -> float:
    """The MSE of the mechanism's plain mean, for any inputs in the ball."""
    if mechanism == "cordp":
        return plan.unbiased_mse(responders)
    if mechanism == "cdp":
        return plan.central_mse(responders)
    return plan.dim * _client_variance(mechanism, plan) / responders


def compare(plan: Plan, responders: int) -> dict[str, float | None]:
    """Every mechanism's unbiased MSE, or None where it has no result."""
    return {
        mechanism: unbiased_mse(mechanism, plan, responders)
        if responders >= fewest_responders(mechanism, plan)
        else None
        for mechanism in MECHANISMS
    }


def run(
    mechanism: Mechanism, plan: Plan, rows: Floats, estimator: Estimator, rng: np.random.Generator
) -> Result:
    """One round of a baseline on its responders' clipped `rows`, decoded as cordp would be."""
    responders = len(rows)
    mse = unbiased_mse(mechanism, plan, responders)
    alpha = plan.shrinkage(mse) if estimator == "optimal" else 1.0
    return Result(
        round=1,
        estimate=_noisy_sum(mechanism, plan, rows, rng) * (alpha / responders),
        standard_error=alpha * math.sqrt(mse / plan.dim),
        predicted_mse=alpha * mse,
        alpha=alpha,
        responders=responders,
        clients=plan.clients,
        below_threshold=responders < plan.min_responders,
    )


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
    if mechanism == "secagg":  # any sum that opens has t − c honest shares in it
        return plan.gaussian_variance / (plan.min_responders - plan.max_colluders)
    return plan.gaussian_variance


def _privunit(plan: Plan) -> privunit.PrivUnitG:
    return privunit.calibrate(plan.epsilon, plan.delta, plan.rounds)
