"""Rounds by the clock. The session is driven by hand, with real parties and a passed-in time."""

import logging
import random
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from trustee_support import FILE, Parties, claim_of, trustee_plan

from cordp_common.errors import (
    ConfigError,
    EmptyRoundError,
    PrivacyError,
    Reason,
    RefusedError,
    SessionError,
    StateError,
)
from cordp_common.masking.binding import Binding
from cordp_common.periods import Periods, duration_text, parse_duration, parse_time
from cordp_common.store import Store
from cordp_common.transport import wire
from cordp_server.options import Options, parse_origin
from cordp_server.period_session import PeriodSession
from cordp_server.progress import Phase
from cordp_server.state import ServerState

DAY = 86_400
FIRST_DAY = datetime(2100, 1, 1, tzinfo=UTC)
DAYS = Periods(parse_time("start", FIRST_DAY), 1000 * DAY, 1000 * DAY)
ALL, TWO = ("alpha", "beta", "gamma"), ("alpha", "beta")


class Calendar:
    """A session whose first period begins at time 0. Trustees that are `present` answer at once."""

    def __init__(self, store=None, rounds=10, joined=ALL, **settings):
        self.store, self.now, self.epoch = store or Store(None, "server"), 0.0, DAYS.start_ms / 1000
        plan = trustee_plan(clients=3, min_responders=2, dim=1, rounds=rounds, max_participations=1)
        self.settings = {"plan": plan, "trustees": FILE, "estimator": "unbiased", "periods": DAYS}
        self.settings |= settings
        self.present, self.lists, self.answers = set(joined), [], {}
        self.boot()
        self.them = Parties(None, self.state.terms)
        self.join(*joined)

    def boot(self):
        options = Options(**self.settings)
        self.state = ServerState(self.store, options)
        self.session = PeriodSession(options, self.state, self.now)

    def save(self):
        self.state.commit(self.state.take())

    def restart(self, down=0.0, **settings):
        self.save()
        self.now += down * DAY
        self.settings |= settings
        self.boot()
        self.settle()

    def join(self, *names):
        for name in names:
            self.session.trustees.join(self.them.trustees[name].enrolment)
            self.present.add(name)
        self.settle()

    def go_to(self, day):
        """Lets time pass, stopping only at the session's own timers. Day 1 is time 0."""
        while (timer := self.session.next_timer(self.now)) <= (day - 1) * DAY:
            self.now = timer
            self.settle()
        self.now = (day - 1) * DAY

    def step_clock(self, days):
        self.epoch += days * DAY
        self.settle()

    def settle(self):
        while self.step():
            pass

    def step(self):
        """Does what the runner and the trustees would, and says whether the session moved."""
        session, now = self.session, self.now
        session.epoch, before = self.epoch, session.progress
        for name in self.present:
            session.trustees.heard_from(name, knows_panels=True)
        session.follow_clock(now)
        for waiting in session.newly_waiting():
            waiting.sort_keys()
            session.shelve(waiting)
        if number := session.shelved_head:
            self.save()
            session.unshelve(session.read_period(number))
        if session.is_due_to_list(now):
            session.list_round(now)
            if session.round.key_list is None:
                session.round.sort_keys()
            self.lists.append(session.listed)
        self.answer(*self.present)
        if session.is_answered:
            session.close(*session.round.publish())
        elif session.is_due_to_give_up(now):
            session.give_up()
        return session.progress != before

    def answer(self, *names):
        session = self.session
        for name in names:
            if session.seats(name, is_trustee=True):
                self.save()
                keys, panel = session.key_list(session.listed), session.panel.keys
                answer = self.them.trustees[name].answer(session.listed, keys, panel=panel)
                self.send(answer, name, is_trustee=True)
                self.answers[name, answer.round] = answer

    def seal(self, number):
        """An upload for an open period, with a value that shows which."""
        [panel] = [it for first, last, it in self.runs if first <= number <= last]
        return self.them.seal("anyone", number / 25, number, keys=panel.keys)

    def send(self, upload, name="", is_trustee=False):
        claim = claim_of(name, upload, is_trustee)
        receipt = self.session.vet(claim, upload.payload)
        return self.session.count(claim, upload.payload, receipt, self.now)

    def upload(self, number, times=1):
        uploads = [self.seal(number) for _ in range(times)]
        assert all(map(self.send, uploads))
        self.settle()
        return uploads[0]

    def refusal(self, upload, name=""):
        with pytest.raises(RefusedError) as refused:
            self.send(upload, name)
        return refused.value.reason

    @property
    def runs(self):
        return self.session.open_panels(self.now)

    @property
    def open(self):
        return [number for first, last, _ in self.runs for number in range(first, last + 1)]

    @property
    def counters(self):
        return self.session.opened, self.session.listed, self.session.closed

    def counts(self):
        """The uploads in each kept result, which must all be of its own period."""
        results = {number: it.result for number, it in self.session.results.items()}
        for number, result in results.items():
            np.testing.assert_allclose(result.estimate, number / 25, atol=0.019)
        return {number: result.responders for number, result in results.items()}


