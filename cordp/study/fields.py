"""A study file's TOML, and typed access to its values. An error gives the key and the cause."""

import codecs
import math
import re
import tomllib
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Any, NoReturn

from cordp.inputs.cells import is_number
from cordp.inputs.names import name_key, quoted, suggestion
from cordp.study.variables import Factor, Measure, Variable, Variables
from cordp_common.errors import ConfigError, printable
from cordp_common.files import PathLike

MAX_BYTES = 1024 * 1024
MAX_TEXT = 500
MAX_LISTED = 100  # quantiles, codes for missing, tables of one name, or the columns of one of them
_MAX_KEY_PARTS = 8
_BARE_KEY = re.compile(r"[\w-]{1,60}")
# One that is never closed runs to the end of its line or of the file, so each is read just once.
_TEXT_OR_COMMENT = re.compile(
    r'''"""(?:[^"\\]|\\.?|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\[^\n])*+"?|'''
    r"""'''(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+""",
    re.DOTALL,
)
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{_MAX_KEY_PARTS}}}")
_CASE_WEIGHTS = (
    "to weight each row by a column, write case_weights in a model with a family or with adjusted "
    "hazard ratios, under version = 3; weight is a share of the budget"
)
# What other programs call it.
_OTHER_NAMES = {
    **dict.fromkeys(("weights", "case_weight", "sample_weight", "weights_col"), _CASE_WEIGHTS),
    **dict.fromkeys(
        ("start", "tstart", "entry_col"), "a survival table takes the start of a spell as entry"
    ),
    "offset": "a Poisson model takes exposure, a column whose logarithm is the offset",
}


class Field:
    """A value, and the key under which the file has it."""

    def __init__(self, value: Any, key: str = "") -> None:
        self.value, self.key = value, key

    def refuse(self, cause: str) -> NoReturn:
        raise ConfigError(f"{self.key}: {cause}" if self.key else cause)

    def expect(self, what: str) -> NoReturn:
        if self.value is None:
            self.refuse(f"is missing; it must be {what}")
        self.refuse(f"must be {what}, not {shown(self.value)}")

    def __bool__(self) -> bool:
        """Whether the file has this key."""
        return self.value is not None

    def __getitem__(self, name: str) -> "Field":
        return Field(self.value.get(name), child_key(self.key, name))

    def table(self, example: str, keys: Collection[str] | None = None) -> "Field":
        """Checks that this is a table, with no key outside `keys`."""
        if not isinstance(self.value, dict):
            self.expect(f"a table such as {example}")
        for name in self.value:
            if keys is not None and name not in keys:
                advice = _OTHER_NAMES.get(name) if isinstance(self[name].value, str) else None
                self[name].refuse(f"unknown key; {advice or suggestion(name, keys, 'keys here')}")
        return self

    def items(self, example: str, fewest: int, most: int) -> list["Field"]:
        """The entries of a list. A key that is left out is an empty list."""
        values = [] if self.value is None and not fewest else self.value
        if not isinstance(values, list):
            self.expect(f"a list such as {example}")
        if not fewest <= len(values) <= most:
            span = f"{most}" if fewest == most else f"from {fewest} to {most:,}"
            self.refuse(f"must have {span} entries, such as {example}, not {len(values):,}")
        return [Field(value, self.key) for value in values]

    def number(self, low: float, high: float, default: float | None = None) -> float:
        if self.value is None and default is not None:
            return default
        if type(self.value) not in (int, float) or not low <= self.value <= high:
            self.expect(f"a number from {low:g} to {high:g}")
        return float(self.value) + 0.0  # −0 becomes 0

    def whole(self, low: int, high: int) -> int:
        if type(self.value) not in (int, float) or not low <= self.value <= high or self.value % 1:
            self.expect(f"a whole number from {low:,} to {high:,}")
        return int(self.value)

    def flag(self) -> bool:
        if self.value is not None and not isinstance(self.value, bool):
            self.expect("true or false")
        return bool(self.value)

    def name(self) -> str:
        """The name of a column."""
        if not isinstance(self.value, str) or not name_key(self.label()):
            self.expect("a column's name in quotes")
        return self.label()

    def label(self) -> str:
        """A category or a code for missing, as text. 1.0 is "1"."""
        value = self.value
        if isinstance(value, bool):
            return str(value).lower()
        if isinstance(value, int | float) and abs(value) < 1e100:
            return str(int(value)) if value == math.floor(value) else repr(value)
        if not isinstance(value, str):
            self.expect("text in quotes or a finite number")
        if len(value) > MAX_TEXT or re.search("[\ud800-\udfff]", value):
            self.expect(f"Unicode text of at most {MAX_TEXT} characters")
        return value.strip()

    def weight(self) -> float:
        """This table's share of the budget, beside the others'."""
        if isinstance(text := self["weight"].value, str) and not is_number(text[:MAX_TEXT]):
            self["weight"].refuse(f"must be a number, not {shown(text)}; {_CASE_WEIGHTS}")
        return self["weight"].number(1e-3, 1e3, default=1.0)

    def factor(self, columns: Variables) -> Factor:
        """The column with two categories or more that this value names."""
        column = self.column(columns)
        if not isinstance(column, Factor):
            self.refuse(
                f"{quoted(column.name)} has a range, and this needs categories; add a column "
                "that cuts it into bands, with `from` and `edges`"
            )
        if len(column.categories) < 2:
            self.refuse(f"{quoted(column.name)} needs two categories or more")
        return column

    def column(self, columns: Variables) -> Variable:
        """The column that this value names."""
        name = self.name()
        if name_key(name) not in columns:
            advice = suggestion(name, [column.name for column in columns.values()], "columns")
            parts = [part.strip() for part in name.split("*")]
            if all(name_key(part) in columns for part in parts):
                advice = f"a model's product is written {quoted(':'.join(parts))}, beside its parts"
            self.refuse(f"{quoted(name)} is not under [columns]; {advice}")
        return columns[name_key(name)]

    def columns(self, columns: Variables, fewest: int) -> tuple[Variable, ...]:
        """The different columns that this list names."""
        entries = self.items('["age", "sex"]', fewest, MAX_LISTED)
        chosen = tuple(entry.column(columns) for entry in entries)
        self.refuse_repeats([column.name for column in chosen], name_key)
        return chosen

    def measure(self, columns: Variables) -> Measure:
        """The column with a range that this value names."""
        return self.as_measure(self.column(columns))

    def as_measure(self, column: Variable) -> Measure:
        if not isinstance(column, Measure):
            self.refuse(
                f"{quoted(column.name)} has categories, and this needs a column with a range"
            )
        return column

    def predictors(self, columns: Variables, outcome: Variable) -> tuple[Variable, ...]:
        """The columns that this list names to explain `outcome`."""
        chosen = self.columns(columns, fewest=1)
        for column in chosen:
            if column is outcome:
                self.refuse(f"{quoted(column.name)} is the outcome")
            if isinstance(column, Factor) and len(column.categories) < 2:
                self.refuse(f"{quoted(column.name)} needs two categories or more")
        return chosen

    def refuse_repeats(
        self, texts: Sequence[str], key: Callable[[str], Hashable]
    ) -> Collection[Hashable]:
        """Gives the texts' keys, of which no two may be the same."""
        seen: dict[Hashable, str] = {}
        for text in texts:
            if (own := key(text)) in seen:
                self.refuse(f"{quoted(seen[own])} and {quoted(text)} are the same; keep one")
            seen[own] = text
        return seen.keys()


