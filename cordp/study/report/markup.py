"""The report's pieces of HTML and its inline SVG plots.

Whatever comes from a study file passes through `text`, and is never markup.
"""

import html
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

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


@dataclass(frozen=True)
class Axis:
    """A linear scale, on which positions are percentages, so that a plot fits any width."""

    low: float
    high: float

    @classmethod
    def around(cls, records: Sequence[Record], *also: float) -> "Axis":
        """A short axis with round ends that holds the records' intervals and these values."""
        ends = [r[end] for r in records if r["value"] is not None for end in ("low", "high")]
        low, high = min([*ends, *also], default=0.0), max([*ends, *also], default=0.0)
        if low == high:
            return cls(low, high)
        step = 10.0 ** math.floor(math.log10((high - low) / 3))
        return cls(math.floor(low / step) * step, math.ceil(high / step) * step)

    def share(self, value: float) -> float:
        return 100 * (value - self.low) / (self.high - self.low) if self.high > self.low else 0.0

    def at(self, value: float) -> str:
        return f"{self.share(value):.2f}%"


def point(record: Record, axis: Axis) -> str:
    """A dot at the value and a line across its interval, with a mark at zero."""
    if record["value"] is None:
        return ""
    zero = axis.at(0.0)
    parts = ['<line class="rule" x1="0" x2="100%" y1="8" y2="8"/>']
    if axis.low <= 0 <= axis.high:
        parts.append(f'<line class="zero" x1="{zero}" x2="{zero}" y1="0" y2="16"/>')
    dot = f'<circle cx="{axis.at(record["value"])}" cy="8" r="3.5"/>'
    return _strip(*parts, _whisker(record, axis), dot)


def bar(record: Record, axis: Axis) -> str:
    """A bar from zero to a count, and a line across its interval."""
    return _strip(
        f'<rect y="1" height="14" width="{axis.at(record["value"])}"/>', _whisker(record, axis)
    )


def histogram(records: Sequence[Record], axis: Axis) -> str:
    """Upright bars in the bins' order, each with a line across its interval."""
    width, parts = 100 / len(records), []
    for index, record in enumerate(records):
        top, low, high = (100 - axis.share(record[key]) for key in ("value", "low", "high"))
        middle = f"{(index + 0.5) * width:.3f}%"
        parts.append(
            f'<rect x="{(index + 0.04) * width:.3f}%" width="{0.92 * width:.3f}%" y="{top:.2f}%" '
            f'height="{100 - top:.2f}%"/><line x1="{middle}" x2="{middle}" y1="{low:.2f}%" '
            f'y2="{high:.2f}%" stroke-width="{min(1.5, width / 2):.2f}"/>'
        )
    return f'<svg class="bins" role="img" aria-label="Histogram">{"".join(parts)}</svg>'


def _whisker(record: Record, axis: Axis) -> str:
    low, high = axis.at(record["low"]), axis.at(record["high"])
    return f'<line x1="{low}" x2="{high}" y1="8" y2="8" stroke-width="2"/>'


def _strip(*parts: str) -> str:
    return f'<svg class="strip" aria-hidden="true">{"".join(parts)}</svg>'
