"""Wakes the open Attend streams a few at a time, so that a crowd never stalls the event loop."""

import asyncio
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

_AT_ONCE = 10


class Audience:
    def __init__(self) -> None:
        self.is_dismissed = False
        self._bells: set[asyncio.Event] = set()
        self._due: deque[asyncio.Event] = deque()

    @contextmanager
    def listening(self, bell: asyncio.Event) -> Iterator[None]:
        """Sets `bell` soon after each `notify`, for as long as the block lasts."""
        self._bells.add(bell)
        try:
            yield
        finally:
            self._bells.remove(bell)

    def notify(self) -> None:
        is_ringing = bool(self._due)
        self._due.extend(self._bells.difference(self._due))
        if not is_ringing:
            self._ring()

    def dismiss(self) -> None:
        """Ends every stream, now that the session is over."""
        self.is_dismissed = True
        self.notify()

    def _ring(self) -> None:
        for _ in range(min(_AT_ONCE, len(self._due))):
            self._due.popleft().set()
        if self._due:
            asyncio.get_running_loop().call_soon(self._ring)
