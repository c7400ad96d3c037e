"""`cordp.BlockingClient`: `cordp.Client` for a plain training loop."""

import os
from collections.abc import Coroutine
from typing import Any, Self, TypeVar

from cordp import background
from cordp.client import Client
from cordp_client.policy import Guarantee
from cordp_common import forking
from cordp_common.errors import ConfigError
from cordp_common.planning.plan import Plan
from cordp_common.transport import hosted
from cordp_common.transport.messages import Result
from cordp_common.transport.network import Address

T = TypeVar("T")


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
            background.run(self._client.__aexit__(), cancel=False)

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
        return background.run(coroutine)

    def _check_caller(self) -> None:
        forking.check_owner(self._owner or os.getpid(), "BlockingClient")
        forking.check_grpc_is_usable()
        if hosted.is_in_this_thread(self._address):
            raise ConfigError(
                f"a BlockingClient would block the event loop that runs its server, "
                f"{self._address}: use `async with cordp.Client`, or another thread"
            )
