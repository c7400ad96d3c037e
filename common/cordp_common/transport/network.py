"""Addresses, the gRPC settings that both sides agree on, and the servers that this process runs."""

import ipaddress
import os
import re
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Self

from cordp_common.errors import ConfigError

SERVICE_NAME = "cordp.v1.Aggregator"
DEFAULT_ADDRESS = "127.0.0.1:50051"
MAX_BACKOFF_SECONDS = 2.0

# Both sides ping a silent connection, so a dead link is noticed within 30 s. Servers hang up on
# pings less than 10 s apart.
KEEPALIVE_OPTIONS = (
    ("grpc.keepalive_time_ms", 12_000),
    ("grpc.keepalive_timeout_ms", 18_000),
    ("grpc.http2.ping_timeout_ms", 18_000),  # newer gRPC goes by this one
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", 10_000),
)

_ADDRESS = re.compile(r"(?:\[(?P<ipv6>[0-9A-Fa-f:.]+)\]|(?P<name>[\w.-]+)):(?P<port>\d{1,5})", re.A)
_SPARE_FILES = 16  # for gRPC itself, the state, the results and late imports
_MOST_FILES = 2**21

_servers: list[tuple[threading.Thread, "Address"]] = []


def allow_many_connections() -> int | None:
    """Raises this process's limit on open files, often 1,024, as far as it may, and returns it."""
    if sys.platform == "win32":
        return None
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return None
    # macOS calls its hard limit infinite, but rejects a soft one above a limit of its own.
    wanted = _MOST_FILES if hard == resource.RLIM_INFINITY else hard
    while wanted > soft:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return wanted
        wanted = wanted * 7 // 8
    return soft


def make_room_for(connections: int) -> int | None:
    """Raises the limit on open files, and refuses if it cannot hold so many more connections.

    Returns the number of further files that would fit, or None if there is no limit.
    """
    limit = allow_many_connections()
    needed = connections + _open_files() + _SPARE_FILES
    if limit is not None and limit < needed:
        raise ConfigError(
            f"{connections:,} client(s) need about {needed:,} open files, but the limit is "
            f"{limit:,}: raise it with `ulimit -n`, systemd's LimitNOFILE or Docker's --ulimit"
        )
    return None if limit is None else limit - needed


def _open_files() -> int:
    try:
        return len(os.listdir("/dev/fd"))
    except OSError:
        return 0


@dataclass(frozen=True)
class Address:
    """A host and a port, to listen on or to connect to."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        match = _ADDRESS.fullmatch(text)
        if match is None or int(match["port"]) > 65535:
            raise ConfigError(f"an address is HOST:PORT or [IPV6]:PORT, not {text!r}")
        return cls(match["ipv6"] or match["name"], int(match["port"]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"


@contextmanager
def served_by_this_thread(address: Address) -> Iterator[None]:
    """Records that this thread's event loop serves `address`, for as long as the block lasts."""
    server = threading.current_thread(), address
    _servers.append(server)
    try:
        yield
    finally:
        _servers.remove(server)


def is_served_by_this_thread(dialled: Address) -> bool:
    """Whether `dialled` leads to a server that cannot answer while this thread waits."""
    return any(
        thread is threading.current_thread()
        and bound.port == dialled.port
        and _reaches(dialled.host, bound.host)
        for thread, bound in list(_servers)
    )


def _reaches(dialled: str, bound: str) -> bool:
    targets, places = _resolve(dialled), _resolve(bound)
    if any(ipaddress.ip_address(place).is_unspecified for place in places):
        return any(map(_is_local, targets))
    return bool(targets & places)


def _resolve(host: str) -> set[str]:
    try:
        return {str(place[0]) for *_, place in socket.getaddrinfo(host, None)}
    except (OSError, UnicodeError):
        return set()


def _is_local(ip: str) -> bool:
    try:
        with socket.socket(socket.AF_INET6 if ":" in ip else socket.AF_INET) as probe:
            probe.bind((ip, 0))
    except OSError:
        return False
    return True
