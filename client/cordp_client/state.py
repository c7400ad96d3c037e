"""What a client must not forget: its keys, its privacy ledger, and the upload in flight."""

import asyncio
import hashlib
import json
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import astuple, dataclass, field, replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from cordp_client import ledger
from cordp_client.ledger import Spending
from cordp_client.participant import Contribution, RoundNoise, Uploader
from cordp_client.policy import Limits
from cordp_common.errors import ConfigError, InputError, PrivacyError, StateError
from cordp_common.eventloop import is_long
from cordp_common.files import PathLike, read_setting
from cordp_common.limits import TOKEN_BYTES
from cordp_common.masking.keys import KEY_BYTES
from cordp_common.planning.accounting import SampledRounds
from cordp_common.planning.budget import Adjacency
from cordp_common.store import Store
from cordp_common.transport.messages import Terms, Upload
from cordp_common.transport.schema import name_key


@dataclass(frozen=True, kw_only=True)
class SessionRecord:
    """One session's entry. Bytes are in hexadecimal."""

    session_id: str
    client_id: str
    started: str
    plan_digest: str
    live: bool
    epsilon: float
    delta: float
    rounds: int
    max_colluders: int
    token: str = field(repr=False)
    private_key: str = field(repr=False)
    roster: str = ""
    last_round: int = 0
    rounds_spent: int = 0
    loss_per_round: float
    placement_delta_per_round: float
    adjacency: Adjacency = "replace"
    sample_rate: float = 1.0
    max_participations: int | None = None
    upload_key: str = ""
    """With trustees, the public key that was made for the latest upload."""
    periods: list[int] | None = None
    """By the clock: the start, a period's length and how late an upload may be, in milliseconds."""

    @property
    def rounds_left(self) -> int:
        """The most rounds that the client can still upload in."""
        allowed = self.max_participations or self.rounds
        return min(self.rounds - self.last_round, allowed - self.rounds_spent)

    def cost(self, rounds: int, unit: Adjacency | None = None) -> Spending:
        """What `rounds` rounds cost in a ledger of this unit, by default the session's own."""
        placement_delta = self.placement_delta_per_round * rounds
        if self.sample_rate < 1 and rounds:
            sampled = SampledRounds(self.sample_rate, self.loss_per_round**-0.5, rounds)
            return Spending(0.0, placement_delta, (sampled,))
        factor = ledger.loss_factor(self.adjacency, unit or self.adjacency)
        return Spending(factor * self.loss_per_round * rounds, placement_delta)

    @property
    def spending(self) -> Spending:
        return self.cost(self.rounds_spent)


