import math
from concurrent.futures import CancelledError
from threading import Event

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

import cordp
from cordp.lab.bench.measure import allocated_peak
from cordp.lab.simulation.cohort import Cohort
from cordp_common.masking import encoding
from cordp_common.masking.noise import BLOCK, Streams, expand
from cordp_server.tally import Tally
from support import SIGNIFICANCE, assert_variance, small_plan

KEYS = [bytes([index]) * 32 for index in range(200)]


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_a_stream_is_white_and_normal(precision):
    values = expand([Streams(KEYS[:1], 3.0, precision)], 6 * BLOCK) / 3
    assert_variance(values, 1)
    assert stats.kstest(values, "norm").pvalue > SIGNIFICANCE
    assert stats.kurtosistest(values).pvalue > SIGNIFICANCE
    for lag in (1, BLOCK // 2, BLOCK):  # the next value, the same pair, the next block
        assert stats.pearsonr(values[lag:], values[:-lag])[1] > SIGNIFICANCE
        assert stats.pearsonr(values[lag:] ** 2, values[:-lag] ** 2)[1] > SIGNIFICANCE


@pytest.mark.parametrize("dim", [1, 5, 1000, 15_000, BLOCK - 1, BLOCK, BLOCK + 1, 3 * BLOCK + 7])
def test_batching_and_threads_change_nothing(dim):
    terms = [Streams(KEYS[:40], 2.0), Streams(KEYS[40:45], -0.5)]
    together = expand(terms, dim, threads=1)
    apart = sum(expand([Streams([key], t.std)], dim) for t in terms for key in t.keys)
    np.testing.assert_allclose(together, apart, atol=1e-4)
    assert np.array_equal(together, expand(terms, dim, threads=3))


def test_ciphers_that_are_not_kept_give_the_same_streams(monkeypatch):
    terms = [Streams([*KEYS[:20], KEYS[19]], 1.0), Streams(KEYS[:2], 1.0, np.float64)]
    kept = expand(terms, 2 * BLOCK + 9, threads=1)
    monkeypatch.setattr("cordp_common.masking.keystream._KEPT_CIPHERS", 0)
    assert np.array_equal(kept, expand(terms, 2 * BLOCK + 9, threads=1))


def test_scratch_space_does_not_depend_on_the_number_of_neighbours():
    def peak(count):
        return allocated_peak(lambda: expand([Streams(KEYS[:count], 1.0)], 2 * BLOCK, threads=1))

    assert peak(200) < 1.1 * peak(2)


def test_expansion_can_be_abandoned():
    stop = Event()
    stop.set()
    with pytest.raises(CancelledError):
        expand([Streams(KEYS, 1.0)], 10, stop=stop)


@pytest.mark.parametrize("degree", ["full", 4])
def test_clients_noise_has_the_planned_covariance(degree):
    plan = small_plan(clients=8, min_responders=7, dim=100_000, rounds=2, degree=degree)
    seats = sorted((Cohort(plan, 1).seat(c, 0) for c in range(8)), key=lambda s: s[1].position)
    first, second = ([p.prepare(seat, r).values for p, seat in seats] for r in (1, 2))
    for other in range(1, 8):
        covariance = -plan.pair_variance * (other in plan.graph.neighbours(0))
        assert_variance(first[other], plan.sigma2)
        assert_variance(first[0] + first[other], 2 * plan.sigma2 + 2 * covariance)
        assert_variance(first[0] - first[other], 2 * plan.sigma2 - 2 * covariance)
    assert_variance(sum(first), 8 * plan.own_variance)
    assert_variance(first[0] - second[0], 2 * plan.sigma2)  # nothing carries over between rounds
    assert stats.kstest(first[0] / math.sqrt(plan.sigma2), "norm").pvalue > SIGNIFICANCE


def test_noise_is_spent_once_and_only_within_the_budget():
    participant, seat = Cohort(small_plan(rounds=3), 1).seat(0, 0)
    first, second = (participant.prepare(seat, number) for number in (1, 2))
    participant.seal(second, np.zeros(6))
    for prepared in (first, second):
        with pytest.raises(cordp.PrivacyError, match="is spent"):
            participant.seal(prepared, np.zeros(6))
    for number in (0, 4):
        with pytest.raises(cordp.PrivacyError, match="beyond the 3"):
            participant.prepare(seat, number)


@pytest.mark.parametrize("dropouts", [0, 2, 7])
@pytest.mark.parametrize(("degree", "responders"), [("full", 10), (6, 10), ("full", 12)])
def test_the_unbiased_decoder_has_the_predicted_error(dropouts, degree, responders):
    plan = small_plan(clients=12, min_responders=responders, dim=40_000, degree=degree)
    vectors = np.random.default_rng(0).normal(size=(12, plan.dim))
    outcome = cordp.simulate(vectors, plan, dropouts=dropouts, estimator="unbiased", seed=2)
    assert_variance(outcome.estimate - outcome.true_mean, outcome.predicted_mse / plan.dim)
    assert outcome.below_threshold == (12 - dropouts < responders)


@pytest.mark.slow
def test_the_optimal_decoder_reaches_its_worst_case_on_equal_unit_vectors():
    plan = small_plan(clients=6, min_responders=5, dim=20, epsilon=20)
    vectors = np.full((6, 20), 20**-0.5)
    outcome = cordp.simulate(vectors, plan, dropouts=1, trials=600, seed=3, workers=1)
    assert 0.3 < outcome.alpha < 0.9
    assert stats.ttest_1samp(outcome.squared_errors, outcome.predicted_mse).pvalue > 1e-4
    assert stats.ttest_1samp(outcome.squared_errors, 0.9 * outcome.predicted_mse).pvalue < 1e-4


@given(
    arrays(
        np.float64, st.integers(1, 20), elements=st.floats(allow_nan=False, allow_infinity=False)
    ),
    st.sampled_from([1e-100, 0.3, 1.0, 1e100]),
)
def test_clipping_never_leaves_the_ball_and_keeps_the_direction(vector, clip):
    inside = encoding.clipped(vector, clip)
    assert math.hypot(*inside) <= clip * (1 + 1e-15)
    if math.hypot(*vector) < clip * (1 - 1e-15):
        assert np.array_equal(inside, vector)
    else:
        peak = np.abs(vector).max()
        direction = vector / peak / math.hypot(*vector / peak)
        np.testing.assert_allclose(inside / clip, direction, atol=1e-11)


@pytest.mark.parametrize(("value", "name"), [(math.nan, "NaN"), (-math.inf, "infinite")])
def test_values_that_are_not_finite_are_named(value, name):
    with pytest.raises(cordp.InputError, match=f"value 1 of the vector is {name}"):
        encoding.clipped(np.array([0, value]), 1)


@pytest.mark.parametrize("width", [1, 2, 4])
def test_encoding_rounds_and_saturates(width):
    payload = encoding.encode(np.array([0.26, -0.24, 1e30, -1e30]), np.full(4, 0.5), 0.5, width)
    top = 2 ** (8 * width - 1) - 1
    assert encoding.levels_of(payload, width).tolist() == [2, 1, top, -top]


def test_the_sum_cannot_overflow():
    plan = cordp.plan(clients=70_000, min_responders=69_000, dim=1, epsilon=2, degree="full")
    assert plan.bytes_per_value == 2
    tally = Tally(plan)
    for position in range(plan.clients):
        tally.add(position, b"\xff\x7f")
    assert tally.decode(1, "unbiased").estimate == pytest.approx([32767 * plan.step])
