"""A whole session over loopback gRPC: a real server, any trustees, and a client for each vector."""

import asyncio
import tempfile
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cordp import kinds
from cordp.kinds.row_sums import AllRows
from cordp.lab.processes import Tell, child, together
from cordp.lab.simulation import holdings
from cordp.lab.simulation.holdings import Later, Mask
from cordp.lab.simulation.trials import (
    Outcome,
    among_all,
    choose_responders,
    choose_seated,
    planned_dropouts,
    seated_plan,
)
from cordp_client.client import NetworkClient
from cordp_client.endpoint import Endpoint
from cordp_client.participant import Contribution
from cordp_client.policy import Limits
from cordp_client.trustee_client import NetworkTrustee
from cordp_common.arrays import Floats
from cordp_common.errors import ConfigError
from cordp_common.masking.binding import load_trustees
from cordp_common.masking.identity import Identity
from cordp_common.masking.noise import usable_cores
from cordp_common.planning.estimators import Estimator
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result
from cordp_common.transport.network import Address
from cordp_server.host import AnyRunner, Listener, hosting
from cordp_server.options import Options
from cordp_server.runner import Runner, now

Progress = Callable[[str, int, int], None]

_PATIENCE_SECONDS = 24 * 3600
_POLL_SECONDS = 0.05
_MOST_MADE_UP_VALUES = 10**7


class Leaves(Enum):
    """The moment at which a client disconnects without telling the server."""

    BEFORE_ROLL_CALL = auto()
    AFTER_ROLL_CALL = auto()


Data = Contribution | list[Contribution] | Callable[[Sequence[Result]], Contribution]
"""A client's contribution to every round, or to each, or as a function of the earlier results."""
Part = Data | Leaves
Parts = Mapping[str, Part]

_WORTH_PROCESSES = 30_000  # key agreements


def choose_leavers(plan: Plan, absent: int, dropouts: int | None) -> tuple[Mask, Mask]:
    """At random, the clients that are seated, and those of them that respond."""
    rng, planned = np.random.default_rng(), planned_dropouts(plan, absent)
    seated = choose_seated(plan.clients, absent, rng)
    responds = choose_responders(int(seated.sum()), planned if dropouts is None else dropouts, rng)
    return seated, among_all(responds, seated)


async def run_demo(
    vectors: Floats,
    plan: Plan,
    responds: Mask,
    estimator: Estimator,
    progress: Progress,
    seated: Mask | None = None,
) -> Outcome:
    """A session on one vector for each client; or under row adjacency, on rows dealt to them."""
    parts = _parts(vectors, plan)
    results = await run_session(plan, {"estimator": estimator}, parts, responds, progress, seated)

    def held(index: int, client: int) -> Contribution:
        part = parts[client]
        return part[index] if isinstance(part, list) else part

    means = holdings.true_means(held, [responds] * plan.rounds, plan)
    return Outcome.of(zip(results, means, strict=True))


async def run_session(
    plan: Plan,
    settings: dict[str, Any],
    parts: Sequence[Data],
    responds: Mask,
    progress: Progress,
    seated: Mask | None = None,
) -> list[Result]:
    """Every round's result. `settings` go to the server's `Options`.

    Clients that are not `seated` join, and leave before the roll call. The others that do not
    respond vanish once the keys have been exchanged. With trustees, neither kind ever calls.
    """
    if plan.trustees is not None:
        return await _run_with_trustees(plan, settings, parts, responds, progress)
    seated = np.ones(plan.clients, np.bool_) if seated is None else seated
    live = plan.expected_dropout_rate is not None or not seated.all()
    if live and plan.rounds > 1:  # or the second roll call would wait for ever
        seated_plan(plan, plan.clients - int(responds.sum()))
    crowd: dict[str, Part] = {}
    for index, part in enumerate(parts):
        leaves = Leaves.AFTER_ROLL_CALL if seated[index] else Leaves.BEFORE_ROLL_CALL
        crowd[f"client-{index}"] = part if responds[index] else leaves
    async with patient_server(Options(plan=plan, live=live, **settings)) as (runner, address):
        *_, results = await together(
            play_crowd(Endpoint(address=address, shared=True), plan, crowd),
            _end_roll_call(runner, int(seated.sum())),
            close_when_in(runner, lambda _: int(responds.sum()), progress),
            collect(runner),
        )
    return list(results)


async def _run_with_trustees(
    plan: Plan, settings: dict[str, Any], parts: Sequence[Data], responds: Mask, progress: Progress
) -> list[Result]:
    crowd = {f"client-{index}": parts[index] for index in np.flatnonzero(responds).tolist()}
    if len(crowd) < plan.min_responders:
        raise ConfigError(
            f"with trustees a round never closes short of --min-responders {plan.min_responders}, "
            f"and only {len(crowd):,} would respond; lower it, which costs no accuracy"
        )

    async def answer(name: str) -> None:
        identity = Path(directory, f"{name}.pem")
        async with NetworkTrustee(
            endpoint, name, Limits.admitting(plan), identity=identity, trustees=file, state=None
        ) as trustee:
            await trustee.run()

    with tempfile.TemporaryDirectory(prefix="cordp-demo-") as directory:
        file = enlist((f"trustee-{place}" for place in range(plan.degree)), Path(directory))
        trustees = load_trustees(file)
        async with _on_loopback(Options(plan=plan, trustees=trustees, **settings)) as (
            runner,
            address,
        ):
            endpoint = Endpoint(address=address, shared=True)
            *_, results = await together(
                *map(answer, trustees.ids),
                play_crowd(endpoint, plan, crowd, file),
                close_when_in(runner, lambda _: len(crowd), progress),
                collect(runner),
            )
    return list(results)


