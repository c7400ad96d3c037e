"""What a client verified, and what it had to take on trust."""

import math
from dataclasses import dataclass

from cordp_common.planning.adjacency import UNITS, Adjacency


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

    def __str__(self) -> str:
        rounds = "1 round" if self.rounds == 1 else f"{self.rounds} rounds"
        text = f"epsilon {math.ceil(self.epsilon * 1e6) / 1e6:.7g} and delta {self.delta:g}"
        if self.adjacency != "replace":
            text += f" for {UNITS[self.adjacency]} ({self.adjacency} adjacency)"
        text += f" over {rounds}"
        if self.sample_rate < 1:
            text += f" at sample rate {self.sample_rate:g}"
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
