"""Downloads results. The session's last is kept, because the server exits soon after it."""

import asyncio
from contextlib import suppress
from dataclasses import replace

from cordp_client.connection import Connection
from cordp_common.errors import EmptyRoundError
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result
from cordp_common.transport.rpc import cordp_pb2 as pb

_QUIET_SECONDS = 1.0


class Results:
    def __init__(self, connection: Connection, credentials: pb.Credentials, plan: Plan) -> None:
        self._connection, self._credentials, self._plan = connection, credentials, plan
        self._last: Result | EmptyRoundError | None = None
        self._turn = asyncio.Lock()
        self._downloads = 0

    async def get(self, number: int) -> Result:
        async with self._turn:
            if number != self._plan.rounds:
                return await self._download(number)
            try:
                self._last = self._last or await self._download(number)
            except EmptyRoundError as error:
                self._last = error
            if isinstance(self._last, EmptyRoundError):
                raise self._last
            return replace(self._last, estimate=self._last.estimate.copy())

    async def finish(self) -> None:
        """Gets the last result, then waits until the caller has stopped asking for earlier ones."""
        with suppress(EmptyRoundError):
            await self.get(self._plan.rounds)
        seen = -1
        while seen != self._downloads or self._turn.locked():
            seen = self._downloads
            await asyncio.sleep(_QUIET_SECONDS)

    async def _download(self, number: int) -> Result:
        self._downloads += 1
        return await self._connection.result(self._credentials, number, self._plan.dim)
