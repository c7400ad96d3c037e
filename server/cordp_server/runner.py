"""Runs a session against the event loop's clock, and tells waiting tasks what changed."""

import asyncio
import math
from collections import Counter
from collections.abc import AsyncGenerator

from cordp_common.changes import Changes
from cordp_common.errors import SessionError
from cordp_common.transport.messages import Result
from cordp_server.session import RECONNECT_GRACE, Session
from cordp_server.staging import Staging
from cordp_server.state import ServerState

LINGER_SECONDS = 30.0


def now() -> float:
    return asyncio.get_running_loop().time()


class Runner:
    def __init__(self, session: Session, state: ServerState, staging: Staging) -> None:
        self.session, self.staging, self._state = session, staging, state
        self.failure: Exception | None = None
        self.failure_for_clients = ""
        self.refusals: Counter[str] = Counter()
        self.fetched_last: set[str] = set()
        self.activity = Changes()
        """Notified when a client does something that may make a round due."""
        self.progress = Changes()
        """Notified when a round opens or closes, or the session fails."""
        self._read = state.counter("delivered")
        self._readers = 0

    async def run(self) -> None:
        """Opens and closes rounds until the session ends."""
        session = self.session
        try:
            while not session.is_finished and self.failure is None:
                # A slow reader of `results` holds the rounds back rather than miss one.
                unread = session.closed - self._read if self._readers else 0
                time = now()
                if session.advance(time, may_open=unread < session.options.keep_results):
                    if session.round is None:
                        self.staging.evict()
                    self.progress.notify()
                else:
                    pause = session.next_timer(time) - time
                    await self.activity.wait(None if pause == math.inf else pause)
            if session.is_finished:
                session.conclude()
        except Exception as error:
            self.fail(error, is_final=isinstance(error, SessionError))

    def fail(self, error: Exception, *, is_final: bool = False) -> None:
        """Stops the rounds. Unless the failure `is_final`, clients wait for a restart."""
        if self.failure is None:
            self.failure = error
            self.failure_for_clients = str(error) if is_final else ""
        self.progress.notify()
        self.activity.notify()

    async def results(self) -> AsyncGenerator[Result, None]:
        """Each result once. After a crash, the one that was being handled comes again."""
        session = self.session
        self._readers += 1
        try:
            while self._read < session.terms.plan.rounds:
                await self.progress.until(lambda: session.closed > self._read or self.failure)
                if session.closed <= self._read:
                    break
                self._read = number = self._read + 1
                if published := session.results.get(number):
                    yield published.result
                    self._state.save_delivered(number)
                self.activity.notify()
        finally:
            self._readers -= 1
            self.activity.notify()
        if self.failure is not None:
            raise self.failure

    async def linger(self) -> None:
        """Gives clients time to learn how the session ended, and to fetch its last result."""
        session = self.session
        if self.failure_for_clients:
            await self.activity.until(lambda: not session.gathering.size, RECONNECT_GRACE)
        elif session.is_finished:
            # Responders first, because one may be between two connections.
            last = session.results.get(session.closed)
            responders = len(last.receipts) if last else 0
            await self.activity.until(lambda: len(self.fetched_last) == responders, RECONNECT_GRACE)
            await self.activity.until(lambda: not session.gathering.size, LINGER_SECONDS)
