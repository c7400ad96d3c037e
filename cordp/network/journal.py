"""What a node remembers of each request, and what its site has decided.

Only the node writes `node.sqlite`. A decision is a small file beside it, so that a person can make
one whether or not the node is running.
"""

import json
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

from cordp.inputs.names import quoted
from cordp.network.request import Request, is_id
from cordp.study import Study
from cordp_common.errors import ConfigError
from cordp_common.files import PathLike, read_setting, write_whole
from cordp_common.store import Store
from cordp_common.transport.rpc import hub_pb2

DAY = 86400.0

Status = Literal["pending", "approved", "declined", "running", "finished", "failed", "cancelled"]

_DECISION = "cordp-decision-v1"


@dataclass(frozen=True, kw_only=True)
class Entry:
    """One request. Bytes are in hexadecimal, and times in seconds since 1970."""

    id: str
    digest: str
    """Of the first bytes that were seen under this id."""
    analyst: str
    asked: float
    epsilon: float
    delta: float
    is_for_site: bool
    """Whether it asks for this node's rows, and not only for its help as a trustee."""
    sites: list[str]
    min_sites: int
    expires: float
    status: Status = "pending"
    reason: str = ""
    session_id: str = ""
    """The one session in which it may run."""
    started: float = 0.0
    """When the site first joined that session."""
    is_closed: bool = False
    epsilon_spent: float = 0.0
    """What its stages have cost, taken by themselves, at its own δ."""
    warnings: list[str] = field(default_factory=list, repr=False)
    """On the site's own table, as this study read it."""

    @classmethod
    def of(cls, request: Request, site: str, now: float) -> "Entry":
        return cls(
            id=request.id,
            digest=request.digest.hex(),
            analyst=request.analyst,
            asked=now,
            epsilon=request.study.epsilon,
            delta=request.study.delta,
            is_for_site=site in request.sites,
            sites=list(request.sites),
            min_sites=request.min_sites,
            expires=request.expires,
        )


class Journal:
    """Raises StateError as a `Store` does. One that is `read_only` can still take decisions.

    Only that one gives an entry its warnings. They depend on the rows, and the hub can time the
    node's own reading of any entry.
    """

    def __init__(self, directory: PathLike, *, read_only: bool = False) -> None:
        self.directory, self._is_reader = Path(directory), read_only
        self._store = Store(directory, "node", read_only=read_only)

    def close(self) -> None:
        self._store.close()

    def entries(self) -> Iterator[Entry]:
        for _, value in list(self._store.items("entry")):  # a reader's lock holds up the node
            yield self._parsed(value)

    def entry(self, request_id: str) -> Entry | None:
        value = self._store.get("entry", request_id)
        return None if value is None else self._parsed(value)

    def save(
        self,
        entry: Entry,
        study: Study | None = None,
        outcome: bytes | None = None,
        warnings: bytes = b"",
    ) -> None:
        records = {("entry", entry.id): json.dumps(vars(entry)).encode()}
        if study is not None:
            records["study", entry.id] = study.canonical.encode()
        if outcome is not None:
            records["outcome", entry.id] = outcome
        if warnings:
            records["warnings", entry.id] = warnings
        self._store.write(records)

    def study(self, request_id: str) -> Study | None:
        text = self._store.get("study", request_id)
        return None if text is None else Study.from_canonical(text.decode())

    def outcome(self, request_id: str) -> hub_pb2.Outcome | None:
        """The results of a study that this site took part in, as the hub gave them."""
        value = self._store.get("outcome", request_id)
        return None if value is None else hub_pb2.Outcome.FromString(value)

    def asked_of_site(self) -> list[Entry]:
        """Oldest first, with any decision that the node has yet to act on."""
        entries = sorted(self.entries(), key=lambda entry: entry.asked)
        return [self.decided(entry) for entry in entries if entry.is_for_site]

    def decide(self, request_id: str, *, approve: bool) -> Entry:
        """Approves or declines the very bytes that the node has under this id."""
        entry = self.entry(request_id) if is_id(request_id) else None
        if entry is None or not entry.is_for_site:
            raise ConfigError(f"this site has no request {quoted(request_id)}")
        if (status := self.decided(entry).status) not in ("pending", "approved"):
            raise ConfigError(f"request {entry.id} can no longer be decided: it is {status}")
        self._note(entry.id, f"{entry.digest} {'approve' if approve else 'decline'}")
        return self.decided(entry)

    def decided(self, entry: Entry) -> Entry:
        """The entry with the site's decision, if it has yet to start."""
        if entry.status not in ("pending", "approved"):
            return entry
        decision = self._noted(entry.id)
        if decision == f"{entry.digest} decline":
            return replace(entry, status="declined", reason="the site declined it")
        return replace(entry, status="approved") if decision == f"{entry.digest} approve" else entry

    def note_overrun(self, now: float) -> None:
        """A second overrun within a day halts the site, until it allows studies again."""
        earlier = float(self._store.get("overrun", "latest") or 0)
        records = {("overrun", "latest"): repr(now).encode()}
        if earlier > max(now - DAY, self._resumed()):
            records["overrun", "halted"] = repr(now).encode()
        self._store.write(records)

    @property
    def is_halted(self) -> bool:
        return float(self._store.get("overrun", "halted") or 0) > self._resumed()

    def resume(self) -> None:
        """Lets a site that was halted take studies again."""
        halted = float(self._store.get("overrun", "halted") or 0)
        self._note("resume", repr(max(time.time(), halted)))

    def _parsed(self, value: bytes) -> Entry:
        entry = Entry(**json.loads(value))
        if self._is_reader and (padded := self._store.get("warnings", entry.id)):
            return replace(entry, warnings=padded.decode().strip().splitlines())
        return entry

    def _resumed(self) -> float:
        try:
            return float(self._noted("resume"))
        except ValueError:
            return 0.0

    def _note(self, name: str, text: str) -> None:
        write_whole(self.directory / "decisions" / name, f"{_DECISION} {text}\n".encode())

    def _noted(self, name: str) -> str:
        try:
            line = read_setting(self.directory / "decisions" / name, "decision", 200)
        except ConfigError:
            return ""
        version, _, text = line.decode(errors="replace").strip().partition(" ")
        return text if version == _DECISION else ""
