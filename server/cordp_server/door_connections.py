"""The connections of the HTTP door: so many at most, each with a limit on its bytes and its time.

Left alone, aiohttp and asyncio accept until no file is left, buffer a megabyte of headers for each
connection, and wait for a body for ever. Here a socket is accepted only once it has a place. One
that makes no progress loses its place: after `PATIENCE_SECONDS`, or sooner while all are taken.
"""

import asyncio
import logging
import socket
import ssl
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from contextlib import suppress

from aiohttp import web

from cordp_common.eventloop import Changes

PATIENCE_SECONDS = 10.0
"""For a handshake, for a request, and for each further `_PROGRESS_BYTES` of a long one."""

_CROWDED_PATIENCE_SECONDS = 3.0
_PROGRESS_BYTES = 16 * 1024
_SWEEP_SECONDS = 0.25
_LINGER_SECONDS = 1.0  # closing on unread data would reset the connection, and lose the refusal

_HEAD_BYTES = 32 * 1024
_TLS_BYTES = 320 * 1024  # asyncio's buffer for each connection, and OpenSSL's
_MEMORY_BYTES = 256 * 1024 * 1024
_FEWEST_PLACES = 2

# aiohttp's log would quote addresses and headers, with a traceback for each malformed request.
_SILENT = logging.Logger("door", logging.CRITICAL + 1)

Answer = Callable[[web.BaseRequest], Awaitable[web.Response]]


