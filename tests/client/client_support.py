"""Real trustees with their files, and a server that says whatever a test likes."""

import asyncio
import os
from contextlib import asynccontextmanager, closing

import grpc

import cordp
from cordp_client.state import ClientState
from cordp_common.masking.identity import Identity
from cordp_common.masking.keys import KeyPair
from cordp_common.transport import wire
from cordp_common.transport.messages import Terms
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_common.transport.rpc import cordp_pb2_grpc
from support import eventually, serving, small_plan

NAMES = ("alpha", "beta", "gamma")
EXACT = 1e6  # an epsilon whose noise is so small that an estimate shows which vectors are in it


def exact_plan(**changes):
    return small_plan(**{"trustees": 3, "max_colluders": 1, "epsilon": EXACT} | changes)


def write_identities(directory, names, list_name):
    """Writes NAME.pem for each, and the file that lists them all."""
    identities = {name: Identity() for name in names}
    for name, identity in identities.items():
        (directory / f"{name}.pem").write_bytes(identity.to_pem())
    lines = (f"{identity.member_line(name)}\n" for name, identity in identities.items())
    (directory / list_name).write_text("".join(lines))
    return directory / list_name


def rounds_spent(state):
    with closing(ClientState(state, read_only=True)) as ledger:
        return sum(record.rounds_spent for record in ledger.sessions.values())


class Board:
    """The trustees' keys and states in one directory, and the parties that use them."""

    def __init__(self, directory, names=NAMES):
        self.directory, self.names = directory, names
        self.file = write_identities(directory, names, "trustees.txt")

    def trustee(self, address, name, **options):
        own = {"identity": self.directory / f"{name}.pem", "state": self.directory / name}
        options = {"trustees": self.file, "max_epsilon": EXACT, **own} | options
        return cordp.Trustee(address, id=name, **options)

    def client(self, address, name, kind=cordp.Client, **options):
        return kind(address, id=name, **{"trustees": self.file, "max_epsilon": EXACT} | options)

    async def run(self, address, name, **options):
        async with self.trustee(address, name, **options) as trustee:
            await trustee.run()

    async def submit(self, address, name, data, **options):
        async with self.client(address, name, **options) as client:
            return await client.submit(data)

    async def contribute(self, address, name, data, **options):
        async with self.client(address, name, **options) as client:
            return await client.contribute(data)

    def flags(self, name):
        """Those that `cordp client` and `cordp trustee` share."""
        own = ("--id", name, "--state", self.directory / name)
        return (*own, "--trustees", self.file, "--max-epsilon", EXACT)

    @asynccontextmanager
    async def session(self, plan, running=None, **options):
        """A server, and the trustees that are `running`: by default all."""
        limits = {} if plan.adjacency == "replace" else {"allow_adjacency": plan.adjacency}
        async with asyncio.timeout(120), serving(plan, trustees=self.file, **options) as server:
            tasks = [
                asyncio.create_task(self.run(server.address, name, **limits))
                for name in (self.names if running is None else running)
            ]
            try:
                yield server
                if server._started()[0].session.is_finished:
                    await asyncio.gather(*tasks)
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)


class Cheat(cordp_pb2_grpc.AggregatorServicer):
    """Says whatever the test sets, over real gRPC, and records what it is sent."""

    def __init__(self, terms):
        self.terms = terms
        self.status, self.keys, self.joined, self.received = {}, b"", {}, []
        self.headers = []

    async def Describe(self, request, context):
        return wire.terms_to_wire(self.terms)

    async def Join(self, request, context):
        name, key = request.credentials.client_id, request.public_key
        self.joined[name] = pb.TrusteeKey(id=name, public_key=key, signature=request.signature)
        return pb.JoinReply()

    async def GetStatus(self, request, context):
        return pb.Status(trustees=self.joined.values(), **self.status)

    async def Declare(self, request, context):
        return request.layout

    async def GetList(self, request, context):
        yield pb.ListChunk(keys=self.keys)

    async def Submit(self, request, context):
        self.received.append((request.header.round, request.data))
        self.headers.append(request.header)
        return pb.UploadReply()

    def opens(self, number):
        self.status = {"opened": number, "listed": number - 1, "closed": number - 1, "seated": True}

    def lists(self, number):
        """Asks for an answer to a new list."""
        self.keys = KeyPair(os.urandom(32)).public_key
        self.opens(number)
        self.status["listed"] = number


@asynccontextmanager
async def cheating(board, terms=None):
    """The server, once the trustees have joined and gone away."""
    plan = cordp.plan(clients=100, trustees=3, dim=4, epsilon=2, rounds=2)
    server, cheat = grpc.aio.server(), Cheat(terms or Terms(session_id=os.urandom(16), plan=plan))
    cordp_pb2_grpc.add_AggregatorServicer_to_server(cheat, server)
    cheat.address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    await server.start()
    try:
        async with asyncio.timeout(120):
            for name in board.names:
                async with board.trustee(cheat.address, name):
                    pass
            yield cheat
    finally:
        await server.stop(None)


async def answered_and_stopped(board, cheat):
    """Runs alpha until it has sent two answers."""
    before = len(cheat.received)
    running = asyncio.create_task(board.run(cheat.address, "alpha"))
    await eventually(lambda: len(cheat.received) >= before + 2 or running.done())
    assert running.cancel(), running.exception()
    await asyncio.wait([running])
