"""State on disk: resuming, the ledger, locks, damage and a full disk."""

import asyncio
import json
import random
import sqlite3
from contextlib import closing

import numpy as np
import pytest

import cordp
from cordp_client.connection import Connection
from cordp_client.policy import Limits
from cordp_client.state import ClientState
from cordp_common.store import Store
from cordp_common.transport.messages import Terms, Upload
from cordp_server.options import Options
from cordp_server.state import ServerState
from support import (
    ROOT,
    all_results,
    contribute,
    eventually,
    free_address,
    mean_of,
    raw_clients,
    runner_of,
    serving,
    small_plan,
)

ALONE = {"clients": 1, "min_responders": 1}
ZERO = np.zeros(6)


def fill_disk(store):
    store._db.execute("PRAGMA max_page_count = 1")  # SQLite then fails as on a full disk


def spent_state(directory):
    terms, state = Terms(session_id=bytes(16), plan=small_plan(rounds=3)), ClientState(directory)
    state.begin(terms, "a", Limits())
    upload = Upload(round=2, session_digest=bytes(32), payload=bytes(range(256)) * 40)
    state.spend(terms.session_id, upload, Limits())
    state.close()
    return state.sessions, upload


@pytest.mark.usefixtures("no_linger")
async def test_a_restarted_server_keeps_acknowledged_uploads_then_deletes_them(tmp_path):
    plan, address = small_plan(clients=2, min_responders=2, dim=500), free_address()
    options = {"listen": address, "state": tmp_path, "estimator": "unbiased"}
    first_run = serving(plan, **options)
    await first_run.__aenter__()
    async with raw_clients(address, 2) as clients:
        payloads = [client.seal(np.zeros(500)) for client in clients]
        await clients[0].upload(payloads[0])
        await first_run.__aexit__(None, None, None)
        assert [path.read_bytes() for path in tmp_path.glob("upload-*")] == payloads[:1]
        async with serving(plan, **options) as server:
            await clients[1].upload(payloads[1])
            (result,) = await all_results(server)
        async with serving(plan, **options) as server:
            assert await all_results(server) == []
            assert (await clients[0].result())[0].data == result.estimate.tobytes()
    np.testing.assert_allclose(result.estimate, mean_of(plan, payloads), atol=1e-9)
    for path in tmp_path.iterdir():
        assert path.stat().st_mode & 0o777 == 0o600
        assert not any(payload[:64] in path.read_bytes() for payload in payloads)


async def test_a_client_that_dies_before_sending_resends_the_same_bytes(tmp_path, monkeypatch):
    sent, upload = [], Connection.upload

    async def die_the_first_time(self, credentials, made, layout):
        sent.append(made)
        if len(sent) == 1:
            raise ZeroDivisionError
        await upload(self, credentials, made, layout)

    monkeypatch.setattr(Connection, "upload", die_the_first_time)
    async with serving(small_plan(**ALONE)) as server:
        with pytest.raises(ZeroDivisionError):
            await contribute(server.address, "a", ZERO, state=tmp_path)
        key = next(iter(ClientState(tmp_path, read_only=True).sessions.values())).private_key
        with pytest.raises(cordp.StateError, match="joined the session as 'a'"):
            await contribute(server.address, "b", ZERO, state=tmp_path)
        assert (await contribute(server.address, "a", ZERO + 0.1, state=tmp_path)).counted
    assert sent[0] == sent[1]
    assert key.encode() not in (tmp_path / "client.sqlite").read_bytes()


