"""Released clients against today's server, the reverse, and state that a release wrote."""

import asyncio
import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import cordp
from cordp_client.policy import Limits
from cordp_common.transport import wire
from cordp_common.transport.rpc import cordp_pb2 as pb
from support import ROOT, free_address, run_cli, runner_of, serving

pytestmark = pytest.mark.slow

FORMATS = ROOT / "tests/formats"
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


@pytest.fixture(params=["0.2", "0.3"])
def with_rows(releases, request):
    """Each release that has studies, sampled rows and training."""
    return releases(request.param)


@pytest.fixture
def first(releases):
    return releases("0.1")


def test_the_unpacked_release_is_what_runs(each_release):
    released = each_release
    code = "import cordp, cordp_common, cordp_client, cordp_server as s; print(s.__file__)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **released)
    assert done.stdout.startswith(str(released["cwd"]))


@pytest.mark.parametrize("server_version", [None, "0.1", "0.2", "0.3"])
@pytest.mark.parametrize("flags", [(), ("--cohort", "live"), ("--degree", "2")], ids=" ".join)
def test_released_and_new_clients_share_a_session(spawn, releases, tmp_path, server_version, flags):
    address, versions = free_address(), {"b": "0.1", "c": "0.2", "d": "0.3"}
    server = spawn(
        *("serve", "--listen", address, "--clients", 5, "--min-responders", 4, "--dim", 2),
        *("--rounds", 2, *EXACT, *flags, "--json", "--output", tmp_path / "out"),
        **releases(server_version),
    )
    clients = [
        start_client(spawn, tmp_path, address, name, **releases(versions.get(name)))
        for name in VECTORS
    ]
    for process in (*clients, server):
        assert [line["responders"] for line in lines(process)] == [5, 5]
    for directory in ("out", "out-a", "out-b", "out-c"):
        assert_mean(tmp_path / directory, 2, VECTORS)


@pytest.mark.parametrize("server_is_released", [False, True])
def test_released_and_new_members_pin_each_other(spawn, each_release, tmp_path, server_is_released):
    released = each_release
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


def test_a_released_client_answers_the_roll_call_of_a_plan_with_a_rate(spawn, releases, tmp_path):
    address, versions = free_address(), {"a": "0.1", "b": "0.3", "c": None, "d": "0.2"}
    server = spawn(
        *("serve", "--listen", address, "--clients", 4, "--dim", 2, "--rounds", 3, *EXACT),
        *("--expected-dropout-rate", 0.01, "--json", "--output", tmp_path / "out"),
    )
    clients = [
        start_client(spawn, tmp_path, address, name, **releases(version))
        for name, version in versions.items()
    ]
    for process in (*clients, server):
        assert [line["responders"] for line in lines(process)] == [4, 4, 4]
    assert_mean(tmp_path / "out-a", 3, "abcd")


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
async def test_a_released_client_refuses_a_plan_of_a_newer_kind(spawn, first, tmp_path, settings):
    async with serving(cordp.plan(**{"clients": 3, "dim": 2, "epsilon": 2} | settings)) as server:
        client = start_client(spawn, tmp_path, server.address, "a", **first)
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


def test_every_graph_that_a_released_server_assigns_is_accepted(first):
    command = [sys.executable, "-c", RELEASED_REPLANS]
    output = subprocess.run(command, capture_output=True, text=True, check=True, **first).stdout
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


def test_a_session_that_the_release_stored_resumes(spawn, each_release, tmp_path):
    """The release stops in round 2 of 3, which `a` may have spent and `b` has not."""
    address, released = free_address(), each_release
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
def test_released_flags_give_the_released_plan(each_release, cli, flags):
    assert_same_plan(each_release, cli, flags)


@pytest.mark.parametrize(
    "flags",
    [
        "--clients 1000 --dim 8 --epsilon 2 --expected-dropout-rate 0.01 --adjacency zero-out",
        "--clients 10 --dim 5 --epsilon 1 --adjacency row --rows 4000",
    ],
)
def test_the_flags_for_rates_and_rows_give_the_released_plan(with_rows, cli, flags):
    assert_same_plan(with_rows, cli, flags)


def assert_same_plan(released, cli, flags):
    then = json.loads(run_cli("plan", *flags.split(), "--json", **released).stdout)
    now = json.loads(cli("plan", *flags.split(), "--json")[1])
    del then["advice"]
    for key, was in then.items():
        assert now[key] == (pytest.approx(was, rel=1e-12) if isinstance(was, float) else was), key


async def test_derived_defaults_are_as_released_for_a_released_plan():
    plan = cordp.plan(clients=3, dim=2, epsilon=1)
    assert cordp.simulate(np.zeros((3, 2)), plan, seed=1).alpha < 1
    async with cordp.Server(plan, listen="127.0.0.1:0") as server:
        options = server._started()[0].session.options
        assert (options.live, options.keep_results) == (False, 16)


