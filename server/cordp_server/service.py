"""The gRPC service: parses each call, asks the session, and reports refusals by reason.

No reply goes out before the changes that it speaks of are stored.
"""

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, Generic, TypeVar

import grpc
from google.protobuf.message import DecodeError, Message

from cordp_common.errors import EmptyRoundError, Reason, RefusedError, StateError
from cordp_common.eventloop import offload
from cordp_common.limits import CHUNK_BYTES, INLINE_BYTES, MAX_LAYOUT_BYTES
from cordp_common.planning.plan import Plan
from cordp_common.transport import wire
from cordp_common.transport.messages import Enrolment
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_server.progress import Progress
from cordp_server.roster import Roster
from cordp_server.round import Payload, Published, Round, UploadClaim
from cordp_server.runner import Runner, TrusteeRunner, now
from cordp_server.session import BaseSession, Session
from cordp_server.staging import STALL_SECONDS, Pacer, StagedUpload

log = logging.getLogger("cordp.server")

M = TypeVar("M", bound=Message)
R = TypeVar("R", Runner, TrusteeRunner)

AGGREGATOR = pb.DESCRIPTOR.services_by_name["Aggregator"]

GONE = (grpc.aio.BaseError, asyncio.InvalidStateError)
"""What a write raises when the client has gone."""

_ADDED_AT_ONCE = 2  # uploads that are read back from disk and added up

# Uploads on the Attend stream are not paced, so a whole round of them has to fit in memory.
_UNPACED_BYTES = 16 * 1024 * 1024

Handler = Callable[[Any, Any], Awaitable[Message | None]]

# By whether the requests are a stream, and whether the replies are.
_HANDLERS = {
    (False, False): grpc.unary_unary_rpc_method_handler,
    (False, True): grpc.unary_stream_rpc_method_handler,
    (True, False): grpc.stream_unary_rpc_method_handler,
    (True, True): grpc.stream_stream_rpc_method_handler,
}

_CODES = {
    Reason.MALFORMED: grpc.StatusCode.INVALID_ARGUMENT,
    Reason.BAD_KEY: grpc.StatusCode.INVALID_ARGUMENT,
    Reason.WRONG_LAYOUT: grpc.StatusCode.INVALID_ARGUMENT,
    Reason.WRONG_SIZE: grpc.StatusCode.INVALID_ARGUMENT,
    Reason.DUPLICATE_ID: grpc.StatusCode.ALREADY_EXISTS,
    Reason.CONFLICT: grpc.StatusCode.ALREADY_EXISTS,
    Reason.NOT_A_MEMBER: grpc.StatusCode.PERMISSION_DENIED,
    Reason.UNAUTHENTICATED: grpc.StatusCode.UNAUTHENTICATED,
    Reason.NO_RESULT: grpc.StatusCode.NOT_FOUND,
    Reason.BUSY: grpc.StatusCode.RESOURCE_EXHAUSTED,
}


def generic_handler(service: Any, methods: Mapping[str, Handler]) -> Any:
    """What gRPC takes for the service with this descriptor. Each method gets bytes, unparsed."""
    handlers = {
        method.name: _HANDLERS[method.client_streaming, method.server_streaming](
            methods[method.name], response_serializer=lambda message: message.SerializeToString()
        )
        for method in service.methods
    }
    return grpc.method_handlers_generic_handler(service.full_name, handlers)


async def refuse(context: Any, reason: Reason, details: str) -> None:
    """Ends the call with an error that names its reason."""
    log.info("call refused", extra={"reason": reason.name, "details": details})
    code = _CODES.get(reason, grpc.StatusCode.FAILED_PRECONDITION)
    await context.abort(code, details, ((wire.REASON_TRAILER, reason.name),))


def parse(kind: type[M], data: bytes) -> M:
    try:
        return kind.FromString(data)
    except DecodeError:
        raise RefusedError(Reason.MALFORMED, f"the message is not a {kind.__name__}") from None


async def read_message(kind: type[M], context: Any) -> M | None:
    """The next message, or None after the last."""
    data = await context.read()
    return None if data is grpc.aio.EOF else parse(kind, data)


async def read_soon(kind: type[M], context: Any) -> M | None:
    """As `read_message`, but refuses a call that stalls."""
    try:
        async with asyncio.timeout(STALL_SECONDS):
            return await read_message(kind, context)
    except TimeoutError:
        raise RefusedError(Reason.BUSY, "the call stalled") from None


async def read_first(kind: type[M], context: Any) -> M:
    if (message := await read_soon(kind, context)) is None:
        raise RefusedError(Reason.MALFORMED, "the call has no message")
    return message


