"""A trustee over gRPC, and the state that keeps it from answering any round twice."""

import asyncio
import json
import logging
import math
import os
from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager, AsyncExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from threading import Event
from typing import Self

from cordp_client import replies, waiting
from cordp_client.client import as_identity, as_trustees, check_fresh_start
from cordp_client.connection import Connection, steps
from cordp_client.endpoint import Endpoint
from cordp_client.policy import Guarantee, Limits, check_trustees
from cordp_client.trustee import Trustee
from cordp_client.workers import add_on_every_core
from cordp_common.errors import (
    ConfigError,
    PrivacyError,
    Reason,
    RefusedError,
    SessionError,
    StateError,
)
from cordp_common.files import PathLike
from cordp_common.limits import RETRY_FOR
from cordp_common.masking.binding import Binding, caller_claim
from cordp_common.masking.identity import Identity, Members
from cordp_common.masking.keys import KEY_BYTES, KeyPair
from cordp_common.periods import duration_text, moment, time_text
from cordp_common.store import Store
from cordp_common.transport import wire
from cordp_common.transport.messages import Enrolment, Terms, Upload
from cordp_common.transport.rpc import cordp_pb2 as pb

log = logging.getLogger("cordp.trustee")


@dataclass(frozen=True, kw_only=True)
class TrusteeRecord:
    """A trustee's entry for one session. Bytes are in hexadecimal."""

    session_id: str
    trustee_id: str
    binding: str
    """The digest of the session, its plan, its periods and the trustees file."""
    public_key: str
    private_key: str = field(repr=False)
    """Empty once it is erased."""
    answered: int = 0
    list_digest: str = ""


class TrusteeState:
    """Each session's key and latest answer. They are stored together, so they are lost together.

    Every change reads the record again inside its transaction, so no round is answered twice even
    if a second process gets past the lock. Without a directory it ends with the object.
    """

    def __init__(self, directory: PathLike | None) -> None:
        self._store = Store(directory, "trustee")

    def begin(self, session_id: bytes, trustee_id: str, binding: bytes) -> TrusteeRecord:
        """The session's record. A new one has a fresh key, which is stored before it is shown."""
        with self._store.transaction():
            if (record := self._stored(session_id.hex())) is None:
                key = os.urandom(KEY_BYTES)
                record = TrusteeRecord(
                    session_id=session_id.hex(),
                    trustee_id=trustee_id,
                    binding=binding.hex(),
                    public_key=KeyPair(key).public_key.hex(),
                    private_key=key.hex(),
                )
                self._save(record)
        if record.trustee_id != trustee_id:
            raise StateError(f"this state joined the session as trustee {record.trustee_id!r}")
        if record.binding != binding.hex():
            raise PrivacyError(
                "the periods, the plan or the trustees file has changed since this trustee joined "
                "the session"
            )
        return record

    def latest(self, record: TrusteeRecord) -> Upload | None:
        """The latest answer, if there has been one."""
        if not record.answered:
            return None
        if (payload := self._store.get("answer", record.session_id)) is None:
            raise self._store.damaged("the trustee's latest answer is missing")
        digest = bytes.fromhex(record.list_digest)
        return Upload(round=record.answered, session_digest=digest, payload=payload)

    def keep(self, record: TrusteeRecord, answer: Upload, *, last: bool) -> TrusteeRecord:
        """Stores an answer; send nothing until this returns. With the `last` it erases the key."""
        with self._store.transaction():
            record = self._stored(record.session_id) or record
            if answer.round <= record.answered or not record.private_key:
                raise PrivacyError(f"round {answer.round} is answered already")
            record = replace(
                record,
                answered=answer.round,
                list_digest=answer.session_digest.hex(),
                private_key="" if last else record.private_key,
            )
            self._save(record, answer)
        return record

    def erase_key(self, record: TrusteeRecord) -> TrusteeRecord:
        with self._store.transaction():
            record = self._stored(record.session_id) or record
            if record.private_key:
                self._save(record := replace(record, private_key=""))
        return record

    def end(self, session_id: str) -> None:
        """Erases the key of a session that is over, if there is one."""
        if record := self._stored(session_id):
            self.erase_key(record)

    def forget(self, record: TrusteeRecord) -> None:
        """Drops a record and its key, unless that key has answered or has been erased."""
        with self._store.transaction():
            is_unused = record.private_key and not record.answered
            if is_unused and self._stored(record.session_id) == record:
                self._store.write({}, delete=[("session", record.session_id)])

    def close(self) -> None:
        self._store.close()

    def _stored(self, name: str) -> TrusteeRecord | None:
        value = self._store.get("session", name)
        return None if value is None else TrusteeRecord(**json.loads(value))

    def _save(self, record: TrusteeRecord, answer: Upload | None = None) -> None:
        entries = {("session", record.session_id): json.dumps(vars(record)).encode()}
        if answer is not None:
            entries["answer", record.session_id] = answer.payload
        self._store.write(entries)


