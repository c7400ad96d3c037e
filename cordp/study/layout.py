"""Where each block lies in a study's vector, and its share of the budget."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from cordp.study.blocks import Bins, Block, Categories, Moments, Products
from cordp.study.design import Design, Measure
from cordp.study.fields import child_key
from cordp_common.errors import ConfigError
from cordp_common.masking.rows import ROW_RADIUS

MAX_DIM = 100_000
MAX_GROUPS = 5000
MAX_TERMS = 64

# Far above the rounding of the few float operations between a cell and its integer.
_ROUND_DOWN = 1 - 2.0**-40


@dataclass(frozen=True)
class Slot:
    """A block's place in the vector."""

    block: Block
    cells: slice
    scale: float
    """The integer units that a value of 1 becomes. Weights add up to 1, so that a person who
    fills every block to its largest norm reaches ROW_RADIUS and no more."""


class Layout:
    """The slots of a design, by the key in the study file that asks for each.

    Raises ConfigError for a study that is too large, before anything of its size is built.
    """

    def __init__(self, design: Design) -> None:
        asked = list(_blocks(design))
        _check_size(design, {key: block for key, block, _ in asked})
        total_weight = math.fsum(weight for _, _, weight in asked)
        self.slots: dict[str, Slot] = {}
        self.dim = 0
        for key, block, weight in asked:
            start, self.dim = self.dim, self.dim + block.size(design.group_count)
            radius = ROW_RADIUS * _ROUND_DOWN * math.sqrt(weight / total_weight)
            self.slots[key] = Slot(block, slice(start, self.dim), radius / block.largest_norm)


def column_key(name: str) -> str:
    return f"columns/{name}"


def bins_key(name: str) -> str:
    return f"bins/{name}"


def regression_key(index: int) -> str:
    return f"regression[{index + 1}]"


def _blocks(design: Design) -> Iterator[tuple[str, Block, float]]:
    """In the vector's order, which is part of the format. The file's order of columns is not."""
    columns = sorted(design.columns.items())
    for name, column in columns:
        if isinstance(column, Measure) and column.bin_count:
            yield bins_key(name), Bins(column), column.weight
    for name, column in columns:
        if isinstance(column, Measure):
            yield column_key(name), Moments(column), column.weight
        else:
            yield column_key(name), Categories(column, column in design.group_by), column.weight
    if design.correlation:
        yield "correlation", Products(design.correlation.columns), design.correlation.weight
    for index, model in enumerate(design.regressions):
        yield regression_key(index), Products((*model.predictors, model.outcome)), model.weight


def _check_size(design: Design, blocks: dict[str, Block]) -> None:
    groups = design.group_count
    if groups > MAX_GROUPS:
        raise ConfigError(
            f"group_by: makes {groups:,} groups, and the limit is {MAX_GROUPS:,}; "
            "group by fewer columns or categories"
        )
    for key, block in blocks.items():
        if isinstance(block, Products) and block.order - 1 > MAX_TERMS:
            raise ConfigError(
                f"{key}: has {block.order - 1:,} terms, counting each category but a column's "
                f"first, and the limit is {MAX_TERMS}"
            )
    sizes = {key: block.size(groups) for key, block in blocks.items()}
    if (dim := sum(sizes.values())) > MAX_DIM:
        largest = max(sizes, key=sizes.__getitem__)
        name = child_key("columns", largest.partition("/")[2]) if "/" in largest else largest
        raise ConfigError(
            f"the study needs {dim:,} values, and the limit is {MAX_DIM:,}; {name} takes "
            f"{sizes[largest]:,}; use fewer groups, bins, categories or predictors"
        )
