"""A result as the exact sum of the uploads, which is several times smaller than its floats."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cordp_common.arrays import Floats

MAX_WIDTH = 8


@dataclass(frozen=True)
class Sum:
    """Little-endian signed integers of `width` bytes each. The estimate is `scale` times them."""

    data: bytes | bytearray = field(repr=False)
    width: int
    scale: float

    @classmethod
    def of(cls, total: NDArray[np.signedinteger[Any]], scale: float) -> Self:
        """`total` in the fewest bytes that hold every value."""
        bits = max(int(total.max()), ~int(total.min())).bit_length() + 1
        width = -(-bits // 8)
        native = _native(width)
        rows = total.astype(f"<i{native}", copy=False).view(np.uint8).reshape(-1, native)
        return cls(rows[:, :width].tobytes(), width, scale)

    def estimate(self) -> Floats:
        with np.errstate(all="ignore"):  # whoever did not choose `scale` checks the outcome
            estimate: Floats = np.multiply(self._integers(), self.scale, dtype=np.float64)
        return estimate

    def _integers(self) -> NDArray[np.signedinteger[Any]]:
        native = _native(self.width)
        if not (spare := native - self.width):
            return np.frombuffer(self.data, f"<i{native}")
        # Each value goes in the high bytes, so that shifting it down extends its sign.
        rows = np.zeros((len(self.data) // self.width, native), np.uint8)
        rows[:, spare:] = np.frombuffer(self.data, np.uint8).reshape(-1, self.width)
        return np.asarray(rows.view(f"<i{native}").ravel() >> (8 * spare))


def _native(width: int) -> int:
    """The narrowest of NumPy's integers that is at least this wide."""
    return 1 << (width - 1).bit_length()
