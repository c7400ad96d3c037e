"""`cordp client` and `cordp serve` as processes: what each is told, and what each keeps."""

import asyncio
import json
import signal

import numpy as np
import pytest

import cordp
from support import expire_after, runner_of, serving, small_plan

EXACT = {"clients": 2, "min_responders": 1, "dim": 2, "epsilon": 1e6}


def start(spawn, tmp_path, server, name, text, *flags):
    (tmp_path / f"{name}.csv").write_text(text)
    return spawn(
        *("client", "--server", server.address, "--id", name, "--max-epsilon", 1e6, "--json"),
        *("--input", tmp_path / f"{name}.csv", "--output", tmp_path / name, *flags),
    )


async def finished(process):
    output, errors = await asyncio.to_thread(process.communicate, timeout=120)
    assert process.returncode == 0, errors
    return [json.loads(line) for line in output.splitlines()], errors


@pytest.mark.slow
async def test_files_with_columns_in_another_order_are_lined_up(spawn, tmp_path):
    async with serving(small_plan(**EXACT), estimator="unbiased") as server:
        first = start(spawn, tmp_path, server, "a", "x,y\n0.8,0.1\n")
        second = start(spawn, tmp_path, server, "b", "y,x\n0.1,0.8\n")
        await asyncio.gather(finished(first), finished(second))
    np.testing.assert_allclose(np.load(tmp_path / "a/round-0001.npy"), [0.8, 0.1], atol=0.01)
    np.testing.assert_allclose(np.load(tmp_path / "b/round-0001.npy"), [0.1, 0.8], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("keep_results", "reported"), [(16, [1, 2, 3]), (1, [2, 3])])
async def test_a_suspended_client_fetches_what_it_missed_or_warns(
    spawn, tmp_path, monkeypatch, keep_results, reported
):
    async def other(address):
        async with cordp.Client(address, id="b", max_epsilon=1e6) as client:
            for _ in range(3):
                await client.contribute([0.1, 0.2])

    async with serving(small_plan(**EXACT, rounds=3), keep_results=keep_results) as server:
        session = runner_of(server).session
        sleeper = start(spawn, tmp_path, server, "a", "0.1,0.2\n")
        join, joined = session.join, asyncio.Event()

        def join_and_suspend(*arguments, **options):
            # Any later, and the client might wake to the news that round 1 is open.
            sleeper.send_signal(signal.SIGSTOP)
            monkeypatch.setattr(session, "join", join)
            joined.set()
            return join(*arguments, **options)

        monkeypatch.setattr(session, "join", join_and_suspend)
        await joined.wait()
        task = asyncio.create_task(other(server.address))
        await expire_after(server, uploads=1)
        sleeper.send_signal(signal.SIGCONT)
        lines, errors = await finished(sleeper)
        await task
    assert [line["round"] for line in lines] == reported
    assert ("missed round 1" in errors) == (keep_results == 1)
    assert (tmp_path / "a/round-0001.npy").exists() == (keep_results > 1)


@pytest.mark.slow
async def test_a_files_rows_are_summed_under_row_adjacency(spawn, tmp_path):
    plan = small_plan(**EXACT | {"clients": 1}, adjacency="row", rows=4)
    async with serving(plan) as server:
        text = "x,y\n0.6,0\n0.2,0.4\n0,50\n"
        await finished(
            start(
                spawn, tmp_path, server, "a", text, "--allow-adjacency", "row", "--header-line", 1
            )
        )
    np.testing.assert_allclose(np.load(tmp_path / "a/round-0001.npy"), [0.2, 0.35], atol=0.01)


@pytest.mark.slow
async def test_a_file_with_no_rows_takes_part_under_row_adjacency(spawn, tmp_path):
    plan = small_plan(**EXACT | {"clients": 1}, adjacency="row", rows=4)
    async with serving(plan) as server:
        client = start(
            spawn, tmp_path, server, "a", "x,y\n", "--allow-adjacency", "row", "--header-line", 1
        )
        _, errors = await finished(client)
    assert "there are no rows" in errors
    np.testing.assert_allclose(np.load(tmp_path / "a/round-0001.npy"), [0, 0], atol=0.01)


def test_too_many_clients_are_refused_before_planning(cli, monkeypatch):
    monkeypatch.delattr("cordp_common.planning.planner.plan")
    flags = ("--dim", 2, "--epsilon", 1, "--listen", "127.0.0.1:0")
    status, _, errors = cli("serve", "--clients", 9999991, *flags)
    assert (status, "1,000,000" in errors) == (2, True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("client --input STUDY --server 127.0.0.1:0", "--id is required"),
        ("client --input STUDY --check", "--check needs --study"),
        ("serve --study STUDY --clients 3 --epsilon 2", "--epsilon 2.0 contradicts --study"),
        ("serve --study STUDY --clients 3 --adjacency replace", "contradicts --study"),
        ("serve --adjacency row --clients 3 --epsilon 1 --bounds a=0:1", "use a study"),
    ],
)
def test_flags_that_do_not_go_together_are_named(cli, tmp_path, arguments, cause):
    (tmp_path / "s.toml").write_text("epsilon = 1\ndelta = 1e-6\n[columns]\na = {range = [0, 1]}")
    words = [tmp_path / "s.toml" if word == "STUDY" else word for word in arguments.split()]
    status, _, errors = cli(*words, *(("--listen", "127.0.0.1:0") if words[0] == "serve" else ()))
    assert (status, cause in errors) == (2, True), errors
