"""The loop under `make_private`: each round has one drawn batch and one step, at every site.

A site goes through the rounds that it missed too, stepping on their kept results. So whatever else
its loop does once a step, such as a scheduler's step, happens equally often everywhere.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from torch.optim import Optimizer
from torch.utils.data import (
    DataLoader,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
)

from cordp.torch.batches import Batches, Seed
from cordp.torch.clipped_sum import ClippedSum
from cordp.torch.collation import Collate, Collation
from cordp.torch.hooks import HookedGradients, check_behaviour
from cordp.torch.layers import Watch
from cordp.torch.losses import Reduction
from cordp.torch.marks import Mark, emptied, marked
from cordp.torch.steps import Steps
from cordp_client.sampling import Batch
from cordp_common.errors import ConfigError, PrivacyError
from cordp_common.masking.rows import RowTotal

log = logging.getLogger("cordp.torch")


_KEPT_SETTINGS = (
    "num_workers",
    "prefetch_factor",
    "pin_memory",
    "timeout",
    "worker_init_fn",
    "multiprocessing_context",
)


@dataclass(frozen=True, kw_only=True)
class _Turn:
    batch: Batch = field(repr=False)
    rows: Any = field(repr=False)
    mark: Mark
    is_missed: bool
    collation: Collation | None


class PrivateLoop:
    """Making one hooks into the module, and turns the optimizer's step into a round."""

    def __init__(
        self, steps: Steps, loader: DataLoader[Any], *, loss_reduction: Reduction, batch_first: bool
    ) -> None:
        if loss_reduction not in ("mean", "sum"):
            raise ConfigError(f"loss_reduction must be 'mean' or 'sum', not {loss_reduction!r}")
        self.steps, self._learner = steps, steps.learner
        self._batches = _batches(loader, steps.plan.sample_rate)
        self._batch_axis = 0 if batch_first else 1
        self._turn: _Turn | None = None
        check_behaviour()
        steps.begin(loss_reduction)
        self._watch = Watch(self._learner.module)
        self._gradients = HookedGradients(
            self._learner.module, loss_reduction, batch_first, steps.plan.sample_rate
        )
        self._learner.replace_step(self._step)
        # A GradScaler then calls step(), which can explain. Otherwise it fails an assertion.
        vars(self._learner.optimizer)["_step_supports_amp_scaling"] = True

    def batches(self) -> Iterator[Any]:
        """The remaining rounds' batches. One that got no step comes again, never another."""
        while True:
            self.steps.check_open()
            self._watch.check_buffers()  # an evaluation must leave nothing in the checkpoint
            self.steps.keep()
            if self.steps.is_finished:
                self._batches.close()
                return
            turn = self._turn = self._turn or self._draw()
            self._expect(turn)
            if turn.rows is not None:
                Seed().plant()
                rows, mark = turn.rows, turn.mark
                yield marked(rows, mark) if mark.rows else emptied(rows, mark, self._batch_axis)
            if self._turn is turn:
                self._pass_over(turn)

    def close(self) -> None:
        self._turn = None
        self._batches.close()
        self._gradients.close()

    def _draw(self) -> _Turn:
        is_missed = self.steps.open_round()
        batch, loaded = self._batches.draw()
        rows, collation = loaded or (None, None)
        mark = Mark(round=self.steps.round + 1, rows=len(batch.indices))
        return _Turn(batch=batch, rows=rows, mark=mark, is_missed=is_missed, collation=collation)

    def _expect(self, turn: _Turn) -> None:
        self._gradients.expect(turn.mark, None if turn.is_missed else turn.rows, turn.collation)

    def _pass_over(self, turn: _Turn) -> None:
        """Takes the step of an empty batch that the loop left out, or never saw."""
        if turn.mark.rows:  # choosing among samples would not be the sampling that is accounted
            raise PrivacyError(
                "each batch needs its own step() before the next is drawn: gradients cannot be "
                "accumulated, nor a batch skipped; evaluate with a loader of your own"
            )
        if self._learner.has_unknown_scheduler:  # a refusal would show that the batch is empty
            self.steps.warn_once(
                "the scheduler misses the step of a batch with no rows, so this site diverges from "
                "the others: give make_private the scheduler"
            )
        self._step()
        if self._learner.scheduler is not None and not self._learner.steps_scheduler:
            self._learner.scheduler.step()

    def _step(self) -> None:
        self.steps.check_open()
        if (turn := self._turn) is None:
            raise PrivacyError(
                "step() needs a new batch from the loader that make_private returned: "
                "a batch takes one step, and no other batch takes any"
            )
        try:
            total = self._total(turn)
        except BaseException:
            self._expect(turn)
            raise
        self._turn = None
        self._gradients.expect(None)
        self.steps.take(total)

    def _total(self, turn: _Turn) -> RowTotal | None:
        _refuse_scaler(self._learner.optimizer)
        self._watch.check()
        self._learner.check_unchanged()
        if turn.is_missed:
            return None
        clipped = ClippedSum(self._learner.parameters.values(), self.steps.plan.clip)
        if parts := self._gradients.parts(self._learner.parameters):
            clipped.add(parts)
        return clipped.total(turn.batch)


class PrivateLoader:
    """Yields one batch for each round that is left. Its length is the session's rounds."""

    def __init__(self, loop: PrivateLoop, dataset: Any, *, progress: bool) -> None:
        self.dataset = dataset
        self._loop, self._progress = loop, progress

    def __len__(self) -> int:
        return self._loop.steps.plan.rounds

    def __iter__(self) -> Iterator[Any]:
        return self._loop.steps.shown(self._loop.batches(), progress=self._progress)


def _refuse_scaler(optimizer: Optimizer) -> None:
    if "found_inf" in vars(optimizer):  # which GradScaler sets for the time of a step
        del vars(optimizer)["found_inf"], vars(optimizer)["grad_scale"]
        raise ConfigError(
            "a GradScaler cannot be private: it rescales or skips a whole step if one row "
            "overflows. Use GradScaler(enabled=False), with float32, or with bfloat16 and a loss "
            "that is a sum"
        )


def _batches(loader: DataLoader[Any], sample_rate: float) -> Batches:
    """Secret samples, loaded with the settings of the site's own loader."""
    _check(loader)
    settings = {name: getattr(loader, name) for name in _KEPT_SETTINGS}
    settings["collate_fn"] = Collate(loader.collate_fn)
    return Batches(*_own_rows(loader), sample_rate, **settings)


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
        return TensorDataset(*(part.new_zeros(1, *part.shape[1:]) for part in dataset.tensors))
    return None
