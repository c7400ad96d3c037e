"""Many real gRPC clients on one machine, spread over its cores when that pays."""

import asyncio
import logging
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

from cordp.lab.children import Tell, child, together
from cordp_client.client import NetworkClient
from cordp_client.endpoint import Endpoint
from cordp_client.policy import Limits
from cordp_common.arrays import Floats
from cordp_common.masking.noise import usable_cores
from cordp_common.planning.plan import Plan

Parts = Mapping[str, Floats | None]
"""Each client's vector by id, or None for a client that drops out after the key exchange."""

_WORTH_PROCESSES = 30_000  # key agreements


async def play_crowd(endpoint: Endpoint, plan: Plan, parts: Parts) -> None:
    """Plays every client through all the plan's rounds."""
    if plan.clients * plan.degree < _WORTH_PROCESSES:
        await _play_all(endpoint, plan, parts)
        return

    async def play_share(share: Parts) -> None:
        async with child(_in_child, endpoint, plan, share) as hear:
            await hear()

    count, items = min(usable_cores(), 16), list(parts.items())
    await together(*(play_share(dict(items[first::count])) for first in range(count)))


async def _in_child(_: Tell, endpoint: Endpoint, plan: Plan, parts: Parts) -> None:
    logging.getLogger("cordp").setLevel(logging.ERROR)
    # There is a process for each core, so more threads would only contend for the interpreter.
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(1))
    await _play_all(endpoint, plan, parts)


async def _play_all(endpoint: Endpoint, plan: Plan, parts: Parts) -> None:
    async def play(name: str, vector: Floats | None) -> None:
        async with NetworkClient(endpoint, name, Limits.admitting(plan)) as client:
            if vector is None:
                await client.membership.seated()
            else:
                for _ in range(plan.rounds):
                    await client.contribute(vector)

    await together(*(play(name, vector) for name, vector in parts.items()))
