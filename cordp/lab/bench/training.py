"""Training steps beside Opacus': a small network across sites, and real models at one site."""

import asyncio
import importlib.util
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import AsyncExitStack, suppress
from itertools import chain, islice, repeat
from typing import Any

from cordp.lab.bench.measure import Row, resident_bytes
from cordp.lab.processes import Tell, child
from cordp.server import Server
from cordp_common.planning import planner
from cordp_common.planning.plan import Plan

_FEATURES, _CLASSES, _ROWS_PER_SITE, _SAMPLE_RATE, _WARM_UP = 196, 10, 400, 0.1, 5

_OPACUS_PIECE = 16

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
        return _time_steps(site.train(*_small(_ROWS_PER_SITE, width), progress=False), steps)


async def _curator(_: Tell, rows: int, width: int, steps: int) -> Cost:
    model, optimizer, dataset, loss = _small(rows, width)
    model, optimizer, loader = _with_opacus(model, optimizer, dataset, round(rows * _SAMPLE_RATE))
    return _time_steps(
        _opacus_steps(model, optimizer, chain.from_iterable(repeat(loader)), loss), steps
    )


def _small(rows: int, width: int) -> tuple[Any, Any, Any, Any]:
    from cordp.lab.bench import networks

    return networks.one_hidden_layer(rows, _FEATURES, width, _CLASSES)


def _time_steps(taken: Iterable[object], steps: int) -> Cost:
    clocks = [
        (time.perf_counter(), time.process_time()) for _ in islice(taken, _WARM_UP + steps + 1)
    ]
    (wall, cpu), (last_wall, last_cpu) = clocks[_WARM_UP - 1], clocks[_WARM_UP - 1 + steps]
    return 1000 * (last_wall - wall) / steps, 1000 * (last_cpu - cpu) / steps


def models(full: bool) -> list[Row]:
    """One site's memory and CPU time for a step, beside Opacus' with BatchMemoryManager."""
    if not importlib.util.find_spec("opacus"):
        return [{"skipped": "install the extra 'torch'"}]
    rows = 256 if full else 8
    found = [asyncio.run(_compare_model("resnet18", rows, full))]
    if not (importlib.util.find_spec("transformers") and importlib.util.find_spec("peft")):
        return [*found, {"model": "distilgpt2_lora", "skipped": "install transformers and peft"}]
    return [*found, asyncio.run(_compare_model("distilgpt2_lora", rows, full))]


async def _compare_model(name: str, rows: int, full: bool) -> Row:
    async with child(_curator_in_pieces, name, rows, full) as hear:
        dim, opacus_seconds, opacus_mb = await hear()
    seconds, peaks_mb = await _serve_one_site(name, dim, rows, full, steps=2)
    found = {
        "model": name,
        "dim": dim,
        "rows": rows,
        "opacus_cpu_s": opacus_seconds,
        "site_cpu_s": seconds,
        "cpu_ratio": seconds / opacus_seconds,
        "opacus_mb": opacus_mb,
        "site_mb": peaks_mb[-1],
        "memory_ratio": peaks_mb[-1] / opacus_mb,
    }
    if full:  # the first step of each
        _, (tenfold_mb,) = await _serve_one_site(name, dim, 10 * rows, full, steps=1)
        found["tenfold_rows_memory_ratio"] = tenfold_mb / peaks_mb[0]
    return found


async def _serve_one_site(name: str, dim: int, rows: int, full: bool, steps: int) -> Any:
    plan = planner.plan(clients=1, dim=dim, epsilon=4, rounds=2, adjacency="row", rows=rows)
    server = Server(plan, listen="127.0.0.1:0", cohort="live", deadline=3600)
    with suppress(_Measured):
        async with server, child(_lone_site, server.address, name, rows, full, steps) as hear:
            measured = await hear()
            raise _Measured  # so that the server waits for no further round
    return measured


class _Measured(Exception):
    pass


async def _lone_site(
    _: Tell, address: str, name: str, rows: int, full: bool, steps: int
) -> tuple[float, list[float]]:
    """CPU seconds for a step, with its share of the set-up, and the peak memory after each."""
    from cordp.lab.bench import networks
    from cordp.torch import Site

    parts = getattr(networks, name)(rows, full)
    start = time.process_time()
    with Site(address, id="site") as site:
        peaks = [_peak_mb() for _ in islice(site.train(*parts, progress=False), steps)]
        return (time.process_time() - start) / steps, peaks


async def _curator_in_pieces(_: Tell, name: str, rows: int, full: bool) -> tuple[int, float, float]:
    from opacus.utils.batch_memory_manager import BatchMemoryManager

    from cordp.lab.bench import networks

    model, optimizer, dataset, loss = getattr(networks, name)(rows, full)
    dim = sum(p.numel() for p in model.parameters() if p.requires_grad)
    start = time.process_time()
    model, optimizer, loader = _with_opacus(model, optimizer, dataset, rows)
    with BatchMemoryManager(
        data_loader=loader, max_physical_batch_size=_OPACUS_PIECE, optimizer=optimizer
    ) as pieces:
        for _piece in _opacus_steps(model, optimizer, chain(pieces, pieces), loss):
            pass
    return dim, (time.process_time() - start) / 2, _peak_mb()


def _with_opacus(model: Any, optimizer: Any, dataset: Any, batch_size: int) -> Any:
    from opacus import PrivacyEngine
    from torch.utils.data import DataLoader

    warnings.simplefilter("ignore")  # that its fast generator is not for production
    return PrivacyEngine().make_private(
        module=model,
        optimizer=optimizer,
        data_loader=DataLoader(dataset, batch_size=batch_size),
        noise_multiplier=1.0,
        max_grad_norm=1.0,
    )


def _opacus_steps(model: Any, optimizer: Any, batches: Iterable[Any], loss: Any) -> Iterator[None]:
    for batch in batches:
        optimizer.zero_grad()
        loss(model, batch).backward()
        optimizer.step()
        yield


def _peak_mb() -> float:
    return resident_bytes(peak=True) / 1e6
