"""Reaching a server: the gRPC channel, TLS, what its errors mean, and back-off."""

import asyncio
import logging
import random
import time
from dataclasses import dataclass
from typing import Any

import grpc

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
# gRPC reports these as UNAVAILABLE, but waiting cannot cure them.
_TLS_FAULTS = {
    "CERTIFICATE_VERIFY_FAILED": "its certificate has expired, or is not from the CA in --ca",
    "WRONG_VERSION_NUMBER": "it does not speak TLS",
    "is not in peer certificate": "its certificate is for another name; see --server-name",
    "Hostname Verification": "its certificate is for another name; see --server-name",
}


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

    def open_channel(self) -> Any:
        forking.check_grpc_is_usable()
        return forking.keep_from_children(self._channel())

    def _channel(self) -> Any:
        options: list[tuple[str, int | str]] = [
            *network.KEEPALIVE_OPTIONS,
            ("grpc.max_receive_message_length", limits.MAX_REPLY_BYTES),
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

        roots = None if self.ca is None else read_certificates(self.ca, "CA file")
        if self.server_name is not None:
            options.append(("grpc.ssl_target_name_override", self.server_name))
        return grpc.aio.secure_channel(target, grpc.ssl_channel_credentials(roots), options)

    def translate(self, error: Any) -> CordpError | Interrupted:
        """What a gRPC error means to the client."""
        details = printable(str(error.details() or error.code().name))[:400]
        trailers = {key: value for key, value in error.trailing_metadata() or ()}  # noqa: C416
        reason = Reason.__members__.get(trailers.get(wire.REASON_TRAILER, ""))
        if reason is not None and reason is not Reason.BUSY:
            return RefusedError(reason, details)
        for mark, cause in _TLS_FAULTS.items():
            if mark in details:
                return SessionError(f"cannot trust {self.address}: {cause}")
        if reason is Reason.BUSY or error.code() in _TRANSIENT:
            return Interrupted("connection refused" if "Connection refused" in details else details)
        return SessionError(f"{self.address} failed the call: {details}")


class Backoff:
    """Growing, jittered pauses between attempts, until the server has been away too long."""

    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._first_failure: float | None = None
        self._pause = 0.05

    async def wait(self, cause: Interrupted) -> None:
        endpoint = self._endpoint
        if self._first_failure is None:
            self._first_failure = time.monotonic()
            log.info("retrying", extra={"server": str(endpoint.address), "cause": str(cause)})
        if time.monotonic() - self._first_failure > endpoint.retry_for:
            hint = "" if endpoint.uses_tls else "; if it uses TLS, pass --ca"
            raise SessionError(
                f"gave up on {endpoint.address} after {endpoint.retry_for:g} s: {cause}{hint}"
            )
        self._pause = min(2 * self._pause, network.MAX_BACKOFF_SECONDS)
        await asyncio.sleep(self._pause * random.SystemRandom().uniform(0.5, 1))
