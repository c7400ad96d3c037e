"""The server of a session with trustees, called one RPC at a time."""

import asyncio
import logging
import tracemalloc
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from trustee_support import FILE, TRUSTEES, Parties, claim_of, parties, trustee_plan, write_list

import cordp
from cordp_common.errors import Reason
from cordp_common.masking.identity import Identity, Members
from cordp_common.store import Store
from cordp_common.transport import wire
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_server.options import Options
from cordp_server.state import ServerState
from cordp_server.trustee_records import TrusteeRecords
from cordp_server.trustee_session import TrusteeSession
from fuzzing import refusals_of_garbled
from support import (
    all_results,
    assert_variance,
    eventually,
    expire_round,
    refusal,
    runner_of,
    serving,
    small_plan,
)


@pytest.mark.parametrize("in_parts", [False, True])
async def test_rounds_give_the_mean_with_the_predicted_error(trustees, in_parts):
    plan = trustee_plan(clients=3, dim=20_000, epsilon=2, rounds=2)
    async with (
        serving(plan, trustees=trustees, estimator="unbiased") as server,
        parties(server.address) as them,
    ):
        await them.open()
        for number in (1, 2):
            for name in ("a", "b", "alpha"):  # a trustee may be a client too
                await them.send(name, them.seal(name, 0.005, number), in_parts)
            await them.answer(number=number, in_parts=in_parts)
            await them.until("closed", number)
        results = await all_results(server)
        assert (await them.result("a", 2)).counted
        assert not (await them.result("z", 2)).counted
    assert [result.responders for result in results] == [3, 3]
    for result in results:
        assert_variance(result.estimate - 0.005, result.predicted_mse / plan.dim)


def offline(plan, store=None):
    """A session with no network and no clock, with round 1 open."""
    options = Options(plan=plan, trustees=FILE, deadline=10)
    state = ServerState(store or Store(None, "server"), options)
    session, them = TrusteeSession(options, state, 0), Parties(None, state.terms)
    for trustee in them.trustees.values():
        assert not session.is_due_to_open(0)
        session.trustees.join(trustee.enrolment)
    session.open(0)
    return session, them, state


def count(session, name, upload, now):
    claim = claim_of(name, upload)
    return session.count(claim, upload.payload, session.vet(claim, upload.payload), now)


def test_a_round_closes_at_n_or_one_deadline_after_the_t_th_upload_and_never_short_of_t():
    session, them, _ = offline(trustee_plan(clients=5, min_responders=3))
    for name in "ab":
        count(session, name, them.seal(name, 0.1), 0)
    assert not session.is_due_to_list(1e9)
    count(session, "c", them.seal("c", 0.1), 100)
    count(session, "d", them.seal("d", 0.1), 105)
    assert (session.is_due_to_list(109.9), session.is_due_to_list(110)) == (False, True)
    with pytest.raises(cordp.CordpError, match="closed before"):
        count(session, "e", them.seal("e", 0.1), 110)
    count(session, "e", them.seal("e", 0.1), 106)
    assert session.is_due_to_list(106)
    with pytest.raises(cordp.CordpError, match="closed before"):
        count(session, "f", them.seal("f", 0.1), 106)


def test_the_server_keeps_little_for_an_upload_and_stores_many_in_one_record(tmp_path):
    with closing(Store(tmp_path, "server")) as store:
        session, them, state = offline(trustee_plan(clients=10**6, dim=512, epsilon=1), store)
        upload, keys = them.seal("a", 0.01), np.random.default_rng(0)
        tracemalloc.start()
        for index in range(2000):
            key = keys.bytes(31) + b"\1"
            count(session, f"{index:0100}", replace(upload, public_key=key), 0)
        state.commit(state.take())
        used, _ = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert used < 2000 * 400
        assert [len(records) for records in TrusteeRecords(state).arrivals(1)] == [2000 * 48]


