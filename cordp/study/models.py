"""Models that are fitted in stages: their tables in a study file, and their coefficients.

A coefficient's sampling error is the robust (sandwich) one, so it holds for a model that does not
fit, for overdispersed counts and for people with several rows.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from cordp.inputs.names import quoted
from cordp.study import families, products, survival
from cordp.study.analysis import Analysis, Part, Sums
from cordp.study.design import INTERCEPT, Design, Factor, Measure, Rows, Variable, Variables
from cordp.study.families import CategoryTerms, Family
from cordp.study.fields import Field, suggestion
from cordp.study.fitting import Fit, Progress, Solution
from cordp.study.intervals import CLEAR_ERRORS, TOO_FEW, Figure, Spread
from cordp_common.arrays import Floats

FAMILIES = ("linear", "logistic", "poisson")
UNSETTLED = "the fit did not settle; a predictor may separate the outcomes"

_HAZARDS_SHARE = 2 / 3  # of a survival table's weight; the rest is the life table's
_MISFIT = 0.5  # how far, as a share, a sandwich's filling is expected to stray from the Hessian
BIAS = 0.4
_VAGUE = 0.1  # a noise in the whitened Hessian, whose eigenvalues are near 1, that hides much of it
_RARE = 0.03
_CURVED = 0.7


@dataclass(frozen=True, kw_only=True)
class Model(Analysis):
    """A regression with an intercept and a `family`, on the rows that have every column."""

    table = "regression"
    family: str
    outcome: Variable
    predictors: tuple[Variable, ...]

    @cached_property
    def fit(self) -> Fit:
        family: Family = families.Logistic(self.outcome)
        if self.family != "logistic":
            assert isinstance(self.outcome, Measure)
            family = (families.Linear if self.family == "linear" else families.Poisson)(
                self.outcome
            )
        return Fit(family, self.predictors)

    def document(self) -> dict[str, Any]:
        return {
            "family": self.family,
            "outcome": self.outcome.name,
            "predictors": [column.name for column in self.predictors],
            "weight": self.weight,
        }

    def parts(self, design: Design) -> Iterator[Part]:
        yield Part(self.key, self.fit, self.weight)

    def figures(self, sums: Sums) -> list[Figure]:
        return _figures(self.fit, sums, self.key)

    def assume(self, rows: Rows, rng: np.random.Generator) -> Rows:
        """A quarter have a logistic model's event, and counts average a twentieth of the range."""
        outcome, count = self.outcome, rows.count
        if self.family == "linear":
            return rows
        if isinstance(outcome, Factor):
            return _with(rows, outcome, rng.random(count) < 0.25)
        if self.family == "logistic":
            return _with(rows, outcome, rng.random(count) < 0.25)
        return _with(
            rows, outcome, outcome.low + rng.poisson(min(outcome.half_width / 10, 1e6), count)
        )


@dataclass(frozen=True, kw_only=True)
class AdjustedSurvival(survival.Survival):
    """A survival table whose hazard ratios come from a piecewise-exponential model."""

    @cached_property
    def fit(self) -> Fit:
        compared = [self.by] if self.by and len(self.by.categories) > 1 else []
        predictors = dict.fromkeys([*compared, *self.predictors])
        return Fit(families.Hazards(self.follow_up), tuple(predictors))

    def parts(self, design: Design) -> Iterator[Part]:
        yield Part(self.key, self.life_table, self.weight * (1 - _HAZARDS_SHARE))
        yield Part(f"{self.key}/hazards", self.fit, self.weight * _HAZARDS_SHARE)

    def hazard_ratios(self, sums: Sums) -> Iterable[Figure]:
        return _figures(self.fit, sums, f"{self.key}/hazards")

    def assume(self, rows: Rows, rng: np.random.Generator) -> Rows:
        """A third have the event, and a third are censored early, both at an even pace."""
        fate = rng.integers(3, size=rows.count)
        time = np.where(fate < 2, rng.uniform(self.time.low, self.time.high, rows.count), np.inf)
        rows = _with(rows, self.time, np.minimum(time, self.time.high))
        is_first_event = not self.follow_up.is_event(_with(rows, self.event, fate * 0 + 1)).any()
        return _with(rows, self.event, (fate == 0) != is_first_event)


