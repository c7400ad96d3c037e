"""The loop that `Site.train` runs: sample rows, add their clipped gradients, and take a step."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import takewhile
from typing import Any

from torch.utils.data import DataLoader, IterableDataset

from cordp.torch.batches import Batches, load_row
from cordp.torch.clipped_sum import ClippedSum
from cordp.torch.module_state import (
    Buffers,
    ModuleState,
    batch_norms,
    check_layers,
    single_rows_normalised,
)
from cordp.torch.row_gradients import Loss, RowGradients
from cordp.torch.steps import Steps
from cordp_common.errors import ConfigError
from cordp_common.limits import whole
from cordp_common.masking.rows import RowTotal

_TRIED_ROWS = 32


def count_rows(dataset: Any) -> int:
    if isinstance(dataset, DataLoader):
        raise ConfigError("train samples rows itself, so give it the loader's dataset")
    is_indexed = hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")
    if isinstance(dataset, IterableDataset) or not is_indexed:
        raise ConfigError("cordp samples rows by index, so the dataset needs a length and indices")
    return len(dataset)


class RowLoop:
    """Making one tries the loss, compares the start with the session's, and resumes."""

    def __init__(
        self,
        steps: Steps,
        dataset: Any,
        loss: Loss,
        *,
        collate_fn: Callable[[list[Any]], Any] | None,
        num_workers: int,
        rows_at_once: int | None,
    ) -> None:
        if not callable(loss):
            raise ConfigError("loss must be a function of the model and one row")
        self._steps, self._model, plan = steps, steps.learner.module, steps.plan
        self._loss = loss
        check_layers(self._model)
        self._batches = Batches(
            dataset,
            count_rows(dataset),
            plan.sample_rate,
            collate_fn=collate_fn,
            num_workers=whole("num_workers", num_workers, 0, 1024),
        )
        self._gradients = RowGradients(
            steps.learner,
            loss,
            rows_at_once=None
            if rows_at_once is None
            else whole("rows_at_once", rows_at_once, 1, 2**16),
            expected_rows=(plan.rows or 0) * plan.sample_rate / plan.clients,
            warn=steps.warn_once,
        )
        self._try_loss(dataset, collate_fn)
        steps.begin("mean")
        self._buffers = Buffers(self._model)
        self._has_begun = False

    def rounds(self) -> Iterator[int]:
        """Takes each step that is left, and yields its round."""
        steps, self._has_begun = self._steps, True
        while not steps.is_finished:
            steps.check_open()
            steps.learner.check_unchanged()
            self._put_buffers_back()
            steps.take(None if steps.open_round() else self._total())
            steps.method = self._gradients.method
            steps.keep()
            if steps.is_finished:
                self.close()
            yield steps.round
        self._put_buffers_back()

    def close(self) -> None:
        self._batches.close()
        if not self._has_begun:
            self._steps.warn_once("no step was taken: go through `site.train(...)` in a for loop")

    def _try_loss(self, dataset: Any, collate: Callable[[list[Any]], Any] | None) -> None:
        """Raises the first row's error if no tried row works, so that a plain bug shows.

        It runs on the program's own weights, before a checkpoint or a result can steer them.
        """
        count, first = len(dataset), None
        tried = min(count, _TRIED_ROWS)
        with self._guarded() as state:
            for index in range(tried):
                try:
                    row = load_row(dataset, index * count // tried, collate)
                    self._gradients.try_alone(row, state)
                    return
                except Exception as error:
                    state.put_back()
                    first = first or error
        if first is not None:
            first.add_note(
                "cordp tried the loss on single rows before the first round, and it failed on "
                "each. It is called as loss(model, batch), with a batch of one row."
            )
            raise first

    def _total(self) -> RowTotal | None:
        """None if the round closed before the rows were done."""
        steps = self._steps
        total = ClippedSum(steps.learner.parameters.values(), steps.plan.clip)
        batch, rows = self._batches.draw_singly()
        with self._guarded() as state:
            self._gradients.add(takewhile(lambda _: not steps.is_behind, rows), total, state)
        if steps.is_behind:
            self._batches.close()
            return None
        return total.total(batch)

    @contextmanager
    def _guarded(self) -> Iterator[ModuleState]:
        if name := next(iter(batch_norms(self._model)), None):
            self._steps.warn_once(
                f"batch norm, as in layer {name!r}, normalises each row by itself, and its running "
                "statistics are not updated, so eval mode will not match training. Put pretrained "
                "layers in eval mode, or else use GroupNorm"
            )
        with single_rows_normalised(self._model):
            state = ModuleState(self._model, self._loss)
            yield state
            state.check_weights()

    def _put_buffers_back(self) -> None:
        if name := self._buffers.put_back():
            self._steps.warn_once(
                f"the buffer {name!r} changed between steps, and is put back because it could "
                "hold rows without noise: evaluate in eval mode"
            )
