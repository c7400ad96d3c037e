"""A client that leaves cleanly, having uploaded nothing, can come again under the same id."""

import asyncio
import signal
from contextlib import suppress

import numpy as np
import pytest

import cordp
from cordp_client.connection import Connection
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_server.service import Service
from support import (
    all_results,
    contribute,
    eventually,
    expire_after,
    free_address,
    raw_clients,
    refusal,
    runner_of,
    serving,
    small_plan,
)

PAIR = small_plan(clients=2, min_responders=2)
ZERO = np.zeros(6)


async def both_contribute(server):
    results = await asyncio.gather(*(contribute(server.address, name, ZERO) for name in "ab"))
    assert [result.responders for result in results] == [2, 2]


async def cancel(task):
    task.cancel()
    with suppress(asyncio.CancelledError):
        await task


def leave(client):
    return client.stub.Leave(pb.LeaveRequest(credentials=client.credentials))


@pytest.mark.parametrize("cohort", ["fixed", "live"])
async def test_an_exception_or_a_cancellation_frees_the_seat(cohort):
    async with serving(PAIR, cohort=cohort) as server:
        with pytest.raises(cordp.InputError):
            await contribute(server.address, "a", np.zeros(5))
        waiting = asyncio.create_task(contribute(server.address, "a", ZERO))
        await eventually(lambda: runner_of(server).session.schema.layout is not None)
        await cancel(waiting)
        await both_contribute(server)


@pytest.mark.parametrize("moment", ["before the server takes it", "before it replies"])
async def test_a_cancellation_during_the_join_frees_the_seat(moment, monkeypatch):
    join, reached, cancelled = Service._join, asyncio.Event(), asyncio.Event()

    async def slow_join(self, data, context):
        if moment == "before it replies":
            await join(self, data, context)
        reached.set()
        await cancelled.wait()
        return await join(self, data, context)

    monkeypatch.setattr(Service, "_join", slow_join)
    async with serving(PAIR) as server:
        joining = asyncio.create_task(contribute(server.address, "a", ZERO))
        await reached.wait()
        asyncio.get_running_loop().call_later(0.05, cancelled.set)
        await cancel(joining)
        await both_contribute(server)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
async def test_a_stopped_command_can_be_run_again(spawn, tmp_path, number):
    np.save(tmp_path / "x", ZERO)
    async with serving(PAIR) as server:
        first = spawn("client", "--server", server.address, "--id=a", "--input", tmp_path / "x.npy")
        await eventually(lambda: runner_of(server).session.registry.entries)
        first.send_signal(number)
        assert "Traceback" not in (await asyncio.to_thread(first.communicate))[1]
        await both_contribute(server)


async def test_a_client_with_state_keeps_its_seat_and_a_duplicate_cannot_free_it(tmp_path):
    async with serving(PAIR) as server:
        async with cordp.Client(server.address, id="a", state=tmp_path):
            pass
        for _ in range(2):
            with pytest.raises(cordp.RefusedError, match="duplicate id"):
                await contribute(server.address, "a", ZERO)
        other = asyncio.create_task(contribute(server.address, "b", ZERO))
        assert (await contribute(server.address, "a", ZERO, state=tmp_path)).responders == 2
        await other


@pytest.mark.usefixtures("no_linger")
async def test_a_fixed_roster_keeps_its_seats_once_it_has_opened():
    async with serving(PAIR) as server, raw_clients(server.address, 2) as (client, _):
        assert await refusal(leave(client)) == "ROSTER_CLOSED"
        await client.upload(client.seal(ZERO))


async def test_a_live_seat_that_was_given_up_stays_empty_across_a_restart(tmp_path, monkeypatch):
    monkeypatch.setattr("cordp_server.session.RECONNECT_GRACE", 0)
    send, plan = Connection.upload, small_plan(clients=2, min_responders=1, rounds=2)
    options = {"listen": free_address(), "cohort": "live", "state": tmp_path}

    async def only_b_sends_at_first(self, credentials, made, layout):
        assert (credentials.client_id, made.round) != ("a", 1)
        await send(self, credentials, made, layout)

    async def play_b():
        async with cordp.Client(options["listen"], id="b") as client:
            return [await client.contribute(ZERO) for _ in range(2)]

    monkeypatch.setattr(Connection, "upload", only_b_sends_at_first)
    async with serving(plan, **options) as server:
        session, staying = runner_of(server).session, asyncio.create_task(play_b())
        async with cordp.Client(server.address, id="a") as client:
            await client._client.membership.seated()
        again = asyncio.create_task(contribute(server.address, "a", ZERO))
        await eventually(lambda: "a" in session.roll_call.waiting and session.round.receipts)
    async with serving(plan, **options) as server:
        await eventually(lambda: runner_of(server).session.roll_call.size == 2)
        await expire_after(server, 1)
        assert ((await again).round, len(await staying)) == (2, 2)
        results = await all_results(server)
    assert [(result.clients, result.responders) for result in results] == [(2, 1), (2, 2)]


async def test_the_first_roll_call_does_not_wait_for_one_who_came_and_went(tmp_path, monkeypatch):
    monkeypatch.setattr("cordp_server.session.RECONNECT_GRACE", 0)
    plan, options = small_plan(clients=3, min_responders=2), {"cohort": "live", "state": tmp_path}
    async with serving(plan, **options) as server:
        for _ in range(2):
            async with cordp.Client(server.address, id="gone"):
                pass
    async with serving(plan, **options) as server:
        session = runner_of(server).session
        work = asyncio.create_task(both_contribute(server))
        await eventually(lambda: len(session.roll_call.waiting) == 2)
        assert session.registry.arrivals == 3
        session.roll_call._closes_at = 0
        runner_of(server).activity.notify()
        await work


async def test_a_client_that_has_left_cannot_answer_the_roll_call():
    async with (
        serving(PAIR, cohort="live") as server,
        raw_clients(server.address, 1, seated=False) as (client,),
    ):
        await client.join()
        call = client.stub.Attend()
        await call.write(pb.AttendRequest(credentials=client.credentials, wanted_round=1))
        await call.read()
        await leave(client)
        await call.write(pb.AttendRequest(wanted_round=1))
        assert await refusal(call.read()) == "UNAUTHENTICATED"
        await both_contribute(server)
