"""The commands as users run them, real processes included."""

import asyncio
import json
import os
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from types import SimpleNamespace

import grpc
import numpy as np
import pytest
from grpc_health.v1 import health, health_pb2_grpc

import cordp
from cordp.cli.output import print_json
from cordp_common.transport.network import SERVICE_NAME
from support import contribute, free_address, run_cli, serving, small_plan

PLAN = ["--clients=10", "--dim=4", "--epsilon=2"]


def wait_for(process, message):
    """Reads the process's log up to a line with `message`, and returns that line."""
    for line in process.stderr:
        if message in line:
            return line
    raise AssertionError(f"the process ended without logging {message!r}")


def start_server(spawn, *arguments):
    server = spawn("serve", "--listen=127.0.0.1:0", "--log-format=json", "--json", *arguments)
    return server, json.loads(wait_for(server, "listening"))["address"]


def assert_one_line(status, errors, expected_status, cause):
    (line,) = errors.splitlines()
    assert (status, line[:7]) == (expected_status, "error: ")
    assert cause in line


def test_plan_as_json_and_as_text(cli):
    status, out, _ = cli("plan", *PLAN, "--json")
    figures = json.loads(out)
    assert (status, figures["min_responders"], figures["offsets"]) == (0, 9, None)
    assert figures["mse_cdp"] < figures["mse_unbiased"] < figures["mse_ldp"]
    assert figures["mse_optimal"] == pytest.approx(1 / (1 + 1 / figures["mse_unbiased"]))
    assert figures["sigma2"] == pytest.approx(-figures["pair_variance"] / figures["rho"])
    text = cli("plan", *PLAN)[1]
    assert all(part in text for part in ("local DP", "central DP", "colluders", "client sends"))


def test_settings_come_from_the_environment_and_flags_win(cli, monkeypatch):
    monkeypatch.setenv("CORDP_MAX_COLLUDERS", "3")
    monkeypatch.setenv("CORDP_EPSILON", "5")
    monkeypatch.setenv("CORDP_JSON", "1")
    figures = json.loads(cli("plan", *PLAN)[1])
    assert (figures["max_colluders"], figures["epsilon"]) == (3, 2)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["plan", "--clients=10", "--dim=4"], "--epsilon is required"),
        (["plan", *PLAN, "--epsilon=nan"], "epsilon must be"),
        (["plan", *PLAN, "--max-colluders=9"], "must be below min_responders"),
        (["plan", *PLAN, "--degree=-2"], "degree"),
        (["serve", *PLAN, "--deadline=nan"], "deadline"),
        (["serve", *PLAN, "--listen=50051"], "HOST:PORT"),
        (["serve", *PLAN, "--dim=200000000"], "dim"),
        (["serve", *PLAN, "--bounds=age=0:120"], "plan's dim is 4"),
        (["serve", *PLAN, "--columns=age"], "--bounds"),
        (["client", "--id=a"], "--input is required"),
        (["client", "--id=a", "--input=absent\x1b[2J.csv"], "absent\\x1b[2J.csv"),
        (["demo", "--dropouts=201"], "dropouts"),
        (["demo", "--input=x.csv", "--dataset=digits"], "not both"),
        (["certs", "--host=a b"], "not a host name"),
    ],
)
def test_bad_usage_gets_one_line_and_status_two(cli, arguments, cause):
    status, out, errors = cli(*arguments)
    assert_one_line(status, errors, 2, cause)
    assert not out


@pytest.mark.slow
def test_a_busy_port_gets_one_line():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = run_cli("serve", *PLAN, f"--listen=127.0.0.1:{taken.getsockname()[1]}")
    assert_one_line(done.returncode, done.stderr, 1, "address already in use")


@pytest.mark.slow
def test_demo_prints_json_alone(tmp_path):
    rows = np.random.default_rng(0).normal(size=(12, 3))
    np.savetxt(tmp_path / "rows.csv", rows, delimiter=",")
    done = run_cli("demo", "--input", tmp_path / "rows.csv", "--dropouts=0", "--rounds=2", "--json")
    figures = json.loads(done.stdout)
    inside = rows / np.maximum(1, np.linalg.norm(rows, axis=1, keepdims=True))
    np.testing.assert_allclose(figures["true_mean"], inside.mean(axis=0))
    error = np.sum((np.array(figures["estimate"]) - figures["true_mean"]) ** 2)
    assert figures["squared_errors"][0] == pytest.approx(error)
    assert (figures["responders"], figures["epsilon"]) == (12, 2)
    assert "will be clipped" in done.stderr


