"""The session's logic against a plain model, under any order of uploads, timers and crashes."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from cordp_common.errors import Reason, RefusedError, SessionError
from cordp_common.masking.keys import KeyPair
from cordp_common.store import Store
from cordp_common.transport.messages import Enrolment
from cordp_server.options import Options
from cordp_server.roll_call import RollCall
from cordp_server.roster_records import RosterRecords
from cordp_server.round import UploadClaim
from cordp_server.session import RECONNECT_GRACE, Session
from cordp_server.state import ServerState
from support import mean_of, small_plan

PLAN = small_plan(clients=3, min_responders=2, dim=2, rounds=6)
DEADLINE, KEPT = 10, 2
NAMES = ["a", "b", "c"]


class SessionMachine(RuleBasedStateMachine):
    @initialize(live=st.booleans())
    def start(self, live):
        self.directory = tempfile.mkdtemp()
        self.options = Options(
            plan=PLAN, deadline=DEADLINE, estimator="unbiased", live=live, keep_results=KEPT
        )
        self.now, self.opened, self.closed, self.closes_at = 0.0, 0, 0, 0.0
        self.counted = {}
        self.boot()
        for name in NAMES:
            token = name.encode() * 32
            enrolment = Enrolment(name, KeyPair(token).public_key)
            self.session.join(self.session.terms.session_id, enrolment, token)
        self.tick(0)

    def boot(self):
        self.store = Store(self.directory, "server")
        self.state = ServerState(self.store, self.options)
        self.session = Session(self.options, self.state, self.now)
        for name in NAMES:
            self.session.roll_call.connect(name)

    def teardown(self):
        if hasattr(self, "store"):
            self.store.close()
            shutil.rmtree(self.directory)

    @rule()
    def crash(self):
        self.commit()
        self.store.close()
        self.boot()
        self.closes_at = self.now + DEADLINE + RECONNECT_GRACE

    @rule(seconds=st.sampled_from([1, DEADLINE]))
    def wait_unnoticed(self, seconds):
        self.now += seconds

    @rule(seconds=st.sampled_from([0, 0, 1, DEADLINE]))
    def tick(self, seconds):
        self.now += seconds
        if self.opened == self.closed:
            for name in NAMES:
                self.session.roll_call.wait(name, self.now)
            if self.session.advance(self.now):
                self.opened, self.closes_at = self.opened + 1, self.now + DEADLINE
                self.counted[self.opened] = {}
                self.roster = self.session.roster  # a restart between live rounds forgets it
            return
        counted = self.counted[self.opened]
        is_due = self.now >= self.closes_at or len(counted) == len(NAMES)
        if is_due and not counted and not self.options.live:
            with pytest.raises(SessionError, match="no client uploaded"):
                self.session.advance(self.now)
        else:
            assert self.session.advance(self.now) == is_due
        self.closed += is_due

    @rule(
        name=st.sampled_from([*NAMES, *NAMES, "stranger"]),
        offset=st.sampled_from([0, 0, 0, 0, -1, -2, 1]),
        value=st.sampled_from([1, 1, 200]),
        missing=st.sampled_from([0, 0, 0, 1]),
    )
    def upload(self, name, offset, value, missing):
        number, roster = self.opened + offset, self.roster
        size = roster.plan.upload_bytes
        payload = bytes([value + NAMES.index(name) if name in NAMES else 0]) * (size - missing)
        claim = UploadClaim(
            client_id=name, round=number, session_digest=roster.session_digest, size=size
        )
        expected = self.expected_refusal(name, number, payload, size)
        try:
            self.session.accept_upload(claim, [payload], self.now)
        except RefusedError as refusal:
            reason = refusal.reason
        else:
            reason = None
            self.counted[number][name] = payload
        assert reason == expected

    def expected_refusal(self, name, number, payload, size):
        if not 1 <= number <= self.opened:
            return Reason.NOT_OPEN
        earlier = self.counted[number].get(name) if number > self.closed - KEPT else None
        if earlier is None and (number <= self.closed or self.now >= self.closes_at):
            return Reason.LATE
        if name not in NAMES:
            return Reason.NOT_SEATED
        if len(payload) != size:
            return Reason.WRONG_SIZE
        return None if earlier in (None, payload) else Reason.CONFLICT

    @invariant()
    def results_are_exactly_the_acknowledged_uploads(self):
        assert (self.session.opened, self.session.closed) == (self.opened, self.closed)
        assert self.opened <= PLAN.rounds
        kept = [
            n for n in range(max(1, self.closed - KEPT + 1), self.closed + 1) if self.counted[n]
        ]
        assert sorted(self.session.results) == kept
        for number in kept:
            result, uploads = self.session.published(number).result, self.counted[number]
            assert (result.responders, result.below_threshold) == (len(uploads), len(uploads) < 2)
            np.testing.assert_allclose(result.estimate, mean_of(PLAN, uploads.values()))

    @rule()
    def commit(self):
        """Stores whatever has gathered. Then only the open round's uploads are on disk."""
        self.state.commit(self.state.take())
        expected = self.counted[self.opened] if self.opened > self.closed else {}
        stored = RosterRecords(self.state).uploads()
        assert {name: b"".join(it.chunks) for name, it in stored} == expected
        files = Path(self.directory).glob("upload-*")
        assert sum(path.stat().st_size for path in files) == sum(map(len, expected.values()))


def test_a_waiting_newcomer_does_not_rush_the_next_live_round():
    roll_call = RollCall(Options(plan=PLAN, deadline=DEADLINE, live=True), None, None, 0, 0)
    for name in NAMES:
        roll_call.connect(name)
    roll_call.wait("a", now=0)
    roll_call.round_closed(now=DEADLINE)
    assert not roll_call.roll_call_is_over(3, DEADLINE + 1, first=False)
    assert roll_call.roll_call_is_over(3, 2 * DEADLINE, first=False)


TestSession = pytest.mark.slow(SessionMachine.TestCase)
TestSession.settings = settings(max_examples=60, stateful_step_count=60)
