"""The server's state: the records that every session has, and the changes yet to be stored.

The session notes each change here, itself or through its `RosterRecords` or `TrusteeRecords`. The
`Writer` has the notes stored. docs/deploy.md lists the formats.
"""

import json
import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from cordp_common import periods
from cordp_common.arrays import Ints
from cordp_common.errors import ConfigError, StateError
from cordp_common.limits import SESSION_ID_BYTES
from cordp_common.periods import Periods, duration_text, moment, time_text
from cordp_common.store import Key, Store
from cordp_common.transport import wire
from cordp_common.transport.messages import Terms
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_common.transport.schema import Layout
from cordp_server.options import Options
from cordp_server.progress import Progress
from cordp_server.round import Dropouts, Payload, Published
from cordp_server.upload_files import Place, remove_upload_files, save_uploads, upload_file_names

log = logging.getLogger("cordp.server")

_KINDS_OF_A_RESULT = ("result", "estimate", "receipts", "counted")
_KINDS_OF_AN_OPEN_ROUND = ("upload", "place", "left", "total", "arrivals", "answer")


@dataclass
class Batch:
    """Changes that are stored together, the later ones overriding."""

    put: dict[Key, bytes] = field(default_factory=dict, repr=False)
    deleted: set[Key] = field(default_factory=set)
    cleared: set[str] = field(default_factory=set)
    uploads: dict[str, Payload] = field(default_factory=dict)
    unwanted_files: list[Path] = field(default_factory=list)
    # With trustees, no upload is stored: only a round's sum, and a short record of each arrival.
    # Both are by the kind of their record. Arrivals come with the number of those before them.
    totals: dict[str, Ints] = field(default_factory=dict, repr=False)
    arrivals: dict[str, tuple[int, bytearray]] = field(default_factory=dict, repr=False)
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
            self.totals.pop(kind, None)
            self.arrivals.pop(kind, None)
        self.put.update(put)

    def add_upload(self, client_id: str, payload: Payload) -> None:
        self.uploads[client_id] = replace(payload, chunks=()) if payload.file else payload

    def drop_uploads(self) -> None:
        self.unwanted_files += [it.file for it in self.uploads.values() if it.file]
        self.uploads.clear()

    def freeze(self) -> None:
        """Copies each running sum as it stands, to store it with just the uploads in it."""
        for kind, total in self.totals.items():
            self.put[kind, ""] = total.astype("<i8", copy=False).tobytes()
        for kind, (before, records) in self.arrivals.items():
            self.put[kind, str(before)] = bytes(records)


