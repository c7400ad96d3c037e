"""The pair graph, and how well its noise hides a client from the server and its colluders.

The honest noise has covariance Σ = aI + bL, with L the Laplacian among the m honest clients, own
variance a and pair variance b. Client i is hidden by 1/(Σ⁻¹)ᵢᵢ. That is exact for the complete
graph, and a sparse one has a certificate: a lower bound, which docs/privacy.md derives.

The paper's σ² and ρ are for display only, because recovering a from them cancels badly.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cordp_common.arrays import Floats, Ints
from cordp_common.errors import ConfigError

_PUBLIC_SEED = 20240703

# With no dropouts planned the optimum has infinite pair noise. Stop this far short of it.
NO_DROPOUT_SLACK = 1e-3


@dataclass(frozen=True)
class PairGraph:
    """A ring on which p is paired with p ± o for each offset o. No offsets means all pairs."""

    clients: int
    offsets: tuple[int, ...] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.offsets is None:
            return
        largest = (self.clients - 1) // 2
        steps = np.diff(np.array([0, *self.offsets, largest + 1]))
        if not self.offsets or (steps <= 0).any():
            raise ConfigError(f"offsets must be increasing numbers from 1 to {largest}")

    @property
    def degree(self) -> int:
        """k, the number of neighbours of every position."""
        return self.clients - 1 if self.offsets is None else 2 * len(self.offsets)

    def neighbours(self, position: int) -> Ints:
        """The positions paired with `position`, in increasing order."""
        if self.offsets is None:
            return np.delete(np.arange(self.clients), position)
        return np.sort((position + self._shifts) % self.clients)

    def cut(self, responded: NDArray[np.bool_]) -> int:
        """The number of pairs with exactly one responder, whose noise therefore stays."""
        count = int(np.count_nonzero(responded))
        if self.offsets is None:
            return count * (self.clients - count)
        overlaps = np.fft.irfft(np.abs(np.fft.rfft(responded)) ** 2, self.clients)
        return count * self.degree - int(np.rint(overlaps[self._shifts]).sum())

    def expected_cut(self, responders: int) -> float:
        """The mean cut over responder sets of this size."""
        return self.degree * responders * (self.clients - responders) / max(self.clients - 1, 1)

    def is_as_strong_as(self, other: "PairGraph") -> bool:
        """Whether it is complete, or has at least the other's degree and spectral gap.

        The gap, k − μ, bounds the colluders that the certificate withstands.
        """
        if self.offsets is None or self == other:
            return True
        gap, other_gap = (graph.degree - graph.second_eigenvalue for graph in (self, other))
        return self.degree >= other.degree and gap >= other_gap

    @cached_property
    def second_eigenvalue(self) -> float:
        """μ, the second-largest adjacency eigenvalue, rounded up."""
        if self.offsets is None:
            return -1.0
        first_row = np.zeros(self.clients)
        first_row[self._shifts] = 1
        return float(np.fft.rfft(first_row).real[1:].max()) + 1e-10 * self.degree

    @cached_property
    def _shifts(self) -> Ints:
        offsets = np.array(self.offsets, dtype=np.int64)
        return np.concatenate([offsets, -offsets])


@dataclass(frozen=True)
class TypicalGraph:
    """The figures to expect of a random graph, for searches where an FFT a step is too slow."""

    clients: int
    degree: int

    @property
    def second_eigenvalue(self) -> float:
        """About the largest of n/2 normal values, each of variance k(1 − k/n)."""
        variance = self.degree * (1 - self.degree / self.clients)
        return math.sqrt(2 * variance * math.log(self.clients / 2))


@lru_cache(maxsize=4)
def expander(clients: int, degree: int) -> PairGraph:
    """The best-connected of a few graphs of this degree drawn from the public seed."""
    draws = 8 if clients <= 2**18 else 2
    graphs = (_draw(clients, degree, index) for index in range(draws))
    return min(graphs, key=lambda graph: graph.second_eigenvalue)


def _draw(clients: int, degree: int, index: int) -> PairGraph:
    # RandomState, because only its stream is the same in every NumPy version.
    order = np.random.RandomState(_PUBLIC_SEED + index).permutation((clients - 1) // 2)
    return PairGraph(clients, tuple(np.sort(order[: degree // 2] + 1).tolist()))


def complete_effective_variance(own_variance: float, pair_variance: float, honest: int) -> float:
    """Variance hiding one client from a server that sees every other upload (Lemma 1)."""
    ratio = pair_variance / own_variance
    return own_variance * (1 + honest * ratio) / (1 + ratio)


def complete_optimum(
    gaussian_variance: float, clients: float, min_responders: float, max_colluders: float
) -> tuple[float, float]:
    """The own and pair variance with the least error at `min_responders` (Theorem 1).

    That minimises a + (n − t)b, so a fraction n − t serves for an expected number of dropouts.
    """
    honest, absent = clients - max_colluders, clients - min_responders
    if honest == 1 or min_responders <= max_colluders:
        return gaussian_variance, 0.0
    # λ/a, where λ = a + mb is the honest covariance's eigenvalue away from the sum.
    spread = (honest - 1) / NO_DROPOUT_SLACK
    if absent:
        best = math.sqrt((honest - 1) * (min_responders - max_colluders) / absent)
        spread = min(spread, max(1.0, best))
    own_variance = gaussian_variance * (1 + (honest - 1) / spread) / honest
    return own_variance, own_variance * (spread - 1) / honest


@dataclass(frozen=True)
class Certificate:
    """What holds for every honest client: its honest neighbours, and L's spectral gap."""

    honest: int
    fewest_neighbours: int
    most_neighbours: int
    gap: float

    def inverse_bound(self, ratio: Floats | float, neighbours: Floats | float) -> Floats:
        """A bound on a·(Σ⁻¹)ᵢᵢ at b/a = `ratio`: Gauss–Radau with a node at the gap."""
        count = np.asarray(neighbours, dtype=np.float64)
        weight = 1 - 1 / self.honest
        mean = count / weight
        variance = mean * (self.honest - 1 - count) / (self.honest - 1)  # (h² + h)/w − mean²
        distance = np.maximum(mean - self.gap, 1e-9)
        at_gap = np.where(variance > 0, variance / (variance + distance**2), 1.0)
        far_node = mean + variance / distance
        rest = at_gap / (1 + ratio * self.gap) + (1 - at_gap) / (1 + ratio * far_node)
        return np.asarray(1 / self.honest + weight * rest)

    def worst_inverse(self, ratio: float) -> float:
        """The largest `inverse_bound` over every possible number of honest neighbours."""
        counts = np.arange(self.fewest_neighbours, self.most_neighbours + 1, dtype=np.float64)
        return float(self.inverse_bound(ratio, counts).max())


