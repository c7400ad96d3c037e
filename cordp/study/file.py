"""A study as it is written: the file that people edit, and the canonical text that is sent.

A mistake in either is refused with its key and its cause.
"""

import itertools
import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from cordp.inputs.names import name_key, quoted
from cordp.study import crosstabs, models, products
from cordp.study.blocks import StagedBlock
from cordp.study.design import Analysis, Design
from cordp.study.expressions import Expression, NeedsVersion3
from cordp.study.fields import MAX_BYTES, MAX_LISTED, MAX_TEXT, Field, child_key
from cordp.study.matching import listed_key
from cordp.study.summaries import Summaries
from cordp.study.variables import (
    INTERCEPT,
    MISSING,
    OTHER,
    Factor,
    Measure,
    Variable,
    Variables,
    bin_names,
)
from cordp_common.errors import ConfigError, printable
from cordp_common.planning.budget import DELTA_RANGE, EPSILON_RANGE, Adjacency

VERSION = 3
DEFAULT_DELTA = 1e-6
DEFAULT_STAGES, STAGES_RANGE = 10, (4, 20)
MAX_CHARACTERS = 4 * MAX_BYTES
MAX_COLUMNS = 1000
MAX_BINS = 1000
MAX_CATEGORIES = 10_000
# Of all columns together, so that no text can keep its reader busy for long.
MAX_CODES = MAX_FORMULA_CHARACTERS = 200_000


_TABLES: Mapping[str, Callable[[Field, Variables, int], Analysis]] = {
    "regression": models.read_regression,
    "crosstab": crosstabs.read_crosstab,
    "survival": models.read_survival,
}
"""What reads each table that a file may repeat, in the vector's order. It gets the version too."""

_SETTINGS = ("epsilon", "delta", "person", "group_by", "where", "stages", "adjacency")
_KEYS = (*_SETTINGS, "columns", "correlation", *_TABLES)
_MEASURE_KEYS = ("range", "std", "bins", "quantiles", "missing", "weight", "from")
_FACTOR_KEYS = ("categories", "edges", "missing", "weight", "from")
_COLUMN_KEYS = dict.fromkeys(_MEASURE_KEYS + _FACTOR_KEYS)
_KEYS_OF_VERSION_2 = ("where", "crosstab", "survival")
_TABLE_KEYS_OF_VERSION_3 = {
    "regression": ("event_value", "exposure", "case_weights"),
    "survival": ("event_value", "entry", "competing", "strata", "case_weights"),
}
_COLUMN = '{ range = [0, 120] } or { categories = ["F", "M"] }'
_SHOWN = 80

_ExpressionReader = Callable[[Field], Expression | None]


def parse(document: Any) -> Design:
    """The design that a study file, or a study's canonical text, describes."""
    root = Field(document).table("epsilon = 1.0")
    stated = root["version"].whole(1, 10**6) if root["version"] else None
    if stated and stated > VERSION:
        root["version"].refuse(
            f"this cordp reads up to version {VERSION}, not {stated}; upgrade it"
        )
    root.table("", (*_KEYS, "version"))
    try:
        return _design(root, stated)
    except NeedsVersion3:
        if stated:
            raise
    return _design(root, 3)


def _design(root: Field, stated: int | None) -> Design:
    """Without a `stated` version, it is of version 1 if it can be, and otherwise of version 2."""
    version = stated or 2
    if version < 3:
        _refuse_keys_of_version_3(root)
    expression = partial(_expression, stated=stated)
    columns = _columns(root["columns"], expression)
    where = expression(root["where"])
    analyses = tuple(_analyses(root, columns, version))
    newer = [field for field in _newer_keys(root) if field]
    if newer and stated == 1:
        newer[0].refuse("is not part of version 1; write version = 2 at the top of the file")
    reads = (not column.source or column.source.columns for column in columns.values())
    if not (any(reads) or root["person"] or (where and where.columns)):
        root["columns"].refuse("none is read from the file; list one that is, with weight = 0")
    adjacency = _adjacency(root)
    design = Design(
        version=stated or (2 if newer else 1),
        where=where,
        stages=_stages(root["stages"]) if version >= 3 and adjacency == "row" else None,
        adjacency=adjacency,
        epsilon=root["epsilon"].number(*EPSILON_RANGE),
        delta=root["delta"].number(*DELTA_RANGE, default=DEFAULT_DELTA),
        person=_person(root["person"], columns),
        group_by=_group_by(root["group_by"], columns),
        columns={column.name: column for column in columns.values()},
        analyses=analyses,
    )
    if design.is_of_clients:
        _refuse_models_in_stages(design)
    return design


