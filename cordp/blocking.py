"""`cordp.BlockingClient`: `cordp.Client` for a plain loop, run on an event loop in a thread."""

import asyncio
import inspect
import os
import threading
from collections.abc import Coroutine, Sequence
from typing import TYPE_CHECKING, Any, Self, TypeVar, Unpack

from cordp.client import Client
from cordp.inputs.request import Reading
from cordp_client.endpoint import Endpoint
from cordp_client.policy import Guarantee, Limits, OptIn
from cordp_common import forking
from cordp_common.errors import ConfigError
from cordp_common.files import PathLike
from cordp_common.planning.plan import Plan
from cordp_common.transport import network
from cordp_common.transport.messages import Result
from cordp_common.transport.network import Address

if TYPE_CHECKING:
    from cordp.study import Study

T = TypeVar("T")

_POLL_SECONDS = 0.1  # an endless wait misses Ctrl-C on Windows, or if another thread receives it
_UNWIND_SECONDS = 10.0  # for the client to give up its seat

_loop: asyncio.AbstractEventLoop | None = None
_starting = threading.Lock()


class BlockingClient:
    """`cordp.Client` for code without `await`. Use it in a `with` block.

    A background thread keeps the connection alive and prepares noise while the caller trains.
    The client belongs to the process that entered it: a forked child leaves it untouched.
    """

    if __doc__ and Client.__doc__:  # `python -OO` removes both
        __doc__ = (
            f"{inspect.cleandoc(__doc__)}\n\nArgs:"
            + inspect.cleandoc(Client.__doc__).partition("Args:")[2]
        )

    def __init__(
        self,
        address: str,
        *,
        id: str,
        max_epsilon: float = Limits.max_epsilon,
        max_delta: float = Limits.max_delta,
        min_colluders: int = Limits.min_colluders,
        random_placement: bool = False,
        max_dim: int = Limits.max_dim,
        max_degree: int = Limits.max_degree,
        allow_adjacency: OptIn | None = None,
        study: "Study | PathLike | None" = None,
        buffers: Sequence[str] = (),
        state: PathLike | None = None,
        identity: PathLike | None = None,
        members: PathLike | None = None,
        trustees: PathLike | None = None,
        ca: PathLike | None = None,
        tls: bool = False,
        server_name: str | None = None,
        insecure: bool = False,
        retry_for: float = Endpoint.retry_for,
    ) -> None:
        self._client = Client(
            address,
            id=id,
            max_epsilon=max_epsilon,
            max_delta=max_delta,
            min_colluders=min_colluders,
            random_placement=random_placement,
            max_dim=max_dim,
            max_degree=max_degree,
            allow_adjacency=allow_adjacency,
            study=study,
            buffers=buffers,
            state=state,
            identity=identity,
            members=members,
            trustees=trustees,
            ca=ca,
            tls=tls,
            server_name=server_name,
            insecure=insecure,
            retry_for=retry_for,
        )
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
        """The plan that the server announced."""
        return self._client.plan

    @property
    def guarantee(self) -> Guarantee | None:
        """What this client verified for its latest roster or the trustees; None until then."""
        return self._client.guarantee

    def contribute(self, data: Any, **reading: Unpack[Reading]) -> Result:
        """Uploads `data` for one round and returns its result, as `Client.contribute` does."""
        return self._run(self._client.contribute(data, **reading))

    def contribute_rows(self, rows: Any, *, count: int | None = None) -> Result:
        """Uploads rows as `Client.contribute_rows` does. A function is called in this thread."""
        client, result = self._client, None
        offer = self._run(client._agreed(client._offer_rows(rows, count)))
        while result is None:
            result = self._run(client._try_round(offer, offer.draw()))
        return result

    def submit(self, data: Any, **reading: Unpack[Reading]) -> int:
        """With trustees: uploads `data` and returns once it is stored, as `Client.submit` does."""
        return self._run(self._client.submit(data, **reading))

    def submit_rows(self, rows: Any, *, count: int | None = None) -> int:
        """As `submit`, for the rows that `contribute_rows` takes."""
        client = self._client
        offer = self._run(client._agreed(client._offer_rows(rows, count)))
        return self._run(client._submit(offer, offer.draw()))

    def result(self, round: int) -> Result:
        """The result of any round that the server keeps, once it closes. It spends no budget."""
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
