"""The calls that a client makes and the stream that it holds, retried while the server is away."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from typing import Any, Self, TypeVar

import grpc

from cordp_client.endpoint import LOST, Backoff, Endpoint, Interrupted
from cordp_common.errors import InputError, SessionError, printable
from cordp_common.eventloop import Changes
from cordp_common.limits import CHUNK_BYTES, MAX_LAYOUT_BYTES, MAX_REQUEST_BYTES
from cordp_common.transport import wire
from cordp_common.transport.messages import Terms, Upload
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_common.transport.rpc.cordp_pb2_grpc import AggregatorStub

T = TypeVar("T")

_CALL_SECONDS = 120
_LEAVE_SECONDS = 2.0
_POLL_PAUSE_SECONDS = 0.1  # in case the server does not hold a call that has no news
_CUTS_BY_CHANCE = 2
_FURTHER = 1.25  # buffers let one attempt seem to get a little further than another


def steps(status: pb.Status) -> int:
    """A number that grows whenever a round with trustees opens, is listed or closes."""
    return status.opened + status.listed + status.closed


def check_failure(status: pb.Status) -> None:
    if status.failure:
        raise SessionError(f"the session failed: {printable(status.failure[:400])}")


class _Transfer:
    """One upload or download, over all its attempts. Each starts from the first byte again.

    So data that moves is no progress if every attempt is cut, as under a proxy's limit on size.
    """

    def __init__(self, diagnosis: str) -> None:
        self.diagnosis = diagnosis
        self.moved = 0
        """The bytes of the attempt that is under way."""
        self.is_stuck = False
        self._cuts = self._furthest = 0

    @classmethod
    def up(cls, size: int) -> Self:
        return cls(
            f"each attempt to send {size:,} bytes is cut short; a proxy may limit the size of a "
            "request, as nginx does to 1 MiB unless its client_max_body_size is raised"
        )

    @classmethod
    def down(cls, what: str) -> Self:
        return cls(
            f"each attempt to download {what} is cut short; a proxy may limit the size of a "
            "reply, or how long it may take"
        )

    def explain(self, cause: Interrupted) -> Interrupted:
        """Notes that an attempt has failed, and gives the likeliest cause."""
        if not (self.moved or str(cause) == LOST):  # the server was out of reach
            return cause
        self._cuts += 1
        self.is_stuck = self._cuts > _CUTS_BY_CHANCE and self.moved <= _FURTHER * self._furthest
        self._furthest = max(self._furthest, self.moved)
        return Interrupted(self.diagnosis) if self._cuts > 1 else cause


class Connection:
    """The server's calls. Each is safe to repeat, and is repeated while the server is away."""

    def __init__(self, endpoint: Endpoint) -> None:
        self.endpoint = endpoint
        self._channel = endpoint.open_channel()
        self.stub = AggregatorStub(self._channel)
        self.progress = 0
        """Grows whenever data gets through. That starts the clock of `retry_for` again, unless
        the call that waits is a transfer that is stuck."""
        self.carry: Callable[[Upload, bytes], Awaitable[bool]] | None = None
        """Sends an upload on the open Attend stream, and says whether that was all it needed."""

    async def close(self) -> None:
        await self._channel.close()

    async def describe(self) -> Terms:
        request = pb.DescribeRequest(knows_trustees=True, knows_periods=True)
        timeout = self.endpoint.answer_seconds
        reply = await self._retry(lambda: self.stub.Describe(request, timeout=timeout))
        return wire.terms_from_wire(reply)

    async def join(self, request: pb.JoinRequest) -> None:
        await self._retry(lambda: self.stub.Join(request, timeout=_CALL_SECONDS))

    async def leave(self, credentials: pb.Credentials) -> None:
        """Undoes the Join. It tries once, and briefly, so as not to delay the exit."""
        with suppress(grpc.RpcError):
            await self.stub.Leave(pb.LeaveRequest(credentials=credentials), timeout=_LEAVE_SECONDS)

    async def declare(self, request: pb.DeclareRequest) -> pb.Layout:
        if request.ByteSize() > MAX_REQUEST_BYTES:
            return await self._declare_in_parts(request)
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
        if self.carry is not None and await self.carry(upload, layout):
            return
        header = wire.upload_header(upload, layout, credentials)
        transfer = _Transfer.up(len(upload.payload))

        def send() -> Awaitable[object]:
            chunks = wire.upload_chunks(header, upload.payload)
            return self._send(self.stub.Upload(), chunks, transfer)

        await self._retry(send, transfer)

    async def submit(self, credentials: pb.Credentials, upload: Upload, layout: bytes) -> None:
        """As `upload`, in a session with trustees. It returns once the server has stored it."""
        if len(upload.payload) > CHUNK_BYTES:
            await self.upload(credentials, upload, layout)
            return
        header = wire.upload_header(upload, layout, credentials)
        chunk = pb.UploadChunk(header=header, data=upload.payload)
        transfer = _Transfer.up(len(upload.payload))
        await self._retry(lambda: self.stub.Submit(chunk, timeout=_CALL_SECONDS), transfer)

    async def status(
        self, credentials: pb.Credentials, after: pb.Status | None = None
    ) -> pb.Status:
        """A session's progress. With `after`, the server first waits a while for news."""
        request = pb.StatusRequest(
            credentials=credentials, seen=None if after is None else steps(after)
        )

        async def ask() -> pb.Status:
            try:
                reply: pb.Status = await self.stub.GetStatus(request, timeout=_CALL_SECONDS)
            except grpc.RpcError:
                request.ClearField("seen")  # a proxy may cut every call that is held
                raise
            return reply

        status = await self._retry(ask)
        if after is not None and steps(status) == steps(after) and not status.failure:
            await asyncio.sleep(_POLL_PAUSE_SECONDS)
        return status

    async def key_list(self, credentials: pb.Credentials, number: int, most: int) -> bytes:
        """The keys of a round's uploads, cut off once they have more than `most` bytes."""
        request = pb.ListRequest(credentials=credentials, round=number)
        transfer = _Transfer.down(f"the list of round {number}")

        async def download() -> bytes:
            call, keys = self.stub.GetList(request), bytearray()
            try:
                async for chunk in call:
                    self._note_moved(transfer, len(chunk.keys))
                    keys += chunk.keys
                    if len(keys) > most:
                        break
            finally:
                call.cancel()
            return bytes(keys)

        return await self._retry(download, transfer)

    async def result(
        self, credentials: pb.Credentials, number: int, most: int
    ) -> tuple[pb.ResultHeader, bytearray]:
        """A result as it came, cut off once it has more than `most` bytes."""
        request = pb.ResultRequest(credentials=credentials, round=number, compact=True)
        transfer = _Transfer.down(f"the result of round {number}")

        async def download() -> tuple[pb.ResultHeader, bytearray]:
            call = self.stub.GetResult(request)
            header, data = pb.ResultHeader(), bytearray()
            try:
                async for chunk in call:
                    self._note_moved(transfer, len(chunk.data))
                    header.MergeFrom(chunk.header)
                    data += chunk.data
                    if len(data) > most:
                        break
            finally:
                call.cancel()
            return header, data

        return await self._retry(download, transfer)

    async def _declare_in_parts(self, request: pb.DeclareRequest) -> pb.Layout:
        data = request.layout.SerializeToString()
        size = f"the names and shapes of {len(request.layout.arrays):,} arrays take {len(data):,}"
        if len(data) > MAX_LAYOUT_BYTES:
            raise InputError(f"{size} bytes, above the limit of {MAX_LAYOUT_BYTES:,}")
        starts = range(0, len(data), CHUNK_BYTES)
        parts = [pb.LayoutPart(data=data[start : start + CHUNK_BYTES]) for start in starts]
        parts[0].credentials.CopyFrom(request.credentials)
        transfer = _Transfer.up(len(data))

        async def send() -> pb.Layout:
            call = self.stub.DeclareInParts()
            try:
                # gRPC hides a refusal that arrives during a write, as an older server's would.
                is_ready = wire.READY_HEADER in (key for key, _ in await call.initial_metadata())
                reply: pb.Layout = await self._send(call, parts if is_ready else (), transfer)
            except grpc.aio.AioRpcError as error:
                if error.code() is not grpc.StatusCode.UNIMPLEMENTED:
                    raise
                raise SessionError(f"{size} bytes, which needs a newer cordp server") from None
            finally:
                call.cancel()
            return reply

        return await self._retry(send, transfer)

    async def _send(
        self, call: Any, messages: Iterable[pb.UploadChunk | pb.LayoutPart], transfer: _Transfer
    ) -> Any:
        try:
            with suppress(asyncio.InvalidStateError):  # the call has ended; `await` says how
                for message in messages:
                    await call.write(message)
                    if message.data:
                        self._note_moved(transfer, len(message.data))
                    else:
                        await call.initial_metadata()  # the server's go-ahead
                await call.done_writing()
            return await call
        finally:
            call.cancel()

    def _note_moved(self, transfer: _Transfer, size: int) -> None:
        transfer.moved += size
        self.progress += 1

    async def _retry(
        self, attempt: Callable[[], Awaitable[T]], transfer: _Transfer | None = None
    ) -> T:
        backoff, progress, was_busy = Backoff(self.endpoint), self.progress, False
        while True:
            try:
                return await attempt()
            except grpc.RpcError as error:
                meaning = self.endpoint.translate(error)
                is_busy = error.code() is grpc.StatusCode.RESOURCE_EXHAUSTED
            if not isinstance(meaning, Interrupted):
                raise meaning
            # A server that keeps saying that it is busy needs the pauses to keep growing.
            is_progress = self.progress != progress and not (is_busy and was_busy)
            if transfer is not None:
                if not is_busy:
                    meaning = transfer.explain(meaning)
                is_progress = is_progress and not transfer.is_stuck
                transfer.moved = 0
            if is_progress:
                backoff = Backoff(self.endpoint)
            progress, was_busy = self.progress, is_busy
            await backoff.wait(meaning)


