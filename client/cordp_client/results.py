"""Downloads results. The session's last is kept, because the server exits soon after it."""

import asyncio
from dataclasses import replace

from cordp_client.connection import Connection
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result
from cordp_common.transport.rpc import cordp_pb2 as pb

_QUIET_SECONDS = 1.0


class Results:
    def __init__(self, connection: Connection, credentials: pb.Credentials, plan: Plan) -> None:
        self._connection, self._credentials, self._plan = connection, credentials, plan
        self._last: Result | None = None
        self._turn = asyncio.Lock()
        self._downloads = 0

    async def get(self, number: int) -> Result:
        async with self._turn:
            if number != self._plan.rounds:
                return await self._download(number)
            self._last = self._last or await self._download(number)
            return replace(self._last, estimate=self._last.estimate.copy())

    async def finish(self) -> None:
        """Gets the last result, then waits until the caller has stopped asking for earlier ones."""
        await self.get(self._plan.rounds)
        seen = -1
        while seen != self._downloads or self._turn.locked():
            seen = self._downloads
            await asyncio.sleep(_QUIET_SECONDS)

    async def _download(self, number: int) -> Result:
        self._downloads += 1
        return await self._connection.result(self._credentials, number, self._plan.dim)
