"""A hub and an analyst who work together against one patient, on the real node."""

import asyncio
import threading
from contextlib import closing
from dataclasses import replace

import dp_accounting
import hub_support
import pytest
from client_support import Board, rounds_spent
from network_support import MEANS, MODEL, identity, lines, network_file, request
from node_support import CheatingHub, cheated, entries, make_node, under_id, write_table

import cordp
from cordp.network import hold, studies, verdicts
from cordp.network.journal import Journal
from cordp.network.node import Node
from cordp.network.request import Request
from cordp.network.table import Schema
from cordp.network.worker import Worker
from cordp.study import totals
from cordp_client.client import NetworkClient
from cordp_client.policy import Limits
from cordp_client.state import ClientState
from cordp_common.transport.messages import Terms, Upload
from cordp_common.transport.rpc import cordp_pb2, hub_pb2
from cordp_common.transport.rpc.hub_pb2 import Verdict
from cordp_server.trustee_service import TrusteeService
from support import eventually

pytestmark = pytest.mark.slow

# North is a site alone, and the trustees side with the hub.
NETWORK = network_file(sites=lines("north"), trustees=lines("alpha", "beta"))
PEOPLE = replace(NETWORK, person="id")
OTHER_STUDY = {"epsilon": 1.0, "columns": {"days": {}}}


async def with_trustees(hub, server):
    """Runs the session to its end, and returns its results."""
    board = Board.__new__(Board)
    board.directory, board.file = hub.trustees.parent, hub.trustees
    for name in ("alpha", "beta"):
        (board.directory / f"{name}.pem").write_bytes(identity(name).to_pem())
    trustees = [board.run(server.address, name) for name in ("alpha", "beta")]

    async def results():
        return [result async for result in server.rounds()]

    return (await asyncio.gather(results(), hub.roles_end(), *trustees))[0]


