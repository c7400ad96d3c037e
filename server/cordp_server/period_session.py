"""A session with trustees whose rounds follow the clock: round k is the k-th period.

Uploads, lists and answers are those of `trustee_session.py`. What differs is when they happen:

| a period is | from                                       | and the server holds                |
|-------------|--------------------------------------------|-------------------------------------|
| open        | its beginning, once there is a panel       | its sum, keys and receipts          |
| waiting     | its closing time, or its n-th upload       | the same, on disk if it has a state |
| listed      | then, once every earlier period has closed | its sum, list, receipts and answers |
| closed      | its panel's last answer; if empty, at once | its result and receipts, for a time |

Several periods may be open or waiting, but only the oldest can be listed, because a trustee answers
rounds in order. No period ever moves back up the table, whatever the wall clock does.
"""

import logging
import math
from collections.abc import Iterator

from cordp_common.errors import Reason, RefusedError
from cordp_common.periods import duration_text, moment, time_text
from cordp_server.options import Options
from cordp_server.progress import Event, Phase
from cordp_server.roll_call import named
from cordp_server.round import Published, UploadClaim, late
from cordp_server.session import Headcount
from cordp_server.state import ServerState
from cordp_server.tally import TrusteeTally
from cordp_server.trustee_round import Receipts, TrusteeRound
from cordp_server.trustee_session import TrusteeSession

log = logging.getLogger("cordp.server")