def caller(session: Session, credentials: pb.Credentials) -> str:
    """The id of the client that these credentials prove."""
    session.authenticate(credentials.session_id, credentials.client_id, credentials.token)
    return credentials.client_id


def claim_of(client_id: str, header: pb.UploadHeader) -> UploadClaim:
    return UploadClaim(
        client_id=client_id,
        round=header.round,
        session_digest=header.session_digest,
        layout_digest=header.layout_digest,
        size=header.size,
        public_key=header.public_key,
        signature=header.signature,
        is_trustee=header.credentials.is_trustee,
    )


class BaseIntake(ABC, Generic[R]):
    """The Upload call: takes an upload in, counts it, and acknowledges it once it is stored."""

    def __init__(self, runner: R) -> None:
        self._runner: R = runner
        self._pacer, self._counting = Pacer(), asyncio.Semaphore(_ADDED_AT_ONCE)

    async def upload(self, _: Any, context: Any) -> pb.UploadReply:
        first, session = await read_first(pb.UploadChunk, context), self._runner.session
        claim = claim_of(self._caller(first.header.credentials), first.header)
        session.check_upload(claim, now())
        try:
            async with (
                self._pacer.turn(claim.size),
                self._runner.staging.receive(self._sender(claim)) as staged,
            ):
                if not first.data:
                    await context.send_initial_metadata(())  # the client may be waiting for this
                await _read_data(context, first, claim.size, staged)
                async with self._counting:
                    await self._count(claim, staged)
                await self._runner.writer.stored()
        except TimeoutError:
            session.check_upload(claim, now())  # says so if the round has closed
            raise RefusedError(Reason.BUSY, "the upload stalled or was superseded") from None
        return pb.UploadReply()

    def _sender(self, claim: UploadClaim) -> str:
        """Whose upload in transit this one replaces."""
        return claim.client_id

    @abstractmethod
    def _caller(self, credentials: pb.Credentials) -> str:
        """The id that these credentials prove."""

    @abstractmethod
    async def _count(self, claim: UploadClaim, staged: StagedUpload) -> None:
        """Adds a whole upload to its round, unless it is a retry."""


class Intake(BaseIntake[Runner]):
    """The Upload call of a session on a roster, whose state keeps each upload for its round."""

    def _caller(self, credentials: pb.Credentials) -> str:
        return caller(self._runner.session, credentials)

    async def _count(self, claim: UploadClaim, staged: StagedUpload) -> None:
        session = self._runner.session

        def load() -> Payload:
            chunks = staged.chunks()
            return Payload(chunks, session.fingerprint(chunks), staged.file)

        payload = await offload(staged.size, load)
        if current := session.count_upload(claim, payload, now()):
            staged.is_kept = True
            self._runner.writer.soon()  # even if this call is cancelled
            self._runner.activity.notify()
            await offload(staged.size, current.add_up)


async def _read_data(context: Any, first: pb.UploadChunk, size: int, staged: StagedUpload) -> None:
    chunk: pb.UploadChunk | None = first
    while chunk is not None:
        if data := chunk.data:
            if staged.size + len(data) > size:
                raise RefusedError(Reason.WRONG_SIZE, f"the upload runs past its {size} bytes")
            await staged.append(data)
        chunk = await read_message(pb.UploadChunk, context)
    staged.complete()