def _with(rows: Rows, column: Variable, values: Any) -> Rows:
    if isinstance(column, Factor):
        return replace(rows, levels={**rows.levels, column.name: values.astype(np.int32)})
    return replace(rows, numbers={**rows.numbers, column.name: values.astype(np.float64)})


def read_regression(field: Field, columns: Variables) -> Analysis:
    """A model in stages if the table has a `family`, and otherwise the fit of one round."""
    field.table("[[regression]]", ("family", "outcome", "predictors", "weight"))
    if not field["family"]:
        return products.read_regression(field, columns)
    if not isinstance(family := field["family"].value, str):
        field["family"].expect('"linear", "logistic" or "poisson"')
    if family.casefold() not in FAMILIES:
        advice = suggestion(family, FAMILIES, "families")
        field["family"].refuse(f"there is no family {quoted(family)}; {advice}")
    outcome = _outcome(field["outcome"], columns, family.casefold())
    model = Model(
        key=field.key,
        weight=field.weight(),
        family=family.casefold(),
        outcome=outcome,
        predictors=field["predictors"].predictors(columns, outcome),
    )
    _check_terms(field, model.fit)
    return model


def read_survival(field: Field, columns: Variables) -> Analysis:
    plain = survival.read_survival(field, columns)
    if not plain.predictors:
        return plain
    table = AdjustedSurvival(**{each.name: getattr(plain, each.name) for each in fields(plain)})
    _check_terms(field, table.fit)
    return table


def _outcome(field: Field, columns: Variables, family: str) -> Variable:
    if family != "logistic":
        measure = field.measure(columns)
        if family == "poisson" and measure.low < 0:
            field.refuse(
                f"a count cannot be negative, so start {quoted(measure.name)}'s range at 0"
            )
        return measure
    column = field.column(columns)
    if (
        (len(column.categories) != 2)
        if isinstance(column, Factor)
        else ((column.low, column.high) != (0, 1))
    ):
        field.refuse(
            f"{quoted(column.name)} needs the range [0, 1], or two categories of which the second "
            "is the event"
        )
    return column


def _check_terms(field: Field, fit: Fit) -> None:
    if (terms := fit.order - fit.family.intercepts) > products.MAX_TERMS:
        field.refuse(
            f"has {terms:,} terms, counting each category but a column's first, and the limit is "
            f"{products.MAX_TERMS}"
        )


def _figures(whole: Fit, sums: Sums, key: str) -> list[Figure]:
    """A group's coefficients or hazard ratios, and then the share of people who were clipped."""
    fit, stages = whole.within(sums.group), sums.stages(key)
    column, is_hazards = fit.columns[0].name, isinstance(fit.family, families.Hazards)
    statistic, first = ("hazard_ratio", 1) if is_hazards else ("coefficient", 0)
    names = [INTERCEPT, *(name for p in fit.predictors for name in families.term_names(p))]
    try:
        progress = Progress.after(fit, stages, len(stages))
        solution = progress.solution()
        spread, reasons = _coefficients(progress, solution, names)
    except (ArithmeticError, ValueError):  # sums that no rows could give
        lacking = [Figure(column, statistic, name, reason=UNSETTLED) for name in names[first:]]
        return [*lacking, Figure(column, "clipped", None, reason=UNSETTLED)]
    spread, known = spread.exponentiated() if is_hazards else spread, [not why for why in reasons]
    figures = spread.figures(column, statistic, names, known, [r or UNSETTLED for r in reasons])
    clipped = Spread.normal(*solution.clipped).within(0, 1)
    return figures[first:] + clipped.figures(column, "clipped", known=_has_rows(progress))


def _has_rows(progress: Progress) -> bool:
    return progress.count > CLEAR_ERRORS * progress.count_std + progress.model.order


