"""A round's running sum, and the estimate and predicted error that are decoded from it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from cordp_common.arrays import Floats
from cordp_common.errors import ConfigError, Reason, RefusedError
from cordp_common.masking import encoding
from cordp_common.planning import estimators
from cordp_common.planning.estimators import Estimator
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result
from cordp_common.transport.schema import Column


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


class Tally:
    """Adds uploads as integers, so the sum is exact and does not depend on their order."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        largest_sum = plan.clients << (8 * plan.bytes_per_value - 1)
        self._total = np.zeros(plan.dim, "i4" if largest_sum < 2**31 else "i8")
        self._responded = np.zeros(plan.clients, np.bool_)
        self.responders = 0

    def add(self, position: int, payload: bytes) -> None:
        """Counts one client's whole upload. A refusal changes nothing."""
        check_size(self._plan, len(payload))
        self.add_chunks(position, [payload])

    def add_chunks(self, position: int, chunks: Iterable[bytes]) -> None:
        """As `add`, for chunks of whole values whose total size the caller has checked."""
        if self._responded[position]:
            raise RefusedError(Reason.CONFLICT)
        start, width = 0, self._plan.bytes_per_value
        for chunk in chunks:
            levels = encoding.levels_of(chunk, width)
            if width == encoding.WIDEST:  # no honest value is changed, and no sum can overflow
                levels = levels.clip(-encoding.largest_level(width), encoding.largest_level(width))
            self._total[start : start + levels.size] += levels
            start += levels.size
        self._responded[position] = True
        self.responders += 1

    @property
    def total(self) -> NDArray[np.signedinteger[Any]]:
        """The sum so far, without a copy."""
        return self._total

    def decode(self, number: int, estimator: Estimator) -> Result:
        """The result of round `number`. There must be at least one responder."""
        return decode(self._plan, number, self._total, self._responded, estimator)


def check_size(plan: Plan, size: int) -> None:
    if size != plan.upload_bytes:
        raise RefusedError(
            Reason.WRONG_SIZE,
            f"the upload has {size} bytes, but dim {plan.dim} needs {plan.upload_bytes}",
        )
