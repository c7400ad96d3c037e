"""Runs a session against the event loop's clock, and tells waiting tasks what has been stored."""

import asyncio
import math
from collections import Counter, deque
from collections.abc import AsyncGenerator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from cordp_common.errors import SessionError
from cordp_common.eventloop import Changes, offload
from cordp_common.transport.messages import Result
from cordp_server.round import Round
from cordp_server.session import RECONNECT_GRACE, Session
from cordp_server.staging import Staging
from cordp_server.state import ServerState, Writer

_AT_ONCE = 10

LINGER_SECONDS = 30.0
_QUIET_SECONDS = 3.0  # longer than a client waits for its caller to ask for another result


class Broadcast:
    """Wakes the open Attend streams a few at a time, so that a crowd never stalls the loop."""

    def __init__(self) -> None:
        self.is_dismissed = False
        self._bells: set[asyncio.Event] = set()
        self._due: deque[asyncio.Event] = deque()

    @contextmanager
    def listening(self, bell: asyncio.Event) -> Iterator[None]:
        """Sets `bell` soon after each `notify`, for as long as the block lasts."""
        self._bells.add(bell)
        try:
            yield
        finally:
            self._bells.remove(bell)

    def notify(self) -> None:
        is_ringing = bool(self._due)
        self._due.extend(self._bells.difference(self._due))
        if not is_ringing:
            self._ring()

    def dismiss(self) -> None:
        """Ends every stream, now that the session is over."""
        self.is_dismissed = True
        self.notify()

    def _ring(self) -> None:
        for _ in range(min(_AT_ONCE, len(self._due))):
            self._due.popleft().set()
        if self._due:
            asyncio.get_running_loop().call_soon(self._ring)


def now() -> float:
    return asyncio.get_running_loop().time()


@dataclass(frozen=True)
class News:
    """The session's progress as far as it is on disk, and so may be told."""

    opened: int
    closed: int
    round: Round | None


class Runner:
    def __init__(self, session: Session, state: ServerState, staging: Staging) -> None:
        self.session, self.staging, self._state = session, staging, state
        self.writer = Writer(state, self.fail)
        self.news = News(session.opened, session.closed, session.round)
        self.failure: Exception | None = None
        self.failure_for_clients = ""
        self.refusals: Counter[str] = Counter()
        self.admission = asyncio.Lock()
        """Held while a roster is drawn, when nobody may join or leave."""
        self.activity = Changes()
        """Notified when a client does something that may make a round due."""
        self.progress = Changes()
        """Notified when there is news, or the session fails."""
        self.broadcast = Broadcast()
        self.downloads = 0
        """How many results are being fetched."""
        self._has_last: set[str] = set()
        self._served_at = -math.inf
        self._read = state.counter("delivered")
        self._readers = 0

    async def run(self) -> None:
        """Opens and closes rounds until the session ends."""
        try:
            while not self.session.is_finished and self.failure is None:
                await self._step()
            if self.failure is None:
                self.session.conclude()
        except Exception as error:
            self.fail(error, is_final=isinstance(error, SessionError))

    def fail(self, error: Exception, *, is_final: bool = False) -> None:
        """Stops the rounds. Unless the failure `is_final`, clients wait for a restart."""
        if self.failure is None:
            self.failure = error
            self.failure_for_clients = str(error) if is_final else ""
        self.progress.notify()
        self.activity.notify()
        self.broadcast.notify()

    async def results(self) -> AsyncGenerator[Result, None]:
        """Each result once. After a crash, the latest ones may come again."""
        session = self.session
        self._readers += 1
        try:
            while self._read < session.terms.plan.rounds:
                await self.progress.until(lambda: self.news.closed > self._read or self.failure)
                if self.news.closed <= self._read:
                    break
                self._read = number = self._read + 1
                if published := session.results.get(number):
                    yield published.result
                    self._state.save_delivered(number)
                    self.writer.soon()
                self.activity.notify()
        finally:
            self._readers -= 1
            self.activity.notify()
        if self.failure is not None:
            raise self.failure

    def served(self, client_id: str, number: int) -> None:
        """Notes that a client has been sent the result of round `number`."""
        self._served_at = now()
        if number == self.session.terms.plan.rounds:
            self._has_last.add(client_id)
            self.activity.notify()

    async def linger(self) -> None:
        """Gives clients time to learn how the session ended, and to fetch its last results."""
        roll_call = self.session.roll_call
        if self.failure_for_clients:
            await self.activity.until(lambda: not roll_call.size, RECONNECT_GRACE)
        elif self.news.closed == self.session.terms.plan.rounds:
            await self._serve_last_results()
        else:
            return
        self.broadcast.dismiss()
        await self.activity.until(lambda: not roll_call.size, RECONNECT_GRACE)

    async def _serve_last_results(self) -> None:
        roll_call, last = self.session.roll_call, self.session.results.get(self.session.closed)
        responders = set(last.receipts if last else ())
        # Responders first, because one may be between two connections.
        await self.activity.until(lambda: responders <= self._has_last, RECONNECT_GRACE)
        leave_at = now() + LINGER_SECONDS
        while roll_call.size and now() < leave_at:
            is_quiet = now() >= self._served_at + _QUIET_SECONDS and not self.downloads
            if is_quiet and roll_call.connected <= self._has_last:
                return
            await self.activity.wait(_QUIET_SECONDS / 4)

    async def _step(self) -> None:
        """Closes and opens what is due and stores both at once, or else waits for something."""
        session, time = self.session, now()
        try:
            has_closed = await self._close_round(time)
            has_opened = await self._open_round()
        except SessionError:
            await self._announce()
            raise
        if has_closed or has_opened:
            await self._announce()
        else:
            pause = session.next_timer(time) - now()
            await self.activity.wait(None if pause == math.inf else pause)

    async def _close_round(self, time: float) -> bool:
        if (current := self.session.round_to_close(time)) is None:
            return False
        self.staging.evict()
        self.session.close(await offload(8 * current.roster.plan.dim, current.publish), now())
        return True

    async def _open_round(self) -> bool:
        session = self.session
        # A slow reader of `results` holds the rounds back rather than miss one.
        if self._readers and session.closed - self._read >= session.options.keep_results:
            return False
        if session.round is not None:
            return False
        async with self.admission:
            if not (clients := session.clients_to_seat(now())):
                return False
            roster = session.roll_call.kept(clients, session.roster)
            session.open(roster or await asyncio.to_thread(session.roll_call.draw, clients), now())
        return True

    async def _announce(self) -> None:
        session = self.session
        await self.writer.stored()
        self.news = News(session.opened, session.closed, session.round)
        self.progress.notify()
        self.broadcast.notify()
