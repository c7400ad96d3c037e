"""From a client's records to its vector, as docs/protocol.md gives it, without cordp or NumPy."""

import math
import re
import tomllib
import unicodedata
from decimal import Decimal

from reference_record_cases import STUDIES
from reference_studies import canonical

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_VALUE = re.compile(r"[-+]?(\d+(\.\d*|,(?!\d{3}$)\d+)?|\.\d+)(e[-+]?\d{1,3})?", re.ASCII)
_PADDED = re.compile(r"0\d+(\.\d+)?|\d+\.\d+0", re.ASCII)
_NO_TEXT = re.compile(r"(?i:na|n/a|n\.a\.|<na>|[+-]?nan|nat|null|none|\\n)|[-–—?.]*")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0¡¿]+[!?]|#N/[ABD]|#NV")
_RADIUS = (2**32 - 2**12) * (1 - 2**-40)


def _text(value):
    if isinstance(value, bool):
        return str(value).lower()
    return value if isinstance(value, str) else repr(int(value) if value % 1 == 0 else value)


def _folded(text):
    text = re.sub("[\ufeff\u200b\u200e\u200f]", "", text)
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _column_document(column):
    shared = {
        "missing": sorted(set(map(_text, column.get("missing", [])))),
        "weight": float(column.get("weight", 1)),
    }
    if "edges" in column:
        return shared | {"edges": list(map(float, column["edges"]))}
    if "range" in column:
        return shared | {
            "range": list(map(float, column["range"])),
            "std": column.get("std", False),
            "bins": column.get("bins"),
            "quantiles": sorted(set(column.get("quantiles", []))),
        }
    if isinstance(listed := column["categories"], dict):
        recoded = [{name: sorted(set(map(_text, codes)))} for name, codes in listed.items()]
        return shared | {"categories": recoded}
    return shared | {"categories": list(map(_text, listed))}


def _document(file):
    study = tomllib.loads(file)
    return {
        "version": 3,
        "adjacency": study["adjacency"],
        "epsilon": float(study["epsilon"]),
        "delta": study.get("delta", 1e-6),
        "group_by": study.get("group_by", []),
        "columns": {name: _column_document(column) for name, column in study["columns"].items()},
        "crosstab": [
            {"columns": table["columns"], "weight": float(table.get("weight", 1))}
            for table in study.get("crosstab", [])
        ],
        **dict.fromkeys(("where", "person", "stages", "correlation")),
        "regression": [],
        "survival": [],
    }


def _cell(record, name):
    """The column's value as text, or None if it is missing."""
    keys = [key for key in record if key == name or _folded(key) == _folded(name)]
    value = record[name if name in keys else keys[0]] if keys else None
    return None if value is None or isinstance(value, list | dict) else _text(value)


def _plain_number(text):
    text = {"true": "1", "false": "0"}.get(_folded(text), _folded(text))
    return float(text) if _NUMBER.fullmatch(text) and math.isfinite(float(text)) else None


def _number(column, text):
    x = None if text is None else _plain_number(text)
    return None if x in map(_plain_number, column["missing"]) else x


def _value(text):
    text = _folded(text).replace("−", "-")
    return Decimal(text.replace(",", ".")) if _VALUE.fullmatch(text) else None


def _count(column):
    return len(column["edges"]) - 1 if "edges" in column else len(column["categories"])


def _band(column, text):
    edges, x = column["edges"], _number(column, text)
    if x is None:
        return _count(column) + 1
    return sum(edge <= x for edge in edges[1:-1]) if edges[0] <= x <= edges[-1] else _count(column)


def _level(column, text):
    if "edges" in column:
        return _band(column, text)
    other, missing = _count(column), _count(column) + 1
    if text is None:
        return missing
    entries = [(code, missing) for code in column["missing"]]
    for level, category in enumerate(column["categories"]):
        (codes,) = category.values() if isinstance(category, dict) else [[category]]
        entries += [(code, level) for code in codes]

    def exactly(wanted):
        for entry, level in entries:
            is_padded = _PADDED.fullmatch(_folded(entry)) or _PADDED.fullmatch(_folded(wanted))
            has_same_value = _value(wanted) is not None and _value(wanted) == _value(entry)
            if _folded(entry) == _folded(wanted) or (has_same_value and not is_padded):
                return level
        return None

    def by_value(value):
        levels = {level for entry, level in entries if value is not None and _value(entry) == value}
        return other if len(levels) > 1 else next(iter(levels), None)

    digit = {"true": "1", "false": "0"}.get(_folded(text))
    word = {1: "true", 0: "false"}.get(_value(text))
    is_blank = _NO_TEXT.fullmatch(text.strip()) or _SPREADSHEET_ERROR.fullmatch(text.strip())
    rules = (
        exactly(text),
        by_value(_value(text)),
        digit and exactly(digit),
        digit and by_value(_value(digit)),
        word and exactly(word),
        missing if is_blank else other,
    )
    return next(level for level in rules if level is not None)


