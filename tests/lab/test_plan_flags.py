"""`cordp plan` with an expected rate, another adjacency, bounds or a study."""

import json
import re

import numpy as np
import pytest

import cordp
from cordp.lab import advice, sizing
from cordp.lab.simulation import baselines

AGES = "--clients 10 --epsilon 1 --bounds age=17:90,hours=0:100"


@pytest.fixture
def shown(cli):
    def run(arguments):
        status, out, _ = cli("plan", *arguments.split(), "--json")
        assert status == 0
        return json.loads(out)

    return run


def advice_on(plan, flag, **options):
    return next((text for text in advice.advise(plan, **options) if flag in text), None)


def gain_in(text):
    return float(re.search(r"([\d.,]+) times as accurate", text)[1].replace(",", ""))


@pytest.mark.parametrize(
    ("flags", "name"),
    [("", "replace"), ("--adjacency zero-out", "zero-out"), ("--adjacency row", "row")],
)
def test_the_adjacency_is_named_beside_each_epsilon(cli, shown, flags, name):
    arguments = f"--clients 10 --dim 2 --epsilon 1 {flags}"
    assert shown(arguments)["adjacency"] == name
    lines = cli("plan", *arguments.split())[1].splitlines()
    naming = [line.split()[0] for line in lines if f"({name} adjacency)" in line]
    assert naming == ["Budget:", "Privacy"]


def test_a_rate_is_compared_with_rivals_at_the_same_rate(cli, shown):
    arguments = "--clients 1000 --max-colluders 10 --dim 8 --epsilon 2 --degree full"
    arguments += " --expected-dropout-rate 0.002"
    figures = shown(arguments)
    assert figures["mse_expected"] / figures["mse_cdp"] == pytest.approx(5.9, abs=0.1)
    assert figures["mse_secagg"] / figures["mse_cdp"] < 1.02  # not set at the quorum of 900
    assert "a quorum of 900, expected dropout rate 0.002" in cli("plan", *arguments.split())[1]


def test_the_collusion_table_claims_only_the_announced_plan(cli):
    text = " ".join(cli("plan", "--clients=40", "--dim=2", "--epsilon=2")[1].split())
    assert "Clients verify only the planned row" in text


@pytest.mark.parametrize("settings", [{"clients": 50}, {"clients": 400, "degree": 40}])
def test_the_roll_call_gives_the_gain_that_the_advice_states(settings):
    plan = cordp.plan(dim=2, epsilon=4, **settings)
    text = advice_on(plan, "--expected-dropout-rate 0.002")
    assert ("--degree auto" in text) == ("degree" in settings)
    better = cordp.plan(clients=plan.clients, dim=2, epsilon=4, expected_dropout_rate=0.002)
    assert plan.mse_unbiased / better.mse_expected == pytest.approx(gain_in(text), rel=0.05)
    assert advice_on(better, "--expected-dropout-rate") is None


def test_a_rate_that_loses_to_privunit_is_told_one_that_wins():
    settings = {"clients": 100, "dim": 20, "epsilon": 2}
    text = advice_on(cordp.plan(**settings, expected_dropout_rate=0.2), "PrivUnitG")
    rate = float(re.search(r"--expected-dropout-rate ([\d.]+)", text)[1])
    better = cordp.plan(**settings, expected_dropout_rate=rate)
    assert better.mse_expected < baselines.unbiased_mse("privunitg", better, 100)


@pytest.mark.parametrize(
    ("flag", "changes"),
    [("zero-out", {"adjacency": "zero-out"}), ("--study", {"adjacency": "row", "rows": 2000})],
)
def test_a_weaker_guarantee_is_offered_only_for_a_noisy_plan(flag, changes):
    settings = {"clients": 20, "dim": 4, "epsilon": 1}
    plan, weaker = cordp.plan(**settings), cordp.plan(**settings, **changes)
    gain = plan.mse_unbiased / weaker.mse_unbiased
    assert gain_in(advice_on(plan, flag)) == pytest.approx(gain, rel=0.02)
    assert advice_on(weaker, flag) is None
    assert advice_on(cordp.plan(**settings | {"epsilon": 1000}), flag) is None


def test_the_adaptive_estimator_gives_the_gain_that_the_advice_states():
    plan = cordp.plan(clients=10, dim=2000, epsilon=500, expected_dropout_rate=0.002)
    gain = gain_in(advice_on(plan, "--estimator adaptive"))
    vectors = np.tile(0.1 * np.eye(1, plan.dim), (10, 1))
    optimal, adaptive = (
        cordp.simulate(vectors, plan, estimator=name, trials=5, seed=1).squared_error
        for name in ("optimal", "adaptive")
    )
    assert optimal / adaptive == pytest.approx(gain, rel=0.3)
    assert advice_on(plan, "adaptive", estimator="adaptive") is None
    assert advice_on(cordp.plan(clients=10, dim=2, epsilon=1), "adaptive") is None


