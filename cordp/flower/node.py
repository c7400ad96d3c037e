"""A node's part in a session, rebuilt from its state for each message."""

from dataclasses import replace

from cordp_client.participant import Participant, RoundNoise, check_dimension
from cordp_client.policy import Limits
from cordp_client.state import ClientState
from cordp_common.arrays import Floats
from cordp_common.checks import whole
from cordp_common.errors import PrivacyError
from cordp_common.masking.keys import KeyPair
from cordp_common.transport.messages import Assignment, Terms, Upload


class Node:
    """Joins or resumes a session. Raises PrivacyError if it breaks the limits or the budget."""

    def __init__(self, state: ClientState, terms: Terms, node_id: str, limits: Limits) -> None:
        limits.verify(terms.plan)  # before the ledger takes an entry for it
        record = state.begin(terms, node_id, limits)
        keys = KeyPair(bytes.fromhex(record.private_key))
        self.public_key = keys.public_key
        self._state, self._terms, self._limits = state, terms, limits
        self._participant = Participant(
            terms,
            node_id,
            keys,
            limits,
            spent=record.last_round,
            roster=bytes.fromhex(record.roster),
        )

    def prepare(self, assignment: Assignment, number: int, weights: Floats) -> RoundNoise:
        """Checks all that the server sent, so that no refusal is left for after the training."""
        if whole("the round", number, 1, self._terms.plan.rounds) <= self._participant.spent:
            raise PrivacyError(f"round {number} is spent; a second upload would leak the data")
        seat = self._participant.accept(assignment)
        check_dimension(weights, seat.plan)
        return self._participant.prepare(seat, number)

    def spend(self, noise: RoundNoise, update: Floats) -> Upload:
        """The upload, once its round is charged on disk."""
        upload = self._participant.seal(noise, update)
        session_id = self._terms.session_id
        # Flower never delivers a message twice, so there are no bytes to keep for a retry.
        self._state.spend(session_id, replace(upload, payload=b""), self._limits)
        if upload.round == self._terms.plan.rounds:
            self._state.settle(session_id, last=True)
        return upload
