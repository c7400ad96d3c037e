"""Where each block lies in a study's vector, its share of the budget, and how to read it back.

Every stage has the same layout, and so gives each block the same share.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cordp.study.blocks import Block, StagedBlock
from cordp.study.design import Design
from cordp.study.fields import child_key
from cordp.study.intervals import Noisy
from cordp_common.errors import ConfigError, SessionError
from cordp_common.masking.rows import ROW_RADIUS, ROW_UNITS

if TYPE_CHECKING:
    from cordp_common.planning.plan import Plan
    from cordp_common.transport.messages import Result

STAGES = 10
MAX_DIM = 100_000
MAX_GROUPS = 5000

_STAGED_OVERALL_SHARE = 1 / 3
_OVERALL_SHARE, _MANY_GROUPS = 1 / 4, 4
# Far above the rounding of the few float operations between a cell and its integer.
_ROUND_DOWN = 1 - 2.0**-40


@dataclass(frozen=True)
class Slot:
    """The place of a block's copies in the vector."""

    block: Block | StagedBlock
    cells: slice
    scale: float
    """The integer units that a value of 1 becomes. Weights add up to 1, so that a person who
    fills every block to its largest norm reaches ROW_RADIUS and no more."""
    groups: int
    """The groups that have a copy here. With none, there is one copy for all rows."""

    def read(self, vector: Noisy, copy: int | None = None) -> Noisy:
        """All the copies, or one, in the units of the block's values."""
        sums = vector.sums[self.cells]
        if copy is not None:
            sums = sums[copy * self.block.width : (copy + 1) * self.block.width]
        return Noisy(sums * ROW_UNITS / self.scale, vector.std * ROW_UNITS / self.scale)


class Layout:
    """The slots of a design, by the key of each block.

    Raises ConfigError for a study that is too large, before anything of its size is built.
    """

    def __init__(self, design: Design) -> None:
        parts = [part for analysis in design.analyses for part in analysis.parts(design)]
        if not parts:
            raise ConfigError("columns: every weight is 0, so the study asks for nothing")
        total_weight = math.fsum(part.weight for part in parts)
        self.slots: dict[str, Slot] = {}
        self.overall: dict[str, Slot] = {}
        """For the blocks that have a copy for all rows beside those of the groups."""
        is_staged = any(isinstance(part.block, StagedBlock) for part in parts)
        self.stages = (design.stages or STAGES) if is_staged else 1
        self.dim = 0
        for key, block, weight in parts:
            own = _overall_share(design, block)
            share = weight / total_weight
            self.slots[key] = self._place(block, share * (1 - own), design.group_count)
            if own:
                self.overall[key] = self._place(block, share * own, groups=0)
        self._check_size(design)

    def __iter__(self) -> Iterator[Slot]:
        yield from self.slots.values()
        yield from self.overall.values()

    def _place(self, block: Block | StagedBlock, share: float, groups: int) -> Slot:
        scale = ROW_RADIUS * _ROUND_DOWN * math.sqrt(share)
        if isinstance(block, Block):
            size, scale = block.size(groups), scale / block.largest_norm
        else:
            size = max(groups, 1) * block.width
        start, self.dim = self.dim, self.dim + size
        return Slot(block, slice(start, self.dim), scale, groups)

    def _check_size(self, design: Design) -> None:
        if (groups := design.group_count) > MAX_GROUPS:
            raise ConfigError(
                f"group_by: makes {groups:,} groups, and the limit is {MAX_GROUPS:,}; "
                "group by fewer columns or categories"
            )
        if self.dim > MAX_DIM:
            sizes = {key: slot.cells.stop - slot.cells.start for key, slot in self.slots.items()}
            largest = max(sizes, key=sizes.__getitem__)
            kind, _, column = largest.partition("/")
            name = child_key("columns", column) if kind in ("bins", "columns") else kind
            raise ConfigError(
                f"the study needs {self.dim:,} values, and the limit is {MAX_DIM:,}; {name} takes "
                f"{sizes[largest]:,}; use fewer groups, bins, categories or predictors"
            )

    def checked(self, result: "Result", plan: "Plan | None") -> Noisy:
        """A round's sum and its noise, in units of the clip. Nothing reads a result but this."""
        if result.alpha != 1:
            raise ConfigError("a study needs the unbiased estimator, but the result was shrunk")
        divisor = 1 if plan is None else plan.divisor(result.responders)
        with np.errstate(all="ignore"):
            sums = np.asarray(result.estimate, np.float64) * divisor
            std = float(result.standard_error) * divisor
        if sums.shape != (self.dim,) or not (abs(sums).max() < 1e50 and 1e-50 < std < 1e50):
            raise SessionError("the result is not a noisy sum of this study's vectors")
        return Noisy(sums, std)

    def placed(self, results: Sequence["Result"], plan: "Plan | None") -> list[Noisy | None]:
        """Each stage's sum, up to the last of these results; None if it has no result."""
        by_stage = dict(zip(stage_numbers(results, self.stages), results, strict=True))
        return [
            self.checked(by_stage[number], plan) if number in by_stage else None
            for number in range(1, max(by_stage, default=0) + 1)
        ]


def stage_numbers(results: Sequence["Result"], stages: int) -> list[int]:
    """Each result's stage is its round. Results that are not so numbered are taken in turn."""
    rounds = [result.round for result in results]
    if all(one < other for one, other in itertools.pairwise([0, *rounds, stages + 1])):
        return rounds
    return list(range(1, len(results) + 1))


def _overall_share(design: Design, block: Block | StagedBlock) -> float:
    """The part of a block's weight that goes to a copy for all rows.

    Each group fits its own model, so a staged block's copies cannot be added up. A plain block's
    can, but with many groups their noise adds up too.
    """
    if isinstance(block, StagedBlock):
        return _STAGED_OVERALL_SHARE if design.group_by else 0.0
    has_many = design.version > 1 and design.group_count >= _MANY_GROUPS
    return _OVERALL_SHARE if has_many and block.has_whole_copies else 0.0
