"""`cordp demo` through the real roll call, and what `make demo` claims."""

import json
import math
import re
import shlex

import numpy as np
import pytest
from scipy import stats

import cordp
from cordp.cli.app import build
from cordp.lab.simulation import baselines, holdings
from cordp.lab.simulation.trials import seated_plan
from support import ROOT

pytestmark = pytest.mark.slow
Z = stats.norm.isf(1e-4 / 2)
DIGITS = 1797


@pytest.fixture
def figures(cli):
    def run(arguments):
        status, out, err = cli("demo", *arguments.split(), "--json")
        assert status == 0, err
        return json.loads(out)

    return run


@pytest.fixture(scope="module")
def make_demo():
    """The Makefile's flags."""
    (line,) = re.findall(r"cordp demo (.*)", (ROOT / "Makefile").read_text().replace("\\\n", ""))
    return build().commands["demo"].make_context("demo", shlex.split(line)).params


def plan_of(flags, dim):
    names = ("min_responders", "max_colluders", "expected_dropout_rate")
    return cordp.plan(clients=DIGITS, dim=dim, epsilon=2, **{name: flags[name] for name in names})


def test_make_demo_is_near_central_dp_and_far_below_privunit(make_demo):
    absent, dropouts = make_demo["absent"], make_demo["dropouts"]
    assert (absent, dropouts, make_demo["expected_dropout_rate"]) == (
        round(0.05 * DIGITS),
        3,
        0.002,
    )
    played = seated_plan(plan_of(make_demo, 64), absent)
    errors = baselines.compare(played, played.clients - dropouts)
    assert errors["cordp"] <= min(9 * errors["cdp"], errors["privunitg"] / 15)


def test_make_demos_measured_error_agrees_with_its_prediction(make_demo):
    # Each value has noise of its own, so one round of 100 copies of the data is 100 trials.
    pytest.importorskip("sklearn")
    vectors = np.tile(holdings.digits(1.0), 100) / 10
    leaving = {name: make_demo[name] for name in ("absent", "dropouts")}
    plan = plan_of(make_demo, vectors.shape[1])
    outcome = cordp.simulate(vectors, plan, estimator="unbiased", seed=1, **leaving)
    tolerance = Z * math.sqrt(2 / plan.dim)  # 6.9%
    assert outcome.squared_error == pytest.approx(outcome.predicted_mse, rel=tolerance)


def test_both_kinds_of_leaving_are_told_apart(cli):
    flags = "--clients 20 --expected-dropout-rate 0.01 --absent 2 --dropouts 1"
    status, out, _ = cli("demo", *flags.split())
    assert status == 0
    assert "17 of 20 clients responded" in out
    assert "2 left before the roll call, and 1 vanished after it" in out
    assert "(replace adjacency)" in out


@pytest.mark.parametrize("flags", ["--expected-dropout-rate 0.01 --dropouts 1", ""])
def test_the_server_plans_for_those_who_answered_the_roll_call(figures, flags):
    shown = figures(f"--clients 14 --min-responders 12 --absent 2 --estimator unbiased {flags}")
    assert (shown["responders"], shown["degree"]) == (11, 11)
    assert shown["predicted_mse"] == pytest.approx(shown["mse_unbiased"])


def test_later_rounds_go_on_without_those_who_left(figures, cli):
    flags = "--clients 8 --expected-dropout-rate 0.1 --rounds 3 --absent 1 --dropouts 1"
    shown = figures(f"{flags} --min-responders 6 --adjacency zero-out --estimator adaptive")
    assert (len(shown["squared_errors"]), shown["adjacency"]) == (3, "zero-out")
    status, _, err = cli("demo", *flags.split(), "--min-responders=7")
    assert (status, "short of the quorum" in err) == (1, True)


def test_real_clients_sample_their_rows_afresh(figures):
    flags = "--adjacency row --clients 3 --rows 600 --sample-rate 0.5 --rounds 2 --epsilon 1e6"
    first, second = figures(flags), figures(flags)
    assert max(first["squared_errors"]) < 1e-6
    assert first["true_mean"] != second["true_mean"]
    assert 0.6 < np.linalg.norm(first["estimate"]) < 1.1


@pytest.mark.parametrize(
    ("flags", "responders"),
    [
        ("--clients 20", 18),
        ("--clients 20 --absent 3 --dropouts 12 --rounds 2", 5),
        ("--clients 3 --adjacency row --rows 600 --sample-rate 0.5 --rounds 2", 3),
    ],
)
def test_real_trustees_cancel_the_noise_of_those_who_came(figures, flags, responders):
    shown = figures(f"--trustees 3 --epsilon 1e6 --estimator unbiased {flags}")
    assert (shown["responders"], shown["below_threshold"]) == (responders, False)
    assert len(shown["squared_errors"]) == shown["rounds"]
    assert 1.5 < shown["predicted_mse"] / shown["mse_cdp"] < 1.65
    assert max(shown["squared_errors"]) < 10 * shown["predicted_mse"] < 1e-3


def test_a_round_with_trustees_that_could_never_close_is_refused(cli):
    flags = "--trustees 2 --clients 6 --min-responders 5 --dropouts 2"
    status, _, err = cli("demo", *flags.split())
    assert (status, "never closes short of --min-responders 5" in err) == (2, True)
