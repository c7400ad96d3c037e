"""A client over gRPC, for flat vectors: connects, checks the terms, joins and stays joined."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Self

from cordp_client.connection import Connection
from cordp_client.endpoint import Endpoint
from cordp_client.membership import Membership
from cordp_client.participant import Contribution, Participant, check_contribution
from cordp_client.policy import Limits
from cordp_client.state import ClientState, Outbox
from cordp_common.errors import (
    ConfigError,
    EmptyRoundError,
    InputError,
    Reason,
    RefusedError,
    SessionError,
)
from cordp_common.files import PathLike
from cordp_common.limits import id_fault, whole
from cordp_common.masking import encoding
from cordp_common.masking.identity import Identity, Members
from cordp_common.masking.keys import KeyPair
from cordp_common.masking.rows import RowTotal
from cordp_common.transport.messages import Enrolment, Result, Terms
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_common.transport.schema import Layout, layout_size

log = logging.getLogger("cordp.client")

_JOIN_SECONDS_WHEN_LEAVING = 1.0


class NetworkClient:
    """An async context manager that joins on entry.

    `vet` first gets the terms and whether the session is resumed. It may raise, to take no seat.
    """

    def __init__(
        self,
        endpoint: Endpoint,
        client_id: str,
        limits: Limits,
        *,
        state: PathLike | None = None,
        identity: PathLike | None = None,
        members: PathLike | None = None,
        vet: Callable[[Terms, bool], Awaitable[None]] | None = None,
    ) -> None:
        if fault := id_fault(client_id):
            raise ConfigError(fault)
        if members is not None and identity is None:
            raise ConfigError("--members needs --identity: members check each other's signatures")
        self._identity = None if identity is None else Identity.load(Path(identity))
        self._members = None if members is None else Members.load(Path(members))
        if self._members and self._identity and not self._members.lists(client_id, self._identity):
            raise ConfigError(f"{members} does not list {client_id!r} with the key in {identity}")
        self._endpoint, self._id, self._limits = endpoint, client_id, limits
        self._directory, self._vet = None if state is None else Path(state), vet
        self._joining: tuple[asyncio.Task[None], pb.Credentials] | None = None
        self._membership: Membership | None = None
        self._exit: AsyncExitStack | None = None
        self._turn = asyncio.Lock()

    async def __aenter__(self) -> Self:
        if self._exit is not None:
            raise ConfigError("a client connects once; make a new one, with `state` to resume")
        async with AsyncExitStack() as stack:
            self._state = ClientState(self._directory)
            stack.callback(self._state.close)
            self._connection = Connection(self._endpoint)
            stack.push_async_callback(self._connection.close)
            stack.push_async_callback(self._free_seat)
            stack.push_async_callback(self._leave)
            await self._join(await self._connection.describe())
            self._exit = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._exit is not None:
            await self._exit.aclose()

    @property
    def membership(self) -> Membership:
        if self._membership is None:
            raise ConfigError("the client is not connected: use it in a `with` block")
        return self._membership

    @property
    def terms(self) -> Terms:
        return self.membership.participant.terms

    async def contribute(
        self, data: Contribution, layout: Layout = (), round: int | None = None
    ) -> Result:
        """Takes part in the next round that has a result, and returns it.

        With `round`, it takes part in that round or in none, and returns that round's result. It
        raises EmptyRoundError if there was no upload in `round`, or in a round that used up a
        sampled total.
        """
        plan = self.terms.plan
        if layout and layout_size(layout) != plan.dim:
            await self._name_odd_array(layout)
        check_contribution(data, plan)
        if not isinstance(data, RowTotal):
            data = data.copy()  # the caller must not be able to change it once it is clipped
            if encoding.is_outside(data, plan.clip):
                log.warning(
                    "the input is longer than the clip radius %g, and is scaled down", plan.clip
                )
        if round is not None:
            whole("round", round, 1, plan.rounds)
        async with self._turn:
            result = await self._take_part(data, layout, round)
        if not result.counted:
            log.warning("round %d closed without this client's upload", result.round)
        return result

    async def declare(self, layout: Layout) -> Layout:
        """The session's layout, which becomes `layout` if it has none. It spends no budget."""
        return await self.membership.schema.declare(layout)

    async def name_columns(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """The names of the session's columns, which become `names` if it has none."""
        try:
            return await self.membership.schema.name_columns(names)
        except RefusedError as refusal:
            if refusal.reason is not Reason.WRONG_SESSION:
                raise
        await self._rejoin()
        return await self.membership.schema.name_columns(names)

    async def result(self, number: int) -> Result:
        """The result of any round that the server still keeps. It spends no budget."""
        return await self.membership.result(whole("round", number, 1, self.terms.plan.rounds))

    async def _name_odd_array(self, layout: Layout) -> None:
        """Raises InputError for a structure of the wrong size, if the session's shows why."""
        try:
            with suppress(RefusedError):  # the session has no structure yet
                await self.membership.schema.check(layout)
        except InputError as error:
            sizes = f"{layout_size(layout)} values, but the plan's dim is {self.terms.plan.dim}"
            raise InputError(f"{error}; the input has {sizes}") from None

    async def _take_part(self, data: Contribution, layout: Layout, number: int | None) -> Result:
        while True:
            try:
                if number is None:
                    return await self.membership.contribute(data, layout)
                return await self.membership.contribute_to(number, data, layout)
            except EmptyRoundError as empty:
                if number is not None or self.terms.plan.sample_rate < 1:
                    raise
                log.warning("%s; offering the same data to the next round", empty)
            except RefusedError as refusal:
                if refusal.reason is not Reason.WRONG_SESSION:
                    raise
                await self._rejoin()

    async def _join(self, terms: Terms) -> None:
        self._limits.verify(terms.plan)
        if self._vet is not None:
            await self._vet(terms, terms.session_id.hex() in self._state.sessions)
        record = self._state.begin(terms, self._id, self._limits)
        keys = KeyPair(bytes.fromhex(record.private_key))
        credentials = pb.Credentials(
            session_id=terms.session_id, client_id=self._id, token=bytes.fromhex(record.token)
        )
        enrolment = Enrolment(self._id, keys.public_key)
        if self._identity is not None:
            enrolment = self._identity.enrol(
                terms.session_id, self._id, keys.public_key, self._members
            )
        if not record.last_round:  # having spent a round, it has joined
            request = pb.JoinRequest(
                credentials=credentials,
                public_key=enrolment.public_key,
                signature=enrolment.signature,
                pin=enrolment.pin,
            )
            self._joining = asyncio.create_task(self._connection.join(request)), credentials
            await asyncio.shield(self._joining[0])  # so that a Leave cannot overtake it
        participant = Participant(
            terms,
            self._id,
            keys,
            self._limits,
            members=self._members,
            spent=record.last_round,
            roster=bytes.fromhex(record.roster),
        )
        self._outbox = Outbox(participant, self._state, self._limits, self._directory)
        joined = Membership(participant, credentials, self._connection, self._outbox, self._members)
        self._membership, self._follower = joined, asyncio.create_task(joined.follow())
        await joined.progress.changes.until(lambda: joined.status or joined.progress.error)
        log.debug("joined", extra={"client": self._id})

    async def _rejoin(self) -> None:
        """Joins a server that restarted without state, if that costs no more than was agreed."""
        old, new = self.terms, await self._connection.describe()
        is_same_offer = replace(new, session_id=old.session_id) == old
        if self.membership.participant.spent or not is_same_offer or new == old:
            raise SessionError("the server lost the session; with --state it could have resumed")
        await self._leave()
        await self._join(new)

    async def _leave(self) -> None:
        if self._membership is not None:
            self._membership.progress.fail(SessionError("the client is closed"))
            self._follower.cancel()
            await asyncio.wait([self._follower])
            await self._outbox.close()

    async def _free_seat(self) -> None:
        """Gives back an id that was never used, and that no state could come back to."""
        if self._joining is None:
            return
        joining, credentials = self._joining
        try:
            if self._directory is not None or (self._membership and self._membership.is_bound):
                return
            await asyncio.wait([joining], timeout=_JOIN_SECONDS_WHEN_LEAVING)
            if not joining.done() or (not joining.cancelled() and joining.exception() is None):
                await self._connection.leave(credentials)
        finally:
            joining.cancel()
