"""How a benchmark's devices send their uploads to the HTTP door.

The requests have a browser's headers, but are written by hand: a client library would take more
of the machine than the server does.
"""

import asyncio
import ssl
from dataclasses import dataclass
from pathlib import Path

from cordp_common.errors import SessionError
from cordp_common.transport.network import Address

_HEADERS = (
    "Host: stats.example.org\r\n"
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 Chrome/140.0 Safari/537.36\r\n"
    "Accept: */*\r\n"
    "Accept-Encoding: gzip, deflate, br\r\n"
    "Accept-Language: en-GB,en;q=0.9\r\n"
    "Origin: https://app.example.org\r\n"
    "Sec-Fetch-Site: same-site\r\n"
    "Sec-Fetch-Mode: cors\r\n"
    "Sec-Fetch-Dest: empty\r\n"
)


@dataclass(frozen=True)
class Route:
    """A way for uploads to reach the server. Without `http`, they share a gRPC connection."""

    name: str
    http: bool = True
    requests: int | None = None
    """On one connection, or None if it stays open for other devices."""
    asks_terms: bool = False
    tls: bool = False


GRPC = Route("gRPC", http=False)
HTTP = Route("HTTP")
AS_DEVICES = (
    Route("HTTP, a connection each", requests=1),
    Route("HTTP, terms and upload, a connection for each", requests=1, asks_terms=True),
    Route("HTTPS, a connection each", requests=1, tls=True),
    Route("HTTPS, terms and upload on one connection", requests=2, asks_terms=True, tls=True),
)


class Line:
    """Sends one device's requests after another's, and connects as often as the route says."""

    def __init__(self, route: Route, address: str, tls: ssl.SSLContext | None) -> None:
        self._route, self._address, self._tls = route, Address.parse(address), tls
        self._streams: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None
        self._sent = 0

    async def upload(self, body: bytes) -> None:
        if self._route.asks_terms:
            await self._ask("GET /v1/terms", b"")
        await self._ask("POST /v1/upload", body)

    def close(self) -> None:
        if self._streams is not None:
            self._streams[1].close()
        self._streams, self._sent = None, 0

    async def _ask(self, what: str, body: bytes) -> None:
        head = f"{what} HTTP/1.1\r\n{_HEADERS}Content-Length: {len(body)}\r\n\r\n"
        try:
            reply = await self._exchange(head.encode() + body)
        except (OSError, EOFError):  # the door ends a connection that has been idle
            self.close()
            reply = await self._exchange(head.encode() + body)
        if not reply.startswith(b"http/1.1 200"):
            raise SessionError(f"the door refused {what}: {reply.splitlines()[0].decode()}")
        self._sent += 1
        if self._sent == self._route.requests or b"connection: close" in reply:
            self.close()

    async def _exchange(self, request: bytes) -> bytes:
        """The head of the reply, in lower case."""
        if self._streams is None:
            host, port = self._address.host, self._address.port
            self._streams = await asyncio.open_connection(host, port, ssl=self._tls)
        reader, writer = self._streams
        writer.write(request)
        head = (await reader.readuntil(b"\r\n\r\n")).lower()
        await reader.readexactly(int(head.partition(b"content-length:")[2].split()[0]))
        return head


def lines(route: Route, address: str, authority: Path | None, count: int) -> list[Line]:
    tls = ssl.create_default_context(cafile=authority) if authority else None
    return [Line(route, address, tls) for _ in range(count)]
