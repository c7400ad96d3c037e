"""The hub: whom it admits, when it starts a study, and what it keeps."""

import asyncio
import sqlite3
import urllib.request
from contextlib import closing
from dataclasses import replace

import grpc
import pytest
from hub_support import pooled, value, world
from network_support import COLUMNS, MEANS, MODEL, SITES, identity, lines, network_file, request

import cordp
from cordp.network import muster, schedule
from cordp.network.link import Link
from cordp.network.records import HubRecords
from cordp_client.connection import Connection
from cordp_common.store import Store
from cordp_common.transport.network import Address
from cordp_common.transport.rpc import hub_pb2
from cordp_common.transport.rpc.cordp_pb2_grpc import AggregatorStub
from cordp_common.transport.rpc.hub_pb2 import Entry, Verdict
from cordp_common.transport.rpc.hub_pb2_grpc import HubStub
from cordp_common.transport.tls import issue
from cordp_server.service import AGGREGATOR
from support import ROOT, eventually, free_address, refusal, serving, small_plan

EXACT = MEANS | {"epsilon": 10_000}
STAGED = MODEL | {"epsilon": 10_000, "columns": {"age": {}}}
NOBODY = dict.fromkeys(SITES, 0)


@pytest.fixture(autouse=True)
def no_wait_for_reconnections(monkeypatch):
    monkeypatch.setattr(muster, "RECONNECT_SECONDS", 0.0)


def asking(asked, **changes):
    waits = {"approval_seconds": 600, "offline_seconds": 600}
    return hub_pb2.AskRequest(request=asked.signed, **waits | changes)


def assert_is_of(result, sites):
    assert result.sites == list(sites)
    assert value(result, "age") == pytest.approx(pooled("age", sites).mean(), abs=0.1)
    assert value(result, "age", "count") == pytest.approx(300 * len(sites), abs=2)


async def stopped_at(net, name, stage, study=STAGED, **asking):
    """Asks, and returns the call and the study's id once this site has stopped before a stage."""
    net.nodes[name].stops_before = stage
    call = net.call("run", study, **asking)
    await eventually(lambda: net.nodes[name].stopped or call.done())
    return call, net.schedule.running.request.id


async def test_the_same_question_costs_nothing_unless_it_is_asked_again(tmp_path):
    # Noise comes in steps, so two draws of one value are equal about once in 25.
    study = EXACT | {"columns": {"age": {}, "days": {"bins": 10}}}
    async with world(tmp_path) as net:
        first = await net.call("run", study)
        assert_is_of(first, SITES)
        await net.stop_hub()
        await net.start_hub()
        second = await net.call("run", study)
        assert (second.summary(), net.uploads) == (first.summary(), dict.fromkeys(SITES, 1))
        third = await net.call("run", study, again=True)
        assert third.statistics != first.statistics
        assert (await net.call("run", study)).id == third.id
        assert (await net.call("result", first.id)).statistics == first.statistics
        assert net.uploads == dict.fromkeys(SITES, 2)
        others = await net.call("run", study, analyst="bob")
        fewer = await net.call("run", study, sites=["east"])
        assert len({first.id, third.id, others.id, fewer.id}) == 4
        assert_is_of(fewer, ["east"])


async def test_nothing_of_an_ended_study_stays_in_memory_or_among_the_sessions(tmp_path):
    async with world(tmp_path) as net:
        await asyncio.gather(*(net.call("run", MEANS | {"epsilon": each}) for each in (1, 2, 3)))
        await eventually(lambda: not net.schedule._closing)
        assert (net.schedule.sessions, net.schedule.waiting) == ({}, {})
        assert not list((tmp_path / "hub/sessions").iterdir())


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (Verdict.DECLINED, r"'north' declined \(it cannot pay\\x1b\)"),
        (Verdict.AWAITING_APPROVAL, "'north' did not approve it within 0 s"),
        (Verdict.OFFLINE, r"'north' is offline \(ask its owner to start `cordp node`\)"),
    ],
)
async def test_a_site_that_does_not_agree_is_named_and_nobody_spends(
    tmp_path, capsys, answer, cause
):
    async with world(tmp_path) as net:
        net.nodes["north"].answer, net.nodes["north"].reason = answer, "it cannot pay\x1b"
        if answer == Verdict.OFFLINE:
            await net.stop("north")
        with pytest.raises(cordp.SessionError, match=f"nothing was spent.*{cause}.*--min-sites 2"):
            await net.call("run", EXACT, wait=0)
        assert net.uploads == NOBODY
        assert_is_of(await net.call("run", EXACT, min_sites=2, wait=0), ["east", "south"])
        assert "warning: the figures are without 'north', which" in capsys.readouterr().err


async def test_a_node_that_is_online_and_never_answers_is_given_up(tmp_path):
    hurried = world(tmp_path, ("east", "south"), hub={"stage_deadline": 0.05})
    async with hurried as net, net.link("north", "node"):
        with pytest.raises(cordp.SessionError, match="is online, but does not answer"):
            await net.call("run", EXACT)


async def test_a_study_that_awaits_approval_holds_up_no_other_and_outlives_a_restart(tmp_path):
    async with world(tmp_path) as net:
        north = net.nodes["north"]
        north.answers[10_000] = Verdict.AWAITING_APPROVAL
        waiting = await net.call("submit", EXACT)
        await net.call("run", MEANS)
        await net.stop_hub()
        await net.start_hub()
        assert (await net.call("submit", EXACT, again=True))["id"] == waiting["id"]
        with pytest.raises(cordp.SessionError, match=f"still waiting.*--result {waiting['id']}"):
            await net.call("result", waiting["id"], wait=0)
        assert net.uploads == dict.fromkeys(SITES, 1)
        north.answers.clear()
        north.report()
        assert_is_of(await net.call("result", waiting["id"]), SITES)


async def test_an_agreement_from_before_the_last_study_starts_nothing(tmp_path):
    """That study may have spent what the site would have paid with."""
    async with world(tmp_path) as net:
        call, _ = await stopped_at(net, "north", 1, EXACT)
        queued = await net.call("submit", MEANS)
        await eventually(lambda: net.schedule.entry(queued["id"]).is_queued)
        net.nodes["north"].answers[1] = Verdict.DECLINED
        net.nodes["north"].go_on.set()
        await call
        with pytest.raises(cordp.SessionError, match=r"nothing was spent.*'north' declined"):
            await net.call("result", queued["id"])
        assert net.uploads == dict.fromkeys(SITES, 1)


async def test_it_opens_with_the_trustees_that_are_online_if_they_are_enough(tmp_path):
    trustees = lines("east", "north", "west")
    async with world(tmp_path, hub={"trustee_deadline": 3600}, trustees=trustees) as net:
        result = await net.call("run", EXACT)
        assert result.summary()["panel"] == ["east", "north"]
        assert_is_of(result, SITES)
        await net.stop("east")
        with pytest.raises(cordp.SessionError, match=r"needs 2 of its 3 trustees.*'west' is offl"):
            await net.call("run", MEANS, sites=["south"], wait=0)


@pytest.mark.slow
@pytest.mark.parametrize("stage", [1, 3])
async def test_a_restart_in_the_middle_of_a_study_spends_nothing_twice(tmp_path, stage):
    async with world(tmp_path) as net:
        call, _ = await stopped_at(net, "north", stage)
        await net.stop_hub()
        await net.start_hub()
        net.nodes["north"].go_on.set()
        assert_is_of(await call, SITES)
        assert net.uploads == dict.fromkeys(SITES, 4)


@pytest.mark.parametrize("step", ["start", "finish"])
async def test_a_disk_that_fills_stops_the_hub_and_a_restart_goes_on(tmp_path, monkeypatch, step):
    def full(*_):
        raise cordp.StateError("the disk is full")

    async with world(tmp_path) as net:
        with monkeypatch.context() as patch:
            patch.setattr(HubRecords, step, full)
            call = net.call("run", EXACT)
            with pytest.raises(cordp.StateError, match="the disk is full"):
                await net.hub.run()
            await net.stop_hub()
        await net.start_hub()
        assert_is_of(await call, SITES)
        assert net.uploads == dict.fromkeys(SITES, 1)


async def test_a_request_that_a_full_disk_cannot_hold_is_refused(tmp_path, caplog):
    async with world(tmp_path) as net:
        database = net.schedule.records._store._db
        database.execute("PRAGMA max_page_count = 1")
        large = MEANS | {"columns": {"arm": {"categories": [f"{n:040}" for n in range(500)]}}}
        with pytest.raises(cordp.SessionError, match="nothing has changed; its disk may be full"):
            await net.call("run", large)
        assert "the disk is full" in caplog.text
        database.execute("PRAGMA max_page_count = 100000")
        assert_is_of(await net.call("run", EXACT), SITES)
        assert (await net.call("status"))["study_count"] == 1


async def test_a_cancelled_study_ends_for_everybody_and_the_next_runs(tmp_path):
    async with world(tmp_path) as net:
        call, running = await stopped_at(net, "north", 2)
        queued = await net.call("submit", MEANS)
        with pytest.raises(cordp.RefusedError, match="is 'ana''s, and not open to you"):
            await net.call("cancel", running, analyst="bob")
        for each in (queued["id"], running):
            assert (await net.call("cancel", each))["status"] == "cancelled"
        with pytest.raises(cordp.SessionError, match="stays spent: the analyst cancelled it"):
            await call
        assert_is_of(await net.call("run", EXACT), SITES)
        assert net.uploads["north"] == 2


async def test_a_site_that_agrees_and_never_uploads_does_not_block_the_hub(tmp_path):
    async with world(tmp_path) as net:
        call, _ = await stopped_at(net, "north", 1, EXACT)
        await eventually(lambda: net.schedule.running.awaited == ["north"])
        net.schedule.running._moved_at -= 600
        net.schedule.changes.notify()
        with pytest.raises(cordp.SessionError, match=r"too few sites.*'north' in stage 1"):
            await call
        net.nodes["north"].go_on.set()
        assert_is_of(await net.call("run", EXACT), SITES)


async def test_a_site_that_withdraws_ends_the_first_stage_at_once(tmp_path):
    async with world(tmp_path) as net:
        call, _ = await stopped_at(net, "north", 1, EXACT)
        north = net.nodes["north"]
        north.answer, north.reason = Verdict.DECLINED, "another plan"
        north.report()
        with pytest.raises(cordp.SessionError, match=r"and then declined \(another plan\)"):
            await call


@pytest.mark.slow
async def test_a_study_goes_on_without_a_site_that_is_lost_in_a_later_stage(tmp_path, capsys):
    async with world(tmp_path) as net:
        call, _ = await stopped_at(net, "north", 2)
        running = net.schedule.running
        await eventually(lambda: running.awaited == ["north"] and running.stages_closed == 1)
        running._session.round.closes_at = 0
        running._runner.activity.notify()
        assert_is_of(await call, ["east", "south"])
        assert "without 'north', which was lost during the study" in capsys.readouterr().err


@pytest.mark.slow
async def test_the_stages_that_were_paid_for_are_kept_if_too_few_trustees_remain(tmp_path, capsys):
    async with world(tmp_path, (*SITES, "t1", "t2"), trustees=lines("t1", "t2")) as net:
        call, _ = await stopped_at(net, "north", 3)
        await net.stop("t1")
        net.nodes["north"].go_on.set()
        await eventually(lambda: net.schedule.running.awaited == ["t1"])
        net.schedule.running._moved_at -= 660
        net.schedule.changes.notify()
        assert_is_of(await call, SITES)
        assert "it ended after stage 2: too few trustees" in capsys.readouterr().err


