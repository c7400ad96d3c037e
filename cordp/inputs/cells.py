"""What one cell says, whatever the other cells hold."""

import datetime
import math
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from enum import IntEnum
from typing import Any

import numpy as np

from cordp_common.errors import InputError

# Python's re and Arrow's RE2 both read these two.
MISSING = (
    r"(?i:|na|n/a|n\.a\.|<na>|[+-]?nan|nat|null|none|\\n|[-–—?.]+)"
    r"|#[A-Z/0¡¿]+[!?]|#N/[ABD]|#NV"
)
EITHER_MARK = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
PADDED = r"0\d+(\.\d+)?|\d+\.\d+0"
"""A code whose zeros a number would lose."""
TRUTH = {"true": 1, "false": 0}

# \udca0 is a no-break space in a Windows code page, left undecoded.
_PLAIN = str.maketrans(
    "−－＋．，’\xa0\u202f\u2009\udca0０１２３４５６７８９",
    "--+.,'    0123456789",
    "\ufeff\u200b\u200e\u200f",
)
_MISSING = re.compile(MISSING)
_SHORT_FLOATS = np.float32, np.float16  # Their shortest decimal is the one that was typed.


def _number_pattern(mark: str, group: str) -> re.Pattern[str]:
    thousands = rf"(?!0)\d{{1,3}}(?P<group>[{group} '])\d{{3}}(?:(?P=group)\d{{3}})*"
    lakhs = rf"|(?!0)\d\d?(?:{group}\d\d)+{group}\d{{3}}" if group == "," else ""
    # 1.234e5 has a decimal point: nobody groups the digits just before an exponent.
    digits = rf"(?:\d+|(?:{thousands}{lakhs})(?![eE]))(?:[{mark}]\d*)?|[{mark}]\d+"
    return re.compile(rf"[+-]?(?:{digits})(?:[eE][+-]?\d+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


@dataclass(frozen=True)
class Notation:
    """What is known about the decimal mark before any cell is read."""

    decimal: str | None = None
    point_is_decimal: bool = False
    """True for formats such as JSON and comma-separated text, where 1.234 is never 1234."""
    comma_groups: bool = False
    """Whether 1,234 can only be 1234. Otherwise it can only be 1.234."""
    is_checked: bool = False
    """Whether the reader itself refuses a file that leaves such a cell in doubt."""


class Sign(IntEnum):
    """What a cell shows about its file's decimal mark."""

    NONE = 0
    POINT = 1
    COMMA = 2
    POINT_OR_THOUSANDS = 3
    COMMA_OR_THOUSANDS = 4
    UNREADABLE = 5


SHOWS = {".": Sign.POINT, ",": Sign.COMMA}
DOUBTS = {".": Sign.POINT_OR_THOUSANDS, ",": Sign.COMMA_OR_THOUSANDS}


def check_marks(first: Mapping[Sign, str], notation: Notation) -> None:
    """Refuse a table that leaves its decimal mark in doubt. `first` says where each sign occurs.

    The format and the header fix how a cell such as 1,234 is read. The other cells must bear that
    reading out, and can never give it another.
    """
    point, comma = first.get(Sign.POINT), first.get(Sign.COMMA)
    either = "pass --decimal . or --decimal ,"
    if point and comma:
        raise InputError(
            f"{point} reads with a decimal point but {comma} with a decimal comma; "
            f"write them alike, or {either}"
        )
    shown = "." if point else "," if comma else None
    for mark, assumed in ((".", "."), (",", "." if notation.comma_groups else ",")):
        if (doubtful := first.get(DOUBTS[mark])) and shown != assumed:
            fix = f"going by {point or comma}, pass --decimal {shown}" if shown else either
            raise InputError(f"{doubtful}: the separator may mark decimals or thousands; {fix}")


def is_blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def is_number(cell: object) -> bool:
    """Whether `cell` is a number with either decimal mark."""
    if isinstance(cell, str):
        text = _plain(cell)
        return bool(_NUMBER["."].fullmatch(text) or _NUMBER[","].fullmatch(text))
    return type(cell) in (int, float)


def is_missing_text(text: str) -> bool:
    """Whether `text` is empty or a usual stand-in for a value, such as NA, ? or #DIV/0!."""
    return _MISSING.fullmatch(_plain(text)) is not None


def is_missing(cell: object) -> bool:
    """Whether `cell` is such text, or what Python, NumPy or pandas has for no value."""
    if isinstance(cell, str):
        return is_missing_text(cell)
    if isinstance(cell, Decimal):
        return cell.is_nan()
    if isinstance(cell, float | np.floating | np.datetime64 | np.timedelta64):
        return bool(cell != cell)
    return cell is None or type(cell).__name__ in ("NAType", "NaTType", "MaskedConstant")


def read_text(cell: str, notation: Notation) -> tuple[float, Sign]:
    """The number in `cell`, or NaN. A mark that may also group thousands is read as decimal."""
    text = _plain(cell)
    marks = [mark for mark in notation.decimal or ".," if _NUMBER[mark].fullmatch(text)]
    if not marks:
        if text.lower() in TRUTH:
            return TRUTH[text.lower()], Sign.NONE
        return math.nan, Sign.NONE if _MISSING.fullmatch(text) else Sign.UNREADABLE
    if len(marks) == 1:
        mark, sign = marks[0], Sign.NONE if notation.decimal else SHOWS[marks[0]]
    elif "," in text:
        mark, sign = ",", Sign.COMMA_OR_THOUSANDS
    elif "." in text:
        mark, sign = ".", Sign.POINT if notation.point_is_decimal else Sign.POINT_OR_THOUSANDS
    else:
        mark, sign = ".", Sign.NONE
    return float(text.translate(_TO_PYTHON[mark])), sign


def number_of(text: str, decimal: str | None, thousands: str | None = None) -> float:
    """The number in a label, or NaN. The file's marks, if known, settle a text such as 1.234."""
    if not is_number(text):
        return math.nan
    value, sign = read_text(text, Notation())
    if sign == DOUBTS.get(thousands or ""):
        return float(round(value * 1000))
    if sign in DOUBTS.values():
        return value if sign == DOUBTS.get(decimal or "") else math.nan
    return value if math.isfinite(value) else math.nan


def read_value(cell: Any) -> tuple[float, Sign]:
    """The number that a value other than text holds, or NaN."""
    if is_missing(cell):
        return math.nan, Sign.NONE
    if isinstance(cell, np.timedelta64) or not isinstance(cell, numbers.Real | Decimal | np.bool_):
        return math.nan, Sign.UNREADABLE
    try:
        return float(str(cell) if isinstance(cell, _SHORT_FLOATS) else cell), Sign.NONE
    except OverflowError:
        return math.inf, Sign.NONE


def label_text(cell: object) -> str | None:
    """`cell` as a label: text as it is, and 1.0 as "1". None if it cannot be a label."""
    if isinstance(cell, str):
        return cell
    if is_missing(cell):
        return ""
    if isinstance(cell, bytes):
        return cell.decode("utf-8", "surrogateescape")
    if isinstance(cell, bool | np.bool_):
        return "true" if cell else "false"
    if isinstance(cell, float | np.floating):
        is_exact = isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**64
        return (
            str(int(cell)) if is_exact or not cell else np.format_float_positional(cell, trim="-")
        )
    if isinstance(cell, int | Decimal):
        return _decimal_text(Decimal(cell))
    if isinstance(cell, datetime.datetime):
        return cell.isoformat().removesuffix("T00:00:00")
    if isinstance(cell, np.datetime64):
        return str(np.datetime_as_string(cell, "auto"))
    return None if isinstance(cell, list | dict | set | np.ndarray | Unreadable) else str(cell)


@dataclass(frozen=True)
class Unreadable:
    """Stands for a cell whose value cannot be had, so that it cannot pass for a blank."""

    cause: str
    fix: str = "correct or empty such cells"


FAR_DATE = Unreadable("a date or time outside the years 1 to 9999")


def _decimal_text(value: Decimal) -> str:
    text = format(value, "f")
    return text.rstrip("0").removesuffix(".") if "." in text else text


def _plain(text: str) -> str:
    return (text if text.isascii() else text.translate(_PLAIN)).strip()
