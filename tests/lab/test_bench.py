"""The benchmarks run and report. No test here judges a time."""

import asyncio
import json
import shutil
from collections import Counter

import pytest

import cordp
import release
from cordp.lab.bench import compared, devices, fitting, million
from cordp.lab.bench.compared import counting_relay
from cordp.lab.bench.suites import ALONE, COMPARED
from support import run_cli


@pytest.fixture
def bench(cli, tmp_path):
    """Runs one suite at its small size, and returns its rows and what went to standard error."""

    def run(name):
        status, output, errors = cli("bench", "--json", "--output", tmp_path, "--only", name)
        assert not status, errors
        assert json.loads(output) == json.loads((tmp_path / "bench.json").read_text())
        return json.loads(output)[name], errors

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["generator", "online", "scaling", "peer", "intake", "memory", "soak", "simulator", "planning"],
)
def test_a_suite_reports(bench, name):
    rows, _ = bench(name)
    assert rows
    assert all(row.keys() == rows[0].keys() for row in rows)


@pytest.mark.slow
def test_a_fit_is_timed_beside_statsmodels_and_at_ten_times_the_rows():
    small, large = fitting.compare("logistic", {200: 1, 2000: 1})
    assert small["site_growth"] is None
    assert large["site_growth"] == large["site_s"] / small["site_s"]
    assert large["simulate_ratio"] == large["simulate_s"] / large["statsmodels_s"]


@pytest.mark.slow
def test_the_phases_are_swept_and_plotted(bench, tmp_path):
    rows, _ = bench("phases")
    assert {row["sweep"] for row in rows} == {"clients", "dim", "degree", "dropout_rate"}
    for row in rows:
        if (row["phase"], row["side"]) == ("decode", "server"):
            responders = round(row["clients"] * (1 - row["dropout_rate"]))
            assert 1 < row["bytes"] / (row["dim"] * responders) < 4.1  # the sum, as integers
    bench("amortisation")
    pytest.importorskip("matplotlib")
    assert {path.name for path in tmp_path.glob("*.png")} == {"phases.png", "amortisation.png"}


@pytest.mark.slow
def test_a_crowd_is_counted_whole(bench):
    (crowd,), _ = bench("crowd")
    assert (crowd["responders"], crowd["refused"]) == (crowd["clients"], 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "route", [devices.GRPC, devices.HTTP, devices.AS_DEVICES[-1]], ids=lambda route: route.name
)
def test_a_round_with_trustees_counts_every_upload_and_each_partys_cost(route):
    whole_round, *parties = asyncio.run(million.one_round(clients=600, whole=2, route=route))
    # Chi-squared on 64 values. One stream that did not cancel would multiply it by about 8.
    assert 0.25 < whole_round["error_over_predicted"] < 2.6
    assert len(parties) == 4
    assert all(row["preprocessing_s"] > 0 < row["online_s"] for row in parties)


@pytest.mark.slow
def test_a_cohorts_error_is_as_predicted(bench):
    for row in bench("cohort")[0]:
        assert row["squared_error"] == pytest.approx(row["predicted_mse"], rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rounds", "stored", "signed"])
def test_alone_a_suite_says_that_nothing_is_compared(bench, name):
    rows, errors = bench(name)
    assert "no comparison" in errors
    assert {(row["version"], row.get("cpu_ratio")) for row in rows} == {("this", None)}


def test_results_are_kept_after_each_suite_and_tables_are_printed(cli, monkeypatch, tmp_path):
    def fail(_):
        raise cordp.SessionError("planted")

    monkeypatch.setitem(ALONE, "online", ("", lambda _: [{"share": 0.25, "unmeasured": None}]))
    monkeypatch.setitem(ALONE, "scaling", ("", fail))
    status, output, _ = cli("bench", "--only=online,scaling", "--output", tmp_path)
    assert (bool(status), "0.25" in output, "unmeasured" in output) == (True, True, False)
    assert list(json.loads((tmp_path / "bench.json").read_text())) == ["online"]


@pytest.mark.slow
@pytest.mark.usefixtures("released")  # skips where the history lacks it
def test_the_release_runs_beside_this_version_and_bytes_are_counted_on_the_wire():
    done = run_cli("bench", "--json", "--only=traffic", "--against", release.FIRST)
    ours, theirs = json.loads(done.stdout)["traffic"]
    assert (ours["version"], theirs["version"]) == ("this", release.FIRST)
    for row in (ours, theirs):
        assert row["bytes_per_value"] == 2 < row["upload_per_value"] < 2.1
    assert 8 < theirs["download_per_value"] < 8.1
    assert ours["download_ratio"] <= 2
    assert "no comparison" not in done.stderr


@pytest.mark.slow
@pytest.mark.usefixtures("released")
def test_the_start_up_of_each_command_is_compared(cli):
    status, output, errors = cli("bench", "--json", "--only=startup", "--against", release.COMMIT)
    assert not status, errors
    ours = [row for row in json.loads(output)["startup"] if row["version"] == "this"]
    assert [row["command"] for row in ours] == ["--help", "plan", "client", "serve"]
    assert all(row["cpu_ratio"] > 0 < row["memory_ratio"] for row in ours)


@pytest.mark.slow
def test_the_other_version_is_what_runs_and_its_failure_is_named(released, tmp_path):
    source = shutil.copytree(released["cwd"], tmp_path / "other version")
    (source / "cordp/__init__.py").write_text("raise RuntimeError('planted')")

    async def play():
        with compared.other_version(str(source)) as other:
            async with compared.actor(other, {"role": "server"}) as hear:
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
    monkeypatch.setattr(compared, "_CHECKOUT", tmp_path)
    monkeypatch.setitem(COMPARED, "traffic", ("", lambda _, given: [{"versions": len(given)}]))
    status, output, errors = cli("bench", "--json", "--only=traffic", "--against", release.COMMIT)
    assert (status, json.loads(output)) == (0, {"traffic": [{"versions": 1}]})
    assert "no comparison" in errors
    assert "not in a git checkout" in errors


def test_ratios_are_to_the_other_version():
    rows = compared.with_ratios([{"ms": 3}, {"ms": 12}], ratio="ms")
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
