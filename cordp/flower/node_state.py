"""What a node keeps on disk: where that is, its ledger, and keys that expire."""

import inspect
import json
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime
from pathlib import Path
from urllib.parse import quote

from flwr.app import Context

from cordp_client.policy import Limits
from cordp_client.state import ClientState, SessionRecord
from cordp_common.errors import PrivacyError, StateError
from cordp_common.files import PathLike
from cordp_common.masking.keys import KEY_BYTES
from cordp_common.transport.messages import Terms

_SIMULATOR = "flwr.simulation.ray_transport.ray_actor"
NOTE_VERSION = 1
_KIND = "flower"


@dataclass(frozen=True)
class Home:
    """A node's state directory, and those of cordp 0.1, whose spending counts against it too."""

    own: Path
    by_id: tuple[Path, ...] = ()


def home_of(context: Context, state: PathLike | None) -> Home:
    """The directory `state`, or by default one in Flower's home."""
    default = Path(os.environ.get("FLWR_HOME") or Path.home() / ".flwr") / "cordp"
    root = default if state is None else Path(state).expanduser()
    if _is_simulated():
        return Home(root / "simulated" / str(context.node_id))
    if state is not None:
        return Home(root)
    # The operator sets the node config. It tells apart the SuperNodes of one machine.
    partition = context.node_config.get("partition-id")
    name = "node" if partition is None else f"partition-{quote(str(partition), safe='')}"
    # Nothing shows which of those ids were this node's, so all of them count.
    by_id = {file.parent for file in root.glob("*/client.*") if file.parent.name.isdecimal()}
    return Home(root / name, tuple(sorted(by_id)))


def _is_simulated() -> bool:
    """Whether Flower's simulation engine made this call, which no message or config can feign."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__") != _SIMULATOR:
        frame = frame.f_back
    return frame is not None


@dataclass(frozen=True, kw_only=True)
class Note:
    """What a node remembers of a session, besides its keys and its spent rounds."""

    key_used: float | None
    """When the key was first given out, or last used in an upload. None while it is unused."""
    metrics: Mapping[str, float | list[float]] = field(default_factory=dict)
    """The metrics of the latest train reply, which the server has seen."""


class Ledger(ClientState):
    """The client's state, with a note for each session. A `session` is its id in hexadecimal."""

    def __init__(self, directory: Path, *, read_only: bool = False) -> None:
        self._elsewhere: list[SessionRecord] = []
        self.directory = directory
        super().__init__(directory, read_only=read_only)

    def count(self, other: "Ledger") -> None:
        """Counts what the same node spent in `other` against this ledger's budget."""
        # Renamed, so that a session that was joined under several ids counts once for each.
        self._elsewhere += [
            replace(record, session_id=f"{other.directory.name}/{session}")
            for session, record in other.sessions.items()
            if record.rounds_spent
        ]

    def begin(self, terms: Terms, client_id: str, limits: Limits) -> SessionRecord:
        try:
            return super().begin(terms, client_id, limits)
        except PrivacyError as error:
            if not self._elsewhere:
                raise
            raise PrivacyError(
                f"{error}; the ledgers in {self.directory.parent} that are named by a node id "
                "count too, so move away any that belong to a simulation or to another node"
            ) from None

    def note(self, session: str) -> Note:
        if (stored := self._store.get(_KIND, session)) is None:
            record = self.sessions[session]
            started = datetime.fromisoformat(record.started).timestamp()
            return Note(key_used=started if record.last_round < record.rounds else None)
        values = json.loads(stored)
        if values.pop("version") > NOTE_VERSION:
            raise StateError(f"the state in {self.directory} is from a newer cordp; upgrade cordp")
        return Note(**values)

    def keep(self, session: str, note: Note) -> None:
        stored = json.dumps({"version": NOTE_VERSION, **asdict(note)}).encode()
        self._store.write({(_KIND, session): stored})

    def expired(self, lifetime: float) -> list[str]:
        """The sessions whose key has lain idle for longer than `lifetime` seconds."""
        used = {session: self.note(session).key_used for session in self.sessions}
        now = time.time()
        return [name for name, at in used.items() if at is not None and abs(now - at) > lifetime]

    def expire(self, lifetime: float) -> None:
        """Replaces each expired key. Its session can go on, with the rounds that it has left."""
        for session in self.expired(lifetime):
            with self._changing():
                fresh = os.urandom(KEY_BYTES).hex()
                self._save(replace(self.sessions[session], private_key=fresh), {})
            self.keep(session, replace(self.note(session), key_used=None))

    @property
    def spent_on(self) -> list[SessionRecord]:
        return super().spent_on + self._elsewhere


@contextmanager
def ledger_for(session: str, node_id: int, home: Home, key_lifetime: float) -> Iterator[Ledger]:
    """Locks the ledger that `session` is charged to, with the node's other ledgers counted in."""
    with ExitStack() as stack:
        chosen = own = stack.enter_context(closing(Ledger(home.own)))
        own.expire(key_lifetime)
        others = {directory.name: _read(directory, key_lifetime) for directory in home.by_id}
        begun = others.get(str(node_id))
        if begun is not None and session in begun.sessions and session not in own.sessions:
            chosen = stack.enter_context(closing(Ledger(begun.directory)))  # it has the key
            others[str(node_id)] = own
        for other in others.values():
            chosen.count(other)
        yield chosen


def _read(directory: Path, key_lifetime: float) -> Ledger:
    """Reads a ledger, and destroys its expired keys unless another SuperNode has it locked."""
    with closing(Ledger(directory, read_only=True)) as ledger:
        expired = ledger.expired(key_lifetime)
    if expired:
        with suppress(StateError), closing(Ledger(directory)) as writable:
            writable.expire(key_lifetime)
    return ledger
