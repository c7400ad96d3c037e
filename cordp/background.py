"""The event loop that all blocking clients share, in a thread of its own."""

import asyncio
import os
import threading
from collections.abc import Coroutine
from typing import Any, TypeVar

from cordp_common import forking

T = TypeVar("T")

_POLL_SECONDS = 0.1  # an endless wait misses Ctrl-C on Windows, or if another thread receives it
_UNWIND_SECONDS = 10.0  # for the client to give up its seat

_loop: asyncio.AbstractEventLoop | None = None
_starting = threading.Lock()


def run(coroutine: Coroutine[Any, Any, T], *, cancel: bool = True) -> T:
    """Waits for `coroutine`. Ctrl-C cancels it, unless told not to, and lets it end first."""
    loop, ended = _shared_loop(), threading.Event()
    tasks: list[asyncio.Task[T]] = []

    def start() -> None:
        tasks.append(loop.create_task(coroutine))
        tasks[0].add_done_callback(finish)

    def finish(task: asyncio.Task[T]) -> None:
        if not task.cancelled():
            task.exception()  # or asyncio logs it, if the caller has stopped waiting
        ended.set()

    def stop() -> None:
        if not tasks:
            coroutine.close()
            ended.set()
        elif cancel:
            tasks[0].cancel()

    try:
        loop.call_soon_threadsafe(start)
        while not ended.wait(_POLL_SECONDS):
            pass
    except BaseException:
        loop.call_soon_threadsafe(stop)
        ended.wait(_UNWIND_SECONDS)
        raise
    return tasks[0].result()


def _shared_loop() -> asyncio.AbstractEventLoop:
    global _loop
    with _starting:
        if _loop is None:
            loop = forking.keep_from_children(asyncio.new_event_loop())
            threading.Thread(target=loop.run_forever, name="cordp", daemon=True).start()
            _loop = loop
        return _loop


def _forget_loop() -> None:
    global _loop, _starting
    _loop, _starting = None, threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_loop)
