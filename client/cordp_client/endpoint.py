"""Reaching a server: the gRPC channel, TLS, what its errors mean, and back-off."""

import asyncio
import logging
import os
import random
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import grpc

from cordp_common import forking, limits
from cordp_common.errors import (
    ConfigError,
    CordpError,
    Reason,
    RefusedError,
    SessionError,
    printable,
)
from cordp_common.files import PathLike
from cordp_common.limits import seconds
from cordp_common.transport import network, wire
from cordp_common.transport.network import Address

log = logging.getLogger("cordp.client")

LOST = "the connection was lost"
HUNG_UP = "it accepts connections, and closes them at once"
SILENT = "it accepts connections, but does not answer"
UNANSWERED = "the connection attempt timed out; is a firewall in the way?"
OVERDUE = "it does not answer the call"
TOO_LARGE = "a proxy refuses the request for its size; in nginx, raise client_max_body_size"

_PROBE_SECONDS = 2.0
_PROXY_VARIABLES = ("grpc_proxy", "https_proxy", "http_proxy")

# gRPC describes a failed connection only in text. In each table the first matching phrase wins.
_CERTIFICATE = {
    "has expired": "its certificate, or an issuer's, has expired by this machine's clock",
    "not yet valid": "its certificate, or an issuer's, is not yet valid by this machine's clock",
    "certificate purpose": "its certificate is not for a server",
    "KEY_USAGE_BIT_INCORRECT": "its certificate's key usage does not allow signing",
    "invalid CA certificate": "its certificate's issuer is not a CA",
    "unable to decode issuer": "its certificate's issuer has a type of key that gRPC lacks",
    "UNSUPPORTED_ALGORITHM": "its certificate is signed in a way that gRPC cannot check",
    "signature failure": "its certificate is not from {roots}, but from one of the same name",
    "self signed": "its certificate is not from {roots}",
    "self-signed": "its certificate is not from {roots}",
    "unable to get": "its certificate is not from {roots}, or it omits an intermediate certificate",
    "CERTIFICATE_VERIFY_FAILED": "its certificate fails verification against {roots}: {details}",
}
_HANDSHAKE = {
    "is not in peer certificate": "its certificate is for another name than {name}; {rename}",
    "Hostname Verification": "its certificate is for another name than {name}; {rename}",
    "WRONG_VERSION_NUMBER": "it does not speak TLS",
    "CERTIFICATE_REQUIRED": "it asks for a client certificate, which cordp does not send",
    "ALERT_PROTOCOL_VERSION": "it has no version of TLS in common with gRPC",
    "ALPN": "it speaks TLS, but does not offer HTTP/2",
    "NO_APPLICATION_PROTOCOL": "it speaks TLS, but does not offer HTTP/2",
    "create security handshaker": "gRPC cannot load {roots}",
}
_CONNECTING = {
    "Connection refused": "connection refused",
    "unreachable": "the network is unreachable",
    "No route to host": "there is no route to the host",
    "HTTP proxy": "the proxy in the environment failed: {details}",
    "http1.x server": "it is a web server or a proxy, and does not speak gRPC",
    "Failed parsing HTTP/2": "what listens there does not speak gRPC",
    "before receiving SETTINGS": SILENT,
    "Endpoint closing": SILENT,
    "Handshake timed out": SILENT,
    "timed out": UNANSWERED,
    "Timeout occurred": UNANSWERED,
    "Socket closed": HUNG_UP,
    "reset by peer": HUNG_UP,
    "Broken pipe": HUNG_UP,
    "End of TCP stream": HUNG_UP,
}
_CONNECTED = {
    "Could not contact DNS": "the name cannot be resolved: no DNS server answers",
    "errors resolving": "the name cannot be resolved in DNS",
    "DNS resolution failed": "the name cannot be resolved in DNS",
    "ping timeout": f"{LOST}: it stopped answering pings",
    "keepalive": f"{LOST}: it stopped answering pings",
    "timed out": f"{LOST}: it stopped acknowledging data",
    "Deadline Exceeded": OVERDUE,
    "Socket closed": LOST,
    "reset by peer": LOST,
    "Broken pipe": LOST,
    "End of TCP stream": LOST,
    "status: 413": TOO_LARGE,
    "Cancelling all calls": "it is shutting down",
}

