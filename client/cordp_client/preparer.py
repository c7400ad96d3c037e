"""Expands a round's noise while the client waits."""

import asyncio
from collections.abc import Callable
from functools import partial
from threading import Event

from cordp_client.participant import (
    RoundNoise,
    Seat,
    Uploader,
)
from cordp_common.eventloop import offload

_SETUP_VALUES = 8192  # a stream's key and cipher take about as long as this many values


class Preparer:
    """Expands one round's noise ahead of time, and calls `on_ready` when that ends.

    A short job gets no thread, where it would spend more time waiting for the interpreter's lock
    than working.
    """

    def __init__(self, on_ready: Callable[[], None]) -> None:
        self._on_ready = on_ready
        self._wanted: tuple[bytes, int] | None = None
        self._job: asyncio.Future[RoundNoise] | None = None
        self._stop = Event()

    def get(self, participant: Uploader, seat: Seat, number: int) -> RoundNoise | None:
        """The noise if it is ready. If it was not under way, it is now."""
        if self._job is None or self._wanted != (seat.session_digest, number):
            self.discard()
            self._wanted = seat.session_digest, number
            work = partial(participant.prepare, seat, number, stop=self._stop)
            values = (seat.plan.dim + _SETUP_VALUES) * (seat.plan.degree + 1)
            self._job = asyncio.ensure_future(offload(values, work))
            self._job.add_done_callback(self._finished)
        return self._job.result() if self._job.done() else None

    def discard(self) -> None:
        if self._job is not None:
            self._stop.set()
            self._job.cancel()
        self._job, self._stop = None, Event()

    def _finished(self, job: asyncio.Future[RoundNoise]) -> None:
        if not job.cancelled():
            job.exception()  # `get` raises it if the noise is ever needed
            self._on_ready()
