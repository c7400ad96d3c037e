"""Read cells as numbers, with the decimal mark that the file itself shows."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cordp.inputs.names import quoted
from cordp_common.arrays import Floats
from cordp_common.errors import InputError

Locator = Callable[[int], str]
"""Names the row and column of the cell at an index."""

# \udca0 is a no-break space in a Windows code page, left undecoded.
_PLAIN = str.maketrans("−－＋．，’\xa0\u202f\u2009\udca0", "--+.,'    ", "\ufeff\u200b\u200e\u200f")
_EITHER_MARK = re.compile(r"[+-]?(?!0)\d{1,3}[.,]\d{3}")
_MISSING = re.compile(r"NA|NULL|None|(?i:n/a|null|[+-]?(nan|inf|infinity))|#[A-Z/0]+[!?]?|[-–—?.]+")
_DECIMAL_FIX = "pass --decimal . or --decimal ,"


def _number_pattern(mark: str, group: str) -> re.Pattern[str]:
    thousands = rf"(?!0)\d{{1,3}}(?P<group>[{group} '])\d{{3}}(?:(?P=group)\d{{3}})*"
    lakhs = rf"|(?!0)\d\d?(?:{group}\d\d)+{group}\d{{3}}" if group == "," else ""
    digits = rf"(?:\d+|{thousands}{lakhs})(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[+-]?(?:{digits})(?:[eE][+-]?\d+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


@dataclass(frozen=True)
class Notation:
    """What is known about the decimal mark before any cell is read."""

    decimal: str | None = None
    point_is_decimal: bool = False
    """True for formats such as JSON and comma-separated text, where 1.234 is never 1234."""


def is_blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def is_number(cell: object) -> bool:
    """Whether `cell` is a number with either decimal mark."""
    if isinstance(cell, str):
        text = _plain(cell)
        return bool(_NUMBER["."].fullmatch(text) or _NUMBER[","].fullmatch(text))
    return type(cell) in (int, float)


def is_missing(cell: object) -> bool:
    """Whether `cell` is a usual stand-in for a number, such as NaN, n/a or #DIV/0!."""
    return isinstance(cell, str) and _MISSING.fullmatch(cell.strip()) is not None


def to_numbers(cells: Sequence[object], notation: Notation, locate: Locator) -> Floats:
    """Every cell as a finite number, or an InputError about the first that is not one."""
    values = _read_uniform(cells, notation)
    if values is None:
        mark = notation.decimal or _decimal_mark(cells, notation, locate)
        values = np.array([_read(cell, mark, index, locate) for index, cell in enumerate(cells)])
    check_finite(values, locate)
    return values


def check_finite(values: Floats, locate: Locator) -> None:
    finite = np.isfinite(values)
    if not finite.all():
        index = int(finite.argmin())
        kind = "NaN" if math.isnan(values.flat[index]) else "infinite"
        raise InputError(f"{locate(index)}: the value is {kind}; give a number or remove the row")


def _plain(text: str) -> str:
    return (text if text.isascii() else text.translate(_PLAIN)).strip()


def _read_uniform(cells: Sequence[Any], notation: Notation) -> Floats | None:
    """The fast path: stored numbers, or text with one sure decimal mark and no grouping."""
    kinds = set(map(type, cells))
    try:
        if kinds <= {int, float}:
            return np.array(cells, dtype=np.float64)
        if kinds == {str} and (texts := _python_spelling(cells, notation)):
            return np.fromiter(map(float, texts), np.float64, len(texts))
    except (ValueError, OverflowError):
        pass  # Reading cell by cell finds the one at fault.
    return None


def _python_spelling(texts: Sequence[str], notation: Notation) -> Sequence[str] | None:
    joined = "".join(texts)
    marks = [mark for mark in _NUMBER if mark in joined]
    if len(marks) > 1 or "_" in joined:  # float() takes 1_0 for 10
        return None
    if not marks:
        return texts
    mark = marks[0]
    if notation.decimal:
        sure = mark == notation.decimal
    else:
        sure = any(_shown_mark(text, notation) == mark for text in texts if mark in text)
    if not sure:
        return None
    return texts if mark == "." else [text.replace(",", ".") for text in texts]


def _shown_mark(cell: str, notation: Notation) -> str | None:
    """The one decimal mark with which `cell` is a number, if there is just one."""
    text = _plain(cell)
    marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
    if len(marks) == 1 or (marks and notation.point_is_decimal and "." in text):
        return marks[0]
    return None


def _decimal_mark(cells: Sequence[object], notation: Notation, locate: Locator) -> str:
    shown: dict[str, int] = {}
    doubtful = None
    for index, cell in enumerate(cells):
        if not isinstance(cell, str) or cell.isdigit():
            continue
        if mark := _shown_mark(cell, notation):
            shown.setdefault(mark, index)
        elif doubtful is None and _EITHER_MARK.fullmatch(_plain(cell)):
            doubtful = index
    if len(shown) > 1:
        raise InputError(
            f"{locate(shown['.'])} reads with a decimal point but {locate(shown[','])} with a "
            f"decimal comma; write them alike, or {_DECIMAL_FIX}"
        )
    if not shown and doubtful is not None:
        raise InputError(
            f"{locate(doubtful)}: the separator may mark decimals or thousands; {_DECIMAL_FIX}"
        )
    return next(iter(shown), ".")


def _read(cell: object, mark: str, index: int, locate: Locator) -> float:
    if type(cell) is float:
        return cell
    text = _plain(str(cell))
    if _NUMBER[mark].fullmatch(text):
        return float(text.translate(_TO_PYTHON[mark]))
    raise InputError(f"{locate(index)}: {_complaint(cell, mark)}")


def _complaint(cell: object, mark: str) -> str:
    if is_blank(cell):
        return "the cell is empty; give a number or remove the row"
    if is_number(cell):
        return f"the number does not fit --decimal {mark}"
    if isinstance(cell, list | dict):
        return "a list or object is not a number; choose the numeric columns with --columns"
    if is_missing(cell):
        return f"{quoted(str(cell))} is not a finite number; give one or remove the row"
    return (
        f"{quoted(str(cell))} is not a number; correct it, "
        "or choose the numeric columns with --columns"
    )
