"""Loads secret Poisson samples of a dataset."""

from collections import deque
from collections.abc import Iterator
from typing import Any

from torch.utils.data import (
    DataLoader,
)

from cordp_client.sampling import Batch


class Batches:
    """An endless supply of samples, each with its collated rows. Workers start with the first."""

    def __init__(self, dataset: Any, count: int, sample_rate: float, **settings: Any) -> None:
        """Samples the first `count` rows. The `settings` are a DataLoader's."""
        self._dataset, self._count, self._rate = dataset, count, sample_rate
        self._settings = settings
        self._prefetched: deque[Batch] = deque()
        self._loading: Iterator[Any] | None = None

    def draw(self) -> tuple[Batch, Any]:
        """An empty sample comes with row 0, to show a batch's shape, or None without a dataset."""
        if self._dataset is None:
            return Batch(0, self._rate), None
        if self._loading is None:
            self._prefetched = deque()
            sampler = _indices(self._count, self._rate, self._prefetched)
            self._loading = iter(DataLoader(self._dataset, batch_sampler=sampler, **self._settings))
        try:
            rows = next(self._loading)
        except BaseException:
            self.close()  # or later rows would be paired with this sample
            raise
        return self._prefetched.popleft(), rows

    def close(self) -> None:
        """Stops the workers."""
        self._loading = None


def _indices(count: int, rate: float, drawn: deque[Batch]) -> Iterator[list[int]]:
    while True:
        drawn.append(batch := Batch(count, rate))
        yield batch.indices.tolist() or [0]  # collate functions need a row; it is cut out again
