"""The pair graph: which positions of the roster share noise."""

import math
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from cordp_common.arrays import Ints
from cordp_common.errors import ConfigError

_PUBLIC_SEED = 20240703


@dataclass(frozen=True)
class PairGraph:
    """A ring on which p is paired with p ± o for each offset o. No offsets means all pairs."""

    clients: int
    offsets: tuple[int, ...] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.offsets is None:
            return
        largest = (self.clients - 1) // 2
        steps = np.diff(np.array([0, *self.offsets, largest + 1]))
        if not self.offsets or (steps <= 0).any():
            raise ConfigError(f"offsets must be increasing numbers from 1 to {largest}")

    @property
    def degree(self) -> int:
        """k, the number of neighbours of every position."""
        return self.clients - 1 if self.offsets is None else 2 * len(self.offsets)

    def neighbours(self, position: int) -> Ints:
        """The positions paired with `position`, in increasing order."""
        if self.offsets is None:
            return np.delete(np.arange(self.clients), position)
        return np.sort((position + self._shifts) % self.clients)

    def cut(self, responded: NDArray[np.bool_]) -> int:
        """The number of pairs with exactly one responder, whose noise therefore stays."""
        count = int(np.count_nonzero(responded))
        if self.offsets is None:
            return count * (self.clients - count)
        overlaps = np.fft.irfft(np.abs(np.fft.rfft(responded)) ** 2, self.clients)
        return count * self.degree - int(np.rint(overlaps[self._shifts]).sum())

    def expected_cut(self, responders: int) -> float:
        """The mean cut over responder sets of this size."""
        return self.degree * responders * (self.clients - responders) / max(self.clients - 1, 1)

    def is_as_strong_as(self, other: "PairGraph") -> bool:
        """Whether it is complete, or has at least the other's degree and spectral gap.

        The gap, k − μ, bounds the colluders that the certificate withstands.
        """
        if self.offsets is None or self == other:
            return True
        gap, other_gap = (graph.degree - graph.second_eigenvalue for graph in (self, other))
        return self.degree >= other.degree and gap >= other_gap

    @cached_property
    def second_eigenvalue(self) -> float:
        """μ, the second-largest adjacency eigenvalue, rounded up."""
        if self.offsets is None:
            return -1.0
        first_row = np.zeros(self.clients)
        first_row[self._shifts] = 1
        return float(np.fft.rfft(first_row).real[1:].max()) + 1e-10 * self.degree

    @cached_property
    def _shifts(self) -> Ints:
        offsets = np.array(self.offsets, dtype=np.int64)
        return np.concatenate([offsets, -offsets])


@dataclass(frozen=True)
class TypicalGraph:
    """The figures to expect of a random graph, for searches where an FFT a step is too slow."""

    clients: int
    degree: int

    @property
    def second_eigenvalue(self) -> float:
        """About the largest of n/2 normal values, each of variance k(1 − k/n)."""
        variance = self.degree * (1 - self.degree / self.clients)
        return math.sqrt(2 * variance * math.log(self.clients / 2))


@lru_cache(maxsize=4)
def expander(clients: int, degree: int) -> PairGraph:
    """The best-connected of a few graphs of this degree drawn from the public seed."""
    draws = 8 if clients <= 2**18 else 2
    graphs = (_draw(clients, degree, index) for index in range(draws))
    return min(graphs, key=lambda graph: graph.second_eigenvalue)


def _draw(clients: int, degree: int, index: int) -> PairGraph:
    # RandomState, because only its stream is the same in every NumPy version.
    order = np.random.RandomState(_PUBLIC_SEED + index).permutation((clients - 1) // 2)
    return PairGraph(clients, tuple(np.sort(order[: degree // 2] + 1).tolist()))
