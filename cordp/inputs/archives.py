"""The limit on how far a compressed file may expand."""

import io
from typing import BinaryIO

from cordp_common.errors import InputError

_ALWAYS_ALLOWED_BYTES = 256 << 20
_LARGEST_RATIO = 100


def check_expansion(stream: BinaryIO, unpacked_bytes: int, fix: str) -> None:
    """Refuse, before unpacking anything, a small file that would fill the memory."""
    limit = max(_ALWAYS_ALLOWED_BYTES, _LARGEST_RATIO * stream.seek(0, io.SEEK_END))
    if unpacked_bytes > limit:
        raise InputError(
            f"the file would expand to {unpacked_bytes >> 20:,} MiB, beyond the limit of "
            f"{_ALWAYS_ALLOWED_BYTES >> 20} MiB or {_LARGEST_RATIO} times its size; {fix}"
        )
