"""Runs a session against the event loop's clock, and tells waiting tasks what has been stored."""

import asyncio
import logging
import math
import random
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import AsyncGenerator, Callable, Iterator, Set
from contextlib import aclosing, contextmanager
from functools import partial
from typing import Generic, TypeVar

from cordp_common import periods
from cordp_common.errors import Reason, RefusedError, SessionError
from cordp_common.eventloop import Changes, offload
from cordp_common.masking.binding import Panel
from cordp_common.transport.messages import Result
from cordp_common.transport.network import Address
from cordp_server.period_session import PeriodSession
from cordp_server.progress import Phase, Progress
from cordp_server.roll_call import named
from cordp_server.room import TURN_SECONDS, Room
from cordp_server.round import Round, UploadClaim
from cordp_server.session import RECONNECT_GRACE, BaseSession, Session
from cordp_server.staging import Staging
from cordp_server.state import ServerState
from cordp_server.trustee_records import TrusteeRecords
from cordp_server.trustee_round import TrusteeRound
from cordp_server.trustee_session import TrusteeSession
from cordp_server.writer import Writer

log = logging.getLogger("cordp.server")

S = TypeVar("S", bound=BaseSession)

_AT_ONCE = 10
_SORT_BYTES = 512  # sorting one key takes about as long as going through this many bytes

_FIRST_REMINDER_SECONDS = (1.0, 10.0)  # one deadline, but within these
_MOST_REMINDER_SECONDS = 3600.0

_POLL_SECONDS = 20.0

_WALL_CLOCK_SECONDS = 1.0  # how often it is read, as no timer notices when it steps
_LARGE_STEP_SECONDS = 2.0

LINGER_SECONDS = 30.0
_SLOW_SITE_SECONDS = 600.0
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


