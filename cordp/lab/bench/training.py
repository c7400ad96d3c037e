"""A training step across sites, a process each, beside Opacus' step on the pooled batch."""

import asyncio
import importlib.util
import time
import warnings
from collections.abc import Iterable
from contextlib import AsyncExitStack
from itertools import chain, islice, repeat
from typing import Any

from cordp.lab.bench.measure import Row
from cordp.lab.processes import Tell, child
from cordp.server import Server
from cordp_common.planning import planner
from cordp_common.planning.plan import Plan

_FEATURES, _CLASSES, _ROWS_PER_SITE, _SAMPLE_RATE, _WARM_UP = 196, 10, 400, 0.1, 5

Cost = tuple[float, float]
"""A step's wall and CPU time, in milliseconds."""


def training(full: bool) -> list[Row]:
    """A network with one hidden layer, on one thread in each process."""
    if not importlib.util.find_spec("opacus"):
        return [{"skipped": "install the extra 'torch'"}]
    sites, steps, widths = (10, 100, (10, 96)) if full else (2, 10, (10,))
    return [asyncio.run(_compare(sites, steps, width)) for width in widths]


async def _compare(sites: int, steps: int, width: int) -> Row:
    plan = planner.plan(
        clients=sites,
        dim=(_FEATURES + 1) * width + (width + 1) * _CLASSES,
        epsilon=4,
        rounds=_WARM_UP + steps + 1,  # the last, in which the session ends, is not timed
        adjacency="row",
        rows=sites * _ROWS_PER_SITE,
        sample_rate=_SAMPLE_RATE,
    )
    async with child(_curator, plan.rows, width, steps) as hear:
        opacus_ms, opacus_cpu_ms = await hear()
    costs, server_cpu_ms = await _session(plan, width, steps)
    step_ms, sites_cpu_ms = max(wall for wall, _ in costs), sum(cpu for _, cpu in costs)
    return {
        "sites": sites,
        "dim": plan.dim,
        "pooled_batch": round(sites * _ROWS_PER_SITE * _SAMPLE_RATE),
        "opacus_ms": opacus_ms,
        "cordp_ms": step_ms,
        "site_cpu_ms": sites_cpu_ms / sites,
        "server_cpu_ms": server_cpu_ms,
        "cpu_ratio": (sites_cpu_ms + server_cpu_ms) / opacus_cpu_ms,
    }


async def _session(plan: Plan, width: int, steps: int) -> tuple[list[Cost], float]:
    """Each site's cost, and the server's CPU time for a step."""
    server = Server(plan, listen="127.0.0.1:0", cohort="live", deadline=600)
    async with server, AsyncExitStack() as stack:
        sites = [
            await stack.enter_async_context(child(_site, server.address, f"site-{n}", width, steps))
            for n in range(plan.clients)
        ]

        async def clock() -> float:
            cpu = {result.round: time.process_time() async for result in server.rounds()}
            return 1000 * (cpu[_WARM_UP + steps] - cpu[_WARM_UP]) / steps

        server_cpu = asyncio.create_task(clock())
        stack.callback(server_cpu.cancel)
        return [await hear() for hear in sites], await server_cpu


async def _site(_: Tell, address: str, name: str, width: int, steps: int) -> Cost:
    from cordp.torch import Site

    with Site(address, id=name) as site:
        parts = site.make_private(**_parts(_ROWS_PER_SITE, width), progress=False)
        return _time_steps(*parts, steps)


async def _curator(_: Tell, rows: int, width: int, steps: int) -> Cost:
    from opacus import PrivacyEngine

    warnings.simplefilter("ignore")  # that its fast generator is not for production
    model, optimizer, loader = PrivacyEngine().make_private(
        **_parts(rows, width), noise_multiplier=1.0, max_grad_norm=1.0
    )
    return _time_steps(model, optimizer, chain.from_iterable(repeat(loader)), steps)


def _parts(rows: int, width: int) -> dict[str, Any]:
    import torch
    from torch import nn
    from torch.utils.data import DataLoader, TensorDataset

    torch.set_num_threads(1)
    torch.manual_seed(0)
    module = nn.Sequential(nn.Linear(_FEATURES, width), nn.Tanh(), nn.Linear(width, _CLASSES))
    data = TensorDataset(torch.randn(rows, _FEATURES), torch.randint(_CLASSES, (rows,)))
    return {
        "module": module,
        "optimizer": torch.optim.SGD(module.parameters(), lr=0.1),
        "data_loader": DataLoader(data, batch_size=round(rows * _SAMPLE_RATE)),
    }


def _time_steps(model: Any, optimizer: Any, batches: Iterable[Any], steps: int) -> Cost:
    from torch.nn.functional import cross_entropy

    clocks = []
    for inputs, labels in islice(batches, _WARM_UP + steps + 1):
        clocks.append((time.perf_counter(), time.process_time()))
        optimizer.zero_grad()
        cross_entropy(model(inputs), labels).backward()  # type: ignore[no-untyped-call]
        optimizer.step()
    (wall, cpu), (last_wall, last_cpu) = clocks[_WARM_UP], clocks[-1]
    return 1000 * (last_wall - wall) / steps, 1000 * (last_cpu - cpu) / steps