class NetworkTrustee:
    """An async context manager that checks the terms and joins on entry. `run` then answers.

    Only a simulation may leave `state` None. `vet` first gets the terms, and may raise.
    """

    def __init__(
        self,
        endpoint: Endpoint,
        trustee_id: str,
        limits: Limits,
        *,
        identity: PathLike | Identity,
        trustees: PathLike | Members,
        state: PathLike | None,
        vet: Callable[[Terms], None] = lambda _: None,
    ) -> None:
        self._identity, self._trustees = as_identity(identity), as_trustees(trustees)
        if not self._trustees.lists(trustee_id, self._identity):
            raise ConfigError(f"{trustees} does not list {trustee_id!r} with the key in {identity}")
        self._endpoint, self._id, self._limits = endpoint, trustee_id, limits
        self._directory, self._vet = state, vet
        self._joined: Trustee | None = None
        self._exit: AsyncExitStack | None = None
        self._turn = asyncio.Lock()
        self._is_closed = False
        self._is_done = False
        """Whether the server has stored this trustee's last answer."""

    async def __aenter__(self) -> Self:
        if self._exit is not None:
            raise ConfigError("a trustee connects once; make a new one, with the same `state`")
        async with AsyncExitStack() as stack:
            self._state = TrusteeState(self._directory)
            stack.callback(self._state.close)
            self._connection = Connection(self._endpoint)
            stack.push_async_callback(self._connection.close)
            self._begin(await self._connection.describe())
            await self._rejoining(self._join)
            self._exit = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        self._is_closed = True
        if self._exit is not None:
            await self._exit.aclose()

    @property
    def terms(self) -> Terms:
        return self._trustee.terms

    @property
    def guarantee(self) -> Guarantee:
        return self._trustee.guarantee

    async def run(self) -> None:
        """Answers each round's list until the session ends, and leaves no key behind."""
        _ = self._trustee
        if self._is_closed:
            raise SessionError("the trustee is closed")
        async with self._turn:
            await self._rejoining(self._follow)

    @property
    def _trustee(self) -> Trustee:
        if self._joined is None:
            raise ConfigError("the trustee is not connected: use it in an `async with` block")
        return self._joined

    async def _rejoining(self, attempt: Callable[[], Awaitable[None]]) -> None:
        """Tries again in the new session, if the server has started one in place of the old.

        The old one's key is kept: clients may have spent a round on it, and its server may return.
        """
        while True:
            try:
                return await attempt()
            except RefusedError as refusal:
                if refusal.reason is not Reason.WRONG_SESSION:
                    raise
            if self._is_done:  # the next session has taken the address
                return self._erase_key()
            terms = await self._connection.describe()
            check_fresh_start(self.terms, terms, self._record.answered)
            log.warning("the server has another session; this trustee joins that one instead")
            self._begin(terms)

    def _begin(self, terms: Terms) -> None:
        """Checks the terms, and takes up the session's key from the state."""
        self._vet(terms)
        limits, session_id = self._limits, terms.session_id
        adjacency = terms.plan.adjacency
        if terms.study and adjacency != "replace" and limits.allow_adjacency is None:
            limits = replace(limits, allow_adjacency=adjacency)  # clients accept it by holding it
        check_trustees(terms.plan, self._trustees)
        log.info("verified %s", limits.verify(terms.plan))
        if (periods := terms.periods) is not None:
            start, every = time_text(moment(periods.start_ms)), duration_text(periods.every_ms)
            log.info("the rounds follow the clock: one every %s from %s", every, start)
        digest = Binding(terms, self._trustees).digest
        self._record = record = self._state.begin(session_id, self._id, digest)
        self._with_key = partial(
            Trustee, terms, self._id, self._identity, self._trustees, limits=limits
        )
        key = bytes.fromhex(record.private_key) or _unused_key()
        self._joined = self._with_key(key, latest=self._state.latest(record))
        token = self._identity.sign(caller_claim(session_id, self._id, is_trustee=True))
        self._credentials = pb.Credentials(
            session_id=session_id,
            client_id=self._id,
            token=token,
            is_trustee=True,
            knows_panels=True,
        )
        self._has_joined = bool(record.answered or not record.private_key)

    async def _join(self) -> None:
        if self._has_joined:
            return
        signed = self._trustee.enrolment
        request = pb.JoinRequest(
            credentials=self._credentials, public_key=signed.public_key, signature=signed.signature
        )
        try:
            await self._connection.join(request)
        except RefusedError as refusal:
            if refusal.reason is Reason.NOT_A_MEMBER:  # so that it can join with the right file
                self._state.forget(self._record)
                self._joined = None
            raise
        self._has_joined = True

    async def _follow(self) -> None:
        await self._join()
        rounds, status = self.terms.plan.rounds, None
        while (status := await self._news(status)) is not None and status.closed < rounds:
            if _is_due(status):
                await self._answer(status.listed, [*map(wire.trustee_from_wire, status.trustees)])
            self._is_done = self._record.answered == rounds
        self._erase_key()
        log.info("the session is over, and this trustee's key is erased")

    async def _news(self, earlier: pb.Status | None) -> pb.Status | None:
        """The next status that shows progress, or asks for an answer. None as for `_status`."""
        status = earlier

        def awaited() -> str:
            return waiting.awaited(status, self.terms, self._trustees.ids)

        with waiting.reminding(log, awaited, warn_after=math.inf):  # it is idle most of the time
            while (status := await self._status(status)) is not None:
                if earlier is None or steps(status) != steps(earlier) or _is_due(status):
                    break
        if status is not None and self._is_left_out(status) and not self._is_left_out(earlier):
            log.warning(
                "round %d goes on without this trustee, which stands by for a later one",
                status.listed if status.listed > status.closed else status.opened,
            )
        return status

    def _is_left_out(self, status: pb.Status | None) -> bool:
        if status is None or status.opened == status.closed:
            return False
        return all(key.public_key.hex() != self._record.public_key for key in status.trustees)

    async def _status(self, earlier: pb.Status | None) -> pb.Status | None:
        """The next status; or None if the server has gone, with nothing more to ask."""
        try:
            status = await self._connection.status(self._credentials, earlier)
        except SessionError:
            if self._is_done:
                return None
            raise
        if status.failure:
            self._erase_key()
        record, rounds = self._record, self.terms.plan.rounds
        replies.check_polled(status, earlier or pb.Status(), self.terms, record.answered)
        if not record.private_key and record.answered < rounds and status.closed < rounds:
            raise PrivacyError("the server replays a session that has ended for this trustee")
        # The panel may have an earlier key of a trustee that has joined afresh, or none.
        on_panel = (it.public_key for it in status.trustees if it.id == self._id)
        if (status.joined_key or next(on_panel, b"")).hex() not in ("", record.public_key):
            raise SessionError(
                f"the session uses another key for trustee {self._id!r}: is a second one running, "
                "with another --state?"
            )
        return status

    async def _answer(self, number: int, panel: list[Enrolment]) -> None:
        connection, plan, stop = self._connection, self.terms.plan, Event()
        try:
            with _transferring(f"the list of round {number} is on its way"):
                most = KEY_BYTES * plan.clients
                keys = await connection.key_list(self._credentials, number, most)
            count, add = len(keys) // KEY_BYTES, partial(add_on_every_core, stop=stop)
            answer = await asyncio.to_thread(self._trustee.answer, number, keys, add, panel=panel)
            if number != self._record.answered:
                self._record = self._state.keep(self._record, answer, last=number == plan.rounds)
            with _transferring(f"the server has yet to take the answer for round {number}"):
                await connection.submit(self._credentials, answer, b"")
        except RefusedError as refusal:
            if refusal.reason is not Reason.LATE:
                raise
            log.warning("round %d closed without this trustee's answer", number)
            return
        finally:
            stop.set()
        log.info("round %d: answered for %s client(s)", number, f"{count:,}")

    def _erase_key(self) -> None:
        self._record = self._state.erase_key(self._record)
        self._joined = self._with_key(_unused_key(), latest=self._trustee.latest)


def _is_due(status: pb.Status) -> bool:
    """Whether the server waits for this trustee's answer."""
    return status.seated and status.listed > status.closed


def _transferring(awaited: str) -> AbstractContextManager[None]:
    return waiting.reminding(log, lambda: awaited, warn_after=RETRY_FOR)


def _unused_key() -> bytes:
    """Stands in for a key that was erased. The state keeps no answer that is made with it."""
    return os.urandom(KEY_BYTES)
