"""Correlations and the one-round regression, from one noisy matrix of sums of products."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cordp.study.blocks import Block, Cells, Entries
from cordp.study.cautions import COVARIANCE_NOISE, NOISY_COVARIANCE
from cordp.study.design import Analysis, Design, Part, Sums
from cordp.study.fields import Field
from cordp.study.intervals import (
    NORMAL_95,
    TOO_FEW,
    Figure,
    Noisy,
    Spread,
    is_clear_of_zero,
    too_rare,
)
from cordp.study.variables import (
    INTERCEPT,
    Codes,
    Indices,
    Mask,
    Measure,
    Rows,
    Variable,
    Variables,
)
from cordp_common.arrays import Floats

MAX_TERMS = 64


@dataclass(frozen=True, kw_only=True)
class Correlation(Analysis):
    """Pearson's correlation of each pair of columns, on the rows that have them all."""

    table = "correlation"
    columns: tuple[Measure, ...]

    @cached_property
    def block(self) -> "Products":
        return Products(self.columns)

    def document(self) -> dict[str, Any]:
        return {"columns": [column.name for column in self.columns], "weight": self.weight}

    def parts(self, design: Design) -> Iterator[Part]:
        yield Part(self.key, self.block, self.weight)

    def figures(self, sums: Sums) -> list[Figure]:
        return _correlations(self.block, sums.of(self.key))


@dataclass(frozen=True, kw_only=True)
class Regression(Analysis):
    """Least squares with an intercept, in one round, on the rows that have every column."""

    table = "regression"
    family = None
    outcome: Measure
    predictors: tuple[Variable, ...]

    @cached_property
    def block(self) -> "Products":
        return Products((*self.predictors, self.outcome))

    def document(self) -> dict[str, Any]:
        predictors = [column.name for column in self.predictors]
        return {"outcome": self.outcome.name, "predictors": predictors, "weight": self.weight}

    def parts(self, design: Design) -> Iterator[Part]:
        yield Part(self.key, self.block, self.weight)

    def figures(self, sums: Sums) -> list[Figure]:
        return _least_squares(self, sums)


def read_correlation(field: Field, columns: Variables) -> Correlation:
    field.table("one [correlation], in single brackets", ("columns", "weight"))
    chosen = tuple(map(field["columns"].as_measure, field["columns"].columns(columns, fewest=2)))
    correlation = Correlation(key=field.key, weight=field.weight(), columns=chosen)
    _check_terms(field, correlation.block)
    return correlation


def read_regression(field: Field, columns: Variables) -> Regression:
    field.table("[[regression]]", ("outcome", "predictors", "weight"))
    outcome = field["outcome"].measure(columns)
    predictors = field["predictors"].predictors(columns, outcome)
    model = Regression(key=field.key, weight=field.weight(), outcome=outcome, predictors=predictors)
    _check_terms(field, model.block)
    return model


def _check_terms(field: Field, block: "Products") -> None:
    if block.order - 1 > MAX_TERMS:
        field.refuse(
            f"has {block.order - 1:,} terms, counting each category but a column's first, and "
            f"the limit is {MAX_TERMS}"
        )


