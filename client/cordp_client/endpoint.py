"""Reaching a server: the gRPC channel, TLS, what its errors mean, and back-off."""

import asyncio
import logging
import random
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import grpc

from cordp_client import faults
from cordp_common import forking, limits
from cordp_common.checks import seconds
from cordp_common.errors import (
    ConfigError,
    CordpError,
    Reason,
    RefusedError,
    SessionError,
    printable,
)
from cordp_common.files import PathLike
from cordp_common.transport import network, wire

log = logging.getLogger("cordp.client")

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


class Interrupted(Exception):
    """A call failed in a way that trying again may cure."""


@dataclass(frozen=True, kw_only=True)
class Endpoint:
    """Where the server is, and how to make sure of it."""

    address: network.Address
    ca: PathLike | None = None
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
        return self.tls or self.ca is not None or self.server_name is not None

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
        from cordp_common.transport.pem import read_certificates

        roots = None if self.ca is None else read_certificates(self.ca, "CA file")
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
            return Interrupted(faults.outage(details))
        if error.code() is grpc.StatusCode.UNIMPLEMENTED:
            details = f"it is not a cordp server, or lacks this call ({details})"
        return SessionError(f"{self.address} failed the call: {details}")

    async def check_plaintext(self, cause: Interrupted) -> None:
        """Raises if the server hung up because it expects TLS."""
        is_suspect = not self.uses_tls and str(cause) == faults.HUNG_UP
        if is_suspect and await faults.speaks_tls(self.address):
            raise SessionError(
                f"{self.address} uses TLS: pass --ca FILE, or --tls for a public certificate"
            )

    def _tls_fault(self, details: str) -> str | None:
        """gRPC reports these as UNAVAILABLE, but waiting cannot cure them."""
        roots = "the CAs that are public (see --ca)" if self.ca is None else f"the CA in {self.ca}"
        if fault := faults.certificate_fault(details, roots):
            return self._authority_fault() or fault
        return faults.handshake_fault(details, roots, self.server_name or self.address.host)

    def _authority_fault(self) -> str | None:
        from cordp_common.transport.pem import authority_fault, read_certificates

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
        if cause in (faults.SILENT, faults.UNANSWERED):
            return self._endpoint.connect_seconds
        return self._endpoint.answer_seconds if cause == faults.OVERDUE else 0.0
