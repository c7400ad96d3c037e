"""What reaches the disk, when, and what is left of it afterwards."""

import asyncio
import os
import shutil
import sqlite3
import threading
from contextlib import closing

import numpy as np
import pytest

import cordp
from cordp_client.state import ClientState
from cordp_common.errors import EmptyRoundError
from cordp_common.store import Store
from cordp_server import upload_files
from cordp_server.state import ServerState
from support import (
    ROOT,
    all_results,
    contribute,
    eventually,
    expire_after,
    free_address,
    mean_of,
    raw_clients,
    runner_of,
    serving,
    small_plan,
)

pytestmark = pytest.mark.usefixtures("no_linger")

ALONE = {"clients": 1, "min_responders": 1}
ZERO = np.zeros(6)


@pytest.fixture
def disk(monkeypatch):
    """The server's commits wait while `disk` is cleared. It lists them."""
    gate, commit = threading.Event(), ServerState.commit
    gate.batches = []

    def gated(self, batch):
        gate.batches.append(batch)
        gate.wait(60)
        commit(self, batch)

    monkeypatch.setattr(ServerState, "commit", gated)
    gate.set()
    return gate


def test_a_link_to_the_journal_keeps_nothing_that_was_deleted(tmp_path):
    secret = os.urandom(64)
    with closing(Store(tmp_path, "client")) as store:
        store.write({("upload", "a"): secret})

        def link_during_the_write():
            yield "upload", "a"
            os.link(tmp_path / "client.sqlite-journal", tmp_path / "link")

        store.write({}, delete=link_during_the_write())
    assert (tmp_path / "link").exists()
    assert not any(secret in path.read_bytes() for path in tmp_path.iterdir())


def test_commits_flush_the_drives_cache(tmp_path):
    with closing(Store(tmp_path, "client")) as store:
        assert store._db.execute("PRAGMA fullfsync").fetchone() == (1,)
        assert store._db.execute("PRAGMA synchronous").fetchone() == (3,)


async def test_nothing_is_acknowledged_or_told_before_it_is_stored(tmp_path, disk):
    plan = small_plan(clients=5, min_responders=5)
    async with serving(plan, state=tmp_path) as server, raw_clients(server.address, 5) as raw:
        session, before = runner_of(server).session, len(disk.batches)
        disk.clear()
        calls = [asyncio.create_task(client.upload(client.seal(ZERO))) for client in raw]
        calls.append(asyncio.create_task(all_results(server)))
        await eventually(lambda: session.closed)
        calls.append(asyncio.create_task(raw[0].result()))
        await asyncio.sleep(0.1)
        assert not any(call.done() for call in calls)
        disk.set()
        await asyncio.gather(*calls)
        assert len(disk.batches) - before <= 2


async def test_a_result_on_the_stream_waits_for_the_disk_too(tmp_path, disk):
    async with (
        serving(small_plan(**ALONE, rounds=2), state=tmp_path) as server,
        cordp.Client(server.address, id="a") as client,
    ):
        await client.contribute(ZERO)
        disk.clear()
        second = asyncio.create_task(client.contribute(ZERO))
        await eventually(lambda: runner_of(server).session.closed == 2)
        await asyncio.sleep(0.1)
        assert not second.done()
        disk.set()
        assert (await second).counted


async def test_an_upload_on_the_stream_is_stored_though_nobody_waits_for_it(tmp_path, disk):
    async with serving(small_plan(clients=2, min_responders=1), state=tmp_path) as server:
        async with raw_clients(server.address, 1, seated=False) as (absent,):
            await absent.join()
        work = asyncio.create_task(contribute(server.address, "a", ZERO))
        await eventually(lambda: upload_files.upload_file_names(tmp_path))
        await expire_after(server, 1)
        await work
    assert not upload_files.upload_file_names(tmp_path)


