"""The report's plots, as inline SVG.

A thin line is a record's interval for the population, and a thick one that for the noise alone.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from cordp.study import wording
from cordp.study.intervals import CLEAR_ERRORS
from cordp.study.report.markup import ticks
from cordp.study.wording import Record

_WIDEST_RATIO = 100.0
_MOST_LABELS = 5
CURVE_STYLES = 8  # as many as report.css has


@dataclass(frozen=True)
class Axis:
    """A linear scale, on which positions are percentages, so that a plot fits any width."""

    low: float
    high: float

    @classmethod
    def around(cls, records: Sequence[Record], *also: float) -> "Axis":
        """A short axis with round ends that holds the records' intervals and these values."""
        ends = _ends(records)
        low, high = min([*ends, *also], default=0.0), max([*ends, *also], default=0.0)
        if low == high:
            return cls(low, high)
        step = 10.0 ** math.floor(math.log10((high - low) / 3))
        return cls(math.floor(low / step) * step, math.ceil(high / step) * step)

    def share(self, value: float) -> float:
        return 100 * (value - self.low) / (self.high - self.low) if self.high > self.low else 0.0

    def at(self, value: float) -> str:
        return f"{min(max(self.share(value), 0), 100):.2f}%"

    @property
    def null(self) -> float:
        """The value that means no effect."""
        return 0.0

    @property
    def ticks(self) -> str:
        return ticks(self.low, self.high) if self.low < self.high else ""


class RatioAxis(Axis):
    """The logarithmic scale of a forest plot, with 1 in its middle."""

    @classmethod
    def around(cls, records: Sequence[Record], *also: float) -> "RatioAxis":
        ends = [min(max(end, 1 / _WIDEST_RATIO), _WIDEST_RATIO) for end in _ends(records)]
        needed = max([max(end, 1 / end) for end in ends], default=1.0)
        reach = next((end for end in (1.25, 2, 4, 10, 20) if end >= needed), _WIDEST_RATIO)
        return cls(1 / reach, reach)

    def share(self, value: float) -> float:
        return 50 + 50 * math.log(max(value, self.low)) / math.log(self.high)

    @property
    def null(self) -> float:
        return 1.0

    @property
    def ticks(self) -> str:
        return ticks(self.low, 1, self.high)


def _ends(records: Sequence[Record]) -> list[float]:
    keys = ("low", "high", "population_low", "population_high")
    return [record[key] for record in records for key in keys if record[key] is not None]


def point(record: Record, axis: Axis) -> str:
    """A dot at the value and a line across its interval, with a mark at no effect."""
    if record["value"] is None:
        return ""
    null = axis.at(axis.null)
    parts = ['<line class="rule" x1="0" x2="100%" y1="8" y2="8"/>']
    if axis.low <= axis.null <= axis.high:
        parts.append(f'<line class="zero" x1="{null}" x2="{null}" y1="-8" y2="24"/>')
    dot = f'<circle cx="{axis.at(record["value"])}" cy="8" r="3.5"/>'
    return _strip(*parts, _whisker(record, axis), dot)


def bar(record: Record, axis: Axis) -> str:
    """A bar from zero to a count, and a line across its interval."""
    if record["value"] is None:
        return ""
    return _strip(
        f'<rect y="1" height="14" width="{axis.at(record["value"])}"/>', _whisker(record, axis)
    )


def histogram(records: Sequence[Record], axis: Axis) -> str:
    """Upright bars in the bins' order, each with a line across its interval."""
    width, parts = 100 / len(records), []
    for index, record in enumerate(records):
        whole = wording.with_sampling(record)
        top, low, high = (100 - axis.share(whole[key]) for key in ("value", "low", "high"))
        middle = f"{(index + 0.5) * width:.3f}%"
        parts.append(
            f'<rect x="{(index + 0.04) * width:.3f}%" width="{0.92 * width:.3f}%" y="{top:.2f}%" '
            f'height="{100 - top:.2f}%"/><line x1="{middle}" x2="{middle}" y1="{low:.2f}%" '
            f'y2="{high:.2f}%" stroke-width="{min(1.5, width / 2):.2f}"/>'
        )
    return f'<svg class="bins" role="img" aria-label="Histogram">{"".join(parts)}</svg>'


