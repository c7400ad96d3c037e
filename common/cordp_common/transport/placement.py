"""A roster's ids as a seed and a bitmap, for two sides that hold the same members file."""

import hashlib
from collections.abc import Container, Iterable, Sequence
from itertools import compress

import numpy as np

from cordp_common.errors import PrivacyError

SEED_BYTES = 32
_LABEL = b"cordp/v2/place"


def shuffled(seed: bytes, ids: Iterable[str]) -> list[str]:
    """The ids by position. For a seed drawn once they are fixed, every order is as likely."""
    return sorted(ids, key=lambda name: hashlib.sha256(_LABEL + seed + name.encode()).digest())


def bitmap(member_ids: Sequence[str], seated: Container[str]) -> bytes:
    """A bit for each member, the lowest of a byte first, that is set if the member is seated."""
    return np.packbits([name in seated for name in member_ids], bitorder="little").tobytes()


def expand(seed: bytes, bits: bytes, member_ids: Sequence[str]) -> tuple[str, ...]:
    """The ids by position. They have still to be checked against the roster's digest."""
    if len(seed) != SEED_BYTES or len(bits) != -(-len(member_ids) // 8):
        raise PrivacyError("the roster's seed or bitmap does not fit the members file")
    flags = np.unpackbits(np.frombuffer(bits, np.uint8), bitorder="little").tolist()
    return tuple(shuffled(seed, compress(member_ids, flags)))
