"""One round while it is open, and what is kept of it afterwards."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from cryptography.hazmat.primitives.poly1305 import Poly1305

from cordp_common.errors import Reason, RefusedError
from cordp_common.transport.messages import Result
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
class Published:
    """A result, with the fingerprint of each upload in it, to recognise late retries."""

    result: Result
    receipts: dict[str, bytes] = field(repr=False)


class Round:
    def __init__(self, number: int, roster: Roster, closes_at: float) -> None:
        self.number = number
        self.roster = roster
        self.closes_at = closes_at
        self.receipts: dict[str, bytes] = {}
        self.missing = set(roster.ids)
        self._tally = Tally(roster.plan)

    def check(self, claim: UploadClaim, now: float) -> None:
        """Refuses a first upload that could not be counted."""
        if now >= self.closes_at:
            raise late(self.number)
        if claim.client_id not in self.roster.positions:
            raise RefusedError(Reason.NOT_SEATED)
        if claim.session_digest != self.roster.session_digest:
            raise RefusedError(Reason.WRONG_SESSION, "the upload's noise is for another roster")
        check_size(self.roster.plan, claim.size)

    def add(self, client_id: str, chunks: Sequence[bytes], receipt: bytes) -> None:
        self._tally.add_chunks(self.roster.positions[client_id], chunks)
        self.receipts[client_id] = receipt
        self.missing.remove(client_id)

    def publish(self, estimator: Estimator) -> Published | None:
        """The round's result, or None if nobody uploaded."""
        if not self.receipts:
            return None
        result = self._tally.decode(self.number, estimator)
        result.estimate.flags.writeable = False  # asking twice must give the same bytes
        return Published(result, self.receipts)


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
