"""Adaptive clipping (Andrew et al., arXiv:1905.03871), inside the one noised upload.

A node sends (√(1 − γ)·clip(u, r)/r, ±√γ)·C, for its update u, the round's norm r, and the plan's
radius C. The sign says whether u was clipped. That is in the ball of radius C whatever r and γ
are, and it is clipped to C again before the noise, so the guarantee depends on neither.

Zero-out compares an update with the zero update, and its noise covers a distance of C. So there the
zero update has no sign, and is sent as the zero vector. With a sign it would lie √(1 + 3γ)·C from a
clipped update.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from cordp_common.arrays import Floats
from cordp_common.errors import ConfigError
from cordp_common.limits import number
from cordp_common.masking import encoding
from cordp_common.planning.budget import CLIP_RANGE
from cordp_common.planning.plan import Plan

_PART_RANGE = (1e-6, 0.9)
# The most that the count takes unasked. It adds 5% to the update's noise.
_DEFAULT_PART = 0.1
# Under zero-out, an update below this part of the norm is zero: it is only the weights' rounding.
_NEGLIGIBLE = 1e-4


@dataclass(frozen=True, kw_only=True)
class Clipping:
    """One round's r, and γ: the part of the squared radius that the clipped count takes."""

    norm: float
    count_part: float

    def check(self, plan: Plan) -> None:
        number("the round's clipping norm", self.norm, CLIP_RANGE[0], plan.clip)
        number("the clipped count's part of the upload", self.count_part, *_PART_RANGE)

    def pack(self, update: Floats, plan: Plan) -> Floats:
        """A node's vector, which is one value longer than its update."""
        length = encoding.norm(update)
        if plan.adjacency == "zero-out" and length <= _NEGLIGIBLE * self.norm:
            return np.zeros(update.size + 1)
        sign = 1 if length > self.norm else -1
        scaled = encoding.clipped(update, self.norm) * self.gain(plan)
        return np.append(scaled, sign * math.sqrt(self.count_part) * plan.clip)

    def unpack(self, mean: Floats, plan: Plan) -> tuple[Floats, float]:
        """The mean clipped update, and the share of updates that were clipped, both with noise."""
        sign = float(mean[-1]) / (math.sqrt(self.count_part) * plan.clip)
        return mean[:-1] / self.gain(plan), min(1.0, max(0.0, (sign + 1) / 2))

    def gain(self, plan: Plan) -> float:
        """What an update is multiplied by for the upload."""
        return math.sqrt(1 - self.count_part) * plan.clip / self.norm


@dataclass(frozen=True, kw_only=True)
class Adaptation:
    """How the server moves the norm. The names and defaults are those of Flower's DP wrappers."""

    initial_clipping_norm: float = 0.1
    target_clipped_quantile: float = 0.5
    clip_norm_lr: float = 0.2
    clipped_count_stddev: float | None = None

    def __post_init__(self) -> None:
        number("initial_clipping_norm", self.initial_clipping_norm, *CLIP_RANGE)
        number("target_clipped_quantile", self.target_clipped_quantile, 0, 1)
        number("clip_norm_lr", self.clip_norm_lr, 1e-6, 100)
        if self.clipped_count_stddev is not None:
            number("clipped_count_stddev", self.clipped_count_stddev, 1e-100, 1e100)

    def __str__(self) -> str:
        return (
            f"adaptive clipping from norm {self.initial_clipping_norm:g}, towards a clipped share "
            f"of {self.target_clipped_quantile:g}, at rate {self.clip_norm_lr:g}"
        )

    def first(self, plan: Plan) -> Clipping:
        norm = min(float(self.initial_clipping_norm), plan.clip)
        return Clipping(norm=norm, count_part=max(_PART_RANGE[0], self._count_part(plan)))

    def after(self, clipping: Clipping, share: float, weight: float, plan: Plan) -> Clipping:
        """The next round's clipping: the norm grows if more than the target share was clipped."""
        rate = weight * self.clip_norm_lr
        norm = clipping.norm * math.exp(rate * (share - self.target_clipped_quantile))
        return replace(clipping, norm=min(plan.clip, max(CLIP_RANGE[0], norm)))

    def _count_part(self, plan: Plan) -> float:
        # The noise in the count if it had the whole upload: each node moves the sum by 2C.
        least = plan.planned_responders * math.sqrt(plan.mse_unbiased / plan.dim) / (2 * plan.clip)
        if self.clipped_count_stddev is None:
            return min(_DEFAULT_PART, (least / (plan.clients / 20)) ** 2)
        if self.clipped_count_stddev < (needed := least / math.sqrt(_PART_RANGE[1])):
            raise ConfigError(
                f"a clipped_count_stddev of {self.clipped_count_stddev:g} leaves no budget for the "
                f"updates; raise it well above {needed:.3g}, or leave it out"
            )
        return min(_PART_RANGE[1], (least / self.clipped_count_stddev) ** 2)