def _adjacency(root: Field) -> Adjacency:
    field = root["adjacency"]
    if not field:
        return "row"
    if field.value == "row":
        field.refuse("a study protects each row or person unless it has this key; leave it out")
    if field.value not in ("replace", "zero-out"):
        field.expect('"replace" or "zero-out"')
    if root["person"]:
        root["person"].refuse("with adjacency, each client is one person; leave this out")
    if root["stages"]:
        root["stages"].refuse("a study with adjacency has no stages; for several, give --rounds")
    return "replace" if field.value == "replace" else "zero-out"


def _refuse_models_in_stages(design: Design) -> None:
    for analysis in design.analyses:
        if any(isinstance(part.block, StagedBlock) for part in analysis.parts(design)):
            keys = (
                "family"
                if analysis.table == "regression"
                else "predictors, strata and case_weights"
            )
            raise ConfigError(
                f"{analysis.key}: is fitted in stages, and a study with adjacency has none; "
                f"leave out its {keys} for what one round can give"
            )


def _stages(field: Field) -> int:
    return field.whole(*STAGES_RANGE) if field else DEFAULT_STAGES


def _refuse_keys_of_version_3(root: Field) -> None:
    """This comes before any other check, since version 3 may allow what that one would refuse."""
    for key in ("stages", "adjacency"):
        if root[key]:
            raise NeedsVersion3(key)
    columns = root["columns"].value if isinstance(root["columns"].value, dict) else {}
    names = {name_key(name[:MAX_TEXT]) for name in itertools.islice(columns, MAX_COLUMNS)}
    for table, keys in _TABLE_KEYS_OF_VERSION_3.items():
        for number, entry in enumerate(_entries(root[table], dict), 1):
            field = Field(entry, f"{table}[{number}]")
            for key in keys:
                if field[key]:
                    raise NeedsVersion3(field[key].key)
            for name in _entries(field["predictors"], str):
                if ":" in name and name_key(name[:MAX_TEXT]) not in names:
                    raise NeedsVersion3(f"{field['predictors'].key}: the product {quoted(name)}")


def _entries(field: Field, kind: type) -> list[Any]:
    """Those of this type in a list that has not been checked yet."""
    values = field.value if isinstance(field.value, list) else []
    return [value for value in values[:MAX_LISTED] if isinstance(value, kind)]


def _newer_keys(root: Field) -> Iterator[Field]:
    """The keys that version 1 lacks, if the file has them. Its tables are known to be valid."""
    yield from (root[key] for key in _KEYS_OF_VERSION_2 if root[key].value)
    for column in map(root["columns"].__getitem__, root["columns"].value):
        yield from (column["from"], column["edges"])
        if column["weight"].value == 0:
            yield column["weight"]
        if _is_recoded(column["categories"]):
            yield column["categories"]
    for number, model in enumerate(root["regression"].value or (), 1):
        yield Field(model, f"regression[{number}]")["family"]


def _expression(field: Field, stated: int | None) -> Expression | None:
    """A test that reads no column is refused, unless the study states the version that took it."""
    if not field:
        return None
    if not isinstance(field.value, str):
        field.expect('an expression in quotes, such as "age >= 50" or "kg / m ** 2"')
    try:
        return Expression.parse(field.value, stated or 2, needs_column=not stated)
    except NeedsVersion3 as error:
        raise NeedsVersion3(f"{field.key}: {error.what}") from None
    except ConfigError as error:
        field.refuse(str(error))


def _analyses(root: Field, columns: Variables, version: int) -> Iterator[Analysis]:
    yield Summaries(key="columns")
    if root["correlation"]:
        yield products.read_correlation(root["correlation"], columns)
    for name, read in _TABLES.items():
        if isinstance(root[name].value, dict):
            root[name].refuse(f"write [[{name}]], in double brackets")
        for number, entry in enumerate(root[name].items(f"[[{name}]]", 0, MAX_LISTED), 1):
            yield read(
                Field(entry.value, f"{name}[{number}]").table(f"[[{name}]]"), columns, version
            )