@pytest.mark.parametrize(
    ("flags", "settings", "estimator"),
    [
        ("--expected-dropout-rate 0.01", {"expected_dropout_rate": 0.01}, "unbiased"),
        ("--adjacency zero-out", {"adjacency": "zero-out"}, "optimal"),
        ("", {}, "adaptive"),
    ],
)
def test_the_clients_needed_follow_the_new_flags(shown, flags, settings, estimator):
    figures = shown(f"--dim 10 --epsilon 4 --target-mse 0.1 --estimator {estimator} {flags}")
    needed = figures["clients_needed"]
    fewer, enough = (
        sizing.worst_mse(cordp.plan(clients=count, dim=10, epsilon=4, **settings), estimator)
        for count in (needed * 9 // 10, needed)
    )
    assert fewer > 0.1 >= enough == figures["at_clients_needed"]["mse"]


@pytest.mark.parametrize("given", ["", "--rows 50"])
def test_a_target_for_rows_is_met_by_rows(cli, shown, given):
    arguments = f"--adjacency row --clients 10 --dim 4 --epsilon 1 --target-mse 1e-6 {given}"
    figures = shown(arguments)
    rows = figures["rows_needed"]
    assert figures["rows"] == (50 if given else rows)
    plan = cordp.plan(adjacency="row", clients=10, dim=4, epsilon=1, rows=rows)
    assert 0.98e-6 < plan.mse_unbiased <= 1e-6
    assert figures["mse_privunitg"] is None
    assert f"needs {rows:,} rows" in cli("plan", *arguments.split())[1]


def test_bounds_show_each_standard_error_and_warn_if_it_is_useless(cli, shown):
    status, out, err = cli("plan", *AGES.split(), "--columns=age")
    assert status == 0
    error = 73 / 2 * cordp.plan(clients=10, dim=1, epsilon=1).mse_unbiased ** 0.5
    assert re.search(rf"age +17 +90 +{error:.4g}", out)
    assert "--study" in err
    errors = shown(AGES)["columns"]
    assert errors["hours"]["standard_error"] / errors["age"]["standard_error"] == pytest.approx(
        100 / 73
    )
    assert cli("plan", *AGES.split(), "--epsilon=1000")[2] == ""


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags", ["--expected-dropout-rate 0.01 --adjacency zero-out", "--adjacency row"]
)
def test_new_plans_can_be_plotted(cli, tmp_path, flags):
    arguments = f"--clients 30 --dim 2 --epsilon 1 {flags}".split()
    assert cli("plan", *arguments, "--plot", tmp_path / "a.svg")[0] == 0
    assert f"({flags.split()[-1]} adjacency)" in (tmp_path / "a.svg").read_text(encoding="utf-8")


def test_a_study_is_planned_in_its_units(cli, shown, tmp_path):
    (path := tmp_path / "study.toml").write_text("epsilon = 1\n[columns]\nage.range = [17, 90]")
    figures = shown(f"--study {path} --clients 10 --rows 32561")
    (mean,) = (record for record in figures["statistics"] if record["statistic"] == "mean")
    assert 0.005 < mean["standard_error"] < 0.012
    status, _, err = cli("plan", "--study", path, "--clients=10", "--target-mse=1")
    assert (status, "does not go with --study" in err) == (2, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (f"{AGES} --dim 3", "the bounds name 2 values"),
        (f"{AGES} --adjacency row", "use a study"),
        ("--clients 10 --dim 1 --epsilon 1 --columns age", "needs --bounds"),
        ("--clients 10 --dim 1 --epsilon 1 --adjacency row --target-mse 1e-40", "not even"),
    ],
)
def test_contradictions_get_one_line(cli, arguments, message):
    status, out, err = cli("plan", *arguments.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_only_a_clients_participations_share_the_budget(cli, shown):
    devices = "--trustees 3 --clients 1000000 --dim 100 --epsilon 8"
    monthly = f"{devices} --rounds 365 --max-participations 30"
    assert shown(monthly)["mse_unbiased"] == shown(f"{devices} --rounds 30")["mse_unbiased"]
    assert "over 365 round(s), at most 30 for each client" in cli("plan", *monthly.split())[1]


@pytest.mark.parametrize(
    ("command", "cause"),
    [("plan --clients 9 --dim 2", "needs --trustees"), ("demo --trustees 3", "in every round")],
)
def test_participations_are_refused_where_a_client_is_in_every_round(cli, command, cause):
    flags = "--epsilon 1 --rounds 4 --max-participations 2"
    status, _, err = cli(*command.split(), *flags.split())
    assert (status, cause in err) == (2, True)
