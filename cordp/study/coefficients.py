"""From a fit's stages to its coefficients in the columns' units, their errors, or a reason.

The sampling error is the robust (sandwich) one, so it holds for a model that does not fit, for
overdispersed counts and for people with several rows.
"""

import math

import numpy as np

from cordp.study import families
from cordp.study.design import Sums
from cordp.study.families import CategoryTerms, Terms
from cordp.study.fitting import Fit, Progress
from cordp.study.intervals import CLEAR_ERRORS, TOO_FEW, Figure, Spread, too_rare
from cordp.study.variables import INTERCEPT
from cordp_common.arrays import Floats

UNSETTLED = "the fit did not settle; a predictor may separate the outcomes"
FEW_EVENTS = "too few events, or too few rows without one"

_MISFIT = 0.5  # how far, as a share, the scores' square is expected to stray from the Hessian
_CURVED = 0.7  # an error in the linear predictor beyond which a link is not nearly straight
_COLLINEAR = 10.0  # the factor on a term's variance beyond which the other terms are to blame
_FADED = 0.1  # a mean eigenvalue of the Hessian, which was whitened to 1
_RARE = 0.03


def figures(whole: Fit, sums: Sums, key: str) -> list[Figure]:
    """A group's coefficients or hazard ratios, and then the share of people who were clipped."""
    fit, stages = whole.within(sums.group), sums.stages(key)
    column, is_hazards = fit.columns[0].name, isinstance(fit.family, families.Hazards)
    statistic, first = ("hazard_ratio", 1) if is_hazards else ("coefficient", 0)
    names = [INTERCEPT, *(name for p in fit.predictors for name in families.term_names(p))]
    if not names[first:]:  # every predictor of the hazards is constant in this group
        return []
    try:
        estimate = _Estimate(Progress(fit, stages, len(stages)))
        spread, reasons = estimate.spread, estimate.reasons()
    except (ArithmeticError, ValueError):  # sums that no rows could give
        lacking = [Figure(column, statistic, name, reason=UNSETTLED) for name in names[first:]]
        return [*lacking, Figure(column, "clipped", None, reason=UNSETTLED)]
    spread, known = spread.exponentiated() if is_hazards else spread, [not why for why in reasons]
    made = spread.figures(column, statistic, names, known, [why or UNSETTLED for why in reasons])
    clipped = Spread.normal(*estimate.solution.clipped).within(0, 1)
    return made[first:] + clipped.figures(column, "clipped", known=estimate.has_rows)


