"""Which of a model's coefficients may differ from the ordinary ones by more than their intervals.

Where twenty people decide a coefficient, no private fit can follow them. That cannot be cured, but
the tail of the scores and the far values of each predictor show where it may be so.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from cordp.study.fitting import Progress, pooled
from cordp.study.hazards import HazardsProgress
from cordp.study.intervals import Noisy
from cordp.study.scales import UNIT_EDGES
from cordp.study.scores import FAR, NORM_EDGES, Reading
from cordp.study.terms import Number
from cordp_common.arrays import Floats

OLD_HAZARDS = (
    "version 2's adjusted hazards can be biased, as where follow-up differs between groups or "
    "times are tied; write version = 3 at the top of the study"
)
LONG_TAIL = (
    "a few people have far more influence than the rest, and counted for less; if {} is skewed, "
    "model its logarithm or narrow its range"
)
LARGE_WEIGHTS = (
    "{} varies much, and the people with the largest weights counted for less; stabilise the "
    "weights, or cap them by narrowing their range"
)
FAR_VALUES = (
    "a few people have far values of {}, and counted for less; take its logarithm, or cut it into "
    "bands"
)
FEW_STEPS = (
    "the effects are strong for so few stages, so the fit may have stopped short; use more stages"
)
NOT_PROPORTIONAL = (
    "the hazards may be far from proportional, and the longest survivors counted for less; end the "
    "range of {} earlier, or make strata of a predictor whose effect changes"
)
NOISY_COVARIANCE = (
    "the noise hides how widely people's residuals spread, so this may be off by over a tenth of "
    "the product of the two errors"
)
FAR_COVARIANCE = (
    "a few people with far values of {} decide much of this, and their part may have been "
    "clipped; take its logarithm, or cut it into bands"
)

COVARIANCE_NOISE = 0.1 / 3  # over the product of the two errors, from which it gets a caution

# These were chosen on the calibration's situations and its public tables.
_NEGLIGIBLE = 0.1  # the noise over the sampling error, under which next to nobody is clipped
_LONG, _LONGEST = 11.0, 45.0  # a long score, and the longest in sight, over the median one
_LONG_SHARE, _LONG_SHARE_OF_COUNTS = 0.0105, 0.017  # of people with long scores, for a caution
_MOST_EXCESS = 8.0  # the length that clipping took, over the error of the scores' sum
_LONG_BIAS = 5.5  # sampling errors that a tail may move a coefficient by, short of a caution
_LARGE = 4.0  # a case weight over their mean, up to which it is hardly clipped
_VARIED, _VARIED_FOR_COUNTS = 0.52, 0.35  # the weights' standard deviation over their mean
_WEIGHTS_BIAS = 4.0  # sampling errors, for each unit of that
_FAR_SHARE, _FAR_SHARE_OF_ODDS = 0.004, 0.011  # of people with far values; odds heed them less
_MANY_FAR = 0.012  # the same, for a predictor without a clear effect
_STRONG = 3.0  # a coefficient over its error; the far values of a weaker one change little
_RELATED = 0.7  # the correlation of two coefficients, from which one's caution is the other's
_LEAST_RELATED = 1 / 3  # the far people count for little in the measured correlation
_RELATED_LINEARLY = 0.99  # far values move a linear fit less, so the other's interval can allow it
_FAR_BIAS, _FAR_BIAS_OF_RATES = 4.0, 9.0  # sampling errors that far values may move their own by
_MISSED_BIAS = 4.0  # the same, just short of a caution
_MOST_EVENTS = 0.75  # the share of people with the event, from which late risk sets weigh much
_TURNING = 0.22  # of the risk sets' centres, for a caution
_FAR_START = 0.9  # the linear predictor's move since exploring ended, as a root mean square


class Doubts:
    """The cautions of the intercept and of each term, and what the others' intervals allow for."""

    def __init__(
        self,
        progress: Progress,
        readings: Sequence[Reading],
        strengths: Floats,
        correlations: Floats,
        noise_ratio: float,
    ) -> None:
        """`strengths` are the coefficients over their errors, and `noise_ratio` is a typical
        one's noise over its sampling error."""
        fit, count = progress.fit, len(correlations)
        self.cautions: list[str | None] = [None] * count
        self.biases = np.zeros(count)
        """In sampling errors: a coefficient shares the bias of those that it is correlated with."""
        self.of_covariances: list[str | None] = [None] * count
        """The cautions of a term's covariances that hold even where the noise is negligible."""
        if fit.family.is_hazard and fit.version < 3:
            self.cautions = [OLD_HAZARDS] * count
            return
        far = list(_with_far_values(progress, readings, strengths))
        is_rate = not (fit.family.is_linear or fit.family.has_ceiling)
        if is_rate:  # a far row's Hessian grows with its rate, and is clipped before its score is
            for name, own, farness in far:
                for term in own if farness > 1 else ():
                    self.of_covariances[term] = FAR_COVARIANCE.format(name)
        if noise_ratio < _NEGLIGIBLE:
            return
        if fit.family.is_hazard and _has_hurried(progress):
            self.cautions = [FEW_STEPS] * count
        if _has_turned(progress, readings):
            self.cautions = [NOT_PROPORTIONAL.format(fit.columns[0].name)] * count
        if not fit.has_single_events:
            length = _tail_length(progress, readings, noise_ratio)
            self.biases += _LONG_BIAS * max(length - 0.4, 0.0) * (length <= 1)
            if length > 1:
                self.cautions = [LONG_TAIL.format(fit.columns[0].name)] * count
        if fit.case_weights and fit.case_weights.column.high > _LARGE * progress.weights.centre:
            variation = progress.weights.std / progress.weights.centre
            self.biases = np.maximum(self.biases, _WEIGHTS_BIAS * variation)
            if variation > (_VARIED_FOR_COUNTS if fit.family.has_counts else _VARIED):
                self.cautions = [LARGE_WEIGHTS.format(fit.case_weights.column.name)] * count
        for name, own, farness in far:
            related = abs(correlations[own]).max(axis=0)
            if not fit.family.is_hazard:
                related = np.maximum(related, _LEAST_RELATED)
            if farness <= 1:  # the count is noisy, so the caution may have been missed
                self.biases = np.maximum(self.biases, _MISSED_BIAS * (2 * farness - 1) * related)
                continue
            bias = _FAR_BIAS_OF_RATES if is_rate else _FAR_BIAS
            shares_caution = related > (_RELATED_LINEARLY if fit.family.is_linear else _RELATED)
            self.biases = np.maximum(self.biases, bias * related * ~shares_caution)
            for place in np.flatnonzero(shares_caution):
                if place in own or not self.cautions[place]:
                    self.cautions[place] = FAR_VALUES.format(name)


def _has_hurried(progress: Progress) -> bool:
    """Whether two closing stages were all that followed a long step. Risk sets then lag behind."""
    closing, step = progress.closing(), progress.step
    explored = list(progress.readings.values())[-len(closing) - 1]
    move = np.linalg.solve(step.whitening, step.coefficients - explored.coefficients)
    return bool(len(closing) < 3 and move @ move > _FAR_START**2 * progress.curvature)


def _has_turned(progress: Progress, readings: Sequence[Reading]) -> bool:
    """Whether hazards change who has the event as time passes. Entries and losses move the risk
    sets too, so this can tell only where nearly everybody is followed from the start to the event.
    """
    if not isinstance(progress, HazardsProgress) or progress.fit.family.follow_up.entry:
        return False
    (events,), _ = pooled([reading.events for reading in readings])
    return bool(events > _MOST_EVENTS * progress.count and progress.turning() > _TURNING)


def _tail_length(progress: Progress, readings: Sequence[Reading], noise_ratio: float) -> float:
    """Over the one that gets a caution.

    Version 3 also measures the length that clipping took from the scores. If all of it lay in one
    direction, it would be the bias there. Each sign is noisy, but their noise is independent.
    """
    measured = [reading.excess for reading in readings if reading.excess.std]
    if not measured:
        return _tallied_length(progress)
    (excess,), std = pooled(measured)
    square, square_std = progress.solution().square
    variance = max(float(np.trace(square)) / len(square), square_std)
    error = math.sqrt(progress.count * variance) * math.hypot(1, noise_ratio)
    clipped_length = float(excess / max(_MOST_EXCESS * error, 3 * std))
    mean = (clipped_length + _tallied_length(progress)) / 2
    # A linear model's tally is the noisier sign, so it may not clear what the other shows.
    return max(mean, clipped_length) if progress.fit.family.is_linear else mean


