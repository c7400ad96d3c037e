"""Life tables: the cells that a person fills, and the counts that are read from their noisy sums.

Noisy cells may be negative. They are added up as they are, since raising them would bias the sums.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cordp.study.blocks import Block, Cells, Entries
from cordp.study.followup import FollowUp
from cordp.study.intervals import CLEAR_ERRORS, Noisy, is_clear_of_zero
from cordp.study.variables import Codes, Factor, Indices, Mask, Rows, Variable
from cordp_common.arrays import Floats

# What a person adds to cells that need less precision than a bin's events.
_HEAD, _TIMING = 0.5, 0.4
_USUAL_LATENESS = 0.12  # in bins: how far a changing hazard may move a bin's mean event
_PASSES = 3  # as a bin's chance, and the censorings that its events hide, depend on each other
_TIED = 2.0  # visits that are out of step with the bins do more harm than their heaping shows
_EVENTS, _EVENT_TIMES, _CENSORED, _COMPETING = 0, 1, 2, 4  # a life table's lines

_Pairs = list[tuple[Cells, Floats]]


class Counts(NamedTuple):
    """Each array ends in curves × bins. The first three have a draw of the noise before those, of
    which the first is the table as it is."""

    events: Floats
    at_risk: Floats
    """With the events, a binomial trial that has the bin's chance of the event, and its error."""
    timing: Floats
    """How far into the bin the events would come on average, if nobody entered or left."""
    growth: Floats
    """How much entries less censorings raise those at risk across the bin, over their mean."""
    unreached: Floats
    """How much of the bin nobody may have been followed for, were it the last."""
    doubt: Floats
    """About how far binning may put the bin's cumulative hazard off, with its sign."""

    def of_curves(self, chosen: Mask | slice) -> "Counts":
        return Counts(*(each[..., chosen, :] for each in self))


@dataclass(frozen=True)
class _Table(Block):
    follow_up: FollowUp
    by: Factor | None

    @property
    def columns(self) -> tuple[Variable, ...]:
        return (*self.follow_up.columns, *filter(None, [self.by]))

    @property
    def curves(self) -> int:
        return len(self.by.categories) if self.by else 1

    def used(self, rows: Rows) -> Mask:
        return self.follow_up.chosen(rows, self.columns)

    @abstractmethod
    def counts(self, table: Noisy) -> Counts:
        """Of the event, with any competing one as a censoring."""

    def _curve_of(self, rows: Rows) -> Codes:
        return rows.levels[self.by.name] if self.by else np.zeros(rows.count, np.int32)

    def _place(self, times: Floats) -> tuple[Indices, Floats]:
        """Each time's bin, and how much of that bin lies before it."""
        edges = self.follow_up.edges
        place = np.searchsorted(edges[1:-1], times, side="left")
        before = (times - edges[place]) / (edges[place + 1] - edges[place])
        return place, np.clip(before, 0.0, 1.0)


@dataclass(frozen=True)
class EdgeTable(_Table):
    """Version 2's table: each curve's events in each bin, then those censored at each upper edge.

    Somebody who is censored within a bin is shared between its two edges, by how near each is. So
    they are at risk for the part of the bin that they were followed, and their norm is at most 1.
    """

    @property
    def width(self) -> int:
        return self.curves * 2 * self.follow_up.bins

    def entries(self, rows: Rows, group: Codes, groups: int) -> Entries:
        bins, is_event = self.follow_up.bins, self.follow_up.is_event(rows)
        place, followed = self._place(self.follow_up.span(rows)[1])
        cell = group * self.width + self._curve_of(rows) * 2 * bins + place
        yield cell + bins * ~is_event, np.where(is_event, 1.0, followed)
        yield cell + bins - 1, np.where(is_event | (place == 0), 0.0, 1.0 - followed)

    def counts(self, table: Noisy) -> Counts:
        draws = table.redrawn()
        cells = draws.reshape(len(draws), self.curves, 2, -1)
        events, upper = cells[:, :, 0], cells[:, :, 1]
        lower = _previous(upper)
        # Steady censoring puts as many at an edge from the bin above as from the one below.
        at_risk = _from_here_on(events + upper)
        growth = np.where(is_clear_of_zero(at_risk), -lower[0] / at_risk[0], 0.0)
        growth[:, 0] = growth[:, 1] if self.follow_up.bins > 1 else 0.0
        unreached = _unreached(lower, upper, np.minimum(_previous(lower[0]), 2 * upper[0]))
        unreached[:, 0] = self.follow_up.bins > 1  # the first edge has no cell to tell by
        doubt = -growth.clip(-4, 0) * _tilts(events, at_risk) / 12
        return Counts(events, at_risk, np.full(events.shape, 0.5), growth, unreached, doubt)


