"""Read a table from JSON: numbers, rows, records or columns."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from cordp.inputs.cells import Notation
from cordp.inputs.grid import is_wording
from cordp.inputs.names import name_key, positions, quoted
from cordp.inputs.request import Block, Choice, Request, Source
from cordp.inputs.text import check_decoded, guess_names
from cordp_common.errors import InputError

_Record = dict[str, Any]
_FILLER = re.compile(r"(?:\s+|//[^\n]*)*+")
_LONGEST_INTEGER = 400


def read_json(text: str, request: Request, *, by_line: bool) -> Source:
    if by_line and request.lenient:
        content = [_lone_value(line) for line in text.split("\n") if line.strip()]
    else:
        content = _unwrap(parse_json(text, lenient=request.lenient), request.wanted)
    if isinstance(content, dict):
        return _read_records(_as_records(content, request), request)
    items = content if isinstance(content, list) else [content]
    kinds = set(map(type, items))
    if not items and request.wanted and not request.needs_rows:
        return _source({}, 0, request.choose(list(dict.fromkeys(request.wanted))), request)
    if request.lenient and request.wanted:  # A stray item must not decide what the others are.
        has_header = bool(items) and _is_header(items[0], request)
        kinds = {list} if has_header or request.options.header else {dict}
    if kinds == {dict}:
        return _read_records(items, request)
    return _read_rows(items if kinds == {list} else [items], request)


def parse_json(text: str, *, lenient: bool = False) -> Any:
    """The JSON value in `text`, or the list of them if there is one a line."""
    decoder = json.JSONDecoder(
        object_pairs_hook=dict if lenient else _unique_keys, parse_int=_integer
    )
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


def _lone_value(line: str) -> Any:
    with suppress(InputError):
        return parse_json(line, lenient=True)


def _unwrap(content: Any, wanted: Sequence[str]) -> Any:
    """The rows inside {"data": [...]}, or inside the split form that pandas writes."""
    if not isinstance(content, dict):
        return content
    if set(content) - {"index"} == {"columns", "data"} and _is_rows(content["data"]):
        header = content["columns"]
        if isinstance(header, list) and all(isinstance(name, str) for name in header):
            return [header, *content["data"]]
    tables = [value for value in content.values() if _is_rows(value)]
    tables = [table for table in tables if table] or tables[:1]
    if wanted:
        wrapper = set(map(name_key, content)).isdisjoint(map(name_key, wanted))
    else:
        wrapper = len(content) == 1
    return tables[0] if wrapper and len(tables) == 1 else content


def _is_rows(value: object) -> bool:
    if not isinstance(value, list):
        return False
    return not value or any(isinstance(item, list | dict) for item in value)


def _as_records(content: _Record, request: Request) -> list[_Record]:
    """One record, or the records in an object of columns, each a list or keyed by row."""
    keys = list(content)
    if request.wanted:
        _check_decoded(keys, request)
        keys = [keys[index] for index in positions(keys, request.wanted)]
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


def _check_decoded(keys: Sequence[str], request: Request) -> None:
    """An unknown code page is the likelier cause if a name that is not ASCII is absent."""
    absent = set(map(name_key, request.wanted)) - set(map(name_key, keys))
    if not all(map(str.isascii, absent)):
        check_decoded(keys)


def _is_header(row: object, request: Request) -> bool:
    if request.options.header is not None or not isinstance(row, list):
        return False
    return all(isinstance(cell, str) for cell in row) and is_wording(row)


def _read_rows(rows: list[Any], request: Request) -> Source:
    """Lists of one length, the first of which may be a header."""
    if rows and (len(rows) > 1 or request.wanted) and _is_header(rows[0], request):
        _check_decoded(rows[0], request)
        names = [name.strip() for name in rows[0]]
        choice = request.choose(names if request.wanted else guess_names(names, request))
        width, first = len(names), 1
    else:
        header = request.options.header
        width, first = len(header) if header and request.lenient else len(rows[0]), 0
        if not width:
            raise InputError("there is no data")
        choice = request.choose_unnamed(width)
    kept = {}
    for number, row in enumerate(rows[first:], first + 1):
        if isinstance(row, list) and len(row) == width:
            kept[number] = row
        elif not request.lenient:
            raise InputError(f"row {number} has {len(row)} values but row 1 has {width}")
    return _source(kept, len(rows) - first, choice, request)


def _read_records(records: Sequence[Any], request: Request) -> Source:
    """A record that lacks a name has a missing value there."""
    keys = list(dict.fromkeys(key for item in records if isinstance(item, dict) for key in item))
    if request.lenient:
        keys = [*request.wanted, *keys]
    else:
        _check_decoded(keys, request)
    spellings: dict[str, str] = {}
    for key in keys:
        spellings.setdefault(name_key(key), key.strip())
    names = list(spellings.values())
    choice = request.choose_named(names if request.wanted else guess_names(names, request))
    chosen = list(dict.fromkeys((*choice.numbers, *choice.labels)))
    slots = {name_key(names[at]): slot for slot, at in enumerate(chosen)}
    places = {key: slots[name_key(key)] for key in keys if name_key(key) in slots}
    kept = {}
    for number, record in enumerate(records, 1):
        if (row := _as_row(record, places, len(chosen))) is not None:
            kept[number] = row
        elif not request.lenient:
            raise InputError(f"row {number} has one name in two spellings; remove one")
    numbers, labels = (
        [slots[name_key(names[at])] for at in part] for part in (choice.numbers, choice.labels)
    )
    return _source(kept, len(records), Choice(numbers, labels, choice.names), request)


def _as_row(record: object, places: dict[str, int], width: int) -> list[Any] | None:
    if not isinstance(record, dict):
        return None
    found = [(places[key], value) for key, value in record.items() if key in places]
    cells = dict(found)
    return list(map(cells.get, range(width))) if len(cells) == len(found) else None


def _source(rows: dict[int, list[Any]], count: int, choice: Choice, request: Request) -> Source:
    if len(rows) < count:
        request.warn(f"{count - len(rows):,} row(s) do not fit the table and were left out")
    block = Block.of_rows(list(rows), list(rows.values()), choice)
    [cells] = block.numbers
    if bool in set(map(type, cells)):  # As in CSV, true is a word.
        cells[:] = [str(cell) if isinstance(cell, bool) else cell for cell in cells]
    return Source(choice, [block], Notation(request.options.decimal, point_is_decimal=True))
