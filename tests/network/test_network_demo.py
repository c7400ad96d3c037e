"""`cordp network --demo`, and how it deals a pooled file to sites."""

import os
import signal
import urllib.request

import numpy as np
import pandas as pd
import pytest
from network_support import network_file

from cordp.inputs.columns import ReadOptions
from cordp.lab.network import tables
from cordp.lab.network.local import LocalNetwork
from cordp.network.file import NetworkFile

ODD = "a \"b\" 'c'\\ 😀"


@pytest.fixture
def pooled():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "hospital": rng.choice(["St. Mary/../x", "Łódź"], 200),
            "age": rng.uniform(21.3, 88.8, 200).round(1),
            ODD: rng.choice(["F", "f", "M", "NA"], 200),
            "died": rng.integers(2, size=200),
            "admitted": rng.choice(["2020-01-31", "2021-02-03"], 200),
            "patient": [f"P{number // 2}" for number in range(200)],
            "empty": None,
        }
    )


def saved(frame, path):
    writers = {
        ".csv": lambda: frame.to_csv(path, sep=";", decimal=","),
        ".parquet": lambda: frame.to_parquet(path),
        ".xlsx": lambda: frame.to_excel(path, index=False),
    }
    writers[path.suffix]()
    return path


@pytest.mark.parametrize("name", ["rows.csv", "rows.parquet", "rows.xlsx"])
def test_columns_are_guessed_and_each_site_gets_its_own_rows(pooled, tmp_path, name):
    held = tables.from_file(saved(pooled, tmp_path / name), ReadOptions(), split_by="Hospital")
    assert held.columns == {
        "age": {"range": [np.floor(pooled.age.min()), np.ceil(pooled.age.max())]},
        ODD: {"categories": ["f", "M"]},
        "died": {"categories": ["0", "1"]},
        "admitted": {"type": "date"},
        "patient": {"type": "text"},
    }
    ages = {site: rows.columns["age"] for site, rows in held.sites.items()}
    assert ages == pooled.groupby("hospital").age.apply(list).to_dict()
    assert held.max_rows == 128


def test_a_network_file_gives_the_columns_and_keeps_a_person_at_one_site(pooled, tmp_path):
    columns = {"age": {"range": [0, 120]}}
    network = network_file(columns=columns, person="patient")
    held = tables.from_file(saved(pooled, tmp_path / "rows.csv"), ReadOptions(), network=network)
    assert (held.columns, held.person) == (columns, "patient")
    people = [set(rows.columns["patient"]) for rows in held.sites.values()]
    assert (len(people), sum(map(len, people))) == (4, 100)


async def test_odd_names_stay_text_in_the_file_and_out_of_paths(tmp_path):
    columns = {ODD: {"categories": [ODD, "x\x7f"]}}
    local = LocalNetwork.found(tmp_path, ["../up", ODD], max_rows=10, columns=columns)
    async with local.hub():
        file = NetworkFile.load(local.path)
    assert (file.columns, set(file.sites.ids)) == (columns, {"../up", ODD})
    assert {local.state(name).parent for name in local.sites} == {tmp_path}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "give a network file to check, or --demo"),
        ("--demo --split-by hospital", "without --input"),
        ("--demo --input absent.csv", "no such file"),
        ("--demo --input rows.csv --split-by clinic", "there is no column 'clinic'"),
        ("--demo --input rows.csv --split-by patient", "2 to 20 different values"),
        ("--demo --input rows.csv --columns patient", "nothing to study"),
        ("--demo --max-epsilon 0", "max_epsilon must be"),
    ],
)
def test_a_mistake_is_named(pooled, tmp_path, monkeypatch, cli, arguments, message):
    monkeypatch.chdir(saved(pooled, tmp_path / "rows.csv").parent)
    status, _, errors = cli("network", *arguments.split())
    assert (status, message in errors) == (2, True), errors


@pytest.mark.slow
@pytest.mark.parametrize("has_input", [False, True])
def test_the_printed_lines_run_and_nothing_is_left(pooled, tmp_path, spawn, has_input):
    (temporary := tmp_path / "temporary").mkdir()
    flags = ["--input", saved(pooled, tmp_path / "rows.csv"), "--split-by", "hospital"]
    environment = os.environ | {"TMPDIR": str(temporary)}
    demo = spawn("network", "--demo", "--max-epsilon=1000", *flags * has_input, env=environment)
    said = ""
    while "Ctrl-C" not in said:
        said += (line := demo.stderr.readline())
        assert line, said
    assert ("NOT PRIVATE" in said) == has_input
    names = {}
    exec(demo.stdout.readline() + demo.stdout.readline(), names)
    *_, last = (eval(demo.stdout.readline(), names) for _ in range(2 if has_input else 3))
    assert len(last.sites) == (2 if has_input else 4)
    exact = names["net"].describe("age", epsilon=500).statistics
    (mean,) = (record for record in exact if record["statistic"] == "mean")
    assert mean["value"] == pytest.approx(pooled.age.mean() if has_input else 62, abs=0.3)
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        demo.stdout.readline().split()[-1]
    ) as page:
        assert "Privacy budget" in page.read().decode()
    demo.send_signal(signal.SIGINT)
    assert demo.communicate(timeout=120) == ("", "stopped by SIGINT\n")  # once every worker is gone
    assert not list(temporary.iterdir())
