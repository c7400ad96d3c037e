"""The total ε of rounds on Poisson samples, by dp-accounting's PLD accountant.

Its estimates are pessimistic at any discretisation, so a coarser one only costs accuracy. Its
rounding is not, so part of δ is set aside for that. Where that part matters, the Rényi accountant
is asked too: it is looser, but does not lose a small δ in its rounding.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from cordp_common.planning import calibration

LEAST_DELTA = 1e-12
# The most that the PLD accountant's rounding is taken to move δ, either way, for each round.
_ROUNDING = 1e-15
_ORDERS = (*range(2, 33), 40, 48, 64, 96, 128, 192, 256, 512, 1024)
# Beyond these no amplification is claimed. It would be slight or moot, and slow to compute.
_LEAST_MULTIPLIER = 0.2
_LARGEST_LOSS = 1e4
_FINEST_INTERVAL = 1e-4
_POINTS_IN_A_ROUND, _POINTS_IN_ALL = 2**15, 2**20
# Calibration aims this far below ε, so that another version of the accountant still agrees.
_SLACK = 1e-5


class SampledRounds(NamedTuple):
    """Rounds that each take every row with probability `rate`, and add noise of `multiplier`·C."""

    rate: float
    multiplier: float
    rounds: int

    @property
    def unsampled_loss(self) -> float:
        return self.rounds / self.multiplier**2


@lru_cache(maxsize=256)
def total_epsilon(
    loss: float, sampled: tuple[SampledRounds, ...], delta: float, rounding: float = _ROUNDING
) -> float:
    """ε for adding or removing a row, of sampled rounds with Gaussian ones of this total loss."""
    bound = calibration.epsilon_of(loss + sum(part.unsampled_loss for part in sampled), delta)
    amplified = [part for part in sampled if part.multiplier >= _LEAST_MULTIPLIER and part.rounds]
    loss += sum(part.unsampled_loss for part in sampled if part.multiplier < _LEAST_MULTIPLIER)
    if not amplified or delta < LEAST_DELTA or loss > _LARGEST_LOSS:
        return bound
    set_aside = rounding * (sum(part.rounds for part in amplified) + 1)
    if set_aside < delta:
        bound = min(bound, _pld_epsilon(loss, amplified, delta - set_aside))
    if set_aside > delta / 100:
        bound = min(bound, max(0.0, _renyi_epsilon(loss, amplified, delta)))
    return bound


@lru_cache(maxsize=32)
def least_multiplier(epsilon: float, delta: float, rate: float, rounds: int) -> float:
    """About the least s/C that makes the rounds (ε, δ)-private. The answer was itself checked."""
    from scipy.optimize import brentq

    target = epsilon * (1 - _SLACK)
    private = [math.sqrt(rounds / calibration.allowed_loss(target, delta))]  # without sampling

    @lru_cache
    def excess(log_multiplier: float) -> float:
        multiplier = math.exp(log_multiplier)
        # Leave room for this run's rounding, for a client's, and for what the client sets aside.
        sampled = (SampledRounds(rate, multiplier, rounds),)
        spent = total_epsilon(0.0, sampled, delta, 3 * _ROUNDING)
        if spent <= target:
            private.append(multiplier)
        return math.log(max(spent, 1e-300) / target)

    high, floor = math.log(private[0]), math.log(_LEAST_MULTIPLIER * (1 + 1e-9))
    if high > floor:
        # The answer is near rate × the unsampled one for much noise, and above that otherwise.
        low = min(high, max(high + math.log(rate), 0.0))
        while excess(low) <= 0 and low > floor:
            low, high = max(floor, low - 0.5), low
        if excess(low) > 0 > excess(high):
            excess(brentq(excess, low, high, xtol=1e-5) + 2e-5)
    return min(private)


def _pld_epsilon(loss: float, sampled: Sequence[SampledRounds], delta: float) -> float:
    from dp_accounting.pld import PLDAccountant

    accountant = PLDAccountant(value_discretization_interval=_interval(loss, sampled))
    return float(_composed(accountant, loss, sampled).get_epsilon(delta))


def _renyi_epsilon(loss: float, sampled: Sequence[SampledRounds], delta: float) -> float:
    """Canonne, Kamath and Steinke 2020, Proposition 12, at the best order.

    The accountant's own conversion gives ε = 0 for a divergence that rounds below zero.
    """
    from dp_accounting.rdp import RdpAccountant

    divergences = _composed(RdpAccountant(_ORDERS), loss, sampled).rdp
    rounding = 1e-12 * sum(part.rounds for part in sampled)
    return min(
        abs(float(divergence)) + rounding + math.log1p(-1 / a) - math.log(delta * a) / (a - 1)
        for a, divergence in zip(_ORDERS, divergences, strict=True)
    )


def _composed(accountant: Any, loss: float, sampled: Sequence[SampledRounds]) -> Any:
    from dp_accounting import GaussianDpEvent, PoissonSampledDpEvent

    if loss:
        accountant.compose(GaussianDpEvent(loss**-0.5))
    for rate, multiplier, rounds in sampled:
        accountant.compose(PoissonSampledDpEvent(rate, GaussianDpEvent(multiplier)), rounds)
    return accountant


def _interval(loss: float, sampled: Sequence[SampledRounds]) -> float:
    """A discretisation that bounds the time and memory, whatever values a server chose."""
    widest, variance = 20 * math.sqrt(loss) + loss, loss
    for rate, multiplier, rounds in sampled:
        one = multiplier**-2
        widest = max(widest, math.log1p(rate * math.expm1(10 / multiplier + one / 2)))
        variance += rounds * min(rate**2 * math.expm1(one), rate * one * (1 + one / 4))
    return max(
        _FINEST_INTERVAL, widest / _POINTS_IN_A_ROUND, 20 * math.sqrt(variance) / _POINTS_IN_ALL
    )
