"""The tables of a study file that ask for a model in stages: a `family`, or adjusted hazards."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from cordp.inputs.names import name_key, quoted, suggestion
from cordp.study import coefficients, families, hazards, products, survival
from cordp.study.design import Analysis, Design, Part, Sums
from cordp.study.events import Event, is_zero_and_one, read_event
from cordp.study.fields import MAX_LISTED, Field
from cordp.study.fitting import Fit
from cordp.study.intervals import Figure
from cordp.study.scales import Amount
from cordp.study.terms import Predictor, Terms
from cordp.study.variables import Factor, Measure, Rows, Variable, Variables

FAMILIES = ("linear", "logistic", "poisson")
_KEYS = ("family", "outcome", "predictors", "weight", "event_value", "exposure", "case_weights")


@dataclass(frozen=True, kw_only=True)
class Model(Analysis):
    """A regression with an intercept and a `family`, on the rows that have every column."""

    table = "regression"
    family: str
    outcome: Variable
    predictors: tuple[Variable, ...]
    version: int
    interactions: tuple[Predictor, ...] = ()
    event: Event | None = None
    """A logistic model's."""
    exposure: Measure | None = None
    case_weights: Measure | None = None

    @property
    def event_name(self) -> str | None:
        return self.event.name if self.event else None

    def fit(self, has_people: bool) -> Fit:
        return Fit(
            family=self._family(has_people),
            terms=_terms(self.predictors, self.interactions),
            version=self.version,
            case_weights=_amount(self.case_weights),
        )

    def _family(self, has_people: bool) -> families.Family:
        if self.event:
            return families.Logistic(self.event)
        assert isinstance(self.outcome, Measure)
        if self.family == "linear":
            return families.Linear(self.outcome)
        return families.Poisson(Amount(self.outcome), _amount(self.exposure), has_people)

    def document(self) -> dict[str, Any]:
        document = {
            "family": self.family,
            "outcome": self.outcome.name,
            "predictors": _listed(self.predictors, self.interactions),
            "weight": self.weight,
        }
        if self.version < 3:
            return document
        return document | {
            "event_value": self.event and self.event.value,
            "exposure": self.exposure and self.exposure.name,
            "case_weights": self.case_weights and self.case_weights.name,
        }

    def parts(self, design: Design) -> Iterator[Part]:
        yield Part(self.key, self.fit(design.person is not None), self.weight)

    def figures(self, sums: Sums) -> list[Figure]:
        return coefficients.figures(self.fit(sums.design.person is not None), sums, self.key)

    def assume(self, rows: Rows, rng: np.random.Generator) -> Rows:
        """A quarter have a logistic model's event. Counts average a twentieth of their range, and
        are in proportion to the exposure. Case weights vary by about a third."""
        outcome, count = self.outcome, rows.count
        rows = _with_case_weights(rows, self.case_weights, rng)
        if self.family == "linear":
            return rows
        if self.event:
            code = self.event.code
            return _with(rows, outcome, np.where(rng.random(count) < 0.25, code, int(code == 0)))
        assert isinstance(outcome, Measure)
        means = np.full(count, min(outcome.half_width / 10, 1e6))
        if self.exposure:
            means *= Amount(self.exposure).values(rows) / self.exposure.middle
        return _with(rows, outcome, outcome.low + rng.poisson(means))


