"""Turns keystream into normal values with NumPy. `kernel` has these functions compiled."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cordp_common.arrays import Floats
from cordp_common.masking.keystream import Keystream, Singles, scratch, shaped, words

# exp(iθ) for each field of an angle's word, by the field's shift. Their product is as accurate as
# NumPy's float64 sine and cosine, and takes a quarter of the time.
_TURNS = {
    shift: np.exp(1j * math.pi * 2.0 ** (shift - 31) * np.arange(1 << bits))
    for shift, bits in ((22, 10), (11, 11), (0, 11))
}
_SMALL_SQUARE = 1 / 32  # above it, a float32 radius has steps of at most 2⁻²¹, as it has at 4
_SIGN_BIT = np.int64(-(2**63))


def add_single(keystream: Keystream, run: Singles) -> None:
    """Adds each row's values to `run`, a row of cosine values and a row of sine values."""
    for_radius, for_angle = words(keystream)
    radius = _radii(for_radius, np.float32)
    values = shaped(scratch.values, np.float32, 2, *radius.shape)
    angle = values[1]
    angle[:] = for_angle
    angle *= np.float32(math.pi * 2.0**-31)
    np.cos(angle, out=values[0])
    np.sin(angle, out=angle)
    values *= radius
    run += values[:, 0] if len(keystream) == 1 else values.sum(axis=1)


def drain(run: Singles, std: float, out: Floats) -> None:
    """Adds `std` times `run` to `out`, and clears `run`."""
    scaled = shaped(scratch.values, np.float64, *out.shape)
    scaled[:] = run
    scaled *= std
    out += scaled
    run[:] = 0


def set_double(keystream: Keystream, out: Floats) -> None:
    """Sets `out` to one keystream's values. It may be `scratch.run`."""
    for_radius, for_angle = words(keystream)
    radius = _radii(for_radius, np.float64)
    direction = _directions(for_angle)
    np.multiply(direction.real, radius, out=out[0])
    np.multiply(direction.imag, radius, out=out[1])


def _radii(for_radius: NDArray[np.int64], real: type[np.floating[Any]]) -> NDArray[Any]:
    """A signed word w gives u = |w|/2⁶³, and −2 ln u = ln(2¹²⁶/w²). The added 1 avoids w = 0.

    Floats near u = 1 are so far apart that small radii would have gaps between them, which a
    client's own noise need not cover. So those are worked out from 1 − u, taken in integers.
    """
    radius = shaped(scratch.radius, real, *for_radius.shape)
    radius[:] = for_radius
    np.square(radius, out=radius)
    radius += real(1)
    np.divide(real(2.0**126), radius, out=radius)
    np.log(radius, out=radius)
    small = (radius.ravel() < _SMALL_SQUARE).nonzero()[0]
    gap = np.abs(for_radius.flat[small] ^ _SIGN_BIT)  # 2⁶³ − |w|
    radius.ravel()[small] = -2 * np.log1p(gap * -(2.0**-63))
    np.sqrt(radius, out=radius)
    return radius


def _directions(for_angle: NDArray[np.int32]) -> NDArray[np.complex128]:
    index = shaped(scratch.index, np.intp, for_angle.size)
    product = shaped(scratch.values, np.complex128, for_angle.size)
    factor = shaped(scratch.run, np.complex128, for_angle.size)
    product[:] = 1
    for shift, turns in _TURNS.items():
        np.right_shift(for_angle, shift, out=index)
        index &= turns.size - 1
        product *= turns.take(index, out=factor, mode="clip")  # the other modes are slower
    return product
