"""Keeps long work off the event loop, without paying for a thread when the work is short."""

import asyncio
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

_LONG_BYTES = 512 * 1024  # about a millisecond's work


def is_long(size: int) -> bool:
    """Whether going through this many bytes is worth a thread."""
    return size >= _LONG_BYTES


async def offload(size: int, work: Callable[[], T]) -> T:
    """Calls `work`, which goes through `size` bytes: in a thread if they are many."""
    return await asyncio.to_thread(work) if is_long(size) else work()
