"""`cordp.Client`, which contributes any kind of data, and `cordp.Trustee`, which holds none."""

import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self, Unpack

from cordp import kinds
from cordp.inputs.request import Reading, ReadOptions
from cordp.kinds.alignment import aligned
from cordp_client.client import NetworkClient
from cordp_client.endpoint import Endpoint
from cordp_client.participant import Contribution
from cordp_client.policy import Guarantee, Limits, OptIn
from cordp_client.stages import Staged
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

    The client recomputes the guarantee itself, and raises PrivacyError before any upload if a plan,
    a roster or a trustee is outside its limits.

    Args:
        address: The server's HOST:PORT.
        id: This client's name, unique in the session. A study knows it as `site()`.
        max_epsilon: The most ε to spend: in this session, or with `state` over all sessions.
        max_delta: The δ at which that limit holds.
        min_colluders: The fewest colluding clients that a plan must withstand. With `trustees` it
            counts trustees, and 0 stands for the most that are fewer than half, and at least 1.
        random_placement: Accepts a plan that is private only if the server shuffles honestly.
        max_dim: The longest vector to accept.
        max_degree: The most neighbours, or trustees, to share noise with.
        allow_adjacency: Also accepts this weaker guarantee: "zero-out" or "row". With "row", a
            table is taken as rows whatever the server announces.
        study: This site's own copy of the session's `cordp.Study`, or the path of its file. To
            hold a study is to accept its adjacency.
        buffers: Names or patterns of a model's arrays that are left out of the average.
        state: A directory for the privacy ledger, and for what resumes a session after a crash.
        identity: The path of this client's key from `cordp keygen`, for a session with members.
        members: The path of a members file. Only rosters of those clients are accepted.
        trustees: The path of a trustees file. A session with trustees is refused without it, and
            any other session is refused with it.
        ca: Uses TLS, and trusts the PEM certificate at this path.
        tls: Uses TLS, and trusts the public certificate authorities.
        server_name: The name on the server's certificate, if it is not HOST.
        insecure: Allows plaintext to an address that is not loopback.
        retry_for: Seconds to keep trying a server that is away.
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
        trustees: PathLike | None = None,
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
        self._id, self._study, self._buffers = id, kinds.as_study(study), buffers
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
            endpoint,
            id,
            limits,
            state=state,
            identity=identity,
            members=members,
            trustees=trustees,
            vet=self._vet,
        )
        self._allowed = limits.allow_adjacency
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
        """What this client verified for its latest roster or the trustees; None until then."""
        seat = self._client.membership.seat
        return None if seat is None else seat.guarantee

    async def contribute(self, data: Any, **reading: Unpack[Reading]) -> Result:
        """Clips, noises and uploads `data` for one round, and returns that round's result.

        `data` is an array, or a list or mapping of arrays, and the estimate has its structure. For
        a study, or if the server announced columns, it is a data frame or maps names to values.
        It may then be a file's path too. The keywords say how to read it, as for `Study.read`.
        For a study with `adjacency` it is one person's record, as a dict, or a list of them.

        If a crash or a cancellation interrupted a round, this call finishes that one, with the
        bytes already made for it, and `data` is not sent.

        For a study in stages, one call goes through all the stages that are left, and returns the
        last result, with the statistics. It refuses a table that differs from the one that this
        client gave an earlier stage.

        If a round is lost with a trustee, it is spent, and `data` goes into the next one. If there
        is no next one, this raises RefusedError, or SessionError if no round has a result.

        If rounds follow the clock, this is `submit` and then `result`. That comes once the period
        has closed, which is the server's `late` after its end, so use `submit` to be in every one.
        """
        offer = self._kind.offer(data, ReadOptions(**reading))
        if offer.draw_after is None:
            return await self._take_part(offer)
        self._warn(offer.warnings)
        *earlier, last = await self._client.contribute_in_stages(offer.draw_after)
        return kinds.after(self._kind, earlier).answer(last)

    async def contribute_rows(self, rows: Any, *, count: int | None = None) -> Result:
        """Samples, clips and sums this client's rows for one round, under row adjacency.

        `rows` is a matrix of all of them. Or it is a function, which gets the sampled indices
        among `count` rows and returns one vector for each, made from that row alone.
        """
        return await self._take_part(self._offer_rows(rows, count))

    async def submit(self, data: Any, **reading: Unpack[Reading]) -> int:
        """With trustees: uploads `data` for the open round, and returns that round's number.

        It returns once the server has stored the upload, and the client may then leave. If no
        round is open yet, it waits for one, and after `retry_for` seconds logs a warning that says
        why. `result` gives the outcome later.

        A round takes one upload from a client. If it has this client's already, or if an earlier
        call was interrupted, the bytes that were made then stand, and `data` is not sent. That
        takes `state`: without it only the server's word stops a second upload, and a warning says
        so.

        If rounds follow the clock, the round is the present period by this machine's clock. If that
        is full or has closed, this raises RefusedError. An upload that an interrupted call left for
        an earlier period is sent first.
        """
        if self._sums_rows:
            raise InputError("the session's guarantee is for rows; use submit_rows")
        offer = await self._agreed(self._kind.offer(data, ReadOptions(**reading)))
        return await self._submit(offer, offer.draw_after or offer.draw())

    async def submit_rows(self, rows: Any, *, count: int | None = None) -> int:
        """As `submit`, for the rows that `contribute_rows` takes."""
        offer = await self._agreed(self._offer_rows(rows, count))
        return await self._submit(offer, offer.draw())

    async def result(self, round: int) -> Result:
        """The result of a round that was missed, or of a later one once it closes.

        It spends no budget. The estimate has the structure last contributed, or else is flat. Of
        a study's stages, only the last has statistics.
        """
        kind, stages = self._kind, self._study.stages if self._study else 1
        if stages == 1:
            return self._present(await self._client.result(round))
        if round != stages:
            return await self._client.result(round)
        *earlier, last = await self._client.stage_results()
        return kinds.after(kind, earlier).answer(last)

    @property
    def _kind(self) -> kinds.Kind:
        forking.check_owner(self._owner, "Client")
        _ = self._client.membership  # raises if the client is not connected
        assert self._chosen is not None
        return self._chosen

    @property
    def _sums_rows(self) -> bool:
        return self._kind.plan.adjacency == "row" and self._study is None

    async def _vet(self, terms: Terms, _: bool) -> None:
        self._chosen = kinds.for_client(
            terms, self._study, self._buffers, site=self._id, allowed=self._allowed
        )
        self._warn([self._chosen.warning])

    def _offer_rows(self, rows: Any, count: int | None) -> kinds.Offer:
        from cordp.kinds.row_sums import AllRows

        if not self._sums_rows:
            raise InputError("this session does not sum plain rows; use contribute")
        return self._kind.offer(AllRows(rows, count))

    async def _take_part(self, offer: kinds.Offer) -> Result:
        offer, result = await self._agreed(offer), None
        while result is None:
            result = await self._try_round(offer, offer.draw())
        return result

    async def _agreed(self, offer: kinds.Offer) -> kinds.Offer:
        self._warn(offer.warnings)
        return await agreed(self._client, offer)

    async def _submit(self, offer: kinds.Offer, drawn: Contribution | Staged) -> int:
        submitted = await self._client.submit(drawn, offer.layout)
        self._restore = offer.restore
        return submitted.round

    async def _try_round(self, offer: kinds.Offer, drawn: Contribution) -> Result | None:
        """The round's result; or None if it had none, and the next needs a fresh sample."""
        try:
            result = await self._client.contribute(drawn, offer.layout)
        except EmptyRoundError as empty:
            if empty.round == self.plan.rounds or self._client.terms.periods is not None:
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


