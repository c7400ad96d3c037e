"""Public ranges for named columns, and the map between their units and the clipping ball."""

import math
import os
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cordp.inputs.cells import Notation, check_finite, is_blank, is_number, to_numbers
from cordp.inputs.columns import ReadOptions, read_columns
from cordp.inputs.delimited import split_rows
from cordp.inputs.files import read_bytes
from cordp.inputs.names import check_names, listed, name_key, positions, quoted
from cordp.inputs.records import parse_json
from cordp.inputs.structure import as_array
from cordp.inputs.text import decode
from cordp_common.arrays import Floats
from cordp_common.errors import ConfigError, InputError, printable
from cordp_common.transport.schema import Column

_ENTRY = re.compile(r"(.*)=([^:=]*):([^:=]*)")
_FIELDS = ("name", "low", "high")
_SYNONYMS = {"column": "name", "min": "low", "lower": "low", "max": "high", "upper": "high"}


def parse_bounds(spec: str) -> tuple[Column, ...]:
    """The columns in "age=0:120,income=0:200000", or in the file that `spec` names."""
    if "=" in spec and not os.path.exists(spec):
        return _checked(_from_entries(spec))
    if not os.path.exists(spec):
        raise ConfigError(f"the bounds {spec!r} are neither a file nor of the form name=low:high")
    try:
        return _checked(_from_file(decode(read_bytes(Path(spec)))))
    except (ConfigError, InputError) as error:
        raise ConfigError(printable(f"{spec}: {error}")) from None


def as_columns(bounds: Mapping[str, tuple[float, float]]) -> tuple[Column, ...]:
    """The columns in {"age": (0, 120)}, in the mapping's order."""
    if not isinstance(bounds, Mapping):
        raise ConfigError("bounds must map each name to (low, high)")
    return _checked(_column(name, pair) for name, pair in bounds.items())


def select(columns: Sequence[Column], names: Sequence[str]) -> tuple[Column, ...]:
    """The named columns, in the order of `names`."""
    check_names(names)
    by_key = {name_key(column.name): column for column in columns}
    for name in names:
        if name_key(name) not in by_key:
            known = listed([column.name for column in columns])
            raise ConfigError(f"column {quoted(name)} has no bounds; there are bounds for {known}")
    return tuple(by_key[name_key(name)] for name in names)


def to_ball(
    values: Floats, columns: Sequence[Column], clip: float
) -> tuple[Floats, dict[str, int]]:
    """Rows clamped to their ranges and mapped into the ball, and the clamped cells by name."""
    if values.ndim != 2 or values.shape[1] != len(columns):
        raise InputError(f"the data has shape {values.shape}, not rows x {len(columns)} columns")
    _check_finite(values, columns)
    low, high = _limits(columns)
    outside = np.count_nonzero((values < low) | (values > high), axis=0)
    fraction = (np.clip(values, low, high) - low) / (high - low)
    clamped = {column.name: int(n) for column, n in zip(columns, outside, strict=True) if n}
    return (2 * fraction - 1) * _half_side(len(columns), clip), clamped


def bounded_mean(
    source: object,
    columns: Sequence[Column],
    clip: float,
    *,
    options: ReadOptions | None = None,
    lenient: bool = False,
) -> tuple[Floats, list[str]]:
    """The mean of a file's or a frame's rows in the ball, and warnings for its owner alone."""
    names = [column.name for column in columns]
    read = read_columns(source, numbers=names, options=options, lenient=lenient)
    means, warnings = [], list(read.warnings)
    for column in columns:
        values = read.numbers[column.name]
        present = values[~np.isnan(values)]
        clamped = present.clip(column.low, column.high)
        means.append(clamped.mean() if present.size else (column.low + column.high) / 2)
        if count := np.count_nonzero(clamped != present):
            warnings.append(
                f"{count} value(s) of {column.name!r} were outside the bounds and were clamped"
            )
    return to_ball(np.array([means]), columns, clip)[0][0], warnings


def from_ball(
    estimate: Floats, standard_error: float, columns: Sequence[Column], clip: float
) -> tuple[dict[str, float], dict[str, float]]:
    """Means and standard errors by name, in the columns' own units.

    Noise can put a mean outside its range. It stays there, because clamping would bias it.
    """
    low, high = _limits(columns)
    half, side = (high - low) / 2, _half_side(len(columns), clip)
    means, errors = low + half + estimate / side * half, standard_error / side * half
    names = [column.name for column in columns]
    return (
        dict(zip(names, means.tolist(), strict=True)),
        dict(zip(names, errors.tolist(), strict=True)),
    )


