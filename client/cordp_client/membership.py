"""A client's part in one session over gRPC: following it, and taking its rounds one at a time."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from cordp_client.attendance import Attendance
from cordp_client.connection import Connection
from cordp_client.participant import Contribution, Participant, RoundNoise, Seat
from cordp_client.policy import Limits
from cordp_client.preparer import Preparer
from cordp_client.results import Results
from cordp_client.state import ClientState
from cordp_common.changes import Changes
from cordp_common.errors import (
    EmptyRoundError,
    InputError,
    PrivacyError,
    Reason,
    RefusedError,
    SessionError,
)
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
        self._names: tuple[str, ...] | None = None
        self._last_seated = self._last_reported = 0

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
        """Answers roll calls until a new round seats this client, and uploads nothing."""
        await self._await_seat(lambda: self._last_seated > self._last_reported)
        if self.seat is None or self._last_seated <= self._last_reported:
            raise SessionError("the session ended without seating this client")
        self._last_reported = self._last_seated
        return self.seat

    async def contribute(self, data: Contribution, layout: Layout) -> Result:
        """Takes part in the next round, or finishes one that was interrupted.

        Raises EmptyRoundError if that round of a live session had no upload, and others follow.
        """
        rounds = self._terms.plan.rounds
        if not self.has_rounds_left:
            raise SessionError(f"all {rounds} round(s) of the session are over")
        await self._check_layout(layout)
        if self._pending is not None:
            log.warning("finishing an interrupted round", extra={"round": self._pending.round})
            with _unless(Reason.NO_RESULT):
                return await self._finish(self._pending)
        await self._await_seat(self._poll_noise)
        upload = await self._seal(data)
        number = rounds if upload is None else upload.round
        try:
            return await (self._conclude(number) if upload is None else self._finish(upload))
        except RefusedError as refusal:
            goes_on = isinstance(refusal, EmptyRoundError) and self._terms.live and number < rounds
            if goes_on or refusal.reason is not Reason.NO_RESULT:
                raise
            raise SessionError(f"the server has no result for round {number}: {refusal}") from None

    async def contribute_to(self, number: int, data: Contribution, layout: Layout) -> Result:
        """Takes part in round `number` if it still can, and returns that round's result."""
        await self._check_layout(layout)
        if self._pending is not None and self._pending.round == number:
            return await self._finish(self._pending)
        if self._pending is not None and self._pending.round < number:
            self._settle(self._pending.round)
        await self.changes.until(lambda: self._opened >= number - 1 or self.error)
        await self._await_seat(
            lambda: self._poll_noise() if self._usable_round == number else self._opened >= number,
            number,
        )
        if self._usable_round == number and (upload := await self._seal(data)):
            return await self._finish(upload)
        return await (self.result(number) if self._pending else self._conclude(number))

    async def declare(self, layout: Layout) -> Layout:
        """The session's layout, which is `layout` if it had none or the session is over."""
        if self._layout is None and not self._is_over:
            request = pb.DeclareRequest(
                credentials=self._credentials, layout=wire.layout_to_wire(layout)
            )
            reply = await self._before_close(
                self._connection.declare(request), self._terms.plan.rounds
            )
            self._layout = None if reply is None else wire.layout_from_wire(reply)
        return layout if self._layout is None else self._layout

    async def name_columns(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """The names of the session's columns, which become `names` if it has none."""
        if self._names is None and not self._is_over:
            request = pb.NamesRequest(
                credentials=self._credentials, names=wire.names_to_wire(names)
            )
            call = self._connection.name_columns(request)
            reply = await self._before_close(call, self._terms.plan.rounds)
            if reply is None and not self._is_over:
                log.warning("the server cannot compare column names, so their order must agree")
            self._names = names if reply is None or reply == request.names else tuple(reply.names)
        return self._names or names

    async def result(self, number: int) -> Result:
        """A round's result, once it has closed."""
        await self.changes.until(lambda: self._closed >= number or self.error)
        if self.error is not None:
            raise self.error
        return await self._results.get(number)

    @property
    def _opened(self) -> int:
        return self.status.opened if self.status else 0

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
        if status.seated:
            self._last_seated = status.opened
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

    async def _await_seat(self, is_ready: Callable[[], object], number: int | None = None) -> None:
        """Answers each roll call, or round `number`'s, until `is_ready()` or the session's end."""
        try:
            while self.error is None and not self._is_over and not is_ready():
                if self._terms.live and self.status and not self._is_preparing:
                    self._attendance.want(number or self.status.opened + 1)
                await self.changes.wait()
        except asyncio.CancelledError:
            self._attendance.want(0)
            raise
        if self.error is not None:
            raise self.error

    @property
    def _is_preparing(self) -> bool:
        return self._usable_round is not None and self._poll_noise() is None

    async def _seal(self, data: Contribution) -> Upload | None:
        """Spends the usable round, if there is one, and stores its upload."""
        if (noise := self._poll_noise()) is None:
            return None
        upload = await asyncio.to_thread(self.participant.seal, noise, data)
        if self._usable_round is None:  # or else it holds a later round's noise by now
            self._preparer.discard()
        self._state.spend(self._terms.session_id, upload, self._limits)
        self._pending = upload
        return upload

    async def _check_layout(self, layout: Layout) -> None:
        """Compares structures before a round is spent on an upload that would be refused."""
        if difference := layout_difference(layout, await self.declare(layout)):
            raise InputError(f"client {self.participant.client_id!r} is refused: {difference}")

    async def _finish(self, upload: Upload) -> Result:
        """Sends the upload until it is acknowledged or late, then gets its round's result."""
        number, layout = upload.round, messages.layout_digest(self._layout or ())
        with _unless(Reason.LATE):
            await self._before_close(
                self._connection.upload(self._credentials, upload, layout), number
            )
            log.debug("upload finished", extra={"round": number})
        if self.seat and self._opened == number < self._terms.plan.rounds:
            # An unchanged cohort keeps its roster. If it changes, this noise is dropped unused.
            self._preparer.get(self.participant, self.seat, number + 1)
        return await self._conclude(number)

    async def _conclude(self, number: int) -> Result:
        """The round's result. Once that is known, or known to be missing, the round is settled."""
        try:
            result = await self.result(number)
        except RefusedError as refusal:
            if refusal.reason is Reason.NO_RESULT:
                self._settle(number)
            raise
        self._settle(number)
        return result

    def _settle(self, number: int) -> None:
        self._state.settle(self._terms.session_id, last=number == self._terms.plan.rounds)
        self._pending = None
        self.participant.spent = max(self.participant.spent, number)
        self._last_reported = max(self._last_reported, number)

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


@contextmanager
def _unless(reason: Reason) -> Iterator[None]:
    """Passes over a refusal for this reason."""
    try:
        yield
    except RefusedError as refusal:
        if refusal.reason is not reason:
            raise
