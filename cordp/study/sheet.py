"""statistics.csv: one record a line, for scripts and spreadsheets."""

import json
import re
from collections.abc import Sequence

from cordp.inputs.export import text_cell
from cordp.study.wording import Record

KEYS = ("group", "column", "statistic", "level", "value", "standard_error", "low", "high")
_PLAIN_NUMBER = re.compile(r"-\d+(\.\d+)?", re.ASCII)


def statistics_csv(statistics: Sequence[Record]) -> bytes:
    """The group is JSON, as in the records, and null is an empty cell."""
    keys = [*KEYS, "true_value"] if "true_value" in statistics[0] else KEYS
    lines = (",".join(_cell(record[key]) for key in keys) for record in statistics)
    text = "\n".join([",".join(keys), *lines, ""])
    # Excel needs the byte-order mark to read UTF-8; scripts are better off without it.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _cell(value: object) -> str:
    if isinstance(value, dict):
        return text_cell(json.dumps(value, ensure_ascii=False))
    if isinstance(value, str):
        return value if _PLAIN_NUMBER.fullmatch(value) else text_cell(value)
    return "" if value is None else repr(value)
