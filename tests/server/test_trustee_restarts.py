"""A server with trustees goes on from its state, wherever it was killed."""

import asyncio
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from grpc import RpcError
from trustee_support import TRUSTEES, parties, trustee_plan, write_list

import cordp
from cordp_common.masking.identity import Identity
from cordp_server.state import ServerState
from support import ROOT, all_results, eventually, free_address, refusal, runner_of, serving

PLAN = trustee_plan(clients=3, min_responders=3, rounds=2)


async def play(them, uploads, done):
    """The whole session. Whatever was acknowledged goes into `done`, and is not sent again."""

    async def once(key, call):
        if key not in done:
            done[key] = await call()

    for name in TRUSTEES:
        await once(("join", name), lambda name=name: them.join(name))
    for number in (1, 2):
        await them.until("opened", number)
        for name, upload in uploads[number].items():
            await once(("upload", number, name), lambda n=name, u=upload: them.send(n, u))
        for name in TRUSTEES:
            await once(("answer", number, name), lambda n=name, k=number: them.answer(n, number=k))
        result = await them.result("a", number)
        assert result.counted
        assert done.setdefault(number, result.estimate.tobytes()) == result.estimate.tobytes()
        assert result.estimate == pytest.approx([0.1 * number] * 6, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("is_written", [False, True])
async def test_a_server_that_dies_at_every_commit_loses_nothing(
    trustees, tmp_path, monkeypatch, is_written
):
    """The trustees are real, so a second list would raise, and a lost upload would never end."""
    commit, deaths, done = ServerState.commit, [], {}

    def fatal_commit(state, batch):
        """Dies after each commit; or else before every other one."""
        if not is_written and len(deaths) % 2 and not hasattr(state, "spared"):
            state.spared = True
            return commit(state, batch)
        if is_written:
            commit(state, batch)
        deaths.append(batch)
        raise cordp.StateError("killed")

    options = {"listen": free_address(), "trustees": trustees, "state": tmp_path / "state"}
    async with serving(PLAN, **options) as server, parties(server.address) as them:
        terms, kept = them.terms, them.trustees
        uploads = {k: {name: them.seal(name, 0.1 * k, k) for name in "abc"} for k in (1, 2)}
    monkeypatch.setattr(ServerState, "commit", fatal_commit)
    while 2 not in done:
        assert len(deaths) < 100
        async with serving(PLAN, **options) as server, parties(server.address) as them:
            assert them.terms == terms
            them.trustees, runner = kept, runner_of(server)
            playing = asyncio.create_task(play(them, uploads, done))
            await eventually(lambda: runner.failure or playing.done())  # noqa: B023
            playing.cancel()
            (error,) = await asyncio.gather(playing, return_exceptions=True)
            if isinstance(error, Exception) and not (
                runner.failure and isinstance(error, RpcError)
            ):
                raise error
    assert len(deaths) >= 15


async def test_a_restart_keeps_repeats_out_and_the_state_has_no_upload(trustees, tmp_path):
    plan = trustee_plan(clients=3, min_responders=2, dim=500)
    options = {"listen": free_address(), "trustees": trustees, "state": tmp_path / "state"}
    server = await serving(plan, **options).__aenter__()
    async with parties(server.address) as them:
        await them.open()
        uploads = {name: them.seal(name, 0.01) for name in "abc"}
        for name in "ab":
            await them.send(name, uploads[name], in_parts=True)
        for step in ("upload", "answer", "result"):
            await server.__aexit__(None, None, None)
            stored = b"".join(path.read_bytes() for path in options["state"].iterdir())
            for upload in uploads.values():
                values = np.frombuffer(upload.payload, f"<i{plan.bytes_per_value}")
                assert upload.payload[:64] not in stored
                assert values[:16].astype("<i8").tobytes() not in stored
            assert (uploads["a"].public_key in stored) == (step != "result")
            server = await serving(plan, **options).__aenter__()
            await them.send("a", uploads["a"])
            assert await refusal(them.send("a", uploads["c"])) == "CONFLICT"
            if step == "upload":
                assert runner_of(server).session.round.closes_at < float("inf")
                assert await refusal(them.send("c", uploads["b"])) == "BAD_KEY"
                await them.send("c", uploads["c"])
                await them.answer("alpha")
            elif step == "answer":
                await them.answer()
                await them.until("closed")
        (result,) = await all_results(server)
        await server.__aexit__(None, None, None)
    assert result.responders == 3
    assert result.estimate == pytest.approx([0.01] * 500, abs=0.02)


async def test_a_crowd_shares_writes_and_no_upload_is_acknowledged_before_its_own(
    trustees, tmp_path, monkeypatch
):
    commit, written = ServerState.commit, []

    def recorded(state, batch):
        commit(state, batch)
        written.extend(bytes(records) for _, records in batch.arrivals.values())

    async def send(name, upload):
        await them.send(name, upload)
        assert any(upload.public_key in arrivals for arrivals in written)

    monkeypatch.setattr(ServerState, "commit", recorded)
    plan = trustee_plan(clients=1000)
    async with (
        serving(plan, trustees=trustees, state=tmp_path / "state") as server,
        parties(server.address) as them,
    ):
        await them.open()
        uploads = {name: them.seal(name, 0.1) for name in map(str, range(200))}
        await asyncio.gather(*(send(*pair) for pair in uploads.items()))
    assert len(written) < 100


async def test_a_restart_cannot_change_the_trustees(trustees, tmp_path):
    async with serving(PLAN, trustees=trustees, state=tmp_path / "state"):
        pass
    other = write_list(tmp_path / "other.txt", TRUSTEES | {"beta": Identity()})
    with pytest.raises(cordp.StateError, match="another trustees file"):
        await serving(PLAN, trustees=other, state=tmp_path / "state").__aenter__()
    with pytest.raises(cordp.StateError, match="trustees 3, not None"):
        await serving(trustee_plan(trustees=None), state=tmp_path / "state").__aenter__()


async def test_state_in_format_3_resumes(trustees, tmp_path):
    """Round 1 has a result. Round 2 has uploads from `a` and `b`, a list, and alpha's answer."""
    with closing(sqlite3.connect(tmp_path / "server.sqlite")) as db:
        db.executescript((ROOT / "tests/formats/state-3-server.sql").read_text())
    plan = trustee_plan(clients=3, min_responders=2, dim=2, rounds=2)
    async with (
        serving(plan, trustees=trustees, state=tmp_path) as server,
        parties(server.address) as them,
    ):
        them.trustees = {n: them.new_trustee(n, key=n[0].encode() * 32) for n in TRUSTEES}
        await them.join()
        assert not (await them.status("alpha", is_trustee=True)).seated
        await them.answer("beta", "gamma", number=2)
        assert [(await them.result("c", number)).counted for number in (1, 2)] == [True, False]
        results = await all_results(server)
    np.testing.assert_allclose([r.estimate for r in results], [[0.2] * 2, [0.4] * 2], atol=0.02)
