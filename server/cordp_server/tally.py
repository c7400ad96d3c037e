"""A round's running sum. It holds one vector however many clients there are."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cordp_common.errors import Reason, RefusedError
from cordp_common.masking import encoding
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result
from cordp_server.decoder import Estimator, decode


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