@pytest.mark.parametrize("room", [10**6, 0], ids=["from memory", "spilled"])
async def test_an_upload_is_written_once_and_outlives_its_round_in_no_link(
    tmp_path, monkeypatch, room
):
    monkeypatch.setattr("cordp_server.staging._IN_MEMORY_BYTES", room)
    made, create = [], upload_files.create_upload_file
    monkeypatch.setattr(
        upload_files, "create_upload_file", lambda path: made.append(1) or create(path)
    )
    plan = small_plan(clients=2, min_responders=2, dim=5000)
    options = {"listen": free_address(), "state": tmp_path, "estimator": "unbiased"}
    first_run = await serving(plan, **options).__aenter__()
    async with raw_clients(first_run.address, 2) as clients:
        payloads = [client.seal(np.zeros(5000)) for client in clients]
        await clients[0].upload(payloads[0])
        (name,) = upload_files.upload_file_names(tmp_path)
        assert (len(made), (tmp_path / name).read_bytes()) == (1, payloads[0])
        await clients[0].upload(payloads[0])
        await first_run.__aexit__(None, None, None)
        os.link(tmp_path / name, tmp_path / "link")
        (tmp_path / f"upload-{'0' * 32}.bin").write_bytes(payloads[1])  # as after a crash
        async with serving(plan, **options) as server:
            assert upload_files.upload_file_names(tmp_path) == {name}
            await clients[1].upload(payloads[1])
            (result,) = await all_results(server)
    np.testing.assert_allclose(result.estimate, mean_of(plan, payloads), atol=1e-9)
    assert not any(p[:64] in path.read_bytes() for path in tmp_path.iterdir() for p in payloads)


@pytest.mark.parametrize("harm", ["missing", "short", "altered"])
async def test_a_harmed_upload_file_is_reported(tmp_path, harm):
    async with (
        serving(small_plan(), state=tmp_path) as server,
        raw_clients(server.address, 4) as raw,
    ):
        await raw[0].upload(payload := raw[0].seal(ZERO))
    (path,) = tmp_path.glob("upload-*")
    path.write_bytes(payload[:-1] + bytes([payload[-1] ^ 1] * (harm == "altered")))
    if harm == "missing":
        path.unlink()
    with pytest.raises(cordp.StateError, match=f"damaged .*{path.name}"):
        await serving(small_plan(), state=tmp_path).__aenter__()


@pytest.mark.parametrize(("loses_marker", "expected"), [(False, 3), (True, 2)])
async def test_a_round_costs_a_client_one_commit_and_a_kill_no_round(
    tmp_path, monkeypatch, loses_marker, expected
):
    writes, write = [], Store.write
    monkeypatch.setattr(Store, "write", lambda *a, **k: writes.append(1) or write(*a, **k))
    async with serving(small_plan(**ALONE, rounds=3)) as server:
        async with cordp.Client(server.address, id="a", state=tmp_path / "a") as client:
            writes.clear()
            await client.contribute(ZERO)
            await client.contribute(ZERO)
            assert len(writes) == 2
            shutil.copytree(tmp_path / "a", tmp_path / "killed")
        with closing(ClientState(tmp_path / "a")) as state:
            assert state.pending(runner_of(server).session.terms.session_id) is None
        if loses_marker:
            (tmp_path / "killed/client.settled").unlink()
        result = await contribute(server.address, "a", ZERO, state=tmp_path / "killed")
    assert (result.round, result.counted) == (expected, True)


async def test_state_in_format_2_resumes(tmp_path):
    """A live session in round 3 of 4, after an empty round and one with a result.

    `a` has uploaded, `b` was killed after round 2, and `c` has given up its seat.
    """
    shutil.copytree(ROOT / "tests/formats/state-2-live", tmp_path, dirs_exist_ok=True)
    for script in tmp_path.glob("*/*.sql"):
        with closing(sqlite3.connect(script.with_suffix(".sqlite"))) as db:
            db.executescript(script.read_text())

    async def play(name):
        options = {"id": name, "state": tmp_path / name, "max_epsilon": 1e6}
        async with cordp.Client(server.address, **options) as client:
            with pytest.raises(EmptyRoundError):
                await client.result(1)
            return await client.contribute([0.5, 0.3])

    plan = small_plan(clients=3, min_responders=2, dim=2, epsilon=1e6, rounds=4)
    options = {"cohort": "live", "state": tmp_path / "server", "estimator": "unbiased"}
    async with serving(plan, **options) as server:
        work = asyncio.gather(play("a"), play("b"))
        await expire_after(server, 2, number=3)
        assert [(result.round, result.counted) for result in await work] == [(3, True)] * 2
        session = runner_of(server).session
        estimates = [session.results[number].result.estimate for number in (2, 3)]
        assert (session.dropouts.seats, session.dropouts.missed) == (9, 5)
    np.testing.assert_allclose(estimates, [[0.2, 0.1], [0.4, 0.2]], atol=0.03)
