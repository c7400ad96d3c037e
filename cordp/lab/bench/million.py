"""One round with three trustees over gRPC, with up to a million uploads, and each party's cost.

The server and each trustee have a process and stored state. Every upload has its own id, key and
noise, and a call of its own. So that one machine can make them all, most share a connection and
one check of the trustees' signatures for each core. The rest come from whole clients.
"""

import asyncio
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from cordp.lab.bench.inmemory import unit_vector
from cordp.lab.bench.measure import Row, resident_bytes
from cordp.lab.processes import Tell, child, together
from cordp.lab.simulation.loopback import enlist
from cordp_client.connection import Connection
from cordp_client.endpoint import Endpoint
from cordp_client.participant import RoundNoise, TrusteeParticipant
from cordp_client.policy import Limits
from cordp_common.masking import encoding
from cordp_common.masking.binding import load_trustees
from cordp_common.masking.noise import usable_cores
from cordp_common.planning import planner
from cordp_common.planning.plan import Plan
from cordp_common.transport import wire
from cordp_common.transport.network import Address
from cordp_common.transport.rpc import cordp_pb2 as pb

_DIM, _TRUSTEES = 64, ("alpha", "beta", "gamma")
_IN_FLIGHT = 256  # uploads from each process
_PATIENCE_SECONDS = 3600
_COLUMNS = ("seconds", "ratio", "error_over_predicted", "preprocessing_s", "online_s", "peak_mb")


@dataclass(frozen=True)
class _Session:
    plan: Plan
    directory: Path
    trustees: Path


def trustees(full: bool) -> list[Row]:
    """Rows for the whole round, and for the CPU time of one of each party, at two sizes."""
    sizes, whole = ((10**5, 10**6), 200) if full else ((300, 3000), 10)
    rows = [row for clients in sizes for row in asyncio.run(one_round(clients, whole))]
    return [row | {"ratio": row["seconds"] and row["seconds"] / rows[0]["seconds"]} for row in rows]


async def one_round(clients: int, whole: int) -> list[Row]:
    """A round of `clients` uploads, of which `whole` are by `cordp.Client`, timed to its result."""
    plan = planner.plan(
        clients=clients, min_responders=clients, dim=_DIM, epsilon=2, trustees=len(_TRUSTEES)
    )
    async with AsyncExitStack() as stack:
        start, cores = stack.enter_async_context, usable_cores()
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cordp-bench-")))
        session = _Session(plan, directory, enlist(_TRUSTEES, directory))
        server = await start(child(_serve, session))
        address = await server()
        answering = [await start(child(_answer, session, address, name)) for name in _TRUSTEES]
        shares = [range(whole + first, clients, cores) for first in range(cores)]
        uploading = [await start(child(_upload, session, address, share)) for share in shares]
        as_whole = await start(child(_upload_whole, session, address, range(whole)))
        reports = await together(*(hear() for hear in (server, as_whole, *answering, *uploading)))
    on_server, on_whole, *others = reports
    on_trustees, on_clients = others[: len(_TRUSTEES)], others[len(_TRUSTEES) :]
    began = min(report.pop("began") for report in (on_whole, *on_clients))
    outcome = {"seconds": on_server.pop("ended") - began}
    parties = {
        "the round": outcome | {"error_over_predicted": on_server.pop("error")},
        "the server": on_server,
        "a trustee": _mean(on_trustees),
        "a whole client": on_whole,
        "a client that shares": _mean(on_clients),
    }
    return [
        {"uploads": clients, "party": party} | dict.fromkeys(_COLUMNS) | report
        for party, report in parties.items()
    ]


def _mean(reports: list[Row]) -> Row:
    return {key: sum(report[key] for report in reports) / len(reports) for key in reports[0]}


class _Costs:
    """The CPU time of this process and its workers, before the data is known and after."""

    def __init__(self) -> None:
        self._spent = {"preprocessing": 0.0, "online": 0.0}

    @contextmanager
    def of(self, phase: str) -> Iterator[None]:
        start = self._cpu()
        yield
        self._spent[phase] += self._cpu() - start

    def report(self, parties: int = 1) -> Row:
        return {f"{phase}_s": seconds / parties for phase, seconds in self._spent.items()}

    @staticmethod
    def _cpu() -> float:
        times = os.times()
        return time.process_time() + times.children_user + times.children_system


