"""The value of an expression in each row of a site's table.

A row's value depends on that row alone, bit for bit, and no cell can raise an error or a warning.
A missing or impossible value gives a missing one, and tests follow SQL's logic of three values.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cordp.inputs.cells import label_text
from cordp.inputs.columns import Columns, Labels, is_missing_text, number_of
from cordp.inputs.names import name_key, quoted
from cordp.study.expressions import (
    ISO_DATE,
    Expression,
    Node,
    constant,
    is_date,
    seconds_in,
)
from cordp.study.matching import Codes, category_key, listed_key
from cordp_common.arrays import Floats

Mask = NDArray[np.bool_]
_PLAIN_NUMBER = r"-?[0-9]{1,30}(\.[0-9]{1,30})?"


def _finite(values: Any) -> Floats:
    """NaN for whatever is not finite, and 0 for −0, so that equal values have equal bits."""
    return np.where(np.isfinite(values), values + 0.0, np.nan)


class _Texts:
    """What each distinct cell of a column, or an expression's own text, stands for.

    Every array has one entry more than there are texts. It is for code −1, which is no cell.
    """

    def __init__(
        self,
        labels: Labels,
        keys: dict[str, int],
        decimal: str | None = ".",
        date_format: str | None = None,
        thousands: str | None = None,
    ) -> None:
        from cordp.inputs import arrow

        self.labels, self._keys, self._date_format = labels, keys, date_format
        texts = labels.arrow()
        is_plain = arrow.matches(texts, _PLAIN_NUMBER)
        if decimal != ".":  # 1.234 may be a thousand
            is_plain = is_plain & ~arrow.matches(texts, r".*\.[0-9]{3}")
        numbers = np.full(len(is_plain) + 1, np.nan)
        plain, others = np.flatnonzero(is_plain), np.flatnonzero(~is_plain)
        numbers[plain] = arrow.to_numbers(arrow.take(texts, plain).cast("float64"), np.float64)
        words = arrow.to_texts(arrow.take(texts, others))
        numbers[others] = [
            math.nan if ISO_DATE.fullmatch(w) else number_of(w, decimal, thousands) for w in words
        ]
        self._words = dict(zip(others.tolist(), words, strict=True))
        self._second_words: dict[int, str] = {}
        # A labelled value, or a truth value, is both a number and a word, or else two words.
        for index, text in enumerate(labels.values[:] if labels.aliases else ()):
            if alias := labels.aliases.get(text):
                if math.isnan(numbers[index]):
                    numbers[index] = number_of(alias, ".")
                    if math.isnan(numbers[index]):
                        self._second_words[index] = alias
                elif math.isnan(number_of(alias, ".")):
                    self._words[index] = alias
        self.numbers = _finite(numbers)
        self.no_number = np.zeros(len(numbers), np.bool_)
        self.no_date = np.zeros(len(numbers), np.bool_)
        self.other_code = np.zeros(len(numbers), np.bool_)

    @cached_property
    def present(self) -> Mask:
        present: Mask = np.append(~self.labels.missing(), False) | ~np.isnan(self.numbers)
        return present

    @cached_property
    def keys(self) -> Codes:
        """A number that the spellings of one text share, in every column; −1 for a number."""
        return self._numbered(self._words)

    @cached_property
    def label_keys(self) -> Codes:
        """The same for the value label of a code that is text."""
        return self._numbered(self._second_words)

    @cached_property
    def padded_keys(self) -> Codes:
        """The same for a number with zeros that make it another code, as 01882 and 250.10 are."""
        texts = enumerate(self.labels.values[:])
        return self._numbered({index: text for index, text in texts if listed_key(text)[1]})

    def _numbered(self, words: Mapping[int, str]) -> Codes:
        keys = np.full(len(self.numbers), -1, np.int32)
        for index, text in words.items():
            keys[index] = self._keys.setdefault(name_key(text), len(self._keys))
        return keys

    @cached_property
    def seconds(self) -> Floats:
        from cordp.inputs import arrow

        texts = arrow.to_texts(self.labels.arrow())
        return np.array([*(seconds_in(text, self._date_format) for text in texts), np.nan])

    def among(self, codes: Sequence[str]) -> Mask:
        """Which of the texts are one of these codes, as a category would match them."""
        keys = [category_key(code) for code in codes]
        numbers = [float(key) for key in keys if not isinstance(key, str)]
        words = [self._keys.setdefault(name_key(code), len(self._keys)) for code in codes]
        is_word = np.isin(self.keys, words) | np.isin(self.label_keys, words)
        return np.isin(self.numbers, numbers) | is_word


class _Value(NamedTuple):
    """An expression's value in each row. An array of one entry stands for every row."""

    numbers: Floats
    cells: tuple[tuple[_Texts, Codes], ...] = ()
    """Where the value is a cell or a text as it stands. A row has a code in one of them at most."""

    def looked_up(self, name: str, otherwise: Any) -> Any:
        """An attribute of `_Texts` in each row."""
        for texts, codes in self.cells:
            otherwise = np.where(codes < 0, otherwise, getattr(texts, name)[codes])
        return np.atleast_1d(otherwise)

    def is_missing(self) -> Mask:
        missing: Mask = np.isnan(self.numbers) & ~self.looked_up("present", False)
        return missing

    def note(self, name: str, rows: Mask) -> None:
        """Marks the cells of these rows as not of the kind that was needed, for a warning."""
        for texts, codes in self.cells:
            codes, chosen = np.broadcast_arrays(codes, rows)
            getattr(texts, name)[codes[chosen]] = True

    def as_numbers(self) -> Floats:
        self.note("no_number", np.isnan(self.numbers))
        return self.numbers

    def as_seconds(self) -> Floats:
        seconds: Floats = self.looked_up("seconds", np.nan)
        self.note("no_date", np.isnan(seconds))
        return seconds


