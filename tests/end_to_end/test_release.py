"""The released client against today's server, the reverse, and state that the release wrote."""

import asyncio
import json
import subprocess
import sys

import numpy as np
import pytest

import cordp
from cordp_client.policy import Limits
from cordp_common.transport import wire
from cordp_common.transport.rpc import cordp_pb2 as pb
from support import free_address, run_cli, runner_of, serving

pytestmark = pytest.mark.slow

VECTORS = {"a": [0.3, 0.1], "b": [0.1, 0.3], "c": [0.2, -0.1], "d": [-0.2, 0.1], "e": [0.1, 0.1]}
EXACT = ("--epsilon", 1e6, "--estimator", "unbiased", "--deadline", 120)


def start_client(spawn, tmp_path, address, name, *flags, **options):
    path = tmp_path / f"{name}.csv"
    path.write_text("x,y\n{},{}\n".format(*VECTORS[name]))
    return spawn(
        *("client", "--server", address, "--id", name, "--input", path, "--max-epsilon", 1e6),
        *("--json", "--output", tmp_path / f"out-{name}", "--retry-for", 120, *flags),
        **options,
    )


def lines(process):
    output, errors = process.communicate(timeout=240)
    assert process.returncode == 0, errors
    return [json.loads(line) for line in output.splitlines()]


def assert_mean(directory, number, names):
    expected = np.mean([VECTORS[name] for name in names], axis=0)
    np.testing.assert_allclose(np.load(directory / f"round-{number:04}.npy"), expected, atol=0.02)


def test_the_unpacked_release_is_what_runs(released):
    code = "import cordp, cordp_common, cordp_client, cordp_server as s; print(s.__file__)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **released)
    assert done.stdout.startswith(str(released["cwd"]))


@pytest.mark.parametrize("server_is_released", [False, True])
@pytest.mark.parametrize("flags", [(), ("--cohort", "live"), ("--degree", "2")], ids=" ".join)
def test_released_and_new_clients_share_a_session(
    spawn, released, tmp_path, server_is_released, flags
):
    address = free_address()
    server = spawn(
        *("serve", "--listen", address, "--clients", 5, "--min-responders", 4, "--dim", 2),
        *("--rounds", 2, *EXACT, *flags, "--json", "--output", tmp_path / "out"),
        **released if server_is_released else {},
    )
    clients = [
        start_client(spawn, tmp_path, address, name, **released if name in "bd" else {})
        for name in VECTORS
    ]
    for process in (*clients, server):
        assert [line["responders"] for line in lines(process)] == [5, 5]
    for directory in ("out", "out-a", "out-b"):
        assert_mean(tmp_path / directory, 2, VECTORS)


@pytest.mark.parametrize("server_is_released", [False, True])
def test_released_and_new_members_pin_each_other(spawn, released, tmp_path, server_is_released):
    members, address = tmp_path / "members.txt", free_address()
    made = [run_cli("keygen", "--id", n, "--output", tmp_path / n, **released) for n in "ab"]
    members.write_text("".join(done.stdout for done in made))
    server = spawn(
        *("serve", "--listen", address, "--clients", 2, "--dim", 2, *EXACT, "--members", members),
        *("--json", "--output", tmp_path / "out"),
        **released if server_is_released else {},
    )
    clients = [
        start_client(
            *(spawn, tmp_path, address, name, "--identity", tmp_path / name, "--members", members),
            **released if name == "b" else {},
        )
        for name in "ab"
    ]
    for process in (*clients, server):
        assert [line["responders"] for line in lines(process)] == [2]
    assert_mean(tmp_path / "out", 1, "ab")


def test_a_released_client_answers_the_roll_call_of_a_plan_with_a_rate(spawn, released, tmp_path):
    address = free_address()
    server = spawn(
        *("serve", "--listen", address, "--clients", 3, "--dim", 2, "--rounds", 3, *EXACT),
        *("--expected-dropout-rate", 0.01, "--json", "--output", tmp_path / "out"),
    )
    clients = [
        start_client(spawn, tmp_path, address, name, **released if name in "ab" else {})
        for name in "abc"
    ]
    for process in (*clients, server):
        assert [line["responders"] for line in lines(process)] == [3, 3, 3]
    assert_mean(tmp_path / "out-a", 3, "abc")


