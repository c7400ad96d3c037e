"""A client over gRPC, for flat vectors: connects, checks the terms, joins and stays joined."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager, AsyncExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Self, TypeVar

from cordp_client.by_the_clock import ClockMembership
from cordp_client.connection import Connection
from cordp_client.endpoint import Endpoint
from cordp_client.membership import Membership, RosterMembership, TrusteeMembership
from cordp_client.participant import (
    Contribution,
    Participant,
    TrusteeParticipant,
    check_contribution,
)
from cordp_client.policy import Limits, check_trustees
from cordp_client.stages import Staged, left_out
from cordp_client.state import ClientState, Outbox, SessionRecord
from cordp_client.waiting import reminding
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
from cordp_common.masking.algorithms import check_algorithms
from cordp_common.masking.binding import caller_claim, load_trustees
from cordp_common.masking.identity import Identity, Members
from cordp_common.masking.keys import KeyPair
from cordp_common.masking.rows import RowTotal
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Enrolment, Result, Terms
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_common.transport.schema import Layout, layout_size

log = logging.getLogger("cordp.client")

T = TypeVar("T")

_JOIN_SECONDS_WHEN_LEAVING = 1.0


class Submitted(NamedTuple):
    """The round for which the server has stored a client's upload."""

    round: int
    already: bool
    """Whether that upload was made earlier, so that the data just given was not used."""


