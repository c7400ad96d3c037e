"""Which of a model's coefficients may differ from the ordinary ones by more than their intervals.

Where twenty people decide a coefficient, no private fit can follow them. That cannot be cured, but
the tail of the scores and the far values of each predictor show where it may be so.
"""

from collections.abc import Sequence

import numpy as np

from cordp.study.fitting import Progress, pooled
from cordp.study.intervals import Noisy
from cordp.study.scales import UNIT_EDGES
from cordp.study.scores import FAR, Reading
from cordp.study.terms import Number
from cordp_common.arrays import Floats

OLD_HAZARDS = (
    "version 2's adjusted hazards can be biased, as where follow-up differs between groups or "
    "times are tied; write version = 3 at the top of the study"
)
LONG_TAIL = (
    "a few people have far more influence than the rest, and counted for less; if {} is skewed, "
    "model its logarithm"
)
FAR_VALUES = (
    "a few people have far values of {}, and counted for less; take its logarithm, or cut it into "
    "bands"
)

# These were chosen on the calibration's situations and its public tuning tables.
_NEGLIGIBLE = 0.1  # the noise over the sampling error, under which next to nobody is clipped
_HEAVY_POWER, _HEAVY_PART = 0.42, 0.22
_FAR_SHARE = 0.0055
_RELATED = 0.3  # the correlation between two coefficients, from which one's bias is the other's


def of_terms(
    progress: Progress,
    readings: Sequence[Reading],
    correlations: Floats,
    noise_ratio: float,
    clipped_part: float,
) -> list[str | None]:
    """The caution of the intercept and of each term, or None.

    `clipped_part` is that of the clipped people in the scores' square.
    """
    fit, count = progress.fit, len(correlations)
    if fit.family.is_hazard and fit.version < 3:
        return [OLD_HAZARDS] * count
    cautions: list[str | None] = [None] * count
    if noise_ratio < _NEGLIGIBLE:
        return cautions
    if fit.family.bias is None or fit.case_weights:
        if progress.tail_power > _HEAVY_POWER and clipped_part > _HEAVY_PART:
            return [LONG_TAIL.format(fit.columns[0].name)] * count
    for number, far in _far_people(progress, readings):
        if far.sums[0] > max(_FAR_SHARE * progress.count, 2.5 * far.std):
            name = number.column.name
            own = [place for place, term in enumerate(fit.terms.each, 1) if name in term]
            for place in np.flatnonzero(abs(correlations[own]).max(axis=0) > _RELATED):
                if place in own or not cautions[place]:
                    cautions[place] = FAR_VALUES.format(name)
    return cautions


def _far_people(progress: Progress, readings: Sequence[Reading]) -> list[tuple[Number, Noisy]]:
    """For each predictor with a range, the people whose value is far from the others'."""
    numbers = progress.terms.numbers
    if counted := [
        reading.far for reading in readings if reading.far.std and reading.far.sums.size
    ]:
        sums, std = pooled(counted)
        fars = [Noisy(sums[place : place + 1], std) for place in range(len(numbers))]
    else:
        fars = [_far_in_histogram(number) for number in numbers]
    return [(number, far) for number, far in zip(numbers, fars, strict=True) if not number.is_flag]


def _far_in_histogram(number: Number) -> Noisy:
    """The same from the first stage, which shows a tail only where it begins."""
    middles = np.append(UNIT_EDGES[[0, -1]], (UNIT_EDGES[1:] + UNIT_EDGES[:-1]) / 2)
    distances = abs(middles - number.scale.centre) / number.scale.std
    weights = np.clip(distances / FAR - 1, 0.0, 1.0) * (distances < 2.5 * FAR)
    sums, std = number.histogram
    return Noisy(np.array([weights @ sums]), std * float(np.linalg.norm(weights)))