@pytest.mark.parametrize(
    "settings",
    [
        {"adjacency": "zero-out"},
        {"adjacency": "zero-out", "clients": 1},
        {"adjacency": "row", "rows": 10**10},
        {"adjacency": "row", "rows": 100, "sample_rate": 0.5, "epsilon": 1e6},
    ],
    ids=str,
)
async def test_a_released_client_refuses_a_plan_of_a_newer_kind(
    spawn, released, tmp_path, settings
):
    async with serving(cordp.plan(**{"clients": 3, "dim": 2, "epsilon": 2} | settings)) as server:
        client = start_client(spawn, tmp_path, server.address, "a", **released)
        _, errors = await asyncio.to_thread(client.communicate)
        assert (client.returncode, errors[:7], errors.count("\n")) == (1, "error: ", 1)
        assert not runner_of(server).session.registry.entries


RELEASED_REPLANS = """
import cordp
from cordp_common import planner, wire
for degree in ("auto", 60):
    base = cordp.plan(clients=400, max_colluders=2, dim=2, epsilon=2, degree=degree)
    for clients in (100, 200, 399, 401, 900):
        made = planner.replan(base, clients, planner.cohort_threshold(base, clients))
        print(*(wire.plan_to_wire(it).SerializeToString().hex() for it in (made, base)))
"""


def test_every_graph_that_a_released_server_assigns_is_accepted(released):
    command = [sys.executable, "-c", RELEASED_REPLANS]
    output = subprocess.run(command, capture_output=True, text=True, check=True, **released).stdout
    weaker = 0
    for line in output.splitlines():
        made, base = (
            wire.plan_from_wire(pb.Plan.FromString(bytes.fromhex(it))) for it in line.split()
        )
        assert Limits().verify(made, agreed=base).epsilon <= 2
        weaker += not made.graph.is_as_strong_as(base.graph)
    assert weaker


RELEASED_SITE = """
import sys, cordp
with cordp.BlockingClient(sys.argv[1], id="b", state=sys.argv[2], max_epsilon=1e6) as client:
    client.contribute([0.1, 0.3])
"""


def test_a_session_that_the_release_stored_resumes(spawn, released, tmp_path):
    """The release stops in round 2 of 3, which `a` may have spent and `b` has not."""
    address = free_address()
    serve = (
        *("serve", "--listen", address, "--clients", 2, "--dim", 2, "--rounds", 3, *EXACT),
        *("--state", tmp_path / "server", "--json", "--output", tmp_path / "out"),
    )
    server = spawn(*serve, **released)
    first = start_client(spawn, tmp_path, address, "a", "--state", tmp_path / "a", **released)
    command = [sys.executable, "-c", RELEASED_SITE, address, tmp_path / "b"]
    subprocess.run(command, check=True, timeout=240, **released)
    for process in (first, server):
        assert json.loads(process.stdout.readline())["round"] == 1
        process.kill()
        process.wait()

    server = spawn(*serve)
    clients = [start_client(spawn, tmp_path, address, n, "--state", tmp_path / n) for n in "ab"]
    for process in (*clients, server):
        assert [line["responders"] for line in lines(process)][-2:] == [2, 2]
    for number in (1, 2, 3):
        assert_mean(tmp_path / "out", number, "ab")
    ledger = json.loads(run_cli("budget", "--state", tmp_path / "a", "--json").stdout)
    assert [session["rounds_spent"] for session in ledger["sessions"]] == [3]


@pytest.mark.parametrize(
    "flags",
    [
        "--clients 10 --dim 3 --epsilon 1",
        "--clients 50 --min-responders 50 --dim 100 --epsilon 4 --rounds 20",
        "--clients 1000 --dim 8 --epsilon 2",
        "--clients 1000 --dim 8 --epsilon 2 --random-placement",
    ],
)
def test_released_flags_give_the_released_plan(released, cli, flags):
    then = json.loads(run_cli("plan", *flags.split(), "--json", **released).stdout)
    now = json.loads(cli("plan", *flags.split(), "--json")[1])
    del then["advice"]
    assert now["offsets"] == then.pop("offsets")
    assert {key: now[key] for key in then} == pytest.approx(then, rel=1e-12)


async def test_derived_defaults_are_as_released_for_a_released_plan():
    plan = cordp.plan(clients=3, dim=2, epsilon=1)
    assert cordp.simulate(np.zeros((3, 2)), plan, seed=1).alpha < 1
    async with cordp.Server(plan, listen="127.0.0.1:0") as server:
        options = server._started()[0].session.options
        assert (options.live, options.keep_results) == (False, 16)
