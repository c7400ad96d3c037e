"""Follows the session's progress on the Attend stream, across reconnections."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

import grpc

from cordp_client.connection import Connection
from cordp_client.endpoint import Backoff, Interrupted
from cordp_common.changes import Changes
from cordp_common.errors import SessionError, printable
from cordp_common.limits import CHUNK_BYTES
from cordp_common.transport import wire
from cordp_common.transport.messages import Upload
from cordp_common.transport.rpc import cordp_pb2 as pb


class Attendance:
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
        if status.failure:
            raise SessionError(f"the session failed: {printable(status.failure[:400])}")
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
