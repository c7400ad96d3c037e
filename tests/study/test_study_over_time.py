"""What --output has of a session by the clock: periods.json, periods.csv and the one report."""

import asyncio
import io
import json
import re
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from client_support import EXACT, Board
from study_support import study_of
from test_study_report import HOSTILE, Page

import cordp
from cordp import kinds
from cordp.cli import rounds
from cordp.study import Study
from cordp.study.file import parse
from cordp.study.report import over_time
from cordp_common import periods
from cordp_common.periods import Periods, parse_time
from cordp_server.tally import result_of
from support import free_address

FORMATS = Path(__file__).parents[1] / "formats"
DAY = 86_400_000
DAYS = Periods(parse_time("", "2027-01-01"), DAY, 0)
TEXT = """adjacency = "replace"
columns.ms = { range = [0, 1000], std = true }
columns.os = { categories = ["linux", "mac"] }
"""
STUDY = study_of(TEXT, 8)


class Session:
    """Reports made-up periods, in which the noise happens to be zero."""

    def __init__(self, directory, study=STUDY, clock=DAYS, **settings):
        settings = {"clients": 9000, "min_responders": 5000, "trustees": 3, "rounds": 9} | settings
        plan = study.plan(**settings) if study else cordp.plan(dim=2, epsilon=8, **settings)
        self.kind, self.directory, self.clock = kinds.choose(plan, study=study), directory, clock

    def close(self, number, uploads, data, as_json=False, **options):
        plan, mean = self.kind.plan, self.kind.offer(data).draw()
        result = result_of(plan, number, mean, plan.unbiased_mse(uploads), uploads, "unbiased")
        result = replace(result, period=self.clock.span(number))
        rounds.report_round(result, self.kind, self.directory, as_json, **options)

    def skip(self, is_lost):
        rounds.report_no_result(self.kind, self.directory, self.clock, is_lost)

    def week(self):
        self.close(1, 6000, {"ms": 400, "os": "mac"})
        self.close(3, 9000, [{"ms": 500, "os": "mac"}, {"os": "linux"}], is_lost={2: False})
        self.skip({2: False, 4: True, 5: True})
        self.close(6, 4000, [{"ms": 700, "os": os} for os in ("mac", "mac", "mac", "linux")])
        return self

    @property
    def table(self):
        return pd.read_csv(self.directory / "periods.csv")

    @property
    def page(self):
        return (self.directory / "report.html").read_text("utf-8")

    @property
    def words(self):
        return " ".join(Page(self.page.encode()).text.split())

    def card(self, caption):
        return re.search(f"<figcaption>{caption}</figcaption>(.*?)</figure>", self.page)[1]


def drawn(card, kind="line"):
    """For each unbroken piece of a plot, its points' periods and values."""
    high, _, low = (float(x.replace(",", "")) for x in re.findall(r"<span>([\d,.]+)%?<", card)[:3])
    pieces = re.search(f'class="{kind}" d="M(.*?)"', card)[1].replace("z", "").split("M")
    points = [np.loadtxt(io.StringIO(p.replace(" ", "\n")), delimiter=",", ndmin=2) for p in pieces]
    return [(xy[:, 0] + 1, high - xy[:, 1] / 200 * (high - low)) for xy in points]


def test_one_table_has_every_period_with_its_times_and_how_it_ended(tmp_path):
    table = Session(tmp_path).week().table
    each = table.drop_duplicates("round")
    assert list(each.status) == ["ok", "empty", "full", "lost", "lost", "below_threshold"]
    assert list(each.uploads.fillna(-1)) == [6000, 0, 9000, -1, -1, 4000]
    assert list(each.start) == [f"2027-01-0{day}T00:00:00Z" for day in range(1, 7)]
    assert list(each.end) == [f"2027-01-0{day}T00:00:00Z" for day in range(2, 8)]
    assert list(table[table.statistic == "mean"].value) == pytest.approx([400, 500, 700])
    own = pd.read_csv(tmp_path / "round-0003-statistics.csv")
    assert list(table[table["round"] == 3].high) == list(own.high)
    assert [path.name for path in tmp_path.glob("*.html")] == ["report.html"]