class Connections:
    """Accepts connections, and has `answer` reply to their requests.

    `malformed` makes the reply to what is not HTTP. No request needs more than `body_bytes`.
    """

    def __init__(
        self,
        answer: Answer,
        malformed: Callable[[], web.Response],
        *,
        body_bytes: int,
        files: int,
        tls: ssl.SSLContext | None,
    ) -> None:
        self.server, self.malformed = web.Server(answer), malformed
        self.request_bytes = _HEAD_BYTES + 2 * body_bytes  # chunks have headers of their own
        each = 2 * self.request_bytes + (_TLS_BYTES if tls else 0)
        self._places = min(files, max(_FEWEST_PLACES, _MEMORY_BYTES // each))
        self._tls = tls
        self._loop = asyncio.get_running_loop()
        self._open: dict[Connection, asyncio.Task[None]] = {}
        self._awaited: OrderedDict[Connection, float] = OrderedDict()
        """The connections whose peer has the next move, by when each last made progress."""
        self._time = 0.0
        """Seconds, counted in sweeps. They slow down with a busy loop, which is no peer's fault."""
        self._freed = Changes()

    @property
    def is_crowded(self) -> bool:
        return 2 * len(self._open) > self._places

    async def accept(self, listening: socket.socket) -> None:
        """Until it is cancelled. Those for whom there is no place wait in the system's queue."""
        while True:
            try:
                accepted, _ = await self._loop.sock_accept(listening)
            except OSError:  # the peer has gone already, or the whole system is out of files
                await asyncio.sleep(_SWEEP_SECONDS)
                continue
            connection = Connection(self, accepted)
            self._open[connection] = asyncio.create_task(self._attend(connection, accepted))
            while len(self._open) >= self._places:
                if stalled := self._take_stalled(_CROWDED_PATIENCE_SECONDS):
                    stalled.cut()
                await self._freed.wait(_SWEEP_SECONDS)

    async def sweep(self) -> None:
        """Gives up on slow and idle connections, until it is cancelled."""
        while True:
            await asyncio.sleep(_SWEEP_SECONDS)
            self._time += _SWEEP_SECONDS
            while stalled := self._take_stalled(PATIENCE_SECONDS):
                stalled.time_out()

    async def close(self, grace: float) -> None:
        """Ends every connection. One whose reply is being made has `grace` seconds."""
        self.server.pre_shutdown()
        for connection in list(self._awaited):
            connection.cut()
        await self._freed.until(lambda: not self._open, grace)
        for connection in self._open:
            connection.cut()
        await self._freed.until(lambda: not self._open, grace)
        await self.server.shutdown(grace)

    def await_peer(self, connection: "Connection") -> None:
        """Starts this connection's time afresh."""
        if connection in self._open:
            self._awaited[connection] = self._time
            self._awaited.move_to_end(connection)

    def await_server(self, connection: "Connection") -> None:
        """Stops this connection's time."""
        self._awaited.pop(connection, None)

    def _take_stalled(self, patience: float) -> "Connection | None":
        """The connection that has been awaited longest, if that is longer than `patience`."""
        connection, since = next(iter(self._awaited.items()), (None, 0.0))
        if connection is None or self._time <= since + patience:
            return None
        del self._awaited[connection]
        return connection

    async def _attend(self, connection: "Connection", accepted: socket.socket) -> None:
        """Holds a place from before the TLS handshake until the socket is closed."""
        self.await_peer(connection)
        try:
            with suppress(OSError):  # a handshake that failed
                await self._loop.connect_accepted_socket(
                    lambda: connection, accepted, ssl=self._tls
                )
                self.await_peer(connection)
                await connection.lost
        finally:
            self.await_server(connection)
            del self._open[connection]
            self._freed.notify()


class Connection(web.RequestHandler):
    """aiohttp's end of one connection, which is shown only as many bytes as a request can need."""

    def __init__(self, connections: Connections, accepted: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        super().__init__(
            connections.server,
            loop=loop,
            logger=_SILENT,
            access_log=_SILENT,
            auto_decompress=False,
            tcp_keepalive=False,
            lingering_time=_LINGER_SECONDS,
        )
        self.lost: asyncio.Future[None] = loop.create_future()
        self._connections, self._socket = connections, accepted
        self._received = 0
        """Since every request had its reply."""
        self._is_overrun = False
        self._reading: web.BaseRequest | None = None

    async def read(self, request: web.BaseRequest, most: int) -> bytes:
        """The body, or over `most` bytes of it. Raises TimeoutError if it comes too slowly."""
        parts, size = [], 0
        self._reading = request
        try:
            while size <= most and (part := await request.content.readany()):
                parts.append(part)
                size += len(part)
        finally:
            self._reading = None
        self._connections.await_server(self)
        return b"".join(parts)

    @property
    def is_wanted(self) -> bool:
        """Whether others may soon need this connection's place."""
        return self._connections.is_crowded

    def replied(self) -> None:
        """The peer has to take the reply, and then to close or to send its next request."""
        if not self._messages:  # or requests that were sent ahead could pile up
            self._received = 0
        self._connections.await_peer(self)

    def time_out(self) -> None:
        if self._reading is None:
            self.cut()
        else:
            self._reading.content.set_exception(TimeoutError())

    def cut(self) -> None:
        """Ends it in any state: in a handshake too, or with a reply that the peer does not read."""
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def data_received(self, data: bytes) -> None:
        if self._is_overrun:
            data = b""
        before, room = self._received, self._connections.request_bytes - self._received
        if len(data) > room:
            data, self._is_overrun = data[:room], True
            asyncio.get_running_loop().call_later(2 * _LINGER_SECONDS, self.cut)
        self._received += len(data)
        if self._reading and self._received // _PROGRESS_BYTES > before // _PROGRESS_BYTES:
            self._connections.await_peer(self)
        super().data_received(data)
        # aiohttp queues a broken chunk's error behind the request, which would wait for the rest.
        if self._reading and self._messages and not self._reading.content.is_eof():
            self._reading.content.set_exception(web.RequestPayloadError())

    def connection_lost(self, exc: BaseException | None) -> None:
        super().connection_lost(exc)
        if not self.lost.done():
            self.lost.set_result(None)

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        """aiohttp's own reply would quote the request."""
        response = self._connections.malformed()
        response.force_close()
        return response