class Cells:
    """A site's columns as expressions see them.

    `read.labels` has every column that the expressions read, `missing` a column's own codes for
    no value, and `site` what site() gives: the client's id, or a column with each row's site.
    """

    def __init__(
        self,
        read: Columns,
        *,
        missing: Mapping[str, Sequence[str]] | None = None,
        site: str | Labels | None = None,
        date_format: str | None = None,
    ) -> None:
        self._rows, self._site = read.rows, site
        self._decimal, self._thousands = read.decimal, read.thousands
        self._date_format = date_format
        self._labels = {name_key(name): column for name, column in read.labels.items()}
        self._missing = {name_key(name): codes for name, codes in (missing or {}).items()}
        self._keys: dict[str, int] = {}
        self._also_missing: Sequence[str] = ()
        self._read: dict[str, tuple[str, _Texts, Codes]] = {}

    def kept(self, expression: Expression) -> Mask:
        """Which rows it is true for. It is not true where it is missing."""
        return np.abs(self.numbers(expression)) > 0

    def numbers(self, expression: Expression, missing: Sequence[str] = ()) -> Floats:
        """Its finite value in each row, or NaN. A test gives 1 or 0.

        `missing` has further codes for no value, in any of the cells that it reads.
        """
        self._also_missing = missing
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._value(expression.tree).as_numbers(), self._rows).copy()

    def labels(self, expression: Expression, missing: Sequence[str] = ()) -> Labels:
        """Its value in each row as text, to be matched with categories."""
        self._also_missing = missing
        with np.errstate(all="ignore"):
            value = self._value(expression.tree)
        is_cell = np.zeros(self._rows, np.bool_)
        for _, of_column in value.cells:
            is_cell |= of_column >= 0
        computed = np.broadcast_to(np.where(is_cell, np.nan, value.numbers), self._rows)
        distinct, codes = np.unique(computed, return_inverse=True)
        values = [label_text(number) or "" for number in distinct.tolist()]
        aliases = {} if value.cells else {"1": "true", "0": "false"}
        is_choice = expression.tree.kind == "if"
        for place, (texts, own) in enumerate(value.cells):
            # An alias goes by the text. Spaces, which matching ignores, keep it to its own column.
            padding, theirs = " " * (place + 1) * is_choice, texts.labels.aliases
            codes = np.where(own < 0, codes, own + len(values))
            values += [text + padding * (text in theirs) for text in texts.labels.values[:]]
            aliases |= {text + padding: alias for text, alias in theirs.items()}
        return Labels(codes.astype(np.int32), values, aliases)

    def warnings(self) -> list[str]:
        """The cells that the expressions so far could not use. They quote no cell."""
        lines = []
        for name, texts, codes in self._read.values():
            dates = texts.no_number & ~np.isnan(texts.seconds if texts.no_number.any() else np.nan)
            for marked, what in (
                (dates, "numbers but dates; the study needs days(start, end), or a date in quotes"),
                (
                    texts.no_number & ~dates,
                    "numbers; if the decimal mark is in doubt, pass --decimal",
                ),
                (texts.no_date, "dates; if they are not like 2020-12-31, pass --date-format"),
            ):
                if count := np.count_nonzero((marked & texts.present)[codes]):
                    lines.append(
                        f"{count:,} value(s) of {quoted(name)} count as missing in an expression, "
                        f"as they are not {what}"
                    )
            if count := np.count_nonzero(texts.other_code[codes]):
                lines.append(
                    f"{count:,} value(s) of {quoted(name)} differ from a quoted code in an "
                    "expression only in leading or final zeros. '01882' matches that spelling "
                    "alone, and '1882' any; to compare numbers, leave out the quotes"
                )
        return lines

    def _value(self, node: Node) -> _Value:
        kind = node.kind
        if kind == "number":
            return _Value(np.array([node.value]))
        if kind == "column":
            return self._column(node.value)
        if kind == "site" and isinstance(self._site, Labels):
            return _cells(_Texts(self._site, self._keys), self._site.codes)
        if kind in ("text", "site"):
            return self._text(node.value if kind == "text" else str(self._site or ""))
        parts = map(self._value, node.parts)
        if kind == "if":
            return _chosen(*parts)
        if kind == "missing":
            return _Value(next(parts).is_missing().astype(np.float64))
        if kind == "days":
            start, end = (part.as_seconds() for part in parts)
            return _Value(_finite((end - start) / 86400))
        if kind == "in":
            found = reduce(_or, self._equalities(node.parts[0], node.parts[1:]))
            return _Value(found if node.value == "in" else _not(found))
        if kind == "compare":
            return _Value(reduce(_and, self._comparisons(node)))
        numbers = (part.as_numbers() for part in parts)
        if kind in _OF_ONE:
            return _Value(_finite(_OF_ONE[kind](next(numbers))))
        if kind == "**" and constant(node.parts[1]) == 2:
            return _Value(_finite(np.square(next(numbers))))
        return _Value(_finite(reduce(_OF_TWO[kind], numbers)))

    def _column(self, name: str) -> _Value:
        key = name_key(name)
        if key not in self._read:
            labels = self._labels[key]
            texts, codes = (
                _Texts(labels, self._keys, self._decimal, self._date_format, self._thousands),
                labels.codes,
            )
            if self._missing.get(key):
                codes = np.where(texts.among(self._missing[key])[codes], np.int32(-1), codes)
            self._read[key] = name, texts, codes
        _, texts, codes = self._read[key]
        if self._also_missing:
            codes = np.where(texts.among(self._also_missing)[codes], np.int32(-1), codes)
        return _cells(texts, codes)

    def _text(self, text: str) -> _Value:
        """The study's own text, which no site's flags bear on. Only "" is missing."""
        codes = np.array([0 if text else -1], np.int32)
        texts = _Texts(Labels(codes, [text]), self._keys)
        if text and is_missing_text(text):
            texts.present = np.array([True, False])
        return _cells(texts, codes)

    def _equalities(self, node: Node, others: Sequence[Node]) -> Iterator[Floats]:
        side = _Side(self._value(node), node)
        return (side.equals(_Side(self._value(other), other)) for other in others)

    def _comparisons(self, node: Node) -> Iterator[Floats]:
        sides = pairwise(_Side(self._value(part), part) for part in node.parts)
        for sign, (left, right) in zip(node.value, sides, strict=True):
            if sign in ("==", "!="):
                yield left.equals(right) if sign == "==" else _not(left.equals(right))
            else:
                yield left.ordered(_ORDERS[sign], right)