def forged(network, keys, analyst="ana"):
    """A request that its analyst has signed, whatever rules its study breaks."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(studies, "check", lambda *_: None)
        study = cordp.Study(studies.study_file.parse({"version": 3, "epsilon": 1.0} | keys))
        return Request.sign(network, analyst, identity(analyst), study, expires=4e9)


async def test_requests_that_break_a_rule_are_declined_with_the_cause(tmp_path):
    write_table(tmp_path / "north.csv", hub_support.table("north") | {"id": range(300)})
    good, age = request(PEOPLE), {"age": {"range": [18, 100]}}
    altered = hub_pb2.SignedRequest(
        body=good.signed.body.replace(b"18.0", b"17.0"), signature=good.signed.signature
    )
    with_eve = replace(network_file(analysts=lines("eve"), sites=lines("north")), person="id")
    huge = {"epsilon": 1.0, "where": "age > 1", "columns": {"age": {}}}
    cases = {
        "altered": replace(good, signed=altered),
        "does not list the analyst": request(with_eve, analyst="eve"),
        "another name, trustees": request(replace(PEOPLE, name="other")),
        "expired": request(PEOPLE, expires=1),
        "another request under this id": under_id(request(PEOPLE), "0" * 16),
        "person: the study's differs": forged(PEOPLE, {"columns": age}),
        "identifies people": forged(PEOPLE, {"person": "id", "where": "id == 7", "columns": age}),
        "no column 'hiv'": forged(PEOPLE, {"person": "id", "where": "hiv == 1", "columns": age}),
        "above --max-epsilon": request(PEOPLE, MEANS | {"epsilon": 9.0}),
        "above --max-delta": request(PEOPLE, MEANS | {"delta": 1e-3}),
    }
    async with cheated(PEOPLE, tmp_path, limits=Limits()) as hub:
        said = await hub.announce(*cases.values())
        for words, verdict in zip(cases, said, strict=True):
            assert (verdict.answer, words in verdict.reason) == (Verdict.DECLINED, True), verdict
        for case in cases.values():  # the hub runs them all the same
            await hub.announce(running=case, session_id=b"x" * 16)
            assert not hub.node._run.roles
    with pytest.raises(cordp.PrivacyError, match="too large"):
        verdicts.check_size(studies.complete(PEOPLE, huge), 10**9)


async def test_a_request_runs_once_and_in_one_session(tmp_path):
    asked = request(NETWORK)
    async with cheated(NETWORK, tmp_path) as hub, hub.session(asked) as server:
        assert len(await with_trustees(hub, server)) == 1
    for _ in range(2):  # after a restart, as a running and as a waiting request
        async with cheated(NETWORK, tmp_path) as hub, hub.session(asked):
            assert not hub.node._run.roles
            await hub.announce()
            assert "is over" in (await hub.announce(asked))[0].reason
    assert rounds_spent(tmp_path / "north") == 1


async def test_a_node_that_is_killed_joins_no_second_session(tmp_path, caplog):
    asked = request(NETWORK, MODEL)
    node = make_node(NETWORK, tmp_path, "north")
    async with node, CheatingHub(node, tmp_path).session(asked):
        for role in node._run.roles:
            role.cancel()
        await asyncio.wait(node._run.roles)
    async with cheated(NETWORK, tmp_path) as hub, hub.session(asked):
        assert not hub.node._run.roles
    assert "a second session" in caplog.text


async def test_a_session_that_is_not_the_requests_gets_nothing(tmp_path, caplog):
    other = studies.complete(NETWORK, OTHER_STUDY)
    own = {"trustees": 2, "max_colluders": 1}
    async with cheated(NETWORK, tmp_path) as hub:
        for words, changes in {
            "not for the study": lambda _: {"study": other, "plan": other.plan(clients=1, **own)},
            "its clients is 5": lambda study: {"plan": study.plan(clients=5, **own)},
            "its rounds is 9": lambda study: {"plan": study.plan(clients=1, rounds=9, **own)},
            "a second session": lambda _: {"session_id": b"x" * 16},
        }.items():
            asked = request(NETWORK)
            async with hub.session(asked, **changes(asked.study)):
                await hub.roles_end()
                await hub.node._act()
            assert words in caplog.text
            assert words in hub.reports[-1].as_site[0].reason
    assert rounds_spent(tmp_path / "north") == 0


async def test_an_approval_covers_the_first_bytes_under_its_id(tmp_path):
    shown = request(NETWORK)
    swapped = request(NETWORK, OTHER_STUDY, request_id=shown.id)
    async with make_node(NETWORK, tmp_path, "north", approve="manual") as node:
        hub, unapproved = CheatingHub(node, tmp_path), request(NETWORK)
        said = await hub.announce(shown, unapproved)
        assert [verdict.answer for verdict in said] == [Verdict.AWAITING_APPROVAL] * 2
        node.journal.decide(shown.id, approve=True)
        await hub.announce(shown, running=unapproved, session_id=b"x")
        assert not node._run.roles
    async with cheated(NETWORK, tmp_path, approve="manual") as hub:
        await hub.announce(running=swapped, session_id=b"x")
        assert not hub.node._run.roles


async def test_max_studies_bounds_the_repeats_across_restarts(tmp_path):
    for expected in (Verdict.AGREED, Verdict.AGREED, Verdict.DECLINED):
        async with cheated(NETWORK, tmp_path, max_studies=2) as hub:
            asked = request(NETWORK)
            (verdict,) = await hub.announce(asked)
            assert verdict.answer == expected
            async with hub.session(asked):
                pass
    assert "--max-studies" in verdict.reason


AIMED = [
    {"where": "age == 47 and sex == 'F'", **MODEL},
    {"columns": {"x": {"from": "1 / (age - 47) + log(47 - age)", "range": [0, 1]}}},
    {"columns": {"x": {"from": "exp(1e308 * days) if age == 47 else 0", "range": [0, 1]}}},
    {"columns": {"x": {"from": "days(admitted, sex) if age == 47 else 1", "range": [0, 1]}}},
    {"columns": {"age": {"categories": [47]}, "sex": {"range": [0, 1]}}},
    {"epsilon": 9e5, "columns": {"age": {}}},
]


async def test_tables_that_differ_by_one_person_give_the_same_messages(tmp_path, monkeypatch):
    """Everything that the node sends is compared, but for its fresh keys and its noised values."""
    asked = [request(PEOPLE, {"epsilon": 1.0} | keys) for keys in AIMED]
    table = hub_support.table("north", 30) | {"id": range(30)}
    patient = {
        "age": 47,
        "sex": "F",
        "arm": "?",
        "died": 7,
        "days": 1e9,
        "admitted": "x",
        "id": "z",
    }
    submit, transcripts = TrusteeService._submit, []

    async def noting(self, data, context):
        header = cordp_pb2.UploadChunk.FromString(data).header
        if not header.credentials.is_trustee:
            transcripts[-1].append((header.round, len(data)))
        return await submit(self, data, context)

    monkeypatch.setattr(TrusteeService, "_submit", noting)
    for rows in (0, 3):
        (folder := tmp_path / str(rows)).mkdir()
        write_table(folder / "north.csv", {k: [*v, *[patient[k]] * rows] for k, v in table.items()})
        transcripts.append([])
        async with cheated(PEOPLE, folder, limits=Limits()) as hub:
            for each in asked:
                if (await hub.announce(each))[0].answer == Verdict.AGREED:
                    async with hub.session(each) as server:
                        await with_trustees(hub, server)
            transcripts[-1] += hub.reports
        assert rounds_spent(folder / "north") == 8
    assert transcripts[0] == transcripts[1]
    assert sum(isinstance(message, tuple) for message in transcripts[0]) == 8
    assert any(entry.warnings for entry in entries(folder / "north"))


async def test_a_cancelled_study_is_held_to_its_end(tmp_path, monkeypatch):
    entered, release = threading.Event(), threading.Event()
    monkeypatch.setattr(hold.Hold, "_wait", lambda *_: (entered.set(), release.wait(60)))
    async with cheated(NETWORK, tmp_path) as hub, hub.session(request(NETWORK)):
        await eventually(entered.is_set)
        reports, cancelling = len(hub.reports), asyncio.create_task(hub.announce(request(NETWORK)))
        assert not (await asyncio.wait([cancelling], timeout=0.5))[0]
        assert len(hub.reports) == reports
        release.set()
        assert (await cancelling)[0].answer == Verdict.AGREED


@pytest.mark.parametrize(("takes", "lasts"), [(0, 1), (0.99, 1), (1.01, 2), (2.5, 4)])
@pytest.mark.parametrize("fails", [False, True])
def test_work_ends_at_its_moment_or_at_a_doubling(monkeypatch, takes, lasts, fails):
    now = [0.0]

    def sleep(seconds):
        now[0] += seconds

    def work():
        sleep(takes * allowed)
        if fails:
            raise cordp.SessionError("planted")

    clock = hold.Hold(Schema.of(NETWORK), "north", lambda: None)
    monkeypatch.setattr(hold, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    monkeypatch.setattr(clock, "_rehearse", lambda *_: sleep(3))
    monkeypatch.setattr(clock._closing, "wait", sleep)
    monkeypatch.setattr(clock, "_watch", lambda *_: None)
    allowed = 2 * 3 + hold.MARGIN_SECONDS
    with pytest.raises(cordp.SessionError) if fails else closing(clock):
        clock(work, None, None, [])
    assert now[0] == pytest.approx(3 + lasts * allowed)


def test_an_overrun_counts_before_the_work_ends_and_so_does_a_failure(monkeypatch):
    """Or the hub could see one, and then make the node stop; or try the failure again and again."""
    counted = threading.Event()
    clock = hold.Hold(Schema.of(NETWORK), "north", counted.set)
    monkeypatch.setattr(clock, "_rehearse", lambda *_: None)
    assert clock(lambda: counted.wait(20), None, None, [])
    counted.clear()
    with pytest.raises(ZeroDivisionError):
        clock(lambda: 1 / 0, None, None, [])
    assert counted.is_set()


def test_work_that_ends_in_time_is_no_overrun(monkeypatch):
    counted = threading.Event()
    clock = hold.Hold(Schema.of(NETWORK), "north", counted.set)
    monkeypatch.setattr(hold, "MARGIN_SECONDS", 600)
    monkeypatch.setattr(clock, "_rehearse", lambda *_: None)
    monkeypatch.setattr(clock, "_wait", lambda *_: None)
    assert clock(lambda: "sum", None, None, []) == "sum"
    assert not counted.is_set()


SPELLS = {"time": "days", "entry": "age", "event": "died", "predictors": ["sex"]}


def rehearsed_rows(monkeypatch, keys):
    """The rows that each staged block gets in a rehearsal, and how many of them change group."""
    seen, levels = [], totals._StagedSlot.levels

    def noting(self, functions):
        seen.append((self.block, sum(map(len, self._of_copy)), len(self._roaming)))
        return levels(self, functions)

    monkeypatch.setattr(totals._StagedSlot, "levels", noting)
    study = studies.complete(PEOPLE, {"epsilon": 1.0} | keys)
    hold.Hold(Schema.of(PEOPLE), "north", lambda: None)._rehearse(study, None, [])
    return seen


def test_one_table_cannot_keep_another_from_being_rehearsed(monkeypatch):
    backwards = {"time": "age", "entry": "days", "event": "died"}
    seen = rehearsed_rows(monkeypatch, {"survival": [SPELLS, backwards]})
    assert max(rows for _, rows, _ in seen) == PEOPLE.max_rows


def test_people_with_spells_in_several_groups_are_rehearsed(monkeypatch):
    seen = rehearsed_rows(monkeypatch, {"survival": [SPELLS], "group_by": ["arm"]})
    assert max(roaming for *_, roaming in seen) > PEOPLE.max_rows / 10


@pytest.fixture
def stages_worked(monkeypatch):
    """How many earlier results each piece of work on the rows came after."""
    worked, total = [], Worker.total

    def noting(self, study, plan, earlier):
        worked.append(len(earlier))
        return total(self, study, plan, earlier)

    monkeypatch.setattr(Worker, "total", noting)
    return worked


async def test_breaking_off_before_an_upload_buys_no_second_timing(
    tmp_path, monkeypatch, stages_worked
):
    breaks, contribute = [1, 2], NetworkClient._contribute

    async def breaking(self, *arguments):
        if breaks:
            raise cordp.SessionError(f"the hub fails call {breaks.pop()}")
        return await contribute(self, *arguments)

    monkeypatch.setattr(NetworkClient, "_contribute", breaking)
    async with cheated(NETWORK, tmp_path) as hub, hub.session(request(NETWORK)) as server:
        assert len(await with_trustees(hub, server)) == 1
    assert stages_worked == [0]


async def test_a_site_that_halts_leaves_the_study_that_is_running(
    tmp_path, monkeypatch, stages_worked
):
    monkeypatch.setattr(Journal, "is_halted", property(lambda _: bool(stages_worked)))
    async with cheated(NETWORK, tmp_path) as hub, hub.session(request(NETWORK, MODEL)) as server:
        running = asyncio.create_task(with_trustees(hub, server))
        await hub.roles_end()
        running.cancel()
        await asyncio.wait([running])
        assert hub.node._run.refusal == verdicts.HALTED
    assert stages_worked == [0]


async def test_no_report_leaves_during_a_hold(tmp_path, monkeypatch):
    entered, release = threading.Event(), threading.Event()
    monkeypatch.setattr(hold.Hold, "_wait", lambda *_: (entered.set(), release.wait(60)))
    async with cheated(NETWORK, tmp_path) as hub, hub.session(asked := request(NETWORK)):
        await eventually(entered.is_set)
        same = {"running": asked, "session_id": hub.node._agenda.running.session_id}
        probe = asyncio.create_task(hub.announce(request(NETWORK), **same))
        is_answered = bool((await asyncio.wait([probe], timeout=0.5))[0])
        release.set()
        assert (await probe)[0].answer == Verdict.AGREED
    assert not is_answered


async def test_a_studys_session_is_not_used_again_to_ask_if_the_table_has_changed(tmp_path):
    async with cheated(NETWORK, tmp_path) as hub, hub.session(request(NETWORK, MODEL)):
        session_id = hub.node._agenda.running.session_id
        await eventually(lambda: hub.node.keeper.hold.seconds)
        await hub.announce()
        (verdict,) = await hub.announce(running=request(NETWORK, MODEL), session_id=session_id)
        assert "session of an earlier study" in verdict.reason
        assert not hub.node._run.roles


async def test_what_a_node_stores_and_reads_again_is_no_larger_for_one_person(tmp_path):
    """The hub can time both, and the reading as often as it likes."""
    columns = {f"{'x' * 50}{n}": {"from": "age + 5", "range": [0, 1]} for n in range(150)}
    asked = request(NETWORK, {"epsilon": 1.0, "where": "age == 47", "columns": columns})
    table, sizes = hub_support.table("north", 30), []
    for age in (46, 47):
        (folder := tmp_path / str(age)).mkdir()
        write_table(folder / "north.csv", table | {"age": [age] + [30] * 29})
        async with cheated(NETWORK, folder) as hub:
            async with hub.session(asked):
                await eventually(lambda: hub.node.keeper.study_warnings)
            await hub.announce()
            assert not hub.node.journal.entry(asked.id).warnings
            sizes.append(len(hub.node.journal._store.get("warnings", asked.id)))
    assert sizes[0] == sizes[1]
    first, *_, last = entries(folder / "north")[0].warnings
    assert ("outside its range" in first, "more warnings" in last) == (True, True)


async def test_a_second_overrun_in_a_day_halts_the_site_until_it_resumes(tmp_path, cli):
    async def answer(hub):
        return (await hub.announce(request(NETWORK)))[0].answer

    async with cheated(NETWORK, tmp_path) as hub:
        hub.node.journal.note_overrun(1e9)
        Node._note_overrun(hub.node)
        assert await answer(hub) == Verdict.AGREED
        Node._note_overrun(hub.node)
    async with cheated(NETWORK, tmp_path) as hub:
        assert await answer(hub) == Verdict.DECLINED
        assert "has halted" in cli("requests", "--state", tmp_path / "north")[2]
        cli("requests", "--state", tmp_path / "north", "--resume")
        Node._note_overrun(hub.node)
        assert await answer(hub) == Verdict.AGREED


async def test_a_full_disk_declines_with_the_cause_and_the_node_goes_on(tmp_path, monkeypatch):
    def full(*_, **__):
        raise cordp.StateError("the disk is full")

    async with cheated(NETWORK, tmp_path) as hub:
        with monkeypatch.context() as patch:
            patch.setattr(hub.node.journal._store, "write", full)
            assert "disk may be full" in (await hub.announce(request(NETWORK)))[0].reason
        assert (await hub.announce(request(NETWORK)))[0].answer == Verdict.AGREED


def spend(ledger, asked, number, limits):
    plan = asked.plan()
    terms = Terms(session_id=number.to_bytes(16), plan=plan, study=asked.study.canonical)
    ledger.begin(terms, "north", limits)
    for stage in range(1, plan.rounds + 1):
        ledger.spend(terms.session_id, Upload(round=stage, session_digest=b"", payload=b""), limits)


def test_the_ledger_adds_no_spending_under_another_person(tmp_path):
    limits = Limits(allow_adjacency="row")
    with closing(ClientState(tmp_path)) as ledger:
        ledger.keep_person(None)
        ledger.keep_person("ID")
        spend(ledger, request(PEOPLE), 1, limits)
        ledger.keep_person("id")
        for person in (None, "visit"):
            with pytest.raises(cordp.PrivacyError, match="kept for each person, by 'id'"):
                ledger.keep_person(person)
            with pytest.raises(cordp.PrivacyError, match="kept for each person, by 'id'"):
                spend(ledger, request(replace(NETWORK, person=person)), 2, limits)


@pytest.mark.parametrize(("epsilon", "affordable"), [(1.0, 49), (0.4723, 200)])
def test_a_ledger_of_many_studies_agrees_with_dp_accounting(epsilon, affordable):
    network, limits = network_file(), Limits(max_epsilon=8, allow_adjacency="row")
    asked = [request(network, keys | {"epsilon": epsilon}) for keys in (MEANS, MODEL)]
    ledger = ClientState(None)
    for number in range(affordable):
        verdicts.check_price(asked[number % 2].plan(), ledger.spending, limits)
        spend(ledger, asked[number % 2], number, limits)
    with pytest.raises(cordp.PrivacyError, match="overspent"):
        verdicts.check_price(asked[0].plan(), ledger.spending, limits)
    accountant = dp_accounting.pld.PLDAccountant()
    std = dp_accounting.get_sigma_gaussian(epsilon, 1e-6)
    accountant.compose(dp_accounting.GaussianDpEvent(std), affordable)
    assert ledger.spending.epsilon(1e-5) == pytest.approx(accountant.get_epsilon(1e-5), rel=1e-3)
