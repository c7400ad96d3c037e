"""What a vector's values mean: a table's columns, or a model's arrays. Both are public."""

import math
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from cordp_common.errors import ConfigError

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))


@dataclass(frozen=True)
class Column:
    """A named quantity and its public range."""

    name: str
    low: float
    high: float

    def __post_init__(self) -> None:
        if not self.name.strip():
            raise ConfigError("a column needs a name")
        if not 0 < self.high - self.low < math.inf:  # also refuses NaN
            raise ConfigError(
                f"the bounds of {self.name!r} must be finite with low < high, "
                f"not {self.low:g}:{self.high:g}"
            )


@dataclass(frozen=True)
class ArraySpec:
    """One averaged array of a structured input."""

    name: str
    shape: tuple[int, ...]


Layout = tuple[ArraySpec, ...]
"""The arrays that a vector was flattened from, in order. Empty for a plain vector."""


def name_key(name: str) -> str:
    """What two spellings of one name have in common."""
    return " ".join(unicodedata.normalize("NFKC", name.translate(_INVISIBLE)).casefold().split())


def same_columns(ours: Sequence[str], theirs: Sequence[str]) -> bool:
    """Whether these are the same names in the same order, however each is spelled."""
    return [name_key(name) for name in ours] == [name_key(name) for name in theirs]


def layout_size(layout: Layout) -> int:
    """The number of values in all the arrays."""
    return sum(math.prod(spec.shape) for spec in layout)


def layout_difference(ours: Layout, theirs: Layout) -> str | None:
    """The first way in which `ours` departs from the session's layout, or None if it does not."""
    if ours == theirs:
        return None
    if not theirs:
        return f"the session averages plain vectors, but the input has array {ours[0].name!r}"
    if not ours:
        return f"the input is a plain vector, but the session has array {theirs[0].name!r}"
    shapes = {spec.name: spec.shape for spec in theirs}
    for spec in ours:
        if spec.name not in shapes:
            return f"array {spec.name!r} is not in the session's structure"
        if (expected := shapes.pop(spec.name)) != spec.shape:
            return f"array {spec.name!r} has shape {spec.shape}, but the session's has {expected}"
    if shapes:
        return f"array {next(iter(shapes))!r} is missing"
    return "the arrays are in another order than the session's"