class _Side:
    """One side of a comparison."""

    def __init__(self, value: _Value, node: Node) -> None:
        self.value, self.missing = value, value.is_missing()
        self.is_quoted = node.kind == "text"
        self.is_date = self.is_quoted and "-" in node.value and is_date(node.value)

    @cached_property
    def keys(self) -> Any:
        return self.value.looked_up("keys", -1)

    def equals(self, other: "_Side") -> Floats:
        """As categories match: numbers by value, and text in any case. A cell such as "none" is
        missing, unless it is compared with that very text. A code in quotes keeps its zeros."""
        if self.is_date or other.is_date:
            return self.ordered(np.equal, other)
        same = self.value.numbers == other.value.numbers
        if (self.is_quoted or other.is_quoted) and same.any():
            ours, theirs = (side.value.looked_up("padded_keys", -1) for side in (self, other))
            for side in (self, other):
                side.value.note("other_code", same & (ours != theirs))
            same &= (ours == theirs) | ((ours if self.is_quoted else theirs) < 0)
        if self.value.cells and other.value.cells:
            same |= (self.keys == other.keys) & (self.keys >= 0) & ~(self.missing & other.missing)
            for cell, text in ((self, other), (other, self)):
                if text.is_quoted:
                    same |= (cell.value.looked_up("label_keys", -1) == text.keys) & (text.keys >= 0)
        return np.where(same, 1.0, np.where(self.missing | other.missing, np.nan, 0.0))

    def ordered(self, holds: np.ufunc, other: "_Side") -> Floats:
        """Two numbers have an order, and so have two dates."""
        sides = (self.value, other.value)
        if self.is_date or other.is_date:
            return _known(holds, *(side.as_seconds() for side in sides))
        result = _known(holds, *(side.numbers for side in sides))
        undecided = np.isnan(result) & ~self.missing & ~other.missing
        if all(side.cells for side in sides) and undecided.any():
            dates = _known(holds, *(side.looked_up("seconds", np.nan) for side in sides))
            result = np.where(undecided, dates, result)
        for side in sides:
            side.note("no_number", undecided & np.isnan(result) & np.isnan(side.numbers))
        return result


