"""The report's pieces of HTML.

Whatever comes from a study file passes through `text`, and is never markup.
"""

import html
import re
from collections.abc import Iterable, Sequence

from cordp.study import wording
from cordp.study.events import Event
from cordp.study.wording import Record

# Control characters, and those that would reverse the text after them.
_HIDDEN = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")

Row = tuple[str, Record, str]
"""A label in HTML, a record, and its plot."""


def text(name: str) -> str:
    """A name that can neither be markup nor turn the text around it."""
    visible = _HIDDEN.sub(lambda found: found[0].encode("unicode_escape").decode(), name)
    escaped = html.escape(visible)
    return escaped if name.isascii() else f"<bdi>{escaped}</bdi>"


def group_name(group: dict[str, str], between: str = ", ") -> str:
    pairs = (f"{text(name)} = {text(wording.shown(value))}" for name, value in group.items())
    return between.join(pairs) or "Overall"


def event_name(event: Event) -> str:
    return group_name({event.column.name: event.value})


def caution(sentence: str, subject: str = "") -> str:
    """A record's caution, for a `subject` in HTML unless it stands under its figure."""
    lead = f"Caution for {subject}" if subject else "Caution"
    return f'<p class="doubt"><b>{lead}:</b> {text(sentence.removesuffix("."))}.</p>\n'


def ticks(*values: float) -> str:
    """Labels spread evenly along an axis."""
    labels = "".join(f"<span>{value:z,.12g}</span>" for value in values)
    return f'<div class="ticks">{labels}</div>'


def table(first: str, unit: str, rows: Sequence[Row], scale: str = "") -> str:
    """A line for each record, with its intervals and its caution. `scale` heads the plots.

    The last column has the p-values if there are any, and otherwise the noise's intervals.
    """
    is_tested = any(record["p_value"] is not None for _, record, _ in rows)
    titles = (first, unit, "95% CI", "p" if is_tested else "Noise alone")
    head = "".join(f"<th>{title}</th>" for title in titles) + f'<td class="plot">{scale}</td>'
    body, previous = "", None
    for label, record, plot in rows:
        body += _line(label, record, plot, is_tested)
        if doubt := record["caution"]:
            remark = caution("as above" if doubt == previous else doubt)
            body += f'<tr class="remark"><td colspan="{5 if plot else 4}">{remark}</td></tr>\n'
        previous = doubt
    return f'<table class="lines"><thead><tr>{head}</tr></thead><tbody>\n{body}</tbody></table>\n'


def _line(label: str, record: Record, plot: str, is_tested: bool) -> str:
    if record["value"] is None:
        cells = f'<td class="none" colspan="3">{text(wording.reason(record))}</td>'
    else:
        whole = wording.with_sampling(record)
        sampled = wording.interval(whole) if record["population_low"] is not None else ""
        last = html.escape(wording.p_value(record)) if is_tested else wording.interval(record)
        cells = f"<td>{wording.rounded(whole)}</td><td>{sampled}</td><td>{last}</td>"
    return f'<tr><th>{label}</th>{cells}<td class="plot">{plot}</td></tr>\n'


def matrix(head: Iterable[str], lines: Iterable[str]) -> str:
    """A table of any number of columns, from `matrix_line`s. It scrolls on a narrow screen."""
    titles = "".join(f"<th>{title}</th>" for title in head)
    return (
        f'<div class="wide" tabindex="0"><table><thead><tr>{titles}</tr></thead><tbody>\n'
        f"{''.join(lines)}</tbody></table></div>\n"
    )


def matrix_line(label: str, cells: Iterable[str], *, indented: bool = False) -> str:
    opening = '<th class="level">' if indented else "<th>"
    return f"<tr>{opening}{label}</th>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>\n"


def folded(title: str, content: str) -> str:
    return f"<details><summary>{title}</summary>\n{content}</details>\n"


def plain(tables: str) -> str:
    """Tables without their column of plots."""
    return f'<div class="plain">{tables}</div>'


def note(content: str) -> str:
    return f'<p class="note">{content}</p>\n'


def bullets(items: Sequence[str]) -> str:
    return "<ul>\n" + "".join(f"<li>{item}</li>\n" for item in items) + "</ul>\n"
