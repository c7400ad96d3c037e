"""A site's budget in shares, which add up. Epsilons do not: 49 studies at ε = 1 can fit in 8."""

import math
from dataclasses import dataclass

from cordp_client.policy import Limits
from cordp_common.planning.calibration import allowed_loss


@dataclass(frozen=True)
class Budget:
    """For showing only. The ledger decides what a site can pay for."""

    limits: Limits
    epsilon_spent: float

    @property
    def spent(self) -> float:
        """From 0 to 1."""
        if self.epsilon_spent >= self.limits.max_epsilon:
            return 1.0
        return self.share(self.epsilon_spent, self.limits.max_delta)

    def share(self, epsilon: float, delta: float) -> float:
        """The part of the whole budget that a study of this ε and δ takes."""
        whole = allowed_loss(self.limits.max_epsilon, self.limits.max_delta)
        return allowed_loss(epsilon, delta) / whole if epsilon else 0.0

    def pays_for(self, epsilon: float, delta: float) -> int:
        """How many more such studies fit in what is left."""
        return math.floor((1 - self.spent) / self.share(epsilon, delta))

    @property
    def odds(self) -> str:
        """e to the cap, rounded up: the most that one person can change an outcome's chance."""
        if self.limits.max_epsilon > 20:
            return f"e^{self.limits.max_epsilon:g}"
        odds = math.exp(self.limits.max_epsilon)
        return f"{math.ceil(odds):,}" if odds >= 10 else f"{math.ceil(odds * 100) / 100:g}"
