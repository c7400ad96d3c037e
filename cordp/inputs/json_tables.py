"""Read a table from JSON: numbers, rows, records or columns."""

import json
import re
from collections.abc import Sequence
from functools import cache
from typing import Any

from cordp.inputs.cells import Unreadable
from cordp.inputs.header import is_wording
from cordp.inputs.names import code_page, decoded, name_key, places, quoted
from cordp.inputs.request import Block, Choice, Request, Source, typed_source
from cordp_common.errors import InputError

_Record = dict[str, Any]
_FILLER = re.compile(r"(?:\s+|//[^\n]*)*+")
_TRAILING_COMMA = re.compile(r'("(?:[^"\\]|\\.)*+")|(?<=[^\s,\[{])(\s*),(?=\s*[\]}])')
_LONGEST_INTEGER = 400
_TABLE_KEYS = ("data", "rows", "records", "items", "results", "values")
_TWICE = Unreadable("the record has the name in two spellings", "remove one")


def read_json(text: str, request: Request, *, by_line: bool) -> Source:
    """The table's form follows from the JSON alone, whatever names are wanted."""
    values = _parse_values(text)
    is_table = [_is_table(it) and not (by_line and isinstance(it, dict)) for it in values[:2]]
    if is_table == [True]:
        items, names = _unwrapped(values[0], request)
    elif any(is_table) and not by_line:
        raise InputError(
            "the file has several JSON values, and each may be a record or a whole table; "
            "if each is a record, give the file the suffix .jsonl"
        )
    elif any(is_table) and len(values) == 2:  # Without the other, that line is read as a table.
        raise InputError(
            f"value {is_table.index(True) + 1} may be a row or a whole table; "
            "save one row or record a line, with no list in a row"
        )
    else:
        items, names = values, None
    items = [item for item in items if item is not None]
    if all(isinstance(item, dict) for item in items) and (items or not request.options.header):
        return _read_records(items, request, names or ())
    if any(isinstance(item, dict) for item in items):
        number = next(at for at, item in enumerate(items, 1) if not isinstance(item, dict))
        raise InputError(f"item {number} is not a record, as others are; remove it")
    return _read_rows([item if isinstance(item, list) else [item] for item in items], request)


def parse_json(text: str) -> Any:
    """The JSON value in `text`, or the list of them if there is one a line."""
    values = _parse_values(text)
    return values[0] if len(values) == 1 else values


def _parse_values(text: str) -> list[Any]:
    try:
        try:
            return _decode(text)
        except json.JSONDecodeError:
            return _decode(_TRAILING_COMMA.sub(lambda it: it[1] or f"{it[2]} ", text))
    except json.JSONDecodeError as error:
        raise InputError(
            f"line {error.lineno}, column {error.colno}: not valid JSON ({error.msg})"
        ) from None
    except RecursionError:
        raise InputError("the JSON is nested too deeply") from None


def _decode(text: str) -> list[Any]:
    decoder = json.JSONDecoder(object_pairs_hook=_unique_keys, parse_int=_integer)
    values, position = [], _skip_filler(text, 0)
    while position < len(text):
        value, position = decoder.raw_decode(text, position)
        values.append(value)
        position = _skip_filler(text, position)
        if position < len(text) and not isinstance(value, list | dict | None):
            raise json.JSONDecodeError("Extra data", text, position)
    return values


def _integer(digits: str) -> float:
    """Exact, so that long ids stay apart, unless it is too large for a float anyway."""
    return int(digits) if len(digits) < _LONGEST_INTEGER else float(digits)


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


def _is_table(value: object) -> bool:
    """Whether a JSON value is a whole table, and not one row or record."""
    if isinstance(value, dict):
        nested = [key for key, cell in value.items() if isinstance(cell, list | dict)]
        return 2 * len(nested) >= len(value) > 0 or any(
            isinstance(value[key], list)
            and (name_key(key) in _TABLE_KEYS or dict in map(type, value[key]))
            for key in nested
        )
    return isinstance(value, list) and (
        not value or any(isinstance(it, list | dict) for it in value)
    )


def _wrapped(content: _Record) -> list[Any] | None:
    """The rows in an object such as {"count": 2, "data": [...]}."""
    lists = {key: value for key, value in content.items() if isinstance(value, list)}
    tables = [
        rows
        for key, rows in lists.items()
        if all(isinstance(row, list | dict) for row in rows)
        and (rows or name_key(key) in _TABLE_KEYS)
    ]
    tables = list(filter(None, tables)) or tables[:1]
    if len(tables) != 1:
        return None
    if tables[0] and sum(len(other) == len(tables[0]) for other in lists.values()) > 1:
        raise InputError("the JSON may hold a list of rows or several columns; save the rows alone")
    return tables[0]


