"""Tables for a site, and the people whose rows are likeliest to move its total too far."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cordp.kinds.rows import AllRows

if TYPE_CHECKING:
    from cordp.study.design import Design

OVERSHOOT = 4
"""Inputs are this many times too long, so that clipping is under test too."""

_CROWD, _CORNERS, _VISITS = 60, 6, 25
_Row = dict[str, object]


@dataclass(frozen=True)
class Cases:
    """Each of `people` is added to each of `sites`. Both are lists of rows."""

    sites: Sequence[list[Any]]
    people: Sequence[list[Any]]
    as_data: Callable[[list[Any]], Any]
    """Turns rows into what a client is handed."""


def for_rows(dim: int, clip: float, rng: np.random.Generator) -> Cases:
    """Rows that are too long, huge or not finite, at an empty site, a tiny one and a larger one."""
    long = np.full(dim, OVERSHOOT * clip / math.sqrt(dim))
    spike = np.eye(1, dim)[0] * OVERSHOOT * clip
    people = [long, -spike, np.full(dim, 1e300), np.full(dim, np.nan)]
    crowd = list(rng.normal(0, clip, (_CROWD, dim)))
    return Cases(
        sites=[[], [-long], crowd],
        people=[[row] for row in people],
        as_data=lambda rows: AllRows(np.reshape(rows, (-1, dim))),
    )


def for_study(design: "Design", rng: np.random.Generator) -> Cases:
    """People beyond the ends of every range, in listed groups or none, once or on many rows."""
    high, low = _corner(design, lambda _: 0), _corner(design, lambda count: count - 1)
    corners = [_corner(design, lambda count: int(rng.integers(count))) for _ in range(_CROWD)]
    stray = high | {factor.name: "\N{SNOWMAN} unlisted" for factor in design.factors}
    rows = [high, low, stray, dict.fromkeys(high), *corners[:_CORNERS]]
    people = [[row] for row in rows]
    if design.person is not None:
        people += [[high] * _VISITS, rows, [high, stray] * _VISITS]

    def owned(rows: list[_Row], owner: Callable[[int], str]) -> list[_Row]:
        if design.person is None:
            return rows
        return [row | {design.person: owner(index)} for index, row in enumerate(rows)]

    names = list(owned([high], str)[0])
    return Cases(
        sites=[owned(site, lambda index: f"other {index // 2}") for site in ([], [low], corners)],
        people=[owned(person, lambda _: "target") for person in people],
        as_data=lambda rows: {name: [row[name] for row in rows] for name in names},
    )


def _corner(design: "Design", pick: Callable[[int], int]) -> _Row:
    """A row with every number outside its range, where `pick` chooses among the alternatives."""
    row: _Row = {}
    for measure in design.measures:
        row[measure.name] = measure.middle + (1, -1)[pick(2)] * OVERSHOOT * measure.half_width
    for factor in design.factors:
        row[factor.name] = factor.categories[pick(len(factor.categories))]
    return row
