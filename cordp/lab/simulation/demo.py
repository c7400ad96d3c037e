"""A whole session over loopback gRPC: a real server, and one real client for each vector."""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cordp.lab.children import together
from cordp.lab.simulation.crowd import play_crowd
from cordp.lab.simulation.outcome import Outcome, clipped_rows
from cordp_client.endpoint import Endpoint
from cordp_common.arrays import Floats
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result
from cordp_common.transport.network import Address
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
    parts = {f"client-{row}": v if responds[row] else None for row, v in enumerate(vectors)}
    async with patient_server(Options(plan=plan, estimator=estimator)) as (runner, address):
        _, _, results = await together(
            play_crowd(Endpoint(address=address, shared=True), plan, parts),
            close_when_in(runner, lambda _: int(responds.sum()), progress),
            collect(runner),
        )
    return Outcome.of((result, true_mean) for result in results)


def patient_server(options: Options) -> AbstractAsyncContextManager[tuple[Runner, Address]]:
    """A server on loopback whose deadlines do not depend on how fast this machine is."""
    options = replace(options, deadline=_PATIENCE_SECONDS, join_deadline=_PATIENCE_SECONDS)
    return hosting(options, Listener(address=Address("127.0.0.1", 0)), None, None)


async def collect(runner: Runner) -> list[Result]:
    return [result async for result in runner.results()]


async def close_when_in(
    runner: Runner, responders: Callable[[int], int], progress: Progress
) -> None:
    """Brings each round's deadline forward once only its dropouts are missing."""
    session = runner.session
    while not session.is_finished:
        progress("keys exchanged", len(session.registry.entries), session.terms.plan.clients)
        if current := session.round:
            expected = responders(current.number)
            progress("uploads", len(current.receipts), expected)
            if len(current.receipts) == expected:
                current.closes_at = now()
                runner.activity.notify()
        await runner.progress.wait(_POLL_SECONDS)
    progress("uploads", responders(session.closed), responders(session.closed))
