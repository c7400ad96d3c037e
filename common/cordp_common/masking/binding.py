"""What a session with trustees signs, and how it derives each client's stream with each trustee.

Everything is bound to the session, its plan and the trustees file. Parties that were told
different things refuse each other's signatures, and share no noise.
"""

import hashlib
import struct
from collections.abc import Sequence

from cordp_common.errors import ConfigError
from cordp_common.files import PathLike
from cordp_common.masking.identity import Identity, Members
from cordp_common.masking.keys import derive
from cordp_common.planning.trustees import TRUSTEES_RANGE
from cordp_common.transport.messages import Enrolment, Terms, Upload

_SESSION_LABEL = b"cordp/v3/session"
_KEY_LABEL = b"cordp/v3/trustee-key"
_KEYS_LABEL = b"cordp/v3/trustee-keys"
_STREAM_LABEL = b"cordp/v3/stream"
_UPLOAD_LABEL = b"cordp/v3/upload"
_CALLER_LABELS = {False: b"cordp/v3/as-member", True: b"cordp/v3/as-trustee"}
_MAX_TRUSTEE_LINES = 10_000


def load_trustees(path: PathLike) -> Members:
    """A trustees file, which has the lines of a members file."""
    trustees = Members.load(path, "trustees file", _MAX_TRUSTEE_LINES)
    low, high = TRUSTEES_RANGE
    if not low <= len(trustees) <= high:
        raise ConfigError(f"{path} must list {low} to {high} trustees, not {len(trustees)}")
    return trustees


class Binding:
    """One session's terms with one trustees file. A trustee's place is its id's, in `ids`."""

    def __init__(self, terms: Terms, trustees: Members) -> None:
        self.trustees, self.ids = trustees, trustees.ids
        parts = (_SESSION_LABEL, terms.session_id, terms.plan.digest, trustees.digest)
        self.digest = hashlib.sha256(b"".join(parts)).digest()

    def enrol(self, identity: Identity, trustee_id: str, public_key: bytes) -> Enrolment:
        """A trustee's session key, with its signature."""
        return Enrolment(trustee_id, public_key, identity.sign(self._claim(trustee_id, public_key)))

    def vouches_for(self, enrolment: Enrolment) -> bool:
        """Whether the trustee with this id signed this key, for this session, plan and file."""
        name, key = enrolment.client_id, enrolment.public_key
        claim = self._claim(name, key)
        return len(key) == 32 and self.trustees.has_signed(name, claim, enrolment.signature)

    def keys_digest(self, keys: Sequence[bytes]) -> bytes:
        """Names the trustees' keys, by place, that an upload is made for."""
        return hashlib.sha256(_KEYS_LABEL + self.digest + b"".join(keys)).digest()

    def _claim(self, trustee_id: str, public_key: bytes) -> bytes:
        return _KEY_LABEL + self.digest + public_key + trustee_id.encode()


def stream_key(
    secret: bytes, digest: bytes, number: int, place: int, client_key: bytes, trustee_key: bytes
) -> bytes:
    """The ChaCha20 key of one client and one trustee in one round.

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
