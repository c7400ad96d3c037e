"""Coroutines in processes of their own, which stop when their caller does."""

import asyncio
import multiprocessing
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from typing import Any

from cordp.lab.workers import follow_parent, spawning
from cordp_common.errors import CordpError, SessionError
from cordp_common.transport.network import allow_many_connections

Tell = Callable[[Any], None]

_POLL_SECONDS = 0.02


@asynccontextmanager
async def child(
    main: Callable[..., Coroutine[Any, Any, Any]], *arguments: Any
) -> AsyncIterator[Callable[[], Awaitable[Any]]]:
    """Runs `main(tell, *arguments)`, and yields a function that awaits its next message.

    The messages are what it passes to `tell`, then what it returns. Its CordpError is raised here.
    """
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_run, args=(theirs,))
    with spawning():
        process.start()
    theirs.close()

    async def hear() -> Any:
        while not ours.poll():
            await asyncio.sleep(_POLL_SECONDS)
        try:
            message = ours.recv()
        except (EOFError, OSError):
            raise SessionError("a worker process died, perhaps for lack of memory") from None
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


def _run(pipe: Any) -> None:
    follow_parent()
    allow_many_connections()
    with suppress(EOFError, ConnectionError):  # the parent has gone
        main, arguments = pipe.recv()
        try:
            pipe.send(asyncio.run(main(pipe.send, *arguments)))
        except CordpError as error:
            pipe.send(error)