class AttendHandler:
    """The server's end of one Attend stream: roll calls, statuses, small uploads and results."""

    def __init__(self, runner: Runner, context: Any, first: pb.AttendRequest) -> None:
        self._runner, self._session, self._context = runner, runner.session, context
        self._first = first
        self._id = caller(self._session, first.credentials)
        self._entry = self._session.registry.entries[self._id]
        self._bell = asyncio.Event()
        self._told: tuple[Progress, str, int] | None = None
        self._told_roster: Roster | None = None
        self._carried = self._declined = 0  # rounds whose upload came on this stream

    async def serve(self) -> None:
        """Counts the client as connected until it ends the stream or the session is over."""
        roll_call, runner = self._session.roll_call, self._runner
        roll_call.connect(self._id)
        listener = asyncio.create_task(self._listen())
        listener.add_done_callback(self._on_silence)
        try:
            with runner.broadcast.listening(self._bell):
                while not listener.done() and await self._report():
                    await self._bell.wait()
            if listener.done():
                listener.result()
        finally:
            listener.cancel()
            roll_call.disconnect(self._id, now())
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
                self._session.roll_call.wait(self._id, now())
            else:
                self._session.roll_call.withdraw(self._id)
            self._runner.activity.notify()
            request = await read_message(pb.AttendRequest, self._context)

    def _take(self, upload: pb.UploadChunk) -> None:
        """Counts an upload from the stream. Its only acknowledgement is the round's result."""
        claim, current = claim_of(self._id, upload.header), self._session.round
        try:
            if current is None or not _fits_attend(current.roster.plan):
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
        is_last = runner.broadcast.is_dismissed
        if (latest := (runner.news, runner.failure_for_clients, self._declined)) != self._told:
            self._told = latest
            status = self._status(*latest)
            if status.counted:
                await runner.writer.stored()
            try:
                await self._context.write(status)
            except GONE:
                return False
            if status.HasField("result"):
                runner.served(self._id, status.result.header.round)
        return not is_last

    def _status(self, news: Progress, failure: str, declined: int) -> pb.Status:
        status = pb.Status(
            opened=news.opened, closed=news.closed, failure=failure, declined=declined
        )
        if (current := self._runner.announced_round) is not None and current.seats(self._id):
            self._add_seat(status, current)
        if 0 < self._carried <= news.closed:
            published = self._session.results.get(self._carried)
            if published and _can_follow(self._session, self._first.credentials, self._carried):
                counted = self._id in published.receipts
                header, data = wire.result_to_wire(published.result, counted, published.sum)
                status.result.header.CopyFrom(header)
                status.result.data = bytes(data)
            self._carried = 0
        return status

    def _add_seat(self, status: pb.Status, current: Round) -> None:
        roster = current.roster
        status.seated, status.counted = True, self._id in current.receipts
        status.takes_upload = _fits_attend(roster.plan)
        if roster is not self._told_roster:
            self._told_roster = roster
            status.assignment.CopyFrom(self._assignment(roster))

    def _assignment(self, roster: Roster) -> pb.Assignment:
        """The client's seat, with the roster's ids in the shortest form that it can check."""
        position, members = roster.positions[self._id], self._session.options.members
        pinned = self._first.members_digest
        if self._first.HasField("members_digest") and not pinned:
            return wire.assignment_to_wire(roster.assignment(position, proofs=False))
        bitmap = roster.bitmap(members) if members and pinned == members.digest else b""
        message = wire.assignment_to_wire(roster.assignment(position, ids=not bitmap))
        if bitmap:
            message.placement_seed, message.seated_members = roster.seed, bitmap
        return message


def _can_follow(session: BaseSession, who: pb.Credentials, number: int) -> bool:
    """Whether the caller may have this result. An older one would mix stages of different sites."""
    return who.knows_panels or not session.has_lost_site(number)


