"""A plan: a budget and a cohort, with the noise and the encoding that were chosen for them."""

import hashlib
import math
import struct
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from cordp_common.errors import ConfigError
from cordp_common.limits import number, whole
from cordp_common.masking.encoding import WIDTHS
from cordp_common.planning.budget import MAX_PAIR_RATIO, MAX_PLANNED_CLIENTS, Budget
from cordp_common.planning.graph import PairGraph, PairNoise
from cordp_common.planning.trustees import TRUSTEES_RANGE, TrusteeNoise

Degree = int | Literal["auto", "full"]

_EXTENSION_LABEL = b"cordp/v2/plan"
_TRUSTEES_LABEL = b"cordp/v3/plan"


@dataclass(frozen=True, kw_only=True)
class Settings(Budget):
    """What a user asks for: a budget, for n clients with t responders and c colluders."""

    clients: int
    min_responders: int
    max_colluders: int
    expected_dropout_rate: float | None = None
    """p, a seated client's chance of not uploading. With it, t is only the quorum."""
    trustees: int | None = None
    """h, if clients share their noise with trustees. Then c counts trustees, not clients."""

    @property
    def honest(self) -> int:
        """m, the number of clients that do not collude; or g, that of the trustees."""
        return (self.trustees or self.clients) - self.max_colluders

    @property
    def absent_neighbours(self) -> float:
        """D, the dropouts that the noise is tuned for, among the others than one responder."""
        if self.expected_dropout_rate is None:
            return self.clients - self.min_responders
        return (self.clients - 1) * self.expected_dropout_rate

    @property
    def planned_responders(self) -> int:
        """t; or with an expected rate, the likeliest number of responders."""
        if self.expected_dropout_rate is None:
            return self.min_responders
        return max(1, min(self.clients, int((self.clients + 1) * (1 - self.expected_dropout_rate))))

    def settings(self) -> dict[str, Any]:
        """The settings by name, as `cordp.plan` takes them."""
        names = (field.name for field in fields(Settings) if field.name != "noise_multiplier")
        return {name: getattr(self, name) for name in names}

    def _checked(self) -> dict[str, object]:
        clients = whole("clients", self.clients, 1, MAX_PLANNED_CLIENTS)
        checked: dict[str, object] = {
            "clients": clients,
            "min_responders": whole("min_responders", self.min_responders, 1, clients),
            "max_colluders": whole("max_colluders", self.max_colluders, 0, MAX_PLANNED_CLIENTS),
        }
        if (rate := self.expected_dropout_rate) is not None:
            checked["expected_dropout_rate"] = number("expected_dropout_rate", rate, 0, 0.99)
        if self.trustees is not None:
            checked["trustees"] = whole("trustees", self.trustees, *TRUSTEES_RANGE)
        return checked | super()._checked()

    def _check_combination(self) -> None:
        if self.trustees is not None:
            if not 1 <= self.max_colluders < self.trustees:
                raise ConfigError(
                    f"with {self.trustees} trustees, max_colluders counts trustees and must be "
                    f"from 1 to {self.trustees - 1}, not {self.max_colluders}"
                )
            if self.random_placement:
                raise ConfigError("with trustees there is no roster, so no random_placement")
        elif self.max_colluders >= self.min_responders:
            raise ConfigError(
                f"max_colluders ({self.max_colluders}) must be below min_responders "
                f"({self.min_responders}): at least one responder has to be honest"
            )
        super()._check_combination()


