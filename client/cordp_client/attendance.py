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
from cordp_common.transport.rpc import cordp_pb2 as pb


class Attendance:
    """While the stream is open, the server counts this client as connected."""

    def __init__(self, connection: Connection, credentials: pb.Credentials) -> None:
        self._connection, self._credentials = connection, credentials
        self._wanted = 0
        self._wants = Changes()

    def want(self, number: int) -> None:
        """Answers the roll call of round `number`: this client has data. 0 takes it back."""
        self._wanted = number
        self._wants.notify()

    async def follow(self, on_status: Callable[[pb.Status], Awaitable[bool]]) -> None:
        """Hands each status to `on_status`, until that returns False."""
        backoff = Backoff(self._connection.endpoint)
        while True:
            call = self._connection.stub.Attend()
            writer = asyncio.create_task(self._write(call))
            meaning: Exception = Interrupted("the server ended the stream")
            try:
                while (status := await call.read()) is not grpc.aio.EOF:
                    backoff = Backoff(self._connection.endpoint)
                    if status.failure:
                        raise SessionError(f"the session failed: {printable(status.failure[:400])}")
                    if not await on_status(status):
                        return
            except grpc.RpcError as error:
                meaning = self._connection.endpoint.translate(error)
            finally:
                writer.cancel()
                call.cancel()
            if not isinstance(meaning, Interrupted):
                raise meaning
            await backoff.wait(meaning)

    async def _write(self, call: Any) -> None:
        with suppress(grpc.RpcError, asyncio.InvalidStateError):  # the reader sees the same error
            sent = self._wanted
            await call.write(pb.AttendRequest(credentials=self._credentials, wanted_round=sent))
            while True:
                await self._wants.until(lambda: self._wanted != sent)  # noqa: B023
                sent = self._wanted
                await call.write(pb.AttendRequest(wanted_round=sent))
