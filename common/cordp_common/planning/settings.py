"""What a user asks for: the cohort, the privacy budget and the data's size."""

from dataclasses import dataclass, fields
from typing import Any

from cordp_common.checks import number, whole
from cordp_common.errors import ConfigError
from cordp_common.planning import calibration

MAX_PLANNED_CLIENTS = 10**7
MAX_ROUNDS = 10**6
EPSILON_RANGE = (1e-6, 1e6)
# The sampler's tail ends at 9.3σ, which cannot back a smaller δ.
DELTA_RANGE = (1e-18, 0.999999)
CLIP_RANGE = (1e-100, 1e100)

# Noise is planned a little above what clients require, and that is a little above the exact
# calibration. So no check needs a tolerance, on a machine that rounds differently or in a ledger.
_MARGIN = 1 + 4e-10


@dataclass(frozen=True, kw_only=True)
class Settings:
    """n, t, c, d, the total budget (ε, δ), the clip radius C and the number of rounds T."""

    clients: int
    min_responders: int
    max_colluders: int
    dim: int
    epsilon: float
    delta: float
    clip: float
    rounds: int
    random_placement: bool

    def __post_init__(self) -> None:
        clients = whole("clients", self.clients, 1, MAX_PLANNED_CLIENTS)
        checked = {
            "clients": clients,
            "min_responders": whole("min_responders", self.min_responders, 1, clients),
            "max_colluders": whole("max_colluders", self.max_colluders, 0, MAX_PLANNED_CLIENTS),
            "dim": whole("dim", self.dim, 1, 10**12),
            "epsilon": number("epsilon", self.epsilon, *EPSILON_RANGE),
            "delta": number("delta", self.delta, *DELTA_RANGE),
            "clip": number("clip", self.clip, *CLIP_RANGE),
            "rounds": whole("rounds", self.rounds, 1, MAX_ROUNDS),
        }
        for name, value in checked.items():  # NumPy scalars become plain numbers
            object.__setattr__(self, name, value)
        if self.max_colluders >= self.min_responders:
            raise ConfigError(
                f"max_colluders ({self.max_colluders}) must be below min_responders "
                f"({self.min_responders}): at least one responder has to be honest"
            )

    @property
    def honest(self) -> int:
        """m, the number of clients that do not collude."""
        return self.clients - self.max_colluders

    @property
    def placement_delta(self) -> float:
        """β, the part of δ set aside for an unlucky placement of the colluders."""
        return min(2.0**-40, self.delta / 1000) if self.random_placement else 0.0

    @property
    def required_variance(self) -> float:
        """The least effective variance that a client accepts for a round."""
        delta = self.delta - self.placement_delta
        return calibration.gaussian_variance(self.epsilon, delta, self.clip, self.rounds) * _MARGIN

    @property
    def gaussian_variance(self) -> float:
        """s², the effective variance that each round is planned for."""
        return self.required_variance * _MARGIN

    def settings(self) -> dict[str, Any]:
        """The settings by name, without what a subclass adds."""
        return {field.name: getattr(self, field.name) for field in fields(Settings)}