def _cells(texts: _Texts, codes: Codes) -> _Value:
    return _Value(texts.numbers[codes], ((texts, codes),))


def _chosen(first: _Value, test: _Value, second: _Value) -> _Value:
    yes, no = np.abs(test.as_numbers()) > 0, test.numbers == 0
    cells = tuple(
        (texts, np.where(rows, codes, np.int32(-1)))
        for branch, rows in ((first, yes), (second, no))
        for texts, codes in branch.cells
    )
    return _Value(np.where(yes, first.numbers, np.where(no, second.numbers, np.nan)), cells)


def _known(holds: np.ufunc, left: Floats, right: Floats) -> Floats:
    return np.where(np.isnan(left) | np.isnan(right), np.nan, holds(left, right))


def _not(values: Floats) -> Floats:
    return np.where(np.isnan(values), np.nan, values == 0)


def _and(left: Floats, right: Floats) -> Floats:
    unknown = np.isnan(left) | np.isnan(right)
    return np.where((left == 0) | (right == 0), 0.0, np.where(unknown, np.nan, 1.0))


def _or(left: Floats, right: Floats) -> Floats:
    unknown = np.isnan(left) | np.isnan(right)
    return np.where((abs(left) > 0) | (abs(right) > 0), 1.0, np.where(unknown, np.nan, 0.0))


def _one_by_one(function: Callable[..., float]) -> Callable[..., Floats]:
    """NumPy may round log, exp and pow one way within a SIMD register and another in an array's
    tail, so a row's last bit could depend on the rows before it. These go through `math`."""

    def guarded(*numbers: float) -> float:
        try:
            return function(*numbers)
        except (ValueError, OverflowError):
            return math.nan

    def apply(*arrays: Floats) -> Floats:
        columns = np.broadcast_arrays(*arrays)
        results = np.fromiter(map(guarded, *(c.tolist() for c in columns)), np.float64)
        return np.where(np.isnan(columns).any(axis=0), np.nan, results)  # pow(NaN, 0) is 1

    return apply


_ORDERS = {"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal}
_OF_ONE: dict[str, Callable[[Floats], Floats]] = {
    **{"negative": np.negative, "not": _not, "abs": np.abs, "sqrt": np.sqrt},
    **{"log": _one_by_one(math.log), "exp": _one_by_one(math.exp)},
}
_OF_TWO: dict[str, Callable[[Floats, Floats], Floats]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide},
    **{"//": np.floor_divide, "%": np.mod, "min": np.minimum, "max": np.maximum},
    **{"**": _one_by_one(math.pow), "and": _and, "or": _or},
}
