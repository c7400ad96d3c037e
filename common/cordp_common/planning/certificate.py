"""A lower bound on the effective variance of a sparse pair graph, whoever colludes.

The honest noise has covariance Σ = aI + bL, with L the Laplacian among the m honest clients, and
client i is hidden by 1/(Σ⁻¹)ᵢᵢ. docs/privacy.md derives the bound.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from cordp_common.arrays import Floats
from cordp_common.planning import complete
from cordp_common.planning.graph import PairGraph, TypicalGraph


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
        return complete.effective_variance(own_variance, pair_variance, graph.clients - colluders)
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
