"""From a fit's stages to its coefficients in the columns' units, their errors, or a reason.

The sampling error is the robust (sandwich) one, so it holds for a model that does not fit, for
overdispersed counts and for people with several rows.
"""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from cordp.study.cautions import COVARIANCE_NOISE, NOISY_COVARIANCE, Doubts
from cordp.study.design import Sums
from cordp.study.fitting import Fit, Progress, pooled, power
from cordp.study.intervals import CLEAR_ERRORS, TOO_FEW, Figure, Noisy, Spread, too_rare
from cordp.study.terms import Categories, Predictor
from cordp.study.variables import INTERCEPT
from cordp_common.arrays import Floats

UNSETTLED = (
    "the fit did not settle; a predictor may separate the outcomes, or have a strong effect in few "
    "people"
)
UNSETTLED_EARLY = "the fit did not settle in so few stages"
FEW_EVENTS = "too few events, or too few rows without one"
FEW_STAGES = "too few stages had a result"

_MISFIT = 0.5  # how far, as a share, the scores' square is expected to stray from the Hessian
_CURVED = 0.7  # an error in the linear predictor beyond which a link is not nearly straight
_COLLINEAR = 10.0  # the factor on a term's variance beyond which the other terms are to blame
_FADED = 0.1  # a mean eigenvalue of the Hessian, which was whitened to 1
_WIDE_GAP = 1.5  # on the link's scale, between two categories
_FEW_CLIPPED = 0.05
_ONE_SIDED = 0.6  # of what clipping took along the fitted mean, the part that may not cancel
_COUNTS_BIAS = 0.6  # the least allowance over the noise, as counts are only clipped from above
_STEP_ERROR = 8.0  # a wide margin on the bend of the link, over the square of a step
_RARE = 0.03
_AMPLE = 10.0  # events for each term, and over the noise in their count


def figures(whole: Fit, sums: Sums, key: str, count_level: str | None = None) -> list[Figure]:
    """A group's coefficients or hazard ratios, and the share of people who were clipped. In
    version 3, the people and events at `count_level` and the covariances follow."""
    fit, stages = whole.within(sums.group), sums.stages(key)
    if fit.family.is_hazard and not fit.terms.names:  # every predictor is constant in this group
        return []
    blanks = list(_blanks(fit, count_level))
    try:
        progress = fit.progress(stages, len(stages)) if any(stages) else None
        if progress is None or not any(r.square.std for r in progress.closing(sums.counted)):
            return [blank._replace(reason=FEW_STAGES) for blank in blanks]
        return _Estimate(progress, sums.counted).figures(blanks)
    except (ArithmeticError, ValueError):  # sums that no rows could give
        return [blank._replace(reason=UNSETTLED) for blank in blanks]


def _blanks(fit: Fit, count_level: str | None) -> Iterator[Figure]:
    """The fit's figures, without their numbers."""
    column, is_hazard = fit.columns[0].name, fit.family.is_hazard
    names = fit.terms.names if is_hazard else [INTERCEPT, *fit.terms.names]
    for name in names:
        yield Figure(column, "hazard_ratio" if is_hazard else "coefficient", name)
    yield Figure(column, "clipped", None)
    if fit.version < 3:
        return
    yield Figure(column, "people", count_level)
    if not fit.family.is_linear:
        yield Figure(column, "events", count_level)
    for pair in itertools.combinations_with_replacement(names, 2):
        yield Figure(column, "covariance", " & ".join(pair))


