"""When two values of an expression are equal, which comes first, and the days between two dates."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cordp.inputs.columns import is_missing_text, number_of
from cordp.inputs.names import name_key
from cordp.study.expressions import Node
from cordp.study.moments import DAY
from cordp.study.values import Flaw, Kind, Mask, Value, finite
from cordp_common.arrays import Floats


class Wanted(NamedTuple):
    """The types of cell that an expression has a use for in one column."""

    expected: Kind = Kind(0)
    allowed: Kind = Kind(0)
    """Those, and any that mix with them in a column of codes. A cell of another is of no use."""

    def also(self, other: "Wanted") -> "Wanted":
        return Wanted(self.expected | other.expected, self.allowed | other.allowed)


_ANYTHING, _NUMBERS = Wanted(Kind.ANY, Kind.ANY), Wanted(Kind.NUMBER, Kind.NUMBER)
_TEXT = Kind.CODE | Kind.WORD


def wanted_by(tree: Node) -> dict[str, Wanted]:
    """By the key of each column. It goes by all that the expression does with the column, so
    `x == 1 or x == "yes"` has a use for numbers and for words."""
    wanted = defaultdict[str, Wanted](Wanted)
    for part, use in (*_uses(tree), (tree, _ANYTHING)):
        for branch in part.branches():
            if branch.kind == "column":
                wanted[name_key(branch.value)] = wanted[name_key(branch.value)].also(use)
    return wanted


def _uses(tree: Node) -> Iterator[tuple[Node, Wanted]]:
    for node in tree.walk():
        if node.kind in ("compare", "in"):
            for place, part in enumerate(node.parts[:1] if node.kind == "in" else node.parts):
                for other in (*node.parts[:place], *node.parts[place + 1 :]):
                    yield from ((part, _like(branch)) for branch in other.branches())
        elif node.kind == "if":
            yield node.parts[1], _NUMBERS
        elif node.kind in ("starts", "days", "year"):
            yield from ((part, _ANYTHING) for part in node.parts)
        elif node.kind not in ("missing", "min", "max"):
            yield from ((part, _NUMBERS) for part in node.parts)


def _like(node: Node) -> Wanted:
    """The cells that may be compared with this."""
    if node.kind in ("column", "site"):
        return _ANYTHING
    if node.kind != "text":
        return _NUMBERS
    if node.is_date or is_missing_text(node.value):
        return _ANYTHING
    if math.isfinite(number_of(node.value, ".")):
        return Wanted(Kind.NUMBER, Kind.NUMBER | Kind.CODE)
    return Wanted(_TEXT, Kind.ANY if Kind.of_text(node.value) == Kind.CODE else _TEXT)


class Side:
    """One side of a comparison."""

    def __init__(
        self, value: Value, node: Node, version: int, wanted: Mapping[str, Wanted]
    ) -> None:
        self.value, self.missing = value, value.is_missing()
        self.is_quoted, self.is_date = node.kind == "text", node.is_date
        self._version, self._wanted = version, wanted

    @cached_property
    def keys(self) -> Any:
        return self.value.looked_up("keys", -1)

    @cached_property
    def unusable(self) -> Mask:
        """The rows in which a test of equality has no answer, unless the two are the same."""
        unusable = self.missing
        for texts, codes in self.value.cells:
            wanted = self._wanted.get(name_key(texts.name), _ANYTHING)
            if wanted.expected != Kind.ANY:
                cell, kinds = Value.of_cells(texts, codes), texts.kinds[codes]
                is_other = (codes >= 0) & (kinds & wanted.allowed.value == 0)
                cell.note(Flaw.UNEXPECTED_KIND, kinds & wanted.expected.value == 0)
                cell.note(Flaw.OTHER_KIND, is_other)
                if self._version >= 3:
                    unusable = unusable | is_other
        return unusable

    def equals(self, other: "Side") -> Floats:
        """As categories match: numbers by value, and text in any case. A cell such as "none" is
        missing, unless it is compared with that very text. A code in quotes keeps its zeros."""
        if self.is_date or other.is_date:
            return self.ordered(np.equal, other)
        same = self.value.numbers == other.value.numbers
        if self._is_quoted_number() or other._is_quoted_number():
            ours, theirs = (side.value.looked_up("padded_keys", -1) for side in (self, other))
            for side in (self, other):
                side.value.note(Flaw.OTHER_CODE, same & (ours != theirs))
            same &= (ours == theirs) | ((ours if self.is_quoted else theirs) < 0)
        if self.value.cells and other.value.cells:
            same |= (self.keys == other.keys) & (self.keys >= 0) & ~(self.missing & other.missing)
            for cell, text in ((self, other), (other, self)):
                if text.is_quoted:
                    same |= (cell.value.looked_up("label_keys", -1) == text.keys) & (text.keys >= 0)
            if not (self.is_quoted or other.is_quoted):
                same = self._or_same_date(other, same)
        return np.where(same, 1.0, np.where(self.unusable | other.unusable, np.nan, 0.0))

    def ordered(self, holds: np.ufunc, other: "Side") -> Floats:
        """Two numbers have an order, and so have two dates."""
        sides = (self.value, other.value)
        if self.is_date or other.is_date:
            for side in sides:
                side.as_seconds(self._version, may_stand_in=holds is np.equal)
            return self._dates_ordered(holds, other, among=np.array([True]))
        result = _known(holds, *(side.numbers for side in sides))
        undecided = np.isnan(result) & ~self.missing & ~other.missing
        if all(side.cells for side in sides):
            dates = self._dates_ordered(holds, other, among=undecided)
            if not (self.is_quoted or other.is_quoted):
                self._note_order_as_dates(other)
            result = np.where(undecided, dates, result)
        for side in sides:
            side.note(Flaw.NO_NUMBER, undecided & np.isnan(result) & np.isnan(side.numbers))
        return result

    def _is_quoted_number(self) -> bool:
        return self.is_quoted and not np.isnan(self.value.numbers[0])

    def _or_same_date(self, other: "Side", same: Mask) -> Mask:
        """Under version 3, two columns' dates are equal however each is spelled."""
        are_numbers = ~np.isnan(self.value.numbers) & ~np.isnan(other.value.numbers)
        same_date = (_by_calendar(np.equal, self.value, other.value) == 1) & ~are_numbers
        if self._version >= 3:
            return np.asarray(same | same_date)
        _note_times(self.value, other.value, same_date & ~same)
        return same

    def _dates_ordered(self, holds: np.ufunc, other: "Side", among: Mask) -> Floats:
        ours, theirs = self.value, other.value
        if self._version >= 3:
            return _by_calendar(holds, ours, theirs)
        result = _known(holds, ours.seconds(2), theirs.seconds(2))
        if _has_times(ours, theirs):
            _note_times(ours, theirs, among & (abs(result - _by_calendar(holds, ours, theirs)) > 0))
        return result

    def _note_order_as_dates(self, other: "Side") -> None:
        """With --date-format %d%m%Y, 31012020 is a date before 01022020."""
        ours, theirs = self.value, other.value
        apart = np.sign(ours.numbers - theirs.numbers) * np.sign(
            ours.seconds(3) - theirs.seconds(3)
        )
        for side in (ours, theirs):
            side.note(Flaw.DATE_AS_NUMBER, apart < 0)


