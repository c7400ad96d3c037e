"""Noise that clients share with a few trustees, and with nobody else.

Client i adds own noise of variance a, and a stream of variance b for each of h trustees. Trustee j
uploads last: its own noise of variance w, less the streams of the clients that did upload. So u
uploads add up to noise of variance u·a + h·w. docs/privacy.md has the proof.
"""

import math
from dataclasses import dataclass
from typing import Self

from cordp_common.masking.encoding import WIDEST, WIDTHS, largest_level
from cordp_common.planning.budget import MAX_PAIR_RATIO

TRUSTEES_RANGE = (2, 64)

_PAIR_TO_TRUSTEE = 20  # b/w, which costs 5% of the accuracy that an infinite b would give
_SHARE = 0.01  # of the trustees' noise, that own noise and rounding may each add
_MARGIN = 1.001


def default_colluders(trustees: int) -> int:
    """The most trustees that are fewer than half, and at least one."""
    return max(1, (trustees - 1) // 2)


@dataclass(frozen=True, kw_only=True)
class TrusteeNoise:
    """The variances a, b and w, for h trustees and at most n uploads a round."""

    clients: int
    trustees: int
    own_variance: float
    pair_variance: float
    trustee_variance: float

    @classmethod
    def for_variance(cls, needed: float, clients: int, trustees: int, colluders: int) -> Self:
        """The default noise whose effective variance is `needed`."""
        own = max(_SHARE * trustees / clients, _MARGIN * _PAIR_TO_TRUSTEE / MAX_PAIR_RATIO)
        look = _PAIR_TO_TRUSTEE / (_PAIR_TO_TRUSTEE + 1)
        trustee_variance = needed / (own + (trustees - colluders) * look)
        return cls(
            clients=clients,
            trustees=trustees,
            own_variance=own * trustee_variance,
            pair_variance=_PAIR_TO_TRUSTEE * trustee_variance,
            trustee_variance=trustee_variance,
        )

    @property
    def degree(self) -> int:
        """The number of streams that a client shares."""
        return self.trustees

    @property
    def covariance(self) -> float:
        """Between two clients' noise. They share none."""
        return 0.0

    @property
    def most_colluders(self) -> int:
        return self.trustees

    def effective_variance(self, colluders: int, failure: float = 0.0) -> float:
        """a + g·b·w/(b + w): each of g honest trustees shows a stream once, through its noise."""
        pair, trustee = self.pair_variance, self.trustee_variance
        return self.own_variance + (self.trustees - colluders) * pair * (trustee / (pair + trustee))

    def sum_variance(self, responders: float, step: float, cut: float | None = None) -> float:
        """Of each value of the sum of the uploads and the answers, with their rounding."""
        rounding = (responders + self.trustees) * step**2 / 12
        return responders * self.own_variance + self.trustees * self.trustee_variance + rounding

    def upload_range(self, reach: float) -> float:
        """What a client's encoding has to hold, for data of up to `reach`."""
        return reach + 8 * math.sqrt(self.own_variance + self.trustees * self.pair_variance)

    def finest_step(self, reach: float) -> float:
        """2⁻⁴⁰ of the larger of a client's and a trustee's range. Any finer shows low bits."""
        answer_range = 8 * math.sqrt(self.trustee_variance + self.clients * self.pair_variance)
        return max(self.upload_range(reach), answer_range) / largest_level(WIDEST)

    def encoding(self, reach: float) -> tuple[int, float]:
        """The fewest bytes for a client's value, and the largest step that adds at most 1%."""
        allowed = _SHARE * self.trustees * self.trustee_variance / (self.clients + self.trustees)
        step = max(math.sqrt(12 * allowed), _MARGIN * self.finest_step(reach))
        span = self.upload_range(reach)
        return next(width for width in WIDTHS if largest_level(width) * step >= span), step
