"""Noise on the complete pair graph: the paper's Lemma 1 and Theorem 1.

Everything is in own variance a and pair variance b. The paper's σ² and ρ are for display only,
because recovering a from them cancels badly.
"""

import math

# With no dropouts planned the optimum has infinite pair noise. Stop this far short of it.
NO_DROPOUT_SLACK = 1e-3


def effective_variance(own_variance: float, pair_variance: float, honest: int) -> float:
    """Variance hiding one client from a server that sees every other upload (Lemma 1)."""
    ratio = pair_variance / own_variance
    return own_variance * (1 + honest * ratio) / (1 + ratio)


def optimal_variances(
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
