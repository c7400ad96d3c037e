"""Exact calibration of the Gaussian mechanism (Balle and Wang 2018, Theorem 8).

A Gaussian mechanism is described by one number, its *loss*: sensitivity² / variance. Losses add
under composition. Replacing one client's vector in the ball of radius C has sensitivity 2C.
"""

import math
import sys
from collections.abc import Callable
from functools import lru_cache

_ROUNDING = 4 * sys.float_info.epsilon


def gaussian_variance(epsilon: float, delta: float, clip: float = 1.0, rounds: int = 1) -> float:
    """The least variance per round that makes `rounds` rounds (ε, δ)-private for replacement."""
    return rounds * 4 * clip**2 / allowed_loss(epsilon, delta)


def privacy_loss(variance: float, clip: float, rounds: int = 1) -> float:
    """The loss, for replacement, of `rounds` rounds that each hide a client behind `variance`."""
    return rounds * 4 * clip**2 / variance


@lru_cache(maxsize=256)
def allowed_loss(epsilon: float, delta: float) -> float:
    """The largest loss that is (ε, δ)-private, rounded down."""
    target = math.log(delta)
    return _boundary(lambda loss: _log_delta(epsilon, loss) <= target, safe=1e-60, unsafe=1e60)


@lru_cache(maxsize=256)
def epsilon_of(loss: float, delta: float) -> float:
    """The least ε at which `loss` is (ε, δ)-private, rounded up."""
    if loss > 1e30 or delta <= 0:
        return math.inf
    target = math.log(delta)
    if loss <= 0 or _log_delta(0.0, loss) <= target:
        return 0.0
    safe = loss + 80 * math.sqrt(loss)
    return _boundary(lambda epsilon: _log_delta(epsilon, loss) <= target, safe=safe, unsafe=1e-60)


def _log_delta(epsilon: float, loss: float) -> float:
    """An upper bound on log(Φ(μ/2 − ε/μ) − e^ε Φ(−μ/2 − ε/μ)), where μ² is the loss."""
    from scipy.special import log_ndtr

    mu = math.sqrt(loss)
    first = float(log_ndtr(mu / 2 - epsilon / mu))
    second = float(log_ndtr(-mu / 2 - epsilon / mu))
    # The two terms nearly cancel at small ε, so their rounding error counts against us.
    gap = first - second - epsilon + _ROUNDING * (abs(first) + abs(second) + epsilon)
    return first + math.log(-math.expm1(-gap)) if gap > 0 else first


def _boundary(is_private: Callable[[float], bool], *, safe: float, unsafe: float) -> float:
    """Bisects on a log scale and returns the private end, which a root finder would not."""
    for _ in range(64):
        middle = math.sqrt(safe * unsafe)
        if is_private(middle):
            safe = middle
        else:
            unsafe = middle
    return safe
