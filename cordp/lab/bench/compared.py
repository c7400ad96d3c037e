"""Suites that run the same session or command on this version and on another, in turns."""

import asyncio
import io
import os
import socket
import statistics
import subprocess
import tempfile
import zipfile
from collections import Counter
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cordp.lab.bench.actor import act
from cordp.lab.bench.measure import Cost, Row, command_cost, with_bytecode
from cordp.lab.processes import Hear, child, together
from cordp.lab.simulation.loopback import enlist
from cordp_common.errors import ConfigError, SessionError
from cordp_common.transport.network import Address

_WARM_UP = 3  # rounds

_CHECKOUT = Path(__file__).resolve().parents[3]
_PARTS = ("cordp", "common", "client", "server")


@dataclass(frozen=True)
class Version:
    name: str
    source: Path | None = None
    """None for the version that is running."""

    @property
    def paths(self) -> list[str]:
        """What has to lead Python's path for this version to be imported."""
        return [str(self.source / part) for part in ("", *_PARTS[1:])] if self.source else []


THIS = Version("this")


@dataclass(frozen=True, kw_only=True)
class _Session:
    plan: Row
    cohort: str = "fixed"
    processes: int = 1
    server_state: bool = False
    client_state: bool = False
    is_signed: bool = False
    heartbeat: bool = False


def rounds(full: bool, versions: list[Version]) -> list[Row]:
    count, laps, spreads = (50, 3, (1, 10)) if full else (15, 1, (1,))
    plan = {"clients": 10, "dim": 20_000, "epsilon": 2, "rounds": _WARM_UP + count + 1}
    rows = []
    for processes in spreads:
        for state in (False, True):
            session = _Session(
                plan=plan,
                cohort="live",
                processes=processes,
                server_state=state,
                client_state=state,
            )
            times = [[_round_times(version, session) for version in versions] for _ in range(laps)]
            setting = {"client_processes": processes, "state": state}
            medians = [
                {"version": version.name} | setting | _medians(own)
                for version, own in zip(versions, zip(*times, strict=True), strict=True)
            ]
            rows += with_ratios(medians, cpu_ratio="cpu_ms", wall_ratio="wall_ms")
    return rows


def startup(full: bool, versions: list[Version]) -> list[Row]:
    """The median CPU time and peak memory of whole commands that have next to nothing to do."""
    with tempfile.TemporaryDirectory(prefix="cordp-bench-") as directory:
        laps = [
            [_command_costs(version, Path(directory)) for version in versions]
            for _ in range(10 if full else 2)
        ][1:]  # the first compiles the bytecode
    rows = []
    for name in laps[0][0]:
        costs = np.median([[each[name] for each in lap] for lap in laps], axis=0).tolist()
        medians = [
            {"version": version.name, "command": name, "cpu_ms": 1e3 * cpu, "peak_mb": peak}
            for version, (_, cpu, peak) in zip(versions, costs, strict=True)
        ]
        rows += with_ratios(medians, cpu_ratio="cpu_ms", memory_ratio="peak_mb")
    return rows


def _command_costs(version: Version, directory: Path) -> dict[str, Cost]:
    """`serve` and `client` run one round of one value with each other."""
    settings, vector = with_bytecode(directory / "bytecode"), directory / "vector.npy"
    if version.paths:
        settings["PYTHONPATH"] = os.pathsep.join(version.paths)
    np.save(vector, [0.5])
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    plan = ["--clients=1", "--dim=1", "--epsilon=2"]

    def cost(*arguments: str) -> Cost:
        try:
            return command_cost(["-P", "-m", "cordp", *arguments], settings)
        except subprocess.CalledProcessError:
            raise SessionError(
                f"`cordp {arguments[0]}` of version {version.name!r} failed"
            ) from None

    costs = {"--help": cost("--help"), "plan": cost("plan", *plan)}
    with ThreadPoolExecutor(1) as pool:
        serving = pool.submit(cost, "serve", *plan, f"--listen={address}", "--join-deadline=120")
        costs["client"] = cost("client", "--id=only", f"--input={vector}", f"--server={address}")
        return costs | {"serve": serving.result()}


