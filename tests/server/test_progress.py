"""The phases of a session, and the counters that follow from them."""

import pytest

from cordp_server.progress import Event, Phase, Progress

ROUND = [Event.OPEN, Event.STOP_UPLOADS]
TWO_ROUNDS = [*ROUND, Event.CLOSE, *ROUND, Event.CLOSE_LAST]
COUNTERS = [(1, 0, 0), (1, 1, 0), (1, 1, 1), (2, 1, 1), (2, 2, 1), (2, 2, 2)]


def test_each_step_has_its_counters_and_is_restored_from_them():
    progress = Progress.of(opened=0, listed=0, closed=0, rounds=2)
    for event, (opened, listed, closed) in zip(TWO_ROUNDS, COUNTERS, strict=True):
        progress = progress.after(event)
        assert (progress.opened, progress.listed, progress.closed) == (opened, listed, closed)
        assert Progress.of(opened=opened, listed=listed, closed=closed, rounds=2) == progress
    assert progress.phase is Phase.OVER


@pytest.mark.parametrize(
    ("phase", "event"),
    [(Phase.COLLECTING, Event.CLOSE), (Phase.SUMMING, Event.OPEN), (Phase.OVER, Event.OPEN)],
)
def test_a_step_cannot_be_left_out(phase, event):
    with pytest.raises(RuntimeError, match=f"{phase.name} cannot {event.name}"):
        Progress(1, phase).after(event)
