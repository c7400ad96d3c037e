"""The ledger's unit, its limit on participations, and a second process that gets past the lock."""

import os
import sqlite3
from contextlib import closing

import pytest

import cordp
from cordp_client.policy import Limits
from cordp_client.state import ClientState
from cordp_common.planning.calibration import allowed_loss
from cordp_common.transport.messages import Terms, Upload
from support import ROOT, small_plan

LOSS = allowed_loss(1, 1e-5)


def begin(state, max_epsilon=8, **settings):
    plan = small_plan(**{"epsilon": 1} | settings)
    allowed = None if plan.adjacency == "replace" else plan.adjacency
    limits = Limits(max_epsilon=max_epsilon, allow_adjacency=allowed)
    terms = Terms(session_id=os.urandom(16), plan=plan)
    state.begin(terms, "a", limits)
    return terms, limits


def spend(state, terms, limits, number=1, payload=b"x"):
    upload = Upload(round=number, session_digest=bytes(32), payload=payload)
    state.spend(terms.session_id, upload, limits)


def run_session(state, **settings):
    terms, limits = begin(state, **settings)
    for number in range(1, terms.plan.rounds + 1):
        spend(state, terms, limits, number)


@pytest.mark.parametrize(
    ("sessions", "unit", "losses"),
    [
        ("", "replace", 0),
        ("zero-out zero-out", "zero-out", 2),
        ("replace zero-out", "replace", 5),
        ("zero-out replace", "replace", 5),
        ("row replace row", "row", 3),
        ("row zero-out", "row", 5),
    ],
)
def test_each_session_counts_in_the_ledgers_unit(tmp_path, sessions, unit, losses):
    for adjacency in [*sessions.split(), None]:
        with closing(ClientState(tmp_path)) as state:
            if adjacency:
                run_session(state, adjacency=adjacency)
    assert (state.unit, state.spending.loss) == (unit, pytest.approx(losses * LOSS))


@pytest.mark.parametrize("first", ["replace", "zero-out"])
def test_a_ledger_for_whole_clients_refuses_rows(first):
    state = ClientState(None)
    begin(state, adjacency="row")  # joined but never spent on, so it decides nothing
    run_session(state, adjacency=first)
    with pytest.raises(cordp.PrivacyError, match="another --state directory"):
        begin(state, adjacency="row")


def test_a_client_that_did_not_opt_in_holds_earlier_zero_out_sessions_to_replacement():
    state = ClientState(None)
    run_session(state, adjacency="zero-out")
    begin(state, adjacency="zero-out", max_epsilon=1.5)
    with pytest.raises(cordp.PrivacyError, match="kept for replacing"):
        begin(state, epsilon=0.01, max_epsilon=2)


@pytest.mark.slow
def test_sampled_and_unsampled_sessions_add_up():
    sampled = {"adjacency": "row", "rows": 100, "sample_rate": 0.1, "rounds": 200}
    state = ClientState(None)
    run_session(state, max_epsilon=1, **sampled)
    assert 0.999 < state.spending.epsilon(1e-5) <= 1
    with pytest.raises(cordp.PrivacyError, match="overspent"):
        begin(state, adjacency="row", max_epsilon=1.4)
    run_session(state, adjacency="row", max_epsilon=1.5)
    assert state.spending.epsilon(1e-5) == pytest.approx(1.46, abs=0.01)  # as two Gaussians, nearly


def test_participations_are_limited_on_disk(tmp_path):
    with closing(ClientState(tmp_path)) as state:
        terms, limits = begin(state, max_epsilon=1, rounds=9, max_participations=2)
        spend(state, terms, limits, 2)
        spend(state, terms, limits, 5)
    with closing(ClientState(tmp_path)) as state:
        with pytest.raises(cordp.PrivacyError, match="covers no more"):
            spend(state, terms, limits, 6)
        assert state.spending.epsilon(1e-5) == pytest.approx(1)


@pytest.fixture
def twins(tmp_path):
    """Two states on one directory, as when the lock file is deleted under a running client."""
    with closing(ClientState(tmp_path)) as first:
        joined = begin(first, max_epsilon=1, rounds=2)
        (tmp_path / "client.lock").unlink()
        with closing(ClientState(tmp_path)) as second:
            yield first, second, joined


def test_two_processes_cannot_both_spend_a_round(twins):
    first, second, joined = twins
    spend(first, *joined)
    with pytest.raises(cordp.PrivacyError, match="spent already"):
        spend(second, *joined, payload=b"y")


def test_a_second_process_cannot_undo_a_spent_round(twins):
    first, second, joined = twins
    spend(first, *joined)
    second.settle(joined[0].session_id)
    with pytest.raises(cordp.PrivacyError, match="spent already"):
        spend(first, *joined, payload=b"y")


def test_two_processes_share_one_budget(twins):
    first, second, joined = twins
    run_session(second, max_epsilon=1)
    with pytest.raises(cordp.PrivacyError, match="overspent"):
        spend(first, *joined)


def stored(tmp_path, name):
    with closing(sqlite3.connect(tmp_path / "client.sqlite")) as db:
        db.executescript((ROOT / "tests/formats" / name).read_text())
    return closing(ClientState(tmp_path))


def test_a_ledger_in_format_1_is_kept_for_replacement(tmp_path):
    with stored(tmp_path, "state-1-b.sql") as state:
        (record,) = state.sessions.values()
        assert (state.unit, record.rounds_spent) == ("replace", 2)
        assert state.spending.epsilon(1e-5) == pytest.approx(1e6)


@pytest.mark.slow
def test_a_ledger_in_format_2_opens(tmp_path):
    """It holds 3 rounds on rows sampled at 0.5, then a zero-out round, each at ε = 1."""
    with stored(tmp_path, "ledger-2.sql") as state:
        assert (state.unit, state.spending.loss) == ("row", pytest.approx(4 * LOSS))
        assert [(it.rate, it.rounds) for it in state.spending.sampled] == [(0.5, 3)]
