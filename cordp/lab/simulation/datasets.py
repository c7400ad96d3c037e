"""Data to try cordp on: one client a row, inside the ball of radius `clip`."""

import math

import numpy as np

from cordp_common.arrays import Floats
from cordp_common.errors import ConfigError

_DARKEST_PIXEL = 16


def digits(clip: float) -> Floats:
    """The 1,797 UCI handwritten digits (Alpaydin and Kaynak) that scikit-learn bundles.

    Pixels are mapped from their public range, 0 to 16, so the scaling reveals nothing.
    """
    try:
        from sklearn.datasets import load_digits
    except ImportError:
        raise ConfigError("the digits data needs scikit-learn: install the extra 'lab'") from None
    pixels = np.asarray(load_digits().data, dtype=np.float64)
    return (2 * pixels / _DARKEST_PIXEL - 1) * (clip / math.sqrt(pixels.shape[1]))


def synthetic(clients: int, dim: int, clip: float, rng: np.random.Generator) -> Floats:
    """Vectors of norm `clip`, scattered around one direction so that their mean is far from 0."""
    vectors = np.cos(np.arange(dim)) + 0.5 * rng.standard_normal((clients, dim))
    vectors *= clip / np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors
