"""A whole session over loopback gRPC: a real server, and one real client for each vector."""

import asyncio
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from cordp.lab.outcome import Outcome, clipped_rows
from cordp_client.client import NetworkClient
from cordp_client.connection import Endpoint
from cordp_client.policy import Limits
from cordp_common.arrays import Floats
from cordp_common.errors import CordpError
from cordp_common.messages import Result
from cordp_common.network import Address
from cordp_common.plan import Plan
from cordp_server.decoder import Estimator
from cordp_server.host import hosting
from cordp_server.listener import Listener
from cordp_server.options import Options
from cordp_server.runner import Runner, now

Progress = Callable[[str, int, int], None]

_PATIENCE_SECONDS = 24 * 3600
_POLL_SECONDS = 0.05


async def run_demo(
    vectors: Floats,
    plan: Plan,
    responds: NDArray[np.bool_],
    estimator: Estimator,
    progress: Progress,
) -> Outcome:
    """Clients that do not respond vanish without a word, once the keys have been exchanged."""
    true_mean = clipped_rows(vectors[responds], plan.clip).mean(axis=0)
    options = Options(
        plan=plan, estimator=estimator, deadline=_PATIENCE_SECONDS, join_deadline=_PATIENCE_SECONDS
    )
    results: list[Result] = []
    async with hosting(options, Listener(address=Address("127.0.0.1", 0)), None, None) as running:
        runner, address = running
        endpoint = Endpoint(address=address, shared=True)
        try:
            async with asyncio.TaskGroup() as tasks:
                for row, vector in enumerate(vectors):
                    client = NetworkClient(endpoint, f"client-{row}", Limits.admitting(plan))
                    tasks.create_task(play_client(client, vector if responds[row] else None))
                tasks.create_task(_watch(runner, int(responds.sum()), progress))
                results = [result async for result in runner.results()]
        except* CordpError as errors:
            raise errors.exceptions[0] from None
    return Outcome.of((result, true_mean) for result in results)


async def play_client(client: NetworkClient, vector: Floats | None) -> None:
    """Joins, then contributes `vector` to every round, or drops out if there is none."""
    async with client:
        if vector is None:
            await client.membership.seated()
        else:
            for _ in range(client.terms.plan.rounds):
                await client.contribute(vector)


async def _watch(runner: Runner, responders: int, progress: Progress) -> None:
    """Shows progress, and brings each deadline forward once only dropouts are missing."""
    session = runner.session
    plan = session.terms.plan
    while True:
        uploads = len(session.round.receipts) if session.round else 0
        progress("keys exchanged", len(session.registry.entries), plan.clients)
        progress("uploads", session.closed * responders + uploads, plan.rounds * responders)
        if session.is_finished:
            return
        if session.round and uploads == responders:
            session.round.closes_at = now()
            runner.activity.notify()
        await asyncio.sleep(_POLL_SECONDS)
