"""Says what a client or a trustee is waiting for, so that no wait is silent."""

import asyncio
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from cordp_common.masking.binding import Panel
from cordp_common.transport.messages import Terms
from cordp_common.transport.rpc import cordp_pb2 as pb

_FIRST_SECONDS, _MOST_SECONDS = 10.0, 3600.0


def awaited(status: pb.Status | None, terms: Terms, trustees: Sequence[str] = ()) -> str:
    """What holds the session up, by the server's word, and what would end the wait.

    `trustees` are the ids in the party's own file. No other is shown. By the clock it is empty
    while only time has to pass.
    """
    if status is None:
        return "the server has not said how far the session has got"
    if status.closed == terms.plan.rounds:
        return "the session is over, and its result is on its way"
    number, is_open = status.closed + 1, status.opened > status.closed
    if terms.periods is not None:
        if not status.awaited:
            return ""
    elif is_open and status.listed < status.opened:
        if terms.study and number > 1:
            return (
                f"round {number} waits for the sites' uploads; between a study's stages, the "
                "server's --stage-deadline goes on without a site that is lost"
            )
        return f"round {number} is open, and waits for more uploads"
    if not trustees:
        return f"round {number} has not opened, as the server waits for more clients"
    names = [name for name in trustees if name in status.awaited]
    who = f"trustee(s) {', '.join(map(repr, names))}" if names else "the trustees"
    state, task = ("takes no more uploads", "answer") if is_open else ("has not opened", "join")
    return (
        f"round {number} {state}, and the server waits for {who} to {task}; its "
        "--trustee-deadline goes on without one that is lost"
    )


def smaller(panel: Panel) -> str:
    """What to tell a client of a round that goes on without some trustees."""
    return (
        f"the round uses only the trustees {', '.join(map(repr, panel.ids))}, with more noise and "
        "the same guarantee"
    )


@contextmanager
def reminding(
    log: logging.Logger, describe: Callable[[], str], warn_after: float
) -> Iterator[None]:
    """While the block lasts, logs `describe()` at intervals that double, unless it is empty.

    A wait that has outlasted `warn_after` seconds is logged as a warning.
    """
    loop = asyncio.get_running_loop()
    timer: asyncio.TimerHandle

    def remind(waited: float) -> None:
        nonlocal timer
        level = logging.WARNING if waited >= warn_after else logging.INFO
        if cause := describe():
            log.log(level, "still waiting after %g s: %s", waited, cause)
        gap = min(waited, _MOST_SECONDS)
        timer = loop.call_later(gap, remind, waited + gap)

    first = min(max(warn_after, 1.0), _FIRST_SECONDS)
    timer = loop.call_later(first, remind, first)
    try:
        yield
    finally:
        timer.cancel()
