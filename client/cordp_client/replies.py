"""Fetches and checks what a server says about progress and results."""

import asyncio
from contextlib import suppress
from dataclasses import replace
from functools import partial

from cordp_client.connection import Connection, check_failure
from cordp_common.errors import EmptyRoundError, PrivacyError
from cordp_common.eventloop import offload
from cordp_common.transport import wire
from cordp_common.transport.messages import Result, Terms
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_common.transport.wire import checked_result

_QUIET_SECONDS = 1.0


def check_rounds(status: pb.Status, earlier: pb.Status, rounds: int, spent: int) -> None:
    """Refuses a status that goes beyond the session's rounds, or back to one that is over."""
    if status.opened > rounds:
        raise PrivacyError(f"round {status.opened} is beyond the {rounds} that were agreed")
    if status.closed < earlier.closed or status.opened < max(earlier.opened, spent):
        raise PrivacyError(f"the server replays round {status.closed + 1}, which is over")


def _check_one_at_a_time(begun: int, closed: int, stage: str) -> None:
    if begun - closed not in (0, 1):
        raise wire.invalid("status", f"round {begun} {stage}, and {closed} closed")


def check_polled(status: pb.Status, earlier: pb.Status, terms: Terms, spent: int) -> None:
    """Checks a status of a session with trustees, for a client or a trustee."""
    check_failure(status)
    check_rounds(status, earlier, terms.plan.rounds, spent)
    if terms.periods is None:
        _check_one_at_a_time(status.opened, status.closed, "opened")
    elif any(not status.listed < run.first <= run.last <= status.opened for run in status.panels):
        raise wire.invalid("status", "it offers a round that is listed, or has not opened")
    if not max(status.closed, earlier.listed) <= status.listed <= status.opened:
        raise wire.invalid("status", f"round {status.opened} opened, and {status.listed} is listed")
    _check_one_at_a_time(status.listed, status.closed, "is listed")


def check_status(status: pb.Status, earlier: pb.Status, rounds: int, spent: int) -> None:
    """Checks a status of a session with a roster."""
    check_rounds(status, earlier, rounds, spent)
    _check_one_at_a_time(status.opened, status.closed, "opened")
    if status.seated and status.opened == status.closed:
        raise wire.invalid("status", "it seats this client while no round is open")
    if not status.seated and (status.counted or status.HasField("assignment")):
        raise wire.invalid("status", "it counts or places a client that it does not seat")
    if status.HasField("result") and not 1 <= status.result.header.round <= status.closed:
        raise wire.invalid("status", "it has the result of a round that has not closed")


class Results:
    """Gets results. The session's last is kept, because the server exits soon after it."""

    def __init__(self, connection: Connection, credentials: pb.Credentials, terms: Terms) -> None:
        self._connection, self._credentials, self._terms = connection, credentials, terms
        self._last: Result | EmptyRoundError | None = None
        self._turn = asyncio.Lock()
        self._fetches = 0
        self._has_last = asyncio.Event()
        self.is_read_in_order = False
        """Whether the caller needs every result. Getting the last lets the server leave."""
        self.offered: pb.ResultChunk | None = None
        """A whole result that came with a status, and so needs no download."""

    async def get(self, number: int) -> Result:
        async with self._turn:
            if number != self._terms.plan.rounds:
                return await self._fetch(number)
            try:
                self._last = self._last or await self._fetch(number)
            except EmptyRoundError as error:
                self._last = error
            self._has_last.set()
            if isinstance(self._last, EmptyRoundError):
                raise self._last
            return replace(self._last, estimate=self._last.estimate.copy())

    async def finish(self) -> None:
        """Gets the last result, then waits until the caller has stopped asking for earlier ones."""
        if self.is_read_in_order:
            await self._has_last.wait()
        with suppress(EmptyRoundError):
            await self.get(self._terms.plan.rounds)
        seen = -1
        while seen != self._fetches or self._turn.locked():
            seen = self._fetches
            await asyncio.sleep(_QUIET_SECONDS)

    async def _fetch(self, number: int) -> Result:
        self._fetches += 1
        if self.offered is not None and self.offered.header.round == number:
            header, data = self.offered.header, bytearray(self.offered.data)
        else:
            most = 8 * self._terms.plan.dim
            header, data = await self._connection.result(self._credentials, number, most)
        return await offload(len(data), partial(checked_result, header, data, number, self._terms))
