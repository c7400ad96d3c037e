"""Sessions that lose a trustee or a site, with real parties: over gRPC, by file, and released."""

import asyncio
import json
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from client_support import Board
from test_inbox import invitation
from test_panels import ALL, TWO, Table, two_clients
from test_roll_call_rules import DEADLINE, answer, upload
from test_serve import EXACT, MODEL, Serve, write_study
from test_study_rounds import study_session
from trustee_support import TRUSTEES, parties, trustee_plan

import cordp
from cordp.server import final_results
from cordp_common.errors import Reason, RefusedError
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_server.progress import Phase
from support import (
    ROOT,
    all_results,
    eventually,
    expire_round,
    raw_clients,
    refusal,
    runner_of,
    serving,
)

LONG = 1000  # a deadline that only a test brings forward


async def give_up_on(server, missing, number):
    """Brings the trustees' deadline forward, once all but the `missing` have answered."""
    runner = runner_of(server)
    session = runner.session
    await eventually(lambda: session.listed == number and session.round.unanswered == missing)
    session.round.answers_by = 0
    runner.activity.notify()
    await eventually(lambda: session.closed == number)


def start_without_the_rest(server):
    runner_of(server).session._join_by = 0
    runner_of(server).activity.notify()


@pytest.mark.slow
@pytest.mark.usefixtures("no_linger")
async def test_real_parties_lose_one_round_with_a_trustee_and_take_it_back(tmp_path):
    board, plan = Board(tmp_path), two_clients(rounds=4)
    options = {"trustee_deadline": LONG, "estimator": "unbiased"}

    def both(value):
        return asyncio.gather(a.contribute([value] * 6), b.contribute([value] * 6))

    async with board.session(plan, running=TWO, **options) as server:
        gamma = asyncio.create_task(board.run(server.address, "gamma"))
        async with board.client(server.address, "a") as a, board.client(server.address, "b") as b:
            told = [await both(0.1)]
            gamma.cancel()
            await asyncio.wait([gamma])
            lost = asyncio.gather(a.submit([0.4] * 6), b.submit([0.4] * 6))
            await give_up_on(server, ["gamma"], 2)
            assert await lost == [2, 2]
            async with board.trustee(server.address, "gamma") as trustee:
                gamma = asyncio.create_task(trustee.run())
                await eventually(lambda: not runner_of(server).session.trustees.away)
                told += [await both(0.2), await both(0.3)]
                await gamma
        results = await all_results(server)
    assert [(result.round, result.panel) for result in results] == [(1, ALL), (3, TWO), (4, ALL)]
    for result, value, pair in zip(results, (0.1, 0.2, 0.3), told, strict=True):
        assert result.estimate == pytest.approx([value] * 6, abs=0.03)
        for own in pair:
            assert (own.panel, own.estimate.tolist()) == (result.panel, result.estimate.tolist())


@pytest.mark.slow
async def test_serve_goes_on_without_a_killed_trustee_once_restarted_with_the_flag(tmp_path, spawn):
    board = Board(tmp_path)
    flags = ("--clients=1", "--dim=2", "--epsilon=1e6", "--rounds=3", "--deadline=1", "--json")

    async with Serve(tmp_path, *flags, "--estimator=unbiased", "--trustees", board.file) as server:
        own = ("--identity", tmp_path / "gamma.pem", *board.flags("gamma"))
        gamma = spawn("trustee", "--server", server.address, *own)
        others = asyncio.gather(*(board.run(server.address, n, retry_for=300) for n in TWO))
        async with board.client(server.address, "a", retry_for=300) as client:
            await client.contribute([0.1, 0.1])
            gamma.kill()
            gamma.wait()
            going_on = asyncio.create_task(client.contribute([0.3, 0.3]))
            await server.logs("waiting for 'gamma'; --trustee-deadline, which a restart may add")
            server.command.append("--trustee-deadline=10")
            await server.restart()
            assert (await going_on).round == 3
        await others
        lines = {line["round"]: line["panel"] for line in map(json.loads, await server.output())}
    assert lines == {1: list(ALL), 3: list(TWO)}
    assert "round 2 has no result, because 'gamma' did not answer" in server.log
    assert np.load(tmp_path / "results/round-0003.npy") == pytest.approx([0.3] * 2, abs=0.03)


