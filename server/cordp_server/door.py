"""The HTTP door of a session with trustees: a device asks for the terms, and sends one upload.

It gives out no result, and logs nothing of a request. As over gRPC, no reply goes out before the
changes that it speaks of are stored. docs/protocol.md gives the formats.
"""

import asyncio
import errno
import json
import logging
import os
import socket
import ssl
import struct
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from aiohttp import web
from aiohttp.http import HttpProcessingError
from google.protobuf.json_format import MessageToDict

from cordp_common import periods
from cordp_common.errors import ConfigError, Reason, RefusedError, SessionError, StateError
from cordp_common.files import PathLike
from cordp_common.limits import SESSION_ID_BYTES
from cordp_common.masking.binding import Panel
from cordp_common.masking.keys import KEY_BYTES
from cordp_common.transport import wire
from cordp_common.transport.network import Address
from cordp_server.door_connections import Connection, Connections
from cordp_server.round import UploadClaim
from cordp_server.runner import TrusteeRunner, now

if TYPE_CHECKING:
    from cordp_server.host import Listener

log = logging.getLogger("cordp.server")

BODY_VERSION = 1
BODY_HEAD = struct.Struct(f"<B{SESSION_ID_BYTES}sQ32s{KEY_BYTES}s")
"""What comes before an upload's data: version, session id, round, keys_digest, upload's key."""

STATUSES = {
    "MALFORMED": 400,
    "BAD_KEY": 400,
    "WRONG_SIZE": 400,
    "WRONG_LAYOUT": 400,
    "ORIGIN": 403,
    "SLOW": 408,
    "CONFLICT": 409,
    "WRONG_SESSION": 409,
    "LATE": 410,
    "FULL": 410,
    "TOO_LONG": 422,
    "NOT_OPEN": 425,
    "BUSY": 503,
}

_METHODS = {"/v1/terms": ("GET", "HEAD"), "/v1/upload": ("POST",)}
_STORED = b'{"status": "stored"}'
_MOST_CACHE_SECONDS = 300
_BACKLOG = 4096
_STOP_SECONDS = 0.5

_Panels = list[tuple[int, int, Panel]]


