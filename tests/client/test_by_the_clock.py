"""Clients and trustees in a session by the clock, over real gRPC. The tests move the wall clock."""

import asyncio
import http.client
import json
import logging
import os
import struct
from contextlib import asynccontextmanager, closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from client_support import EXACT, Board, cheating, exact_plan, rounds_spent
from google.protobuf import json_format

import cordp
from cordp_client.connection import Connection
from cordp_client.participant import TrusteeParticipant
from cordp_client.policy import Limits
from cordp_common.errors import Reason
from cordp_common.masking.binding import load_trustees
from cordp_common.periods import Periods, parse_time
from cordp_common.store import Store
from cordp_common.transport import wire
from cordp_common.transport.messages import Terms
from cordp_common.transport.rpc import cordp_pb2 as pb
from support import all_results, assert_variance, eventually, runner_of

pytestmark = pytest.mark.usefixtures("no_linger")

DAY = timedelta(days=1)
START = datetime(2100, 1, 1, tzinfo=UTC)
DAYS = Periods(parse_time("start", START), 86_400_000, 86_400_000)
X = np.full(6, 0.1)
STUDY = """
version = 3
adjacency = "zero-out"
epsilon = 1e6

[columns.ms]
range = [0, 1000]
"""


class Clock:
    """Every party's wall clock. Day 1.5 is the middle of the first period."""

    def __init__(self, monkeypatch):
        self.day, self.server, self._monkeypatch = 1.5, None, monkeypatch
        monkeypatch.setattr("cordp_common.periods.now_ms", self.now_ms)

    def now_ms(self):
        return DAYS.start_ms + round((self.day - 1) * DAYS.every_ms)

    def go_to(self, day):
        self.day = day
        runner_of(self.server).activity.notify()

    def skew_clients(self, days):
        shim = type("periods", (), {"now_ms": lambda: self.now_ms() + round(days * DAYS.every_ms)})
        self._monkeypatch.setattr("cordp_client.by_the_clock.periods", shim)


@pytest.fixture
def clock(monkeypatch):
    return Clock(monkeypatch)


@pytest.fixture
def board(tmp_path):
    return Board(tmp_path)


@pytest.fixture
def daily(board, clock):
    @asynccontextmanager
    async def start(plan=None, running=None, **options):
        options = {"every": DAY, "start": START, "estimator": "unbiased"} | options
        async with board.session(plan or exact_plan(rounds=5), running, **options) as server:
            clock.server, server.session = server, runner_of(server).session
            if running is None:
                await eventually(lambda: not server.session.trustees.unjoined)
            yield server

    return start


def report_over_http(address, trustees, number, vector):
    """A device: one request for the terms, and one to upload. Gives the second's status."""
    with closing(http.client.HTTPConnection(address, timeout=60)) as door:
        door.request("GET", "/v1/terms")
        told = json.load(door.getresponse())
        terms = wire.terms_from_wire(json_format.ParseDict(told["terms"], pb.Terms()))
        panel = json_format.ParseDict(told["panels"][-1], pb.OpenPanel())
        device = TrusteeParticipant(terms, "", load_trustees(trustees), Limits(max_epsilon=EXACT))
        seat = device.accept([wire.trustee_from_wire(key) for key in panel.trustees])
        upload = device.seal(device.prepare(seat, number), vector)
        head = b"\1" + terms.session_id + struct.pack("<Q", number) + upload.session_digest
        door.request("POST", "/v1/upload", head + upload.public_key + upload.payload)
        return door.getresponse().status


def trustee_record(state):
    with closing(Store(state, "trustee", read_only=True)) as store:
        [(_, record)] = store.items("session")
    return json.loads(record)


