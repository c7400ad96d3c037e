"""Planning backwards: the clients or responders needed for a given error."""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

from cordp_common.checks import number
from cordp_common.errors import ConfigError
from cordp_common.planning import complete, planner
from cordp_common.planning.plan import Plan
from cordp_common.planning.settings import MAX_PLANNED_CLIENTS, Settings
from cordp_server.decoder import Estimator

_LONGEST_TOOTH = 10_000  # how far a search follows the sawtooth, one n at a time


@dataclass(frozen=True)
class Growth:
    """How t and c follow n: as shares of it, which default to the planner's, or with c fixed."""

    responding: Fraction = Fraction(9, 10)
    colluding: Fraction = Fraction(1, 20)
    fixed_colluders: int = 0

    @classmethod
    def like(cls, plan: Settings) -> "Growth":
        clients = plan.clients
        return cls(Fraction(plan.min_responders, clients), Fraction(plan.max_colluders, clients))

    def exact(self, clients: int) -> tuple[Fraction, Fraction]:
        return self.responding * clients, self.colluding * clients + self.fixed_colluders

    def rounded(self, clients: int) -> tuple[int, int]:
        responders, colluders = self.exact(clients)
        return math.ceil(responders), math.floor(colluders)


def complete_mse(settings: Settings, clients: float, responders: float, colluders: float) -> float:
    """Theorem 2's error on the complete graph, before rounding, for another n, t and c.

    It is d·s²·K²/(m²·t), with K = √(t − c) + √((n − t)(m − 1)).
    """
    if responders - colluders < 1:
        return math.inf
    honest, absent = clients - colluders, clients - responders
    root = math.sqrt(responders - colluders) + math.sqrt(absent * (honest - 1))
    slack = 1 if absent or honest == 1 else 1 + complete.NO_DROPOUT_SLACK
    return slack * settings.dim * settings.gaussian_variance * (root / honest) ** 2 / responders


def overhead(plan: Plan) -> float:
    """The factor that a sparse graph and rounding put on the plan's error."""
    best = complete_mse(plan, plan.clients, plan.min_responders, plan.max_colluders)
    return plan.mse_unbiased / best


def plan_for_target(base: Plan, growth: Growth, target_mse: float, estimator: Estimator) -> Plan:
    """A plan with the budget, dim and degree of `base` whose error at t is at most the target.

    Its n is about the least from which on every n will do. A few smaller ones may too, but only
    because rounding leaves them a smaller share of dropouts.
    """
    limit = _unbiased_limit(number("target_mse", target_mse, 1e-300, 1e300), base.clip, estimator)
    clients, factor = 0, 1.0
    while True:  # real plans are slow at large n, so each one corrects the closed form
        estimate = least_clients(base, growth, limit / factor)
        if estimate is None or clients == MAX_PLANNED_CLIENTS:
            raise ConfigError(
                f"not even {MAX_PLANNED_CLIENTS:,} clients reach an error of {target_mse:g}; "
                "raise epsilon or min_responders, or lower dim or rounds"
            )
        clients = min(max(estimate, clients + 1 + clients // 500), MAX_PLANNED_CLIENTS)
        responders, colluders = growth.rounded(clients)
        settings = base.settings()
        settings.update(clients=clients, min_responders=responders, max_colluders=colluders)
        plan = planner.plan(**settings, degree=base.degree_choice)
        if plan.mse_unbiased <= limit:
            return plan
        factor = overhead(plan)


def least_clients(settings: Settings, growth: Growth, limit: float) -> int | None:
    """The least n from which on `complete_mse` is at most `limit`, if any can be planned."""

    def is_enough(clients: int, responders: Fraction | int, colluders: Fraction | int) -> bool:
        mse = complete_mse(settings, clients, float(responders), float(colluders))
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


def _unbiased_limit(target_mse: float, clip: float, estimator: Estimator) -> float:
    """The largest v that meets the target. The optimal decoder's error is C²·v/(C² + v)."""
    if estimator == "unbiased":
        return target_mse
    return target_mse / (1 - target_mse / clip**2) if target_mse < clip**2 else math.inf
