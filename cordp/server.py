"""`cordp.Server`: the network server, for arrays, models and tables."""

from collections.abc import AsyncIterator, Mapping
from contextlib import aclosing
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Self

from cordp.inputs.bounds import as_columns
from cordp.inputs.structure import flatten
from cordp.results import by_column
from cordp_common import limits
from cordp_common.errors import ConfigError
from cordp_common.files import PathLike
from cordp_common.masking.identity import Members
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result
from cordp_common.transport.network import DEFAULT_ADDRESS, Address
from cordp_server.decoder import Estimator, choose_estimator
from cordp_server.host import hosting
from cordp_server.listener import Listener
from cordp_server.options import Options
from cordp_server.runner import Runner


class Server:
    """Serves one session of `plan` from the moment it is entered.

    Leaving the block after the last round waits briefly for clients to fetch their result.
    docs/api.md describes the arguments.
    """

    def __init__(
        self,
        plan: Plan,
        *,
        listen: str = DEFAULT_ADDRESS,
        deadline: float = Options.deadline,
        join_deadline: float = Options.join_deadline,
        estimator: Estimator | None = None,
        cohort: Literal["fixed", "live"] = "fixed",
        bounds: Mapping[str, tuple[float, float]] | None = None,
        like: Any = None,
        state: PathLike | None = None,
        members: PathLike | None = None,
        tls_cert: PathLike | None = None,
        tls_key: PathLike | None = None,
        insecure: bool = False,
        keep_results: int = Options.keep_results,
        max_clients: int = limits.MAX_CLIENTS,
        max_staged_bytes: int = Options.max_staged_bytes,
        metrics: str | None = None,
    ) -> None:
        if cohort not in ("fixed", "live"):
            raise ConfigError(f"cohort must be 'fixed' or 'live', not {cohort!r}")
        columns = () if bounds is None else as_columns(bounds)
        self._like = None if like is None else flatten(like)
        if self._like is not None and (size := self._like.vector.size) != plan.dim:
            raise ConfigError(f"`like` has {size} values, but the plan's dim is {plan.dim}")
        self._options = Options(
            plan=plan,
            deadline=deadline,
            join_deadline=join_deadline,
            estimator=choose_estimator(estimator, columns, plan),
            live=cohort == "live",
            columns=columns,
            layout=None if self._like is None else self._like.layout,
            members=None if members is None else Members.load(Path(members)),
            keep_results=keep_results,
            max_clients=max_clients,
            max_staged_bytes=max_staged_bytes,
        )
        listener = Listener(
            address=Address.parse(listen), tls_cert=tls_cert, tls_key=tls_key, insecure=insecure
        )
        metrics_address = None if metrics is None else Address.parse(metrics)
        self._hosting = hosting(self._options, listener, state, metrics_address)
        self._running: tuple[Runner, Address] | None = None

    async def __aenter__(self) -> Self:
        if self._running is not None:
            raise ConfigError("a server runs once; make a new one, with `state` to resume")
        self._running = await self._hosting.__aenter__()
        return self

    async def __aexit__(self, *exception: Any) -> None:
        await self._hosting.__aexit__(*exception)

    @property
    def address(self) -> str:
        """HOST:PORT as bound, so with the real port if 0 was asked for."""
        return str(self._started()[1])

    async def rounds(self) -> AsyncIterator[Result]:
        """Yields each round's result. Raises SessionError if the session cannot go on."""
        options = self._options
        async with aclosing(self._started()[0].results()) as results:
            async for result in results:
                if self._like is not None:
                    yield replace(result, estimate=self._like.restore(result.estimate))
                else:
                    own_copy = replace(result, estimate=result.estimate.copy())
                    yield by_column(own_copy, options.columns, options.plan.clip)

    def _started(self) -> tuple[Runner, Address]:
        if self._running is None:
            raise ConfigError("the server is not running: use it in an `async with` block")
        return self._running
