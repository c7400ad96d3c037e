"""Correlations and regressions from the noisy sums of products."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from cordp.study.blocks import Products
from cordp.study.design import INTERCEPT, Measure, Regression, Variable
from cordp.study.intervals import Figure, Noisy, Spread, is_clear_of_zero
from cordp.study.rows import Mask
from cordp_common.arrays import Floats


class _Term(NamedTuple):
    """A predictor x that the vector holds as (x − middle) / half_width."""

    name: str
    middle: float
    half_width: float


def correlations(block: Products, products: Noisy) -> list[Figure]:
    """Pearson's correlation of each column with each later one."""
    moments = _matrices(block, products)
    count, sums = moments[:, :1, :1], moments[:, :1, 1:]
    scatter = moments[:, 1:, 1:] - sums.transpose(0, 2, 1) * sums / count
    squares = np.diagonal(scatter, axis1=1, axis2=2)
    varies = is_clear_of_zero(squares) & is_clear_of_zero(count[:, 0])
    names, lengths = [column.name for column in block.columns], np.sqrt(abs(squares))
    figures = []
    for first, name in enumerate(names[:-1]):
        later = slice(first + 1, None)
        draws = scatter[:, first, later] / (lengths[:, first, None] * lengths[:, later])
        known = varies[first] & varies[later]
        figures += Spread.of(draws).within(-1, 1).figures(name, "correlation", names[later], known)
    return figures


def coefficients(
    model: Regression, block: Products, products: Noisy, constant: Collection[str]
) -> list[Figure]:
    """The least-squares fit, without the predictors that are `constant` within the group."""
    spans = zip(model.predictors, block.spans, strict=False)
    varying = [(column, span) for column, span in spans if column.name not in constant]
    terms = [term for column, _ in varying for term in _terms(column)]
    kept = [0, *(place for _, span in varying for place in span)]
    moments = _matrices(block, products)[:, kept]
    gram, targets = moments[:, :, kept], moments[:, :, -1:]
    names = [INTERCEPT, *(term.name for term in terms)]
    if not is_clear_of_zero(gram[:, 0, :1]):
        return [Figure(model.outcome.name, "coefficient", name) for name in names]
    inverse = _positive_inverse(gram, products.std)
    to_units = _to_units(terms)
    draws = model.outcome.half_width * (inverse @ targets)[:, :, 0] @ to_units.T
    draws[:, 0] += model.outcome.middle
    known = _is_determined(gram, inverse[0], to_units)
    return Spread.of(draws).figures(model.outcome.name, "coefficient", names, known)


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
