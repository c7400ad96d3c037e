"""Noise on a sparse pair graph: the best variances for a degree, and the choice of degree."""

from collections.abc import Callable

import numpy as np

from cordp_common.planning import complete
from cordp_common.planning.certificate import Certificate, certify
from cordp_common.planning.graph import PairGraph, TypicalGraph, expander
from cordp_common.planning.settings import Settings

# Pair terms are float32. Up to this b/a their rounding stays far below the own noise, which
# therefore hides it.
MAX_PAIR_RATIO = 1e8
AUTO_COMPLETE_UP_TO = 128
AUTO_TOLERANCE = 1.10
_EXACT_SEARCH_UP_TO = 2**14

_Graph = PairGraph | TypicalGraph


def optimal_variances(settings: Settings, graph: _Graph) -> tuple[float, float] | None:
    """The certified own and pair variance with the least error, or None without a certificate."""
    failure = settings.placement_delta / settings.rounds  # a live cohort is placed every round
    certificate = certify(graph, settings.max_colluders, failure)
    if certificate is None:
        return None
    ratio = _best_ratio(certificate, _pairs_cut_per_responder(settings, graph))
    own_variance = settings.gaussian_variance * certificate.worst_inverse(ratio)
    return own_variance, own_variance * ratio


def complete_variances(settings: Settings) -> tuple[float, float]:
    """The best own and pair variance on the complete graph, which a sparse one is held against."""
    responders = settings.clients - settings.absent_neighbours
    return complete.optimal_variances(
        settings.gaussian_variance, settings.clients, responders, settings.max_colluders
    )


def automatic_degree(settings: Settings) -> int | None:
    """About the least degree within 10% of the complete graph's error, or None to use that."""
    if settings.clients <= AUTO_COMPLETE_UP_TO:
        return None
    variances = complete_variances(settings)
    limit = AUTO_TOLERANCE * _error(settings, PairGraph(settings.clients), *variances)
    return _least_degree(settings, lambda error: error <= limit)


def certifiable_degree(settings: Settings) -> int | None:
    """About the least degree that has a certificate at all."""
    return _least_degree(settings, lambda _: True)


def _least_degree(settings: Settings, is_good: Callable[[float], bool]) -> int | None:
    clients = settings.clients

    def qualifies(graph: _Graph) -> bool:
        variances = optimal_variances(settings, graph)
        return variances is not None and is_good(_error(settings, graph, *variances))

    trial = expander if clients <= _EXACT_SEARCH_UP_TO else TypicalGraph
    most = (clients - 2) // 2
    too_few = 0 if settings.random_placement else settings.max_colluders // 2
    offsets = _least(lambda count: qualifies(trial(clients, 2 * count)), too_few, most)
    while offsets <= most:  # the real graph has the last word
        if qualifies(expander(clients, 2 * offsets)):
            return 2 * offsets
        offsets += 1 + offsets // 50
    return None


def _least(is_enough: Callable[[int], bool], low: int, most: int) -> int:
    """Doubles, then bisects to 2%, in low + 1..most. Returns more than `most` if none is enough."""
    high = min(most, max(16, 4 * low))
    while high <= low or not is_enough(high):
        if high == most:
            return most + 1
        low, high = high, min(most, 2 * high)
    while high - low > max(1, high // 50):
        middle = (low + high) // 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high


def _pairs_cut_per_responder(settings: Settings, graph: _Graph) -> float:
    return graph.degree * settings.absent_neighbours / (settings.clients - 1)


def _error(settings: Settings, graph: _Graph, own: float, pair: float) -> float:
    return own + pair * _pairs_cut_per_responder(settings, graph)


def _best_ratio(certificate: Certificate, cut: float) -> float:
    """The b/a that minimises a + b·cut, by a grid that narrows three times."""
    counts = np.linspace(certificate.fewest_neighbours, certificate.most_neighbours, 5).round()
    low, high = 1e-12, MAX_PAIR_RATIO / 2
    for _ in range(3):
        ratios = np.geomspace(low, high, 101)
        own = certificate.inverse_bound(ratios[:, None], counts).max(axis=1)
        if cut:
            best = int(np.argmin(own * (1 + ratios * cut)))
        else:  # more pair noise always helps, so stop where the complete graph does
            enough = (1 + complete.NO_DROPOUT_SLACK) / certificate.honest
            best = min(int(np.count_nonzero(own > enough)), 100)
        low, high = ratios[max(best - 1, 0)], ratios[min(best + 1, 100)]
    return float(ratios[best])
