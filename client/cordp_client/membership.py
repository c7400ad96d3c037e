"""A client's part in one session over gRPC: following it, and taking its rounds one at a time."""

import asyncio
import logging
from collections.abc import Coroutine
from typing import Any, TypeVar

from cordp_client.attendance import Attendance
from cordp_client.connection import Connection
from cordp_client.participant import Contribution, Participant, RoundNoise, Seat
from cordp_client.policy import Limits
from cordp_client.preparer import Preparer
from cordp_client.results import Results
from cordp_client.state import ClientState
from cordp_common.changes import Changes
from cordp_common.errors import InputError, PrivacyError, Reason, RefusedError, SessionError
from cordp_common.transport import messages, wire
from cordp_common.transport.messages import Result, Upload
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_common.transport.schema import Layout, layout_difference

log = logging.getLogger("cordp.client")

T = TypeVar("T")


class Membership:
    """`follow` must be running while the other coroutines are used."""

    def __init__(
        self,
        participant: Participant,
        credentials: pb.Credentials,
        connection: Connection,
        state: ClientState,
        limits: Limits,
    ) -> None:
        self.participant, self._credentials = participant, credentials
        self._connection, self._state, self._limits = connection, state, limits
        self._terms = terms = participant.terms
        self.seat: Seat | None = None
        self.status: pb.Status | None = None
        self.error: Exception | None = None
        self.changes = Changes()
        self._attendance = Attendance(connection, credentials)
        self._preparer = Preparer(self.changes.notify)
        self._results = Results(connection, credentials, terms.plan)
        self._pending = state.pending(terms.session_id)
        self._layout: Layout | None = None

    @property
    def has_rounds_left(self) -> bool:
        return self._pending is not None or self.participant.spent < self._terms.plan.rounds

    async def follow(self) -> None:
        """Tracks the server until the session ends. What goes wrong is left in `error`."""
        try:
            await self._attendance.follow(self._on_status)
        except Exception as error:
            self.error = error
        finally:
            self._preparer.discard()
            self.changes.notify()

    def end(self) -> None:
        """Makes every waiting or later call fail."""
        self.error = self.error or SessionError("the client is closed")
        self.changes.notify()

    async def seated(self) -> Seat:
        """Waits for the first roster that this client is on."""
        await self.changes.until(lambda: self.seat or self.error or self._is_over)
        if self.seat is None:
            raise self.error or SessionError("the session ended without seating this client")
        return self.seat

    async def contribute(self, data: Contribution, layout: Layout) -> Result:
        """Takes part in the next round, after finishing one that was interrupted."""
        if not self.has_rounds_left:
            raise SessionError(f"all {self._terms.plan.rounds} round(s) of the session are over")
        await self._declare(layout)
        if self._pending is not None:
            log.warning("finishing an interrupted round", extra={"round": self._pending.round})
            if result := await self._finish(self._pending):
                return result
        while noise := await self._next_noise():
            upload = await asyncio.to_thread(self.participant.seal, noise, data)
            del noise
            if self._usable_round is None:  # or else it holds a later round's noise by now
                self._preparer.discard()
            self._state.spend(self._terms.session_id, upload, self._limits)
            self._pending = upload
            if result := await self._finish(upload):
                return result
            raise SessionError(f"the server has no result for round {upload.round}")
        result = await self.result(self._terms.plan.rounds)
        self._settle(result.round)
        return result

    async def result(self, number: int) -> Result:
        """A round's result, once it has closed."""
        await self.changes.until(lambda: self._closed >= number or self.error)
        if self.error is not None:
            raise self.error
        return await self._results.get(number)

    @property
    def _closed(self) -> int:
        return self.status.closed if self.status else 0

    @property
    def _is_over(self) -> bool:
        return self._closed >= self._terms.plan.rounds

    async def _on_status(self, status: pb.Status) -> bool:
        rounds = self._terms.plan.rounds
        if status.opened > rounds:
            raise PrivacyError(f"round {status.opened} is beyond the {rounds} that were agreed")
        if status.closed < self._closed or status.opened < self.participant.spent:
            raise PrivacyError(f"the server replays round {status.closed + 1}, which is over")
        if status.HasField("assignment"):
            await self._take_seat(wire.assignment_from_wire(status.assignment))
            status.ClearField("assignment")
        self.status = status
        self._poll_noise()
        self.changes.notify()
        if self._is_over:
            await self._results.finish()
        return not self._is_over

    async def _take_seat(self, assignment: messages.Assignment) -> None:
        seat = await asyncio.to_thread(self.participant.accept, assignment)
        if self.seat is None:
            log.info("verified %s", seat.guarantee)
        self.seat = seat

    @property
    def _usable_round(self) -> int | None:
        """The open round, if this client has a seat in it and has not spent it."""
        status = self.status
        if status is None or not status.seated or status.counted:
            return None
        return status.opened if status.opened > max(status.closed, self.participant.spent) else None

    def _poll_noise(self) -> RoundNoise | None:
        """The usable round's noise if it is ready. Asking starts its expansion."""
        if self.seat is None or (number := self._usable_round) is None:
            return None
        return self._preparer.get(self.participant, self.seat, number)

    async def _next_noise(self) -> RoundNoise | None:
        """Waits for a round to take part in. Returns None if the session ends first."""
        while self.error is None:
            if self._is_over:
                return None
            if noise := self._poll_noise():
                return noise
            if self._terms.live and self.status and self._usable_round is None:
                self._attendance.want(self.status.opened + 1)
            await self.changes.wait()
        raise self.error

    async def _declare(self, layout: Layout) -> None:
        """Compares structures before a round is spent on an upload that would be refused."""
        if self._layout is None and not self._is_over:
            request = pb.DeclareRequest(
                credentials=self._credentials, layout=wire.layout_to_wire(layout)
            )
            reply = await self._before_close(
                self._connection.declare(request), self._terms.plan.rounds
            )
            self._layout = None if reply is None else wire.layout_from_wire(reply)
        if self._layout is not None and (difference := layout_difference(layout, self._layout)):
            raise InputError(f"client {self.participant.client_id!r} is refused: {difference}")

    async def _finish(self, upload: Upload) -> Result | None:
        """Sends the upload until it is acknowledged or late, then gets its round's result."""
        number, layout = upload.round, messages.layout_digest(self._layout or ())
        try:
            await self._before_close(
                self._connection.upload(self._credentials, upload, layout), number
            )
            log.debug("upload finished", extra={"round": number})
        except RefusedError as refusal:
            if refusal.reason is not Reason.LATE:
                raise
        if self.seat and not self._terms.live and self._closed < number < self._terms.plan.rounds:
            self._preparer.get(self.participant, self.seat, number + 1)
        try:
            result = await self.result(number)
        except RefusedError as refusal:
            if refusal.reason is not Reason.NO_RESULT:
                raise
            result = None
        self._settle(number)
        return result

    def _settle(self, number: int) -> None:
        self._state.settle(self._terms.session_id, last=number == self._terms.plan.rounds)
        self._pending = None
        self.participant.spent = max(self.participant.spent, number)

    async def _before_close(self, call: Coroutine[Any, Any, T], number: int) -> T | None:
        """Awaits `call`, giving up when round `number` closes: the server may then be gone."""
        task = asyncio.ensure_future(call)
        task.add_done_callback(lambda _: self.changes.notify())
        try:
            await self.changes.until(lambda: task.done() or self._closed >= number or self.error)
            if task.done():
                return task.result()
        finally:
            task.cancel()
        if self.error is not None:
            raise self.error
        return None