class _Estimate:
    """The first intercept and each term's coefficient."""

    def __init__(self, progress: Progress) -> None:
        self.progress, self.solution = progress, progress.solution()
        solution, count, order = self.solution, progress.count, progress.fit.order
        self.has_rows = count > CLEAR_ERRORS * progress.count_std + order + 0.5
        origin, unit = progress.fit.family.units
        to_units = unit * self._to_units()
        value = to_units @ solution.coefficients
        value[0] += origin

        # Each coefficient is the whitened score along one direction, times a length.
        from_whitened = to_units @ progress.step.whitening
        lengths = np.linalg.norm(from_whitened @ solution.inverse, axis=1)
        self._directions = from_whitened @ solution.inverse / lengths[:, None]
        curvature = self._along(solution.hessian.sums)
        self.is_clear = curvature > CLEAR_ERRORS * solution.hessian.std
        lengths *= np.hypot(1, 2 * solution.hessian.std / curvature)

        people = self._people_compared()
        degrees = np.minimum(count - order, people - 1)
        correction = np.maximum(np.divide(count, count - order), people / (people - 1))
        noise = lengths * solution.score_std
        sampling = lengths * np.sqrt(self._score_variances(curvature) * correction / count)
        others = np.hypot(sampling, self._bias() * noise)
        self.spread = Spread.normal(value, noise).sampled(others, degrees).tested()
        allowed = 6 * noise + np.nan_to_num(sampling) / 2
        self.is_settled = abs(from_whitened @ solution.last_move) <= allowed

    def _to_units(self) -> Floats:
        fit = self.progress.fit
        matrix = np.eye(fit.order)
        for terms, span in zip(self.progress.terms, fit.spans, strict=True):
            matrix[span, span] /= terms.unit
            matrix[0, span] = -terms.origin / terms.unit
        return np.delete(matrix, slice(1, fit.family.intercepts), axis=0)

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

    def _bias(self) -> float:
        """An allowance for what clipping cut off, over the noise. It grows with the clipped
        people's part in the scores' square, which is large if the outcome has a heavy tail."""
        if (fixed := self.progress.fit.family.bias) is not None:
            return fixed
        share = max(float(self.solution.clipped.sums[0]), 0.0)
        tail = min(share * self.progress.step.radius**2 / self._mean_square, 1.0)
        return min(8 * math.pow(tail, 1.5), 2.0)

    def _people_compared(self) -> Floats:
        """For each coefficient, the people in the smaller of the categories that it compares."""
        people = [self.progress.count]
        for terms in self.progress.terms:
            if isinstance(terms, CategoryTerms):
                counts = np.maximum(terms.counts.sums, CLEAR_ERRORS * terms.counts.std)
                people += np.minimum(counts[1:], counts[0]).tolist()
            else:
                people.append(self.progress.count)
        return np.array(people)

    def reasons(self) -> list[str | None]:
        """Why each coefficient has no value, or None."""
        progress = self.progress
        if not self.has_rows:
            return [TOO_FEW] * len(self.is_clear)
        if not progress.fit.family.is_linear and self._lacks_events():
            return [FEW_EVENTS] * len(self.is_clear)
        intercept = self._reason(0, TOO_FEW)
        reasons: list[str | None] = []
        for terms, span in zip(progress.terms, progress.fit.spans, strict=True):
            causes = enumerate(self._causes(terms, span), 1 + len(reasons))
            own = [self._reason(place, cause) for place, cause in causes]
            if all(own) and isinstance(terms, CategoryTerms) and self._are_rare(terms)[0]:
                intercept = own[0]  # it is for a row of the first category
            reasons += own
        if intercept == TOO_FEW:
            intercept = next(filter(None, reasons), TOO_FEW)
        return [intercept, *reasons]

    def _lacks_events(self) -> bool:
        """Whether the fitted means are running toward a bound, or too unsure for a Newton step."""
        progress, solution, hessian = self.progress, self.solution, self.solution.hessian.sums
        noise = solution.score_std * np.linalg.norm(hessian @ solution.inverse)
        error = math.hypot(noise, np.linalg.norm(hessian @ solution.last_move))
        has_faded = np.trace(hessian) < _FADED * len(hessian)
        is_straight = error <= _CURVED * math.sqrt(progress.curvature)
        return bool(has_faded or not is_straight or progress.count * progress.curvature < 1)

    def _reason(self, place: int, cause: str) -> str | None:
        if not self.is_clear[place]:
            return cause
        return None if self.is_settled[place] else UNSETTLED

    def _are_rare(self, terms: CategoryTerms) -> list[bool]:
        counts, std = terms.counts
        few = max(CLEAR_ERRORS * std, min(_RARE * self.progress.count, 20 * std), 0.5)
        return [bool(count < min(few, counts.mean() / 2)) for count in counts]

    def _causes(self, terms: Terms, span: slice) -> list[str]:
        """For each of a predictor's terms, what to blame if the Hessian is lost in its noise."""
        variances = (self.progress.step.whitening[span] ** 2).sum(axis=1) * self.progress.curvature
        inflations = variances * np.diag(terms.covariance)
        causes = [
            f"{name} varies too little, within its range or apart from the other predictors"
            if inflation > _COLLINEAR
            else TOO_FEW
            for name, inflation in zip(families.term_names(terms.column), inflations, strict=True)
        ]
        if not isinstance(terms, CategoryTerms):
            return causes
        name, (first, *others) = terms.column.name, terms.column.categories
        is_first_rare, *are_rare = self._are_rare(terms)
        return [
            too_rare(name, first if is_first_rare else category)
            if is_first_rare or is_rare
            else cause
            for category, is_rare, cause in zip(others, are_rare, causes, strict=True)
        ]
