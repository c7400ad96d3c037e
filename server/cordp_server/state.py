"""The server's state directory: its records, its files of uploads, and the thread that writes them.

The session notes each change in a `ServerState`. The `Writer` stores all the notes that have
gathered in one transaction. docs/deploy.md lists the formats.
"""

import asyncio
import json
import logging
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import IO, Any, Literal, Self

import numpy as np

from cordp_common.arrays import Ints
from cordp_common.errors import StateError
from cordp_common.files import sync_directory
from cordp_common.limits import SESSION_ID_BYTES
from cordp_common.store import Key, Store
from cordp_common.transport import wire
from cordp_common.transport.messages import Enrolment, Terms
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_common.transport.schema import Layout
from cordp_server.options import Options
from cordp_server.progress import Progress
from cordp_server.roster import Entry, Roster
from cordp_server.round import Dropouts, Payload, Published, fingerprint

log = logging.getLogger("cordp.server")

_NAME = re.compile(r"upload-[0-9a-f]{32}\.bin")

_KINDS_OF_A_RESULT = ("result", "estimate", "receipts", "counted")
_KINDS_OF_AN_OPEN_ROUND = ("upload", "place", "left", "total", "arrivals", "answer")

# A quick round closes within this time, and its uploads then need not be written at all.
_LAZY_SECONDS = 0.25
_GATHER_SECONDS = 0.02


@dataclass(frozen=True)
class Place:
    """Where one upload is, and its fingerprint in hexadecimal."""

    file: str
    offset: int
    size: int
    receipt: str

    def to_bytes(self) -> bytes:
        return json.dumps(vars(self)).encode()

    @classmethod
    def from_bytes(cls, record: bytes) -> Self:
        return cls(**json.loads(record))


def create_upload_file(directory: Path) -> IO[bytes]:
    """A new file for uploads, which only its owner can read."""
    path = directory / f"upload-{os.urandom(16).hex()}.bin"
    return open(path, "x+b", opener=lambda name, flags: os.open(name, flags, 0o600))


def save_uploads(directory: Path, payloads: Mapping[str, Payload]) -> dict[str, Place]:
    """Makes the uploads durable. Those that are not in a file yet share one, and so one wait."""
    places = _write(directory, {name: it for name, it in payloads.items() if it.file is None})
    for client_id, payload in payloads.items():
        if payload.file is not None:
            with open(payload.file, "r+b") as file:
                os.fsync(file.fileno())
                size = file.seek(0, os.SEEK_END)
            places[client_id] = Place(payload.file.name, 0, size, payload.receipt.hex())
    if places:
        sync_directory(directory)
    return places


def read_upload(directory: Path, place: Place) -> bytes:
    """The upload's bytes, or fewer if the file is cut short or missing."""
    with suppress(FileNotFoundError), open(directory / place.file, "rb") as file:
        file.seek(place.offset)
        return file.read(place.size)
    return b""


def upload_file_names(directory: Path) -> set[str]:
    return set(filter(_NAME.fullmatch, os.listdir(directory)))


def remove_upload_files(paths: Iterable[Path]) -> None:
    """Deletes the files, emptying each first so that no other link to it keeps an upload."""
    for path in paths:
        with suppress(FileNotFoundError):
            os.truncate(path, 0)
            path.unlink()


def _write(directory: Path, payloads: Mapping[str, Payload]) -> dict[str, Place]:
    if not payloads:
        return {}
    places = {}
    with create_upload_file(directory) as file:
        name = Path(file.name).name
        for client_id, payload in payloads.items():
            places[client_id] = Place(name, file.tell(), payload.size, payload.receipt.hex())
            file.writelines(payload.chunks)
        file.flush()
        os.fsync(file.fileno())
    return places