def child_key(parent: str, name: str) -> str:
    part = name if _BARE_KEY.fullmatch(name) else quoted(name)
    return f"{parent}.{part}" if parent else part


def shown(value: Any) -> str:
    """The start of a file's value, for a one-line message."""
    if isinstance(value, str):
        return f"the text {quoted(value)}"
    if isinstance(value, dict | list):
        return "a table" if isinstance(value, dict) else "a list"
    if isinstance(value, int) and abs(value) > 1e30:
        return "a number so large"
    return str(value).lower()


def read_document(path: PathLike) -> dict[str, Any]:
    """The file's TOML, in any encoding that an editor saves by default."""
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"cannot read the study file: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise ConfigError(f"a study file has at most {MAX_BYTES:,} bytes; is this the data?")
    text = re.sub("\r\n?", "\n", _decoded(data)).lstrip("\ufeff")
    if _LONG_KEY.search(_TEXT_OR_COMMENT.sub("_", text)):  # tomllib's work is their square
        raise ConfigError(f"a key has over {_MAX_KEY_PARTS} parts joined by dots; is this a study?")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        cause = printable(str(error)[:MAX_TEXT])
        raise ConfigError(f"not valid TOML: {cause}{_offending_line(text, error)}") from None


def _decoded(data: bytes) -> str:
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for encoding in ("utf-16",) if is_wide else ("utf-8", "cp1252"):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise ConfigError("not a text file; save the study as TOML in UTF-8")


def _offending_line(text: str, error: Exception) -> str:
    if not (place := re.search(r"\(at line (\d+), column \d+\)$", str(error))):
        return ""
    line = text.split("\n")[int(place[1]) - 1].strip()
    hint = "; use straight quotes" if re.search("[“”„‘’]", line) else ""
    return f": {printable(line[:100])}{hint}"
