"""Stores a session's notes from a thread: all that have gathered, in one transaction."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

from cordp_common.errors import StateError
from cordp_server.state import ServerState

T = TypeVar("T")

# A quick round closes within this time, and its uploads then need not be written at all.
_LAZY_SECONDS = 0.25
_GATHER_SECONDS = 0.02


class Writer:
    """Stores the changes from a thread. After one failure it stores nothing more."""

    def __init__(self, state: ServerState, on_failure: Callable[[Exception], None]) -> None:
        self._state, self._on_failure = state, on_failure
        self._thread = ThreadPoolExecutor(1, "cordp-state")
        self._stored = self._taken = state.changes
        self._job: asyncio.Future[None] | None = None
        self._gathered: asyncio.Task[bool] | None = None
        self._together = 0
        self._timer: asyncio.TimerHandle | None = None
        self._failure: Exception | None = None

    async def stored(self) -> None:
        """Returns once every change so far is on disk. Raises StateError if it never will be."""
        wanted = self._state.changes
        while self._stored < wanted:
            if self._failure is not None:
                raise StateError(str(self._failure))
            await asyncio.wait([self._job or self._start()])

    async def stored_together(self) -> None:
        """As `stored`. While others wait here too, it pauses so that many share one write."""
        self._together += 1
        try:
            if self._together > 1 and self._taken < self._state.changes:
                self._gathered = self._gathered or asyncio.create_task(self._gather())
                if await asyncio.shield(self._gathered):
                    return
            await self.stored()
        finally:
            self._together -= 1

    async def _gather(self) -> bool:
        """Waits a moment, stores all that has come by then, and says whether that worked."""
        await asyncio.sleep(_GATHER_SECONDS)
        self._gathered = None
        with suppress(StateError):  # each caller meets it for itself
            await self.stored()
            return True
        return False

    async def read(self, reader: Callable[[], T]) -> T:
        """Calls `reader` once every change so far is on disk, in the one thread that uses it."""
        await self.stored()
        return await asyncio.get_running_loop().run_in_executor(self._thread, reader)

    def soon(self) -> None:
        """Stores the changes so far within a moment, without making the caller wait."""
        if self._timer is None and self._taken < self._state.changes and not self._failure:
            self._timer = asyncio.get_running_loop().call_later(_LAZY_SECONDS, self._on_timer)

    async def close(self) -> None:
        try:
            with suppress(StateError):  # already reported; nobody was told of what is lost
                await self.stored()
        finally:
            self._failure = self._failure or StateError("the server has stopped")
            self._stop_timer()
            self._thread.shutdown()

    def _start(self) -> asyncio.Future[None]:
        self._stop_timer()
        self._taken, state = self._state.changes, self._state
        job = asyncio.get_running_loop().run_in_executor(self._thread, state.commit, state.take())
        job.add_done_callback(self._finished)
        self._job = job
        return job

    def _finished(self, job: asyncio.Future[None]) -> None:
        self._job = None
        if isinstance(error := job.exception(), Exception):
            self._failure = error
            self._on_failure(error)
        else:
            self._stored = self._taken

    def _on_timer(self) -> None:
        self._timer = None
        if self._job is not None:
            self.soon()
        elif self._failure is None:
            self._start()

    def _stop_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