@dataclass(frozen=True)
class Products(Block):
    """The upper triangle of uuᵀ, where u is 1 and then each column's terms.

    A number's term is z, and that of two categories is ∓1. More categories have a term of 0 or 1
    for each but the first. So each column has at most one term that is not zero.
    """

    variables: tuple[Variable, ...]

    @property
    def columns(self) -> tuple[Variable, ...]:
        return self.variables

    @cached_property
    def spans(self) -> list[range]:
        """Where each column's terms are in u."""
        spans, start = [], 1
        for column in self.columns:
            terms = 1 if isinstance(column, Measure) else len(column.categories) - 1
            spans.append(range(start, start + terms))
            start += terms
        return spans

    @property
    def order(self) -> int:
        """The length of u."""
        return self.spans[-1].stop

    @cached_property
    def cell_of(self) -> Indices:
        """The symmetric matrix of each product's cell."""
        cells = np.zeros((self.order, self.order), np.intp)
        upper = np.triu_indices(self.order)
        cells[upper] = cells.T[upper] = np.arange(_triangle(self.order))
        return cells

    @property
    def largest_norm(self) -> float:
        return math.sqrt(_triangle(len(self.columns) + 1))

    @property
    def width(self) -> int:
        return _triangle(self.order)

    def entries(self, rows: Rows, group: Codes, groups: int) -> Entries:
        first = group * self.width
        terms = [(0, 1.0), *map(_term, [rows] * len(self.columns), self.columns, self.spans)]
        for number, (place, value) in enumerate(terms):
            for other_place, other_value in terms[number:]:
                yield first + self.cell_of[place, other_place], value * other_value


def _term(rows: Rows, column: Variable, span: range) -> tuple[Cells | int, Floats | float]:
    """The place in u, and the value, of the one term that each row can have for this column."""
    if isinstance(column, Measure):
        return span.start, column.unit_scaled(rows.numbers[column.name])
    level = rows.levels[column.name]
    if len(span) == 1:
        return span.start, np.where(level > 0, 1.0, -1.0)
    return span.start + np.maximum(level - 1, 0), np.where(level > 0, 1.0, 0.0)


def _triangle(order: int) -> int:
    return order * (order + 1) // 2


class _Term(NamedTuple):
    """A predictor x that the vector holds as (x − middle) / half_width."""

    name: str
    middle: float
    half_width: float


def _correlations(block: Products, products: Noisy) -> list[Figure]:
    """Pearson's correlation of each column with each later one."""
    moments = _matrices(block, products)
    count, sums = moments[:, :1, :1], moments[:, :1, 1:]
    scatter = moments[:, 1:, 1:] - sums.transpose(0, 2, 1) * sums / count
    squares = np.diagonal(scatter, axis1=1, axis2=2)
    has_rows, varies = is_clear_of_zero(count[:, 0]), is_clear_of_zero(squares)
    names, lengths = [column.name for column in block.columns], np.sqrt(abs(squares))
    figures = []
    for first, name in enumerate(names[:-1]):
        later = slice(first + 1, None)
        draws = scatter[:, first, later] / (lengths[:, first, None] * lengths[:, later])
        known = has_rows & varies[first] & varies[later]
        flat = [other if varies[first] else name for other in names[later]]
        reasons = [_FLAT.format(each) if has_rows else TOO_FEW for each in flat]
        spread = _pearson(Spread.of(draws).within(-1, 1), count[0, 0, 0])
        figures += spread.figures(name, "correlation", names[later], known, reasons)
    return figures


_FLAT = "{} varies too little within its range, for this many rows"


def _pearson(spread: Spread, people: float) -> Spread:
    """Adds Fisher's interval and Student's test, each with the noise."""
    r = np.clip(spread.value, -1 + 1e-12, 1 - 1e-12)
    tested = spread.sampled(np.sqrt((1 - r**2) / (people - 2)), people - 2).tested()
    centre, reach = np.arctanh(r), NORMAL_95 / np.sqrt(people - 3)
    return tested.widened(np.tanh(centre - reach), np.tanh(centre + reach)).within(-1, 1)


