"""Each column's own statistics: counts, means, deviations, histograms, quantiles, frequencies."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cordp.study.blocks import Block, Entries
from cordp.study.design import Analysis, Design, Part, Sums
from cordp.study.intervals import NORMAL_95, Figure, Noisy, Spread, is_clear_of_zero, monotone
from cordp.study.variables import Codes, Factor, Mask, Measure, Rows, Variable
from cordp_common.arrays import Floats


@dataclass(frozen=True, kw_only=True)
class Summaries(Analysis):
    """What [columns] asks for."""

    def parts(self, design: Design) -> Iterator[Part]:
        """In the order of the columns' names, so that the file's own order does not matter."""
        columns = sorted(design.described.items())
        for name, column in columns:
            if isinstance(column, Measure) and column.bin_count:
                yield Part(f"bins/{name}", Bins(column), column.weight)
        for name, column in columns:
            if isinstance(column, Measure):
                yield Part(f"columns/{name}", Moments(column), column.weight)
            else:
                block = Categories(column, column in design.group_by)
                yield Part(f"columns/{name}", block, column.weight)

    def figures(self, sums: Sums) -> Iterator[Figure]:
        for name, column in sums.design.described.items():
            if isinstance(column, Measure):
                bins = sums.of(f"bins/{name}") if column.bin_count else None
                yield from _describe(column, sums.of(f"columns/{name}"), bins)
            elif column in sums.design.group_by:
                yield from _group_sizes(column, sums)
            else:
                yield from _frequencies(name, column.levels, *sums.of(f"columns/{name}"))


@dataclass(frozen=True)
class Moments(Block):
    """(1, z), or (1, z, 2z² − 1) for a standard deviation."""

    measure: Measure

    @property
    def columns(self) -> tuple[Variable, ...]:
        return (self.measure,)

    @property
    def width(self) -> int:
        return 3 if self.measure.std else 2

    @property
    def largest_norm(self) -> float:
        return math.sqrt(self.width)

    def entries(self, rows: Rows, group: Codes, groups: int) -> Entries:
        z, first = self.measure.unit_scaled(rows.numbers[self.measure.name]), group * self.width
        yield first, 1.0
        yield first + 1, z
        if self.measure.std:
            yield first + 2, 2 * z * z - 1


@dataclass(frozen=True)
class Bins(Block):
    """A one in the value's bin. Values outside the range fall in the outer bins."""

    measure: Measure

    @property
    def columns(self) -> tuple[Variable, ...]:
        return (self.measure,)

    @property
    def width(self) -> int:
        return self.measure.bin_count

    def entries(self, rows: Rows, group: Codes, groups: int) -> Entries:
        # A value that is an edge as written, such as 0.3, may be a rounding error below it.
        inner = self.measure.edges[1:-1] - 1e-12 * self.measure.half_width
        bins = np.searchsorted(inner, rows.numbers[self.measure.name], side="right")
        yield group * self.measure.bin_count + bins, 1.0


@dataclass(frozen=True)
class Categories(Block):
    """A one at the cell's level. Of a column that defines the groups, a listed group can have
    only one level, so its copy is one cell."""

    factor: Factor
    defines_groups: bool

    @property
    def columns(self) -> tuple[Variable, ...]:
        return (self.factor,)

    @property
    def width(self) -> int:
        return len(self.factor.levels)

    @property
    def has_whole_copies(self) -> bool:
        return not self.defines_groups

    def size(self, groups: int) -> int:
        return groups + self.width if self.defines_groups else super().size(groups)

    def used(self, rows: Rows) -> Mask:
        return rows.identified()

    def entries(self, rows: Rows, group: Codes, groups: int) -> Entries:
        level = rows.levels[self.factor.name]
        if self.defines_groups:
            yield np.where(group < groups, group, groups + level), 1.0
        else:
            yield group * len(self.factor.levels) + level, 1.0


def _group_sizes(factor: Factor, sums: Sums) -> list[Figure]:
    """The frequencies of a column that defines the groups."""
    name, levels = factor.name, factor.levels
    sizes, std = sums.blocks[f"columns/{name}"]
    if sums.copy is not None:
        size = Spread.normal(sizes[sums.copy : sums.copy + 1], std).counted(sizes.sum())
        return size.figures(name, "frequency", [sums.group[name]])
    place = {level: index for index, level in enumerate(levels)}
    level_of = [*(place[each[name]] for each in sums.design.groups), *place.values()]
    counts, cells = np.bincount(level_of, sizes), np.bincount(level_of)
    return _frequencies(name, levels, counts.astype(float), std * np.sqrt(cells))


def _frequencies(
    name: str, levels: Sequence[str], counts: Floats, std: Floats | float
) -> list[Figure]:
    return Spread.normal(counts, std).counted(counts.sum()).figures(name, "frequency", levels)