def certify(
    graph: PairGraph | TypicalGraph, colluders: int, failure: float = 0.0
) -> Certificate | None:
    """The certificate, or None if the honest clients might not be connected well enough.

    With `failure` = 0 it holds for any colluders. Otherwise it holds except with that
    probability, for colluders fixed before a uniformly random placement.
    """
    nearby = colluders
    if failure:
        nearby = _colluding_neighbours(graph.clients, colluders, graph.degree, failure)
    honest, fewest = graph.clients - colluders, graph.degree - nearby
    if fewest < 1 or fewest <= graph.second_eigenvalue:
        return None
    most = min(graph.degree, honest - 1)
    return Certificate(honest, fewest, most, gap=fewest - graph.second_eigenvalue)


@lru_cache(maxsize=64)
def effective_variance(
    graph: PairGraph, own_variance: float, pair_variance: float, colluders: int, failure: float
) -> float:
    """The variance certain to hide each honest client. Its own noise always does."""
    if graph.offsets is None:
        return complete_effective_variance(own_variance, pair_variance, graph.clients - colluders)
    certificate = certify(graph, colluders, failure)
    if certificate is None:
        return own_variance
    return own_variance / certificate.worst_inverse(pair_variance / own_variance)


def _colluding_neighbours(clients: int, colluders: int, degree: int, failure: float) -> int:
    """The least j with n·P[Hypergeometric(n − 1, c, k) > j] ≤ `failure`."""
    others = clients - 1
    counts = np.arange(max(0, degree - others + colluders), min(colluders, degree) + 1)
    log_mass = (
        _log_choose(colluders, counts)
        + _log_choose(others - colluders, degree - counts)
        - _log_choose(others, degree)
    )
    log_at_least = np.logaddexp.accumulate(log_mass[::-1])[::-1]
    # The 1e-6 outweighs the rounding of log-gamma at the largest n.
    likely = log_at_least + 1e-6 > np.log(failure / clients)
    return int(counts[likely][-1])


def _log_choose(total: int, chosen: ArrayLike) -> Floats:
    from scipy.special import gammaln

    chosen = np.asarray(chosen)
    return np.asarray(gammaln(total + 1) - gammaln(chosen + 1) - gammaln(total - chosen + 1))


@dataclass(frozen=True, kw_only=True)
class PairNoise:
    """Own variance a, and a stream of variance b for each pair of the graph."""

    graph: PairGraph
    own_variance: float
    pair_variance: float

    @property
    def degree(self) -> int:
        """The number of streams that a client shares."""
        return self.graph.degree

    @property
    def covariance(self) -> float:
        """Between two neighbours' noise."""
        return -self.pair_variance

    @property
    def most_colluders(self) -> int:
        return self.graph.clients - 1

    def effective_variance(self, colluders: int, failure: float = 0.0) -> float:
        """The variance that hides each honest client, except with probability `failure`."""
        return effective_variance(
            self.graph, self.own_variance, self.pair_variance, colluders, failure
        )

    def sum_variance(self, responders: int, step: float, cut: float | None = None) -> float:
        """Of each value of the sum, when `cut` pairs have one responder; by default their mean."""
        if cut is None:
            cut = self.graph.expected_cut(responders)
        return responders * (self.own_variance + step**2 / 12) + cut * self.pair_variance
