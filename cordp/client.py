"""`cordp.Client`: the network client, for every kind of data."""

import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

from cordp import kinds
from cordp.kinds.alignment import aligned
from cordp_client.client import NetworkClient
from cordp_client.endpoint import Endpoint
from cordp_client.participant import Contribution
from cordp_client.policy import Guarantee, Limits, OptIn
from cordp_common import forking
from cordp_common.arrays import Floats
from cordp_common.errors import ConfigError, EmptyRoundError, InputError
from cordp_common.files import PathLike
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result, Terms
from cordp_common.transport.network import Address

if TYPE_CHECKING:
    from cordp.study import Study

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
        study: "Study | PathLike | None" = None,
        buffers: Sequence[str] = (),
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
        self._study, self._buffers = kinds.as_study(study), buffers
        limits = Limits(
            max_epsilon=max_epsilon,
            max_delta=max_delta,
            min_colluders=min_colluders,
            random_placement=random_placement,
            max_dim=max_dim,
            max_degree=max_degree,
            allow_adjacency=opt_in(allow_adjacency, self._study),
        )
        self._client = NetworkClient(
            endpoint, id, limits, state=state, identity=identity, members=members, vet=self._vet
        )
        self._chosen: kinds.Kind | None = None
        self._restore: Callable[[Floats], Any] | None = None
        self._said: set[str] = set()
        self._owner = os.getpid()

    async def __aenter__(self) -> Self:
        self._owner = os.getpid()
        await self._client.__aenter__()
        return self

    async def __aexit__(self, *_: object) -> None:
        forking.end_child_of(self._owner)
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

        `data` is an array, or a list or mapping of arrays, and the estimate has its structure. For
        a study, or if the server announced columns, it is a data frame or maps names to values.

        If a crash or a cancellation interrupted a round, this call finishes that one, with the
        bytes already made for it, and `data` is not sent.
        """
        return await self._take_part(self._kind.offer(data))

    async def contribute_rows(self, rows: Any, *, count: int | None = None) -> Result:
        """Samples, clips and sums this client's rows for one round, under row adjacency.

        `rows` is a matrix of all of them. Or it is a function, which gets the sampled indices
        among `count` rows and returns one vector for each, made from that row alone.
        """
        return await self._take_part(self._offer_rows(rows, count))

    async def result(self, round: int) -> Result:
        """The result of a round that was missed, or of a later one once it closes.

        It spends no budget. The estimate has the structure last contributed, or else is flat.
        """
        forking.check_owner(self._owner, "Client")
        return self._present(await self._client.result(round))

    @property
    def _kind(self) -> kinds.Kind:
        forking.check_owner(self._owner, "Client")
        _ = self._client.membership  # raises if the client is not connected
        assert self._chosen is not None
        return self._chosen

    async def _vet(self, terms: Terms, _: bool) -> None:
        self._chosen = kinds.for_client(terms, self._study, self._buffers)
        self._warn([self._chosen.warning])

    def _offer_rows(self, rows: Any, count: int | None) -> kinds.Offer:
        from cordp.kinds.row_sums import AllRows, Rows

        if not isinstance(self._kind, Rows):
            raise InputError("this session does not sum plain rows; use contribute")
        return self._kind.offer(AllRows(rows, count))

    async def _take_part(self, offer: kinds.Offer) -> Result:
        offer, result = await self._agreed(offer), None
        while result is None:
            result = await self._submit(offer, offer.draw())
        return result

    async def _agreed(self, offer: kinds.Offer) -> kinds.Offer:
        self._warn(offer.warnings)
        return await agreed(self._client, offer)

    async def _submit(self, offer: kinds.Offer, drawn: Contribution) -> Result | None:
        """The round's result; or None if it had none, and the next needs a fresh sample."""
        try:
            result = await self._client.contribute(drawn, offer.layout)
        except EmptyRoundError as empty:
            if empty.round == self.plan.rounds:
                raise
            return None
        self._restore = offer.restore
        return self._present(result)

    def _present(self, result: Result) -> Result:
        if self._restore is not None:
            return replace(result, estimate=self._restore(result.estimate))
        return self._kind.answer(result)

    def _warn(self, warnings: Sequence[str | None]) -> None:
        """Leaves out what was said the last time, so that a training loop does not repeat it."""
        latest = [warning for warning in warnings if warning]
        for warning in latest:
            if warning not in self._said:
                log.warning("%s", warning)
        self._said = set(latest)


def opt_in(allowed: OptIn | None, study: "Study | None") -> OptIn | None:
    """The weaker adjacency that a client accepts. To hold a study is to accept rows."""
    if study is not None and allowed not in (None, "row"):
        raise ConfigError(f"a study has row adjacency, which contradicts allowing {allowed}")
    return allowed if study is None else "row"


async def agreed(client: NetworkClient, offer: kinds.Offer) -> kinds.Offer:
    """`offer` with its named columns, if it has any, in the session's order."""
    if not offer.names or client.terms.plan.dim % len(offer.names):
        return offer  # a wrong size gets its own error, and must not name the session's columns
    return aligned(offer, await client.name_columns(offer.names))