class BaseRunner(ABC, Generic[S]):
    """Opens and closes a session's rounds as they fall due, and hands out their results."""

    news: Progress
    """The session's progress as far as it is on disk, and so may be told."""
    http_address: Address | None = None
    """Where devices reach the session, if they can."""

    def __init__(self, session: S, state: ServerState, staging: Staging) -> None:
        self.session, self.staging, self._state = session, staging, state
        self.writer = Writer(state, self.fail)
        self._update_news()
        self.failure: Exception | None = None
        self.failure_for_clients = ""
        self.refusals: Counter[str] = Counter()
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
        self._reminder_gap = self._remind_at = math.inf
        self._restart_reminders()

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
        """Yields the result of each round that has one, as `closings` yields its number."""
        async with aclosing(self.closings()) as closings:
            async for number in closings:
                if published := self.session.results.get(number):
                    yield published.result

    async def closings(self) -> AsyncGenerator[int, None]:
        """Yields each round's number once it has closed. After a crash, some may come again."""
        self._readers += 1
        try:
            while self._read < self.session.terms.plan.rounds:
                await self.progress.until(lambda: self.news.closed > self._read or self.failure)
                if self.news.closed <= self._read:
                    break
                self._read = number = self._read + 1
                yield number
                self._state.save_delivered(number)
                self.writer.soon()
                self.activity.notify()
        finally:
            self._readers -= 1
            self.activity.notify()
        if self.failure is not None:
            raise self.failure

    def rewind(self) -> None:
        """Makes `results` start again from the oldest result that is kept."""
        self._read = min(self.session.results, default=self._read + 1) - 1

    def served(self, client_id: str, number: int) -> None:
        """Notes that a client has been sent the result of round `number`."""
        self._served_at = now()
        if number == self.session.terms.plan.rounds:
            self._has_last.add(client_id)
            self.activity.notify()

    @abstractmethod
    async def linger(self) -> None:
        """Gives clients time to learn how the session ended, and to fetch its last results."""

    @abstractmethod
    async def _advance(self, time: float) -> bool:
        """Closes and opens whatever is due, and says whether anything was."""

    @property
    def _is_held_back(self) -> bool:
        """Whether another round would push out a result that a slow reader has yet to see."""
        unread = self.session.closed - self._read
        return bool(self._readers) and unread >= self.session.options.keep_results

    @property
    def _is_quiet(self) -> bool:
        return now() >= self._served_at + _QUIET_SECONDS and not self.downloads

    async def _await_slow_sites(self, present: Callable[[], Set[str]]) -> None:
        """In training, waits for the `present` sites to end their step and fetch its results."""
        options = self.session.options
        if not options.is_training or not (slow := present() - self._has_last):
            return
        patience = max(_SLOW_SITE_SECONDS, 10 * options.deadline)
        log.warning(
            "waiting up to %g s for %s to fetch the remaining results", patience, named(slow)
        )
        await self.activity.until(lambda: present() <= self._has_last, patience)

    async def _step(self) -> None:
        """Stores and announces whatever is due, or else waits for something to happen."""
        time = now()
        try:
            has_news = await self._advance(time)
        except SessionError:
            await self._announce()
            raise
        if has_news:
            await self._announce()
            return
        if time >= self._remind_at:
            self._log_awaited()
            self._reminder_gap = min(2 * self._reminder_gap, _MOST_REMINDER_SECONDS)
            self._remind_at = time + self._reminder_gap
        await self.activity.wait(self._wake_at(time) - now())

    def _wake_at(self, time: float) -> float:
        return min(self.session.next_timer(time), self._remind_at)

    @property
    def _waits_for_reader(self) -> bool:
        return self.session.phase is Phase.WAITING and self._is_held_back

    def _log_awaited(self) -> None:
        if self._waits_for_reader:
            log.warning(
                "round %d waits until the server's own program has taken the result of round %d; "
                "a larger --keep-results lets the rounds run further ahead of it",
                *(self.session.closed + 1, self._read),
            )
        else:
            self.session.log_awaited()

    async def _announce(self) -> None:
        await self.writer.stored()
        self._update_news()
        self._restart_reminders()
        self.progress.notify()
        self.broadcast.notify()

    def _update_news(self) -> None:
        self.news = self.session.progress

    def _restart_reminders(self) -> None:
        """While nothing moves, the log says who is awaited, at intervals that double."""
        least, most = _FIRST_REMINDER_SECONDS
        self._reminder_gap = min(max(self.session.options.deadline, least), most)
        self._remind_at = now() + self._reminder_gap


class Runner(BaseRunner[Session]):
    """Runs a session on a roster, whose clients each hold an Attend stream open."""

    announced_round: Round | None
    """The open round, as of `news`."""

    def __init__(self, session: Session, state: ServerState, staging: Staging) -> None:
        super().__init__(session, state, staging)
        self.admission = asyncio.Lock()
        """Held while a roster is drawn, when nobody may join or leave."""

    async def linger(self) -> None:
        roll_call = self.session.roll_call
        if self.failure_for_clients:
            await self.activity.until(lambda: not roll_call.size, RECONNECT_GRACE)
        elif self.news.phase is Phase.OVER:
            await self._serve_last_results()
        else:
            return
        self.broadcast.dismiss()
        await self.activity.until(lambda: not roll_call.size, RECONNECT_GRACE)

    async def _serve_last_results(self) -> None:
        session = self.session
        roll_call, last = session.roll_call, session.results.get(session.closed)
        responders = set(last.receipts if last else ())
        # Responders first, because one may be between two connections.
        await self.activity.until(lambda: responders <= self._has_last, RECONNECT_GRACE)
        await self._await_slow_sites(lambda: session.slow & roll_call.connected)
        leave_at = now() + LINGER_SECONDS
        while roll_call.size and now() < leave_at:
            if self._is_quiet and roll_call.connected <= self._has_last:
                return
            await self.activity.wait(_QUIET_SECONDS / 4)

    async def _advance(self, time: float) -> bool:
        has_closed = await self._close_round(time)
        return await self._open_round() or has_closed

    async def _close_round(self, time: float) -> bool:
        if (current := self.session.round_to_close(time)) is None:
            return False
        self.staging.evict()
        self.session.close(await offload(8 * current.roster.plan.dim, current.publish), now())
        return True

    async def _open_round(self) -> bool:
        session = self.session
        if session.phase is not Phase.WAITING or self._is_held_back:
            return False
        async with self.admission:
            if not (clients := session.clients_to_seat(now())):
                return False
            roster = session.roll_call.kept(clients, session.roster)
            session.open(roster or await asyncio.to_thread(session.roll_call.draw, clients), now())
        return True

    def _update_news(self) -> None:
        super()._update_news()
        self.announced_round = self.session.round


