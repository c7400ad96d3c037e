"""The benchmarks run and report. No test here judges a time."""

import json

import pytest

from cordp.lab.bench.suites import SUITES
from support import run_cli


def test_every_suite_reports(tmp_path):
    done = run_cli("bench", "--json", "--output", tmp_path)
    tables = json.loads(done.stdout)
    assert list(tables) == list(SUITES)
    assert tables == json.loads((tmp_path / "bench.json").read_text())
    assert {row["sweep"] for row in tables["phases"]} == {
        "clients",
        "dim",
        "degree",
        "dropout_rate",
    }
    for row in tables["phases"]:
        if (row["phase"], row["side"]) == ("decode", "server"):
            responders = round(row["clients"] * (1 - row["dropout_rate"]))
            assert row["bytes"] == pytest.approx(8 * row["dim"] * responders, rel=0.01)
    (crowd,) = tables["crowd"]
    assert (crowd["responders"], crowd["refused"]) == (crowd["clients"], 0)
    for row in tables["cohort"]:
        assert row["squared_error"] == pytest.approx(row["predicted_mse"], rel=0.3)
    pytest.importorskip("matplotlib")
    assert {path.name for path in tmp_path.glob("*.png")} == {"phases.png", "amortisation.png"}


def test_an_unknown_suite_is_named(cli):
    status, _, errors = cli("bench", "--only=phasse")
    assert (status, "no suite 'phasse'" in errors) == (2, True)
