"""`plan`, `client --check` and `simulate` with --study."""

import json
import subprocess
import sys

import numpy as np
import pytest
from study_support import patients, pick

STUDY = """epsilon = 2
person = "id"
[columns]
age = { range = [18, 90], quantiles = [0.5] }
sex = { categories = ["F", "M"] }
"""
ADDED = [
    "model",
    "population_low",
    "population_high",
    "p_value",
    "reason",
    "caution",
    "table",
    "event",
]
KEYS = ["group", "column", "statistic", "level", "value", "standard_error", "low", "high"]


@pytest.fixture
def table():
    ids = np.arange(3000) // 3
    return patients(3000).assign(id=ids, clinic=np.array(["a", "A ", "b", "c"])[ids % 4])


@pytest.fixture
def files(tmp_path, table):
    (tmp_path / "study.toml").write_text(STUDY)
    table.to_csv(tmp_path / "pooled.csv", index=False)
    return "--study", tmp_path / "study.toml", "--input", tmp_path / "pooled.csv"


def printed_json(cli, *arguments):
    status, out, err = cli(*arguments, "--json")
    assert not status, err
    return json.loads(out)


def mean_age(table):
    return table.age.clip(18, 90).groupby(table.id).mean().mean()


def test_plan_predicts_the_error_that_a_simulation_reports(cli, files):
    planned = printed_json(cli, "plan", *files[:2], "--clients", 10, "--rows", 1000)
    simulated = printed_json(cli, "simulate", *files, "--clients", 10, "--seed", 1)
    before, after = (pick(x["statistics"], "age", "mean", None) for x in (planned, simulated))
    assert before["standard_error"] == pytest.approx(after["standard_error"], rel=0.05)
    assert (planned["adjacency"], planned["unit"], planned["max_colluders"]) == ("row", "person", 1)
    text = cli("plan", *files[:2], "--clients", 10, "--rows", 1000)[1]
    for part in ("age: mean", f"{before['standard_error']:.2f}", "1,000 people", "one person"):
        assert part in text


def test_simulate_keeps_a_person_at_one_site_and_repeats_from_a_seed(cli, files, table, tmp_path):
    command = ("simulate", *files, "--clients", 7, "--seed", 3, "--trials", 4)
    result = printed_json(cli, *command, "--output", tmp_path / "out")
    assert result == printed_json(cli, *command)
    assert all(list(record) == [*KEYS, *ADDED, "true_value"] for record in result["statistics"])
    mean = pick(result["statistics"], "age", "mean", None)
    assert mean["true_value"] == pytest.approx(mean_age(table))
    assert 0 < pick(result["accuracy"], "age", "mean", None)["rmse"] < 3 * mean["standard_error"]
    assert "simulation" in (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "intervals held the true value" in cli(*command)[1]


def test_a_site_that_drops_out_is_not_in_the_truth_and_widens_the_intervals(cli, files, table):
    command = ("simulate", *files, "--split-by", "Clinic", "--seed", 1, "--min-responders", 2)
    whole, short = (printed_json(cli, *command, "--dropouts", count) for count in (0, 1))
    assert (whole["clients"], short["responders"]) == (3, 2)
    before, after = (pick(x["statistics"], "age", "mean", None) for x in (whole, short))
    site = table.clinic.str.strip().str.lower()
    assert any(after["true_value"] == pytest.approx(mean_age(table[site != s])) for s in "abc")
    assert after["standard_error"] > 2 * before["standard_error"]


def test_splitting_says_when_it_divides_people_or_contradicts_clients(cli, files):
    assert "people have rows at several sites" in cli("simulate", *files, "--split-by", "sex")[2]
    status, _, err = cli("simulate", *files, "--split-by", "clinic", "--clients", 5)
    assert status
    assert "'clinic' has 3 different values" in err


@pytest.mark.slow
def test_check_imports_nothing_heavy(files):
    script = (
        "import atexit, sys; from cordp.cli import main; "
        "heavy = {'grpc', 'matplotlib', 'pandas', 'scipy'}; "
        "atexit.register(lambda: print(sorted(heavy & set(sys.modules)))); main(sys.argv[1:])"
    )
    command = [sys.executable, "-c", script, "client", *map(str, files), "--check"]
    out = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "3,000 rows; 1,000 people" in out
    assert out.splitlines()[-1] == "[]"
