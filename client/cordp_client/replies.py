"""Fetches and checks what a server says about progress, the values' names and results."""

import asyncio
import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from cordp_client.connection import Connection
from cordp_common.errors import EmptyRoundError, PrivacyError, SessionError
from cordp_common.eventloop import offload
from cordp_common.limits import MAX_AXES, MAX_CLIENTS
from cordp_common.transport import wire
from cordp_common.transport.messages import MAX_WIDTH, Result, Terms
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_common.transport.schema import Layout, layout_size

_QUIET_SECONDS = 1.0


def check_status(status: pb.Status, earlier: pb.Status, rounds: int, spent: int) -> None:
    if status.opened > rounds:
        raise PrivacyError(f"round {status.opened} is beyond the {rounds} that were agreed")
    if status.closed < earlier.closed or status.opened < max(earlier.opened, spent):
        raise PrivacyError(f"the server replays round {status.closed + 1}, which is over")
    if status.opened - status.closed not in (0, 1):
        raise _invalid("status", f"round {status.opened} opened, and {status.closed} closed")
    if status.seated and status.opened == status.closed:
        raise _invalid("status", "it seats this client while no round is open")
    if not status.seated and (status.counted or status.HasField("assignment")):
        raise _invalid("status", "it counts or places a client that it does not seat")
    if status.HasField("result") and not 1 <= status.result.header.round <= status.closed:
        raise _invalid("status", "it has the result of a round that has not closed")


def checked_layout(message: pb.Layout, dim: int) -> Layout:
    if any(len(array.shape) > MAX_AXES for array in message.arrays):
        raise _invalid("structure", f"an array has more than {MAX_AXES} axes")
    layout = wire.layout_from_wire(message)
    if layout and layout_size(layout) != dim:
        raise _invalid("structure", f"its arrays do not add up to the plan's dim, {dim}")
    return layout


def checked_result(
    header: pb.ResultHeader, data: bytes | bytearray, number: int, terms: Terms
) -> Result:
    """The result of round `number`. Raises EmptyRoundError if the server says that it has none."""
    dim = terms.plan.dim
    if header.round == number and not header.responders and not data:
        raise EmptyRoundError(number)
    if header.round != number or len(data) != (header.sum_bytes or 8) * dim:
        raise SessionError(f"the server's result is not {dim} values for round {number}")
    _check_header(header, MAX_CLIENTS if terms.live else terms.plan.clients)
    with np.errstate(all="ignore"):
        result = wire.result_from_wire(header, data)
    if not (np.isfinite(result.estimate).all() and math.isfinite(result.standard_error)):
        raise _invalid("result", "it has a value that is not finite")
    return result


def _check_header(header: pb.ResultHeader, most_clients: int) -> None:
    for name, low, high in (
        ("clients", 1, most_clients),
        ("responders", 1, header.clients),
        ("alpha", 0, 1),
        ("predicted_mse", 0, math.inf),
        ("standard_error", 0, math.inf),
        ("sum_bytes", 0, MAX_WIDTH),
        ("scale", 0, math.inf),
    ):
        value = getattr(header, name)
        if not (math.isfinite(value) and low <= value <= high):
            raise _invalid("result", f"{name} is {value}")


def _invalid(what: str, cause: str) -> SessionError:
    return SessionError(f"the server's {what} is not valid: {cause}")


class Results:
    """Gets results. The session's last is kept, because the server exits soon after it."""

    def __init__(self, connection: Connection, credentials: pb.Credentials, terms: Terms) -> None:
        self._connection, self._credentials, self._terms = connection, credentials, terms
        self._last: Result | EmptyRoundError | None = None
        self._turn = asyncio.Lock()
        self._fetches = 0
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
            if isinstance(self._last, EmptyRoundError):
                raise self._last
            return replace(self._last, estimate=self._last.estimate.copy())

    async def finish(self) -> None:
        """Gets the last result, then waits until the caller has stopped asking for earlier ones."""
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
