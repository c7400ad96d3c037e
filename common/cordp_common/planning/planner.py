"""Makes plans: chooses the noise, the encoding and any pair graph for given settings."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np

from cordp_common.errors import ConfigError
from cordp_common.limits import whole
from cordp_common.masking import encoding
from cordp_common.planning import accounting
from cordp_common.planning import graph as complete
from cordp_common.planning.budget import MAX_PAIR_RATIO, MAX_PLANNED_CLIENTS, Adjacency
from cordp_common.planning.graph import Certificate, PairGraph, TypicalGraph, certify, expander
from cordp_common.planning.plan import Degree, Plan, Settings
from cordp_common.planning.trustees import TRUSTEES_RANGE, TrusteeNoise, default_colluders

ROW_DROPOUT_RATE = 0.002
UNKNOWN_ROWS_CAP = 10**8

# Keeps the effective variance at or above s² after rounding.
_ROUND_UP = 1 + 1e-13

AUTO_COMPLETE_UP_TO = 128
AUTO_TOLERANCE = 1.10
_EXACT_SEARCH_UP_TO = 2**14

_Graph = PairGraph | TypicalGraph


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
    expected_dropout_rate: float | None = None,
    adjacency: Adjacency = "replace",
    rows: int | None = None,
    sample_rate: float = 1.0,
    max_rows: int | None = None,
    max_participations: int | None = None,
    trustees: int | None = None,
) -> Plan:
    """The plan that is (ε, δ)-private over all rounds with the least error.

    That is the error at `min_responders`; or with `expected_dropout_rate`, the mean error at that
    rate. `min_responders` defaults to 90% of `clients`, rounded up, and `max_colluders` to 5%,
    rounded down. For rows, the rate defaults to 0.002, and there is at least one colluder from
    three clients up.

    With `trustees`, clients share their noise with that many trustees instead of each other.
    Dropouts then cost nothing, and `max_colluders` counts trustees: by default the most that are
    fewer than half, and at least one. Raises ConfigError for impossible settings.
    """
    clients = whole("clients", clients, 1, MAX_PLANNED_CLIENTS)
    if degree not in ("auto", "full"):
        degree = whole("degree, if not 'auto' or 'full',", degree, 0, MAX_PLANNED_CLIENTS)
    is_rows = adjacency == "row"
    if trustees is not None:
        trustees = whole("trustees", trustees, *TRUSTEES_RANGE)
        if degree != "auto":
            raise ConfigError("with trustees there is no pair graph, so leave degree out")
    if max_colluders is None and trustees:
        max_colluders = default_colluders(trustees)
    elif max_colluders is None:
        max_colluders = usual_colluders(clients, adjacency)
    if expected_dropout_rate is None and is_rows and not trustees:
        expected_dropout_rate = ROW_DROPOUT_RATE
    settings = Settings(
        clients=clients,
        min_responders=-(-9 * clients // 10) if min_responders is None else min_responders,
        max_colluders=max_colluders,
        dim=dim,
        epsilon=epsilon,
        delta=delta,
        clip=clip,
        rounds=rounds,
        random_placement=bool(random_placement),
        expected_dropout_rate=expected_dropout_rate,
        adjacency=adjacency,
        rows=rows,
        sample_rate=sample_rate,
        max_rows=max_rows,
        max_participations=max_participations,
        trustees=trustees,
    )
    return _plan(_for_rows(settings) if is_rows else settings, degree)


def usual_colluders(clients: int, adjacency: Adjacency) -> int:
    """The default number of colluding clients: 5%, and for rows at least one of three or more."""
    return max(clients // 20, int(adjacency == "row" and clients >= 3))


def with_trustees(base: Plan, trustees: int) -> Plan:
    """The plan for the same clients and budget, with this many trustees and their default c."""
    settings = replace(
        _resized(base, base.clients, base.min_responders),
        trustees=trustees,
        max_colluders=default_colluders(trustees),
        random_placement=False,
    )
    return _plan(settings, "auto")


def replan(base: Plan, clients: int, min_responders: int) -> Plan:
    """`base` for another number of clients: the same budget and colluders, and no weaker graph."""
    if (clients, min_responders) == (base.clients, base.min_responders):
        return base
    settings = _resized(base, clients, min_responders)
    if base.trustees is not None:
        return _plan(settings, "auto")
    try:
        made = _plan(settings, base.degree_choice)
    except ConfigError:  # the degree asked for has no certificate at this size
        made = _plan(settings, "auto")
    degree = made.degree
    while not made.graph.is_as_strong_as(base.graph):
        degree = max(degree + 2 * (1 + degree // 100), base.degree + base.degree % 2)
        with suppress(ConfigError):
            made = replace(_plan(settings, degree), degree_choice=base.degree_choice)
    return made


def cohort_threshold(base: Plan, clients: int) -> int:
    """t for a live cohort of `clients`: the quorum, or else the base plan's t/n, rounded up."""
    if base.expected_dropout_rate is not None:
        return base.min_responders
    return -(-base.min_responders * clients // base.clients)


def is_own_replan(made: Plan, base: Plan) -> bool:
    """Whether `made` has the graph that this planner chooses unaided for that other cohort.

    Servers of cordp 0.1 assign it even where it is a little weaker than the announced one. It
    leaves them no graph of their own choosing, and they have no plans of the newer kinds.
    """
    is_newer = base.adjacency != "replace" or base.expected_dropout_rate is not None
    if is_newer or made.clients == base.clients or not _has_usual_threshold(made, base):
        return False
    if made.degree >= base.degree:
        return made.graph == expander(made.clients, made.degree)
    return all(
        _graph_and_variances(_resized(base, it.clients, it.min_responders), "auto")[0] == it.graph
        for it in (made, base)
    )


def choose_encoding(settings: Settings, own_variance: float, variance: float) -> tuple[int, float]:
    """The bytes a value and the step, for an upload whose noise has `variance` in all."""
    is_rows = settings.adjacency == "row"
    return encoding.choose(settings.reach, math.sqrt(variance), own_variance, wide=is_rows)


def _has_usual_threshold(made: Plan, base: Plan) -> bool:
    """A fixed roster keeps t. A live one keeps its share of n, rounded either way and above c."""
    low, high = (made.clients * (base.min_responders + more) // base.clients for more in (0, 1))
    most = max(high, cohort_threshold(base, made.clients), base.max_colluders + 1)
    return made.min_responders == base.min_responders or low <= made.min_responders <= most


def _for_rows(settings: Settings) -> Settings:
    """Fills in the cap on a client's rows, and calibrates the noise for sampling."""
    rate, cap = settings.sample_rate, settings.max_rows
    if cap is None:  # room for one client with many times all the rows that were expected
        cap = math.ceil(16 * rate * settings.rows) + 64 if settings.rows else UNKNOWN_ROWS_CAP
    multiplier = None
    if rate < 1:
        delta = settings.delta - settings.placement_delta
        rounds = settings.charged_rounds
        multiplier = accounting.least_multiplier(settings.epsilon, delta, rate, rounds)
    return replace(settings, max_rows=cap, noise_multiplier=multiplier)


def _resized(base: Plan, clients: int, min_responders: int) -> Settings:
    settings = Settings(**base.settings(), noise_multiplier=base.noise_multiplier)
    return replace(settings, clients=clients, min_responders=min_responders)


@lru_cache(maxsize=32)
def _plan(settings: Settings, choice: Degree) -> Plan:
    if settings.trustees is not None:
        return _trustee_plan(settings, settings.trustees)
    graph, (own, pair) = _graph_and_variances(settings, choice)
    own, pair = own * _ROUND_UP, pair * _ROUND_UP
    width, step = choose_encoding(settings, own, own + graph.degree * pair)
    return Plan(
        **vars(settings),
        own_variance=own,
        pair_variance=pair,
        offsets=graph.offsets,
        bytes_per_value=width,
        step=step,
        degree_choice=choice,
    )


def _trustee_plan(settings: Settings, trustees: int) -> Plan:
    needed = settings.gaussian_variance * _ROUND_UP
    noise = TrusteeNoise.for_variance(needed, settings.clients, trustees, settings.max_colluders)
    width, step = noise.encoding(settings.reach)
    return Plan(**vars(settings) | vars(noise), offsets=None, bytes_per_value=width, step=step)


def _graph_and_variances(
    settings: Settings, choice: Degree
) -> tuple[PairGraph, tuple[float, float]]:
    clients = settings.clients
    degree = automatic_degree(settings) if choice == "auto" else choice
    if not isinstance(degree, int) or degree >= clients - 1:
        return PairGraph(clients), complete_variances(settings)
    if degree % 2 or not degree:
        raise ConfigError(
            f"a sparse degree is even and positive, not {degree}; {_advice(settings)}"
        )
    graph = expander(clients, degree)
    if (variances := optimal_variances(settings, graph)) is None:
        raise ConfigError(
            f"degree {degree} cannot be certified against {settings.max_colluders} colluders "
            f"among {clients} clients; {_advice(settings)}"
        )
    return graph, variances


def _advice(settings: Settings) -> str:
    least = certifiable_degree(settings)
    return f"degree {settings.clients - 1 if least is None else least} can be used, or 'auto'"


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
    return complete.complete_optimum(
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
