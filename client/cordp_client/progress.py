"""What a client believes of a session's progress, once it has checked the server's word."""

import asyncio
import logging
from collections.abc import Coroutine, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from cordp_client import replies, waiting
from cordp_client.participant import (
    Participant,
    Seat,
    TrusteeParticipant,
    Uploader,
)
from cordp_common.errors import SessionError
from cordp_common.eventloop import Changes
from cordp_common.masking.identity import Members
from cordp_common.transport import messages, wire
from cordp_common.transport.rpc import cordp_pb2 as pb

log = logging.getLogger("cordp.client")

T = TypeVar("T")


class Progress:
    """How far the session has got, and the client's verified seat."""

    def __init__(self, participant: Uploader, members: Members | None) -> None:
        self._participant, self._members = participant, members
        self._assignment: pb.Assignment | None = None
        self._trustees: list[pb.TrusteeKey] | None = None
        self.rounds = participant.terms.plan.rounds
        self.status: pb.Status | None = None
        self.seat: Seat | None = None
        self.last_seated = 0
        self.error: Exception | None = None
        self.changes = Changes()

    @property
    def opened(self) -> int:
        return self.status.opened if self.status else 0

    @property
    def closed(self) -> int:
        return self.status.closed if self.status else 0

    @property
    def is_over(self) -> bool:
        return self.closed >= self.rounds

    @property
    def usable_round(self) -> int | None:
        """The open round, if this client has a seat in it and has not spent it."""
        status = self.status
        if status is None or not status.seated or status.counted:
            return None
        return status.opened if status.opened > self._participant.spent else None

    async def update(self, status: pb.Status) -> None:
        """Checks the status, and its assignment if that is new, before believing either."""
        replies.check_status(
            status, self.status or pb.Status(), self.rounds, self._participant.spent
        )
        if status.HasField("assignment") and status.assignment != self._assignment:
            self._take_seat(await asyncio.to_thread(self._accept, status.assignment))
            self._assignment = status.assignment
        self._believe(status)

    def update_polled(self, status: pb.Status) -> None:
        """As `update`, in a session with trustees: their keys take the place of an assignment."""
        participant = self._participant
        earlier = self.status or pb.Status()
        replies.check_polled(status, earlier, participant.terms, participant.spent)
        if status.seated and status.listed == status.opened:
            raise wire.invalid("status", "it seats this client while no round takes uploads")
        if participant.terms.periods is None and status.opened:
            self.take_panel(status.trustees)
        elif status.panels:
            self.take_panel(status.panels[-1].trustees)
        self._believe(status)

    def take_panel(self, trustees: Sequence[pb.TrusteeKey]) -> Seat:
        """The client's seat with these trustees, whose keys are verified if they are new."""
        participant = self._participant
        assert isinstance(participant, TrusteeParticipant)
        if list(trustees) != self._trustees:
            self._take_seat(participant.accept([wire.trustee_from_wire(it) for it in trustees]))
            self._trustees = list(trustees)
        assert self.seat is not None
        return self.seat

    def fail(self, error: Exception) -> None:
        """Makes every waiting or later call fail, with the first error."""
        self.error = self.error or error
        self.changes.notify()

    async def before_close(self, call: Coroutine[Any, Any, T], number: int) -> T | None:
        """Awaits `call`, giving up when round `number` closes: the server may then be gone."""
        task = asyncio.ensure_future(call)
        task.add_done_callback(lambda _: self.changes.notify())
        try:
            await self.changes.until(lambda: task.done() or self.closed >= number or self.error)
            if task.done():
                return task.result()
        finally:
            task.cancel()
        if self.error is not None:
            raise self.error
        return None

    def _take_seat(self, seat: Seat) -> None:
        if self.seat is None:
            log.info("verified %s", seat.guarantee)
        if seat.panel is not None and not seat.panel.is_whole:
            log.warning("%s", waiting.smaller(seat.panel))
        self.seat = seat

    def _believe(self, status: pb.Status) -> None:
        if status.seated and self._participant.terms.periods is None:
            if self.seat is None:
                raise SessionError("the server seats this client, but has not said where")
            self.last_seated = status.opened
        self.status = status
        self.changes.notify()

    def _accept(self, message: pb.Assignment) -> Seat:
        assert isinstance(self._participant, Participant)
        assignment = wire.assignment_from_wire(message)
        if self._members is not None and message.placement_seed:
            seed, bitmap = message.placement_seed, message.seated_members
            assignment = replace(
                assignment, ids=messages.seated_ids(seed, bitmap, self._members.ids)
            )
        return self._participant.accept(assignment)
