"""What only a session with trustees stores: their keys, each open round's sum, and answers."""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np

from cordp_common.arrays import Ints
from cordp_common.transport import wire
from cordp_common.transport.messages import Enrolment
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_server.state import ServerState

IdKind = Literal["site", "away", "knows-panels", "dismissed"]
"""Round 1's uploaders, where their names are kept, less the sites lost since; and the trustees that
are left out, that can sit on a smaller panel, or that have been told of the end."""


class TrusteeRecords:
    """Reads these records at a start. The `save_` methods only note a change in the state."""

    def __init__(self, state: ServerState) -> None:
        self._state, self._store = state, state.store

    def trustee_keys(self) -> Iterator[Enrolment]:
        for name, value in self._store.items("trustee"):
            yield Enrolment(name, value[:32], value[32:])

    def save_trustee_key(self, key: Enrolment) -> None:
        self._state.note({("trustee", key.client_id): key.public_key + key.signature})

    def panel(self) -> tuple[Enrolment, ...]:
        """The trustees of the latest round to open, with the keys that it has for them."""
        return _panel_from_bytes(self._store.get("session", "panel") or b"")

    def save_panel(self, keys: Sequence[Enrolment]) -> None:
        self._state.note({("session", "panel"): _panel_to_bytes(keys)})

    def ids(self, kind: IdKind) -> set[str]:
        return {name for name, _ in self._store.items(kind)}

    def save_id(self, kind: IdKind, name: str) -> None:
        self._state.note({(kind, name): b""})

    def drop_id(self, kind: IdKind, name: str) -> None:
        self._state.note({}, delete=[(kind, name)])

    def total(self, number: int) -> Ints:
        """The sum of a round with trustees, which must have an upload."""
        stored = self._state.required(self._kind("total", number), "")
        return np.frombuffer(stored, "<i8").astype(np.int64)

    def arrivals(self, number: int) -> Iterator[bytes]:
        """What `save_arrival` was given in an open round, several records end to end."""
        return (records for _, records in self._store.items(self._kind("arrivals", number)))

    def save_arrival(self, number: int, count_before: int, record: bytes, total: Ints) -> None:
        """Notes an upload that was added to `total`, the array that later ones are added to too."""
        if batch := self._state.batch_to_change():
            kind = self._kind("arrivals", number)
            _, records = batch.arrivals.setdefault(kind, (count_before, bytearray()))
            records += record
            batch.totals[self._kind("total", number)] = total

    def save_listing(self, number: int) -> None:
        """Fixes the trustees' list, which is the keys of all arrivals so far."""
        self._state.note({("counter", "listed"): b"%d" % number})

    def answers(self) -> dict[str, bytes]:
        """The fingerprint of each trustee's answer in the listed round."""
        return dict(self._store.items("answer"))

    def save_answer(self, number: int, trustee_id: str, receipt: bytes, total: Ints) -> None:
        if batch := self._state.batch_to_change():
            batch.totals[self._kind("total", number)] = total
            self._state.note({("answer", trustee_id): receipt})

    def counted(self, number: int) -> bytes:
        """The packed receipts of a kept result, or of a shelved period."""
        return self._state.required("counted", str(number))

    def save_counted(self, number: int, receipts: bytes) -> None:
        self._state.note({("counted", str(number)): receipts})

    def periods(self) -> set[int]:
        """Those that have opened and not closed, less any that are past and empty."""
        return {int(name) for name, _ in self._store.items("period")}

    def period(self, number: int) -> tuple[Enrolment, ...]:
        """The panel of one of those."""
        return _panel_from_bytes(self._state.required("period", str(number)))

    def save_period(self, number: int, panel: Sequence[Enrolment]) -> None:
        self._state.note({("period", str(number)): _panel_to_bytes(panel)})

    def drop_period(self, number: int) -> None:
        self._state.note(
            {},
            delete=[(kind, str(number)) for kind in ("period", "shelved", "counted")],
            clear=[self._kind(kind, number) for kind in ("total", "arrivals")],
        )

    def save_past(self, number: int) -> None:
        self._state.note({("counter", "past"): b"%d" % number})

    def shelved(self) -> dict[int, int]:
        """The periods that have had to wait for their turn, and the uploads in each."""
        return {int(name): int(count) for name, count in self._store.items("shelved")}

    def save_shelved(self, number: int, uploads: int, receipts: bytes) -> None:
        self._state.note({("shelved", str(number)): b"%d" % uploads})
        self.save_counted(number, receipts)

    def _kind(self, kind: str, number: int) -> str:
        """By the clock several rounds are open, so each has kinds of its own."""
        return kind if self._state.terms.periods is None else f"{kind}-{number}"


def _panel_to_bytes(keys: Sequence[Enrolment]) -> bytes:
    return pb.Status(trustees=map(wire.trustee_to_wire, keys)).SerializeToString()


def _panel_from_bytes(stored: bytes) -> tuple[Enrolment, ...]:
    return tuple(map(wire.trustee_from_wire, pb.Status.FromString(stored).trustees))
