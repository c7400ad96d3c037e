"""Many real gRPC clients on one machine, spread over its cores when that pays."""

import asyncio
import logging
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from enum import Enum, auto
from itertools import repeat

from cordp.lab.children import Tell, child, together
from cordp_client.client import NetworkClient
from cordp_client.endpoint import Endpoint
from cordp_client.participant import Contribution
from cordp_client.policy import Limits
from cordp_common.masking.noise import usable_cores
from cordp_common.planning.plan import Plan


class Leaves(Enum):
    """When a client goes without a word."""

    BEFORE_ROLL_CALL = auto()
    AFTER_ROLL_CALL = auto()


Part = Contribution | list[Contribution] | Leaves
"""What a client contributes in every round, or in each; or when it leaves."""
Parts = Mapping[str, Part]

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
    async def play(name: str, part: Part) -> None:
        async with NetworkClient(endpoint, name, Limits.admitting(plan)) as client:
            if part is Leaves.AFTER_ROLL_CALL:
                await client.membership.seated()
            elif part is not Leaves.BEFORE_ROLL_CALL:
                for data in part if isinstance(part, list) else repeat(part, plan.rounds):
                    await client.contribute(data)

    await together(*(play(name, part) for name, part in parts.items()))
