"""From the strategy's arguments to a plan, for however many nodes a round has."""

import math
from dataclasses import dataclass
from typing import Literal

from cordp_common.errors import ConfigError
from cordp_common.limits import MAX_CLIENTS, number, whole
from cordp_common.planning import planner
from cordp_common.planning.budget import CLIP_RANGE, DELTA_RANGE, EPSILON_RANGE, MAX_ROUNDS
from cordp_common.planning.plan import Degree, Plan


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The arguments of `CordpStrategy` that shape its plans, checked."""

    epsilon: float
    delta: float
    clip: float
    dropout_rate: float
    expected_dropout_rate: float | None
    max_colluders: int | None
    degree: Degree
    random_placement: bool
    adjacency: Literal["replace", "zero-out"]
    max_participations: int | None

    def __post_init__(self) -> None:
        number("epsilon", self.epsilon, *EPSILON_RANGE)
        number("delta", self.delta, *DELTA_RANGE)
        number("clip", self.clip, *CLIP_RANGE)
        number("dropout_rate", self.dropout_rate, 0, 0.99)
        if self.expected_dropout_rate is not None:
            number("expected_dropout_rate", self.expected_dropout_rate, 0, 0.99)
        if self.max_colluders is not None:
            whole("max_colluders", self.max_colluders, 0, MAX_CLIENTS)
        if self.max_participations is not None:
            whole("max_participations", self.max_participations, 1, MAX_ROUNDS)
        if self.adjacency not in ("replace", "zero-out"):
            raise ConfigError(
                f"under Flower, adjacency is 'replace' or 'zero-out', not {self.adjacency!r}; "
                "to protect each row, train with cordp.torch"
            )

    def __str__(self) -> str:
        rate = self.expected_dropout_rate
        tuning = f"dropout rate {self.dropout_rate:g}"
        if rate is not None:
            tuning = f"expected dropout rate {rate:g}"
        if self.max_participations is not None:
            tuning += f", at most {self.max_participations} rounds for each node"
        return (
            f"epsilon {self.epsilon:g} and delta {self.delta:g} in total "
            f"({self.adjacency} adjacency), clip {self.clip:g}, {tuning}"
        )

    def plan(self, nodes: int, dim: int, rounds: int) -> Plan:
        """The session's plan, for the first round's nodes."""
        colluders = nodes // 20 if self.max_colluders is None else self.max_colluders
        if nodes <= colluders:
            raise ConfigError(
                f"max_colluders is {colluders}, but the first round has only {nodes} nodes; "
                "raise the strategy's min_train_nodes"
            )
        most = self.max_participations
        return planner.plan(
            clients=nodes,
            min_responders=self._threshold(nodes, colluders),
            max_colluders=colluders,
            dim=dim,
            epsilon=self.epsilon,
            delta=self.delta,
            clip=self.clip,
            rounds=rounds,
            degree=self.degree,
            random_placement=self.random_placement,
            expected_dropout_rate=self.expected_dropout_rate,
            adjacency=self.adjacency,
            max_participations=most if most is not None and most < rounds else None,
        )

    def replan(self, base: Plan, nodes: int) -> Plan:
        return planner.replan(base, nodes, self._threshold(nodes, base.max_colluders))

    def _threshold(self, nodes: int, colluders: int) -> int:
        """t, rounded down so that a small cohort still allows for a dropout."""
        return max(colluders + 1, nodes - math.ceil(round(nodes * self.dropout_rate, 6)))
