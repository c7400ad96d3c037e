"""Named columns of a file or a data frame, as numbers or as labels."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cordp.inputs.cells import is_missing
from cordp.inputs.delimited import split_rows
from cordp.inputs.files import read_bytes
from cordp.inputs.grid import header_with
from cordp.inputs.names import name_key, positions, quoted
from cordp.inputs.text import decode
from cordp_common.arrays import Floats
from cordp_common.errors import InputError


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a file, where it does not say so itself."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    header: tuple[str, ...] | None = None
    rename: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Labels:
    """A column as text: each row's index into the distinct values."""

    codes: NDArray[np.int32] = field(repr=False)
    values: Sequence[str] = field(repr=False)
    aliases: Mapping[str, str] = field(default_factory=dict, repr=False)

    def missing(self) -> NDArray[np.bool_]:
        """`is_missing_text` of each of the values."""
        return np.array([is_missing_text(value) for value in self.values], dtype=bool)


@dataclass(frozen=True)
class Columns:
    rows: int = field(repr=False)
    numbers: Mapping[str, Floats] = field(repr=False)
    labels: Mapping[str, Labels] = field(repr=False)
    unreadable: Mapping[str, int] = field(default_factory=dict, repr=False)
    warnings: Sequence[str] = ()


def is_missing_text(text: str) -> bool:
    return not text.strip() or is_missing(text)


def read_columns(
    source: object,
    *,
    numbers: Sequence[str] = (),
    labels: Sequence[str] = (),
    missing: Mapping[str, Sequence[float | str]] | None = None,
    options: ReadOptions | None = None,
    lenient: bool = False,
) -> Columns:
    """The named columns of a file, a data frame or a mapping of sequences."""
    options = options or ReadOptions()
    wanted = [*numbers, *labels]
    table = _texts(source, wanted, options)
    renamed = {name_key(theirs): ours for theirs, ours in options.rename.items()}
    keys = list(table)
    found = positions([renamed.get(name_key(key), key) for key in keys], wanted)
    texts = {name: table[keys[index]] for name, index in zip(wanted, found, strict=True)}
    read = {name: _numbers(texts[name], (missing or {}).get(name, ())) for name in numbers}
    unreadable = {name: count for name, (_, count) in read.items() if count}
    if unreadable and not lenient:
        raise InputError(f"{quoted(next(iter(unreadable)))} has cells that are not numbers")
    return Columns(
        len(next(iter(table.values()))),
        {name: values for name, (values, _) in read.items()},
        {name: _labels(texts[name]) for name in labels},
        unreadable,
    )


def _texts(source: Any, wanted: Sequence[str], options: ReadOptions) -> dict[str, list[str]]:
    if not isinstance(source, str | os.PathLike):
        return {str(key): list(map(_text, source[key])) for key in list(source.keys())}
    grid = split_rows(decode(read_bytes(Path(source)), options.encoding, wanted), options.decimal)
    start = 0 if options.header else (header_with(grid, wanted) or 0) + 1
    names = options.header or list(map(_text, grid.rows[start - 1]))
    return {name: [_text(row[i]) for row in grid.rows[start:]] for i, name in enumerate(names)}


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return "" if math.isnan(cell) else str(cell).removesuffix(".0")
    return "" if cell is None else str(cell).strip()


def _numbers(texts: Sequence[str], codes: Sequence[float | str]) -> tuple[Floats, int]:
    values, unreadable = np.full(len(texts), np.nan), 0
    for index, text in enumerate(texts):
        if not is_missing_text(text) and text not in codes:
            try:
                values[index] = float(text)
            except ValueError:
                unreadable += 1
    values[np.isin(values, [code for code in codes if not isinstance(code, str)])] = np.nan
    return values, unreadable


def _labels(texts: Sequence[str]) -> Labels:
    seen: dict[str, int] = {}
    return Labels(np.array([seen.setdefault(t, len(seen)) for t in texts], np.int32), list(seen))
