"""Where a column's values lie, from the noisy histogram of a model's first stage."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cordp.study.intervals import Noisy
from cordp.study.variables import Factor, Indices, Measure, Rows, Variable
from cordp_common.arrays import Floats

SCALE_BINS = 48
_SURE, _LIKELY = 4.0, 1.5  # standard errors above zero


def visible(histogram: Noisy) -> Floats:
    """The bins that stand clear of the noise, and their likely neighbours. The rest are zero."""
    heights, std = histogram
    is_likely = heights > _LIKELY * std
    run = np.cumsum(~is_likely)
    return np.where(is_likely & np.isin(run, run[heights > _SURE * std]), heights, 0.0)


class Scale(NamedTuple):
    """Where the values of a histogram lie."""

    centre: float
    std: float

    @classmethod
    def of(cls, histogram: Noisy, edges: Floats, count: float) -> "Scale":
        """The histogram has a cell for each end of the range, and then its bins. Those are merged
        until most of the people are visible."""
        ends = np.where(histogram.sums[:2] > _SURE * histogram.std, histogram.sums[:2], 0.0)
        for merged in (1, 2, 4, 8):
            sums = histogram.sums[2:].reshape(-1, merged).sum(axis=1)
            heights = visible(Noisy(sums, histogram.std * math.sqrt(merged)))
            if ends.sum() + heights.sum() > 0.75 * count:
                break
        if not heights.any() and not ends.all():  # the others are too few to see, and anywhere
            heights += (_SURE * histogram.std + 1) / len(heights)
        widths = np.diff(edges[::merged])
        middles = np.append(edges[[0, -1]], edges[:-1:merged] + widths / 2)
        heights, widths = np.append(ends, heights), np.append([0.0, 0.0], widths)
        centre = float(np.average(middles, weights=heights))
        variance = np.average((middles - centre) ** 2 + widths**2 / 12, weights=heights)
        return cls(centre, math.sqrt(variance))


UNIT_EDGES = np.linspace(-1, 1, SCALE_BINS + 1)


def cell_among(edges: Floats, values: Floats) -> Indices:
    inner = 2 + np.searchsorted(edges[1:-1], values)
    return np.where(values <= edges[0], 0, np.where(values >= edges[-1], 1, inner))


def cell_count(column: Variable) -> int:
    """The length of a column's histogram in the first stage."""
    return SCALE_BINS + 2 if isinstance(column, Measure) else len(column.categories)


def cell_of(column: Variable, rows: Rows) -> Indices:
    """Each row's place in that histogram."""
    if isinstance(column, Factor):
        return rows.levels[column.name].astype(np.intp)
    unit = column.unit_scaled(rows.numbers[column.name])
    # As `cell_among`, but equal bins need no search. Rounding can put the guess off by one.
    guess = ((unit + 1) * (SCALE_BINS / 2)).astype(np.intp).clip(0, SCALE_BINS - 1)
    inner = 2 + guess - (unit <= UNIT_EDGES[guess]) + (unit > UNIT_EDGES[guess + 1])
    return np.where(unit <= -1, 0, np.where(unit >= 1, 1, inner))


@dataclass(frozen=True)
class Amount:
    """A column that is never negative, such as a count or a weight.

    Its bins widen, so that a loose range still shows the size of small values.
    """

    column: Measure

    @cached_property
    def edges(self) -> Floats:
        low, width = self.column.low, 2 * self.column.half_width
        first = min(0.05, width / 1000)
        return np.asarray(low + np.append(0.0, np.geomspace(first, width, SCALE_BINS)))

    def values(self, rows: Rows) -> Floats:
        return np.clip(rows.numbers[self.column.name], self.column.low, self.column.high)

    def cell_of(self, rows: Rows) -> Indices:
        return cell_among(self.edges, self.values(rows))

    def scale(self, histogram: Noisy, count: float) -> Scale:
        return Scale.of(histogram, self.edges, count)
