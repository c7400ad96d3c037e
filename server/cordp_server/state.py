"""The server's records in its state directory. docs/deploy.md lists them."""

import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace

from cordp_common.errors import StateError
from cordp_common.limits import SESSION_ID_BYTES
from cordp_common.store import Store
from cordp_common.transport import wire
from cordp_common.transport.messages import Enrolment, Terms
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_common.transport.schema import Layout
from cordp_server.dropouts import Dropouts
from cordp_server.options import Options
from cordp_server.registry import Entry, Registry
from cordp_server.roster import Roster
from cordp_server.round import Published


class ServerState:
    """Each `save_` method is one transaction. A new store gets a new session."""

    def __init__(self, store: Store, options: Options) -> None:
        self._store = store
        self.is_durable = store.directory is not None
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
            store.write({("session", "terms"): terms, ("session", "key"): self.fingerprint_key})
        else:
            self.terms = self._matching(wire.terms_from_wire(pb.Terms.FromString(stored)), options)
            self.fingerprint_key = self._required("session", "key")

    def counter(self, name: str) -> int:
        """A count, such as the latest round `opened`, `closed` or `delivered` to the operator."""
        return int(self._store.get("counter", name) or 0)

    def save_delivered(self, number: int) -> None:
        self._store.write({("counter", "delivered"): b"%d" % number})

    def dropouts(self) -> Dropouts:
        return Dropouts(self.counter("seats"), self.counter("missed"))

    def empty_rounds(self) -> set[int]:
        return {int(name) for name, _ in self._store.items("empty")}

    def entries(self) -> Iterator[Entry]:
        for client_id, value in self._store.items("client"):
            yield Entry(Enrolment(client_id, value[:32], value[64:128], value[128:]), value[32:64])

    def save_entry(self, entry: Entry) -> None:
        enrolment = entry.enrolment
        value = enrolment.public_key + entry.token_digest + enrolment.signature + enrolment.pin
        self._store.write({("client", enrolment.client_id): value})

    def layout(self) -> Layout | None:
        stored = self._store.get("session", "layout")
        return None if stored is None else wire.layout_from_wire(pb.Layout.FromString(stored))

    def save_layout(self, layout: Layout) -> None:
        self._store.write({("session", "layout"): wire.layout_to_wire(layout).SerializeToString()})

    def names(self) -> tuple[str, ...]:
        return tuple(pb.Names.FromString(self._store.get("session", "names") or b"").names)

    def save_names(self, names: Sequence[str]) -> None:
        self._store.write({("session", "names"): pb.Names(names=names).SerializeToString()})

    def roster(self, registry: Registry) -> Roster:
        message = pb.Assignment.FromString(self._required("session", "roster"))
        if not registry.entries.keys() >= set(message.ids):
            raise self._store.damaged("a client on the roster is missing")
        seats = [registry.entries[client_id].enrolment for client_id in message.ids]
        return Roster(self.terms.session_id, wire.plan_from_wire(message.plan), seats)

    def save_opening(self, number: int, new_roster: Roster | None) -> None:
        records = {("counter", "opened"): b"%d" % number}
        if new_roster is not None:
            message = pb.Assignment(plan=wire.plan_to_wire(new_roster.plan), ids=new_roster.ids)
            records["session", "roster"] = message.SerializeToString()
        self._store.write(records)

    def uploads(self) -> Iterator[tuple[str, bytes]]:
        return self._store.items("upload")

    def save_upload(self, client_id: str, chunks: Sequence[bytes]) -> None:
        if self.is_durable:
            self._store.write({("upload", client_id): b"".join(chunks)})

    def results(self) -> Iterator[Published]:
        for name, value in self._store.items("result"):
            header = pb.ResultHeader.FromString(value)
            result = wire.result_from_wire(header, self._required("estimate", name))
            receipts = json.loads(self._required("receipts", name))
            yield Published(
                replace(result, counted=None),
                {client_id: bytes.fromhex(receipt) for client_id, receipt in receipts.items()},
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
            header, estimate = wire.result_to_wire(published.result)
            receipts = {client_id: value.hex() for client_id, value in published.receipts.items()}
            records["result", str(number)] = header.SerializeToString()
            records["estimate", str(number)] = bytes(estimate)
            records["receipts", str(number)] = json.dumps(receipts).encode()
        old = [(kind, str(n)) for n in expired for kind in ("result", "estimate", "receipts")]
        self._store.write(records, delete=old, clear=["upload"])

    def _required(self, kind: str, name: str) -> bytes:
        if (value := self._store.get(kind, name)) is None:
            raise self._store.damaged(f"the record {kind}/{name} is missing")
        return value

    def _matching(self, stored: Terms, options: Options) -> Terms:
        """The stored terms, which clients have verified, if the options still ask for them."""
        plan, layout = options.plan, self.layout()
        pairs = {name: (getattr(stored.plan, name), v) for name, v in plan.settings().items()}
        pairs["cohort"] = ("live" if stored.live else "fixed", "live" if options.live else "fixed")
        if plan.degree_choice != "auto":
            pairs["degree"] = (stored.plan.degree, plan.degree)
        differences = [
            f"{name} {old}, not {new}" for name, (old, new) in pairs.items() if old != new
        ]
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
