"""Gets results. The session's last is kept, because the server exits soon after it."""

import asyncio
from contextlib import suppress
from dataclasses import replace
from functools import partial

from cordp_client.connection import Connection
from cordp_client.replies import checked_result
from cordp_common.errors import EmptyRoundError
from cordp_common.offload import offload
from cordp_common.transport.messages import Result, Terms
from cordp_common.transport.rpc import cordp_pb2 as pb

_QUIET_SECONDS = 1.0


class Results:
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