class _Estimate:
    """The first intercept and each term's coefficient."""

    def __init__(self, progress: Progress, counted: Collection[int] | None) -> None:
        self.progress, self.solution = progress, progress.solution(counted)
        self.readings = [r for n, r in progress.readings.items() if counted is None or n in counted]
        solution, count, fit = self.solution, progress.count, progress.fit
        self.present = count
        """The people in the counted stages. Means are still over those of the first stage."""
        if counted is not None and fit.version > 2:
            self.present = max(float(pooled([r.people for r in self.readings]).sums[0]), 1.0)
        self.has_rows = self.present > CLEAR_ERRORS * progress.count_std + fit.order + 0.5
        kept = [0, *range(fit.family.intercepts, fit.order)]
        self._scaled, self._whitening = solution.coefficients[kept], progress.step.whitening[kept]
        origin, unit = fit.family.units
        to_units = unit * progress.terms.to_units()
        value = to_units @ self._scaled
        value[0] += origin

        # Each coefficient is the whitened score along one direction, times a length.
        from_whitened = to_units @ self._whitening
        lengths = np.linalg.norm(from_whitened @ solution.inverse, axis=1)
        self._directions = from_whitened @ solution.inverse / lengths[:, None]
        curvature = self._along(solution.hessian.sums)
        self.is_clear = curvature > CLEAR_ERRORS * solution.hessian.std
        self._doubt = solution.hessian.std / curvature
        lengths *= np.hypot(1, 2 * self._doubt)

        people = np.maximum(self._people_compared() * (self.present / count), 2.0)
        free = self.present - fit.order
        degrees = np.minimum(free, people - 1)
        correction = np.maximum(np.divide(self.present, free), people / (people - 1))
        noise = lengths * solution.score_std
        sampling = lengths * np.sqrt(self._score_variances(curvature) * correction / count)
        level_bias = self._level_bias()
        self.correlations = self._correlations(level_bias)
        self.doubts = Doubts(
            progress,
            self.readings,
            strengths=value / np.hypot(noise, sampling),
            correlations=self.correlations,
            noise_ratio=float(np.median(np.nan_to_num(noise / sampling, nan=1.0))),
        )
        others = np.hypot(sampling * np.hypot(1, self.doubts.biases / 2), self._bias() * noise)
        others = np.hypot(others, lengths * (self._directions @ level_bias))
        self.spread = Spread.normal(value, noise).sampled(others, degrees).tested()
        self.errors = np.hypot(noise, others)
        # The square's noise grows as r², so it can count where that of the coefficients does not.
        variance_noise = lengths**2 * solution.square.std / count
        self._is_blurred = variance_noise > COVARIANCE_NOISE * self.errors**2
        self._square_doubt = np.minimum(variance_noise, _MISFIT * sampling**2) / self.errors**2
        allowed = 6 * noise + np.nan_to_num(sampling) / 2
        self.is_settled = abs(from_whitened @ solution.last_move) <= allowed
        if solution.clipped.sums[0] < _FEW_CLIPPED:  # a step then errs only as the link bends
            error = _STEP_ERROR * progress.bend * (solution.last_move @ solution.last_move)
            self.is_settled |= lengths * error <= sampling

    def figures(self, blanks: Sequence[Figure]) -> list[Figure]:
        """The blanks, filled in."""
        fit, reasons = self.progress.fit, self.reasons()
        doubts, shown = self.doubts.cautions, slice(int(fit.family.is_hazard), None)
        spread = self.spread.exponentiated() if fit.family.is_hazard else self.spread
        made = _unnamed(spread, reasons, doubts)[shown]
        lacking = [None if self.has_rows else TOO_FEW]
        (share, std), scale = self.solution.clipped, self.progress.count / self.present
        made += _unnamed(Spread.normal(share * scale, std * scale).within(0, 1), lacking, [None])
        if fit.version > 2:
            made += self._counts()
            made += self._covariances(shown, reasons, doubts)
        return [
            figure._replace(column=blank.column, statistic=blank.statistic, level=blank.level)
            for blank, figure in zip(blanks, made, strict=True)
        ]

    def _counts(self) -> Iterator[Figure]:
        fit = self.progress.fit
        people = pooled([reading.people for reading in self.readings])
        yield from _unnamed(Spread.normal(*people).within(0), [None], [None])
        if not fit.family.is_linear:
            events = pooled([reading.events for reading in self.readings])
            is_capped = self.progress.step.most_events < fit.family.most_events
            doubt = self.doubts.cautions[0] if is_capped else None
            yield from _unnamed(Spread.normal(*events).within(0), [None], [doubt])

    def _covariances(
        self,
        shown: slice,
        reasons: Sequence[str | None],
        doubts: Sequence[str | None],
    ) -> list[Figure]:
        """Their own error is that of the Hessian and of the scores' square."""
        errors, hessian_doubt = self.errors[shown], self._doubt[shown]
        doubts = [
            doubt or own or (NOISY_COVARIANCE if is_blurred else None)
            for doubt, own, is_blurred in zip(
                doubts, self.doubts.of_covariances, self._is_blurred, strict=True
            )
        ]
        reasons, doubts = reasons[shown], doubts[shown]
        square_doubt = self._square_doubt[shown]
        one, other = np.triu_indices(len(errors))
        scales = errors[one] * errors[other]
        doubt = np.hypot(
            hessian_doubt[one] + hessian_doubt[other], (square_doubt[one] + square_doubt[other]) / 2
        )
        pairs = list(zip(one.tolist(), other.tolist(), strict=True))
        return _unnamed(
            Spread.normal(scales * self.correlations[shown, shown][one, other], scales * doubt),
            [reasons[a] or reasons[b] for a, b in pairs],
            [doubts[a] or doubts[b] for a, b in pairs],
        )

    def _along(self, matrix: Floats) -> Floats:
        return np.asarray((self._directions @ matrix * self._directions).sum(axis=1))

    @property
    def _mean_square(self) -> float:
        """Of a person's whitened score."""
        square, std = self.solution.square
        return max(float(np.trace(square)), std * math.sqrt(len(square)))

    def _score_variances(self, curvature: Floats) -> Floats:
        """The measured ones, drawn toward those of a model that fits as far as noise warrants."""
        (hessian, hessian_std), (square, std) = self.solution.hessian, self.solution.square
        expected = self._mean_square / np.trace(hessian) * np.maximum(curvature, hessian_std)
        trust = 1 / (1 + (std / (_MISFIT * expected)) ** 2)
        return np.asarray((1 - trust) * expected + trust * np.maximum(self._along(square), 0.0))

    def _correlations(self, level_bias: Floats) -> Floats:
        """Of the coefficients' errors, from sampling and noise together."""
        (hessian, hessian_std), (square, std) = self.solution.hessian, self.solution.square
        typical = self._mean_square / len(square)
        expected = power(hessian, 1, hessian_std) * self._mean_square / np.trace(hessian)
        trust = 1 / (1 + len(square) * (std / (_MISFIT * typical)) ** 2)
        sampling = power((1 - trust) * expected + trust * square, 1, 0.0) / self.progress.count
        noise = self.solution.score_std**2 * (1 + self._bias() ** 2) * np.eye(len(square))
        biased = np.outer(level_bias, level_bias)
        covariance = self._directions @ (sampling + noise + biased) @ self._directions.T
        stds = np.sqrt(np.diag(covariance))
        return np.asarray(covariance / np.outer(stds, stds))

    @property
    def _tail(self) -> float:
        """The clipped people's part in the scores' square, which is large if the outcome has a
        heavy tail."""
        share = max(float(self.solution.clipped.sums[0]), 0.0)
        return min(share * self.progress.step.radius**2 / self._mean_square, 1.0)

    def _bias(self) -> float:
        """An allowance for what clipping cut off, over the noise."""
        fit = self.progress.fit
        if fit.family.bias is not None and fit.has_single_events:
            return fit.family.bias
        least = _COUNTS_BIAS if fit.family.has_long_residuals(self.progress.start) else 0.0
        return float(np.clip(8 * math.pow(self._tail, 1.5), least, 2.0))

    def _level_bias(self) -> Floats:
        """An allowance in the whitened score. A skewed outcome is clipped on one side, which moves
        the mean of the fitted values far more than it moves most coefficients."""
        progress, hessian = self.progress, self.solution.hessian.sums
        measured = [reading.excess for reading in self.readings if reading.excess.std]
        excess = max(float(pooled(measured).sums[0]), 0.0) if measured else 0.0
        level = hessian @ np.linalg.inv(progress.step.whitening)[0]
        size = _ONE_SIDED * excess / (progress.count * math.sqrt(len(level)))
        return np.asarray(size * level / np.linalg.norm(level))

    def _counts_of(self, predictor: Predictor) -> Noisy | None:
        """The people in each category, if it is one column of those."""
        column = self.progress.terms.columns[predictor[0].name]
        return column.histogram if len(predictor) == 1 and isinstance(column, Categories) else None

    def _people_compared(self) -> Floats:
        """For each coefficient, the people in the smallest of the categories that it compares."""
        terms, people = self.progress.terms, [self.progress.count]
        for term in terms.terms.each:
            people.append(self.progress.count)
            for name, place in term.items():
                if isinstance(column := terms.columns[name], Categories):
                    counts = np.maximum(column.histogram.sums, CLEAR_ERRORS * column.histogram.std)
                    people[-1] *= min(counts[place], counts[0]) / self.progress.count
        return np.array(people)

    def reasons(self) -> list[str | None]:
        """Why each coefficient has no value, or None."""
        progress, terms = self.progress, self.progress.fit.terms
        if not self.has_rows:
            return [TOO_FEW] * len(self.is_clear)
        unsettled = UNSETTLED if len(progress.readings) > 5 else UNSETTLED_EARLY
        if not progress.fit.family.is_linear and self._is_adrift():
            return [unsettled if self._has_ample_events() else FEW_EVENTS] * len(self.is_clear)
        is_running = self._are_running_off()
        reasons: list[str | None] = [
            self._cause(place) if is_running[place] or not self.is_clear[place] else None
            for place in range(1, len(self.is_clear))
        ]
        intercept = None if self.is_clear[0] else next(filter(None, reasons), TOO_FEW)
        for predictor, span in zip(terms.predictors, terms.spans, strict=True):
            if all(reasons[span]) and (counts := self._counts_of(predictor)):
                blames_first = self._are_rare(counts)[0] or self._blames_first(span.start + 1)
                intercept = reasons[span][0] if blames_first else intercept
        are_settled = self.is_settled & (any(is_running) or self._has_come_to_rest())
        return [
            reason or (None if is_settled else unsettled)
            for reason, is_settled in zip([intercept, *reasons], are_settled, strict=True)
        ]

    def _is_adrift(self) -> bool:
        """Whether the fitted means are running toward a bound, or too unsure for a Newton step."""
        progress, solution, hessian = self.progress, self.solution, self.solution.hessian.sums
        error = math.hypot(self._step_noise, np.linalg.norm(hessian @ solution.last_move))
        has_faded = np.trace(hessian) < _FADED * len(hessian)
        is_straight = error <= _CURVED * math.sqrt(progress.curvature)
        return bool(has_faded or not is_straight or progress.count * progress.curvature < 1)

    @property
    def _step_noise(self) -> float:
        solution = self.solution
        return float(solution.score_std * np.linalg.norm(solution.hessian.sums @ solution.inverse))

    def _has_ample_events(self) -> bool:
        """Whether version 3's count shows that a lack of events is not to blame."""
        fit = self.progress.fit
        if fit.version < 3 or self._step_noise > _CURVED * math.sqrt(self.progress.curvature):
            return False
        (events,), std = pooled([reading.events for reading in self.readings])
        if fit.family.has_ceiling:
            events = min(events, self.present - events)
        return bool(events > _AMPLE * max(std, fit.order))

    def _has_come_to_rest(self) -> bool:
        """Whether version 3's last move of the linear predictor is one that noise would explain.
        A longer one is inexact, most of all for hazards in few stages, whose risk sets lag."""
        progress, solution, fit = self.progress, self.solution, self.progress.fit
        if fit.version < 3 or fit.family.is_linear:
            return True
        is_hurried = fit.family.is_hazard and len(progress.closing()) < 4
        errors, slack = (1.3, 0.06) if is_hurried else (2.5, 0.15)
        noise = solution.score_std * math.sqrt(fit.order)
        longest = errors * noise + slack * math.sqrt(progress.curvature)
        return bool(np.linalg.norm(solution.last_move) < longest)

    @property
    def _gaps(self) -> Floats:
        """On the link's scale, between the two kinds of people that each term compares."""
        is_curved = not self.progress.fit.family.is_linear
        return np.asarray(np.append(0.0, self.progress.terms.jumps) * is_curved * self._scaled)

    def _are_running_off(self) -> list[bool]:
        """Where one kind of people has no event, every Newton step widens their gap by 1, and the
        Hessian falls by as much. So a wide gap must show that its next step is shorter."""
        solution, gaps = self.solution, self._gaps
        outward = np.sign(gaps) * np.append(0.0, self.progress.terms.jumps)
        to_gaps = outward[:, None] * self._whitening
        noise = np.linalg.norm(to_gaps @ solution.inverse, axis=1) * solution.score_std
        fall = np.exp(np.maximum(to_gaps @ solution.since_hessian, 0.0))
        longest = (to_gaps @ solution.last_move + 3 * noise) * fall
        return list((abs(gaps) > _WIDE_GAP) & (longest > 0.9))

    def _blames_first(self, place: int) -> bool:
        """Whether a wide gap is due to the first category, which the others are compared with."""
        gap, family = self._gaps[place], self.progress.fit.family
        if family.has_ceiling:
            return bool(abs(gap) > _WIDE_GAP and abs(self._scaled[0]) > abs(self._scaled[0] + gap))
        return bool(gap > _WIDE_GAP)

    def _are_rare(self, counts: Noisy) -> list[bool]:
        few = max(CLEAR_ERRORS * counts.std, min(_RARE * self.progress.count, 20 * counts.std), 0.5)
        few = min(few, _RARE * 4 * self.progress.count, counts.sums.mean() / 2)
        return [bool(count < few) for count in counts.sums]

    def _cause(self, place: int) -> str:
        """What to blame for a term that is lost in the noise."""
        progress, terms = self.progress, self.progress.terms
        term, name = terms.terms.each[place - 1], terms.terms.names[place - 1]
        first, first_over_own = name, 0.0
        for column in map(terms.columns.__getitem__, term):
            if isinstance(column, Categories):
                factor, are_rare = column.column, self._are_rare(column.histogram)
                for level in (0, term[factor.name]):
                    if are_rare[level]:
                        return too_rare(factor.name, factor.categories[level])
                first = f"{factor.name}={factor.categories[0]}" if len(term) == 1 else name
                counts = np.maximum(column.histogram.sums, 1.0)
                first_over_own = counts[0] / counts[term[factor.name]]
        inflation = (self._whitening[place] ** 2).sum() * progress.curvature
        inflation *= terms.covariance[place - 1, place - 1]
        if abs(gap := self._gaps[place]) > _WIDE_GAP and (first != name or self.is_clear[place]):
            blames_first = self._blames_first(place)
            # A large first category can have the lower rate, and yet most of the events.
            if first == name or (blames_first and first_over_own > 2):
                return (
                    f"too few events to tell so strong an effect of {name} from one that separates "
                    "the outcomes"
                )
            where = f"with {first if blames_first else name}"
            if progress.fit.family.has_ceiling and (gap > 0) != blames_first:
                return f"nearly everybody {where} has the event, so it may separate the outcomes"
            return f"too few events {where}, so it may separate the outcomes"
        # Where the noise would hide an ordinary term too, the whitening says nothing of this one.
        if inflation > _COLLINEAR and CLEAR_ERRORS * self.solution.hessian.std < 0.5:
            cause = f"{name} varies too little, within its range or apart from the other predictors"
            if progress.fit.family.has_ceiling:  # only people near its threshold have any curvature
                return f"{cause}; or it separates the outcomes"
            return cause
        return TOO_FEW if progress.fit.family.is_linear else "too few events for so many terms"


def _unnamed(
    spread: Spread, reasons: Sequence[str | None], doubts: Sequence[str | None]
) -> list[Figure]:
    """A figure for each of the spread's values, unless it has a reason; with its caution."""
    known, causes = [not reason for reason in reasons], [reason or UNSETTLED for reason in reasons]
    made = spread.figures("", "", [None] * len(reasons), known, causes)
    return [
        figure if figure.value is None else figure._replace(caution=doubt)
        for figure, doubt in zip(made, doubts, strict=True)
    ]