@pytest.mark.slow
@pytest.mark.usefixtures("no_linger")
async def test_released_parties_wait_for_a_whole_panel_or_are_told_to_upgrade(
    tmp_path, spawn, releases
):
    board, released = Board(tmp_path), releases("0.3")
    plan = trustee_plan(clients=1, min_responders=1, dim=2, rounds=2)
    (table := tmp_path / "x.csv").write_text("0.1,0.1\n")
    options = {"trustee_deadline": LONG, "estimator": "unbiased"}
    async with board.session(plan, running=TWO, **options) as server:
        session, address = runner_of(server).session, ("--server", server.address)
        await eventually(lambda: len(session.trustees.keys) == 2)
        start_without_the_rest(server)
        await eventually(lambda: session.opened)
        client = ("client", *address, *board.flags("old"), "--input", table, "--no-wait")
        refused = spawn(*client, **released)
        own = ("--identity", tmp_path / "gamma.pem", *board.flags("gamma"))
        gamma = spawn("trustee", *address, *own, **released)
        _, errors = await asyncio.to_thread(refused.communicate)
        assert (refused.returncode, errors.count("\n")) == (1, 1)
        assert "2 of its 3 trustees, which this client does not know of; upgrade" in errors
        await eventually(lambda: not session.trustees.away)
        await board.contribute(server.address, "new", [0.3, 0.3])
        assert await asyncio.to_thread(spawn(*client, **released).wait) == 0
        first, second = await all_results(server)
        assert await asyncio.to_thread(gamma.wait) == 0
    assert (first.panel, first.estimate) == (TWO, pytest.approx([0.3] * 2, abs=0.03))
    assert (second.panel, second.estimate) == (ALL, pytest.approx([0.1] * 2, abs=0.03))


async def test_an_invitation_has_the_panel_and_the_stages_that_were_skipped(
    trustees, staged, tmp_path
):
    """Stage 1 is lost with gamma, and stage 3 has no upload. The result is stage 2's."""
    inbox, plan = tmp_path / "inbox", staged.plan(clients=1, trustees=3)
    options = {"study": staged, "trustees": trustees, "inbox": inbox}
    total = staged.read({"x": [1] * 50}).total()
    async with (
        serving(plan, trustee_deadline=LONG, stage_deadline=LONG, **options) as server,
        parties(server.address) as them,
    ):
        await them.open()
        (inbox / "1").write_bytes(them.file("a", them.seal("a", total, 1)))
        await them.answer(*TWO)
        assert list((await them.status()).awaited) == ["gamma"]
        await give_up_on(server, ["gamma"], 1)
        second = await invitation(inbox, lambda it: it.round == 2)
        them.panel = TWO
        assert (second.skipped, second.results, second.trustees) == ((1,), (), tuple(them.keys))
        request = pb.ResultRequest(credentials=them.credentials("a"), round=1, compact=True)
        assert [chunk.header.lost async for chunk in them.stub.GetResult(request)] == [True]
        (inbox / "2").write_bytes(them.file("a", them.seal("a", total, 2)))
        await them.answer(number=2)
        await them.until("opened", 3)
        expire_round(server)
        ((result, earlier),) = [each async for each in final_results(runner_of(server))]
    assert (result.round, result.sites, result.panel, earlier) == (2, ("a",), TWO, [])


async def test_a_released_site_gets_no_stage_with_fewer_sites(trustees, staged):
    plan, total = staged.plan(clients=2, trustees=3), staged.read({"x": [1] * 50}).total()
    async with (
        serving(plan, study=staged, trustees=trustees, stage_deadline=LONG) as server,
        parties(server.address) as them,
    ):
        await them.open()
        for number, sites in ((1, "ab"), (2, "a"), (3, "a")):
            await them.until("opened", number)
            await them.upload(sites, total, number)
            if number == 2:
                expire_round(server)
            await them.answer(number=number)
        assert (await them.result("a", 2)).sites == ("a",)
        them.released = {"a"}
        assert (await them.result("a", 1)).counted
        assert await refusal(them.result("a", 2)) == "NOT_SEATED"
        ((result, earlier),) = [each async for each in final_results(runner_of(server))]
    assert [stage.sites for stage in (*earlier, result)] == [("a", "b"), ("a",), ("a",)]


