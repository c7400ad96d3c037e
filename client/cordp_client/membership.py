"""A client's part in one session over gRPC: following it, and taking its rounds one at a time."""

import asyncio
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from cordp_client.attendance import Attendance
from cordp_client.connection import Connection
from cordp_client.outbox import Outbox
from cordp_client.participant import Contribution, Participant, RoundNoise, Seat
from cordp_client.preparer import Preparer
from cordp_client.progress import Progress
from cordp_client.results import Results
from cordp_client.structure import Structure
from cordp_common.errors import EmptyRoundError, Reason, RefusedError, SessionError
from cordp_common.limits import CHUNK_BYTES
from cordp_common.masking.identity import Members
from cordp_common.transport.messages import Result, Upload
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_common.transport.schema import Layout

log = logging.getLogger("cordp.client")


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
        self.structure = Structure(connection, credentials, self.progress, terms.plan.dim)
        self._attendance = Attendance(connection, credentials, members.digest if members else b"")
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
            await self._attendance.follow(self._on_status)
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
        await self.structure.check(layout)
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
        await self.structure.check(layout)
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
                    self._attendance.want(progress.opened + 1)
                await progress.changes.wait()
        except asyncio.CancelledError:
            self._attendance.want(0)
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
            sending = self._connection.upload(self._credentials, upload, self.structure.digest)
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
