"""A crowd takes the event loop in small turns."""

import asyncio
import gc
from contextlib import ExitStack

import pytest

from cordp_server.runner import Broadcast
from support import serving, small_plan


async def test_a_crowd_is_woken_a_few_at_a_time_and_nobody_is_missed():
    broadcast, bells = Broadcast(), [asyncio.Event() for _ in range(1000)]
    with ExitStack() as stack:
        for bell in bells:
            stack.enter_context(broadcast.listening(bell))
        broadcast.notify()
        early = [bell for bell in bells if bell.is_set()]
        assert 0 < len(early) <= 10
        for bell in early:
            bell.clear()
        broadcast.notify()
        async with asyncio.timeout(60):
            await asyncio.gather(*(bell.wait() for bell in bells))


@pytest.mark.parametrize("clients", [4, 1000])
async def test_only_a_crowd_changes_the_garbage_collector_and_only_while_it_is_served(clients):
    usual = gc.get_threshold()
    async with serving(small_plan(clients=clients, degree="full")):
        assert (gc.get_threshold() == usual) == (clients == 4)
    assert gc.get_threshold() == usual
