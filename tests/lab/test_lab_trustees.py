"""Trustees in `plan`, `simulate` and `audit`."""

import json
import math
import re

import numpy as np
import pytest

import cordp
from cordp.lab import advice
from cordp.lab.audit import audit
from cordp.lab.simulation.cohort import TrusteeCohort
from cordp_client import participant, trustee
from cordp_common.masking import noise
from support import ROOT, assert_variance


@pytest.fixture
def shown(cli):
    def run(arguments):
        status, out, err = cli(*arguments.split(), "--json")
        assert status == 0, err
        return json.loads(out)

    return run


def plan(**changes):
    return cordp.plan(**{"clients": 10, "dim": 4, "epsilon": 2, "trustees": 3} | changes)


@pytest.mark.parametrize(
    ("trustees", "colluders", "usual", "at_a_million"),
    [
        (2, 1, 2.14, 2.33),
        (3, 1, 1.61, 1.70),
        (5, 1, 1.34, 1.38),
        (5, 2, 1.78, 1.84),
        (10, 1, 1.19, 1.20),
    ],
)
def test_the_variance_over_a_curators(trustees, colluders, usual, at_a_million):
    for clients, ratio in ((100, usual), (10**5, usual), (10**6, at_a_million)):
        made = plan(clients=clients, trustees=trustees, max_colluders=colluders)
        ratios = [made.unbiased_mse(u) / made.central_mse(u) for u in (clients, clients // 10)]
        assert ratios[1] < ratios[0] == pytest.approx(ratio, abs=0.006)


@pytest.mark.parametrize(("trustees", "colluders"), [(2, 1), (3, 1), (4, 1), (5, 2), (64, 31)])
def test_the_planned_noise_is_just_enough_by_inverting_its_covariance(shown, trustees, colluders):
    figures = shown(f"plan --clients 500 --dim 4 --epsilon 2 --trustees {trustees}")
    assert (figures["trustees"], figures["max_colluders"]) == (trustees, colluders)
    a, b, w = (figures[f"{name}_variance"] for name in ("own", "pair", "trustee"))
    honest = trustees - colluders
    covariance = np.diag([a + honest * b, *[b + w] * honest])  # the upload, then the answers
    covariance[0, 1:] = covariance[1:, 0] = -b
    assert 1 / np.linalg.inv(covariance)[0, 0] == pytest.approx(figures["gaussian_variance"])
    assert (b, a) == pytest.approx((20 * w, trustees * w / 50_000))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--trustees 1", "from 2 to 64"),
        ("--trustees 65", "from 2 to 64"),
        ("--trustees 0", "from 2 to 64"),
        ("--trustees 3 --max-colluders 3", "counts trustees"),
        ("--trustees 3 --max-colluders 0", "counts trustees"),
        ("--trustees 3 --degree 4", "no pair graph"),
        ("--trustees 3 --random-placement", "no roster"),
    ],
)
@pytest.mark.parametrize("command", ["plan", "simulate", "demo", "audit"])
def test_impossible_settings_get_one_line(cli, command, flags, message):
    status, out, err = cli(command, "--clients=20", "--dim=2", "--epsilon=2", *flags.split())
    assert (status, out, err.count("\n"), message in err) == (2, "", 1, True)


@pytest.mark.parametrize(
    "flags",
    [
        "--clients 1 --epsilon 1e-6",
        "--clients 2 --epsilon 1e6 --max-colluders 4",
        "--clients 10000000 --epsilon 2 --rounds 100",
        "--clients 30 --epsilon 1 --min-responders 1 --adjacency zero-out",
        "--clients 30 --epsilon 1 --expected-dropout-rate 0.5",
        "--clients 4 --epsilon 1 --adjacency row --rows 10",
    ],
)
def test_the_edges_of_the_settings_have_an_answer(cli, flags):
    status, out, _ = cli("plan", "--dim=5", "--trustees=5", *flags.split())
    assert (status, "if more trustees collude" in out) == (0, True)
    assert not re.search(r"\b(nan|inf)\b| -\d", out)


def test_trustees_are_an_alternative_and_are_advised_where_they_help(cli, shown):
    arguments = "plan --clients 1000 --dim 20 --epsilon 2"
    without, better = shown(arguments), shown(f"{arguments} --trustees 3")
    assert without["mse_trustees"] == better["mse_unbiased"]
    assert re.search(r"^trustees +0\.000", cli(*arguments.split())[1], re.MULTILINE)
    (text,) = (finding for finding in without["advice"] if "--trustees 3" in finding)
    assert f" {without['mse_unbiased'] / better['mse_unbiased']:.3g} times" in text
    assert "The trust differs" in text
    assert not any("trustees" in finding for finding in better["advice"])


def test_where_nobody_drops_out_trustees_are_not_advised():
    settings = {"clients": 50, "min_responders": 50}
    assert not any("trustees" in text for text in advice.advise(plan(**settings, trustees=None)))
    assert any("without --trustees" in text for text in advice.advise(plan(**settings)))


def test_a_study_is_told_of_trustees(cli):
    arguments = ("plan", "--study", ROOT / "examples/rand.toml", "--clients=4")
    assert "With --trustees 3, the errors would be 1.26 times" in cli(*arguments)[1]
    assert "With --trustees" not in cli(*arguments, "--trustees=3")[1]


def test_a_target_keeps_the_number_of_colluding_trustees(shown):
    figures = shown("plan --dim 64 --epsilon 2 --target-mse 0.001 --trustees 5")
    needed = figures["clients_needed"]
    assert (figures["clients"], figures["max_colluders"]) == (needed, 2)
    errors = [plan(clients=n, dim=64, trustees=5).mse_optimal for n in (needed - 1, needed)]
    assert errors[0] > 0.001 >= errors[1]


