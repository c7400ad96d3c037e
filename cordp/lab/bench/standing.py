"""Suites that run a standing network: a real hub and real nodes, asked as an analyst asks."""

import asyncio
import itertools
import multiprocessing
import random
import statistics
import tempfile
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

from cordp.lab.bench.measure import Row, resident_bytes
from cordp.lab.network.local import ANALYST, HeldRows, LocalNetwork, until_turn
from cordp.lab.network.tables import Tables, made_up
from cordp.lab.processes import Hear, Tell, child, together
from cordp.network.analyst import Network
from cordp.network.results import StudyResult
from cordp_client.policy import Limits
from cordp_client.state import ClientState
from cordp_common.errors import SessionError

_AMPLE = Limits(max_epsilon=1000)
_MEAN = {"epsilon": 0.5, "delta": 1e-6, "columns": {"age": {}}}
FILTERS = {
    "numbers": "age > {}",
    # Only a row that matches has dates to compare, so a lazy reader would parse none for nobody.
    "dates": "(admitted if age > {0} else 0) < (discharged if age > {0} else 0)",
}
AGES = {"nobody": "100.5", "one person": "99.5", "everybody": "10.5"}


def filters(full: bool) -> list[Row]:
    return asyncio.run(_filters(rows=50_000, laps=20) if full else _filters(rows=1000, laps=2))


def stages(full: bool) -> list[Row]:
    return asyncio.run(_models(10, 10, stages=10, laps=5) if full else _models(2, 2, 4, laps=1))


def sites(full: bool) -> list[Row]:
    return asyncio.run(_models(50, 5, stages=10, laps=2) if full else _models(4, 1, 4, laps=1))


def studies(full: bool) -> list[Row]:
    return asyncio.run(_studies(3, first=20, last=200) if full else _studies(2, first=2, last=6))


def _model(stages: int, where: str | None = None) -> dict[str, Any]:
    model = {"family": "logistic", "outcome": "died", "predictors": ["age", "sex", "arm"]}
    return {"epsilon": 1.0, "stages": stages, "where": where, "regression": [model]}


def with_one_outlier(rows: int) -> Tables:
    tables = made_up(["asked", "trustee"], rows)
    tables.sites["asked"].columns["age"][0] = 100  # everybody else is at most 99
    return tables


async def _filters(rows: int, laps: int) -> list[Row]:
    """One site is asked, so that no other's hold can hide its time. The filters take turns."""
    cases = list(itertools.product(FILTERS, AGES))
    times: dict[tuple[str, str], list[float]] = {case: [] for case in cases}
    overruns = dict.fromkeys(cases, 0)
    async with _running(with_one_outlier(rows), processes=2) as network:
        await network.ask(_model(4), sites="asked")  # loads what a first study loads
        for lap in range(laps):
            for kind, kept in random.Random(lap).sample(cases, len(cases)):
                before = network.gauges["asked"]["overruns"]
                study = _model(4, FILTERS[kind].format(AGES[kept]))
                times[kind, kept].append((await network.ask(study, sites="asked"))[0])
                overruns[kind, kept] += network.gauges["asked"]["overruns"] - before
    return [
        {"filter": kind, "keeps": kept, "rows": rows, "laps": laps}
        | _beside(times[kind, kept], None if kept == "nobody" else times[kind, "nobody"])
        | {"overruns": overruns[kind, kept]}
        for kind, kept in cases
    ]


def _beside(seconds: list[float], others: list[float] | None) -> Row:
    """The mean, and its difference from the others' with that difference's standard error."""
    row: Row = {"mean_ms": 1e3 * statistics.mean(seconds)}
    if others is None:
        return row | {"over_nobody_ms": None, "standard_error_ms": None}
    variance = (statistics.variance(seconds) + statistics.variance(others)) / len(seconds)
    difference = statistics.mean(seconds) - statistics.mean(others)
    return row | {"over_nobody_ms": 1e3 * difference, "standard_error_ms": 1e3 * variance**0.5}


async def _models(sites: int, processes: int, stages: int, laps: int) -> list[Row]:
    """Sites hold side by side, so the holds are those of the site that held longest in all."""
    rows = []
    tables = made_up([f"site-{number}" for number in range(sites)], 1000)
    async with _running(tables, processes) as network:
        for lap in range(1, laps + 1):
            before = dict(network.gauges)
            seconds, result = await network.ask(_model(stages))
            held, overruns = (
                [network.gauges[name][key] - before[name][key] for name in tables.sites]
                for key in ("held_s", "overruns")
            )
            counts = {"study": lap, "sites_counted": len(result.sites), "stages": stages}
            times = {"wall_s": seconds, "holds_s": max(held), "beyond_s": seconds - max(held)}
            rows.append(counts | times | {"overruns": sum(overruns)})
    return rows


