"""A client's own limits, and its check of a plan against them."""

import math
from dataclasses import dataclass

from cordp_common import limits
from cordp_common.checks import number, whole
from cordp_common.errors import PrivacyError
from cordp_common.planning import calibration
from cordp_common.planning.plan import Plan
from cordp_common.planning.settings import DELTA_RANGE, EPSILON_RANGE, MAX_PLANNED_CLIENTS

# What a round's plan may not change from the plan that the client agreed to.
_AGREED = ("max_colluders", "dim", "epsilon", "delta", "clip", "rounds", "random_placement")


@dataclass(frozen=True)
class Spending:
    """Privacy spent: the Gaussian loss (sensitivity²/variance) and the δ risked on placements."""

    loss: float = 0.0
    placement_delta: float = 0.0

    @classmethod
    def of(cls, plan: Plan, rounds: int) -> "Spending":
        """The most that `rounds` rounds cost, once their plans have been verified."""
        loss = calibration.privacy_loss(plan.required_variance, plan.clip, rounds)
        return cls(loss, plan.placement_delta * rounds / plan.rounds)

    def __add__(self, other: "Spending") -> "Spending":
        return Spending(self.loss + other.loss, self.placement_delta + other.placement_delta)

    def epsilon(self, delta: float) -> float:
        return calibration.epsilon_of(self.loss, delta - self.placement_delta)


@dataclass(frozen=True, kw_only=True)
class Guarantee:
    """What a client verified for itself, over all the session's rounds."""

    epsilon: float
    delta: float
    colluders: int
    clients: int
    rounds: int
    assumes_random_placement: bool

    def __str__(self) -> str:
        rounds = "1 round" if self.rounds == 1 else f"{self.rounds} rounds"
        assumption = ", if they are placed at random" if self.assumes_random_placement else ""
        epsilon = math.ceil(self.epsilon * 1e6) / 1e6
        return (
            f"epsilon {epsilon:.7g} and delta {self.delta:g} over {rounds}, against the server "
            f"and {self.colluders} colluders among {self.clients} clients{assumption}"
        )


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The weakest plan, and the largest job, that a client accepts."""

    max_epsilon: float = limits.MAX_EPSILON
    max_delta: float = limits.MAX_DELTA
    min_colluders: int = 0
    random_placement: bool = False
    max_dim: int = limits.MAX_DIM
    max_degree: int = limits.MAX_DEGREE

    def __post_init__(self) -> None:
        number("max_epsilon", self.max_epsilon, *EPSILON_RANGE)
        number("max_delta", self.max_delta, *DELTA_RANGE)
        whole("min_colluders", self.min_colluders, 0, MAX_PLANNED_CLIENTS)
        whole("max_dim", self.max_dim, 1, limits.MAX_DIM)
        whole("max_degree", self.max_degree, 0, MAX_PLANNED_CLIENTS)

    @classmethod
    def admitting(cls, plan: Plan) -> "Limits":
        """Limits for an experiment's clients, which take its plan's claims but still check them."""
        return cls(
            max_epsilon=plan.epsilon,
            max_delta=plan.delta,
            random_placement=plan.random_placement,
            max_degree=MAX_PLANNED_CLIENTS,
        )

    def verify(self, plan: Plan, agreed: Plan | None = None) -> Guarantee:
        """Recomputes the guarantee from the noise and the graph. Raises PrivacyError."""
        for name in _AGREED if agreed is not None else ():
            if (new := getattr(plan, name)) != (old := getattr(agreed, name)):
                raise PrivacyError(f"the server changed {name} from {old} to {new}")
        self._check_claims(plan)
        variance = plan.effective_variance(placed=False)
        assumes_placement = not variance >= plan.required_variance and plan.random_placement
        if assumes_placement:
            if not self.random_placement:
                raise PrivacyError(
                    "the plan is private only if the server places clients at random; "
                    "pass --random-placement to trust it to"
                )
            variance = plan.effective_variance()
        loss = calibration.privacy_loss(variance, plan.clip, plan.rounds)
        epsilon = calibration.epsilon_of(loss, plan.delta - plan.placement_delta)
        if not variance >= plan.required_variance:
            raise PrivacyError(
                f"the plan has too little noise: it claims epsilon {plan.epsilon:g}, "
                f"but only {epsilon:.6g} can be certified"
            )
        return Guarantee(
            epsilon=epsilon,
            delta=plan.delta,
            colluders=plan.max_colluders,
            clients=plan.clients,
            rounds=plan.rounds,
            assumes_random_placement=assumes_placement,
        )

    def check_budget(self, spent: Spending, wanted: Spending) -> None:
        """Refuses to add `wanted` to `spent` if the total would pass the limits."""
        total = spent + wanted
        delta = self.max_delta - total.placement_delta
        if delta <= 0 or total.loss > calibration.allowed_loss(self.max_epsilon, delta):
            raise PrivacyError(
                f"the budget would be overspent: epsilon {spent.epsilon(self.max_delta):.4g} is "
                f"spent, and this session would bring it to {total.epsilon(self.max_delta):.4g}, "
                f"above --max-epsilon {self.max_epsilon:g}"
            )

    def _check_claims(self, plan: Plan) -> None:
        for name, value, limit in (
            ("epsilon", plan.epsilon, self.max_epsilon),
            ("delta", plan.delta, self.max_delta),
            ("dim", plan.dim, self.max_dim),
            ("degree", plan.degree, self.max_degree),
        ):
            if value > limit:
                raise PrivacyError(f"the plan's {name} is {value}, above --max-{name} {limit}")
        if plan.clients > limits.MAX_CLIENTS:
            raise PrivacyError(
                f"the plan has {plan.clients:,} clients, over {limits.MAX_CLIENTS:,}"
            )
        if plan.max_colluders < self.min_colluders:
            raise PrivacyError(
                f"the plan withstands {plan.max_colluders} colluders, "
                f"below --min-colluders {self.min_colluders}"
            )