class ServerState:
    """The stored records of one session. An empty store starts a new session.

    The `save_` methods only note a change. `take` hands over the notes so far, and `commit` stores
    them in one transaction. Only `commit` touches the disk once the session has been read.
    """

    def __init__(self, store: Store, options: Options) -> None:
        self.store = store
        self.is_durable = store.directory is not None
        self.changes = 0
        self._batch = Batch()
        self._files: set[str] = set()
        stored = store.get("session", "terms")
        self.resumed = stored is not None
        if stored is None:
            _check_time_is_left(options)
            self.terms = Terms(
                session_id=os.urandom(SESSION_ID_BYTES),
                plan=options.plan,
                live=options.live,
                columns=options.columns,
                study=options.study,
                periods=options.periods,
            )
            self.fingerprint_key = os.urandom(32)
            terms = wire.terms_to_wire(self.terms).SerializeToString()
            records = {("session", "terms"): terms, ("session", "key"): self.fingerprint_key}
            if options.trustees is not None:
                records["session", "trustees"] = options.trustees.digest
            store.write(records)
        else:
            self.terms = self._matching(wire.terms_from_wire(pb.Terms.FromString(stored)), options)
            self.fingerprint_key = self.required("session", "key")
            self._find_files()

    def required(self, kind: str, name: str) -> bytes:
        if (value := self.store.get(kind, name)) is None:
            raise self.store.damaged(f"the record {kind}/{name} is missing")
        return value

    def note(
        self, put: Mapping[Key, bytes], *, delete: Iterable[Key] = (), clear: Iterable[str] = ()
    ) -> None:
        if batch := self.batch_to_change():
            batch.change(put, delete, clear)

    def batch_to_change(self) -> Batch | None:
        """Counts one more change, and gives the batch to put it in. None if nothing is stored."""
        if not self.is_durable:
            return None
        self.changes += 1
        return self._batch

    def take(self) -> Batch:
        batch, self._batch = self._batch, Batch()
        batch.freeze()
        return batch

    def commit(self, batch: Batch) -> None:
        """Stores a batch. An upload's file is written before its record, and removed after it."""
        if (directory := self.store.directory) is None:
            return
        with self.store.reporting():
            places = save_uploads(directory, batch.uploads)
            records = {("place", name): place.to_bytes() for name, place in places.items()}
            self.store.write(batch.put | records, delete=batch.deleted, clear=batch.cleared)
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
        return int(self.store.get("counter", name) or 0)

    def progress(self) -> Progress:
        counters = {name: self.counter(name) for name in ("opened", "listed", "closed")}
        return Progress.of(rounds=self.terms.plan.rounds, **counters)

    def save_delivered(self, number: int) -> None:
        self.note({("counter", "delivered"): b"%d" % number})

    def output(self) -> str | None:
        """The directory that the session's results were last written to, if there was one."""
        stored = self.store.get("session", "output")
        return None if stored is None else os.fsdecode(stored)

    def save_output(self, directory: Path) -> None:
        self.note({("session", "output"): os.fsencode(directory.absolute())})

    def dropouts(self) -> Dropouts:
        return Dropouts(self.counter("seats"), self.counter("missed"))

    def empty_rounds(self) -> set[int]:
        """The closed rounds that never had a result."""
        return {int(name) for name, _ in self.store.items("empty")}

    def lost_rounds(self) -> set[int]:
        """Those of them that had uploads, but lacked a trustee's answer."""
        return {int(name) for name, _ in self.store.items("lost")}

    def save_lost(self, number: int) -> None:
        self.note({("lost", str(number)): b""})

    def layout(self) -> Layout | None:
        stored = self.store.get("session", "layout")
        return None if stored is None else wire.layout_from_wire(pb.Layout.FromString(stored))

    def save_layout(self, layout: Layout) -> None:
        self.note({("session", "layout"): wire.layout_to_wire(layout).SerializeToString()})

    def names(self) -> tuple[str, ...]:
        return tuple(pb.Names.FromString(self.store.get("session", "names") or b"").names)

    def save_names(self, names: Sequence[str]) -> None:
        self.note({("session", "names"): pb.Names(names=names).SerializeToString()})

    def save_opening(self, number: int) -> None:
        self.note({("counter", "opened"): b"%d" % number})

    def save_skipped(self, numbers: range) -> None:
        """Closes rounds that had no upload, and of which nothing is stored."""
        records = {("empty", str(number)): b"" for number in numbers}
        self.note(records | {("counter", "closed"): b"%d" % numbers[-1]})

    def results(self) -> Iterator[Published]:
        for name, value in self.store.items("result"):
            header, data = pb.ResultHeader.FromString(value), self.required("estimate", name)
            receipts = json.loads(self.required("receipts", name))
            yield Published(
                wire.dated(replace(wire.result_from_wire(header, data), counted=None), self.terms),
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
        self.note(records, delete=old, clear=_KINDS_OF_AN_OPEN_ROUND)

    def _find_files(self) -> None:
        """Removes the uploads that a crash left behind with no record."""
        directory = self.store.directory
        assert directory is not None
        self._files = {Place.from_bytes(record).file for _, record in self.store.items("place")}
        with self.store.reporting():
            strays = upload_file_names(directory) - self._files
            remove_upload_files(directory / name for name in strays)

    def _matching(self, stored: Terms, options: Options) -> Terms:
        """The stored terms, which clients have verified, if the options still ask for them."""
        plan, layout = options.plan, self.layout()
        # Trustees come first, because the defaults of other settings depend on them.
        settings: dict[str, Any] = {"trustees": plan.trustees} | plan.settings()
        pairs = {name: (getattr(stored.plan, name), value) for name, value in settings.items()}
        pairs["cohort"] = ("live" if stored.live else "fixed", "live" if options.live else "fixed")
        before, after = _as_flags(stored.periods), _as_flags(options.periods)
        if options.start_is_default:
            del before["--start"]
        pairs |= {flag: (before[flag], after[flag]) for flag in before}
        if plan.degree_choice != "auto":
            pairs["degree"] = (stored.plan.degree, plan.degree)
        differences = [
            f"{name} {old}, not {new}" for name, (old, new) in pairs.items() if old != new
        ]
        if options.trustees and self.store.get("session", "trustees") != options.trustees.digest:
            differences.append("another trustees file")
        if stored.columns != options.columns:
            differences.append("other columns or bounds")
        if stored.study != options.study:
            differences.append("another study")
        if None not in (layout, options.layout) and layout != options.layout:
            differences.append("another structure")
        if differences:
            raise StateError(
                f"{self.store.directory} holds a session with {differences[0]}; "
                "restore that setting, or use a new directory"
            )
        return replace(stored, plan=replace(stored.plan, degree_choice=plan.degree_choice))


def _as_flags(times: Periods | None) -> dict[str, str]:
    if times is None:
        return dict.fromkeys(("--every", "--start", "--late"), "unset")
    return {
        "--every": duration_text(times.every_ms),
        "--start": time_text(moment(times.start_ms)),
        "--late": duration_text(times.late_ms),
    }


def _check_time_is_left(options: Options) -> None:
    """Refuses a new session that could take no upload, before it uses up a state directory."""
    if options.periods is None:
        return
    if (end := options.periods.closes(options.plan.rounds)) <= periods.now_ms():
        raise ConfigError(
            f"the last period closed at {time_text(moment(end))}; "
            "choose a later --start, or more --rounds"
        )
