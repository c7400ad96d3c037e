"""The mechanisms that cordp is compared with, at a plan's budget and adjacency."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, get_args

import numpy as np
from scipy.optimize import brentq
from scipy.special import bdtrc, expit, gammaln, log_expit, log_ndtr, ndtri_exp

from cordp_common.arrays import Floats
from cordp_common.errors import ConfigError
from cordp_common.planning import planner
from cordp_common.planning.estimators import Estimator
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result
from cordp_server.tally import result_of

Mechanism = Literal["cordp", "ldp", "cdp", "privunitg", "secagg"]
MECHANISMS: tuple[Mechanism, ...] = get_args(Mechanism)
TITLES: dict[str, str] = {
    "cordp": "cordp",
    "ldp": "local DP",
    "cdp": "central DP",
    "privunitg": "PrivUnitG",
    "secagg": "secure aggregation",
}
SECURE_SUM_FAILURE = 1e-3
"""With an expected dropout rate, the share of rounds in which secure aggregation may fail."""


def choose_mechanism(name: str) -> Mechanism:
    for mechanism in MECHANISMS:
        if mechanism == name:
            return mechanism
    raise ConfigError(f"mechanism must be one of {', '.join(MECHANISMS)}, not {name!r}")


def applies(mechanism: Mechanism, plan: Plan) -> bool:
    """PrivUnitG randomises one vector in the ball, which a sum of rows is not."""
    return mechanism != "privunitg" or plan.adjacency != "row"


def fewest_responders(mechanism: Mechanism, plan: Plan) -> int:
    """The least number of responders that gives a result: for a secure sum, its threshold.

    That is t. With an expected rate, it is tuned for the same rate as cordp is.
    """
    if mechanism != "secagg":
        return 1
    if plan.expected_dropout_rate is None:
        return plan.min_responders
    dropouts = _most_dropouts(plan.clients, plan.expected_dropout_rate)
    return max(plan.clients - dropouts, colluding_clients(plan) + 1)


def colluding_clients(plan: Plan) -> int:
    """The clients that a rival has to withstand: c; or if that counts trustees, the usual 5%."""
    if plan.trustees is None:
        return plan.max_colluders
    return min(planner.usual_colluders(plan.clients, plan.adjacency), plan.min_responders - 1)


def unbiased_mse(mechanism: Mechanism, plan: Plan, responders: int) -> float:
    """The MSE of the mechanism's plain mean, for any inputs in the ball."""
    if mechanism == "cordp":
        return plan.unbiased_mse(responders)
    if mechanism == "cdp":
        return plan.central_mse(responders)
    variance = responders * _client_variance(mechanism, plan)
    return plan.dim * variance / plan.divisor(responders) ** 2


def compare(plan: Plan, responders: int) -> dict[str, float | None]:
    """Every mechanism's unbiased MSE, or None where it has no result."""
    return {
        mechanism: unbiased_mse(mechanism, plan, responders)
        if applies(mechanism, plan) and responders >= fewest_responders(mechanism, plan)
        else None
        for mechanism in MECHANISMS
    }


def run(
    mechanism: Mechanism,
    plan: Plan,
    rows: Floats,
    estimator: Estimator,
    rng: np.random.Generator,
    number: int = 1,
) -> Result:
    """One round of a baseline on its responders' exact `rows`, decoded as cordp would be."""
    responders = len(rows)
    mean = _noisy_sum(mechanism, plan, rows, rng) / plan.divisor(responders)
    mse = unbiased_mse(mechanism, plan, responders)
    return result_of(plan, number, mean, mse, responders, estimator)


def privunit_epsilon(plan: Plan) -> float:
    """PrivUnitG's pure ε in each round, at the plan's adjacency."""
    return epsilon_per_round(plan.epsilon, plan.delta, plan.charged_rounds)


def _privunit(plan: Plan) -> "PrivUnitG":
    """The most accurate PrivUnitG with the plan's guarantee."""
    calibrate = calibrate_zero_out if plan.adjacency == "zero-out" else calibrate_privunit
    return calibrate(plan.epsilon, plan.delta, plan.charged_rounds)


def _noisy_sum(mechanism: Mechanism, plan: Plan, rows: Floats, rng: np.random.Generator) -> Floats:
    if mechanism == "cdp":
        return np.asarray(rng.normal(rows.sum(axis=0), math.sqrt(plan.gaussian_variance)))
    if mechanism == "privunitg":
        uploads = plan.clip * _privunit(plan).randomise(rows / plan.clip, rng)
    else:
        uploads = rng.normal(rows, math.sqrt(_client_variance(mechanism, plan)))
    return np.asarray(uploads.sum(axis=0))


def _client_variance(mechanism: Mechanism, plan: Plan) -> float:
    """The variance of each value that one client sends, where clients are independent."""
    if mechanism == "privunitg":
        return (plan.clip / _privunit(plan).scale) ** 2
    if mechanism == "secagg":  # any sum that opens has this many honest shares in it
        return plan.gaussian_variance / (
            fewest_responders(mechanism, plan) - colluding_clients(plan)
        )
    return plan.gaussian_variance


