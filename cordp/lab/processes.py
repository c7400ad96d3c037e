"""Child processes for experiments and benchmarks: a pool for plain work, and one per coroutine.

They are spawned, because forking beside gRPC is unsafe. They leave Ctrl-C to their parent, and end
when it ends.
"""

import asyncio
import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import asynccontextmanager, contextmanager, suppress
from functools import cache
from multiprocessing import resource_tracker
from types import ModuleType
from typing import Any, TypeVar

from cordp_common.errors import CordpError, SessionError
from cordp_common.transport.network import allow_many_connections

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Answer = TypeVar("Answer")

_shared: Any = None
Tell = Callable[[Any], None]
Hear = Callable[[], Coroutine[Any, Any, Any]]

_POLL_SECONDS = 0.02
_DIED = "a worker process died, perhaps for lack of memory"


def parallel_map(
    work: Callable[[Shared, Task], Answer], shared: Shared, tasks: Iterable[Task], workers: int
) -> Iterator[Answer]:
    """Yields `work(shared, task)` in order. Each worker gets its own copy of `shared`, once."""
    if workers <= 1:
        yield from (work(shared, task) for task in tasks)
        return
    _start_tracker()
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start, (shared,))
    running: deque[Future[Answer]] = deque()
    try:
        for task in tasks:
            with _spawning():
                running.append(pool.submit(_work, work, task))
            if len(running) > 2 * workers:  # bounds the memory held by tasks and answers
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    except BrokenProcessPool:
        raise SessionError(_DIED) from None
    finally:
        with _uninterrupted():  # a shutdown that is cut short hangs the interpreter's exit
            pool.shutdown(cancel_futures=True)


@asynccontextmanager
async def child(
    main: Callable[..., Coroutine[Any, Any, Any]], *arguments: Any
) -> AsyncIterator[Hear]:
    """Runs `main(tell, *arguments)`, and yields a function that awaits its next message.

    The messages are what it passes to `tell`, then what it returns. Its CordpError is raised here.
    """
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_run, args=(theirs,))
    with _spawning():
        process.start()
    theirs.close()

    async def hear() -> Any:
        while not ours.poll():
            await asyncio.sleep(_POLL_SECONDS)
        try:
            message = ours.recv()
        except (EOFError, OSError):
            raise SessionError(_DIED) from None
        if isinstance(message, CordpError):
            raise message
        return message

    try:
        await asyncio.to_thread(ours.send, (main, arguments))  # blocks until the child is up
        yield hear
    finally:
        process.kill()
        process.join()
        ours.close()


async def together(*coroutines: Coroutine[Any, Any, Any]) -> list[Any]:
    """Like `asyncio.gather`, but the first CordpError cancels the rest."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(coroutine) for coroutine in coroutines]
    except* CordpError as errors:
        raise errors.exceptions[0] from None
    return [task.result() for task in tasks]


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Puts off Ctrl-C and SIGTERM until the block ends."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, _: received.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
        if callable(signal.getsignal(number))
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])


@contextmanager
def _spawning() -> Iterator[None]:
    """Workers started here never see Ctrl-C, and do not run the caller's script again."""
    _start_tracker()
    with _uninterrupted(), _blocking_ctrl_c():
        main = sys.modules["__main__"]
        sys.modules["__main__"] = ModuleType("__main__")
        try:
            yield
        finally:
            sys.modules["__main__"] = main


@contextmanager
def _blocking_ctrl_c() -> Iterator[None]:
    """A new process inherits the mask, which covers it until it can ignore the signal."""
    if sys.platform == "win32":
        yield
        return
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


@cache
def _start_tracker() -> None:
    """Starts multiprocessing's helper, which frees a killed parent's locks, without its warning."""
    if sys.platform != "win32":
        with _uninterrupted():
            sys.warnoptions.append("ignore:resource_tracker")  # passed on as -W
            try:
                resource_tracker.ensure_running()
            finally:
                sys.warnoptions.pop()


def _follow_parent() -> None:
    """Leaves Ctrl-C to the parent, and ends this worker when the parent ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _start(shared: object) -> None:
    global _shared
    _shared = shared
    _follow_parent()


def _work(work: Callable[[Any, Task], Answer], task: Task) -> Answer:
    return work(_shared, task)


def _run(pipe: Any) -> None:
    _follow_parent()
    allow_many_connections()
    logging.getLogger("cordp").setLevel(logging.ERROR)  # or every child would warn again
    with suppress(EOFError, ConnectionError):  # the parent has gone
        main, arguments = pipe.recv()
        try:
            pipe.send(asyncio.run(main(pipe.send, *arguments)))
        except CordpError as error:
            pipe.send(error)
