"""`plan`, `simulate` and `audit` on a panel that is smaller than the trustees file."""

import json
from dataclasses import replace

import numpy as np
import pytest

import cordp
from cordp.lab.audit import audit
from cordp_common.planning.plan import Plan
from support import assert_variance

PLAN = ("--clients", 100, "--dim", 8, "--epsilon", 2)


def test_plan_gives_the_error_of_each_panel(cli):
    figures = json.loads(cli("plan", *PLAN, "--trustees", 5, "--json")[1])
    panels = {panel.pop("size"): panel for panel in figures["panels"]}
    assert list(panels) == [5, 4, 3]
    assert panels[5]["mse_unbiased"] == figures["mse_unbiased"]
    for size, panel in panels.items():
        assert panel["mse_over_cdp"] == pytest.approx(1.07 * size / (size - 2), rel=0.02)
    assert "with fewer trustees" in cli("plan", *PLAN, "--trustees", 3)[1]
    assert "No trustee can be spared" in cli("plan", *PLAN, "--trustees", 2)[1]
    assert "panels" not in json.loads(cli("plan", *PLAN, "--json")[1])


@pytest.mark.parametrize(("size", "ratio"), [(3, 1.61), (2, 2.15)])
def test_simulate_measures_a_panels_error(size, ratio):
    plan = cordp.plan(clients=3, min_responders=3, trustees=3, dim=100_000, epsilon=2)
    zeros = np.zeros((3, plan.dim))
    outcome = cordp.simulate(zeros, plan, panel_size=size, estimator="unbiased", seed=0)
    assert_variance(outcome.estimate, outcome.predicted_mse / plan.dim)
    assert outcome.predicted_mse / plan.mse_cdp == pytest.approx(ratio, rel=0.02)


def test_the_command_predicts_for_the_panel_that_it_plays(cli):
    flags = ("simulate", *PLAN, "--trustees", 3, "--panel-size", 2, "--estimator", "unbiased")
    figures = json.loads(cli(*flags, "--json")[1])
    assert (figures["trustees"], figures["panel_size"]) == (3, 2)
    assert figures["mse_unbiased"] == pytest.approx(figures["predicted_mse"])
    assert figures["mse_unbiased"] / figures["mse_cdp"] == pytest.approx(2.15, rel=0.02)
    assert "Only 2 of the trustees took part" in cli(*flags)[1]


def test_a_study_is_planned_and_simulated_on_a_smaller_panel(cli, tmp_path):
    (tmp_path / "study.toml").write_text("epsilon = 1\n[columns]\nx = { range = [0, 1] }\n")
    (tmp_path / "x.csv").write_text("x\n" + "0.25\n0.75\n" * 200)
    flags = ("--study", tmp_path / "study.toml", "--clients", 3, "--trustees", 3)
    assert [it["size"] for it in json.loads(cli("plan", *flags, "--json")[1])["panels"]] == [3, 2]
    assert "1.16 times with 2" in " ".join(cli("plan", *flags)[1].split())
    flags += ("--input", tmp_path / "x.csv", "--json")
    whole, fewer = (json.loads(cli("simulate", *flags, "--panel-size", n)[1]) for n in (3, 2))
    errors = [each["statistics"][0]["standard_error"] for each in (whole, fewer)]
    assert errors[1] / errors[0] == pytest.approx(1.155, rel=0.01)


@pytest.mark.parametrize("command", ["simulate", "audit"])
def test_a_panel_needs_trustees_and_more_than_c_of_them(cli, command):
    for flags, cause in ((("--trustees", 3), "from 2 to 3"), ((), "only a plan with trustees")):
        status, _, err = cli(command, *PLAN, *flags, "--panel-size", 1)
        assert (status, cause in err) == (2, True), err


@pytest.mark.parametrize("adjacency", ["replace", "row"])
def test_a_smaller_panel_passes_the_audit(cli, adjacency):
    flags = ("--trustees", 3, "--panel-size", 2, "--adjacency", adjacency, "--samples", 2**15)
    status, out, _ = cli("audit", *flags, "--seed", 0, "--workers", 1, "--json")
    found = json.loads(out)
    assert (status, found["panel_size"], found["violation"]) == (0, 2, False)
    assert found["effective_variance"] == pytest.approx(found["planned_variance"], rel=0.04)


def test_the_audit_catches_parties_that_add_no_more_noise_for_a_smaller_panel(monkeypatch):
    plan = cordp.plan(clients=20, trustees=3, dim=8, epsilon=2)
    monkeypatch.setattr(Plan, "for_panel", lambda whole, size: replace(whole, trustees=size))
    found = audit(plan, panel_size=2, samples=2**15, seed=0, workers=1)
    assert found.violation
    assert found.epsilon_lower_bound > 2.5