def _coefficients(
    progress: Progress, solution: Solution, names: Sequence[str]
) -> tuple[Spread, list[str | None]]:
    """The intercept and each term's coefficient in the columns' units, and why any has no value."""
    origin, unit = progress.model.family.units
    to_units = unit * _to_units(progress)
    value = to_units @ solution.coefficients
    value[0] += origin
    directions = to_units @ progress.settings.whitening @ solution.inverse
    lengths = np.linalg.norm(directions, axis=1)
    directions /= lengths[:, None]

    def along(matrix: Floats) -> Floats:
        return np.asarray((directions @ matrix * directions).sum(axis=1))

    (hessian, hessian_std), (square, square_std) = solution.hessian, solution.square
    curvature = along(hessian)
    dispersion = max(np.trace(square), square_std * np.sqrt(len(square))) / np.trace(hessian)
    expected = dispersion * np.maximum(curvature, hessian_std)
    trust = 1 / (1 + (square_std / (_MISFIT * expected)) ** 2)
    filling = np.maximum(expected + trust * (along(square) - expected), (1 - trust) * expected)
    people = _people_behind(progress)
    degrees = np.minimum(progress.count - len(square), people - 1)
    correction = np.maximum(progress.count / (progress.count - len(square)), people / (people - 1))
    doubt = 1 + (2 * hessian_std / curvature) ** 2
    noise = lengths * solution.score_std * np.sqrt(doubt)
    sampling = lengths * np.sqrt(filling * correction * doubt / progress.count)
    spread = Spread.normal(value, noise).sampled(np.hypot(sampling, BIAS * noise), degrees).tested()
    moved = abs(to_units @ progress.settings.whitening @ solution.step)
    is_settled = moved <= 3 * noise + 0.5 * sampling
    is_clear = curvature > CLEAR_ERRORS * hessian_std
    reasons = [
        (None if settled else UNSETTLED) if clear else why
        for clear, settled, why in zip(
            is_clear, is_settled, _causes(progress, hessian_std), strict=True
        )
    ]
    if not _has_rows(progress):
        return spread, [TOO_FEW] * len(names)
    wander = np.hypot(
        solution.score_std * np.linalg.norm(hessian @ solution.inverse),
        np.linalg.norm(hessian @ solution.step),
    )
    if not progress.model.family.is_linear and wander > _CURVED * np.sqrt(progress.curvature):
        return spread, ["too few events"] * len(names)
    return spread, reasons


def _to_units(progress: Progress) -> Floats:
    """The matrix from the fit's coefficients to the first intercept and the columns' own."""
    count, order = progress.model.family.intercepts, progress.model.order
    matrix = np.eye(order)
    for terms, span in zip(progress.terms, progress.spans, strict=True):
        matrix[span, span] /= terms.unit
        matrix[0, span] = -terms.origin / terms.unit
    return np.delete(matrix, slice(1, count), axis=0)


def _people_behind(progress: Progress) -> Floats:
    """For each coefficient, the people in the smaller of the categories that it compares."""
    people = [progress.count]
    for terms in progress.terms:
        if isinstance(terms, CategoryTerms):
            counts = np.maximum(terms.counts.sums, CLEAR_ERRORS * terms.counts.std)
            people += np.minimum(counts[1:], counts[0]).tolist()
        else:
            people.append(progress.count)
    return np.array(people)


def _causes(progress: Progress, hessian_std: float) -> list[str]:
    """For each coefficient, what to blame if the Hessian is lost in its noise."""
    causes: list[str] = []
    intercept = None
    for terms in progress.terms:
        names, name = families.term_names(terms.column), terms.column.name
        own = [f"{term} varies too little apart from the other predictors" for term in names]
        if hessian_std > _VAGUE:
            own = [TOO_FEW] * len(names)
        if isinstance(terms, CategoryTerms):
            counts, std = terms.counts
            is_rare = counts < max(CLEAR_ERRORS * std, min(_RARE * progress.count, 20 * std), 0.5)
            own = [
                f"too few rows have {term}" if is_few else why
                for term, is_few, why in zip(names, is_rare[1:], own, strict=True)
            ]
            if is_rare[0]:
                intercept = (
                    f"few or no rows have {name}={terms.column.categories[0]}, the first category, "
                    "which the others are compared with; list a common one first"
                )
                own = [intercept] * len(names)
        causes += own
    vague = TOO_FEW if hessian_std > _VAGUE else "a predictor varies too little"
    return [intercept or vague, *causes]
