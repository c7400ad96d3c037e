"""The phases of a session, and the one table of how it may pass from each to the next.

Every round goes the same way, with trustees or without:

    WAITING ── open ──> COLLECTING ── stop uploads ──> SUMMING ── close the last ──> OVER
       ^                                                  │
       └───────────────────── close ──────────────────────┘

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
    STOP_UPLOADS = auto()
    CLOSE = auto()
    CLOSE_LAST = auto()


TRANSITIONS = {
    Phase.WAITING: {Event.OPEN: Phase.COLLECTING},
    Phase.COLLECTING: {Event.STOP_UPLOADS: Phase.SUMMING},
    Phase.SUMMING: {Event.CLOSE: Phase.WAITING, Event.CLOSE_LAST: Phase.OVER},
    Phase.OVER: {},
}


@dataclass(frozen=True)
class Progress:
    """How far a session has got."""

    opened: int
    """The latest round to open, or 0."""
    phase: Phase

    @classmethod
    def of(cls, *, opened: int, listed: int, closed: int, rounds: int) -> Self:
        """From stored counters. A roster's round stores no `listed`, and so collects again."""
        if closed == opened:
            return cls(opened, Phase.OVER if closed == rounds else Phase.WAITING)
        return cls(opened, Phase.SUMMING if listed == opened else Phase.COLLECTING)

    @cached_property
    def listed(self) -> int:
        """The latest round to take no more uploads, or 0."""
        return self.opened - 1 if self.phase is Phase.COLLECTING else self.opened

    @cached_property
    def closed(self) -> int:
        """The latest round to close, or 0."""
        is_open = self.phase in (Phase.COLLECTING, Phase.SUMMING)
        return self.opened - 1 if is_open else self.opened

    def after(self, event: Event) -> "Progress":
        """Raises RuntimeError for an event that this phase does not allow, which is a bug."""
        if (phase := TRANSITIONS[self.phase].get(event)) is None:
            raise RuntimeError(f"a session that is {self.phase.name} cannot {event.name}")
        return Progress(self.opened + 1 if event is Event.OPEN else self.opened, phase)