class _DoorError(Exception):
    """A refusal. Its status is the reason's, unless HTTP has a more exact one."""

    def __init__(self, reason: str, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.reason, self.status = reason, status or STATUSES.get(reason, 400)


class Door:
    """Turns each request into a call on the session, and its outcome into a reply."""

    def __init__(self, runner: TrusteeRunner) -> None:
        self._runner, self._session = runner, runner.session
        self._origins = self._session.options.origins
        self.body_bytes = BODY_HEAD.size + self._session.terms.plan.upload_bytes
        # No request has credentials, so any page may read any reply, even that it is not listed.
        self._headers = {
            "Content-Type": "application/json",
            "Cache-Control": "no-store",
            "Access-Control-Allow-Origin": "*",
            "Server": "cordp",
        }
        if self._origins:
            self._headers["Vary"] = "Origin"
        self._document: tuple[_Panels, bytes] | None = None

    async def answer(self, request: web.BaseRequest) -> web.Response:
        connection = request.protocol
        assert isinstance(connection, Connection)
        try:
            try:
                return await self._route(request, connection)
            except RefusedError as error:
                await self._runner.writer.stored()  # a refusal tells of the state too
                raise _DoorError(error.reason.name, str(error)) from None
        except _DoorError as error:
            return self._refusal(error, request)
        except StateError:
            return self._refusal(_DoorError("BUSY", "the server cannot store its state"), request)
        except Exception as error:  # a bug, which must not make a device drop its upload
            log.error("the HTTP door failed on a request, with %s", type(error).__name__)
            return self._refusal(_DoorError("BUSY", Reason.BUSY.value), request)
        finally:
            connection.replied()

    def malformed(self) -> web.Response:
        return self._refusal(_DoorError("MALFORMED", "the request is not valid HTTP"))

    async def _route(self, request: web.BaseRequest, connection: Connection) -> web.Response:
        origin = request.headers.get("Origin")
        if self._origins and origin is not None and origin not in self._origins:
            raise _DoorError("ORIGIN", "the server's --origin does not list this page's origin")
        if (methods := _METHODS.get(request.path)) is None:
            raise _DoorError("MALFORMED", "the paths here are /v1/terms and /v1/upload", 404)
        if request.method == "OPTIONS":
            allowed = {
                "Access-Control-Allow-Methods": ", ".join(methods),
                "Access-Control-Allow-Headers": "*",
                "Access-Control-Max-Age": "86400",
            }
            return web.Response(status=204, headers=self._headers | allowed)
        if request.method not in methods:
            raise _DoorError("MALFORMED", f"this path takes {methods[0]}", 405)
        if request.method == "POST":
            await self._count(await self._body(request, connection))
            response = web.Response(body=_STORED, headers=self._headers)
            if connection.is_wanted:  # a browser would keep it open, with nothing more to send
                response.force_close()
            return response
        return await self._terms()

    async def _terms(self) -> web.Response:
        panels = await self._runner.open_panels()
        if self._document is None or self._document[0] != panels:
            self._document = panels, self._terms_document(panels)
        document, headers = self._document[1], self._headers
        if seconds := self._cache_seconds(panels):
            headers = headers | {"Cache-Control": f"public, max-age={seconds}"}
        return web.Response(body=document, headers=headers)

    def _terms_document(self, panels: _Panels) -> bytes:
        json_form = partial(MessageToDict, preserving_proto_field_name=True)
        document = {
            "format": "cordp-terms",
            "version": 1,
            "terms": json_form(wire.terms_to_wire(self._session.terms)),
            "panels": [
                json_form(wire.open_panel_to_wire(first, last, panel.keys))
                for first, last, panel in panels
            ],
        }
        return json.dumps(document).encode()

    def _cache_seconds(self, panels: _Panels) -> int:
        """Until the oldest period closes or the next begins, and 0 if either is overdue."""
        terms = self._session.terms
        if terms.periods is None or not panels:
            return 0
        oldest, newest = panels[0][0], panels[-1][1]
        changes_ms = terms.periods.closes(oldest)
        if newest < terms.plan.rounds:
            changes_ms = min(changes_ms, terms.periods.begins(newest + 1))
        return max(0, min(_MOST_CACHE_SECONDS, (changes_ms - periods.now_ms()) // 1000))

    async def _body(self, request: web.BaseRequest, connection: Connection) -> bytes:
        """Refuses what it can by the headers alone, and never reads much beyond an upload."""
        headers = request.headers
        if headers.get("Content-Encoding", "identity").lower() != "identity":
            raise _DoorError("MALFORMED", "an upload is sent as it is, not compressed", 415)
        if (request.content_length or 0) > self.body_bytes:
            raise self._too_large()
        try:
            if headers.get("Expect", "").lower() == "100-continue" and request.version >= (1, 1):
                await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            body = await connection.read(request, self.body_bytes)
        except TimeoutError:
            raise _DoorError("SLOW", "the upload came too slowly; send it again") from None
        except (OSError, HttpProcessingError, web.RequestPayloadError):
            raise _DoorError("MALFORMED", "the body is cut short, or is not valid HTTP") from None
        if len(body) > self.body_bytes:
            raise self._too_large()
        return body

    def _too_large(self) -> _DoorError:
        return _DoorError("WRONG_SIZE", f"an upload's body has {self.body_bytes} bytes", 413)

    async def _count(self, body: bytes) -> None:
        """Returns once the upload is on disk, whether this request brought it or an earlier one."""
        if len(body) < BODY_HEAD.size or body[0] != BODY_VERSION:
            raise _DoorError("MALFORMED", f"the body is not an upload of version {BODY_VERSION}")
        _, session_id, number, keys_digest, public_key = BODY_HEAD.unpack_from(body)
        if session_id != self._session.terms.session_id:
            raise _DoorError("WRONG_SESSION", "the upload is for another session")
        payload = body[BODY_HEAD.size :]
        claim = UploadClaim(
            client_id="",
            round=number,
            session_digest=keys_digest,
            size=len(payload),
            public_key=public_key,
        )
        await self._runner.count(claim, payload, now())
        await self._runner.writer.stored_together()

    def _refusal(self, error: _DoorError, request: web.BaseRequest | None = None) -> web.Response:
        self._runner.refusals[error.reason] += 1
        body = json.dumps({"reason": error.reason, "message": str(error)}).encode()
        response = web.Response(status=error.status, body=body, headers=self._headers)
        if request is not None and error.status == 405:
            response.headers["Allow"] = ", ".join(_METHODS[request.path])
        if request is None or not request.content.is_eof():
            response.force_close()
        return response


@asynccontextmanager
async def serving(
    runner: TrusteeRunner, listener: "Listener", files: int
) -> AsyncIterator[Address]:
    """Keeps the door open while the block lasts, with `files` connections at most.

    It yields the address that it is bound to.
    """
    door, tls = Door(runner), None
    if listener.tls_cert is not None and listener.tls_key is not None:
        tls = _tls_context(listener.tls_cert, listener.tls_key)
    connections = Connections(
        door.answer, door.malformed, body_bytes=door.body_bytes, files=files, tls=tls
    )
    async with AsyncExitStack() as stack:
        sockets = _listen(listener.address, stack)
        stack.push_async_callback(connections.close, _STOP_SECONDS)
        tasks = [asyncio.create_task(connections.accept(each)) for each in sockets]
        tasks.append(asyncio.create_task(connections.sweep()))
        try:
            yield replace(listener.address, port=sockets[0].getsockname()[1])
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)


def _listen(address: Address, stack: AsyncExitStack) -> list[socket.socket]:
    """A socket for each of the host's addresses that this machine has, all on one port."""
    sockets: list[socket.socket] = []
    port, cause = address.port, "the address is not this machine's"
    try:
        places = socket.getaddrinfo(address.host, port, type=socket.SOCK_STREAM)
        for family, _, _, _, (host, _, *scope) in dict.fromkeys(places):
            if bound := _bind(family, (host, port, *scope)):
                sockets.append(stack.enter_context(bound))
                port = bound.getsockname()[1]
        if sockets:
            return sockets
    except socket.gaierror as error:
        cause = str(error.strerror).lower()
    except OSError as error:
        cause = os.strerror(error.errno or errno.EINVAL).lower()
    except UnicodeError:
        cause = "that is not a host name"
    raise SessionError(f"cannot listen for HTTP on {address}: {cause}")


def _bind(family: int, place: tuple[object, ...]) -> socket.socket | None:
    """None if this machine has no such address. As for gRPC, [::] takes IPv4 too."""
    is_dual = place[0] == "::" and socket.has_dualstack_ipv6()
    try:
        bound = socket.create_server(place, family=family, backlog=_BACKLOG, dualstack_ipv6=is_dual)
    except OSError as error:
        if error.errno in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT):
            return None
        raise
    bound.setblocking(False)
    return bound


def _tls_context(certificate: PathLike, key: PathLike) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    # A ticket is a cookie of sorts: a device that came back with one would link its uploads.
    context.options |= ssl.OP_NO_TICKET
    context.num_tickets = 0
    try:
        context.load_cert_chain(certificate, key, password="")
    except OSError:
        raise ConfigError(
            f"--http cannot load the TLS certificate {certificate} with its key; "
            "save both as plain PEM in ASCII, not as UTF-16"
        ) from None
    return context
