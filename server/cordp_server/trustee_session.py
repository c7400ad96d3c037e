"""The server's protocol logic with trustees: their keys, the uploads, one list, and the answers.

As in `session.py`, nothing here reads a clock or waits for a disk, each change is noted in the
`ServerState`, and a refusal changes nothing. An upload is added to the round's sum as it comes.
All that stays of it is its key, until the round closes, and 16 bytes that stop a repeat.
"""

import hashlib
import logging
import math
import struct
from collections.abc import Iterable
from typing import Self

import numpy as np

from cordp_common.errors import Reason, RefusedError
from cordp_common.limits import id_fault
from cordp_common.masking.binding import Binding, caller_claim, upload_claim
from cordp_common.masking.keys import KEY_BYTES, public_key_fault
from cordp_common.planning.estimators import Estimator
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Enrolment, Upload
from cordp_server.options import Options
from cordp_server.progress import Event, Phase
from cordp_server.roll_call import FEW_CLIENTS, named
from cordp_server.round import Published, UploadClaim, late
from cordp_server.session import RECONNECT_GRACE, BaseSession, Headcount
from cordp_server.state import ServerState
from cordp_server.tally import TrusteeTally, check_answer_size, check_size
from cordp_server.trustee_records import TrusteeRecords

log = logging.getLogger("cordp.server")

# What is stored of an upload: a tag for the client's id, a receipt for the bytes, and the key.
_ARRIVAL = struct.Struct(f"<QQ{KEY_BYTES}s")
_RECEIPT_BYTES = 8


class Receipts:
    """The receipts of a closed round by tag, as two sorted arrays: 16 bytes for each upload."""

    def __init__(self, packed: bytes) -> None:
        self.packed = packed
        self._tags, self._receipts = np.frombuffer(packed, "<u8").reshape(2, -1)

    @classmethod
    def of(cls, receipts: dict[int, int]) -> Self:
        parts = (receipts.keys(), receipts.values())
        table = np.array([np.fromiter(part, "<u8", len(receipts)) for part in parts])
        return cls(table[:, np.argsort(table[0])].tobytes())

    def get(self, tag: int) -> int | None:
        at = int(self._tags.searchsorted(np.uint64(tag)))
        is_found = at < self._tags.size and int(self._tags[at]) == tag
        return int(self._receipts[at]) if is_found else None


class TrusteeRound:
    """An open round, which takes `size` uploads at most. `sort_keys` and `publish` are slow."""

    def __init__(
        self, number: int, plan: Plan, estimator: Estimator, size: int, tally: TrusteeTally
    ) -> None:
        self.number, self.size, self.tally = number, size, tally
        self.closes_at = math.inf
        self.receipts: dict[int, int] = {}
        """Each upload's receipt, by the tag of its client's id."""
        self.answers: dict[str, bytes] = {}
        """Each answer's fingerprint, by the trustee's id."""
        self.key_list: bytes | None = None
        self.list_digest = b""
        self._plan, self._estimator = plan, estimator

    @property
    def responders(self) -> int:
        return len(self.receipts)

    def sort_keys(self) -> None:
        """Makes the trustees' list. Call it only once no upload can be counted."""
        keys = self.tally.key_list()
        self.list_digest, self.key_list = hashlib.sha256(keys).digest(), keys

    def publish(self) -> tuple[Published, Receipts]:
        """The result, and who is in it. Call it only once every trustee has answered."""
        result = self.tally.decode(self.number, self._estimator)
        return Published.of(self._plan, result, self.tally.total, {}), Receipts.of(self.receipts)


