"""The gRPC service: parses each call, asks the session, and reports refusals by reason."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeVar

import grpc
from google.protobuf.message import DecodeError, Message

from cordp_common.errors import EmptyRoundError, Reason, RefusedError, StateError
from cordp_common.transport import wire
from cordp_common.transport.messages import Enrolment
from cordp_common.transport.network import SERVICE_NAME
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_server.pacing import Pacer
from cordp_server.roster import Roster
from cordp_server.round import UploadClaim
from cordp_server.runner import Runner, now
from cordp_server.staging import STALL_SECONDS, StagedUpload

log = logging.getLogger("cordp.server")

M = TypeVar("M", bound=Message)
Handler = Callable[[Any, Any], Awaitable[Message | None]]

_MAX_AXES = 64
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


class Service:
    def __init__(self, runner: Runner) -> None:
        self._runner, self._session = runner, runner.session
        self._terms = wire.terms_to_wire(self._session.terms)
        self._uploads, self._downloads = Pacer(), Pacer()

    def handler(self) -> Any:
        """The methods, given raw bytes so that a message that does not parse is refused too."""
        methods = {
            "Describe": (grpc.unary_unary_rpc_method_handler, self._describe),
            "Join": (grpc.unary_unary_rpc_method_handler, self._join),
            "Attend": (grpc.stream_stream_rpc_method_handler, self._attend),
            "Declare": (grpc.unary_unary_rpc_method_handler, self._declare),
            "NameColumns": (grpc.unary_unary_rpc_method_handler, self._name_columns),
            "Upload": (grpc.stream_unary_rpc_method_handler, self._upload),
            "GetResult": (grpc.unary_stream_rpc_method_handler, self._get_result),
        }
        handlers = {
            name: kind(self._refusing(method), response_serializer=lambda m: m.SerializeToString())
            for name, (kind, method) in methods.items()
        }
        return grpc.method_handlers_generic_handler(SERVICE_NAME, handlers)

    def _refusing(self, method: Handler) -> Handler:
        async def handle(request: Any, context: Any) -> Message | None:
            try:
                return await method(request, context)
            except RefusedError as error:
                reason, details = error.reason, str(error)
            except StateError as error:
                self._runner.fail(error)
                reason, details = Reason.BUSY, "the server cannot store its state"
            self._runner.refusals[reason.name] += 1
            log.info("call refused", extra={"reason": reason.name, "details": details})
            code = _CODES.get(reason, grpc.StatusCode.FAILED_PRECONDITION)
            await context.abort(code, details, ((wire.REASON_TRAILER, reason.name),))
            return None

        return handle

    async def _describe(self, data: bytes, _: Any) -> pb.Terms:
        _parse(pb.DescribeRequest, data)
        return self._terms

    async def _join(self, data: bytes, _: Any) -> pb.JoinReply:
        request = _parse(pb.JoinRequest, data)
        credentials = request.credentials
        enrolment = Enrolment(
            credentials.client_id, request.public_key, request.signature, request.pin
        )
        self._session.join(credentials.session_id, enrolment, credentials.token)
        self._runner.activity.notify()
        return pb.JoinReply()

    async def _declare(self, data: bytes, _: Any) -> pb.Layout:
        request = _parse(pb.DeclareRequest, data)
        self._authenticate(request.credentials)
        if any(len(array.shape) > _MAX_AXES for array in request.layout.arrays):
            raise RefusedError(Reason.MALFORMED, f"an array has at most {_MAX_AXES} axes")
        return wire.layout_to_wire(self._session.declare(wire.layout_from_wire(request.layout)))

    async def _name_columns(self, data: bytes, _: Any) -> pb.Names:
        request = _parse(pb.NamesRequest, data)
        self._authenticate(request.credentials)
        return pb.Names(names=self._session.name_columns(tuple(request.names.names)))

    async def _attend(self, _: Any, context: Any) -> None:
        request = await _read_first(pb.AttendRequest, context)
        client_id = self._authenticate(request.credentials)
        await context.send_initial_metadata(())  # or the reporter and a refusal could both send it
        gathering, activity = self._session.gathering, self._runner.activity
        gathering.connect(client_id)
        reporter = asyncio.create_task(self._report(client_id, context))
        try:
            while True:
                if request.wanted_round > self._session.opened:
                    gathering.wait(client_id, now())
                else:
                    gathering.withdraw(client_id)
                activity.notify()
                if (data := await context.read()) is grpc.aio.EOF:
                    return
                request = _parse(pb.AttendRequest, data)
        finally:
            reporter.cancel()
            gathering.disconnect(client_id, now())
            activity.notify()

    async def _report(self, client_id: str, context: Any) -> None:
        """Sends the status whenever it changes, with the assignment whenever that does."""
        session, runner = self._session, self._runner
        sent: tuple[int, int, str] | None = None
        sent_roster: Roster | None = None

        def current() -> tuple[int, int, str]:
            return session.opened, session.closed, runner.failure_for_clients

        while True:
            await runner.progress.until(lambda: current() != sent)  # noqa: B023
            opened, closed, failure = sent = current()
            status = pb.Status(opened=opened, closed=closed, failure=failure)
            if session.round is not None and client_id in session.round.roster.positions:
                roster = session.round.roster
                status.seated, status.counted = True, client_id in session.round.receipts
                if roster is not sent_roster:
                    sent_roster = roster
                    assignment = roster.assignment(roster.positions[client_id])
                    status.assignment.CopyFrom(wire.assignment_to_wire(assignment))
            try:
                await context.write(status)
            except (grpc.aio.BaseError, asyncio.InvalidStateError):
                return  # the client has gone, which `_attend` learns from its read

    async def _upload(self, _: Any, context: Any) -> pb.UploadReply:
        first = await _read_first(pb.UploadChunk, context)
        header = first.header
        claim = UploadClaim(
            client_id=self._authenticate(header.credentials),
            round=header.round,
            session_digest=header.session_digest,
            layout_digest=header.layout_digest,
            size=header.size,
        )
        self._session.check_upload(claim, now())
        try:
            async with (
                self._uploads.turn(claim.size),
                self._runner.staging.receive(claim.client_id) as staged,
            ):
                if not first.data:
                    await context.send_initial_metadata(())  # the client may be waiting for this
                await _read_data(context, first.data, claim.size, staged)
                self._session.accept_upload(claim, staged.chunks(), now())
        except TimeoutError:
            self._session.check_upload(claim, now())  # says so if the round has closed
            raise RefusedError(Reason.BUSY, "the upload stalled or was superseded") from None
        self._runner.activity.notify()
        return pb.UploadReply()

    async def _get_result(self, data: bytes, context: Any) -> None:
        request = _parse(pb.ResultRequest, data)
        client_id = self._authenticate(request.credentials)
        try:
            published = self._session.published(request.round)
        except EmptyRoundError:
            if not request.compact:
                raise
            await context.write(pb.ResultChunk(header=pb.ResultHeader(round=request.round)))
            return
        counted = client_id in published.receipts
        async with self._downloads.turn(published.result.estimate.nbytes):
            for chunk in wire.result_chunks(published.result, counted=counted):
                await context.write(chunk)
        if counted and request.round == self._session.terms.plan.rounds:
            self._runner.fetched_last.add(client_id)
            self._runner.activity.notify()

    def _authenticate(self, credentials: pb.Credentials) -> str:
        self._session.authenticate(credentials.session_id, credentials.client_id, credentials.token)
        return credentials.client_id


async def _read_first(kind: type[M], context: Any) -> M:
    with suppress(TimeoutError):
        async with asyncio.timeout(STALL_SECONDS):
            if (data := await context.read()) is grpc.aio.EOF:
                raise RefusedError(Reason.MALFORMED, "the call has no message")
            return _parse(kind, data)
    raise RefusedError(Reason.BUSY, "the call stalled before its first message")


async def _read_data(context: Any, chunk: bytes, size: int, staged: StagedUpload) -> None:
    while True:
        if staged.size + len(chunk) > size:
            raise RefusedError(Reason.WRONG_SIZE, f"the upload runs past its {size} bytes")
        if chunk:
            staged.append(chunk)
        if (data := await context.read()) is grpc.aio.EOF:
            return
        chunk = _parse(pb.UploadChunk, data).data


def _parse(kind: type[M], data: bytes) -> M:
    try:
        return kind.FromString(data)
    except DecodeError:
        raise RefusedError(Reason.MALFORMED, f"the message is not a {kind.__name__}") from None
