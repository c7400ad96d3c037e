"""The paper's claims, checked numerically on cordp's own calibration and plans."""

import itertools
import math

import numpy as np
import pytest

import cordp
from cordp.lab.reproduction import experiments
from cordp.lab.simulation import baselines
from cordp_common.planning import calibration, graph

SIZES = (10, 100, 1000, 10**4, 10**5, 10**6)


def plan(clients, responders, colluders, **options):
    settings = {"dim": 20, "epsilon": 2, "degree": "full"} | options
    return cordp.plan(
        clients=clients, min_responders=responders, max_colluders=colluders, **settings
    )


def constant(made, order):
    """The unbiased error over d·s² times the claimed order in n, t and c."""
    return made.mse_unbiased / (made.dim * made.gaussian_variance * order)


def test_the_example_table_is_reproduced_at_its_own_variance():
    rows = experiments.example_table()
    finite = [row for row in rows if math.isfinite(row["printed"])]
    assert (len(rows), len(finite)) == (20, 18)
    for row in finite:
        assert row["reproduced"] == pytest.approx(row["printed"], abs=0.001), row


@pytest.mark.parametrize("colluders", [0, 2])
def test_the_tables_unbounded_variances_grow_as_the_optimum_nears(monkeypatch, colluders):
    for slack in (1e-3, 1e-6, 1e-9):
        monkeypatch.setattr(graph, "NO_DROPOUT_SLACK", slack)
        own, pair = graph.complete_optimum(3.975, 10, 10, colluders)
        assert own == pytest.approx(3.975 / (10 - colluders), rel=2 * slack)
        assert pair > 0.1 / slack


def test_the_tables_variance_is_for_half_the_theorems_sensitivity():
    assert calibration.gaussian_variance(2, 1e-5, clip=0.5) == pytest.approx(3.975, abs=0.001)
    loss = calibration.privacy_loss(3.975, clip=1)
    assert calibration.epsilon_of(loss, 1e-5) == pytest.approx(4.39, abs=0.01)


def test_the_table_at_the_theorems_variance_is_what_cordp_plans():
    made = plan(10, 8, 2, dim=5)
    for row in experiments.example_table():
        if row["case"] == "dropouts and collusion":  # rounding uploads adds at most 1%
            assert getattr(made, row["quantity"]) == pytest.approx(row["at_theorem"], rel=0.01)


@pytest.mark.parametrize("delta", [1e-15, 1e-9, 1e-5, 0.01, 0.05, 0.051, 0.5, 0.99])
def test_proposition_2_bounds_the_gaussian_variance(delta):
    for epsilon in np.geomspace(1e-4, 0.999, 25):
        bound = 8 * math.log(1.25 / delta) / epsilon**2
        assert calibration.gaussian_variance(epsilon, delta) <= bound
    eta = 1 + 2 * math.sqrt(math.log(1 / (2 * min(delta, 0.05))))
    for epsilon in np.geomspace(1, 1e4, 25):
        assert calibration.gaussian_variance(epsilon, delta) <= 2 * eta**2 / epsilon


@pytest.mark.parametrize("clients", SIZES)
def test_corollary_1_without_dropouts_or_collusion_the_error_is_central_dps(clients):
    assert 1 <= constant(plan(clients, clients, 0), 1 / clients**2) <= 1.012


@pytest.mark.parametrize("clients", SIZES)
def test_corollary_2_the_error_follows_the_share_of_dropouts(clients):
    for dropouts in (1, math.isqrt(clients), clients // 10, clients // 2, clients - 1):
        responders = clients - dropouts
        order = dropouts / (responders * clients)
        assert 1 <= constant(plan(clients, responders, 0), order) <= 4.04


@pytest.mark.parametrize("clients", SIZES)
def test_corollary_3_the_error_follows_the_number_of_honest_clients(clients):
    for colluders in (1, clients // 10, clients // 2, clients - 1):
        order = 1 / (clients * (clients - colluders))
        assert 1 <= constant(plan(clients, clients, colluders), order) <= 1.012


@pytest.mark.parametrize(("responders", "colluders"), [(100, 0), (90, 0), (100, 10)])
def test_the_corollaries_order_in_the_budget_and_the_dimension(responders, colluders):
    unit = constant(plan(100, responders, colluders), 1)
    budgets = itertools.product((0.01, 0.3, 1, 8, 100), (1e-3, 1e-5, 1e-12), (1, 10**6))
    for epsilon, delta, dim in budgets:
        made = plan(100, responders, colluders, epsilon=epsilon, delta=delta, dim=dim)
        order = dim * unit * math.log(1 / delta) / min(epsilon, epsilon**2)
        assert made.mse_optimal <= min(made.mse_unbiased, 1)  # the corollaries' O(1) case
        assert made.mse_unbiased <= 8 * order


def worst_mse(covariance, responders):
    clients = range(len(covariance))
    sizes = range(responders, len(covariance) + 1)
    groups = (group for size in sizes for group in itertools.combinations(clients, size))
    return max(covariance[np.ix_(group, group)].mean() for group in groups)


def least_effective_variance(covariance):
    return 1 / np.linalg.inv(covariance).diagonal().max()


@pytest.mark.parametrize("clients", [2, 3, 4, 5])
def test_theorem_3_averaging_over_permutations_costs_neither_privacy_nor_accuracy(clients):
    rng = np.random.default_rng(clients)
    for _ in range(40):
        factor = rng.standard_normal((clients, clients + 1))
        factor -= rng.uniform() * factor.mean(axis=0)  # towards anti-correlation
        covariance = factor @ factor.T
        covariance /= least_effective_variance(covariance)  # just private, at s² = 1
        orders = itertools.permutations(range(clients))
        averaged = np.mean([covariance[np.ix_(order, order)] for order in orders], axis=0)
        assert least_effective_variance(averaged) >= 1 - 1e-9
        for responders in range(1, clients + 1):
            mse = worst_mse(averaged, responders)
            assert mse <= worst_mse(covariance, responders) * (1 + 1e-9)
            own, pair = graph.complete_optimum(1, clients, responders, 0)
            planned = (own + (clients - responders) * pair) / responders
            assert planned <= mse * (1 + graph.NO_DROPOUT_SLACK + 1e-9)


def test_privunit_wins_the_panels_with_dropouts_and_loses_the_others():
    for epsilon, colluders in itertools.product((0.5, 1, 2, 4, 8), (0, 10)):
        for responders, cordp_wins in ((100, True), (90, False)):
            made = plan(100, responders, colluders, epsilon=epsilon)
            errors = baselines.compare(made, responders)
            assert (errors["cordp"] < errors["privunitg"]) == cordp_wins
            assert errors["cdp"] < errors["cordp"] < errors["ldp"]