class ClientState:
    """The ledger, with each session's secrets. Without a directory it ends with the object.

    Every change reads the records again inside its transaction, so no round is spent twice even
    if a second process gets past the lock.
    """

    def __init__(self, directory: PathLike | None, *, read_only: bool = False) -> None:
        self._store = Store(directory, "client", read_only=read_only)
        self.sessions: dict[str, SessionRecord] = {}
        self._parsed: dict[bytes, SessionRecord] = {}
        self._cleared: object = None
        self._tables: dict[str, bytes] = {}
        try:
            self._load()
        except BaseException:
            self.close()
            raise

    @property
    def unit(self) -> Adjacency:
        """The adjacency that the ledger's total is for, which its spent sessions decide."""
        return ledger.unit_of(record.adjacency for record in self.spent_on)

    @property
    def spending(self) -> Spending:
        """The total over every session, in the ledger's unit."""
        return _total(self.spent_on, self.unit)

    def begin(self, terms: Terms, client_id: str, limits: Limits) -> SessionRecord:
        """The session's record, new or resumed, if the budget covers its remaining rounds."""
        with self._changing():
            record = self.sessions.get(terms.session_id.hex()) or _new_record(terms, client_id)
            if terms.plan.trustees and not record.rounds_spent:  # only an upload takes an id
                record = replace(record, client_id=client_id)
            if record.client_id != client_id:
                raise StateError(f"this state joined the session as {record.client_id!r}")
            if (record.plan_digest, record.live) != (terms.plan.digest.hex(), terms.live):
                raise PrivacyError(
                    "the server changed the plan of a session that this client joined"
                )
            if record.periods != _periods_of(terms):
                raise PrivacyError(
                    "the server changed the periods of a session that this client joined"
                )
            if record.rounds_left:
                self._check_person(terms)
                self._check_budget(record, limits)
            if record != self.sessions.get(record.session_id):
                self._save(record, {})
        return record

    def keep_person(self, person: str | None) -> None:
        """Ties the ledger to the column that identifies people, or with None to single rows.

        Raises PrivacyError if it has been spent on under another, since the total would then hold
        for neither.
        """
        with self._changing():
            ledger.unit_with((it.adjacency for it in self.spent_on), "row")
            kept, wanted = self._store.get("person", ""), _person_key(person)
            if kept == wanted:
                return
            if self.spent_on and (kept is not None or person is not None):
                raise _other_person(kept, wanted)
            self._store.write({("person", ""): wanted})

    def hold_table(self, session_id: bytes, digest: bytes) -> None:
        """Ties a study's stages to one table. Raises InputError for another, once one is spent."""
        record = self.sessions[name := session_id.hex()]
        held = self._tables.get(name) or self._store.get("table", name)
        if held == digest or not record.rounds_left:
            return
        if held and record.rounds_spent:
            raise InputError(
                "this site's data is not what it gave the study's earlier stages, and a mix of the "
                "two would give wrong figures; was the file exported again, or read with other "
                "flags? Nothing more is spent. Run again with the earlier data; if that is gone, "
                "the server's --stage-deadline goes on without this site"
            )
        self._store.write({("table", name): digest})
        self._tables[name] = digest

    def spend(
        self, session_id: bytes, upload: Upload, limits: Limits, names: Sequence[str] = ()
    ) -> None:
        """Charges the upload's round and keeps its bytes. Send nothing until this returns.

        `names` are those of the upload's columns, if the server has yet to agree to them.
        """
        with self._changing():
            record = self.sessions[session_id.hex()]
            if upload.round <= record.last_round:
                raise PrivacyError(f"round {upload.round} is spent already")
            if not record.rounds_left or upload.round > record.rounds:
                raise PrivacyError(
                    f"this client has uploaded in {record.rounds_spent} round(s), and the "
                    "session's budget covers no more"
                )
            self._check_budget(record, limits)
            record = replace(
                record,
                roster=upload.session_digest.hex(),
                last_round=upload.round,
                rounds_spent=record.rounds_spent + 1,
                upload_key=upload.public_key.hex(),
            )
            kept = {("upload", record.session_id): upload.payload}
            if names:
                kept["names", record.session_id] = json.dumps(names).encode()
            self._save(record, kept)

    def pending(self, session_id: bytes) -> Upload | None:
        """The stored upload whose round has not been seen to its end."""
        record = self.sessions[session_id.hex()]
        if (payload := self._store.get("upload", record.session_id)) is None:
            return None
        return Upload(
            round=record.last_round,
            session_digest=bytes.fromhex(record.roster),
            payload=payload,
            public_key=bytes.fromhex(record.upload_key),
        )

    def pending_names(self, session_id: bytes) -> tuple[str, ...]:
        """The `names` that the stored upload was spent with."""
        return tuple(json.loads(self._store.get("names", session_id.hex()) or "[]"))

    def settle(self, session_id: bytes, *, last: bool = False) -> None:
        """Drops the stored upload. After the `last` round the private key is destroyed too."""
        with self._changing():
            record = self.sessions[session_id.hex()]
            if last:  # a key that was never used takes its place, with no round left to use it in
                record = replace(record, last_round=record.rounds, private_key=_random(KEY_BYTES))
            self._save(record, {})

    def close(self) -> None:
        self._store.close()

    @property
    def spent_on(self) -> list[SessionRecord]:
        """The sessions that count against the budget."""
        return [record for record in self.sessions.values() if record.rounds_spent]

    def _check_person(self, terms: Terms) -> None:
        """A session for whole clients protects each of their people too."""
        if (kept := self._store.get("person", "")) is not None and terms.plan.adjacency == "row":
            wanted = _person_key(json.loads(terms.study)["person"] if terms.study else None)
            if wanted != kept:
                raise _other_person(kept, wanted)

    def _check_budget(self, record: SessionRecord, limits: Limits) -> None:
        """Refuses unless the budget covers all of the session's remaining rounds."""
        others = [it for it in self.spent_on if it.session_id != record.session_id]
        if self._cleared == (question := (record.session_id, others, limits)):
            return
        unit = ledger.unit_with((it.adjacency for it in self.spent_on), record.adjacency)
        spent = _total([*others, record], unit)
        total = _total(others, unit) + record.cost(record.rounds_spent + record.rounds_left, unit)
        limits.check_budget(spent, total, unit)
        self._cleared = question

    @contextmanager
    def _changing(self) -> Iterator[None]:
        with self._store.transaction():
            self._load()
            yield

    def _load(self) -> None:
        """Reads every record, and parses those whose bytes have changed since the last time."""
        known, self._parsed = self._parsed, {}
        for name, value in self._store.items("session"):
            digest = hashlib.sha256(value).digest()
            record = known.get(digest) or SessionRecord(**json.loads(value))
            self.sessions[name] = self._parsed[digest] = record

    def _save(self, record: SessionRecord, upload: dict[tuple[str, str], bytes]) -> None:
        name = record.session_id
        entry = {("session", name): json.dumps(vars(record)).encode()}
        outdated = [("upload", name), ("names", name)]
        if not record.rounds_left:
            outdated.append(("table", name))
        self._store.write(entry | upload, delete=outdated)
        self.sessions[name] = record


def _person_key(person: str | None) -> bytes:
    return name_key(person or "").encode()