def test_periods_overlap_and_each_closes_by_the_clock_with_what_it_has():
    days = Calendar()
    first, tardy, early = days.upload(1), days.seal(1), replace(days.seal(1), round=2)
    assert (days.open, days.refusal(early)) == ([1], Reason.NOT_OPEN)
    days.go_to(2)
    assert [(first, last) for first, last, _ in days.runs] == [(1, 2)]
    days.upload(2)
    days.go_to(3 - 1e-6)
    assert days.counters == (2, 0, 0)
    days.upload(2)
    days.go_to(3)
    assert (days.counters, days.open, days.refusal(tardy)) == ((3, 1, 1), [2, 3], Reason.LATE)
    assert days.send(first) is False
    days.go_to(4)
    assert days.counts() == {1: 1, 2: 2}
    one, two = (days.session.published(number).result for number in (1, 2))
    assert (one.below_threshold, two.below_threshold) == (True, False)
    assert two.period == (FIRST_DAY + timedelta(1), FIRST_DAY + timedelta(2))
    period = {"start": "2100-01-02T00:00:00Z", "end": "2100-01-03T00:00:00Z"}
    assert two.summary()["period"] == period


def test_an_upload_is_late_at_the_closing_time_even_before_the_timer_has_run():
    days = Calendar()
    upload = days.seal(1)
    days.now = 2 * DAY
    assert (days.refusal(upload), days.open) == (Reason.LATE, [])


def test_a_full_period_refuses_more_and_is_listed_only_in_its_turn(store):
    days = Calendar(store)
    days.go_to(2)
    extra, counted = days.seal(2), days.upload(2, times=3)
    assert (days.counters, days.open, days.refusal(extra)) == ((2, 0, 0), [1], Reason.FULL)
    days.restart()
    assert (days.send(counted), days.refusal(extra)) == (False, Reason.FULL)
    days.upload(1, times=3)
    assert (days.lists, days.counts(), days.session.phase) == ([1, 2], {1: 3, 2: 3}, Phase.WAITING)
    assert (days.send(counted), days.refusal(extra)) == (False, Reason.FULL)
    days.go_to(4)
    assert (days.open, days.refusal(extra)) == ([3, 4], Reason.LATE)


def test_the_log_warns_once_as_a_period_fills(caplog):
    days = Calendar()
    days.go_to(2)
    days.upload(2, times=2)
    assert "is full" not in caplog.text
    days.send(days.upload(2))
    assert caplog.text.count("round 2 is full, with 3 uploads") == 1


def test_the_log_warns_of_periods_that_a_restart_would_lose(store, caplog):
    Calendar(store).session.log_periods()
    assert "without --state" not in caplog.text
    Calendar().session.log_periods()
    assert "without --state" in caplog.text


