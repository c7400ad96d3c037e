"""One column's statistics from its noisy sums."""

from collections.abc import Sequence

import numpy as np

from cordp.study.design import Measure
from cordp.study.intervals import Figure, Noisy, Spread, is_clear_of_zero
from cordp_common.arrays import Floats


def frequencies(
    name: str, levels: Sequence[str], counts: Floats, std: Floats | float
) -> list[Figure]:
    return Spread.normal(counts, std).within(0).figures(name, "frequency", levels)


def describe(measure: Measure, moments: Noisy, bins: Noisy | None) -> list[Figure]:
    """The count, the mean and whatever else the study asks of this column."""
    sums = moments.redrawn()
    count = sums[:, :1]
    if bins is not None:
        count, heights, height_std = _reconciled(moments, bins)
    name, has_rows, mean = measure.name, is_clear_of_zero(count), sums[:, 1:2] / count
    in_units = Spread.of(measure.middle + measure.half_width * mean)
    figures = Spread.of(count).within(0).figures(name, "count")
    figures += in_units.within(measure.low, measure.high).figures(name, "mean", known=has_rows)
    if measure.std:
        figures += _deviation(measure, count, mean, squares=(sums[:, 2:] + count) / 2)
    if measure.quantiles and has_rows:
        figures += _quantiles(measure, count, heights).figures(name, "quantile", measure.quantiles)
    else:
        figures += [Figure(name, "quantile", level) for level in measure.quantiles]
    if measure.bins:
        histogram = Spread.normal(heights[0], height_std).within(0)
        figures += histogram.figures(name, "histogram", measure.bin_names)
    return figures


def _reconciled(moments: Noisy, bins: Noisy) -> tuple[Floats, Floats, float]:
    """Draws of the count and of the bins' heights, and the noise in a height.

    The bins should add up to the count. Least squares makes them, and lowers the error of both.
    """
    count, heights = moments.redrawn()[:, :1], bins.redrawn(skip=moments.sums.size)
    gap = heights.sum(axis=1, keepdims=True) - count
    gap_variance = moments.std**2 + bins.sums.size * bins.std**2
    count_share, bin_share = moments.std**2 / gap_variance, bins.std**2 / gap_variance
    return count + gap * count_share, heights - gap * bin_share, bins.std * (1 - bin_share) ** 0.5


def _deviation(measure: Measure, count: Floats, mean: Floats, squares: Floats) -> list[Figure]:
    """The sample standard deviation, which divides by the count less one."""
    variance = (squares - count * mean**2) / (count - 1)
    # The sign keeps draws below zero in order, until the interval is taken.
    spread = Spread.of(measure.half_width * np.sign(variance) * np.sqrt(abs(variance)))
    largest = measure.half_width * np.sqrt(count[0, 0] / (count[0, 0] - 1))
    return spread.within(0, largest).figures(measure.name, "std", known=is_clear_of_zero(count - 1))


def _quantiles(measure: Measure, count: Floats, heights: Floats) -> Spread:
    """Interpolated within a bin. Where in its bin a quantile lies is unknown, so the interval
    takes in whole bins, and the rows on either side that other definitions average."""
    below = _monotone(np.cumsum(np.hstack([np.zeros_like(count), heights]), axis=1))
    ranks = count * np.array(measure.quantiles)
    middle, lower, upper = (Spread.of(_position(below, ranks + step)) for step in (0, -1, 1))
    width = measure.bin_width
    return Spread(
        measure.low + width * middle.value,
        width * middle.standard_error,
        measure.low + width * np.floor(lower.low),
        measure.low + width * np.ceil(upper.high),
    ).within(measure.low, measure.high)


def _monotone(sums: Floats) -> Floats:
    """Halfway between the nearest rising curves above and below each row."""
    above = np.maximum.accumulate(sums, axis=1)
    beneath = np.minimum.accumulate(sums[:, ::-1], axis=1)[:, ::-1]
    halfway: Floats = (above + beneath) / 2
    return halfway


def _position(below: Floats, ranks: Floats) -> Floats:
    """Where, in bins, each draw's count `below` the edges reaches each of its ranks."""
    bins = np.column_stack([(below[:, 1:-1] < rank[:, None]).sum(axis=1) for rank in ranks.T])
    start, stop = (np.take_along_axis(below, edge, axis=1) for edge in (bins, bins + 1))
    position: Floats = bins + np.clip((ranks - start) / np.maximum(stop - start, 1e-300), 0, 1)
    return position
