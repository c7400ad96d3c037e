"""Keeps Python's garbage collector from stalling a server that holds a crowd.

A full collection visits the objects of every open stream, which takes most of a second at 10,000
clients, and one comes whenever the crowd has grown by a quarter. Young collections grow long too:
each stream frees as many objects as it makes, so they pile up without setting one off.
"""

import asyncio
import gc
from collections.abc import Iterator
from contextlib import contextmanager

_CROWD = 1000
_YOUNG_SECONDS = 0.2
_YOUNG_PER_FULL = 3000  # so about ten minutes, which bounds the garbage that can gather


@contextmanager
def collected_in_small_steps(clients: int) -> Iterator[None]:
    """For a crowd, collects young objects often and old ones rarely while the block lasts."""
    if clients < _CROWD or not gc.isenabled():
        yield
        return
    young, middle, old = usual = gc.get_threshold()
    gc.set_threshold(young, middle, max(old, _YOUNG_PER_FULL))
    ours, collector = gc.get_threshold(), asyncio.create_task(_collect_young())
    try:
        yield
    finally:
        collector.cancel()
        if gc.get_threshold() == ours:  # or else somebody has chosen since
            gc.set_threshold(*usual)


async def _collect_young() -> None:
    while True:
        await asyncio.sleep(_YOUNG_SECONDS)
        gc.collect(1)
