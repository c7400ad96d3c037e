"""The one report of a study by the clock: its uploads, and each figure over time.

The figures are read back from each period's own table, and only those that are drawn are parsed.
"""

import io
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property, lru_cache

import numpy as np

from cordp.inputs.history import TABLE, History, Period, Status
from cordp.study import estimates, wording
from cordp.study.design import Design
from cordp.study.report import document, prose, trends
from cordp.study.report.arrangement import Section
from cordp.study.report.markup import bullets, folded, group_name, note, text
from cordp.study.report.trends import Trend
from cordp.study.study import Study
from cordp.study.wording import Record
from cordp_common.arrays import Floats
from cordp_common.periods import duration_text

_MOST_PERIODS = 750
_MOST_PLOTS, _MOST_IN_A_PANEL, _OPEN_PLOTS = 480, 60, 9
_RECENT = 7
_MOST_NAMED = 12
_PACES = {"1h": "hour by hour", "1d": "day by day", "7d": "week by week"}
_NOT_DRAWN = ("covariance", "chi_square", "log_rank", "clipped", "at_risk")
_OF_LEVELS = ("frequency", "histogram", "cell")
_NUMBERS = ("value", "standard_error", "low", "high", "population_low", "population_high")
_ENDINGS: dict[Status, tuple[str, str]] = {
    "full": ("Full", "Further uploads were refused, so the figures are of the earliest."),
    "below_threshold": ("Under the threshold", "The intervals allow for that."),
    "empty": ("Empty", "Nobody uploaded."),
    "lost": ("Lost", "A trustee did not answer, so there is no result."),
    "not_saved": ("Not saved", "The result, if any, never reached this directory."),
}


@dataclass
class _Panel:
    """Plots that belong together. `places` are those of their figures among a period's records."""

    title: str
    is_open: bool
    places: list[int] = field(default_factory=list)
    hidden: int = 0


def page(study: Study, history: History) -> str:
    design, plan, everything = study.design, history.plan, history.periods
    periods, names = everything[-_MOST_PERIODS:], _names(study)
    calendar = _Calendar(periods, history.clock.every_ms)
    panels = _panels(design, names)
    _shorten(panels, names, _typical(history, periods, len(names)))
    drawn = [place for section in panels.values() for each in section for place in each.places]
    read = [_figures(history, period, drawn, len(names)) for period in periods]
    nothing = np.full((len(drawn), len(_NUMBERS) + 1), np.nan)
    figures = np.stack([nothing if each is None else each for each in read], axis=-1)
    plots = _Plots(design, calendar, names, dict(zip(drawn, figures, strict=True)))
    parts: list[Section] = [
        ("Uploads", _uploads(calendar, plan.min_responders)),
        *((title, "".join(map(plots.panel, section))) for title, section in panels.items()),
        ("The guarantee", prose.guarantee(study, plan, is_over_time=True)),
        ("Reading the figures", _reading(design)),
    ]
    facts = {
        "Periods closed": f"{periods[-1].round:,} of {plan.rounds:,}",
        "Uploads counted": f"{sum(period.uploads or 0 for period in everything):,}",
        **prose.protection(design, plan),
    }
    cautions = list(prose.weaknesses(plan))
    if (most := plan.max_participations) and sum(p.uploads != 0 for p in everything) > most:
        cautions.append(
            f"A client stops after {most:,} upload(s). Unless clients spread those over the "
            "session, later periods lack the most active ones, which can look like a trend."
        )
    if len(periods) < len(everything):
        cautions.append(f"This shows the latest {len(periods):,} periods. {TABLE} has them all.")
    if gone := [p for p, own in zip(periods, read, strict=True) if p.has_result and own is None]:
        cautions.append(f"The files of {calendar.runs(gone)} are gone or changed, and not drawn.")
    span = " to ".join(dict.fromkeys(map(calendar.full, (periods[0], periods[-1]))))
    length = duration_text(history.clock.every_ms)
    lead = note(f"{span} (UTC), {_PACES.get(length) or f'in periods of {length}'}")
    return document(study, "Figures over time", facts, cautions, parts, lead)


