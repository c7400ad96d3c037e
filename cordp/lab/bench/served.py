"""Suites that run a real server, and its clients over loopback gRPC."""

import asyncio
import os
import statistics
import time
from contextlib import AsyncExitStack
from typing import Any

import grpc
import numpy as np

from cordp.lab.bench.inmemory import bench_plan, unit_vector
from cordp.lab.bench.measure import Row, resident_bytes
from cordp.lab.processes import Tell, child, together
from cordp.lab.simulation.loopback import (
    close_when_in,
    collect,
    patient_server,
    play_crowd,
    run_demo,
)
from cordp_client.client import NetworkClient
from cordp_client.connection import AttendStream, Connection
from cordp_client.endpoint import Endpoint
from cordp_client.policy import Limits
from cordp_common.limits import TOKEN_BYTES
from cordp_common.masking import encoding
from cordp_common.masking.keys import KEY_BYTES, KeyPair
from cordp_common.planning import planner
from cordp_common.planning.plan import Degree, Plan
from cordp_common.transport import messages, wire
from cordp_common.transport.messages import Result, Upload
from cordp_common.transport.network import Address
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_common.transport.rpc import cordp_pb2_grpc
from cordp_server.options import Options

_SETTLE_SECONDS = 0.2  # for the server to decode, and open the next round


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
    async with child(_serve, Options(plan=plan)) as hear:
        endpoint, start = Endpoint(address=await hear()), time.perf_counter()
        await play_crowd(endpoint, plan, {f"client-{i}": vector for i in range(plan.clients)})
        elapsed = time.perf_counter() - start
        report: Row = await hear()
    del report["resident"]
    sizes: Row = {"clients": plan.clients, "dim": plan.dim, "degree": plan.degree}
    return sizes | {"seconds": elapsed} | report


async def _serve(tell: Tell, options: Options) -> Row:
    """Tells its address, serves every round, and returns its counts and memory."""
    async with patient_server(options) as (runner, address):
        tell(address)
        resident = {}
        async for result in runner.results():
            resident[result.round] = resident_bytes(peak=False)
    return {
        "responders": result.responders,
        "refused": runner.refusals.total(),
        "server_peak_mb": resident_bytes(peak=True) / 1e6,
        "resident": resident,
    }


async def _soak(plan: Plan) -> list[Row]:
    async with child(_serve, Options(plan=plan)) as server:
        endpoint = Endpoint(address=await server())
        async with child(_soak_clients, endpoint, plan) as clients:
            on_clients, on_server = await clients(), (await server())["resident"]
    every = plan.rounds // 5
    return [
        {"round": n, "server_mb": on_server[n] / 1e6, "clients_mb": on_clients[n] / 1e6}
        for n in range(every, plan.rounds + 1, every)
    ]


async def _soak_clients(_: Tell, endpoint: Endpoint, plan: Plan) -> dict[int, int]:
    """The resident bytes of a process that holds every client, after each round."""
    resident, vector = {}, unit_vector(plan.dim)

    async def play(name: str) -> None:
        async with NetworkClient(endpoint, name, Limits()) as client:
            for _ in range(plan.rounds):
                number = (await client.contribute(vector)).round
                resident[number] = resident_bytes(peak=False)

    await together(*(play(f"client-{index}") for index in range(plan.clients)))
    return resident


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


class _Sink(cordp_pb2_grpc.AggregatorServicer):
    async def Upload(self, chunks: Any, context: Any) -> pb.UploadReply:
        await context.send_initial_metadata(())
        size = 0
        async for chunk in chunks:
            size += len(chunk.data)
        return pb.UploadReply()


def intake(full: bool) -> list[Row]:
    """How fast the server takes uploads in, beside a bare grpc.aio server that discards them."""
    clients, dim, rounds = (200, 10**6, 15) if full else (20, 10**6, 3)
    return [asyncio.run(_compare(bench_plan(clients, dim, degree=16, rounds=rounds)))]


async def _compare(plan: Plan) -> Row:
    """Both servers get the same bytes from the same sender, in turns."""
    payload, rates = os.urandom(plan.upload_bytes), []
    async with (
        child(_serve, Options(plan=plan, keep_results=1)) as ours,
        child(_serve_bare) as bare,
        AsyncExitStack() as stack,
    ):
        groups = []
        for address in (await ours(), await bare()):
            groups.append([Connection(Endpoint(address=address)) for _ in range(plan.clients)])
            for connection in groups[-1]:
                stack.push_async_callback(connection.close)
        credentials, digest = await _enrol(groups[0])
        for number in range(1, plan.rounds + 1):
            upload = Upload(round=number, session_digest=digest, payload=payload)
            rates.append([await _rate(group, credentials, upload) for group in groups])
    cordp_rate, bare_rate = (statistics.median(column) for column in zip(*rates, strict=True))
    return {
        "clients": plan.clients,
        "upload_bytes": plan.upload_bytes,
        "cordp_mb_per_s": cordp_rate / 1e6,
        "bare_mb_per_s": bare_rate / 1e6,
        "share": cordp_rate / bare_rate,
    }


async def _rate(group: list[Connection], everyone: list[pb.Credentials], upload: Upload) -> float:
    await asyncio.sleep(_SETTLE_SECONDS)
    start = time.perf_counter()
    await together(*(c.upload(who, upload, b"") for c, who in zip(group, everyone, strict=True)))
    return len(group) * len(upload.payload) / (time.perf_counter() - start)


async def _enrol(group: list[Connection]) -> tuple[list[pb.Credentials], bytes]:
    """Joins one client on each connection. Returns their credentials and the session digest."""
    session_id, everyone, digests = (await group[0].describe()).session_id, [], []
    for index, connection in enumerate(group):
        who = pb.Credentials(
            session_id=session_id, client_id=str(index), token=os.urandom(TOKEN_BYTES)
        )
        key = KeyPair(os.urandom(KEY_BYTES)).public_key
        await connection.join(pb.JoinRequest(credentials=who, public_key=key))
        everyone.append(who)

    async def until_seated(status: pb.Status) -> bool:
        if status.seated:
            seat = wire.assignment_from_wire(status.assignment)
            digests.append(
                messages.session_digest(session_id, seat.plan, seat.ids_digest, seat.keys_digest)
            )
        return not status.seated

    await AttendStream(group[0], everyone[0]).follow(until_seated)
    return everyone, digests[0]


async def _serve_bare(tell: Tell) -> None:
    server = grpc.aio.server()
    cordp_pb2_grpc.add_AggregatorServicer_to_server(_Sink(), server)
    port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    tell(Address("127.0.0.1", port))
    await server.wait_for_termination()
