"""What only a session with trustees stores: their keys, the open round's sum, and its answers."""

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
        stored = pb.Status.FromString(self._store.get("session", "panel") or b"")
        return tuple(map(wire.trustee_from_wire, stored.trustees))

    def save_panel(self, keys: Sequence[Enrolment]) -> None:
        message = pb.Status(trustees=map(wire.trustee_to_wire, keys))
        self._state.note({("session", "panel"): message.SerializeToString()})

    def ids(self, kind: IdKind) -> set[str]:
        return {name for name, _ in self._store.items(kind)}

    def save_id(self, kind: IdKind, name: str) -> None:
        self._state.note({(kind, name): b""})

    def drop_id(self, kind: IdKind, name: str) -> None:
        self._state.note({}, delete=[(kind, name)])

    def total(self) -> Ints:
        """The sum of a round with trustees, which must have an upload."""
        return np.frombuffer(self._state.required("total", ""), "<i8").astype(np.int64)

    def arrivals(self) -> Iterator[bytes]:
        """What `save_arrival` was given in the open round, several records end to end."""
        return (records for _, records in self._store.items("arrivals"))

    def save_arrival(self, count_before: int, record: bytes, total: Ints) -> None:
        """Notes an upload that was added to `total`, the array that later ones are added to too."""
        if batch := self._state.batch_to_change():
            if not batch.arrivals:
                batch.arrivals_before = count_before
            batch.arrivals += record
            batch.total = total

    def save_listing(self, number: int) -> None:
        """Fixes the trustees' list, which is the keys of all arrivals so far."""
        self._state.note({("counter", "listed"): b"%d" % number})

    def answers(self) -> dict[str, bytes]:
        """The fingerprint of each trustee's answer in the open round."""
        return dict(self._store.items("answer"))

    def save_answer(self, trustee_id: str, receipt: bytes, total: Ints) -> None:
        if batch := self._state.batch_to_change():
            batch.total = total
            self._state.note({("answer", trustee_id): receipt})

    def counted(self, number: int) -> bytes:
        """The packed receipts of a kept result of a session with trustees."""
        return self._state.required("counted", str(number))

    def save_counted(self, number: int, receipts: bytes) -> None:
        self._state.note({("counted", str(number)): receipts})
