"""What a site learns of its own columns before it takes part. None of it leaves the site."""

import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from cordp.inputs.columns import Labels
from cordp.inputs.names import quoted
from cordp.study.design import Factor, Measure
from cordp.study.matching import Codes
from cordp_common.arrays import Floats

_SMALLEST_PILE = 3
_EXAMPLES = 5


@dataclass(frozen=True, kw_only=True)
class ColumnCheck:
    """How many of a column's cells were of each kind."""

    name: str
    valid: int
    """In the range, or a listed category."""
    missing: int
    """Unreadable cells too."""
    clamped: int = 0
    unknown: int = 0
    unreadable: int = 0
    piles: dict[float, int] = field(default_factory=dict, repr=False)
    """Values outside the range that are so common that they look like codes for missing."""
    unknown_values: dict[str, int] = field(default_factory=dict, repr=False)
    """The commonest of the values that are not listed."""

    def warnings(self) -> Iterator[str]:
        """These may be logged, so they quote no cell."""
        name = quoted(self.name)
        if self.missing:
            unreadable = f", {self.unreadable:,} of them unreadable" * bool(self.unreadable)
            yield f"{self.missing:,} value(s) of {name} are missing{unreadable}"
        if self.clamped:
            pile = "; many are the same, like a code that the study should list as `missing`"
            clamped = f"{self.clamped:,} value(s) of {name} are outside its range and are clamped"
            yield clamped + pile * bool(self.piles)
        if self.unknown:
            yield f"{self.unknown:,} value(s) of {name} are not listed, and count as (other)"


def check_measure(measure: Measure, values: Floats, unreadable: int) -> ColumnCheck:
    outside = values[(values < measure.low) | (values > measure.high)]
    missing = int(np.count_nonzero(np.isnan(values)))
    return ColumnCheck(
        name=measure.name,
        valid=len(values) - missing - len(outside),
        missing=missing,
        clamped=len(outside),
        unreadable=unreadable,
        piles=dict(_piles(values, outside, reach=measure.half_width / 10)),
    )


def _piles(values: Floats, outside: Floats, reach: float) -> Iterator[tuple[float, int]]:
    """The common values among those outside the range that outnumber all others within `reach`.
    An ordinary tail has none."""
    distinct, counts = np.unique(outside, return_counts=True)
    is_common = counts >= max(_SMALLEST_PILE, len(outside) / 20)
    for value, count in zip(distinct[is_common].tolist(), counts[is_common].tolist(), strict=True):
        if np.count_nonzero((values >= value - reach) & (values <= value + reach)) < 2 * count:
            yield value, count


def check_factor(factor: Factor, labels: Labels, levels: Codes) -> ColumnCheck:
    """`levels` has the level of each distinct label."""
    counts, other = np.bincount(labels.codes, minlength=len(levels)), len(factor.categories)
    unknown = np.flatnonzero((levels == other) & (counts > 0))
    commonest = unknown[np.argsort(-counts[unknown], kind="stable")[:_EXAMPLES]]
    examples: Counter[str] = Counter()
    for index in commonest.tolist():  # two forms of one accent would look like a repeat
        examples[unicodedata.normalize("NFC", labels.values[index])] += int(counts[index])
    return ColumnCheck(
        name=factor.name,
        valid=int(counts[levels < other].sum()),
        missing=int(counts[levels > other].sum()),
        unknown=int(counts[unknown].sum()),
        unknown_values=dict(examples),
    )