class AttendStream:
    """While the stream is open, the server counts this client as connected.

    `pinned` is the digest of the client's members file, if it has one.
    """

    def __init__(
        self, connection: Connection, credentials: pb.Credentials, pinned: bytes = b""
    ) -> None:
        self._connection, self._credentials, self._pinned = connection, credentials, pinned
        self._wanted = 0
        self._stream: _Stream | None = None

    def want(self, number: int) -> None:
        """Answers the roll call of round `number`: this client has data. 0 takes it back."""
        if number != self._wanted and self._stream is not None:
            self._stream.send(pb.AttendRequest(wanted_round=number))
        self._wanted = number

    async def follow(self, on_status: Callable[[pb.Status], Awaitable[bool]]) -> None:
        """Hands each status to `on_status`, until that returns False."""
        connection = self._connection
        backoff = Backoff(connection.endpoint)
        while True:
            stream = self._open()
            meaning: Exception = Interrupted("the server ended the stream")
            try:
                while status := await stream.read():
                    backoff = Backoff(connection.endpoint)
                    connection.progress += 1
                    if not await on_status(status):
                        return
            except grpc.RpcError as error:
                meaning = connection.endpoint.translate(error)
            finally:
                self._stream = connection.carry = None
                stream.close()
            if not isinstance(meaning, Interrupted):
                raise meaning
            await backoff.wait(meaning)

    def _open(self) -> "_Stream":
        self._stream = stream = _Stream(self._connection.stub.Attend())
        self._connection.carry = stream.carry
        stream.send(
            pb.AttendRequest(
                credentials=self._credentials,
                wanted_round=self._wanted,
                members_digest=self._pinned,
            )
        )
        return stream


