"""Under row adjacency: how far one person moves an upload, and how often a row is sampled.

Extreme tables go through the same kind of data as a real client's, and totals through its `seal`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import betaincinv

from cordp.inputs.names import name_key
from cordp.kinds import Kind
from cordp.kinds.row_sums import AllRows
from cordp.lab.simulation.cohort import Cohort, TrusteeCohort
from cordp.lab.simulation.holdings import exact
from cordp_common.arrays import Floats, Ints
from cordp_common.masking import encoding
from cordp_common.masking.rows import ROW_UNITS, RowTotal
from cordp_common.transport.messages import Result
from cordp_server.tally import result_of

if TYPE_CHECKING:
    from cordp.study import Study
    from cordp.study.design import Design
    from cordp.study.variables import Variable

OVERSHOOT = 4
"""Inputs are this many times too long, so that clipping is under test too."""

_CROWD, _CORNERS, _VISITS = 60, 6, 25
_TRIED_ROWS = 4096
_NUMBERS = (-1e6, 0.0, 1.0, 10.0, 100.0, 1e6)
_DATES = ("1900-01-01", "2000-01-01", "2000-02-01", "2100-01-01")
_COPIES = 1000  # of the crowd, in the earlier stages' results, so that a fit is clear of its noise
_Row = dict[str, object]
_REPLAYS = 128
_TOLERANCE = 1e-5  # in clip radii; a row is clipped to 2⁻²⁰ short of one
_SAMPLED_ROWS, _MOST_ROWS = 2**15, 2**22


@dataclass(frozen=True)
class Cases:
    """Each of `people` is added to each of `sites`. Both are lists of rows."""

    sites: Sequence[list[Any]]
    people: Sequence[list[Any]]
    as_data: Callable[[list[Any]], Any]
    """Turns rows into what a client is handed."""
    client_id: str | None = None
    """What a study's expressions know as `site()`."""


def for_rows(dim: int, clip: float, rng: np.random.Generator) -> Cases:
    """Rows that are too long, huge or not finite, at an empty site, a tiny one and a larger one."""
    long = np.full(dim, OVERSHOOT * clip / math.sqrt(dim))
    spike = np.eye(1, dim)[0] * OVERSHOOT * clip
    people = [long, -spike, np.full(dim, 1e300), np.full(dim, np.nan)]
    crowd = list(rng.normal(0, clip, (_CROWD, dim)))
    return Cases(
        sites=[[], [-long], crowd],
        people=[[row] for row in people],
        as_data=lambda rows: AllRows(np.reshape(rows, (-1, dim))),
    )


def for_study(study: "Study", rng: np.random.Generator) -> Cases:
    """People beyond the ends of every range, in listed groups or none, once or on many rows."""
    design, client_id = study.design, _client_id(study.design)
    if design.expressions:
        high, low, *corners = _heaviest_rows(study, client_id, rng)
    else:
        high, low = _corner(design, lambda _: 0), _corner(design, lambda count: count - 1)
        corners = [_corner(design, lambda count: int(rng.integers(count))) for _ in range(_CROWD)]
    stray = high | {it.name: "\N{SNOWMAN} unlisted" for it in design.factors if not it.source}
    rows = [high, low, stray, dict.fromkeys(high), *corners[:_CORNERS]]
    people = [[row] for row in rows]
    if design.person is not None:
        people += [[high] * _VISITS, rows, [high, stray] * _VISITS]

    def owned(rows: list[_Row], owner: Callable[[int], str]) -> list[_Row]:
        if design.person is None:
            return rows
        return [row | {design.person: owner(index)} for index, row in enumerate(rows)]

    names = list(owned([high], str)[0])
    return Cases(
        sites=[owned(site, lambda index: f"other {index // 2}") for site in ([], [low], corners)],
        people=[owned(person, lambda _: "target") for person in people],
        as_data=lambda rows: {name: [row[name] for row in rows] for name in names},
        client_id=client_id,
    )


