"""X25519 key agreement, and the derivation of each pair's stream key."""

import struct
from collections.abc import Sequence

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from cordp_common.errors import PrivacyError
from cordp_common.masking.algorithms import check_algorithms

KEY_BYTES = 32
_PAIR_LABEL = b"cordp/v1/pair"
_FIELD_PRIME = 2**255 - 19
# X25519 clears the cofactor, so every private key maps the low-order points, and no others, to 0.
# These are all of them: order 8 on the curve has two, and orders 2 and 4, also on its twist, three.
_LOW_ORDER = (
    0,
    1,
    _FIELD_PRIME - 1,
    0x00B8495F16056286FDB1329CEB8D09DA6AC49FF1FAE35616AEB8413B7C7AEBE0,
    0x57119FD0DD4E22D8868E1C58C45C44045BEF839C55B1D0B1248C50A3BC959C5F,
)
_IS_LOW_ORDER = "is a low-order point, which would make its pair noise public"


class KeyPair:
    """An X25519 key for one session or upload. It remembers its latest neighbours' secrets."""

    def __init__(self, private_key: bytes) -> None:
        check_algorithms()
        self._private = X25519PrivateKey.from_private_bytes(private_key)
        self.public_key = self._private.public_key().public_bytes_raw()
        self._secrets: dict[bytes, bytes] = {}

    def agree(self, public_keys: Sequence[bytes]) -> tuple[bytes, ...]:
        """The secret shared with each key. Raises PrivacyError for a key that is unusable."""
        known = self._secrets
        secrets = {key: known.get(key) or self._exchange(key) for key in public_keys}
        self._secrets = secrets
        return tuple(secrets[key] for key in public_keys)

    def _exchange(self, public_key: bytes) -> bytes:
        try:
            return _exchange(self._private, public_key)
        except ValueError as error:
            raise PrivacyError(f"a neighbour's public key {error}") from None


def public_key_fault(public_key: bytes) -> str | None:
    """Why nobody could share a secret with this key, or None."""
    try:
        _check(public_key)
    except ValueError as error:
        return f"the public key {error}"
    return None


def pair_key(
    secret: bytes,
    session_digest: bytes,
    round_number: int,
    one: tuple[int, bytes],
    other: tuple[int, bytes],
) -> bytes:
    """The ChaCha20 key of one pair in one round. Each end is a position and its public key."""
    low, high = (one, other) if one < other else (other, one)
    info = _PAIR_LABEL + struct.pack("<3Q", round_number, low[0], high[0]) + low[1] + high[1]
    return derive(secret, session_digest, info)


def derive(secret: bytes, salt: bytes, info: bytes) -> bytes:
    """A stream's key, by HKDF-SHA256."""
    return HKDF(SHA256(), KEY_BYTES, salt, info).derive(secret)


def _check(public_key: bytes) -> None:
    if len(public_key) != KEY_BYTES:
        raise ValueError(f"has {len(public_key)} bytes, not {KEY_BYTES}")
    if (point := int.from_bytes(public_key, "little")) >= _FIELD_PRIME:
        raise ValueError("is not in canonical form")
    if point in _LOW_ORDER:
        raise ValueError(_IS_LOW_ORDER)


def _exchange(private: X25519PrivateKey, public_key: bytes) -> bytes:
    _check(public_key)
    try:
        return private.exchange(X25519PublicKey.from_public_bytes(public_key))
    except ValueError:
        raise ValueError(_IS_LOW_ORDER) from None
