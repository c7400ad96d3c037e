"""Reads a study file into a Design, or says which key is wrong and why."""

import codecs
import re
import tomllib
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

from cordp.inputs.names import name_key, quoted
from cordp.study.design import (
    INTERCEPT,
    MISSING,
    OTHER,
    Correlation,
    Design,
    Factor,
    Measure,
    Regression,
    Variable,
)
from cordp.study.fields import Field, suggestion
from cordp.study.matching import category_key
from cordp_common.errors import ConfigError, printable
from cordp_common.files import PathLike
from cordp_common.planning.budget import DELTA_RANGE, EPSILON_RANGE

VERSION = 1
DEFAULT_DELTA = 1e-6
MAX_BYTES = 1024 * 1024
MAX_COLUMNS = 1000
MAX_BINS = 1000
MAX_CATEGORIES = 10_000
MAX_LISTED = 100  # quantiles, codes for missing, regressions, or the columns of one of them

_KEYS = ("epsilon", "delta", "person", "group_by", "columns", "correlation", "regression")
_MEASURE_KEYS = ("range", "std", "bins", "quantiles", "missing", "weight")
_FACTOR_KEYS = ("categories", "missing", "weight")
_COLUMN = '{ range = [0, 120] } or { categories = ["F", "M"] }'
_NAMES = '["age", "sex"]'

Columns = Mapping[str, Variable]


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
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ConfigError(f"not valid TOML: {error}{_offending_line(text, error)}") from None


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
    if not (place := re.search(r"at line (\d+)", str(error))):
        return ""
    line = text.split("\n")[int(place[1]) - 1].strip()
    hint = "; use straight quotes" if re.search("[“”„‘’]", line) else ""
    return f": {printable(line[:100])}{hint}"


def parse(document: Any) -> Design:
    """The design that a study file, or a study's canonical text, describes."""
    root = Field(document).table("epsilon = 1.0")
    if root["version"] and (version := root["version"].whole(1, 10**6)) != VERSION:
        root["version"].refuse(f"this cordp reads version {VERSION}, not {version}; upgrade it")
    root.table("", (*_KEYS, "version"))
    columns = _columns(root["columns"])
    return Design(
        epsilon=root["epsilon"].number(*EPSILON_RANGE),
        delta=root["delta"].number(*DELTA_RANGE, default=DEFAULT_DELTA),
        person=_person(root["person"], columns),
        group_by=_group_by(root["group_by"], columns),
        columns={column.name: column for column in columns.values()},
        correlation=_correlation(root["correlation"], columns),
        regressions=_regressions(root["regression"], columns),
    )


def _columns(field: Field) -> Columns:
    """By the key of each name."""
    names = list(field.table("[columns], with age = { range = [0, 120] }").value)
    if not 1 <= len(names) <= MAX_COLUMNS:
        field.refuse(f"must have from 1 to {MAX_COLUMNS:,} columns, not {len(names):,}")
    _refuse_repeats(field, names, name_key)
    return {name_key(name): _column(name, field[name]) for name in names}


def _column(name: str, field: Field) -> Variable:
    if name in _KEYS and not isinstance(field.value, dict):
        field.refuse(f"move {name} to the top of the file, above [columns]")
    name = Field(name, field.key).name()
    if name == INTERCEPT:
        field.refuse("is the name of a regression's constant; give the column another")
    field.table(_COLUMN, dict.fromkeys(_MEASURE_KEYS + _FACTOR_KEYS))
    if bool(field["range"]) == bool(field["categories"]):
        field.refuse(f"needs either a range or categories, as in {_COLUMN}")
    return _measure(name, field) if field["range"] else _factor(name, field)


def _measure(name: str, field: Field) -> Measure:
    low, high = (end.number(-1e50, 1e50) for end in field["range"].items("[0, 120]", 2, 2))
    if low >= high:
        field["range"].refuse(f"must be [low, high] with low below high, not [{low:g}, {high:g}]")
    if high - low < max(1e-50, 1e-9 * abs(high)):
        field["range"].refuse("is too narrow to compute with; shift or rescale the column")
    return Measure(
        name=name,
        low=low,
        high=high,
        std=field["std"].flag(),
        bins=field["bins"].whole(1, MAX_BINS) if field["bins"] else None,
        quantiles=_quantiles(field["quantiles"]),
        missing=_missing(field["missing"]),
        weight=_weight(field),
    )