class Trustee:
    """One trustee of a session. Entering it checks the server's plan and joins; then call `run`.

    A trustee holds no data. Once in each round it cancels the noise that it shares with the clients
    who uploaded, and adds some of its own. It may be stopped at any point, and a new one with the
    same `state` goes on from there.

    Args:
        address: The server's HOST:PORT.
        id: This trustee's name in the trustees file.
        identity: The path of its key from `cordp keygen`.
        trustees: The path of the trustees file, which every party holds.
        state: A directory for the session's key and the latest answer. It must never be copied or
            restored from a backup, since two answers for one round would reveal the shared noise.
        max_epsilon: The largest ε of a plan to take part in.
        max_delta: The largest δ of a plan to take part in.
        min_colluders: The fewest colluding trustees that a plan must withstand. 0 stands for the
            most that are fewer than half, and at least 1.
        max_dim: The longest vector to accept.
        max_degree: The most trustees to accept.
        allow_adjacency: Also accepts this weaker guarantee: "zero-out" or "row". A session that
            runs a study needs none, as each client accepts its adjacency by holding it.
        ca: Uses TLS, and trusts the PEM certificate at this path.
        tls: Uses TLS, and trusts the public certificate authorities.
        server_name: The name on the server's certificate, if it is not HOST.
        insecure: Allows plaintext to an address that is not loopback.
        retry_for: Seconds to keep trying a server that is away.
    """

    def __init__(
        self,
        address: str,
        *,
        id: str,
        identity: PathLike,
        trustees: PathLike,
        state: PathLike,
        max_epsilon: float = Limits.max_epsilon,
        max_delta: float = Limits.max_delta,
        min_colluders: int = Limits.min_colluders,
        max_dim: int = Limits.max_dim,
        max_degree: int = Limits.max_degree,
        allow_adjacency: OptIn | None = None,
        ca: PathLike | None = None,
        tls: bool = False,
        server_name: str | None = None,
        insecure: bool = False,
        retry_for: float = Endpoint.retry_for,
    ) -> None:
        from cordp_client.trustee_client import NetworkTrustee

        if not isinstance(state, str | os.PathLike):
            raise ConfigError("a trustee needs `state`, a directory in which to keep its answers")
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
            max_dim=max_dim,
            max_degree=max_degree,
            allow_adjacency=allow_adjacency,
        )
        self._trustee = NetworkTrustee(
            endpoint, id, limits, identity=identity, trustees=trustees, state=state
        )
        self._owner = os.getpid()

    async def __aenter__(self) -> Self:
        self._owner = os.getpid()
        await self._trustee.__aenter__()
        return self

    async def __aexit__(self, *_: object) -> None:
        forking.end_child_of(self._owner)
        await self._trustee.__aexit__()

    @property
    def plan(self) -> Plan:
        """The plan that the server announced."""
        return self._trustee.terms.plan

    @property
    def guarantee(self) -> Guarantee:
        """What this trustee verified that the plan gives each client."""
        return self._trustee.guarantee

    async def run(self) -> None:
        """Answers each round, and returns when the session is over and its key is erased.

        Raises PrivacyError if the server asks for an answer that could leak a client's data.
        """
        forking.check_owner(self._owner, "Trustee")
        await self._trustee.run()


def opt_in(allowed: OptIn | None, study: "Study | None") -> OptIn | None:
    """The weaker adjacency that a client accepts. To hold a study is to accept the study's."""
    if study is None:
        return allowed
    if allowed not in (None, adjacency := study.adjacency):
        raise ConfigError(
            f"a study has {adjacency} adjacency, which contradicts allowing {allowed}"
        )
    return None if adjacency == "replace" else adjacency


async def agreed(client: NetworkClient, offer: kinds.Offer) -> kinds.Offer:
    """`offer` with its named columns, if it has any, in the session's order."""
    if not offer.names or client.terms.plan.dim % len(offer.names):
        return offer  # a wrong size gets its own error, and must not name the session's columns
    return aligned(offer, await client.name_columns(offer.names))
