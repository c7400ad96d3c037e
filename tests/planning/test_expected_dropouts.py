"""Noise tuned for a dropout rate, the weaker adjacencies, and replanning for another cohort."""

import numpy as np
import pytest
from scipy import optimize, stats

import cordp
from cordp_client.policy import Limits
from cordp_common.planning import planner
from cordp_common.transport import wire
from support import exact_effective_variance


def rate_plan(clients, colluders, rate=0.002, **more):
    settings = {"dim": 2, "epsilon": 2, "degree": "full"} | more
    return cordp.plan(
        clients=clients, max_colluders=colluders, expected_dropout_rate=rate, **settings
    )


@pytest.mark.parametrize(
    ("clients", "colluders", "ratios"),
    [(10, 1, (1.4, 1.26, 8.6)), (100, 5, (2.2, 1.5, 4.8)), (1000, 10, (5.9, 2.4, 4.2))],
)
def test_the_error_beside_central_dp(clients, colluders, ratios):
    plan = rate_plan(clients, colluders)
    with_dropouts = (plan.unbiased_mse(u) / plan.central_mse(u) for u in (clients, clients - 1))
    assert (plan.mse_expected / plan.mse_cdp, *with_dropouts) == pytest.approx(ratios, rel=0.04)


@pytest.mark.parametrize("rate", [1e-5, 0.002, 0.1, 0.6, 0.99])
def test_no_private_noise_on_the_complete_graph_does_better(rate):
    plan = rate_plan(30, 3, rate)

    def error(log_ratio):
        ratio = np.exp(log_ratio)
        own = plan.gaussian_variance * (1 + ratio) / (1 + 27 * ratio)
        return own * (1 + 29 * rate * ratio)

    best = optimize.minimize_scalar(error, bounds=(-25, 10), method="bounded").fun
    assert plan.own_variance + 29 * rate * plan.pair_variance == pytest.approx(best, rel=1e-6)
    assert exact_effective_variance(plan, range(3)) >= plan.required_variance


def test_a_sparse_graph_is_tuned_for_the_rate_and_stays_private():
    sparse, full = rate_plan(400, 2, degree="auto"), rate_plan(400, 2)
    assert sparse.degree < 100
    assert sparse.mse_expected < 1.11 * full.mse_expected
    assert (
        exact_effective_variance(sparse, sparse.graph.neighbours(0)[:2]) >= full.required_variance
    )


def test_the_expected_error_is_the_mean_over_the_dropouts():
    plan = rate_plan(12, 1, 0.3)
    chances = stats.binom.pmf(np.arange(1, 13), 12, 0.7)
    errors = [plan.unbiased_mse(responders) for responders in range(1, 13)]
    assert plan.summary()["mse_expected"] == pytest.approx(np.average(errors, weights=chances))
    assert cordp.plan(clients=12, dim=2, epsilon=2).mse_expected is None


def test_the_quorum_tunes_nothing():
    low, high = rate_plan(50, 2, min_responders=10), rate_plan(50, 2, min_responders=50)
    assert (low.own_variance, low.pair_variance) == (high.own_variance, high.pair_variance)
    assert planner.cohort_threshold(low, 30) == 10
    assert high.dropout_warning is None
    assert "raise expected_dropout_rate" in rate_plan(50, 2, 0).dropout_warning


@pytest.mark.parametrize("adjacency", ["zero-out", "row"])
def test_a_weaker_adjacency_needs_a_quarter_of_the_variance_and_changes_the_digest(adjacency):
    plan, replacing = rate_plan(10, 1, adjacency=adjacency), rate_plan(10, 1)
    assert plan.gaussian_variance == pytest.approx(replacing.gaussian_variance / 4, rel=1e-12)
    assert plan.epsilon_against(1) == pytest.approx(2)
    assert f"({adjacency} adjacency)" in str(Limits.admitting(plan).verify(plan))
    passed_off = wire.plan_to_wire(plan)
    for name in ("adjacency", "max_rows"):
        passed_off.ClearField(name)
    assert wire.plan_from_wire(passed_off).digest != plan.digest


@pytest.mark.parametrize(("clients", "colluders"), [(1, 0), (2, 0), (3, 1), (10, 1), (100, 5)])
def test_the_defaults_for_rows(clients, colluders):
    plan = cordp.plan(clients=clients, dim=2, epsilon=1, adjacency="row")
    assert (plan.max_colluders, plan.expected_dropout_rate) == (colluders, 0.002)


def test_participations_share_the_budget_in_place_of_rounds():
    some, every = rate_plan(10, 1, rounds=20, max_participations=5), rate_plan(10, 1, rounds=5)
    assert some.gaussian_variance == every.gaussian_variance


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"adjacency": "zero-out", "rounds": 9, "max_participations": 3},
        {"adjacency": "row", "rows": 500, "sample_rate": 0.5, "epsilon": 1e6},
        {"rate": 0},
    ],
)
def test_a_plan_survives_the_wire_and_its_own_settings(more):
    plan = rate_plan(10, 1, **more)
    assert wire.plan_from_wire(wire.plan_to_wire(plan)) == plan == cordp.plan(**plan.settings())


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"expected_dropout_rate": 1}, "expected_dropout_rate must be"),
        ({"expected_dropout_rate": float("nan")}, "expected_dropout_rate must be"),
        ({"adjacency": "rows"}, "adjacency must be"),
        ({"rows": 5}, "need adjacency 'row'"),
        ({"sample_rate": 0.5, "adjacency": "zero-out"}, "need adjacency 'row'"),
        ({"sample_rate": 0, "adjacency": "row"}, "sample_rate must be"),
        ({"sample_rate": 0.5, "adjacency": "row", "delta": 1e-15}, "delta must be at least"),
        ({"max_participations": 2}, "max_participations must be"),
        ({"max_participations": 1, "rounds": 2, "random_placement": True}, "cannot go with"),
    ],
)
def test_impossible_settings_are_named(settings, cause):
    with pytest.raises(cordp.ConfigError, match=cause):
        cordp.plan(clients=10, dim=2, epsilon=1, **settings)


@pytest.mark.parametrize(("announced", "degree"), [(400, "auto"), (400, 30), (60, "auto")])
@pytest.mark.parametrize("clients", [20, 200, 399, 401, 900])
def test_a_new_cohort_never_gets_a_weaker_graph(announced, degree, clients):
    base = cordp.plan(clients=announced, max_colluders=2, dim=2, epsilon=2, degree=degree)
    made = planner.replan(base, clients, planner.cohort_threshold(base, clients))
    assert made.graph.is_as_strong_as(base.graph)
    assert made.degree >= min(base.degree, clients - 1)
    assert Limits().verify(made, agreed=base).epsilon <= 2
