"""Keeps `fork` harmless, though gRPC's threads do not survive it.

A child leaves alone whatever its parent had open. It can use gRPC only if gRPC was not running
when it was forked.
"""

import os
import sys
import threading
from typing import TypeVar
from weakref import WeakSet

from cordp_common.errors import ConfigError

T = TypeVar("T")

_GRPC_THREADS = (b"event_engine", b"grpc_")
_ADVICE = "start it with multiprocessing's 'spawn' or 'forkserver' method"

_parents_only: WeakSet[object] = WeakSet()
_was_running = False
_is_stranded = False


def prepare() -> None:
    """Call before gRPC is first used; it may have been imported."""
    # gRPC's own fork handlers restart its threads in the child, where they sometimes abort.
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def keep_from_children(resource: T) -> T:
    """Keeps a forked child from finalising `resource`, which could hang or harm the parent."""
    _parents_only.add(resource)
    return resource


def check_grpc_is_usable() -> None:
    if _is_stranded:
        raise ConfigError(
            f"this process was forked while gRPC was running, and cannot use it: {_ADVICE}"
        )


def check_owner(pid: int, what: str) -> None:
    """Refuses the use of `what` in any process but `pid`, which opened it."""
    if pid != os.getpid():
        raise ConfigError(
            f"this {what} belongs to process {pid}, and a forked child cannot use it; "
            f"for a child to have its own, {_ADVICE}"
        )


def end_child_of(pid: int) -> None:
    """Call on leaving an `async with` block that process `pid` entered. A forked child ends here.

    It would otherwise go on to close its parent's event loop and calls, through shared sockets.
    """
    if pid == os.getpid():
        return
    status = 1
    try:
        error = sys.exception() or ConfigError("a forked child must exit within its parent's block")
        if isinstance(error, SystemExit) and isinstance(error.code, int | None):
            status = error.code or 0
        else:
            sys.excepthook(type(error), error, error.__traceback__)
        sys.stdout.flush()
        sys.stderr.flush()
    finally:
        os._exit(status)


def _before_fork() -> None:
    global _was_running
    _was_running = _has_asyncio_poller() or (
        os.environ.get("GRPC_ENABLE_FORK_SUPPORT") == "0" and _has_native_threads()
    )


def _in_child() -> None:
    global _is_stranded
    _is_stranded |= _was_running
    if _parents_only:
        import ctypes

        for resource in _parents_only:  # a reference that even the interpreter's exit leaves
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(resource))


def _has_asyncio_poller() -> bool:
    """`grpc.aio` runs this thread while any channel or server exists, even a closed one."""
    return any(thread.name.endswith("(_poll_wrapper)") for thread in threading.enumerate())


def _has_native_threads() -> bool:
    """Whether the program's own use of gRPC has started threads. Only Linux can tell."""
    try:
        threads = os.listdir("/proc/self/task")
    except OSError:
        return False
    return any(_thread_name(thread).startswith(_GRPC_THREADS) for thread in threads)


def _thread_name(thread: str) -> bytes:
    try:
        with open(f"/proc/self/task/{thread}/comm", "rb") as file:
            return file.read()
    except OSError:  # it has ended
        return b""