@dataclass
class Batch:
    """Changes that are stored together, the later ones overriding."""

    put: dict[Key, bytes] = field(default_factory=dict, repr=False)
    deleted: set[Key] = field(default_factory=set)
    cleared: set[str] = field(default_factory=set)
    uploads: dict[str, Payload] = field(default_factory=dict)
    unwanted_files: list[Path] = field(default_factory=list)
    # With trustees, no upload is stored: only the round's sum, and a short record of each arrival.
    total: Ints | None = field(default=None, repr=False)
    arrivals: bytearray = field(default_factory=bytearray, repr=False)
    arrivals_before: int = 0
    lines: list[Callable[[], None]] = field(default_factory=list, repr=False)
    """What the log says of these changes, once they are stored."""

    def change(self, put: Mapping[Key, bytes], delete: Iterable[Key], clear: Iterable[str]) -> None:
        """Adds changes with the meaning of `Store.write`, to follow those already here."""
        for key in delete:
            self.deleted.add(key)
            self.put.pop(key, None)
        for kind in clear:
            self.cleared.add(kind)
            self.put = {key: value for key, value in self.put.items() if key[0] != kind}
        self.put.update(put)

    def add_upload(self, client_id: str, payload: Payload) -> None:
        self.uploads[client_id] = replace(payload, chunks=()) if payload.file else payload

    def drop_uploads(self) -> None:
        self.unwanted_files += [it.file for it in self.uploads.values() if it.file]
        self.uploads.clear()
        self.total, self.arrivals = None, bytearray()

    def freeze(self) -> None:
        """Copies the running sum as it stands, so that it is stored with just the uploads in it."""
        if self.total is not None:
            self.put["total", ""] = self.total.astype("<i8", copy=False).tobytes()
        if self.arrivals:
            self.put["arrivals", str(self.arrivals_before)] = bytes(self.arrivals)


