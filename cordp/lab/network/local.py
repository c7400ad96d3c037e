"""A network on loopback: its keys and its file, and its real hub and nodes in this process."""

import asyncio
import json
from collections.abc import AsyncIterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from cordp.inputs.columns import ReadOptions
from cordp.lab.processes import together
from cordp.network.file import NetworkFile
from cordp.network.hub import Hub, serving
from cordp.network.node import Node
from cordp.network.verdicts import Policy
from cordp_client.policy import Limits
from cordp_common.files import write_whole
from cordp_common.masking.identity import Identity
from cordp_server.host import Listener

ANALYST = "analyst"

_MOST_TRUSTEES = 3
_NO_DAILY_LIMIT = Policy(max_studies=10**6)


@dataclass
class HeldRows:
    """A site's table that is in memory, and never changes."""

    columns: Mapping[str, Any] = field(repr=False)
    options: ReadOptions = field(default_factory=ReadOptions)
    seconds_between_looks: float = 3600.0

    def stamp(self) -> str:
        return "unchanged"

    def rows(self, most: int) -> Mapping[str, Any]:
        return self.columns


class LocalNode(Node):
    """It counts its overruns, and never halts: one user holds every site's rows anyway."""

    overruns = 0

    def _note_overrun(self) -> None:
        self.overruns += 1


@dataclass(frozen=True)
class LocalNetwork:
    """The files of all parties, in one directory. The first three sites are the trustees."""

    directory: Path
    sites: tuple[str, ...]
    keys: Mapping[str, Any]
    """Those of the network file, but for the hub's address."""

    @classmethod
    def found(cls, directory: Path, sites: Sequence[str], **settings: Any) -> Self:
        """Makes each party's key. `settings` are the file's `columns`, `max_rows` and `person`."""
        identities = {name: Identity() for name in (*sites, ANALYST)}
        lines = [identities[name].member_line(name) for name in sites]
        keys = {
            "version": 1,
            "name": "demo",
            "sites": lines,
            "trustees": lines[:_MOST_TRUSTEES],
            "analysts": [identities[ANALYST].member_line(ANALYST)],
        }
        given = {key: value for key, value in settings.items() if value is not None}
        network = cls(directory, tuple(sites), keys | given)
        for name, identity in identities.items():
            write_whole(network.identity(name), identity.to_pem(), secret=True)
        return network

    @property
    def path(self) -> Path:
        """The network file, which is there once the hub is."""
        return self.directory / "network.toml"

    def state(self, name: str) -> Path:
        """It is named by number, since an id may come from a user's cell."""
        stem = f"site-{self.sites.index(name) + 1}" if name in self.sites else ANALYST
        return self.directory / stem

    def identity(self, name: str) -> Path:
        return self.state(name).with_suffix(".pem")

    @asynccontextmanager
    async def hub(self) -> AsyncIterator[Hub]:
        """Serves on a free port, and writes the network file with that port."""
        file = NetworkFile.parse({**self.keys, "hub": "127.0.0.1:0"})
        listener = Listener(address=file.hub)
        async with serving(file, self.directory / "hub", listener) as (hub, address):
            write_whole(self.path, _as_toml({**self.keys, "hub": str(address)}).encode())
            yield hub

    @asynccontextmanager
    async def nodes(
        self, tables: Mapping[str, HeldRows], limits: Limits
    ) -> AsyncIterator[list[LocalNode]]:
        """Opens these sites' nodes, which have read their tables and have yet to `run`."""
        # Each node sleeps through its holds in a thread, and none may have to queue for one.
        asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(4 * len(tables) + 4))
        file = NetworkFile.load(self.path)
        async with AsyncExitStack() as stack:
            nodes = [
                LocalNode(
                    file,
                    name,
                    Identity.load(self.identity(name)),
                    self.state(name),
                    source=rows,
                    limits=limits,
                    policy=_NO_DAILY_LIMIT,
                )
                for name, rows in tables.items()
            ]
            yield await together(*map(stack.enter_async_context, nodes))


async def until_turn(nodes: Sequence[Node], turn: int) -> None:
    """Returns once these running nodes have heard from the hub that so many sessions have ended."""
    for link in (node.link for node in nodes):
        await link.changes.until(lambda: link.agenda and link.agenda.turn >= turn)  # noqa: B023


def _as_toml(keys: Mapping[str, Any]) -> str:
    settings = [f"{key} = {_value(value)}" for key, value in keys.items() if key != "columns"]
    columns = [f"{_value(name)} = {_value(own)}" for name, own in keys["columns"].items()]
    return "\n".join([*settings, "", "[columns]", *columns, ""])


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_value(k)} = {_value(it)}" for k, it in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return json.dumps(value, ensure_ascii=False, default=str).replace("\x7f", "\\u007f")