async def _studies(sites: int, first: int, last: int) -> list[Row]:
    """The first site's cap pays for `last` studies. The others could pay for many more."""
    tables = made_up([f"site-{number}" for number in range(sites)], 1000)
    expected = _composed(last)
    capped = {"site-0": Limits(max_epsilon=(expected + _composed(last + 1)) / 2)}
    async with _running(tables, sites, capped) as network:
        for number in range(1, last + 1):
            await network.ask(_MEAN)
            if number == first:
                early = dict(network.gauges)
        spent = {name: network.spent(name) for name in tables.sites}
        try:
            await network.ask(_MEAN)
        except SessionError as error:
            is_refused = "the budget would be overspent" in str(error)
        else:
            is_refused = False
        rows = []
        for party, late in network.gauges.items():
            row: Row = {"party": party, "from_study": first, "to_study": last}
            row |= {"mb": late["mb"], "growth_mb": late["mb"] - early[party]["mb"]}
            if party in spent:
                row |= {"epsilon": spent[party], "dp_accounting": expected}
                row |= {"next_refused": is_refused}
                row |= {"spent_on_next": network.spent(party) - spent[party]}
            rows.append(row)
    return rows


def _composed(studies: int) -> float:
    """dp-accounting's ε for so many Gaussian releases, each calibrated by dp-accounting too."""
    import dp_accounting

    multiplier = dp_accounting.get_sigma_gaussian(_MEAN["epsilon"], _MEAN["delta"])
    accountant = dp_accounting.pld.PLDAccountant()
    accountant.compose(dp_accounting.GaussianDpEvent(multiplier), studies)
    return float(accountant.get_epsilon(_AMPLE.max_delta))


@dataclass
class _Running:
    """A network whose hub and nodes each report their gauges whenever a session has ended."""

    local: LocalNetwork
    parties: list[Hear]
    gauges: dict[str, Row] = field(default_factory=dict)

    async def ask(self, study: Mapping[str, Any], **asking: Any) -> tuple[float, StudyResult]:
        """The analyst's whole call, and the seconds that it took."""
        identity = self.local.identity(ANALYST)
        analyst = Network(self.local.path, id=ANALYST, identity=identity, progress=False)
        start = time.perf_counter()
        result = await asyncio.to_thread(analyst.run, study, again=True, **asking)
        seconds = time.perf_counter() - start
        await self.read_gauges(self.parties)
        return seconds, cast(StudyResult, result)

    async def read_gauges(self, parties: list[Hear]) -> None:
        for hear in parties:
            self.gauges |= await hear()

    def spent(self, site: str) -> float:
        with closing(ClientState(self.local.state(site), read_only=True)) as ledger:
            return ledger.spending.epsilon(_AMPLE.max_delta)


@asynccontextmanager
async def _running(
    tables: Tables, processes: int, limits: Mapping[str, Limits] | None = None
) -> AsyncIterator[_Running]:
    """The hub has a process. The nodes share `processes`, each with its first node's limits."""
    names = list(tables.sites)
    async with AsyncExitStack() as stack:
        directory = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        settings = {"max_rows": tables.max_rows, "columns": tables.columns}
        local = LocalNetwork.found(Path(directory), names, **settings)
        network = _Running(local, [await stack.enter_async_context(child(_hub, local))])
        await network.read_gauges(network.parties)
        for start in range(processes):
            own = {name: tables.sites[name] for name in names[start::processes]}
            nodes = child(_nodes, local, own, (limits or {}).get(names[start], _AMPLE))
            network.parties.append(await stack.enter_async_context(nodes))
        await network.read_gauges(network.parties[1:])
        yield network


async def _hub(tell: Tell, local: LocalNetwork) -> None:
    async def report() -> None:
        for turn in itertools.count():
            await hub.schedule.changes.until(lambda: hub.schedule.records.turn >= turn)  # noqa: B023
            tell({"hub": {"mb": _own_megabytes()}})

    async with local.hub() as hub:
        await together(hub.run(), report())


async def _nodes(
    tell: Tell, local: LocalNetwork, tables: Mapping[str, HeldRows], limits: Limits
) -> None:
    async def report() -> None:
        for turn in itertools.count():
            await until_turn(nodes, turn)
            memory = {"mb": _own_megabytes()}
            tell(
                {
                    node.name: memory | {"held_s": keeper.hold.seconds, "overruns": node.overruns}
                    for node in nodes
                    if (keeper := node.keeper)
                }
            )

    async with local.nodes(tables, limits) as nodes:
        await together(report(), *(node.run() for node in nodes))


def _own_megabytes() -> float:
    """The memory of this process and of those that hold its nodes' rows.

    On Linux it leaves out mapped libraries, whose pages the system takes back as it likes, which
    would hide any growth.
    """
    pids = ["self", *(child.pid for child in multiprocessing.active_children())]
    paths = [Path(f"/proc/{pid}/status") for pid in pids]
    if not paths[0].exists():
        return resident_bytes(peak=False) / 1e6
    texts = (path.read_text() for path in paths)
    return sum(int(text.split("RssAnon:")[1].split()[0]) * 1024 for text in texts) / 1e6
