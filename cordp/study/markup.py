"""HTML pieces. Whatever comes from a study file passes through `text`, and is never markup."""

import html
import re
from collections.abc import Iterable, Sequence

from cordp.study import wording
from cordp.study.wording import Record

# Control characters, and those that would reverse the text after them.
_HIDDEN = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def text(name: str) -> str:
    """A name that can neither be markup nor turn the text around it."""
    visible = _HIDDEN.sub(lambda found: found[0].encode("unicode_escape").decode(), name)
    escaped = html.escape(visible)
    return escaped if name.isascii() else f"<bdi>{escaped}</bdi>"


def group_name(group: dict[str, str]) -> str:
    pairs = (f"{text(name)} = {text(wording.shown(value))}" for name, value in group.items())
    return ", ".join(pairs) or "Overall"


def ticks(*values: float) -> str:
    """Labels spread evenly along an axis."""
    labels = "".join(f"<span>{value:z,.12g}</span>" for value in values)
    return f'<div class="ticks">{labels}</div>'


def table(first: str, unit: str, rows: Iterable[tuple[str, Record, str]], scale: str = "") -> str:
    """A line for each record, from its label in HTML and its plot. `scale` heads the plots."""
    head = f'<th>{first}</th><th>{unit}</th><th>95% interval</th><td class="plot">{scale}</td>'
    body = "".join(_line(*row) for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>\n{body}</tbody></table>\n"


def _line(label: str, record: Record, plot: str) -> str:
    if record["value"] is None:
        cells = f'<td class="none" colspan="2">{wording.TOO_FEW}</td>'
    else:
        cells = f"<td>{wording.rounded(record)}</td><td>{wording.interval(record)}</td>"
    return f'<tr><th>{label}</th>{cells}<td class="plot">{plot}</td></tr>\n'


def folded(title: str, content: str) -> str:
    return f"<details><summary>{title}</summary>\n{content}</details>\n"


def note(content: str) -> str:
    return f'<p class="note">{content}</p>\n'


def bullets(items: Sequence[str]) -> str:
    return "<ul>\n" + "".join(f"<li>{item}</li>\n" for item in items) + "</ul>\n"