def _corner(design: "Design", pick: Callable[[int], int]) -> _Row:
    """A row with every number outside its range, where `pick` chooses among the alternatives."""
    row: _Row = {}
    for measure in design.measures:
        row[measure.name] = measure.middle + (1, -1)[pick(2)] * OVERSHOOT * measure.half_width
    for factor in design.factors:
        row[factor.name] = factor.categories[pick(len(factor.categories))]
    return row


def _heaviest_rows(study: "Study", client_id: str | None, rng: np.random.Generator) -> list[_Row]:
    """Of many random rows, those that `where` keeps with the most values and the furthest out."""
    design = study.design
    cells = {
        name: [values[index] for index in rng.integers(len(values), size=_TRIED_ROWS)]
        for name, values in _cells_to_try(design).items()
    }
    rows = study.read(cells, lenient=True, site=client_id).table
    weight = np.sum([rows.has(column) for column in design.columns.values()], axis=0, dtype=float)
    for measure in design.measures:
        weight += np.nan_to_num(np.abs(measure.unit_scaled(rows.numbers[measure.name])))
    heaviest = np.lexsort((weight, rows.identified()))[::-1][: _CROWD + 2]
    return [{name: column[index] for name, column in cells.items()} for index in heaviest]


def _cells_to_try(design: "Design") -> dict[str, list[object]]:
    """For each column of a site's file, values on each side of all that the study says of it."""
    from cordp.study.expressions import constant

    spelling: dict[str, str] = {}
    cells: dict[str, list[object]] = {}

    def add(name: str, values: Sequence[object]) -> None:
        cells.setdefault(spelling.setdefault(name_key(name), name), []).extend(values)

    if design.person is not None:
        add(design.person, ["anyone"])
    for column in design.columns.values():
        if column.source is None:
            add(column.name, _values_of(column))
    for column in design.columns.values():
        for name in column.source.columns if column.source else ():
            add(name, _values_of(column))
    for expression in design.expressions:
        nodes = list(expression.tree.walk())
        constants = [value for value in map(constant, nodes) if value is not None]
        nearby = [it + step for it in constants if not isinstance(it, str) for step in (-1, 1)]
        usual = _DATES if any(node.kind == "days" for node in nodes) else _NUMBERS
        for name in expression.columns:
            add(name, [*constants, *nearby, *usual])
    return cells or {"unused": [0]}


def _values_of(column: "Variable") -> Sequence[object]:
    from cordp.study.variables import Measure

    if isinstance(column, Measure):
        return [column.middle + it * column.half_width for it in (-OVERSHOOT, -1, 0, 1, OVERSHOOT)]
    return column.edges or [code for codes in column.codes for code in codes] or column.categories


def _client_id(design: "Design") -> str | None:
    """An id that the study lists, if its expressions use one."""
    from cordp.study.expressions import constant

    for factor in design.factors:
        if factor.source is not None and factor.source.tree.kind == "site":
            return str(_values_of(factor)[0])
    nodes = (node for it in design.expressions if it.uses_site for node in it.tree.walk())
    named = (value for value in map(constant, nodes) if isinstance(value, str))
    return next(named, "site") if design.uses_site else None


@dataclass(frozen=True, eq=False)
class Influence:
    """The totals of the two neighbouring tables that lie furthest apart."""

    without: Ints
    including: Ints
    is_sum: bool
    """Whether each person moved every site's total alike. If not, a few sites prove nothing."""

    @property
    def radii(self) -> float:
        """Their distance, in clip radii."""
        return _radii(self.including - self.without)


class Sampling(NamedTuple):
    rate: float
    least_rate: float
    """A lower bound on a row's chance, in any batch or just after it was in one."""
    is_sum: bool


