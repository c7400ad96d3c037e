"""The privacy budget: what a guarantee hides, and the variance that each round needs for it."""

from dataclasses import dataclass
from typing import Literal

from cordp_common.errors import ConfigError
from cordp_common.limits import number, whole
from cordp_common.planning import accounting, calibration

Adjacency = Literal["replace", "zero-out", "row"]

UNITS: dict[Adjacency, str] = {
    "replace": "replacing one client's data",
    "zero-out": "zeroing one client's vector",
    "row": "adding or removing one row or person",
}

MAX_PLANNED_CLIENTS = 10**7
MAX_ROUNDS = 10**6
MAX_ROWS = 10**12
EPSILON_RANGE = (1e-6, 1e6)
# The pair streams' tail ends at 9.3σ, which cannot back a smaller δ.
DELTA_RANGE = (1e-18, 0.999999)
CLIP_RANGE = (1e-100, 1e100)
# Pair terms are float32. Up to this b/a their rounding stays far below the own noise, which
# therefore hides it.
MAX_PAIR_RATIO = 1e8

# Noise is planned a little above what clients require, and that is a little above the exact
# calibration. So no check needs a tolerance, on a machine that rounds differently or in a ledger.
_MARGIN = 1 + 4e-10


def parse_adjacency(name: object) -> Adjacency:
    for known in UNITS:
        if name == known:
            return known
    raise ConfigError(f"adjacency must be 'replace', 'zero-out' or 'row', not {str(name)[:40]!r}")


def sensitivity(adjacency: Adjacency, clip: float) -> float:
    """The furthest that the change can move one client's vector."""
    return 2 * clip if adjacency == "replace" else clip


@dataclass(frozen=True, kw_only=True)
class Budget:
    """d, the total budget (ε, δ), the clip radius C and the number of rounds T.

    It says what each round must hide, and nothing about who takes part or shares noise.
    """

    dim: int
    epsilon: float
    delta: float
    clip: float
    rounds: int
    random_placement: bool
    adjacency: Adjacency = "replace"
    rows: int | None = None
    """A public estimate of all clients' rows together."""
    sample_rate: float = 1.0
    max_rows: int | None = None
    """The public cap on the rows in one upload, beyond which its values may saturate."""
    max_participations: int | None = None
    """P, the most rounds that one client uploads in."""
    noise_multiplier: float | None = None
    """s/C for sampled rows. Finding it takes many runs of the accountant, and checking it one."""

    def __post_init__(self) -> None:
        for name, value in self._checked().items():  # NumPy scalars become plain numbers
            object.__setattr__(self, name, value)
        self._check_combination()

    @property
    def charged_rounds(self) -> int:
        """The most rounds that a client uploads in, which share its budget."""
        return self.max_participations or self.rounds

    @property
    def unit(self) -> str:
        """The change that the guarantee hides, in words."""
        return UNITS[self.adjacency]

    @property
    def sensitivity(self) -> float:
        """Δ, the furthest that this change moves a client's vector."""
        return sensitivity(self.adjacency, self.clip)

    @property
    def reach(self) -> float:
        """The largest value of a client's vector that the encoding has to hold."""
        return self.clip * (self.max_rows or 1)

    @property
    def placement_delta(self) -> float:
        """β, the part of δ set aside for an unlucky placement of the colluders."""
        return min(2.0**-40, self.delta / 1000) if self.random_placement else 0.0

    @property
    def required_variance(self) -> float:
        """The least effective variance that a client accepts for a round."""
        if self.noise_multiplier is not None:
            return (self.noise_multiplier * self.clip) ** 2 * _MARGIN
        allowed = calibration.allowed_loss(self.epsilon, self.delta - self.placement_delta)
        return self.charged_rounds * self.sensitivity**2 / allowed * _MARGIN

    @property
    def gaussian_variance(self) -> float:
        """s², the effective variance that each round is planned for."""
        return self.required_variance * _MARGIN

    def loss(self, variance: float) -> float:
        """The Gaussian loss of one round that hides a client behind `variance`, unsampled."""
        return self.sensitivity**2 / variance

    def epsilon_at(self, variance: float) -> float:
        """The total ε, at the plan's δ, if every round has this effective variance."""
        delta = self.delta - self.placement_delta
        if self.sample_rate == 1:
            return calibration.epsilon_of(self.charged_rounds * self.loss(variance), delta)
        multiplier = max(self.loss(variance), 1e-200) ** -0.5
        rounds = accounting.SampledRounds(self.sample_rate, multiplier, self.charged_rounds)
        return accounting.total_epsilon(0.0, (rounds,), delta)

    def divisor(self, responders: float) -> float:
        """What the sum is divided by. For rows that is public, never their true number."""
        if self.adjacency != "row":
            return responders
        return self.sample_rate * self.rows if self.rows else 1

    def shrinkage(self, unbiased_mse: float) -> float:
        """α, the optimal decoder's factor for a mean of that MSE. Its worst-case MSE is α·v."""
        return self.clip**2 / (self.clip**2 + unbiased_mse)

    def local_mse(self, responders: int) -> float:
        """The MSE of the plain mean under Gaussian local DP at the same budget."""
        return self.central_mse(responders) * responders

    def central_mse(self, responders: int) -> float:
        """The MSE of the plain mean when a trusted server adds the noise."""
        return self.dim * self.gaussian_variance / self.divisor(responders) ** 2

    def _checked(self) -> dict[str, object]:
        checked: dict[str, object] = {
            "dim": whole("dim", self.dim, 1, 10**12),
            "epsilon": number("epsilon", self.epsilon, *EPSILON_RANGE),
            "delta": number("delta", self.delta, *DELTA_RANGE),
            "clip": number("clip", self.clip, *CLIP_RANGE),
            "rounds": whole("rounds", self.rounds, 1, MAX_ROUNDS),
            "adjacency": parse_adjacency(self.adjacency),
            "sample_rate": number("sample_rate", self.sample_rate, 1e-9, 1),
        }
        counts = {"rows": MAX_ROWS, "max_rows": 32 * MAX_ROWS, "max_participations": self.rounds}
        for name, most in counts.items():
            if (value := getattr(self, name)) is not None:
                checked[name] = whole(name, value, 1, most)
        if (multiplier := self.noise_multiplier) is not None:
            checked["noise_multiplier"] = number("noise_multiplier", multiplier, 1e-6, 1e15)
        return checked

    def _check_combination(self) -> None:
        if self.adjacency != "row" and (self.rows or self.max_rows or self.sample_rate < 1):
            raise ConfigError("rows, max_rows and sample_rate need adjacency 'row'")
        if self.sample_rate == 1 and self.noise_multiplier is not None:
            raise ConfigError("only a plan that samples rows has a noise_multiplier")
        if self.sample_rate < 1 and self.delta < accounting.LEAST_DELTA:
            raise ConfigError(
                f"with sample_rate, delta must be at least {accounting.LEAST_DELTA:g}"
            )
        if self.random_placement and self.charged_rounds < self.rounds:
            raise ConfigError(
                "random_placement cannot go with max_participations: the server could choose "
                "a client's rounds after seeing where it was placed"
            )
