"""A study as one line of JSON, the same however its file is laid out, to send and to compare."""

import json
from typing import Any

from cordp.study.design import Design, Factor, Variable
from cordp.study.fields import child_key
from cordp.study.file import MAX_BYTES, VERSION, parse
from cordp_common.errors import ConfigError

MAX_CHARACTERS = 4 * MAX_BYTES
_SHOWN = 80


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
    return _difference("", _document(ours), _document(theirs))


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
    pairs = design.correlation
    return {
        "version": VERSION,
        "epsilon": design.epsilon,
        "delta": design.delta,
        "person": design.person,
        "group_by": [factor.name for factor in design.group_by],
        "columns": {name: _column(column) for name, column in design.columns.items()},
        "correlation": pairs
        and {"columns": [column.name for column in pairs.columns], "weight": pairs.weight},
        "regression": [
            {
                "outcome": regression.outcome.name,
                "predictors": [column.name for column in regression.predictors],
                "weight": regression.weight,
            }
            for regression in design.regressions
        ],
    }


def _column(column: Variable) -> dict[str, Any]:
    shared = {"missing": list(column.missing), "weight": column.weight}
    if isinstance(column, Factor):
        return {"categories": list(column.categories)} | shared
    return {
        "range": [column.low, column.high],
        "std": column.std,
        "bins": column.bins,
        "quantiles": list(column.quantiles),
    } | shared