def measure_influence(kind: Kind, cases: Cases) -> Influence:
    """Adds each person to each site, in each stage. The kind's plan must take every row."""
    results = _earlier_results(kind, cases.as_data(cases.sites[-1]))
    sites = [(rows, _levels(kind, cases.as_data(rows), results)) for rows in cases.sites]
    pairs: list[tuple[Ints, Ints]] = []
    is_sum = True
    for person in cases.people:
        by_site = [
            zip(base, _levels(kind, cases.as_data(person + rows), results), strict=True)
            for rows, base in sites
        ]
        for stage in zip(*by_site, strict=True):
            first, *others = (including - without for without, including in stage)
            is_sum &= all(_radii(other - first) <= _TOLERANCE for other in others)
            pairs += stage
    return Influence(*max(pairs, key=lambda pair: _radii(pair[1] - pair[0])), is_sum)


def replay(cohort: Cohort | TrusteeCohort, found: Influence, risk: float) -> tuple[float, float]:
    """How far apart a client's uploads of the two totals lie on the same noise, and the error.

    Fresh noise dithers each replay's rounding, so Hoeffding's inequality bounds their mean.
    """
    plan, (client, seat) = cohort.plan, cohort.seat(0, 0)
    if plan.trustees is None:  # own noise is enough to dither, and far quicker
        seat = replace(seat, neighbours=(), secrets=())
    gap = np.zeros(plan.dim)
    for _ in range(_REPLAYS):
        noise = client.prepare(seat, 1, threads=1)
        for sign, levels in ((1.0, found.including), (-1.0, found.without)):
            upload = client.seal(noise, RowTotal(levels, plan.sample_rate))
            gap += sign * encoding.levels_of(upload.payload, plan.bytes_per_value)
            client.spent = 0
    direction = (found.including - found.without) / (ROW_UNITS * found.radii or 1)
    error = plan.step * math.sqrt(-math.log(risk) / (2 * _REPLAYS))
    return float(gap @ direction) * plan.step / _REPLAYS, error


def measure_sampling(kind: Kind, risk: float) -> Sampling:
    """Watches two batches of a client whose rows are all alike. The kind's plan has dim 1."""
    plan = kind.plan
    count = min(_MOST_ROWS, math.ceil(_SAMPLED_ROWS / plan.sample_rate))
    taken = np.zeros(count, np.bool_)

    def vectors_of(indices: Ints) -> Floats:
        taken[indices] = True
        return np.full((indices.size, 1), OVERSHOOT * plan.clip)

    offer, batches, is_sum = kind.offer(AllRows(vectors_of, count)), [], True
    for _ in range(2):
        taken[:] = False
        total = offer.draw()
        assert isinstance(total, RowTotal)
        is_sum &= math.isclose(_radii(total.levels), taken.sum(), rel_tol=_TOLERANCE)
        batches.append(taken.copy())
    first, second = batches
    bounds = (_least_chance(np.concatenate(batches), risk), _least_chance(second[first], risk))
    return Sampling(float(np.mean(batches)), max(bounds), is_sum)


def _least_chance(outcomes: Any, risk: float) -> float:
    """Clopper and Pearson's lower bound, at half the risk because the caller takes two."""
    hits = int(np.count_nonzero(outcomes))
    return float(betaincinv(hits, outcomes.size - hits + 1, risk / 2)) if hits else 0.0


def _earlier_results(kind: Kind, data: Any) -> list[Result]:
    """For a study in stages, the results of all but the last if many sites held this table."""
    plan, after = kind.plan, kind.offer(data).draw_after
    results: list[Result] = []
    for number in range(1, plan.rounds if after else 1):
        assert after is not None
        mean = _COPIES * exact(after(results), plan.clip) / plan.divisor(plan.clients)
        mse = plan.unbiased_mse(plan.clients)
        results.append(result_of(plan, number, mean, mse, plan.clients, "unbiased"))
    return results


def _levels(kind: Kind, data: Any, results: list[Result]) -> list[Ints]:
    """A site's total in the first stage, and after each of these results."""
    offer, levels = kind.offer(data), []
    for count in range(len(results) + 1):
        total = offer.draw_after(results[:count]) if offer.draw_after else offer.draw()
        assert isinstance(total, RowTotal)
        levels.append(total.levels)
    return levels


def _radii(levels: Ints) -> float:
    return encoding.norm(levels / ROW_UNITS)