def test_a_key_or_an_id_counts_once_in_a_period():
    days = Calendar()
    upload = days.upload(1)
    assert days.refusal(replace(days.seal(1), public_key=upload.public_key)) is Reason.CONFLICT
    assert days.refusal(upload, "a") is Reason.BAD_KEY
    assert days.send(named := days.seal(1), "a")
    assert (days.refusal(named), days.refusal(days.seal(1), "a")) == (
        Reason.BAD_KEY,
        Reason.CONFLICT,
    )
    days.go_to(2)
    assert days.send(days.seal(2), "a")
    days.go_to(4)
    assert days.counts() == {1: 2, 2: 1}


@pytest.mark.parametrize("is_stored", [False, True])
def test_periods_wait_in_order_for_a_trustee_that_is_away(store, is_stored):
    days = Calendar(store if is_stored else None, keep_results=2)
    days.present.remove("gamma")
    uploads = {}
    for day in range(1, 9):
        days.go_to(day)
        if day != 3:
            uploads[day] = days.upload(day, times=1 + day % 2)
    session = days.session
    assert (days.counters, session.awaited_trustees) == ((8, 1, 0), ["gamma"])
    assert session.headcount()[3:] == (10, 5)
    assert days.send(uploads[6]) is False
    with pytest.raises(RefusedError, match="no list yet"):
        session.key_list(2)
    if is_stored:
        assert list(session.rounds) == [1, 7, 8]
        assert days.refusal(uploads[2]) is Reason.LATE, "only so many periods' receipts are held"
    days.present.add("gamma")
    days.settle()
    assert (days.lists, days.counts()) == ([1, 2, 4, 5, 6], {5: 2, 6: 1})


@pytest.mark.parametrize("joined", [ALL, ()])
def test_a_session_with_no_upload_ends_without_an_error(store, joined):
    days = Calendar(store, joined=joined)
    days.go_to(5)
    days.restart()
    days.go_to(12 - 1e-6)
    assert not days.session.is_finished
    days.go_to(12)
    days.restart()
    assert (days.session.is_finished, days.counters, days.lists) == (True, (10, 10, 10), [])
    days.session.conclude()
    with pytest.raises(EmptyRoundError, match="round 7 had no upload"):
        days.session.published(7)


def test_periods_open_once_the_trustees_have_joined_and_never_before_the_start():
    days = Calendar(joined=TWO)
    days.go_to(4.5)
    assert (days.counters, days.open) == ((2, 2, 2), [])
    days.join("gamma")
    assert days.open == [3, 4]
    days = Calendar(periods=replace(DAYS, start_ms=DAYS.begins(3)))
    assert (days.counters, days.session.next_timer(0)) == ((0, 0, 0), 2 * DAY)


def test_a_restart_after_many_periods_moves_none_and_keeps_every_upload(store, caplog):
    days = Calendar(store, rounds=5000)
    days.upload(1)
    days.go_to(2.5)
    upload = days.upload(2, times=2)
    other_start = replace(DAYS, start_ms=DAYS.begins(4000))
    with caplog.at_level(logging.INFO, "cordp.server"):
        days.restart(down=4000, periods=other_start, start_is_default=True)
        days.save()
    assert (days.open, days.counts(), days.send(upload)) == ([4001, 4002], {1: 1, 2: 2}, False)
    assert "rounds 3 to 4000 had no upload" in caplog.text
    assert len(caplog.records) < 30
    days.restart()
    assert days.session.empty_rounds == set(range(3, 4001))
    assert days.session.published(2).result.period == DAYS.span(2)


@pytest.mark.parametrize(
    ("periods", "difference"),
    [
        (replace(DAYS, every_ms=3_600_000), "--every 1d, not 1h"),
        (replace(DAYS, late_ms=0), "--late 1d, not 0s"),
        (replace(DAYS, start_ms=DAYS.start_ms + 1), "--start 2100-01-01T00:00:00Z, not .*00.001Z"),
        (None, "--every 1d, not unset"),
    ],
)
def test_a_restart_cannot_change_the_periods(store, periods, difference):
    with pytest.raises(StateError, match=f"{difference}; restore that setting"):
        Calendar(store).restart(periods=periods)


