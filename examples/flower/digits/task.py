"""The data and the model: softmax regression on scikit-learn's 8×8 digits."""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from sklearn.datasets import load_digits

Floats = NDArray[np.float64]
Examples = tuple[Floats, NDArray[np.int64]]

_HELD_OUT = 297
_STEPS, _LEARNING_RATE = 20, 10.0


@cache
def _shuffled() -> Examples:
    images, labels = load_digits(return_X_y=True)
    images = images - images.mean(axis=1, keepdims=True)
    images /= np.linalg.norm(images, axis=1, keepdims=True)
    order = np.random.default_rng(0).permutation(len(labels))
    return images[order], labels[order]


def _centred(rows: slice) -> Examples:
    """Each party subtracts its own mean image, so that no node depends on another's data."""
    images, labels = _shuffled()
    return images[rows] - images[rows].mean(axis=0), labels[rows]


def partition(index: int, count: int) -> Examples:
    """One node's share of the 1,500 training images."""
    return _centred(slice(_HELD_OUT + index, None, count))


def initial_weights() -> Floats:
    return np.zeros((64, 10))


def fit(weights: Floats, examples: Examples) -> Floats:
    """The weights after a few steps of gradient descent."""
    images, labels = examples
    for _ in range(_STEPS):
        scores = images @ weights
        odds = np.exp(scores - scores.max(axis=1, keepdims=True))
        errors = odds / odds.sum(axis=1, keepdims=True) - np.eye(10)[labels]
        weights = weights - _LEARNING_RATE * images.T @ errors / len(labels)
    return weights


def accuracy(weights: Floats) -> float:
    """The share of the held-out images, which no node has, that the model reads correctly."""
    images, labels = _centred(slice(_HELD_OUT))
    return float(np.mean((images @ weights).argmax(axis=1) == labels))
