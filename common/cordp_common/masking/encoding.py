"""Clipping a vector into the ball, and rounding a noised vector to integers."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cordp_common.arrays import Floats
from cordp_common.errors import ConfigError, InputError

WIDTHS = (1, 2, 4, 8)
WIDEST = 8
# At 8 bytes, few enough levels that rounding still hides a float's low bits, and that a million
# uploads add up within 64 bits.
_MOST_LEVELS = 2**40
_BLOCK = 32768
# Outweighs the rounding of the norm and of the scaling.
_INSIDE = 1 - 2.0**-40


def choose(
    reach: float, noise_std: float, own_variance: float, *, wide: bool = False
) -> tuple[int, float]:
    """The fewest bytes, and their step, that span ±(reach + 8σ) and add at most 1% to the error.

    With `wide`, 8 bytes are the last resort, whatever they add.
    """
    for width in WIDTHS if wide else WIDTHS[:-1]:
        step = (reach + 8 * noise_std) / largest_level(width)
        if step**2 / 12 <= own_variance / 100 or width == WIDEST:
            return width, step
    raise ConfigError("the noise is too fine for 32-bit uploads; lower epsilon")


def norm(vector: Floats) -> float:
    """The Euclidean norm, for entries of any size. Raises InputError for NaN or infinity."""
    peak, relative = _scaled_norm(vector)
    return peak * relative


def is_outside(vector: Floats, clip: float) -> bool:
    """Whether clipping would change `vector` by more than rounding."""
    return norm(vector) > clip * (1 + 1e-6)


def clipped(vector: Floats, clip: float) -> Floats:
    """`vector` itself if it is in the ball of radius `clip`, or else scaled to just inside."""
    peak, relative = _scaled_norm(vector)
    if peak * relative <= clip:
        return vector
    return (vector if peak == 1 else vector / peak) * (_INSIDE * clip / relative)


def encode(vector: Floats, noise: Floats, step: float, width: int) -> bytes:
    """round((vector + noise) / step), saturated, as little-endian integers."""
    levels = np.empty(vector.size, f"<i{width}")
    largest, space = float(largest_level(width)), np.empty(min(vector.size, _BLOCK))
    for start in range(0, vector.size, _BLOCK):
        part = slice(start, start + _BLOCK)
        block = np.add(vector[part], noise[part], out=space[: levels[part].size])
        block /= step
        levels[part] = np.rint(block, out=block).clip(-largest, largest, out=block)
    return levels.tobytes()


def levels_of(payload: bytes, width: int) -> NDArray[np.signedinteger[Any]]:
    """The integers of an upload, without a copy."""
    return np.frombuffer(payload, f"<i{width}")


def largest_level(width: int) -> int:
    """Where an upload's values saturate."""
    return min((1 << (8 * width - 1)) - 1, _MOST_LEVELS)


def _scaled_norm(vector: Floats) -> tuple[float, float]:
    """The norm as two factors, because squares, or the norm itself, may not fit a float."""
    squares = _sum_of_squares(vector)
    if 1e-200 < squares < 1e200:
        return 1.0, math.sqrt(squares)
    peak = float(np.abs(vector).max())
    if not math.isfinite(peak):
        index = int(np.argmin(np.isfinite(vector)))
        kind = "NaN" if math.isnan(vector[index]) else "infinite"
        raise InputError(f"value {index} of the vector is {kind}")
    return (peak, math.sqrt(_sum_of_squares(vector / peak))) if peak else (1.0, 0.0)


def _sum_of_squares(vector: Floats) -> float:
    with np.errstate(all="ignore"):  # einsum, because BLAS rounds by its thread count
        return float(np.einsum("i,i", vector, vector))
