"""Decides when the next round opens, with whom, and on which roster."""

import logging
from collections.abc import Sequence

from cordp_common.planning import planner
from cordp_common.transport.messages import Enrolment, Terms
from cordp_server.gathering import Gathering
from cordp_server.registry import Registry
from cordp_server.roster import Roster

log = logging.getLogger("cordp.server")

_NAMES_SHOWN = 20


class Seating:
    def __init__(self, terms: Terms, registry: Registry, gathering: Gathering) -> None:
        self._terms, self._registry, self._gathering = terms, registry, gathering

    def due(self, number: int, last: Roster | None, now: float) -> Sequence[Enrolment] | None:
        """The clients with which round `number` opens, if it is time.

        Raises SessionError if too few clients joined for a fixed roster.
        """
        registry = self._registry
        if self._terms.live:
            return self._roll_call(number, now)
        if last is not None:
            return last.seats
        if self._gathering.fixed_roster_is_due(registry.admitted, now):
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
        live = self._terms.live
        threshold = planner.cohort_threshold(base, count) if live else base.min_responders
        plan = planner.replan(base, count, threshold)
        if plan.dropout_warning and not base.dropout_warning:
            log.warning(plan.dropout_warning)
        return Roster.draw(self._terms.session_id, plan, clients)

    def _roll_call(self, number: int, now: float) -> list[Enrolment] | None:
        gathering, registry = self._gathering, self._registry
        if not gathering.roll_call_is_over(registry.arrivals, now, first=number == 1):
            return None
        if len(gathering.waiting) >= gathering.quorum:
            return [registry.entries[name].enrolment for name in gathering.waiting]
        if gathering.remind(now):
            self._log_shortfall(number)
        return None

    def _log_shortfall(self, number: int) -> None:
        gathering, registry = self._gathering, self._registry
        absent = sorted(name for name in registry.ids if name not in gathering.waiting)
        whom = [repr(name) for name in absent[:_NAMES_SHOWN]]
        if len(absent) > _NAMES_SHOWN:
            whom.append(f"{len(absent) - _NAMES_SHOWN:,} others")
        if (unjoined := self._terms.plan.clients - registry.admitted) > 0:
            whom.append(f"{unjoined:,} more to join")
        log.warning(
            "round %d needs a quorum of %d clients with data, and has %d; waiting for %s",
            *(number, gathering.quorum, len(gathering.waiting), ", ".join(whom)),
        )
