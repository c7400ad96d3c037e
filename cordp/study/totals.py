"""Adds a site's rows into one vector of integers, to which no person adds more than ROW_RADIUS.

Each block has a slot with a share of that radius. Whatever a block gives for a person goes through
`bounded` before it is added, so a block with a bug costs accuracy, and never privacy.

In a plain block, a person's m used rows are each bounded to 1/m of the slot's share. In a staged
block, a person adds one vector in each group, bounded to the part of their rows that are there. By
the triangle inequality the person stays within the share, in whichever groups those rows lie.
Nothing depends on another person's rows, and the sums are exact.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cordp.study.blocks import Block, Entries, StagedBlock
from cordp.study.design import Design
from cordp.study.intervals import Noisy
from cordp.study.layout import Layout, Slot
from cordp.study.variables import Codes, Group, Indices, Rows
from cordp_common.arrays import Floats, Ints
from cordp_common.masking.rows import RowTotal

if TYPE_CHECKING:
    from cordp_common.planning.plan import Plan
    from cordp_common.transport.messages import Result

# `bincount` adds floats. A row gives a cell a whole number below 2³², so 2²¹ rows add exactly.
_CHUNK_ROWS = 1 << 16
_CHUNK_VALUES = 1 << 20


def stage_total(
    design: Design, layout: Layout, rows: Rows, earlier: Sequence["Result"], plan: "Plan | None"
) -> RowTotal:
    """The vector of the stage after `earlier`. Unless all of those results pass the check, and
    there is such a stage, the staged blocks stay zero."""
    plain = total(design, layout, rows)
    if layout.stages == 1:
        return plain
    try:
        vectors = [layout.checked(result, plan) for result in earlier]
    except Exception:  # a server's word, which no row has touched
        return plain
    return RowTotal(plain.levels + staged_levels(design, layout, rows, vectors))


def total(design: Design, layout: Layout, rows: Rows) -> RowTotal:
    """The sum of every person's plain blocks. Rows that belong to nobody are left out."""
    levels, group = np.zeros(layout.dim, np.int64), rows.groups(design.group_by)
    for slot in layout:
        if isinstance(slot.block, Block):
            copies = group if slot.groups else np.zeros_like(group)
            levels[slot.cells] = _block_total(slot.block, slot, rows, copies)
    return RowTotal(levels)


def _block_total(block: Block, slot: Slot, rows: Rows, group: Codes) -> Ints:
    is_used = block.used(rows) & rows.identified()
    rows_of = np.bincount([] if rows.person is None else rows.person[is_used])
    sums = np.zeros(block.size(slot.groups), np.int64)
    step = min(_CHUNK_ROWS, max(1, 8 * _CHUNK_VALUES // (len(block.columns) + 1) ** 2))
    for start in range(0, rows.count, step):
        chosen = start + np.flatnonzero(is_used[start : start + step])
        part = rows.take(chosen, (column.name for column in block.columns))
        sharing = np.ones(part.count) if part.person is None else rows_of[part.person]
        cells, lines = _lines(block.entries(part, group[chosen], slot.groups), part.count)
        levels = bounded(lines, slot.scale / sharing, block.largest_norm)
        sums += np.bincount(cells.ravel(), levels.ravel(), sums.size).astype(np.int64)
    return sums


def _lines(entries: Entries, count: int) -> tuple[Ints, Floats]:
    """The cells and the values of each row, as a line of each.

    Values that a row puts in one cell are added up, or its line would be shorter than its vector.
    """
    pairs = list(entries)
    cells, lines = np.empty((count, len(pairs)), np.int64), np.empty((count, len(pairs)))
    for place, (cell, value) in enumerate(pairs):
        cells[:, place], lines[:, place] = cell, value
    ordered = np.sort(cells, axis=1)
    repeating = np.flatnonzero((ordered[:, 1:] == ordered[:, :-1]).any(axis=1))
    order = repeating[:, None], np.argsort(cells[repeating], axis=1, kind="stable")
    sorted_cells, merged = cells[order], lines[order]
    for place in range(1, len(pairs)) if repeating.size else ():
        is_repeat = sorted_cells[:, place] == sorted_cells[:, place - 1]
        merged[is_repeat, place] += merged[is_repeat, place - 1]
        merged[is_repeat, place - 1] = 0.0
    cells[repeating], lines[repeating] = sorted_cells, merged
    return cells, lines


def staged_levels(design: Design, layout: Layout, rows: Rows, earlier: Sequence[Noisy]) -> Ints:
    """The sum of every person's staged blocks, after these checked sums."""
    levels, group = np.zeros(layout.dim, np.int64), rows.groups(design.group_by)
    for slot in layout:
        if not isinstance(block := slot.block, StagedBlock):
            continue
        used = np.flatnonzero(block.used(rows) & rows.identified())
        rows_of = np.bincount([] if rows.person is None else rows.person[used])
        copies = levels[slot.cells].reshape(-1, block.width)
        for copy, named in enumerate(design.groups if slot.groups else [{}]):
            sums = [slot.read(vector, copy) for vector in earlier]
            if vectors_of := _stage(block, sums, layout.stages, named):
                chosen = used[group[used] == copy] if slot.groups else used
                for part, shares in _people(block, rows, chosen, rows_of):
                    with np.errstate(all="ignore"):
                        lines = np.reshape(vectors_of(part), (len(shares), block.width))
                    copies[copy] += clipped_sum(lines, slot.scale * shares)
    return levels


def _stage(
    block: StagedBlock, earlier: Sequence[Noisy], stages: int, group: Group
) -> Callable[[Rows], Floats] | None:
    try:
        with np.errstate(all="ignore"):
            return block.stage(earlier, stages, group) if len(earlier) < stages else None
    except Exception:  # it saw no row, so failing shows nothing of one
        return None


def _people(
    block: StagedBlock, rows: Rows, chosen: Indices, rows_of: Indices
) -> Iterator[tuple[Rows, Floats]]:
    """The chosen rows in chunks of whole people, and the share of each person's rows they are."""
    names, step = [column.name for column in block.columns], max(1, _CHUNK_VALUES // block.width)
    if rows.person is None:
        for start in range(0, len(chosen), step):
            part = rows.take(chosen[start : start + step], names)
            yield part, np.ones(part.count)
        return
    chosen = chosen[np.argsort(rows.person[chosen], kind="stable")]
    people, firsts, counts = np.unique(rows.person[chosen], return_index=True, return_counts=True)
    for start in range(0, len(people), step):
        sizes = counts[start : start + step]
        part = rows.take(chosen[firsts[start] : firsts[start] + sizes.sum()], names)
        person = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        yield replace(part, person=person), sizes / rows_of[people[start : start + step]]


def clipped_sum(vectors: Floats, scales: Floats) -> Ints:
    """The sum of the lines, each clipped to norm 1 and then scaled."""
    sums: Ints = bounded(vectors, scales).astype(np.int64).sum(axis=0)
    return sums


def bounded(vectors: Floats, scales: Floats, largest_norm: float = 1.0) -> Floats:
    """The one check of a person's norm: each line is clipped to `largest_norm`, scaled, and
    truncated to whole levels. A line that is not finite becomes zero."""
    lines = np.array(vectors, np.float64, order="C")  # so that each line's norm is summed alone
    with np.errstate(all="ignore"):
        excess = np.sqrt((lines * lines).sum(axis=1)) / largest_norm
    is_finite = np.isfinite(excess)
    lines[~is_finite] = 0.0
    lines *= (scales / np.where(is_finite, np.maximum(excess, 1.0), 1.0))[:, None]
    return np.trunc(lines, out=lines)