@pytest.mark.usefixtures("no_linger")
async def test_nor_does_one_on_a_roster_get_it_with_its_status(staged):
    plan, total = staged.plan(clients=2, min_responders=1), staged.read({"x": [1] * 50}).total()
    async with (
        serving(plan, study=staged, cohort="fixed", stage_deadline=LONG) as server,
        raw_clients(server.address, 2) as (old, lost),
    ):
        session = runner_of(server).session
        for site in (old, lost):
            await site.upload(site.seal(total))
        await eventually(lambda: session.opened == 2)
        stream, chunk = old.stub.Attend(), pb.UploadChunk(header=old.header(2))
        chunk.data = old.seal(total, 2)
        await stream.write(pb.AttendRequest(credentials=old.credentials))
        await stream.write(pb.AttendRequest(upload=chunk))
        await eventually(lambda: session.round.receipts)
        expire_round(server)
        while (status := await stream.read()).closed < 2:
            pass
        stream.cancel()
        assert not status.HasField("result")
        assert await refusal(old.result(2)) == "NOT_SEATED"


@pytest.mark.slow
@pytest.mark.usefixtures("no_linger")
@pytest.mark.parametrize("scheme", ["live", "fixed", "trustees"])
async def test_real_sites_finish_a_study_without_one_that_is_gone(tmp_path, scheme):
    study, board = cordp.Study.load(write_study(tmp_path, MODEL)), Board(tmp_path)
    x = np.random.default_rng(0).uniform(0, 10, (4, 300))
    options, own = {"study": study, "stage_deadline": LONG}, {"study": study, **EXACT}
    if scheme == "trustees":
        own["trustees"] = board.file
        hosting = board.session(study.plan(clients=4, min_responders=3, trustees=3), **options)
    else:
        hosting = serving(study.plan(clients=4, min_responders=3), cohort=scheme, **options)

    async def play(name, column):
        async with cordp.Client(server.address, id=name, **own) as client:
            return await client.contribute({"x": column, "y": 5 + 2 * column})

    async with hosting as server:
        runner = runner_of(server)
        session = runner.session
        *staying, leaving = map(asyncio.create_task, map(play, "abcd", x))
        await runner.progress.until(lambda: session.closed >= 2)
        leaving.cancel()
        await asyncio.wait([leaving])
        while not session.has_lost_site(session.closed):
            if session.phase is Phase.COLLECTING and len(session.round.receipts) == 3:
                expire_round(server)
            await asyncio.sleep(0.05)
        told = await asyncio.gather(*staying)
        ((result, earlier),) = [each async for each in final_results(runner)]
    stages = ["".join(stage.sites) for stage in (*earlier, result)]
    with_all = stages.count("abcd")
    assert 2 <= with_all < study.stages
    assert stages == ["abcd"] * with_all + ["abc"] * (study.stages - with_all)
    assert all(own.statistics for own in told)


@pytest.mark.parametrize("lost_at", [2, 3, 4])
def test_with_trustees_a_site_that_misses_a_stage_stays_out(store, caplog, lost_at):
    plan = trustee_plan(clients=3, min_responders=3, rounds=4)
    table = Table(plan, store, study="a study", stages=4)
    table.join(*ALL)
    for number in range(1, 5):
        table.upload("abc" if number < lost_at else "ab", number / 20)
        if number == lost_at:
            assert table.wait(1e9) is Phase.COLLECTING
            table.session.log_awaited()
            assert "waiting for 'c', with no limit; --stage-deadline" in caplog.text
            table.restart(stage_deadline=50)
            assert table.wait(50) is Phase.COLLECTING  # the site has yet to find the server again
            table.wait(50)
            assert f"stage {number} goes on without 'c'" in caplog.text
            with pytest.raises(RefusedError, match="closed before"):
                table.upload("c")
        table.restart()
        table.answer(*ALL)
        table.restart()
        if lost_at <= number < 4:
            with pytest.raises(RefusedError, match="closed without 'c'"):
                table.upload("c")
    for number in range(1, 5):
        result = table.result(number)
        assert result.sites == tuple("abc" if number < lost_at else "ab")
        assert result.estimate == pytest.approx([number / 20] * 6, abs=0.03)


def test_with_trustees_a_stage_that_nobody_answers_loses_no_site(store):
    table = Table(two_clients(rounds=3), store, study="a study", stages=3, stage_deadline=50)
    table.join(*ALL)
    table.play(*ALL)
    table.wait(50)
    table.restart()
    assert table.play(*ALL) is Phase.OVER
    assert (table.session.empty_rounds, table.session.lost_rounds) == ({2}, set())
    assert (table.result(3).sites, table.result(3).panel) == (("a", "b"), ALL)


