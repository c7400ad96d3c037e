"""Adds a site's rows into one vector of integers, to which no person adds more than ROW_RADIUS.

In each block, a person's m rows that have its inputs add 1/m of their values each, truncated
toward zero. By the triangle inequality the person stays within the block's share, in whichever
groups those rows lie. Nothing depends on another person's rows, and the sums are exact.
"""

import numpy as np

from cordp.study.design import Design
from cordp.study.layout import Layout, Slot
from cordp.study.matching import NOBODY, Codes
from cordp.study.rows import Rows
from cordp_common.arrays import Ints
from cordp_common.masking.rows import RowTotal

# `bincount` adds floats. They are whole and below 2³², so up to 2²¹ of them add exactly.
_CHUNK_ROWS = 1 << 16


def total(design: Design, layout: Layout, rows: Rows) -> RowTotal:
    """The sum of every person's vector. Rows that belong to nobody are left out."""
    levels, group = np.zeros(layout.dim, np.int64), rows.groups(design)
    for slot in layout.slots.values():
        levels[slot.cells] = _block_total(slot, rows, group, design.group_count)
    return RowTotal(levels)


def _block_total(slot: Slot, rows: Rows, group: Codes, groups: int) -> Ints:
    block = slot.block
    is_used = np.ones(rows.count, np.bool_) if rows.person is None else rows.person != NOBODY
    for column in block.needs:
        is_used &= rows.has(column)
    rows_of = np.bincount([] if rows.person is None else rows.person[is_used])
    sums = np.zeros(block.size(groups), np.int64)
    for start in range(0, rows.count, _CHUNK_ROWS):
        chosen = start + np.flatnonzero(is_used[start : start + _CHUNK_ROWS])
        part = rows.take(chosen, (column.name for column in block.columns))
        sharing = np.ones(part.count) if part.person is None else rows_of[part.person]
        scale = slot.scale / sharing
        for cells, values in block.entries(part, group[chosen], groups):
            sums += np.bincount(cells, np.trunc(values * scale), sums.size).astype(np.int64)
    return sums
