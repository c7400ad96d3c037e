"""The clients that have joined, and the roster that seats them on the pair graph."""

import hashlib
import hmac
import os
import random
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

from cordp_common import limits
from cordp_common.errors import Reason, RefusedError
from cordp_common.masking.identity import Members
from cordp_common.masking.keys import public_key_fault
from cordp_common.planning.plan import Plan
from cordp_common.transport import messages
from cordp_common.transport.messages import Assignment, Enrolment


@dataclass(frozen=True)
class Entry:
    """A joined client. The token itself is not kept, so stored state cannot impersonate it."""

    enrolment: Enrolment
    token_digest: bytes = field(repr=False)


class Registry:
    """The clients that have joined, and the check that a call comes from the one it names."""

    def __init__(self, session_id: bytes, members: Members | None) -> None:
        self._session_id = session_id
        self._members = members
        self._keys: set[bytes] = set()
        self.entries: dict[str, Entry] = {}
        self.revoked: set[str] = set()
        self.gone: set[str] = set()
        """Clients that joined a live session, and left it before its first round."""

    @property
    def admitted(self) -> int:
        return len(self.entries) - len(self.revoked)

    @property
    def arrivals(self) -> int:
        return self.admitted + len(self.gone)

    @property
    def ids(self) -> list[str]:
        return [client_id for client_id in self.entries if client_id not in self.revoked]

    def check(self, enrolment: Enrolment, token: bytes) -> Entry | None:
        """The entry to add for this request, or None if it repeats one. Changes nothing."""
        client_id = enrolment.client_id
        if fault := limits.id_fault(client_id):
            raise RefusedError(Reason.MALFORMED, fault)
        signed = (len(enrolment.signature), len(enrolment.pin))
        if len(token) != limits.TOKEN_BYTES or signed not in ((0, 0), (64, 0), (64, 64)):
            raise RefusedError(Reason.MALFORMED, "a token has 32 bytes, and a signature 64")
        if not self._is_admitted(enrolment):
            raise RefusedError(
                Reason.NOT_A_MEMBER,
                f"the server admits only its members, and {client_id!r} did not prove to be one; "
                "check --id and --identity",
            )
        if client_id in self.entries:
            known = self.entries[client_id].enrolment
            if self._has_token(client_id, token) and known.public_key == enrolment.public_key:
                return None
            raise RefusedError(
                Reason.DUPLICATE_ID,
                f"duplicate id: {client_id!r} has already joined (only --state can resume it)",
            )
        if fault := public_key_fault(enrolment.public_key):
            raise RefusedError(Reason.BAD_KEY, fault)
        if enrolment.public_key in self._keys:
            raise RefusedError(Reason.BAD_KEY, "another client has this public key")
        return Entry(enrolment, hashlib.sha256(token).digest())

    def add(self, entry: Entry) -> None:
        self.entries[entry.enrolment.client_id] = entry
        self._keys.add(entry.enrolment.public_key)
        self.gone.discard(entry.enrolment.client_id)

    def remove(self, client_id: str) -> Entry:
        entry = self.entries.pop(client_id)
        self._keys.remove(entry.enrolment.public_key)
        return entry

    def restore(self, entry: Entry) -> None:
        """Adds a stored entry. The members file may have changed since it joined."""
        self.add(entry)
        if not self._is_admitted(entry.enrolment):
            self.revoked.add(entry.enrolment.client_id)

    def authenticate(self, client_id: str, token: bytes) -> None:
        if not self._has_token(client_id, token):
            raise RefusedError(Reason.UNAUTHENTICATED)
        if client_id in self.revoked:
            raise RefusedError(Reason.NOT_A_MEMBER)

    def _is_admitted(self, enrolment: Enrolment) -> bool:
        return self._members is None or self._members.vouches_for(self._session_id, enrolment)

    def _has_token(self, client_id: str, token: bytes) -> bool:
        entry = self.entries.get(client_id)
        digest = hashlib.sha256(token).digest()
        return entry is not None and hmac.compare_digest(entry.token_digest, digest)


class Roster:
    """The clients of a plan, by position. `seed` is the one that placed them, if one did."""

    def __init__(
        self, session_id: bytes, plan: Plan, seats: Sequence[Enrolment], seed: bytes = b""
    ) -> None:
        if len(seats) != plan.clients:
            raise ValueError(f"{len(seats)} clients cannot fill a plan for {plan.clients}")
        self.plan, self.seed = plan, seed
        self._bitmap: bytes | None = None
        self.seats = tuple(seats)
        self.ids = tuple(seat.client_id for seat in seats)
        self.positions = {client_id: position for position, client_id in enumerate(self.ids)}
        self._ids_digest = messages.ids_digest(self.ids)
        self._keys_digest = hashlib.sha256(b"".join(seat.public_key for seat in seats)).digest()
        self.session_digest = messages.session_digest(
            session_id, plan, self._ids_digest, self._keys_digest
        )

    @classmethod
    def draw(
        cls,
        session_id: bytes,
        plan: Plan,
        clients: Sequence[Enrolment],
        chance: random.Random | None = None,
    ) -> Self:
        """Places the clients uniformly at random. Only a simulation passes `chance`."""
        if chance is not None:
            seats = list(clients)
            chance.shuffle(seats)
            return cls(session_id, plan, seats)
        seed, by_id = os.urandom(messages.SEED_BYTES), {it.client_id: it for it in clients}
        return cls(session_id, plan, [by_id[it] for it in messages.placed_ids(seed, by_id)], seed)

    def bitmap(self, members: Members) -> bytes:
        """Which of the server's members are seated; empty if that cannot stand for `ids`."""
        if self._bitmap is None:
            is_enough = self.seed and all(name in members for name in self.ids)
            self._bitmap = messages.seated_bitmap(members.ids, self.positions) if is_enough else b""
        return self._bitmap

    def assignment(self, position: int, *, proofs: bool = True, ids: bool = True) -> Assignment:
        """What the client at `position` needs: its neighbours' keys, and if it signed, `proofs`."""
        own = self.seats[position]
        neighbours = [self.seats[other] for other in self.plan.graph.neighbours(position).tolist()]
        signed = neighbours if proofs and own.signature else []
        return Assignment(
            plan=self.plan,
            position=position,
            public_key=own.public_key,
            neighbour_keys=tuple(seat.public_key for seat in neighbours),
            ids_digest=self._ids_digest,
            keys_digest=self._keys_digest,
            ids=self.ids if ids and proofs and own.signature else (),
            signatures=tuple(seat.signature for seat in signed),
            pins=tuple(seat.pin for seat in signed) if own.pin and self.plan.offsets else (),
        )