class TrusteeRunner(BaseRunner[TrusteeSession]):
    """Runs a session with trustees, in which nobody stays connected."""

    def __init__(
        self, session: TrusteeSession, state: ServerState, staging: Staging, room: Room
    ) -> None:
        super().__init__(session, state, staging)
        self._room = room
        self.reading_files = asyncio.Lock()
        """Held while files from the inbox are counted, so that none that was in time is late."""
        self._polls = 0
        self._records = TrusteeRecords(state)
        self._dismissed = self._records.ids("dismissed")
        self._expected: set[str] = set()

    async def count(self, claim: UploadClaim, payload: bytes, came_at: float) -> bool:
        """Counts a whole upload or answer, which is not yet stored. False if it is a repeat."""
        session = self.session
        fingerprint = await offload(len(payload), partial(session.vet, claim, payload))
        timer = session.next_timer(came_at)
        if not session.count(claim, payload, fingerprint, came_at):
            return False
        self.writer.soon()  # even if the caller is cancelled
        is_due = claim.is_trustee or session.is_due_to_list(came_at)
        if is_due or session.next_timer(came_at) != timer:
            self.activity.notify()
        return True

    def heard_from(self, trustee: str, *, knows_panels: bool) -> None:
        if self.session.trustees.heard_from(trustee, knows_panels=knows_panels):
            self.writer.soon()
            self.activity.notify()

    async def wait_for_news(self, seen: int) -> None:
        """Returns once opened + listed + closed is not `seen`, at the end, or after a while."""

        def has_news() -> object:
            news = self.news
            is_over = news.phase is Phase.OVER or self.failure_for_clients
            return news.opened + news.listed + news.closed != seen or is_over

        patience = _POLL_SECONDS
        if self._room.is_crowded:  # if all waits ended together, places would be free only then
            patience = random.uniform(0, TURN_SECONDS)
        self._polls += 1
        try:
            await self.progress.until(has_news, patience)
        finally:
            self._polls -= 1

    async def announced(self) -> None:
        """Returns once the session's progress is all on disk, so that it may be told."""
        while self.news != self.session.progress:
            if self.failure is not None:
                raise RefusedError(Reason.BUSY, "the server has stopped")
            await self.progress.wait()

    async def open_panels(self) -> list[tuple[int, int, Panel]]:
        """The session's `open_panels`, once they are on disk and so may be told."""
        await self.announced()
        return self.session.open_panels(now())

    def told_of_end(self, name: str, *, is_trustee: bool, is_waiting: bool) -> None:
        """Notes that a caller has learnt that the session is over.

        A client that `is_waiting` for news will come for the last result.
        """
        if is_trustee:
            self._dismissed.add(name)
            self._records.save_id("dismissed", name)
            self.writer.soon()
        elif is_waiting:
            self._expected.add(name)
        self.activity.notify()

    async def linger(self) -> None:
        session, trustees = self.session, self.session.binding.ids

        def has_told_trustees() -> bool:
            return self._dismissed.issuperset(set(trustees) - session.trustees.away)

        if self.failure_for_clients:
            await self.activity.until(
                lambda: has_told_trustees() and not self._polls, RECONNECT_GRACE
            )
        if self.failure_for_clients or self.news.phase is not Phase.OVER:
            return
        # A client may be between its upload and its next call, or between two connections.
        last = session.results.get(session.closed)
        responders = last.result.responders if last else session.terms.plan.clients
        patience = LINGER_SECONDS if self._room.is_crowded else RECONNECT_GRACE
        await self.activity.until(lambda: len(self._has_last) >= responders, patience)
        await self._await_slow_sites(lambda: self._expected & session.slow)
        leave_at = now() + LINGER_SECONDS
        while now() < leave_at:
            is_done = not self.downloads and (self._is_quiet or session.closed == 1)
            if is_done and has_told_trustees() and self._expected <= self._has_last:
                break
            await self.activity.wait(_QUIET_SECONDS / 4)
        if untold := set(trustees) - self._dismissed:
            log.warning(
                "the session is over, and the trustees %s were away and have not been told; "
                "stop them, or serve the same --state again while they run",
                named(untold),
            )

    async def _advance(self, time: float) -> bool:
        session = self.session
        before = session.progress
        if session.is_due_to_list(time):
            async with self.reading_files:
                session.list_round(now())
            self.staging.evict()
        await self._close_round(time)
        if session.is_due_to_open(time) and not self._is_held_back:
            session.open(now())
        return before != session.progress

    async def _close_round(self, time: float) -> None:
        """Makes the listed round's list, and closes the round if it is answered or overdue."""
        session = self.session
        if (current := session.round) is None or session.phase is not Phase.SUMMING:
            return
        await _sort_keys(current)
        if session.is_answered:
            size = 8 * session.terms.plan.dim
            session.close(*await offload(size, current.publish))
        elif session.is_due_to_give_up(time):
            session.give_up()


