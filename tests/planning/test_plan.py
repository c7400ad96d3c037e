import math
import re

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import cordp
from cordp_common.planning import graph as certificate
from cordp_common.planning import graph as complete
from cordp_common.planning import planner
from cordp_common.planning.graph import PairGraph
from support import exact_effective_variance


@st.composite
def cohorts(draw, most=30):
    clients = draw(st.integers(1, most))
    responders = draw(st.integers(1, clients))
    colluders = draw(st.integers(0, responders - 1))
    return {"clients": clients, "min_responders": responders, "max_colluders": colluders}


def plan(**changes):
    return cordp.plan(**{"dim": 5, "epsilon": 2} | changes)


def test_defaults():
    made = plan(clients=39)
    assert (made.min_responders, made.max_colluders, made.delta, made.clip) == (36, 1, 1e-5, 1)
    assert made.gaussian_variance == pytest.approx(15.9011523)
    assert made.offsets is None


@given(cohorts())
def test_effective_variance_matches_inversion_and_meets_the_target(cohort):
    made = plan(**cohort)
    exact = exact_effective_variance(made, range(made.max_colluders))
    assert made.effective_variance() == pytest.approx(exact, rel=1e-9)
    assert 1 <= made.effective_variance() / made.gaussian_variance < 1 + 1e-9


@given(cohorts())
def test_no_private_noise_has_less_error(cohort):
    n, t, c = cohort.values()
    assume(t < n)
    made = plan(**cohort)

    def error(log_ratio):
        ratio = math.exp(log_ratio)
        own = made.gaussian_variance / complete.complete_effective_variance(1, ratio, n - c)
        return own * (1 + (n - t) * ratio)

    best = optimize.minimize_scalar(error, bounds=(-30, 10), method="bounded").fun
    assert made.own_variance + (n - t) * made.pair_variance == pytest.approx(best, rel=1e-8)


@pytest.mark.parametrize(
    ("t", "c", "sigma2", "rho", "optimal", "unbiased"),
    [
        (10, 0, None, -0.111, 0.166, 0.199),
        (10, 2, None, -0.111, 0.199, 0.248),
        (8, 0, 5.466, -0.091, 0.554, 1.242),
        (8, 2, 6.318, -0.089, 0.598, 1.488),
    ],
)
def test_the_papers_table(t, c, sigma2, rho, optimal, unbiased):
    own, pair = complete.complete_optimum(3.975, 10, t, c)
    mse = 5 * (own + (10 - t) * pair) / t
    assert own + 9 * pair == pytest.approx(sigma2, abs=1e-3) if sigma2 else own + 9 * pair > 1e3
    assert (-pair / (own + 9 * pair), mse / (1 + mse), mse) == pytest.approx(
        (rho, optimal, unbiased), abs=1e-3
    )


def test_one_client_is_local_dp():
    made = plan(clients=1)
    assert (made.pair_variance, made.degree, made.dropout_warning) == (0, 0, None)
    assert made.own_variance == pytest.approx(made.gaussian_variance)


def test_a_plan_without_dropouts_nears_central_dp_and_warns():
    made = plan(clients=50, min_responders=50, max_colluders=0)
    assert made.mse_unbiased == pytest.approx(made.mse_cdp, rel=0.012)
    assert "one dropout" in made.dropout_warning


def test_epsilon_grows_with_colluders_beyond_the_plan():
    made = plan(clients=100)
    epsilons = [made.epsilon_against(count) for count in (5, 6, 50, 99)]
    assert epsilons[0] == pytest.approx(2)
    assert epsilons[0] <= 2 < epsilons[1] < epsilons[2] < epsilons[3]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("clients", 0),
        ("clients", 2.5),
        ("min_responders", 11),
        ("min_responders", 0),
        ("max_colluders", 9),
        ("max_colluders", -1),
        ("dim", 0),
        ("epsilon", 0),
        ("epsilon", math.nan),
        ("epsilon", math.inf),
        ("epsilon", "2"),
        ("delta", 0),
        ("delta", 1),
        ("clip", -1),
        ("rounds", 0),
        ("degree", "dense"),
        ("degree", 3),
    ],
)
def test_impossible_settings_are_refused_by_name(name, value):
    with pytest.raises(cordp.ConfigError, match=name):
        plan(**{"clients": 10, name: value})


@pytest.mark.parametrize("epsilon", [1e-6, 0.001, 1000, 1e6])
@pytest.mark.parametrize("clip", [1e-100, 1, 1e100])
@pytest.mark.parametrize(("clients", "responders"), [(3, 2), (500, 500), (10**7, 10**7 - 1)])
def test_extreme_settings_give_a_private_plan(epsilon, clip, clients, responders):
    degree = "full" if clients > 500 else "auto"
    made = plan(
        clients=clients,
        min_responders=responders,
        epsilon=epsilon,
        clip=clip,
        delta=1e-15,
        degree=degree,
    )
    assert made.effective_variance() >= made.gaussian_variance
    assert made.step**2 / 12 <= made.own_variance / 100


