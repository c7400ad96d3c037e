"""Suites that run whole sessions of real clients over loopback gRPC."""

import asyncio
import time
from collections.abc import Callable

import numpy as np

from cordp.lab.bench.inmemory import bench_plan, unit_vector
from cordp.lab.bench.measure import Row, resident_bytes
from cordp.lab.children import Tell, child, together
from cordp.lab.simulation.crowd import play_crowd
from cordp.lab.simulation.demo import close_when_in, collect, patient_server, run_demo
from cordp_client.client import NetworkClient
from cordp_client.endpoint import Endpoint
from cordp_client.policy import Limits
from cordp_common.masking import encoding
from cordp_common.planning import planner
from cordp_common.planning.plan import Degree, Plan
from cordp_common.transport.messages import Result
from cordp_server.options import Options


def memory(full: bool) -> list[Row]:
    sizes, dim = ((20, 200), 10**6) if full else ((4, 20), 10**5)
    rows = [asyncio.run(_session(bench_plan(n, dim, degree=16))) for n in sizes]
    return [row | {"growth": row["server_peak_mb"] / rows[0]["server_peak_mb"] - 1} for row in rows]


def crowd(full: bool) -> list[Row]:
    clients = 10_000 if full else 150
    return [
        asyncio.run(_session(planner.plan(clients=clients, max_colluders=10, dim=64, epsilon=2)))
    ]


def soak(full: bool) -> list[Row]:
    return asyncio.run(_soak(bench_plan(10, 10_000, degree=9, rounds=500 if full else 25)))


def cohort(full: bool) -> list[Row]:
    """30% of the clients leave between two rounds, and 1% of the rest during the second."""
    clients, dim = (1000, 1000) if full else (60, 1000)
    staying = clients * 7 // 10
    responders = staying - max(1, staying // 100)

    def made(threshold: int, degree: Degree) -> Plan:
        settings: Row = {"clients": clients, "max_colluders": clients // 100, "dim": dim}
        return planner.plan(
            **settings, min_responders=threshold, epsilon=2, rounds=2, degree=degree
        )

    vectors, responds = np.tile(unit_vector(dim), (clients, 1)), np.arange(clients) < responders
    # No fixed plan beats the complete graph tuned for exactly the number that will respond.
    fixed = asyncio.run(run_demo(vectors, made(responders, "full"), responds, "unbiased", _quiet))
    live = asyncio.run(_live(made(clients * responders // staying, "auto"), staying, responders))
    live_error = encoding.norm(live.estimate - vectors[0]) ** 2
    return [
        {"cohort": name, "clients": clients, "responders": responders}
        | {"squared_error": error, "predicted_mse": predicted, "gain": fixed.squared_error / error}
        for name, error, predicted in (
            ("best fixed", fixed.squared_error, fixed.predicted_mse),
            ("live", live_error, live.predicted_mse),
        )
    ]


async def _session(plan: Plan) -> Row:
    """One round with the server in its own process, and a connection for each client."""
    vector = unit_vector(plan.dim)
    async with child(_serve, plan) as hear:
        endpoint, start = Endpoint(address=await hear()), time.perf_counter()
        await play_crowd(endpoint, plan, {f"client-{i}": vector for i in range(plan.clients)})
        elapsed = time.perf_counter() - start
        report: Row = await hear()
    sizes: Row = {"clients": plan.clients, "dim": plan.dim, "degree": plan.degree}
    return sizes | {"seconds": elapsed} | report


async def _serve(tell: Tell, plan: Plan) -> Row:
    async with patient_server(Options(plan=plan)) as (runner, address):
        tell(address)
        (result,) = await collect(runner)
    return {
        "responders": result.responders,
        "refused": runner.refusals.total(),
        "server_peak_mb": resident_bytes(peak=True) / 1e6,
    }


async def _soak(plan: Plan) -> list[Row]:
    async with child(_soak_server, plan) as server:
        endpoint = Endpoint(address=await server())
        async with child(_soak_clients, endpoint, plan) as clients:
            on_clients, on_server = await clients(), await server()
    return [
        {"round": number, "server_mb": size / 1e6, "clients_mb": on_clients[number] / 1e6}
        for number, size in on_server.items()
    ]


def _sampler(plan: Plan) -> tuple[dict[int, int], Callable[[Result], None]]:
    sizes: dict[int, int] = {}

    def sample(result: Result) -> None:
        if result.round % (plan.rounds // 5) == 0:
            sizes[result.round] = resident_bytes(peak=False)

    return sizes, sample


async def _soak_server(tell: Tell, plan: Plan) -> dict[int, int]:
    sizes, sample = _sampler(plan)
    async with patient_server(Options(plan=plan)) as (runner, address):
        tell(address)
        async for result in runner.results():
            sample(result)
    return sizes


async def _soak_clients(_: Tell, endpoint: Endpoint, plan: Plan) -> dict[int, int]:
    (sizes, sample), vector = _sampler(plan), unit_vector(plan.dim)

    async def play(name: str) -> None:
        async with NetworkClient(endpoint, name, Limits()) as client:
            for _ in range(plan.rounds):
                sample(await client.contribute(vector))

    await together(*(play(f"client-{index}") for index in range(plan.clients)))
    return sizes


async def _live(plan: Plan, staying: int, responders: int) -> Result:
    vector = unit_vector(plan.dim)

    async def play(index: int) -> None:
        async with NetworkClient(endpoint, f"client-{index}", Limits()) as client:
            await client.contribute(vector)
            if index < responders:
                await client.contribute(vector)
            elif index < staying:  # asks for the second round, and leaves as it opens
                asking = asyncio.create_task(client.contribute(vector))
                await runner.progress.until(lambda: runner.session.opened == 2)
                asking.cancel()

    options = Options(plan=plan, live=True, estimator="unbiased")
    async with patient_server(options) as (runner, address):
        endpoint = Endpoint(address=address, shared=True)
        closing = close_when_in(runner, {1: plan.clients, 2: responders}.__getitem__, _quiet)
        results: list[Result] = (
            await together(collect(runner), closing, *map(play, range(plan.clients)))
        )[0]
    return results[-1]


def _quiet(label: str, done: int, total: int) -> None:
    """Progress that is shown nowhere."""
