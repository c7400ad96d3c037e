"""The roll call: who is connected and has data, and so when the next round opens and with whom."""

import logging
import math
from collections import Counter
from collections.abc import Iterable, KeysView, Sequence

from cordp_common.errors import SessionError
from cordp_common.planning import planner
from cordp_common.transport.messages import Enrolment, Terms
from cordp_server.options import Options
from cordp_server.roster import Registry, Roster

log = logging.getLogger("cordp.server")

_LEAST_REMINDER_SECONDS = 10.0

_NAMES_SHOWN = 20

FEW_CLIENTS = 100
"""Up to this many, the log names each client as it comes."""


def named(ids: Iterable[str], unnamed: int = 0, what: str = "more") -> str:
    """A list of clients for the log, cut short if it is long, and then so many `unnamed` ones."""
    names = sorted(ids)
    parts = [repr(name) for name in names[:_NAMES_SHOWN]]
    if len(names) > _NAMES_SHOWN:
        parts.append(f"{len(names) - _NAMES_SHOWN:,} others")
    if unnamed > 0:
        parts.append(f"{unnamed:,} {what}")
    return ", ".join(parts) or "nobody"


class RollCall:
    """Who is connected, since when the others are not, and who has data for the next round.

    No live round opens, and nobody counts as gone, before `not_before`.
    """

    def __init__(
        self, options: Options, terms: Terms, registry: Registry, now: float, not_before: float
    ) -> None:
        self._options, self._terms, self._registry = options, terms, registry
        self._streams: Counter[str] = Counter()
        self._left_at: dict[str, float] = {}
        self._join_by = now + options.join_deadline
        self._closes_at = math.inf
        self._not_before = not_before
        self._reminded_at = -math.inf
        self.waiting: set[str] = set()
        """The connected clients that have answered the roll call."""

    @property
    def size(self) -> int:
        return len(self._streams)

    @property
    def connected(self) -> KeysView[str]:
        return self._streams.keys()

    @property
    def quorum(self) -> int:
        """The fewest clients with which a live round opens."""
        plan = self._options.plan
        if plan.expected_dropout_rate is not None:
            return plan.min_responders
        return plan.max_colluders * plan.clients // plan.min_responders + 1  # so that t > c

    def connect(self, client_id: str) -> None:
        self._streams[client_id] += 1
        self._left_at.pop(client_id, None)

    def disconnect(self, client_id: str, now: float) -> None:
        self._streams[client_id] -= 1
        if self._streams[client_id] <= 0:
            del self._streams[client_id]
            self.waiting.discard(client_id)
            self._left_at[client_id] = now

    def wait(self, client_id: str, now: float) -> None:
        """Notes that a connected client has data. The others have one deadline to follow."""
        if not self.waiting:
            self._closes_at = now + self._options.deadline
        self.waiting.add(client_id)

    def withdraw(self, client_id: str) -> None:
        self.waiting.discard(client_id)

    def hurry(self, now: float) -> None:
        """Brings the join deadline and the present roll call's deadline forward to `now`."""
        self._join_by = self._closes_at = now

    def round_opened(self, seated: Iterable[str], now: float) -> None:
        self.waiting.clear()
        self._reminded_at = -math.inf
        self._left_at = {
            name: self._left_at.get(name, now) for name in seated if name not in self._streams
        }

    def round_closed(self, now: float) -> None:
        """Starts the next roll call's deadline afresh, even if a newcomer has long been waiting."""
        self._closes_at = now + self._options.deadline

    def gone_since(self, client_ids: Iterable[str]) -> float:
        """When the last of these clients lost its connection. Infinite if one still has it."""
        latest = self._not_before
        for client_id in client_ids:
            if client_id in self._streams:
                return math.inf
            latest = max(latest, self._left_at.get(client_id, latest))
        return latest

    def fixed_roster_is_due(self, joined: int, now: float) -> bool:
        """Raises SessionError if the join deadline passes with too few clients."""
        plan = self._options.plan
        if now >= self._join_by and joined < plan.min_responders:
            raise SessionError(
                f"only {joined} of {plan.clients} clients joined by the join deadline, "
                f"and the plan needs {plan.min_responders}; joined: {named(self._registry.ids)}"
            )
        return joined >= plan.clients or now >= self._join_by

    def roll_call_is_over(self, joined: int, now: float, *, first: bool) -> bool:
        """Whether everyone has answered or the time is up. The caller checks for a quorum."""
        answers, clients = len(self.waiting), self._options.plan.clients
        if now < self._not_before:
            return False
        if not first:
            return 0 < answers == self.size or now >= self._closes_at
        if now >= self._join_by and not answers:
            return True
        has_everyone_joined = joined >= clients or now >= self._join_by
        return answers >= clients or (has_everyone_joined and now >= self._closes_at)

    def remind(self, now: float) -> bool:
        """Whether it is time to warn again that the roll call is short of its quorum."""
        if is_due := now >= self._reminded_at + self._reminder_seconds:
            self._reminded_at = now
        return is_due

    def next_timer(self, now: float) -> float:
        reminder = self._reminded_at + self._reminder_seconds
        times = (self._join_by, self._closes_at, self._not_before, reminder)
        return min((time for time in times if time > now), default=math.inf)

    @property
    def _reminder_seconds(self) -> float:
        return max(self._options.deadline, _LEAST_REMINDER_SECONDS)

    def due(self, number: int, last: Roster | None, now: float) -> Sequence[Enrolment] | None:
        """The clients with which round `number` opens, if it is time.

        Raises SessionError if too few clients joined for a fixed roster.
        """
        registry = self._registry
        if self._options.live:
            return self._answered(number, now)
        if last is not None:
            return last.seats
        if self.fixed_roster_is_due(registry.admitted, now):
            return [registry.entries[name].enrolment for name in registry.ids]
        return None

    def kept(self, clients: Sequence[Enrolment], last: Roster | None) -> Roster | None:
        """The `last` roster if it has just these clients, whose noise for it is then ready.

        Keeping it is sound under random placement too. A session still has at most T draws, and
        δ covers the chance that any one of T is unlucky, however long each is used.
        """
        is_same = last is not None and (clients is last.seats or set(clients) == set(last.seats))
        return last if is_same else None

    def draw(self, clients: Sequence[Enrolment]) -> Roster:
        """Plans for these clients and places them. It is slow, and may run in a thread."""
        base, count = self._terms.plan, len(clients)
        live = self._options.live
        threshold = planner.cohort_threshold(base, count) if live else base.min_responders
        plan = planner.replan(base, count, threshold)
        if plan.dropout_warning and not base.dropout_warning:
            log.warning(plan.dropout_warning)
        return Roster.draw(self._terms.session_id, plan, clients)

    def _answered(self, number: int, now: float) -> list[Enrolment] | None:
        registry = self._registry
        if not self.roll_call_is_over(registry.arrivals, now, first=number == 1):
            return None
        if len(self.waiting) >= self.quorum:
            return [registry.entries[name].enrolment for name in self.waiting]
        if self.remind(now):
            self._log_shortfall(number)
        return None

    def awaited(self) -> str:
        """The clients that the next round is waiting for, by name where the server knows them."""
        registry, members = self._registry, self._options.members
        absent = [name for name in registry.ids if name not in self.waiting]
        if not self._options.live:
            absent = []
        if (unjoined := self._options.plan.clients - registry.admitted) <= 0 or members is None:
            return named(absent, unjoined, "more to join")
        strangers = named(name for name in members.ids if name not in registry.entries)
        return named(absent, unjoined, f"more to join (not yet joined: {strangers})")

    def _log_shortfall(self, number: int) -> None:
        log.warning(
            "round %d needs a quorum of %d clients with data, and has %d (%s); waiting for %s",
            *(number, self.quorum, len(self.waiting), named(self.waiting), self.awaited()),
        )