async def test_the_ledger_composes_sessions_and_stops_at_the_limit(tmp_path, cli):
    async def session():
        async with serving(small_plan(**ALONE, epsilon=2)) as server:
            await contribute(server.address, "a", ZERO, state=tmp_path, max_epsilon=3)

    await session()
    await session()
    with pytest.raises(cordp.PrivacyError, match=r"above --max-epsilon 3"):
        await session()
    spent = json.loads(cli("budget", "--state", tmp_path, "--json")[1])
    assert [s["epsilon"] for s in spent["sessions"]] == pytest.approx([2, 2])
    twice = small_plan(epsilon=spent["epsilon"], rounds=2)
    assert twice.gaussian_variance == pytest.approx(15.9011523)
    assert f"Spent: epsilon {spent['epsilon']:.4g}" in cli("budget", "--state", tmp_path)[1]


@pytest.mark.parametrize("placed", [False, True])
def test_a_plan_exactly_at_the_limits_can_spend_all_its_rounds_and_no_more(placed):
    plan = small_plan(rounds=777, random_placement=placed)
    terms, state = Terms(session_id=bytes(16), plan=plan), ClientState(None)
    state.begin(terms, "a", Limits())
    for number in range(1, 778):
        state.spend(bytes(16), Upload(round=number, session_digest=b"", payload=b""), Limits())
    assert 7.9999 < state.spending.epsilon(1e-5) <= 8
    with pytest.raises(cordp.PrivacyError, match="spent already"):
        state.spend(bytes(16), Upload(round=777, session_digest=b"", payload=b""), Limits())
    with pytest.raises(cordp.PrivacyError, match="overspent"):
        state.begin(Terms(session_id=b"x" * 16, plan=small_plan(epsilon=0.01)), "a", Limits())


def test_a_session_cannot_change_its_plan_across_a_restart(tmp_path):
    spent_state(tmp_path)
    with (
        closing(ClientState(tmp_path)) as state,
        pytest.raises(cordp.PrivacyError, match="changed"),
    ):
        state.begin(Terms(session_id=bytes(16), plan=small_plan(rounds=4)), "a", Limits())


async def test_a_server_refuses_the_state_of_other_settings(tmp_path):
    async with serving(small_plan(), state=tmp_path):
        pass
    with pytest.raises(cordp.StateError, match=r"epsilon 8\.0, not 2\.0"):
        await serving(small_plan(epsilon=2), state=tmp_path).__aenter__()


@pytest.mark.parametrize(
    ("plan", "study", "cause"),
    [
        ({"rows": 99}, "", "rows 100, not 99"),
        ({"max_rows": 10**6}, "", "max_rows"),
        ({"sample_rate": 0.5}, "", r"sample_rate 1\.0, not 0\.5"),
        ({"expected_dropout_rate": 0.1}, "", r"expected_dropout_rate 0\.002, not 0\.1"),
        ({"adjacency": "zero-out", "rows": None, "expected_dropout_rate": 0.002}, "", "adjacency"),
        ({}, "other", "another study"),
    ],
)
def test_a_restart_cannot_change_the_newer_settings_either(tmp_path, plan, study, cause):
    settings = {"adjacency": "row", "rows": 100, "epsilon": 1e6}
    with closing(Store(tmp_path, "server")) as store:
        for _ in range(2):
            ServerState(store, Options(plan=small_plan(**settings)))
        with pytest.raises(cordp.StateError, match=cause):
            ServerState(store, Options(plan=small_plan(**settings | plan), study=study))


@pytest.mark.slow
def test_a_second_process_is_locked_out(tmp_path, spawn):
    with closing(Store(tmp_path, "server")):
        with pytest.raises(cordp.StateError, match="in use"):
            Store(tmp_path, "server")
        plan = ("--clients=3", "--dim=1", "--epsilon=1")
        second = spawn("serve", "--listen=127.0.0.1:0", *plan, "--state", tmp_path)
        assert second.communicate()[1].endswith("is in use by another process\n")
    Store(tmp_path, "server").close()


@pytest.mark.parametrize("keep", [None, 0, 100, 5000])
def test_a_missing_or_truncated_database_is_never_taken_for_a_new_one(tmp_path, keep):
    spent_state(tmp_path)
    path = tmp_path / "client.sqlite"
    path.unlink() if keep is None else path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(cordp.StateError, match="damaged"):
        ClientState(tmp_path)


