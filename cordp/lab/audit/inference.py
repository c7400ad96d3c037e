"""From the attacker's observations to the best linear test, with confidence bounds.

Each value of a vector is an independent sample of the clients' noise. The test is fitted to the
samples, so nothing here relies on the covariance that the plan intends. Scatters and variances are
in squared steps of the encoding.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from cordp_common.arrays import Floats

# Keeps the scatter invertible if a broken client adds no noise.
_RIDGE = 1e-3


class Interval(NamedTuple):
    """An estimate, with bounds that each fail with at most the stated probability."""

    low: float
    estimate: float
    high: float


def best_signs(scatter: Floats, rounds: int) -> Floats:
    """The pattern over rounds, of input x or −x, that is easiest to tell from its opposite."""
    patterns = np.array(list(itertools.product((1.0, -1.0), repeat=rounds)))
    precision = _target_precision(scatter, rounds)
    return np.asarray(patterns[np.argmax(((patterns @ precision) * patterns).sum(axis=1))])


def effective_variance(scatter: Floats, samples: int, signs: Floats, risk: float) -> Interval:
    """The variance per round of the best linear test for `signs`, on samples that did not pick it.

    For a Wishart scatter S of p rows, sᵀΣ⁻¹s / sᵀS⁻¹s is χ² with samples − p + 1 degrees of
    freedom (Muirhead 1982, Theorem 3.2.11), which accounts exactly for fitting the test.
    """
    squares = signs.size / float(signs @ _target_precision(scatter, signs.size) @ signs)
    freedom = samples - len(scatter) + 1
    low, high = (squares / float(chdtri(freedom, tail)) for tail in (risk, 1 - risk))
    return Interval(low, squares / freedom, high)


def separation_error(separation: float, dim: int, step: float, risk: float) -> float:
    """How much rounding can add to a replayed `separation`, by Bernstein's inequality."""
    variance = step * min(separation / math.sqrt(dim), step / 4)
    log_odds = -math.log(risk)
    return math.sqrt(2 * variance * log_odds) + 2 * step * log_odds / (3 * math.sqrt(dim))


def _target_precision(scatter: Floats, rounds: int) -> Floats:
    """The block of the inverse scatter for the target, whose rounds are the last rows."""
    size = len(scatter)
    ridge = _RIDGE * np.eye(size)
    return np.asarray(np.linalg.solve(scatter + ridge, np.eye(size)[:, -rounds:])[-rounds:], float)
