"""Under row adjacency: how far one person moves an upload, and how often a row is sampled.

Extreme tables go through the same kind of data as a real client's, and totals through its `seal`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import betaincinv

from cordp.kinds import Kind
from cordp.kinds.row_sums import AllRows
from cordp.lab.simulation.cohort import Cohort, TrusteeCohort
from cordp_common.arrays import Floats, Ints
from cordp_common.masking import encoding
from cordp_common.masking.rows import ROW_UNITS, RowTotal

if TYPE_CHECKING:
    from cordp.study.design import Design

OVERSHOOT = 4
"""Inputs are this many times too long, so that clipping is under test too."""

_CROWD, _CORNERS, _VISITS = 60, 6, 25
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


def for_study(design: "Design", rng: np.random.Generator) -> Cases:
    """People beyond the ends of every range, in listed groups or none, once or on many rows."""
    high, low = _corner(design, lambda _: 0), _corner(design, lambda count: count - 1)
    corners = [_corner(design, lambda count: int(rng.integers(count))) for _ in range(_CROWD)]
    stray = high | {factor.name: "\N{SNOWMAN} unlisted" for factor in design.factors}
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
    )


def _corner(design: "Design", pick: Callable[[int], int]) -> _Row:
    """A row with every number outside its range, where `pick` chooses among the alternatives."""
    row: _Row = {}
    for measure in design.measures:
        row[measure.name] = measure.middle + (1, -1)[pick(2)] * OVERSHOOT * measure.half_width
    for factor in design.factors:
        row[factor.name] = factor.categories[pick(len(factor.categories))]
    return row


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
    """Adds each person to each site. The kind's plan must take every row."""
    sites = [(rows, _levels(kind, cases.as_data(rows))) for rows in cases.sites]
    pairs, is_sum = [], True
    for person in cases.people:
        own = [(base, _levels(kind, cases.as_data(person + rows))) for rows, base in sites]
        first, *others = (including - without for without, including in own)
        is_sum &= all(_radii(other - first) <= _TOLERANCE for other in others)
        pairs += own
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


def _levels(kind: Kind, data: Any) -> Ints:
    total = kind.offer(data).draw()
    assert isinstance(total, RowTotal)
    return total.levels


def _radii(levels: Ints) -> float:
    return encoding.norm(levels / ROW_UNITS)
