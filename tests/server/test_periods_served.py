"""A server by the clock, over gRPC and as a command. Most tests move its wall clock themselves."""

import asyncio
import json
import signal
import sqlite3
import time
from contextlib import closing

import pytest
from trustee_support import FILE, TRUSTEES, parties, trustee_plan

import cordp
from cordp_client.endpoint import Endpoint
from cordp_client.policy import Limits
from cordp_client.trustee_client import NetworkTrustee
from cordp_common.periods import parse_time
from cordp_common.transport.network import Address
from cordp_server.metrics import SessionCollector
from support import ROOT, all_results, eventually, refusal, runner_of, serving

START = "2100-01-01"


@pytest.fixture
def go_to(monkeypatch):
    """Sets the wall clock to noon on a day of the session, the first being 1."""

    def go_to(day):
        ms = parse_time("start", START) + int(86_400_000 * (day - 0.5))
        monkeypatch.setattr("cordp_common.periods.now_ms", lambda: ms)

    go_to(1)
    return go_to


def daily(trustees, rounds=6, **options):
    plan = trustee_plan(clients=3, min_responders=2, dim=1, rounds=rounds, max_participations=1)
    return serving(plan, trustees=trustees, every="1d", estimator="unbiased", **options)


def counts(results):
    """The uploads in each result, whose values must show its period."""
    assert [it.estimate[0] for it in results] == pytest.approx(
        [it.round / 25 for it in results], abs=0.019
    )
    return {it.round: it.responders for it in results}


async def test_a_status_has_every_open_period_and_a_slow_reader_misses_no_result(
    trustees, tmp_path, go_to
):
    server = daily(trustees, state=tmp_path / "state", keep_results=1)
    async with server, parties(server.address) as them:
        await them.open()
        for day in (1, 2, 4, 5):
            go_to(day)
            status = await them.status("a")
            assert [(it.first, it.last) for it in status.panels] == [(max(day - 1, 1), day)]
            assert (status.opened, status.seated, status.counted) == (day, True, False)
            await them.upload("abc" if day == 5 else "a", day / 25, day)
        assert await refusal(them.upload("d", 0.1, 5)) == "FULL"
        assert await refusal(them.upload("d", 0.1, 2)) == "LATE"
        assert await refusal(them.key_list(number=2)) == "NOT_OPEN"
        metrics = {it.name: it.samples for it in SessionCollector(runner_of(server)).collect()}
        figures = [metrics[f"cordp_{name}"][0].value for name in ("uploads", "rounds_unanswered")]
        assert figures == [6, 3]
        rounds, session = server.rounds(), runner_of(server).session
        first = asyncio.ensure_future(anext(rounds))
        for day in (1, 2):
            await them.answer(number=day)
        go_to(6)
        assert (await them.status()).opened == 6
        await them.upload("ab", 6 / 25, 6)
        go_to(99)
        await eventually(lambda: 6 not in session.rounds)
        assert (session.listed, session.closed) == (3, 3), "the result of round 2 is unread"

        async def answer_the_rest():
            for day in (4, 5, 6):
                await them.answer(number=day)

        answering = asyncio.create_task(answer_the_rest())
        results = [await first] + [result async for result in rounds]
        await answering
    assert counts(results) == {1: 1, 2: 1, 4: 1, 5: 3, 6: 2}
    assert results[-1].period[0].isoformat() == "2100-01-06T00:00:00+00:00"


@pytest.mark.parametrize("has_upload", [False, True])
async def test_a_session_that_ends_empty_lets_its_trustees_erase_their_keys(
    trustees, tmp_path, go_to, monkeypatch, has_upload
):
    monkeypatch.setattr("cordp_server.runner.LINGER_SECONDS", 60)

    async def serve_as(name):
        async with NetworkTrustee(
            Endpoint(address=Address.parse(server.address)),
            name,
            Limits.admitting(them.terms.plan),
            identity=TRUSTEES[name],
            trustees=FILE,
            state=tmp_path / name,
        ) as trustee:
            await trustee.run()

    async with daily(trustees) as server, parties(server.address) as them:
        running = asyncio.gather(*map(serve_as, TRUSTEES))
        await them.until("opened")
        if has_upload:
            keys = runner_of(server).session.panel.keys
            await them.send("a", them.seal("a", 1 / 25, keys=keys))
        go_to(8)
        assert counts(await all_results(server)) == ({1: 1} if has_upload else {})
        await running
    for name in TRUSTEES:
        with closing(sqlite3.connect(tmp_path / name / "trustee.sqlite")) as db:
            [(record,)] = db.execute("SELECT value FROM records WHERE kind = 'session'")
        assert json.loads(record)["private_key"] == ""


