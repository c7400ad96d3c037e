"""What an experiment measured, beside what was predicted."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from cordp_common.arrays import Floats
from cordp_common.masking import encoding
from cordp_common.transport.messages import Result


@dataclass(frozen=True, kw_only=True, eq=False)
class Outcome:
    """The errors are means over all trials; the other figures are the first trial's."""

    estimate: Any = field(repr=False)
    true_mean: Any = field(repr=False)
    """What the round would give without noise: the mean of the responders' clipped vectors, or
    the total of their sampled and clipped rows over the plan's divisor."""
    squared_error: float
    predicted_mse: float
    squared_errors: tuple[float, ...] = field(repr=False)
    standard_error: float
    alpha: float
    responders: int
    below_threshold: bool

    @classmethod
    def of(cls, trials: Iterable[tuple[Result, Floats]]) -> Self:
        """Compares each trial's result with its true mean."""
        errors: list[float] = []
        predictions: list[float] = []
        for result, true_mean in trials:
            if not errors:
                first, first_mean = result, true_mean
            errors.append(encoding.norm(result.estimate - true_mean) ** 2)
            predictions.append(result.predicted_mse)
        return cls(
            estimate=first.estimate,
            true_mean=first_mean,
            squared_error=float(np.mean(errors)),
            predicted_mse=float(np.mean(predictions)),
            squared_errors=tuple(errors),
            standard_error=first.standard_error,
            alpha=first.alpha,
            responders=first.responders,
            below_threshold=first.below_threshold,
        )
