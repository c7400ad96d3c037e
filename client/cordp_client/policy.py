"""A client's own limits, its check of a plan against them, and the guarantee that results."""

import math
from dataclasses import dataclass
from typing import Literal

from cordp_client.ledger import Spending
from cordp_common import limits
from cordp_common.errors import ConfigError, PrivacyError
from cordp_common.limits import number, whole
from cordp_common.masking import encoding
from cordp_common.masking.identity import Members
from cordp_common.planning import planner
from cordp_common.planning.budget import (
    DELTA_RANGE,
    EPSILON_RANGE,
    MAX_PLANNED_CLIENTS,
    UNITS,
    Adjacency,
)
from cordp_common.planning.plan import Plan
from cordp_common.planning.trustees import TrusteeNoise, default_colluders

OptIn = Literal["zero-out", "row"]

# What a round's plan may not change from the plan that the client agreed to.
_AGREED = (
    *("max_colluders", "dim", "epsilon", "delta", "clip", "rounds", "random_placement"),
    *("adjacency", "rows", "max_rows", "sample_rate", "noise_multiplier", "max_participations"),
    "trustees",
)
_STEP_TOLERANCE = 1 - 1e-9


@dataclass(frozen=True, kw_only=True)
class Guarantee:
    """What a client verified for itself, over all the rounds that it can upload in."""

    epsilon: float
    delta: float
    colluders: int
    clients: int
    rounds: int
    assumes_random_placement: bool
    adjacency: Adjacency = "replace"
    sample_rate: float = 1.0
    pins_members: bool = False
    """Whether a members file showed the other clients to be real."""
    epsilon_alone: float = math.inf
    """The ε of the client's own noise, which holds even if every other client is invented."""
    trustees: int | None = None
    """Their number, if the session has any. Then `colluders` counts trustees."""

    def __str__(self) -> str:
        rounds = "1 round" if self.rounds == 1 else f"{self.rounds} rounds"
        text = f"epsilon {math.ceil(self.epsilon * 1e6) / 1e6:.7g} and delta {self.delta:g}"
        if self.adjacency != "replace":
            text += f" for {UNITS[self.adjacency]} ({self.adjacency} adjacency)"
        text += f" over {rounds}"
        if self.sample_rate < 1:
            text += f" at sample rate {self.sample_rate:g}"
        if self.trustees is not None:
            return (
                f"{text}, against the server, any other clients and {self.colluders} of the "
                f"{self.trustees} trustees"
            )
        text += f", against the server and {self.colluders} colluders among {self.clients} clients"
        if self.assumes_random_placement:
            text += ", if they are placed at random"
        if not self.pins_members and self.epsilon_alone > self.epsilon:
            text += (
                "; with no members file, this trusts the server not to invent clients or swap "
                "keys: this client's own noise alone gives epsilon "
                f"{_rounded_up(self.epsilon_alone)}"
            )
        return text


def _rounded_up(value: float) -> str:
    if not math.isfinite(value):
        return "without bound"
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return f"{math.ceil(value / unit) * unit:,.10g}"