@pytest.mark.slow
async def test_thirty_periods_each_have_their_own_records_and_the_predicted_error(
    board, clock, daily, tmp_path
):
    quiet, full, away = 7, 12, range(18, 21)
    plan, sent = exact_plan(clients=4, rounds=30, dim=2048), {}

    def record(number, sender):
        """Nearly at right angles to every other, and far longer than a value's noise."""
        vector = np.random.default_rng([number, sender]).standard_normal(plan.dim)
        return vector / np.linalg.norm(vector) * 0.9

    async with daily(plan, ("alpha", "beta"), http="127.0.0.1:0") as server:
        address, session = server.address, server.session
        results = asyncio.create_task(all_results(server))
        gamma = asyncio.create_task(board.run(address, "gamma"))
        async with board.client(address, "stays", state=tmp_path / "stays") as stays:
            for number in range(1, 31):
                if number == away[0]:
                    await eventually(lambda: session.closed == away[0] - 3)
                    gamma.cancel()
                    await asyncio.wait([gamma])
                if number == away[-1] + 1:
                    assert (session.closed, session.opened) == (away[0] - 3, away[-1])
                    gamma = asyncio.create_task(board.run(address, "gamma"))
                clock.go_to(number + 0.5)
                if number == quiet:
                    continue
                sent[number] = [record(number, sender) for sender in range(3 + (number == full))]
                first, second, third, *last = sent[number]
                assert await stays.submit(first) == number
                assert await board.submit(address, "runs", second, state=tmp_path / "a") == number
                device = report_over_http, server.http_address, board.file, number, third
                assert await asyncio.to_thread(*device) == 200
                if last:
                    await board.submit(address, "fourth", *last)
                    with pytest.raises(cordp.RefusedError, match=r"is full.*nothing is sent"):
                        await board.submit(address, "fifth", first, state=tmp_path / "fifth")
                    assert await asyncio.to_thread(*device) == 410
        clock.go_to(32.5)
        results = await results
        await gamma

    assert [result.round for result in results] == list(sent)
    assert rounds_spent(tmp_path / "fifth") == 0
    errors = []
    for result in results:
        records = sent[result.round]
        assert result.period == (START + (result.round - 1) * DAY, START + result.round * DAY)
        assert result.responders == len(records)
        assert result.predicted_mse == pytest.approx(plan.unbiased_mse(len(records)))
        errors.append((result.estimate - np.mean(records, axis=0)) / result.standard_error)
        for vector in records:  # a record that was missing would be some 70 errors off
            assert abs(errors[-1] @ vector) / np.linalg.norm(vector) < 7
    assert_variance(errors, 1)
    with pytest.raises(AssertionError):
        assert_variance(np.sqrt(0.9) * np.array(errors), 1)
    for name in board.names:
        assert trustee_record(tmp_path / name)["private_key"] == ""


async def test_a_second_run_in_a_period_spends_nothing(board, clock, daily, cli, tmp_path):
    np.save(tmp_path / "x.npy", X)
    async with daily() as server:
        flags = ("--server", server.address, "--input", tmp_path / "x.npy", "--no-wait", "--json")
        outcomes = []
        for day in (1.2, 1.8, 2.1):
            clock.go_to(day)
            _, out, _ = await asyncio.to_thread(cli, "client", *board.flags("a"), *flags)
            outcomes.append(json.loads(out))
    assert [(it["round"], it["already"]) for it in outcomes] == [(1, False), (1, True), (2, False)]
    assert outcomes[2]["period"] == {"start": "2100-01-02T00:00:00Z", "end": "2100-01-03T00:00:00Z"}
    assert rounds_spent(tmp_path / "a") == 2


async def interrupted(board, address, monkeypatch, state):
    """Spends the present period on an upload that never leaves."""

    async def cut(*_):
        raise cordp.SessionError("cut")

    with monkeypatch.context() as patch:
        patch.setattr(Connection, "submit", cut)
        with pytest.raises(cordp.SessionError, match="cut"):
            await board.submit(address, "a", X, state=state)


@pytest.mark.parametrize(
    ("day", "expected"), [(1, {1: 0.1}), (2, {1: 0.1, 2: -0.1}), (3, {3: -0.1})]
)
async def test_a_stored_upload_is_sent_again_while_its_period_is_open(
    board, clock, daily, monkeypatch, tmp_path, caplog, day, expected
):
    async with daily() as server:
        await interrupted(board, server.address, monkeypatch, tmp_path / "a")
        clock.go_to(day + 0.6)
        assert await board.submit(server.address, "a", -X, state=tmp_path / "a") == day
        clock.go_to(8)
        means = {result.round: result.estimate.mean() for result in await all_results(server)}
    assert means == pytest.approx(expected, abs=0.02)
    assert ("never confirmed" in caplog.text) == (day == 3)


async def test_an_upload_that_found_its_period_full_is_never_called_stored(
    board, daily, monkeypatch, tmp_path
):
    async with daily(exact_plan(clients=1, min_responders=1, rounds=2)) as server:
        await interrupted(board, server.address, monkeypatch, tmp_path / "a")
        await board.submit(server.address, "b", X)
        for _ in range(2):
            with pytest.raises(cordp.RefusedError, match=r"is full.*stays spent") as caught:
                await board.submit(server.address, "a", X, state=tmp_path / "a")
            assert caught.value.reason is Reason.FULL


