"""`cordp reproduce` writes every table and plot, and its measurements follow the formulas."""

import contextlib
import csv
import io
import json
import math
import sys

import numpy as np
import pytest
from scipy import stats

from cordp.cli import main
from cordp.lab.reproduction import experiments

Z = stats.norm.isf(1e-4 / 2)
NAMES = (
    "example",
    "responders",
    "panels",
    "two-clients",
    "collusion",
    "degree",
    "winners",
    "rates",
    "trustees",
)
pytestmark = pytest.mark.slow


def command(*arguments):
    out, err = io.StringIO(), io.StringIO()
    with (
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        pytest.raises(SystemExit) as stop,
    ):
        main(["reproduce", *map(str, arguments)])
    return stop.value.code, out.getvalue(), err.getvalue()


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    return tmp_path_factory.mktemp("results")


@pytest.fixture(scope="module")
def tables(directory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(experiments, "TRUSTEE_CLIENTS", (10, 100))
        code, out, _ = command("--output", directory, "--trials", 2, "--json")
    assert code == 0
    return json.loads(out)


@pytest.mark.parametrize("name", NAMES)
def test_each_table_has_a_csv_file_and_a_plot(tables, directory, name):
    with open(directory / f"{name}.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == len(tables[name]) > 1
    for key, value in tables[name][-1].items():
        assert rows[-1][key] == ("" if value is None else str(value))
    assert (directory / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_the_panels_follow_their_formulas(tables):
    # The two decoders share their noise, so only one counts. Each point has 2 × 20 values.
    rows = [row for row in tables["panels"] if row["mechanism"] != "cordp_optimal"]
    ratios = [row["measured"] / row["predicted"] for row in rows]
    assert len(ratios) == 4 * 5 * 5
    assert np.mean(ratios) == pytest.approx(1, abs=Z * math.sqrt(2 / (40 * len(ratios))))


def test_the_curve_runs_from_local_to_central_dp(tables):
    first, *_, last = tables["responders"]
    assert first["cordp"] == pytest.approx(first["ldp"], rel=0.01)
    assert last["cordp"] == pytest.approx(last["cdp"], rel=0.012)


def test_two_clients_approach_central_dp_and_never_pass_it(tables):
    private = [row for row in tables["two-clients"] if row["effective_variance"] >= 1]
    best = min(private, key=lambda row: row["mse"])
    assert 0.25 < best["mse"] < 0.27
    assert best["rho"] < -0.9


def test_audits_follow_the_formula_beyond_the_planned_colluders(tables):
    audited = [row for row in tables["collusion"] if "audited" in row]
    assert len(audited) == len(experiments.AUDITED_COLLUDERS)
    for row in audited:
        assert row["audited_at_least"] < row["epsilon"] < 1.08 * row["audited_at_least"]


def test_sparse_graphs_follow_their_formula(tables):
    ratios = [r["measured"] / r["random_placement"] for r in tables["degree"] if "measured" in r]
    assert len(ratios) == 3
    assert np.mean(ratios) == pytest.approx(1, abs=Z * math.sqrt(2 / (3 * 4096)))


def test_the_map_has_both_winners(tables):
    cells = [row for row in tables["winners"] if row["rounds"] == 1 and row["clients"] >= 1000]
    assert {row["winner"] for row in cells if row["dropout_rate"] < 0.05} == {"cordp"}
    assert {row["winner"] for row in cells if row["dropout_rate"] > 0.12} == {"privunitg"}


def test_the_rates_lie_between_secure_aggregation_and_a_wrong_plan(tables):
    rows = tables["rates"]
    assert {(row["clients"], row["dropout_rate"]) for row in rows} >= {(10, 0.0002), (10_000, 0.1)}
    for row in rows:
        assert row["cdp"] < row["cordp"] < row["planned_tenth"] < 3 * row["cordp"]
        assert row["planned_tenfold"] is None or row["cordp"] < row["planned_tenfold"]
        assert row["clients"] < 100 or row["cdp"] < row["secagg"] < row["cordp"]
    assert sum("measured" in row for row in rows) == len(experiments.MEASURED_RATES)


def test_three_trustees_stay_near_central_dp_while_the_pair_graph_does_not(tables):
    rows = tables["trustees"]
    assert {row["dropout_rate"] for row in rows} >= {0, 0.9}
    for row in rows:
        assert row["measured"] == pytest.approx(row["trustees"], rel=Z * math.sqrt(2 / row["dim"]))
        assert row["low"] < row["measured"] < row["high"] < 1.02 * row["measured"]
        assert 1.5 < row["trustees"] < 1.65
        assert row["clients"] < 100 or (row["cordp"] > 5) == (row["dropout_rate"] > 0)


def test_a_point_repeats_with_its_seed(tables):
    again = experiments.panel_point(experiments.Effort(trials=2, seed=0), "d", 8.0)
    assert again == tables["panels"][-len(again) :]


def test_one_exhibit_can_be_made_alone(tmp_path):
    code, out, _ = command("--output", tmp_path, "--only", "example")
    assert code == 0
    assert "largest difference from a finite printed entry is 0.000" in out
    assert sorted(path.name for path in tmp_path.iterdir()) == ["example.csv", "example.png"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--only", "table"), "--only takes"),
        (("--trials", 1), "trials must be"),
        ((), "cannot make"),
    ],
)
def test_bad_requests_get_one_line(tmp_path, arguments, message):
    (tmp_path / "file").touch()
    code, out, err = command("--output", tmp_path / "file", *arguments)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_the_missing_extra_is_named_before_any_work(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    code, _, err = command("--output", tmp_path / "new")
    assert (code, err) == (2, "error: plots need matplotlib: install the extra 'lab'\n")
    assert not (tmp_path / "new").exists()
