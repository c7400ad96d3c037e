"""The audit passes the product, and its measurement catches faults planted in it."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import cordp
from cordp.cli import main
from cordp.lab.audit import attack, audit
from cordp.lab.audit.attack import Attack
from cordp.lab.simulation.cohort import Cohort
from cordp_client import participant
from cordp_client.policy import Limits
from cordp_common.masking import encoding, noise
from cordp_common.planning import budget, planner

pytestmark = pytest.mark.slow


def plan(**options):
    usual = {"clients": 10, "min_responders": 8, "max_colluders": 2, "dim": 4, "epsilon": 2}
    return cordp.plan(**(usual | options))


def measure(made, **options):
    """In this process, so that planted faults are in force."""
    return audit(made, **({"seed": 1, "workers": 1, "samples": 2**17} | options))


def command(capsys, arguments):
    with pytest.raises(SystemExit) as stop:
        main(["audit", *arguments.split()])
    return stop.value.code, *capsys.readouterr()


@pytest.fixture
def uncached_plans():
    planner._plan.cache_clear()
    yield
    planner._plan.cache_clear()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"max_colluders": 0},
        {"min_responders": 10},
        {"rounds": 3, "clip": 5},
        {"rounds": 50, "clients": 8},
        {"expected_dropout_rate": 0.002},
        {"adjacency": "zero-out", "expected_dropout_rate": 0.02, "rounds": 2},
        {"clients": 1, "min_responders": 1, "max_colluders": 0},
    ],
)
def test_the_product_passes_on_the_complete_graph(options):
    made = plan(**options)
    found = measure(made)
    assert not found.violation
    assert found.effective_variance == pytest.approx(made.gaussian_variance, rel=0.03)
    assert found.separation == pytest.approx(made.sensitivity, abs=found.separation_error)
    assert 0.97 * made.epsilon < found.epsilon_lower_bound < found.measured_epsilon


@pytest.mark.parametrize("random_placement", [False, True])
def test_on_a_sparse_graph_the_attack_reaches_the_exact_inverse(random_placement):
    made = plan(clients=24, min_responders=20, degree=10, random_placement=random_placement)
    found = measure(made)
    attack = Attack.arrange(Cohort(made, 1), 2, 1, np.random.default_rng(1))
    assert attack.colluders <= set(made.graph.neighbours(attack.target).tolist())
    adjacency = np.array([np.isin(attack.honest, made.graph.neighbours(p)) for p in attack.honest])
    laplacian = np.diag(adjacency.sum(axis=1)) - adjacency
    own = made.own_variance + made.step**2 / 12
    exact = 1 / np.linalg.inv(own * np.eye(22) + made.pair_variance * laplacian)[-1, -1]
    assert found.planned_variance <= exact
    assert found.effective_variance_low < exact < found.effective_variance_high
    assert not found.violation


@pytest.mark.usefixtures("uncached_plans")
def test_calibration_at_half_the_sensitivity_is_caught(monkeypatch):
    monkeypatch.setattr(budget, "sensitivity", lambda adjacency, clip: clip)
    made = plan()
    Limits.admitting(made).verify(made)  # the client shares the fault, so its own check is blind
    found = measure(made)
    assert found.violation
    assert found.measured_epsilon == pytest.approx(4.39, rel=0.02)


def test_a_zero_out_plan_passed_off_as_replacement_is_caught(capsys, monkeypatch):
    code, _, err = command(capsys, "--adjacency zero-out --against replace --samples 1 --seed 1")
    assert code == 1
    assert "under replace adjacency, but the plan claims 2 against 1 under zero-out" in err
    relabelled = replace(plan(adjacency="zero-out"), adjacency="replace")
    with pytest.raises(cordp.PrivacyError, match="too little noise"):
        measure(relabelled, samples=1)
    monkeypatch.setattr(budget, "sensitivity", lambda adjacency, clip: clip)  # blinds the client
    found = measure(relabelled, samples=1)
    assert found.violation
    assert found.measured_epsilon == pytest.approx(4.39, rel=0.04)


@pytest.mark.parametrize("clients", [1, 10])
def test_missing_own_noise_is_caught(monkeypatch, clients):
    expand = noise.expand
    monkeypatch.setattr(noise, "expand", lambda terms, dim, **kw: expand(terms[1:], dim, **kw))
    found = measure(plan(clients=clients, min_responders=None, max_colluders=0), samples=1)
    assert found.violation
    assert found.epsilon_lower_bound > 20


@pytest.mark.parametrize("options", [{}, {"clients": 24, "min_responders": 20, "degree": 10}])
def test_a_pair_stream_reused_across_rounds_is_caught(monkeypatch, options):
    derive = participant.pair_key
    monkeypatch.setattr(
        participant, "pair_key", lambda secret, digest, _, *ends: derive(secret, digest, 1, *ends)
    )
    assert not measure(plan(**options), samples=1).violation  # harmless in a single round
    made = plan(rounds=2, **options)
    found = measure(made, samples=1)
    assert found.violation
    assert found.effective_variance == pytest.approx(made.own_variance, rel=0.06)


def test_one_colluder_too_many_is_caught():
    found = measure(plan(), colluders=3)
    assert found.violation
    assert found.measured_epsilon == pytest.approx(plan().epsilon_against(3), rel=0.02)


def test_a_variance_ten_percent_short_is_caught(monkeypatch):
    expand = noise.expand
    monkeypatch.setattr(noise, "expand", lambda *a, **kw: math.sqrt(0.9) * expand(*a, **kw))
    assert measure(plan()).violation


def test_missing_clipping_is_caught(monkeypatch):
    monkeypatch.setattr(encoding, "clipped", lambda vector, clip: vector)
    found = measure(plan(), samples=1)
    assert found.violation
    assert found.separation == pytest.approx(8, abs=found.separation_error)


def test_the_variance_interval_has_its_stated_coverage():
    # Few samples for many rows, where ignoring the fit would bias the estimate by a third.
    rng, repeats, risk = np.random.default_rng(2), 2000, 0.1
    factor, signs = 30 * rng.standard_normal((10, 12)), np.array([1.0, -1.0])
    truth = 2 / (signs @ np.linalg.inv(factor @ factor.T)[-2:, -2:] @ signs)
    draws = (factor @ rng.standard_normal((12, 30)) for _ in range(repeats))
    found = [attack.effective_variance(rows @ rows.T, 30, signs, risk) for rows in draws]
    for misses in (sum(i.low > truth for i in found), sum(i.high < truth for i in found)):
        assert stats.binomtest(misses, repeats, risk).pvalue > 1e-4


def test_a_seed_repeats_the_audit_for_any_number_of_workers():
    alone, shared = (measure(plan(), samples=2**15, workers=count) for count in (1, 2))
    assert shared.effective_variance == pytest.approx(alone.effective_variance, rel=1e-9)
    assert measure(plan(), samples=2**15) == alone


def test_the_default_command_passes(capsys):
    code, out, _ = command(capsys, "--seed 1 --json")
    figures = json.loads(out)
    assert (code, figures["violation"], figures["colluders"]) == (0, False, 1)
    assert figures["effective_variance"] == pytest.approx(figures["planned_variance"], rel=0.03)


def test_the_command_exits_1_on_a_violation(capsys):
    code, out, err = command(capsys, "--clients 6 --colluders 2 --samples 30000 --seed 1")
    assert code == 1
    assert "effective variance" in out
    assert "Passed" not in out
    assert err.splitlines()[-1].startswith("error: privacy violation")


@pytest.mark.parametrize(
    "arguments",
    ["--colluders 20", "--samples 0", "--clients 5000", "--adjacency row --against replace"],
)
def test_the_command_refuses_what_it_cannot_audit(capsys, arguments):
    code, out, err = command(capsys, arguments)
    assert (code, out) == (2, "")
    assert err.strip().startswith("error: ")