def _tilts(events: Floats, at_risk: Floats) -> Floats:
    """A guess at how much later than the censorings a bin's events come, times its hazard.

    A hazard can change faster within a bin than it does from bin to bin, above all in the first.
    """
    is_known = is_clear_of_zero(at_risk)
    chance = np.where(is_known, events[0] / at_risk[0], 0.0).clip(0, 0.99)
    hazard, slope = -np.log1p(-chance), np.zeros_like(chance)
    for curve in np.flatnonzero(is_known.sum(axis=1) > 1):
        slope[curve, is_known[curve]] = np.gradient(hazard[curve, is_known[curve]])
    slope[:, 0] *= 4.0
    slope[:, 1:] *= 1.5
    tilts: Floats = slope + hazard * chance
    return tilts


class Census(NamedTuple):
    """What only version 3's table shows, for each draw and curve."""

    people: Floats
    everyone: Floats
    """Draws of the people of all curves. With spells, one can be in several."""
    events: Floats
    at_start: Floats
    """Those at risk just after each bin's lower edge."""
    clipped: Floats
    """Draws of the people, of all curves, whose spells had to be weighted down."""


@dataclass(frozen=True)
class LifeTable(_Table):
    """For each curve, lines of a cell for each bin.

    The first line has the events, and the second how far after the bin's middle they came. A
    censoring is shared between the next two lines: the part of its bin that was followed, and the
    part that was not. A competing event has two more lines like those. An entry is a censoring
    with a minus sign, so the ends of two spells that meet cancel, and those at risk at an edge are
    the sum of all later cells.

    With entries, the lines are followed by each curve's people. With spells, next come the people
    of all curves, and those of them who were weighted down.
    """

    has_spells: bool
    """Whether a person can have several rows that count."""

    @property
    def _lines(self) -> int:
        return 6 if self.follow_up.competing else 4

    @property
    def _line_cells(self) -> int:
        return self.curves * self._lines * self.follow_up.bins

    @property
    def width(self) -> int:
        if self.follow_up.entry is None:
            return self._line_cells
        return self._line_cells + self.curves + (2 if self.has_spells else 0)

    @property
    def sums_rows(self) -> bool:
        return self.has_spells

    @property
    def largest_norm(self) -> float:
        """Enough for any one spell, or with `person` for any two."""
        if self.follow_up.entry is None:
            return math.hypot(1, _TIMING)
        spell = 2 + _HEAD**2
        return math.sqrt(_TIMING**2 + (2 * spell + _HEAD**2 if self.has_spells else spell))

    def prepared(self, rows: Rows) -> Rows:
        return self.follow_up.prepared(rows, self.columns)

    def entries(self, rows: Rows, group: Codes, groups: int) -> Entries:
        follow_up, bins, curve = self.follow_up, self.follow_up.bins, self._curve_of(rows)
        first = group * self.width + curve * self._lines * bins
        start, stop = follow_up.span(rows)
        is_event = follow_up.is_event(rows)
        line = np.select([is_event, follow_up.is_competing(rows)], [_EVENTS, _COMPETING], _CENSORED)
        place, followed = self._place(stop)
        timing = _TIMING * (2 * followed - 1)
        pairs: _Pairs = [
            (first + line * bins + place, np.where(is_event, 1.0, followed)),
            (first + (line + 1) * bins + place, np.where(is_event, timing, 1.0 - followed)),
        ]
        if follow_up.entry:
            place, absent = self._place(start)
            is_late, heads = start > follow_up.time.low, group * self.width + self._line_cells
            pairs += [
                (first + _CENSORED * bins + place, -absent),
                (first + (_CENSORED + 1) * bins + place, np.where(is_late, absent - 1.0, 0.0)),
                (heads + curve, _HEAD / _rows_alike(rows, curve)),
            ]
            if self.has_spells:
                share = 1 / _rows_alike(rows, np.zeros_like(curve))
                pairs.append((heads + self.curves, _HEAD * share))
                pairs, is_long = self._within_norm(rows, pairs)
                pairs.append((heads + self.curves + 1, is_long * share))
        yield from pairs

    def _within_norm(self, rows: Rows, pairs: _Pairs) -> tuple[_Pairs, Mask]:
        """Weights down whoever has too many separate spells, far enough to leave room for a 1 in
        their tally, and gives their rows too."""
        assert rows.person is not None
        cells, values = (np.concatenate(each) for each in zip(*pairs, strict=True))
        people = np.tile(rows.person.astype(np.int64), len(pairs))
        own_cells, place = np.unique(people << 32 | cells, return_inverse=True)
        squares = np.bincount(own_cells >> 32, np.bincount(place, values) ** 2)[rows.person]
        is_long = squares > self.largest_norm**2 * (1 + 1e-9)
        scale = np.where(is_long, np.sqrt((self.largest_norm**2 - 1) / squares), 1.0)
        return [(cell, value * scale) for cell, value in pairs], is_long

    def counts(self, table: Noisy) -> Counts:
        cells = self._cells(table.redrawn())
        censored = cells[:, :, _CENSORED:]
        followed, missed = (censored[:, :, side::2].sum(axis=2) for side in (0, 1))
        return _Bins(_at_start(cells), followed, missed, cells[:, :, _EVENTS]).counts(
            *_timed(cells)
        )

    def first_events(self, table: Noisy) -> tuple[Counts, Counts]:
        """Of any event, with the competing ones, and of the event among those."""
        cells = self._cells(table.redrawn())
        followed, missed, before, after = np.moveaxis(cells[:, :, _CENSORED:], 2, 0)
        events, lateness = _timed(cells)
        bins = _Bins(_at_start(cells), followed, missed, events + before + after)
        return bins.counts(bins.ends, lateness + (before - after) / 2), bins.counts(
            events, lateness
        )

    def census(self, table: Noisy) -> Census:
        draws = table.redrawn()
        cells, heads = self._cells(draws), draws[:, self._line_cells :]
        at_start, events = _at_start(cells), cells[:, :, _EVENTS].sum(axis=2)
        people = heads[:, : self.curves] / _HEAD if self.follow_up.entry else at_start[:, :, 0]
        if self.has_spells:
            return Census(people, heads[:, -2] / _HEAD, events, at_start, heads[:, -1])
        return Census(people, people.sum(axis=1), events, at_start, np.zeros(len(draws)))

    def _cells(self, draws: Floats) -> Floats:
        """Draws × curves × lines × bins."""
        return draws[:, : self._line_cells].reshape(len(draws), self.curves, self._lines, -1)


