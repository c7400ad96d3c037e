"""Runs a command's coroutine, and stops it cleanly on SIGINT or SIGTERM."""

import asyncio
import signal
import sys
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from cordp.cli import output

T = TypeVar("T")


def run(main: Coroutine[Any, Any, T]) -> T:
    """A signal cancels `main`, so that its `with` blocks end; the exit status is 128 + signal."""
    received: list[signal.Signals] = []

    async def guarded() -> T:
        task = asyncio.ensure_future(main)

        def stop(number: signal.Signals) -> None:
            received.append(number)
            task.cancel()

        for number in (signal.SIGINT, signal.SIGTERM):
            with suppress(NotImplementedError, RuntimeError):  # Windows, or not the main thread
                asyncio.get_running_loop().add_signal_handler(number, stop, number)
        return await task

    try:
        return asyncio.run(guarded())
    except asyncio.CancelledError:
        if not received:
            raise
        output.note(f"stopped by {received[0].name}")
        sys.exit(128 + received[0])
