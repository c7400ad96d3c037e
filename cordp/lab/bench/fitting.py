"""The CPU time of a model fitted in stages, beside statsmodels' fit of the same rows."""

import importlib.util
import statistics
from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from cordp.lab.bench.measure import Row, busy_seconds
from cordp.lab.simulation.holdings import fixed
from cordp.lab.simulation.trials import Runs
from cordp.study import Site, Study, file, simulation
from cordp_common.arrays import Floats
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result

_SITES = 10
_PREDICTORS = [f"x{index}" for index in range(10)]
_RANGES = {"linear": [-50, 50], "logistic": [0, 1], "poisson": [0, 365]}
_PEERS = {"linear": "Gaussian", "logistic": "Binomial", "poisson": "Poisson"}
_RUNS = Runs(
    mechanism="cordp",
    absent=0,
    dropouts=0,
    dropout_rate=None,
    latency=None,
    latency_spread=None,
    deadline=None,
    trials=1,
    seed=0,
    workers=1,
)


def fitting(full: bool) -> list[Row]:
    """`site` is all ten stages of one site that holds every row, and `simulate` one trial of ten
    sites with its true values. Neither counts reading. `growth` is the time over that of a tenth of
    the rows."""
    sizes = {200_000: 3, 2_000_000: 1} if full else {1000: 1, 10_000: 1}
    return [row for family in _RANGES for row in compare(family, sizes)]


def compare(family: str, sizes: Mapping[int, int]) -> Iterator[Row]:
    """`sizes` has each number of rows, and how often to measure it."""
    columns = {name: {"range": [-20, 20], "weight": 0} for name in _PREDICTORS}
    columns["y"] = {"range": _RANGES[family], "weight": 0}
    model = {"family": family, "outcome": "y", "predictors": _PREDICTORS}
    document = {"version": 3, "epsilon": 1.0, "columns": columns, "regression": [model]}
    study, before = Study(file.parse(document)), dict[str, float]()
    plan = study.plan(clients=_SITES)
    _simulate(study, plan, study.read(_table(family, 100)))  # imports what it needs
    for size, repeats in sizes.items():
        table = _table(family, size)
        laps = [_lap(family, study, plan, table) for _ in range(repeats)]
        seconds = {name: statistics.median(lap[name] for lap in laps) for name in laps[0]}
        row: Row = {"family": family, "rows": size}
        row |= {f"{name}_s": value for name, value in seconds.items()}
        for name in ("site", "simulate"):
            peer = seconds.get("statsmodels")
            row[f"{name}_ratio"] = peer and seconds[name] / peer
            row[f"{name}_growth"] = seconds[name] / before[name] if before else None
        before = seconds
        yield row


def _table(family: str, rows: int) -> dict[str, Floats]:
    rng = np.random.default_rng(0)
    table = {name: rng.normal(size=rows) for name in _PREDICTORS}
    link = 0.2 * np.sum(list(table.values()), axis=0) - 1
    if family == "poisson":
        return table | {"y": rng.poisson(np.exp(link)).astype(np.float64)}
    latent = link + rng.logistic(size=rows)
    return table | {"y": latent if family == "linear" else (latent > 0).astype(np.float64)}


def _lap(family: str, study: Study, plan: Plan, table: dict[str, Floats]) -> dict[str, float]:
    """They take turns, so that a slow spell skews no ratio."""
    site, results = study.read(table), list[Result]()
    seconds = {
        "simulate": busy_seconds(lambda: results.extend(_simulate(study, plan, site))),
        "site": busy_seconds(lambda: [site.total(results[:n], plan) for n in range(study.stages)]),
    }
    if importlib.util.find_spec("statsmodels"):
        import statsmodels.api as sm

        kind = getattr(sm.families, _PEERS[family])
        terms = sm.add_constant(np.column_stack([table[name] for name in _PREDICTORS]))
        seconds["statsmodels"] = busy_seconds(lambda: sm.GLM(table["y"], terms, kind()).fit())
    return seconds


def _simulate(study: Study, plan: Plan, pooled: Site) -> list[Result]:
    """What `cordp simulate --study` does once it has read its file. Gives each stage's result."""
    dealt = simulation.deal(pooled.table, _SITES, np.random.default_rng(0))
    tables = simulation.site_tables(study, pooled.table, dealt, _SITES)
    totals_after = partial(simulation.stage_totals, plan, tables)
    first = totals_after(())
    played, masks = _RUNS.play(plan, fixed(first), "unbiased", totals_after)
    results = list(played)
    simulation.judge(study, plan, first, pooled.rows, zip(results, masks, strict=True), tables)
    return results