@lru_cache(maxsize=1)
def _names(study: Study) -> list[Record]:
    """Every period has the same records in the same order, which sums of nobody name as well."""
    return [*estimates.records(study.design, study.layout, np.zeros(study.dim), 1.0)]


def _figures(history: History, period: Period, places: Sequence[int], count: int) -> Floats | None:
    """For each place, its _NUMBERS and then whether it has a caution."""
    import pyarrow as pa
    from pyarrow import csv

    if len(lines := history.lines(period)) != 1 + count:
        return None
    chosen = b"\n".join([lines[0], *(lines[1 + place] for place in places), b""])
    types = dict.fromkeys(_NUMBERS, pa.float64()) | {"caution": pa.string()}
    wanted = csv.ConvertOptions(
        column_types=types, include_columns=list(types), strings_can_be_null=True
    )
    try:
        table = csv.read_csv(io.BytesIO(chosen), csv.ReadOptions(use_threads=False), None, wanted)
    except pa.ArrowException:
        return None
    if table.num_rows != len(places):
        return None
    return np.column_stack([*(table[key] for key in _NUMBERS), table["caution"].is_valid()])


def _typical(history: History, periods: Sequence[Period], count: int) -> Floats:
    """Every value of the busiest recent period, by which the largest categories are picked."""
    recent = [period for period in periods if period.has_result][-_RECENT:]
    for period in sorted(recent, key=lambda period: -(period.uploads or 0)):
        if (figures := _figures(history, period, range(count), count)) is not None:
            return np.nan_to_num(figures[:, 0])
    return np.zeros(count)


def _panels(design: Design, names: Sequence[Record]) -> dict[str, list[_Panel]]:
    """By the title of their section. Titles are HTML."""
    sections: dict[str, dict[str, _Panel]] = {}
    for place, record in enumerate(names):
        statistic, group = record["statistic"], record["group"]
        is_size = statistic == "frequency" and record["column"] in group
        if statistic in _NOT_DRAWN or (is_size and len(design.group_by) == 1):
            continue
        title = {"histogram": "Bins", "count": "With a value"}.get(statistic, "")
        if group:
            is_single = statistic in ("mean", "std", "quantile")
            title = f"{_label(record) if is_single else title} by group".strip().capitalize()
        panels = sections.setdefault(_section(design, record), {})
        is_open = not title or statistic == "mean"
        panels.setdefault(title, _Panel(title, is_open)).places.append(place)
    return {
        title: sorted(panels.values(), key=lambda panel: not panel.is_open)
        for title, panels in sections.items()
    }


def _section(design: Design, record: Record) -> str:
    if record["table"] is None:
        return text(record["column"])
    analysis = design.tables(record["table"])[record["model"]]
    if record["table"] == "crosstab":
        return " × ".join(text(column.name) for column in analysis.columns)
    number = f" #{record['model'] + 1}" if record["model"] else ""
    return f"{record['table'].capitalize()}{number}: {text(record['column'])}"


def _label(record: Record) -> str:
    if record["statistic"] in _OF_LEVELS:
        return text(wording.shown(record["level"]))
    names = {"count": "with a value", "std": "standard deviation"}
    name = names.get(record["statistic"], wording.statistic_name(record))
    return text(name[:1].upper() + name[1:])


def _shorten(sections: dict[str, list[_Panel]], names: Sequence[Record], typical: Floats) -> None:
    """Shares out the page's plots. Categories that do not fit on a screen go largest first."""
    panels = [panel for section in sections.values() for panel in section]
    most = _MOST_IN_A_PANEL
    while most > 1 and sum(min(len(panel.places), most) for panel in panels) > _MOST_PLOTS:
        most -= 1
    for panel in panels:
        statistic = names[panel.places[0]]["statistic"]
        fitting = most if statistic == "histogram" else min(most, _OPEN_PLOTS)
        if statistic in _OF_LEVELS and len(panel.places) > fitting:
            panel.places.sort(key=lambda place: -typical[place])
        panel.places, panel.hidden = panel.places[:most], len(panel.places[most:])