@pytest.mark.parametrize("leaving", [{}, {"dropouts": 18}, {"absent": 9, "dropout_rate": 0.5}])
def test_the_simulated_error_is_near_a_curators_whoever_drops_out(leaving):
    made = plan(clients=20, dim=40_000)
    vectors = np.random.default_rng(0).normal(0, 1, (20, made.dim))
    outcome = cordp.simulate(vectors, made, estimator="unbiased", seed=1, **leaving)
    assert_variance(outcome.estimate - outcome.true_mean, outcome.predicted_mse / made.dim)
    assert 1.55 < outcome.predicted_mse / made.central_mse(outcome.responders) < 1.65


@pytest.mark.parametrize("flags", ["", "--adjacency row --sample-rate 0.5 --rounds 3"])
def test_the_simulated_estimate_is_the_responders_mean(shown, flags):
    figures = shown(f"simulate --trustees 2 --clients 20 --absent 1 --epsilon 1e5 --seed 1 {flags}")
    assert (figures["responders"], figures["absent"], figures["dropouts"]) == (18, 1, 1)
    assert figures["estimate"] == pytest.approx(figures["true_mean"], abs=0.002)


def test_the_simulator_says_when_a_real_server_would_wait(cli):
    arguments = ("simulate", "--trustees=3", "--clients=20", "--epsilon=2", "--dropouts=10")
    assert "would wait for 18" in cli(*arguments)[2]
    assert "would wait" not in cli(*arguments, "--min-responders=10")[2]


@pytest.mark.slow
def test_a_seed_repeats_for_any_number_of_workers_and_trials_differ(monkeypatch):
    monkeypatch.setattr(TrusteeCohort, "workers_for", lambda *_: 2)
    one, two = (
        cordp.simulate(np.zeros((10, 4)), plan(), trials=2, seed=3, workers=count)
        for count in (1, 2)
    )
    assert one.squared_errors == two.squared_errors
    assert len(set(one.squared_errors)) == 2


def measure(made, **options):
    """In this process, so that planted faults are in force."""
    return audit(made, **{"seed": 1, "workers": 1, "samples": 2**17} | options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"trustees": 2, "clients": 10**6},
        {"trustees": 5, "rounds": 3, "adjacency": "zero-out"},
        {"adjacency": "row", "clients": 1000},
    ],
)
def test_honest_trustees_pass_the_audit(options):
    made = plan(**options)
    found = measure(made)
    assert not found.violation
    assert found.effective_variance == pytest.approx(made.gaussian_variance, rel=0.03)
    assert found.least_trustee_variance == pytest.approx(made.trustee_variance, rel=0.03)
    assert found.separation == pytest.approx(made.sensitivity, abs=found.separation_error)
    assert 0.97 * made.epsilon < found.epsilon_lower_bound < made.epsilon


def plant(monkeypatch, place, **faults):
    """One trustee's own noise gets `scale`, or comes from `entropy`."""
    answer, streams = trustee.Trustee.answer, noise.Streams

    def scaled(keys, std, precision=np.float32):
        return streams(
            keys, std * ((precision is np.float64 and faults.get("scale")) or 1), precision
        )

    def faulty(self, *arguments, **keywords):
        with monkeypatch.context() as patch:
            if self.enrolment.client_id == f"trustee-{place:02}":
                patch.setattr(noise, "Streams", scaled)
                patch.setattr(self, "_entropy", faults.get("entropy", self._entropy))
            return answer(self, *arguments, **keywords)

    monkeypatch.setattr(trustee.Trustee, "answer", faulty)


@pytest.mark.parametrize("place", range(3))
def test_any_one_trustee_whose_variance_is_ten_percent_short_is_caught(monkeypatch, place):
    plant(monkeypatch, place, scale=math.sqrt(0.9))
    found = measure(plan())
    assert found.violation
    assert found.epsilon_lower_bound > 2.02


@pytest.mark.slow
def test_so_is_one_among_many_and_the_command_names_the_fault(monkeypatch, cli):
    plant(monkeypatch, 7, scale=math.sqrt(0.9))
    flags = "--trustees 20 --max-colluders 1 --samples 65536 --seed 1 --workers 1"
    status, out, err = cli("audit", *flags.split())
    assert (status, "least variance of a trustee" in out) == (1, True)
    assert "a trustee's noise has a variance of at most" in err


def test_a_trustee_that_repeats_its_noise_in_the_next_round_is_caught(monkeypatch):
    for place in (0, 1):  # one of them may be taken for the colluder
        plant(monkeypatch, place, entropy=lambda count, place=place: bytes([place]) * count)
    assert measure(plan(rounds=2), samples=1).epsilon_lower_bound > 2.5


def test_a_client_that_gives_two_trustees_one_stream_is_caught(monkeypatch):
    for module in (participant, trustee):
        monkeypatch.setattr(module, "stream_key", lambda *parts: parts[4])  # the client's key
    found = measure(plan(trustees=5), samples=1)
    assert (found.violation, found.is_trustee_short) == (True, False)


@pytest.mark.parametrize("colluders", [2, 3])
def test_a_colluding_trustee_too_many_is_caught(colluders):
    found = measure(plan(), colluders=colluders, samples=1)
    assert found.violation
    if colluders < 3:  # beyond, rounding hides as much as the client's own noise does
        assert found.measured_epsilon == pytest.approx(plan().epsilon_against(colluders), rel=0.04)
