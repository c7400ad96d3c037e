"""Planning backwards: the clients, responders or rows needed for a given error."""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

from scipy.optimize import brentq

from cordp_common.errors import ConfigError
from cordp_common.limits import number
from cordp_common.planning import graph, planner
from cordp_common.planning.budget import MAX_PLANNED_CLIENTS, MAX_ROWS
from cordp_common.planning.estimators import Estimator
from cordp_common.planning.plan import Plan, Settings
from cordp_common.planning.trustees import TrusteeNoise

_LONGEST_TOOTH = 10_000  # how far a search follows the sawtooth, one n at a time


@dataclass(frozen=True)
class Growth:
    """How t and c follow n: as shares of it, which default to the planner's, or with c fixed."""

    responding: Fraction = Fraction(9, 10)
    colluding: Fraction = Fraction(1, 20)
    fixed_colluders: int = 0

    @classmethod
    def like(cls, plan: Settings) -> "Growth":
        responding = Fraction(plan.min_responders, plan.clients)
        if plan.trustees is not None:
            return cls(responding, Fraction(0), plan.max_colluders)
        return cls(responding, Fraction(plan.max_colluders, plan.clients))

    def exact(self, clients: int) -> tuple[Fraction, Fraction]:
        return self.responding * clients, self.colluding * clients + self.fixed_colluders

    def rounded(self, clients: int) -> tuple[int, int]:
        responders, colluders = self.exact(clients)
        return math.ceil(responders), math.floor(colluders)


def complete_mse(settings: Settings, clients: float, responders: float, colluders: float) -> float:
    """Theorem 2's error on the complete graph, before rounding, for another n, t and c.

    It is d·s²·K²/(m²·t), with K = √(t − c) + √((n − t)(m − 1)). With an expected rate, t is only
    the quorum, and the mean number of dropouts takes the place of n − t.
    """
    if responders - colluders < 1:
        return math.inf
    absent = clients - responders
    if (rate := settings.expected_dropout_rate) is not None:
        absent, responders = (clients - 1) * rate, max(1.0, clients * (1 - rate))
    own, pair = graph.complete_optimum(
        settings.gaussian_variance, clients, clients - absent, colluders
    )
    return settings.dim * responders * (own + absent * pair) / settings.divisor(responders) ** 2


def _unrounded_mse(settings: Settings, clients: int, responders: float, colluders: float) -> float:
    """The least error for another n, t and c, with trustees if `settings` has them."""
    if (trustees := settings.trustees) is None:
        return complete_mse(settings, clients, responders, colluders)
    if (rate := settings.expected_dropout_rate) is not None:
        responders = max(1.0, clients * (1 - rate))
    noise = TrusteeNoise.for_variance(settings.gaussian_variance, clients, trustees, int(colluders))
    return settings.dim * noise.sum_variance(responders, 0.0) / settings.divisor(responders) ** 2


def worst_mse(plan: Plan, estimator: Estimator) -> float:
    """The plan's error under `estimator`, for the worst mean in the ball."""
    if estimator == "adaptive":
        return adaptive_mse(plan.mse_unbiased, plan.dim, plan.clip)
    return plan.mse_optimal if estimator == "optimal" else plan.mse_unbiased


def adaptive_mse(unbiased_mse: float, dim: int, length: float) -> float:
    """A bound on James–Stein's error for a true mean of norm `length`, by Jensen's inequality."""
    if dim < 3:
        return unbiased_mse
    shrinkable = unbiased_mse * (dim - 2) / dim
    return 2 * unbiased_mse / dim + shrinkable / (1 + shrinkable / length**2)


def overhead(plan: Plan) -> float:
    """The factor that a sparse graph and rounding put on the plan's error."""
    best = _unrounded_mse(plan, plan.clients, plan.min_responders, plan.max_colluders)
    return plan.mse_unbiased / best


def plan_for_target(base: Plan, growth: Growth, target_mse: float, estimator: Estimator) -> Plan:
    """A plan with the budget, dim and degree of `base` whose error at t is at most the target.

    Its n is about the least from which on every n will do. A few smaller ones may too, but only
    because rounding leaves them a smaller share of dropouts.
    """
    limit = _unbiased_limit(target_mse, base, estimator)
    clients, factor = 0, 1.0
    while True:  # real plans are slow at large n, so each one corrects the closed form
        estimate = least_clients(base, growth, limit / factor)
        if estimate is None or clients == MAX_PLANNED_CLIENTS:
            raise ConfigError(
                f"not even {MAX_PLANNED_CLIENTS:,} clients reach an error of {target_mse:g}; "
                "raise epsilon, plan for fewer dropouts, or lower dim or rounds"
            )
        clients = min(max(estimate, clients + 1 + clients // 500), MAX_PLANNED_CLIENTS)
        responders, colluders = growth.rounded(clients)
        settings = base.settings()
        settings.update(clients=clients, min_responders=responders, max_colluders=colluders)
        plan = planner.plan(**settings, degree=base.degree_choice)
        if plan.mse_unbiased <= limit:
            return plan
        factor = overhead(plan)


def rows_for_target(base: Plan, target_mse: float, estimator: Estimator) -> Plan:
    """`base`, a plan for rows, with about the fewest rows at which its error meets the target."""
    limit, plan = _unbiased_limit(target_mse, base, estimator), base
    while True:  # the error falls with the square of the rows, but for the rounding of uploads
        rows = plan.divisor(plan.clients) / plan.sample_rate * math.sqrt(plan.mse_unbiased / limit)
        if rows > MAX_ROWS:
            raise ConfigError(
                f"not even {MAX_ROWS:,} rows reach an error of {target_mse:g}; "
                "raise epsilon, or lower dim or rounds"
            )
        settings = base.settings()
        settings.update(rows=math.floor(rows) + 1, max_rows=None)
        plan = planner.plan(**settings, degree=base.degree_choice)
        if plan.mse_unbiased <= limit:
            return plan


def least_clients(settings: Settings, growth: Growth, limit: float) -> int | None:
    """The least n from which on the unrounded error is at most `limit`, if any can be planned."""

    def is_enough(clients: int, responders: Fraction | int, colluders: Fraction | int) -> bool:
        mse = _unrounded_mse(settings, clients, float(responders), float(colluders))
        return mse <= limit and mse < math.inf

    # Rounding t and c only lowers the error, but makes it a sawtooth that cannot be bisected.
    clients = least(lambda n: is_enough(n, *growth.exact(n)), 1, MAX_PLANNED_CLIENTS)
    if clients is None:
        return None
    lowest = max(1, clients - _LONGEST_TOOTH)
    while clients > lowest and is_enough(clients - 1, *growth.rounded(clients - 1)):
        clients -= 1
    return clients


def least(is_enough: Callable[[int], bool], low: int, high: int) -> int | None:
    """The first number in low..high that is enough, if all larger ones are too."""
    found = low + bisect_left(range(low, high + 1), True, key=is_enough)
    return found if found <= high else None


def _unbiased_limit(target_mse: float, plan: Plan, estimator: Estimator) -> float:
    """The largest v that meets the target. The optimal decoder's error is C²·v/(C² + v)."""
    target, dim, clip = number("target_mse", target_mse, 1e-300, 1e300), plan.dim, plan.clip
    if estimator == "optimal":
        return target / (1 - target / clip**2) if target < clip**2 else math.inf
    if estimator == "unbiased" or dim < 3:
        return target

    def excess(factor: float) -> float:
        return adaptive_mse(factor, dim, clip / math.sqrt(target)) - 1

    return target * max(1.0, float(brentq(excess, 0.5, dim)) * (1 - 1e-9))
