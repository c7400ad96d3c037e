"""The server's end of one Attend stream: roll calls, statuses, and small uploads and results."""

import asyncio
from typing import Any

from cordp_common.errors import Reason, RefusedError
from cordp_common.limits import CHUNK_BYTES, INLINE_BYTES
from cordp_common.planning.plan import Plan
from cordp_common.transport import wire
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_server import calls
from cordp_server.roster import Roster
from cordp_server.round import Round
from cordp_server.runner import News, Runner, now

# Uploads on this stream are not paced, so a whole round of them has to fit in memory.
_UNPACED_BYTES = 16 * 1024 * 1024


class Attendant:
    def __init__(self, runner: Runner, context: Any, first: pb.AttendRequest) -> None:
        self._runner, self._session, self._context = runner, runner.session, context
        self._first = first
        self._id = calls.caller(self._session, first.credentials)
        self._entry = self._session.registry.entries[self._id]
        self._bell = asyncio.Event()
        self._told: tuple[News, str, int] | None = None
        self._told_roster: Roster | None = None
        self._carried = self._declined = 0  # rounds whose upload came on this stream

    async def serve(self) -> None:
        """Counts the client as connected until it ends the stream or the session is over."""
        gathering, runner = self._session.gathering, self._runner
        gathering.connect(self._id)
        listener = asyncio.create_task(self._listen())
        listener.add_done_callback(self._on_silence)
        try:
            with runner.audience.listening(self._bell):
                while not listener.done() and await self._report():
                    await self._bell.wait()
            if listener.done():
                listener.result()
        finally:
            listener.cancel()
            gathering.disconnect(self._id, now())
            runner.activity.notify()

    def _on_silence(self, listener: asyncio.Task[None]) -> None:
        if not listener.cancelled():
            listener.exception()  # `serve` raises it, unless the client has gone
        self._bell.set()

    async def _listen(self) -> None:
        request: pb.AttendRequest | None = self._first
        while request is not None:
            if self._session.registry.entries.get(self._id) is not self._entry:
                raise RefusedError(Reason.UNAUTHENTICATED, "the client has left")
            if request.HasField("upload"):
                self._take(request.upload)
            elif request.wanted_round > self._session.opened:
                self._session.gathering.wait(self._id, now())
            else:
                self._session.gathering.withdraw(self._id)
            self._runner.activity.notify()
            request = await calls.read(pb.AttendRequest, self._context)

    def _take(self, upload: pb.UploadChunk) -> None:
        """Nothing acknowledges this upload but the round's result, which is stored first."""
        claim, current = calls.claim_of(self._id, upload.header), self._session.round
        try:
            if current is None or not _may_ride(current.roster.plan):
                raise RefusedError(Reason.BUSY)
            self._session.accept_upload(claim, [upload.data], now())
        except RefusedError:
            self._declined = claim.round
            self._bell.set()
        else:
            self._carried = claim.round
            self._runner.writer.soon()

    async def _report(self) -> bool:
        """Sends the status if it has changed. Says whether the stream goes on."""
        runner = self._runner
        self._bell.clear()
        is_last = runner.audience.is_dismissed
        if (latest := (runner.news, runner.failure_for_clients, self._declined)) != self._told:
            self._told = latest
            status = self._status(*latest)
            if status.counted:
                await runner.writer.stored()
            try:
                await self._context.write(status)
            except calls.GONE:
                return False
            if status.HasField("result"):
                runner.served(self._id, status.result.header.round)
        return not is_last

    def _status(self, news: News, failure: str, declined: int) -> pb.Status:
        status = pb.Status(
            opened=news.opened, closed=news.closed, failure=failure, declined=declined
        )
        if news.round is not None and news.round.seats(self._id):
            self._add_seat(status, news.round)
        if 0 < self._carried <= news.closed:
            if published := self._session.results.get(self._carried):
                counted = self._id in published.receipts
                header, data = wire.result_to_wire(published.result, counted, published.sum)
                status.result.header.CopyFrom(header)
                status.result.data = bytes(data)
            self._carried = 0
        return status

    def _add_seat(self, status: pb.Status, current: Round) -> None:
        roster = current.roster
        status.seated, status.counted = True, self._id in current.receipts
        status.takes_upload = _may_ride(roster.plan)
        if roster is not self._told_roster:
            self._told_roster = roster
            status.assignment.CopyFrom(self._assignment(roster))

    def _assignment(self, roster: Roster) -> pb.Assignment:
        """With the ids in the shortest form that this client can check."""
        position, members = roster.positions[self._id], self._session.options.members
        pinned = self._first.members_digest
        if self._first.HasField("members_digest") and not pinned:
            return wire.assignment_to_wire(roster.assignment(position, proofs=False))
        bitmap = roster.bitmap(members) if members and pinned == members.digest else b""
        message = wire.assignment_to_wire(roster.assignment(position, ids=not bitmap))
        if bitmap:
            message.placement_seed, message.seated_members = roster.seed, bitmap
        return message


def _may_ride(plan: Plan) -> bool:
    return plan.upload_bytes <= max(INLINE_BYTES, min(CHUNK_BYTES, _UNPACED_BYTES // plan.clients))
