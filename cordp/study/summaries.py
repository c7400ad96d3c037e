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
        count, heights = _reconciled(count, moments.std, bins.redrawn(moments.sums.size), bins.std)
    name, has_rows, mean = measure.name, is_clear_of_zero(count), sums[:, 1:2] / count
    in_units = Spread.of(measure.middle + measure.half_width * mean)
    figures = Spread.of(count).within(0).figures(name, "count")
    figures += in_units.within(measure.low, measure.high).figures(name, "mean", known=has_rows)
    if measure.std:
        figures += _deviation(measure, count, mean, squares=(sums[:, 2:] + count) / 2)
    if measure.quantiles:
        quantiles = _quantiles(measure, count, heights)
        figures += quantiles.figures(name, "quantile", measure.quantiles, has_rows)
    if measure.bins:
        figures += Spread.of(heights).within(0).figures(name, "histogram", measure.bin_names)
    return figures


def _reconciled(
    count: Floats, count_std: float, heights: Floats, height_std: float
) -> tuple[Floats, Floats]:
    """The bins add up to the count. Least squares makes them, and lowers the error of both."""
    gap = heights.sum(axis=1, keepdims=True) - count
    variance = count_std**2 + heights.shape[1] * height_std**2
    return count + gap * (count_std**2 / variance), heights - gap * (height_std**2 / variance)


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
    return (above + beneath) / 2


def _position(below: Floats, ranks: Floats) -> Floats:
    """Where, in bins, each draw's count `below` the edges reaches each of its ranks."""
    bins = np.column_stack([(below[:, 1:-1] < rank[:, None]).sum(axis=1) for rank in ranks.T])
    start, stop = (np.take_along_axis(below, edge, axis=1) for edge in (bins, bins + 1))
    position: Floats = bins + np.clip((ranks - start) / np.maximum(stop - start, 1e-300), 0, 1)
    return position