async def _sort_keys(current: TrusteeRound) -> None:
    if current.key_list is None:
        await offload(_SORT_BYTES * current.responders, current.sort_keys)


def _epoch() -> float:
    return periods.now_ms() / 1000 - now()


class PeriodRunner(TrusteeRunner):
    """Runs a session by the wall clock. A slow reader holds back results, but no period."""

    session: PeriodSession

    def __init__(
        self, session: PeriodSession, state: ServerState, staging: Staging, room: Room
    ) -> None:
        super().__init__(session, state, staging, room)
        session.epoch = _epoch()
        session.log_periods()

    async def announced(self) -> None:
        """It first waits for a period that has just begun, since a cache may keep what is told."""
        while self._is_behind_clock() and self.failure is None:
            self.activity.notify()
            await self.progress.wait(_WALL_CLOCK_SECONDS)
        await super().announced()

    def _is_behind_clock(self) -> bool:
        self._read_wall_clock()
        return self.session.is_due_to_open(now())

    @property
    def _waits_for_reader(self) -> bool:
        return self._is_held_back

    def _wake_at(self, time: float) -> float:
        return min(super()._wake_at(time), time + _WALL_CLOCK_SECONDS)

    async def _advance(self, time: float) -> bool:
        session = self.session
        before = session.progress
        self._read_wall_clock()
        session.follow_clock(now())
        for waiting in session.newly_waiting():
            await _sort_keys(waiting)
            session.shelve(waiting)
        if not self._is_held_back:
            if (number := session.shelved_head) is not None:
                session.unshelve(await self.writer.read(partial(session.read_period, number)))
            if session.is_due_to_list(time):
                session.list_round(now())
            await self._close_round(time)
        self.writer.soon()
        return before != session.progress

    def _read_wall_clock(self) -> None:
        epoch = _epoch()
        if abs(step := epoch - self.session.epoch) > _LARGE_STEP_SECONDS:
            log.warning(
                "the machine's clock has moved %s by %.0f s; periods follow it, but none reopens",
                *("forward" if step > 0 else "back", abs(step)),
            )
        self.session.epoch = epoch


AnyRunner = Runner | TrusteeRunner
