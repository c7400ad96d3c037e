"""A roster: who sits where on the pair graph, and what each client is told about it."""

import hashlib
import random
from collections.abc import Sequence
from typing import Self

from cordp_common.planning.plan import Plan
from cordp_common.transport import messages
from cordp_common.transport.messages import Assignment, Enrolment


class Roster:
    """The clients of a plan, by position."""

    def __init__(self, session_id: bytes, plan: Plan, seats: Sequence[Enrolment]) -> None:
        if len(seats) != plan.clients:
            raise ValueError(f"{len(seats)} clients cannot fill a plan for {plan.clients}")
        self.plan = plan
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
        seats = list(clients)
        (chance or random.SystemRandom()).shuffle(seats)
        return cls(session_id, plan, seats)

    def assignment(self, position: int) -> Assignment:
        """What the client at `position` needs: only its neighbours' keys."""
        own = self.seats[position]
        neighbours = [self.seats[other] for other in self.plan.graph.neighbours(position).tolist()]
        return Assignment(
            plan=self.plan,
            position=position,
            public_key=own.public_key,
            neighbour_keys=tuple(seat.public_key for seat in neighbours),
            ids_digest=self._ids_digest,
            keys_digest=self._keys_digest,
            ids=self.ids if own.signature else (),
            signatures=tuple(seat.signature for seat in neighbours) if own.signature else (),
            pins=tuple(seat.pin for seat in neighbours) if own.pin and self.plan.offsets else (),
        )