@pytest.mark.slow
def test_demo_on_the_digits_with_dropouts(cli):
    pytest.importorskip("sklearn")
    status, out, _ = cli("demo", "--dataset=digits", "--clients=30", "--dropouts=5")
    assert status == 0
    assert "25 of 30 clients responded, below the 27 planned for; dim 64" in out


@pytest.mark.slow
def test_a_round_survives_killed_and_faulty_clients(spawn, tmp_path):
    for name, values in {"good": [0.1, 0.2], "nan": [np.nan, 0], "wide": [0, 0, 0]}.items():
        np.save(tmp_path / name, values)
    plan = ["--clients=3", "--min-responders=2", "--dim=2", "--epsilon=1000000"]
    server, address = start_server(spawn, *plan, "--deadline=8", "--output", tmp_path / "out")

    def client(name, data="good"):
        flags = ["--json", "--log-level=debug", "--max-epsilon=1000000", "--server", address]
        return spawn("client", "--id", name, "--input", tmp_path / f"{data}.npy", *flags)

    victim = client("victim")
    wait_for(victim, "joined")
    victim.kill()
    faulty = [
        (client("victim"), 1, "duplicate id"),
        (client("x", "nan"), 2, "nan.npy"),
        (client("y", "wide"), 2, "3"),
    ]
    for process, status, cause in faulty:
        errors = process.communicate()[1]
        assert_one_line(process.returncode, errors, status, cause)
    for process in [client("a"), client("b")]:
        out, errors = process.communicate()
        assert (process.returncode, json.loads(out)["counted"]) == (0, True)
        assert "verified epsilon" in errors
    line = json.loads(server.communicate()[0])
    assert (server.returncode, line["responders"], line["below_threshold"]) == (0, 2, False)
    np.testing.assert_allclose(np.load(tmp_path / "out/round-0001.npy"), [0.1, 0.2], atol=0.02)
    again = run_cli("serve", *plan, "--listen=127.0.0.1:0", "--output", tmp_path / "out")
    assert (again.returncode, "from another session" in again.stderr) == (2, True)


@pytest.mark.slow
def test_tables_by_name_over_two_rounds(spawn, tmp_path):
    (tmp_path / "a.csv").write_text("name,age,=income\nx,30,1000\ny,50,3000\n")
    (tmp_path / "b.csv").write_text("=Income;AGE\r\n4000,5;999\r\n", encoding="utf-16")
    plan = ["--clients=2", "--epsilon=1000000", "--rounds=2", "--bounds=age=0:120,=income=0:9000"]
    server, address = start_server(spawn, *plan, "--output", tmp_path / "out")
    flags = ["--max-epsilon=1000000", "--server", address]
    a, b = (spawn("client", "--id", n, "--input", tmp_path / f"{n}.csv", *flags) for n in "ab")
    assert a.communicate()[0].count("standard error") == 2
    assert "1 value(s) of 'age' were outside the bounds" in b.communicate()[1]
    for line in server.communicate()[0].splitlines():
        columns = json.loads(line)["columns"]
        for name, mean in {"age": 80, "=income": 3000.25}.items():
            assert (
                abs(columns[name]["mean"] - mean) < 7 * columns[name]["standard_error"] < mean / 9
            )
    rows = (tmp_path / "out/round-0002.csv").read_text().splitlines()
    assert [row.split(",")[0] for row in rows] == ["column", "age", "'=income"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.slow
def test_signals_stop_both_sides_cleanly(spawn, tmp_path, number):
    np.save(tmp_path / "x", np.zeros(4))
    server, address = start_server(spawn, *PLAN)
    flags = ["--server", address, "--input", tmp_path / "x.npy", "--log-level=debug"]
    client = spawn("client", "--id=a", *flags)
    wait_for(client, "joined")
    assert run_cli("health", "--server", address).stdout == "serving\n"
    for process in (server, client):
        process.send_signal(number)
        *_, last = lines = process.communicate()[1].splitlines()
        assert (last, process.returncode) == (f"stopped by {number.name}", 128 + number)
        usual = ("retrying", "client joined", "waiting for")
        assert all(any(words in line for words in usual) for line in lines[:-1])


@pytest.mark.slow
def test_an_impatient_ctrl_c_stops_a_simulation(spawn):
    terminal = os.environ | {"FORCE_COLOR": "1", "TERM": "xterm"}  # so that progress is drawn
    process = spawn("simulate", "--epsilon=2", "--trials=500", "--workers=2", env=terminal)
    seen = ""
    while "uploads" not in seen and process.poll() is None:
        seen += process.stderr.read(1)
    for _ in range(2):
        process.send_signal(signal.SIGINT)
        time.sleep(0.02)
    process.communicate(timeout=120)
    assert process.returncode in (130, -signal.SIGINT)


def test_a_json_line_is_one_write_so_that_no_log_line_can_split_it():
    writes = []
    with redirect_stdout(SimpleNamespace(write=writes.append, flush=lambda: None)):
        print_json({"round": 7})
    assert writes == ['{"round": 7}\n']


def test_health_fails_without_a_server(cli):
    status, _, errors = cli("health", "--server", free_address())
    assert_one_line(status, errors, 1, "is not serving: connection refused")


@pytest.mark.parametrize("state", ["NOT_SERVING", "UNKNOWN", None])
def test_health_fails_unless_the_answer_is_serving(cli, state):
    server, checks = grpc.server(ThreadPoolExecutor(1)), health.HealthServicer()
    if state:
        checks.set(SERVICE_NAME, state)
    health_pb2_grpc.add_HealthServicer_to_server(checks, server)
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    status, out, errors = cli("health", f"--server=127.0.0.1:{port}")
    server.stop(0).wait()
    assert_one_line(status, errors, 1, state or "has no service")
    assert not out


@pytest.mark.slow
def test_too_few_file_descriptors_are_refused_at_the_start():
    resource = pytest.importorskip("resource")
    few = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))}
    plan = ["--clients=80", "--dim=2", "--epsilon=2"]
    done = run_cli("serve", *plan, "--listen=127.0.0.1:0", "--join-deadline=1", **few)
    assert_one_line(done.returncode, done.stderr, 2, "the limit is 64: raise it with `ulimit -n`")
    assert run_cli("demo", *plan, **few).returncode == 0  # its clients share a connection