@pytest.mark.parametrize(
    ("day", "skew", "error", "words"),
    [
        (3.5, 1, cordp.SessionError, "clock says 2100-01-04T12.*server is in round 3"),
        (3.5, -1, cordp.SessionError, "clock says 2100-01-02T12.*server is in round 3"),
        (3.5, -400, cordp.SessionError, "set the clock"),
        (0.5, 2, cordp.SessionError, "server is waiting for round 1"),
        (3.001, -0.002, cordp.RefusedError, r"round 2 \(2100-01-02.*has closed"),
        (5.999, 0.002, cordp.SessionError, "no period after round 5"),
    ],
)
async def test_a_clock_that_is_off_spends_nothing(
    board, clock, daily, tmp_path, day, skew, error, words
):
    clock.day = day
    async with daily(late="0s") as server:
        clock.skew_clients(skew)
        with pytest.raises(error, match=words):
            await board.submit(server.address, "a", X, state=tmp_path / "a")
    assert rounds_spent(tmp_path / "a") == 0


async def test_the_round_is_the_clients_own_when_the_clocks_differ_a_little(board, clock, daily):
    clock.day = 1.999
    async with daily() as server:
        clock.skew_clients(0.002)
        async with board.client(server.address, "fast") as fast:
            waiting = asyncio.create_task(fast.submit(X))
            assert not (await asyncio.wait([waiting], timeout=0.3))[0]
            clock.go_to(2.001)
            assert await waiting == 2
            clock.skew_clients(-0.002)
            assert await board.submit(server.address, "slow", X) == 1
            with pytest.raises(cordp.SessionError, match=r"has uploaded for round 2.*earlier"):
                await fast.submit(X)


@pytest.mark.parametrize(("day", "cause"), [(0.5, "has not begun"), (3.5, "'gamma' to join")])
async def test_a_client_says_why_no_period_opens(board, clock, daily, cli, tmp_path, day, cause):
    clock.day = day
    np.save(tmp_path / "x.npy", X)
    async with daily(running=()) as server:
        flags = ("--server", server.address, "--input", tmp_path / "x.npy", "--no-wait")
        ran = await asyncio.to_thread(cli, "client", *board.flags("a"), *flags, "--retry-for", 0.2)
    assert (ran[0], cause in ran[2], rounds_spent(tmp_path / "a")) == (1, True, 0)


@pytest.mark.parametrize("every", [DAY, None])
async def test_a_client_stops_after_its_participations(board, clock, daily, tmp_path, every):
    plan = exact_plan(clients=1, min_responders=1, rounds=5, max_participations=2)
    async with (
        daily(plan, every=every, start=every and START) as server,
        board.client(server.address, "a", state=tmp_path / "a") as client,
    ):
        for number in (1, 2):
            assert (await client.contribute(X)).round == number
            clock.go_to(number + 1.5)
        for attempt in (client.submit, client.submit, client.contribute):
            with pytest.raises(cordp.PrivacyError, match=r"uploaded in 2 round.*the most"):
                await attempt(X)
    assert rounds_spent(tmp_path / "a") == 2


async def test_waiting_for_a_result_does_not_hold_up_the_next_upload(board, clock, daily):
    async with daily() as server, board.client(server.address, "a") as client:
        first = asyncio.create_task(client.contribute(X))
        await eventually(lambda: server.session.headcount().uploads)
        clock.go_to(2.5)
        assert (await client.submit(-X), first.done()) == (2, False)
        clock.go_to(5.5)
        assert ((await first).period, (await first).counted) == ((START, START + DAY), True)
        assert (await client.result(2)).estimate == pytest.approx(-X, abs=0.05)
        with pytest.raises(cordp.RefusedError, match="had no upload"):
            await client.result(3)


async def test_contribute_waits_for_the_next_period_once_it_has_had_this_ones_result(
    board, clock, daily
):
    plan = exact_plan(clients=1, min_responders=1, rounds=2)
    async with daily(plan) as server, board.client(server.address, "a") as client:
        assert (await client.contribute(X)).round == 1
        second = asyncio.create_task(client.contribute(-X))
        assert not (await asyncio.wait([second], timeout=0.3))[0]
        clock.go_to(2.5)
        assert (await second).estimate == pytest.approx(-X, abs=0.05)


@pytest.mark.slow
async def test_a_client_that_stays_reads_its_file_in_each_period(
    board, clock, daily, cli, tmp_path, monkeypatch
):
    path, warnings = tmp_path / "x.npy", []
    monkeypatch.setattr("cordp.cli.output.warn", warnings.append)
    np.save(path, X)
    async with daily(exact_plan(rounds=6, max_participations=3), late="9d") as server:
        flags = ("--server", server.address, "--input", path, "--output", tmp_path / "out")
        stays = asyncio.create_task(asyncio.to_thread(cli, "client", *board.flags("a"), *flags))
        for day, data, uploads in ((1, X, 1), (2, 2 * X, 2), (3, X[:2], 2), (4, -X, 3), (5, X, 3)):
            if day > 1:
                np.save(path, data)
            clock.go_to(day + 0.5)
            done = uploads, (day >= 3) + (day >= 5)
            await eventually(
                lambda done=done: (server.session.headcount().uploads, len(warnings)) == done
            )
        clock.go_to(20)
        await all_results(server)
        status, _, _ = await stays
    means = {it.name: np.load(it).mean() for it in (tmp_path / "out").glob("*.npy")}
    expected = {"round-0001.npy": 0.1, "round-0002.npy": 0.2, "round-0004.npy": -0.1}
    assert (status, means) == (0, pytest.approx(expected, abs=0.02))
    assert "round 3 gets no upload" in warnings[0]
    assert "stays only for the results" in warnings[1]