async def test_a_bad_upload_is_refused_and_changes_nothing(trustees):
    plan = trustee_plan(clients=2, min_responders=2)
    async with serving(plan, trustees=trustees) as server, parties(server.address) as them:
        first, good = them.seal("a", 0.1), them.seal("b", 0.3)
        assert await refusal(them.send("a", first)) == "NOT_OPEN"
        await them.open()
        await them.send("a", first)
        await them.send("a", first)
        huge = np.full(6, 2 ** (8 * plan.bytes_per_value - 1) - 1, f"<i{plan.bytes_per_value}")
        for reason, name, changes in [
            ("CONFLICT", "a", {}),
            ("BAD_KEY", "b", {"public_key": first.public_key}),
            ("BAD_KEY", "b", {"public_key": bytes(32)}),
            ("BAD_KEY", "b", {"public_key": b""}),
            ("BAD_KEY", "b", {"public_key": first.public_key[:31] + b"\xff"}),
            ("WRONG_SESSION", "b", {"session_digest": bytes(32)}),
            ("WRONG_SIZE", "b", {"payload": good.payload[1:]}),
            ("TOO_LONG", "b", {"payload": huge.tobytes()}),
            ("NOT_OPEN", "b", {"round": 2}),
            ("MALFORMED", "b\n", {}),
        ]:
            for in_parts in (False, True):
                call = them.send(name, replace(good, **changes), in_parts)
                assert await refusal(call) == reason
        await them.send("b", good)
        assert await refusal(them.upload("c")) == "LATE"
        await them.answer()
        assert (await them.result()).estimate == pytest.approx([0.2] * 6, abs=0.02)
        await them.send("a", first)
        assert await refusal(them.send("a", good)) == "CONFLICT"


async def test_with_members_an_upload_needs_a_signature_over_its_round_and_values(
    trustees, tmp_path
):
    ours, other = Identity(), Identity()
    members = write_list(tmp_path / "members.txt", {"a": ours, "b": other})
    plan = trustee_plan(clients=2, min_responders=2, rounds=2)
    async with (
        serving(plan, trustees=trustees, members=members) as server,
        parties(server.address) as them,
    ):
        await them.open()
        good = them.seal("a", 0.1, identity=ours)
        for name, upload in [
            ("a", them.seal("a", 0.1)),
            ("a", them.seal("a", 0.1, identity=other)),
            ("a", replace(good, payload=bytes(len(good.payload)))),
            ("a", replace(them.seal("a", 0.1, 2, ours), round=1)),
            ("b", good),
            ("z", them.seal("z", 0.1, identity=ours)),
        ]:
            assert await refusal(them.send(name, upload, identity=ours)) == "NOT_A_MEMBER"
        assert await refusal(them.status("a")) == "NOT_A_MEMBER"
        await them.send("a", good)
        assert (await them.status("a", identity=ours)).counted


async def test_a_trustee_proves_itself_and_its_key_is_fixed_once_clients_have_it(trustees):
    async with (
        serving(trustee_plan(), trustees=trustees) as server,
        parties(server.address) as them,
    ):
        posing = them.status("alpha", identity=Identity(), is_trustee=True)
        assert await refusal(posing) == "NOT_A_MEMBER"
        keys = {name: it.public_key for name, it in TRUSTEES.items()}
        misled = them.new_trustee("beta", Members(keys | {"gamma": Identity().public_key}))
        assert await refusal(them.join("beta", trustee=misled)) == "NOT_A_MEMBER"
        await them.join("alpha", trustee=them.new_trustee("alpha"))
        await them.join("alpha", "beta")
        assert not (await them.status()).trustees
        status = await them.open()
        wanted = [trustee.enrolment.public_key for trustee in them.trustees.values()]
        assert [key.public_key for key in status.trustees] == wanted
        assert await refusal(them.join("beta", trustee=them.new_trustee("beta"))) == "CONFLICT"


async def test_a_missing_trustee_is_named_and_nothing_is_published(trustees, caplog, monkeypatch):
    monkeypatch.setattr("cordp_server.runner._FIRST_REMINDER_SECONDS", (0.01, 0.01))
    caplog.set_level(logging.INFO, "cordp")
    async with (
        serving(trustee_plan(), trustees=trustees) as server,
        parties(server.address) as them,
    ):
        await them.join("alpha", "beta")
        await eventually(lambda: "waiting for the trustees 'gamma' to join" in caplog.text)
        await them.open()
        await them.status("d")
        await them.upload("abc")
        await eventually(lambda: "('a', 'b', 'c'), and needs 3; waiting for 'd'" in caplog.text)
        assert await refusal(them.key_list()) == "NOT_OPEN"
        expire_round(server)
        await them.answer("alpha", "gamma")
        await eventually(lambda: "has answered; waiting for 'beta';" in caplog.text)
        assert "round 1 goes on without 'd'" in caplog.text
        request = pb.ResultRequest(credentials=them.credentials("a"), round=1)
        assert await refusal(them.stub.GetResult(request).read()) == "NOT_OPEN"
        answer = them.trustees["alpha"].latest
        for reason, name, changes in [
            ("CONFLICT", "alpha", {"payload": bytes(48)}),
            ("WRONG_SESSION", "beta", {"session_digest": bytes(32)}),
            ("WRONG_SIZE", "beta", {"payload": bytes(40)}),
        ]:
            call = them.send(name, replace(answer, **changes), is_trustee=True)
            assert await refusal(call) == reason
        await them.answer("alpha", "beta")
        assert (await them.result()).estimate == pytest.approx([0.1] * 6, abs=0.02)


