"""A node's table: read once in the network's terms, kept in its state, and parsed for any study.

Every column is kept as labels, since each study says whether it takes a column as numbers, as
categories or in an expression.
"""

import hashlib
import io
import json
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np

from cordp.inputs import arrow
from cordp.inputs.columns import Columns, Labels, ReadOptions
from cordp.inputs.conversion import labels_of_texts
from cordp.inputs.names import name_key, quoted
from cordp.network.file import NetworkFile
from cordp.study import Site, Study
from cordp.study import file as study_file
from cordp.study.design import Design
from cordp.study.evaluation import Parsed
from cordp.study.expressions import Expression
from cordp.study.layout import Layout
from cordp.study.site import columns_of, site_of
from cordp.study.variables import Factor, Variable
from cordp_common.errors import InputError, StateError
from cordp_common.files import write_whole

FORMAT_VERSION = 1


class Source(Protocol):
    """Where a site's rows come from."""

    options: ReadOptions
    seconds_between_looks: float

    def stamp(self) -> object:
        """Changes whenever the rows may have. None if there is no telling."""

    def rows(self, most: int) -> object:
        """Anything that a study reads. It may stop at one row more than `most`."""


@dataclass
class FileSource:
    path: Path
    options: ReadOptions = field(default_factory=ReadOptions)
    seconds_between_looks: float = 5.0

    def stamp(self) -> object:
        try:
            found = self.path.stat()
        except OSError:
            return "absent"
        return found.st_ino, found.st_size, found.st_mtime_ns

    def rows(self, most: int) -> object:
        return self.path


@dataclass(frozen=True)
class Schema:
    """What the network's file says of every site's table."""

    variables: Mapping[str, Variable]
    types: Mapping[str, str]
    person: str | None
    max_rows: int
    columns: Mapping[str, Any]
    """The variables' keys, as a study would list them."""

    @classmethod
    def of(cls, network: NetworkFile) -> Self:
        columns = {name: network.canonical_columns[name] for name in network.variables}
        return cls(network.variables, network.types, network.person, network.max_rows, columns)

    @property
    def names(self) -> list[str]:
        return [*self.variables, *self.types, *filter(None, [self.person])]


@dataclass(frozen=True)
class Table:
    read: Columns
    date_format: str | None
    parsed: Parsed = field(repr=False)

    def site_for(self, study: Study, name: str) -> Site:
        """The table in a study's terms. No cell can make this raise."""
        design = study.design
        by_key = {name_key(column): labels for column, labels in self.read.labels.items()}
        spelled = [*design.columns, *filter(None, [design.person])]
        own = {column: by_key[name_key(column)] for column in spelled if name_key(column) in by_key}
        inputs = {name_key(column) for each in design.expressions for column in each.columns}
        also = {key: by_key[key] for key in inputs - set(map(name_key, own))}
        read = replace(self.read, labels=own | also)
        return site_of(design, study.layout, read, name, self.date_format, self.parsed)


@dataclass(frozen=True)
class Loaded:
    """What the node's own process knows of its table, which is none of the rows."""

    digest: bytes = field(repr=False)
    warnings: list[str] = field(repr=False)


def copy_source(schema: Schema, source: Source, path: Path, *, lenient: bool) -> None:
    """Reads and checks the source, and stores the network's columns of it. Raises InputError.

    With `lenient`, a cell that cannot be read counts as missing.
    """
    design = _checking(schema)
    before = source.stamp()
    rows = source.rows(schema.max_rows)
    read = columns_of(design, rows, source.options, lenient, *schema.variables)
    if read.rows > schema.max_rows:
        raise InputError(
            f"the table has more than the network's max_rows, {schema.max_rows:,}; raise that in "
            "this site's network file"
        )
    if source.stamp() != before:
        raise InputError("the file changed while it was read; try again once it is written")
    site = site_of(design, Layout(design), read, "site", source.options.date_format)
    by_key = {name_key(name): labels for name, labels in read.labels.items()}
    about = {
        "version": FORMAT_VERSION,
        "rows": read.rows,
        "decimal": read.decimal,
        "thousands": read.thousands,
        "date_format": source.options.date_format,
        "aliases": {name: dict(by_key[name_key(name)].aliases) for name in schema.names},
        "warnings": [each.replace("the study", "the network file") for each in site.warnings],
    }
    arrays: dict[str, Any] = {"about": np.frombuffer(json.dumps(about).encode(), np.uint8)}
    for number, name in enumerate(schema.names):
        labels = by_key[name_key(name)]
        ends, text = arrow.parts(labels.arrow())
        arrays[f"codes-{number}"], arrays[f"ends-{number}"] = labels.codes, ends
        arrays[f"text-{number}"] = np.frombuffer(text, np.uint8)
    np.savez(stored := io.BytesIO(), **arrays)
    write_whole(path, stored.getvalue(), secret=True)


