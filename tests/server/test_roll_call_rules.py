"""When a live round opens and closes, on a clock that the test turns."""

import math

import pytest

from cordp_common.masking.keys import KeyPair
from cordp_common.store import Store
from cordp_common.transport.messages import Enrolment
from cordp_server.options import Options
from cordp_server.round import Dropouts, UploadClaim
from cordp_server.session import Session
from cordp_server.state import ServerState
from support import small_plan

DEADLINE, JOIN_DEADLINE = 60, 600


def live_session(joined="abcd", grace=None, **changes):
    plan = small_plan(**{"expected_dropout_rate": 0.01, "rounds": 3} | changes)
    options = Options(plan=plan, live=True, grace=grace)
    session = Session(options, ServerState(Store(None, "server"), options), 0)
    for name in joined:
        join(session, name)
    return session


def join(session, name):
    token = name.encode() * 32
    session.join(session.terms.session_id, Enrolment(name, KeyPair(token).public_key), token)
    session.roll_call.connect(name)


def answer(session, names, now):
    for name in names:
        session.roll_call.wait(name, now)
    return session.advance(now)


def upload(session, names, now):
    roster = session.roster
    size, digest = roster.plan.upload_bytes, roster.session_digest
    for name in names:
        claim = UploadClaim(client_id=name, round=session.opened, session_digest=digest, size=size)
        session.accept_upload(claim, [bytes(size)], now)
    return session.advance(now)


def test_the_first_round_opens_as_soon_as_all_have_data():
    session = live_session()
    assert not session.advance(2 * JOIN_DEADLINE)
    assert not answer(session, "abc", 2 * JOIN_DEADLINE)
    assert answer(session, "d", 2 * JOIN_DEADLINE)


def test_the_first_round_opens_one_deadline_after_the_first_answer():
    session = live_session()
    answer(session, "a", 5)
    session.roll_call.disconnect("d", 6)
    assert not answer(session, "bc", 30)
    assert session.next_timer(30) == 5 + DEADLINE
    assert session.advance(5 + DEADLINE)
    assert sorted(session.roster.ids) == ["a", "b", "c"]


@pytest.mark.parametrize("fourth_joins", [False, True])
def test_the_first_round_waits_for_all_to_join_or_the_join_deadline(fourth_joins):
    session = live_session("abc")
    answer(session, "abc", 0)
    assert not session.advance(JOIN_DEADLINE - 1)
    if fourth_joins:
        join(session, "d")
    assert session.advance(JOIN_DEADLINE - fourth_joins)


@pytest.mark.parametrize(("rate", "quorum"), [(0.01, 5), (None, 3)])
def test_the_quorum(rate, quorum):
    settings = {"clients": 6, "min_responders": 5, "max_colluders": 2}
    session = live_session("abcdef", expected_dropout_rate=rate, **settings)
    answer(session, "abcdef"[: quorum - 1], 0)
    assert not session.advance(10**6)
    assert answer(session, "f", 10**6)
    assert session.roster.plan.clients == quorum


@pytest.mark.parametrize(
    ("rate", "grace", "closes_at"),
    [(0.01, None, 15), (None, None, DEADLINE), (None, 2, 12), (0.01, 0, 10), (0.01, 99, DEADLINE)],
)
def test_the_grace_runs_from_the_last_disconnection(rate, grace, closes_at):
    session = live_session(grace=grace, expected_dropout_rate=rate)
    answer(session, "abcd", 0)
    upload(session, "ab", 1)
    session.roll_call.disconnect("c", 2)
    assert session.next_timer(9) == DEADLINE
    session.roll_call.disconnect("d", 10)
    assert session.next_timer(10) == closes_at
    assert not session.advance(closes_at - 0.01)
    assert session.advance(closes_at)


def test_reconnecting_resets_the_grace():
    session = live_session()
    answer(session, "abcd", 0)
    upload(session, "abc", 1)
    session.roll_call.disconnect("d", 2)
    session.roll_call.connect("d")
    assert not session.advance(20)
    session.roll_call.disconnect("d", 20)
    assert session.next_timer(20) == 25


def test_only_an_unchanged_cohort_keeps_its_roster():
    session, rosters = live_session(), []
    for names in ("abcd", "dcba", "abce"):
        if "e" in names:
            join(session, "e")
            session.roll_call.disconnect("d", 0)
        assert answer(session, names, 0)
        rosters.append(session.roster)
        assert upload(session, names, 0)
    assert rosters[0] is rosters[1]
    assert "e" in rosters[2].ids


@pytest.mark.parametrize("grace", [-1, math.nan, math.inf, "5"])
def test_a_grace_is_a_duration(grace):
    with pytest.raises(ValueError, match="grace"):
        Options(plan=small_plan(), grace=grace)


@pytest.mark.parametrize(
    ("seats", "missed", "expected", "advised"),
    [
        (10, 0, 0.002, None),
        (10, 1, 0.002, None),  # one in fifty sessions has as many
        (10, 2, 0.002, "0.2"),
        (10**6, 2400, 0.002, None),  # certainly not 0.002, but close enough
        (10**6, 200, 0.002, "0.0002"),
        (1000, 0, 0.1, "0.0005"),
        (1000, 500, None, None),
    ],
)
def test_advice_needs_a_rate_that_is_surely_far_off(seats, missed, expected, advised):
    advice = Dropouts(seats, missed).advice(expected)
    assert advice is None if advised is None else f"-rate {advised} " in advice
