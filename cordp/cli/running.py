"""Runs a command's coroutine, and stops it cleanly on a signal."""

import asyncio
import signal
from collections.abc import Coroutine
from typing import Any, TypeVar

from cordp.cli import signals

T = TypeVar("T")

_POLL_SECONDS = 0.1


def run(main: Coroutine[Any, Any, T]) -> T:
    """A signal cancels `main`, and its `with` blocks get all the time that they need to end."""
    for number in (signal.SIGINT, signal.SIGTERM):  # a script's background jobs ignore SIGINT
        signals.listen(number)
    with asyncio.Runner() as runner, signals.held():
        return runner.run(_until_stopped(main))


async def _until_stopped(main: Coroutine[Any, Any, T]) -> T:
    task = asyncio.ensure_future(main)
    while not task.done() and not signals.is_stopping():
        await asyncio.wait([task], timeout=_POLL_SECONDS)
    if signals.is_stopping():
        asyncio.get_running_loop().set_exception_handler(lambda *_: None)
        task.cancel()
    return await task