@dataclass(frozen=True, kw_only=True)
class AdjustedSurvival(survival.Survival):
    """A survival table whose hazard ratios come from a model of proportional hazards."""

    interactions: tuple[Predictor, ...] = ()

    @cached_property
    def fit(self) -> Fit:
        terms = _terms([*filter(None, [self.by]), *self.predictors], self.interactions)
        if self.version < 3:
            family = families.PeriodHazards(self.follow_up)
            return Fit(family=family, terms=terms, version=self.version)
        return hazards.HazardsFit(
            family=hazards.Hazards(self.follow_up, self.strata),
            terms=terms,
            version=self.version,
            case_weights=_amount(self.case_weights),
        )

    def document(self) -> dict[str, Any]:
        return super().document() | {"predictors": _listed(self.predictors, self.interactions)}

    def parts(self, design: Design) -> Iterator[Part]:
        share = 3 / 4 if self.version > 2 else 2 / 3  # of the weight; the rest is the life table's
        for part in super().parts(design):
            yield part._replace(weight=self.weight * (1 - share))
        yield Part(f"{self.key}/hazards", self.fit, self.weight * share)

    def hazard_ratios(self, sums: Sums) -> Iterable[Figure]:
        """A lone curve has the model's group and counts of its own, so a level tells them apart."""
        count_level = None if self._compared(sums) else "model"
        return coefficients.figures(self.fit, sums, f"{self.key}/hazards", count_level)

    def assume(self, rows: Rows, rng: np.random.Generator) -> Rows:
        """Follow-up is as for any survival table. Case weights vary by about a third."""
        return _with_case_weights(super().assume(rows, rng), self.case_weights, rng)


def _terms(columns: Iterable[Variable], interactions: Iterable[Predictor]) -> Terms:
    return Terms((*((column,) for column in dict.fromkeys(columns)), *interactions))


def _listed(columns: Iterable[Variable], interactions: Iterable[Predictor]) -> list[str]:
    return [_name(predictor) for predictor in _terms(columns, interactions).predictors]


def _name(predictor: Predictor) -> str:
    return ":".join(column.name for column in predictor)


def _amount(column: Measure | None) -> Amount | None:
    return Amount(column) if column else None


def _with(rows: Rows, column: Variable, values: Any) -> Rows:
    if isinstance(column, Factor):
        return replace(rows, levels={**rows.levels, column.name: values.astype(np.int32)})
    return replace(rows, numbers={**rows.numbers, column.name: values.astype(np.float64)})


def _with_case_weights(rows: Rows, column: Measure | None, rng: np.random.Generator) -> Rows:
    if column is None:
        return rows
    typical = 1.0 if column.low <= 0.5 and column.high >= 2 else column.middle
    return _with(rows, column, typical * rng.gamma(9, 1 / 9, rows.count))


def read_regression(field: Field, columns: Variables, version: int) -> Analysis:
    """A model in stages if the table has a `family`, and otherwise the fit of one round."""
    field.table("[[regression]]", _KEYS)
    mains, multiplied = _without_products(field, columns)
    if not field["family"]:
        for asked in (field["event_value"], field["exposure"], field["case_weights"], *multiplied):
            if asked:
                what = f"the product {quoted(asked.value)} " if asked in multiplied else ""
                asked.refuse(f'{what}needs a model in stages; add a family, such as "linear"')
        return products.read_regression(field, columns)
    family = _family(field["family"])
    for key, owner in (("event_value", "logistic"), ("exposure", "poisson")):
        if field[key] and family != owner:
            field[key].refuse(f'is for family = "{owner}"')
    outcome = _outcome(field["outcome"], columns, family)
    event = _event(field, outcome, version) if family == "logistic" else None
    predictors = mains["predictors"].predictors(columns, outcome)
    model = Model(
        key=field.key,
        weight=field.weight(),
        version=version,
        family=family,
        outcome=outcome,
        event=event,
        predictors=predictors,
        interactions=_interactions(multiplied, columns, predictors),
        exposure=_exposure(field["exposure"], columns),
        case_weights=survival.read_case_weights(field["case_weights"], columns),
    )
    for key, column in (("exposure", model.exposure), ("case_weights", model.case_weights)):
        if column is outcome:
            field[key].refuse(f"{quoted(outcome.name)} is the outcome")
    _check_terms(field, model.fit(has_people=False))
    return model


def read_survival(field: Field, columns: Variables, version: int) -> Analysis:
    mains, multiplied = _without_products(field, columns)
    plain = survival.read_survival(mains, columns, version)
    listed = [*filter(None, [plain.by]), *plain.predictors]
    interactions = _interactions(multiplied, columns, listed)
    if not plain.is_adjusted:
        return plain
    if plain.strata and (strata := len(plain.strata.categories)) > hazards.MAX_STRATA:
        field["strata"].refuse(f"has {strata:,} categories, and the limit is {hazards.MAX_STRATA}")
    settings = {each.name: getattr(plain, each.name) for each in fields(plain)}
    table = AdjustedSurvival(**settings, interactions=interactions)
    _check_terms(field, table.fit)
    return table