def test_a_new_session_that_is_over_already_is_refused_and_leaves_no_state(store):
    with pytest.raises(ConfigError, match="last period closed at 1970-01-12T00:00:00Z"):
        Calendar(store, periods=replace(DAYS, start_ms=0))
    assert Calendar(store).open == [1]


def test_a_clock_that_steps_reopens_nothing(store):
    days = Calendar(store)
    days.present.remove("gamma")
    held = [days.seal(1)]
    days.upload(1)
    days.go_to(2)
    held.append(days.seal(2))
    days.upload(2)
    days.step_clock(+3)
    assert (days.counters, days.open) == ((5, 1, 0), [4, 5])
    days.step_clock(-4)
    for _ in range(2):
        assert (days.counters, days.open) == ((5, 1, 0), [4, 5])
        assert {days.refusal(upload) for upload in held} == {Reason.LATE}
        days.restart()
    days.join("gamma")
    assert (days.counters, days.counts()) == ((5, 3, 3), {1: 1, 2: 1})


def test_a_lost_trustee_costs_the_periods_that_had_it_and_one_deadline_for_each(store):
    days = Calendar(store, rounds=12, trustee_deadline=2.5 * DAY)
    days.present.remove("gamma")
    for day in range(1, 10):
        days.go_to(day)
        days.upload(day)
        if day == 6:
            assert [(first, last, it.ids) for first, last, it in days.runs] == [
                (5, 5, ALL),
                (6, 6, TWO),
            ]
    assert days.session.lost_rounds == {1, 2, 3, 4}, "each waits from its own closing time"
    days.present.add("gamma")
    days.settle()
    assert days.counts() == {5: 1, 6: 1, 7: 1}
    panels = [days.session.published(number).result.panel for number in (5, 6)]
    assert panels == [ALL, TWO]
    days.go_to(10)
    assert [(first, it.ids) for first, _, it in days.runs] == [(9, TWO), (10, ALL)]


def test_a_trustee_that_lost_its_key_sits_on_later_periods_with_its_new_one():
    days = Calendar(rounds=2, trustee_deadline=60)
    days.upload(1)
    days.them.trustees["gamma"] = days.them.new_trustee("gamma")
    days.join("gamma")
    days.go_to(2)
    assert len(days.runs) == 2
    days.upload(2)
    days.go_to(4)
    assert (days.session.lost_rounds, days.counts()) == ({1}, {2: 1})


def test_a_session_fails_if_it_had_uploads_and_has_no_result():
    days = Calendar(rounds=2, trustee_deadline=60)
    days.present.remove("gamma")
    days.upload(1)
    days.go_to(4)
    with pytest.raises(SessionError, match="a trustee did not answer"):
        days.session.conclude()


@pytest.mark.parametrize("seed", range(4))
def test_a_kill_at_any_point_loses_nothing_acknowledged_and_counts_nothing_twice(store, seed):
    store._db.execute("PRAGMA synchronous = OFF")
    days, choose, stored = Calendar(store, rounds=14), random.Random(seed), []
    days.save()
    while not days.session.is_finished:
        action = choose.choice("uuusssttgkkwr")
        if action == "u" and days.open:
            days.send(upload := days.seal(choose.choice(days.open)))
            if choose.random() < 0.8:
                days.save()
                stored.append(upload)
            else:
                days.boot()
        elif action == "r" and stored:
            assert days.send(choose.choice(stored)) is False
        elif action == "t":
            days.now += choose.random() * DAY
        elif action == "g":
            days.present ^= {"gamma"}
        elif action == "k":
            days.boot()
        elif action == "w":
            days.save()
        days.session.epoch = days.epoch
        if action == "s":
            days.step()
    numbers = [upload.round for upload in stored]
    assert days.counts() == {number: numbers.count(number) for number in set(numbers)}
    assert len(stored) > 5
    for number, published in days.session.results.items():
        parts = [it.payload for it in (*stored, *days.answers.values()) if it.round == number]
        total = sum(int.from_bytes(part, "little", signed=True) for part in parts)
        assert int.from_bytes(published.sum.data, "little", signed=True) == total


