"""One round with three trustees, over gRPC or HTTP, with up to a million uploads, and its costs.

The server and each trustee have a process and stored state. Every upload has its own id, key and
noise, and a call of its own. So that one machine can make them all, most share one check of the
trustees' signatures for each core, and unless their route says otherwise they share connections.
The rest come from whole clients. Over HTTP the round is a period of the clock, which fills.
"""

import asyncio
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from cordp.lab.bench.devices import AS_DEVICES, GRPC, HTTP, Route, lines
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
from cordp_common.transport.messages import Upload
from cordp_common.transport.network import Address
from cordp_common.transport.rpc import cordp_pb2 as pb

_DIM, _TRUSTEES = 64, ("alpha", "beta", "gamma")
_IN_FLIGHT = 512  # uploads, from all processes together
_PATIENCE_SECONDS = 3600
_COLUMNS = ("seconds", "ratio", "error_over_predicted", "preprocessing_s", "online_s", "peak_mb")
_DAY_SECONDS = 86_400


@dataclass(frozen=True)
class _Session:
    plan: Plan
    directory: Path
    trustees: Path
    route: Route

    def tls_file(self, name: str) -> Path | None:
        return self.directory / f"tls-{name}.pem" if self.route.tls else None


def trustees(full: bool) -> list[Row]:
    """Rows for the whole round, and for the CPU time of one of each party, at two sizes.

    The larger is run over HTTP too.
    """
    (small, large), whole = ((10**5, 10**6), 200) if full else ((300, 3000), 10)
    runs = (small, GRPC), (large, GRPC), (large, HTTP)
    rows = [row for size, route in runs for row in asyncio.run(one_round(size, whole, route))]
    return [row | {"ratio": row["seconds"] and row["seconds"] / rows[0]["seconds"]} for row in rows]


def devices(full: bool) -> list[Row]:
    """The server's cost by each route, and the uploads that a day of its CPU time would take."""
    most, rows = 20_000 if full else 2000, []
    for route in (GRPC, HTTP, *AS_DEVICES):
        clients = most // 5 if route.tls else most  # handshakes are slow at both ends
        _, server, *_ = asyncio.run(one_round(clients, 1, route))
        seconds = server["online_s"] / clients
        rows.append(
            {
                "uploads": clients,
                "route": route.name,
                "cpu_ms_each": 1e3 * seconds,
                "millions_a_day": _DAY_SECONDS / seconds / 1e6,
                "peak_mb": server["peak_mb"],
            }
        )
    return [row | {"ratio": row["cpu_ms_each"] / rows[0]["cpu_ms_each"]} for row in rows]


async def one_round(clients: int, whole: int, route: Route = GRPC) -> list[Row]:
    """A round of `clients` uploads, of which `whole` are by `cordp.Client`, timed to its result."""
    plan = planner.plan(
        clients=clients, min_responders=clients, dim=_DIM, epsilon=2, trustees=len(_TRUSTEES)
    )
    async with AsyncExitStack() as stack:
        start, cores = stack.enter_async_context, usable_cores()
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cordp-bench-")))
        session = _Session(plan, directory, enlist(_TRUSTEES, directory), route)
        _certify(session)
        server = await start(child(_serve, session))
        address, door = await server()
        answering = [await start(child(_answer, session, address, name)) for name in _TRUSTEES]
        shares = [range(whole + first, clients, cores) for first in range(cores)]
        uploading = [await start(child(_upload, session, address, door, it)) for it in shares]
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
        {"uploads": clients, "route": route.name, "party": party} | dict.fromkeys(_COLUMNS) | report
        for party, report in parties.items()
    ]


def _certify(session: _Session) -> None:
    from cordp_common.transport.tls import issue

    for name, pem in vars(issue(["127.0.0.1"], days=1)).items():
        if path := session.tls_file(name):
            path.write_bytes(pem)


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
    """Tells its addresses, and then its report as soon as it has the result."""
    from cordp import Server

    costs, plan, door = _Costs(), session.plan, dict[str, Any]()
    if session.route.http:
        door = {"http": "127.0.0.1:0", "every": "1d", "start": datetime.now(UTC)}
    async with AsyncExitStack() as stack:
        with costs.of("preprocessing"):
            server = Server(
                plan,
                listen="127.0.0.1:0",
                estimator="unbiased",
                trustees=session.trustees,
                state=session.directory / "server",
                tls_cert=session.tls_file("certificate"),
                tls_key=session.tls_file("key"),
                **door,
            )
            await stack.enter_async_context(server)
            tell((server.address, server.http_address))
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
                ca=session.tls_file("authority"),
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
    await (await _once_open(session, address))[0].close()
    began = time.time()
    for name in map(_name, numbers):
        async with AsyncExitStack() as stack:
            with costs.of("preprocessing"):
                state, ca = session.directory / name, session.tls_file("authority")
                client = Client(address, id=name, trustees=session.trustees, state=state, ca=ca)
                await stack.enter_async_context(client)
            with costs.of("online"):
                await client.submit(vector)
    return costs.report(len(numbers)) | {"began": began}


async def _upload(
    _: Tell, session: _Session, address: str, door: str | None, numbers: range
) -> Row:
    """Many clients in one process. Each upload is made afresh, by the protocol's own classes."""
    from cordp_server.door import BODY_HEAD, BODY_VERSION

    connection, status = await _once_open(session, address)
    terms, file, limits = await connection.describe(), load_trustees(session.trustees), Limits()
    offered = list(map(wire.trustee_from_wire, status.trustees))
    seat = TrusteeParticipant(terms, "checker", file, limits).accept(offered)
    costs, vector, began = _Costs(), unit_vector(terms.plan.dim), time.time()
    step = max(1, _IN_FLIGHT // usable_cores())
    by_http = lines(session.route, door, session.tls_file("authority"), step) if door else []

    def body(upload: Upload) -> bytes:
        digest, key = upload.session_digest, upload.public_key
        return BODY_HEAD.pack(BODY_VERSION, terms.session_id, 1, digest, key) + upload.payload

    async def send(place: int, client: TrusteeParticipant, noise: RoundNoise) -> None:
        upload = client.seal(noise, vector)
        if by_http:
            await by_http[place].upload(body(upload))
        else:
            who = pb.Credentials(session_id=terms.session_id, client_id=client.client_id)
            await connection.submit(who, upload, b"")

    for first in range(0, len(numbers), step):
        with costs.of("preprocessing"):
            names = map(_name, numbers[first : first + step])
            group = [TrusteeParticipant(terms, name, file, limits) for name in names]
            prepared = [client.prepare(seat, 1, threads=1, fused=False) for client in group]
        with costs.of("online"):
            await together(*map(send, range(step), group, prepared))
    for line in by_http:
        line.close()
    await connection.close()
    return costs.report(len(numbers)) | {"began": began}


async def _once_open(session: _Session, address: str) -> tuple[Connection, pb.Status]:
    """A connection, and the status in which every trustee has joined."""
    where, ca = Address.parse(address), session.tls_file("authority")
    connection = Connection(Endpoint(address=where, ca=ca, retry_for=_PATIENCE_SECONDS))
    who = pb.Credentials(session_id=(await connection.describe()).session_id, client_id="watcher")
    status = await connection.status(who)
    while not status.opened:
        status = await connection.status(who, status)
    return connection, status


def _name(number: int) -> str:
    return f"client-{number}"
