"""The list of keys that share no secret is whole, by the curve's own arithmetic."""

import os

import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from cordp_common.masking import keys

PRIME, A = 2**255 - 19, 486662


def test_the_list_has_five_points_that_the_library_refuses_too():
    # Curve25519 has cofactor 8 and its twist 4, both cyclic. Up to sign, the curve has one point
    # of order 2, one of order 4 and two of order 8, and the twist one more of order 4.
    assert pow(A * A - 4, (PRIME - 1) // 2, PRIME) == PRIME - 1  # so 0 alone has order 2
    assert len(set(keys._LOW_ORDER)) == 5
    for point in keys._LOW_ORDER:
        key = point.to_bytes(32, "little")
        assert "low-order" in keys.public_key_fault(key)
        with pytest.raises(ValueError, match="shared key"):
            X25519PrivateKey.generate().exchange(X25519PublicKey.from_public_bytes(key))


def test_a_key_that_passes_the_check_gives_a_secret():
    pair = keys.KeyPair(os.urandom(32))
    for point in (*range(2, 50), *range(PRIME - 50, PRIME - 1)):
        key = point.to_bytes(32, "little")
        assert keys.public_key_fault(key) is None
        assert any(pair.agree([key])[0])
