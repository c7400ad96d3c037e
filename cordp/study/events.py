"""Which value of a column is the event, in a survival table or a logistic model."""

from dataclasses import dataclass

import numpy as np

from cordp.inputs.names import quoted, suggestion
from cordp.study.fields import Field
from cordp.study.matching import listed_key
from cordp.study.variables import Factor, Mask, Measure, Rows, Variable
from cordp_common.arrays import Floats

_PLAIN_PAIRS = ({"0", "1"}, {"false", "true"})


@dataclass(frozen=True)
class Event:
    """One category of a column. In a column with a range, it is "1" or "0"."""

    column: Variable
    value: str

    @property
    def name(self) -> str:
        return f"{self.column.name}={self.value}"

    @property
    def code(self) -> int:
        """What a row with the event holds: the category's place, or the number."""
        if isinstance(self.column, Factor):
            return self.column.categories.index(self.value)
        return int(self.value)

    @property
    def is_evident(self) -> bool:
        """Whether nobody could take another value for the event."""
        return is_zero_and_one(self.column) and self.value.casefold() in ("1", "true")

    def happened(self, rows: Rows) -> Mask:
        return np.asarray(self.shares(rows) == 1)

    def shares(self, rows: Rows) -> Floats:
        """1 for the event and 0 for none. The range [0, 1] may hold shares in between."""
        column = self.column
        if isinstance(column, Factor):
            return np.asarray(rows.levels[column.name] == self.code, np.float64)
        numbers = np.clip(rows.numbers[column.name], column.low, column.high)
        return numbers if self.code else 1 - numbers


def is_zero_and_one(column: Variable) -> bool:
    """Whether the column is declared as 0 and 1, or as false and true."""
    if isinstance(column, Measure):
        return (column.low, column.high) == (0, 1)
    return {category.casefold() for category in column.categories} in _PLAIN_PAIRS


def one_of(column: Variable) -> str | None:
    """The column's value that is 1 or true, if it has one."""
    if isinstance(column, Measure):
        return "1" if column.low < 1 <= column.high else None
    return next((name for name in column.categories if name.casefold() in ("1", "true")), None)


def read_event(
    table: Field, key: str, column: Variable, version: int, implied: str | None
) -> Event:
    """The event in the `column` that the table names under `key`.

    Before version 3 a table cannot say which value that is, and it is the `implied` one.
    """
    stated = table["event_value"]
    if version >= 3:
        implied = one_of(column) if is_zero_and_one(column) else None
    if isinstance(column, Measure) and implied is None:
        table[key].refuse(
            f"{quoted(column.name)} has the range [{column.low:g}, {column.high:g}], which does "
            "not say what the event is; list its codes instead, as in categories = [1, 2], and "
            f"name the event, as in event_value = 2{_upgrade(version)}"
        )
    if stated:
        return Event(column, read_value(stated, column))
    if implied is None:
        table[key].refuse(
            f"say which category of {quoted(column.name)} is the event, with "
            f"event_value{_upgrade(version)}"
        )
    return Event(column, implied)


def read_value(field: Field, column: Variable) -> str:
    """The value of the column that this field names, spelled as the column lists it."""
    values = column.categories if isinstance(column, Factor) else ("0", "1")
    label = field.label()
    for value in values:
        if listed_key(value) == listed_key(label):
            return value
    advice = suggestion(label, values, "values")
    field.refuse(f"{quoted(column.name)} has no value {quoted(label)}; {advice}")


def _upgrade(version: int) -> str:
    return ", under version = 3" if version < 3 else ""