async def test_each_kind_of_session_refuses_the_calls_of_the_other(trustees):
    async with (
        serving(trustee_plan(), trustees=trustees) as server,
        parties(server.address) as them,
    ):
        who = them.credentials("a")
        for call in (
            them.stub.Describe(pb.DescribeRequest()),
            them.stub.Join(pb.JoinRequest(credentials=who)),
            them.stub.Leave(pb.LeaveRequest(credentials=who)),
            them.stub.GetList(pb.ListRequest(credentials=who, round=1)).read(),
            them.stub.Attend(iter([pb.AttendRequest(credentials=who)])).read(),
        ):
            assert await refusal(call) == "MALFORMED"


async def test_the_server_stays_until_trustees_and_waiting_clients_have_heard(
    trustees, monkeypatch
):
    monkeypatch.setattr("cordp_server.runner.LINGER_SECONDS", 600)
    monkeypatch.setattr("cordp_server.runner._QUIET_SECONDS", 0.02)
    server = await serving(trustee_plan(), trustees=trustees).__aenter__()
    async with parties(server.address) as them:
        await them.open()
        await them.upload("abcd")
        await them.answer()
        await them.until("closed")
        assert (await them.status("a", seen=2)).closed == 1
        leaving = asyncio.create_task(server.__aexit__(None, None, None))
        for last in (them.status(n, is_trustee=True) for n in ("beta", "gamma")):
            assert not (await asyncio.wait([leaving], timeout=0.1))[0]
            await last
        assert not (await asyncio.wait([leaving], timeout=0.1))[0]
        await them.result("a")
        await leaving


async def test_a_server_without_state_tells_waiting_parties_that_it_stopped(trustees):
    server = await serving(trustee_plan(), trustees=trustees).__aenter__()
    async with parties(server.address) as them:
        await them.open()
        waiting = asyncio.create_task(them.status(seen=1))
        await eventually(lambda: runner_of(server)._polls)
        await server.__aexit__(None, None, None)
        assert "stopped before the last round" in (await waiting).failure


@pytest.mark.parametrize(
    ("plan", "options", "cause"),
    [
        (trustee_plan(), {"trustees": None}, "plan has 3 trustees"),
        (trustee_plan(trustees=4), {}, "lists 3 trustees, but the plan has 4"),
        (small_plan(), {}, "make the plan with trustees=3"),
        (trustee_plan(), {"cohort": "fixed"}, "leave out --cohort"),
        (trustee_plan(), {"grace": 1}, "leave out --grace"),
    ],
)
def test_settings_that_contradict_the_trustees_are_refused(trustees, plan, options, cause):
    with pytest.raises(cordp.ConfigError, match=cause):
        serving(plan, **{"trustees": trustees} | options)


@pytest.mark.slow
async def test_fuzzed_messages_get_only_typed_refusals(trustees, monkeypatch):
    monkeypatch.setattr("cordp_server.runner._POLL_SECONDS", 0.001)
    plan = trustee_plan(clients=1000, min_responders=2, rounds=2)
    async with serving(plan, trustees=trustees) as server, parties(server.address) as them:

        async def fuzz(method, *valid):
            reasons = await refusals_of_garbled(server.address, method, valid)
            assert {"MALFORMED"} < reasons <= set(Reason.__members__), method

        async def fuzz_upload(credentials, upload):
            header = wire.upload_header(upload, b"", credentials)
            await fuzz("Submit", pb.UploadChunk(header=header, data=upload.payload))
            await fuzz("Upload", pb.UploadChunk(header=header), pb.UploadChunk(data=upload.payload))

        alpha, client = them.credentials("alpha", is_trustee=True), them.credentials("a")
        key = them.trustees["alpha"].enrolment
        signed = {"public_key": key.public_key, "signature": key.signature}
        await fuzz("Join", pb.JoinRequest(credentials=alpha, **signed))
        await them.open()
        await fuzz("GetStatus", pb.StatusRequest(credentials=client))
        await fuzz_upload(client, them.seal("a", 0.1))
        await them.upload("yz")
        expire_round(server)
        await them.until("listed")
        await fuzz("GetList", pb.ListRequest(credentials=alpha, round=1))
        await fuzz_upload(alpha, them.trustees["alpha"].answer(1, await them.key_list()))
        await them.answer("beta", "gamma")
        assert (await them.result("z")).counted
        await fuzz("GetResult", pb.ResultRequest(credentials=client, round=1))
        assert runner_of(server).failure is None
