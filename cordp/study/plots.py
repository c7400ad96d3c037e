"""Small inline SVG plots. They hold numbers only: every name stays in the page's own text."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from cordp.study.wording import Record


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
