"""What client and server tell each other, whichever transport carries it."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from cordp_common.planning.plan import Plan
from cordp_common.transport.schema import Column, Layout

_SESSION_LABEL = b"cordp/v1/session"


@dataclass(frozen=True, kw_only=True)
class Terms:
    """What the server announces before anyone joins."""

    session_id: bytes
    plan: Plan
    live: bool = False
    columns: tuple[Column, ...] = ()
    study: str = ""
    """The canonical text of the study that the session runs, if it runs one."""


@dataclass(frozen=True)
class Enrolment:
    """A client's key for the session, signed if the client has an identity."""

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
    """One client's noised and rounded vector for one round."""

    round: int
    session_digest: bytes
    payload: bytes = field(repr=False)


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

    def summary(self) -> dict[str, Any]:
        """The round's figures as JSON values, without the estimate."""
        names = ("round", "responders", "clients", "below_threshold", "alpha", "predicted_mse")
        counted = {} if self.counted is None else {"counted": self.counted}
        return {name: getattr(self, name) for name in names} | counted


def ids_digest(ids: Iterable[str]) -> bytes:
    """SHA-256 of the roster's ids by position, each followed by a zero byte."""
    return hashlib.sha256("".join(f"{name}\0" for name in ids).encode()).digest()


def session_digest(session_id: bytes, plan: Plan, of_ids: bytes, of_keys: bytes) -> bytes:
    """What pair keys are bound to. Clients told different things share no noise."""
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