def _describe(measure: Measure, moments: Noisy, bins: Noisy | None) -> list[Figure]:
    """The count, the mean and whatever else the study asks of this column."""
    sums = moments.redrawn()
    count, histogram = sums[:, :1], None
    if bins is not None:
        count, heights, height_std = _reconciled(moments, bins)
        histogram = Noisy(heights[0], height_std)
    name, has_rows, mean = measure.name, is_clear_of_zero(count), sums[:, 1:2] / count
    people, centre = count[0, 0], float(np.clip(mean[0, 0], -1, 1))
    if measure.std:  # the sample variance of z, which divides by the count less one
        variance = ((sums[:, 2:] + count) / 2 - count * mean**2) / (count - 1)
        # Noise that hides the variance must not take the sampling error with it.
        spread = max(variance[0, 0], min(variance[1:].std(), 1.0))
    else:
        largest = min(1 - centre**2, _moment_bound(2, centre, people, histogram))
        spread = largest * people / (people - 1)
    in_units = Spread.of(measure.middle + measure.half_width * mean)
    in_units = in_units.sampled(measure.half_width * np.sqrt(spread / people), people - 1)
    figures = Spread.of(count).within(0).figures(name, "count")
    figures += in_units.within(measure.low, measure.high).figures(name, "mean", known=has_rows)
    if measure.std:
        fourth = min(spread * (1 + abs(centre)) ** 2, _moment_bound(4, centre, people, histogram))
        deviation = _deviation(measure, people, variance, fourth)
        figures += deviation.figures(name, "std", known=is_clear_of_zero(count - 1))
    if measure.quantiles and has_rows:
        figures += _quantiles(measure, count, heights).figures(name, "quantile", measure.quantiles)
    else:
        figures += [Figure(name, "quantile", level) for level in measure.quantiles]
    if measure.bins and histogram:
        counts = Spread.normal(*histogram).counted(people)
        figures += counts.figures(name, "histogram", measure.bin_names)
    return figures


def _moment_bound(power: int, centre: float, people: float, histogram: Noisy | None) -> float:
    """The most that the mean of (z − centre) to this power can be, to judge by the bins.

    A sampling error needs a moment above those that the study sums, and a bound on it errs toward
    wide intervals. This one takes every value to be at the far end of its bin.
    """
    if histogram is None:
        return math.inf
    edges = abs(np.linspace(-1, 1, histogram.sums.size + 1) - centre)
    farthest = np.maximum(edges[:-1], edges[1:]) ** power
    noise = histogram.std * math.sqrt((farthest**2).sum())
    return float((max((histogram.sums * farthest).sum(), 0.0) + noise) / people)


def _reconciled(moments: Noisy, bins: Noisy) -> tuple[Floats, Floats, float]:
    """Draws of the count and of the bins' heights, and the noise in a height.

    The bins should add up to the count. Least squares makes them, and lowers the error of both.
    """
    count, heights = moments.redrawn()[:, :1], bins.redrawn(skip=moments.sums.size)
    gap = heights.sum(axis=1, keepdims=True) - count
    gap_variance = moments.std**2 + bins.sums.size * bins.std**2
    count_share, bin_share = moments.std**2 / gap_variance, bins.std**2 / gap_variance
    return count + gap * count_share, heights - gap * bin_share, bins.std * (1 - bin_share) ** 0.5


def _deviation(measure: Measure, people: float, variance: Floats, fourth: float) -> Spread:
    """The standard deviation, from draws of z's variance and a bound on its fourth moment."""
    variance = variance - min(variance[0, 0], 0.0)
    # The sign keeps draws below zero in order, until the interval is taken.
    spread = Spread.of(measure.half_width * np.sign(variance) * np.sqrt(abs(variance)))
    # The variance's sampling error is relative, and never taken as less than a normal column's.
    excess = max(fourth / variance[0, 0] ** 2 - 1, 2.0) if variance[0, 0] else 2.0
    factor = np.exp(min(NORMAL_95 * np.sqrt(excess / (people - 1)) / 2, 1.0))
    largest = measure.half_width * np.sqrt(people / (people - 1))
    return spread.widened(spread.value / factor, spread.value * factor).within(0, largest)


def _quantiles(measure: Measure, count: Floats, heights: Floats) -> Spread:
    """Interpolated within a bin. Where in its bin a quantile lies is unknown, so the intervals
    take in whole bins, and the rows on either side that other definitions average."""
    below = monotone(np.cumsum(np.hstack([np.zeros_like(count), heights]), axis=1))
    shares, width = np.array(measure.quantiles), measure.bin_width
    ranks = count * shares

    def whole_bins(ranks: Floats) -> tuple[Floats, Floats]:
        first = np.floor(Spread.of(_position(below, ranks - 1)).low).clip(max=heights.shape[1] - 1)
        last = np.ceil(Spread.of(_position(below, ranks + 1)).high).clip(min=first + 1)
        return measure.low + width * first, measure.low + width * last

    # The number of rows below the population's quantile is binomial.
    unit = Noisy(np.zeros(1), 1.0).redrawn(skip=3 + heights.shape[1])
    sampled = ranks + unit * np.sqrt(count[0] * shares * (1 - shares))
    middle = Spread.of(_position(below, ranks))
    value, error = measure.low + width * middle.value, width * middle.standard_error
    spread = Spread(value, error, *whole_bins(ranks), *whole_bins(sampled))
    return spread.within(measure.low, measure.high)


def _position(below: Floats, ranks: Floats) -> Floats:
    """Where, in bins, each draw's count `below` the edges reaches each of its ranks."""
    bins = np.column_stack([(below[:, 1:-1] < rank[:, None]).sum(axis=1) for rank in ranks.T])
    start, stop = (np.take_along_axis(below, edge, axis=1) for edge in (bins, bins + 1))
    position: Floats = bins + np.clip((ranks - start) / np.maximum(stop - start, 1e-300), 0, 1)
    return position
