"""Survival: curves, hazard ratios and the log-rank test, from one noisy life table.

Noisy cells may be negative. They are added up as they are, since raising them would bias the sums.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cordp.inputs.names import quoted
from cordp.study.blocks import Block, Entries, Guess
from cordp.study.design import Analysis, Design, Part, Sums
from cordp.study.events import Event, check_version_3, one_of, read_event, read_value
from cordp.study.fields import MAX_LISTED, Field
from cordp.study.followup import FollowUp as FollowUp
from cordp.study.intervals import (
    TOO_FEW,
    Figure,
    Noisy,
    Spread,
    is_clear_of_zero,
    monotone,
    share_reaches,
    too_rare,
)
from cordp.study.variables import Codes, Factor, Mask, Measure, Rows, Variable, Variables
from cordp_common.arrays import Floats

DEFAULT_BINS, MAX_BINS, MAX_CURVES = 10, 200, 50
_NEWTON_STEPS = 30
_KEYS = ("time", "event", "by", "bins", "predictors", "weight")
_KEYS_OF_VERSION_3 = ("entry", "event_value", "competing", "strata", "case_weights")


def event_level(event: Factor) -> int:
    return event.categories.index(_implied(event) or event.categories[0])


@dataclass(frozen=True)
class LifeTable(Block):
    """For each curve, the events in each bin, and then those censored at each bin's upper edge.

    Somebody who is censored within a bin is shared between its two edges, by how near each is. So
    they are at risk for the part of the bin that they were followed, and their norm is at most 1.
    """

    follow_up: FollowUp
    by: Factor | None

    @property
    def columns(self) -> tuple[Variable, ...]:
        return (*self.follow_up.columns, *filter(None, [self.by]))

    @property
    def curves(self) -> int:
        return len(self.by.categories) if self.by else 1

    @property
    def width(self) -> int:
        return self.curves * 2 * self.follow_up.bins

    def used(self, rows: Rows) -> Mask:
        return self.follow_up.chosen(self.follow_up.prepared(rows, self.columns), self.columns)

    def entries(self, rows: Rows, group: Codes, groups: int) -> Entries:
        time, bins, edges = self.follow_up.time, self.follow_up.bins, self.follow_up.edges
        times = np.clip(rows.numbers[time.name], time.low, time.high)
        is_event = self.follow_up.is_event(rows)
        place = np.searchsorted(edges[1:-1], times, side="left")
        followed = np.clip((times - edges[place]) / (edges[place + 1] - edges[place]), 0.0, 1.0)
        cell = group * self.width + (rows.levels[self.by.name] if self.by else 0) * 2 * bins + place
        yield cell + bins * ~is_event, np.where(is_event, 1.0, followed)
        yield cell + bins - 1, np.where(is_event | (place == 0), 0.0, 1.0 - followed)

    def expected(self, guess: Guess) -> Floats:
        """A third have the event, and a third are censored early, both at an even pace."""
        cells = np.full(2 * self.follow_up.bins, 1 / 3 / self.follow_up.bins)
        cells[-1] += 1 / 3
        return np.tile(cells / self.curves, self.curves)


class _Risks(NamedTuple):
    """Draws × curves × bins. The first draw is the table as it is."""

    events: Floats
    at_risk: Floats

    @classmethod
    def of(cls, table: Noisy, curves: int) -> "_Risks":
        draws = table.redrawn()
        cells = draws.reshape(len(draws), curves, 2, -1)
        leaving = cells.sum(axis=2)
        return cls(cells[:, :, 0], np.cumsum(leaving[:, :, ::-1], axis=2)[:, :, ::-1])

    def comparable(self, curves: Mask) -> "_Risks":
        """These curves, over the bins in which the people at risk stand clear of the noise."""
        events, at_risk = self.events[:, curves], self.at_risk[:, curves]
        bins = np.logical_and.accumulate(is_clear_of_zero(at_risk.sum(axis=1)))
        return _Risks(events[:, :, bins], np.maximum(at_risk[:, :, bins], 0.0))


@dataclass(frozen=True, kw_only=True)
class Survival(Analysis):
    """A survival curve, or one for each category of `by` and their comparison."""

    table = "survival"
    time: Measure
    event: Variable
    by: Factor | None
    bins: int
    predictors: tuple[Variable, ...]
    version: int
    event_value: str
    competing: tuple[str, ...] = ()
    entry: Measure | None = None
    strata: Factor | None = None
    case_weights: Measure | None = None

    @cached_property
    def follow_up(self) -> FollowUp:
        competing = tuple(Event(self.event, value) for value in self.competing)
        event = Event(self.event, self.event_value)
        return FollowUp(self.time, event, self.bins, self.entry, competing)

    @property
    def is_adjusted(self) -> bool:
        """Whether its hazard ratios need a model, and do not come from the life table."""
        return bool(self.predictors or self.strata or self.case_weights)

    @property
    def edges(self) -> Floats:
        return self.follow_up.edges

    @cached_property
    def life_table(self) -> LifeTable:
        return LifeTable(self.follow_up, self.by)

    def document(self) -> dict[str, Any]:
        document = {
            "time": self.time.name,
            "event": self.event.name,
            "by": self.by and self.by.name,
            "bins": self.bins,
            "predictors": [column.name for column in self.predictors],
            "weight": self.weight,
        }
        if self.version < 3:
            return document
        return document | {
            "event_value": self.event_value,
            "competing": list(self.competing),
            "entry": self.entry and self.entry.name,
            "strata": self.strata and self.strata.name,
            "case_weights": self.case_weights and self.case_weights.name,
        }

    def parts(self, design: Design) -> Iterator[Part]:
        yield Part(self.key, self.life_table, self.weight)

    def figures(self, sums: Sums) -> Iterator[Figure]:
        yield from self._curves(sums)
        yield from self.hazard_ratios(sums)
        if self.by and self._compared(sums):
            yield _log_rank(self.time.name, self.by, self._risks(sums))

    def hazard_ratios(self, sums: Sums) -> Iterable[Figure]:
        """Each category of `by` against the first."""
        names = self._compared(sums)
        return _hazard_ratios(self.time.name, names, self._risks(sums)) if names else []

    def _risks(self, sums: Sums) -> _Risks:
        return _Risks.of(sums.of(self.key), self.life_table.curves)

    def _compared(self, sums: Sums) -> list[str]:
        """The categories of `by`, unless it is constant within this group."""
        if self.by is None or self.by.name in sums.group:
            return []
        return [f"{self.by.name}={category}" for category in self.by.categories]

    def _curves(self, sums: Sums) -> Iterator[Figure]:
        by, group, risks = self.by, sums.group, self._risks(sums)
        if by and list(group) == [by.name]:  # the overall table gave this group's curve
            return
        for curve, part in enumerate([{by.name: name} for name in by.categories] if by else [{}]):
            if group | part == part | group:
                spread, known = _curve(risks.events[:, curve], risks.at_risk[:, curve])
                reason = "too few are still at risk" if known[0] else TOO_FEW
                levels = self.edges[1:].tolist()
                for figure in spread.figures(self.time.name, "survival", levels, known, reason):
                    yield figure._replace(subgroup=part)


def read_survival(field: Field, columns: Variables, version: int) -> Survival:
    field.table("[[survival]]", _KEYS + _KEYS_OF_VERSION_3)
    for key in _KEYS_OF_VERSION_3:
        if field[key]:
            check_version_3(field[key], version)
    time, column = field["time"].measure(columns), field["event"].column(columns)
    by = field["by"].factor(columns) if field["by"] else None
    if column is time:
        field["event"].refuse(f"{quoted(column.name)} is the time")
    event = read_event(field, "event", column, version, _implied(column))
    if by and len(by.categories) > MAX_CURVES:
        field["by"].refuse(f"has {len(by.categories):,} categories, and the limit is {MAX_CURVES}")
    listed = field["predictors"]
    table = Survival(
        key=field.key,
        weight=field.weight(),
        version=version,
        time=time,
        event=column,
        event_value=event.value,
        competing=_competing(field["competing"], event),
        entry=field["entry"].measure(columns) if field["entry"] else None,
        by=by,
        bins=field["bins"].whole(1, MAX_BINS) if field["bins"] else DEFAULT_BINS,
        predictors=listed.predictors(columns, time) if listed.value not in (None, []) else (),
        strata=field["strata"].factor(columns) if field["strata"] else None,
        case_weights=read_case_weights(field["case_weights"], columns),
    )
    _check_roles(field, table)
    return table


def _implied(column: Variable) -> str | None:
    """The event before version 3: the value that is 1 or true, or else the second of two."""
    if isinstance(column, Factor) and len(column.categories) == 2:
        return one_of(column) or column.categories[1]
    return one_of(column)


def _competing(field: Field, event: Event) -> tuple[str, ...]:
    entries = field.items('["death"]', 0, MAX_LISTED)
    values = {read_value(entry, event.column) for entry in entries}
    if event.value in values:
        field.refuse(f"{quoted(event.value)} is the event itself")
    return tuple(sorted(values))


def read_case_weights(field: Field, columns: Variables) -> Measure | None:
    if not field:
        return None
    weights = field.measure(columns)
    if weights.low < 0:
        field.refuse(f"a weight cannot be negative, so start {quoted(weights.name)}'s range at 0")
    return weights


def _check_roles(field: Field, table: Survival) -> None:
    """No column has two parts that rule each other out."""
    others = {
        "by": [table.by],
        "predictors": table.predictors,
        "entry": [table.entry],
        "strata": [table.strata],
        "case_weights": [table.case_weights],
    }
    for key, named in others.items():
        for role, column in (("event", table.event), ("time", table.time)):
            if column in named:
                field[key].refuse(f"{quoted(column.name)} is the {role}")
    if table.strata and table.strata in (table.by, *table.predictors):
        field["strata"].refuse(
            f"each category of {quoted(table.strata.name)} gets its own baseline, so it cannot "
            "have a hazard ratio too; take it out of `by` and `predictors`"
        )
    for key in ("strata", "case_weights"):
        if field[key] and not (table.by or table.predictors):
            field[key].refuse("is for hazard ratios, which need `by` or `predictors`")


def _curve(events: Floats, at_risk: Floats) -> tuple[Spread, Mask]:
    """The product-limit curve from draws × bins, and the edges up to which it is known.

    The sampling interval is Wilson's, for the number of people that has Greenwood's variance.
    """
    known = np.logical_and.accumulate(is_clear_of_zero(at_risk))
    hazards = np.where(known, events / at_risk, 0.0)
    spread = Spread.of(-monotone(-np.cumprod(1 - hazards, axis=1))).within(0, 1)
    hazard, people = np.clip(hazards[0], 0, 1), at_risk[0]
    greenwood = np.cumsum(np.where(known, hazard / (people * (1 - hazard)), 0.0))
    effective = (1 - spread.value) / spread.value / greenwood
    fewest = np.minimum.accumulate(np.where(known, people, np.inf))
    effective = np.clip(np.nan_to_num(effective, nan=0.0, posinf=0.0), fewest, people[0])
    below, above = share_reaches(spread.value, effective)
    has_ended = spread.high < 1e-3  # nobody is at risk because all have had the event
    return spread.widened(spread.value - below, spread.value + above).within(
        0, 1
    ), known | has_ended


def _hazard_ratios(column: str, names: Sequence[str], risks: _Risks) -> list[Figure]:
    """Proportional hazards with a free baseline in each bin, among the curves that have events."""
    everyone = np.ones(len(names), np.bool_)
    has_events = is_clear_of_zero(risks.comparable(everyone).events.sum(axis=2))
    reasons = [f"too few events with {name if has_events[0] else names[0]}" for name in names[1:]]
    value, noise, sampling = np.full((3, len(names) - 1), np.nan)
    if has_events[0] and has_events[1:].any():
        fitted = has_events[1:]
        reasons = [
            _APART if is_fitted else why for is_fitted, why in zip(fitted, reasons, strict=True)
        ]
        if fit := _log_ratios(risks.comparable(has_events)):
            value[fitted], noise[fitted], sampling[fitted] = fit
    ratios = Spread.normal(value, noise).sampled(sampling).tested().exponentiated()
    return ratios.figures(column, "hazard_ratio", names[1:], reason=reasons)


_APART = "too few events while both categories are at risk; try more bins"


def _log_ratios(risks: _Risks) -> tuple[Floats, Floats, Floats] | None:
    """Each log hazard ratio, with its errors from the noise and from sampling, by Newton's method.

    A curve's exposure in a bin is its events over its cumulative hazard there, −log(1 − d/n). So
    the ratio is not biased toward 1 by bins in which many have the event.
    """
    events, at_risk = risks
    share = np.clip(np.nan_to_num(events / at_risk), 1e-9, 0.99)
    exposure, totals = at_risk * share / -np.log1p(-share), events.sum(axis=1, keepdims=True)

    def scores(logs: Floats, draws: slice) -> tuple[Floats, Floats]:
        shares = exposure[draws] * np.exp(np.append(0.0, logs))[:, None]
        shares = np.nan_to_num(shares / shares.sum(axis=1, keepdims=True))
        score = (events[draws] - totals[draws] * shares).sum(axis=2)[:, 1:]
        return score, _covariance(shares[0], totals[0, 0])

    logs = np.zeros(events.shape[1] - 1)
    for _ in range(_NEWTON_STEPS):
        score, information = scores(logs, slice(1))
        if not _is_positive(information):
            return None
        inverse = np.linalg.inv(information)
        logs += np.clip(step := inverse @ score[0], -1, 1)
        if abs(step).max() < 1e-10:
            noise = (scores(logs, slice(1, None))[0] @ inverse).std(axis=0)
            return logs, noise, np.sqrt(np.diag(inverse))
    return None


def _log_rank(column: str, by: Factor, risks: _Risks) -> Figure:
    """Observed less expected events, over a variance that has the noise's added to it."""
    from scipy.special import chdtrc

    has_rows = is_clear_of_zero(risks.at_risk[:, :, 0])
    if has_rows.sum() < 2:
        rare = too_rare(by.name, by.categories[has_rows.argmin()])
        return Figure(column, "log_rank", None, reason=rare if has_rows.any() else TOO_FEW)
    events, at_risk = risks.comparable(has_rows)
    totals, people = events.sum(axis=1, keepdims=True), at_risk.sum(axis=1, keepdims=True)
    shares = np.nan_to_num(at_risk / people)
    excess = (events - totals * shares).sum(axis=2)[:, 1:]
    ties = np.clip((people - totals) / np.maximum(people - 1, 1e-9), 0, 1)[0, 0]
    sampling = _covariance(shares[0], totals[0, 0] * ties)
    if not (is_clear_of_zero(totals.sum(axis=2))[0] and _is_positive(sampling)):
        return Figure(column, "log_rank", None, reason="too few events")
    variance = sampling + np.cov(excess[1:], rowvar=False)
    statistic = float(excess[0] @ np.linalg.solve(variance, excess[0]))
    without_allowance = (excess * np.linalg.solve(sampling, excess.T).T).sum(axis=1)
    spread = Spread.of_test(statistic, without_allowance, chdtrc(len(sampling), statistic))
    return spread.figures(column, "log_rank")[0]


def _covariance(shares: Floats, events: Floats) -> Floats:
    """Of the events of every curve but the first, if each bin's fall on the curves by chance."""
    weighted = shares[1:] * events
    covariance: Floats = np.diag(weighted.sum(axis=1)) - weighted @ shares[1:].T
    return covariance


def _is_positive(matrix: Floats) -> bool:
    return math.isfinite(matrix.sum()) and bool(np.linalg.eigvalsh(matrix)[0] > 1e-3)
