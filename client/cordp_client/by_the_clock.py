"""A client's part in a session whose rounds follow the clock.

An upload's round is the period in which this machine's clock puts it. The server only says whether
that period takes uploads: it may refuse a record, but it cannot move one to another period.
"""

import asyncio
import logging
import math

from cordp_client.connection import Connection
from cordp_client.membership import TrusteeMembership
from cordp_client.participant import Contribution, TrusteeParticipant
from cordp_client.state import Outbox
from cordp_common import periods
from cordp_common.errors import Reason, RefusedError, SessionError
from cordp_common.periods import moment, time_text
from cordp_common.transport.messages import Result, Upload
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_common.transport.schema import Layout

log = logging.getLogger("cordp.client")

_MOST_SKEW_MS = 300_000
_GLANCE_SECONDS = 0.5  # a longer sleep would miss a clock that is set, or a machine that wakes
_NO_MORE_UPLOADS = (Reason.LATE, Reason.FULL)


class ClockMembership(TrusteeMembership):
    """Uploads at most once a period, whether or not earlier periods have their results yet."""

    def __init__(
        self,
        participant: TrusteeParticipant,
        credentials: pb.Credentials,
        connection: Connection,
        outbox: Outbox,
    ) -> None:
        super().__init__(participant, credentials, connection, outbox)
        assert participant.terms.periods is not None
        self.periods = participant.terms.periods

    @property
    def present(self) -> int:
        """The round that this machine's clock is in, which may be beyond the session's rounds."""
        return self.periods.round_at(periods.now_ms())

    async def begun(self, number: int) -> None:
        """Returns once period `number` has begun, by this machine's clock."""
        progress = self.progress
        while (left_ms := self.periods.begins(number) - periods.now_ms()) > 0:
            if progress.error is not None:
                raise progress.error
            await progress.changes.wait(min(left_ms / 1000, _GLANCE_SECONDS))

    async def move_on(self) -> None:
        """Waits for the next period, if the caller has had the present one's result."""
        if self.present == self._last_reported > 0:
            if self._last_reported == self.progress.rounds:
                raise self._over()
            await self.begun(self._last_reported + 1)

    async def conclude(self, number: int) -> Result:
        """The result of the period that this client has just uploaded for."""
        closes = time_text(moment(self.periods.closes(number)))
        log.info("round %d takes uploads until %s, and then has its result", number, closes)
        try:
            return await self.result(number)
        finally:
            if self.progress.closed >= number:
                self._last_reported = max(self._last_reported, number)

    async def catch_up(self, present: int) -> None:
        """Sends an upload that is left from another period, and compares the two clocks."""
        asked_ms = periods.now_ms()
        await self.poll()
        await self._outbox.idle()
        if (pending := self._outbox.pending) and pending.round != present:
            await self._send_leftover(pending)
        self._check_clock(asked_ms)

    async def open_round(self, patience: float | None = None) -> int:
        """The present period, once it takes uploads or if this client has spent it.

        Before the start, that is the first. Raises SessionError after `patience` seconds.
        """
        number = max(1, self.present)
        await self.catch_up(number)
        if number > self.progress.rounds:
            raise self._over()
        if number < (spent := self.participant.spent):
            raise SessionError(
                f"this client has uploaded for {self._named(spent)}, but this machine's clock says "
                f"{time_text(moment(periods.now_ms()))}, which is earlier; no new data is sent"
            )
        if number > spent:
            self._outbox.check_participations()
            await self._await_opening(number, patience)
        return number

    async def submit(self, number: int, data: Contribution, layout: Layout) -> None:
        """As for any session with trustees, except that an upload which was refused is kept.

        So a second run in that period hears the refusal too, and never that the upload is stored.
        """
        await self.schema.check(layout)
        if self.participant.spent >= number:
            log.warning("this client has made its upload for round %d; no new data is sent", number)
        else:
            await self._seal_for(number, data)
        if (upload := self._outbox.pending) is None:
            return
        try:
            await self._send(upload)
        except RefusedError as refusal:
            if refusal.reason not in _NO_MORE_UPLOADS:
                raise
            cost = "this client's upload is not counted, and the round stays spent"
            raise self._refusal(number, refusal.reason, cost) from None
        self._outbox.settle(number)

    async def _seal_for(self, number: int, data: Contribution) -> None:
        if number == self.progress.opened:
            self._check_id_is_free()
        if (panel := self._panel_of(number)) is None:
            is_closed = self.periods.closes(number) <= max(periods.now_ms(), self._server_ms[0])
            reason = Reason.LATE if is_closed else Reason.FULL
            raise self._refusal(number, reason, "nothing is sent or spent")
        seat = self.progress.take_panel(panel.trustees)
        noise = await asyncio.to_thread(self.participant.prepare, seat, number)
        await self._outbox.spend(noise, data)

    def _poll_noise(self) -> None:
        """No noise is made ahead, as most periods may pass without an upload."""

    async def _send_leftover(self, upload: Upload) -> None:
        number = upload.round
        await self.schema.declare(())  # the session's own layout was agreed before that was made
        try:
            await self._send(upload)
        except RefusedError as refusal:
            if refusal.reason not in _NO_MORE_UPLOADS:
                raise
            cost = "the server never confirmed the upload that this client made for it"
            log.warning("%s", self._refusal(number, refusal.reason, cost))
        else:
            log.info("the server has stored the upload that was made for round %d", number)
        self._outbox.settle(number)

    async def _await_opening(self, number: int, patience: float | None) -> None:
        """Waits until both clocks have reached the period, and the trustees have joined."""
        try:
            async with asyncio.timeout(patience):
                if self.present < number:
                    log.info("%s has not begun", self._named(number))
                    await self.begun(number)
                    await self.poll()
                while self.progress.opened < number:
                    await self.poll(for_news=True)
        except TimeoutError:
            cause = f"{self._named(number)} has not begun"
            if self.present >= number:
                cause = self.awaited or f"{cause} by the server's clock, so this one may be fast"
            raise SessionError(
                f"gave up after {patience:g} s, with no new data sent: {cause}. Run this again "
                "later, or with a longer --retry-for"
            ) from None

    def _panel_of(self, number: int) -> pb.OpenPanel | None:
        status = self.status or pb.Status()
        return next((run for run in status.panels if run.first <= number <= run.last), None)

    @property
    def _server_ms(self) -> tuple[float, float]:
        """The earliest and the latest time that the server's last status may have been made at."""
        status = self.status or pb.Status()
        opened = status.opened
        is_held_up = opened == self.progress.rounds or (status.awaited and not status.panels)
        earliest = self.periods.begins(opened) if opened else 0
        return earliest, math.inf if is_held_up else self.periods.ends(opened)

    def _check_clock(self, asked_ms: int) -> None:
        """Refuses a clock that is far from the server's, as it would put data in a wrong period."""
        earliest, latest = self._server_ms
        if earliest - _MOST_SKEW_MS <= periods.now_ms() and asked_ms <= latest + _MOST_SKEW_MS:
            return
        theirs = f"in {self._named(opened)}" if (opened := self.progress.opened) else ""
        raise SessionError(
            f"this machine's clock says {time_text(moment(asked_ms))}, but the server is "
            f"{theirs or f'waiting for {self._named(1)}'}; set the clock that is wrong. No new "
            "data is sent"
        )

    def _refusal(self, number: int, reason: Reason, cost: str) -> RefusedError:
        state = "has closed"
        if reason is Reason.FULL:
            state = "is full, with as many uploads as the plan has clients"
        return RefusedError(reason, f"{self._named(number)} {state}; {cost}")

    def _over(self) -> SessionError:
        return SessionError(f"the session has no period after {self._named(self.progress.rounds)}")

    def _named(self, number: int) -> str:
        start, end = map(time_text, self.periods.span(number))
        return f"round {number} ({start} to {end})"