def _family(field: Field) -> str:
    if not isinstance(family := field.value, str):
        field.expect('"linear", "logistic" or "poisson"')
    if family.casefold() not in FAMILIES:
        advice = suggestion(family, FAMILIES, "families")
        field.refuse(f"there is no family {quoted(family)}; {advice}")
    return family.casefold()


def _outcome(field: Field, columns: Variables, family: str) -> Variable:
    if family == "logistic":
        return field.column(columns)
    measure = field.measure(columns)
    if family == "poisson" and measure.low < 0:
        field.refuse(f"a count cannot be negative, so let {quoted(measure.name)} range from 0")
    return measure


def _event(field: Field, outcome: Variable, version: int) -> Event:
    """Before version 3 it is the second of two categories, or 1 in the range [0, 1]."""
    implied = "1" if is_zero_and_one(outcome) else None
    if isinstance(outcome, Factor):
        if len(outcome.categories) < 2:
            field["outcome"].refuse(f"{quoted(outcome.name)} needs two categories or more")
        implied = outcome.categories[1] if len(outcome.categories) == 2 else None
    return read_event(field, "outcome", outcome, version, implied)


def _exposure(field: Field, columns: Variables) -> Measure | None:
    exposure = field.measure(columns) if field else None
    if exposure and exposure.low < 0:
        field.refuse(f"it cannot be negative, so let {quoted(exposure.name)} range from 0")
    return exposure


def _without_products(table: Field, columns: Variables) -> tuple[Field, list[Field]]:
    """The table with only columns for its predictors, and the entries such as `a:b`."""
    listed = table["predictors"]
    if not isinstance(listed.value, list):
        return table, []
    entries = listed.items('["age", "sex", "age:sex"]', 0, MAX_LISTED)
    multiplied = [
        entry
        for entry in entries
        if isinstance(entry.value, str) and ":" in entry.value
        if name_key(entry.value) not in columns
    ]
    mains = [entry.value for entry in entries if entry not in multiplied]
    if multiplied and not mains:
        listed.refuse(f"{quoted(multiplied[0].value)} is a product, so list its columns too")
    return Field(table.value | {"predictors": mains}, table.key), multiplied


def _interactions(
    entries: Sequence[Field], columns: Variables, listed: Sequence[Variable]
) -> tuple[Predictor, ...]:
    """Every part of a product must be in the model, or it would depend on where its numbers have
    their zero."""
    interactions = tuple(_product(entry, columns) for entry in entries)
    sets = [frozenset(predictor) for predictor in _terms(listed, interactions).predictors]
    for entry, product in zip(entries, interactions, strict=True):
        if sets.count(frozenset(product)) > 1:
            entry.refuse(f"the product {quoted(entry.value)} is listed twice; keep one")
        for part in itertools.combinations(product, len(product) - 1):
            if frozenset(part) not in sets:
                entry.refuse(
                    f"{quoted(entry.value)} needs {quoted(_name(part))} as a predictor too"
                )
    return interactions


def _product(entry: Field, columns: Variables) -> Predictor:
    product = tuple(Field(name, entry.key).column(columns) for name in entry.label().split(":"))
    if len(set(product)) < len(product):
        entry.refuse(
            f"{quoted(entry.value)} has a column twice; for a square, add a column with "
            'from = "x ** 2"'
        )
    if name_key(_name(product)) in columns:
        entry.refuse(f"{quoted(entry.value)} could be a product or a column; rename the column")
    return product


def _check_terms(field: Field, fit: Fit) -> None:
    if (terms := fit.order - fit.family.intercepts) > products.MAX_TERMS:
        field.refuse(
            f"has {terms:,} terms, counting each category but a column's first, and the limit is "
            f"{products.MAX_TERMS}"
        )
