"""Live sessions over real gRPC: the roll call, the quorum, the grace, and every way to leave."""

import asyncio
import json
import logging
from contextlib import asynccontextmanager

import numpy as np
import pytest

import cordp
from cordp_client.client import NetworkClient
from cordp_client.connection import Connection
from cordp_client.endpoint import Endpoint
from cordp_client.participant import Participant
from cordp_client.policy import Limits
from cordp_common.errors import EmptyRoundError
from cordp_common.transport.network import Address
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_server.host import Listener, hosting
from cordp_server.options import Options
from cordp_server.runner import now
from support import assert_variance, eventually, small_plan


def rated_plan(**changes):
    return small_plan(**{"expected_dropout_rate": 0.05} | changes)


class Live:
    """A live server, and clients that leave when a test says so."""

    def __init__(self, runner, address):
        self.runner, self.session, self.address = runner, runner.session, address
        self.clients = {}

    async def join(self, names):
        for name in names:
            limits = Limits.admitting(self.session.terms.plan)
            client = NetworkClient(Endpoint(address=self.address), name, limits)
            self.clients[name] = await client.__aenter__()

    async def leave(self, name):
        await self.clients.pop(name).__aexit__()

    def contribute(self, names, **options):
        vector = np.zeros(self.session.terms.plan.dim)
        return asyncio.gather(*(self.clients[n].contribute(vector, **options) for n in names))

    async def pass_deadline(self, answers):
        await eventually(lambda: len(self.session.roll_call.waiting) == answers)
        self.session.roll_call.hurry(now())
        self.runner.activity.notify()

    async def expire(self, number):
        await eventually(lambda: self.session.opened == number)
        self.session.round.closes_at = 0
        self.runner.activity.notify()
        await eventually(lambda: self.session.closed >= number)

    async def results(self):
        return [result async for result in self.runner.results()]


@asynccontextmanager
async def live(plan, names="abcd", state=None, **settings):
    options = Options(plan=plan, live=True, **{"deadline": 600, "estimator": "unbiased"} | settings)
    listener = Listener(address=Address("127.0.0.1", 0))
    async with hosting(options, listener, state, None) as (runner, address):
        room = Live(runner, address)
        try:
            await room.join(names)
            yield room
        finally:
            for name in list(room.clients):
                await room.leave(name)


