"""A study for a network: the columns that it inherits, and the rules that it must keep."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from cordp.inputs.names import name_key, quoted, suggestion
from cordp.network.constants import check_constants
from cordp.network.file import NetworkFile
from cordp.study import Study
from cordp.study import file as study_file
from cordp.study.expressions import Expression
from cordp.study.fields import MAX_LISTED, MAX_TEXT, Field, child_key, read_document
from cordp_common.errors import ConfigError, printable
from cordp_common.files import PathLike

STUDY_VERSION = 3

_TABLES = ("correlation", "regression", "crosstab", "survival")
_NAMING_KEYS = (
    *("columns", "outcome", "predictors", "exposure", "case_weights"),
    *("time", "entry", "event", "by", "strata"),
)
_KINDS = ("range", "categories", "edges")
_ONLY_WITH_A_RANGE = ("std", "bins", "quantiles")


def load(network: NetworkFile, path: PathLike) -> Study:
    """The study in a file, completed from the network's. Raises ConfigError."""
    try:
        return complete(network, read_document(path))
    except ConfigError as error:
        raise ConfigError(f"{printable(os.fspath(path))}: {error}") from None


def complete(network: NetworkFile, document: Any) -> Study:
    """The study as it will run, given the keys of its file. Raises ConfigError."""
    root = Field(document).table("epsilon = 1.0")
    for key in ("person", "adjacency"):
        if root[key]:
            root[key].refuse("the network file says whom a study protects, so leave this out")
    if root["version"] and root["version"].whole(1, 10**6) < STUDY_VERSION:
        root["version"].refuse(f"a network runs studies of version {STUDY_VERSION}; write that")
    offered = {name_key(name): name for name in network.columns}
    listed = root["columns"].table("[columns], with age = {}").value if root["columns"] else {}
    columns = {name: _inherited(network, name, root["columns"][name]) for name in listed}
    known = {name_key(name) for name in columns}

    def add(name: str) -> None:
        known.add(name_key(name))
        columns[name] = {**network.columns[name], "weight": 0}

    for key, name in _named_by_tables(root):
        if name_key(name) not in known and (":" not in name or name_key(name) in offered):
            add(_variable(network, key, name, also=list(listed)))
    if not columns:
        root.refuse("the study asks for nothing; list a column under [columns], or add a table")
    # An expression knows a column's codes for missing only if the study has that column.
    for name in list(_read_by_expressions(root)):
        if name_key(name) not in known and offered.get(name_key(name)) in network.variables:
            add(offered[name_key(name)])
    whole = {"version": STUDY_VERSION, **document, "columns": columns, "person": network.person}
    whole["version"] = whole["version"] or STUDY_VERSION
    study = Study(study_file.parse(whole))
    check(network, study)
    check_constants(network, study.design)
    return study


def check(network: NetworkFile, study: Study) -> None:
    """Raises ConfigError unless the study has the network's unit, and reads only its columns."""
    design = study.design
    if design.version != STUDY_VERSION:
        raise ConfigError(
            f"a network runs studies of version {STUDY_VERSION}, not {design.version}"
        )
    if design.is_of_clients:
        raise ConfigError("adjacency: a network's sites hold many people, so a study has none")
    if design.person != network.person:
        raise ConfigError("person: the study's differs from the network's")
    formulas = {"where": design.where}
    for name, column in design.columns.items():
        key = child_key("columns", name)
        formulas[child_key(key, "from")] = column.source
        if column.source is None:
            _variable(network, key, name)
    for key, formula in formulas.items():
        for name in formula.columns if formula else ():
            _column(network, key, name)


def _column(network: NetworkFile, key: str, name: str, also: list[str] | None = None) -> str:
    """The network's spelling of a column that a study names under `key`."""
    if network.person is not None and name_key(name) == name_key(network.person):
        raise ConfigError(f"{key}: {quoted(name)} identifies people, so no study can read it")
    for offered in network.columns:
        if name_key(offered) == name_key(name):
            return offered
    advice = suggestion(name, [*network.columns, *(also or ())], "columns")
    raise ConfigError(f"{key}: the network has no column {quoted(name)}; {advice}")


def _variable(network: NetworkFile, key: str, name: str, also: list[str] | None = None) -> str:
    """As `_column`, for one that is used as it stands."""
    name = _column(network, key, name, also)
    if name in network.types:
        raise ConfigError(
            f"{key}: {quoted(name)} is of type {network.types[name]}, which only an expression "
            "can read; derive a column of another name from it, with `from`"
        )
    return name


def _inherited(network: NetworkFile, name: Any, column: Field) -> Any:
    """A listed column's keys over the network's. What is not a table is left to the parser."""
    own = column.value
    if not isinstance(own, dict):
        return own
    name = Field(name, column.key).name()
    if "from" not in own and not any(isinstance(own[key], dict) for key in own.keys() - {*_KINDS}):
        _variable(network, column.key, name)
    matches = (each for each in network.variables if name_key(each) == name_key(name))
    theirs: Mapping[str, Any] = network.columns.get(next(matches, ""), {})
    dropped: tuple[str, ...] = ()
    if own.keys() & _KINDS:
        dropped = _KINDS if "range" in own else (*_KINDS, *_ONLY_WITH_A_RANGE)
    return {key: value for key, value in theirs.items() if key not in dropped} | own


def _named_by_tables(root: Field) -> Iterator[tuple[str, str]]:
    """Each name with its key. The parser refuses whatever has the wrong shape to be found here."""
    places = [root["group_by"]]
    for table in _TABLES:
        is_repeated = isinstance(root[table].value, list)
        for number, entry in enumerate(_entries(root[table], dict), 1):
            field = Field(entry, f"{table}[{number}]" if is_repeated else table)
            places += [field[key] for key in _NAMING_KEYS]
    for place in places:
        yield from ((place.key, name[:MAX_TEXT]) for name in _entries(place, str))


def _read_by_expressions(root: Field) -> Iterator[str]:
    columns = (root["columns"].value or {}).values()
    texts = [root["where"].value, *(each.get("from") for each in columns if isinstance(each, dict))]
    for text in texts:
        if isinstance(text, str):
            with suppress(ConfigError):  # the parser reports it, with its key
                yield from Expression.parse(text, STUDY_VERSION).columns


def _entries(field: Field, kind: type) -> list[Any]:
    values = field.value if isinstance(field.value, list) else [field.value]
    return [value for value in values[:MAX_LISTED] if isinstance(value, kind)]
