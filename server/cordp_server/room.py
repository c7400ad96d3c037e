"""Shares out the limit on open files, so that no crowd can take those that the state needs."""

import logging
from dataclasses import dataclass
from typing import Self

from cordp_common.transport import network

log = logging.getLogger("cordp.server")

_UNLIMITED = 2**30
_LEAST_STAGING_FILES = 4  # among those that `make_room_for` keeps back
_STAGING_SHARE = 8  # one in so many of the other spare files
_DOOR_CONNECTIONS = (8, 4096)  # half of the spare files, but within these

TURN_SECONDS = 2.0
"""While clients take turns, how long a connection takes new calls, and a call waits for news."""


@dataclass(frozen=True)
class Room:
    """How many connections, and files of uploads in transit, the server holds at once."""

    connections: int
    staging_files: int
    is_crowded: bool
    """Whether the session's own parties may be more than `connections`, and so take turns."""
    door_connections: int = 0
    """Over HTTP. They are apart from `connections`, so that devices never keep out a trustee."""

    @classmethod
    def make(cls, needed: int, expected: int, *, has_door: bool = False) -> Self:
        """Raises ConfigError unless `needed` connections fit. Up to `expected` may come."""
        fewest, most = _DOOR_CONNECTIONS if has_door else (0, 0)
        spare = network.make_room_for(needed + fewest)
        spare = _UNLIMITED if spare is None else min(spare, _UNLIMITED)
        for_staging = spare // _STAGING_SHARE
        for_door = min(fewest + spare // 2, most)
        connections = needed + fewest + spare - for_staging - for_door
        if is_crowded := expected > connections:
            log.warning(
                "the limit on open files leaves room for %s connections, so if more clients come "
                "at once they will take turns; `ulimit -n` raises it",
                f"{connections:,}",
            )
        return cls(connections, _LEAST_STAGING_FILES + for_staging, is_crowded, for_door)

    @property
    def grpc_options(self) -> list[tuple[str, int]]:
        options = [
            ("grpc.max_allowed_incoming_connections", self.connections),
            ("grpc.server_handshake_timeout_ms", 20_000),  # a silent socket gives up its place
        ]
        if self.is_crowded:  # no call is cut short by this
            options.append(("grpc.max_connection_age_ms", int(1000 * TURN_SECONDS)))
        return options