class _Calendar:
    """Names periods by their beginnings, as exactly as it takes to tell them apart."""

    def __init__(self, periods: Sequence[Period], every_ms: int) -> None:
        self.periods = periods
        start_ms = round(periods[0].start.timestamp() * 1000)
        shown = {86_400_000: 0, 60_000: len("06:30"), 1000: len("06:30:15"), 1: len("06:30:15.250")}
        self._length = next(n for ms, n in shown.items() if every_ms % ms == start_ms % ms == 0)
        self._is_one_day = periods[0].start.date() == periods[-1].start.date()

    def _time(self, when: datetime) -> str:
        return when.time().isoformat("milliseconds")[: self._length]

    def full(self, period: Period) -> str:
        when = period.start
        return f"{when.day}\xa0{when:%b %Y} {self._time(when)}".strip()

    def short(self, period: Period) -> str:
        when = period.start
        if self._is_one_day and self._length:
            return self._time(when)
        return f"{when.day}\xa0{when:%b} {self._time(when)}".strip()

    def runs(self, chosen: Sequence[Period]) -> str:
        """These periods in words, the latest if they are many, with neighbours as one span."""
        is_long = (self.periods[-1].start - self.periods[0].start).days >= 365
        name, spans = self.full if is_long else self.short, []
        for _, run in itertools.groupby(enumerate(chosen), lambda pair: pair[1].round - pair[0]):
            first, *rest = (name(period) for _, period in run)
            spans.append(f"{first} to {rest[-1]}" if rest else first)
        earlier = ["earlier ones"] if len(spans) > _MOST_NAMED else []
        return wording.listed([*spans[-_MOST_NAMED:], *earlier])

    @property
    def ticks(self) -> str:
        ends = dict.fromkeys((self.periods[0], self.periods[-1]))
        if len(self.periods) > _RECENT and not self._length:
            first, last = ends
            ends = dict.fromkeys((first, self.periods[len(self.periods) // 2], last))
        labels = "".join(f"<span>{self.short(period)}</span>" for period in ends)
        return f'<div class="ticks">{labels}</div>'


def _uploads(calendar: _Calendar, threshold: int) -> str:
    titles = []
    for period in calendar.periods:
        said = [f"{period.uploads:,} uploaded"] if period.has_result else []
        said += _ENDINGS.get(period.status, ())[:1]
        titles.append(f"{calendar.full(period)}, round {period.round}: {'; '.join(said).lower()}")
    endings = []
    for status, (name, meaning) in _ENDINGS.items():
        if chosen := [period for period in calendar.periods if period.status == status]:
            key = f'<svg aria-hidden="true"><rect class="{status}" width="12" height="12"/></svg>'
            endings.append(
                f"<li>{key}<b>{name}</b>, {len(chosen):,} period{'s' * (len(chosen) > 1)}: "
                f'{calendar.runs(chosen)}. <span class="note">{meaning}</span></li>\n'
            )
    plot = trends.uploads(calendar.periods, titles, threshold, calendar.ticks)
    listed = f'<ul class="endings">\n{"".join(endings)}</ul>\n' if endings else ""
    about = note(f"The latest is {titles[-1]}. The threshold is {threshold:,}.")
    return f"{about}<figure>{plot}</figure>\n{listed}"


@dataclass(frozen=True)
class _Plots:
    design: Design
    calendar: _Calendar
    names: Sequence[Record]
    figures: dict[int, Floats]
    """By place: a line for each of _NUMBERS and one for cautions, with a column for each period."""

    def panel(self, panel: _Panel) -> str:
        """Groups share an axis, so that they can be compared."""
        first = self.names[panel.places[0]]
        is_compared = first["group"] and first["statistic"] in ("mean", "std", "quantile")
        drawn = {place: self._trend(place) for place in panel.places}
        shared = [end for trend in drawn.values() for end in trend.extent]
        cards = [
            self._card(place, trend, shared if is_compared else trend.extent, is_compared)
            for place, trend in drawn.items()
        ]
        shown, rest = cards[:_OPEN_PLOTS], cards[_OPEN_PLOTS:]
        hidden = note(f"{panel.hidden:,} more are in {TABLE}.") if panel.hidden else ""
        if not panel.is_open:
            return folded(panel.title, _grid(cards) + hidden)
        heading = f"<h3>{panel.title}</h3>\n" if panel.title else ""
        more = folded(f"{len(rest):,} more", _grid(rest) + hidden) if rest else hidden
        return heading + _grid(shown) + more

    def _is_share(self, place: int) -> bool:
        return self.design.is_of_clients and self.names[place]["statistic"] in wording.COUNTS

    def _trend(self, place: int) -> Trend:
        """The number of uploads is exact, so a count's interval divided by it is the share's."""
        value, _, low, high, population_low, population_high, _ = self.figures[place]
        ends = np.fmin(low, population_low), np.fmax(high, population_high)
        if not self._is_share(place):
            return Trend(value, *ends, self._uploads)
        share = 100 * np.array([value, *ends]) / self._uploads
        share -= np.maximum(share[0] - 100, 0)  # the interval moves with an impossible value
        value, low, high = share.clip(0, 100)
        return Trend(value, low, high, self._uploads)

    @cached_property
    def _uploads(self) -> Floats:
        return np.array([period.uploads or np.nan for period in self.calendar.periods])

    def _card(self, place: int, trend: Trend, extent: Sequence[float], is_compared: bool) -> str:
        record = self.names[place]
        title = [group_name(record["group"])] if record["group"] else []
        if not (is_compared or (record["column"] in record["group"] and not record["table"])):
            title.append(_label(record))
        caption = f"<figcaption>{': '.join(title) or _label(record)}</figcaption>"
        if np.isnan(trend.value).all():
            return f'<figure>{caption}<p class="note">No period has a value.</p></figure>\n'
        unit = "%" if self._is_share(place) else ""
        axis = trends.round_axis(extent, 100) if unit else trends.round_axis(extent)
        plot = trends.line(trend, axis, unit, self.calendar.ticks)
        doubt = ""
        if count := int(np.nansum(self.figures[place][-1])):
            doubt = f'<p class="doubt">{count:,} period(s) have a caution in {TABLE}.</p>'
        return f"<figure>{caption}{self._latest(record, trend, unit)}{plot}{doubt}</figure>\n"

    def _latest(self, record: Record, trend: Trend, unit: str) -> str:
        """The figure in the latest period that has it, which is named unless it is the last."""
        at, periods = np.flatnonzero(np.isfinite(trend.value))[-1], self.calendar.periods
        when = "" if at == len(periods) - 1 else f", {self.calendar.short(periods[at])}"
        value, low, high = (float(each[at]) for each in (trend.value, trend.low, trend.high))
        statistic = "share" if unit else record["statistic"]
        figure = {"statistic": statistic, "value": value, "low": low, "high": high}
        figure["standard_error"] = (high - low) / 2
        return (
            f"<p><b>{wording.rounded(figure)}{unit}</b> "
            f'<span class="note">({wording.interval(figure)}){when}</span></p>'
        )


def _grid(cards: Sequence[str]) -> str:
    return f'<div class="cards">{"".join(cards)}</div>\n'


def _reading(design: Design) -> str:
    return bullets(list(_notes(design)))


def _notes(design: Design) -> Iterator[str]:
    yield (
        "The line is each period’s figure, and the band its 95% interval, which allows for "
        "sampling and for the privacy noise. Above each plot is its latest value."
    )
    yield (
        "Each period has noise of its own, so about one in twenty misses the truth by chance. "
        "Trust a change that lasts more than a spike."
    )
    if design.is_of_clients:
        yield (
            "A percentage is a share of all the period’s uploads, within a group too. Shares are "
            f"noisy, so they need not add up. {TABLE} has them as counts."
        )
        yield "The figures are of the clients that uploaded, who may differ from period to period."
    yield (
        "A gap is a period without a result, or with too few for that figure. A period with far "
        "fewer uploads than the others has its band alone, which may run off the plot."
    )
    if design.measures:
        yield "Numbers outside a column’s range were moved to its nearer end."
    if any(measure.quantiles for measure in design.measures):
        yield "A quantile is interpolated within a bin, and its band spans whole bins."
    yield f"{TABLE} has every figure of every period, with any tests."
