"""The share of seated clients that did not upload, and whether the plan expected it."""

from dataclasses import dataclass

_SIGNIFICANCE = 0.01
# The error is flat around the best tuning, so a rate within this factor is as good as right.
_FAR = 2.0


@dataclass(frozen=True)
class Dropouts:
    """Seats in closed rounds, and how many of them gave no upload in time."""

    seats: int = 0
    missed: int = 0

    @property
    def rate(self) -> float:
        return self.missed / self.seats if self.seats else 0.0

    def after(self, seats: int, responders: int) -> "Dropouts":
        """The totals with one more round."""
        return Dropouts(self.seats + seats, self.missed + seats - responders)

    def advice(self, expected_rate: float | None) -> str | None:
        """What to plan for next time, if a two-sided binomial test rejects `expected_rate`."""
        if expected_rate is None or not self.seats:
            return None
        if expected_rate / _FAR <= self.rate <= expected_rate * _FAR:
            return None
        if 2 * self._tail(expected_rate) >= _SIGNIFICANCE:
            return None
        better = max(self.missed, 0.5) / self.seats  # none seen does not mean that none can happen
        return (
            f"the plan expected a dropout rate of {expected_rate:g}, far "
            f"{'below' if expected_rate < self.rate else 'above'} what was seen; "
            f"--expected-dropout-rate {min(better, 0.5):.2g} would give a smaller error"
        )

    def __str__(self) -> str:
        return (
            f"dropout rate within rounds: {self.rate:.3g} "
            f"({self.missed:,} of {self.seats:,} seats gave no upload)"
        )

    def _tail(self, rate: float) -> float:
        """The chance of a count at least this far to its side of the mean."""
        from scipy.special import bdtr, bdtrc

        if self.rate < rate:
            return float(bdtr(self.missed, self.seats, rate))
        return float(bdtrc(self.missed - 1, self.seats, rate))
