"""A client's part in one session over gRPC: following it, and taking its rounds one at a time.

On a roster, the client holds a stream open and answers roll calls. With trustees it only makes
short calls, and nobody waits for it.
"""

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from cordp_client import waiting
from cordp_client.connection import AttendStream, Connection, steps
from cordp_client.participant import (
    Contribution,
    Participant,
    RoundNoise,
    Seat,
    TrusteeParticipant,
    Uploader,
)
from cordp_client.preparer import Preparer
from cordp_client.progress import Progress
from cordp_client.replies import Results
from cordp_client.schema import Schema
from cordp_client.state import Outbox
from cordp_common.errors import EmptyRoundError, InputError, Reason, RefusedError, SessionError
from cordp_common.limits import CHUNK_BYTES
from cordp_common.masking.identity import Members
from cordp_common.transport.messages import Result, Upload
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_common.transport.schema import Layout, same_columns

log = logging.getLogger("cordp.client")


class Membership(ABC):
    """Takes a session's rounds. `follow` must be running while the other coroutines are used."""

    def __init__(
        self,
        participant: Uploader,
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
        self._preparer = Preparer(self.progress.changes.notify)
        self.results = Results(connection, credentials, terms)
        self._last_reported = 0

    @property
    def seat(self) -> Seat | None:
        return self.progress.seat

    @property
    def status(self) -> pb.Status | None:
        return self.progress.status

    @property
    def awaited(self) -> str:
        """What the session is waiting for, in words."""
        return waiting.awaited(self.status, self._terms)

    @property
    def has_rounds_left(self) -> bool:
        outbox, is_last_spent = self._outbox, self.participant.spent >= self.progress.rounds
        return outbox.pending is not None or (outbox.has_participations_left and not is_last_spent)

    @property
    def is_bound(self) -> bool:
        """Whether it is too late to give the id back."""
        is_on_fixed_roster = self.progress.opened > 0 and not self._terms.live
        return self._outbox.has_spent or is_on_fixed_roster or self.progress.is_over

    async def follow(self) -> None:
        """Tracks the server until the session ends. What goes wrong is left in `progress`."""
        try:
            await self._follow()
        except Exception as error:
            self.progress.fail(error)
        finally:
            self._preparer.discard()

    async def read_in_order(self) -> None:
        """Keeps the server waiting after the last round, until the caller has got its result."""
        self.results.is_read_in_order = True
        await self._keep_up()

    async def seated(self) -> Seat:
        """Waits until a new round seats this client, and uploads nothing."""
        progress = self.progress
        await self._keep_up()
        await self._await_seat(lambda: progress.last_seated > self._last_reported)
        if progress.seat is None or progress.last_seated <= self._last_reported:
            raise SessionError("the session ended without seating this client")
        self._last_reported = progress.last_seated
        return progress.seat

    async def contribute(self, data: Contribution, layout: Layout) -> Result:
        """Takes part in the next round, or finishes one that was interrupted.

        Raises EmptyRoundError if that round of a live session had no upload, and others follow; or
        if it was lost with a trustee.
        """
        rounds = self.progress.rounds
        await self._keep_up()
        await self._outbox.idle()
        if not self.has_rounds_left:
            self._outbox.check_participations()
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
            may_be_empty = self._terms.plan.trustees or (self._terms.live and number < rounds)
            is_expected = isinstance(refusal, EmptyRoundError) and may_be_empty
            if is_expected or refusal.reason is not Reason.NO_RESULT:
                raise
            raise SessionError(f"the server has no result for round {number}: {refusal}") from None

    async def contribute_to(self, number: int, data: Contribution, layout: Layout) -> Result:
        """Takes part in round `number` if it still can, and returns that round's result."""
        progress = self.progress

        def is_decided() -> object:
            if progress.usable_round == number:
                return self._poll_noise()
            return progress.opened >= number

        await self._keep_up()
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
        await self._keep_up()
        await progress.changes.until(lambda: progress.closed >= number or progress.error)
        if progress.error is not None:
            raise progress.error
        return await self.results.get(number)

    @abstractmethod
    async def _follow(self) -> None:
        """Keeps `progress` up to date until the session ends, and then gets its last result."""

    @abstractmethod
    async def _keep_up(self) -> None:
        """Makes sure that `progress` is up to date, and will stay so."""

    @abstractmethod
    async def _await_seat(self, is_ready: Callable[[], object]) -> None:
        """Stands ready for a round until `is_ready()`, or the session's end."""

    @abstractmethod
    async def _send(self, upload: Upload) -> None:
        """Sends the upload until it is acknowledged."""

    def _poll_noise(self) -> RoundNoise | None:
        """The usable round's noise if it is ready. Asking starts its expansion."""
        if self.seat is None or (number := self.progress.usable_round) is None:
            return None
        return self._preparer.get(self.participant, self.seat, number)

    def _prepare_after(self, number: int) -> None:
        """An unchanged cohort keeps its roster. If it changes, this noise is dropped unused."""
        if self.seat and self.progress.opened == number < self.progress.rounds:
            self._preparer.get(self.participant, self.seat, number + 1)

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
            await self.progress.before_close(self._send(upload), number)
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


class RosterMembership(Membership):
    """In a session on a pair graph. The server reports each change on the Attend stream."""

    def __init__(
        self,
        participant: Participant,
        credentials: pb.Credentials,
        connection: Connection,
        outbox: Outbox,
        members: Members | None,
    ) -> None:
        super().__init__(participant, credentials, connection, outbox, members)
        self._stream = AttendStream(connection, credentials, members.digest if members else b"")

    async def _follow(self) -> None:
        await self._stream.follow(self._on_status)

    async def _keep_up(self) -> None:
        """The stream sees to that."""

    async def _on_status(self, status: pb.Status) -> bool:
        await self.progress.update(status)
        if status.HasField("result"):
            self.results.offered = status.result
        self._poll_noise()
        if self.progress.is_over:
            await self.results.finish()
        return not self.progress.is_over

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

    async def _send(self, upload: Upload) -> None:
        await self._connection.upload(self._credentials, upload, self.schema.digest)


class TrusteeMembership(Membership):
    """In a session with trustees. It polls the server only once its caller waits for a result."""

    def __init__(
        self,
        participant: TrusteeParticipant,
        credentials: pb.Credentials,
        connection: Connection,
        outbox: Outbox,
    ) -> None:
        super().__init__(participant, credentials, connection, outbox, None)
        self._signed, self._trustee_ids = participant.signed, participant.trustee_ids
        self._is_waiting = asyncio.Event()

    @property
    def awaited(self) -> str:
        return waiting.awaited(self.status, self._terms, self._trustee_ids)

    async def poll(self, *, for_news: bool = False) -> None:
        """Asks the server how far the session has got."""
        progress = self.progress
        if progress.error is not None:
            raise progress.error
        if progress.is_over:
            return
        earlier = progress.status
        status = await self._connection.status(self._credentials, earlier if for_news else None)
        latest = progress.status
        # Two calls may be under way at once, and the older reply may come second.
        if latest is None or latest is earlier or steps(status) >= steps(latest):
            progress.update_polled(status)

    async def open_round(self, patience: float | None = None) -> int:
        """The round that takes uploads, once there is one; or the last, if this client is in it.

        Raises SessionError if there is none within `patience` seconds.
        """
        await self.poll()
        clock = asyncio.get_running_loop().time
        end = None if patience is None else clock() + patience
        await self._outbox.idle()
        while not self.progress.is_over:
            status = self.status or pb.Status()
            pending, is_last = self._outbox.pending, status.opened == self.progress.rounds
            is_ours = status.counted and status.opened == self.participant.spent
            if status.listed < status.opened or (is_ours and (is_last or pending)):
                return status.opened
            if is_last:
                raise RefusedError(Reason.LATE, "the session's last round takes no more uploads")
            if end is not None and clock() >= end:
                raise SessionError(
                    f"gave up after {patience:g} s, with no new data sent: {self.awaited}. Run "
                    "this again later, or with a longer --retry-for"
                )
            try:
                async with asyncio.timeout_at(end):
                    await self.poll(for_news=True)
            except TimeoutError:
                await self.poll()  # for who is awaited by now
        raise SessionError(f"all {self.progress.rounds} round(s) of the session are over")

    async def submit(self, number: int, data: Contribution, layout: Layout) -> None:
        """Uploads for the round that `open_round` gave, and returns once the server has stored it.

        If that round is spent, `data` is not used: the upload that was made for it is sent again,
        unless the server has acknowledged it.
        """
        await self.schema.check(layout)
        if (pending := self._outbox.pending) and pending.round < number:
            self._outbox.settle(pending.round)
        if self.participant.spent >= number:
            log.warning("this client has made its upload for round %d; no new data is sent", number)
        else:
            await self._seal_for(number, data)
        if (upload := self._outbox.pending) is not None:
            try:
                await self._send(upload)
            except RefusedError as refusal:
                if refusal.reason is Reason.LATE:
                    self._settle(number)
                raise
            self._settle(number)

    async def _seal_for(self, number: int, data: Contribution) -> None:
        progress = self.progress
        self._check_id_is_free()
        await progress.changes.until(lambda: progress.usable_round != number or self._poll_noise())
        if progress.usable_round != number:
            raise RefusedError(
                Reason.NOT_SEATED, f"round {number} takes no upload from this client"
            )
        await self._seal(data)

    def _check_id_is_free(self) -> None:
        status = self.status
        if status is not None and status.counted and status.opened > self.participant.spent:
            raise RefusedError(
                Reason.DUPLICATE_ID,
                f"round {status.opened} already has an upload from {self.participant.client_id!r}: "
                "another client has this id, or this one has not kept its --state",
            )

    async def _follow(self) -> None:
        await self._is_waiting.wait()
        while not self.progress.is_over:
            self._poll_noise()
            await self.poll(for_news=True)
        await self.results.finish()

    async def _keep_up(self) -> None:
        if not self._is_waiting.is_set():
            await self.poll()
            self._is_waiting.set()

    async def _await_seat(self, is_ready: Callable[[], object]) -> None:
        progress = self.progress
        self._check_id_is_free()
        await progress.changes.until(lambda: progress.error or progress.is_over or is_ready())
        if progress.error is not None:
            raise progress.error

    async def _send(self, upload: Upload) -> None:
        names = self._outbox.names
        if names and not same_columns(names, await self.schema.name_columns(names)):
            raise InputError(
                f"the upload that was written for round {upload.round} has other columns than "
                "the session's, or has them in another order"
            )
        digest = self.schema.digest
        await self._connection.submit(self._credentials, self._signed(upload, digest), digest)


@contextmanager
def _unless(reason: Reason) -> Iterator[None]:
    """Passes over a refusal for this reason."""
    try:
        yield
    except RefusedError as refusal:
        if refusal.reason is not reason:
            raise