@settings(max_examples=200)
@given(st.data())
def test_the_certificate_never_claims_more_than_inversion_gives(data):
    clients = data.draw(st.integers(8, 70))
    offsets = data.draw(st.sets(st.integers(1, (clients - 1) // 2), min_size=2))
    graph = PairGraph(clients, tuple(sorted(offsets)))
    count = data.draw(st.integers(0, graph.degree // 2))
    assume(certificate.certify(graph, count))
    made = cordp.Plan(
        **plan(clients=clients, min_responders=clients, max_colluders=count).settings(),
        own_variance=1.0,
        pair_variance=10 ** data.draw(st.floats(-3, 3)),
        offsets=graph.offsets,
        bytes_per_value=2,
        step=1.0,
    )
    anywhere = data.draw(st.permutations(range(clients)))[:count]
    packed = data.draw(st.permutations(graph.neighbours(0).tolist()))[:count]
    for colluders in (anywhere, packed, range(count)):
        assert made.effective_variance() <= exact_effective_variance(made, colluders) * (1 + 1e-10)


@pytest.mark.parametrize("responders", [270, 300])
def test_a_sparse_plan_is_private_with_colluders_around_one_client(responders):
    made = plan(clients=300, min_responders=responders, max_colluders=8)
    assert made.degree < 150
    packed = made.graph.neighbours(0)[:8]
    assert exact_effective_variance(made, packed) >= made.gaussian_variance


@pytest.mark.parametrize(("clients", "colluders"), [(129, 6), (1000, 10), (40_000, 30)])
def test_auto_is_about_the_least_degree_within_ten_percent(clients, colluders):
    def made(degree):
        return plan(clients=clients, max_colluders=colluders, degree=degree)

    auto, full = made("auto"), made("full")
    fewer = made(2 * int(0.42 * auto.degree))
    assert auto.mse_unbiased / full.mse_unbiased < 1.101 < fewer.mse_unbiased / full.mse_unbiased


def test_auto_is_complete_for_few_clients_or_when_no_degree_qualifies():
    assert plan(clients=128).offsets is None
    assert plan(clients=200, min_responders=200, max_colluders=199).offsets is None


def test_an_uncertifiable_degree_names_one_that_works():
    with pytest.raises(cordp.ConfigError, match="degree 8 cannot be certified") as caught:
        plan(clients=1000, degree=8)
    named = int(re.search(r"degree (\d+) can be used", str(caught.value))[1])
    assert plan(clients=1000, degree=named).degree == named


@pytest.mark.parametrize(("degree", "ratio"), [(64, 1.18), (128, 1.08), (256, 1.03)])
def test_random_placement_costs(degree, ratio):
    cohort = {"clients": 1000, "max_colluders": 10}
    sparse = plan(**cohort, degree=degree, random_placement=True)
    full = plan(**cohort, degree="full")
    assert sparse.mse_unbiased / full.mse_unbiased == pytest.approx(ratio, abs=0.02)


def test_random_placement_uses_the_hypergeometric_tail_shared_among_rounds():
    made = plan(clients=5000, degree=128, random_placement=True, rounds=50)
    failure = 2.0**-40 / 50
    nearby = 128 - certificate.certify(made.graph, 250, failure).fewest_neighbours
    tail = stats.hypergeom(4999, 250, 128).sf
    assert 5000 * tail(nearby) <= failure < 5000 * tail(nearby - 1)
    assert made.effective_variance(placed=False) == made.own_variance
    assert made.effective_variance() == pytest.approx(made.gaussian_variance)


@given(st.integers(5, 60), st.randoms())
def test_the_cut_counts_pairs_with_one_responder(clients, chance):
    offsets = sorted(chance.sample(range(1, (clients - 1) // 2 + 1), 2))
    responded = np.array([chance.random() < 0.6 for _ in range(clients)])
    for graph in (PairGraph(clients), PairGraph(clients, tuple(offsets))):
        by_hand = sum((~responded[graph.neighbours(p)]).sum() for p in np.flatnonzero(responded))
        assert graph.cut(responded) == by_hand


def test_replanning_keeps_the_budget_and_falls_back_from_a_degree():
    base = plan(clients=400, max_colluders=10, degree=40, rounds=3)
    for clients in (11, 42, 300, 100_000):
        made = planner.replan(base, clients, max(11, planner.cohort_threshold(base, clients)))
        assert made.max_colluders == 10
        assert made.effective_variance() >= base.gaussian_variance