def test_the_report_cautions_once_a_client_can_have_run_out_of_uploads(tmp_path):
    session = Session(tmp_path, max_participations=2)
    session.close(1, 6000, {"ms": 400})
    session.close(3, 6000, {"ms": 400}, is_lost={2: False})
    assert "stops after" not in session.words
    session.close(4, 6000, {"ms": 400}, is_lost={2: False})
    assert "A client stops after 2 upload(s)" in session.words


def test_the_report_draws_each_figure_with_its_interval_and_names_the_odd_periods(tmp_path):
    session = Session(tmp_path).week()
    for sentence in (
        "1 Jan 2027 to 6 Jan 2027 (UTC), day by day",
        "Uploads counted19,000",
        "Full, 1 period: 3 Jan.",
        "Under the threshold, 1 period: 6 Jan.",
        "Empty, 1 period: 2 Jan.",
        "Lost, 2 periods: 4 Jan to 5 Jan.",
        "mac75.0% (73.6 to 76.4)",
    ):
        assert sentence in session.words
    for caption, expected in (("Mean", [400, 500, 700]), ("mac", [100, 50, 75])):
        numbers, values = np.hstack(drawn(session.card(caption)))
        assert list(numbers) == [1, 3, 6]
        assert values == pytest.approx(expected, rel=0.005)
    last = session.table.query("round == 6 and statistic == 'mean'").iloc[0]
    _, band = drawn(session.card("Mean"), "band")[-1]
    ends = (last.population_low, last.population_high)
    assert (band.min(), band.max()) == pytest.approx(ends, abs=1.1)


def test_a_nearly_empty_period_makes_no_spike_but_a_real_change_does(tmp_path):
    session = Session(tmp_path)
    for number, (uploads, ms) in enumerate([(8000, 400)] * 3 + [(300, 990), (8000, 600)], 1):
        session.close(number, uploads, {"ms": ms, "os": "mac"})
    card = session.card("Mean")
    numbers, values = np.hstack(drawn(card))
    assert list(numbers) == [1, 2, 3, 5]
    assert values == pytest.approx([400, 400, 400, 600], rel=0.005)
    ((numbers, _),) = drawn(card, "band")
    assert 4 in numbers
    assert float(re.search(r"<span>([\d.]+)<", card)[1]) < 750


def test_a_restart_and_a_repeated_period_change_nothing(tmp_path):
    Session(tmp_path / "once").week()
    again = Session(tmp_path / "twice")
    again.close(1, 6000, {"ms": 400, "os": "mac"}, is_latest=False)
    assert not (tmp_path / "twice/report.html").exists()
    over_time._names.cache_clear()
    Session(tmp_path / "twice").week().week()
    for path in (tmp_path / "once").iterdir():
        assert (tmp_path / "twice" / path.name).read_bytes() == path.read_bytes()


def test_periods_that_are_missing_or_damaged_are_named_and_stop_nothing(tmp_path):
    session = Session(tmp_path).week()
    (tmp_path / "round-0001-statistics.csv").unlink()
    path = tmp_path / "round-0003-statistics.csv"
    path.write_text(path.read_text().replace(",", ";"))
    session.close(8, 6000, {"ms": 400})
    assert "The files of 1 Jan and 3 Jan are gone or changed" in session.words
    assert "Not saved, 1 period: 7 Jan." in session.words
    assert list(session.table.dropna(subset="statistic")["round"].unique()) == [6, 8]


