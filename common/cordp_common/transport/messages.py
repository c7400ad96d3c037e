"""What client and server tell each other, whichever transport carries it."""

import hashlib
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from itertools import compress
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cordp_common.arrays import Floats
from cordp_common.errors import PrivacyError
from cordp_common.periods import Periods, time_text
from cordp_common.planning.plan import Plan
from cordp_common.transport.schema import Column, Layout

_SESSION_LABEL = b"cordp/v1/session"

MAX_WIDTH = 8

SEED_BYTES = 32
_PLACEMENT_LABEL = b"cordp/v2/place"


@dataclass(frozen=True, kw_only=True)
class Terms:
    """What the server announces before anyone joins."""

    session_id: bytes
    plan: Plan
    live: bool = False
    columns: tuple[Column, ...] = ()
    study: str = ""
    """The canonical text of the study that the session runs, if it runs one."""
    periods: Periods | None = None
    """With trustees, the rounds' times if they follow the clock."""


@dataclass(frozen=True)
class Enrolment:
    """A client's or a trustee's key for the session, signed if it has an identity."""

    client_id: str
    public_key: bytes
    signature: bytes = b""
    pin: bytes = b""
    """A second signature, that the client checks its neighbours against a given members file."""


@dataclass(frozen=True, kw_only=True)
class Assignment:
    """One client's view of a roster. Neighbours are in order of position."""

    plan: Plan
    position: int
    public_key: bytes
    neighbour_keys: tuple[bytes, ...] = field(repr=False)
    ids_digest: bytes
    keys_digest: bytes
    # Only for a client with an identity: every id by position, and the neighbours' signatures.
    ids: tuple[str, ...] = field(default=(), repr=False)
    signatures: tuple[bytes, ...] = field(default=(), repr=False)
    # Only for a client that pins, on a sparse graph: each neighbour's pin, or nothing for it.
    pins: tuple[bytes, ...] = field(default=(), repr=False)


@dataclass(frozen=True, kw_only=True)
class Upload:
    """One client's noised and rounded vector for one round, or one trustee's answer."""

    round: int
    session_digest: bytes
    payload: bytes = field(repr=False)
    # Only with trustees: the key that was made for this upload, and a member's signature.
    public_key: bytes = b""
    signature: bytes = b""


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """A round's estimate of the mean of its responders' clipped vectors."""

    round: int
    estimate: Any = field(repr=False)
    """An array; or the structure that was contributed; or, for a table, a dict by column."""
    standard_error: Any
    """Of each value, with room for the bias of shrinking; for a table, a dict by column."""
    predicted_mse: float
    """The expected squared distance from the true mean, in the units of the clip radius."""
    alpha: float
    """The factor by which the plain mean was shrunk; 1 for the unbiased estimator."""
    responders: int
    clients: int
    below_threshold: bool
    counted: bool | None = None
    """On a client, whether its upload is in the estimate."""
    statistics: list[dict[str, Any]] | None = field(default=None, repr=False)
    """For a study, a record for each statistic."""
    panel: tuple[str, ...] = ()
    """With trustees, the ids of those that the round used."""
    sites: tuple[str, ...] = ()
    """For a study in stages, the ids of the sites behind the figures."""
    period: tuple[datetime, datetime] | None = None
    """For a round by the clock, its beginning and its end, in UTC."""

    def summary(self) -> dict[str, Any]:
        """The round's figures as JSON values, without the estimate."""
        names = ("round", "responders", "clients", "below_threshold", "alpha", "predicted_mse")
        counted = {} if self.counted is None else {"counted": self.counted}
        parties = {"panel": list(self.panel), "sites": list(self.sites)}
        named = {key: ids for key, ids in parties.items() if ids}
        summary = {name: getattr(self, name) for name in names} | counted | named
        if self.period is not None:
            start, end = map(time_text, self.period)
            summary["period"] = {"start": start, "end": end}
        return summary


def ids_digest(ids: Iterable[str]) -> bytes:
    """SHA-256 of the roster's ids by position, each followed by a zero byte."""
    return hashlib.sha256("".join(f"{name}\0" for name in ids).encode()).digest()


def session_digest(session_id: bytes, plan: Plan, of_ids: bytes, of_keys: bytes) -> bytes:
    """The salt of every pair key, so that clients who are told different things share no noise."""
    return hashlib.sha256(_SESSION_LABEL + session_id + plan.digest + of_ids + of_keys).digest()


def layout_digest(layout: Layout) -> bytes:
    """Identifies a layout in an upload's header. Empty for a plain vector."""
    if not layout:
        return b""
    digest = hashlib.sha256()
    for spec in layout:
        name = spec.name.encode()
        sizes = (len(name), len(spec.shape), *spec.shape)
        digest.update(b"".join(size.to_bytes(8, "little") for size in sizes) + name)
    return digest.digest()


@dataclass(frozen=True)
class Sum:
    """Little-endian signed integers of `width` bytes each. The estimate is `scale` times them."""

    data: bytes | bytearray = field(repr=False)
    width: int
    scale: float

    @classmethod
    def of(cls, total: NDArray[np.signedinteger[Any]], scale: float) -> Self:
        """`total` in the fewest bytes that hold every value."""
        bits = max(int(total.max()), ~int(total.min())).bit_length() + 1
        width = -(-bits // 8)
        native = _native(width)
        rows = total.astype(f"<i{native}", copy=False).view(np.uint8).reshape(-1, native)
        return cls(rows[:, :width].tobytes(), width, scale)

    def estimate(self) -> Floats:
        with np.errstate(all="ignore"):  # whoever did not choose `scale` checks the outcome
            estimate: Floats = np.multiply(self._integers(), self.scale, dtype=np.float64)
        return estimate

    def _integers(self) -> NDArray[np.signedinteger[Any]]:
        native = _native(self.width)
        if not (spare := native - self.width):
            return np.frombuffer(self.data, f"<i{native}")
        # Each value goes in the high bytes, so that shifting it down extends its sign.
        rows = np.zeros((len(self.data) // self.width, native), np.uint8)
        rows[:, spare:] = np.frombuffer(self.data, np.uint8).reshape(-1, self.width)
        return np.asarray(rows.view(f"<i{native}").ravel() >> (8 * spare))


def _native(width: int) -> int:
    """The narrowest of NumPy's integers that is at least this wide."""
    return 1 << (width - 1).bit_length()


def placed_ids(seed: bytes, ids: Iterable[str]) -> list[str]:
    """The ids by position. For a seed drawn once they are fixed, every order is as likely."""
    return sorted(
        ids, key=lambda name: hashlib.sha256(_PLACEMENT_LABEL + seed + name.encode()).digest()
    )


def seated_bitmap(member_ids: Sequence[str], seated: Container[str]) -> bytes:
    """A bit for each member, the lowest of a byte first, that is set if the member is seated."""
    return np.packbits([name in seated for name in member_ids], bitorder="little").tobytes()


def seated_ids(seed: bytes, bits: bytes, member_ids: Sequence[str]) -> tuple[str, ...]:
    """The ids by position. They have still to be checked against the roster's digest."""
    if len(seed) != SEED_BYTES or len(bits) != -(-len(member_ids) // 8):
        raise PrivacyError("the roster's seed or seated_bitmap does not fit the members file")
    flags = np.unpackbits(np.frombuffer(bits, np.uint8), bitorder="little").tolist()
    return tuple(placed_ids(seed, compress(member_ids, flags)))
