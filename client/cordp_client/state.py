"""What a client must not forget: its keys, the rounds it has spent, and its privacy ledger."""

import json
import os
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime

from cordp_client.policy import Limits, Spending
from cordp_common.errors import PrivacyError, StateError
from cordp_common.files import PathLike
from cordp_common.limits import TOKEN_BYTES
from cordp_common.masking.keys import KEY_BYTES
from cordp_common.store import Store
from cordp_common.transport.messages import Terms, Upload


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

    def cost(self, rounds: int) -> Spending:
        return Spending(self.loss_per_round * rounds, self.placement_delta_per_round * rounds)

    @property
    def spending(self) -> Spending:
        return self.cost(self.rounds_spent)


class ClientState:
    """The ledger, with each session's secrets. Without a directory it ends with the object."""

    def __init__(self, directory: PathLike | None, *, read_only: bool = False) -> None:
        self._store = Store(directory, "client", read_only=read_only)
        try:
            self.sessions = {
                name: SessionRecord(**json.loads(value))
                for name, value in self._store.items("session")
            }
        except BaseException:
            self.close()
            raise

    @property
    def spending(self) -> Spending:
        """The total over every session."""
        return sum((record.spending for record in self.sessions.values()), Spending())

    def begin(self, terms: Terms, client_id: str, limits: Limits) -> SessionRecord:
        """The session's record, new or resumed, if the budget covers its remaining rounds."""
        record = self.sessions.get(terms.session_id.hex()) or _new_record(terms, client_id)
        if record.client_id != client_id:
            raise StateError(f"this state joined the session as {record.client_id!r}")
        if (record.plan_digest, record.live) != (terms.plan.digest.hex(), terms.live):
            raise PrivacyError("the server changed the plan of a session that this client joined")
        if remaining := record.rounds - record.last_round:
            limits.check_budget(self.spending, record.cost(remaining))
        if record.session_id not in self.sessions:
            self._save(record, {})
        return record

    def spend(self, session_id: bytes, upload: Upload, limits: Limits) -> None:
        """Charges the upload's round and keeps its bytes. Send nothing until this returns."""
        record = self.sessions[session_id.hex()]
        if upload.round <= record.last_round:
            raise PrivacyError(f"round {upload.round} is spent already")
        limits.check_budget(self.spending, record.cost(1))
        record = replace(
            record,
            roster=upload.session_digest.hex(),
            last_round=upload.round,
            rounds_spent=record.rounds_spent + 1,
        )
        self._save(record, {("upload", record.session_id): upload.payload})

    def pending(self, session_id: bytes) -> Upload | None:
        """The stored upload whose round has not been seen to its end."""
        record = self.sessions[session_id.hex()]
        if (payload := self._store.get("upload", record.session_id)) is None:
            return None
        digest = bytes.fromhex(record.roster)
        return Upload(round=record.last_round, session_digest=digest, payload=payload)

    def settle(self, session_id: bytes, *, last: bool = False) -> None:
        """Drops the stored upload. After the `last` round the private key is destroyed too."""
        record = self.sessions[session_id.hex()]
        if last:  # a key that was never used takes its place, and no round is left to use it in
            record = replace(record, last_round=record.rounds, private_key=_random(KEY_BYTES))
        self._save(record, {})

    def close(self) -> None:
        self._store.close()

    def _save(self, record: SessionRecord, upload: dict[tuple[str, str], bytes]) -> None:
        name = record.session_id
        entry = {("session", name): json.dumps(asdict(record)).encode()}
        self._store.write(entry | upload, delete=[("upload", name)])
        self.sessions[name] = record


def _new_record(terms: Terms, client_id: str) -> SessionRecord:
    plan = terms.plan
    cost = Spending.of(plan, 1)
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
        loss_per_round=cost.loss,
        placement_delta_per_round=cost.placement_delta,
    )


def _random(count: int) -> str:
    return os.urandom(count).hex()
