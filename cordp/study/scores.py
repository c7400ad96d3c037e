"""What a person adds in one Newton stage of a model, and how the sums are read back.

With u = Wx, the cells are the score ψ = u·(y − μ), clipped to r; the Hessian v(μ)·uuᵀ; the square
ψψᵀ; and a tally of ‖ψ‖. Most scores are far shorter than r, so the Hessian takes the norm that
the others leave, and costs them nothing.

The settings come from results that may be lies. So all arithmetic is elementwise and in a fixed
order: a matrix product would round a row by its place, which crafted coefficients can magnify.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cordp.study.families import Family, Terms
from cordp.study.intervals import Noisy
from cordp.study.variables import Indices, Mask, Rows
from cordp_common.arrays import Floats

NORM_EDGES = 2.0 ** (np.arange(-27, 20) / 2)  # of the tally's bins, in units of r
_TALLY = len(NORM_EDGES) + 1
_MOST_LEVERAGE = 3.0  # a score that far outweighs its clipped Hessian makes the steps overshoot


class Shares(NamedTuple):
    """The most of a person's squared norm that each part takes. The Hessian has what is left."""

    score: float
    square: float
    tally: float


class Reading(NamedTuple):
    """One stage's sums, as means over people in its whitened coordinates."""

    coefficients: Floats
    score: Noisy
    hessian: Noisy
    square: Noisy
    tally: Noisy
    """People in each bin of ‖ψ‖. In a closing stage, the first cell has those who were clipped."""


def cell_count(order: int) -> int:
    """For this many coefficients."""
    return order * (order + 2) + _TALLY


@dataclass(frozen=True, kw_only=True, eq=False)
class Step:
    """The settings of one Newton stage."""

    coefficients: Floats
    whitening: Floats
    radius: float
    hessian_radius: float
    shares: Shares
    is_closing: bool = False
    is_weighted: bool = False
    """Whether a row is weighted down so far that no single event of its is clipped. Unlike
    clipping, that treats events and their absence alike, and so does not bias a true model."""

    def cells(self, family: Family, terms: Sequence[Terms], rows: Rows) -> Floats:
        """A column for each person, with a norm of at most 1 if it is finite."""
        shares, (score, hessian, is_lightened) = self.shares, self._derivatives(family, terms, rows)
        leverage = _norms(hessian)
        score /= np.maximum(leverage / _MOST_LEVERAGE, 1.0)
        norm = _norms(score)
        score /= np.maximum(norm, 1.0)
        tally, is_tallied = np.zeros((_TALLY, len(norm))), np.ones(len(norm), np.bool_)
        if self.is_closing:
            is_tallied = (norm > 1) | (leverage > _MOST_LEVERAGE) | is_lightened
            tally[0] = math.sqrt(shares.tally) * is_tallied
        else:
            tally[np.searchsorted(NORM_EDGES, norm), np.arange(len(norm))] = math.sqrt(shares.tally)
        length = np.minimum(norm, 1.0) ** 2
        taken = shares.score * length + shares.square * length**2 + shares.tally * is_tallied
        hessian /= np.maximum(leverage / np.sqrt(1 - taken), 1.0)
        square = list(_upper_products(math.sqrt(shares.square) * score, score))
        return np.vstack([math.sqrt(shares.score) * score, hessian, *square, tally])

    def _derivatives(
        self, family: Family, terms: Sequence[Terms], rows: Rows
    ) -> tuple[Floats, Floats, Mask]:
        """Each person's mean score and Hessian, over their radii, and whether any of their rows
        was weighted down."""
        whitening, first = self.whitening / self.radius, family.intercepts
        slopes, whitened = np.zeros(rows.count), np.zeros((len(whitening), rows.count))
        for place, values in enumerate((v for each in terms for v in each.values(rows)), first):
            slopes += self.coefficients[place] * values
            whitened += whitening[:, place, None] * values
        order, people = len(whitening), People(rows)
        score, hessian = np.zeros((order, people.count)), np.zeros((_triangle(order), people.count))
        is_lightened = np.zeros(rows.count, np.bool_)
        fits = family.residuals(rows, self.coefficients[:first], slopes)
        for place, (residual, curvature, event) in enumerate(fits):
            u = weighted = whitened + whitening[:, place, None]
            if self.is_weighted:
                excess = np.maximum(_norms(u) * event, 1.0)
                weighted, is_lightened = u / excess, is_lightened | (excess > 1) & (curvature > 0)
            score += people.mean(weighted * residual)
            left, start = weighted * (curvature * (self.radius**2 / self.hessian_radius)), 0
            for products in _upper_products(left, u):
                hessian[start : start + len(products)] += people.mean(products)
                start += len(products)
        return score, hessian, people.mean(is_lightened[None].astype(np.float64))[0] > 0

    def read(self, stage: Noisy, count: float) -> Reading:
        """The sums of `count` people's cells."""
        order, shares = len(self.whitening), self.shares
        ends = np.cumsum([order, _triangle(order), _triangle(order), _TALLY])
        score, hessian, square, tally, _ = np.split(stage.sums, ends)

        def scaled(sums: Floats, unit: float, share: float) -> Noisy:
            factor = unit / math.sqrt(share) if share else 0.0
            return Noisy(sums * factor, stage.std * factor)

        return Reading(
            self.coefficients,
            scaled(score, self.radius / count, shares.score),
            scaled(_symmetric(hessian, order), self.hessian_radius / count, 1.0),
            scaled(_symmetric(square, order), self.radius**2 / count, shares.square),
            scaled(tally, 1.0, shares.tally),
        )


class People:
    """Whose each row is. People are numbered from 0, in the order of their rows."""

    def __init__(self, rows: Rows) -> None:
        self.of_row: Indices = np.arange(rows.count)
        if rows.person is not None:
            self.of_row = rows.person.astype(np.intp)
        self.sizes = np.bincount(self.of_row)
        self.count = len(self.sizes)

    def mean(self, columns: Floats) -> Floats:
        """From a column for each row to one for each person, adding their rows in order."""
        if self.count == len(self.of_row):
            return columns
        cells = self.of_row + self.count * np.arange(len(columns))[:, None]
        sums = np.bincount(cells.ravel(), columns.ravel()).reshape(len(columns), -1)
        return np.asarray(sums / self.sizes, np.float64)


def _triangle(order: int) -> int:
    return order * (order + 1) // 2


def _upper_products(left: Floats, right: Floats) -> Iterable[Floats]:
    """Line by line, the upper triangle of each column's outer product, with the whole's norm."""
    for place, values in enumerate(left):
        products = right[place:] * (math.sqrt(2) * values)
        products[0] = right[place] * values
        yield products


def _symmetric(cells: Floats, order: int) -> Floats:
    """The matrix that `_upper_products` packed."""
    upper = np.zeros((order, order))
    upper[np.triu_indices(order)] = cells
    return (upper + upper.T) / np.where(np.eye(order), 2, math.sqrt(2))


def _norms(columns: Floats) -> Floats:
    """Summed in the same order for any number of columns, which `sum` does not promise."""
    total = np.zeros(columns.shape[1])
    for line in columns:
        total += line * line
    return np.sqrt(total)