def enlist(names: Iterable[str], directory: Path) -> Path:
    """Writes an identity NAME.pem for each name, and returns their members or trustees file."""
    lines = []
    for name in names:
        identity, path = Identity(), directory / f"{name}.pem"
        path.touch(0o600)
        path.write_bytes(identity.to_pem())
        lines.append(identity.member_line(name))
    file = directory / "enlisted.txt"
    file.write_text("\n".join(lines))
    return file


def made_up(plan: Plan) -> Callable[[], Contribution]:
    """Makes up one client's data, and returns what gives its contribution to each round."""
    count = min(-(-(plan.rows or 1) // plan.clients), 1 + _MOST_MADE_UP_VALUES // plan.dim)
    rows = holdings.synthetic(count, plan.dim, plan.clip, np.random.default_rng())
    return kinds.choose(plan).offer(AllRows(rows) if plan.adjacency == "row" else rows[0]).draw


def in_stages(first: Sequence[Contribution], later: Later) -> list[Data]:
    """Each client's data in a session whose rounds depend on the results before them."""
    stages = {0: first}

    def data(client: int, results: Sequence[Result]) -> Contribution:
        if len(results) not in stages:  # all the clients see the same results
            stages[len(results)] = later(results)
        return stages[len(results)][client]

    return [partial(data, client) for client in range(len(first))]


def _next_of(data: Data, results: Sequence[Result]) -> Contribution:
    if callable(data):
        return data(results)
    return data[len(results)] if isinstance(data, list) else data


def _parts(vectors: Floats, plan: Plan) -> Sequence[Contribution | list[Contribution]]:
    """Rows are sampled as any real client samples them, from the operating system."""
    if plan.adjacency != "row":
        return list(vectors)
    kind = kinds.choose(plan)
    offers = [kind.offer(AllRows(rows)) for rows in holdings.deal(vectors, plan.clients)]
    return [[offer.draw() for _ in range(plan.rounds)] for offer in offers]


async def _end_roll_call(runner: Runner, present: int) -> None:
    """Brings the first roll call's deadline forward once only its absentees are missing."""
    session = runner.session
    while not session.opened:
        has_everyone_joined = session.registry.arrivals >= session.terms.plan.clients
        if has_everyone_joined and len(session.roll_call.waiting) == present:
            session.roll_call.hurry(now())
            runner.activity.notify()
        await runner.progress.wait(_POLL_SECONDS)


@asynccontextmanager
async def patient_server(options: Options) -> AsyncIterator[tuple[Runner, Address]]:
    """A server without trustees, whose deadlines do not depend on how fast this machine is."""
    async with _on_loopback(replace(options, grace=_PATIENCE_SECONDS)) as (runner, address):
        assert isinstance(runner, Runner)
        yield runner, address


def _on_loopback(options: Options) -> AbstractAsyncContextManager[tuple[AnyRunner, Address]]:
    options = replace(options, deadline=_PATIENCE_SECONDS, join_deadline=_PATIENCE_SECONDS)
    return hosting(options, Listener(address=Address("127.0.0.1", 0), shared=True), None, None)


async def collect(runner: AnyRunner) -> list[Result]:
    return [result async for result in runner.results()]


async def close_when_in(
    runner: AnyRunner, responders: Callable[[int], int], progress: Progress
) -> None:
    """Brings each round's deadline forward once only its dropouts are missing."""
    session, clients = runner.session, runner.session.terms.plan.clients
    while not session.is_finished:
        if isinstance(runner, Runner):
            joined = clients if session.opened else runner.session.registry.arrivals
            progress("keys exchanged", joined, clients)
        if current := session.round:
            expected = responders(current.number)
            progress("uploads", len(current.receipts), expected)
            if len(current.receipts) == expected:
                current.closes_at = now()
                runner.activity.notify()
        await runner.progress.wait(_POLL_SECONDS)
    progress("uploads", responders(session.closed), responders(session.closed))


async def play_crowd(
    endpoint: Endpoint, plan: Plan, parts: Parts, trustees: Path | None = None
) -> None:
    """Plays every client through all the plan's rounds."""
    if plan.clients * plan.degree < _WORTH_PROCESSES or any(map(callable, parts.values())):
        await _play_all(endpoint, plan, parts, trustees)
        return

    async def play_share(share: Parts) -> None:
        async with child(_in_child, endpoint, plan, share, trustees) as hear:
            await hear()

    count, items = min(usable_cores(), 16), list(parts.items())
    await together(*(play_share(dict(items[first::count])) for first in range(count)))


async def _in_child(
    _: Tell, endpoint: Endpoint, plan: Plan, parts: Parts, trustees: Path | None
) -> None:
    # There is a process for each core, so more threads would only contend for the interpreter.
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(1))
    await _play_all(endpoint, plan, parts, trustees)


async def _play_all(endpoint: Endpoint, plan: Plan, parts: Parts, trustees: Path | None) -> None:
    async def play(name: str, part: Part) -> None:
        async with NetworkClient(
            endpoint, name, Limits.admitting(plan), trustees=trustees
        ) as client:
            if part is Leaves.AFTER_ROLL_CALL:
                await client.membership.seated()
            elif part is not Leaves.BEFORE_ROLL_CALL:
                results: list[Result] = []
                for _ in range(plan.rounds):
                    results.append(await client.contribute(_next_of(part, results)))

    await together(*(play(name, part) for name, part in parts.items()))
