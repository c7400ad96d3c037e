"""A check that this machine's OpenSSL gives the algorithms that the protocol is made of."""

import hashlib
from collections.abc import Callable
from functools import cache

from cryptography.exceptions import InternalError, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers import Cipher
from cryptography.hazmat.primitives.ciphers.algorithms import ChaCha20
from cryptography.hazmat.primitives.poly1305 import Poly1305

from cordp_common.errors import ConfigError

_KEY = bytes(range(32))

_TRIALS: dict[str, Callable[[], object]] = {
    "X25519": lambda: X25519PrivateKey.from_private_bytes(_KEY).public_key(),
    "Ed25519": lambda: Ed25519PrivateKey.from_private_bytes(_KEY).sign(b""),
    "ChaCha20": lambda: Cipher(ChaCha20(_KEY, bytes(16)), None).encryptor(),
    "Poly1305": lambda: Poly1305(_KEY),
    "SHA-256": hashlib.sha256,
}


@cache
def check_algorithms() -> None:
    """Raises ConfigError, with the name of each algorithm that OpenSSL withholds."""
    missing = []
    for name, trial in _TRIALS.items():
        try:
            trial()
        except (UnsupportedAlgorithm, InternalError, ValueError):
            missing.append(name)
    if missing:
        raise ConfigError(
            f"this machine's OpenSSL does not give {', '.join(missing)}, as happens in FIPS mode; "
            "cordp has no substitute, so run it where FIPS mode is off"
        )
