"""The server's protocol logic with trustees: their keys, the uploads, one list, and the answers.

As in `session.py`, nothing here reads a clock or waits for a disk, each change is noted in the
`ServerState`, and a refusal changes nothing. An upload is added to the round's sum as it comes.
All that stays of it is its key, until the round closes, and 16 bytes that stop a repeat.

Each round has a panel of trustees, and needs an answer from every one of them. A round that lacks
one at `trustee_deadline` is given up, and later rounds go on with those that remain.
"""

import hashlib
import logging
import math
import struct
from collections.abc import Collection, Iterable

from cordp_common.errors import Reason, RefusedError, SessionError
from cordp_common.limits import id_fault
from cordp_common.masking.binding import Binding, Panel, caller_claim, upload_claim
from cordp_common.masking.keys import KEY_BYTES
from cordp_common.transport.messages import Upload
from cordp_server.options import Options
from cordp_server.progress import Event, Phase
from cordp_server.roll_call import FEW_CLIENTS, named
from cordp_server.round import Published, UploadClaim, late
from cordp_server.session import RECONNECT_GRACE, BaseSession, Headcount, no_uploads
from cordp_server.state import ServerState
from cordp_server.tally import TrusteeTally, check_answer_size, check_size
from cordp_server.trustee_records import TrusteeRecords
from cordp_server.trustee_round import Receipts, TrusteeRound
from cordp_server.trustees import Trustees

log = logging.getLogger("cordp.server")

# What is stored of an upload: a tag for the client's id, a receipt for the bytes, and the key.
_ARRIVAL = struct.Struct(f"<QQ{KEY_BYTES}s")
_RECEIPT_BYTES = 8


