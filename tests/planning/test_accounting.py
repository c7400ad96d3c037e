"""Sampled rounds: the calibration against published figures and a second accountant."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import cordp
from cordp_client.policy import Limits
from cordp_common.planning.accounting import SampledRounds, total_epsilon

pytestmark = pytest.mark.slow


def sampled_plan(rate=0.1, rounds=200, epsilon=1):
    return cordp.plan(
        clients=10,
        dim=5,
        adjacency="row",
        rows=4000,
        sample_rate=rate,
        rounds=rounds,
        epsilon=epsilon,
    )


@pytest.mark.parametrize(
    ("rate", "rounds", "epsilon", "multiplier"),
    [(0.1, 200, 1, 5.427), (0.02, 1000, 2, 1.484), (0.01, 5000, 8, 0.753)],
)
def test_the_noise_for_sampled_rows(rate, rounds, epsilon, multiplier):
    plan = sampled_plan(rate, rounds, epsilon)
    assert plan.gaussian_variance**0.5 == pytest.approx(multiplier, abs=6e-4)
    assert 0.999 * epsilon < Limits.admitting(plan).verify(plan).epsilon <= epsilon


def test_opacus_agrees():
    accountant = pytest.importorskip("opacus.accountants").PRVAccountant()
    accountant.history = [(sampled_plan().noise_multiplier, 0.1, 200), (3.0, 1.0, 2)]
    ours = total_epsilon(2 / 9, (SampledRounds(0.1, sampled_plan().noise_multiplier, 200),), 1e-5)
    assert ours == pytest.approx(accountant.get_epsilon(1e-5), abs=0.02)  # it adds up to 0.01 twice


@pytest.mark.parametrize(
    "lie", [{"sample_rate": 0.11}, {"rounds": 220}, {"noise_multiplier": 5.3}, {"delta": 5e-6}]
)
def test_the_client_runs_the_accountant_itself(lie):
    plan = replace(sampled_plan(), **lie)
    with pytest.raises(cordp.PrivacyError, match="too little noise"):
        Limits.admitting(plan).verify(plan)


@pytest.mark.parametrize("multiplier", [1e-6, 0.2, 0.5, 1e15])
@pytest.mark.parametrize("rate", [1e-9, 0.5, 1 - 1e-12])
def test_any_values_from_a_server_get_an_answer_no_worse_than_without_sampling(multiplier, rate):
    rounds = SampledRounds(rate, multiplier, 10**6)
    assert 0 <= total_epsilon(0, (rounds,), 1e-5) <= total_epsilon(rounds.unsampled_loss, (), 1e-5)


def test_an_honest_plan_at_the_least_delta_is_accepted():
    plan = cordp.plan(
        clients=10,
        dim=5,
        adjacency="row",
        rows=10**7,
        sample_rate=1e-4,
        rounds=1000,
        epsilon=3,
        delta=1e-12,
    )
    assert 2.9 < Limits.admitting(plan).verify(plan).epsilon <= 3


@pytest.mark.parametrize("multiplier", [0.5, 0.55, 0.6, 0.63, 0.7])
def test_the_accountants_rounding_certifies_no_delta_that_one_event_exceeds(multiplier):
    """The event that some round's output passes a threshold gives a lower bound on δ."""
    rate, rounds, delta = 1e-7, 10**6, 1e-11
    epsilon = total_epsilon(0, (SampledRounds(rate, multiplier, rounds),), delta)
    thresholds = np.linspace(1, 12, 2000)
    without = norm.sf(thresholds / multiplier)
    with_row = (1 - rate) * without + rate * norm.sf((thresholds - 1) / multiplier)
    ever_with, ever_without = (-np.expm1(rounds * np.log1p(-p)) for p in (with_row, without))
    assert (ever_with - np.exp(epsilon) * ever_without).max() <= delta


def test_a_divergence_that_rounds_to_nothing_is_not_read_as_no_loss():
    assert total_epsilon(0, (SampledRounds(1e-9, 1.0, 10**6),), 1e-12) > 0
