"""Ends a command quietly on SIGINT, SIGTERM or SIGHUP, with status 128 + the signal's number.

The first signal unwinds the command. If that drags on, or another signal comes, the process exits
where it stands. This module is loaded before the others, so it imports next to nothing.
"""

import _thread
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Coroutine, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, NoReturn, TypeVar

T = TypeVar("T")

_STOPPING = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]
_ECHO_SECONDS = 0.5  # `timeout`, `make` and the like pass on a signal that already came
_UNWIND_SECONDS = 2.0
_SAVE_SECONDS = 60.0
_POLL_SECONDS = 0.02
_SHOW_CURSOR = "\x1b[?25h"


class Stopped(KeyboardInterrupt):
    """Unwinds the main thread."""


class _Stop:
    def __init__(self) -> None:
        self.number = 0
        self.received_at = 0.0
        self.exit_at = float("inf")
        self.holds = 0
        self.savers: list[int] = []
        self.is_command_over = False
        self.last_word = threading.Lock()


_stop = _Stop()


@contextmanager
def stopping_quietly(*, owns_process: bool) -> Iterator[None]:
    """Wraps a whole command. One that does not own the process puts the handlers back."""
    global _stop
    _stop = stop = _Stop()
    handlers = {number: signal.getsignal(number) for number in _STOPPING}
    hooks = sys.excepthook, sys.unraisablehook, threading.excepthook
    try:
        for number, handler in handlers.items():
            if handler is not signal.SIG_IGN:  # as under `nohup`
                listen(number)
        yield
    finally:  # libraries turn Stopped into other errors, so this does not go by the exception
        stop.is_command_over = True
        if stop.number and owns_process:
            _exit(stop)
        if not owns_process:
            stop.exit_at = float("inf")
            sys.excepthook, sys.unraisablehook, threading.excepthook = hooks
            for number, handler in handlers.items():
                with suppress(ValueError, TypeError):  # another thread; or a handler in C
                    signal.signal(number, handler)
        if stop.number:
            _announce(stop)
            sys.exit(128 + stop.number)


def listen(number: int) -> None:
    with suppress(ValueError):  # not the main thread
        signal.signal(number, _on_signal)


def outlive_terminal() -> None:
    """Carries on if the terminal hangs up, or objects to output from the background."""
    for name in ("SIGHUP", "SIGTTOU"):
        with suppress(AttributeError, ValueError):  # Windows, or not the main thread
            signal.signal(getattr(signal, name), signal.SIG_IGN)


def is_stopping() -> bool:
    return _stop.number != 0


@contextmanager
def held() -> Iterator[None]:
    """In the main thread, puts off the first signal's effect until the block ends."""
    _stop.holds += 1
    try:
        yield
    finally:
        _stop.holds -= 1
        if _stop.number and not _stop.holds:
            _unwind()


@contextmanager
def saving() -> Iterator[None]:
    """In any thread, marks work that must not be cut short, even by a second signal."""
    is_main = threading.current_thread() is threading.main_thread()
    with held() if is_main else nullcontext():
        _stop.savers.append(threading.get_ident())
        try:
            yield
        finally:
            _stop.savers.remove(threading.get_ident())


def run(main: Coroutine[Any, Any, T]) -> T:
    """Runs a command's coroutine. A signal cancels it, and waits for its `with` blocks."""
    import asyncio

    for number in (signal.SIGINT, signal.SIGTERM):  # a script's background jobs ignore SIGINT
        listen(number)
    with asyncio.Runner() as runner, held():
        return runner.run(_until_stopped(main))


async def _until_stopped(main: Coroutine[Any, Any, T]) -> T:
    import asyncio

    task = asyncio.ensure_future(main)
    while not task.done() and not is_stopping():
        await asyncio.wait([task], timeout=0.1)
    if is_stopping():
        asyncio.get_running_loop().set_exception_handler(lambda *_: None)
        task.cancel()
    return await task


def _on_signal(number: int, _: object) -> None:
    stop, now = _stop, time.monotonic()
    if stop.number:
        if now - stop.received_at > _ECHO_SECONDS:
            stop.exit_at = now
        return
    stop.number, stop.received_at = number, now
    if stop.is_command_over:
        _exit(stop)
    # What breaks as it is interrupted is of no interest.
    sys.excepthook = sys.unraisablehook = threading.excepthook = _ignore
    warnings.simplefilter("ignore")
    _thread.start_new_thread(_watch, (stop,))  # `threading` takes locks that this thread may hold
    if not stop.holds:
        _unwind()


def _ignore(*_: object) -> None:
    pass


def _unwind() -> NoReturn:
    _stop.exit_at = min(_stop.exit_at, time.monotonic() + _UNWIND_SECONDS)
    raise Stopped


def _watch(stop: _Stop) -> None:
    while not stop.is_command_over:
        if time.monotonic() >= stop.exit_at:
            _exit(stop)
        time.sleep(_POLL_SECONDS)


def _exit(stop: _Stop) -> NoReturn:
    """Exits without waiting for threads that only read or compute."""
    give_up_at = time.monotonic() + _SAVE_SECONDS
    while stop.savers and time.monotonic() < give_up_at:
        time.sleep(_POLL_SECONDS)
    stop.last_word.acquire()
    _announce(stop)
    os._exit(128 + stop.number)


def _announce(stop: _Stop) -> None:
    """Writes from a thread, since standard error may be stalled."""
    cursor = _SHOW_CURSOR if os.isatty(2) else ""  # a progress bar hides it
    written = threading.Lock()

    def write() -> None:
        with suppress(OSError):
            os.write(2, f"{cursor}stopped by {signal.Signals(stop.number).name}\n".encode())
        written.release()

    written.acquire()
    with suppress(RuntimeError):  # the interpreter is shutting down
        _thread.start_new_thread(write, ())
        written.acquire(timeout=1)
