"""Checks that a loss is the sum or the mean over rows that `make_private` was told it is.

Opacus multiplies each row's gradient by the batch's size for a mean, and by 1 for a sum. If the
loss is the other kind, one added row rescales all the others. The size reaches PyTorch as a plain
number, as in `total / len(batch)`, so it has to be recognised among the loss's constant factors.
"""

import math
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass
from typing import Literal

from cordp.torch.layers import USE_TRAIN
from cordp_common.errors import PrivacyError

Reduction = Literal["mean", "sum"]

_MAX_TERMS = 32
_MAX_FACTORS = 8
_MAX_DIGITS = 6
_PRECISION = 2e-7  # of a factor that was held in a float32


@dataclass(frozen=True)
class Term:
    """What has been done to one part of a loss since its last operation that is not linear."""

    factors: tuple[float, ...] = ()
    means: int = 0
    """How many times it was averaged over the rows."""
    widths: tuple[int, ...] = ()
    """The lengths that it was averaged over within each row."""

    def __mul__(self, other: "Term") -> "Term":
        factors = (self.factors + other.factors)[-_MAX_FACTORS:]
        return Term(factors, self.means + other.means, (self.widths + other.widths)[-_MAX_FACTORS:])

    def inverse(self) -> "Term":
        return Term(tuple(1 / factor for factor in self.factors), -self.means)


Terms = tuple[Term, ...]
PLAIN: Terms = (Term(),)


def union(terms: Iterable[Term]) -> Terms:
    return tuple(dict.fromkeys(terms))[:_MAX_TERMS] or PLAIN


def product(first: Terms, second: Terms) -> Terms:
    return union(left * right for left in first for right in second)


def constant(value: float) -> Terms:
    return (Term((abs(value),)),) if 0 < abs(value) < math.inf and abs(value) != 1 else PLAIN


def divides_by_any(terms: Terms, lengths: Collection[int], rows: int) -> bool:
    """Whether a term is a mean over one of `lengths`, or over one less, as for the next token."""
    sizes = {size for length in lengths for size in (length, length - 1) if size > 2}
    return any(
        size in term.widths or any(_is(factor * size * rows, 1) for factor in term.factors)
        for term in terms
        for size in sizes
    )


class ScaleCheck:
    """Judges each term when it first appears, and again in the first batch of another size.

    After that it is left alone, so that no later coincidence of sizes can stop a session.
    """

    def __init__(self, declared: Reduction, *, has_one_size: bool) -> None:
        self._declared, self._has_one_size = declared, has_one_size
        self._first: dict[Hashable, tuple[int, Term]] = {}
        self._settled: set[Hashable] = set()

    def check(self, terms: Terms, rows: int) -> None:
        """`rows` is at least 2."""
        for place, term in enumerate(terms):
            power = term.means - (self._declared == "mean")  # of `rows`, that the factors must hold
            form = place, term.means, len(term.factors)
            if form not in self._first:
                if abs(power) > 1 or not self._looks_right(term.factors, rows, power):
                    raise self._refusal(term, power)
                self._first[form] = rows, term
            then, earlier = self._first[form]
            if then != rows and form not in self._settled:
                if not _follows(earlier.factors, term.factors, rows / then, power):
                    raise self._refusal(term, power)
                self._settled.add(form)

    def _looks_right(self, factors: Collection[float], rows: int, power: int) -> bool:
        if power:
            return any(_may_hold(factor**power, rows) for factor in factors)
        # A constant, such as the expected size of a batch, can equal this batch's size by chance.
        may_be_chance = rows <= 12 or not rows % 5 or not rows % 8
        if rows == 2 or (may_be_chance and not self._has_one_size):
            return True
        return sum(_is(factor, rows) - _is(1 / factor, rows) for factor in factors) == 0

    def _refusal(self, term: Term, power: int) -> PrivacyError:
        if self._declared == "mean" and power < 0:
            cause = (
                "the loss is a sum over the batch that is not divided by its number of rows, so "
                "give make_private loss_reduction='sum', or write the mean as `.mean()` or "
                "`/ len(batch)`, apart from any other factor"
            )
        elif self._declared == "sum" and term.means < 2:
            cause = "the loss is a mean over the batch, so give make_private loss_reduction='mean'"
        else:
            cause = (
                "the loss is scaled by the batch's size more than once: take one mean over the "
                "rows, or a sum with loss_reduction='sum'"
            )
        return PrivacyError(f"{cause}. {USE_TRAIN}")


def _follows(old: tuple[float, ...], new: tuple[float, ...], growth: float, power: int) -> bool:
    """Whether the factors changed as they may, given how much the batch grew."""
    if power:
        return old != new
    change = math.prod(new) / math.prod(old)
    return not (_is(change, growth) or _is(change, 1 / growth))


def _may_hold(value: float, rows: int) -> bool:
    """Whether `value` reads better as a constant times `rows` than as a constant."""
    ratio = value / rows
    return _is(ratio, round(ratio)) or _digits(ratio) < _digits(value)


def _digits(value: float) -> int:
    """How many digits it takes to write `value` or its inverse, up to one more than the most."""
    for digits in range(1, _MAX_DIGITS):
        if any(_is(each, float(f"{each:.{digits}g}")) for each in (value, 1 / value)):
            return digits
    return _MAX_DIGITS


def _is(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=_PRECISION)
