"""Addresses, and the gRPC settings that client and server have to agree on."""

import ipaddress
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from cordp_common.errors import ConfigError

SERVICE_NAME = "cordp.v1.Aggregator"
DEFAULT_ADDRESS = "127.0.0.1:50051"
MAX_BACKOFF_SECONDS = 2.0

# Both sides ping an idle connection, and the server tolerates pings at three times that rate.
KEEPALIVE_OPTIONS = (
    ("grpc.keepalive_time_ms", 30_000),
    ("grpc.keepalive_timeout_ms", 20_000),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.http2.min_ping_interval_without_data_ms", 10_000),
)

_ADDRESS = re.compile(r"(?:\[(?P<ipv6>[0-9A-Fa-f:.]+)\]|(?P<name>[\w.-]+)):(?P<port>\d{1,5})", re.A)


def allow_many_connections() -> None:
    """Raises this process's limit on open files, often 1,024, as far as it may."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


@dataclass(frozen=True)
class Address:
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
