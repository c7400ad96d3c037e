"""Which servers each thread of this process runs, so that no client blocks its own server."""

import ipaddress
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from cordp_common.transport.network import Address

_servers: list[tuple[threading.Thread, Address]] = []


@contextmanager
def in_this_thread(address: Address) -> Iterator[None]:
    """Records that this thread's event loop serves `address`, for as long as the block lasts."""
    server = threading.current_thread(), address
    _servers.append(server)
    try:
        yield
    finally:
        _servers.remove(server)


def is_in_this_thread(dialled: Address) -> bool:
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