def _other_person(kept: bytes | None, wanted: bytes) -> PrivacyError:
    def unit(key: bytes) -> str:
        return f"each person, by {key.decode()!r}" if key else "each row"

    earlier = "sessions that it does not know the `person` of" if kept is None else unit(kept)
    return PrivacyError(
        f"this ledger is kept for {earlier}, so it cannot add spending for {unit(wanted)}; "
        "another --state directory starts another budget"
    )


def _total(records: Iterable[SessionRecord], unit: Adjacency) -> Spending:
    return sum((record.cost(record.rounds_spent, unit) for record in records), Spending())


def _new_record(terms: Terms, client_id: str) -> SessionRecord:
    plan = terms.plan
    return SessionRecord(
        session_id=terms.session_id.hex(),
        client_id=client_id,
        started=datetime.now(UTC).isoformat(timespec="seconds"),
        plan_digest=plan.digest.hex(),
        live=terms.live,
        epsilon=plan.epsilon,
        delta=plan.delta,
        rounds=plan.rounds,
        max_colluders=plan.max_colluders,
        token=_random(TOKEN_BYTES),
        private_key=_random(KEY_BYTES),
        loss_per_round=plan.loss(plan.required_variance),
        placement_delta_per_round=plan.placement_delta / plan.rounds,
        adjacency=plan.adjacency,
        sample_rate=plan.sample_rate,
        max_participations=plan.max_participations,
        periods=_periods_of(terms),
    )


def _periods_of(terms: Terms) -> list[int] | None:
    return None if terms.periods is None else list(astuple(terms.periods))


def _random(count: int) -> str:
    return os.urandom(count).hex()


class Outbox:
    """The upload in flight: sealed and spent before it leaves, and kept until its round is over.

    A round costs one wait for the disk, to spend it, which also drops the upload before. In
    between, `client.settled` says that the stored upload's round is over. Nothing waits for that
    file, because losing it only makes a restarted client return that round's result again.
    """

    def __init__(
        self, participant: Uploader, state: ClientState, limits: Limits, directory: Path | None
    ) -> None:
        self._participant, self._state, self._limits = participant, state, limits
        self._terms = participant.terms
        self._marker = None if directory is None else directory / "client.settled"
        self._spending: asyncio.Future[Upload] | None = None
        self.pending = state.pending(self._terms.session_id)
        self.has_spent = participant.spent > 0
        self._is_stored = self.pending is not None
        if self.pending is not None and self._is_marked(self.pending.round):
            self.pending = None
        self.names = () if self.pending is None else state.pending_names(self._terms.session_id)
        """The columns of a pending upload that was written to a file."""

    async def spend(self, noise: RoundNoise, data: Contribution) -> Upload:
        """Makes and stores the upload. If this is cancelled, `idle` waits for that to end."""
        work = partial(self._seal_and_store, noise, data)
        if self._marker is None and not is_long(noise.values.nbytes):
            return work()
        self._spending = asyncio.get_running_loop().run_in_executor(None, work)
        return await asyncio.shield(self._spending)

    @property
    def has_participations_left(self) -> bool:
        record = self._state.sessions[self._terms.session_id.hex()]
        return record.rounds_spent != record.max_participations

    def check_participations(self) -> None:
        if not self.has_participations_left:
            raise PrivacyError(
                f"this client has uploaded in {self._terms.plan.max_participations} round(s), "
                "which is the most that the session's budget allows one client; no more is sent"
            )

    async def idle(self) -> None:
        if self._spending is not None and not self._spending.done():
            await asyncio.wait([self._spending])

    def settle(self, number: int) -> None:
        """Notes that round `number` is over. After the last, the session's key is destroyed."""
        is_last = number == self._terms.plan.rounds
        if is_last or (self.pending is not None and not self._mark(self.pending.round)):
            self._state.settle(self._terms.session_id, last=is_last)
            self._is_stored = False
        self.pending, self.names = None, ()
        self._participant.spent = max(self._participant.spent, number)

    async def close(self) -> None:
        await self.idle()
        if self._is_stored and self.pending is None:
            with suppress(StateError):  # the marker stands in for it
                self._state.settle(self._terms.session_id)

    def _seal_and_store(self, noise: RoundNoise, data: Contribution) -> Upload:
        self.check_participations()
        upload = self._participant.seal(noise, data)
        self._state.spend(self._terms.session_id, upload, self._limits)
        self.pending = upload
        self.has_spent = self._is_stored = True
        return upload

    def _line(self, number: int) -> bytes:
        return f"cordp-settled-v1 {self._terms.session_id.hex()} {number:07}\n".encode()

    def _is_marked(self, number: int) -> bool:
        if self._marker is None:
            return False
        line = self._line(number)
        try:
            return read_setting(self._marker, "marker", len(line)) == line
        except ConfigError:
            return False

    def _mark(self, number: int) -> bool:
        """Overwrites the marker in place, which needs no new block. Says whether that worked."""
        if self._marker is None:
            return True
        try:
            with open(os.open(self._marker, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
                file.write(self._line(number))
        except OSError:
            return False
        return True
