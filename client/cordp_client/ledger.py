"""Adding up the privacy that sessions spend, in the unit that a ledger is kept in."""

from collections.abc import Iterable
from dataclasses import dataclass

from cordp_common.errors import PrivacyError
from cordp_common.planning import accounting, calibration
from cordp_common.planning.accounting import SampledRounds
from cordp_common.planning.budget import UNITS, Adjacency


@dataclass(frozen=True)
class Spending:
    """The Gaussian loss (sensitivity²/variance), the δ risked on placements, and sampled rounds."""

    loss: float = 0.0
    placement_delta: float = 0.0
    sampled: tuple[SampledRounds, ...] = ()

    def __add__(self, other: "Spending") -> "Spending":
        return Spending(
            self.loss + other.loss,
            self.placement_delta + other.placement_delta,
            self.sampled + other.sampled,
        )

    @property
    def assumes_fixed_settings(self) -> bool:
        """Whether the total holds only if no session's settings were chosen from earlier results.

        Gaussian losses add up however they were chosen. Sampled ones are not known to.
        """
        return bool(self.sampled) and len(self.sampled) + bool(self.loss) > 1

    def epsilon(self, delta: float) -> float:
        return accounting.total_epsilon(self.loss, self.sampled, delta - self.placement_delta)

    def is_within(self, epsilon: float, delta: float) -> bool:
        if delta <= self.placement_delta:
            return False
        if self.sampled:
            return self.epsilon(delta) <= epsilon
        return self.loss <= calibration.allowed_loss(epsilon, delta - self.placement_delta)


def unit_of(spent: Iterable[Adjacency]) -> Adjacency:
    """The unit of a ledger that holds sessions of these kinds."""
    kinds = set(spent)
    if "row" in kinds:
        return "row"
    return "zero-out" if kinds == {"zero-out"} else "replace"


def unit_with(spent: Iterable[Adjacency], wanted: Adjacency) -> Adjacency:
    """The unit once a `wanted` session is added. Raises PrivacyError if it cannot be counted."""
    kinds = set(spent)
    if wanted == "row" and kinds and "row" not in kinds:
        raise PrivacyError(
            f"this ledger is kept for {UNITS[unit_of(kinds)]}, which a guarantee for rows does not "
            "cover; use another --state directory for sessions on rows"
        )
    return unit_of({*kinds, wanted})


def loss_factor(adjacency: Adjacency, unit: Adjacency) -> int:
    """How many times over a session's own loss counts in a ledger of this unit.

    Replacing a client's data, or only one of its rows, can move its clipped vector by 2C: twice
    what a zero-out session was calibrated for.
    """
    return 4 if adjacency == "zero-out" and unit != "zero-out" else 1
