"""Streams whose keystream a test chooses."""

import io
import math
import struct

import mpmath


class Rigged:
    """Stands in for a cipher: the words for the radii, those for the angles, then further words."""

    def __init__(self, radii, angles, further=()):
        layout = f"<{len(radii)}q{len(angles)}i{len(further)}q"
        self._data = io.BytesIO(struct.pack(layout, *radii, *angles, *further))

    def update(self, zeros):
        data = self._data.read(len(zeros))
        assert len(data) == len(zeros), "more keystream was drawn than the stream's definition says"
        return data

    def update_into(self, zeros, out):
        out[: len(zeros)] = self.update(zeros)

    @property
    def is_used_up(self):
        return not self._data.read(1)


def exact_pair(word, angle, steps=0):
    """The cosine and sine value, after `steps` redraws, from 200-bit arithmetic."""
    with mpmath.workprec(200):
        squared = mpmath.log(mpmath.mpf(2) ** (126 + 32 * steps) / (word * word + 1))
        radius, turn = mpmath.sqrt(max(squared, 0)), mpmath.mpf(angle) / 2**31
        return float(radius * mpmath.cospi(turn)), float(radius * mpmath.sinpi(turn))


THRESHOLD = math.sqrt(32 * math.log(2))
"""The radius beyond which the own stream redraws."""
