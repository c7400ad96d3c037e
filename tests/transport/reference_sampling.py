"""A small PLD accountant for the sampled rounds of docs/protocol.md, without cordp or NumPy.

Its grid holds losses within ±8, which is enough for the test vectors and not for every plan.
"""

import cmath
import math
from functools import cache

INTERVAL, POINTS = 1e-3, 2**14


def normal_cdf(x):
    return math.erfc(-x / math.sqrt(2)) / 2


def boundary(is_private, safe, unsafe):
    """Bisects, and returns the private end."""
    for _ in range(60):
        middle = (safe + unsafe) / 2
        safe, unsafe = (middle, unsafe) if is_private(middle) else (safe, middle)
    return safe


@cache
def sampled_epsilon(rate, multiplier, rounds, delta):
    directions = (_one_round(rate, multiplier, exchanged) for exchanged in (False, True))
    return max(_epsilon(_composed(masses, rounds), delta) for masses in directions)


def _one_round(rate, multiplier, exchanged):
    """The loss on the grid, with negative losses wrapped to the end.

    Each interval's mass is split between its ends so that both distributions keep their own,
    which can only overstate δ.
    """
    masses = [0.0] * POINTS
    for index in range(-POINTS // 2, POINTS // 2 - 1):
        low, high = index * INTERVAL, (index + 1) * INTERVAL
        if exchanged:
            other, mass = _between(-high, -low, rate, multiplier)
        else:
            mass, other = _between(low, high, rate, multiplier)
        upper = (mass - other * math.exp(low)) / -math.expm1(-INTERVAL)
        masses[index] += mass - upper
        masses[index + 1] += upper
    return masses


def _between(low, high, rate, multiplier):
    """The probability under U, and under V, that ln(U/V) is between `low` and `high`."""

    def above(loss, centre):
        ratio = (math.expm1(loss) + rate) / rate
        if ratio <= 0:
            return 1.0
        return normal_cdf((centre - 0.5) / multiplier - multiplier * math.log(ratio))

    without, with_row = (above(low, centre) - above(high, centre) for centre in (0, 1))
    return (1 - rate) * without + rate * with_row, without


def _composed(masses, rounds):
    spectrum = [(value**rounds).conjugate() for value in _fft(masses)]
    return [value.real / POINTS for value in _fft(spectrum)]


def _fft(values):
    if (size := len(values)) == 1:
        return [complex(values[0])]
    even, odd = _fft(values[::2]), _fft(values[1::2])
    turned = [cmath.rect(1, -math.tau * i / size) * value for i, value in enumerate(odd)]
    return [e + sign * t for sign in (1, -1) for e, t in zip(even, turned, strict=True)]


def _epsilon(masses, delta):
    def is_private(epsilon):
        beyond = range(math.ceil(epsilon / INTERVAL), POINTS // 2)
        return sum(masses[i] * -math.expm1(epsilon - i * INTERVAL) for i in beyond) <= delta

    return boundary(is_private, safe=INTERVAL * POINTS / 2, unsafe=0.0)