def _unwrapped(content: Any, request: Request) -> tuple[list[Any], list[str] | None]:
    """The rows or records of a table, and its names if it has them apart from its rows."""
    if isinstance(content, list):
        return content, None
    if set(content) - {"index"} == {"columns", "data"} and _is_table(content["data"]):
        names, rows = content["columns"], content["data"]  # as pandas writes them
        if (
            isinstance(names, list)
            and isinstance(rows, list)
            and all(isinstance(it, str) for it in names)
        ):
            _check_widths(rows, len(names))
            return [dict(zip(names, row, strict=True)) for row in rows], names
    if (rows := _wrapped(content)) is not None:
        return rows, None
    columns = {key: cells for key, cells in content.items() if isinstance(cells, list | dict)}
    if request.wanted and not request.announced:  # The user's own choice leaves the others out.
        keys = list(columns)
        chosen = [keys[at] for found in places(keys, request.wanted) for at in found]
        columns = (
            {key: columns[key] for key in chosen} if len(chosen) >= len(request.wanted) else columns
        )
    lists = {key: len(cells) for key, cells in columns.items() if isinstance(cells, list)}
    for key in lists:
        if lists[key] != lists[first := next(iter(lists))]:
            raise InputError(
                f"columns {quoted(first)} and {quoted(key)} do not have the same rows; "
                "make them alike, or choose columns with --columns"
            )
    records: dict[object, _Record] = {}
    for key in lists or columns:
        cells = columns[key]
        for label, cell in cells.items() if isinstance(cells, dict) else enumerate(cells):
            records.setdefault(label, {})[key] = cell
    # The keys of an object of objects may be the rows' ids, which the server must not look up.
    return list(records.values()), list(lists if request.announced else lists or columns)


def _check_widths(rows: Sequence[Any], width: int, above: int = 0) -> None:
    for number, row in enumerate(rows, above + 1):
        if not isinstance(row, list) or len(row) != width:
            count = len(row) if isinstance(row, list) else 1
            raise InputError(f"row {number} has {count} values but the table has {width} columns")


def _read_rows(rows: list[list[Any]], request: Request) -> Source:
    """Lists of one length, the first of which may be a header."""
    options = request.options
    above = options.header_line or int(options.header is None and is_wording(rows[0]))
    if above > len(rows):
        raise InputError(f"--header-line is {above}, but the file has only {len(rows)} row(s)")
    if above and options.header is None:
        choice = request.choose([str(name).strip() for name in rows[above - 1]])
        if options.header_line is None:
            choice = request.sendable(choice, above)
    else:
        choice = request.choose_unnamed(len(rows[0]) if rows else len(options.header or ()))
    width = len(rows[max(above - 1, 0)]) if rows else 1
    if not width:
        raise InputError("there is no data")
    _check_widths(rows[above:], width, above)
    block = Block.of_rows(range(above + 1, len(rows) + 1), rows[above:], choice)
    return typed_source(choice, [block], request)


def _read_records(records: Sequence[_Record], request: Request, names: Sequence[str]) -> Source:
    """Each record is looked up by itself, and has a missing value where it lacks a name.

    Unless `names` serve as a header, a name that no record has is refused only if a cell may be.
    """
    spellings: dict[str, str] = {}
    for key in dict.fromkeys(key for keys in (names, *records) for key in keys):
        spellings.setdefault(name_key(key), key.strip())
    header, wanted, count = list(spellings.values()), request.wanted, len(request.numbers)
    if wanted:
        is_open = not header or (request.forgives and not names)
        request.choose_named(list(dict.fromkeys(wanted)) if is_open else header)
        choice = Choice(range(count), range(count, len(wanted)), tuple(request.numbers))
    else:
        choice, wanted = request.choose_named(header), list(map(decoded, header))
        choice = request.sendable(choice)

    @cache
    def keys_of(keys: tuple[str, ...]) -> list[list[str]]:
        page = code_page(keys, wanted)
        found = places([decoded(key, page) for key in keys], wanted)
        return [[keys[at] for at in indexes] for indexes in found]

    rows = [
        [
            _TWICE if len(keys) > 1 else record[keys[0]] if keys else None
            for keys in keys_of(tuple(record))
        ]
        for record in records
    ]
    return typed_source(choice, [Block.of_rows(range(1, len(rows) + 1), rows, choice)], request)