def test_the_state_holds_only_the_kept_results_and_the_open_periods(store):
    days = Calendar(store, rounds=40, keep_results=2)
    for day in range(1, 21):
        days.present = set(TWO if 3 < day < 9 else ALL)
        days.go_to(day)
        days.upload(day)
    days.save()
    rows = store._db.execute("SELECT kind, name FROM records").fetchall()
    lasting = ("session", "counter", "trustee", "knows-panels", "site")
    kept = [
        (kind, n) for kind in ("result", "estimate", "receipts", "counted") for n in ("17", "18")
    ]
    for number in ("19", "20"):
        kept += [("period", number), (f"total-{number}", ""), (f"arrivals-{number}", "0")]
    assert sorted(row for row in rows if row[0] not in lasting) == sorted(kept)
    assert sorted(days.session._counted) == [17, 18]


def test_the_log_has_nothing_of_a_device(caplog):
    with caplog.at_level(logging.DEBUG, "cordp.server"):
        days = Calendar()
        before = len(caplog.records)
        days.upload(1, times=2)
    assert before == len(caplog.records) > 0


@pytest.mark.parametrize("field", ["start_ms", "every_ms", "late_ms"])
def test_trustees_sign_the_periods(field):
    days = Calendar()
    marked = replace(DAYS, **{field: getattr(DAYS, field) + 1})
    for periods in (marked, None):
        with pytest.raises(PrivacyError, match="has not signed"):
            Binding(replace(days.state.terms, periods=periods), FILE).panel(days.them.keys)


def test_periods_are_checked_as_they_come_off_the_wire():
    terms = Calendar().state.terms
    message = wire.terms_to_wire(terms)
    assert wire.terms_from_wire(message).periods == DAYS
    message.periods.every_ms = 0
    with pytest.raises(SessionError, match="periods are not valid"):
        wire.terms_from_wire(message)


def test_lengths_and_times_are_read_as_people_write_them():
    lengths = {"1d": 86_400_000, "90m": 5_400_000, "6h": 21_600_000, "0.1s": 100, "0s": 0}
    assert {text: parse_duration("x", text) for text in lengths} == lengths
    assert [duration_text(ms) for ms in lengths.values()] == list(lengths)
    assert parse_duration("x", timedelta(hours=1.5)) == parse_duration("x", "1.5h") == 5_400_000
    times = ("2100-01-01", "2100-01-01T00:00:00Z", "2100-01-01 05:30+05:30", datetime(2100, 1, 1))
    assert {parse_time("x", time) for time in times} == {4_102_444_800_000}
    for text in ("1", "d", "-1d", "1w", "1e3s", "0.0001s", "", 60):
        with pytest.raises(ConfigError, match="--every must be a"):
            parse_duration("--every", text)
    for text in ("tomorrow", "31/01/2027", "2027-02-30", 0):
        with pytest.raises(ConfigError, match="--start must be a time"):
            parse_time("--start", text)


def test_an_origin_is_written_as_a_browser_sends_it():
    origins = {
        "HTTPS://App.Example.org:443/": "https://app.example.org",
        "http://localhost:8080": "http://localhost:8080",
        "http://[::1]:80": "http://[::1]",
    }
    assert {text: parse_origin(text) for text in origins} == origins
    for text in ("*", "example.org", "https://*.example.org", "https://a.org/app", "http://a:b"):
        with pytest.raises(ConfigError, match="--origin must be a scheme and a host"):
            parse_origin(text)