@pytest.mark.slow
def test_a_flipped_bit_is_either_harmless_or_reported(tmp_path):
    sessions, upload = spent_state(tmp_path)
    path, chance, reported = tmp_path / "client.sqlite", random.Random(0), 0
    intact = path.read_bytes()
    page_starts = [page + at for page in range(0, len(intact), 4096) for at in range(16)]
    for at in [*range(108), *page_starts, *chance.sample(range(len(intact)), 500)]:
        damaged = bytearray(intact)
        damaged[at] ^= 1 << chance.randrange(8)
        path.write_bytes(damaged)
        try:
            with closing(ClientState(tmp_path)) as state:
                assert state.sessions == sessions
                assert state.pending(bytes(16)) == upload
        except cordp.StateError:
            reported += 1
    assert reported > 100


def test_a_newer_format_is_refused(tmp_path):
    spent_state(tmp_path)
    with closing(sqlite3.connect(tmp_path / "client.sqlite")) as db:
        db.execute("PRAGMA user_version = 99")
    with pytest.raises(cordp.StateError, match="newer cordp"):
        ClientState(tmp_path)


async def test_a_client_with_a_full_disk_sends_nothing(tmp_path):
    async with (
        serving(small_plan(**ALONE, dim=50_000)) as server,
        cordp.Client(server.address, id="a", state=tmp_path) as client,
    ):
        fill_disk(client._client._state._store)
        with pytest.raises(cordp.StateError, match="disk is full"):
            await client.contribute(np.zeros(50_000))
        assert not runner_of(server).session.round.receipts


async def test_a_server_with_a_full_disk_acknowledges_nothing_and_resumes(tmp_path):
    plan, options = small_plan(**ALONE, dim=50_000), {"listen": free_address(), "state": tmp_path}
    async with serving(plan, **options) as server:
        fill_disk(runner_of(server)._state.store)
        client = asyncio.create_task(contribute(server.address, "a", np.zeros(50_000)))
        with pytest.raises(cordp.StateError, match="disk is full"):
            await all_results(server)
        await asyncio.sleep(0.1)
        assert not client.done()
    async with serving(plan, **options):
        assert (await client).counted


async def test_a_server_that_lost_a_session_gets_no_second_upload():
    plan, address = small_plan(**ALONE, rounds=2), free_address()
    async with serving(plan, listen=address) as server:
        client = await cordp.Client(address, id="a").__aenter__()
        await client.contribute(ZERO)
        runner_of(server).fail(OSError("killed"))  # so that it says no goodbye
    async with serving(plan, listen=address) as server:
        await eventually(lambda: runner_of(server).refusals)
        with pytest.raises(cordp.SessionError, match="lost the session"):
            await client.contribute(ZERO)
        await client.__aexit__()


async def test_state_in_format_1_resumes(tmp_path):
    """Stored in round 2 of 2: `a` was acknowledged, and `b` has spent the round but not sent."""
    for name in ("server", "a", "b"):
        (tmp_path / name).mkdir()
        role = "server" if name == "server" else "client"
        with closing(sqlite3.connect(tmp_path / name / f"{role}.sqlite")) as db:
            db.executescript((ROOT / f"tests/formats/state-1-{name}.sql").read_text())
    plan = small_plan(clients=2, min_responders=2, dim=2, epsilon=1e6, rounds=2)
    async with serving(plan, state=tmp_path / "server", estimator="unbiased") as server:
        clients = (
            contribute(server.address, name, [0, 0], state=tmp_path / name, max_epsilon=1e6)
            for name in "ab"
        )
        assert all(result.counted for result in await asyncio.gather(*clients))
        results = await all_results(server)
    np.testing.assert_allclose([r.estimate for r in results], [[0.2, 0.1], [0.4, 0.2]], atol=0.02)