async def send_half(client, seat):
    upload = client.membership.participant.seal(
        client.membership.participant.prepare(seat, client.membership.status.opened),
        np.ones(seat.plan.dim),
    )
    header = pb.UploadHeader(
        credentials=client.membership._credentials,
        round=upload.round,
        session_digest=upload.session_digest,
        size=len(upload.payload),
    )
    call = client._connection.stub.Upload()
    await call.write(pb.UploadChunk(header=header, data=upload.payload[: header.size // 2]))
    return call


@pytest.mark.parametrize("number", [1, 3])
@pytest.mark.parametrize("moment", ["before the roll call", "after it", "during the upload"])
async def test_only_leaving_after_the_roll_call_costs_anything(moment, number):
    plan = rated_plan(dim=30_000, rounds=number)
    async with live(plan, grace=0.05) as room:
        for _ in range(number - 1):
            await room.contribute("abcd")
        staying = room.contribute("abc")
        if moment != "before the roll call":
            seat = await room.clients["d"].membership.seated()
        if moment == "during the upload":
            call = await send_half(room.clients["d"], seat)
            await eventually(lambda: room.runner.staging.size)
        await room.leave("d")
        if moment == "during the upload":
            call.cancel()
        if moment == "before the roll call" and number == 1:
            await room.pass_deadline(answers=3)
        result = (await staying)[0]
        missed = room.session.dropouts.missed
    is_free = moment == "before the roll call"
    assert (result.round, result.responders, result.clients) == (number, 3, 3 if is_free else 4)
    assert missed == (0 if is_free else 1)
    expected = rated_plan(clients=3, dim=plan.dim, rounds=number) if is_free else plan
    assert result.predicted_mse == pytest.approx(expected.unbiased_mse(3))
    assert_variance(result.estimate, result.predicted_mse / plan.dim)


@pytest.mark.parametrize("plan", [rated_plan(rounds=2), small_plan(rounds=2)], ids=["rate", "t"])
async def test_a_client_that_is_connected_without_data_is_not_seated(plan):
    async with live(plan) as room:
        for number in (1, 2):
            work = room.contribute("abc")
            await room.pass_deadline(answers=3)
            assert [(r.round, r.clients, r.responders) for r in await work] == [(number, 3, 3)] * 3


async def test_a_cancelled_contribution_withdraws_its_answer():
    async with live(rated_plan()) as room:
        work = room.contribute("a")
        await eventually(lambda: room.session.roll_call.waiting)
        work.cancel()
        await eventually(lambda: not room.session.roll_call.waiting)


async def test_falling_short_of_the_quorum_spends_nothing_and_names_the_absent(caplog):
    async with live(rated_plan(), "abc") as room:
        early = room.contribute("ab")
        await room.pass_deadline(answers=2)
        await eventually(lambda: "waiting for 'c', 1 more to join" in caplog.text)
        assert room.session.opened == 0
        assert not any(c._state.spending.loss for c in room.clients.values())
        assert (await room.contribute("c"))[0].responders == len(await early) + 1


async def test_an_unchanged_cohort_has_its_noise_before_the_round_opens(monkeypatch):
    prepared, prepare, verified, accept = [], Participant.prepare, [], Participant.accept

    def spy(self, seat, number, **options):
        noise = prepare(self, seat, number, **options)
        prepared.append((self.client_id, number))
        return noise

    monkeypatch.setattr(Participant, "prepare", spy)
    monkeypatch.setattr(Participant, "accept", lambda *a: verified.append(1) or accept(*a))
    async with live(rated_plan(dim=30_000, rounds=3)) as room:
        await room.contribute("abcd")
        await eventually(lambda: len(prepared) == 8)
        assert room.session.opened == 1
        second = (await room.contribute("abcd"))[0]
        await eventually(lambda: len(prepared) == 12)
        assert (len(set(prepared)), len(verified)) == (12, 4)
        await room.leave("d")
        third = (await room.contribute("abc"))[0]
    assert prepared.count(("a", 3)) == 2
    for result in (second, third):
        assert_variance(result.estimate, result.predicted_mse / 30_000)


@pytest.fixture
def lost_rounds(monkeypatch):
    """The rounds whose uploads never reach the server."""
    rounds, upload = set(), Connection.upload

    async def lossy(self, credentials, made, layout):
        if made.round in rounds:
            await asyncio.Event().wait()
        await upload(self, credentials, made, layout)

    monkeypatch.setattr(Connection, "upload", lossy)
    return rounds


async def test_an_empty_round_ends_nothing_and_its_clients_try_the_next(lost_rounds):
    lost_rounds.update([1, 3])
    async with live(rated_plan(rounds=3)) as room:
        work = room.contribute("abcd")
        await eventually(lambda: all(c._state.spending.loss for c in room.clients.values()))
        await room.expire(1)
        assert {(result.round, result.counted) for result in await work} == {(2, True)}
        with pytest.raises(EmptyRoundError, match="round 1 had no upload"):
            await room.clients["a"].result(1)
        last = [room.contribute(name) for name in "abcd"]
        await room.expire(3)
        for call in last:
            with pytest.raises(cordp.SessionError, match="round 3 had no upload"):
                await call
        assert [result.round for result in await room.results()] == [2]


async def test_a_session_without_any_upload_fails():
    async with live(rated_plan(clients=1, min_responders=1), "a", grace=0) as room:
        await room.clients["a"].membership.seated()
        await room.leave("a")
        with pytest.raises(cordp.SessionError, match="no client uploaded"):
            await room.results()


async def test_data_for_one_round_goes_to_no_other(lost_rounds):
    lost_rounds.add(2)
    async with live(rated_plan(rounds=3), keep_results=1) as room:
        work = room.contribute("abc", round=1)
        await room.pass_deadline(answers=3)
        await work
        (missed,) = await room.contribute("d", round=1)
        assert (missed.round, missed.counted) == (1, False)
        assert not room.clients["d"]._state.spending.loss
        calls = [room.contribute(name, round=2) for name in "abcd"]
        await room.expire(2)
        for call in calls:
            with pytest.raises(EmptyRoundError):
                await call
        with pytest.raises(cordp.RefusedError, match="older than") as caught:
            await room.contribute("d", round=1)
        assert not isinstance(caught.value, EmptyRoundError)
        assert {r.responders for r in await room.contribute("abcd", round=3)} == {4}


async def test_the_server_reports_the_rate_that_it_saw_across_a_restart(
    tmp_path, caplog, monkeypatch
):
    monkeypatch.setattr("cordp_server.session.RECONNECT_GRACE", 0)
    caplog.set_level(logging.INFO, "cordp.server")
    plan = rated_plan(rounds=2, expected_dropout_rate=0.001)
    for names in ("abcd", "efgh"):
        async with live(plan, names, state=tmp_path, grace=0) as room:
            work = room.contribute(names[:3])
            await room.clients[names[3]].membership.seated()
            await room.leave(names[3])
            await work
    assert "dropout rate within rounds: 0.25 (2 of 8 seats" in caplog.text
    assert "--expected-dropout-rate 0.25" in caplog.text


@pytest.mark.slow
async def test_a_released_client_answers_the_roll_call(spawn, each_release, tmp_path):
    np.save(tmp_path / "x", np.zeros(6))
    async with live(rated_plan(clients=3, min_responders=2, rounds=3), "ab", grace=0.05) as room:
        flags = ("--server", room.address, "--id=old", "--input", tmp_path / "x.npy", "--json")
        old = spawn("client", *flags, **each_release)
        await room.contribute("ab")
        await room.contribute("ab")
        await room.leave("b")
        await room.contribute("a")
        output, errors = await asyncio.to_thread(old.communicate)
    assert old.returncode == 0, errors
    lines = [json.loads(line) for line in output.splitlines()]
    assert [(it["clients"], it["counted"]) for it in lines] == [(3, True), (3, True), (2, True)]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"rounds": 4, "max_participations": 2}, "max_participations is for Flower"),
        ({"adjacency": "row"}, "needs --rows"),
    ],
)
def test_a_server_refuses_a_plan_that_it_cannot_run(changes, cause):
    with pytest.raises(cordp.ConfigError, match=cause):
        Options(plan=small_plan(**changes))
