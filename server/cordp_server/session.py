"""The server's protocol logic: joining, rounds and results.

It reads no clock, and touches no socket or disk once it is made. Each change is noted in the
`ServerState`, and the driver stores those notes before it tells anyone of them, so whatever a
client was told survives a crash. A refusal changes nothing.
"""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from cordp_common.errors import EmptyRoundError, Reason, RefusedError, SessionError
from cordp_common.limits import MAX_AXES
from cordp_common.transport import messages, wire
from cordp_common.transport.messages import Enrolment
from cordp_common.transport.network import MAX_BACKOFF_SECONDS
from cordp_common.transport.schema import Layout, layout_size, same_columns
from cordp_server.options import Options
from cordp_server.progress import Event, Phase
from cordp_server.roll_call import FEW_CLIENTS, RollCall, named
from cordp_server.roster import Registry, Roster
from cordp_server.roster_records import RosterRecords
from cordp_server.round import Dropouts, Payload, Published, Round, UploadClaim, fingerprint, late
from cordp_server.stages import Stages
from cordp_server.state import ServerState

log = logging.getLogger("cordp.server")

# After a restart, the time that clients get to find the server again.
RECONNECT_GRACE = 2 * MAX_BACKOFF_SECONDS


class Headcount(NamedTuple):
    """How many clients have joined, are connected, have answered the roll call, have uploaded."""

    joined: int
    connected: int
    ready: int
    uploads: int
    unanswered: int = 0
    """The rounds that take no more uploads, and lack their trustees' answers."""