class _Stream:
    """One Attend call."""

    def __init__(self, call: Any) -> None:
        self._call = call
        self._requests: asyncio.Queue[pb.AttendRequest] = asyncio.Queue()
        self._writer = asyncio.create_task(self._write())
        self._status = pb.Status()
        self._is_closed = False
        self._changes = Changes()

    def send(self, request: pb.AttendRequest) -> None:
        self._requests.put_nowait(request)

    async def read(self) -> pb.Status | None:
        status: pb.Status = await self._call.read()
        if status is grpc.aio.EOF:
            return None
        check_failure(status)
        self._status = status
        self._changes.notify()
        return status

    async def carry(self, upload: Upload, layout: bytes) -> bool:
        """Sends the upload if the server takes it here. True once its round has closed."""
        number, status = upload.round, self._status
        if not status.takes_upload or status.opened != number or len(upload.payload) > CHUNK_BYTES:
            return False
        chunk = pb.UploadChunk(header=wire.upload_header(upload, layout), data=upload.payload)
        self.send(pb.AttendRequest(upload=chunk))
        while not self._is_closed and self._status.declined != number > self._status.closed:
            await self._changes.wait()
        return self._status.closed >= number

    def close(self) -> None:
        self._writer.cancel()
        self._call.cancel()
        self._is_closed = True
        self._changes.notify()

    async def _write(self) -> None:
        with suppress(grpc.RpcError, asyncio.InvalidStateError):  # the reader sees the same error
            while True:
                await self._call.write(await self._requests.get())