def _at_start(cells: Floats) -> Floats:
    return _from_here_on(np.delete(cells, _EVENT_TIMES, axis=2).sum(axis=2))


def _timed(cells: Floats) -> tuple[Floats, Floats]:
    """The events, and the sum of their times from the bin's middle, in bins."""
    return cells[:, :, _EVENTS], cells[:, :, _EVENT_TIMES] / (2 * _TIMING)


class _Bins(NamedTuple):
    """Who could have had an event in each bin; draws × curves × bins."""

    at_start: Floats
    followed: Floats
    missed: Floats
    """The parts of the bin before and after each censoring, less those of each entry."""
    ends: Floats
    """The events that are not taken for censorings."""

    def counts(self, events: Floats, lateness: Floats) -> Counts:
        """Kaplan and Meier divide each event by those who were being watched at its time.

        That number and the events' density are both taken to be straight lines across the bin. The
        density's mean then follows from the events and their `lateness`, so a hazard that changes
        within a bin biases nothing to the first order, however many enter or leave.
        """
        plain = self.at_start - self.missed
        is_known = is_clear_of_zero(plain)
        mean_exit = np.nan_to_num(abs(self.followed) / (abs(self.followed) + abs(self.missed)))
        signal, noise = (_USUAL_LATENESS * events[0]) ** 2, lateness[1:].var(axis=0)
        watched, timing = plain, np.full(plain.shape, 0.5)
        for _ in range(_PASSES):
            chance = np.where(is_known, self.ends / watched, 0.0).clip(0, 0.9)
            hazard = -np.log1p(-chance)
            # An event hides a later censoring. Those who leave as the bin begins are not hidden,
            # and put no slope in it.
            evenness = np.minimum(mean_exit / (1 / 2 - hazard / 12), 1.0)
            hidden = evenness * chance * (5 / 6 - np.nan_to_num(timing).clip(0, 5 / 6))
            missed = self.missed / (1 - hidden)
            watched = np.maximum(self.at_start - missed, np.minimum(plain, plain / 2))
            growth = np.where(is_known, -2 * missed / watched, 0.0)
            slope = (evenness * growth).clip(-2, 2)  # a steeper line would fall below zero
            # Where the events are too few to show their lateness, it is that of a steady hazard.
            usual = events * (slope - hazard) / 12
            likely = usual + (lateness - usual) * signal / (signal + noise)
            weighted, at_risk = events - slope * likely, watched * (1 - slope**2 / 12)
            timing = 0.5 + (likely - slope * events / 12) / weighted

        steady = np.minimum(_previous(self.missed[0]), self.followed[0])
        unreached = _unreached(self.missed, self.followed, steady)
        # What the lines leave out is taken to be a quarter of what they put right. It is more where
        # they are too steep, or where events thin the bin.
        righted = weighted[0] / at_risk[0] - events[0] / watched[0]
        left_out = righted * np.maximum(abs(growth[0]) - 2, chance[0] / 2).clip(1 / 4, 1)
        # Whoever leaves at a visit was at risk of all its events, and the lines give them half.
        is_even = is_known & (abs(growth[0]) < 1)
        if heaping := _heaping(events[0] * is_even, (lateness - usual)[0], noise):
            tied = _TIED * heaping * -growth[0] * events[0] / watched[0]
            left_out = np.where(abs(tied) > abs(left_out), tied, np.copysign(left_out, tied))
        doubt = np.where(is_known, left_out, 0.0) / (1 - chance[0])
        return Counts(weighted, at_risk, timing, growth[0], unreached, doubt)


