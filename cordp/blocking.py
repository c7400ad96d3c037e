"""`cordp.BlockingClient`: `cordp.Client` for a plain training loop."""

import asyncio
import threading
from collections.abc import Coroutine
from typing import Any, Self, TypeVar

from cordp.client import Client
from cordp_client.policy import Guarantee
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result

T = TypeVar("T")

_loop: asyncio.AbstractEventLoop | None = None
_starting = threading.Lock()


class BlockingClient:
    """Takes the arguments of `Client`, and is used in a `with` block.

    A background thread keeps the connection alive and prepares noise while the caller trains.
    """

    def __init__(self, address: str, *, id: str, **options: Any) -> None:
        self._client = Client(address, id=id, **options)

    def __enter__(self) -> Self:
        _run(self._client.__aenter__())
        return self

    def __exit__(self, *_: object) -> None:
        _run(self._client.__aexit__())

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
        return _run(self._client.contribute(data))

    def result(self, round: int) -> Result:
        """See `Client.result`."""
        return _run(self._client.result(round))


def _run(coroutine: Coroutine[Any, Any, T]) -> T:
    """Runs `coroutine` on the one event loop that all blocking clients share."""
    global _loop
    with _starting:
        if _loop is None:
            _loop = asyncio.new_event_loop()
            threading.Thread(target=_loop.run_forever, name="cordp", daemon=True).start()
    future = asyncio.run_coroutine_threadsafe(coroutine, _loop)
    try:
        return future.result()
    finally:
        future.cancel()  # for Ctrl-C
