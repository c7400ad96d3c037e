"""Loads secret Poisson samples with the settings of the site's own data loader."""

from collections import deque
from collections.abc import Iterator
from typing import Any

from torch.utils.data import (
    DataLoader,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
)

from cordp.torch.hooks import without_rows
from cordp_client.sampling import Batch
from cordp_common.errors import ConfigError

_KEPT_SETTINGS = (
    "collate_fn",
    "num_workers",
    "prefetch_factor",
    "pin_memory",
    "timeout",
    "worker_init_fn",
    "multiprocessing_context",
)


class Batches:
    """An endless supply of samples, each with its collated rows. Workers start with the first."""

    def __init__(self, loader: DataLoader[Any], sample_rate: float, batch_first: bool) -> None:
        _check(loader)
        self._rate, self._batch_axis = sample_rate, 0 if batch_first else 1
        self._dataset, self._count = _own_rows(loader)
        self._settings = {name: getattr(loader, name) for name in _KEPT_SETTINGS}
        self._prefetched: deque[Batch] = deque()
        self._loading: Iterator[Any] | None = None

    def draw(self) -> tuple[Batch, Any]:
        """The rows are None if the dataset has not even one to show the shape of a batch."""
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
        batch = self._prefetched.popleft()
        return batch, rows if len(batch.indices) else without_rows(rows, self._batch_axis)

    def close(self) -> None:
        """Stops the workers."""
        self._loading = None


def _indices(count: int, rate: float, drawn: deque[Batch]) -> Iterator[list[int]]:
    while True:
        drawn.append(batch := Batch(count, rate))
        yield batch.indices.tolist() or [0]  # collate functions need a row; it is cut out again


def _check(loader: DataLoader[Any]) -> None:
    if not isinstance(loader, DataLoader):
        raise ConfigError(f"data_loader must be a PyTorch DataLoader, not {type(loader).__name__}")
    if isinstance(loader.dataset, IterableDataset) or not hasattr(loader.dataset, "__len__"):
        raise ConfigError("cordp samples rows by index, so the dataset needs a length and indices")
    if loader.batch_sampler is None:
        raise ConfigError("the loader has batch_size=None, but its dataset must give single rows")


def _own_rows(loader: DataLoader[Any]) -> tuple[Any, int]:
    """A dataset to load from, and how many of its first rows may be sampled."""
    dataset: Any = loader.dataset
    sampler = getattr(loader.batch_sampler, "sampler", None)
    if isinstance(sampler, SubsetRandomSampler):  # the other rows may be held out
        dataset = Subset(dataset, sorted({int(index) for index in sampler.indices}))
    elif type(sampler) not in (SequentialSampler, RandomSampler):
        raise ConfigError(
            "cordp samples every row alike, so it cannot follow the loader's own sampler: "
            "remove it, and choose rows with torch.utils.data.Subset"
        )
    return _with_a_row(dataset), len(dataset)


def _with_a_row(dataset: Any) -> Any:
    """`dataset`, or if it is empty, one whose first row has the same shape, or None."""
    if len(dataset):
        return dataset
    if isinstance(dataset, Subset):
        return _with_a_row(dataset.dataset)
    if type(dataset) is TensorDataset:
        return TensorDataset(*(part.new_ones(1, *part.shape[1:]) for part in dataset.tensors))
    return None
