"""`boxmuller`'s functions as fused Numba loops. Importing this compiles them: see `fast`.

The logarithm, sine and cosine are Taylor series over a short range, so that each loop vectorises.
Numba widens integers to 64 bits, which would halve the lanes, so each result is cast back.
Nothing is cached on disk, so an install may be read-only, and no stored code is ever loaded.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy import float32, float64, int32, int64, uint32

from cordp_common.arrays import Floats
from cordp_common.masking.keystream import Keystream, Singles, scratch

F = TypeVar("F", bound=Callable[..., Any])

if numba.config.DISABLE_JIT:
    raise ImportError("Numba's compiler is turned off")


def _compiled(*signature: str) -> Callable[[F], F]:
    """Compiles a function. One with no signature can be called only from compiled code."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    wrappers = {"no_cfunc_wrapper": True, "no_cpython_wrapper": not signature}
    return cast(Callable[[F], F], numba.njit(*signature, **options, **wrappers))


def _log_series(real: Any, terms: int) -> tuple[Any, ...]:
    """The coefficients of 2 atanh(x)/x in x², highest first."""
    return tuple(real(2 / (2 * k + 1)) for k in reversed(range(terms)))


def _wave_series(real: Any, terms: int, odd: int) -> tuple[Any, ...]:
    """The coefficients of cos(x), or with `odd` of sin(x)/x, in x², highest first."""
    return tuple(real((-1) ** k / math.factorial(2 * k + odd)) for k in reversed(range(terms)))


_LOG_32, _LOG_64 = _log_series(float32, 4), _log_series(float64, 10)
_COS_32, _COS_64 = _wave_series(float32, 7, odd=0), _wave_series(float64, 11, odd=0)
_SIN_32, _SIN_64 = _wave_series(float32, 6, odd=1), _wave_series(float64, 11, odd=1)
_ROOT_HALF_32 = int(float32(0.5**0.5).view(int32))
_ROOT_HALF_64 = int(float64(0.5**0.5).view(int64))
_NEAR_ONE = 7 * 2**28  # the high half of w at u = 7/8, above which u² is within the series' range
_LN2, _RADIANS = math.log(2), math.pi * 2.0**-32


@_compiled()
def _polynomial(x: Any, coefficients: Any) -> Any:
    total = coefficients[0]
    for index in range(1, len(coefficients)):
        total = total * x + coefficients[index]
    return total


@_compiled()
def _half_turn(angle: Any) -> Any:
    """An angle less its nearest half turn, in units of π/2³², and whether that turn was odd."""
    rest = int32(angle << 1)
    return rest, int32(rest ^ angle) < 0


@_compiled()
def _gap_or_word(high: Any) -> Any:
    """Whether u = |w|/2⁶³ is near 1; and the high half of ±(2⁶³ − |w|) if so, or else of w."""
    is_near = uint32(high + _NEAR_ONE) > uint32(2 * _NEAR_ONE)
    return is_near, int32(high ^ int32(-(2**31))) if is_near else high


@_compiled()
def _square(low: Any, high: Any) -> Any:
    """w² + 1 in float32, from the halves of w. Near u = 1 it is u² − 1, which is not positive."""
    is_near, high = _gap_or_word(high)
    # With the low half signed, the halves of a small negative word do not cancel.
    word = float32(int32(high - (low >> 31))) * float32(2.0**32) + float32(low)
    gap = abs(word) * float32(2.0**-63)
    return gap * (gap - float32(2)) if is_near else word * word + float32(1)


@_compiled()
def _squared_radius(y: Any) -> Any:
    """r² in float32, from `_square`'s y = mantissa · 2^exponent, the mantissa from √½ to √2."""
    bits = float32(y).view(int32)
    exponent = int32(int32(bits - _ROOT_HALF_32) >> 23)
    mantissa = int32(bits - (exponent << 23)).view(float32)
    less_one = mantissa - float32(1) if y > 0 else y
    ratio = less_one / (less_one + float32(2))
    whole = float32(int32(126 - exponent)) * float32(_LN2) if y > 0 else float32(0)
    return whole - ratio * _polynomial(ratio * ratio, _LOG_32)


@_compiled("void(int32[:, ::1], float32[:, ::1], float32[::1])")
def _add_single(keystream: Keystream, run: Singles, tile: Singles) -> None:
    """Three loops to a tile, because one long chain of steps would leave the processor idle."""
    pairs = run.shape[1]
    for row in range(len(keystream)):
        for start in range(0, pairs, tile.size):
            halves, angles = keystream[row, 2 * start :], keystream[row, 2 * pairs + start :]
            cosines, sines, count = run[0, start:], run[1, start:], min(tile.size, pairs - start)
            for i in range(count):
                tile[i] = _square(halves[2 * i], halves[2 * i + 1])
            for i in range(count):
                tile[i] = _squared_radius(tile[i])
            for i in range(count):
                rest, is_odd = _half_turn(angles[i])
                radius, x = np.sqrt(tile[i]), float32(rest) * float32(_RADIANS)
                radius = -radius if is_odd else radius
                cosines[i] += radius * _polynomial(x * x, _COS_32)
                sines[i] += radius * x * _polynomial(x * x, _SIN_32)


def add_single(keystream: Keystream, run: Singles) -> None:
    _add_single(keystream, run, scratch.tile)


@_compiled("void(float32[:, ::1], float64, float64[:, ::1])")
def drain(run: Singles, std: float, out: Floats) -> None:
    for row in range(2):
        for i in range(run.shape[1]):
            out[row, i] += std * run[row, i]
            run[row, i] = 0


@_compiled("void(int32[::1], float64[:, ::1])")
def set_double(keystream: Keystream, out: Floats) -> None:
    cosines, sines, pairs = out[0], out[1], out.shape[1]
    halves, angles = keystream[: 2 * pairs], keystream[2 * pairs :]
    for i in range(pairs):
        is_near, high = _gap_or_word(halves[2 * i + 1])
        word = float64(high) * 2.0**32 + float64(uint32(halves[2 * i]))
        gap = abs(word) * 2.0**-63
        bits = float64(word * word + 1).view(int64)
        exponent = (bits - _ROOT_HALF_64) >> 52
        mantissa = int64(bits - (exponent << 52)).view(float64)
        less_one = gap * (gap - 2) if is_near else mantissa - 1
        ratio = less_one / (less_one + 2)
        whole = 0.0 if is_near else float64(int32(126 - exponent)) * _LN2
        sines[i] = whole - ratio * _polynomial(ratio * ratio, _LOG_64)
    for i in range(pairs):
        rest, is_odd = _half_turn(angles[i])
        radius, x = np.sqrt(sines[i]), rest * _RADIANS
        radius = -radius if is_odd else radius
        cosines[i] = radius * _polynomial(x * x, _COS_64)
        sines[i] = radius * x * _polynomial(x * x, _SIN_64)