class TrusteeSession(BaseSession):
    """A session whose clients upload without joining, and whose trustees cancel their noise."""

    def __init__(self, options: Options, state: ServerState, now: float) -> None:
        super().__init__(options, state)
        assert options.trustees is not None
        self._records = TrusteeRecords(state)
        self.binding = Binding(self.terms, options.trustees)
        self._keys = {key.client_id: key for key in self._records.trustee_keys()}
        self._keys_digest = b""
        self._counted = {number: Receipts(self._records.counted(number)) for number in self.results}
        self._tagger = hashlib.blake2b(digest_size=8, key=state.fingerprint_key, person=b"id")
        self._first_uploaders = self._records.ids("site")
        """Round 1's uploaders, if later stages need them or they are few."""
        if self.listed:
            self.stages.go_on_with(self._first_uploaders)
        self._callers = set(self._first_uploaders)
        """Among a few clients, those that have made any call, so that the log can name them."""
        self.round: TrusteeRound | None = None
        if self.phase in (Phase.COLLECTING, Phase.SUMMING):
            self._resume(now + RECONNECT_GRACE)

    @property
    def trustee_keys(self) -> tuple[Enrolment, ...]:
        """The trustees' signed keys by place. They are all there once a round has opened."""
        return tuple(self._keys[name] for name in self.binding.ids)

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

    def join(self, key: Enrolment) -> None:
        """Takes a trustee's key for the session. Until round 1 opens, it may send a new one."""
        name = key.client_id
        if not self.binding.vouches_for(key):
            raise RefusedError(
                Reason.NOT_A_MEMBER,
                f"trustee {name!r} has not signed its key for the server's plan and trustees "
                "file; do all parties hold the same file?",
            )
        if name in self._keys and self._keys[name].public_key == key.public_key:
            return
        if self.opened:
            raise RefusedError(
                Reason.CONFLICT,
                f"trustee {name!r} joined with another key, which clients have been given; "
                "only the --state that it joined with can go on",
            )
        if fault := public_key_fault(key.public_key):
            raise RefusedError(Reason.BAD_KEY, fault)
        if any(other.public_key == key.public_key for other in self._keys.values()):
            raise RefusedError(Reason.BAD_KEY, "another trustee has this public key")
        self._records.save_trustee_key(key)
        self._keys[name] = key
        counts = {"joined": len(self._keys), "trustees": len(self.binding.ids)}
        self._state.log(logging.INFO, "trustee joined", trustee=name, **counts)

    def seats(self, name: str, *, is_trustee: bool) -> bool:
        """Whether the open round takes this client's upload, or awaits this trustee's answer."""
        if (current := self.round) is None:
            return False
        if is_trustee:
            return self.phase is Phase.SUMMING and name not in current.answers
        return self.phase is Phase.COLLECTING and self.stages.admits(name)

    def has_uploaded(self, name: str, *, is_trustee: bool) -> bool:
        """Whether the open round has this client's upload, or this trustee's answer."""
        if (current := self.round) is None:
            return False
        return name in current.answers if is_trustee else self._tag(name) in current.receipts

    def is_counted(self, client_id: str, number: int) -> bool:
        return self._counted[number].get(self._tag(client_id)) is not None

    def check_upload(self, claim: UploadClaim, now: float) -> None:
        """Refuses a header that cannot succeed, before its data is taken in."""
        if claim.is_trustee:
            self._check_answer(claim)
        else:
            self._check_upload(claim, self._tag(claim.client_id), now)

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
        name, tag = claim.client_id, self._tag(claim.client_id)
        receipt = int.from_bytes(fingerprint[:_RECEIPT_BYTES], "little")
        if (earlier := self._check_upload(claim, tag, now)) is not None:
            if receipt != earlier:
                raise RefusedError(Reason.CONFLICT)
            return False
        current = self.round
        assert current is not None
        current.tally.add(claim.public_key, payload)
        self.schema.declare(())
        if claim.names:
            self.schema.name_columns(claim.names)
        record = _ARRIVAL.pack(tag, receipt, claim.public_key)
        self._records.save_arrival(current.responders, record, current.tally.total)
        current.receipts[tag] = receipt
        self._start_deadline(current, now)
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

    @property
    def is_due_to_open(self) -> bool:
        return self.phase is Phase.WAITING and len(self._keys) == len(self.binding.ids)

    def is_due_to_list(self, now: float) -> bool:
        return now >= self.next_timer(now)

    @property
    def is_answered(self) -> bool:
        return self.round is not None and len(self.round.answers) == len(self.binding.ids)

    def next_timer(self, now: float) -> float:
        if (current := self.round) is None or self.phase is not Phase.COLLECTING:
            return math.inf
        if current.responders == current.size:
            return -math.inf
        return current.closes_at if self._has_quorum(current) else math.inf

    def open(self) -> None:
        self._pass(Event.OPEN)
        self._state.save_opening(self.opened)
        self.round = current = self._new_round(TrusteeTally(self.terms.plan))
        self._state.log(logging.INFO, "round opened", round=current.number, clients=current.size)

    def list_round(self) -> None:
        """From now on the open round takes no upload, and its list is fixed."""
        current = self.round
        assert current is not None
        self._pass(Event.STOP_UPLOADS)
        self._records.save_listing(current.number)
        if not self.stages.is_later and current.responders < current.size:
            self._warn_of_slow(self._absent(current, self._callers), current.number)
        self.stages.go_on_with(self._first_uploaders)
        self._state.log(
            logging.INFO if current.number == 1 or self.options.study else logging.DEBUG,
            f"round {current.number} takes no more uploads, and has {current.responders}; "
            f"waiting for the trustees {named(self.binding.ids)}",
        )

    def close(self, published: Published, receipts: Receipts) -> None:
        """Ends the round with its result, once every trustee has answered."""
        current = self.round
        assert current is not None
        self.round = None
        self.dropouts = self.dropouts.after(current.size, current.responders)
        self._keep(current.number, published)
        self._records.save_counted(current.number, receipts.packed)
        self._counted[current.number] = receipts
        for old in self._counted.keys() - self.results.keys():
            del self._counted[old]

    def conclude(self) -> None:
        """There is nothing to report: no round is empty, and dropouts add no noise."""

    def headcount(self) -> Headcount:
        current = self.round
        return Headcount(len(self._keys), 0, 0, current.responders if current else 0)

    def log_awaited(self) -> None:
        trustees, members = set(self.binding.ids), self.options.members
        if (current := self.round) is None:
            if missing := trustees - self._keys.keys():
                log.warning(
                    "round 1 has not opened; waiting for the trustees %s to join", named(missing)
                )
        elif self.phase is Phase.SUMMING:
            log.warning(
                "round %d has no result until every trustee has answered; waiting for %s",
                *(current.number, named(trustees - current.answers.keys())),
            )
        else:
            known = set(members.ids) if members and len(members) <= FEW_CLIENTS else self._callers
            absent = self._absent(current, self.stages.sites or known)
            come = f" ({named(known - absent)})" if known and not self.stages.is_later else ""
            needed = current.size if self.stages.is_later else self.terms.plan.min_responders
            unnamed = current.size - current.responders - len(absent)
            log.info(
                "round %d has %d of %d uploads%s, and needs %d; waiting for %s",
                *(current.number, current.responders, current.size, come, needed),
                named(absent, unnamed),
            )

    @property
    def _is_few(self) -> bool:
        return self.terms.plan.clients <= FEW_CLIENTS

    def _tag(self, client_id: str) -> int:
        """Stands for an id. It is keyed with a secret, so nobody can choose ids that collide."""
        tagger = self._tagger.copy()
        tagger.update(client_id.encode())
        return int.from_bytes(tagger.digest(), "little")

    def _note_caller(self, name: str) -> None:
        if self._is_few and len(self._callers) < 2 * FEW_CLIENTS:
            self._callers.add(name)

    def _absent(self, current: TrusteeRound, ids: Iterable[str]) -> set[str]:
        return {name for name in ids if self._tag(name) not in current.receipts}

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
        current = self.round if claim.round > self.closed else None
        receipts = self._counted.get(claim.round) if current is None else current.receipts
        if receipts is not None and (earlier := receipts.get(tag)) is not None:
            return earlier
        if claim.round > 1:
            self.stages.check(claim.client_id)
        if current is None or self.phase is not Phase.COLLECTING or self.is_due_to_list(now):
            raise late(claim.round)
        if claim.session_digest != self._keys_digest:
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
        if current is None or current.number != number or current.key_list is None:
            raise RefusedError(Reason.NOT_OPEN, f"round {number} has no list yet")
        return current

    def _check_answer(self, claim: UploadClaim) -> TrusteeRound | None:
        check_answer_size(self.terms.plan, claim.size)
        current = self._listed_round(claim.round)
        if current is not None and claim.session_digest != current.list_digest:
            raise RefusedError(Reason.WRONG_SESSION, "the answer is for another list")
        return current

    def _count_answer(self, claim: UploadClaim, payload: bytes, fingerprint: bytes) -> bool:
        name = claim.client_id
        if (current := self._check_answer(claim)) is None:  # it closed with this trustee's answer
            return False
        if name in current.answers:
            if current.answers[name] != fingerprint:
                raise RefusedError(Reason.CONFLICT)
            return False
        current.tally.add_answer(payload)
        current.answers[name] = fingerprint
        self._records.save_answer(name, fingerprint, current.tally.total)
        self._state.log(
            logging.INFO if current.number == 1 or self.options.study else logging.DEBUG,
            "trustee answered",
            trustee=name,
            round=current.number,
        )
        return True

    def _new_round(self, tally: TrusteeTally) -> TrusteeRound:
        plan = self.terms.plan
        self._keys_digest = self.binding.keys_digest([key.public_key for key in self.trustee_keys])
        size = plan.clients if self.stages.sites is None else len(self.stages.sites)
        return TrusteeRound(self.opened, plan, self.options.estimator, size, tally)

    def _resume(self, now: float) -> None:
        """Takes up the stored round. If it has its t uploads, their deadline starts again."""
        receipts, keys = {}, []
        for records in self._records.arrivals():
            for tag, receipt, key in _ARRIVAL.iter_unpack(records):
                receipts[tag] = receipt
                keys.append(key)
        total = self._records.total() if keys else None
        self.round = current = self._new_round(TrusteeTally(self.terms.plan, total, keys))
        current.receipts, current.answers = receipts, self._records.answers()
        self._start_deadline(current, now)
        if self.phase is Phase.SUMMING:
            current.sort_keys()


def _not_open(number: int) -> RefusedError:
    return RefusedError(Reason.NOT_OPEN, f"round {number} has not opened")


def _not_listed(name: str, role: str) -> RefusedError:
    return RefusedError(
        Reason.NOT_A_MEMBER,
        f"the server admits only its {role}, and {name!r} did not prove to be one; "
        "check --id and --identity",
    )
