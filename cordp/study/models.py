"""The tables of a study file that ask for a model in stages: a `family`, or adjusted hazards."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from cordp.inputs.names import quoted, suggestion
from cordp.study import coefficients, families, products, survival
from cordp.study.design import Analysis, Design, Part, Sums
from cordp.study.events import Event, is_zero_and_one, read_event
from cordp.study.fields import Field
from cordp.study.fitting import Fit
from cordp.study.intervals import Figure
from cordp.study.variables import Factor, Measure, Rows, Variable, Variables

FAMILIES = ("linear", "logistic", "poisson")
_HAZARDS_SHARE = 2 / 3  # of a survival table's weight; the rest is the life table's


@dataclass(frozen=True, kw_only=True)
class Model(Analysis):
    """A regression with an intercept and a `family`, on the rows that have every column."""

    table = "regression"
    family: str
    outcome: Variable
    predictors: tuple[Variable, ...]
    version: int
    event: Event | None = None
    """A logistic model's."""
    exposure: Measure | None = None
    case_weights: Measure | None = None

    @property
    def event_name(self) -> str | None:
        return self.event.name if self.event else None

    @cached_property
    def fit(self) -> Fit:
        if self.event:
            return Fit(families.Logistic(self.event), self.predictors)
        assert isinstance(self.outcome, Measure)
        kind = families.Linear if self.family == "linear" else families.Poisson
        return Fit(kind(self.outcome), self.predictors)

    def document(self) -> dict[str, Any]:
        document = {
            "family": self.family,
            "outcome": self.outcome.name,
            "predictors": [column.name for column in self.predictors],
            "weight": self.weight,
        }
        if self.version < 3:
            return document
        return document | {"event_value": self.event and self.event.value}

    def parts(self, design: Design) -> Iterator[Part]:
        yield Part(self.key, self.fit, self.weight)

    def figures(self, sums: Sums) -> list[Figure]:
        return coefficients.figures(self.fit, sums, self.key)

    def assume(self, rows: Rows, rng: np.random.Generator) -> Rows:
        """A quarter have a logistic model's event, and counts average a twentieth of the range."""
        outcome, count = self.outcome, rows.count
        if self.family == "linear":
            return rows
        if self.event:
            code = self.event.code
            return _with(rows, outcome, np.where(rng.random(count) < 0.25, code, int(code == 0)))
        assert isinstance(outcome, Measure)
        mean = min(outcome.half_width / 10, 1e6)
        return _with(rows, outcome, outcome.low + rng.poisson(mean, count))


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
        return coefficients.figures(self.fit, sums, f"{self.key}/hazards")

    def assume(self, rows: Rows, rng: np.random.Generator) -> Rows:
        """A third have the event, and a third are censored early, both at an even pace."""
        fate = rng.integers(3, size=rows.count)
        time = np.where(fate < 2, rng.uniform(self.time.low, self.time.high, rows.count), np.inf)
        rows = _with(rows, self.time, np.minimum(time, self.time.high))
        code = self.follow_up.event.code
        return _with(rows, self.event, np.where(fate == 0, code, int(code == 0)))


def _with(rows: Rows, column: Variable, values: Any) -> Rows:
    if isinstance(column, Factor):
        return replace(rows, levels={**rows.levels, column.name: values.astype(np.int32)})
    return replace(rows, numbers={**rows.numbers, column.name: values.astype(np.float64)})


def read_regression(field: Field, columns: Variables, version: int) -> Analysis:
    """A model in stages if the table has a `family`, and otherwise the fit of one round."""
    field.table("[[regression]]", ("family", "outcome", "predictors", "weight", "event_value"))
    if not field["family"]:
        return products.read_regression(field, columns)
    if not isinstance(family := field["family"].value, str):
        field["family"].expect('"linear", "logistic" or "poisson"')
    if family.casefold() not in FAMILIES:
        advice = suggestion(family, FAMILIES, "families")
        field["family"].refuse(f"there is no family {quoted(family)}; {advice}")
    outcome = _outcome(field["outcome"], columns, family.casefold())
    event = _event(field, outcome, version) if family.casefold() == "logistic" else None
    if field["event_value"] and not event:
        field["event_value"].refuse("is for a logistic model")
    model = Model(
        version=version,
        event=event,
        key=field.key,
        weight=field.weight(),
        family=family.casefold(),
        outcome=outcome,
        predictors=field["predictors"].predictors(columns, outcome),
    )
    _check_terms(field, model.fit)
    return model


def read_survival(field: Field, columns: Variables, version: int) -> Analysis:
    plain = survival.read_survival(field, columns, version)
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
    return field.column(columns)


def _event(field: Field, outcome: Variable, version: int) -> Event:
    """Before version 3 it is the second of two categories, or 1 in the range [0, 1]."""
    implied = "1" if is_zero_and_one(outcome) else None
    if isinstance(outcome, Factor):
        if len(outcome.categories) < 2:
            field["outcome"].refuse(f"{quoted(outcome.name)} needs two categories or more")
        implied = outcome.categories[1] if len(outcome.categories) == 2 else None
    return read_event(field, "outcome", outcome, version, implied)


def _check_terms(field: Field, fit: Fit) -> None:
    if (terms := fit.order - fit.family.intercepts) > products.MAX_TERMS:
        field.refuse(
            f"has {terms:,} terms, counting each category but a column's first, and the limit is "
            f"{products.MAX_TERMS}"
        )
