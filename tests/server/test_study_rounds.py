"""A study's rounds: its stages, its grace, and what the operator is told while it waits."""

import asyncio
import logging
import math
from contextlib import closing

import pytest
from test_roll_call_rules import DEADLINE, answer, join, upload
from trustee_support import parties

import cordp
from cordp_common.errors import Reason, RefusedError
from cordp_common.masking.identity import Identity, Members
from cordp_common.store import Store
from cordp_server.options import Options
from cordp_server.session import Session
from cordp_server.state import ServerState
from support import (
    all_results,
    contribute,
    expire_round,
    free_address,
    refusal,
    runner_of,
    serving,
    small_plan,
)


def study_session(store=None, joined="abcd", min_responders=3, rounds=3, **settings):
    plan = small_plan(adjacency="row", rounds=rounds, min_responders=min_responders)
    options = Options(plan=plan, study="a study", **settings)
    state = ServerState(store or Store(None, "server"), options)
    session = Session(options, state, 0)
    for name in joined:
        join(session, name)
    return session, state


@pytest.mark.parametrize(
    ("live", "first", "seats"), [(False, "abc", 4), (True, "abc", 3), (True, "a", 4)]
)
def test_later_stages_admit_and_await_exactly_the_sites_of_the_first(tmp_path, live, first, seats):
    with closing(Store(tmp_path, "server")) as store:
        session, state = study_session(store, live=live, stages=3)
        assert answer(session, "abcd", 0)
        upload(session, first, 1)
        with pytest.raises(RefusedError, match="roster is fixed"):
            session.leave("d", 1)
        assert session.advance(DEADLINE)
        for number in (2, 3):
            state.commit(state.take())  # the server is killed between two stages
            session, state = study_session(store, joined="", live=live, stages=3)
            assert session.advance(0)
            state.commit(state.take())  # and again within one
            session, state = study_session(store, joined="", live=live, stages=3)
            assert (session.opened, session.roster.plan.clients) == (number, seats)
            with pytest.raises(RefusedError) as refused:
                upload(session, "d", 0)
            assert refused.value.reason is Reason.NOT_SEATED
            with pytest.raises(RefusedError, match="only the sites of the first"):
                join(session, "e")
            assert not upload(session, first[1:], 1e9)
            assert session.next_timer(1e9) == math.inf
            assert upload(session, first[0], 1e9)
    assert [set(session.results[n].receipts) for n in (1, 2, 3)] == [set(first)] * 3


def test_a_first_stage_with_no_upload_ends_the_study():
    session, _ = study_session(live=True, stages=3)
    answer(session, "abcd", 0)
    for _ in range(2):
        with pytest.raises(cordp.SessionError, match="round 1 has no result"):
            session.advance(DEADLINE)


def mean_in(result):
    return next(it["value"] for it in result.statistics if it["statistic"] == "mean")


async def test_with_trustees_too_and_there_is_one_result_at_the_end(trustees, staged, tmp_path):
    plan = staged.plan(clients=3, min_responders=2, trustees=3)
    options = {"study": staged, "trustees": trustees, "listen": free_address()}
    options |= {"state": tmp_path / "state", "keep_results": 1}

    async def send(name, value, number):
        total = staged.read({"x": [value] * 50}).total()
        await them.send(name, them.seal(name, total, number))

    server = await serving(plan, **options).__aenter__()
    async with parties(server.address) as them:
        await them.open()
        await send("a", 1, 1)
        await send("b", 1, 1)
        expire_round(server)
        await them.answer()
        for number in (2, 3):
            await them.until("opened", number)
            await server.__aexit__(None, None, None)
            server = await serving(plan, **options, deadline=0.001).__aenter__()
            assert [(await them.status(name)).seated for name in "abc"] == [True, True, False]
            assert await refusal(send("c", 9, number)) == "NOT_SEATED"
            await send("a", 4, number)
            assert runner_of(server).session.next_timer(0) == math.inf
            await send("b", 4, number)
            await them.answer(number=number)
        (result,) = await all_results(server)
        await server.__aexit__(None, None, None)
    assert (result.round, mean_in(result)) == (3, pytest.approx(3, abs=0.1))


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize(("grace", "closes_at"), [(None, DEADLINE), (5, 7)])
def test_only_a_grace_that_was_asked_for_closes_a_studys_round_below_t(live, grace, closes_at):
    session, _ = study_session(live=live, grace=grace)
    answer(session, "abcd", 0)
    upload(session, "a", 1)
    for name in "abcd":
        session.roll_call.disconnect(name, 2)
    assert session.next_timer(2) == closes_at
    upload(session, "bc", 3)
    assert session.next_timer(3) == 7


def test_the_log_says_who_has_come_and_who_is_awaited(caplog):
    caplog.set_level(logging.INFO, "cordp")
    session, _ = study_session(joined="abc", live=True)
    assert [record.client for record in caplog.records] == ["a", "b", "c"]
    answer(session, "ab", 0)
    session.log_awaited()
    assert "it has 'a', 'b'; waiting for 'c', 1 more to join" in caplog.text
    session.advance(1000)
    assert "and has 2 ('a', 'b'); waiting for 'c', 1 more to join" in caplog.text
    answer(session, "c", 1000)
    upload(session, "b", 1000)
    session.log_awaited()
    assert "has uploads from 'b'; waiting for 'a', 'c'" in caplog.text


def test_members_that_have_not_joined_are_named(caplog):
    members = Members({name: Identity().public_key for name in "abcd"})
    session, _ = study_session(joined="", live=True, members=members)
    session.advance(1000)
    assert "not yet joined: 'a', 'b', 'c', 'd'" in caplog.text


def test_a_finished_session_says_where_its_results_are(tmp_path, cli, caplog, monkeypatch):
    monkeypatch.setattr("cordp_server.runner.RECONNECT_GRACE", 0.01)
    state, output = tmp_path / "state", tmp_path / "results"

    async def run_session():
        plan = cordp.plan(clients=1, dim=2, epsilon=1)
        async with serving(plan, state=state) as server:
            await asyncio.gather(contribute(server.address, "a", [0, 0]), all_results(server))

    asyncio.run(run_session())
    serve = ("serve", "--listen=127.0.0.1:0", "--clients=1", "--dim=2", "--epsilon=1")
    assert cli(*serve, "--state", state)[:2] == (0, "")
    assert "is over" in caplog.text
    assert "--output DIR writes them out. To start another session, pass a new" in caplog.text
    assert cli(*serve, "--state", state, "--output", output)[0] == 0
    assert (output / "round-0001.npy").exists()
    caplog.clear()
    assert cli(*serve, "--state", state)[:2] == (0, "")
    assert f"Its results are in {output}." in caplog.text
