"""Shrinking, and standard errors that cover in spite of it."""

import numpy as np
import pytest
from scipy import stats

import cordp
from cordp_common.transport import wire
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_server.tally import result_of
from support import SIGNIFICANCE

TRIALS = 600


def results(truth, epsilon, estimator):
    plan = cordp.plan(clients=10, dim=truth.size, epsilon=epsilon)
    mse, rng = plan.unbiased_mse(10), np.random.default_rng(1)
    for _ in range(TRIALS):
        mean = rng.normal(truth, (mse / truth.size) ** 0.5)
        yield result_of(plan, 1, mean, mse, 10, estimator)


@pytest.mark.parametrize("estimator", ["optimal", "unbiased", "adaptive"])
@pytest.mark.parametrize(("dim", "epsilon"), [(1, 1), (3, 1), (3, 8), (3000, 1), (3000, 500)])
@pytest.mark.parametrize("is_spread", [False, True])
def test_the_interval_covers_each_value(estimator, dim, epsilon, is_spread):
    truth = np.full(dim, dim**-0.5) if is_spread else np.eye(1, dim)[0]
    covered = sum(
        abs(result.estimate[0] - truth[0]) <= 1.96 * result.standard_error
        for result in results(truth, epsilon, estimator)
    )
    assert covered >= stats.binom.ppf(SIGNIFICANCE, TRIALS, 0.95)


def test_the_simulators_default_interval_covers():
    vectors = np.full((10, 3000), 3000**-0.5)
    run = cordp.simulate(vectors, cordp.plan(clients=10, dim=3000, epsilon=2), seed=1)
    assert np.mean(abs(run.estimate - run.true_mean) <= 1.96 * run.standard_error) > 0.95


@pytest.mark.parametrize("length", [0.05, 0.3, 1])
def test_adaptive_shrinking_beats_the_others_and_predicts_its_error(length):
    truth = np.full(200, length * 200**-0.5)
    errors = {}
    for estimator in ("optimal", "unbiased", "adaptive"):
        made = list(results(truth, 60, estimator))
        errors[estimator] = np.mean([np.sum((result.estimate - truth) ** 2) for result in made])
    assert errors["adaptive"] < min(errors["unbiased"], 1.05 * errors["optimal"])
    predicted = np.mean([result.predicted_mse for result in made])
    assert 0.9 * errors["adaptive"] < predicted < errors["adaptive"] + 0.05 * errors["unbiased"]


def test_two_values_are_too_few_to_shrink_by_the_data():
    assert next(results(np.zeros(2), 1, "adaptive")).alpha == 1


def test_a_released_servers_standard_error_gets_room_for_the_bias():
    header = pb.ResultHeader(round=1, responders=1, clients=1, alpha=0.1, standard_error=0.01)
    result = wire.result_from_wire(header, np.array([0.09]).tobytes())  # 0.9 ± 0.1, shrunk
    assert 1.96 * result.standard_error > 0.9 + 0.19 - 0.09