class ServerState:
    """The stored records of one session. An empty store starts a new session.

    The `save_` methods only note a change. `take` hands over the notes so far, and `commit` stores
    them in one transaction. Only `commit` touches the disk once the session has been read.
    """

    def __init__(self, store: Store, options: Options) -> None:
        self._store = store
        self.is_durable = store.directory is not None
        self.changes = 0
        self._batch = Batch()
        self._files: set[str] = set()
        stored = store.get("session", "terms")
        self.resumed = stored is not None
        if stored is None:
            self.terms = Terms(
                session_id=os.urandom(SESSION_ID_BYTES),
                plan=options.plan,
                live=options.live,
                columns=options.columns,
                study=options.study,
            )
            self.fingerprint_key = os.urandom(32)
            terms = wire.terms_to_wire(self.terms).SerializeToString()
            records = {("session", "terms"): terms, ("session", "key"): self.fingerprint_key}
            if options.trustees is not None:
                records["session", "trustees"] = options.trustees.digest
            store.write(records)
        else:
            self.terms = self._matching(wire.terms_from_wire(pb.Terms.FromString(stored)), options)
            self.fingerprint_key = self._required("session", "key")
            self._find_files()

    def take(self) -> Batch:
        batch, self._batch = self._batch, Batch()
        batch.freeze()
        return batch

    def commit(self, batch: Batch) -> None:
        """Stores a batch. An upload's file is written before its record, and removed after it."""
        if (directory := self._store.directory) is None:
            return
        with self._store.reporting():
            places = save_uploads(directory, batch.uploads)
            records = {("place", name): place.to_bytes() for name, place in places.items()}
            self._store.write(batch.put | records, delete=batch.deleted, clear=batch.cleared)
            if "place" in batch.cleared:
                remove_upload_files(directory / name for name in self._files)
                self._files.clear()
            remove_upload_files(batch.unwanted_files)
        self._files.update(place.file for place in places.values())
        for say in batch.lines:
            say()

    def log(self, level: int, message: str, **fields: object) -> None:
        """Logs the change that was just noted, once it is stored. People act on such a line."""
        if not log.isEnabledFor(level):
            return
        say = partial(log.log, level, message, extra=fields)
        if self.is_durable:
            self._batch.lines.append(say)
        else:
            say()

    def counter(self, name: str) -> int:
        """A count, such as the latest round `opened`, `closed` or `delivered` to the operator."""
        return int(self._store.get("counter", name) or 0)

    def progress(self) -> Progress:
        counters = {name: self.counter(name) for name in ("opened", "listed", "closed")}
        return Progress.of(rounds=self.terms.plan.rounds, **counters)

    def save_delivered(self, number: int) -> None:
        self._note({("counter", "delivered"): b"%d" % number})

    def output(self) -> str | None:
        """The directory that the session's results were last written to, if there was one."""
        stored = self._store.get("session", "output")
        return None if stored is None else os.fsdecode(stored)

    def save_output(self, directory: Path) -> None:
        self._note({("session", "output"): os.fsencode(directory.absolute())})

    def dropouts(self) -> Dropouts:
        return Dropouts(self.counter("seats"), self.counter("missed"))

    def empty_rounds(self) -> set[int]:
        return {int(name) for name, _ in self._store.items("empty")}

    def entries(self, kind: str) -> Iterator[Entry]:
        """The joined clients for the kind "client". For "left", those whose leaving is kept."""
        for client_id, value in self._store.items(kind):
            yield Entry(Enrolment(client_id, value[:32], value[64:128], value[128:]), value[32:64])

    def save_entry(self, entry: Entry) -> None:
        self._note({("client", entry.enrolment.client_id): _packed(entry)})

    def save_leaving(self, entry: Entry, *, is_kept: bool) -> None:
        name = entry.enrolment.client_id
        self._note({("left", name): _packed(entry)} if is_kept else {}, delete=[("client", name)])

    def layout(self) -> Layout | None:
        stored = self._store.get("session", "layout")
        return None if stored is None else wire.layout_from_wire(pb.Layout.FromString(stored))

    def save_layout(self, layout: Layout) -> None:
        self._note({("session", "layout"): wire.layout_to_wire(layout).SerializeToString()})

    def names(self) -> tuple[str, ...]:
        return tuple(pb.Names.FromString(self._store.get("session", "names") or b"").names)

    def save_names(self, names: Sequence[str]) -> None:
        self._note({("session", "names"): pb.Names(names=names).SerializeToString()})

    def roster(self, entries: Mapping[str, Entry]) -> Roster:
        message = pb.Assignment.FromString(self._required("session", "roster"))
        if not entries.keys() >= set(message.ids):
            raise self._store.damaged("a client on the roster is missing")
        seats = [entries[client_id].enrolment for client_id in message.ids]
        plan = wire.plan_from_wire(message.plan)
        return Roster(self.terms.session_id, plan, seats, message.placement_seed)

    def save_opening(self, number: int, new_roster: Roster | None) -> None:
        records = {("counter", "opened"): b"%d" % number}
        if new_roster is not None:
            plan, seed = wire.plan_to_wire(new_roster.plan), new_roster.seed
            message = pb.Assignment(plan=plan, ids=new_roster.ids, placement_seed=seed)
            records["session", "roster"] = message.SerializeToString()
        self._note(records, clear=["left"])

    def uploads(self) -> Iterator[tuple[str, Payload]]:
        for client_id, data in self._store.items("upload"):  # as format 1 kept them
            yield client_id, Payload([data], fingerprint(self.fingerprint_key, [data]))
        for client_id, record in self._store.items("place"):
            yield client_id, self._upload_at(Place.from_bytes(record))

    def save_upload(self, client_id: str, payload: Payload) -> None:
        if self.is_durable:
            self._batch.add_upload(client_id, payload)
            self.changes += 1

    def trustee_keys(self) -> Iterator[Enrolment]:
        for name, value in self._store.items("trustee"):
            yield Enrolment(name, value[:32], value[32:])

    def save_trustee_key(self, key: Enrolment) -> None:
        self._note({("trustee", key.client_id): key.public_key + key.signature})

    def ids(self, kind: Literal["site", "dismissed"]) -> set[str]:
        """Round 1's uploaders, where their names are kept; or the trustees told of the end."""
        return {name for name, _ in self._store.items(kind)}

    def save_id(self, kind: Literal["site", "dismissed"], name: str) -> None:
        self._note({(kind, name): b""})

    def total(self) -> Ints:
        """The sum of a round with trustees, which must have an upload."""
        return np.frombuffer(self._required("total", ""), "<i8").astype(np.int64)

    def arrivals(self) -> Iterator[bytes]:
        """What `save_arrival` was given in the open round, several records end to end."""
        return (records for _, records in self._store.items("arrivals"))

    def save_arrival(self, count_before: int, record: bytes, total: Ints) -> None:
        """Notes an upload that was added to `total`, the array that later ones are added to too."""
        if self.is_durable:
            batch = self._batch
            if not batch.arrivals:
                batch.arrivals_before = count_before
            batch.arrivals += record
            batch.total = total
            self.changes += 1

    def save_listing(self, number: int) -> None:
        """Fixes the trustees' list, which is the keys of all arrivals so far."""
        self._note({("counter", "listed"): b"%d" % number})

    def answers(self) -> dict[str, bytes]:
        """The fingerprint of each trustee's answer in the open round."""
        return dict(self._store.items("answer"))

    def save_answer(self, trustee_id: str, receipt: bytes, total: Ints) -> None:
        if self.is_durable:
            self._batch.total = total
            self._note({("answer", trustee_id): receipt})

    def counted(self, number: int) -> bytes:
        """The packed receipts of a kept result of a session with trustees."""
        return self._required("counted", str(number))

    def save_counted(self, number: int, receipts: bytes) -> None:
        self._note({("counted", str(number)): receipts})

    def results(self) -> Iterator[Published]:
        for name, value in self._store.items("result"):
            header, data = pb.ResultHeader.FromString(value), self._required("estimate", name)
            receipts = json.loads(self._required("receipts", name))
            yield Published(
                replace(wire.result_from_wire(header, data), counted=None),
                {client_id: bytes.fromhex(receipt) for client_id, receipt in receipts.items()},
                wire.sum_from_wire(header, data),
            )

    def save_closing(
        self, number: int, published: Published | None, expired: list[int], dropouts: Dropouts
    ) -> None:
        """Stores the result and deletes the uploads behind it, along with `expired` results."""
        counts = {"closed": number, "seats": dropouts.seats, "missed": dropouts.missed}
        records = {("counter", name): b"%d" % count for name, count in counts.items()}
        if published is None:
            records["empty", str(number)] = b""
        elif self.is_durable:
            header, data = wire.result_to_wire(published.result, exact=published.sum)
            receipts = {client_id: value.hex() for client_id, value in published.receipts.items()}
            records["result", str(number)] = header.SerializeToString()
            records["estimate", str(number)] = bytes(published.sum.data if published.sum else data)
            records["receipts", str(number)] = json.dumps(receipts).encode()
        old = [(kind, str(n)) for n in expired for kind in _KINDS_OF_A_RESULT]
        self._batch.drop_uploads()
        self._note(records, delete=old, clear=_KINDS_OF_AN_OPEN_ROUND)

    def _note(
        self, put: Mapping[Key, bytes], *, delete: Iterable[Key] = (), clear: Iterable[str] = ()
    ) -> None:
        if self.is_durable:
            self._batch.change(put, delete, clear)
            self.changes += 1

    def _find_files(self) -> None:
        """Removes the uploads that a crash left behind with no record."""
        directory = self._store.directory
        assert directory is not None
        self._files = {Place.from_bytes(record).file for _, record in self._store.items("place")}
        with self._store.reporting():
            strays = upload_file_names(directory) - self._files
            remove_upload_files(directory / name for name in strays)

    def _upload_at(self, place: Place) -> Payload:
        assert self._store.directory is not None
        with self._store.reporting():
            data = read_upload(self._store.directory, place)
        if (receipt := fingerprint(self.fingerprint_key, [data])).hex() != place.receipt:
            raise self._store.damaged(f"an upload in {place.file} is missing or altered")
        return Payload([data], receipt)

    def _required(self, kind: str, name: str) -> bytes:
        if (value := self._store.get(kind, name)) is None:
            raise self._store.damaged(f"the record {kind}/{name} is missing")
        return value

    def _matching(self, stored: Terms, options: Options) -> Terms:
        """The stored terms, which clients have verified, if the options still ask for them."""
        plan, layout = options.plan, self.layout()
        # Trustees come first, because the defaults of other settings depend on them.
        settings: dict[str, Any] = {"trustees": plan.trustees} | plan.settings()
        pairs = {name: (getattr(stored.plan, name), value) for name, value in settings.items()}
        pairs["cohort"] = ("live" if stored.live else "fixed", "live" if options.live else "fixed")
        if plan.degree_choice != "auto":
            pairs["degree"] = (stored.plan.degree, plan.degree)
        differences = [
            f"{name} {old}, not {new}" for name, (old, new) in pairs.items() if old != new
        ]
        if options.trustees and self._store.get("session", "trustees") != options.trustees.digest:
            differences.append("another trustees file")
        if stored.columns != options.columns:
            differences.append("other columns or bounds")
        if stored.study != options.study:
            differences.append("another study")
        if None not in (layout, options.layout) and layout != options.layout:
            differences.append("another structure")
        if differences:
            raise StateError(
                f"{self._store.directory} holds a session with {differences[0]}; "
                "restore that setting, or use a new directory"
            )
        return replace(stored, plan=replace(stored.plan, degree_choice=plan.degree_choice))