async def _serve(tell: Tell, session: _Session) -> None:
    """Tells its address, and then its report as soon as it has the result."""
    from cordp import Server

    costs, plan = _Costs(), session.plan
    async with AsyncExitStack() as stack:
        with costs.of("preprocessing"):
            server = Server(
                plan,
                listen="127.0.0.1:0",
                estimator="unbiased",
                trustees=session.trustees,
                state=session.directory / "server",
            )
            tell((await stack.enter_async_context(server)).address)
        with costs.of("online"):
            (result,) = [result async for result in server.rounds()]
        error = encoding.norm(result.estimate - unit_vector(plan.dim)) ** 2 / result.predicted_mse
        report = {"ended": time.time(), "error": error, "peak_mb": resident_bytes(peak=True) / 1e6}
        tell(costs.report() | report)


async def _answer(_: Tell, session: _Session, address: str, name: str) -> Row:
    from cordp import Trustee

    costs, directory = _Costs(), session.directory
    async with AsyncExitStack() as stack:
        with costs.of("preprocessing"):
            trustee = Trustee(
                address,
                id=name,
                identity=directory / f"{name}.pem",
                trustees=session.trustees,
                state=directory / name,
                retry_for=_PATIENCE_SECONDS,
            )
            await stack.enter_async_context(trustee)
        with costs.of("online"):
            await trustee.run()
    return costs.report() | {"peak_mb": resident_bytes(peak=True) / 1e6}


async def _upload_whole(_: Tell, session: _Session, address: str, numbers: range) -> Row:
    """One client after another, each with its own connection, checks and stored ledger."""
    from cordp import Client

    costs, vector = _Costs(), unit_vector(session.plan.dim)
    await (await _once_open(address))[0].close()
    began = time.time()
    for name in map(_name, numbers):
        async with AsyncExitStack() as stack:
            with costs.of("preprocessing"):
                state = session.directory / name
                client = Client(address, id=name, trustees=session.trustees, state=state)
                await stack.enter_async_context(client)
            with costs.of("online"):
                await client.submit(vector)
    return costs.report(len(numbers)) | {"began": began}


async def _upload(_: Tell, session: _Session, address: str, numbers: range) -> Row:
    """Many clients on one connection. Each upload is made afresh, by the protocol's own classes."""
    connection, status = await _once_open(address)
    terms, file, limits = await connection.describe(), load_trustees(session.trustees), Limits()
    offered = list(map(wire.trustee_from_wire, status.trustees))
    seat = TrusteeParticipant(terms, "checker", file, limits).accept(offered)
    costs, vector, began = _Costs(), unit_vector(terms.plan.dim), time.time()

    async def send(client: TrusteeParticipant, noise: RoundNoise) -> None:
        who = pb.Credentials(session_id=terms.session_id, client_id=client.client_id)
        await connection.submit(who, client.seal(noise, vector), b"")

    for first in range(0, len(numbers), _IN_FLIGHT):
        with costs.of("preprocessing"):
            names = map(_name, numbers[first : first + _IN_FLIGHT])
            group = [TrusteeParticipant(terms, name, file, limits) for name in names]
            prepared = [client.prepare(seat, 1, threads=1, fused=False) for client in group]
        with costs.of("online"):
            await together(*map(send, group, prepared))
    await connection.close()
    return costs.report(len(numbers)) | {"began": began}


async def _once_open(address: str) -> tuple[Connection, pb.Status]:
    """A connection, and the status in which every trustee has joined."""
    connection = Connection(Endpoint(address=Address.parse(address), retry_for=_PATIENCE_SECONDS))
    who = pb.Credentials(session_id=(await connection.describe()).session_id, client_id="watcher")
    status = await connection.status(who)
    while not status.opened:
        status = await connection.status(who, status)
    return connection, status


def _name(number: int) -> str:
    return f"client-{number}"
