"""The simulator's dropout models, seeds and command."""

import json
import math

import numpy as np
import pytest
from scipy import stats

import cordp
from cordp.cli import main
from cordp.lab.simulation.baselines import MECHANISMS

Z = stats.norm.isf(1e-4 / 2)
PLAN = cordp.plan(clients=10, min_responders=8, max_colluders=1, dim=3, epsilon=2)
VECTORS = np.random.default_rng(0).uniform(-0.5, 0.5, (10, 3))


def simulate(**options):
    return cordp.simulate(VECTORS, PLAN, **({"mechanism": "ldp", "seed": 1} | options))


def command(capsys, arguments):
    with pytest.raises(SystemExit) as stop:
        main(["simulate", "--clients", "10", "--epsilon", "2", *arguments.split()])
    return stop.value.code, *capsys.readouterr()


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_a_seed_repeats_a_run_exactly(mechanism):
    first, again, other = (
        simulate(mechanism=mechanism, dropout_rate=0.1, trials=4, seed=seed) for seed in (7, 7, 8)
    )
    assert first.squared_errors == again.squared_errors != other.squared_errors
    assert np.array_equal(first.estimate, again.estimate)


@pytest.mark.slow
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_data_frame_has_one_client_a_row(library):
    columns = dict(zip("abc", VECTORS.T, strict=True))
    frame = pytest.importorskip(library).DataFrame(columns)
    outcome = cordp.simulate(frame, PLAN, mechanism="ldp", seed=1)
    assert outcome.estimate == pytest.approx(simulate().estimate)
    with pytest.raises(cordp.InputError, match="one entry for each client"):
        cordp.simulate(columns, PLAN)


@pytest.mark.slow
def test_workers_do_not_change_the_outcome():
    alone, shared = (simulate(mechanism="cordp", trials=3, workers=count) for count in (1, 2))
    assert alone.squared_errors == shared.squared_errors


def test_every_mechanism_meets_the_same_responders():
    means = [simulate(mechanism=name, dropouts=2).true_mean for name in MECHANISMS]
    assert all(np.array_equal(mean, means[0]) for mean in means)


@pytest.mark.parametrize(
    ("model", "chance"),
    [
        ({"dropout_rate": 0.2}, 0.8),
        ({"latency": 2, "deadline": 3}, stats.norm.cdf(math.log(1.5) / 0.5)),
        ({"latency": 2, "deadline": 8, "latency_spread": 2}, stats.norm.cdf(math.log(4) / 2)),
    ],
)
def test_clients_respond_independently_with_the_models_chance(model, chance):
    trials = 3000
    counts = simulate(trials=trials, **model).responder_counts
    variance = 10 * chance * (1 - chance)
    assert np.mean(counts) == pytest.approx(10 * chance, abs=Z * math.sqrt(variance / trials))
    assert np.var(counts) == pytest.approx(variance, rel=Z * math.sqrt(2.2 / trials))


def test_slow_clients_miss_the_deadline():
    outcome = simulate(latency=range(1, 11), latency_spread=0, deadline=6)
    assert (outcome.responders, outcome.below_threshold) == (6, True)
    assert outcome.true_mean == pytest.approx(VECTORS[:6].mean(axis=0))


def test_secure_aggregation_loses_the_trials_below_its_threshold():
    counts = simulate(dropout_rate=0.2, trials=50).responder_counts
    secure = simulate(mechanism="secagg", dropout_rate=0.2, trials=50)
    assert secure.responder_counts == tuple(count for count in counts if count >= 8)
    assert 0 < secure.failed_trials == 50 - len(secure.squared_errors)
    with pytest.raises(cordp.SessionError, match="no result below 8 responders"):
        simulate(mechanism="secagg", dropouts=3)


@pytest.mark.parametrize("model", [{"dropouts": 10}, {"dropout_rate": 1}])
def test_no_responders_means_no_result(model):
    with pytest.raises(cordp.SessionError, match="every client drops out"):
        simulate(**model)


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_long_inputs_are_clipped_and_structure_is_kept(mechanism):
    plan = cordp.plan(clients=3, dim=2, epsilon=1e6)
    outcome = cordp.simulate([{"w": np.array([30.0, 40.0])}] * 3, plan, mechanism=mechanism, seed=1)
    assert outcome.estimate["w"] == pytest.approx([0.6, 0.8], abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mechanism": "laplace"}, "mechanism must be one of"),
        ({"dropouts": 1, "dropout_rate": 0.1}, "only one of"),
        ({"dropouts": -1}, "dropouts must be"),
        ({"dropout_rate": math.nan}, "dropout_rate must be"),
        ({"latency": 1}, "needs a deadline"),
        ({"deadline": 1}, "need a latency"),
        ({"latency": [1, 2], "deadline": 1}, "one for each of the 10"),
        ({"latency": "slow", "deadline": 1}, "number of seconds"),
        ({"latency": -1, "deadline": 1}, "negative"),
        ({"latency": 1, "deadline": 0}, "deadline"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(cordp.ConfigError, match=message):
        simulate(**options)


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_the_command_runs_each_mechanism(capsys, mechanism):
    code, out, _ = command(capsys, f"--mechanism {mechanism} --estimator unbiased --seed 1 --json")
    figures = json.loads(out)
    assert (code, figures["mechanism"], figures["responders"]) == (0, mechanism, 9)
    distance = math.dist(figures["estimate"], figures["true_mean"])
    assert figures["squared_error"] == pytest.approx(distance**2)
    formula = figures["mse_unbiased" if mechanism == "cordp" else f"mse_{mechanism}"]
    assert figures["predicted_mse"] == pytest.approx(formula)


def test_the_command_reports_varying_and_failed_trials(capsys):
    arguments = "--mechanism secagg --latency 1 --deadline 2 --trials 40 --seed 1"
    code, out, err = command(capsys, arguments)
    assert code == 0
    assert "with 9 to 10 responders" in out
    assert "of 40 trials had too few responders" in err


def test_the_command_refuses_two_dropout_models(capsys):
    code, out, err = command(capsys, "--dropouts 1 --dropout-rate 0.1")
    assert (code, out) == (2, "")
    assert err.strip() == "error: give only one of dropouts, dropout_rate and latency"
