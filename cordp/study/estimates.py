"""From the noisy sums of all sites' vectors, in every stage, to a study's records."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from cordp.study.blocks import Block
from cordp.study.design import Analysis, Design, Sums
from cordp.study.intervals import TOO_FEW, Figure, Noisy
from cordp.study.layout import Layout
from cordp.study.variables import Group
from cordp_common.arrays import Floats

Record = dict[str, Any]
_RELEASED = ("column", "statistic", "level", "value", "standard_error", "low", "high")


def records(design: Design, layout: Layout, sums: Floats, noise_std: float) -> list[Record]:
    """Every statistic of a study of one round. Both arguments are in units of the clip."""
    return staged_records(design, layout, [Noisy(sums, noise_std)])


def staged_records(
    design: Design,
    layout: Layout,
    stages: Sequence[Noisy | None],
    counted: Collection[int] | None = None,
) -> list[Record]:
    """Every statistic: overall, by group, and last for the groups that only a table has.

    A stage without a result is None. The figures come from the `counted` ones, numbered from 0, or
    else from all. The others only show how the stages after them were set.
    """
    by_group: dict[frozenset[tuple[str, str]], list[Record]] = {
        frozenset(group.items()): [] for group in ({}, *design.groups)
    }
    for group, analysis, number, figure in _figures(design, layout, stages, counted, None):
        record = _record(group, analysis, number, figure)
        if design.is_of_clients and record["reason"] == TOO_FEW:
            record["reason"] = "too few clients"
        by_group.setdefault(frozenset(group.items()), []).append(record)
    return [record for records in by_group.values() for record in records]


def _record(group: Group, analysis: Analysis, number: int | None, figure: Figure) -> Record:
    return {
        "group": group,
        **{key: getattr(figure, key) for key in _RELEASED},
        "model": number,
        "population_low": figure.population_low,
        "population_high": figure.population_high,
        "p_value": figure.p_value,
        "reason": figure.reason or (TOO_FEW if figure.value is None else None),
        "caution": None if figure.value is None else figure.caution,
        "table": analysis.table,
        "event": analysis.event_name,
    }


def figures(
    design: Design, layout: Layout, stages: Sequence[Noisy], groups: int | None = None
) -> list[tuple[Group, int | None, Figure]]:
    """Each figure, with its group and the number of its table among those of that name.

    They are for all rows and then for each group, or only for the first so many `groups`.
    """
    found = _figures(design, layout, stages, None, groups)
    return [(group, number, figure) for group, _, number, figure in found]


def _figures(
    design: Design,
    layout: Layout,
    stages: Sequence[Noisy | None],
    counted: Collection[int] | None,
    groups: int | None,
) -> list[tuple[Group, Analysis, int | None, Figure]]:
    copies = itertools.islice(_by_group(design, layout, stages, counted), groups and 1 + groups)
    numbers = [
        None if each.table is None else design.tables(each.table).index(each)
        for each in design.analyses
    ]
    with np.errstate(all="ignore"):  # a figure that is not finite gets no value
        return [
            ({**sums.group, **figure.subgroup}, analysis, number, figure)
            for sums in copies
            for number, analysis in zip(numbers, design.analyses, strict=True)
            for figure in analysis.figures(sums)
        ]


def _by_group(
    design: Design, layout: Layout, stages: Sequence[Noisy | None], counted: Collection[int] | None
) -> Iterator[Sums]:
    chosen = stages if counted is None else [stages[number] for number in counted]
    average, groups = _averaged([stage for stage in chosen if stage]), design.group_count
    stages = [*stages, *[None] * (layout.stages - len(stages))]
    blocks, overall, staged = {}, {}, {}
    for key, slot in layout.slots.items():
        if not isinstance(slot.block, Block):
            staged[key] = slot
            continue
        sums, std = blocks[key] = slot.read(average)
        if key in layout.overall:
            blocks[key], overall[key] = _combined(blocks[key], layout.overall[key].read(average))
        elif slot.block.has_whole_copies:
            overall[key] = Noisy(
                sums.reshape(groups + 1, -1).sum(axis=0), std * (groups + 1) ** 0.5
            )
    of_all = {
        key: [stage and layout.overall.get(key, slot).read(stage) for stage in stages]
        for key, slot in staged.items()
    }
    yield Sums(design, None, blocks, overall, of_all, counted)
    for copy in range(groups):
        own = {
            key: [stage and slot.read(stage, copy) for stage in stages]
            for key, slot in staged.items()
        }
        yield Sums(design, copy, blocks, overall, own, counted)


def _combined(copies: Noisy, own: Noisy) -> tuple[Noisy, Noisy]:
    """The groups' copies should add up to the overall copy. Least squares makes them."""
    each = copies.sums.reshape(-1, own.sums.size)
    gap = own.sums - each.sum(axis=0)
    gap_variance = own.std**2 + len(each) * copies.std**2
    copy_share, own_share = copies.std**2 / gap_variance, own.std**2 / gap_variance
    return (
        Noisy((each + gap * copy_share).ravel(), copies.std * (1 - copy_share) ** 0.5),
        Noisy(own.sums - gap * own_share, own.std * (1 - own_share) ** 0.5),
    )


def _averaged(stages: Sequence[Noisy]) -> Noisy:
    """A plain block is the same in every stage, so their mean by precision is as good as one
    round with the whole budget."""
    if len(stages) == 1:
        return stages[0]
    precisions = np.array([stage.std for stage in stages]) ** -2.0
    mean = np.average([stage.sums for stage in stages], axis=0, weights=precisions)
    return Noisy(mean, float(precisions.sum() ** -0.5))
