"""One round while it is open, and what is kept of it afterwards."""

import math
import threading
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from cryptography.hazmat.primitives.poly1305 import Poly1305

from cordp_common.errors import Reason, RefusedError
from cordp_common.transport.messages import Result
from cordp_common.transport.sums import Sum
from cordp_server.decoder import Estimator
from cordp_server.roster import Roster
from cordp_server.tally import Tally, check_size


@dataclass(frozen=True, kw_only=True)
class UploadClaim:
    """An upload's header, from an authenticated client."""

    client_id: str
    round: int
    session_digest: bytes
    layout_digest: bytes = b""
    size: int


@dataclass(frozen=True)
class Payload:
    """A whole upload, its fingerprint, and the file that holds it already, if one does."""

    chunks: Sequence[bytes] = field(repr=False)
    receipt: bytes = field(repr=False)
    file: Path | None = None

    @property
    def size(self) -> int:
        return sum(map(len, self.chunks))


@dataclass(frozen=True)
class Published:
    """A result, with the fingerprint of each upload in it, to recognise late retries."""

    result: Result
    receipts: dict[str, bytes] = field(repr=False)
    sum: Sum | None
    """None for a result that was stored in format 1."""


class Round:
    """Counting an upload is quick. The arithmetic, `add_up` and `publish`, may run in threads."""

    def __init__(self, number: int, roster: Roster, estimator: Estimator, closes_at: float) -> None:
        self.number = number
        self.roster = roster
        self.closes_at = closes_at
        self.receipts: dict[str, bytes] = {}
        self.awaited = set(roster.ids)
        """The seated clients that may still upload."""
        self.last_left_at = -math.inf
        self._estimator = estimator
        self._tally = Tally(roster.plan)
        self._unsummed: deque[tuple[int, Sequence[bytes]]] = deque()
        self._summing = threading.Lock()

    @property
    def is_complete(self) -> bool:
        return len(self.receipts) == self.roster.plan.clients

    def seats(self, client_id: str) -> bool:
        return client_id in self.awaited or client_id in self.receipts

    def check(self, claim: UploadClaim, now: float) -> None:
        """Refuses a first upload that could not be counted."""
        if now >= self.closes_at:
            raise late(self.number)
        if claim.client_id not in self.awaited:
            raise RefusedError(Reason.NOT_SEATED)
        if claim.session_digest != self.roster.session_digest:
            raise RefusedError(Reason.WRONG_SESSION, "the upload's noise is for another roster")
        check_size(self.roster.plan, claim.size)

    def count(self, client_id: str, payload: Payload) -> None:
        self.awaited.remove(client_id)
        self.receipts[client_id] = payload.receipt
        self._unsummed.append((self.roster.positions[client_id], payload.chunks))

    def vacate(self, client_id: str, now: float) -> None:
        """Leaves a seat empty, even if its id joins again: that would be with another key."""
        self.awaited.discard(client_id)
        self.last_left_at = now

    def add_up(self) -> None:
        """Adds the uploads counted so far to the sum, and lets go of them."""
        with self._summing:
            while self._unsummed:
                self._tally.add_chunks(*self._unsummed.popleft())

    def publish(self) -> Published | None:
        """The result, or None if nobody uploaded. Call it only once no upload can be counted."""
        if not self.receipts:
            return None
        self.add_up()
        result = self._tally.decode(self.number, self._estimator)
        result.estimate.flags.writeable = False  # asking twice must give the same bytes
        scale = self.roster.plan.scale(result.responders, result.alpha)
        return Published(result, self.receipts, Sum.of(self._tally.total, scale))


def late(number: int) -> RefusedError:
    return RefusedError(Reason.LATE, f"round {number} closed before the upload was complete")


def fingerprint(key: bytes, chunks: Iterable[bytes]) -> bytes:
    """Tells a retry from other bytes, several times faster than SHA-256.

    Poly1305 serves as a universal hash here: one key may be reused as long as neither it nor any
    fingerprint leaves the server.
    """
    state = Poly1305(key)
    for chunk in chunks:
        state.update(chunk)
    return state.finalize()