@pytest.mark.parametrize(("live", "seats"), [(False, 4), (True, 3)])
def test_on_a_roster_a_site_that_misses_a_stage_stays_out(store, caplog, live, seats):
    """Site d misses stage 2, and everybody misses stage 3. The server is killed at each step."""

    def restarted(**settings):
        state.commit(state.take())
        return study_session(store, joined="", **study | settings)

    study = {"live": live, "stages": 4, "rounds": 4}
    session, state = study_session(store, **study)
    answer(session, "abcd", 0)
    assert upload(session, "abcd", 1)
    assert session.advance(1)
    assert not upload(session, "abc", 10 * DEADLINE)
    session.log_awaited()
    assert "stage 2 is waiting for 'd', with no limit; --stage-deadline" in caplog.text
    study["stage_deadline"] = 50
    session, state = restarted()
    assert (session.advance(50), session.advance(100)) == (False, True)
    session, state = restarted()
    assert session.advance(0)
    assert (session.opened, session.roster.plan.clients) == (3, seats)
    with pytest.raises(RefusedError) as refused:
        upload(session, "d", 0)
    assert refused.value.reason is Reason.NOT_SEATED
    assert session.advance(50)
    session, state = restarted()
    assert session.advance(0)
    assert upload(session, "abc", 1)
    session, state = restarted()
    session.conclude()
    sites = {number: "".join(it.result.sites) for number, it in session.results.items()}
    assert sites == {1: "abcd", 2: "abc", 4: "abc"}


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"trustee_deadline": 5}, "--trustee-deadline needs --trustees"),
        ({"stage_deadline": 5}, "--stage-deadline needs --study"),
        ({"stage_deadline": 0}, "stage_deadline .* must be a number"),
        ({"trustee_deadline": float("nan")}, "trustee_deadline .* must be a number"),
    ],
)
def test_a_deadline_that_could_not_work_is_refused(settings, cause):
    with pytest.raises(cordp.ConfigError, match=cause):
        serving(trustee_plan(trustees=None), **settings)


def restore(directory, sample):
    with closing(sqlite3.connect(directory / "server.sqlite")) as db:
        db.executescript((ROOT / "tests/formats" / sample).read_text())


def with_sample_keys(them):
    them.trustees = {name: them.new_trustee(name, key=name[0].encode() * 32) for name in TRUSTEES}


async def test_a_state_in_format_3_goes_on_without_a_trustee(trustees, tmp_path):
    """Its last round has a list and alpha's answer, and gamma has lost its state."""
    restore(tmp_path, "state-3-server.sql")
    plan = trustee_plan(clients=3, min_responders=2, dim=2, rounds=2)
    options = {"trustees": trustees, "state": tmp_path, "trustee_deadline": LONG}
    async with serving(plan, **options) as server, parties(server.address) as them:
        await them.join("gamma")
    async with serving(plan, **options) as server, parties(server.address) as them:
        with_sample_keys(them)
        status = await them.status("gamma", is_trustee=True)
        assert [key.public_key for key in status.trustees] == [it.public_key for it in them.keys]
        assert not status.seated
        await them.answer("beta", number=2)
        await give_up_on(server, ["gamma"], 2)
        assert (await them.result("a", 1)).panel == ALL


async def test_state_in_format_4_resumes(trustees, tmp_path):
    """Round 1 was lost with gamma. Round 2 has a panel of two, a list, and alpha's answer."""
    restore(tmp_path, "state-4-server.sql")
    async with (
        serving(two_clients(dim=2, rounds=3), trustees=trustees, state=tmp_path) as server,
        parties(server.address) as them,
    ):
        with_sample_keys(them)
        them.panel = TWO
        await them.answer("beta", number=2)
        await them.until("opened", 3)
        await them.upload("ab", 0.3, 3)
        await them.answer(number=3)
        results = await all_results(server)
        assert runner_of(server).session.lost_rounds == {1}
    assert [(result.round, result.panel) for result in results] == [(2, TWO), (3, TWO)]
    np.testing.assert_allclose([r.estimate for r in results], [[0.2] * 2, [0.3] * 2], atol=0.03)
