"""What a session with trustees signs, and how it derives each client's stream with each trustee.

Everything is bound to the session, its plan, its periods and the trustees file. Parties that were
told different things refuse each other's signatures, and share no noise. A round that uses only
some of the trustees is bound to that panel too.
"""

import hashlib
import struct
from collections.abc import Sequence
from dataclasses import dataclass

from cordp_common.errors import ConfigError, PrivacyError
from cordp_common.files import PathLike
from cordp_common.masking.identity import Identity, Members
from cordp_common.masking.keys import derive, public_key_fault
from cordp_common.planning.plan import Plan
from cordp_common.planning.trustees import TRUSTEES_RANGE
from cordp_common.transport.messages import Enrolment, Terms, Upload

_SESSION_LABEL = b"cordp/v3/session"
_CLOCK_SESSION_LABEL = b"cordp/v6/session"
_KEY_LABEL = b"cordp/v3/trustee-key"
_KEYS_LABEL = b"cordp/v3/trustee-keys"
_STREAM_LABEL = b"cordp/v3/stream"
_UPLOAD_LABEL = b"cordp/v3/upload"
_PANEL_LABEL = b"cordp/v4/panel"
_LIST_LABEL = b"cordp/v4/list"
_CALLER_LABELS = {False: b"cordp/v3/as-member", True: b"cordp/v3/as-trustee"}
_MAX_TRUSTEE_LINES = 10_000


def load_trustees(path: PathLike) -> Members:
    """A trustees file, which has the lines of a members file."""
    trustees = Members.load(path, "trustees file", _MAX_TRUSTEE_LINES)
    low, high = TRUSTEES_RANGE
    if not low <= len(trustees) <= high:
        raise ConfigError(f"{path} must list {low} to {high} trustees, not {len(trustees)}")
    return trustees


@dataclass(frozen=True, kw_only=True)
class Panel:
    """The trustees of one round, with their signed keys. `Binding.panel` makes it."""

    keys: tuple[Enrolment, ...]
    places: tuple[int, ...]
    """Of each, in the trustees file."""
    is_whole: bool
    plan: Plan
    """The session's plan, with the noise for a panel of this size."""
    digest: bytes
    """The salt of every stream, so that parties who are told different panels share none."""

    @property
    def ids(self) -> tuple[str, ...]:
        return tuple(key.client_id for key in self.keys)

    @property
    def keys_digest(self) -> bytes:
        """Names the panel and its keys in an upload."""
        keys = b"".join(key.public_key for key in self.keys)
        return hashlib.sha256(_KEYS_LABEL + self.digest + keys).digest()

    def list_digest(self, key_list: bytes) -> bytes:
        """Names the list in an answer, and a smaller panel with its keys.

        So the answer of a trustee that knows nothing of panels never passes for one.
        """
        digest = hashlib.sha256(b"" if self.is_whole else _LIST_LABEL + self.keys_digest)
        digest.update(key_list)
        return digest.digest()


class Binding:
    """One session's terms with one trustees file. A trustee's place is its id's, in `ids`."""

    def __init__(self, terms: Terms, trustees: Members) -> None:
        self.trustees, self.ids = trustees, trustees.ids
        label, times = _SESSION_LABEL, b""
        if (periods := terms.periods) is not None:  # or a server could mark a device by its own
            label = _CLOCK_SESSION_LABEL
            times = struct.pack("<3Q", periods.start_ms, periods.every_ms, periods.late_ms)
        parts = (label, terms.session_id, terms.plan.digest, trustees.digest, times)
        self.digest = hashlib.sha256(b"".join(parts)).digest()
        self._plan = terms.plan
        self._latest: Panel | None = None

    def enrol(self, identity: Identity, trustee_id: str, public_key: bytes) -> Enrolment:
        """A trustee's session key, with its signature."""
        return Enrolment(trustee_id, public_key, identity.sign(self._claim(trustee_id, public_key)))

    def vouches_for(self, enrolment: Enrolment) -> bool:
        """Whether the trustee with this id signed this key, for this session, plan and file."""
        name, key = enrolment.client_id, enrolment.public_key
        claim = self._claim(name, key)
        return len(key) == 32 and self.trustees.has_signed(name, claim, enrolment.signature)

    def panel(self, offered: Sequence[Enrolment]) -> Panel:
        """Verifies a round's trustees and their keys, and works out its noise.

        The whole plan must have been verified. Raises PrivacyError.
        """
        if (latest := self._latest) is not None and latest.keys == tuple(offered):
            return latest
        places = self._places(tuple(key.client_id for key in offered))
        self._check_keys(offered)
        try:
            plan = self._plan.for_panel(len(places))
        except ConfigError as error:
            raise PrivacyError(f"the plan cannot be scaled for this panel: {error}") from None
        is_whole, digest = len(places) == len(self.ids), self.digest
        if not is_whole:
            packed = struct.pack(f"<{len(places)}Q", *places)
            digest = hashlib.sha256(_PANEL_LABEL + digest + packed).digest()
        self._latest = panel = Panel(
            keys=tuple(offered), places=places, is_whole=is_whole, plan=plan, digest=digest
        )
        return panel

    def _places(self, ids: tuple[str, ...]) -> tuple[int, ...]:
        """A colluder that could sit twice would take the seat of an honest trustee."""
        places = tuple(place for place, name in enumerate(self.ids) if name in ids)
        if tuple(self.ids[place] for place in places) != ids:
            raise PrivacyError(
                "the server's trustees are not those of the trustees file, each at most once and "
                f"in order: {', '.join(map(repr, self.ids))}"
            )
        if len(places) <= (colluders := self._plan.max_colluders):
            raise PrivacyError(
                f"the round's panel has {len(places)} trustee(s), and needs more than the "
                f"{colluders} that may collude"
            )
        return places

    def _check_keys(self, offered: Sequence[Enrolment]) -> None:
        for trustee in offered:
            if not self.vouches_for(trustee):
                raise PrivacyError(
                    f"trustee {trustee.client_id!r} has not signed the key given for it, for this "
                    "session, plan and trustees file; do all parties hold the same file?"
                )
            if fault := public_key_fault(trustee.public_key):
                raise PrivacyError(f"trustee {trustee.client_id!r} is unusable: {fault}")
        if len({trustee.public_key for trustee in offered}) < len(offered):
            raise PrivacyError("two trustees have the same key")

    def _claim(self, trustee_id: str, public_key: bytes) -> bytes:
        return _KEY_LABEL + self.digest + public_key + trustee_id.encode()


def stream_key(
    secret: bytes, digest: bytes, number: int, place: int, client_key: bytes, trustee_key: bytes
) -> bytes:
    """The ChaCha20 key of one client and one trustee in one round, given its panel's `digest`.

    It depends on the keys' exact bytes, so another key with the same secret gets another stream.
    """
    info = _STREAM_LABEL + struct.pack("<2Q", number, place) + client_key + trustee_key
    return derive(secret, digest, info)


def upload_claim(client_id: str, upload: Upload, layout_digest: bytes) -> bytes:
    """What a member signs for an upload. It covers the round, the keys and every value."""
    hashes = (hashlib.sha256(part).digest() for part in (layout_digest, upload.payload))
    head = struct.pack("<Q", upload.round) + upload.session_digest + upload.public_key
    return _UPLOAD_LABEL + head + b"".join(hashes) + client_id.encode()


def caller_claim(session_id: bytes, name: str, *, is_trustee: bool) -> bytes:
    """What a member or a trustee signs to make the token of its calls."""
    return _CALLER_LABELS[is_trustee] + session_id + name.encode()