def traffic(full: bool, versions: list[Version]) -> list[Row]:
    """Every byte of the TCP streams, so joining, status messages and HTTP/2 frames too."""
    clients, dim, count = 10, 100_000, 10 if full else 2
    plan = _two_bytes(clients, dim) | {"rounds": count}
    rows = []
    for version in versions:
        counts: Counter[str] = Counter()
        server, *_ = asyncio.run(_play(version, _Session(plan=plan, cohort="live"), counts))
        up, down = (counts[way] / (clients * dim * count) for way in ("up", "down"))
        rows.append(
            {"version": version.name, "clients": clients, "dim": dim}
            | {"bytes_per_value": server["bytes_per_value"]}
            | {"upload_per_value": up, "download_per_value": down, "download_ratio": down / up}
        )
    return rows


def stored(full: bool, versions: list[Version]) -> list[Row]:
    clients, dim = (100, 10**6) if full else (20, 250_000)
    session = _Session(plan=_sparse(clients, dim), server_state=True, heartbeat=True)
    rows = []
    for version in versions:
        server, *_ = asyncio.run(_play(version, session))
        uploaded = clients * dim * server["bytes_per_value"]
        rows.append(
            {"version": version.name, "clients": clients, "uploads_mb": uploaded / 1e6}
            | {"written_mb": server["written_bytes"] / 1e6}
            | _stalls(server)
        )
    return rows


def signed(full: bool, versions: list[Version]) -> list[Row]:
    clients, processes = (10_000, 2) if full else (100, 1)
    plan = _sparse(clients, 64)
    session = _Session(plan=plan, processes=processes, is_signed=True, heartbeat=True)
    return [
        {"version": version.name, "clients": clients, "degree": plan["degree"]}
        | _stalls(asyncio.run(_play(version, session))[0])
        for version in versions
    ]


def _two_bytes(clients: int, dim: int) -> Row:
    """Tuned for no dropouts, the pair noise is too wide for one byte a value."""
    return {"clients": clients, "min_responders": clients, "dim": dim, "epsilon": 2}


def _sparse(clients: int, dim: int) -> Row:
    """Few neighbours, so that the clients' work does not starve the server of the machine."""
    return _two_bytes(clients, dim) | {"max_colluders": 1, "degree": 16}


def _stalls(server: Row) -> Row:
    return {"longest_stall_ms": 1e3 * server["stall_s"], "longest_busy_ms": 1e3 * server["busy_s"]}


def _round_times(version: Version, session: _Session) -> Row:
    server, *clients = asyncio.run(_play(version, session))
    on_server, on_clients = 1e3 * server["cpu_s"], 1e3 * sum(each["cpu_s"] for each in clients)
    times = {"server_cpu_ms": on_server, "clients_cpu_ms": on_clients}
    return times | {"cpu_ms": on_server + on_clients, "wall_ms": 1e3 * server["wall_s"]}


def _medians(laps: tuple[Row, ...]) -> Row:
    return {key: statistics.median(lap[key] for lap in laps) for key in laps[0]}


async def _play(
    version: Version, session: _Session, counts: Counter[str] | None = None
) -> list[Row]:
    """The server's report, then that of each process of clients."""
    async with AsyncExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cordp-bench-")))
        script = _script(session, directory)
        server = await stack.enter_async_context(actor(version, script | {"role": "server"}))
        address, hearers = (await server())["address"], []
        if counts is not None:
            address = await stack.enter_async_context(counting_relay(address, counts))
        for first in range(session.processes):
            indices = (first, session.plan["clients"], session.processes)
            part = {"role": "clients", "address": address, "indices": indices}
            hearers.append(await stack.enter_async_context(actor(version, script | part)))
        on_server, on_clients = await together(server(), _finish(hearers, script["finished"]))
    return [on_server, *on_clients]


