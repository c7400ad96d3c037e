"""A block's ChaCha20 keystream, and the working memory that it is expanded in."""

import threading
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, CipherContext
from cryptography.hazmat.primitives.ciphers.algorithms import ChaCha20
from numpy.typing import DTypeLike, NDArray

BLOCK = 65536  # values; part of the stream's definition, and small enough to stay in cache

Keystream = NDArray[np.int32]
"""Three to a pair along the last axis: the radii's 64-bit words, then the angles' 32-bit ones."""
Singles = NDArray[np.float32]

_HALF_WORD = np.dtype("<i4")
_KEPT_CIPHERS = 512


def _aligned(size: int) -> NDArray[np.uint8]:
    """Zero bytes that start on a cache line, so that no vector load straddles two."""
    raw = np.zeros(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size]


class _Scratch(threading.local):
    """One thread's working memory, kept because fresh pages cost as much as filling them."""

    def __init__(self) -> None:
        self.zeros = _aligned(6 * BLOCK).data
        # Older cryptography releases want room for a spare cipher block after each write.
        self.keystream = _aligned(6 * BLOCK + 64).data
        self.radius, self.index = _aligned(4 * BLOCK).data, _aligned(4 * BLOCK).data
        self.values, self.run = _aligned(8 * BLOCK).data, _aligned(8 * BLOCK).data
        self.tile = _aligned(4096).view(np.float32)


scratch = _Scratch()


def shaped(space: memoryview, kind: DTypeLike, *shape: int) -> NDArray[Any]:
    """The start of a piece of scratch memory, as an array."""
    return np.ndarray(shape, kind, space)


def cipher(key: bytes, block: int) -> CipherContext:
    """The keystream of one block of a stream, at its start."""
    return Cipher(ChaCha20(key, _nonce(block)), None).encryptor()


class Ciphers:
    """One thread's ciphers for a list of keys. Moving one costs a tenth of making it."""

    def __init__(self, keys: Sequence[bytes]) -> None:
        self._keys = keys
        self._kept: dict[int, list[CipherContext]] = {}

    def groups(self, block: int, size: int) -> Iterator[list[CipherContext]]:
        """Every key's cipher at the start of `block`, always the same `size` at a time."""
        nonce = _nonce(block)
        for start in range(0, len(self._keys), size):
            if (group := self._kept.get(start)) is None:
                group = [cipher(key, block) for key in self._keys[start : start + size]]
                if start < _KEPT_CIPHERS:
                    self._kept[start] = group
            else:
                for kept in group:
                    kept.reset_nonce(nonce)
            yield group


def _nonce(block: int) -> bytes:
    return bytes(4) + block.to_bytes(12, "little")


def read(ciphers: Sequence[CipherContext], pairs: int) -> Keystream:
    """Reads a row from each cipher, at most a block in all. This thread's next call reuses it."""
    size, space = 12 * pairs, scratch.keystream
    zeros = scratch.zeros[:size]
    for row, source in enumerate(ciphers):
        source.update_into(zeros, space[row * size :])
    return np.ndarray((len(ciphers), 3 * pairs), _HALF_WORD, space)


def words(keystream: Keystream) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
    """The words for the radii and the words for the angles, along the last axis."""
    split = keystream.shape[-1] // 3 * 2
    return keystream[..., :split].view("<i8"), keystream[..., split:]
