"""The phases of a session, and the one table of how it may pass from each to the next.

Every round goes the same way, with trustees or without:

    WAITING ── open ──> COLLECTING ── stop uploads ──> SUMMING ── close the last ──> OVER
       ^                                                  │
       └───────────────────── close ──────────────────────┘

By the clock, later periods open ahead of their turn. The phase is then that of the oldest round
that has not closed. When it does, the session moves on to the next, which is COLLECTING.

The session decides when each event is due. The counters `opened`, `listed` and `closed`, which are
stored and told to clients, follow from the round and its phase.
"""

from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Self


class Phase(Enum):
    WAITING = auto()
    """No round is open. The next waits for its clients, or for trustees to join."""
    COLLECTING = auto()
    """The round takes uploads."""
    SUMMING = auto()
    """It takes no more. Any trustees answer its list, and the sum is decoded."""
    OVER = auto()
    """The last round has closed."""


class Event(Enum):
    OPEN = auto()
    OPEN_AHEAD = auto()
    STOP_UPLOADS = auto()
    CLOSE = auto()
    MOVE_ON = auto()
    CLOSE_LAST = auto()


TRANSITIONS = {
    Phase.WAITING: {Event.OPEN: Phase.COLLECTING},
    Phase.COLLECTING: {Event.STOP_UPLOADS: Phase.SUMMING, Event.OPEN_AHEAD: Phase.COLLECTING},
    Phase.SUMMING: {
        Event.CLOSE: Phase.WAITING,
        Event.CLOSE_LAST: Phase.OVER,
        Event.OPEN_AHEAD: Phase.SUMMING,
        Event.MOVE_ON: Phase.COLLECTING,
    },
    Phase.OVER: {},
}


@dataclass(frozen=True)
class Progress:
    """How far a session has got."""

    opened: int
    """The latest round to open, or 0."""
    phase: Phase
    ahead: int = 0
    """How many rounds have opened after the one that has this phase."""

    @classmethod
    def of(cls, *, opened: int, listed: int, closed: int, rounds: int) -> Self:
        """From stored counters. A roster's round stores no `listed`, and so collects again."""
        if closed == opened:
            return cls(opened, Phase.OVER if closed == rounds else Phase.WAITING)
        phase = Phase.SUMMING if listed > closed else Phase.COLLECTING
        return cls(opened, phase, opened - closed - 1)

    @cached_property
    def listed(self) -> int:
        """The latest round to take no more uploads, or 0."""
        return self.closed + 1 if self.phase is Phase.SUMMING else self.closed

    @cached_property
    def closed(self) -> int:
        """The latest round to close, or 0."""
        is_open = self.phase in (Phase.COLLECTING, Phase.SUMMING)
        return self.opened - self.ahead - 1 if is_open else self.opened

    def after(self, event: Event) -> "Progress":
        """Raises RuntimeError for an event that this phase does not allow, which is a bug."""
        if (phase := TRANSITIONS[self.phase].get(event)) is None:
            raise RuntimeError(f"a session that is {self.phase.name} cannot {event.name}")
        opened, ahead = self.opened, self.ahead
        if event in (Event.OPEN, Event.OPEN_AHEAD):
            opened += 1
        if event is Event.OPEN_AHEAD:
            ahead += 1
        elif event is Event.MOVE_ON:
            ahead -= 1
        return Progress(opened, phase, ahead)
