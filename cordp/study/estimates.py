"""From the noisy sums of all sites' vectors, in every stage, to a study's records."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cordp.study.analysis import Block, Sums
from cordp.study.design import Design, Group
from cordp.study.intervals import Figure, Noisy
from cordp.study.layout import Layout
from cordp_common.arrays import Floats

Record = dict[str, Any]


def records(design: Design, layout: Layout, sums: Floats, noise_std: float) -> list[Record]:
    """Every statistic of a study of one round. Both arguments are in units of the clip."""
    return staged_records(design, layout, [Noisy(sums, noise_std)])


def staged_records(design: Design, layout: Layout, stages: Sequence[Noisy]) -> list[Record]:
    """Every statistic, overall and then by group."""
    return [
        {"group": dict(group), **figure._asdict()}
        for group, _, figure in figures(design, layout, stages)
    ]


def figures(
    design: Design, layout: Layout, stages: Sequence[Noisy]
) -> list[tuple[Group, int | None, Figure]]:
    """Each figure, with its group and the number of its table among those of that name."""
    numbers = [
        None if each.table is None else design.tables(each.table).index(each)
        for each in design.analyses
    ]
    with np.errstate(all="ignore"):  # a figure that is not finite gets no value
        return [
            (sums.group, number, figure)
            for sums in _by_group(design, layout, stages)
            for number, analysis in zip(numbers, design.analyses, strict=True)
            for figure in analysis.figures(sums)
        ]


def _by_group(design: Design, layout: Layout, stages: Sequence[Noisy]) -> Iterator[Sums]:
    average, groups = _averaged(stages), design.group_count
    blocks, overall, staged = {}, {}, {}
    for key, slot in layout.slots.items():
        if not isinstance(slot.block, Block):
            staged[key] = slot
            continue
        sums, std = blocks[key] = slot.read(average)
        if sums.size == (groups + 1) * slot.block.width:
            copies = sums.reshape(groups + 1, -1)
            overall[key] = Noisy(copies.sum(axis=0), std * math.sqrt(len(copies)))
    of_all = {
        key: [layout.overall.get(key, slot).read(stage) for stage in stages]
        for key, slot in staged.items()
    }
    yield Sums(design, None, blocks, overall, of_all)
    for copy in range(groups):
        own = {key: [slot.read(stage, copy) for stage in stages] for key, slot in staged.items()}
        yield Sums(design, copy, blocks, overall, own)


def _averaged(stages: Sequence[Noisy]) -> Noisy:
    """A plain block is the same in every stage, so their mean by precision is as good as one
    round with the whole budget."""
    if len(stages) == 1:
        return stages[0]
    precisions = np.array([stage.std for stage in stages]) ** -2.0
    mean = np.average([stage.sums for stage in stages], axis=0, weights=precisions)
    return Noisy(mean, float(precisions.sum() ** -0.5))
