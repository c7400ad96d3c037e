"""How fast the server takes uploads in, beside a bare grpc.aio server that discards them."""

import asyncio
import os
import statistics
import time
from contextlib import AsyncExitStack
from typing import Any

import grpc

from cordp.lab.bench.inmemory import bench_plan
from cordp.lab.bench.measure import Row
from cordp.lab.children import Tell, child, together
from cordp.lab.simulation.demo import patient_server
from cordp_client.attendance import Attendance
from cordp_client.connection import Connection
from cordp_client.endpoint import Endpoint
from cordp_common.limits import TOKEN_BYTES
from cordp_common.masking.keys import KEY_BYTES, KeyPair
from cordp_common.planning.plan import Plan
from cordp_common.transport import messages, wire
from cordp_common.transport.messages import Upload
from cordp_common.transport.network import Address
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_common.transport.rpc import cordp_pb2_grpc
from cordp_server.options import Options

_SETTLE_SECONDS = 0.2  # for the server to decode, and open the next round


class _Sink(cordp_pb2_grpc.AggregatorServicer):
    async def Upload(self, chunks: Any, context: Any) -> pb.UploadReply:
        await context.send_initial_metadata(())
        size = 0
        async for chunk in chunks:
            size += len(chunk.data)
        return pb.UploadReply()


def intake(full: bool) -> list[Row]:
    clients, dim, rounds = (200, 10**6, 15) if full else (20, 10**6, 3)
    return [asyncio.run(_compare(bench_plan(clients, dim, degree=16, rounds=rounds)))]


async def _compare(plan: Plan) -> Row:
    """Both servers get the same bytes from the same sender, in turns."""
    payload, rates = os.urandom(plan.upload_bytes), []
    async with child(_serve, plan) as ours, child(_serve_bare) as bare, AsyncExitStack() as stack:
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

    await Attendance(group[0], everyone[0]).follow(until_seated)
    return everyone, digests[0]


async def _serve(tell: Tell, plan: Plan) -> None:
    async with patient_server(Options(plan=plan, keep_results=1)) as (_, address):
        tell(address)
        await asyncio.Event().wait()


async def _serve_bare(tell: Tell) -> None:
    server = grpc.aio.server()
    cordp_pb2_grpc.add_AggregatorServicer_to_server(_Sink(), server)
    port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    tell(Address("127.0.0.1", port))
    await server.wait_for_termination()
