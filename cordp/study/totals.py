"""Adds a site's rows into one vector of integers, to which no person adds more than ROW_RADIUS.

Each block has a slot with a share of that radius. Whatever a block gives for a person goes through
`bounded` before it is added, so a block with a bug costs accuracy, and never privacy.

Most blocks average a person's rows. In a plain one, the m used rows are each bounded to 1/m of the
slot's share. In a staged one, a person adds one vector in each group, bounded to the part of their
rows that are there. By the triangle inequality the person stays within the share, in whichever
groups those rows lie. In a block that sums its rows, a person's cells in all groups are one line,
which is bounded to the whole share.

Nothing depends on another person's rows, and the sums are exact. From version 3, nothing depends
on the order of a person's own rows either.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cordp.study.blocks import Block, Entries, Scattered, StagedBlock, Vectors
from cordp.study.design import Design
from cordp.study.intervals import Noisy
from cordp.study.layout import Layout, Slot
from cordp.study.variables import Codes, Group, Indices, Rows
from cordp_common.arrays import Floats, Ints
from cordp_common.masking.rows import RowTotal

if TYPE_CHECKING:
    from cordp_common.planning.plan import Plan
    from cordp_common.transport.messages import Result

# Levels are added as floats. A line gives a cell a whole number below 2³², so 2²¹ add exactly.
_CHUNK_ROWS = 1 << 14
_CHUNK_STAGED_ROWS = 1 << 13
_CHUNK_VALUES = 1 << 21
_SURELY_SHORT = 1 - 1e-9  # of the largest squared norm; far beyond the rounding of any line's sum


class Totals:
    """One table's vector in each stage. What is the same in every stage is worked out once."""

    def __init__(self, design: Design, layout: Layout, rows: Rows) -> None:
        self.design, self.layout, self.rows = design, layout, rows

    @cached_property
    def plain(self) -> Ints:
        """The sum of every person's plain blocks."""
        return total(self.design, self.layout, self.rows).levels

    @cached_property
    def _staged(self) -> list["_StagedSlot"]:
        group = self.rows.groups(self.design.group_by)
        return [
            _StagedSlot(slot.block, slot, self.rows, group, self.design.version)
            for slot in self.layout
            if isinstance(slot.block, StagedBlock)
        ]

    def after(self, earlier: Sequence["Result"], plan: "Plan | None") -> RowTotal:
        """The vector of the stage after `earlier`. Unless all of those results pass the check, and
        there is such a stage, the staged blocks stay zero."""
        if self.layout.stages == 1:
            return RowTotal(self.plain.copy())
        try:
            vectors = self.layout.placed(earlier, plan)
        except Exception:  # a server's word, which no row has touched
            return RowTotal(self.plain.copy())
        return RowTotal(self.plain + self.staged(vectors))

    def staged(self, earlier: Sequence[Noisy | None]) -> Ints:
        """The sum of every person's staged blocks, after these checked sums. A stage that had no
        result is None."""
        levels = np.zeros(self.layout.dim, np.int64)
        for each in self._staged:
            slot, functions = each.slot, []
            for copy, group in enumerate(self.design.groups if slot.groups else [{}]):
                sums = [vector and slot.read(vector, copy) for vector in earlier]
                functions.append(_stage(each.block, sums, self.layout.stages, group))
            levels[slot.cells] = each.levels(functions).ravel()
        return levels


def total(design: Design, layout: Layout, rows: Rows) -> RowTotal:
    """The sum of every person's plain blocks. Rows that belong to nobody are left out."""
    levels, group = np.zeros(layout.dim, np.int64), rows.groups(design.group_by)
    for slot in layout:
        if isinstance(block := slot.block, Block):
            copies = group if slot.groups else np.zeros_like(group)
            add = _summed if block.sums_rows and rows.person is not None else _averaged
            for cells, lines, scales in add(block, slot, *_used(block, rows), copies):
                added = bounded(lines, scales, block.largest_norm).ravel("F")
                sums = np.bincount(cells.ravel("F"), added, block.size(slot.groups))
                levels[slot.cells] += sums.astype(np.int64)
    return RowTotal(levels)


def _used(block: Block | StagedBlock, rows: Rows) -> tuple[Rows, Indices]:
    """The prepared rows with no column but the block's, and the places of those that it uses."""
    rows, names = block.prepared(rows), {column.name for column in block.columns}
    used = np.flatnonzero(block.used(rows) & rows.identified())
    numbers = {
        name: cells for name, cells in rows.numbers.items() if name in names or name[0] == " "
    }
    levels = {name: cells for name, cells in rows.levels.items() if name in names}
    return replace(rows, numbers=numbers, levels=levels), used


