"""Read a table from JSON: numbers, rows, records or columns."""

import json
import re
from collections.abc import Sequence
from itertools import chain
from typing import Any

from cordp.inputs.cells import Notation, to_numbers
from cordp.inputs.grid import Parsed, is_wording, no_header
from cordp.inputs.names import name_key, positions, quoted
from cordp.inputs.text import check_decoded
from cordp_common.errors import InputError

_Record = dict[str, Any]
_FILLER = re.compile(r"(?:\s+|//[^\n]*)*+")


def read_json(text: str, columns: Sequence[str] | None, decimal: str | None) -> Parsed:
    notation = Notation(decimal, point_is_decimal=True)
    content = _unwrap(parse_json(text), columns)
    if isinstance(content, dict):
        return _read_records(_as_records(content, columns), columns, notation)
    items = content if isinstance(content, list) else [content]
    kinds = set(map(type, items))
    if kinds == {dict}:
        return _read_records(items, columns, notation)
    return _read_rows(items if kinds == {list} else [items], columns, notation)


def parse_json(text: str) -> Any:
    """The JSON value in `text`, or the list of them if there is one a line."""
    decoder = json.JSONDecoder(object_pairs_hook=_unique_keys, parse_int=float)
    values = []
    position = _skip_filler(text, 0)
    try:
        while position < len(text):
            value, position = decoder.raw_decode(text, position)
            values.append(value)
            position = _skip_filler(text, position)
            if position < len(text) and not isinstance(value, list | dict):
                raise json.JSONDecodeError("Extra data", text, position)
    except json.JSONDecodeError as error:
        raise InputError(
            f"line {error.lineno}, column {error.colno}: not valid JSON ({error.msg})"
        ) from None
    except RecursionError:
        raise InputError("the JSON is nested too deeply") from None
    return values[0] if len(values) == 1 else values


def _skip_filler(text: str, position: int) -> int:
    filler = _FILLER.match(text, position)
    return filler.end() if filler else position


def _unique_keys(pairs: list[tuple[str, Any]]) -> _Record:
    record = dict(pairs)
    if len(record) < len(pairs):
        keys = [key for key, _ in pairs]
        twice = next(key for key, once in zip(keys, [*record, None], strict=False) if key != once)
        raise InputError(f"the name {quoted(twice)} is given twice; remove one")
    return record


def _unwrap(content: Any, columns: Sequence[str] | None) -> Any:
    """The rows inside {"data": [...]}, or inside the split form that pandas writes."""
    if not isinstance(content, dict):
        return content
    if set(content) - {"index"} == {"columns", "data"} and _is_rows(content["data"]):
        header = content["columns"]
        if isinstance(header, list) and all(isinstance(name, str) for name in header):
            return [header, *content["data"]]
    tables = [value for value in content.values() if _is_rows(value)]
    if columns is None:
        wrapper = len(content) == 1
    else:
        wrapper = set(map(name_key, content)).isdisjoint(map(name_key, columns))
    return tables[0] if wrapper and len(tables) == 1 else content


def _is_rows(value: object) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], list | dict)


def _as_records(content: _Record, columns: Sequence[str] | None) -> list[_Record]:
    """One record, or the records in an object of columns, each a list or keyed by row."""
    keys = list(content)
    if columns is not None:
        keys = [keys[index] for index in _find(keys, columns)]
    if not any(isinstance(content[key], list | dict) for key in keys):
        return [content]
    labels = _row_labels(content[keys[0]])
    for key in keys:
        if labels is None or _row_labels(content[key]) != labels:
            other = key if key != keys[0] else keys[-1]
            raise InputError(
                f"columns {quoted(keys[0])} and {quoted(other)} do not have the same rows; "
                "make them alike, or choose columns with --columns"
            )
    return [{key: content[key][label] for key in keys} for label in labels or ()]


def _row_labels(column: object) -> Any:
    if isinstance(column, dict):
        return column.keys()
    return range(len(column)) if isinstance(column, list) else None


def _find(keys: Sequence[str], names: Sequence[str]) -> list[int]:
    try:
        return positions(keys, names)
    except InputError:
        if not all(map(str.isascii, names)):
            check_decoded(keys)
        raise


def _read_rows(rows: list[list[Any]], columns: Sequence[str] | None, notation: Notation) -> Parsed:
    """Lists of one length, the first of which may be a header."""
    width = len(rows[0])
    for number, row in enumerate(rows, 1):
        if len(row) != width:
            raise InputError(f"row {number} has {len(row)} values but row 1 has {width}")
    if not width:
        raise InputError("there is no data")
    if len(rows) > 1 and all(isinstance(cell, str) for cell in rows[0]) and is_wording(rows[0]):
        records = [_unique_keys(list(zip(rows[0], row, strict=True))) for row in rows[1:]]
        return _read_records(records, columns, notation, first_row=2)
    if columns is not None:
        raise no_header(columns)
    cells = list(chain.from_iterable(rows))
    values = to_numbers(cells, notation, lambda i: f"row {i // width + 1}, column {i % width + 1}")
    return values.reshape(-1, width), None


def _read_records(
    records: Sequence[_Record],
    columns: Sequence[str] | None,
    notation: Notation,
    first_row: int = 1,
) -> Parsed:
    names = _all_names(records) if columns is None else columns
    if not names or not records:
        raise InputError("there is no data")
    orders: dict[tuple[str, ...], list[str]] = {}
    cells = []
    for number, record in enumerate(records, first_row):
        keys = tuple(record)
        if keys not in orders:
            try:
                orders[keys] = [keys[index] for index in _find(keys, names)]
            except InputError as error:
                raise InputError(f"row {number}: {error}") from None
        cells += [record[key] for key in orders[keys]]

    def locate(index: int) -> str:
        return f"row {index // len(names) + first_row}, column {quoted(names[index % len(names)])}"

    return to_numbers(cells, notation, locate).reshape(len(records), -1), tuple(names)


def _all_names(records: Sequence[_Record]) -> list[str]:
    names: dict[str, str] = {}
    for key in dict.fromkeys(key for record in records for key in record):
        names.setdefault(name_key(key), key.strip())
    check_decoded(list(names.values()))
    return list(names.values())
