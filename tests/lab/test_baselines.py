"""Each mechanism draws the noise that its formula states, and PrivUnitG is private."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

import cordp
from cordp.lab.simulation import baselines, holdings

SIGNIFICANCE = 1e-4
Z = stats.norm.isf(SIGNIFICANCE / 2)
S2 = 15.9011523  # ε = 2, δ = 1e-5 and sensitivity 2, from dp-accounting


def textbook_scale(epsilon, p):
    """M as Asi, Feldman and Talwar write it."""
    q = math.exp(epsilon) * (1 - p) / (p + math.exp(epsilon) * (1 - p))
    return stats.norm.pdf(stats.norm.ppf(q)) * (p / (1 - q) - (1 - p) / q)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["unbiased", "optimal"])
@pytest.mark.parametrize("mechanism", baselines.MECHANISMS)
def test_measured_error_matches_the_formula(mechanism, estimator):
    # Identical inputs on the sphere are the optimal decoder's worst case, which it predicts.
    plan = cordp.plan(
        clients=12, min_responders=9, max_colluders=2, dim=500, epsilon=400, clip=3, rounds=2
    )
    vectors = np.tile(holdings.synthetic(1, plan.dim, 3, np.random.default_rng(1)), (12, 1))
    trials = 200
    outcome = cordp.simulate(
        vectors, plan, mechanism=mechanism, dropouts=2, estimator=estimator, trials=trials, seed=2
    )
    tolerance = Z * math.sqrt(2 / (trials * plan.dim))  # 1.7%: fails a variance 10% short
    assert outcome.squared_error == pytest.approx(outcome.predicted_mse, rel=tolerance)


def test_formulas_have_the_published_values():
    plan = cordp.plan(clients=100, min_responders=90, max_colluders=10, dim=20, epsilon=2)
    assert baselines.compare(plan, 95) == pytest.approx(
        {
            "cordp": plan.unbiased_mse(95),
            "ldp": 20 * S2 / 95,
            "cdp": 20 * S2 / 95**2,
            "secagg": 20 * S2 / (95 * 80),
            "privunitg": 20 / textbook_scale(2, 0.670323) ** 2 / 95,
        }
    )
    assert baselines.compare(plan, 89)["secagg"] is None


@pytest.mark.parametrize("epsilon", [0.1, 1, 4, 12])
def test_privunit_takes_the_best_probability(epsilon):
    search = optimize.minimize_scalar(lambda p: -textbook_scale(epsilon, p), bounds=(0.5, 0.999))
    mechanism = baselines.calibrate_privunit(epsilon, 1e-18)
    assert mechanism.probability_above == pytest.approx(search.x, abs=1e-4)
    assert mechanism.scale == pytest.approx(-search.fun, rel=1e-7)


@pytest.mark.parametrize("length", [0.0, 0.5, 1.0])
def test_privunit_is_unbiased_with_one_variance_throughout_the_ball(length):
    count, mechanism = 200_000, baselines.calibrate_privunit(4, 1e-5)
    vector = length * np.array([0.6, -0.8, 0.0])
    outputs = mechanism.randomise(np.tile(vector, (count, 1)), np.random.default_rng(3))
    z = stats.norm.isf(SIGNIFICANCE / 12)
    assert outputs.mean(axis=0) == pytest.approx(vector, abs=z / mechanism.scale / count**0.5)
    squares = (outputs - vector) ** 2
    error = np.abs(squares.mean(axis=0) - mechanism.scale**-2)
    assert (error < z * squares.std(axis=0) / count**0.5).all()


def test_privunit_tells_opposite_inputs_apart_by_exactly_epsilon():
    count, mechanism, rng = 400_000, baselines.calibrate_privunit(2, 1e-5), np.random.default_rng(4)
    outputs = (mechanism.randomise(np.full((count, 1), sign), rng) for sign in (1.0, -1.0))
    hits = [np.sum(output * mechanism.scale >= mechanism.threshold) for output in outputs]
    tolerance = Z * math.sqrt(1 / hits[0] + 1 / hits[1])
    assert math.log(hits[0] / hits[1]) == pytest.approx(2, abs=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(("epsilon", "rounds"), [(2, 2), (2, 30), (8, 300)])
def test_privunit_rounds_spend_the_whole_budget_and_no_more(epsilon, rounds):
    common = pytest.importorskip("dp_accounting.pld.common")
    pld = pytest.importorskip("dp_accounting.pld.privacy_loss_distribution")
    each = baselines.epsilon_per_round(epsilon, 1e-5, rounds)
    one_round = pld.from_privacy_parameters(
        common.DifferentialPrivacyParameters(each, 0), value_discretization_interval=each / 64
    )
    total = one_round.self_compose(rounds).get_epsilon_for_delta(1e-5)
    assert total == pytest.approx(epsilon, rel=1e-6)
    assert each >= epsilon / rounds


@pytest.mark.parametrize("epsilon", [1e-6, 1e-2, 700, 1e6])
@pytest.mark.parametrize("rounds", [1, 10**6])
def test_privunit_works_across_the_allowed_budgets(epsilon, rounds):
    count, mechanism = 100_000, baselines.calibrate_privunit(epsilon, 1e-18, rounds)
    outputs = mechanism.randomise(np.zeros((count, 1)), np.random.default_rng(5))
    assert mechanism.scale == pytest.approx(mechanism.threshold)
    assert np.mean(outputs**2) * mechanism.scale**2 == pytest.approx(1, abs=Z * (2 / count) ** 0.5)


@pytest.mark.parametrize("mechanism", baselines.MECHANISMS)
def test_each_mechanism_meets_its_formula_under_zero_out_with_a_rate(mechanism):
    settings = {"clients": 8, "dim": 10_000, "epsilon": 2, "expected_dropout_rate": 0.1}
    plan = cordp.plan(**settings, adjacency="zero-out")
    vectors = holdings.synthetic(8, plan.dim, 1, np.random.default_rng(1))
    options = {"dropouts": 1, "estimator": "unbiased", "trials": 4, "seed": 2}
    outcome = cordp.simulate(vectors, plan, mechanism=mechanism, **options)
    tolerance = Z * math.sqrt(2 / (4 * plan.dim))
    assert outcome.squared_error == pytest.approx(outcome.predicted_mse, rel=tolerance)
    stronger = baselines.unbiased_mse(mechanism, cordp.plan(**settings), 7)
    assert 3.3 < stronger / outcome.predicted_mse < 4.1


@pytest.mark.parametrize("epsilon", [0.5, 2])
def test_zero_out_privunit_is_unbiased_and_spends_epsilon_on_both_sides(epsilon):
    count, rng = 400_000, np.random.default_rng(6)
    mechanism = baselines.calibrate_zero_out(epsilon, 1e-18)
    one, zero = (mechanism.randomise(np.full((count, 1), value), rng) for value in (1.0, 0.0))
    assert one.mean() == pytest.approx(1, abs=Z / mechanism.scale / count**0.5)
    assert one.var() < zero.var() == pytest.approx(mechanism.scale**-2, rel=Z * (2 / count) ** 0.5)
    above = np.array([np.sum(out * mechanism.scale >= mechanism.threshold) for out in (one, zero)])
    for hits, loss in ((above, epsilon), (count - above, -epsilon)):
        tolerance = Z * math.sqrt((1 / hits).sum())
        assert math.log(hits[0] / hits[1]) == pytest.approx(loss, abs=tolerance)


@pytest.mark.parametrize(("clients", "rate"), [(10, 0.002), (1000, 0.002), (1000, 0.1)])
def test_a_secure_sum_is_tuned_for_the_expected_rate_too(clients, rate):
    plan = cordp.plan(clients=clients, dim=2, epsilon=2, expected_dropout_rate=rate, degree="full")
    threshold, responders = (
        baselines.fewest_responders("secagg", plan),
        stats.binom(clients, 1 - rate),
    )
    assert responders.cdf(threshold - 1) <= 1e-3 < responders.cdf(threshold)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["optimal", "adaptive"])
@pytest.mark.parametrize("mechanism", baselines.MECHANISMS)
def test_the_standard_error_of_a_shrunk_estimate_covers(mechanism, estimator):
    plan = cordp.plan(clients=4, min_responders=3, dim=300, epsilon=2)
    vectors, runs = np.tile(np.eye(1, 300), (4, 1)), 40
    outcomes = [
        cordp.simulate(vectors, plan, mechanism=mechanism, estimator=estimator, seed=seed)
        for seed in range(runs)
    ]
    hits = sum(abs(it.estimate[0] - 1) <= 1.96 * it.standard_error for it in outcomes)
    assert stats.binomtest(int(hits), runs, 0.95, alternative="less").pvalue > SIGNIFICANCE
