"""Who is online, what each has answered, and so whether a request can start. It reads no clock.

A request starts once enough sites and trustees have agreed, and nobody else is worth waiting for.
It is refused once too few are left who could agree. Either way nothing has been spent by then.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from cordp_common.errors import printable
from cordp_common.transport.rpc import hub_pb2
from cordp_common.transport.rpc.hub_pb2 import Verdict

Role = Literal["site", "trustee"]

RECONNECT_SECONDS = 5.0
"""How long a party that has just gone offline is waited for, even if it is not needed."""

_MAX_REASON = 500
_NAMED = 10


@dataclass
class Node:
    """What the hub knows of one site or trustee."""

    since: float
    """When it last came or went, or else when the hub started."""
    is_online: bool = False
    turn: int = -1
    verdicts: dict[Role, dict[str, Verdict]] = field(default_factory=dict)

    def take(self, report: hub_pb2.Report) -> None:
        self.turn = report.turn
        self.verdicts = {
            "site": {verdict.id: verdict for verdict in report.as_site},
            "trustee": {verdict.id: verdict for verdict in report.as_trustee},
        }

    def answer(self, name: str, role: Role, request_id: str, turn: int) -> Verdict:
        """An agreement holds for one turn, since each study leaves less to pay with."""
        if not self.is_online:
            return Verdict(id=name, answer=Verdict.OFFLINE)
        said = self.verdicts.get(role, {}).get(request_id, Verdict())
        if said.answer == Verdict.DECLINED:
            reason = printable(said.reason[:_MAX_REASON])
            return Verdict(id=name, answer=Verdict.DECLINED, reason=reason)
        is_fresh = said.answer == Verdict.AGREED and self.turn == turn
        if is_fresh or said.answer == Verdict.AWAITING_APPROVAL:
            return Verdict(id=name, answer=said.answer)
        return Verdict(id=name)


@dataclass(frozen=True, kw_only=True)
class Patience:
    """How long one request waits for each kind of party, in seconds."""

    asked: float
    approval: float
    offline: float
    silence: float
    """For a node that is online and has yet to answer."""
    turn_began: float

    def until(self, answer: int, node: Node, *, is_needed: bool) -> float:
        """The moment at which a party that has not agreed is given up."""
        if answer == Verdict.AWAITING_APPROVAL:
            return self.asked + self.approval
        if answer == Verdict.UNANSWERED:
            return max(self.asked, self.turn_began, node.since) + self.silence
        if answer == Verdict.OFFLINE and is_needed:
            return max(self.asked, node.since) + max(self.offline, RECONNECT_SECONDS)
        if answer == Verdict.OFFLINE:
            return node.since + RECONNECT_SECONDS
        return -math.inf


class Muster:
    """The sites of one request, or its trustees, of whom it needs at `least` so many."""

    def __init__(
        self,
        role: Role,
        answers: Iterable[Verdict],
        least: int,
        nodes: Mapping[str, Node],
        patience: Patience,
        now: float,
    ) -> None:
        self.answers = list(answers)
        self.agreed = [each.id for each in self.answers if each.answer == Verdict.AGREED]
        self._role, self._least, self._patience = role, least, patience
        is_needed = len(self.agreed) < least
        limits = {
            each.id: patience.until(each.answer, nodes[each.id], is_needed=is_needed)
            for each in self.answers
        }
        self.awaited = [name for name, limit in limits.items() if limit > now]
        self.next_change = min((limits[name] for name in self.awaited), default=math.inf)

    @property
    def is_complete(self) -> bool:
        return len(self.agreed) >= self._least and not self.awaited

    @property
    def is_hopeless(self) -> bool:
        return len(self.agreed) + len(self.awaited) < self._least

    def shortfall(self) -> str:
        """Who stands in the way of a hopeless request, and what the analyst can do."""
        hopeful = {*self.agreed, *self.awaited}
        lost = [each for each in self.answers if each.id not in hopeful]
        causes = [self._cause(each) for each in lost[:_NAMED]]
        if len(lost) > _NAMED:
            causes.append(f"{len(lost) - _NAMED:,} more cannot take part either")
        needs = f"it needs {self._least} of its {len(self.answers)} {self._role}s"
        text = f"{needs}, but {'; '.join(causes)}"
        if self._role == "site" and hopeful:
            text += f". To go on without them, pass --min-sites {len(hopeful)}, or choose --sites"
        return text

    def _cause(self, party: Verdict) -> str:
        if party.answer == Verdict.DECLINED:
            return f"{party.id!r} declined ({party.reason or 'it gave no reason'})"
        if party.answer == Verdict.OFFLINE:
            return f"{party.id!r} is offline (ask its owner to start `cordp node`)"
        if party.answer == Verdict.AWAITING_APPROVAL:
            return (
                f"{party.id!r} did not approve it within {self._patience.approval:g} s (ask again "
                "with a longer --wait, or with --no-wait)"
            )
        return f"{party.id!r} is online, but does not answer (ask its owner to look at its log)"