_TRANSIENT = (
    grpc.StatusCode.UNAVAILABLE,
    grpc.StatusCode.CANCELLED,
    grpc.StatusCode.DEADLINE_EXCEEDED,
    grpc.StatusCode.INTERNAL,
    grpc.StatusCode.UNKNOWN,
)
_LEAST_PATIENCE = 3.0
_CONNECT_SECONDS = 20.0
_ANSWER_SECONDS = 120.0


def certificate_fault(details: str, roots: str) -> str | None:
    """Why the server's certificate does not verify against `roots`, if that is what failed."""
    if "handshake" not in details.lower():
        return None
    return _look_up(_CERTIFICATE, details, roots=roots)


def handshake_fault(details: str, roots: str, name: str) -> str | None:
    """Any other failure of TLS that waiting cannot cure."""
    return _look_up(_HANDSHAKE, details, roots=roots, name=name, rename="see --server-name")


def outage(details: str) -> str:
    """Why the server is out of reach for now."""
    is_connecting = "failed to connect" in details.lower()
    return _look_up(_CONNECTING if is_connecting else _CONNECTED, details) or details


async def speaks_tls(address: Address) -> bool:
    """Tries a handshake and sends nothing else. A TLS server hangs up on plaintext silently."""
    import ssl

    if not address.is_loopback and any(map(os.environ.get, _PROXY_VARIABLES)):
        return False  # this would go round the proxy
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # it trusts nobody
    context.set_alpn_protocols(["h2"])
    try:
        async with asyncio.timeout(_PROBE_SECONDS):
            _, writer = await asyncio.open_connection(address.host, address.port, ssl=context)
        writer.close()
    except (OSError, UnicodeError) as error:
        return isinstance(error, ssl.SSLCertVerificationError)
    return True


def _look_up(table: dict[str, str], details: str, **words: str) -> str | None:
    for phrase, meaning in table.items():
        if phrase in details:
            return meaning.format(details=details, **words)
    return None


class Interrupted(Exception):
    """A call failed in a way that trying again may cure."""


