"""One round while it is open, and what is kept of it: its result and its count of dropouts."""

import math
import threading
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from cryptography.hazmat.primitives.poly1305 import Poly1305
from numpy.typing import NDArray

from cordp_common.errors import Reason, RefusedError
from cordp_common.planning.estimators import Estimator
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result, Sum
from cordp_server.roster import Roster
from cordp_server.tally import Tally, check_size

_SIGNIFICANCE = 0.01
# The error is flat around the best tuning, so a rate within this factor is as good as right.
_FAR = 2.0


@dataclass(frozen=True, kw_only=True)
class UploadClaim:
    """An upload's header, from an authenticated client."""

    client_id: str
    """Empty for a device, which has none: its `public_key` is then what stops a repeat."""
    round: int
    session_digest: bytes
    layout_digest: bytes = b""
    size: int
    # The rest are only for a session with trustees.
    public_key: bytes = b""
    signature: bytes = b""
    is_trustee: bool = False
    names: tuple[str, ...] = ()
    """The columns that a file's values stand for. A connected client agrees on them beforehand."""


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
    """Empty with trustees, whose session keeps them in a smaller form."""
    sum: Sum | None
    """None for a result that was stored in format 1."""

    @classmethod
    def of(
        cls, plan: Plan, result: Result, total: NDArray[Any], receipts: dict[str, bytes]
    ) -> Self:
        """`result`, together with the integer `total` that it was decoded from."""
        result.estimate.flags.writeable = False  # asking twice must give the same bytes
        return cls(result, receipts, Sum.of(total, plan.scale(result.responders, result.alpha)))

    def naming(self, *, sites: Iterable[str] = (), panel: Iterable[str] = ()) -> Self:
        """With these ids in its result, where that has none."""
        result = self.result
        sites, panel = result.sites or tuple(sorted(sites)), result.panel or tuple(panel)
        return replace(self, result=replace(result, sites=sites, panel=panel))


class Round:
    """An open round on a roster. If `sites` is given, only those of its clients may upload.

    Counting an upload is quick. The arithmetic, `add_up` and `publish`, may run in threads.
    """

    def __init__(
        self,
        number: int,
        roster: Roster,
        estimator: Estimator,
        closes_at: float,
        sites: Iterable[str] | None = None,
    ) -> None:
        self.number = number
        self.roster = roster
        self.closes_at = closes_at
        self.receipts: dict[str, bytes] = {}
        self.awaited = set(roster.ids if sites is None else sites)
        """The seated clients that may still upload."""
        self.size = len(self.awaited)
        self.last_left_at = -math.inf
        self._estimator = estimator
        self._tally = Tally(roster.plan)
        self._unsummed: deque[tuple[int, Sequence[bytes]]] = deque()
        self._summing = threading.Lock()

    @property
    def is_complete(self) -> bool:
        return len(self.receipts) == self.size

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
        return Published.of(self.roster.plan, result, self._tally.total, self.receipts)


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


@dataclass(frozen=True)
class Dropouts:
    """Seats in closed rounds, and how many of them gave no upload in time."""

    seats: int = 0
    missed: int = 0

    @property
    def rate(self) -> float:
        return self.missed / self.seats if self.seats else 0.0

    def after(self, seats: int, responders: int) -> "Dropouts":
        """The totals with one more round."""
        return Dropouts(self.seats + seats, self.missed + seats - responders)

    def advice(self, expected_rate: float | None) -> str | None:
        """What to plan for next time, if a two-sided binomial test rejects `expected_rate`."""
        if expected_rate is None or not self.seats:
            return None
        if expected_rate / _FAR <= self.rate <= expected_rate * _FAR:
            return None
        if 2 * self._tail(expected_rate) >= _SIGNIFICANCE:
            return None
        better = max(self.missed, 0.5) / self.seats  # none seen does not mean that none can happen
        return (
            f"the plan expected a dropout rate of {expected_rate:g}, far "
            f"{'below' if expected_rate < self.rate else 'above'} what was seen; "
            f"--expected-dropout-rate {min(better, 0.5):.2g} would give a smaller error"
        )

    def __str__(self) -> str:
        return (
            f"dropout rate within rounds: {self.rate:.3g} "
            f"({self.missed:,} of {self.seats:,} seats gave no upload)"
        )

    def _tail(self, rate: float) -> float:
        """The chance of a count at least this far to its side of the mean."""
        from scipy.special import bdtr, bdtrc

        if self.rate < rate:
            return float(bdtr(self.missed, self.seats, rate))
        return float(bdtrc(self.missed - 1, self.seats, rate))
