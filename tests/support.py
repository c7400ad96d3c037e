"""What several test modules share."""

import asyncio
import os
import random
import socket
import subprocess
import sys
from contextlib import asynccontextmanager
from pathlib import Path

import grpc
import numpy as np
import pytest
from scipy import stats

import cordp
from cordp_client.participant import Participant
from cordp_client.policy import Limits
from cordp_common.errors import InputError
from cordp_common.masking.keys import KeyPair
from cordp_common.transport import wire
from cordp_common.transport.by_file import Invitation
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_common.transport.rpc.cordp_pb2_grpc import AggregatorStub

ROOT = Path(__file__).parent.parent
CORDP = [sys.executable, "-m", "cordp"]
# Real clients cannot be seeded, so their tests need a level that never fails by chance.
SIGNIFICANCE = 1e-9


def small_plan(**changes):
    settings = {"clients": 4, "min_responders": 3, "max_colluders": 0, "dim": 6, "epsilon": 8}
    return cordp.plan(**settings | changes)


def serving(plan, **options):
    return cordp.Server(plan, **{"listen": "127.0.0.1:0", "deadline": 60} | options)


def assert_variance(samples, variance):
    """Two-sided chi-squared test that centred normal `samples` have this variance."""
    count = np.size(samples)
    low, high = stats.chi2.ppf([SIGNIFICANCE / 2, 1 - SIGNIFICANCE / 2], count) / count
    assert low > 0.9, "too few samples to notice a variance that is 10% short"
    assert low < np.mean(np.square(samples)) / variance < high


def exact_effective_variance(plan, colluders):
    """The least 1/(Σ⁻¹)ᵢᵢ over the honest clients, by inverting their covariance."""
    adjacency = np.zeros((plan.clients, plan.clients))
    for position in range(plan.clients):
        adjacency[position, plan.graph.neighbours(position)] = 1
    honest = np.setdiff1d(np.arange(plan.clients), list(colluders))
    among = adjacency[np.ix_(honest, honest)]
    laplacian = np.diag(among.sum(axis=1)) - among
    covariance = plan.own_variance * np.eye(honest.size) + plan.pair_variance * laplacian
    return 1 / np.linalg.inv(covariance).diagonal().max()


async def contribute(address, name, data, **options):
    async with cordp.Client(address, id=name, **options) as client:
        return await client.contribute(data)


async def all_results(server):
    return [result async for result in server.rounds()]


async def eventually(condition):
    async with asyncio.timeout(60):
        while not (found := condition()):
            await asyncio.sleep(0.01)
    return found


async def invited(path, is_wanted=lambda _: True):
    """Waits for such an invitation. The server withdraws each as its round ends, so one that was
    seen a moment ago may be gone."""

    def wanted():
        try:
            invitation = Invitation.read(path)
        except InputError as error:
            if isinstance(error.__context__, FileNotFoundError):
                return None
            raise
        return is_wanted(invitation) and invitation

    return await eventually(wanted)


def runner_of(server):
    return server._started()[0]


def expire_round(server):
    """Moves the open round's deadline to now, so that a test need not wait for it."""
    runner = runner_of(server)
    runner.session.round.closes_at = 0
    runner.activity.notify()


async def expire_after(server, uploads, number=1):
    session = runner_of(server).session
    await eventually(lambda: session.opened == number and len(session.round.receipts) >= uploads)
    expire_round(server)
    await eventually(lambda: session.closed >= number)


def _bound(port):
    """A socket on this port, or None if it is taken."""
    held = socket.socket()
    try:
        held.bind(("127.0.0.1", port))
    except OSError:
        held.close()
        return None
    return held


def _own_ports(size=200):
    """Ports below those that the system hands out, in blocks. To hold a block's first port keeps
    other test processes from the rest."""
    blocks = range(20_000, 32_000, size)
    for first in random.SystemRandom().sample(blocks, len(blocks)):
        if claim := _bound(first):
            with claim:
                for port in range(first + 1, first + size):
                    if probe := _bound(port):
                        probe.close()
                        yield port


_PORTS = _own_ports()


def free_address():
    """It stays free while its server is yet to start, or restarts."""
    return f"127.0.0.1:{next(_PORTS)}"


def run_cli(*arguments, **options):
    command = [*CORDP, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=240, **options)


async def refusal(call):
    """The reason with which the server refuses `call`."""
    with pytest.raises(grpc.aio.AioRpcError) as caught:
        await call
    return caught.value.trailing_metadata().get(wire.REASON_TRAILER)


class RawClient:
    """Speaks the RPCs one at a time, so that a test can stop or misbehave between them."""

    def __init__(self, stub, terms, name):
        self.stub, self.keys = stub, KeyPair(os.urandom(32))
        self.credentials = pb.Credentials(
            session_id=terms.session_id, client_id=name, token=os.urandom(32)
        )
        self.participant = Participant(terms, name, self.keys, Limits.admitting(terms.plan))

    async def join(self, public_key=None):
        key = self.keys.public_key if public_key is None else public_key
        await self.stub.Join(pb.JoinRequest(credentials=self.credentials, public_key=key))

    async def take_seat(self):
        call = self.stub.Attend()
        await call.write(pb.AttendRequest(credentials=self.credentials))
        while not (status := await call.read()).seated:
            pass
        call.cancel()
        self.seat = self.participant.accept(wire.assignment_from_wire(status.assignment))

    def seal(self, vector, number=1):
        return self.participant.seal(self.participant.prepare(self.seat, number), vector).payload

    def header(self, number=1, **changes):
        fields = {
            "credentials": self.credentials,
            "round": number,
            "session_digest": self.seat.session_digest,
            "size": self.seat.plan.upload_bytes,
        }
        return pb.UploadHeader(**fields | changes)

    async def upload(self, payload, number=1, **changes):
        chunk = pb.UploadChunk(header=self.header(number, **changes), data=payload)
        await self.stub.Upload(iter([chunk]))

    async def start_upload(self, part):
        call = self.stub.Upload()
        await call.write(pb.UploadChunk(header=self.header(), data=part))
        return call

    async def result(self, number=1):
        request = pb.ResultRequest(credentials=self.credentials, round=number)
        return [chunk async for chunk in self.stub.GetResult(request)]


@asynccontextmanager
async def raw_clients(address, count, *, seated=True):
    async with grpc.aio.insecure_channel(address) as channel:
        stub = AggregatorStub(channel)
        terms = wire.terms_from_wire(await stub.Describe(pb.DescribeRequest()))
        clients = [RawClient(stub, terms, f"raw-{index}") for index in range(count)]
        if seated:
            for client in clients:
                await client.join()
            for client in clients:
                await client.take_seat()
        yield clients


def mean_of(plan, payloads):
    levels = [np.frombuffer(payload, f"<i{plan.bytes_per_value}") for payload in payloads]
    return np.mean(levels, axis=0) * plan.step