def mixed_session(spawn, released, server_is_released, server_flags, client_flags):
    """The JSON lines of the server, of today's client `a`, and of the released client `b`."""
    address = free_address()
    server = spawn(
        *("serve", "--listen", address, "--clients", 2, "--deadline", 120, "--json", *server_flags),
        **released if server_is_released else {},
    )
    clients = [
        spawn(
            *("client", "--server", address, "--id", name, "--max-epsilon", 1e6, "--json"),
            *("--retry-for", 120, *client_flags(name)),
            **released if name == "b" else {},
        )
        for name in "ab"
    ]
    seen = [lines(process) for process in clients]
    return [lines(server), *seen]


@pytest.mark.parametrize("server_is_released", [False, True])
def test_released_and_new_sites_share_a_study(spawn, with_rows, tmp_path, server_is_released):
    """Each site's vector has to mean the same to every party, in each block of the study."""
    study = tmp_path / "study.toml"
    text = (FORMATS / "study-1.toml").read_text("utf-8").replace("epsilon = 1.0", "epsilon = 1e6")
    study.write_text(text, "utf-8")
    header, *rows = (FORMATS / "0.2/study-table.csv").read_text("utf-8").splitlines()
    for name, part in (("a", rows[:60]), ("b", rows[60:])):
        (tmp_path / f"{name}.csv").write_text("\n".join([header, *part, ""]), "utf-8")
    parties = mixed_session(
        *(spawn, with_rows, server_is_released, ("--study", study)),
        lambda name: ("--study", study, "--input", tmp_path / f"{name}.csv"),
    )
    new, old = (
        {(str(r["group"]), r["column"], r["statistic"], str(r["level"])): r["value"] for r in it}
        for it in (parties[1][0]["statistics"], parties[2][0]["statistics"])
    )
    assert [line["responders"] for (line,) in parties] == [2, 2, 2]
    assert {key: new[key] for key in old} == pytest.approx(old, rel=1e-3, abs=1e-2)
    ages = [float(row.split(",")[1]) for row in rows]
    assert new["{}", "age", "mean", "None"] == pytest.approx(np.mean(ages), abs=0.1)


def test_a_released_site_refuses_a_study_of_version_2(spawn, second):
    address, old, new = free_address(), FORMATS / "study-1.toml", FORMATS / "study-2.toml"
    spawn("serve", "--listen", address, "--clients", 2, "--study", new)
    site = ("client", "--server", address, "--id", "a", "--retry-for", 120)
    for study in (old, new):
        table = ("--study", study, "--input", FORMATS / "0.2/study-table.csv")
        process = spawn(*site, *table, **second)
        _, errors = process.communicate(timeout=240)
        assert process.returncode
        assert "reads version 1, not 2; upgrade it" in " ".join(errors.split())


@pytest.mark.parametrize("server_is_released", [False, True])
def test_released_and_new_sites_sum_sampled_rows(spawn, with_rows, tmp_path, server_is_released):
    (tmp_path / "rows.csv").write_text("x,y\n" + "0.6,-0.3\n" * 5000)
    plan = ("--adjacency", "row", "--rows", 10_000, "--sample-rate", 0.5, "--dim", 2)
    site = ("--input", tmp_path / "rows.csv", "--columns", "x,y", "--allow-adjacency", "row")
    parties = mixed_session(
        *(spawn, with_rows, server_is_released, (*plan, "--epsilon", 2, "--rounds", 2)),
        lambda name: (*site, "--output", tmp_path / name, "--state", tmp_path / f"state-{name}"),
    )
    assert [[line["responders"] for line in party] for party in parties] == [[2, 2]] * 3
    for name in "ab":  # the sample's size has a standard deviation of 1%
        assert np.load(tmp_path / name / "round-0002.npy") == pytest.approx([0.6, -0.3], rel=0.07)
    ledger = json.loads(run_cli("budget", "--state", tmp_path / "state-b", "--json").stdout)
    assert (ledger["unit"], ledger["epsilon"]) == ("row", pytest.approx(2, rel=1e-3))


def test_a_released_site_trains_with_a_new_one_and_resumes_as_a_new_one(spawn, with_rows, tmp_path):
    pytest.importorskip("opacus")
    address, script = free_address(), ROOT / "tests/end_to_end/released_trainer.py"
    server = spawn(
        *("serve", "--listen", address, "--clients", 2, "--dim", 26, "--rounds", 4, *EXACT),
        *("--adjacency", "row", "--rows", 40, "--sample-rate", 0.5, "--json"),
        *("--cohort", "fixed", "--grace", 120, "--keep-results", 1),  # so no catching up
    )

    def train(name, *steps, **options):
        command = [sys.executable, script, address, name, tmp_path / name, *steps]
        done = subprocess.run(command, capture_output=True, text=True, timeout=240, **options)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    with ThreadPoolExecutor() as pool:
        steady = pool.submit(train, "a")
        halfway = train("b", "2", **with_rows)
        assert halfway != train("b") == steady.result()
    assert [line["responders"] for line in lines(server)] == [2] * 4