def _fits_attend(plan: Plan) -> bool:
    """Whether uploads are small enough to come on the Attend stream, with no call of their own."""
    return plan.upload_bytes <= max(INLINE_BYTES, min(CHUNK_BYTES, _UNPACED_BYTES // plan.clients))


class BaseService(ABC, Generic[R]):
    """The calls that every session has, and the way in which any call is refused."""

    def __init__(self, runner: R) -> None:
        self._runner: R = runner
        self._writer = runner.writer
        self._terms = wire.terms_to_wire(runner.session.terms)
        self._layout: pb.Layout | None = None
        self._downloads = Pacer()

    def handler(self) -> Any:
        return generic_handler(AGGREGATOR, self.methods())

    def methods(self) -> dict[str, Handler]:
        """Every call's handler. Each parses its own bytes, to refuse bad ones with a reason."""
        methods = self._own_methods() | {
            "Describe": self._describe,
            "Declare": self._declare,
            "DeclareInParts": self._declare_in_parts,
            "NameColumns": self._name_columns,
            "GetResult": self._get_result,
        }
        return {
            method.name: self._refusing(methods.get(method.name, self._refuse_other_scheme))
            for method in AGGREGATOR.methods
        }

    @abstractmethod
    def _own_methods(self) -> dict[str, Handler]:
        """The calls that only this kind of session has, by name."""

    @abstractmethod
    def _caller(self, credentials: pb.Credentials) -> str:
        """The id that these credentials prove."""

    async def _refuse_other_scheme(self, *_: Any) -> None:
        which = "with" if self._terms.plan.trustees else "without"
        raise RefusedError(Reason.MALFORMED, f"a session {which} trustees does not have this call")

    def _refusing(self, method: Handler) -> Handler:
        async def handle(request: Any, context: Any) -> Message | None:
            try:
                try:
                    return await method(request, context)
                except RefusedError as error:
                    reason, details = error.reason, str(error)
                    await self._writer.stored()  # a refusal tells of the state too
            except StateError:
                reason, details = Reason.BUSY, "the server cannot store its state"
            self._runner.refusals[reason.name] += 1
            await refuse(context, reason, details)
            return None

        return handle

    async def _describe(self, data: bytes, _: Any) -> pb.Terms:
        request = parse(pb.DescribeRequest, data)
        if not request.knows_periods and self._terms.HasField("periods"):
            raise RefusedError(
                Reason.MALFORMED,
                "this session's rounds follow the clock, which this version of cordp does not "
                "know of; upgrade cordp",
            )
        if not request.knows_trustees and self._terms.plan.trustees:
            raise RefusedError(
                Reason.MALFORMED,
                "this session has trustees, which this client does not know of; upgrade cordp",
            )
        return self._terms

    async def _declare(self, data: bytes, _: Any) -> pb.Layout:
        request = parse(pb.DeclareRequest, data)
        self._caller(request.credentials)
        return await self._agree_layout(request.layout)

    async def _declare_in_parts(self, _: Any, context: Any) -> pb.Layout:
        await context.send_initial_metadata(((wire.READY_HEADER, "1"),))
        first = await read_first(pb.LayoutPart, context)
        self._caller(first.credentials)
        data = bytearray(first.data)
        while part := await read_soon(pb.LayoutPart, context):
            if self._layout is None:  # or else the proposal no longer matters
                data += part.data
            if len(data) > MAX_LAYOUT_BYTES:
                limit = f"a layout has at most {MAX_LAYOUT_BYTES:,} bytes"
                raise RefusedError(Reason.MALFORMED, limit)
        return await self._agree_layout(self._layout or parse(pb.Layout, bytes(data)))

    async def _agree_layout(self, proposal: pb.Layout) -> pb.Layout:
        if self._layout is None:
            layout = await offload(proposal.ByteSize(), partial(wire.layout_from_wire, proposal))
            agreed = self._runner.session.schema.declare(layout)
            self._layout = proposal if agreed is layout else wire.layout_to_wire(agreed)
        await self._writer.stored()
        return self._layout

    async def _name_columns(self, data: bytes, _: Any) -> pb.Names:
        request = parse(pb.NamesRequest, data)
        self._caller(request.credentials)
        names = self._runner.session.schema.name_columns(tuple(request.names.names))
        await self._writer.stored()
        return pb.Names(names=names)

    async def _get_result(self, data: bytes, context: Any) -> None:
        request = parse(pb.ResultRequest, data)
        client_id, session = self._caller(request.credentials), self._runner.session
        number = request.round
        try:
            published = session.published(number)
        except EmptyRoundError:
            if not request.compact:
                raise
            published = None
        if not _can_follow(session, request.credentials, number):
            raise RefusedError(
                Reason.NOT_SEATED,
                "the study goes on without one of its sites, which this client does not know of; "
                "upgrade cordp",
            )
        counted = published is not None and session.is_counted(client_id, number)
        if number > self._runner.news.closed:
            await self._writer.stored()
        with suppress(*GONE):
            if published is None:
                header = pb.ResultHeader(round=number, lost=number in session.lost_rounds)
                await context.write(pb.ResultChunk(header=header))
            else:
                await self._send(context, published, counted, request.compact)
            self._runner.served(client_id, number)

    async def _send(self, context: Any, published: Published, counted: bool, compact: bool) -> None:
        result = published.result
        exact = published.sum if compact else None
        self._runner.downloads += 1
        try:
            async with self._downloads.turn(len(exact.data) if exact else result.estimate.nbytes):
                for chunk in wire.result_chunks(result, counted=counted, exact=exact):
                    await context.write(chunk)
        finally:
            self._runner.downloads -= 1


class Service(BaseService[Runner]):
    """The calls of a session on a roster."""

    def _own_methods(self) -> dict[str, Handler]:
        return {
            "Join": self._join,
            "Leave": self._leave,
            "Attend": self._attend,
            "Upload": Intake(self._runner).upload,
        }

    def _caller(self, credentials: pb.Credentials) -> str:
        return caller(self._runner.session, credentials)

    async def _join(self, data: bytes, _: Any) -> pb.JoinReply:
        request = parse(pb.JoinRequest, data)
        who = request.credentials
        enrolment = Enrolment(who.client_id, request.public_key, request.signature, request.pin)
        async with self._runner.admission:
            self._runner.session.join(who.session_id, enrolment, who.token)
        self._runner.activity.notify()
        await self._writer.stored()
        return pb.JoinReply()

    async def _leave(self, data: bytes, _: Any) -> pb.LeaveReply:
        request = parse(pb.LeaveRequest, data)
        async with self._runner.admission:
            self._runner.session.leave(self._caller(request.credentials), now())
        self._runner.activity.notify()
        await self._writer.stored()
        return pb.LeaveReply()

    async def _attend(self, _: Any, context: Any) -> None:
        first = await read_first(pb.AttendRequest, context)
        await AttendHandler(self._runner, context, first).serve()
