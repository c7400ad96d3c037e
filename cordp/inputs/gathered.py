"""A table once it is read: columns of numbers and of labels. None of them prints its data."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cordp.inputs.cells import MISSING
from cordp_common.arrays import Floats


@dataclass(frozen=True)
class Labels:
    """A column as text: each row's index into the distinct values.

    Values are as written but trimmed, with "" for none and stored numbers in plain notation.
    """

    codes: NDArray[np.int32] = field(repr=False)
    values: Sequence[str] = field(repr=False)
    aliases: Mapping[str, str] = field(default_factory=dict, repr=False)
    """What else a value is known as: the value label of a Stata code, or "1" for "true"."""

    def missing(self) -> NDArray[np.bool_]:
        """Which of the values are empty, or stand-ins such as NA."""
        return np.array([bool(re.fullmatch(MISSING, value)) for value in self.values], bool)

    def arrow(self) -> Any:
        """The values as an Arrow array of strings, for work on more of them than a loop can do."""
        from cordp.inputs.arrow import from_texts

        return from_texts(self.values)


@dataclass(frozen=True)
class Columns:
    """Columns by the names asked for. Numbers are finite, or NaN where they are missing."""

    rows: int = field(repr=False)
    numbers: Mapping[str, Floats] = field(repr=False)
    labels: Mapping[str, Labels] = field(repr=False)
    unreadable: Mapping[str, int] = field(default_factory=dict, repr=False)
    """The cells that a lenient reading took as missing, by column."""
    warnings: Sequence[str] = field(default=(), repr=False)
    """For the data's owner alone."""
    decimal: str | None = None
    """The decimal mark, if the format, the header or --decimal settles it."""
    matrix: Floats = field(default_factory=lambda: np.empty((0, 0)), repr=False)
    """Number columns x rows, whether or not they were asked for by name."""
    names: tuple[str, ...] | None = None
    """Those of the matrix's columns, if they have any."""
    thousands: str | None = None
    """The mark that groups thousands in any label, if --decimal settles it."""