async def _finish(hearers: list[Hear], flag: str) -> list[Row]:
    """The clients' reports. The file `flag` then tells the server that it may stop."""
    reports = await together(*(hear() for hear in hearers))
    Path(flag).touch()
    return reports


def _script(session: _Session, directory: Path) -> Row:
    server, client = {"cohort": session.cohort}, {}
    if session.server_state:
        server["state"] = str(directory / "server")
    if session.client_state:
        client["state"] = str(directory / "{id}")
    if session.is_signed:
        names = (f"client-{index}" for index in range(session.plan["clients"]))
        server["members"] = client["members"] = str(enlist(names, directory))
        client["identity"] = str(directory / "{id}.pem")
    script: Row = {"plan": {"rounds": 1} | session.plan, "server": server, "client": client}
    script["finished"] = str(directory / "finished")
    return script | {"warm_up": _WARM_UP, "heartbeat": session.heartbeat}


@contextmanager
def other_version(name: str | None) -> Iterator[Version | None]:
    """A source directory, or a revision of this checkout. None if there is no checkout."""
    if name is not None and os.path.isdir(name):
        yield _checked(Version(name, Path(name).resolve()))
    elif name is None or not (_CHECKOUT / ".git").exists():
        yield None
    else:
        with tempfile.TemporaryDirectory(prefix="cordp-bench-") as directory:
            zipfile.ZipFile(io.BytesIO(_archive(name))).extractall(directory)
            yield _checked(Version(name, Path(directory)))


def with_ratios(rows: list[Row], **ratios: str) -> list[Row]:
    """Adds, under each keyword, that column over the last row's. It is None with one version."""
    base = rows[-1]
    return [
        row | {name: row[key] / base[key] if rows[1:] else None for name, key in ratios.items()}
        for row in rows
    ]


@asynccontextmanager
async def actor(version: Version, script: Row) -> AsyncIterator[Hear]:
    """Plays `script` on `version` in a process, and yields a function that awaits its reports."""
    async with child(act, version.paths, script) as next_report:

        async def hear() -> Row:
            report: Row = await next_report()
            if cause := report.get("failed"):
                raise SessionError(
                    f"the {script['role']} of version {version.name!r} failed: {cause}"
                )
            return report

        yield hear


def _checked(version: Version) -> Version:
    """Refuses a source that lacks a package, which Python would take from the installed version."""
    assert version.source is not None
    for package in ("cordp", *(f"{part}/cordp_{part}" for part in _PARTS[1:])):
        if not (version.source / package / "__init__.py").is_file():
            raise ConfigError(f"{version.name} is not cordp's source: it has no {package}")
    return version


def _archive(revision: str) -> bytes:
    command = ["git", "-C", str(_CHECKOUT), "archive", "--format=zip", "--end-of-options", revision]
    try:
        return subprocess.run([*command, *_PARTS], capture_output=True, check=True).stdout
    except OSError:
        raise ConfigError(f"{revision!r} is not a directory, and git is not installed") from None
    except subprocess.CalledProcessError:
        raise ConfigError(
            f"{revision!r} is neither a directory nor a revision of cordp in this checkout; "
            "in a shallow clone, run `git fetch --unshallow`"
        ) from None


@asynccontextmanager
async def counting_relay(target: str, counts: Counter[str]) -> AsyncIterator[str]:
    """Yields an address that leads to `target`, and adds to `counts` "up" and "down"."""
    server = Address.parse(target)

    async def pump(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, way: str) -> None:
        with closing(writer), suppress(ConnectionError):
            while data := await reader.read(1 << 20):
                counts[way] += len(data)
                writer.write(data)
                await writer.drain()

    async def join(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(ConnectionError, asyncio.CancelledError):
            replies, onward = await asyncio.open_connection(server.host, server.port)
            await asyncio.gather(pump(reader, onward, "up"), pump(replies, writer, "down"))

    with closing(await asyncio.start_server(join, "127.0.0.1", 0)) as relay:
        yield f"127.0.0.1:{relay.sockets[0].getsockname()[1]}"