class Schema:
    """The arrays or columns that the values stand for, from the options or the first client."""

    def __init__(self, options: Options, state: ServerState) -> None:
        self._dim, self._state = options.plan.dim, state
        # A study, or a table's bounds, say what every value is. No client has a word in it.
        self._is_fixed = bool(options.study or options.columns)
        self.names = () if self._is_fixed else state.names()
        self.layout = () if self._is_fixed else options.layout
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

    def check_names(self, names: tuple[str, ...]) -> None:
        """Refuses values that stand for other columns than the session's, or in another order."""
        if self.names and not same_columns(names, self.names):
            raise RefusedError(
                Reason.WRONG_LAYOUT,
                "its columns are not the session's, or not in their order, so this round goes on "
                "without it; send the latest invitation, which has them, to sites yet to answer",
            )
        if not self.names and self._dim % len(names):
            raise RefusedError(Reason.WRONG_LAYOUT, "the names do not fit the plan's dim")

    def name_columns(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """The names of the session's columns, which are `names` if it had none."""
        if not self.names and not self._is_fixed:
            if not names or self._dim % len(names):
                raise RefusedError(Reason.WRONG_LAYOUT, "the names do not fit the plan's dim")
            self._state.save_names(names)
            self.names = names
            self._state.log(logging.INFO, "columns named", order=", ".join(names)[:400])
        return self.names


class BaseSession(ABC):
    """What a session has with or without trustees: its terms, its progress and its results."""

    def __init__(self, options: Options, state: ServerState) -> None:
        self.options, self.terms, self._state = options, state.terms, state
        self.progress = state.progress()
        self.results = {published.result.round: published for published in state.results()}
        self.empty_rounds, self.lost_rounds = state.empty_rounds(), state.lost_rounds()
        self.dropouts: Dropouts = state.dropouts()
        self.schema = Schema(options, state)
        self.stages = Stages(options)
        self.slow: set[str] = set()
        """The clients that were present for some round, and were not in time for it."""
        self.unseated: dict[int, frozenset[str]] = {}
        """For each recent round, the connected clients that missed its roll call."""

    @property
    def phase(self) -> Phase:
        return self.progress.phase

    @property
    def opened(self) -> int:
        return self.progress.opened

    @property
    def listed(self) -> int:
        return self.progress.listed

    @property
    def closed(self) -> int:
        return self.progress.closed

    @property
    def is_finished(self) -> bool:
        return self.phase is Phase.OVER

    @property
    def names(self) -> tuple[str, ...]:
        return self.schema.names

    def published(self, number: int) -> Published:
        """The result of round `number`. Raises RefusedError if it has none, or none yet."""
        if not 1 <= number <= self.closed:
            raise RefusedError(Reason.NOT_OPEN, f"round {number} has not closed")
        if number in self.empty_rounds:
            raise EmptyRoundError(number, lost=number in self.lost_rounds)
        if number not in self.results:
            raise RefusedError(
                Reason.NO_RESULT,
                f"round {number} had no upload, or is older than the "
                f"{self.options.keep_results} results that the server keeps",
            )
        return self.results[number]

    def has_lost_site(self, number: int) -> bool:
        """Whether this is a stage whose result has fewer sites than an earlier one's."""
        if not self.stages.are_several or number not in self.results:
            return False
        first = self.results[min(self.results)]
        return self.results[number].result.sites != first.result.sites

    def fingerprint(self, chunks: Sequence[bytes]) -> bytes:
        return fingerprint(self._state.fingerprint_key, chunks)

    @abstractmethod
    def is_counted(self, client_id: str, number: int) -> bool:
        """Whether the kept result of round `number` has this client's upload in it."""

    @abstractmethod
    def next_timer(self, now: float) -> float:
        """When a round may become due even if no client does anything."""

    @abstractmethod
    def log_awaited(self) -> None:
        """Tells the operator who has come, and whom the session is waiting for."""

    @abstractmethod
    def conclude(self) -> None:
        """Reports on a finished session. Raises SessionError if it failed."""

    @abstractmethod
    def headcount(self) -> Headcount:
        """The figures for the metrics. It may be called from another thread."""

    def _pass(self, event: Event) -> None:
        self.progress = self.progress.after(event)

    def _closing_event(self, number: int) -> Event:
        if number == self.terms.plan.rounds:
            return Event.CLOSE_LAST
        return Event.MOVE_ON if number < self.opened else Event.CLOSE

    def _keep(self, number: int, published: Published | None) -> None:
        """Closes round `number` with this result, and forgets the results that are too old."""
        if published is not None and self.stages.sites is not None:
            published = published.naming(sites=self.stages.sites)
        if published is not None and self.terms.periods is not None:
            published = replace(published, result=wire.dated(published.result, self.terms))
        expired = [old for old in self.results if old <= number - self.options.keep_results]
        self._state.save_closing(number, published, expired, self.dropouts)
        self._pass(self._closing_event(number))
        self.unseated.pop(number - self.options.keep_results, None)
        for old in expired:
            del self.results[old]
        if published is None:
            self.empty_rounds.add(number)
        else:
            self.results[number] = published
            figures = published.result.summary()
            figures.pop("sites", None)  # they may be thousands, and the log names any that is lost
            figures.pop("period", None)  # logged as the round opened
            self._state.log(logging.INFO, "round closed", **figures)

    def _upload_log_level(self, number: int) -> int:
        """A line for each upload is of use among a few sites, but not in every step of training."""
        is_few = self.terms.plan.clients <= FEW_CLIENTS
        return logging.INFO if is_few and (number == 1 or self.options.study) else logging.DEBUG

    def _warn_of_slow(self, ids: Iterable[str], number: int) -> None:
        """Names each client the first time that it is too slow for a round."""
        if new := set(ids) - self.slow:
            self.slow |= new
            log.warning(
                "round %d goes on without %s, whose data did not come within the deadline of %g s; "
                "if that keeps happening, raise --deadline or --min-responders",
                *(number, named(new), self.options.deadline),
            )

    def _check_session(self, session_id: bytes) -> None:
        if session_id != self.terms.session_id:
            raise RefusedError(Reason.WRONG_SESSION, "the server is running another session")


class Session(BaseSession):
    """A session whose clients join, are seated on a roster, and share noise with each other."""

    def __init__(self, options: Options, state: ServerState, now: float) -> None:
        super().__init__(options, state)
        self._records = RosterRecords(state)
        not_before = now + (RECONNECT_GRACE if state.resumed else 0.0)
        self.registry = Registry(self.terms.session_id, options.members)
        for entry in self._records.entries("client"):
            self.registry.restore(entry)
        self.roll_call = RollCall(options, self.terms, self.registry, now, not_before)
        self.roster: Roster | None = None
        self.round: Round | None = None
        if self.stages.are_several and self.results:
            self.stages.sites = frozenset(self.results[max(self.results)].receipts)
            for number, published in self.results.items():  # format 3 did not name them
                self.results[number] = published.naming(sites=published.receipts)
        self._resume(not_before)

    def join(self, session_id: bytes, enrolment: Enrolment, token: bytes) -> None:
        """Admits a client with its key. The same request again changes nothing."""
        self._check_session(session_id)
        if (entry := self.registry.check(enrolment, token)) is None:
            return
        joined, plan = self.registry.admitted, self.terms.plan
        if self.opened and self.stages.are_several:
            raise RefusedError(
                Reason.ROSTER_CLOSED,
                "the study has begun, and its later stages take only the sites of the first",
            )
        if not self.terms.live and (self.opened or joined >= plan.clients):
            raise RefusedError(Reason.ROSTER_CLOSED, "the roster is closed")
        if self.opened == plan.rounds:
            raise RefusedError(Reason.ROSTER_CLOSED, "the session's last round has begun")
        if joined >= self.options.max_clients:
            raise RefusedError(Reason.ROSTER_CLOSED, f"the server's limit is {joined} clients")
        self._records.save_entry(entry)
        self.registry.add(entry)
        self._state.log(
            logging.INFO if plan.clients <= FEW_CLIENTS else logging.DEBUG,
            "client joined",
            client=enrolment.client_id,
            joined=joined + 1,
            clients=plan.clients,
        )

    def leave(self, client_id: str, now: float) -> None:
        """Forgets a client that has not uploaded, so that its id and its place are free again."""
        live, current = self.terms.live, self.round
        if self.opened and (not live or self.stages.are_several):
            raise RefusedError(Reason.ROSTER_CLOSED, "the roster is fixed, with this client's key")
        if any(client_id in it.receipts for it in (current, *self.results.values()) if it):
            raise RefusedError(Reason.CONFLICT, "the client has uploaded, so its id stays taken")
        is_seated = current is not None and current.seats(client_id)
        # The first roll call waits until n have joined, but not for one of them to come back.
        has_come = live and not self.opened and len(self.registry.gone) < self.terms.plan.clients
        self._records.save_leaving(self.registry.remove(client_id), is_kept=is_seated or has_come)
        self.roll_call.withdraw(client_id)
        if has_come:
            self.registry.gone.add(client_id)
        if current is not None and is_seated:
            current.vacate(client_id, now)
        self._state.log(logging.DEBUG, "client left", client=client_id)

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
        if current is None or self.phase is not Phase.COLLECTING:
            raise late(claim.round)
        self.stages.check(claim.client_id)
        current.check(claim, now)
        if claim.layout_digest != self.schema.digest:
            raise RefusedError(Reason.WRONG_LAYOUT)
        return None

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
        self._records.save_upload(claim.client_id, payload)
        self.round.count(claim.client_id, payload)
        level = self._upload_log_level(claim.round)
        self._state.log(level, "upload counted", client=claim.client_id, round=claim.round)
        return self.round

    def accept_upload(self, claim: UploadClaim, chunks: Sequence[bytes], now: float) -> None:
        """Counts an upload and adds it up, in one go."""
        if current := self.count_upload(claim, Payload(chunks, self.fingerprint(chunks)), now):
            current.add_up()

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
        return self._closing_time(self.round) if self.round else self.roll_call.next_timer(now)

    def clients_to_seat(self, now: float) -> Sequence[Enrolment] | None:
        """The next round's clients, if it is due. Raises SessionError if too few joined."""
        if self.phase is not Phase.WAITING:
            return None
        if (sites := self.stages.sites) is None:
            if self.stages.are_several and self.closed:
                raise no_uploads(1)
            return self.roll_call.due(self.opened + 1, self.roster, now)
        assert self.roster is not None
        if self.terms.live and len(sites) >= self.roll_call.quorum:
            # A roster without an earlier stage's dropouts has none of their noise left over.
            return [seat for seat in self.roster.seats if seat.client_id in sites]
        return self.roster.seats

    def open(self, roster: Roster, now: float) -> None:
        self._pass(Event.OPEN)
        number, plan = self.opened, roster.plan
        self._records.save_opening(number, None if roster is self.roster else roster)
        self.roster = roster
        self.round = self._new_round(roster, now)
        if self.terms.live and not self.stages.is_later:
            if unseated := frozenset(self.roll_call.connected - roster.positions.keys()):
                self.unseated[number] = unseated
            self._warn_of_slow(unseated, number)
        self.roll_call.round_opened(roster.ids, now)
        self._state.log(
            logging.INFO, "round opened", round=number, clients=plan.clients, degree=plan.degree
        )

    def round_to_close(self, now: float) -> Round | None:
        """The open round, if it is over. From then on it takes no upload."""
        if self.round is None or now < self._closing_time(self.round):
            return None
        self._pass(Event.STOP_UPLOADS)
        return self.round

    def close(self, published: Published | None, now: float) -> None:
        """Ends the round. Raises SessionError if it has no result and the session needs one."""
        assert self.round is not None
        current, self.round = self.round, None
        self.dropouts = self.dropouts.after(current.size, len(current.receipts))
        if not self.stages.is_later:
            self._warn_of_slow(current.awaited & self.roll_call.connected, current.number)
        self.stages.go_on_with(current.number, current.receipts)
        self._keep(current.number, published)
        self.roll_call.round_closed(now)
        if published is not None:
            return
        may_be_empty = self.stages.is_later if self.stages.are_several else self.terms.live
        if not may_be_empty:
            raise no_uploads(current.number)
        log.warning(str(no_uploads(current.number)))

    def is_counted(self, client_id: str, number: int) -> bool:
        return client_id in self.results[number].receipts

    def headcount(self) -> Headcount:
        current, roll_call = self.round, self.roll_call
        uploads = len(current.receipts) if current else 0
        return Headcount(
            len(self.registry.entries), roll_call.size, len(roll_call.waiting), uploads
        )

    def log_awaited(self) -> None:
        if (current := self.round) is not None and self.stages.is_later:
            self.stages.log_awaited(current.number, current.awaited)
        elif current is not None:
            come, awaited = named(current.receipts), named(current.awaited)
            log.info("round %d has uploads from %s; waiting for %s", current.number, come, awaited)
        else:
            come = named(self.roll_call.waiting if self.terms.live else self.registry.ids)
            awaited = self.roll_call.awaited()
            log.info(
                "round %d has not opened: it has %s; waiting for %s", self.opened + 1, come, awaited
            )

    def conclude(self) -> None:
        if self.dropouts.seats:
            log.info(str(self.dropouts))
        if advice := self.dropouts.advice(self.terms.plan.expected_dropout_rate):
            log.warning(advice)
        may_end_empty = self.terms.live or self.stages.is_later
        needs_last_result = not may_end_empty or len(self.empty_rounds) == self.closed
        if needs_last_result and self.closed not in self.results:
            raise no_uploads(self.closed)

    def _new_round(self, roster: Roster, now: float) -> Round:
        """The round `opened`."""
        sites = self.stages.sites
        closes_at = now + self.options.deadline if sites is None else self.stages.closing_time(now)
        return Round(self.opened, roster, self.options.estimator, closes_at, sites)

    def _closing_time(self, current: Round) -> float:
        options = self.options
        if current.is_complete:
            return -math.inf
        if (grace := options.grace_seconds) == math.inf or self.stages.is_later:
            return current.closes_at
        is_short = len(current.receipts) < current.roster.plan.min_responders
        if is_short and options.study and options.grace is None:  # its sites may be taking turns
            return current.closes_at
        gone_since = max(self.roll_call.gone_since(current.awaited), current.last_left_at)
        return min(current.closes_at, gone_since + grace)

    def _resume(self, now: float) -> None:
        """Takes up the stored roster and open round. Between live rounds, neither is needed."""
        left = {entry.enrolment.client_id: entry for entry in self._records.entries("left")}
        is_open = self.phase is Phase.COLLECTING
        if not self.opened:
            self.registry.gone = left.keys() - self.registry.entries.keys()
        elif is_open or not self.terms.live or self.stages.is_later:
            self.roster = self._records.roster(self.registry.entries | left)
        if self.roster is None or not is_open:
            return
        self.round = self._new_round(self.roster, now)
        for client_id in left:
            self.round.vacate(client_id, now)
        for client_id, payload in self._records.uploads():
            self.round.count(client_id, payload)
            self.round.add_up()


def no_uploads(number: int) -> SessionError:
    return SessionError(f"no client uploaded before the deadline, so round {number} has no result")