def _tallied_length(progress: Progress) -> float:
    """A count's scores have a longer tail at the same bias."""
    (people,), std = _long_scores(progress)
    is_linear = progress.fit.family.is_linear
    needed = max((_LONG_SHARE if is_linear else _LONG_SHARE_OF_COUNTS) * progress.count, 2 * std)
    if is_linear and _is_lopsided(progress):
        needed /= 4
    return float(people / needed)


def _is_lopsided(progress: Progress) -> bool:
    """Whether the outcome's mean is nearer to an end of its range than its residuals are long, so
    that they can be long on one side only. Ordinary scores have no tail even then."""
    solution, order = progress.solution(), progress.fit.order
    mean = solution.coefficients[0] + progress.terms.means @ solution.coefficients[1:]
    mean_square = max(float(np.trace(solution.square.sums)), progress.median_score**2)
    has_tail = progress.step.radius > _LONG / 2 * progress.median_score
    return bool(has_tail and (1 - abs(mean)) ** 2 < 1.5 * mean_square / order)


def _long_scores(progress: Progress) -> Noisy:
    """The people whose score is many times the median one, as the last exploring stage and the
    closing ones show them."""
    fit, middles = progress.fit, np.append(NORM_EDGES, NORM_EDGES[-1] * 2**0.5) / 2**0.25
    last = [reading for reading in progress.readings.values() if len(reading.tally.sums) > 1][-1]
    median = progress.median_score
    if not fit.family.is_linear:  # where most counts are 0, one event is not long
        median = max(median, math.sqrt(fit.order / progress.curvature) / 2)
    lengths = middles * last.radius / median
    weights = np.clip(np.log2(lengths / _LONG) + 0.5, 0.0, 1.0) * (lengths < _LONGEST)
    std = last.tally.std * max(float(np.linalg.norm(weights)), 1.0)
    counts = [Noisy(np.array([weights @ last.tally.sums]), std)]
    factor = (progress.step.radius / (median * _LONG)) ** 2.5
    if fit.family.is_linear and 0.3 < factor < 3:  # the clipped, carried along a typical tail
        clipped = pooled([reading.tally for reading in progress.closing()])
        counts.append(Noisy(clipped.sums * factor, clipped.std * factor))
    return pooled(counts)


def _with_far_values(
    progress: Progress, readings: Sequence[Reading], strengths: Floats
) -> Iterator[tuple[str, list[int], float]]:
    """The predictors whose far values may matter, each with the places of its terms and its
    farness: those people, over the number that gets a caution.

    A weak predictor's change little. But if they are many, it may only look weak without them.
    """
    share = _FAR_SHARE_OF_ODDS if progress.fit.family.has_ceiling else _FAR_SHARE
    for name, people, chance in _far_people(progress, readings):
        farness = people / max(share * progress.count, chance)
        own = [place for place, term in enumerate(progress.fit.terms.each, 1) if name in term]
        are_many = people > _MANY_FAR * progress.count + chance / 2 and farness > 1
        if are_many or (farness > 0.5 and abs(strengths[own]).max() >= _STRONG):
            yield name, own, farness


def _far_people(
    progress: Progress, readings: Sequence[Reading]
) -> Iterator[tuple[str, float, float]]:
    """For each predictor with a range, the people whose values are far from the others', and how
    many the noise could make up."""
    counted = [reading.far for reading in readings if reading.far.std]
    for place, number in enumerate(progress.terms.numbers):
        errors = 2.5
        if counted:
            (people,), std = pooled([Noisy(sums[place : place + 1], s) for sums, s in counted])
        else:
            people, std = _far_in_histogram(number)
            if 1 - abs(number.scale.centre) < 1.3 * number.scale.std:  # it can only be skewed
                errors = 0.5
        if not number.is_flag:
            yield number.column.name, float(people), errors * std


def _far_in_histogram(number: Number) -> tuple[float, float]:
    """Such people and the noise in their count, from the first stage. It shows a tail only where
    it begins."""
    middles = np.append(UNIT_EDGES[[0, -1]], (UNIT_EDGES[1:] + UNIT_EDGES[:-1]) / 2)
    distances = abs(middles - number.scale.centre) / number.scale.std
    weights = np.clip(distances / FAR - 1, 0.0, 1.0) * (distances < 2.5 * FAR)
    sums, std = number.histogram
    return float(weights @ sums), std * float(np.linalg.norm(weights))
