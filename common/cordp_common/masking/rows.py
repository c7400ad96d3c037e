"""The sum of a client's clipped rows, in fixed point so that one row moves it by at most C."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cordp_common.arrays import Floats, Ints
from cordp_common.errors import InputError

ROW_UNITS = 2**32
"""The levels in one clip radius."""
ROW_RADIUS = ROW_UNITS - 2**12
"""The longest row, in levels. What it leaves of C covers the rounding of its norm, and of a sum
of up to 2³⁰ rows when that becomes a float."""

_BLOCK_VALUES = 2**17  # stays in cache, and a block's float sum of whole levels is exact


@dataclass(eq=False)
class RowTotal:
    """A sum to which each row or person added an integer vector of norm at most ROW_RADIUS."""

    levels: Ints = field(repr=False)
    sample_rate: float = 1.0
    """The chance that each row had of being in it."""
    is_spent: bool = False
    """Whether it was uploaded. A second upload of one sample would not be amplified."""

    def vector(self, clip: float) -> Floats:
        return self.levels.astype(np.float64) * (clip / ROW_UNITS)


def sum_rows(blocks: Iterable[NDArray[Any]], dim: int, clip: float) -> RowTotal:
    """Clips and adds the rows of each matrix. A row that is not finite counts as zero."""
    levels = np.zeros(dim, np.int64)
    height = max(1, _BLOCK_VALUES // dim)
    for block in blocks:
        if block.ndim != 2 or block.shape[1] != dim:
            raise InputError(f"the rows have shape {block.shape[1:]}, but the plan's dim is {dim}")
        for start in range(0, len(block), height):
            levels += _levels(block[start : start + height], clip).sum(axis=0).astype(np.int64)
    return RowTotal(levels)


def _levels(block: NDArray[Any], clip: float) -> Floats:
    """Each row in whole levels. Rounding toward zero cannot lengthen it."""
    with np.errstate(all="ignore"):
        rows = block.astype(np.float64, order="C")
        squares = np.einsum("ij,ij->i", rows, rows)
        unusual = ~((squares > 1e-290) & (squares < 1e290))  # they do not fit a float, or are NaN
        if unusual.any():
            rows[unusual] = _tamed(rows[unusual], clip)
            squares = np.einsum("ij,ij->i", rows, rows)
        rows *= np.minimum(ROW_UNITS / clip, ROW_RADIUS / np.sqrt(squares))[:, None]
    return np.trunc(rows, out=rows)


def _tamed(rows: Floats, clip: float) -> Floats:
    """Huge rows scaled until their largest value is C. Tiny and non-finite rows are zero."""
    peaks = np.abs(rows).max(axis=1, keepdims=True)
    return np.where(np.isfinite(peaks) & (peaks > clip), rows / peaks * clip, 0.0)
