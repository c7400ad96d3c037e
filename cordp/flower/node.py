"""A node's part in a session, rebuilt from its state for each message."""

import time
from collections.abc import Collection
from dataclasses import replace

from cordp.flower.ledger import Ledger, Note
from cordp.flower.metrics import Figures, completed
from cordp_client.participant import Participant, RoundNoise
from cordp_client.policy import Limits
from cordp_client.state import SessionRecord
from cordp_common.arrays import Floats
from cordp_common.errors import InputError, PrivacyError
from cordp_common.limits import whole
from cordp_common.masking.keys import KeyPair
from cordp_common.transport.messages import Assignment, Terms, Upload


class Node:
    """Joins or resumes a session. Raises PrivacyError if it breaks the limits or the budget."""

    def __init__(self, ledger: Ledger, terms: Terms, node_id: str, limits: Limits) -> None:
        if terms.plan.adjacency == "row" or terms.study or terms.columns:
            raise PrivacyError("the plan is for rows or a table, but a node sends a model's update")
        self.guarantee = limits.verify(terms.plan)  # before the ledger takes an entry for it
        self._ledger, self._terms, self._limits = ledger, terms, limits
        self._session = terms.session_id.hex()
        record = self._begin(node_id)
        keys = KeyPair(bytes.fromhex(record.private_key))
        self.public_key = keys.public_key
        self._participant = Participant(
            terms,
            record.client_id,
            keys,
            limits,
            spent=record.last_round,
            roster=bytes.fromhex(record.roster),
        )

    @property
    def uploads_left(self) -> int:
        return self._ledger.sessions[self._session].rounds_left

    def prepare(self, assignment: Assignment, number: int, size: int) -> RoundNoise:
        """Checks all that the server sent, so that no refusal is left for after the training."""
        plan = self._terms.plan
        whole("the round", number, 1, plan.rounds)
        if self._ledger.sessions[self._session].rounds_spent == plan.max_participations:
            raise PrivacyError(f"this node has used its {plan.max_participations} participations")
        if number <= self._participant.spent:
            raise PrivacyError(f"round {number} is spent; a second upload would leak the data")
        seat = self._participant.accept(assignment)
        if size != plan.dim:
            raise InputError(f"the update has {size} values, but the plan's dim is {plan.dim}")
        return self._participant.prepare(seat, number)

    def spend(self, noise: RoundNoise, update: Floats) -> Upload:
        """The upload, once its round is charged on disk."""
        upload = self._participant.seal(noise, update)
        session_id = self._terms.session_id
        # Flower never delivers a message twice, so there are no bytes to keep for a retry.
        self._ledger.spend(session_id, replace(upload, payload=b""), self._limits)
        if not self.uploads_left:
            self._ledger.settle(session_id, last=True)
        return upload

    def report(self, names: Collection[str], given: Figures) -> Figures:
        """The metrics that go with an upload. Notes them, and that the key was used."""
        metrics = completed(names, given, self._ledger.note(self._session).metrics)
        self._ledger.keep(self._session, Note(key_used=time.time(), metrics=metrics))
        return metrics

    def _begin(self, node_id: str) -> SessionRecord:
        ledger = self._ledger
        # The state is what makes it the same node: a SuperNode that restarts may get a new id.
        known = ledger.sessions.get(self._session)
        record = ledger.begin(self._terms, known.client_id if known else node_id, self._limits)
        if (note := ledger.note(self._session)).key_used is None:
            ledger.keep(self._session, replace(note, key_used=time.time()))
        return record