class TrusteeSession(BaseSession):
    """A session whose clients upload without joining, and whose trustees cancel their noise."""

    def __init__(self, options: Options, state: ServerState, now: float) -> None:
        super().__init__(options, state)
        assert options.trustees is not None
        self._records = TrusteeRecords(state)
        self.binding = Binding(self.terms, options.trustees)
        may_replace = options.trustee_deadline is not None
        self.trustees = Trustees(self.binding, state, may_replace=may_replace)
        self._counted = {number: Receipts(self._records.counted(number)) for number in self.results}
        self._tagger = hashlib.blake2b(digest_size=8, key=state.fingerprint_key, person=b"id")
        self._first_uploaders = self._records.ids("site")
        """Round 1's uploaders, if later stages need them or they are few."""
        if self.listed:
            self.stages.go_on_with(self.listed, self._first_uploaders)
        for number, published in self.results.items():  # format 3 named nobody, and lost nobody
            sites = self.stages.sites or ()
            self.results[number] = published.naming(sites=sites, panel=self.binding.ids)
        self._callers = set(self._first_uploaders)
        """Among a few clients, those that have made any call, so that the log can name them."""
        start = now + RECONNECT_GRACE if state.resumed else now
        self._join_by = self._trustees_due(start)
        self.rounds: dict[int, TrusteeRound] = {}
        """Those that have opened and not closed. Only by the clock can there be several."""
        self._resume(start)

    @property
    def round(self) -> TrusteeRound | None:
        """The oldest round that has not closed, which is the one that `phase` speaks of."""
        return self.rounds.get(self.closed + 1)

    @property
    def panel(self) -> Panel | None:
        """That of the round which awaits answers, or else of the latest to open."""
        if self.phase is Phase.SUMMING and self.round is not None:
            return self.round.panel
        return self.trustees.panel

    @property
    def awaited_trustees(self) -> list[str]:
        """Those without which the session does not go on, for now."""
        if self.phase is Phase.WAITING:
            return self.trustees.unjoined or sorted(self.trustees.away)
        if self.phase is Phase.SUMMING and self.round is not None:
            return self.round.unanswered
        return []

    def authenticate(self, session_id: bytes, name: str, token: bytes, *, is_trustee: bool) -> None:
        """Refuses a caller that is not the trustee, or the member, that it claims to be."""
        self.check_caller(session_id, name)
        listed = self.binding.trustees if is_trustee else self.options.members
        claim = caller_claim(session_id, name, is_trustee=is_trustee)
        if listed is not None and not listed.has_signed(name, claim, token):
            raise _not_listed(name, "trustees" if is_trustee else "members")
        if not is_trustee:
            self._note_caller(name)

    def check_caller(self, session_id: bytes, name: str) -> None:
        """Refuses another session or an impossible id. It proves nothing about the caller."""
        self._check_session(session_id)
        if fault := id_fault(name):
            raise RefusedError(Reason.MALFORMED, fault)

    def seats(self, name: str, *, is_trustee: bool) -> bool:
        """Whether the newest round takes this client's upload, or this trustee's answer is due."""
        if (current := self._round_of(is_trustee)) is None:
            return False
        if is_trustee:
            return self.phase is Phase.SUMMING and name in self._silent(current)
        return not self._is_stopped(current) and self.stages.admits(name)

    def has_uploaded(self, name: str, *, is_trustee: bool) -> bool:
        """Whether that round has this client's upload, or this trustee's answer."""
        if (current := self._round_of(is_trustee)) is None:
            return False
        return name in current.answers if is_trustee else not self._absent(current, [name])

    def open_panels(self, now: float) -> list[tuple[int, int, Panel]]:
        """The rounds that take uploads, as runs from a first to a last with the same panel."""
        runs: list[tuple[int, int, Panel]] = []
        for number, current in self.rounds.items():
            if self._takes_uploads(current, now):
                first = number
                if runs and runs[-1][1] == number - 1 and runs[-1][2].keys == current.panel.keys:
                    first, _, _ = runs.pop()
                runs.append((first, number, current.panel))
        return runs

    def is_counted(self, client_id: str, number: int) -> bool:
        return self._counted[number].get(self._tag(client_id)) is not None

    def check_upload(self, claim: UploadClaim, now: float) -> None:
        """Refuses a header that cannot succeed, before its data is taken in."""
        if claim.is_trustee:
            self._check_answer(claim)
        else:
            self._check_upload(claim, self._tag_of(claim), now)

    def vet(self, claim: UploadClaim, payload: bytes) -> bytes:
        """Checks an upload's size and a member's signature, and returns its fingerprint.

        It changes nothing, so it may run in a thread.
        """
        if len(payload) != claim.size:
            raise RefusedError(
                Reason.WRONG_SIZE, f"the upload has {len(payload)} of {claim.size} bytes"
            )
        if (members := self.options.members) is not None and not claim.is_trustee:
            if not 1 <= claim.round <= self.terms.plan.rounds:
                raise _not_open(claim.round)
            upload = Upload(
                round=claim.round,
                session_digest=claim.session_digest,
                payload=payload,
                public_key=claim.public_key,
            )
            signed = upload_claim(claim.client_id, upload, claim.layout_digest)
            if not members.has_signed(claim.client_id, signed, claim.signature):
                raise _not_listed(claim.client_id, "members")
        return self.fingerprint([claim.public_key, payload])

    def count(self, claim: UploadClaim, payload: bytes, fingerprint: bytes, now: float) -> bool:
        """Counts an upload or an answer that `vet` passed. False if it was counted before."""
        if claim.is_trustee:
            return self._count_answer(claim, payload, fingerprint)
        name, tag = claim.client_id, self._tag_of(claim)
        receipt = int.from_bytes(fingerprint[:_RECEIPT_BYTES], "little")
        if (earlier := self._check_upload(claim, tag, now)) is not None:
            if receipt != earlier:
                raise RefusedError(Reason.CONFLICT)
            return False
        current = self.rounds[claim.round]
        before = current.responders
        current.add(tag, receipt, claim.public_key, payload)
        self.schema.declare(())
        if claim.names:
            self.schema.name_columns(claim.names)
        record = _ARRIVAL.pack(tag, receipt, claim.public_key)
        self._records.save_arrival(current.number, before, record, current.tally.total)
        self._start_deadline(current, now)
        if not name:  # nothing else is kept of a device, and nothing is logged
            return True
        if current.number == 1 and (self._is_few or self.stages.are_several):
            self._first_uploaders.add(name)
            self._records.save_id("site", name)
        self._note_caller(name)
        self._state.log(
            self._upload_log_level(current.number),
            "upload counted",
            client=name,
            round=current.number,
            uploads=current.responders,
        )
        return True

    def key_list(self, number: int) -> bytes:
        """The one list of round `number`, which every trustee is sent."""
        current = self._listed_round(number)
        if current is None:
            raise RefusedError(Reason.LATE, f"round {number} has closed")
        assert current.key_list is not None
        return current.key_list

    def is_due_to_open(self, now: float) -> bool:
        return self.phase is Phase.WAITING and self._has_panel(now)

    def is_due_to_list(self, now: float) -> bool:
        if (current := self.round) is None or self.phase is not Phase.COLLECTING:
            return False
        return now >= self._closing_time(current)

    @property
    def is_answered(self) -> bool:
        return self.round is not None and not self.round.unanswered

    def is_due_to_give_up(self, now: float) -> bool:
        """Whether the listed round will have no result.

        It waits beyond its deadline if no later round could open either, as it may yet be answered.
        """
        if (current := self.round) is None or self.phase is not Phase.SUMMING or self.is_answered:
            return False
        if not current.responders:
            return True
        is_overdue = now >= self._answers_due(current)
        return is_overdue and self.trustees.can_do_without(self._silent(current))

    def next_timer(self, now: float) -> float:
        current = self.round
        if current is not None and self.phase is Phase.COLLECTING:
            return self._closing_time(current)
        due = self._join_by if current is None else current.answers_by
        return due if due > now else math.inf  # after that, only a trustee's call changes anything

    def open(self, now: float) -> None:
        self._pass(Event.OPEN)
        self._state.save_opening(self.opened)
        number, panel = self.opened, self._next_panel()
        self.rounds[number] = current = self._new_round(
            number, panel, TrusteeTally(panel.plan), now
        )
        self._state.log(logging.INFO, "round opened", round=number, clients=current.size)

    def list_round(self, now: float) -> None:
        """From now on the open round takes no upload, and its list is fixed."""
        current = self.round
        assert current is not None
        self._pass(Event.STOP_UPLOADS)
        self._records.save_listing(current.number)
        current.answers_by = self._trustees_due(now)
        self._go_on_without_absent(current)
        if current.responders:
            self._state.log(
                logging.INFO if current.number == 1 or self.options.study else logging.DEBUG,
                f"round {current.number} takes no more uploads, and has {current.responders}; "
                f"waiting for the trustees {named(current.panel.ids)}",
            )

    def close(self, published: Published, receipts: Receipts) -> None:
        """Ends the round with its result, once all of its panel have answered."""
        number = self._end_round(published)
        self._records.save_counted(number, receipts.packed)
        self._counted[number] = receipts

    def give_up(self) -> None:
        """Ends the round with no result, and deletes its sum. Its clients have spent it."""
        current = self.round
        assert current is not None
        number, why = self._end_round(None), str(no_uploads(current.number))
        if current.responders:
            self.trustees.leave_out(self._silent(current))
            self.lost_rounds.add(number)
            self._state.save_lost(number)
            why = (
                f"round {number} has no result, because {named(current.unanswered)} did not "
                f"answer within the --trustee-deadline of {self.options.trustee_deadline:g} s"
            )
        self._state.log(logging.WARNING, why)

    def conclude(self) -> None:
        """There is nothing to report, as dropouts add no noise. It fails if it has no result."""
        if len(self.empty_rounds) == self.closed:
            raise SessionError("no round has a result, because a trustee did not answer in time")

    def headcount(self) -> Headcount:
        current, unanswered = self.round, self.listed - self.closed
        uploads = current.responders if current else 0
        return Headcount(len(self.trustees.keys), 0, 0, uploads, unanswered)

    def log_awaited(self) -> None:
        awaited = self.awaited_trustees
        if (current := self.round) is None:
            log.warning(
                "round %d has not opened; waiting for the trustees %s to join; %s",
                *(self.opened + 1, named(awaited), self._way_out(awaited)),
            )
        elif self.phase is Phase.SUMMING:
            log.warning(
                "round %d has no result until every trustee has answered; waiting for %s; %s",
                *(current.number, named(awaited), self._way_out(self._silent(current))),
            )
        elif self.stages.sites is not None:
            self.stages.log_awaited(current.number, self._absent(current, self.stages.sites))
        else:
            self._log_awaited_clients(current)

    def _log_awaited_clients(self, current: TrusteeRound) -> None:
        members, needed = self.options.members, self.terms.plan.min_responders
        known = set(members.ids) if members and len(members) <= FEW_CLIENTS else self._callers
        absent = self._absent(current, known)
        come = f" ({named(known - absent)})" if known else ""
        unnamed = current.size - current.responders - len(absent)
        log.log(
            logging.WARNING if current.responders < needed else logging.INFO,  # that has no limit
            "round %d has %d of %d uploads%s, and needs %d; waiting for %s",
            *(current.number, current.responders, current.size, come, needed),
            named(absent, unnamed),
        )

    def _way_out(self, missing: Collection[str]) -> str:
        """How a wait for these trustees may end."""
        if (deadline := self.options.trustee_deadline) is None:
            way = "--trustee-deadline, which a restart may add, goes on without a lost trustee"
        else:
            way = f"the --trustee-deadline is {deadline:g} s"
        if self.trustees.can_do_without(missing):
            return way
        return f"{way}, but {self.trustees.shortfall(missing)}"

    def _round_of(self, is_trustee: bool) -> TrusteeRound | None:
        return self.round if is_trustee else self.rounds.get(self.opened)

    def _has_panel(self, now: float) -> bool:
        unjoined = self.trustees.unjoined
        return (not unjoined or now >= self._join_by) and self.trustees.can_do_without(unjoined)

    def _next_panel(self) -> Panel:
        """Fixes the panel of round `opened`."""
        self.trustees.leave_out(self.trustees.unjoined)
        before, panel = self.trustees.panel, self.trustees.next_panel()
        if not panel.is_whole and (before is None or before.ids != panel.ids):
            self._state.log(
                logging.WARNING,
                f"round {self.opened} goes on with the trustees {named(panel.ids)}, and so "
                f"with more noise, until {named(self.trustees.away)} can be taken back",
            )
        return panel

    def _go_on_without_absent(self, current: TrusteeRound) -> None:
        if (sites := self.stages.sites) is not None:
            uploaders = sites - self._absent(current, sites)
            for name in self.stages.go_on_with(current.number, uploaders):
                self._records.drop_id("site", name)
        else:
            self.stages.go_on_with(current.number, self._first_uploaders)
            if current.responders < current.size:
                self._warn_of_slow(self._absent(current, self._callers), current.number)

    def _silent(self, current: TrusteeRound) -> list[str]:
        """Those that owe an answer. One that has joined afresh cannot give it, but is not gone."""
        return [name for name in current.unanswered if self.trustees.sits(name, current.panel)]

    def _trustees_due(self, now: float) -> float:
        deadline = self.options.trustee_deadline
        return math.inf if deadline is None else now + deadline

    def _answers_due(self, current: TrusteeRound) -> float:
        return current.answers_by

    def _is_stopped(self, current: TrusteeRound) -> bool:
        return current.number <= self.listed

    def _takes_uploads(self, current: TrusteeRound, now: float) -> bool:
        return not self._is_stopped(current) and now < self._closing_time(current)

    def _too_late(self, number: int, now: float) -> RefusedError:
        return late(number)

    def _closing_time(self, current: TrusteeRound) -> float:
        if current.responders >= current.size:
            return -math.inf
        return current.closes_at if self.stages.is_later or self._has_quorum(current) else math.inf

    def _end_round(self, published: Published | None) -> int:
        current = self.rounds.pop(self.closed + 1)
        self.dropouts = self.dropouts.after(current.size, current.responders)
        self._keep(current.number, published)
        for old in self._counted.keys() - self.results.keys():
            if old <= current.number:
                del self._counted[old]
        return current.number

    @property
    def _is_few(self) -> bool:
        return self.terms.plan.clients <= FEW_CLIENTS

    def _tag(self, client_id: str) -> int:
        """Stands for an id. It is keyed with a secret, so nobody can choose ids that collide."""
        tagger = self._tagger.copy()
        tagger.update(client_id.encode())
        return int.from_bytes(tagger.digest(), "little")

    def _tag_of(self, claim: UploadClaim) -> int:
        """Stands for the sender: its id, or a device's key. No id has a line break."""
        return self._tag(claim.client_id or "\n" + claim.public_key.hex())

    def _note_caller(self, name: str) -> None:
        if self._is_few and len(self._callers) < 2 * FEW_CLIENTS:
            self._callers.add(name)

    def _absent(self, current: TrusteeRound, ids: Iterable[str]) -> set[str]:
        return {name for name in ids if current.receipts.get(self._tag(name)) is None}

    def _has_quorum(self, current: TrusteeRound) -> bool:
        return not self.stages.is_later and current.responders >= self.terms.plan.min_responders

    def _start_deadline(self, current: TrusteeRound, now: float) -> None:
        if current.closes_at == math.inf and self._has_quorum(current):
            current.closes_at = now + self.options.deadline

    def _check_upload(self, claim: UploadClaim, tag: int, now: float) -> int | None:
        """Refuses a client's header that cannot succeed. For a retry, returns the first receipt."""
        if not 1 <= claim.round <= self.opened:
            raise _not_open(claim.round)
        check_size(self.terms.plan, claim.size)
        current = self.rounds.get(claim.round)
        receipts = self._counted.get(claim.round) if current is None else current.receipts
        if receipts is not None and (earlier := receipts.get(tag)) is not None:
            return earlier
        if current is None or not self._takes_uploads(current, now):
            raise self._too_late(claim.round, now)
        self.stages.check(claim.client_id)
        if claim.session_digest != current.keys_digest:
            raise RefusedError(Reason.WRONG_SESSION, "the upload is for other trustees' keys")
        if claim.layout_digest != self.schema.digest:
            raise RefusedError(Reason.WRONG_LAYOUT)
        if claim.names:
            self.schema.check_names(claim.names)
        return None

    def _listed_round(self, number: int) -> TrusteeRound | None:
        """Round `number` if it awaits answers, or None if it has closed."""
        if 1 <= number <= self.closed:
            return None
        current = self.round
        if current is None or number != self.listed or current.key_list is None:
            raise RefusedError(Reason.NOT_OPEN, f"round {number} has no list yet")
        return current

    def _check_answer(self, claim: UploadClaim) -> TrusteeRound | None:
        check_answer_size(self.terms.plan, claim.size)
        current = self._listed_round(claim.round)
        if current is None:
            return None
        if claim.session_digest != current.list_digest:
            raise RefusedError(Reason.WRONG_SESSION, "the answer is for another list")
        name = claim.client_id
        if name not in current.answers and not self.trustees.sits(name, current.panel):
            raise RefusedError(Reason.LATE, f"round {claim.round} goes on without this trustee")
        return current

    def _count_answer(self, claim: UploadClaim, payload: bytes, fingerprint: bytes) -> bool:
        name = claim.client_id
        if (current := self._check_answer(claim)) is None:  # it has closed, with or without this
            return False
        if name in current.answers:
            if current.answers[name] != fingerprint:
                raise RefusedError(Reason.CONFLICT)
            return False
        current.tally.add_answer(payload)
        current.answers[name] = fingerprint
        self._records.save_answer(current.number, name, fingerprint, current.tally.total)
        self._state.log(
            logging.INFO if current.number == 1 or self.options.study else logging.DEBUG,
            "trustee answered",
            trustee=name,
            round=current.number,
        )
        return True

    def _new_round(
        self, number: int, panel: Panel, tally: TrusteeTally, now: float
    ) -> TrusteeRound:
        sites, size = self.stages.sites, self.terms.plan.clients
        if sites is not None:
            size = len(sites)
        elif self.options.members is not None:  # nobody else can come
            size = min(size, len(self.options.members))
        current = TrusteeRound(number, panel, self.options.estimator, size, tally)
        if sites is not None:
            current.closes_at = self.stages.closing_time(now)
        return current

    def _resume(self, now: float) -> None:
        """Takes up the stored round, with its own panel. A deadline that ran starts again."""
        if self.phase in (Phase.COLLECTING, Phase.SUMMING):
            assert self.trustees.panel is not None
            self.rounds[self.opened] = self._read_round(self.opened, self.trustees.panel, now)
            self._resume_answers(now)

    def _read_round(self, number: int, panel: Panel, now: float) -> TrusteeRound:
        receipts, keys = {}, []
        for records in self._records.arrivals(number):
            for tag, receipt, key in _ARRIVAL.iter_unpack(records):
                receipts[tag] = receipt
                keys.append(key)
        total = self._records.total(number) if keys else None
        current = self._new_round(number, panel, TrusteeTally(panel.plan, total, keys), now)
        current.receipts = receipts
        self._start_deadline(current, now)
        return current

    def _resume_answers(self, now: float) -> None:
        if self.phase is Phase.SUMMING:
            current = self.rounds[self.listed]
            current.answers, current.answers_by = self._records.answers(), self._trustees_due(now)
            current.sort_keys()


def _not_open(number: int) -> RefusedError:
    return RefusedError(Reason.NOT_OPEN, f"round {number} has not opened")


def _not_listed(name: str, role: str) -> RefusedError:
    return RefusedError(
        Reason.NOT_A_MEMBER,
        f"the server admits only its {role}, and {name!r} did not prove to be one; "
        "check --id and --identity",
    )
