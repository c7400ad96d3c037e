"""A standard stream that neither raises nor holds up its writer, whatever is at the other end."""

import errno
import io
import os
import select
import threading
import time
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

_PIECE_BYTES = 64 * 1024
_STALL_SECONDS = 1.0
_POLL_SECONDS = 0.01


class Outlet(io.RawIOBase):
    """Hands bytes to a thread that writes them to `raw`, or is broken from the start without one.

    A write waits a moment for its bytes to go, which keeps two streams in order. After a failure,
    which is left in `fault`, everything goes to `divert`.
    """

    def __init__(self, raw: Any) -> None:
        self.fault: OSError | None = None
        self.divert: Callable[[bytes], object] = lambda _: None
        self.most_backlog = float("inf")
        """How many bytes may wait for a stalled reader. Further writes are dropped."""
        self.has_lost_any = False
        self._raw = raw
        self._queue: SimpleQueue[tuple[bytes, threading.Event]] = SimpleQueue()
        self._counting = threading.Lock()
        self._accepted = self._handled = 0
        if raw is None:
            self.fault = OSError(errno.EBADF, "it is closed")
        threading.Thread(target=self._pump, name="cordp-output", daemon=True).start()

    def writable(self) -> bool:
        return True

    def isatty(self) -> bool:
        return self._raw is not None and bool(self._raw.isatty())

    def fileno(self) -> int:
        return super().fileno() if self._raw is None else int(self._raw.fileno())

    def write(self, data: Any) -> int:
        data, backlog, done = bytes(data), self._accepted - self._handled, threading.Event()
        if backlog > self.most_backlog:
            self.has_lost_any = True
        elif data:
            with self._counting:
                self._queue.put((data, done))
                self._accepted += len(data)
            if backlog <= 0:
                done.wait(_STALL_SECONDS)
        return len(data)

    def drain(self, patience: float) -> None:
        """Waits for the backlog to go, unless the reader takes nothing for `patience` seconds."""
        seen, since = self._handled, time.monotonic()
        while self._handled < self._accepted:
            if self._handled != seen:
                seen, since = self._handled, time.monotonic()
            if time.monotonic() - since > patience:
                self.fault = self.fault or OSError(errno.EAGAIN, "nothing is reading it")
                self.has_lost_any = True
                return
            time.sleep(_POLL_SECONDS)

    def _pump(self) -> None:
        while True:
            data, done = self._queue.get()
            end = self._handled + len(data)
            try:
                if self.fault is None:
                    self._send(memoryview(data))
            except OSError as error:
                self.fault = error
            except ValueError:  # the program closed the stream
                self.fault = OSError(errno.EBADF, os.strerror(errno.EBADF))
            if self.fault is not None:
                self.has_lost_any = True
                self.divert(data)
            self._handled = end
            done.set()

    def _send(self, rest: memoryview) -> None:
        while rest:
            if count := self._raw.write(rest[:_PIECE_BYTES]):
                rest = rest[count:]
                self._handled += count
            elif os.name == "posix":  # it is non-blocking, and full
                select.select([], [self._raw], [])
            else:
                time.sleep(_POLL_SECONDS)
