import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cordp_common.planning.calibration import epsilon_of, gaussian_variance, privacy_loss

BUDGETS = [(0.1, 1e-5), (1, 1e-5), (2, 1e-5), (8, 1e-5), (50, 1e-5), (1, 1e-10)]


@pytest.mark.parametrize(("epsilon", "delta"), BUDGETS)
def test_matches_dp_accounting_at_sensitivity_two(epsilon, delta):
    reference = pytest.importorskip("dp_accounting.gaussian_mechanism")
    expected = (2 * reference.get_sigma_gaussian(epsilon, delta)) ** 2
    assert gaussian_variance(epsilon, delta) == pytest.approx(expected, rel=1e-8)


def test_rounds_compose_as_dp_accounting_composes_them():
    pld = pytest.importorskip("dp_accounting.pld.privacy_loss_distribution")
    std = math.sqrt(gaussian_variance(2, 1e-5, clip=3, rounds=7))
    composed = pld.from_gaussian_mechanism(std, sensitivity=6).self_compose(7)
    assert composed.get_epsilon_for_delta(1e-5) == pytest.approx(2, abs=2e-3)


@given(st.floats(-6, 3), st.floats(-18, -1))
def test_is_private_and_tight_in_high_precision(log_epsilon, log_delta):
    mp = pytest.importorskip("mpmath")
    epsilon, delta = 10**log_epsilon, 10**log_delta

    def true_delta(variance):
        mu, e = 2 / mp.sqrt(variance), mp.mpf(epsilon)
        return mp.ncdf(mu / 2 - e / mu) - mp.exp(e) * mp.ncdf(-mu / 2 - e / mu)

    variance = gaussian_variance(epsilon, delta)
    with mp.workdps(60):
        assert true_delta(variance * (1 + 1e-14)) <= delta < true_delta(variance * (1 - 1e-6))


@pytest.mark.parametrize("epsilon", [0.001, 1, 1000])
@pytest.mark.parametrize("delta", [1e-15, 1e-5])
def test_epsilon_inverts_the_calibration(epsilon, delta):
    loss = privacy_loss(gaussian_variance(epsilon, delta), clip=1)
    assert epsilon_of(loss, delta) == pytest.approx(epsilon, rel=1e-9)


def test_the_papers_table_variance_is_for_sensitivity_one():
    assert gaussian_variance(2, 1e-5, clip=0.5) == pytest.approx(3.975, abs=1e-3)
    assert epsilon_of(privacy_loss(3.975, clip=1), 1e-5) == pytest.approx(4.39, abs=0.005)
