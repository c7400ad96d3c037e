"""The gRPC service: parses each call, asks the session, and reports refusals by reason.

No reply goes out before the changes that it speaks of are stored.
"""

import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any

import grpc
from google.protobuf.message import Message

from cordp_common.errors import EmptyRoundError, Reason, RefusedError, StateError
from cordp_common.limits import MAX_LAYOUT_BYTES
from cordp_common.offload import offload
from cordp_common.transport import wire
from cordp_common.transport.messages import Enrolment
from cordp_common.transport.network import SERVICE_NAME
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_server import calls
from cordp_server.attendant import Attendant
from cordp_server.intake import Intake
from cordp_server.pacing import Pacer
from cordp_server.round import Published
from cordp_server.runner import Runner, now

log = logging.getLogger("cordp.server")

Handler = Callable[[Any, Any], Awaitable[Message | None]]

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
        self._runner, self._session, self._writer = runner, runner.session, runner.writer
        self._terms = wire.terms_to_wire(self._session.terms)
        self._layout: pb.Layout | None = None
        self._downloads = Pacer()

    def handler(self) -> Any:
        """The methods, given raw bytes so that a message that does not parse is refused too."""
        methods = {
            "Describe": (grpc.unary_unary_rpc_method_handler, self._describe),
            "Join": (grpc.unary_unary_rpc_method_handler, self._join),
            "Leave": (grpc.unary_unary_rpc_method_handler, self._leave),
            "Attend": (grpc.stream_stream_rpc_method_handler, self._attend),
            "Declare": (grpc.unary_unary_rpc_method_handler, self._declare),
            "DeclareInParts": (grpc.stream_unary_rpc_method_handler, self._declare_in_parts),
            "NameColumns": (grpc.unary_unary_rpc_method_handler, self._name_columns),
            "Upload": (grpc.stream_unary_rpc_method_handler, Intake(self._runner).upload),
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
                try:
                    return await method(request, context)
                except RefusedError as error:
                    reason, details = error.reason, str(error)
                    await self._writer.stored()  # a refusal tells of the state too
            except StateError:
                reason, details = Reason.BUSY, "the server cannot store its state"
            self._runner.refusals[reason.name] += 1
            log.info("call refused", extra={"reason": reason.name, "details": details})
            code = _CODES.get(reason, grpc.StatusCode.FAILED_PRECONDITION)
            await context.abort(code, details, ((wire.REASON_TRAILER, reason.name),))
            return None

        return handle

    async def _describe(self, data: bytes, _: Any) -> pb.Terms:
        calls.parse(pb.DescribeRequest, data)
        return self._terms

    async def _join(self, data: bytes, _: Any) -> pb.JoinReply:
        request = calls.parse(pb.JoinRequest, data)
        who = request.credentials
        enrolment = Enrolment(who.client_id, request.public_key, request.signature, request.pin)
        async with self._runner.admission:
            self._session.join(who.session_id, enrolment, who.token)
        self._runner.activity.notify()
        await self._writer.stored()
        return pb.JoinReply()

    async def _leave(self, data: bytes, _: Any) -> pb.LeaveReply:
        request = calls.parse(pb.LeaveRequest, data)
        async with self._runner.admission:
            self._session.leave(calls.caller(self._session, request.credentials), now())
        self._runner.activity.notify()
        await self._writer.stored()
        return pb.LeaveReply()

    async def _attend(self, _: Any, context: Any) -> None:
        first = await calls.read_first(pb.AttendRequest, context)
        await Attendant(self._runner, context, first).serve()

    async def _declare(self, data: bytes, _: Any) -> pb.Layout:
        request = calls.parse(pb.DeclareRequest, data)
        calls.caller(self._session, request.credentials)
        return await self._agree_layout(request.layout)

    async def _declare_in_parts(self, _: Any, context: Any) -> pb.Layout:
        await context.send_initial_metadata(((wire.READY_HEADER, "1"),))
        first = await calls.read_first(pb.LayoutPart, context)
        calls.caller(self._session, first.credentials)
        data = bytearray(first.data)
        while part := await calls.read_soon(pb.LayoutPart, context):
            if self._layout is None:  # or else the proposal no longer matters
                data += part.data
            if len(data) > MAX_LAYOUT_BYTES:
                limit = f"a layout has at most {MAX_LAYOUT_BYTES:,} bytes"
                raise RefusedError(Reason.MALFORMED, limit)
        return await self._agree_layout(self._layout or calls.parse(pb.Layout, bytes(data)))

    async def _agree_layout(self, proposal: pb.Layout) -> pb.Layout:
        if self._layout is None:
            layout = await offload(proposal.ByteSize(), partial(wire.layout_from_wire, proposal))
            agreed = self._session.structure.declare(layout)
            self._layout = proposal if agreed is layout else wire.layout_to_wire(agreed)
        await self._writer.stored()
        return self._layout

    async def _name_columns(self, data: bytes, _: Any) -> pb.Names:
        request = calls.parse(pb.NamesRequest, data)
        calls.caller(self._session, request.credentials)
        names = self._session.structure.name_columns(tuple(request.names.names))
        await self._writer.stored()
        return pb.Names(names=names)

    async def _get_result(self, data: bytes, context: Any) -> None:
        request = calls.parse(pb.ResultRequest, data)
        client_id = calls.caller(self._session, request.credentials)
        try:
            published = self._session.published(request.round)
        except EmptyRoundError:
            if not request.compact:
                raise
            published = None
        if request.round > self._runner.news.closed:
            await self._writer.stored()
        with suppress(*calls.GONE):
            if published is None:
                await context.write(pb.ResultChunk(header=pb.ResultHeader(round=request.round)))
            else:
                await self._send(context, published, client_id, request.compact)
            self._runner.served(client_id, request.round)

    async def _send(
        self, context: Any, published: Published, client_id: str, compact: bool
    ) -> None:
        result, counted = published.result, client_id in published.receipts
        exact = published.sum if compact else None
        self._runner.downloads += 1
        try:
            async with self._downloads.turn(len(exact.data) if exact else result.estimate.nbytes):
                for chunk in wire.result_chunks(result, counted=counted, exact=exact):
                    await context.write(chunk)
        finally:
            self._runner.downloads -= 1