def _bin_count(column):
    return column.get("bins") or (40 if column.get("quantiles") else 0)


def _bin(column, x):
    (low, high), count = column["range"], _bin_count(column)
    edges = (low + i * ((high - low) / count) - 1e-12 * (high - low) / 2 for i in range(1, count))
    return {sum(edge <= x for edge in edges): 1.0}


def _moments(column, x):
    low, high = column["range"]
    z = min(max((min(max(x, low), high) - (low + high) / 2) / ((high - low) / 2), -1.0), 1.0)
    return dict(enumerate([1.0, z, 2 * z * z - 1][: 2 + column["std"]]))


def _blocks(study, records):
    """Each block's column, weight, width and norm, and each record's cells, or None if unused."""
    columns = {name: it for name, it in sorted(study["columns"].items()) if it["weight"]}

    def read(name, how):
        return [how(study["columns"][name], _cell(record, name)) for record in records]

    for name, column in columns.items():
        if width := _bin_count(column):
            cells = [None if x is None else _bin(column, x) for x in read(name, _number)]
            yield name, column["weight"], width, 1, cells
    for name, column in columns.items():
        if "range" in column:
            width = 2 + column["std"]
            cells = [None if x is None else _moments(column, x) for x in read(name, _number)]
            yield name, column["weight"], width, math.sqrt(width), cells
        else:
            cells = [{level: 1.0} for level in read(name, _level)]
            yield name, column["weight"], _count(column) + 2, 1, cells
    for table in study["crosstab"]:
        lines, across = (_count(study["columns"][name]) for name in table["columns"])
        pairs = zip(*(read(name, _level) for name in table["columns"]), strict=True)
        cells = [{i * across + j: 1.0} if i < lines and j < across else None for i, j in pairs]
        yield None, table["weight"], lines * across, 1, cells


def _group(study, record, groups):
    group = 0
    for name in study["group_by"]:
        column = study["columns"][name]
        if (level := _level(column, _cell(record, name))) >= _count(column):
            return groups
        group = group * _count(column) + level
    return group


def _added(size, lines, scale):
    """The mean of the records' lines, each of which maps places to values."""
    levels = [0] * size
    for line in lines:
        for place, value in line.items():
            levels[place] += math.trunc(value * scale / len(lines))
    return [level / 2**32 if level else 0 for level in levels]


def vector(study, records):
    sizes = [_count(study["columns"][name]) for name in study["group_by"]]
    groups = math.prod(sizes) if sizes else 0
    group_of = [_group(study, record, groups) for record in records]
    blocks, values = list(_blocks(study, records)), []
    for name, weight, width, norm, cells in blocks:
        scale = _RADIUS * math.sqrt(weight / sum(block[1] for block in blocks)) / norm
        used = [(g, line) for g, line in zip(group_of, cells, strict=True) if line is not None]
        if name in study["group_by"]:
            lines = [{g if g < groups else groups + at: 1.0 for at in line} for g, line in used]
            values += _added(groups + width, lines, scale)
            continue
        lines = [{g * width + at: value for at, value in line.items()} for g, line in used]
        if groups < 4:
            values += _added((groups + 1) * width, lines, scale)
        else:
            values += _added((groups + 1) * width, lines, scale * math.sqrt(3 / 4))
            values += _added(width, [line for _, line in used], scale * math.sqrt(1 / 4))
    return values


def studies():
    for name, file, clients in STUDIES:
        study = _document(file)
        cases = [{"records": records, "vector": vector(study, records)} for records in clients]
        yield {"name": name, "file": file, "canonical": canonical(study), "cases": cases}
