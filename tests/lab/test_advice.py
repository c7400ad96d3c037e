"""What `cordp plan` adds to a plan: rivals, advice, the clients for a target, and the plot."""

import itertools
import json
import re
import sys

import pytest

import cordp
from cordp.cli import main
from cordp.lab import advice, sizing
from cordp.lab.simulation import baselines


def command(capsys, arguments, *more):
    with pytest.raises(SystemExit) as stop:
        main(["plan", *arguments.split(), *map(str, more)])
    return stop.value.code, *capsys.readouterr()


def figures(capsys, arguments):
    code, out, _ = command(capsys, arguments, "--json")
    assert code == 0
    return json.loads(out)


def finding(plan, start):
    return next((text for text in advice.advise(plan) if text.startswith(start)), None)


def test_the_closed_form_is_the_planners_error_before_rounding():
    for clients in range(1, 14):
        for colluders, responders in itertools.combinations(range(clients + 1), 2):
            plan = cordp.plan(
                clients=clients,
                min_responders=responders,
                max_colluders=colluders,
                dim=3,
                epsilon=2,
            )
            assert 1 <= sizing.overhead(plan) <= 1.01


def test_the_rivals_are_shown(capsys):
    arguments = "--clients 100 --min-responders 90 --max-colluders 10 --dim 20 --epsilon 2"
    shown = figures(capsys, arguments)
    assert shown["mse_privunitg"] == pytest.approx(0.359, abs=0.001)
    assert shown["mse_secagg"] == pytest.approx(20 * 15.90115 / (90 * 80))
    assert [text.split()[0] for text in shown["advice"][:3]] == ["PrivUnitG,", "Secure", "The"]
    assert "optimal composition" in command(capsys, f"{arguments} --rounds 5")[1]


@pytest.mark.parametrize(
    ("start", "rival", "settings"),
    [
        ("PrivUnitG", "privunitg", {"clients": 100}),
        ("PrivUnitG", "privunitg", {"clients": 1000}),
        ("PrivUnitG", "privunitg", {"clients": 400, "min_responders": 385, "degree": 36}),
        ("Gaussian", "ldp", {"clients": 10, "min_responders": 5, "max_colluders": 4}),
    ],
)
def test_following_the_advice_beats_the_rival(start, rival, settings):
    text = finding(cordp.plan(dim=20, epsilon=2, **settings), start)
    if match := re.search(r"--min-responders (\d+)", text):
        settings = settings | {"min_responders": int(match[1])}
    if "--degree auto" in text:
        settings = settings | {"degree": "auto"}
    better = cordp.plan(dim=20, epsilon=2, **settings)
    assert better.mse_unbiased < baselines.unbiased_mse(rival, better, better.min_responders)
    assert finding(better, start) is None


def test_a_plan_worse_than_guessing_zero_is_told_how_many_clients_help():
    text = finding(cordp.plan(clients=100, dim=64, epsilon=2, clip=3), "Guessing zero")
    clients = int(re.search(r"about ([\d,]+)", text)[1].replace(",", ""))
    better = cordp.plan(clients=clients, dim=64, epsilon=2, clip=3)
    assert 0.8 < better.mse_unbiased <= 0.9
    assert finding(better, "Guessing zero") is None


def test_a_low_degree_is_pointed_out():
    assert finding(cordp.plan(clients=400, dim=2, epsilon=2, degree=40), "Degree 40")
    assert not finding(cordp.plan(clients=400, dim=2, epsilon=2), "Degree")


def test_a_plan_that_nothing_beats_gets_no_advice():
    assert advice.advise(cordp.plan(clients=100, min_responders=100, dim=2, epsilon=2)) == []


@pytest.mark.parametrize("epsilon", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    "sizes",
    [
        "1",
        "2 --min-responders 1",
        "30 --min-responders 30 --rounds 1000000",
        "1 --expected-dropout-rate 0.5",
        "2 --expected-dropout-rate 0.99 --adjacency zero-out",
        "30 --expected-dropout-rate 0",
    ],
)
def test_the_edges_of_the_settings_have_an_answer(capsys, epsilon, sizes):
    arguments = f"--dim 5 --epsilon {epsilon} --clients {sizes}"
    assert figures(capsys, arguments)["mse_privunitg"] > 0
    code, out, _ = command(capsys, arguments)
    assert code == 0
    assert not re.search(r"\b(nan|inf)\b", out)


@pytest.mark.parametrize("estimator", ["optimal", "unbiased"])
def test_the_target_is_met_from_the_answer_on_and_not_just_before(capsys, estimator):
    shown = figures(capsys, f"--dim 4 --epsilon 2 --target-mse 0.15 --estimator {estimator}")
    needed = shown["clients_needed"]
    assert shown["clients"] == needed
    plans = [cordp.plan(clients=n, dim=4, epsilon=2) for n in range(needed - 1, needed + 25)]
    errors = [getattr(plan, f"mse_{estimator}") for plan in plans]
    assert errors[0] > 0.15 >= max(errors[1:])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "responding", "colluding"),
    [("", 0.9, 0.05), ("--clients 200 --min-responders 198 --max-colluders 40", 0.99, 0.2)],
)
def test_a_large_target_keeps_the_shares(capsys, arguments, responding, colluding):
    shown = figures(capsys, f"--dim 100 --epsilon 2 --target-mse 0.01 {arguments}")
    needed, there = shown["clients_needed"], shown["at_clients_needed"]
    assert 0.0097 < there.pop("mse") <= 0.01
    assert there["min_responders"] == pytest.approx(responding * needed, abs=1)
    assert there["max_colluders"] == pytest.approx(colluding * needed, abs=1)
    assert cordp.plan(clients=needed, dim=100, epsilon=2, **there).mse_optimal <= 0.01


def test_colluders_given_without_clients_stay_fixed(capsys):
    shown = figures(capsys, "--dim 1 --epsilon 2 --target-mse 5 --max-colluders 45")
    assert (shown["clients"], shown["min_responders"], shown["max_colluders"]) == (51, 46, 45)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--target-mse 0", "target_mse must be"),
        ("--target-mse nan", "target_mse must be"),
        ("--target-mse 1e-12", "not even 10,000,000 clients"),
        ("--target-mse 0.1 --min-responders 5", "needs --clients"),
        ("", "--clients is required"),
        ("--clients 10 --plot curve.doc", "must end in"),
    ],
)
def test_bad_requests_get_one_line(capsys, arguments, message):
    code, out, err = command(capsys, f"--dim 4 --epsilon 2 {arguments}")
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("clients", "name", "start"), [(1, "a.png", b"\x89PNG"), (50, "new/b.SVG", b"<?xml")]
)
def test_the_plot_is_written(capsys, tmp_path, clients, name, start):
    code, _, _ = command(capsys, f"--clients {clients} --dim 4 --epsilon 2 --plot", tmp_path / name)
    assert code == 0
    assert (tmp_path / name).read_bytes().startswith(start)


def test_only_the_plot_needs_matplotlib(capsys, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert command(capsys, "--clients 10 --dim 4 --epsilon 2")[0] == 0
    code, _, err = command(capsys, "--clients 10 --dim 4 --epsilon 2 --plot", tmp_path / "a.png")
    assert (code, err) == (2, "error: plots need matplotlib: install the extra 'lab'\n")