def _least_squares(model: Regression, sums: Sums) -> list[Figure]:
    """The coefficients, without the predictors that are constant within the group. In version 3,
    the people and the covariances follow."""
    block, products, outcome = model.block, sums.of(model.key), model.outcome
    spans = zip(model.predictors, block.spans, strict=False)
    varying = [(column, span) for column, span in spans if column.name not in sums.group]
    terms = [term for column, _ in varying for term in _terms(column)]
    kept = [0, *(place for _, span in varying for place in span)]
    moments = _matrices(block, products)
    gram, targets = moments[:, kept][:, :, kept], moments[:, kept, -1:]
    names = [INTERCEPT, *(term.name for term in terms)]
    pairs = [" & ".join(pair) for pair in itertools.combinations_with_replacement(names, 2)]
    people = Spread.normal(gram[0, 0, :1], products.std).within(0).figures(outcome.name, "people")
    if not is_clear_of_zero(gram[:, 0, :1]):
        blanks = [Figure(outcome.name, "coefficient", name) for name in names]
        if sums.design.version < 3:
            return blanks
        return [*blanks, *people, *(Figure(outcome.name, "covariance", pair) for pair in pairs)]
    inverse = _positive_inverse(gram, products.std)
    to_units = _to_units(terms)
    fits = (inverse @ targets)[:, :, 0]
    draws = outcome.half_width * fits @ to_units.T
    draws[:, 0] += outcome.middle
    known = _is_determined(gram, inverse[0], to_units)
    degrees = gram[0, 0, 0] - len(kept)
    residual = max(moments[0, -1, -1] - fits[0] @ targets[0, :, 0], 0.0) / degrees
    variances = residual * np.diag(to_units @ inverse[0] @ to_units.T)
    spread = Spread.of(draws).sampled(outcome.half_width * np.sqrt(variances), degrees)
    reasons = [why for column, span in varying for why in _reasons(column, span, moments[:, 0])]
    of_intercept = next(itertools.compress(reasons, ~known[1:]), _FLAT.format("a predictor"))
    reasons = [of_intercept, *reasons]
    least = max(residual * degrees - 3 * products.std, products.std / 16) / max(degrees, 1.0)
    cautions = _swamped(inverse[0], fits, to_units, least, products.std)
    figures = spread.tested().figures(outcome.name, "coefficient", names, known, reasons, cautions)
    if sums.design.version < 3:
        return figures
    squares = np.maximum(moments[:, -1, -1] - (fits * targets[:, :, 0]).sum(axis=1), 0.0)
    residuals = outcome.half_width**2 * squares / degrees if degrees > 0 else squares * np.nan
    matrices = _covariances(draws, spread, residuals, to_units @ inverse @ to_units.T)
    return [*figures, *people, *_paired(figures, pairs, matrices)]


_BIAS = 0.4  # in sampling errors
_SWAMPED = (
    "the noise is so large that it may bias this; narrow the ranges, or fit the model in stages "
    'with family = "linear"'
)


def _swamped(
    inverse: Floats, fits: Floats, to_units: Floats, residual: float, std: float
) -> list[str | None]:
    """A caution for each coefficient that the noise N in the products G may bias.

    To second order the bias is G⁻¹·E[N·G⁻¹·N]·β. But β and the residuals' variance can be lost in
    the noise too, so this takes a large draw of the one, and the least that the other may be.
    """
    expected = std**2 * (inverse + np.diag(np.trace(inverse) - np.diag(inverse)))
    biases = np.quantile(abs(fits @ (to_units @ inverse @ expected).T), 0.9, axis=0)
    errors = np.sqrt(residual * np.diag(to_units @ inverse @ to_units.T))
    return [_SWAMPED if is_biased else None for is_biased in biases > _BIAS * errors]


def _covariances(draws: Floats, spread: Spread, residuals: Floats, inverses: Floats) -> Floats:
    """Each draw's matrix, from sampling and noise. Sums of products cannot give the sandwich, so
    the residuals are taken to have one variance, as they are for the intervals."""
    tamed = np.clip(draws[1:], 2 * spread.low - spread.high, 2 * spread.high - spread.low)
    noise = np.atleast_2d(np.cov(tamed.T, bias=True))
    growth = np.diagonal(inverses, axis1=1, axis2=2) / np.diag(inverses[0])
    sampling = residuals[:, None, None] * inverses
    return np.asarray(sampling + noise * growth[:, :, None] * growth[:, None, :])