@dataclass(frozen=True, kw_only=True)
class Plan(Settings):
    """All that is public about a round. A well-formed plan need not be private: clients check."""

    own_variance: float
    pair_variance: float
    offsets: tuple[int, ...] | None = field(repr=False)
    bytes_per_value: int
    step: float
    trustee_variance: float | None = None
    """w, of the noise that each trustee adds."""
    # How the degree was asked for, kept for planning another cohort. Clients are not told.
    degree_choice: Degree = field(default="auto", repr=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        number("own_variance", self.own_variance, 1e-250, 1e250)
        number("pair_variance", self.pair_variance, 0, MAX_PAIR_RATIO * self.own_variance)
        number("step", self.step, 1e-150, 1e150)
        if self.bytes_per_value not in WIDTHS:
            raise ConfigError(f"bytes_per_value must be 1, 2, 4 or 8, not {self.bytes_per_value}")
        if self.sample_rate < 1 and self.noise_multiplier is None:
            raise ConfigError("a plan that samples rows needs a noise_multiplier")
        if (self.trustees is None) != (self.trustee_variance is None):
            raise ConfigError("a plan has both trustees and a trustee_variance, or neither")
        if self.trustee_variance is not None:
            least = max(self.pair_variance / MAX_PAIR_RATIO, 1e-250)
            number("trustee_variance", self.trustee_variance, least, 1e250)
            if self.offsets is not None:
                raise ConfigError("a plan with trustees has no pair graph, so no offsets")
        _ = self.noise  # checks the offsets

    @cached_property
    def noise(self) -> PairNoise | TrusteeNoise:
        """The way to mask: with neighbours on a pair graph, or with trustees."""
        own, pair = self.own_variance, self.pair_variance
        if self.trustees is None or self.trustee_variance is None:
            return PairNoise(graph=self.graph, own_variance=own, pair_variance=pair)
        return TrusteeNoise(
            clients=self.clients,
            trustees=self.trustees,
            own_variance=own,
            pair_variance=pair,
            trustee_variance=self.trustee_variance,
        )

    @cached_property
    def graph(self) -> PairGraph:
        """Which clients share noise. Raises ConfigError for a plan with trustees."""
        if self.trustees is not None:
            raise ConfigError("a plan with trustees has no pair graph")
        return PairGraph(self.clients, self.offsets)

    @property
    def degree(self) -> int:
        """The number of neighbours of each client, or of trustees."""
        return self.noise.degree

    @property
    def sigma2(self) -> float:
        """The paper's σ²: the variance of one client's noise."""
        return self.own_variance + self.degree * self.pair_variance

    @property
    def rho(self) -> float:
        """The paper's ρ: the correlation between two neighbours' noise."""
        return self.noise.covariance / self.sigma2 or 0.0

    @property
    def upload_bytes(self) -> int:
        """The size of one client's upload in one round."""
        return self.dim * self.bytes_per_value

    def effective_variance(self, colluders: int | None = None, *, placed: bool = True) -> float:
        """The variance certain to hide a client from the server and `colluders` (default c).

        `placed=False` drops the assumption of an honest random placement, if the plan makes it.
        """
        if colluders is None:
            colluders = self.max_colluders
        whole("colluders", colluders, 0, self.noise.most_colluders)
        failure = self.placement_delta / self.rounds if placed else 0.0
        return self.noise.effective_variance(colluders, failure)

    def epsilon_against(self, colluders: int) -> float:
        """The total ε, at the plan's δ, if so many clients, or trustees, side with the server."""
        return self.epsilon_at(self.effective_variance(colluders))

    def for_panel(self, size: int) -> "Plan":
        """The plan of a round that uses only `size` of the h trustees, with the same guarantee.

        Any c trustees may collude, so only size − c of the panel are sure to be honest. Every
        variance grows by κ = (h − c)/(size − c) to make up for that, and the step by √κ, so that
        the width still holds the range. Signatures and ledgers keep the whole plan.
        """
        if self.trustees is None or self.trustee_variance is None:
            raise ConfigError("only a plan with trustees has panels")
        size = whole("the size of a panel", size, self.max_colluders + 1, self.trustees)
        if size == self.trustees:
            return self
        kappa = self.honest / (size - self.max_colluders)
        return replace(
            self,
            trustees=size,
            own_variance=kappa * self.own_variance,
            pair_variance=kappa * self.pair_variance,
            trustee_variance=kappa * self.trustee_variance,
            step=math.sqrt(kappa) * self.step,
        )

    def scale(self, responders: int, alpha: float = 1.0) -> float:
        """What turns the sum of the uploads' integers into the estimate."""
        return alpha * self.step / self.divisor(responders)

    def unbiased_mse(self, responders: int, cut: float | None = None) -> float:
        """v, the MSE of the plain mean. `cut` defaults to its mean for this many responders."""
        whole("responders", responders, 1, self.clients)
        variance = self.noise.sum_variance(responders, self.step, cut)
        return self.dim * variance / self.divisor(responders) ** 2

    def optimal_mse(self, responders: int) -> float:
        """The worst-case MSE of the optimal decoder (Proposition 1)."""
        unbiased = self.unbiased_mse(responders)
        return self.shrinkage(unbiased) * unbiased

    @cached_property
    def mse_expected(self) -> float | None:
        """The plain mean's MSE, averaged over rounds with a result at the expected dropout rate."""
        if (rate := self.expected_dropout_rate) is None:
            return None
        if not rate:
            return self.unbiased_mse(self.clients)
        from scipy.special import gammaln

        n, likeliest = self.clients, self.planned_responders
        spread = 20 + int(8 * math.sqrt(n * rate * (1 - rate)))
        counts = np.arange(max(1, likeliest - spread), min(n, likeliest + spread) + 1)
        logs = counts * math.log(1 / rate - 1) - gammaln(counts + 1) - gammaln(n - counts + 1)
        errors = [self.unbiased_mse(count) for count in counts.tolist()]
        return float(np.average(errors, weights=np.exp(logs - logs.max())))

    @property
    def mse_unbiased(self) -> float:
        return self.mse_expected or self.unbiased_mse(self.min_responders)

    @property
    def mse_optimal(self) -> float:
        return self.shrinkage(self.mse_unbiased) * self.mse_unbiased

    @property
    def mse_ldp(self) -> float:
        return self.local_mse(self.planned_responders)

    @property
    def mse_cdp(self) -> float:
        return self.central_mse(self.planned_responders)

    @property
    def dropout_warning(self) -> str | None:
        """What to tell the user about a plan that allows for no dropout."""
        if self.trustees or self.absent_neighbours or not self.pair_variance:
            return None
        cure = "lower min_responders"
        if self.expected_dropout_rate is not None:
            cure = "raise expected_dropout_rate"
        factor = self.unbiased_mse(self.clients - 1) / self.mse_unbiased
        return (
            f"this plan needs all {self.clients} clients: one dropout makes the unbiased error "
            f"{math.floor(factor):,} times larger; {cure} to allow for dropouts"
        )

    @cached_property
    def digest(self) -> bytes:
        """SHA-256 of the plan's canonical bytes, which docs/protocol.md specifies."""
        offsets = self.offsets or ()
        counts = (self.clients, self.min_responders, self.max_colluders, self.dim, self.rounds)
        choices = (self.random_placement, self.bytes_per_value, len(offsets))
        budget = (self.epsilon, self.delta, self.clip)
        noise = (self.own_variance, self.pair_variance, self.step)
        packed = struct.pack(f"<8Q6d{len(offsets)}Q", *counts, *choices, *budget, *noise, *offsets)
        packed += self._extension()
        if self.trustees is not None:
            packed += _TRUSTEES_LABEL + struct.pack("<Qd", self.trustees, self.trustee_variance)
        return hashlib.sha256(packed).digest()

    def _extension(self) -> bytes:
        """The fields that change what a guarantee or an upload means, if any is in use."""
        if self.adjacency == "replace" and self.max_participations is None:
            return b""
        counts = (self.rows or 0, self.max_rows or 0, self.max_participations or 0)
        packed = struct.pack("<3Q2d", *counts, self.sample_rate, self.noise_multiplier or 0.0)
        return _EXTENSION_LABEL + packed + self.adjacency.encode()

    def summary(self) -> dict[str, Any]:
        """The plan as JSON values. Errors are for the dropouts that it is tuned for."""
        names = (
            "gaussian_variance own_variance pair_variance sigma2 rho degree offsets "
            "bytes_per_value step upload_bytes mse_optimal mse_unbiased mse_ldp mse_cdp "
            "mse_expected sensitivity noise_multiplier trustee_variance"
        )
        return self.settings() | {name: getattr(self, name) for name in names.split()}