@pytest.mark.slow
async def test_the_analyst_hears_of_a_wait_for_a_trustee_and_of_the_stage_that_it_cost(
    tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr("cordp.network.asking._SLOW_SECONDS", 0)
    monkeypatch.setattr("cordp.network.service._POLL_SECONDS", 0.1)
    async with world(tmp_path, (*SITES, "t1"), trustees=lines("east", "south", "t1")) as net:
        call, study_id = await stopped_at(net, "north", 2)
        said = []
        await net.stop("t1")
        net.nodes["north"].go_on.set()
        way_out = f"for 't1', until the hub's deadline at most; --cancel {study_id} ends"
        await eventually(lambda: said.append(capsys.readouterr().err) or way_out in "".join(said))
        net.schedule.running._session.round.answers_by = 0
        net.schedule.running._runner.activity.notify()
        assert_is_of(await call, SITES)
        assert "stage 2 has no result, since a trustee did not answer" in capsys.readouterr().err


async def test_a_study_of_one_stage_that_loses_a_trustee_says_what_to_do(tmp_path):
    async with world(tmp_path, (*SITES, "t1"), trustees=lines("east", "south", "t1")) as net:
        call, _ = await stopped_at(net, "north", 1, EXACT)
        running = net.schedule.running
        await eventually(lambda: running.awaited == ["north"])
        await net.stop("t1")
        net.nodes["north"].go_on.set()
        await eventually(lambda: running.awaited == ["t1"])
        running._session.round.answers_by = 0
        running._runner.activity.notify()
        with pytest.raises(cordp.SessionError, match=r"a trustee did not answer.*`cordp status`"):
            await call


async def test_every_call_is_refused_without_a_pass(tmp_path):
    async with world(tmp_path, ()) as net, grpc.aio.insecure_channel(str(net.network.hub)) as line:
        stubs = {AGGREGATOR: AggregatorStub, hub_pb2.DESCRIPTOR.services_by_name["Hub"]: HubStub}
        for service, stub in stubs.items():
            for method in service.methods:
                if method.full_name == "cordp.v1.Hub.Attend":
                    continue
                empty = method.input_type._concrete_class()
                for metadata, reason in (((), "NOT_A_MEMBER"), ((("cordp-pass", "0"),), "BUSY")):
                    given = () if method.client_streaming else (empty,)
                    call = getattr(stub(line), method.name)(*given, metadata=metadata)
                    assert await refusal(call.read() if method.server_streaming else call) == reason


async def test_a_plain_client_is_told_that_this_is_a_hub(tmp_path):
    async with world(tmp_path, ()) as net:
        with pytest.raises(cordp.RefusedError, match="this is a network's hub"):
            await cordp.Client(str(net.network.hub), id="north").__aenter__()


@pytest.mark.parametrize(
    ("changes", "name", "purpose", "message"),
    [
        ({"analysts": lines("eve")}, "eve", "analyst", "does not list this id"),
        ({"analysts": lines("north")}, "north", "analyst", "does not list this id"),
        ({"sites": lines("ana")}, "ana", "node", "does not list this id"),
        ({"name": "lung"}, "north", "node", "differs from the hub's"),
    ],
)
async def test_a_stranger_is_told_why(tmp_path, changes, name, purpose, message):
    async with world(tmp_path, ()) as net:
        theirs = replace(network_file(**changes), hub=net.network.hub)
        with pytest.raises(cordp.RefusedError, match=message):
            await Link(theirs, name, identity(name), purpose).__aenter__()


async def test_each_party_makes_only_its_own_calls(tmp_path):
    async with world(tmp_path, sites=lines(*SITES, "west")) as net:
        done, asked = (await net.call("run", MEANS, sites=SITES)).id, request(net.network)
        async with net.link("bob") as bob, net.link("west", "node") as west:
            for call in (
                bob.ask(asking(asked)),
                west.ask(asking(asked)),
                *(party.outcome(done) for party in (bob, west)),
                *(party.request(done) for party in (bob, west)),
                west.cancel(done),
                Connection(bob.endpoint(done)).describe(),
            ):
                with pytest.raises(cordp.RefusedError) as caught:
                    await call
                assert caught.value.reason.name == "NOT_A_MEMBER"
            with pytest.raises(cordp.RefusedError, match="not running this study"):
                await Connection(west.endpoint("0" * 16)).describe()
        assert len((await net.nodes["north"].link.outcome(done)).stages) == 1


async def test_a_bad_request_is_refused_and_leaves_no_trace(tmp_path, monkeypatch):
    monkeypatch.setattr(schedule, "MAX_WAITING", 1)
    async with world(tmp_path, ()) as net, net.link() as link:
        good = request(net.network)
        altered = asking(good)
        altered.request.body = good.signed.body.replace(b'"min_sites":3', b'"min_sites":1')
        assert (await link.ask(asking(good))).id == (await link.ask(asking(good))).id == good.id
        for ask, message in (
            (altered, "it was altered"),
            (asking(request(net.network, MODEL, expires=5)), "expired at 1970"),
            (asking(request(net.network, MODEL, request_id=good.id)), "another request has this"),
            (asking(request(network_file(sites=lines("west")))), "has no site 'west'"),
            (asking(request(net.network, MODEL), offline_seconds=float("nan")), "a wait"),
            (asking(request(net.network, MODEL)), "1 of your requests are waiting"),
        ):
            with pytest.raises(cordp.RefusedError, match=message):
                await link.ask(ask)
        assert [entry.id for entry in (await link.overview()).studies] == [good.id]


async def test_a_request_that_expires_while_it_waits_is_refused(tmp_path):
    async with world(tmp_path, ()) as net, net.link() as link:
        asked = request(net.network)
        await link.ask(asking(asked, approval_seconds=0))
        waiting = net.schedule.waiting[asked.id]
        net.schedule.waiting[asked.id] = replace(waiting, request=replace(asked, expires=0))
        net.schedule.changes.notify()
        await eventually(lambda: not net.schedule.waiting)
        assert "expired before its turn" in (await link.entry(asked.id)).reason


async def test_a_changed_network_file_ends_the_open_requests_and_keeps_the_results(tmp_path):
    async with world(tmp_path) as net:
        done = await net.call("run", EXACT)
        await net.stop(*SITES)
        waiting = await net.call("submit", MEANS)
        await net.stop_hub()
        await net.start_hub(network_file(columns=COLUMNS | {"bmi": {"range": [10, 60]}}))
        assert net.schedule.entry(done.id).phase == Entry.FINISHED
        assert "network file has changed" in net.schedule.entry(waiting["id"]).reason


async def test_a_second_node_of_one_id_replaces_the_first(tmp_path):
    async with world(tmp_path) as net, net.link("north", "node"):
        with pytest.raises(cordp.RefusedError, match="another node has signed in as 'north'"):
            await net.tasks["north"]
        assert net.schedule.nodes["north"].is_online


async def test_over_tls_with_the_ca_in_the_file(tmp_path):
    issued, other = issue(["127.0.0.1"], 1), issue(["127.0.0.1"], 1)
    files = {"tls_cert": tmp_path / "server.pem", "tls_key": tmp_path / "server.key"}
    files["tls_cert"].write_bytes(issued.certificate)
    files["tls_key"].write_bytes(issued.key)
    async with world(tmp_path, listening=files, ca=issued.authority.decode()) as net:
        assert_is_of(await net.call("run", EXACT), SITES)
        for changes, message in (
            ({"ca": other.authority}, "not from the CA in the network file"),
            ({"ca": None, "tls": False}, "uses TLS: the network file needs ca"),
        ):
            with pytest.raises(cordp.SessionError, match=message):
                await net.link("north", "node", **changes).__aenter__()


async def test_a_server_that_is_not_a_hub_is_named():
    async with serving(small_plan()) as server:
        link = Link(network_file(hub=server.address), "ana", identity("ana"), "analyst")
        with pytest.raises(cordp.SessionError, match="it is not a hub"):
            await link.__aenter__()


async def test_the_metrics_count_and_name_nobody(tmp_path):
    address = free_address()
    async with world(tmp_path, hub={"metrics": Address.parse(address)}) as net:
        await net.call("run", MEANS)
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with await asyncio.to_thread(opener.open, f"http://{address}/metrics") as reply:
            text = reply.read().decode()
    assert {"cordp_sites_online 3.0", "cordp_studies_total 1.0"} <= set(text.splitlines())
    assert "north" not in text


async def test_state_in_format_1_gives_its_result_and_runs_its_waiting_request(tmp_path):
    (tmp_path / "hub").mkdir()
    with closing(sqlite3.connect(tmp_path / "hub/hub.sqlite")) as database:
        database.executescript((ROOT / "tests/formats/hub-1.sql").read_text())
    async with world(tmp_path, ()) as net:
        status = await net.call("status")
        assert [site["epsilon_spent"] for site in status["sites"]] == [1, 1, 1]
        finished, waiting = status["studies"]
        stored = await net.call("run", EXACT)
        assert stored.id == finished["id"]
        assert_is_of(stored, SITES)
        await net.start(*SITES)
        assert (await net.call("result", waiting["id"])).study.epsilon == 1


def test_state_of_a_newer_format_is_refused(tmp_path):
    with closing(Store(tmp_path, "hub")) as store:
        store.write({("hub", "format"): b"2"})
    with pytest.raises(cordp.StateError, match="format 2, from a newer cordp"):
        HubRecords(tmp_path)
