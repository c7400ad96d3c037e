"""Waiting for a condition on an event loop, and keeping long work off that loop."""

import asyncio
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

_LONG_BYTES = 512 * 1024  # about a millisecond's work


class Changes:
    """Like asyncio.Condition, but without a lock, so that plain functions can notify."""

    def __init__(self) -> None:
        self._waiters: set[asyncio.Future[None]] = set()

    def notify(self) -> None:
        for waiter in self._waiters:
            _wake(waiter)

    async def wait(self, timeout: float | None = None) -> None:
        """Returns at the next `notify`, or after `timeout` seconds."""
        loop = asyncio.get_running_loop()
        waiter = loop.create_future()
        timer = None if timeout is None else loop.call_later(timeout, _wake, waiter)
        self._waiters.add(waiter)
        try:
            await waiter
        finally:
            self._waiters.remove(waiter)
            if timer is not None:
                timer.cancel()

    async def until(self, condition: Callable[[], object], timeout: float | None = None) -> None:
        """Returns once `condition()` holds, or after `timeout` seconds."""
        clock = asyncio.get_running_loop().time
        end = None if timeout is None else clock() + timeout
        while not condition() and (end is None or clock() < end):
            await self.wait(None if end is None else end - clock())


def _wake(waiter: asyncio.Future[None]) -> None:
    if not waiter.done():
        waiter.set_result(None)


def is_long(size: int) -> bool:
    """Whether going through this many bytes is worth a thread."""
    return size >= _LONG_BYTES


async def offload(size: int, work: Callable[[], T]) -> T:
    """Calls `work`, which goes through `size` bytes: in a thread if they are many."""
    return await asyncio.to_thread(work) if is_long(size) else work()
