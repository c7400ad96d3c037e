"""Takes large transfers a few at a time, so that memory does not grow with the crowd."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from cordp_common.limits import INLINE_BYTES

_SLOTS = 8
_LEASE_SECONDS, _LEASE_BYTES_PER_SECOND = 0.05, 20e6


class Pacer:
    """A transfer that outlasts its lease goes on without its slot, so it holds up nobody."""

    def __init__(self) -> None:
        self._slots = asyncio.Semaphore(_SLOTS)

    @asynccontextmanager
    async def turn(self, size: int) -> AsyncIterator[None]:
        if size <= INLINE_BYTES:
            yield
            return
        await self._slots.acquire()
        is_held = True

        def release() -> None:
            nonlocal is_held
            if is_held:
                is_held = False
                self._slots.release()

        seconds = _LEASE_SECONDS + size / _LEASE_BYTES_PER_SECOND
        lease = asyncio.get_running_loop().call_later(seconds, release)
        try:
            yield
        finally:
            lease.cancel()
            release()