def _quantiles(field: Field) -> tuple[float, ...]:
    entries = field.items("[0.25, 0.5, 0.75]", 0, MAX_LISTED)
    for entry in entries:
        if type(entry.value) is not float or not 0 < entry.value < 1:
            entry.expect("numbers between 0 and 1, such as 0.5 for the median")
    return tuple(sorted({entry.value for entry in entries}))


def _missing(field: Field) -> tuple[str, ...]:
    return tuple(sorted({code.label() for code in field.items('[-99, "unknown"]', 0, MAX_LISTED)}))


def _weight(table: Field) -> float:
    return table["weight"].number(1e-3, 1e3, default=1.0)


def _factor(name: str, field: Field) -> Factor:
    for key in field.value:
        if key not in _FACTOR_KEYS:
            field[key].refuse("is for a column with a range, and this one has categories")
    listed = field["categories"]
    categories = tuple(entry.label() for entry in listed.items('["F", "M"]', 1, MAX_CATEGORIES))
    _refuse_repeats(listed, categories, category_key)
    keys, missing = set(map(category_key, categories)), _missing(field["missing"])
    for reserved in (OTHER, MISSING):
        if reserved in keys:
            listed.refuse(f"leave out {reserved!r}, which is always counted")
    for code in missing:
        if category_key(code) in keys:
            field["missing"].refuse(f"{quoted(code)} is also one of the categories")
    return Factor(name=name, categories=categories, missing=missing, weight=_weight(field))


def _person(field: Field, columns: Columns) -> str | None:
    if field and name_key(field.name()) in columns:
        field.refuse(f"{quoted(field.name())} identifies people, so it cannot be under [columns]")
    return field.name() if field else None


def _group_by(field: Field, columns: Columns) -> tuple[Factor, ...]:
    chosen = _references(field, columns, fewest=0)
    for column in chosen:
        if not isinstance(column, Factor):
            field.refuse(f"{quoted(column.name)} has a range, and groups need categories")
    return tuple(column for column in chosen if isinstance(column, Factor))


def _correlation(field: Field, columns: Columns) -> Correlation | None:
    if not field:
        return None
    field.table("one [correlation], in single brackets", ("columns", "weight"))
    chosen = _references(field["columns"], columns, fewest=2)
    measures = tuple(_as_measure(field["columns"], column) for column in chosen)
    return Correlation(columns=measures, weight=_weight(field))


def _regressions(field: Field, columns: Columns) -> tuple[Regression, ...]:
    if isinstance(field.value, dict):
        field.refuse("write [[regression]], in double brackets")
    entries = enumerate(field.items("[[regression]]", 0, MAX_LISTED), 1)
    return tuple(_regression(Field(e.value, f"regression[{n}]"), columns) for n, e in entries)


def _regression(field: Field, columns: Columns) -> Regression:
    field.table("[[regression]]", ("outcome", "predictors", "weight"))
    outcome = _as_measure(field["outcome"], _reference(field["outcome"], columns))
    predictors = _references(field["predictors"], columns, fewest=1)
    for column in predictors:
        if column is outcome:
            field["predictors"].refuse(f"{quoted(column.name)} is the outcome")
        if isinstance(column, Factor) and len(column.categories) < 2:
            field["predictors"].refuse(f"{quoted(column.name)} needs two categories or more")
    return Regression(outcome=outcome, predictors=predictors, weight=_weight(field))


def _references(field: Field, columns: Columns, fewest: int) -> tuple[Variable, ...]:
    chosen = tuple(_reference(entry, columns) for entry in field.items(_NAMES, fewest, MAX_LISTED))
    _refuse_repeats(field, [column.name for column in chosen], name_key)
    return chosen


def _reference(field: Field, columns: Columns) -> Variable:
    name = field.name()
    if name_key(name) not in columns:
        advice = suggestion(name, [column.name for column in columns.values()], "columns")
        field.refuse(f"{quoted(name)} is not under [columns]; {advice}")
    return columns[name_key(name)]


def _as_measure(field: Field, column: Variable) -> Measure:
    if not isinstance(column, Measure):
        field.refuse(f"{quoted(column.name)} has categories, and this needs a column with a range")
    return column


def _refuse_repeats(field: Field, texts: Sequence[str], key: Callable[[str], Hashable]) -> None:
    seen: dict[Hashable, str] = {}
    for text in texts:
        if key(text) in seen:
            field.refuse(f"{quoted(seen[key(text)])} and {quoted(text)} are the same; keep one")
        seen[key(text)] = text
