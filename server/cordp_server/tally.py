"""A round's running sum, and the estimate and predicted error that are decoded from it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from cordp_common.arrays import Floats, Ints
from cordp_common.errors import ConfigError, Reason, RefusedError
from cordp_common.masking import encoding
from cordp_common.masking.keys import KEY_BYTES, public_key_fault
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
    return _decoded(plan, number, total, responders, unbiased_mse, estimator)


def _decoded(
    plan: Plan,
    number: int,
    total: NDArray[np.signedinteger[Any]],
    responders: int,
    unbiased_mse: float,
    estimator: Estimator,
) -> Result:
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
            levels = _levels(chunk, width)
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


class TrusteeTally:
    """The sum of a round with trustees: first the uploads, and then each trustee's answer.

    Of an upload it keeps only the key. `total` and `keys` restore a round after a restart.
    """

    def __init__(self, plan: Plan, total: Ints | None = None, keys: Iterable[bytes] = ()) -> None:
        self._plan = plan
        self.total = np.zeros(plan.dim, np.int64) if total is None else total
        self._keys = set(keys)
        self.responders = len(self._keys)
        self._longest = math.inf
        if plan.adjacency != "row":  # an honest upload is longer with probability under 1e-13
            noise = (math.sqrt(plan.sigma2) + plan.step) * (math.sqrt(plan.dim) + 8)
            self._longest = (plan.clip + noise) / plan.step

    def add(self, public_key: bytes, payload: bytes) -> None:
        """Counts one client's whole upload. A refusal changes nothing."""
        check_size(self._plan, len(payload))
        if fault := public_key_fault(public_key):
            raise RefusedError(Reason.BAD_KEY, fault)
        if public_key in self._keys:
            raise RefusedError(Reason.BAD_KEY, "another upload has this public key")
        levels = _levels(payload, self._plan.bytes_per_value)
        if self._longest < math.inf and encoding.norm(levels.astype(np.float64)) > self._longest:
            raise RefusedError(Reason.TOO_LONG)
        self.total += levels
        self._keys.add(public_key)
        self.responders += 1

    def key_list(self) -> bytes:
        """What every trustee is sent: the uploads' keys end to end, in increasing order."""
        return np.sort(np.fromiter(self._keys, f"S{KEY_BYTES}", len(self._keys))).tobytes()

    def forget_keys(self) -> None:
        """Frees their memory, once the list is made and no more uploads can come."""
        self._keys.clear()

    def add_answer(self, payload: bytes) -> None:
        """Counts a trustee's answer to `key_list`. The caller sees to it that each comes once."""
        check_answer_size(self._plan, len(payload))
        self.total += _levels(payload, encoding.WIDEST)

    def decode(self, number: int, estimator: Estimator) -> Result:
        """The result of round `number`, once every trustee has answered."""
        mse = self._plan.unbiased_mse(self.responders)
        return _decoded(self._plan, number, self.total, self.responders, mse, estimator)


def _levels(payload: bytes, width: int) -> NDArray[np.signedinteger[Any]]:
    levels = encoding.levels_of(payload, width)
    if width == encoding.WIDEST:  # no honest value is changed, and no sum can overflow
        return levels.clip(-encoding.largest_level(width), encoding.largest_level(width))
    return levels


def check_answer_size(plan: Plan, size: int) -> None:
    if size != (needed := encoding.WIDEST * plan.dim):
        raise RefusedError(Reason.WRONG_SIZE, f"the answer has {size} bytes, not {needed}")


def check_size(plan: Plan, size: int) -> None:
    if size != plan.upload_bytes:
        raise RefusedError(
            Reason.WRONG_SIZE,
            f"the upload has {size} bytes, but dim {plan.dim} needs {plan.upload_bytes}",
        )
