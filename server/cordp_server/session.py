"""The server's protocol logic: joining, rounds and results.

It reads no clock, and touches no socket or disk once it is made. Each change is noted in the
`ServerState`, and the driver stores those notes before it tells anyone of them, so whatever a
client was told survives a crash. A refusal changes nothing.
"""

import logging
import math
from collections.abc import Sequence

from cordp_common.errors import EmptyRoundError, Reason, RefusedError, SessionError
from cordp_common.limits import MAX_AXES
from cordp_common.transport import messages
from cordp_common.transport.messages import Enrolment
from cordp_common.transport.network import MAX_BACKOFF_SECONDS
from cordp_common.transport.schema import Layout, layout_size
from cordp_server.options import Options
from cordp_server.roll_call import RollCall
from cordp_server.roster import Registry, Roster
from cordp_server.round import Dropouts, Payload, Published, Round, UploadClaim, fingerprint, late
from cordp_server.state import ServerState

log = logging.getLogger("cordp.server")

# After a restart, the time that clients get to find the server again.
RECONNECT_GRACE = 2 * MAX_BACKOFF_SECONDS


class Schema:
    """The arrays or columns that the values stand for, from the options or the first client."""

    def __init__(self, options: Options, state: ServerState) -> None:
        self._dim, self._state = options.plan.dim, state
        self.names = state.names()
        self.layout = () if options.columns else options.layout
        if self.layout is None:
            self.layout = state.layout()
        self.digest = messages.layout_digest(self.layout or ())

    def declare(self, layout: Layout) -> Layout:
        """The session's layout, which is `layout` if it had none."""
        if self.layout is None:
            if any(len(spec.shape) > MAX_AXES for spec in layout):
                raise RefusedError(Reason.MALFORMED, f"an array has at most {MAX_AXES} axes")
            if layout and layout_size(layout) != self._dim:
                raise RefusedError(
                    Reason.WRONG_LAYOUT, "the arrays do not add up to the plan's dim"
                )
            self._state.save_layout(layout)
            self.layout, self.digest = layout, messages.layout_digest(layout)
        return self.layout

    def name_columns(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """The names of the session's columns, which are `names` if it had none."""
        if not self.names:
            if not names or self._dim % len(names):
                raise RefusedError(Reason.WRONG_LAYOUT, "the names do not fit the plan's dim")
            self._state.save_names(names)
            self.names = names
            log.info("columns named", extra={"order": ", ".join(names)[:400]})
        return self.names


class Session:
    def __init__(self, options: Options, state: ServerState, now: float) -> None:
        self.options, self.terms, self._state = options, state.terms, state
        not_before = now + (RECONNECT_GRACE if state.resumed else 0.0)
        self.registry = Registry(self.terms.session_id, options.members)
        for entry in state.entries("client"):
            self.registry.restore(entry)
        self.roll_call = RollCall(options, self.terms, self.registry, now, not_before)
        self.opened, self.closed = state.counter("opened"), state.counter("closed")
        self.results = {published.result.round: published for published in state.results()}
        self.empty_rounds = state.empty_rounds()
        self.dropouts: Dropouts = state.dropouts()
        self.schema = Schema(options, state)
        self.roster: Roster | None = None
        self.round: Round | None = None
        self._resume(not_before)

    @property
    def is_finished(self) -> bool:
        return self.closed == self.terms.plan.rounds

    @property
    def names(self) -> tuple[str, ...]:
        return self.schema.names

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

    def leave(self, client_id: str, now: float) -> None:
        """Forgets a client that has not uploaded, so that its id and its place are free again."""
        live, current = self.terms.live, self.round
        if self.opened and not live:
            raise RefusedError(Reason.ROSTER_CLOSED, "the roster is fixed, with this client's key")
        if any(client_id in it.receipts for it in (current, *self.results.values()) if it):
            raise RefusedError(Reason.CONFLICT, "the client has uploaded, so its id stays taken")
        is_seated = current is not None and current.seats(client_id)
        # The first roll call waits until n have joined, but not for one of them to come back.
        has_come = live and not self.opened and len(self.registry.gone) < self.terms.plan.clients
        self._state.save_leaving(self.registry.remove(client_id), is_kept=is_seated or has_come)
        self.roll_call.withdraw(client_id)
        if has_come:
            self.registry.gone.add(client_id)
        if current is not None and is_seated:
            current.vacate(client_id, now)
        log.debug("client left", extra={"client": client_id})

    def authenticate(self, session_id: bytes, client_id: str, token: bytes) -> None:
        self._check_session(session_id)
        self.registry.authenticate(client_id, token)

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
        if claim.layout_digest != self.schema.digest:
            raise RefusedError(Reason.WRONG_LAYOUT)
        return None

    def fingerprint(self, chunks: Sequence[bytes]) -> bytes:
        return fingerprint(self._state.fingerprint_key, chunks)

    def count_upload(self, claim: UploadClaim, payload: Payload, now: float) -> Round | None:
        """Counts a complete upload, once. Returns the round to add it up in; None for a retry."""
        earlier = self.check_upload(claim, now)
        if (size := payload.size) != claim.size:
            raise RefusedError(Reason.WRONG_SIZE, f"the upload has {size} of {claim.size} bytes")
        if earlier is not None:
            if payload.receipt != earlier:
                raise RefusedError(Reason.CONFLICT)
            return None
        assert self.round is not None
        if any(len(chunk) % self.round.roster.plan.bytes_per_value for chunk in payload.chunks):
            raise RefusedError(Reason.MALFORMED, "a chunk ends in the middle of a value")
        self.schema.declare(())
        self._state.save_upload(claim.client_id, payload)
        self.round.count(claim.client_id, payload)
        log.debug("upload counted", extra={"client": claim.client_id, "round": claim.round})
        return self.round

    def accept_upload(self, claim: UploadClaim, chunks: Sequence[bytes], now: float) -> None:
        """Counts an upload and adds it up, in one go."""
        if current := self.count_upload(claim, Payload(chunks, self.fingerprint(chunks)), now):
            current.add_up()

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

    def advance(self, now: float) -> bool:
        """Closes or opens a round if one is due, in one go, and says whether it did."""
        if current := self.round_to_close(now):
            self.close(current.publish(), now)
        elif clients := self.clients_to_seat(now):
            self.open(
                self.roll_call.kept(clients, self.roster) or self.roll_call.draw(clients), now
            )
        else:
            return False
        return True

    def next_timer(self, now: float) -> float:
        """When a round may become due even if no client does anything."""
        return self._closing_time(self.round) if self.round else self.roll_call.next_timer(now)

    def clients_to_seat(self, now: float) -> Sequence[Enrolment] | None:
        """The next round's clients, if it is due. Raises SessionError if too few joined."""
        if self.round is not None or self.is_finished:
            return None
        return self.roll_call.due(self.opened + 1, self.roster, now)

    def open(self, roster: Roster, now: float) -> None:
        number, plan = self.opened + 1, roster.plan
        self._state.save_opening(number, None if roster is self.roster else roster)
        self.opened, self.roster = number, roster
        self.round = Round(number, roster, self.options.estimator, now + self.options.deadline)
        self.roll_call.round_opened(roster.ids, now)
        log.info(
            "round opened", extra={"round": number, "clients": plan.clients, "degree": plan.degree}
        )

    def round_to_close(self, now: float) -> Round | None:
        """The open round, if it is over. From then on it takes no upload."""
        if self.round is None or now < self._closing_time(self.round):
            return None
        self.round.closes_at = -math.inf
        return self.round

    def close(self, published: Published | None, now: float) -> None:
        """Ends the round with its result. Raises SessionError if a fixed roster gave none."""
        assert self.round is not None
        number = self.round.number
        self.dropouts = self.dropouts.after(
            self.round.roster.plan.clients, len(self.round.receipts)
        )
        expired = [old for old in self.results if old <= number - self.options.keep_results]
        self._state.save_closing(number, published, expired, self.dropouts)
        self.closed, self.round = number, None
        self.roll_call.round_closed(now)
        for old in expired:
            del self.results[old]
        if published is not None:
            self.results[number] = published
            log.info("round closed", extra=published.result.summary())
            return
        self.empty_rounds.add(number)
        if not self.terms.live:
            raise _no_uploads(number)
        log.warning(str(_no_uploads(number)))

    def conclude(self) -> None:
        """Reports on a finished session. Raises SessionError if it failed."""
        if self.dropouts.seats:
            log.info(str(self.dropouts))
        if advice := self.dropouts.advice(self.terms.plan.expected_dropout_rate):
            log.warning(advice)
        needs_last_result = not self.terms.live or len(self.empty_rounds) == self.closed
        if needs_last_result and self.closed not in self.results:
            raise _no_uploads(self.closed)

    def _closing_time(self, current: Round) -> float:
        if current.is_complete:
            return -math.inf
        if (grace := self.options.grace_seconds) == math.inf:
            return current.closes_at
        gone_since = max(self.roll_call.gone_since(current.awaited), current.last_left_at)
        return min(current.closes_at, gone_since + grace)

    def _resume(self, now: float) -> None:
        """Takes up the stored roster and open round. Between live rounds, neither is needed."""
        left = {entry.enrolment.client_id: entry for entry in self._state.entries("left")}
        is_open, options = self.opened > self.closed, self.options
        if not self.opened:
            self.registry.gone = left.keys() - self.registry.entries.keys()
        elif is_open or not self.terms.live:
            self.roster = self._state.roster(self.registry.entries | left)
        if self.roster is None or not is_open:
            return
        self.round = Round(self.opened, self.roster, options.estimator, now + options.deadline)
        for client_id in left:
            self.round.vacate(client_id, now)
        for client_id, payload in self._state.uploads():
            self.round.count(client_id, payload)
            self.round.add_up()

    def _check_session(self, session_id: bytes) -> None:
        if session_id != self.terms.session_id:
            raise RefusedError(Reason.WRONG_SESSION, "the server is running another session")


def _no_uploads(number: int) -> SessionError:
    return SessionError(f"no client uploaded before the deadline, so round {number} has no result")