def _heaping(events: Floats, lateness: Floats, noise: Floats) -> float:
    """About half the gap between visits, in bins, if events are only seen at those.

    After the first bin a hazard changes slowly, so heaps are what makes its events early or late.
    `noise` is the variance of their summed lateness.
    """
    events, lateness, noise = (each[:, 1:] for each in (events, lateness, noise))
    is_used = events > CLEAR_ERRORS * np.sqrt(noise)
    variances = (noise + events / 12)[is_used] / events[is_used] ** 2
    squares, weights = (lateness[is_used] / events[is_used]) ** 2, 1 / variances
    excess = weights @ (squares - variances) - 2 * math.sqrt(2 * len(weights))
    return math.sqrt(excess / weights.sum()) if excess > 0 else 0.0


def _unreached(missed: Floats, followed: Floats, steady: Floats) -> Floats:
    """The part of each bin that its censored missed, beyond what `steady` censoring explains."""
    is_real = missed[0] > 2 * missed[1:].std(axis=0)
    beyond = (missed[0] - steady.clip(min=0)) / (missed[0] + followed[0].clip(min=0))
    return np.where(is_real, beyond, 0.0)


def _rows_alike(rows: Rows, kind: Codes) -> Floats:
    """For each row, how many rows of this kind its person has."""
    if rows.person is None:
        return np.ones(rows.count)
    keys = rows.person.astype(np.int64) << 32 | kind
    _, place, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    return np.asarray(sizes[place], np.float64)


def _from_here_on(cells: Floats) -> Floats:
    return np.cumsum(cells[..., ::-1], axis=-1)[..., ::-1]


def _previous(cells: Floats) -> Floats:
    return np.concatenate([np.zeros_like(cells[..., :1]), cells[..., :-1]], axis=-1)
