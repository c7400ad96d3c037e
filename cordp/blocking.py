"""`cordp.BlockingClient`: `cordp.Client` for a plain loop, run on an event loop in a thread."""

import asyncio
import os
import threading
from collections.abc import Coroutine
from typing import Any, Self, TypeVar

from cordp.client import Client
from cordp_client.policy import Guarantee
from cordp_common import forking
from cordp_common.errors import ConfigError
from cordp_common.planning.plan import Plan
from cordp_common.transport import network
from cordp_common.transport.messages import Result
from cordp_common.transport.network import Address

T = TypeVar("T")

_POLL_SECONDS = 0.1  # an endless wait misses Ctrl-C on Windows, or if another thread receives it
_UNWIND_SECONDS = 10.0  # for the client to give up its seat

_loop: asyncio.AbstractEventLoop | None = None
_starting = threading.Lock()


class BlockingClient:
    """Takes the arguments of `Client`, and is used in a `with` block.

    A background thread keeps the connection alive and prepares noise while the caller trains.
    The client belongs to the process that entered it: a forked child leaves it untouched.
    """

    def __init__(self, address: str, *, id: str, **options: Any) -> None:
        self._client = Client(address, id=id, **options)
        self._address = Address.parse(address)
        self._owner: int | None = None

    def __enter__(self) -> Self:
        self._owner = self._owner or os.getpid()
        try:
            self._run(forking.keep_from_children(self._client).__aenter__())
        except (KeyboardInterrupt, SystemExit):  # it may have joined at that very moment
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if self._owner == os.getpid():
            run_in_background(self._client.__aexit__(), cancel=False)

    @property
    def plan(self) -> Plan:
        """See `Client.plan`."""
        return self._client.plan

    @property
    def guarantee(self) -> Guarantee | None:
        """See `Client.guarantee`."""
        return self._client.guarantee

    def contribute(self, data: Any) -> Result:
        """See `Client.contribute`."""
        return self._run(self._client.contribute(data))

    def contribute_rows(self, rows: Any, *, count: int | None = None) -> Result:
        """See `Client.contribute_rows`. A function is called in this thread."""
        client, result = self._client, None
        offer = self._run(client._agreed(client._offer_rows(rows, count)))
        while result is None:
            result = self._run(client._submit(offer, offer.draw()))
        return result

    def result(self, round: int) -> Result:
        """See `Client.result`."""
        return self._run(self._client.result(round))

    def _run(self, coroutine: Coroutine[Any, Any, T]) -> T:
        try:
            self._check_caller()
        except BaseException:
            coroutine.close()
            raise
        return run_in_background(coroutine)

    def _check_caller(self) -> None:
        forking.check_owner(self._owner or os.getpid(), "BlockingClient")
        forking.check_grpc_is_usable()
        if network.is_served_by_this_thread(self._address):
            raise ConfigError(
                f"a BlockingClient would block the event loop that runs its server, "
                f"{self._address}: use `async with cordp.Client`, or another thread"
            )


def run_in_background(coroutine: Coroutine[Any, Any, T], *, cancel: bool = True) -> T:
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