async def test_a_period_keeps_its_panel_when_a_trustee_returns(board, clock, daily):
    clock.day = 1.999
    async with daily(running=("alpha", "beta"), trustee_deadline=1) as server:
        await eventually(lambda: server.session.opened)
        server.session.options = replace(server.session.options, trustee_deadline=600)
        gamma = asyncio.create_task(board.run(server.address, "gamma"))
        await eventually(lambda: not server.session.trustees.unjoined)
        await eventually(lambda: not server.session.trustees.away)
        clock.go_to(2.001)
        await board.submit(server.address, "a", X)
        clock.skew_clients(-0.002)
        await board.submit(server.address, "b", -X)
        clock.go_to(8)
        first, second = await all_results(server)
        await gamma
    assert ("gamma" in first.panel, second.panel) == (False, board.names)
    assert (first.estimate, second.estimate) == tuple(pytest.approx(v, abs=0.05) for v in (-X, X))


async def test_an_idle_trustee_logs_nothing_and_erases_its_key_without_an_answer(
    board, clock, daily, caplog, monkeypatch, tmp_path
):
    monkeypatch.setattr("cordp_client.waiting._FIRST_SECONDS", 0.01)
    async with daily() as server:
        clock.go_to(2.5)
        await eventually(lambda: server.session.opened == 2)
        caplog.set_level(logging.INFO, "cordp.trustee")
        await asyncio.sleep(0.5)
        clock.go_to(8)
        assert await all_results(server) == []
    reminders = [line for line in caplog.messages if "still waiting" in line]
    assert all("to join" in line or "has not said" in line for line in reminders)
    assert trustee_record(tmp_path / "alpha")["private_key"] == ""


async def test_holding_a_study_accepts_its_adjacency_and_a_trustee_needs_no_flag(
    board, clock, daily, tmp_path
):
    (tmp_path / "app.toml").write_text(STUDY)
    study = cordp.Study.load(tmp_path / "app.toml")
    plan = study.plan(clients=2, trustees=3, rounds=3, max_participations=1)
    async with daily(plan, running=(), study=study) as server:
        trustees = asyncio.gather(*(board.run(server.address, name) for name in board.names))
        for name, ms in (("a", 400), ("b", 600)):
            assert await board.submit(server.address, name, {"ms": ms}, study=study) == 1
        clock.go_to(8)
        [result] = await all_results(server)
        await trustees
    [mean] = [it["value"] for it in result.statistics if it["statistic"] == "mean"]
    assert (plan.adjacency, mean) == ("zero-out", pytest.approx(500, abs=10))


@pytest.mark.slow
async def test_training_refuses_rounds_by_the_clock(board, daily):
    pytest.importorskip("torch")
    from cordp.torch import Site

    def train(address):
        with board.client(address, "a", Site, allow_adjacency="row"):
            pass

    async with daily(exact_plan(rounds=5, adjacency="row", rows=100)) as server:
        with pytest.raises(cordp.ConfigError, match="without serve --every"):
            await asyncio.to_thread(train, server.address)


async def test_the_periods_are_signed_and_pinned(board, clock, tmp_path):
    terms = Terms(session_id=os.urandom(16), plan=exact_plan(rounds=5), periods=DAYS)
    async with cheating(board, terms) as server:
        panel = pb.OpenPanel(first=1, last=1, trustees=server.joined.values())
        server.status = {"opened": 1, "panels": [panel]}
        assert await board.submit(server.address, "a", X, state=tmp_path / "a") == 1
        for other in (replace(DAYS, start_ms=DAYS.start_ms + 1), None):
            server.terms = replace(terms, periods=other)
            with pytest.raises(cordp.PrivacyError, match="changed the periods"):
                await board.submit(server.address, "a", X, state=tmp_path / "a")
            with pytest.raises(cordp.PrivacyError, match="has not signed"):
                await board.submit(server.address, "b", X)
            with pytest.raises(cordp.PrivacyError, match=r"the periods.*changed"):
                await board.run(server.address, "alpha")
    assert len(server.received) == 1