def test_budget_counts_every_session_in_the_ledgers_unit(cli, tmp_path):
    async def spend(adjacency):
        plan = small_plan(clients=1, min_responders=1, epsilon=1, adjacency=adjacency)
        async with serving(plan) as server:
            options = {"state": tmp_path, "allow_adjacency": "zero-out"}
            await contribute(server.address, adjacency, np.zeros(6), **options)

    def ledger_after(adjacency):
        asyncio.run(spend(adjacency))
        return json.loads(cli("budget", "--state", tmp_path, "--json")[1])

    alone = ledger_after("zero-out")
    assert (alone["unit"], alone["sessions"][0]["adjacency"]) == ("zero-out", "zero-out")
    assert alone["sessions"][0]["epsilon"] == pytest.approx(1, rel=1e-3)
    assert "for zeroing one client's vector" in cli("budget", "--state", tmp_path)[1]
    both = ledger_after("replace")
    spent = {session["adjacency"]: session["epsilon"] for session in both["sessions"]}
    assert (both["unit"], both["sessions"][0]["sample_rate"]) == ("replace", 1)
    assert spent["replace"] == pytest.approx(1, rel=1e-3)
    assert 2 < spent["zero-out"] < both["epsilon"]


def test_budget_shows_what_was_agreed_and_what_its_total_assumes(cli, tmp_path):
    async def spend(name, **settings):
        settings |= {"adjacency": "row", "rows": 10, "epsilon": 1, "delta": 1e-6}
        async with serving(small_plan(clients=1, min_responders=1, **settings)) as server:
            options = {"state": tmp_path, "allow_adjacency": "row"}
            async with cordp.Client(server.address, id=name, **options) as client:
                await client.contribute_rows(np.zeros((3, 6)))

    def shown():
        command = ("budget", "--state", tmp_path)
        return json.loads(cli(*command, "--json")[1]), cli(*command)[1]

    asyncio.run(spend("a"))
    ledger, text = shown()
    (session,) = ledger["sessions"]
    assert session["epsilon"] == pytest.approx(0.8725, abs=1e-4)
    assert (session["agreed_epsilon"], session["agreed_delta"]) == (1, 1e-6)
    assert "1e-06" in text
    assert not ledger["assumes_fixed_settings"]
    assert "assumes" not in text
    asyncio.run(spend("b", sample_rate=0.5))
    ledger, text = shown()
    assert ledger["assumes_fixed_settings"]
    assert "assumes that no session's settings were chosen" in text
