"""From the noisy sum of all sites' vectors to a study's statistics."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from cordp.study import models, summaries
from cordp.study.blocks import Products
from cordp.study.design import Design, Factor, Group
from cordp.study.intervals import Figure, Noisy
from cordp.study.layout import Layout, bins_key, column_key, regression_key
from cordp_common.arrays import Floats
from cordp_common.masking.rows import ROW_UNITS

Record = dict[str, Any]


def records(design: Design, layout: Layout, sums: Floats, noise_std: float) -> list[Record]:
    """Every statistic, overall and then by group. Both arguments are in units of the clip."""
    reader = _Reader(design, layout, sums, noise_std)
    with np.errstate(all="ignore"):  # a figure that is not finite gets no value
        return [
            {"group": dict(group), **figure._asdict()}
            for copy, group in [(None, {}), *enumerate(design.groups)]
            for figure in reader.figures(copy, group)
        ]


class _Reader:
    """Reads one copy of the blocks, or with `copy` None the sum of them all."""

    def __init__(self, design: Design, layout: Layout, sums: Floats, noise_std: float) -> None:
        self._design, self._slots = design, layout.slots
        self._blocks = {
            key: Noisy(
                sums[slot.cells] * ROW_UNITS / slot.scale, noise_std * ROW_UNITS / slot.scale
            )
            for key, slot in layout.slots.items()
        }

    def figures(self, copy: int | None, group: Group) -> Iterator[Figure]:
        for name, column in self._design.columns.items():
            if isinstance(column, Factor):
                yield from self._frequencies(column, copy, group)
            else:
                bins = self._copy(bins_key(name), copy) if column.bin_count else None
                yield from summaries.describe(column, self._copy(column_key(name), copy), bins)
        if self._design.correlation:
            yield from models.correlations(*self._products("correlation", copy))
        for index, model in enumerate(self._design.regressions):
            block, products = self._products(regression_key(index), copy)
            yield from models.coefficients(model, block, products, constant=group)

    def _copy(self, key: str, copy: int | None) -> Noisy:
        sums, std = self._blocks[key]
        copies = sums.reshape(self._design.group_count + 1, -1)
        if copy is None:
            return Noisy(copies.sum(axis=0), std * math.sqrt(len(copies)))
        return Noisy(copies[copy], std)

    def _products(self, key: str, copy: int | None) -> tuple[Products, Noisy]:
        block = self._slots[key].block
        assert isinstance(block, Products)
        return block, self._copy(key, copy)

    def _frequencies(self, factor: Factor, copy: int | None, group: Group) -> list[Figure]:
        name, levels = factor.name, factor.levels
        if factor not in self._design.group_by:
            return summaries.frequencies(name, levels, *self._copy(column_key(name), copy))
        sums, std = self._blocks[column_key(name)]
        if copy is not None:
            return summaries.frequencies(name, [group[name]], sums[copy : copy + 1], std)
        place = {level: index for index, level in enumerate(levels)}
        level_of = [*(place[each[name]] for each in self._design.groups), *place.values()]
        counts, cells = np.bincount(level_of, sums), np.bincount(level_of)
        return summaries.frequencies(name, levels, counts.astype(float), std * np.sqrt(cells))
