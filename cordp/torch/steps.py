"""A site's steps through its session, by round number."""

import logging
from collections.abc import Coroutine
from typing import Any

from cordp.blocking import BlockingClient
from cordp.torch.checkpoint import checkpoint_name
from cordp_client.client import NetworkClient
from cordp_common.errors import EmptyRoundError, Reason, RefusedError, SessionError
from cordp_common.masking.rows import RowTotal
from cordp_common.transport.messages import Result
from cordp_common.transport.schema import Layout

log = logging.getLogger("cordp.torch")


_MAX_HELD_VALUES = 2**25


class Link(BlockingClient):
    def __init__(self, address: str, *, id: str, **options: Any) -> None:
        super().__init__(address, id=id, **options)
        self._missed: dict[int, Result | None] = {}

    @property
    def session(self) -> str:
        return self._network.terms.session_id.hex()

    @property
    def closed(self) -> int:
        """How many rounds are known to be over."""
        status = self._network.membership.status
        return status.closed if status else 0

    def declare(self, layout: Layout) -> Layout:
        """The session's layout, which is `layout` if it had none."""
        return self._run(self._network.declare(layout))

    def fetch_missed(self, first: int) -> None:
        """Gets the closed rounds' results now, before they expire or the server leaves.

        The last is left to `take_round`, which also destroys the session's key.
        """
        plan = self.plan
        last = min(self.closed, plan.rounds - 1, first + _MAX_HELD_VALUES // plan.dim)
        if first <= last and not self._missed:
            log.warning("catching up from round %d, with %d closed", first, self.closed)
        for number in range(first + len(self._missed), last + 1):
            self._missed[number] = self._outcome(number, self._network.result(number))

    def take_round(self, number: int, total: RowTotal, layout: Layout) -> Result | None:
        """That round's result, with `total` in it unless it came too late. None if nobody's was."""
        if number in self._missed:
            return self._missed.pop(number)
        return self._outcome(number, self._network.contribute(total, layout, round=number))

    def _outcome(self, number: int, call: Coroutine[Any, Any, Result]) -> Result | None:
        try:
            return self._run(call)
        except EmptyRoundError:
            return None
        except RefusedError as refusal:
            if refusal.reason is not Reason.NO_RESULT:
                raise
        raise SessionError(
            f"this site missed round {number}, and the server no longer keeps its result: copy "
            f"another site's {checkpoint_name(self.session)} into this site's state directory and "
            "start again, and give the server a larger --keep-results next time"
        )

    @property
    def _network(self) -> NetworkClient:
        return self._client._client