@dataclass(frozen=True, kw_only=True)
class Endpoint:
    """Where the server is, and how to make sure of it."""

    address: network.Address
    ca: PathLike | None = None
    ca_pem: bytes | None = None
    """The CA's certificates themselves, from a network file, in place of the file `ca`."""
    tls: bool = False
    server_name: str | None = None
    insecure: bool = False
    retry_for: float = limits.RETRY_FOR
    shared: bool = False
    """Whether one process's clients share a connection, to need few file descriptors."""

    def __post_init__(self) -> None:
        seconds("retry_for", self.retry_for)
        if self.uses_tls and self.insecure:
            raise ConfigError("--insecure contradicts --ca, --tls and --server-name")
        if not (self.uses_tls or self.insecure or self.address.is_loopback):
            raise ConfigError(
                f"{self.address} is not loopback: pass --ca FILE, or --tls for a public "
                "certificate, or --insecure to allow plaintext"
            )

    @property
    def uses_tls(self) -> bool:
        return self.tls or any(it is not None for it in (self.ca, self.ca_pem, self.server_name))

    @property
    def answer_seconds(self) -> float:
        """How long to wait for the answer to a first call, which costs a live server nothing."""
        # A second more than connecting gets, whose failure has a more exact cause.
        return min(max(self.retry_for, self.connect_seconds + 1), _ANSWER_SECONDS)

    @property
    def connect_seconds(self) -> float:
        return min(max(self.retry_for, _LEAST_PATIENCE), _CONNECT_SECONDS)

    def open_channel(self) -> Any:
        forking.check_grpc_is_usable()
        return forking.keep_from_children(self._channel())

    def _channel(self) -> Any:
        options: list[tuple[str, int | str]] = [
            *network.KEEPALIVE_OPTIONS,
            ("grpc.max_receive_message_length", limits.MAX_REPLY_BYTES),
            ("grpc.min_reconnect_backoff_ms", int(1000 * self.connect_seconds)),  # a timeout
            ("grpc.initial_reconnect_backoff_ms", 100),
            ("grpc.max_reconnect_backoff_ms", int(500 * network.MAX_BACKOFF_SECONDS)),
            ("grpc.enable_http_proxy", int(not self.address.is_loopback)),
            ("grpc.use_local_subchannel_pool", int(not self.shared)),
            ("grpc.enable_retries", 0),  # they would hold a second copy of each upload
            ("grpc.service_config_disable_resolution", 1),
        ]
        target = f"dns:///{self.address}"
        if not self.uses_tls:
            return grpc.aio.insecure_channel(target, options)
        from cordp_common.transport.tls import read_certificates

        roots = self.ca_pem if self.ca is None else read_certificates(self.ca, "CA file")
        if self.server_name is not None:
            options.append(("grpc.ssl_target_name_override", self.server_name))
        return grpc.aio.secure_channel(target, grpc.ssl_channel_credentials(roots), options)

    def translate(self, error: Any) -> CordpError | Interrupted:
        """What a gRPC error means to the client."""
        details = printable(str(error.details() or error.code().name))[:600]
        trailers = {key: value for key, value in error.trailing_metadata() or ()}  # noqa: C416
        reason = Reason.__members__.get(trailers.get(wire.REASON_TRAILER, ""))
        if reason is not None and reason is not Reason.BUSY:
            return RefusedError(reason, details)
        if reason is Reason.BUSY:
            return Interrupted(details)
        if self.uses_tls and (fault := self._tls_fault(details)):
            return SessionError(f"cannot trust {self.address}: {fault}")
        if error.code() in _TRANSIENT:
            return Interrupted(outage(details))
        if error.code() is grpc.StatusCode.UNIMPLEMENTED:
            details = f"it is not a cordp server, or lacks this call ({details})"
        return SessionError(f"{self.address} failed the call: {details}")

    async def check_plaintext(self, cause: Interrupted) -> None:
        """Raises if the server hung up because it expects TLS."""
        is_suspect = not self.uses_tls and str(cause) == HUNG_UP
        if is_suspect and await speaks_tls(self.address):
            raise SessionError(
                f"{self.address} uses TLS: pass --ca FILE, or --tls for a public certificate"
            )

    def _tls_fault(self, details: str) -> str | None:
        """gRPC reports these as UNAVAILABLE, but waiting cannot cure them."""
        roots = "the CAs that are public (see --ca)" if self.ca is None else f"the CA in {self.ca}"
        if self.ca is None and self.ca_pem is not None:
            roots = "the CA in the network file"
        if fault := certificate_fault(details, roots):
            return self._authority_fault() or fault
        return handshake_fault(details, roots, self.server_name or self.address.host)

    def _authority_fault(self) -> str | None:
        from cordp_common.transport.tls import authority_fault, read_certificates

        with suppress(ConfigError):  # the file has gone since
            if self.ca and (fault := authority_fault(read_certificates(self.ca, "CA file"))):
                return f"the CA file {self.ca} {fault}"
        return None


class Backoff:
    """Growing, jittered pauses between attempts, until the server has been away too long.

    Make it before the first attempt: the time that one spends on a silent server counts.
    """

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._made = time.monotonic()
        self._away_since: float | None = None
        self._causes: list[str] = []
        self._pause = 0.05

    async def wait(self, cause: Interrupted) -> None:
        endpoint, text = self._endpoint, str(cause)
        if text not in self._causes:
            await endpoint.check_plaintext(cause)
        self._causes[1:] = [text]  # the first, and the latest
        if self._away_since is None:
            self._away_since = max(self._made, time.monotonic() - self._silence_before(text))
            log.info("retrying", extra={"server": str(endpoint.address), "cause": text})
        if time.monotonic() - self._away_since >= endpoint.retry_for:
            causes = "; then: ".join(dict.fromkeys(self._causes))
            raise SessionError(
                f"gave up on {endpoint.address} after {endpoint.retry_for:g} s: {causes}"
            )
        self._pause = min(2 * self._pause, network.MAX_BACKOFF_SECONDS)
        await asyncio.sleep(self._pause * random.SystemRandom().uniform(0.5, 1))

    def _silence_before(self, cause: str) -> float:
        if cause in (SILENT, UNANSWERED):
            return self._endpoint.connect_seconds
        return self._endpoint.answer_seconds if cause == OVERDUE else 0.0