def test_another_sessions_periods_are_never_mixed_in(tmp_path):
    session = Session(tmp_path)
    history = rounds.history_in(tmp_path, session.kind, DAYS)
    history.claim(b"one that had no result")
    history.claim(b"first")
    before = session.week().page
    rounds.history_in(tmp_path, session.kind, DAYS).claim(b"first")
    with pytest.raises(cordp.StateError, match="is from another session"):
        rounds.history_in(tmp_path, session.kind, DAYS).claim(b"second")
    for other in (Session(tmp_path, rounds=8), Session(tmp_path, clock=replace(DAYS, start_ms=0))):
        with pytest.raises(cordp.StateError, match=r"another session.*printed instead"):
            other.close(1, 6000, {"ms": 1})
    assert session.page == before


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "upgrade"),
        ("]}", "", "damaged"),
        ('"lost"', '"<b>"', "damaged"),
        ("6000", '"6000"', "damaged"),
    ],
)
def test_a_record_that_cannot_be_read_is_refused(tmp_path, old, new, message):
    text = (FORMATS / "periods-1.json").read_text()
    (tmp_path / "periods.json").write_text(text.replace(old, new))
    with pytest.raises(cordp.StateError, match=message):
        Session(tmp_path).skip({7: False})


def test_the_samples_open_and_go_on(tmp_path):
    made, old = Session(tmp_path / "made").week().table, pd.read_csv(FORMATS / "periods-1.csv")
    pd.testing.assert_frame_equal(made[old.columns], old, rtol=1e-3, atol=1e-3)
    shutil.copytree(tmp_path / "made", tmp_path / "old")
    shutil.copy(FORMATS / "periods-1.json", tmp_path / "old/periods.json")
    (session := Session(tmp_path / "old")).skip({7: False})
    pd.testing.assert_frame_equal(session.table[:-1], made)


def test_vectors_get_their_periods_too(tmp_path, capsys):
    session = Session(tmp_path, None, Periods(DAYS.start_ms, 500, 0))
    session.skip({1: False})
    session.close(2, 9000, [0.25, -0.5])
    session.close(3, 10, [0.5, 0.5], as_json=True)
    assert list(session.table["mean"][1:]) == [0.25, -0.5, 0.5, 0.5]
    assert list(session.table["round"]) == [1, 2, 2, 3, 3]
    headline, _, line = capsys.readouterr().out.splitlines()
    assert headline.startswith(
        "round 2, 2027-01-01T00:00:00.500Z to 2027-01-01T00:00:01Z: "
        "9000 of 9000 clients responded (full)"
    )
    assert json.loads(line)["period"]["start"] == "2027-01-01T00:00:01Z"


def test_users_text_stays_text(tmp_path):
    factor, measure, other, *_ = HOSTILE
    columns = {factor: {"categories": HOSTILE}, other: {"categories": HOSTILE[:2]}}
    columns[measure] = {"range": [0, 9], "bins": 2, "quantiles": [0.5]}
    document = {"epsilon": 99, "adjacency": "zero-out", "group_by": [factor], "columns": columns}
    document["crosstab"] = [{"columns": [factor, other]}]
    document["regression"] = [{"outcome": measure, "predictors": [other]}]
    session = Session(tmp_path, Study(parse(document)))
    records = [{factor: a, other: b, measure: 3} for a in HOSTILE for b in HOSTILE[:2]]
    session.close(1, 9000, records)
    page = Page(session.page.encode())
    assert not page.tags & {"script", "img"}
    assert all(name in page.text for name in HOSTILE[:3])
    assert not re.search("[\x1b\u202e]", session.page)
    assert "gone or changed" not in page.text
    assert "each client, zero-out (weaker)" in page.text
    cells = session.table[["column", "level"]].dropna().astype(str).to_numpy().ravel()
    assert not any(cell.startswith(("=", "@")) for cell in cells)


