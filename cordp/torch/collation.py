"""Finds where a batch has its rows, and whether it is padded, by collating rows alone too.

Sizes alone can agree by chance: a batch of three rows may also have three parts, or three classes.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import default_collate

from cordp.torch.nested import MAX_DEPTH, map_tensors, parts_of

Path = tuple[Any, ...]
"""The keys that lead to one part of a batch."""
Shapes = dict[Path, tuple[int, ...]]

_ROWS_ALONE = 2  # of each batch after the first


@dataclass(frozen=True, repr=False)
class Collation:
    """How a batch was put together."""

    is_default: bool = True
    """Whether by PyTorch's own function, which stacks rows along the first axis."""
    alone: Shapes = field(default_factory=dict)
    """The shape of each tensor, and the length of each list, in a batch of one of its rows."""
    padded_to: tuple[int, ...] = ()
    """The lengths of those axes on which a row alone is shorter."""


@dataclass(repr=False)
class Collate:
    """The loader's own function, which then also tells how the batch was put together."""

    collate: Callable[[Any], Any]
    is_first: bool = True

    def __call__(self, rows: Any) -> tuple[Any, Collation]:
        if self.collate is default_collate:
            return self.collate(rows), Collation()
        alone: list[Shapes] = []
        if isinstance(rows, list) and len(rows) > 1:
            tried, self.is_first = rows if self.is_first else rows[:_ROWS_ALONE], False
            for row in tried:
                with suppress(Exception):
                    # The function may change a row. A view's deep copy would be the whole dataset.
                    twin = copy.deepcopy(map_tensors(torch.clone, row))
                    alone.append(dict(_shapes(self.collate([twin]))))
        batch = self.collate(rows)
        padded_to = {
            size
            for path, shape in _shapes(batch)
            for row in alone
            for size in _padded(shape, row.get(path, ()), len(rows))
        }
        return batch, Collation(False, alone[0] if alone else {}, tuple(padded_to))


def _shapes(part: Any, path: Path = ()) -> Iterator[tuple[Path, tuple[int, ...]]]:
    if isinstance(part, Tensor) and not part.is_nested:
        yield path, tuple(part.shape)
    elif isinstance(part, list | tuple):
        yield path, (len(part),)
    if len(path) < MAX_DEPTH:
        for key, item in (parts_of(part) or {}).items():
            yield from _shapes(item, (*path, key))


def _padded(shape: tuple[int, ...], alone: tuple[int, ...], rows: int) -> list[int]:
    """The lengths that grew beside an axis of rows. Rows that are joined end to end have none."""
    if len(shape) != len(alone) or (rows, 1) not in (sizes := list(zip(shape, alone, strict=True))):
        return []
    sizes.remove((rows, 1))
    return [size for size, own in sizes if own < size]
