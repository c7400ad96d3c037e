"""How far to shrink a noisy mean, and the error that is then left. All of it is post-processing."""

import math
from typing import Literal

import numpy as np

from cordp_common.arrays import Floats
from cordp_common.masking import encoding

Estimator = Literal["optimal", "unbiased", "adaptive"]

_Z95 = 1.959963984540054


def shrink(estimator: Estimator, mean: Floats, mse: float, clip: float) -> tuple[float, float]:
    """α for a plain `mean` whose MSE is `mse`, and the MSE of α times it."""
    if estimator == "optimal":  # Proposition 1: the best for the worst mean in the ball
        alpha = clip**2 / (clip**2 + mse)
        return alpha, alpha * mse
    if estimator == "unbiased" or mean.size < 3:
        return 1.0, mse
    # James–Stein's positive part, with Stein's estimate of the risk.
    variance = mse / mean.size
    noise, length = math.sqrt((mean.size - 2) * variance), encoding.norm(mean)
    alpha = 1 - (noise / length) ** 2 if length > noise else 0.0
    return alpha, variance * (2 + alpha * (mean.size - 2))


def standard_error(alpha: float, mean: Floats, noise_std: float, bound: float = math.inf) -> float:
    """An error such that α·mean ± 1.96 times it covers each true value at least 95% of the time.

    Shrinking adds a bias of (1 − α) times the true value. That is at most `bound`; and whenever
    the noise is within 1.96 of `noise_std`, it is also that close to the plain `mean`.
    """
    if alpha == 1:
        return noise_std
    largest = min(bound, float(np.abs(mean).max()) + _Z95 * noise_std)
    return alpha * noise_std + (1 - alpha) * largest / _Z95
