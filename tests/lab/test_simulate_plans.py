"""The simulator on a roll call, on rows and on a study."""

import json
import math

import numpy as np
import pytest
from scipy import stats

import cordp
from cordp.lab.simulation import baselines
from cordp_common.planning import planner

Z = stats.norm.isf(1e-4 / 2)
RATED = cordp.plan(clients=12, min_responders=8, dim=12, epsilon=2, expected_dropout_rate=0.05)
ROWS = np.random.default_rng(0).uniform(0, 0.5, (400, 3))


@pytest.fixture
def figures(cli):
    def run(*arguments):
        status, out, err = cli("simulate", *arguments, "--seed=1", "--json")
        assert status == 0, err
        return json.loads(out)

    return run


@pytest.mark.parametrize("mechanism", ["cordp", "secagg"])
def test_the_absent_are_never_seated(mechanism):
    options = {"absent": 3, "dropouts": 1, "estimator": "unbiased", "seed": 1}
    outcome = cordp.simulate(np.eye(12), RATED, mechanism=mechanism, **options)
    assert sorted(outcome.true_mean * 8) == [0] * 4 + [1] * 8
    seated = planner.replan(RATED, 9, 8)
    assert outcome.predicted_mse == pytest.approx(baselines.unbiased_mse(mechanism, seated, 8))


def test_the_estimate_is_of_the_clients_that_were_counted():
    plan = cordp.plan(clients=12, min_responders=6, dim=12, epsilon=1e6)
    options = {"latency": range(12), "latency_spread": 0, "deadline": 7.5, "seed": 1}
    outcome = cordp.simulate(np.eye(12), plan, absent=3, estimator="unbiased", **options)
    assert outcome.estimate == pytest.approx(outcome.true_mean, abs=0.01)
    assert not outcome.true_mean[8:].any()


@pytest.mark.parametrize(
    ("absent", "error", "message"),
    [(5, cordp.SessionError, "short of the quorum of 8"), (-1, cordp.ConfigError, "absent must")],
)
def test_too_many_absent_is_named(absent, error, message):
    with pytest.raises(error, match=message):
        cordp.simulate(np.eye(12), RATED, absent=absent)


@pytest.mark.slow
def test_the_mean_error_at_the_expected_rate_is_mse_expected():
    plan = cordp.plan(clients=5, dim=200, epsilon=2, expected_dropout_rate=0.1)
    options = {"dropout_rate": 0.1, "estimator": "unbiased", "trials": 600, "seed": 1}
    errors = cordp.simulate(np.zeros((5, 200)), plan, workers=1, **options).squared_errors
    assert np.mean(errors) == pytest.approx(plan.mse_expected, abs=Z * stats.sem(errors))


@pytest.mark.parametrize(
    ("flags", "absent", "dropouts"),
    [
        ("--expected-dropout-rate 0.01", 0, 0),
        ("--expected-dropout-rate 0.01 --absent 2 --dropouts 1", 2, 1),
        ("--absent 10", 10, 1),
    ],
)
def test_the_command_counts_both_kinds_of_leaving(figures, flags, absent, dropouts):
    shown = figures("--clients=20", "--epsilon=2", *flags.split())
    assert (shown["clients"], shown["absent"], shown["dropouts"]) == (20, absent, dropouts)
    assert shown["responders"] == 20 - absent - dropouts


@pytest.mark.parametrize("mechanism", ["cordp", "ldp", "cdp", "secagg"])
def test_rows_meet_their_formula(mechanism):
    plan = cordp.plan(clients=4, dim=10_000, epsilon=1, adjacency="row", rows=8)
    sites = [np.ones((count, plan.dim)) for count in (0, 1, 2, 5)]
    outcome = cordp.simulate(sites, plan, mechanism=mechanism, trials=4, seed=1)
    assert outcome.alpha == 1
    assert outcome.true_mean == pytest.approx(np.full(plan.dim, 0.01), rel=1e-5)
    tolerance = Z * math.sqrt(2 / (4 * plan.dim))
    assert outcome.squared_error == pytest.approx(outcome.predicted_mse, rel=tolerance)


def test_each_trial_takes_a_fresh_sample_that_the_seed_repeats():
    plan = cordp.plan(clients=4, dim=3, epsilon=1e6, adjacency="row", rows=400, sample_rate=0.25)
    runs = [cordp.simulate(ROWS, plan, trials=3, seed=seed) for seed in (1, *range(1, 30))]
    assert runs[0].squared_errors == runs[1].squared_errors
    assert max(max(run.squared_errors) for run in runs) < 1e-6
    means = [run.estimate[0] for run in runs[1:]]
    spread = math.sqrt(0.75 / 0.25 * (ROWS[:, 0] ** 2).sum()) / 400
    assert np.mean(means) == pytest.approx(ROWS[:, 0].mean(), abs=Z * spread / math.sqrt(29))
    assert np.std(means) > spread / 2


def test_rows_refuse_what_has_no_form_for_them():
    plan = cordp.plan(clients=2, dim=3, epsilon=1, adjacency="row", rows=400)
    with pytest.raises(cordp.ConfigError, match="no form for rows"):
        cordp.simulate(ROWS, plan, mechanism="privunitg")
    with pytest.raises(cordp.InputError, match=r"client 0 has shape \(3,\)"):
        cordp.simulate(list(ROWS[:2]), plan)


def test_the_command_deals_a_files_rows(figures, tmp_path):
    np.save(tmp_path / "rows.npy", ROWS)
    shown = figures("--input", tmp_path / "rows.npy", "--adjacency=row", "--epsilon=1")
    assert (shown["clients"], shown["rows"], shown["adjacency"]) == (10, 400, "row")
    assert shown["true_mean"] == pytest.approx(ROWS.mean(axis=0), rel=1e-5)
    assert shown["estimate"] == pytest.approx(shown["true_mean"], abs=Z * shown["standard_error"])


@pytest.mark.slow
@pytest.mark.parametrize("command", ["simulate", "demo"])
def test_a_study_counts_only_the_sites_that_uploaded(cli, tmp_path, command):
    (study := tmp_path / "study.toml").write_text("epsilon = 1e5\n[columns]\nage.range = [0, 100]")
    (table := tmp_path / "all.csv").write_text(
        "site,age\n" + "".join(f"s{row % 6},{row}\n" for row in range(60))
    )
    flags = ["--split-by=site", "--min-responders=4", "--absent=1", "--dropouts=1", "--json"]
    flags += ["--study", study, "--input", table, "--output", tmp_path / "out"]
    status, out, err = cli(command, *flags)
    assert status == 0, err
    count, mean = json.loads(out)["statistics"]
    assert count["true_value"] == pytest.approx(40, abs=0.01)
    assert mean["value"] == pytest.approx(mean["true_value"], abs=0.5)
    assert (tmp_path / "out/report.html").exists()
    assert "another session" in cli(command, *flags)[2]  # a real study's files may be there
