"""Worker processes for big experiments. They are spawned: forking beside gRPC is unsafe."""

import multiprocessing
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from signal import SIG_IGN, SIGINT, signal
from types import ModuleType
from typing import Any, TypeVar

from cordp_common.errors import SessionError

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Answer = TypeVar("Answer")

_shared: Any = None


def parallel_map(
    work: Callable[[Shared, Task], Answer], shared: Shared, tasks: Iterable[Task], workers: int
) -> Iterator[Answer]:
    """Yields `work(shared, task)` in order. Each worker gets its own copy of `shared`, once."""
    if workers <= 1:
        yield from (work(shared, task) for task in tasks)
        return
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start, (shared,))
    running: deque[Future[Answer]] = deque()
    try:
        for task in tasks:
            with spawning():
                running.append(pool.submit(_run, work, task))
            if len(running) > 2 * workers:  # bounds the memory held by tasks and answers
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    except BrokenProcessPool:
        raise SessionError("a worker process died, perhaps for lack of memory") from None
    finally:
        with _uninterrupted():  # a shutdown that is cut short hangs the interpreter's exit
            pool.shutdown(cancel_futures=True)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ignores Ctrl-C, as do processes that are started meanwhile."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal(SIGINT, SIG_IGN)
    try:
        yield
    finally:
        signal(SIGINT, handler)


@contextmanager
def spawning() -> Iterator[None]:
    """Workers started here ignore Ctrl-C, and do not run the caller's script again."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        with _uninterrupted():
            yield
    finally:
        sys.modules["__main__"] = main


def follow_parent() -> None:
    """Leaves Ctrl-C to the parent, and ends this worker when the parent ends."""
    signal(SIGINT, SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _start(shared: object) -> None:
    global _shared
    _shared = shared
    follow_parent()


def _run(work: Callable[[Any, Task], Answer], task: Task) -> Answer:
    return work(_shared, task)
