"""The server's protocol logic: joining, rounds and results.

It reads no clock and touches no socket. Each change goes to the `ServerState` before it takes
effect, so whatever a client was told survives a crash, and a refusal changes nothing.
"""

import logging
import math
from collections.abc import Sequence

from cordp_common.errors import EmptyRoundError, Reason, RefusedError, SessionError
from cordp_common.transport import messages
from cordp_common.transport.messages import Enrolment
from cordp_common.transport.network import MAX_BACKOFF_SECONDS
from cordp_common.transport.schema import Layout, layout_size
from cordp_server.dropouts import Dropouts
from cordp_server.gathering import Gathering
from cordp_server.options import Options
from cordp_server.registry import Registry
from cordp_server.roster import Roster
from cordp_server.round import Published, Round, UploadClaim, fingerprint, late
from cordp_server.seating import Seating
from cordp_server.state import ServerState

log = logging.getLogger("cordp.server")

# After a restart, the time that clients get to find the server again.
RECONNECT_GRACE = 2 * MAX_BACKOFF_SECONDS


class Session:
    def __init__(self, options: Options, state: ServerState, now: float) -> None:
        self.options, self.terms, self._state = options, state.terms, state
        not_before = now + (RECONNECT_GRACE if state.resumed else 0.0)
        self.gathering = Gathering(options, now, not_before)
        self.registry = Registry(self.terms.session_id, options.members)
        for entry in state.entries():
            self.registry.restore(entry)
        self._seating = Seating(self.terms, self.registry, self.gathering)
        self.dropouts: Dropouts = state.dropouts()
        self.empty_rounds = state.empty_rounds()
        self.opened, self.closed = state.counter("opened"), state.counter("closed")
        self.results = {published.result.round: published for published in state.results()}
        self.roster = state.roster(self.registry) if self.opened else None
        self.round: Round | None = None
        self.names = state.names()
        self._layout = () if options.columns else options.layout
        if self._layout is None:
            self._layout = state.layout()
        if self.roster is not None and self.opened > self.closed:
            self.round = Round(self.opened, self.roster, not_before + options.deadline)
            for client_id, payload in state.uploads():
                self.round.add(client_id, [payload], self._fingerprint([payload]))

    @property
    def is_finished(self) -> bool:
        return self.closed == self.terms.plan.rounds

    def join(self, session_id: bytes, enrolment: Enrolment, token: bytes) -> None:
        self._check_session(session_id)
        if (entry := self.registry.check(enrolment, token)) is None:
            return
        joined, plan = self.registry.admitted, self.terms.plan
        if not self.terms.live and (self.opened or joined >= plan.clients):
            raise RefusedError(Reason.ROSTER_CLOSED, "the roster is closed")
        if self.opened == plan.rounds:
            raise RefusedError(Reason.ROSTER_CLOSED, "the session's last round has begun")
        if joined >= self.options.max_clients:
            raise RefusedError(Reason.ROSTER_CLOSED, f"the server's limit is {joined} clients")
        self._state.save_entry(entry)
        self.registry.add(entry)
        log.debug("client joined", extra={"client": enrolment.client_id})

    def authenticate(self, session_id: bytes, client_id: str, token: bytes) -> None:
        self._check_session(session_id)
        self.registry.authenticate(client_id, token)

    def declare(self, layout: Layout) -> Layout:
        """The session's layout, which is `layout` if it had none."""
        if self._layout is None:
            if layout and layout_size(layout) != self.terms.plan.dim:
                raise RefusedError(
                    Reason.WRONG_LAYOUT, "the arrays do not add up to the plan's dim"
                )
            self._state.save_layout(layout)
            self._layout = layout
        return self._layout

    def name_columns(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """The names of the session's columns, which are `names` if it had none."""
        if not self.names:
            if not names or self.terms.plan.dim % len(names):
                raise RefusedError(Reason.WRONG_LAYOUT, "the names do not fit the plan's dim")
            self._state.save_names(names)
            self.names = names
            log.info("columns named", extra={"order": ", ".join(names)[:400]})
        return self.names

    def check_upload(self, claim: UploadClaim, now: float) -> bytes | None:
        """Refuses a header that cannot succeed. For a retry, returns the first upload's receipt."""
        if not 1 <= claim.round <= self.opened:
            raise RefusedError(Reason.NOT_OPEN, f"round {claim.round} has not opened")
        current = self.round if claim.round > self.closed else None
        holder = current or self.results.get(claim.round)
        if holder is not None and claim.client_id in holder.receipts:
            if claim.size > 8 * self.terms.plan.dim:
                raise RefusedError(Reason.CONFLICT)
            return holder.receipts[claim.client_id]
        if current is None:
            raise late(claim.round)
        current.check(claim, now)
        if claim.layout_digest != messages.layout_digest(self._layout or ()):
            raise RefusedError(Reason.WRONG_LAYOUT)
        return None

    def accept_upload(self, claim: UploadClaim, chunks: Sequence[bytes], now: float) -> None:
        """Counts a complete upload, once. When this returns, it may be acknowledged."""
        earlier = self.check_upload(claim, now)
        if (size := sum(map(len, chunks))) != claim.size:
            raise RefusedError(Reason.WRONG_SIZE, f"the upload has {size} of {claim.size} bytes")
        receipt = self._fingerprint(chunks)
        if earlier is not None:
            if receipt != earlier:
                raise RefusedError(Reason.CONFLICT)
            return
        assert self.round is not None
        if any(len(chunk) % self.round.roster.plan.bytes_per_value for chunk in chunks):
            raise RefusedError(Reason.MALFORMED, "a chunk ends in the middle of a value")
        self.declare(())
        self._state.save_upload(claim.client_id, chunks)
        self.round.add(claim.client_id, chunks, receipt)
        log.debug("upload counted", extra={"client": claim.client_id, "round": claim.round})

    def published(self, number: int) -> Published:
        if not 1 <= number <= self.closed:
            raise RefusedError(Reason.NOT_OPEN, f"round {number} has not closed")
        if number in self.empty_rounds:
            raise EmptyRoundError(number)
        if number not in self.results:
            raise RefusedError(
                Reason.NO_RESULT,
                f"round {number} had no upload, or is older than the "
                f"{self.options.keep_results} results that the server keeps",
            )
        return self.results[number]

    def advance(self, now: float, *, may_open: bool = True) -> bool:
        """Closes or opens a round if one is due, and says whether it did.

        Raises SessionError if too few clients joined, or a fixed roster gave no upload.
        """
        if self.round is not None:
            if is_over := now >= self._closing_time(self.round):
                self._close(self.round, now)
            return is_over
        if self.is_finished or not may_open:
            return False
        if clients := self._seating.due(self.opened + 1, self.roster, now):
            self._open(self._seating.roster(clients, self.roster), now)
        return bool(clients)

    def next_timer(self, now: float) -> float:
        """When `advance` has to be called even if no client does anything."""
        return self._closing_time(self.round) if self.round else self.gathering.next_timer(now)

    def conclude(self) -> None:
        """Reports on a finished session. Raises SessionError if it failed."""
        if self.dropouts.seats:
            log.info(str(self.dropouts))
        if advice := self.dropouts.advice(self.terms.plan.expected_dropout_rate):
            log.warning(advice)
        needs_last_result = not self.terms.live or len(self.empty_rounds) == self.closed
        if needs_last_result and self.closed not in self.results:
            raise no_uploads(self.closed)

    def _closing_time(self, current: Round) -> float:
        if not current.missing:
            return -math.inf
        grace = self.options.grace_seconds
        if grace == math.inf:
            return current.closes_at
        return min(current.closes_at, self.gathering.gone_since(current.missing) + grace)

    def _open(self, roster: Roster, now: float) -> None:
        number = self.opened + 1
        self._state.save_opening(number, None if roster is self.roster else roster)
        self.opened, self.roster = number, roster
        self.round = Round(number, roster, now + self.options.deadline)
        self.gathering.round_opened(roster.ids, now)
        plan = roster.plan
        log.info(
            "round opened", extra={"round": number, "clients": plan.clients, "degree": plan.degree}
        )

    def _close(self, current: Round, now: float) -> None:
        number, published = current.number, current.publish(self.options.estimator)
        expired = [old for old in self.results if old <= number - self.options.keep_results]
        dropouts = self.dropouts.after(current.roster.plan.clients, len(current.receipts))
        self._state.save_closing(number, published, expired, dropouts)
        self.closed, self.round, self.dropouts = number, None, dropouts
        self.gathering.round_closed(now)
        for old in expired:
            del self.results[old]
        if published is not None:
            self.results[number] = published
            log.info("round closed", extra=published.result.summary())
            return
        self.empty_rounds.add(number)
        if not self.terms.live:
            raise no_uploads(number)
        log.warning(str(no_uploads(number)))

    def _check_session(self, session_id: bytes) -> None:
        if session_id != self.terms.session_id:
            raise RefusedError(Reason.WRONG_SESSION, "the server is running another session")

    def _fingerprint(self, chunks: Sequence[bytes]) -> bytes:
        return fingerprint(self._state.fingerprint_key, chunks)


def no_uploads(number: int) -> SessionError:
    return SessionError(f"no client uploaded before the deadline, so round {number} has no result")
