"""Cross-tables: each pair of categories' count, a test of independence, and measures of effect."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cordp.inputs.names import name_key
from cordp.study.blocks import Block, Entries
from cordp.study.design import Analysis, Design, Part, Sums
from cordp.study.fields import Field
from cordp.study.intervals import (
    CLEAR_ERRORS,
    DRAWS,
    MARGINAL,
    TOO_FEW,
    Figure,
    Noisy,
    Spread,
    is_clear_of_zero,
    is_marginal,
    share_reaches,
    too_rare,
)
from cordp.study.variables import Codes, Factor, Rows, Variable, Variables
from cordp_common.arrays import Floats

MAX_CELLS = 2500
_FITTING_STEPS = 6
_TAILS = np.array([0.5, 0.2, 0.05, 0.01])


@dataclass(frozen=True)
class Pairs(Block):
    """A one at the row's pair of listed categories. The second column varies fastest."""

    first: Factor
    second: Factor

    @property
    def columns(self) -> tuple[Variable, ...]:
        return self.first, self.second

    @property
    def width(self) -> int:
        return len(self.first.categories) * len(self.second.categories)

    def entries(self, rows: Rows, group: Codes, groups: int) -> Entries:
        line = group * len(self.first.categories) + rows.levels[self.first.name]
        yield line * len(self.second.categories) + rows.levels[self.second.name], 1.0


@dataclass(frozen=True, kw_only=True)
class Crosstab(Analysis):
    """The counts of two columns together, on the rows that have a listed category in both."""

    table = "crosstab"
    columns: tuple[Factor, Factor]
    has_effects: bool
    """Whether it gives the risk of the second column's second category, and compares it."""

    @property
    def event_name(self) -> str | None:
        outcome = self.columns[1]
        return f"{outcome.name}={outcome.categories[1]}" if self.has_effects else None

    @cached_property
    def block(self) -> Pairs:
        return Pairs(*self.columns)

    def document(self) -> dict[str, Any]:
        return {"columns": [column.name for column in self.columns], "weight": self.weight}

    def parts(self, design: Design) -> Iterator[Part]:
        yield Part(self.key, self.block, self.weight)

    def figures(self, sums: Sums) -> Iterator[Figure]:
        """Within a group, a column of `group_by` has one category, and there is nothing to test."""
        (first, second), (cells, std), group = self.columns, sums.of(self.key), sums.group
        possible = [
            [place for place, name in enumerate(c.categories) if group.get(c.name, name) == name]
            for c in self.columns
        ]
        table = cells.reshape(len(first.categories), -1)[np.ix_(*possible)]
        levels = [
            f"{first.categories[line]} & {second.categories[column]}"
            for line in possible[0]
            for column in possible[1]
        ]
        counts = Spread.normal(table.ravel(), std).counted(table.sum())
        yield from counts.figures(first.name, "cell", levels)
        if min(table.shape) > 1:
            yield _chi_square(self.columns, table, std)
            if self.has_effects:
                yield from _effects(self.columns, table, std)


def read_crosstab(field: Field, columns: Variables, version: int) -> Crosstab:
    field.table("[[crosstab]]", ("columns", "weight"))
    entries = field["columns"].items('["band", "sex"]', 2, 2)
    first, second = (entry.factor(columns) for entry in entries)
    field["columns"].refuse_repeats([first.name, second.name], name_key)
    table = Crosstab(
        key=field.key,
        weight=field.weight(),
        columns=(first, second),
        has_effects=version >= 3 and len(first.categories) == len(second.categories) == 2,
    )
    if table.block.width > MAX_CELLS:
        field.refuse(f"has {table.block.width:,} cells, and the limit is {MAX_CELLS:,}")
    return table