def _paired(coefficients: Sequence[Figure], pairs: Sequence[str], matrices: Floats) -> list[Figure]:
    """A figure for each pair of the coefficients, from draws of their covariance matrix."""
    one, other = np.triu_indices(len(coefficients))
    spread, errors = Spread.of(matrices[:, one, other]), np.sqrt(np.diag(matrices[0]))
    are_blurred = spread.standard_error > COVARIANCE_NOISE * errors[one] * errors[other]
    lacks = [
        a.reason or b.reason for a, b in itertools.combinations_with_replacement(coefficients, 2)
    ]
    return spread.figures(
        coefficients[0].column,
        "covariance",
        pairs,
        known=[not lack for lack in lacks],
        reason=[lack or TOO_FEW for lack in lacks],
        caution=[NOISY_COVARIANCE if is_blurred else None for is_blurred in are_blurred],
    )


def _reasons(column: Variable, span: range, sums: Floats) -> list[str]:
    """Why each of a predictor's coefficients would have no value, from draws of the sums of u."""
    hidden = _FLAT.format(f"apart from the other predictors, {column.name}")
    if isinstance(column, Measure):
        return [hidden]
    people, later = sums[:, :1], sums[:, span]
    if len(span) == 1:
        later = (people + later) / 2
    counts = np.hstack([people - later.sum(axis=1, keepdims=True), later])
    rare = [too_rare(column.name, category) for category in column.categories]
    has_first, *has_others = is_clear_of_zero(counts)
    if not has_first:
        return [f"{rare[0]}, and the others are compared with it"] * len(span)
    follows = f"{column.name} has a rare category, or follows the other predictors too closely"
    return [
        follows if has_rows else why for has_rows, why in zip(has_others, rare[1:], strict=True)
    ]


def _matrices(block: Products, products: Noisy) -> Floats:
    """The moment matrix of each draw, less the noise that its known structure shows up."""
    moments = products.redrawn()[:, block.cell_of]
    for span in block.spans:
        if len(span) > 1:  # terms of 0 or 1 that exclude each other
            counts = (moments[:, 0, span] + moments[:, span, span]) / 2
            moments[:, span.start : span.stop, span.start : span.stop] = 0
            moments[:, 0, span] = moments[:, span, 0] = moments[:, span, span] = counts
    return moments


def _terms(column: Variable) -> Iterator[_Term]:
    if isinstance(column, Measure):
        yield _Term(column.name, column.middle, column.half_width)
        return
    coding = (0.5, 0.5) if len(column.categories) == 2 else (0.0, 1.0)
    for category in column.categories[1:]:
        yield _Term(f"{column.name}={category}", *coding)


def _to_units(terms: list[_Term]) -> Floats:
    """The matrix from a fit on the vector's terms to one on the predictors themselves."""
    matrix = np.diag([1.0, *(1 / term.half_width for term in terms)])
    matrix[0, 1:] = [-term.middle / term.half_width for term in terms]
    return matrix


def _positive_inverse(matrices: Floats, floor: float) -> Floats:
    """Inverts each matrix once its eigenvalues are raised to the noise's own size."""
    try:  # a much quicker way to learn that none needs raising
        np.linalg.cholesky(matrices - floor * np.eye(matrices.shape[1]))
        return np.asarray(np.linalg.inv(matrices), np.float64)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrices)
    inverse: Floats = vectors / np.maximum(values, floor)[:, None] @ vectors.transpose(0, 2, 1)
    return inverse


def _is_determined(gram: Floats, inverse: Floats, to_units: Floats) -> Mask:
    """A coefficient is a ratio, whose divisor is the sum of squares of what the other predictors
    leave unexplained of its own. It is near zero for a rare category or a collinear column."""
    directions = inverse @ to_units.T
    directions /= abs(directions).max(axis=0)
    return is_clear_of_zero((gram @ directions * directions).sum(axis=1))
