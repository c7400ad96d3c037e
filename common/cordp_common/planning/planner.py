"""Makes plans: chooses the pair graph, the noise and the encoding for given settings."""

import math
from dataclasses import replace
from functools import lru_cache

from cordp_common.checks import whole
from cordp_common.errors import ConfigError
from cordp_common.masking import encoding
from cordp_common.planning import complete, sparse
from cordp_common.planning.graph import PairGraph, expander
from cordp_common.planning.plan import Degree, Plan
from cordp_common.planning.settings import MAX_PLANNED_CLIENTS, Settings

# Keeps the effective variance at or above s² after rounding.
_ROUND_UP = 1 + 1e-13


def plan(
    *,
    clients: int,
    dim: int,
    epsilon: float,
    min_responders: int | None = None,
    max_colluders: int | None = None,
    delta: float = 1e-5,
    clip: float = 1.0,
    rounds: int = 1,
    degree: Degree = "auto",
    random_placement: bool = False,
) -> Plan:
    """The plan that is (ε, δ)-private over all rounds with the least error at `min_responders`.

    `min_responders` defaults to 90% of `clients`, rounded up, and `max_colluders` to 5%, rounded
    down. Raises ConfigError for impossible settings.
    """
    clients = whole("clients", clients, 1, MAX_PLANNED_CLIENTS)
    if degree not in ("auto", "full"):
        degree = whole("degree, if not 'auto' or 'full',", degree, 0, MAX_PLANNED_CLIENTS)
    settings = Settings(
        clients=clients,
        min_responders=-(-9 * clients // 10) if min_responders is None else min_responders,
        max_colluders=clients // 20 if max_colluders is None else max_colluders,
        dim=dim,
        epsilon=epsilon,
        delta=delta,
        clip=clip,
        rounds=rounds,
        random_placement=bool(random_placement),
    )
    return _plan(settings, degree)


def replan(base: Plan, clients: int, min_responders: int) -> Plan:
    """`base` for another number of clients, with the same budget and colluders."""
    if (clients, min_responders) == (base.clients, base.min_responders):
        return base
    settings = replace(Settings(**base.settings()), clients=clients, min_responders=min_responders)
    try:
        return _plan(settings, base.degree_choice)
    except ConfigError:  # the degree asked for has no certificate at this size
        return _plan(settings, "auto")


def cohort_threshold(base: Plan, clients: int) -> int:
    """t for a live cohort of `clients`: the base plan's ratio t/n, rounded up."""
    return -(-base.min_responders * clients // base.clients)


@lru_cache(maxsize=32)
def _plan(settings: Settings, choice: Degree) -> Plan:
    graph, (own, pair) = _graph_and_variances(settings, choice)
    own, pair = own * _ROUND_UP, pair * _ROUND_UP
    width, step = encoding.choose(settings.clip, math.sqrt(own + graph.degree * pair), own)
    return Plan(
        **settings.settings(),
        own_variance=own,
        pair_variance=pair,
        offsets=graph.offsets,
        bytes_per_value=width,
        step=step,
        degree_choice=choice,
    )


def _graph_and_variances(
    settings: Settings, choice: Degree
) -> tuple[PairGraph, tuple[float, float]]:
    clients = settings.clients
    degree = sparse.automatic_degree(settings) if choice == "auto" else choice
    if not isinstance(degree, int) or degree >= clients - 1:
        return PairGraph(clients), complete.optimal_variances(
            settings.gaussian_variance, clients, settings.min_responders, settings.max_colluders
        )
    if degree % 2 or not degree:
        raise ConfigError(
            f"a sparse degree is even and positive, not {degree}; {_advice(settings)}"
        )
    graph = expander(clients, degree)
    if (variances := sparse.optimal_variances(settings, graph)) is None:
        raise ConfigError(
            f"degree {degree} cannot be certified against {settings.max_colluders} colluders "
            f"among {clients} clients; {_advice(settings)}"
        )
    return graph, variances


def _advice(settings: Settings) -> str:
    least = sparse.certifiable_degree(settings)
    return f"degree {settings.clients - 1 if least is None else least} can be used, or 'auto'"
