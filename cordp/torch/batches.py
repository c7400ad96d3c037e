"""The randomness that rows meet, all of it secret: Poisson samples, and the generators' seeds.

Sites share the seed of their starting weights. If dropout or augmentation drew from a known one,
adding a row would visibly shift what all later rows draw.
"""

import os
import random
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, default_collate

from cordp.torch.nested import map_tensors
from cordp_client.sampling import Batch
from cordp_common.errors import PrivacyError

_WORDS = 624  # in the state of a Mersenne Twister
_FIRST_WORD = 2**31  # of Python's and NumPy's, from seeding until the first draw
_KNOWN_SEED = 0x12345678

Generator = torch.Generator | np.random.Generator | np.random.RandomState | random.Random


class Seed:
    """A fresh secret for the global generators of PyTorch, NumPy and `random`."""

    def __init__(self) -> None:
        self._words = np.frombuffer(os.urandom(4 * (_WORDS + 18)), np.uint32)

    def plant(self) -> None:
        """Sets the generators. Planting a seed again repeats their draws."""
        words = self._words
        random.seed(int.from_bytes(words[:8].tobytes()))
        np.random.seed(words[8:16])  # noqa: NPY002
        if torch.accelerator.is_available():  # their generators use all 64 bits
            torch.manual_seed(int.from_bytes(words[16:18].tobytes()))
        self.plant_in(torch.default_generator)

    def plant_in(self, generator: Generator) -> None:
        """Sets one generator."""
        words = self._words
        if isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)(words[:8]).state
        elif isinstance(generator, np.random.RandomState):
            generator.seed(words[:8])
        elif isinstance(generator, random.Random):
            generator.seed(words[:8].tobytes())
        elif generator.device.type != "cpu":
            generator.manual_seed(int.from_bytes(words[16:18].tobytes()))
        else:  # it would keep only 32 bits of a seed
            blank, first = _cpu_state()
            state = blank.copy()
            state[first : first + _WORDS] = words[18:]
            generator.set_state(torch.from_numpy(state.view(np.uint8)))


def has_drawn_outside_pytorch() -> bool:
    """Whether NumPy or `random` has drawn since a seed was planted."""
    numpy_state: Any = np.random.get_state(legacy=False)  # noqa: NPY002
    firsts = random.getstate()[1][0], numpy_state["state"].get("key", [None])[0]
    return firsts != (_FIRST_WORD, _FIRST_WORD)


@cache
def _cpu_state() -> tuple[Any, int]:
    """A state of PyTorch's CPU generator, and where its words begin, found by their values."""
    words = [_KNOWN_SEED]
    for index in range(1, _WORDS):  # how the Mersenne Twister expands a seed
        words.append((1812433253 * (words[-1] ^ words[-1] >> 30) + index) % 2**32)
    state = torch.Generator().manual_seed(_KNOWN_SEED).get_state().numpy().tobytes()
    place = state.find(np.array(words, np.uint64).tobytes())
    if place < 0 or place % 8 or len(state) % 8:
        raise PrivacyError(f"cordp cannot seed PyTorch {torch.__version__} secretly: upgrade cordp")
    return np.frombuffer(state, np.uint64), place // 8


class Batches:
    """An endless supply of samples, each with its loaded rows. Workers start with the first.

    It samples the first `count` rows of `dataset`. The `settings` are a DataLoader's.
    """

    def __init__(self, dataset: Any, count: int, sample_rate: float, **settings: Any) -> None:
        self._dataset, self._count, self._rate = dataset, count, sample_rate
        self._collate = settings.pop("collate_fn", None) or default_collate
        self._settings = settings
        self._prefetched: deque[Batch] = deque()
        self._loading: Iterator[Any] | None = None

    def draw(self) -> tuple[Batch, Any]:
        """A sample, collated whole.

        An empty one comes with row 0, to show a batch's shape, or with None if there is no dataset.
        """
        if self._dataset is None:
            return Batch(0, self._rate), None
        rows = self._next(_Whole(self._dataset, self._collate), lambda indices: [indices or [0]])
        return self._prefetched.popleft(), rows

    def draw_singly(self) -> tuple[Batch, Iterator[Any]]:
        """A sample, and its rows as `load_row` gives them. Take them all, or else call `close`."""
        source = _Singly(self._dataset, self._collate)
        first = self._next(source, _in_chunks)
        batch = self._prefetched.popleft()

        def rows(chunk: list[Any]) -> Iterator[Any]:
            yield from chunk
            for _ in _in_chunks(batch.indices.tolist())[1:]:
                yield from self._next(source, _in_chunks)

        return batch, rows(first)

    def close(self) -> None:
        """Stops the workers."""
        self._loading = None

    def _next(self, source: Any, split: Callable[[list[int]], list[list[int]]]) -> Any:
        if self._loading is None:
            self._prefetched = deque()
            requests = _requests(self._count, self._rate, self._prefetched, split)
            loader = DataLoader(
                source, batch_size=None, sampler=requests, collate_fn=_unchanged, **self._settings
            )
            self._loading = iter(loader)
        try:
            return next(self._loading)
        except BaseException:
            self.close()  # or later rows would be paired with this sample
            raise


@dataclass(frozen=True)
class Failure:
    """Stands for a row that raised. It leaves out the error's text, which may quote the row."""

    cause: str

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        trace = error.__traceback__
        while trace is not None and trace.tb_next is not None:
            trace = trace.tb_next
        place = f" at {trace.tb_frame.f_code.co_filename}:{trace.tb_lineno}" if trace else ""
        return cls(f"raised {type(error).__name__}{place}")


def load_row(dataset: Any, index: int, collate: Callable[[list[Any]], Any] | None) -> Any:
    """One row, collated by itself under a seed of its own."""
    Seed().plant()
    if collate is None or collate is default_collate:
        return default_collate(_items(dataset, [index]))
    return map_tensors(torch.clone, collate(_items(dataset, [index])))  # rows may share memory


@dataclass(frozen=True, repr=False)
class _Whole:
    dataset: Any
    collate: Callable[[list[Any]], Any]

    def __getitem__(self, indices: list[int]) -> Any:
        Seed().plant()
        return self.collate(_items(self.dataset, indices))


class _Singly(_Whole):
    def __getitem__(self, indices: list[int]) -> list[Any]:
        return [self._row(index) for index in indices]

    def _row(self, index: int) -> Any:
        try:
            return load_row(self.dataset, index, self.collate)
        except Exception as error:
            return Failure.of(error)


def _items(dataset: Any, indices: list[int]) -> Any:
    several = getattr(dataset, "__getitems__", None)
    return several(indices) if several else [dataset[index] for index in indices]


def _requests(
    count: int, rate: float, drawn: deque[Batch], split: Callable[[list[int]], list[list[int]]]
) -> Iterator[list[int]]:
    while True:
        drawn.append(batch := Batch(count, rate))
        yield from split(batch.indices.tolist())


def _in_chunks(indices: list[int], size: int = 8) -> list[list[int]]:
    """Few rows at a time, so that memory does not grow with the sample. There is at least one."""
    return [indices[start : start + size] for start in range(0, len(indices), size)] or [[]]


def _unchanged(rows: Any) -> Any:
    return rows
