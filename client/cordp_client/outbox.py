"""The upload in flight: sealed and spent before it leaves, and kept until its round is over."""

import asyncio
import os
from contextlib import suppress
from functools import partial
from pathlib import Path

from cordp_client.participant import Contribution, Participant, RoundNoise
from cordp_client.policy import Limits
from cordp_client.state import ClientState
from cordp_common.errors import StateError
from cordp_common.offload import is_long
from cordp_common.transport.messages import Upload


class Outbox:
    """A round costs one wait for the disk, to spend it: that also drops the upload before.

    In between, `client.settled` says that the stored upload's round is over. Nothing waits for
    that file, because losing it only makes a restarted client return that round's result again.
    """

    def __init__(
        self, participant: Participant, state: ClientState, limits: Limits, directory: Path | None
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

    async def spend(self, noise: RoundNoise, data: Contribution) -> Upload:
        """If this is cancelled, the round may still be spent: `idle` waits to know."""
        work = partial(self._seal_and_store, noise, data)
        if self._marker is None and not is_long(noise.values.nbytes):
            return work()
        self._spending = asyncio.get_running_loop().run_in_executor(None, work)
        return await asyncio.shield(self._spending)

    async def idle(self) -> None:
        if self._spending is not None and not self._spending.done():
            await asyncio.wait([self._spending])

    def settle(self, number: int) -> None:
        """Notes that round `number` is over. After the last, the session's key is destroyed."""
        is_last = number == self._terms.plan.rounds
        if is_last or (self.pending is not None and not self._mark(self.pending.round)):
            self._state.settle(self._terms.session_id, last=is_last)
            self._is_stored = False
        self.pending = None
        self._participant.spent = max(self._participant.spent, number)

    async def close(self) -> None:
        await self.idle()
        if self._is_stored and self.pending is None:
            with suppress(StateError):  # the marker stands in for it
                self._state.settle(self._terms.session_id)

    def _seal_and_store(self, noise: RoundNoise, data: Contribution) -> Upload:
        upload = self._participant.seal(noise, data)
        self._state.spend(self._terms.session_id, upload, self._limits)
        self.pending = upload
        self.has_spent = self._is_stored = True
        return upload

    def _line(self, number: int) -> bytes:
        return f"cordp-settled-v1 {self._terms.session_id.hex()} {number:07}\n".encode()

    def _is_marked(self, number: int) -> bool:
        try:
            return self._marker is not None and self._marker.read_bytes() == self._line(number)
        except OSError:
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
