"""One client's records as a table, by the rules in docs/protocol.md, which a device follows too."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from cordp.inputs.cells import TRUTH, is_number
from cordp.inputs.frames import is_series
from cordp.inputs.names import name_key
from cordp.study.design import Design
from cordp.study.variables import Measure
from cordp_common.errors import InputError

_PLAIN_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?", re.ASCII)
_BLANK = r"[\s\ufeff\u200b\u200e\u200f]"
_OUTER_BLANKS = re.compile(rf"^{_BLANK}+|(?<!{_BLANK}){_BLANK}+\Z")
_MOST_CHARACTERS = 1000  # a longer text could take minutes to fold, which the server would see


def as_table(design: Design, source: Any) -> Any:
    """The columns of one record, or of a list of them. A file or a table comes back as it is."""
    records = [source] if _is_record(source) else source
    if not isinstance(records, list | tuple):
        return source
    for number, record in enumerate(records, 1):
        if not isinstance(record, Mapping):
            raise InputError(
                f"record {number} must map names to values, as a dict does; "
                f"it is a {type(record).__name__}"
            )
    table = {name: [_cut(_value(record, name)) for record in records] for name in _names(design)}
    for name, column in design.columns.items():
        if not column.source:
            read = _plain if isinstance(column, Measure) or column.edges else _trimmed
            table[name] = [read(cell) if isinstance(cell, str) else cell for cell in table[name]]
    return table


def _is_record(source: Any) -> bool:
    """A mapping that has nothing but sequences is a table's columns."""
    if not isinstance(source, Mapping):
        return False
    return not source or not all(
        isinstance(value, list | tuple | range | np.ndarray) or is_series(value)
        for value in source.values()
    )


def _names(design: Design) -> Iterable[str]:
    """Each name that the study reads, once."""
    read = [name for expression in design.expressions for name in expression.columns]
    read += [name for name, column in design.columns.items() if not column.source]
    return {name_key(name): name for name in read}.values()


def _value(record: Mapping[Any, Any], name: str) -> Any:
    if name in record:
        return record[name]
    wanted = name_key(name)
    keys = (key for key in record if name_key(_cut(str(key))) == wanted)
    return next((record[key] for key in keys), None)


def _cut(cell: Any) -> Any:
    return cell[:_MOST_CHARACTERS] if isinstance(cell, str) else cell


def _trimmed(cell: str) -> str:
    return _OUTER_BLANKS.sub("", cell)


def _plain(cell: str) -> str | None:
    """A record has no header to show what the mark in a text such as 1,500 means."""
    folded = name_key(cell)
    if folded in TRUTH or _PLAIN_NUMBER.fullmatch(folded):
        return folded
    return None if is_number(cell) else cell
