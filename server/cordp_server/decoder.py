"""Turns a sum of uploads into an estimate of the mean, with its predicted error."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from cordp_common.errors import ConfigError
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result
from cordp_common.transport.schema import Column

Estimator = Literal["optimal", "unbiased"]


def choose_estimator(name: str | None, columns: Sequence[Column] = ()) -> Estimator:
    """The named estimator. By default tables are not shrunk, so that standard errors hold."""
    if name is None:
        return "unbiased" if columns else "optimal"
    if name not in ("optimal", "unbiased"):
        raise ConfigError(f"estimator must be 'optimal' or 'unbiased', not {name!r}")
    return "optimal" if name == "optimal" else "unbiased"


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
    alpha = plan.shrinkage(unbiased_mse) if estimator == "optimal" else 1.0
    return Result(
        round=number,
        estimate=total * (alpha * plan.step / responders),
        standard_error=alpha * math.sqrt(unbiased_mse / plan.dim),
        predicted_mse=alpha * unbiased_mse,
        alpha=alpha,
        responders=responders,
        clients=plan.clients,
        below_threshold=responders < plan.min_responders,
    )