def named_rows(data: object, columns: Sequence[Column]) -> Floats:
    """Rows x columns from a mapping or data frame of name -> number or sequence of numbers."""
    names = [column.name for column in columns]
    if not (hasattr(data, "keys") and hasattr(data, "__getitem__")):
        raise InputError(
            f"the session has named columns, so the data must map {listed(names)} to numbers; "
            f"it is a {type(data).__name__}"
        )
    keys = list(data.keys())
    chosen = [keys[index] for index in positions(list(map(str, keys)), names)]
    series = [_series(data[key], name) for key, name in zip(chosen, names, strict=True)]
    for name, values in zip(names, series, strict=True):
        if len(values) != len(series[0]):
            raise InputError(
                f"columns {quoted(names[0])} and {quoted(name)} differ in length: "
                f"{len(series[0])} and {len(values)}"
            )
    rows = np.column_stack(series)
    _check_finite(rows, columns)
    return rows


def _series(values: object, name: str) -> Floats:
    array = as_array(values, f"column {quoted(name)}")
    if array.ndim > 1 or not array.size:
        raise InputError(
            f"column {quoted(name)} has shape {array.shape}; give a number or a sequence of them"
        )
    return array.astype(np.float64, copy=False).reshape(-1)


def _check_finite(rows: Floats, columns: Sequence[Column]) -> None:
    width = len(columns)
    check_finite(rows, lambda i: f"row {i // width + 1}, column {quoted(columns[i % width].name)}")


def _limits(columns: Sequence[Column]) -> tuple[Floats, Floats]:
    low, high = np.array([(column.low, column.high) for column in columns], dtype=np.float64).T
    return low, high


def _half_side(dim: int, clip: float) -> float:
    """Of the largest cube in the ball, less the rounding error of a corner's norm."""
    return clip / math.sqrt(dim) * (1 - (dim + 4) * sys.float_info.epsilon)


def _checked(columns: Iterable[Column]) -> tuple[Column, ...]:
    result = tuple(columns)
    check_names([column.name for column in result])
    return result


def _column(name: object, pair: Any) -> Column:
    if not isinstance(name, str):
        raise ConfigError(f"a column's name must be text, not {type(name).__name__}")
    if any("\ud800" <= character <= "\udfff" for character in name):
        raise ConfigError(f"the name {quoted(name)} is not UTF-8; save the bounds as UTF-8")
    try:
        low, high = map(float, () if isinstance(pair, str | bytes | set | Mapping) else pair)
    except (TypeError, ValueError, OverflowError):
        raise ConfigError(
            f"the bounds of {quoted(name)} must be two plain numbers, low and high"
        ) from None
    return Column(name.strip(), low, high)


def _from_entries(text: str) -> Iterable[Column]:
    for entry in filter(None, map(str.strip, re.split(r"[,\n]", text))):
        found = _ENTRY.fullmatch(entry)
        if not found:
            raise ConfigError(f"{quoted(entry)} is not of the form name=low:high")
        yield _column(found[1], (found[2], found[3]))


def _from_file(text: str) -> Iterable[Column]:
    if text.lstrip().startswith(("{", "[")):
        return _from_json(parse_json(text))
    text = re.sub(r"(?m)^[ \t]*#.*", "", text)
    if re.search(r"=.*:", text):
        return _from_entries(text)
    return _from_table(text)


def _from_json(content: object) -> Iterable[Column]:
    if not isinstance(content, dict):
        raise ConfigError('JSON bounds must be an object, such as {"age": [0, 120]}')
    for name, pair in content.items():
        if isinstance(pair, dict):
            fields = {_field(key): value for key, value in pair.items()}
            pair = fields.get("low"), fields.get("high")
        yield _column(name, pair)


def _field(heading: object) -> str:
    key = name_key(str(heading))
    return _SYNONYMS.get(key, key)


def _from_table(text: str) -> Iterable[Column]:
    grid = split_rows(text)
    order, width = [0, 1, 2], len(_FIELDS)
    if grid.rows and not any(map(is_number, grid.rows[0])):
        order = positions([_field(cell) for cell in grid.rows[0]], _FIELDS)
        grid, width = grid.below(1), len(grid.rows[0])
    for row, number in zip(grid.rows, grid.numbers, strict=True):
        if len(row) <= max(order) or not all(map(is_blank, row[width:])):
            raise ConfigError(f"row {number} is neither name,low,high nor name=low:high")
    cells = [row[index] for row in grid.rows for index in order[1:]]
    pairs = _limit_pairs(cells, grid.notation, grid.numbers)
    return [_column(row[order[0]], pair) for row, pair in zip(grid.rows, pairs, strict=True)]


def _limit_pairs(cells: Sequence[object], notation: Notation, numbers: Sequence[int]) -> Floats:
    try:
        limits = to_numbers(cells, notation, lambda index: f"row {numbers[index // 2]}")
    except InputError as error:
        # The fixes for a data file name flags that do not apply to bounds.
        cause = str(error).rpartition("; ")[0]
        raise ConfigError(f"{cause}; write the bounds as plain numbers") from None
    return limits.reshape(-1, 2)
