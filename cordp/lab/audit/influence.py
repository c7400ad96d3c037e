"""Under row adjacency: how far one person moves an upload, and how often a row is sampled.

Tables go through the same kind of data as a real client's, and totals through its `seal`.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaincinv

from cordp.kinds import Kind
from cordp.kinds.rows import AllRows
from cordp.lab.audit.tables import OVERSHOOT, Cases
from cordp.lab.simulation.cohort import Cohort
from cordp_common.arrays import Floats, Ints
from cordp_common.masking import encoding
from cordp_common.masking.rows import ROW_UNITS, RowTotal

_REPLAYS = 128
_TOLERANCE = 1e-5  # in clip radii; a row is clipped to 2⁻²⁰ short of one
_SAMPLED_ROWS, _MOST_ROWS = 2**15, 2**22


@dataclass(frozen=True, eq=False)
class Influence:
    """The totals of the two neighbouring tables that lie furthest apart."""

    without: Ints
    including: Ints
    is_sum: bool
    """Whether each person moved every site's total alike. Only then do a few sites tell of all."""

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


def replay(cohort: Cohort, found: Influence, risk: float) -> tuple[float, float]:
    """How far apart a client's uploads of the two totals lie on the same noise, and the error.

    Fresh noise dithers each replay's rounding, so Hoeffding's inequality bounds their mean.
    """
    plan, (client, seat) = cohort.plan, cohort.seat(0, 0)
    alone = replace(seat, neighbours=(), secrets=())
    gap = np.zeros(plan.dim)
    for _ in range(_REPLAYS):
        noise = client.prepare(alone, 1, threads=1)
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
