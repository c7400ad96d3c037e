"""The calls that a client makes, each retried while the server is away."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

import grpc

from cordp_client.endpoint import Backoff, Endpoint, Interrupted
from cordp_common.errors import EmptyRoundError, SessionError
from cordp_common.transport import wire
from cordp_common.transport.messages import Result, Terms, Upload
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_common.transport.rpc.cordp_pb2_grpc import AggregatorStub

T = TypeVar("T")

_CALL_SECONDS = 120


class Connection:
    """The server's calls. Each is safe to repeat, and is repeated while the server is away."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        self._channel = endpoint.open_channel()
        self.stub = AggregatorStub(self._channel)

    async def close(self) -> None:
        await self._channel.close()

    async def describe(self) -> Terms:
        request = pb.DescribeRequest()
        reply = await self._retry(lambda: self.stub.Describe(request, timeout=_CALL_SECONDS))
        return wire.terms_from_wire(reply)

    async def join(self, request: pb.JoinRequest) -> None:
        await self._retry(lambda: self.stub.Join(request, timeout=_CALL_SECONDS))

    async def declare(self, request: pb.DeclareRequest) -> pb.Layout:
        reply: pb.Layout = await self._retry(
            lambda: self.stub.Declare(request, timeout=_CALL_SECONDS)
        )
        return reply

    async def name_columns(self, request: pb.NamesRequest) -> pb.Names | None:
        """The session's names, or None from a server that is too old to keep any."""

        async def ask() -> pb.Names | None:
            try:
                reply: pb.Names = await self.stub.NameColumns(request, timeout=_CALL_SECONDS)
            except grpc.RpcError as error:
                if error.code() is grpc.StatusCode.UNIMPLEMENTED:
                    return None
                raise
            return reply

        return await self._retry(ask)

    async def upload(self, credentials: pb.Credentials, upload: Upload, layout: bytes) -> None:
        payload = upload.payload
        header = pb.UploadHeader(
            credentials=credentials,
            round=upload.round,
            session_digest=upload.session_digest,
            layout_digest=layout,
            size=len(payload),
        )

        async def send() -> None:
            call = self.stub.Upload()
            try:
                with suppress(asyncio.InvalidStateError):  # the call has ended; `await` says how
                    for chunk in wire.upload_chunks(header, payload):
                        await call.write(chunk)
                        if not chunk.data:
                            await call.initial_metadata()  # the server's go-ahead
                    await call.done_writing()
                await call
            finally:
                call.cancel()

        await self._retry(send)

    async def result(self, credentials: pb.Credentials, number: int, dim: int) -> Result:
        async def download() -> Result:
            request = pb.ResultRequest(credentials=credentials, round=number, compact=True)
            call = self.stub.GetResult(request)
            header, data = pb.ResultHeader(), bytearray()
            try:
                async for chunk in call:
                    header.MergeFrom(chunk.header)
                    data += chunk.data
                    if len(data) > 8 * dim:
                        break
            finally:
                call.cancel()
            if header.round == number and not header.responders and not data:
                raise EmptyRoundError(number)
            if len(data) != 8 * dim or header.round != number:
                raise SessionError(f"the server's result is not {dim} values for round {number}")
            return wire.result_from_wire(header, data)

        return await self._retry(download)

    async def _retry(self, attempt: Callable[[], Awaitable[T]]) -> T:
        backoff = Backoff(self.endpoint)
        while True:
            try:
                return await attempt()
            except grpc.RpcError as error:
                meaning = self.endpoint.translate(error)
            if not isinstance(meaning, Interrupted):
                raise meaning
            await backoff.wait(meaning)