def days_between(start: Value, end: Value, version: int) -> Floats:
    """Whole calendar days under version 3, and before that the time elapsed."""
    elapsed = finite((end.as_seconds(version) - start.as_seconds(version)) / DAY)
    if version >= 3:
        return finite(end.days() - start.days())
    if _has_times(start, end):
        _note_times(start, end, abs(elapsed - (end.days() - start.days())) > 0)
    return elapsed


def difference(left: Value, right: Value) -> Floats:
    """Of two numbers, though 20200101 less 20191231 was surely meant to be one day."""
    result = finite(left.as_numbers() - right.as_numbers())
    if _may_be_dates(left) and _may_be_dates(right):
        days = left.days() - right.days()
        if np.array_equal(np.isnan(days), np.isnan(result)):
            for side in (left, right):
                side.note(Flaw.DATE_IN_ARITHMETIC, abs(days - result) > 0)
    return result


def _may_be_dates(value: Value) -> bool:
    """Whether all its numbers are cells of seven or eight digits."""
    return bool(value.cells) and not ((value.numbers < 1e6) | (value.numbers >= 1e8)).any()


def _by_calendar(holds: np.ufunc, left: Value, right: Value) -> Floats:
    """A date with no time of day, or at midnight, stands for the whole of its day."""
    has_times = left.looked_up("has_time", False) & right.looked_up("has_time", False)
    by_day = _known(holds, left.days(), right.days())
    return np.where(has_times, holds(left.seconds(3), right.seconds(3)), by_day)


def _has_times(*sides: Value) -> bool:
    """Whether any cell of their columns has a time or an offset, in whichever row."""
    return any(texts.is_off_its_day.any() for side in sides for texts, _ in side.cells)


def _note_times(left: Value, right: Value, rows: Mask) -> None:
    for side in (left, right):
        side.note(Flaw.TIME_OF_DAY, rows & side.looked_up("is_off_its_day", False))


def _known(holds: np.ufunc, left: Floats, right: Floats) -> Floats:
    return np.where(np.isnan(left) | np.isnan(right), np.nan, holds(left, right))
