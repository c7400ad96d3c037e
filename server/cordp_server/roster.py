"""A roster: who sits where on the pair graph, and what each client is told about it."""

import hashlib
import os
import random
from collections.abc import Sequence
from typing import Self

from cordp_common.masking.identity import Members
from cordp_common.planning.plan import Plan
from cordp_common.transport import messages, placement
from cordp_common.transport.messages import Assignment, Enrolment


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
        seed, by_id = os.urandom(placement.SEED_BYTES), {it.client_id: it for it in clients}
        return cls(session_id, plan, [by_id[it] for it in placement.shuffled(seed, by_id)], seed)

    def bitmap(self, members: Members) -> bytes:
        """Which of the server's members are seated; empty if that cannot stand for `ids`."""
        if self._bitmap is None:
            is_enough = self.seed and all(name in members for name in self.ids)
            self._bitmap = placement.bitmap(members.ids, self.positions) if is_enough else b""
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
