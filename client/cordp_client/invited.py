"""A client that opens no socket: it reads the server's invitation, and makes an upload file."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from cordp_client import waiting
from cordp_client.client import checked
from cordp_client.participant import Contribution, TrusteeParticipant
from cordp_client.policy import Limits
from cordp_client.stages import Staged, left_out
from cordp_client.state import ClientState
from cordp_common.errors import ConfigError, InputError, PrivacyError
from cordp_common.files import PathLike
from cordp_common.limits import id_fault
from cordp_common.masking.binding import load_trustees
from cordp_common.masking.identity import Identity
from cordp_common.transport import wire
from cordp_common.transport.by_file import Invitation, UploadFile
from cordp_common.transport.messages import Result
from cordp_common.transport.schema import layout_difference

log = logging.getLogger("cordp.client")


class InvitedClient:
    """Checks an invitation as a connected client checks the server, and then answers it.

    It is a context manager, which holds the lock on `state`.
    """

    def __init__(
        self,
        invitation: Invitation,
        client_id: str,
        limits: Limits,
        *,
        trustees: PathLike,
        state: PathLike,
        identity: PathLike | None = None,
    ) -> None:
        if fault := id_fault(client_id):
            raise ConfigError(fault)
        if invitation.terms.periods is not None:
            raise InputError("the session's rounds follow the clock, so it takes no upload by file")
        terms, signer = (
            invitation.terms,
            None if identity is None else Identity.load(Path(identity)),
        )
        self._participant = TrusteeParticipant(
            terms, client_id, load_trustees(trustees), limits, identity=signer
        )
        self.seat = self._participant.accept(invitation.trustees)
        if not 1 <= invitation.round <= terms.plan.rounds:
            raise PrivacyError(
                f"the invitation's round is not one of the plan's {terms.plan.rounds}"
            )
        if difference := layout_difference((), invitation.layout):
            raise InputError(f"client {client_id!r} is refused: {difference}")
        self._invitation, self._limits, self._directory = invitation, limits, state
        log.info("verified %s", self.seat.guarantee)
        if (panel := self.seat.panel) is not None and not panel.is_whole:
            log.warning("%s", waiting.smaller(panel))

    def __enter__(self) -> Self:
        self._state = ClientState(self._directory)
        return self

    def __exit__(self, *_: object) -> None:
        self._state.close()

    @property
    def has_uploaded(self) -> bool:
        """Whether the invitation's round is spent, so that `upload` will not use its data."""
        record = self._state.sessions.get(self._invitation.terms.session_id.hex())
        return record is not None and record.last_round >= self._invitation.round

    def upload(self, data: Contribution | Staged, names: Sequence[str] = ()) -> UploadFile:
        """Spends the invitation's round and keeps its upload. Asked again, it gives that upload."""
        participant, state, number = self._participant, self._state, self._invitation.round
        terms, session_id = participant.terms, participant.terms.session_id
        participant.spent = state.begin(terms, participant.client_id, self._limits).last_round
        upload = state.pending(session_id)
        if upload and (upload.round, upload.session_digest) == (number, self.seat.session_digest):
            log.warning("this client has made its upload for round %d; it is written again", number)
        else:
            noise = participant.prepare(self.seat, number)
            if isinstance(data, Staged):
                earlier = self._earlier_stages()
                state.hold_table(session_id, data.table_digest)
                data = data(earlier)
            upload = participant.seal(noise, checked(data, terms.plan))
            state.spend(session_id, upload, self._limits, list(wire.names_to_wire(names).names))
        return UploadFile(
            session_id=session_id,
            client_id=participant.client_id,
            upload=participant.signed(upload),
            bytes_per_value=terms.plan.bytes_per_value,
            names=state.pending_names(session_id),
        )

    def _earlier_stages(self) -> Sequence[Result]:
        number, results = self._invitation.round, self._invitation.results
        if number > 1 and not self._participant.spent:
            raise left_out(1)
        skipped = set(self._invitation.skipped)
        expected = [earlier for earlier in range(1, number) if earlier not in skipped]
        if [result.round for result in results] != expected:
            raise InputError(f"the invitation for stage {number} lacks the earlier stages' results")
        for result in results:
            if result.sites and self._participant.client_id not in result.sites:
                raise left_out(result.round)
        return results
