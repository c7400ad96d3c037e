"""A client's part in one session over gRPC: following it, and taking its rounds one at a time."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from threading import Event
from typing import Any, TypeVar

from cordp_client import replies
from cordp_client.connection import AttendStream, Connection
from cordp_client.participant import Contribution, Participant, RoundNoise, Seat
from cordp_client.replies import Results
from cordp_client.state import Outbox
from cordp_common.errors import EmptyRoundError, InputError, Reason, RefusedError, SessionError
from cordp_common.eventloop import Changes, offload
from cordp_common.limits import CHUNK_BYTES
from cordp_common.masking.identity import Members
from cordp_common.transport import messages, wire
from cordp_common.transport.messages import Result, Upload
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_common.transport.schema import Layout, layout_difference

log = logging.getLogger("cordp.client")

T = TypeVar("T")

_SETUP_VALUES = 8192  # a stream's key and cipher take about as long as this many values


class Progress:
    """How far the session has got, and the client's verified seat."""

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
            assignment = replace(
                assignment, ids=messages.seated_ids(seed, bitmap, self._members.ids)
            )
        return self._participant.accept(assignment)


class Preparer:
    """Expands one round's noise ahead of time, and calls `on_ready` when that ends.

    A short job gets no thread, where it would spend more time waiting for the interpreter's lock
    than working.
    """

    def __init__(self, on_ready: Callable[[], None]) -> None:
        self._on_ready = on_ready
        self._wanted: tuple[bytes, int] | None = None
        self._job: asyncio.Future[RoundNoise] | None = None
        self._stop = Event()

    def get(self, participant: Participant, seat: Seat, number: int) -> RoundNoise | None:
        """The noise if it is ready. If it was not under way, it is now."""
        if self._job is None or self._wanted != (seat.session_digest, number):
            self.discard()
            self._wanted = seat.session_digest, number
            work = partial(participant.prepare, seat, number, stop=self._stop)
            values = (seat.plan.dim + _SETUP_VALUES) * (seat.plan.degree + 1)
            self._job = asyncio.ensure_future(offload(values, work))
            self._job.add_done_callback(self._finished)
        return self._job.result() if self._job.done() else None

    def discard(self) -> None:
        if self._job is not None:
            self._stop.set()
            self._job.cancel()
        self._job, self._stop = None, Event()

    def _finished(self, job: asyncio.Future[RoundNoise]) -> None:
        if not job.cancelled():
            job.exception()  # `get` raises it if the noise is ever needed
            self._on_ready()