def open_copy(schema: Schema, path: Path) -> tuple[Table, Loaded]:
    """The stored table, with every cell parsed. Raises StateError."""
    try:
        data = path.read_bytes()
        with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
            about = json.loads(arrays["about"].tobytes())
            if about["version"] > FORMAT_VERSION:
                raise StateError(f"{path} is from a newer cordp; upgrade this one")
            labels = {
                name: labels_of_texts(
                    arrays[f"codes-{number}"],
                    arrow.from_parts(arrays[f"ends-{number}"], arrays[f"text-{number}"].tobytes()),
                    aliases,
                )
                for number, (name, aliases) in enumerate(about["aliases"].items())
            }
    except (OSError, ValueError, KeyError, zipfile.BadZipFile):
        raise StateError(f"the node's copy of its table, {path}, cannot be read") from None
    if absent := [name for name in schema.names if name not in labels]:
        raise StateError(f"the node's copy of its table, {path}, lacks {quoted(absent[0])}")
    marks = {key: about[key] for key in ("decimal", "thousands")}
    table = _parsed(schema, Columns(about["rows"], {}, labels, **marks), about["date_format"])
    return table, Loaded(hashlib.sha256(data).digest(), about["warnings"])


def made_up(schema: Schema, rows: int) -> Table:
    """A table that is as slow as any of its size: its numbers, dates, texts and ids all differ."""
    order = np.random.default_rng(0).permutation(rows).astype(np.int32)
    days = (np.datetime64("1900-01-01") + np.arange(min(rows, 50_000))).astype(str).tolist()

    def column(texts: list[str]) -> Labels:
        return labels_of_texts(order % len(texts), arrow.from_texts(texts), {})

    kinds = set(schema.types.values())
    number = column([f"{index / 64}" for index in range(rows)])
    date = column(days) if "date" in kinds else number
    has_text = "text" in kinds or schema.person
    text = column([f"Code-{index}" for index in range(rows)]) if has_text else number
    labels = {name: date if kind == "date" else text for name, kind in schema.types.items()}
    for name, variable in schema.variables.items():
        labels[name] = number
        if isinstance(variable, Factor) and not variable.edges:
            labels[name] = column(_cells_of(variable))
    if schema.person:
        labels[schema.person] = text
    return _parsed(schema, Columns(rows, {}, labels, decimal="."), None)


def _cells_of(factor: Factor) -> list[str]:
    return [code for codes in factor.codes for code in codes] or list(factor.categories)


def _parsed(schema: Schema, read: Columns, date_format: str | None) -> Table:
    readable = {name: labels for name, labels in read.labels.items() if name != schema.person}
    return Table(read, date_format, Parsed(replace(read, labels=readable), date_format))


def _checking(schema: Schema) -> Design:
    """A study that reads every column as the network has it, for its refusals and warnings."""
    columns = {name: {**keys, "weight": 0} for name, keys in schema.columns.items()}
    for name, kind in schema.types.items():
        call = "year" if kind == "date" else "missing"
        source = f"{call}({Expression.column(name).text})"
        columns[name] = {"from": source, "range": [0, 9999], "weight": 0}
    next(iter(columns.values()))["weight"] = 1
    keys = {"version": 3, "epsilon": 1.0, "person": schema.person, "columns": columns}
    return study_file.parse(keys)
