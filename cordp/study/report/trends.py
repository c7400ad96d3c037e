"""Plots over time, as inline SVG. Each period is one unit wide, and one without a value a gap."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cordp.inputs.history import Period
from cordp.study.report.plots import Axis
from cordp.study.variables import Mask
from cordp_common.arrays import Floats

_HEIGHT = 200
_MOST_DOTS, _MOST_SPACED_BARS = 40, 100
_FEWER_UPLOADS, _WIDER_INTERVAL = 4, 3


@dataclass(frozen=True)
class Trend:
    """One figure in each period, with its interval. NaN is no value."""

    value: Floats
    low: Floats
    high: Floats
    uploads: Floats

    @cached_property
    def is_firm(self) -> Mask:
        """Which periods have a value, less those that had far fewer uploads and are far less sure.

        Such a value would look like an incident, and its interval would flatten all others.
        """
        is_known, width = np.isfinite(self.value), self.high - self.low
        if not is_known.any():
            return is_known
        is_quiet = self.uploads * _FEWER_UPLOADS < np.median(self.uploads[is_known])
        is_unsure = width > _WIDER_INTERVAL * np.median(width[is_known])
        return np.asarray(is_known & ~(is_quiet & is_unsure))

    @property
    def extent(self) -> list[float]:
        """What an axis should hold."""
        if not self.is_firm.any():
            return []
        return [float(self.low[self.is_firm].min()), float(self.high[self.is_firm].max())]


def round_axis(ends: Sequence[float], most: float = math.inf) -> Axis:
    """One that holds these values, and whose ends and middle are round numbers."""
    low, high = min(ends, default=0.0), max(ends, default=1.0)
    least = max((high - low) / 8, 1e-6 * abs(high), 1e-9)
    power = 10.0 ** math.floor(math.log10(least))
    step = next(each * power for each in (1, 2, 5, 10) if each * power >= least)
    first = math.floor(low / step)
    steps = 2 * max(math.ceil((high / step - first) / 2), 1)
    if (first + steps) * step > most:
        return Axis(max(most - steps * step, 0), most)
    return Axis(first * step, (first + steps) * step)


def line(trend: Trend, axis: Axis, unit: str, dates: str) -> str:
    """The value as a line, in a band for its interval. Whatever is off the axis is cut off."""
    value, low, high = (_heights(each, axis) for each in (trend.value, trend.low, trend.high))
    bands, lines, dots = [], [], []
    for run in _runs(np.isfinite(trend.value)):
        left, right = run[0] - 0.5, run[-1] + 0.5
        top, bottom = _points(run, high), _points(run[::-1], low)
        bands.append(
            f"M{left},{high[run[0]]} {top} {right},{high[run[-1]]} "
            f"{right},{low[run[-1]]} {bottom} {left},{low[run[0]]}z"
        )
    for run in _runs(trend.is_firm):
        lines.append(f"M{_points(run, value)}")
        if len(run) == 1 or len(value) <= _MOST_DOTS:
            dots += [f"M{place},{value[place]}h0" for place in run]
    paths = {"band": bands, "line": lines, "line dots": dots}
    marks = "".join(f'<path class="{name}" d="{"".join(d)}"/>' for name, d in paths.items() if d)
    return _frame(marks, len(value), axis, unit, dates)


def uploads(periods: Sequence[Period], titles: Sequence[str], threshold: int, dates: str) -> str:
    """A bar for each period. One that did not end as planned has a mark of its colour below."""
    axis = round_axis([0, max(2, *(period.uploads or 0 for period in periods))])
    width, bars, marks = 0.8 if len(periods) <= _MOST_SPACED_BARS else 1, [], []
    for place, (period, title) in enumerate(zip(periods, titles, strict=True)):
        start = f'<rect class="{period.status}" x="{place - width / 2:g}" width="{width}"'
        end = f"><title>{title}</title></rect>"
        if period.uploads:
            height = axis.share(period.uploads) * _HEIGHT / 100
            bars.append(f'{start} y="{_HEIGHT - height:.1f}" height="{height:.1f}"{end}')
        if period.status != "ok":
            marks.append(f'{start} height="1"{end}')
    if threshold <= axis.high:
        level = _HEIGHT * (1 - axis.share(threshold) / 100)
        bars.append(f'<path class="threshold" d="M-.5,{level:.1f}h{len(periods)}"/>')
    below = (
        f'<svg class="marks" aria-hidden="true" viewBox="-.5 0 {len(periods)} 1" '
        f'preserveAspectRatio="none">{"".join(marks)}</svg>'
    )
    return _frame("".join(bars), len(periods), axis, "", below + dates)


def _frame(marks: str, count: int, axis: Axis, unit: str, dates: str) -> str:
    levels = (axis.high, (axis.low + axis.high) / 2, axis.low)
    heights = "".join(f"<span>{level:z,.10g}{unit}</span>" for level in levels)
    rules = "".join(f"M-.5,{y}h{count}" for y in (0, _HEIGHT // 2, _HEIGHT))
    return (
        f'<div class="trend"><div class="heights">{heights}</div>'
        f'<svg role="img" aria-label="Plot over time" viewBox="-.5 0 {count} {_HEIGHT}" '
        f'preserveAspectRatio="none"><path class="rule" d="{rules}"/>{marks}</svg>{dates}</div>'
    )


def _heights(values: Floats, axis: Axis) -> list[int]:
    shares = np.nan_to_num((values - axis.low) / (axis.high - axis.low)).clip(-50, 50)
    heights: list[int] = np.rint(_HEIGHT * (1 - shares)).astype(int).tolist()
    return heights


def _points(places: range, heights: Sequence[int]) -> str:
    return " ".join([f"{place},{heights[place]}" for place in places])


def _runs(is_known: Mask) -> Iterator[range]:
    changes = np.flatnonzero(np.diff(is_known, prepend=False, append=False)).tolist()
    return map(range, changes[::2], changes[1::2])