class Schema:
    """Agrees with the server on the arrays or columns that the values stand for.

    The server is asked once, before a round is spent. If the session ends before it answers, the
    client keeps its own layout and names.
    """

    def __init__(
        self, connection: Connection, credentials: pb.Credentials, progress: Progress, dim: int
    ) -> None:
        self._connection, self._credentials = connection, credentials
        self._progress, self._dim = progress, dim
        self._layout: Layout | None = None
        self._names: tuple[str, ...] | None = None
        self.digest = b""

    async def declare(self, layout: Layout) -> Layout:
        """The session's layout, which is `layout` if it had none."""
        progress = self._progress
        if self._layout is None and not progress.is_over:
            request = pb.DeclareRequest(
                credentials=self._credentials, layout=wire.layout_to_wire(layout)
            )
            reply = await progress.before_close(self._connection.declare(request), progress.rounds)
            if reply is not None:
                self._layout = wire.checked_layout(reply, self._dim)
                self.digest = messages.layout_digest(self._layout)
        return layout if self._layout is None else self._layout

    async def check(self, layout: Layout) -> None:
        """Raises InputError if the server would refuse an upload with this layout."""
        if difference := layout_difference(layout, await self.declare(layout)):
            raise InputError(f"client {self._credentials.client_id!r} is refused: {difference}")

    async def name_columns(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """The names of the session's columns, which become `names` if it has none."""
        progress = self._progress
        if self._names is None and not progress.is_over:
            request = pb.NamesRequest(
                credentials=self._credentials, names=wire.names_to_wire(names)
            )
            call = self._connection.name_columns(request)
            reply = await progress.before_close(call, progress.rounds)
            if reply is None and not progress.is_over:
                log.warning("the server cannot compare column names, so their order must agree")
            self._names = names if reply is None or reply == request.names else tuple(reply.names)
        return self._names or names


class Membership:
    """`follow` must be running while the other coroutines are used."""

    def __init__(
        self,
        participant: Participant,
        credentials: pb.Credentials,
        connection: Connection,
        outbox: Outbox,
        members: Members | None,
    ) -> None:
        self.participant, self._credentials = participant, credentials
        self._connection, self._outbox = connection, outbox
        self._terms = terms = participant.terms
        self.progress = Progress(participant, members)
        self.schema = Schema(connection, credentials, self.progress, terms.plan.dim)
        self._stream = AttendStream(connection, credentials, members.digest if members else b"")
        self._preparer = Preparer(self.progress.changes.notify)
        self._results = Results(connection, credentials, terms)
        self._last_reported = 0

    @property
    def seat(self) -> Seat | None:
        return self.progress.seat

    @property
    def status(self) -> pb.Status | None:
        return self.progress.status

    @property
    def has_rounds_left(self) -> bool:
        return self._outbox.pending is not None or self.participant.spent < self.progress.rounds

    @property
    def is_bound(self) -> bool:
        """Whether it is too late to give the id back."""
        is_on_fixed_roster = self.progress.opened > 0 and not self._terms.live
        return self._outbox.has_spent or is_on_fixed_roster or self.progress.is_over

    async def follow(self) -> None:
        """Tracks the server until the session ends. What goes wrong is left in `progress`."""
        try:
            await self._stream.follow(self._on_status)
        except Exception as error:
            self.progress.fail(error)
        finally:
            self._preparer.discard()

    async def seated(self) -> Seat:
        """Answers roll calls until a new round seats this client, and uploads nothing."""
        progress = self.progress
        await self._await_seat(lambda: progress.last_seated > self._last_reported)
        if progress.seat is None or progress.last_seated <= self._last_reported:
            raise SessionError("the session ended without seating this client")
        self._last_reported = progress.last_seated
        return progress.seat

    async def contribute(self, data: Contribution, layout: Layout) -> Result:
        """Takes part in the next round, or finishes one that was interrupted.

        Raises EmptyRoundError if that round of a live session had no upload, and others follow.
        """
        rounds = self.progress.rounds
        await self._outbox.idle()
        if not self.has_rounds_left:
            raise SessionError(f"all {rounds} round(s) of the session are over")
        await self.schema.check(layout)
        if pending := self._outbox.pending:
            log.warning("finishing an interrupted round", extra={"round": pending.round})
            with _unless(Reason.NO_RESULT):
                return await self._finish(pending)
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
        progress = self.progress

        def is_decided() -> object:
            if progress.usable_round == number:
                return self._poll_noise()
            return progress.opened >= number

        await self._outbox.idle()
        await self.schema.check(layout)
        if pending := self._outbox.pending:
            if pending.round >= number:
                is_ours = pending.round == number
                return await (self._finish(pending) if is_ours else self.result(number))
            self._outbox.settle(pending.round)
        await progress.changes.until(lambda: progress.opened >= number - 1 or progress.error)
        await self._await_seat(is_decided)
        if progress.usable_round == number and (upload := await self._seal(data)):
            return await self._finish(upload)
        return await self._conclude(number)

    async def result(self, number: int) -> Result:
        """A round's result, once it has closed."""
        progress = self.progress
        await progress.changes.until(lambda: progress.closed >= number or progress.error)
        if progress.error is not None:
            raise progress.error
        return await self._results.get(number)

    async def _on_status(self, status: pb.Status) -> bool:
        await self.progress.update(status)
        if status.HasField("result"):
            self._results.offered = status.result
        self._poll_noise()
        if self.progress.is_over:
            await self._results.finish()
        return not self.progress.is_over

    def _poll_noise(self) -> RoundNoise | None:
        """The usable round's noise if it is ready. Asking starts its expansion."""
        if self.seat is None or (number := self.progress.usable_round) is None:
            return None
        return self._preparer.get(self.participant, self.seat, number)

    def _prepare_after(self, number: int) -> None:
        """An unchanged cohort keeps its roster. If it changes, this noise is dropped unused."""
        if self.seat and self.progress.opened == number < self.progress.rounds:
            self._preparer.get(self.participant, self.seat, number + 1)

    async def _await_seat(self, is_ready: Callable[[], object]) -> None:
        """Answers each roll call until `is_ready()`, or the session's end."""
        progress = self.progress
        try:
            while progress.error is None and not progress.is_over and not is_ready():
                is_preparing = progress.usable_round is not None and not self._poll_noise()
                if self._terms.live and not is_preparing:
                    self._stream.want(progress.opened + 1)
                await progress.changes.wait()
        except asyncio.CancelledError:
            self._stream.want(0)
            raise
        if progress.error is not None:
            raise progress.error

    async def _seal(self, data: Contribution) -> Upload | None:
        """Spends the usable round, if there is one, and stores its upload."""
        if (noise := self._poll_noise()) is None:
            return None
        upload = await self._outbox.spend(noise, data)
        if self.progress.usable_round is None:  # or else it holds a later round's noise by now
            self._preparer.discard()
        return upload

    async def _finish(self, upload: Upload) -> Result:
        """Sends the upload until it is acknowledged or late, then gets its round's result."""
        number = upload.round
        if len(upload.payload) <= CHUNK_BYTES:  # too short a transfer for the work to delay it
            self._prepare_after(number)
        with _unless(Reason.LATE):
            sending = self._connection.upload(self._credentials, upload, self.schema.digest)
            await self.progress.before_close(sending, number)
            log.debug("upload finished", extra={"round": number})
        self._prepare_after(number)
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
        self._outbox.settle(number)
        self._last_reported = max(self._last_reported, number)


@contextmanager
def _unless(reason: Reason) -> Iterator[None]:
    """Passes over a refusal for this reason."""
    try:
        yield
    except RefusedError as refusal:
        if refusal.reason is not reason:
            raise
