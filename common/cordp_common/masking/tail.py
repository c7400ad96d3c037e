"""The own stream's unbounded tail.

One word gives a radius of at most 9.3, in ever wider steps. But r² = −2 ln u is exponential, and so
memoryless: given u < 2⁻¹⁶, it is 32 ln 2 plus a fresh draw of itself. Redrawing such radii from the
keystream that follows the block is therefore exact, and every u that is used has 47 bits or more.
"""

import math

import numpy as np
from cryptography.hazmat.primitives.ciphers import CipherContext

from cordp_common.arrays import Floats
from cordp_common.masking.keystream import Keystream, scratch, shaped, words

_SMALL = 1 << 47  # −2⁴⁷ ≤ w < 2⁴⁷ has probability 2⁻¹⁶ exactly
_STEP = 32 * math.log(2)


def lengthen(values: Floats, keystream: Keystream, further: CipherContext) -> None:
    """Redraws, in order, the radius of each pair in `values` whose word in `keystream` is small."""
    for_radius, for_angle = words(keystream)
    shifted = np.add(for_radius, _SMALL, out=shaped(scratch.index, np.int64, for_radius.size))
    for pair in (shifted.view(np.uint64) < 2 * _SMALL).nonzero()[0]:
        radius, angle = _far_radius(further), math.pi * 2.0**-31 * int(for_angle[pair])
        values[:, pair] = radius * math.cos(angle), radius * math.sin(angle)


def _far_radius(further: CipherContext) -> float:
    steps, word = 0, 0
    while -_SMALL <= word < _SMALL:
        steps += 1
        word = int.from_bytes(further.update(bytes(8)), "little", signed=True)
    return math.sqrt(steps * _STEP + math.log(2**126 / (word * word + 1)))
