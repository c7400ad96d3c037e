"""Decides when the next round can open, and with whom."""

import math
from collections import Counter

from cordp_common.errors import SessionError
from cordp_common.planning.planner import cohort_threshold
from cordp_server.options import Options


class Gathering:
    """Who is connected, and who is waiting with data for the next round."""

    def __init__(self, options: Options, now: float, grace: float) -> None:
        self._options = options
        self._streams: Counter[str] = Counter()
        self._waiting: set[str] = set()
        self._join_by = now + options.join_deadline
        self._gather_by = math.inf
        self._not_before = now + grace

    @property
    def connected(self) -> list[str]:
        return list(self._streams)

    @property
    def size(self) -> int:
        return len(self._streams)

    def connect(self, client_id: str) -> None:
        self._streams[client_id] += 1

    def disconnect(self, client_id: str) -> None:
        self._streams[client_id] -= 1
        if self._streams[client_id] <= 0:
            del self._streams[client_id]
            self._waiting.discard(client_id)

    def wait(self, client_id: str, now: float) -> None:
        """Notes that a connected client has data. The others have one deadline to follow."""
        if not self._waiting:
            self._gather_by = now + self._options.deadline
        self._waiting.add(client_id)

    def round_opened(self) -> None:
        self._waiting.clear()

    def round_closed(self, now: float) -> None:
        """Its clients get their full deadline, however long a newcomer has been waiting."""
        self._gather_by = now + self._options.deadline

    def fixed_roster_is_due(self, joined: int, now: float) -> bool:
        """Raises SessionError if the join deadline passes with too few clients."""
        plan = self._options.plan
        if now >= self._join_by and joined < plan.min_responders:
            raise SessionError(
                f"only {joined} of {plan.clients} clients joined by the join deadline, "
                f"and the plan needs {plan.min_responders}"
            )
        return joined >= plan.clients or now >= self._join_by

    def live_cohort_is_due(self, first: bool, now: float) -> bool:
        plan = self._options.plan
        if now < self._not_before or cohort_threshold(plan, self.size) <= plan.max_colluders:
            return False
        if first:
            return self.size >= plan.clients or now >= self._join_by
        # Waiting for everyone to ask keeps out clients that leave on getting the last result.
        return bool(self._waiting) and (len(self._waiting) == self.size or now >= self._gather_by)

    def next_timer(self, now: float) -> float:
        times = (self._join_by, self._gather_by, self._not_before)
        return min((time for time in times if time > now), default=math.inf)