@lru_cache(maxsize=64)
def _most_dropouts(clients: int, rate: float) -> int:
    """The number of dropouts that is passed in at most SECURE_SUM_FAILURE of the rounds."""
    return bisect_left(
        range(clients), True, key=lambda count: bdtrc(count, clients, rate) <= SECURE_SUM_FAILURE
    )


@dataclass(frozen=True)
class PrivUnitG:
    """Pure `epsilon`-local DP with about the least unbiased error (Asi, Feldman and Talwar 2022).

    The output's component A along the input is normal, made e^ε times likelier above a threshold γ.
    With q = Φ(γ), its mean is M = φ(γ)(e^ε − 1) / (q + e^ε(1 − q)). M is largest where M = γ, and
    there A has variance 1, so every value of the output has variance 1/M² whatever the input.
    """

    epsilon: float
    threshold: float

    @property
    def probability_above(self) -> float:
        """p, the chance that A is at least the threshold."""
        return float(expit(self.epsilon + log_ndtr(-self.threshold) - log_ndtr(self.threshold)))

    @property
    def scale(self) -> float:
        """M, the mean of A."""
        return math.exp(_log_scale(self.epsilon, self.threshold))

    def randomise(self, vectors: Floats, rng: np.random.Generator) -> Floats:
        """An unbiased private copy of each row, which must lie in the unit ball.

        A padding coordinate puts the row on the unit sphere, and is dropped from the output.
        """
        padding = np.sqrt(np.maximum(1 - (vectors**2).sum(axis=1), 0))
        units = np.column_stack([vectors, padding])
        normal = rng.standard_normal(units.shape)
        along = self._draw_along(len(units), rng) - (normal * units).sum(axis=1)
        return np.asarray((normal + along[:, None] * units)[:, :-1] / self.scale)

    def _draw_along(self, count: int, rng: np.random.Generator) -> Floats:
        """A, by inverting each side's distribution in log space, where far tails do not vanish."""
        side = np.where(rng.random(count) < self.probability_above, -1.0, 1.0)
        log_uniform = -rng.standard_exponential(count)
        return np.asarray(side * ndtri_exp(log_uniform + log_ndtr(side * self.threshold)))


@lru_cache(maxsize=64)
def calibrate_privunit(epsilon: float, delta: float, rounds: int = 1) -> PrivUnitG:
    """The most accurate PrivUnitG that is (ε, δ)-private over `rounds` rounds."""
    each = epsilon_per_round(epsilon, delta, rounds)
    low, high = math.log(min(each, 1) / 10), math.log(math.sqrt(2 * each) + 2)
    root = brentq(lambda log: _log_scale(each, math.exp(log)) - log, low, high, xtol=1e-14)
    return PrivUnitG(each, math.exp(root))


def calibrate_zero_out(epsilon: float, delta: float, rounds: int = 1) -> PrivUnitG:
    """As `calibrate_privunit`, where an input need only be hidden from zero.

    Zero gives a plain normal output, so the density may be e^ε times that above the threshold and
    e^−ε times it below. M is largest with both at their limit, which fixes 1 − q = 1/(1 + e^ε).
    There A has variance under 1, so 1/M² is the most that a value's variance can be.
    """
    each = epsilon_per_round(epsilon, delta, rounds)
    return PrivUnitG(2 * each, -float(ndtri_exp(log_expit(-each))))


@lru_cache(maxsize=64)
def epsilon_per_round(epsilon: float, delta: float, rounds: int) -> float:
    """The largest pure ε for each round, up to the total, under optimal composition.

    That theorem (Kairouz, Oh and Viswanath 2015) spends δ to do far better than ε / rounds.
    """

    def excess(each: float) -> float:
        return _composed_delta(each, rounds, epsilon) / delta - 1

    even_share = epsilon / rounds
    if excess(epsilon) <= 0:
        return epsilon
    if excess(even_share) >= 0:  # by rounding, at a tiny δ
        return even_share
    root = brentq(excess, even_share, epsilon, xtol=even_share * 1e-12, maxiter=500)
    return max(even_share, float(root) * (1 - 1e-10))


def _composed_delta(each: float, rounds: int, epsilon: float) -> float:
    """δ at `epsilon` of the worst `each`-private mechanism, randomised response, repeated."""
    centre, reach = int(rounds * expit(each)), 8 * math.isqrt(rounds) + 8  # the rest is < 1e-55
    truths = np.arange(max(0, centre - reach), min(rounds, centre + reach) + 1)
    lies = rounds - truths
    log_mass = gammaln(rounds + 1) - gammaln(truths + 1) - gammaln(lies + 1)
    log_mass += truths * log_expit(each) + lies * log_expit(-each)
    beyond = np.maximum((truths - lies) * each - epsilon, 0)
    return float((np.exp(log_mass) * -np.expm1(-beyond)).sum())


def _log_scale(epsilon: float, threshold: float) -> float:
    log_density = -(threshold**2 + math.log(2 * math.pi)) / 2
    log_total = np.logaddexp(log_ndtr(threshold) - epsilon, log_ndtr(-threshold))
    return float(log_density + math.log(-math.expm1(-epsilon)) - log_total)