def test_a_large_study_shows_its_largest_categories_and_says_what_it_leaves_out(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(over_time, "_MOST_PERIODS", 2)
    listed = f"{{ categories = {list(range(150))} }}"
    text = f'adjacency = "replace"\ngroup_by = ["g"]\ncolumns.k = {listed}\n'
    session = Session(tmp_path, study_of(text + "columns.g = { categories = [1, 2] }", 8))
    session.skip({1: False, 2: False})
    session.close(3, 9000, {"k": 149, "g": 2})
    captions = re.findall("<figcaption>(.*?)<", session.page)
    assert (captions[0], captions[60]) == ("149", "g = 2: 149")
    assert "92 more are in periods.csv" in session.words
    assert "This shows the latest 2 periods" in session.words


def test_a_study_of_rows_shows_counts_and_not_shares_of_its_sites(tmp_path):
    study = study_of(TEXT.replace('adjacency = "replace"', ""), 8)
    plan = study.plan(clients=3, trustees=2, rounds=2)
    kind, total = (
        kinds.choose(plan, study=study),
        study.read({"ms": [5] * 900, "os": ["mac"] * 900}),
    )
    result = result_of(plan, 1, total.total().vector(1.0), plan.unbiased_mse(3), 3, "unbiased")
    rounds.report_round(replace(result, period=DAYS.span(1)), kind, tmp_path)
    assert "<figcaption>mac</figcaption><p><b>900</b>" in (tmp_path / "report.html").read_text()


# A server whose clock is ahead by the milliseconds in a file.
AHEAD = """
import pathlib, sys, time
from cordp.cli import main
from cordp_common import periods
periods.now_ms = lambda: time.time_ns() // 10**6 + int(pathlib.Path(sys.argv[1]).read_text())
main(sys.argv[2:])
"""


@pytest.mark.slow
async def test_a_server_that_keeps_one_result_is_killed_and_its_report_stays_whole(
    tmp_path, monkeypatch
):
    board, address, ahead = Board(tmp_path, ("alpha", "beta")), free_address(), tmp_path / "ahead"
    (tmp_path / "study.toml").write_text(f"epsilon = {EXACT}\n{TEXT}")
    study, results, servers = Study.load(tmp_path / "study.toml"), tmp_path / "results", []

    def go_to(day):
        offset = parse_time("", "2100-01-01T12:00") + (day - 1) * DAY - time.time_ns() // 10**6
        (tmp_path / "draft").write_text(str(offset))
        (tmp_path / "draft").replace(ahead)
        monkeypatch.setattr(periods, "now_ms", lambda: time.time_ns() // 10**6 + offset)

    def serve(state="state"):
        flags = f"--listen {address} --clients 3 --rounds 8 --every 1d --late 0s --keep-results 1"
        flags += " --start 2100-01-01 --study study.toml --trustees trustees.txt --output results"
        command = [sys.executable, "-c", AHEAD, ahead, "serve", *flags.split(), "--state", state]
        pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
        servers.append(subprocess.Popen(command, cwd=tmp_path, **pipes))
        return servers[-1]

    def trustees():
        return asyncio.gather(*(board.run(address, name, retry_for=200) for name in board.names))

    async def submit(day, *values):
        go_to(day)
        for name, ms in zip("abc", values, strict=False):
            own = {"study": study, "retry_for": 200, "state": tmp_path / name}
            assert await board.submit(address, name, {"ms": ms}, **own) == day

    try:
        async with asyncio.timeout(240):
            go_to(1)
            server, answering = serve(), trustees()
            await submit(1, 100, 200, 300)
            while not (results / "report.html").exists():
                await asyncio.sleep(0.05)
            await submit(2, 400)
            answering.cancel()
            await asyncio.gather(answering, return_exceptions=True)
            await submit(4, 500, 700)
            await submit(5, 900)
            server.kill()
            server.wait()
            go_to(20)
            server = serve()
            await trustees()
            assert await asyncio.to_thread(server.wait) == 0, server.stderr.read()
            before = (results / "periods.csv").read_bytes()
            go_to(5)
            for _ in range(2):  # as a supervisor would try again
                _, said = await asyncio.to_thread(serve("another").communicate)
                assert "is from another session" in said
    finally:
        for server in servers:
            with server:
                server.kill()
    table = pd.read_csv(io.BytesIO(before))
    assert (results / "periods.csv").read_bytes() == before
    assert list(table.drop_duplicates("round").uploads) == [3, 1, 0, 2, 1, 0, 0, 0]
    assert list(table[table.statistic == "mean"].value) == pytest.approx(
        [200, 400, 600, 900], abs=60
    )
    assert "Empty</b>, 4 periods" in (results / "report.html").read_text()