def _columns(field: Field, expression: _ExpressionReader) -> Variables:
    """By the key of each name."""
    names = list(field.table("[columns], with age = { range = [0, 120] }").value)
    if not 1 <= len(names) <= MAX_COLUMNS:
        field.refuse(f"must have from 1 to {MAX_COLUMNS:,} columns, not {len(names):,}")
    for name in names:
        Field(name, field[name].key).name()
    field.refuse_repeats(names, name_key)
    columns, codes, characters = {}, 0, 0
    for name in names:
        column = columns[name_key(name)] = _column(name, field[name], expression)
        codes += len(column.missing)
        if isinstance(column, Factor):
            codes += sum(map(len, column.codes)) or len(column.categories)
        characters += len(column.source.text) if column.source else 0
        if codes > MAX_CODES:
            field.refuse(f"may have {MAX_CODES:,} categories and codes in all")
        if characters > MAX_FORMULA_CHARACTERS:
            field.refuse(f"may have {MAX_FORMULA_CHARACTERS:,} characters of expressions in all")
    return columns


def _column(name: str, field: Field, expression: _ExpressionReader) -> Variable:
    if name in _KEYS and not isinstance(field.value, dict):
        field.refuse(f"move {name} to the top of the file, above [columns]")
    name = Field(name, field.key).name()
    if name == INTERCEPT:
        field.refuse("is the name of a regression's constant; give the column another")
    if (dotted := _dotted_name(name, field.table(_COLUMN))) != name:
        field.refuse(
            f'a name with a dot goes in quotes, as in "{printable(dotted[:_SHOWN])}" = {{ ... }}; '
            "without them, TOML reads a table within a table"
        )
    field.table(_COLUMN, _COLUMN_KEYS)
    if sum(bool(field[key]) for key in ("range", "categories", "edges")) != 1:
        field.refuse(f"needs either a range or categories, as in {_COLUMN}, or else edges")
    column = _measure(name, field) if field["range"] else _factor(name, field)
    return replace(column, source=expression(field["from"]))


def _dotted_name(name: str, column: Field) -> str:
    """The whole of a name such as `sample.yr`, which TOML takes apart unless it is in quotes."""
    for key, value in column.value.items():
        if isinstance(value, dict) and key != "categories" and len(name) < MAX_TEXT:
            return _dotted_name(f"{name}.{key}", column[key])
    return name


def _weight(column: Field) -> float:
    """0 is for a column that only serves the tables and models."""
    is_zero = type(column["weight"].value) in (int, float) and column["weight"].value == 0
    return 0.0 if is_zero else column.weight()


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


def _factor(name: str, field: Field) -> Factor:
    for key in field.value:
        if key not in _FACTOR_KEYS:
            field[key].refuse("is for a column with a range, and this one has categories")
    listed, edges = field["categories"], _edges(field["edges"])
    codes: tuple[tuple[str, ...], ...] = ()
    if edges:
        categories = tuple(bin_names(Field(edge).label() for edge in edges))
    elif _is_recoded(listed):
        categories, codes = _recoded(listed)
    else:
        categories = tuple(each.label() for each in listed.items('["F", "M"]', 1, MAX_CATEGORIES))
    cells = [*itertools.chain(*codes)] or categories
    names = listed.refuse_repeats(categories, listed_key)
    keys = listed.refuse_repeats(cells, listed_key) if codes else names
    missing = _missing(field["missing"])
    for reserved in (OTHER, MISSING):
        if listed_key(reserved) in names:
            listed.refuse(f"leave out {reserved!r}, which is always counted")
    for code in missing:
        if listed_key(code) in keys:
            field["missing"].refuse(f"{quoted(code)} is also one of the categories")
    return Factor(
        name=name,
        categories=categories,
        missing=missing,
        weight=_weight(field),
        edges=edges,
        codes=codes,
    )


def _edges(field: Field) -> tuple[float, ...]:
    entries = field.items("[50, 65, 80]", 2, MAX_BINS + 1) if field else []
    edges = tuple(entry.number(-1e50, 1e50) for entry in entries)
    for low, high in itertools.pairwise(edges):
        if low >= high:
            field.refuse(f"must rise from each to the next, but {high:g} follows {low:g}")
    return edges


def _is_recoded(categories: Field) -> bool:
    value = categories.value
    return isinstance(value[0] if isinstance(value, list) and value else value, dict)


