"""What a client knows of its session: how far it has got, and the client's verified seat."""

import asyncio
import logging
from collections.abc import Coroutine
from dataclasses import replace
from typing import Any, TypeVar

from cordp_client import replies
from cordp_client.participant import Participant, Seat
from cordp_common.changes import Changes
from cordp_common.errors import SessionError
from cordp_common.masking.identity import Members
from cordp_common.transport import placement, wire
from cordp_common.transport.rpc import cordp_pb2 as pb

log = logging.getLogger("cordp.client")

T = TypeVar("T")


class Progress:
    def __init__(self, participant: Participant, members: Members | None) -> None:
        self._participant, self._members = participant, members
        self._assignment: pb.Assignment | None = None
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
            seat = await asyncio.to_thread(self._accept, status.assignment)
            if self.seat is None:
                log.info("verified %s", seat.guarantee)
            self.seat, self._assignment = seat, status.assignment
        if status.seated:
            if self.seat is None:
                raise SessionError("the server seats this client, but has not said where")
            self.last_seated = status.opened
        self.status = status
        self.changes.notify()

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

    def _accept(self, message: pb.Assignment) -> Seat:
        assignment = wire.assignment_from_wire(message)
        if self._members is not None and message.placement_seed:
            seed, bitmap = message.placement_seed, message.seated_members
            assignment = replace(assignment, ids=placement.expand(seed, bitmap, self._members.ids))
        return self._participant.accept(assignment)