def curves(
    drawn: Mapping[str, Sequence[Record]],
    at_risk: Mapping[str, Sequence[Record]],
    edges: Sequence[float],
    time_name: str,
    *,
    is_rising: bool,
) -> str:
    """Curves by their names in HTML, each with its band for as long as it has values, and under
    them those at risk. They start at 1 and fall, or at 0 and rise."""
    time, start = Axis(edges[0], edges[-1]), 0.0 if is_rising else 1.0
    ends = _ends([record for curve in drawn.values() for record in curve])
    needed = max((abs(end - start) for end in ends), default=1.0)
    reach = next(each for each in (0.04, 0.08, 0.2, 0.4, 0.6, 0.8, 1.0) if each >= needed)
    shares = Axis(0.0, reach) if is_rising else Axis(1 - reach, 1.0)

    def path(curve: Sequence[Record], key: str) -> list[str]:
        known = [place for place, record in enumerate(curve) if record["value"] is not None]
        points = [(edges[place], start) for place in known[:1]]
        points += [(edges[place + 1], wording.with_sampling(curve[place])[key]) for place in known]
        return [f"{time.share(x):.2f},{100 - shares.share(y):.2f}" for x, y in points]

    marked = _marked(len(edges) - 1)
    grid = [f'<line class="rule" x2="100" y1="{y}" y2="{y}"/>' for y in range(0, 101, 25)]
    bands, lines, legend, counts = [], [], [], []
    for index, (name, curve) in enumerate(drawn.items()):
        style = f'class="c{index % CURVE_STYLES}"'
        band = " ".join([*path(curve, "high"), *reversed(path(curve, "low"))])
        bands.append(f'<polygon {style} points="{band}"/>')
        lines.append(f'<polyline {style} points="{" ".join(path(curve, "value"))}"/>')
        key = f'<svg aria-hidden="true"><polyline {style} points="0,6 32,6"/></svg>'
        legend.append(f"<span>{key}{name}</span>")
        if numbers := [record for place, record in enumerate(at_risk[name]) if place in marked]:
            title = f"{key}At risk, {name}" if len(drawn) > 1 else "At risk"
            labels = {record["level"]: _at_risk(record) for record in numbers}
            counts.append(f'<div class="legend"><span>{title}</span></div>{_along(time, labels)}')
    heights = "".join(f"<span>{shares.high - n * reach / 4:z.0%}</span>" for n in range(5))
    times = _along(time, {edges[place]: wording.time(edges[place], 5) for place in marked})
    about = "Cumulative incidence" if is_rising else "Survival curves"
    keys = "".join(legend) if len(drawn) > 1 else ""
    return (
        f'<div class="legend">{keys}</div><div class="curves"><div class="heights">{heights}</div>'
        f'<svg role="img" aria-label="{about}" '
        f'viewBox="0 0 100 100" preserveAspectRatio="none">{"".join([*grid, *bands, *lines])}</svg>'
        f'{times}<div class="note">{time_name}</div>{"".join(counts)}</div>'
    )


def _at_risk(count: Record) -> str:
    is_known = count["value"] > CLEAR_ERRORS * count["standard_error"] or count["high"] < 0.5
    return wording.rounded(count) if is_known else "few"


def _marked(bins: int) -> range:
    """The edges that get a label: as many as a phone has room for, and the last if it can be."""
    least = math.ceil(bins / _MOST_LABELS)
    step = next((step for step in range(least, 2 * least) if bins % step == 0), least)
    return range(0, bins + 1, step)


def _along(axis: Axis, labels: Mapping[float, str]) -> str:
    """Labels at their places on an axis. There is room before its start, but none after its end."""
    anchors = {axis.high: "end"}
    texts = "".join(
        f'<text x="{axis.at(at)}" y="1em" text-anchor="{anchors.get(at, "middle")}">{label}</text>'
        for at, label in labels.items()
    )
    return f'<svg class="along">{texts}</svg>'


def _whisker(record: Record, axis: Axis) -> str:
    return "".join(
        f'<line x1="{axis.at(each["low"])}" x2="{axis.at(each["high"])}" y1="8" y2="8" '
        f'stroke-width="{width}"/>'
        for each, width in ((wording.with_sampling(record), 1.5), (record, 4))
    )


def _strip(*parts: str) -> str:
    return f'<svg class="strip" aria-hidden="true">{"".join(parts)}</svg>'