def _recoded(field: Field) -> tuple[tuple[str, ...], tuple[tuple[str, ...], ...]]:
    """The categories' names and their codes.

    The canonical text sorts keys, so it has a list with a table for each, to keep their order.
    """
    example = "{ early = [1, 2], late = [3, 4] }"
    tables = [field] if isinstance(field.value, dict) else field.items(example, 1, MAX_CATEGORIES)
    names, codes, count = [], [], 0
    too_many = f"must have from 1 to {MAX_CATEGORIES:,} codes, such as {example}"
    for table in tables:
        for name, value in table.table(example).value.items():
            own = Field(value if isinstance(value, list) else [value], table[name].key)
            names.append(Field(name, own.key).label())
            entries = own.items("[1, 2]", 1, MAX_CATEGORIES)
            codes.append(tuple(sorted({entry.label() for entry in entries})))
            if (count := count + len(codes[-1])) > MAX_CATEGORIES:
                field.refuse(too_many)
    if not count:
        field.refuse(too_many)
    return tuple(names), tuple(codes)


def _person(field: Field, columns: Variables) -> str | None:
    if field and name_key(field.name()) in columns:
        field.refuse(f"{quoted(field.name())} identifies people, so it cannot be under [columns]")
    return field.name() if field else None


def _group_by(field: Field, columns: Variables) -> tuple[Factor, ...]:
    chosen = field.columns(columns, fewest=0)
    for column in chosen:
        if not isinstance(column, Factor):
            field.refuse(f"{quoted(column.name)} has a range, and groups need categories")
    return tuple(column for column in chosen if isinstance(column, Factor))


def to_text(design: Design) -> str:
    """The study file's keys, sorted and with every default written out, in ASCII."""
    return json.dumps(_document(design), sort_keys=True, separators=(",", ":"))


def from_text(text: str) -> Design:
    """The design in a canonical text, which is checked as a study file is."""
    if len(text) > MAX_CHARACTERS:
        raise ConfigError(f"a study has at most {MAX_CHARACTERS:,} characters")
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        raise ConfigError("the study's text is not valid JSON") from None
    if not isinstance(document, dict) or "version" not in document:
        raise ConfigError("the study's text has no version")
    return parse(document)


def difference(ours: Design, theirs: Design) -> str | None:
    """The first key at which two designs differ, with both values."""
    first = _difference("adjacency", ours.adjacency, theirs.adjacency)
    return first or _difference("", _document(ours), _document(theirs))


def _difference(key: str, ours: Any, theirs: Any) -> str | None:
    if ours == theirs:
        return None
    if isinstance(ours, dict) and isinstance(theirs, dict):
        name = next(name for name in ours | theirs if ours.get(name) != theirs.get(name))
        return _difference(child_key(key, name), ours.get(name), theirs.get(name))
    if isinstance(ours, list) and isinstance(theirs, list) and _is_long(ours, theirs):
        pairs = enumerate(zip([*ours, None], [*theirs, None], strict=False), 1)
        number, pair = next((number, pair) for number, pair in pairs if pair[0] != pair[1])
        return _difference(f"{key}[{number}]", *pair)
    return f"{key} is {_shown(ours)} here, but {_shown(theirs)} there"


def _is_long(*lists: list[Any]) -> bool:
    return any(len(str(each)) > _SHOWN or dict in map(type, each) for each in lists)


def _shown(value: Any) -> str:
    if value is None or isinstance(value, dict):
        return "absent" if value is None else "present"
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= _SHOWN else text[:_SHOWN] + "..."


def _document(design: Design) -> dict[str, Any]:
    document = {
        "version": design.version,
        "where": design.where and design.where.text,
        "epsilon": design.epsilon,
        "delta": design.delta,
        "person": design.person,
        "group_by": [factor.name for factor in design.group_by],
        "columns": {name: _column_document(column) for name, column in design.columns.items()},
        "correlation": design.correlation and design.correlation.document(),
    } | {name: [each.document() for each in design.tables(name)] for name in _TABLES}
    if design.version >= 3:
        document["stages"] = design.stages
    if design.is_of_clients:
        document["adjacency"] = design.adjacency
    if design.version == 1:
        return {key: value for key, value in document.items() if key not in _KEYS_OF_VERSION_2}
    return document


def _column_document(column: Variable) -> dict[str, Any]:
    shared: dict[str, Any] = {"missing": list(column.missing), "weight": column.weight}
    if column.source:
        shared["from"] = column.source.text
    if isinstance(column, Factor) and column.edges:
        return {"edges": list(column.edges)} | shared
    if isinstance(column, Factor) and column.codes:
        pairs = zip(column.categories, column.codes, strict=True)
        return {"categories": [{name: list(codes)} for name, codes in pairs]} | shared
    if isinstance(column, Factor):
        return {"categories": list(column.categories)} | shared
    return {
        "range": [column.low, column.high],
        "std": column.std,
        "bins": column.bins,
        "quantiles": list(column.quantiles),
    } | shared