async def test_state_with_periods_in_format_4_resumes(trustees, tmp_path, go_to):
    """Round 1 has a result, 2 has alpha's answer, 3 is empty, 4 waits, and 5 and 6 are open."""
    with closing(sqlite3.connect(tmp_path / "server.sqlite")) as db:
        db.executescript((ROOT / "tests/formats/state-4-periods.sql").read_text())
    go_to(6)
    async with daily(trustees, state=tmp_path) as server, parties(server.address) as them:
        them.trustees = {it: them.new_trustee(it, key=it[0].encode() * 32) for it in TRUSTEES}
        await them.upload("a", 6 / 25, 6)
        await them.answer("beta", "gamma", number=2)
        go_to(8)
        for day in (4, 5, 6):
            await them.answer(number=day)
        assert counts(await all_results(server)) == {1: 2, 2: 1, 4: 1, 5: 2, 6: 2}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"every": "1"}, "--every must be a number with s, m, h or d"),
        ({"every": "0s"}, "--every must be from 0.1s to 366d"),
        ({"every": "1s", "late": "1h"}, "--late must be from 0s to 1,000 periods"),
        ({"every": "1d", "start": "1969-12-31"}, "--start must be between"),
        ({"every": "1d", "start": "2001-01-01"}, "the last period closed at 2001-01-03"),
        ({"every": "1d", "inbox": "inbox"}, "--inbox cannot go with --every"),
        ({"every": "1d", "trustees": None}, "--every needs --trustees"),
        ({"late": "1d"}, "--late needs --every"),
        ({"start": START}, "--start needs --every"),
        ({"origins": ["https://a.example"]}, "--origin needs --http"),
    ],
    ids=str,
)
async def test_settings_that_cannot_work_are_refused(trustees, options, cause):
    options = {"trustees": trustees} | options
    plan = trustee_plan(trustees=3 if options["trustees"] else None)
    with pytest.raises(cordp.ConfigError, match=cause):
        async with serving(plan, **options):
            pass


def test_a_study_in_stages_cannot_follow_the_clock(trustees, staged):
    with pytest.raises(cordp.ConfigError, match="--every cannot run a study in stages"):
        serving(staged.plan(clients=3, trustees=3), study=staged, trustees=trustees, every="1d")


@pytest.mark.slow
@pytest.mark.parametrize("role", ["client", "trustee"])
async def test_a_released_party_is_told_to_upgrade(spawn, released, trustees, tmp_path, role):
    (tmp_path / "a.csv").write_text("x\n0.1\n")
    (tmp_path / "alpha.pem").write_bytes(TRUSTEES["alpha"].to_pem())
    flag, file = ("--input", "a.csv") if role == "client" else ("--identity", "alpha.pem")
    async with daily(trustees) as server:
        party = spawn(
            *(role, "--server", server.address, "--id", "alpha", "--trustees", trustees),
            *(flag, tmp_path / file, "--state", tmp_path / "state"),
            **released,
        )
        _, errors = await asyncio.to_thread(party.communicate)
        assert not runner_of(server).session.trustees.keys
    assert (party.returncode, errors.count("\n")) == (1, 1)
    assert "rounds follow the clock" in errors
    assert "upgrade cordp" in errors


@pytest.mark.slow
async def test_serve_keeps_its_periods_and_uploads_when_it_is_killed(spawn, trustees, tmp_path):
    flags = (
        *("serve", "--clients", 2, "--dim", 1, "--epsilon", 1e6, "--estimator", "unbiased"),
        *("--trustees", trustees, "--state", tmp_path / "state", "--listen", "127.0.0.1:0"),
        *("--every", "0.5s", "--late", "500s", "--rounds", 2000, "--max-participations", 1),
        *("--json", "--log-format", "json"),
    )

    async def start():
        server = spawn(*flags)
        while "address" not in (line := await asyncio.to_thread(server.stderr.readline)):
            assert line, "the server has exited"
        logs.append(asyncio.create_task(asyncio.to_thread(server.stderr.read)))
        return server, json.loads(line)["address"]

    logs, before = [], time.time()
    server, address = await start()
    async with parties(address) as them:
        await them.open()
        upload = them.seal("a", 1 / 25)
        await them.send("a", upload)
        await them.until("opened", 2)
    server.kill()
    await asyncio.to_thread(server.wait)
    server, address = await start()
    async with parties(address) as again:
        assert again.terms == them.terms
        again.trustees = them.trustees
        await again.send("a", upload)
        await again.upload("b", 1 / 25)
        await again.answer()
    result = json.loads(await asyncio.to_thread(server.stdout.readline))
    server.send_signal(signal.SIGTERM)
    assert "Traceback" not in "".join(await asyncio.gather(*logs))
    assert (result["round"], result["responders"]) == (1, 2)
    start_ms = parse_time("start", result["period"]["start"])
    assert (start_ms, start_ms % 500) == (them.terms.periods.start_ms, 0)
    assert before - 0.5 < start_ms / 1000 < time.time()
