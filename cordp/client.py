"""`cordp.Client`: the network client, for arrays, models and tables."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

from cordp.inputs.bounds import named_rows, to_ball
from cordp.inputs.structure import flatten
from cordp.results import by_column
from cordp_client.client import NetworkClient
from cordp_client.endpoint import Endpoint
from cordp_client.policy import Guarantee, Limits, OptIn
from cordp_common.arrays import Floats
from cordp_common.files import PathLike
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result
from cordp_common.transport.network import Address

log = logging.getLogger("cordp.client")


class Client:
    """One client of a session. Entering it checks the server's plan and joins.

    The client recomputes the guarantee itself, and raises PrivacyError before any upload if a plan
    or a roster is outside its limits. docs/api.md describes the arguments.
    """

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
        state: PathLike | None = None,
        identity: PathLike | None = None,
        members: PathLike | None = None,
        ca: PathLike | None = None,
        tls: bool = False,
        server_name: str | None = None,
        insecure: bool = False,
        retry_for: float = Endpoint.retry_for,
    ) -> None:
        endpoint = Endpoint(
            address=Address.parse(address),
            ca=ca,
            tls=tls,
            server_name=server_name,
            insecure=insecure,
            retry_for=retry_for,
        )
        limits = Limits(
            max_epsilon=max_epsilon,
            max_delta=max_delta,
            min_colluders=min_colluders,
            random_placement=random_placement,
            max_dim=max_dim,
            max_degree=max_degree,
            allow_adjacency=allow_adjacency,
        )
        self._client = NetworkClient(
            endpoint, id, limits, state=state, identity=identity, members=members
        )
        self._restore: Callable[[Floats], Any] | None = None

    async def __aenter__(self) -> Self:
        await self._client.__aenter__()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._client.__aexit__()

    @property
    def plan(self) -> Plan:
        """The plan that the server announced."""
        return self._client.terms.plan

    @property
    def guarantee(self) -> Guarantee | None:
        """What this client verified for its latest roster; None until it has one."""
        seat = self._client.membership.seat
        return None if seat is None else seat.guarantee

    async def contribute(self, data: Any) -> Result:
        """Clips, noises and uploads `data` for one round, and returns that round's result.

        `data` is an array, or a list or mapping of arrays, and the estimate has its structure. If
        the server announced columns, it maps their names to a value or to many rows' values.

        If a crash or a cancellation interrupted a round, this call finishes that one, with the
        bytes already made for it, and `data` is not sent.
        """
        if columns := self._client.terms.columns:
            rows, clamped = to_ball(named_rows(data, columns), columns, self.plan.clip)
            for name in clamped:
                log.warning("values of %r were outside the bounds and were clamped", name)
            return self._present(await self._client.contribute(rows.mean(axis=0)))
        flat = flatten(data)
        result = await self._client.contribute(flat.vector, flat.layout)
        self._restore = flat.restore
        return self._present(result)

    async def result(self, round: int) -> Result:
        """The result of a round that was missed, or of a later one once it closes.

        It spends no budget. The estimate has the structure last contributed, or else is flat.
        """
        return self._present(await self._client.result(round))

    def _present(self, result: Result) -> Result:
        if self._restore is not None:
            return replace(result, estimate=self._restore(result.estimate))
        return by_column(result, self._client.terms.columns, self.plan.clip)