def _by_value(rows: Rows, used: Indices, group: Codes) -> Indices:
    """These places, with each person's in the order of their rows' values.

    A sum's rounding goes by its order, and forged results can magnify it. One person more can
    reorder everybody's rows, as in a query that is not fully sorted.
    """
    assert rows.person is not None
    has_others = np.bincount(rows.person[used])[rows.person[used]] > 1
    several = used[has_others]
    columns: list[Floats | Codes] = [*rows.numbers.values(), *rows.levels.values(), group]
    order = np.lexsort([column[several] for column in columns])
    return np.concatenate([used[~has_others], several[order]])


def _averaged(
    block: Block, slot: Slot, rows: Rows, used: Indices, group: Codes
) -> Iterator[tuple[Ints, Floats, Floats]]:
    """In chunks: a line of cells and of values for each row, and its scale."""
    rows_of = np.bincount([] if rows.person is None else rows.person[used])
    step = _rows_at_once(block)
    for start in range(0, len(used), step):
        chosen = used[start : start + step]
        part = rows.take(chosen)
        sharing = np.ones(part.count) if part.person is None else rows_of[part.person]
        cells, lines = _lines(block.entries(part, group[chosen], slot.groups), part.count)
        yield *_merged(cells, lines), slot.scale / sharing


def _summed(
    block: Block, slot: Slot, rows: Rows, used: Indices, group: Codes
) -> Iterator[tuple[Ints, Floats, Floats]]:
    """The same, with a line for each person. A chunk's people have equally many rows, so that
    nobody's line is padded to the length of another's."""
    assert rows.person is not None
    used = _by_value(rows, used, group)
    sizes = np.bincount(rows.person[used])[rows.person[used]]
    order = np.lexsort((rows.person[used], sizes))
    for size, first, count in zip(
        *np.unique(sizes[order], return_index=True, return_counts=True), strict=True
    ):
        alike, step = (
            used[order[first : first + count]],
            max(1, _rows_at_once(block) // size) * size,
        )
        for start in range(0, count, step):
            chosen = alike[start : start + step]
            entries = block.entries(rows.take(chosen), group[chosen], slot.groups)
            cells, lines = _lines(entries, len(chosen))
            people = len(chosen) // size
            merged = _merged(cells.reshape(people, -1), lines.reshape(people, -1))
            yield *merged, np.full(people, slot.scale)


def _rows_at_once(block: Block) -> int:
    return min(_CHUNK_ROWS, max(1, _CHUNK_VALUES // (len(block.columns) + 1) ** 2))


def _lines(entries: Entries, count: int) -> tuple[Ints, Floats]:
    """The cells and the values of each row, as a line of each."""
    pairs = list(entries)
    cells, values = np.empty((len(pairs), count), np.int64), np.empty((len(pairs), count))
    for place, (cell, value) in enumerate(pairs):
        cells[place], values[place] = cell, value
    return cells.T, values.T


def _merged(cells: Ints, lines: Floats) -> tuple[Ints, Floats]:
    """Adds up the values that a line puts in one cell, or it would be shorter than its vector."""
    unordered = np.flatnonzero((cells[:, 1:] <= cells[:, :-1]).any(axis=1))
    ordered = np.sort(cells[unordered], axis=1)
    repeating = unordered[(ordered[:, 1:] == ordered[:, :-1]).any(axis=1)]
    order = repeating[:, None], np.argsort(cells[repeating], axis=1, kind="stable")
    sorted_cells, values = cells[order], lines[order]
    is_first = np.ones(values.shape, np.bool_)
    is_first[:, 1:] = sorted_cells[:, 1:] != sorted_cells[:, :-1]
    merged = np.zeros(values.shape)
    merged[np.roll(is_first, -1, axis=1)] = np.bincount(np.cumsum(is_first) - 1, values.ravel())
    cells[repeating], lines[repeating] = sorted_cells, merged
    return cells, lines


def _stage(
    block: StagedBlock, earlier: Sequence[Noisy | None], stages: int, group: Group
) -> Vectors | None:
    try:
        with np.errstate(all="ignore"):
            return block.stage(earlier, stages, group) if len(earlier) < stages else None
    except Exception:  # it saw no row, so failing shows nothing of one
        return None


class _StagedSlot:
    """The rows that fill each copy of a staged block, sorted by person."""

    def __init__(
        self, block: StagedBlock, slot: Slot, rows: Rows, group: Codes, version: int
    ) -> None:
        self.block, self.slot = block, slot
        self._rows, used = _used(block, rows)
        self._group = group if slot.groups else np.zeros_like(group)
        self._copies = max(slot.groups, 1)
        person = self._rows.person
        self._rows_of = np.bincount([] if person is None else person[used])
        used = used[self._group[used] < self._copies]
        self._roaming = used[:0]
        """The rows of people who are in several groups, if their rows are summed."""
        if person is not None:
            if version >= 3:
                used = _by_value(self._rows, used, self._group)
            used = used[np.argsort(person[used], kind="stable")]
            if block.sums_rows:
                moves = (np.diff(person[used]) == 0) & (np.diff(self._group[used]) != 0)
                roams = np.isin(person[used], person[used[1:][moves]])
                self._roaming, used = used[roams], used[~roams]
        self._of_copy = [used[self._group[used] == copy] for copy in range(self._copies)]

    def levels(self, functions: Sequence[Vectors | None]) -> Ints:
        """A line for each copy, from the function that gives its people's vectors."""
        width, scale = self.block.width, self.slot.scale
        levels = np.zeros((self._copies, width), np.int64)
        for copy, vectors_of in enumerate(functions):
            for chosen in self._chunks(self._of_copy[copy]) if vectors_of else ():
                assert vectors_of
                lines, shares = self._lines(vectors_of, chosen)
                if isinstance(lines, Scattered):
                    cells, values = _merged(*lines)
                    added = bounded(values, scale * shares).ravel("F")
                    levels[copy] += np.bincount(cells.ravel("F"), added, width).astype(np.int64)
                else:
                    levels[copy, : lines.shape[1]] += clipped_sum(lines, scale * shares, width)
        for chosen in self._chunks(self._roaming):
            copies, lines = self._bounded_together(functions, chosen)
            for copy in np.unique(copies):
                levels[copy] += lines[copies == copy].sum(axis=0).astype(np.int64)
        return levels

    def _chunks(self, chosen: Indices) -> list[Indices]:
        """Each holds whole people, and about as many rows whether they have one each or many."""
        step = min(_CHUNK_STAGED_ROWS, max(1, _CHUNK_VALUES // self.block.width))
        firsts = np.arange(len(chosen))
        if self._rows.person is not None:
            firsts = np.flatnonzero(np.diff(self._rows.person[chosen], prepend=-1))
        starts = firsts[1:][np.diff(firsts // step) > 0]
        return np.split(chosen, starts) if len(chosen) else []

    def _lines(self, vectors_of: Vectors, chosen: Indices) -> tuple[Floats | Scattered, Floats]:
        """Each person's vector from these rows, and the share of the slot that it may take."""
        part = self._rows.take(chosen)
        shares = np.ones(part.count)
        if part.person is not None:
            people, sizes = np.unique(part.person, return_counts=True)
            shares = np.ones(len(people)) if self.block.sums_rows else sizes / self._rows_of[people]
            part = replace(part, person=np.repeat(np.arange(len(sizes), dtype=np.int32), sizes))
        with np.errstate(all="ignore"):
            lines = vectors_of(part)
        if isinstance(lines, Scattered):
            return lines, shares
        return np.reshape(lines, (len(shares), -1)), shares

    def _bounded_together(
        self, functions: Sequence[Vectors | None], chosen: Indices
    ) -> tuple[Ints, Floats]:
        """The copy and the levels of each person's vector in each of their groups. One person's
        vectors are bounded as one line, beside people who have equally many."""
        assert self._rows.person is not None
        group, width = self._group[chosen], self.block.width
        pairs = np.unique(self._rows.person[chosen].astype(np.int64) * self._copies + group)
        people, copies = np.divmod(pairs, self._copies)
        lines = np.zeros((len(pairs), width))
        for copy in np.unique(copies):
            if vectors_of := functions[copy]:
                vectors, _ = self._lines(vectors_of, chosen[group == copy])
                assert not isinstance(vectors, Scattered)
                lines[copies == copy, : vectors.shape[1]] = vectors
        sizes = np.bincount(people)[people]
        for size in np.unique(sizes):
            whole = lines[sizes == size].reshape(-1, size * width)
            scales = np.full(len(whole), self.slot.scale)
            lines[sizes == size] = bounded(whole, scales).reshape(-1, width)
        return copies, lines


def clipped_sum(vectors: Floats, scales: Floats, width: int = 0) -> Ints:
    """The sum of at most 2²¹ lines, each clipped to norm 1 and then scaled."""
    sums: Ints = bounded(vectors, scales, width=width).sum(axis=0).astype(np.int64)
    return sums


def bounded(vectors: Floats, scales: Floats, largest_norm: float = 1.0, width: int = 0) -> Floats:
    """The one check of a person's norm: each line is clipped to `largest_norm`, scaled, and
    truncated to whole levels. A line that is not finite becomes zero. `vectors` is used up.

    A quick sum, whose rounding may depend on a line's neighbours, only picks out the lines that
    could be too long. Each of those is measured alone, with zeros after it up to `width`.
    """
    with np.errstate(all="ignore"):
        lines = np.asarray(vectors, np.float64)
        is_short = np.einsum("ij,ij->i", lines, lines) < _SURELY_SHORT * largest_norm**2
        long = np.flatnonzero(~is_short)
        squares = np.zeros((len(long), max(width, lines.shape[1])))
        np.square(lines[long], out=squares[:, : lines.shape[1]])
        excess = np.ones(len(lines))
        excess[long] = np.maximum(np.sqrt(squares.sum(axis=1)) / largest_norm, 1.0)
        lines *= (scales / excess)[:, None]
    lines[~np.isfinite(excess)] = 0.0
    return np.trunc(lines, out=lines)
