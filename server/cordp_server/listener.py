"""Opens the server's port, with TLS unless it is loopback or the operator insists."""

import errno
import socket
from dataclasses import dataclass, replace
from typing import Any

import grpc

from cordp_common import forking, limits
from cordp_common.errors import ConfigError, SessionError
from cordp_common.files import PathLike
from cordp_common.transport import network
from cordp_common.transport.network import Address

_OPTIONS = (
    *network.KEEPALIVE_OPTIONS,
    ("grpc.so_reuseport", 0),  # or two servers would silently share the clients
    ("grpc.max_receive_message_length", limits.MAX_REQUEST_BYTES),
    # By default gRPC cancels calls once about a thousand are waiting to be accepted.
    ("grpc.server.max_pending_requests", 2 * limits.MAX_CLIENTS),
    ("grpc.server.max_pending_requests_hard_limit", 2 * limits.MAX_CLIENTS),
    ("grpc.server_max_unrequested_time_in_server", 600),
    # A fixed window bounds what gRPC buffers for each upload; left alone, it grows.
    ("grpc.http2.bdp_probe", 0),
    ("grpc.http2.lookahead_bytes", 2 * 1024 * 1024),
    # Each connection keeps a read buffer as large as its recent reads, even when it is idle.
    ("grpc.experimental.tcp_max_read_chunk_size", 32 * 1024),
    ("grpc.experimental.tcp_max_read_buffer_size", 32 * 1024),
)


@dataclass(frozen=True, kw_only=True)
class Listener:
    address: Address
    tls_cert: PathLike | None = None
    tls_key: PathLike | None = None
    insecure: bool = False
    shared: bool = False
    """Whether the clients share a few connections, and so need no file descriptor each."""

    def __post_init__(self) -> None:
        if (self.tls_cert is None) != (self.tls_key is None):
            raise ConfigError("TLS needs both --tls-cert and --tls-key")
        if self.tls_cert is not None and self.insecure:
            raise ConfigError("--insecure contradicts --tls-cert")
        if self.tls_cert is None and not self.insecure and not self.address.is_loopback:
            raise ConfigError(
                f"{self.address} is not loopback: pass --tls-cert and --tls-key "
                "(`cordp certs` makes them), or --insecure to allow plaintext"
            )

    def make_room(self, clients: int) -> None:
        """Refuses to start a server that would run out of file descriptors."""
        network.make_room_for(1 if self.shared else clients)

    def bind(self) -> tuple[Any, Address]:
        """A gRPC server that has not started, and the address it is bound to."""
        forking.check_grpc_is_usable()
        credentials = None
        if self.tls_cert is not None and self.tls_key is not None:
            from cordp_common.transport.pem import read_key_and_chain

            pair = read_key_and_chain(self.tls_key, self.tls_cert)
            credentials = grpc.ssl_server_credentials([pair])
        self._check_port()
        server = forking.keep_from_children(grpc.aio.server(options=_OPTIONS))
        try:
            if credentials is None:
                port = server.add_insecure_port(str(self.address))
            else:
                port = server.add_secure_port(str(self.address), credentials)
        except RuntimeError:
            self._check_port()  # it may have been taken since
            if credentials is not None:
                raise self._unusable_certificate() from None
            raise self._cannot("the address is in use, or is not this machine's") from None
        return server, replace(self.address, port=port)

    def _check_port(self) -> None:
        """Names the cause, and catches a port taken on only one of a name's addresses."""
        try:
            host, port = self.address.host, self.address.port
            places = socket.getaddrinfo(host, port, 0, socket.SOCK_STREAM)
            usable = [_probe(family, kind, place) for family, kind, _, _, place in places]
        except OSError as error:
            raise self._cannot(str(error.strerror).lower()) from None
        except UnicodeError:
            raise self._cannot("that is not a host name") from None
        if not any(usable) and host != "::":  # for which gRPC falls back to IPv4
            raise self._cannot("the address is not this machine's")

    def _unusable_certificate(self) -> ConfigError:
        from cordp_common.transport.pem import USABLE_KEYS

        return ConfigError(
            f"gRPC cannot load the TLS certificate {self.tls_cert} with its key; "
            f"it needs {USABLE_KEYS}, and not RSA-PSS"
        )

    def _cannot(self, cause: str) -> SessionError:
        return SessionError(f"cannot listen on {self.address}: {cause}")


def _probe(family: int, kind: int, place: Any) -> bool:
    try:
        with socket.socket(family, kind) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind(place)
    except OSError as error:
        if error.errno in (errno.EADDRINUSE, errno.EACCES):
            raise
        return False
    return True