class NetworkClient:
    """An async context manager that joins on entry.

    `vet` first gets the terms and whether the session is resumed. It may raise, to take no seat.
    If it returns a site's table for a study in stages, a table that has changed is refused before
    the server learns who has called.
    """

    def __init__(
        self,
        endpoint: Endpoint,
        client_id: str,
        limits: Limits,
        *,
        state: PathLike | None = None,
        identity: PathLike | Identity | None = None,
        members: PathLike | None = None,
        trustees: PathLike | Members | None = None,
        vet: Callable[[Terms, bool], Awaitable[Staged | None]] | None = None,
    ) -> None:
        if fault := id_fault(client_id):
            raise ConfigError(fault)
        check_algorithms()
        if members is not None and identity is None:
            raise ConfigError("--members needs --identity: members check each other's signatures")
        self._identity = None if identity is None else as_identity(identity)
        self._members = None if members is None else Members.load(Path(members))
        if self._members and self._identity and not self._members.lists(client_id, self._identity):
            raise ConfigError(f"{members} does not list {client_id!r} with the key in {identity}")
        self._trustees = None if trustees is None else as_trustees(trustees)
        self._endpoint, self._id, self._limits = endpoint, client_id, limits
        self._directory, self._vet = None if state is None else Path(state), vet
        self._joining: tuple[asyncio.Task[None], pb.Credentials] | None = None
        self._membership: Membership | None = None
        self._exit: AsyncExitStack | None = None
        self._turn = asyncio.Lock()
        self._stages: dict[int, Result | None] = {}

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
        raises EmptyRoundError if `round` has none, or a round that used up a sampled total, or the
        last round with trustees. By the clock, the round is the present period, and never another.
        """
        if not isinstance(membership := self.membership, ClockMembership):
            result = await self._contribute(data, layout, round)
        else:
            assert round is None
            await membership.move_on()
            number, _ = await self._submit(data, layout, None)
            membership = self.membership  # a server that restarted may have another session
            assert isinstance(membership, ClockMembership)
            with self._reminding():  # without the turn, so that later periods can have uploads
                result = await membership.conclude(number)
        if not result.counted:
            log.warning("round %d closed without this client's upload", result.round)
        return result

    async def contribute_in_stages(self, staged: Staged) -> list[Result]:
        """Takes part in every stage, from wherever it had got to. Gives the results that there are.

        Raises SessionError if the first of them is without this site, as it then has no part.
        """
        stages, is_in = self.terms.plan.rounds, True
        for number in range(1, stages + 1):
            if number >= self.membership.participant.spent:
                await self._take_stage(number, staged)
            results = await self.results_before(number + 1)
            if results and not results[0].counted:
                raise left_out(results[0].round)
            if is_in and results and not results[-1].counted:
                is_in = False
                log.warning("%s; it waits for their result", left_out(results[-1].round))
        return await self.stage_results()

    async def results_before(self, number: int) -> list[Result]:
        """The results of those stages before this one that have any. Each is fetched once."""
        for earlier in range(1, number):
            if earlier not in self._stages:
                # A client that will leave must not follow the session, or the server waits for it.
                is_closed = earlier <= self.membership.progress.closed
                fetch = self.membership.results.get if is_closed else self.result
                self._stages[earlier] = await _unless_empty(fetch(earlier))
        return [result for earlier in range(1, number) if (result := self._stages[earlier])]

    async def stage_results(self) -> list[Result]:
        """The results that a study's figures come from, once its last stage has closed."""
        if not (results := await self.results_before(self.terms.plan.rounds + 1)):
            raise SessionError("no stage of the study has a result")
        return results

    async def submit(
        self, data: Contribution | Staged, layout: Layout = (), *, patience: float | None = None
    ) -> Submitted:
        """With trustees: uploads for the open round, and returns once that is stored.

        If no round takes uploads, it waits for one: for `patience` seconds, if that is given.
        """
        if self._trustees is None:
            raise ConfigError("only a client with trustees may leave before its round closes")
        if self._directory is None and not self.membership.participant.spent:
            log.warning(
                "this client has no `state`, so if it is run again, only the server's word stops a "
                "second upload for one round, which would cost more privacy than was agreed; pass "
                "`state`, a directory that is kept"
            )
        return await self._submit(data, layout, patience)

    async def declare(self, layout: Layout) -> Layout:
        """The session's layout, which becomes `layout` if it has none. It spends no budget."""
        return await self.membership.schema.declare(layout)

    async def name_columns(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """The names of the session's columns, which become `names` if it has none."""
        return await self._rejoining(lambda: self.membership.schema.name_columns(names))

    async def result(self, number: int) -> Result:
        """The result of any round that the server still keeps. It spends no budget."""
        whole("round", number, 1, self.terms.plan.rounds)
        with self._reminding():
            return await self.membership.result(int(number))

    def _reminding(self) -> AbstractContextManager[None]:
        return reminding(log, lambda: self.membership.awaited, self._endpoint.retry_for)

    async def _submit(
        self, data: Contribution | Staged, layout: Layout, patience: float | None
    ) -> Submitted:
        async def attempt() -> Submitted:
            membership = self.membership
            assert isinstance(membership, TrusteeMembership)
            number, drawn = await membership.open_round(patience), data
            is_spent = membership.participant.spent >= number
            if isinstance(drawn, Staged):
                drawn = await self._draw(number, drawn, await self._stages_with_this_site(number))
            await membership.submit(number, await self._checked(drawn, layout), layout)
            return Submitted(number, already=is_spent)

        async with self._turn:
            with self._reminding():
                return await self._rejoining(attempt)

    async def _contribute(self, data: Contribution, layout: Layout, number: int | None) -> Result:
        data = await self._checked(data, layout)
        if number is not None:
            whole("round", number, 1, self.terms.plan.rounds)
        async with self._turn:
            with self._reminding():
                return await self._take_part(data, layout, number)

    async def _stages_with_this_site(self, number: int) -> list[Result]:
        """As `results_before`, but raises SessionError if one of them lacks this site."""
        if number > 1 and not self.membership.participant.spent:
            raise left_out(1)
        results = await self.results_before(number)
        for result in results:
            if not result.counted:
                raise left_out(result.round)
        return results

    async def _take_stage(self, number: int, staged: Staged) -> None:
        data = await self._draw(number, staged, await self.results_before(number))
        self._stages[number] = result = await _unless_empty(self._contribute(data, (), number))
        stages = self.terms.plan.rounds
        if result is None:
            log.warning("stage %d of %d has no result, so every site skips it", number, stages)
        else:
            log.info("stage %d of %d is over", number, stages)

    async def _draw(self, number: int, staged: Staged, earlier: list[Result]) -> Contribution:
        if self.terms.periods is not None:
            raise SessionError(
                "the server's rounds follow the clock, which a study's stages cannot"
            )
        if number > self.membership.participant.spent:
            self._state.hold_table(self.terms.session_id, staged.table_digest)
        return await asyncio.to_thread(staged, earlier)

    async def _checked(self, data: Contribution, layout: Layout) -> Contribution:
        if layout and layout_size(layout) != self.terms.plan.dim:
            await self._name_odd_array(layout)
        return checked(data, self.terms.plan)

    async def _name_odd_array(self, layout: Layout) -> None:
        """Raises InputError for a structure of the wrong size, if the session's shows why."""
        try:
            with suppress(RefusedError):  # the session has no structure yet
                await self.membership.schema.check(layout)
        except InputError as error:
            sizes = f"{layout_size(layout)} values, but the plan's dim is {self.terms.plan.dim}"
            raise InputError(f"{error}; the input has {sizes}") from None

    async def _take_part(self, data: Contribution, layout: Layout, number: int | None) -> Result:
        if number is not None:
            return await self._rejoining(
                lambda: self.membership.contribute_to(number, data, layout)
            )
        while True:
            try:
                return await self._rejoining(lambda: self.membership.contribute(data, layout))
            except EmptyRoundError as empty:
                if self.terms.plan.sample_rate < 1 or empty.round == self.terms.plan.rounds:
                    raise
                log.warning("%s; offering the same data to the next round", empty)

    async def _rejoining(self, attempt: Callable[[], Awaitable[T]]) -> T:
        """Tries again in the new session, if the server has started one in place of the old."""
        while True:
            try:
                return await attempt()
            except RefusedError as refusal:
                if refusal.reason is not Reason.WRONG_SESSION:
                    raise
            await self._rejoin()

    async def _join(self, terms: Terms) -> None:
        check_trustees(terms.plan, self._trustees)
        self._limits.verify(terms.plan)
        staged = None
        if self._vet is not None:
            staged = await self._vet(terms, terms.session_id.hex() in self._state.sessions)
        record = self._state.begin(terms, self._id, self._limits)
        if staged is not None:
            self._state.hold_table(terms.session_id, staged.table_digest)
        if self._trustees is None:
            joined = await self._join_roster(terms, record)
        else:
            joined = await self._meet_trustees(terms, record, self._trustees)
        self._membership, self._follower = joined, asyncio.create_task(joined.follow())
        self._stages = {}
        with self._reminding():
            await joined.progress.changes.until(lambda: joined.status or joined.progress.error)
        log.debug("joined", extra={"client": self._id})

    async def _meet_trustees(
        self, terms: Terms, record: SessionRecord, trustees: Members
    ) -> Membership:
        """There is no Join: the server learns of this client from its upload."""
        identity, session_id = self._identity, terms.session_id
        participant = TrusteeParticipant(
            terms, self._id, trustees, self._limits, identity=identity, spent=record.last_round
        )
        credentials = pb.Credentials(session_id=session_id, client_id=self._id, knows_panels=True)
        if identity is not None:
            credentials.token = identity.sign(caller_claim(session_id, self._id, is_trustee=False))
        self._outbox = Outbox(participant, self._state, self._limits, self._directory)
        kind = TrusteeMembership if terms.periods is None else ClockMembership
        joined = kind(participant, credentials, self._connection, self._outbox)
        await joined.poll()
        return joined

    async def _join_roster(self, terms: Terms, record: SessionRecord) -> Membership:
        keys = KeyPair(bytes.fromhex(record.private_key))
        credentials = pb.Credentials(
            session_id=terms.session_id,
            client_id=self._id,
            token=bytes.fromhex(record.token),
            knows_panels=True,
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
        return RosterMembership(
            participant, credentials, self._connection, self._outbox, self._members
        )

    async def _rejoin(self) -> None:
        """Joins a server that restarted without state, if that costs no more than was agreed."""
        old, new = self.terms, await self._connection.describe()
        check_fresh_start(old, new, self.membership.participant.spent)
        await self._leave()
        await self._join(new)

    async def _leave(self) -> None:
        if self._membership is not None:
            self._membership.progress.fail(SessionError("the client is closed"))
            self._follower.cancel()
            await asyncio.wait([self._follower])
            await self._outbox.close()

    async def _free_seat(self) -> None:
        """Gives the id back, unless the client has used it, or keeps state to return with."""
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


def as_identity(identity: PathLike | Identity) -> Identity:
    return identity if isinstance(identity, Identity) else Identity.load(Path(identity))


def as_trustees(trustees: PathLike | Members) -> Members:
    return trustees if isinstance(trustees, Members) else load_trustees(trustees)


def checked(data: Contribution, plan: Plan) -> Contribution:
    """`data` as it will be sealed, if the plan is made for it. Warns if it will be clipped."""
    check_contribution(data, plan)
    if isinstance(data, RowTotal):
        return data
    if encoding.is_outside(data, plan.clip):
        log.warning("the input is longer than the clip radius %g, and is scaled down", plan.clip)
    return data.copy()  # the caller must not be able to change it once it is clipped


async def _unless_empty(result: Awaitable[Result]) -> Result | None:
    try:
        return await result
    except EmptyRoundError:
        return None


def check_fresh_start(old: Terms, new: Terms, spent: int) -> None:
    """Refuses a server's new session, unless it repeats the offer of one that was never used."""
    if spent or new == old or replace(new, session_id=old.session_id) != old:
        raise SessionError("the server lost the session; with --state it could have resumed")
