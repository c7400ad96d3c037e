"""The value of an expression in each row of a site's table.

A row's value depends on that row alone, bit for bit, and no cell can raise an error or a warning.
A missing or impossible value gives a missing one, and tests follow SQL's logic of three values.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from itertools import pairwise

import numpy as np

from cordp.inputs.cells import label_text
from cordp.inputs.columns import Columns, Labels, is_missing_text
from cordp.inputs.names import listed, name_key, quoted
from cordp.study.expressions import Expression, Node, constant
from cordp.study.matching import Codes
from cordp.study.moments import DAY
from cordp.study.operands import Side, Wanted, days_between, difference, wanted_by
from cordp.study.values import Flaw, Mask, Texts, Value, finite
from cordp_common.arrays import Floats

# A code that is in none of so many cells is worth a warning. Numbers are codes if they are few.
_MANY_CELLS, _FEW_NUMBERS = 20, 10


class Parsed:
    """Columns whose every cell is parsed once, beforehand, so that no study has to."""

    def __init__(self, read: Columns, date_format: str | None) -> None:
        self.keys: dict[str, int] = {}
        self.texts: dict[str, Texts] = {}
        alike: dict[int, Texts] = {}
        for name, labels in read.labels.items():
            if id(labels) not in alike:
                marks = read.decimal, date_format, read.thousands
                alike[id(labels)] = Texts(labels, self.keys, name, *marks)
                alike[id(labels)].parse_all()
            self.texts[name_key(name)] = alike[id(labels)]


class Cells:
    """A site's columns as expressions see them.

    `read.labels` has every column that the expressions read, `missing` a column's own codes for
    no value, `categories` those of its texts that are values though they look like none, and
    `site` what site() gives: the client's id, or a column with each row's site.
    """

    def __init__(
        self,
        read: Columns,
        *,
        missing: Mapping[str, Sequence[str]] | None = None,
        categories: Mapping[str, Sequence[str]] | None = None,
        site: str | Labels | None = None,
        date_format: str | None = None,
        parsed: Parsed | None = None,
    ) -> None:
        self._rows, self._site = read.rows, site
        self._decimal, self._thousands = read.decimal, read.thousands
        self._date_format = date_format
        self._labels = {name_key(name): column for name, column in read.labels.items()}
        self._missing = {name_key(name): codes for name, codes in (missing or {}).items()}
        self._categories = {name_key(name): texts for name, texts in (categories or {}).items()}
        self._lost_categories: list[str] = []
        self._unmatched = defaultdict[str, list[str]](list)
        self._parsed = parsed.texts if parsed else {}
        self._keys = dict(parsed.keys) if parsed else {}
        self._read: dict[str, tuple[Texts, Codes]] = {}
        self._without_date = np.zeros(read.rows, np.bool_)
        # These four are of the expression that is being evaluated.
        self._version = 2
        self._also_missing: Sequence[str] = ()
        self._wanted: Mapping[str, Wanted] = {}
        self._lacks_date = np.array([False])

    def kept(self, expression: Expression) -> Mask:
        """Which rows it is true for. It is not true where it is missing."""
        return np.abs(self.numbers(expression)) > 0

    def numbers(self, expression: Expression, missing: Sequence[str] = ()) -> Floats:
        """Its finite value in each row, or NaN. A test gives 1 or 0.

        `missing` has further codes for no value, in any of the cells that it reads.
        """
        return np.broadcast_to(self._evaluated(expression, missing).as_numbers(), self._rows).copy()

    def labels(self, expression: Expression, missing: Sequence[str] = ()) -> Labels:
        """Its value in each row as text, to be matched with categories."""
        value = self._evaluated(expression, missing)
        is_cell = np.zeros(self._rows, np.bool_)
        for _, of_column in value.cells:
            is_cell |= of_column >= 0
        computed = np.broadcast_to(np.where(is_cell, np.nan, value.numbers), self._rows)
        distinct, codes = np.unique(computed, return_inverse=True)
        values = [label_text(number) or "" for number in distinct.tolist()]
        aliases = {} if value.cells else {"1": "true", "0": "false"}
        is_choice = expression.tree.kind in ("if", "min", "max")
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
        for key, (texts, codes) in self._read.items():
            flaws = list(texts.warnings(codes, self._version))
            lines += flaws
            if not flaws and (sought := self._unmatched[key]):
                lines.append(
                    f"no value of {quoted(texts.name)} matches {listed(sought)} in an expression. "
                    "Unless no row should, check the column's coding: words, dots and zeros must "
                    "agree, == takes the whole of a code, and * and % are no wildcards"
                )
        lines += self._lost_categories
        if count := np.count_nonzero(self._without_date):
            lines.append(
                f"an expression has no value in {count:,} row(s) that lack one of the dates of a "
                "min or max. To take the other, write left if missing(died) else min(died, left)"
            )
        return lines

    def _evaluated(self, expression: Expression, missing: Sequence[str]) -> Value:
        self._version, self._also_missing = expression.version, missing
        self._wanted, self._lacks_date = wanted_by(expression.tree), np.array([False])
        with np.errstate(all="ignore"):
            value = self._value(expression.tree)
        if any(node.kind in ("min", "max") for node in expression.tree.walk()):
            self._without_date |= self._lacks_date & value.is_missing()
        self._note_unmatched(expression)
        return value

    def _note_unmatched(self, expression: Expression) -> None:
        """Finds the columns that have none of the codes which it looks for in them."""
        searches = defaultdict[str, list[tuple[Node, bool]]](list)
        for name, node, is_start in expression.searches():
            searches[name_key(name)].append((node, is_start))
        for key, sought in searches.items():
            texts, codes = self._read[key]
            words = [node.value for node, _ in sought if node.kind == "text"]
            if any(node.is_date for node, _ in sought) or any(map(is_missing_text, words)):
                continue
            if not words and len(texts.numbers) > _FEW_NUMBERS + 1:
                continue
            starts = [node.value for node, is_start in sought if is_start]
            whole = [label_text(constant(node)) or "" for node, is_start in sought if not is_start]
            matches = texts.among(whole) | (texts.starting(starts) if starts else False)
            if not matches[codes].any() and np.count_nonzero(texts.present[codes]) >= _MANY_CELLS:
                self._unmatched[key] = list(dict.fromkeys([*self._unmatched[key], *whole, *starts]))

    def _value(self, node: Node, is_date: bool = False) -> Value:
        """`is_date` says that a date is needed, for a cell that may be a number too."""
        kind = node.kind
        if kind == "number":
            return Value(np.array([node.value]))
        if kind == "column":
            return self._column(node.value)
        if kind == "site" and isinstance(self._site, Labels):
            return Value.of_cells(Texts(self._site, self._keys), self._site.codes)
        if kind in ("text", "site"):
            return self._text(node.value if kind == "text" else str(self._site or ""))
        if kind == "if":
            first, test, second = node.parts
            truth = np.abs(self._value(test).as_numbers())
            branches = (self._value(first, is_date), self._value(second, is_date))
            return Value.chosen(list(zip(branches, (truth > 0, truth == 0), strict=True)))
        if kind in ("min", "max") and self._version >= 3 and node.may_be_cell:
            return self._extreme(node, is_date)
        parts = (self._value(part, kind in ("days", "year")) for part in node.parts)
        if kind == "missing":
            return Value(next(parts).is_missing().astype(np.float64))
        if kind == "days":
            return Value(days_between(next(parts), next(parts), self._version))
        if kind == "year":
            return Value(_years(next(parts).as_seconds(self._version)))
        if kind == "starts":
            return Value(_starts(next(parts), [prefix.value for prefix in node.parts[1:]]))
        if kind == "in":
            found = reduce(_or, self._equalities(node.parts[0], node.parts[1:]))
            return Value(found if node.value == "in" else _not(found))
        if kind == "compare":
            return Value(reduce(_and, self._comparisons(node)))
        if kind == "-":
            return Value(difference(next(parts), next(parts)))
        numbers = (part.as_numbers() for part in parts)
        if kind in _OF_ONE:
            return Value(finite(_OF_ONE[kind](next(numbers))))
        if kind == "**" and constant(node.parts[1]) == 2:
            return Value(finite(np.square(next(numbers))))
        return Value(finite(reduce(_OF_TWO[kind], numbers)))

    def _extreme(self, node: Node, is_date: bool) -> Value:
        """The cell that is least or greatest: of numbers if all are, and otherwise of dates."""
        is_date = is_date or node.is_date
        extreme, parts = _OF_TWO[node.kind], [self._value(part, is_date) for part in node.parts]
        are_numbers = ~np.isnan(reduce(extreme, (part.numbers for part in parts))) & (not is_date)
        keys = [np.where(are_numbers, part.numbers, part.seconds(3)) for part in parts]
        best = reduce(extreme, keys)
        is_open, branches = ~np.isnan(best), []
        lacks_one = has_date = np.array([False])
        for part, key in zip(parts, keys, strict=True):
            branches.append((part, is_open & (key == best)))
            is_open = is_open & (key != best)
            is_number = ~np.isnan(part.numbers) & (not is_date)
            part.note(Flaw.NO_DATE if is_date else Flaw.NO_NUMBER, np.isnan(key) & ~is_number)
            lacks_one = lacks_one | part.is_missing()
            has_date = has_date | (~np.isnan(key) & ~is_number)
        self._lacks_date = self._lacks_date | (lacks_one & has_date)
        return Value.chosen(branches)

    def _column(self, name: str) -> Value:
        key = name_key(name)
        if key not in self._read:
            labels = self._labels[key]
            if key in self._parsed:
                texts = self._parsed[key].afresh(name, self._keys)
            else:
                marks = self._decimal, self._date_format, self._thousands
                texts = Texts(labels, self._keys, name, *marks)
            codes = labels.codes
            if self._missing.get(key):
                codes = np.where(texts.among(self._missing[key])[codes], np.int32(-1), codes)
            if categories := self._categories.get(key):
                if self._version >= 3:
                    texts.is_listed = texts.among(categories)
                elif count := np.count_nonzero(texts.among(categories)[codes]):
                    self._lost_categories.append(
                        f"{count:,} value(s) of {quoted(name)} are a category that looks like no "
                        "value, as '-' and 'none' do. An expression takes them as missing, unless "
                        "it names that text or the study has version = 3"
                    )
            self._read[key] = texts, codes
        texts, codes = self._read[key]
        if self._also_missing:
            codes = np.where(texts.among(self._also_missing)[codes], np.int32(-1), codes)
        return Value.of_cells(texts, codes)

    def _text(self, text: str) -> Value:
        """The study's own text, which no site's flags bear on. Only "" is missing."""
        codes = np.array([0 if text else -1], np.int32)
        texts = Texts(Labels(codes, [text]), self._keys)
        if text and is_missing_text(text):
            texts.present = np.array([True, False])
        return Value.of_cells(texts, codes)

    def _side(self, node: Node, is_date: bool = False) -> Side:
        return Side(self._value(node, is_date), node, self._version, self._wanted)

    def _equalities(self, node: Node, others: Sequence[Node]) -> Iterator[Floats]:
        side = self._side(node, any(other.is_date for other in others))
        return (side.equals(self._side(other)) for other in others)

    def _comparisons(self, node: Node) -> Iterator[Floats]:
        is_date = any(part.is_date for part in node.parts)
        sides = pairwise(self._side(part, is_date) for part in node.parts)
        for sign, (left, right) in zip(node.value, sides, strict=True):
            if sign in ("==", "!="):
                yield left.equals(right) if sign == "==" else _not(left.equals(right))
            else:
                yield left.ordered(_ORDERS[sign], right)


def _years(seconds: Floats) -> Floats:
    days = np.nan_to_num(seconds // DAY).astype(np.int64).astype("datetime64[D]")
    return np.where(np.isnan(seconds), np.nan, days.astype("datetime64[Y]").astype(np.int64) + 1970)


def _starts(value: Value, prefixes: Sequence[str]) -> Floats:
    """A number that was computed has no spelling, and so no start."""
    found = np.array([np.nan])
    for texts, codes in value.cells:
        found = np.where(texts.present[codes], texts.starting(prefixes)[codes], found)
    return found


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
    **{"+": np.add, "*": np.multiply, "/": np.divide},
    **{"//": np.floor_divide, "%": np.mod, "min": np.minimum, "max": np.maximum},
    **{"**": _one_by_one(math.pow), "and": _and, "or": _or},
}
