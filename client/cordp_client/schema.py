"""Agrees with the server on what a vector's values stand for."""

import logging

from cordp_client.connection import Connection
from cordp_client.progress import Progress
from cordp_common.errors import InputError
from cordp_common.transport import messages, wire
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_common.transport.schema import Layout, layout_difference

log = logging.getLogger("cordp.client")


class Schema:
    """Agrees with the server on the arrays or columns that the values stand for.

    The server is asked once, before a round is spent. If the session ends before it answers, the
    client keeps its own layout and names.
    """

    def __init__(
        self, connection: Connection, credentials: pb.Credentials, progress: Progress, dim: int
    ) -> None:
        self._connection, self._credentials = connection, credentials
        self._progress, self._dim = progress, dim
        self._layout: Layout | None = None
        self._names: tuple[str, ...] | None = None
        self.digest = b""

    async def declare(self, layout: Layout) -> Layout:
        """The session's layout, which is `layout` if it had none."""
        progress = self._progress
        if self._layout is None and not progress.is_over:
            request = pb.DeclareRequest(
                credentials=self._credentials, layout=wire.layout_to_wire(layout)
            )
            reply = await progress.before_close(self._connection.declare(request), progress.rounds)
            if reply is not None:
                self._layout = wire.checked_layout(reply, self._dim)
                self.digest = messages.layout_digest(self._layout)
        return layout if self._layout is None else self._layout

    async def check(self, layout: Layout) -> None:
        """Raises InputError if the server would refuse an upload with this layout."""
        if difference := layout_difference(layout, await self.declare(layout)):
            raise InputError(f"client {self._credentials.client_id!r} is refused: {difference}")

    async def name_columns(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """The names of the session's columns, which become `names` if it has none."""
        progress = self._progress
        if self._names is None and not progress.is_over:
            request = pb.NamesRequest(
                credentials=self._credentials, names=wire.names_to_wire(names)
            )
            call = self._connection.name_columns(request)
            reply = await progress.before_close(call, progress.rounds)
            if reply is None and not progress.is_over:
                log.warning("the server cannot compare column names, so their order must agree")
            self._names = names if reply is None or reply == request.names else tuple(reply.names)
        return self._names or names
