"""The benchmarks run and report. No test here judges a time."""

import asyncio
import json
import shutil
from collections import Counter

import pytest

import cordp
import release
from cordp.lab.bench import versions
from cordp.lab.bench.relay import counting_relay
from cordp.lab.bench.suites import COMPARED, SUITES
from support import run_cli


@pytest.mark.slow
def test_every_suite_reports(tmp_path):
    names = [name for name in SUITES if name != "training"]  # which imports PyTorch three times
    done = run_cli("bench", "--json", "--output", tmp_path, "--only", ",".join(names))
    tables = json.loads(done.stdout)
    assert list(tables) == names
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
    assert "no comparison" in done.stderr
    assert {row["version"] for name in COMPARED for row in tables[name]} == {"this"}
    assert {row["cpu_ratio"] for row in tables["rounds"]} == {None}
    pytest.importorskip("matplotlib")
    assert {path.name for path in tmp_path.glob("*.png")} == {"phases.png", "amortisation.png"}


@pytest.mark.slow
@pytest.mark.usefixtures("released")  # skips where the history lacks it
def test_the_release_runs_beside_this_version_and_bytes_are_counted_on_the_wire():
    done = run_cli("bench", "--json", "--only=traffic", "--against", release.COMMIT)
    ours, theirs = json.loads(done.stdout)["traffic"]
    assert (ours["version"], theirs["version"]) == ("this", release.COMMIT)
    for row in (ours, theirs):
        assert row["bytes_per_value"] == 2 < row["upload_per_value"] < 2.1
    assert 8 < theirs["download_per_value"] < 8.1
    assert "no comparison" not in done.stderr


@pytest.mark.slow
def test_the_other_version_is_what_runs_and_its_failure_is_named(released, tmp_path):
    source = shutil.copytree(released["cwd"], tmp_path / "other version")
    (source / "cordp/__init__.py").write_text("raise RuntimeError('planted')")

    async def play():
        with versions.other_version(str(source)) as other:
            async with versions.actor(other, {"role": "server"}) as hear:
                await hear()

    with pytest.raises(cordp.SessionError, match=r"the server of version .* failed: .*planted"):
        asyncio.run(play())


@pytest.mark.usefixtures("released")
@pytest.mark.parametrize("name", ["no-such-revision", "--output=x", ""])
def test_an_unknown_revision_is_named(cli, name):
    status, _, errors = cli("bench", "--only=traffic", f"--against={name}")
    assert (status, "neither a directory nor a revision" in errors) == (2, True)


def test_a_directory_without_the_source_is_refused(cli, tmp_path):
    status, _, errors = cli("bench", "--only=traffic", "--against", tmp_path)
    assert (status, "is not cordp's source" in errors) == (2, True)


def test_outside_a_checkout_it_says_that_nothing_is_compared(cli, monkeypatch, tmp_path):
    monkeypatch.setattr(versions, "_CHECKOUT", tmp_path)
    monkeypatch.setitem(COMPARED, "traffic", ("", lambda _, given: [{"versions": len(given)}]))
    status, output, errors = cli("bench", "--json", "--only=traffic", "--against", release.COMMIT)
    assert (status, json.loads(output)) == (0, {"traffic": [{"versions": 1}]})
    assert "no comparison" in errors
    assert "not in a git checkout" in errors


def test_ratios_are_to_the_other_version():
    rows = versions.with_ratios([{"ms": 3}, {"ms": 12}], ratio="ms")
    assert [row["ratio"] for row in rows] == [0.25, 1]


async def test_the_relay_counts_each_way():
    async def treble(reader, writer):
        writer.write(3 * await reader.readexactly(1000))
        writer.close()

    counts = Counter()
    async with await asyncio.start_server(treble, "127.0.0.1", 0) as server:
        target = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
        async with counting_relay(target, counts) as address:
            reader, writer = await asyncio.open_connection(*address.split(":"))
            writer.write(bytes(1000))
            assert len(await reader.read()) == 3000
            writer.close()
    assert counts == {"up": 1000, "down": 3000}


def test_an_unknown_suite_is_named(cli):
    status, _, errors = cli("bench", "--only=phasse")
    assert (status, "no suite 'phasse'" in errors) == (2, True)
