"""Sampled rounds: the calibration against published figures and a second accountant."""

from dataclasses import replace

import pytest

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