class PeriodSession(TrusteeSession):
    """`now` is a steady clock here too, for deadlines. Periods follow `now + epoch`."""

    def __init__(self, options: Options, state: ServerState, now: float) -> None:
        assert state.terms.periods is not None
        self.periods = state.terms.periods
        self.epoch = 0.0
        """The Unix time at which `now` was 0. The driver changes it when the wall clock steps."""
        self._past = state.counter("past")
        """The latest period whose closing time has come."""
        self._shelved: dict[int, int] = {}
        """The waiting periods that are only on disk, with the number of uploads in each."""
        super().__init__(options, state, now)

    @property
    def shelved_head(self) -> int | None:
        """The period whose turn it is, if it has to be read from disk first."""
        return self.closed + 1 if self.closed + 1 in self._shelved else None

    def is_due_to_open(self, now: float) -> bool:
        return self._newest_to_open(now) > self.opened

    def next_timer(self, now: float) -> float:
        times = [
            self._join_by,
            self._time_of(self._next_beginning),
            self._time_of(self.periods.closes(self._past + 1)),
        ]
        if self.round is not None and self.phase is Phase.SUMMING:
            times.append(self._answers_due(self.round))
        return min((time for time in times if time > now), default=math.inf)

    def follow_clock(self, now: float) -> None:
        """Stops the periods that are past, opens those that have begun, and closes empty ones."""
        if (past := self._past_at(now)) > self._past:
            self._past = past
            self._records.save_past(past)
            for current in list(self.rounds.values()):
                if current.number <= past and not current.responders:
                    del self.rounds[current.number]
                    self._records.drop_period(current.number)
        if self.is_due_to_open(now):
            self.open(now)
        self._skip_empty()

    def open(self, now: float) -> None:
        """Opens every period that is due. One that is past already needs no panel."""
        for number in range(self.opened + 1, self._newest_to_open(now) + 1):
            self._pass(Event.OPEN if self.phase is Phase.WAITING else Event.OPEN_AHEAD)
            if number > self._past:
                panel = self._next_panel()
                self.rounds[number] = self._new_round(number, panel, TrusteeTally(panel.plan), now)
                self._records.save_period(number, panel.keys)
                times = {"start": self.periods.begins(number), "until": self.periods.closes(number)}
                texts = {name: _text(ms) for name, ms in times.items()}
                self._state.log(logging.INFO, "round opened", round=number, **texts)
        self._state.save_opening(self.opened)

    def count(self, claim: UploadClaim, payload: bytes, fingerprint: bytes, now: float) -> bool:
        is_new = super().count(claim, payload, fingerprint, now)
        if is_new and not claim.is_trustee:
            current = self.rounds[claim.round]
            if current.responders == current.size:
                self._state.log(
                    logging.WARNING,
                    f"round {current.number} is full, with {current.size:,} uploads, so its "
                    "figures leave out any client that reports later; --clients sets that limit",
                )
        return is_new

    def newly_waiting(self) -> Iterator[TrusteeRound]:
        """The periods that wait behind another, and whose keys have yet to be sorted."""
        for current in list(self.rounds.values()):
            if self._is_stopped(current) and current.key_list is None and current is not self.round:
                yield current

    def shelve(self, current: TrusteeRound) -> None:
        """Forgets a waiting period that is sorted, if the state has it. Its receipts stay."""
        number = current.number
        if self.phase is Phase.SUMMING:
            self._state.log(
                logging.WARNING,
                f"round {number} has {current.responders:,} upload(s), and is kept until round "
                f"{self.listed} has closed; waiting for {named(self.awaited_trustees)}",
            )
        if not self._state.is_durable:
            return
        assert isinstance(current.receipts, Receipts)
        del self.rounds[number]
        self._shelved[number], self._counted[number] = current.responders, current.receipts
        self._records.save_shelved(number, current.responders, current.receipts.packed)
        for old in sorted(self._shelved)[: -self.options.keep_results]:
            self._counted.pop(old, None)

    def read_period(self, number: int) -> TrusteeRound:
        """A stored period. It reads the disk and changes nothing, so it may run in a thread."""
        return self._read_round(number, self.binding.panel(self._records.period(number)), 0.0)

    def unshelve(self, current: TrusteeRound) -> None:
        self.rounds[current.number] = current
        del self._shelved[current.number]

    def conclude(self) -> None:
        if self.lost_rounds:
            super().conclude()
        elif len(self.empty_rounds) == self.closed:
            log.warning("the session is over, and none of its periods had an upload")

    def headcount(self) -> Headcount:
        held, shelved = list(self.rounds.values()), list(self._shelved.values())
        stopped = [current for current in held if self._is_stopped(current)]
        return Headcount(
            joined=len(self.trustees.keys),
            connected=0,
            ready=0,
            uploads=sum(current.responders for current in held) + sum(shelved),
            unanswered=len(stopped) + len(shelved),
        )

    def log_awaited(self) -> None:
        if self.phase is Phase.SUMMING or (self.phase is Phase.WAITING and self.trustees.unjoined):
            super().log_awaited()
        elif (current := self.rounds.get(self.opened)) and not self._is_stopped(current):
            until = _text(self.periods.closes(current.number))
            log.info("round %d has %d uploads, until %s", current.number, current.responders, until)
        elif self.opened < self.terms.plan.rounds:
            log.info("round %d begins at %s", self.opened + 1, _text(self._next_beginning))

    def log_periods(self) -> None:
        periods, rounds = self.periods, self.terms.plan.rounds
        log.info(
            "%d period(s) of %s, from %s to %s; each takes uploads for %s more",
            *(rounds, duration_text(periods.every_ms), _text(periods.start_ms)),
            *(_text(periods.ends(rounds)), duration_text(periods.late_ms)),
        )
        if not self._state.is_durable:
            log.warning(
                "without --state, a restart loses every open period and starts a new session, "
                "which clients that have spent in this one may refuse"
            )

    @property
    def _next_beginning(self) -> int:
        return self.periods.begins(self.opened + 1)

    def _time_of(self, ms: int) -> float:
        return ms / 1000 - self.epoch

    def _begun_at(self, now: float) -> int:
        return self.periods.round_at(round(1000 * (now + self.epoch)))

    def _past_at(self, now: float) -> int:
        return min(self._begun_at(now - self.periods.late_ms / 1000) - 1, self.terms.plan.rounds)

    def _newest_to_open(self, now: float) -> int:
        if self._has_panel(now):
            return max(min(self._begun_at(now), self.terms.plan.rounds), self._past)
        return self._past

    def _skip_empty(self) -> None:
        """Closes the oldest periods while they are past and empty. No trustee hears of them."""
        first = last = self.closed + 1
        while last <= self._past and last not in self.rounds and last not in self._shelved:
            self._pass(Event.STOP_UPLOADS)
            self._pass(self._closing_event(last))
            last += 1
        if skipped := range(first, last):
            self.empty_rounds.update(skipped)
            self._state.save_skipped(skipped)
            which = f"round {first}" if len(skipped) == 1 else f"rounds {first} to {skipped[-1]}"
            self._state.log(logging.WARNING, f"{which} had no upload, and so no result")

    def _is_stopped(self, current: TrusteeRound) -> bool:
        return current.number <= max(self._past, self.listed) or current.responders >= current.size

    def _closing_time(self, current: TrusteeRound) -> float:
        if self._is_stopped(current):
            return -math.inf
        return self._time_of(self.periods.closes(current.number))

    def _too_late(self, number: int, now: float) -> RefusedError:
        if number <= max(self._past, self._past_at(now)):
            return late(number)
        return RefusedError(Reason.FULL, f"round {number} has all the uploads that it can take")

    def _answers_due(self, current: TrusteeRound) -> float:
        """A trustee that is still away has had its time while this period waited for its turn.

        Otherwise each period that opened before it was missed would take a whole deadline more.
        """
        if not self.trustees.away.issuperset(self._silent(current)):
            return current.answers_by
        since_closing = self._trustees_due(self._time_of(self.periods.closes(current.number)))
        return min(current.answers_by, max(since_closing, self._join_by))

    def _go_on_without_absent(self, current: TrusteeRound) -> None:
        """No client is expected in any period."""

    def _end_round(self, published: Published | None) -> int:
        number = super()._end_round(published)
        self._records.drop_period(number)
        return number

    def _resume(self, now: float) -> None:
        shelved = self._records.shelved()
        self._shelved = {number: shelved[number] for number in shelved if number > self.listed}
        for number in sorted(self._shelved)[-self.options.keep_results :]:
            self._counted[number] = Receipts(self._records.counted(number))
        for number in sorted(self._records.periods() - self._shelved.keys()):
            self.rounds[number] = self.read_period(number)
        self._resume_answers(now)


def _text(ms: int) -> str:
    return time_text(moment(ms))