def _effects(columns: tuple[Factor, Factor], table: Floats, std: float) -> Iterator[Figure]:
    """The second line's risk against the first's. For sampling, the ratios have Wald's interval on
    their logarithm, and the difference has Newcombe's."""
    first, second = columns
    draws = Noisy(table.ravel(), std).redrawn().reshape(-1, 2, 2)
    without, events, people = draws[:, :, 0], draws[:, :, 1], draws.sum(axis=2)

    def lacking(counts: Floats, outcome: str | None = None) -> str | None:
        if (is_clear := is_clear_of_zero(counts)).all():
            return None
        category = first.categories[is_clear.argmin()]
        if outcome is None:
            return too_rare(first.name, category)
        return f"too few with {first.name}={category} have {second.name}={outcome}"

    def figure(statistic: str, spread: Spread, reason: str | None, *needed: Floats) -> Figure:
        shares = people[0] / people[0].sum()
        is_few = any(is_marginal(cells, shares * cells[0].sum()).any() for cells in needed)
        (made,) = spread.figures(first.name, statistic, known=not reason, reason=reason or TOO_FEW)
        return made._replace(caution=MARGINAL if is_few else None)

    def ratio(each: Floats, variances: Floats) -> Spread:
        logs = Spread.of(np.diff(np.log(each)))
        return logs.sampled(np.sqrt(variances.sum())).tested().exponentiated()

    risks, others = events / people, np.maximum(without[0], 1.0)
    no_rows = lacking(people)
    no_events = no_rows or lacking(events, second.categories[1])
    yield figure("risk_ratio", ratio(risks, others / events[0] / people[0]), no_events, events)

    below, above = share_reaches(risks[0].clip(0, 1), people[0])
    difference = Spread.of(np.diff(risks))
    difference = difference.widened(
        difference.value - np.hypot(below[1], above[0]),
        difference.value + np.hypot(above[1], below[0]),
    )
    yield figure("risk_difference", difference.tested().within(-1, 1), no_rows)

    no_odds = no_events or lacking(without, second.categories[0])
    odds_ratio = ratio(events / without, 1 / events[0] + 1 / others)
    yield figure("odds_ratio", odds_ratio, no_odds, events, without)


def _chi_square(columns: tuple[Factor, Factor], table: Floats, std: float) -> Figure:
    """The test of independence, among the categories whose totals stand clear of the noise."""
    kept = [table.sum(axis=axis) > CLEAR_ERRORS * std * table.shape[axis] ** 0.5 for axis in (1, 0)]
    name, part = columns[0].name, table[np.ix_(*kept)]
    if not part.sum() > CLEAR_ERRORS * std * part.size**0.5:
        return Figure(name, "chi_square", None)
    for column, is_kept in zip(columns, kept, strict=True):
        if is_kept.sum() < 2:
            reason = too_rare(column.name, column.categories[is_kept.argmin()])
            return Figure(name, "chi_square", None, reason=reason)
    statistic = float(_distance(part[None], std)[0])
    redrawn = Noisy(part.ravel(), std).redrawn().reshape(-1, *part.shape)
    pearson = ((redrawn - _expected(redrawn, std)) ** 2 / _expected(part, std)).sum(axis=(1, 2))
    spread = Spread.of_test(statistic, pearson, _p_value(statistic, part, std))
    return spread.figures(name, "chi_square")[0]


def _margins(tables: Floats, std: float) -> tuple[Floats, Floats]:
    """The lines' totals and the columns' shares, whose product independence expects."""
    lines, columns = (np.maximum(tables.sum(axis=axis, keepdims=True), std) for axis in (-1, -2))
    return lines, columns / columns.sum(axis=-1, keepdims=True)


def _expected(tables: Floats, std: float) -> Floats:
    expected: Floats = np.multiply(*_margins(tables, std))
    return expected


def _distance(tables: Floats, std: float) -> Floats:
    """Each table's least sum of squares from an independent one, in units of its cells' variances.

    Those are the expected count and the noise's variance. With no noise, this is Pearson's χ².
    """
    lines, columns = _margins(tables, std)
    weights, excess = 1 / (lines * columns + std**2), tables - lines * columns
    for _ in range(_FITTING_STEPS):  # takes out what a change of either margin would explain
        for margin, axis in ((columns, -1), (lines, -2)):
            weighted = weights * margin
            change = (weighted * excess).sum(axis) / (weighted * margin).sum(axis)
            excess = excess - np.expand_dims(change, axis) * margin
    distance: Floats = (weights * excess**2).sum(axis=(-1, -2))
    return distance


def _p_value(statistic: float, table: Floats, std: float) -> float:
    """From independent tables with these margins and the round's noise.

    If those cannot be told from the χ² distribution, it is used instead, as it has no error of
    simulation and reaches the smallest p-values.
    """
    from scipy.special import chdtrc, chdtri

    # NumPy keeps this generator's stream, and the rounding keeps the last bits of a sum out of it.
    means = np.minimum(_expected(table, std), 1e15).astype(np.float32)
    counts = np.random.RandomState(1).poisson(means, (DRAWS, *table.shape))
    noise = Noisy(np.zeros(table.size), std).redrawn()[1:].reshape(counts.shape)
    null, degrees = _distance(counts + noise, std), (table.shape[0] - 1) * (table.shape[1] - 1)
    beyond = (null[:, None] > chdtri(degrees, _TAILS)).mean(axis=0)
    if (abs(beyond - _TAILS) < 3 * np.sqrt(_TAILS * (1 - _TAILS) / DRAWS)).all():
        return float(chdtrc(degrees, statistic))
    return float(1 + np.count_nonzero(null >= statistic)) / (1 + DRAWS)