@dataclass(frozen=True, kw_only=True)
class Limits:
    """The weakest plan, and the largest job, that a client accepts."""

    max_epsilon: float = limits.MAX_EPSILON
    max_delta: float = limits.MAX_DELTA
    min_colluders: int = 0
    """With trustees, 0 stands for the most of them that are fewer than half, and at least 1."""
    random_placement: bool = False
    max_dim: int = limits.MAX_DIM
    max_degree: int = limits.MAX_DEGREE
    allow_adjacency: OptIn | None = None

    def __post_init__(self) -> None:
        number("max_epsilon", self.max_epsilon, *EPSILON_RANGE)
        number("max_delta", self.max_delta, *DELTA_RANGE)
        whole("min_colluders", self.min_colluders, 0, MAX_PLANNED_CLIENTS)
        whole("max_dim", self.max_dim, 1, limits.MAX_DIM)
        whole("max_degree", self.max_degree, 0, MAX_PLANNED_CLIENTS)
        if self.allow_adjacency not in (None, "zero-out", "row"):
            raise ConfigError(
                f"allow_adjacency must be 'zero-out' or 'row', not {self.allow_adjacency!r}"
            )

    @classmethod
    def admitting(cls, plan: Plan) -> "Limits":
        """Limits for an experiment's clients, which take its plan's claims but still check them."""
        return cls(
            max_epsilon=plan.epsilon,
            max_delta=plan.delta,
            min_colluders=plan.max_colluders,
            random_placement=plan.random_placement,
            max_degree=MAX_PLANNED_CLIENTS,
            allow_adjacency=None if plan.adjacency == "replace" else plan.adjacency,
        )

    def verify(self, plan: Plan, agreed: Plan | None = None) -> Guarantee:
        """Recomputes the guarantee from the noise, graph and encoding. Raises PrivacyError."""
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
        epsilon = _certified_epsilon(plan, variance)
        _check_encoding(plan)
        if agreed is not None and plan.trustees is None:
            _check_graph(plan, agreed)
        is_alone = plan.trustees is None and plan.honest == 1
        return Guarantee(
            epsilon=epsilon,
            delta=plan.delta,
            colluders=plan.max_colluders,
            clients=plan.clients,
            rounds=plan.charged_rounds,
            assumes_random_placement=assumes_placement,
            adjacency=plan.adjacency,
            sample_rate=plan.sample_rate,
            epsilon_alone=epsilon if is_alone else plan.epsilon_at(plan.own_variance),
            trustees=plan.trustees,
        )

    def check_budget(self, spent: Spending, total: Spending, unit: Adjacency) -> None:
        """Refuses to go from `spent` to a `total` that passes the limits."""
        if not total.is_within(self.max_epsilon, self.max_delta):
            raise PrivacyError(
                f"the budget would be overspent: epsilon {spent.epsilon(self.max_delta):.4g} is "
                f"spent, and this session would bring it to {total.epsilon(self.max_delta):.4g}, "
                f"above --max-epsilon {self.max_epsilon:g}; the ledger is kept for {UNITS[unit]}"
            )

    def _check_claims(self, plan: Plan) -> None:
        if plan.adjacency not in ("replace", self.allow_adjacency):
            raise PrivacyError(
                f"the plan's guarantee is only for {plan.unit}, which is weaker than for replacing "
                f"this client's data; pass --allow-adjacency {plan.adjacency} to accept that"
            )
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
        if plan.trustees is not None:
            least = self.min_colluders or default_colluders(plan.trustees)
            if plan.max_colluders < least:
                raise PrivacyError(
                    f"the plan withstands {plan.max_colluders} colluding trustee(s) of "
                    f"{plan.trustees}, below --min-colluders {least}"
                    + f"; pass --min-colluders {plan.max_colluders} to accept that"
                    * (not self.min_colluders)
                )
        elif plan.max_colluders < self.min_colluders:
            raise PrivacyError(
                f"the plan withstands {plan.max_colluders} colluders, "
                f"below --min-colluders {self.min_colluders}"
            )


def _certified_epsilon(plan: Plan, variance: float) -> float:
    is_enough = variance >= plan.required_variance
    if is_enough and plan.noise_multiplier is not None:
        # The ledger charges the multiplier, so it is the multiplier that has to meet the claim.
        variance = plan.required_variance
        is_enough = plan.epsilon_at(variance) <= plan.epsilon
    epsilon = plan.epsilon_at(variance)
    if not is_enough:
        raise PrivacyError(
            f"the plan has too little noise: it claims epsilon {plan.epsilon:g}, "
            f"but only {epsilon:.6g} can be certified"
        )
    return epsilon


def _check_encoding(plan: Plan) -> None:
    """Rounding has to hide the low bits of a float, which the noise does not."""
    step = _finest_step(plan)
    if not plan.step >= step * _STEP_TOLERANCE:
        raise PrivacyError(
            f"the plan's step is {plan.step:.6g}, finer than the {step:.6g} that its noise allows, "
            "which would show the input's low bits; the server must use the step from `cordp plan`"
        )


def _finest_step(plan: Plan) -> float:
    if isinstance(plan.noise, TrusteeNoise):
        return plan.noise.finest_step(plan.reach)
    if plan.bytes_per_value == encoding.WIDEST and plan.adjacency != "row":
        raise PrivacyError("the plan has 8 bytes a value, which only a plan for rows may have")
    try:
        return planner.choose_encoding(plan, plan.own_variance, plan.sigma2)[1]
    except ConfigError:
        return math.inf


def check_trustees(plan: Plan, trustees: Members | None) -> None:
    """Refuses a plan whose trustees are not as many as those of the caller's own file, if any."""
    if trustees is None and plan.trustees is not None:
        raise PrivacyError(
            f"the session has {plan.trustees} trustees; to rely on them, get their lines from "
            "them, not from the server, and pass that file with --trustees"
        )
    if trustees is not None and plan.trustees != len(trustees):
        raise PrivacyError(
            f"--trustees lists {len(trustees)} trustees, but the session has "
            f"{plan.trustees or 'none'}"
        )


def _check_graph(plan: Plan, agreed: Plan) -> None:
    if not (plan.graph.is_as_strong_as(agreed.graph) or planner.is_own_replan(plan, agreed)):
        raise PrivacyError(
            f"the server assigns a pair graph of degree {plan.degree} that is weaker than the one "
            f"of degree {agreed.degree} that it announced"
        )
