"""Turns a sum of uploads into an estimate of the mean, with its predicted error."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from cordp_common.arrays import Floats
from cordp_common.errors import ConfigError
from cordp_common.planning import estimators
from cordp_common.planning.estimators import Estimator
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result
from cordp_common.transport.schema import Column

__all__ = ["Estimator", "choose_estimator", "decode", "result_of"]


def choose_estimator(
    name: str | None, columns: Sequence[Column] = (), plan: Plan | None = None
) -> Estimator:
    """The named estimator. By default tables and rows are not shrunk, so they have no bias."""
    if name is None:
        return "unbiased" if columns or (plan and plan.adjacency == "row") else "optimal"
    names: tuple[Estimator, ...] = get_args(Estimator)
    for known in names:
        if name == known:
            return known
    raise ConfigError(f"estimator must be 'optimal', 'unbiased' or 'adaptive', not {name!r}")


def decode(
    plan: Plan,
    number: int,
    total: NDArray[np.signedinteger[Any]],
    responded: NDArray[np.bool_],
    estimator: Estimator,
) -> Result:
    """The result for whoever responded, however few (Proposition 1, with the true cut)."""
    responders = int(np.count_nonzero(responded))
    unbiased_mse = plan.unbiased_mse(responders, plan.graph.cut(responded))
    mean = total * plan.scale(responders)
    result = result_of(plan, number, mean, unbiased_mse, responders, estimator)
    if result.alpha == 1:
        return result
    # From the integers again, to give the very bits that a client rebuilds from them.
    return replace(result, estimate=total * plan.scale(responders, result.alpha))


def result_of(
    plan: Plan, number: int, mean: Floats, mse: float, responders: int, estimator: Estimator
) -> Result:
    """The result for a plain `mean` whose noise has this MSE."""
    alpha, predicted_mse = estimators.shrink(estimator, mean, mse, plan.clip)
    # A sum of rows over a public guess at their number may lie outside the ball.
    bound = math.inf if plan.adjacency == "row" else plan.clip
    return Result(
        round=number,
        estimate=mean if alpha == 1 else alpha * mean,
        standard_error=estimators.standard_error(alpha, mean, math.sqrt(mse / plan.dim), bound),
        predicted_mse=predicted_mse,
        alpha=alpha,
        responders=responders,
        clients=plan.clients,
        below_threshold=responders < plan.min_responders,
    )