def _packed(entry: Entry) -> bytes:
    enrolment = entry.enrolment
    return enrolment.public_key + entry.token_digest + enrolment.signature + enrolment.pin


class Writer:
    """Stores the changes from a thread. After one failure it stores nothing more."""

    def __init__(self, state: ServerState, on_failure: Callable[[Exception], None]) -> None:
        self._state, self._on_failure = state, on_failure
        self._thread = ThreadPoolExecutor(1, "cordp-state")
        self._stored = self._taken = state.changes
        self._job: asyncio.Future[None] | None = None
        self._gathered: asyncio.Task[bool] | None = None
        self._together = 0
        self._timer: asyncio.TimerHandle | None = None
        self._failure: Exception | None = None

    async def stored(self) -> None:
        """Returns once every change so far is on disk. Raises StateError if it never will be."""
        wanted = self._state.changes
        while self._stored < wanted:
            if self._failure is not None:
                raise StateError(str(self._failure))
            await asyncio.wait([self._job or self._start()])

    async def stored_together(self) -> None:
        """As `stored`. While others wait here too, it pauses so that many share one write."""
        self._together += 1
        try:
            if self._together > 1 and self._taken < self._state.changes:
                self._gathered = self._gathered or asyncio.create_task(self._gather())
                if await asyncio.shield(self._gathered):
                    return
            await self.stored()
        finally:
            self._together -= 1

    async def _gather(self) -> bool:
        """Waits a moment, stores all that has come by then, and says whether that worked."""
        await asyncio.sleep(_GATHER_SECONDS)
        self._gathered = None
        with suppress(StateError):  # each caller meets it for itself
            await self.stored()
            return True
        return False

    def soon(self) -> None:
        """Stores the changes so far within a moment, without making the caller wait."""
        if self._timer is None and self._taken < self._state.changes and not self._failure:
            self._timer = asyncio.get_running_loop().call_later(_LAZY_SECONDS, self._on_timer)

    async def close(self) -> None:
        try:
            with suppress(StateError):  # already reported; nobody was told of what is lost
                await self.stored()
        finally:
            self._failure = self._failure or StateError("the server has stopped")
            self._stop_timer()
            self._thread.shutdown()

    def _start(self) -> asyncio.Future[None]:
        self._stop_timer()
        self._taken, state = self._state.changes, self._state
        job = asyncio.get_running_loop().run_in_executor(self._thread, state.commit, state.take())
        job.add_done_callback(self._finished)
        self._job = job
        return job

    def _finished(self, job: asyncio.Future[None]) -> None:
        self._job = None
        if isinstance(error := job.exception(), Exception):
            self._failure = error
            self._on_failure(error)
        else:
            self._stored = self._taken

    def _on_timer(self) -> None:
        self._timer = None
        if self._job is not None:
            self.soon()
        elif self._failure is None:
            self._start()

    def _stop_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
