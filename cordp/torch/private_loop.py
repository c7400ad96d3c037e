"""The loop under `make_private`: each round has one drawn batch and one step, at every site.

A site goes through the rounds that it missed too, stepping on their kept results. So whatever else
its loop does once a step, such as a scheduler's step, happens equally often everywhere.
"""

import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from cordp.torch import start
from cordp.torch.batches import Batches
from cordp.torch.checkpoint import Checkpoints
from cordp.torch.hooks import RowGradients
from cordp.torch.learner import Learner
from cordp.torch.refusals import Mark, Reduction, Watch, marked
from cordp.torch.steps import Link
from cordp_client.sampling import Batch
from cordp_common.errors import ConfigError, PrivacyError, SessionError, StateError
from cordp_common.masking.rows import RowTotal

log = logging.getLogger("cordp.torch")


@dataclass(frozen=True, kw_only=True)
class _Turn:
    batch: Batch = field(repr=False)
    rows: Any = field(repr=False)
    mark: Mark
    is_missed: bool


class Training:
    """Making one compares this site's start with the session's, and resumes from a checkpoint."""

    def __init__(
        self,
        link: Link,
        learner: Learner,
        batches: Batches,
        checkpoints: Checkpoints,
        *,
        loss_reduction: Reduction,
        batch_first: bool,
    ) -> None:
        self._link, self._learner, self._batches = link, learner, batches
        self._checkpoints, self._reduction = checkpoints, loss_reduction
        self.plan, self.round = link.plan, 0
        self._turn: _Turn | None = None
        self._is_closed = False
        self._begin()
        self._watch = Watch(learner.module)
        self._gradients = RowGradients(learner.module, loss_reduction, batch_first)
        learner.replace_step(self._step)

    @property
    def is_behind(self) -> bool:
        return self._link.closed > self.round

    def batches(self) -> Iterator[Any]:
        """The remaining rounds' batches. One that got no step comes again, never another."""
        while True:
            self._check_open()
            self._watch.check_buffers()  # an evaluation must leave nothing in the checkpoint
            self._keep()
            if self.round == self.plan.rounds:
                self._batches.close()
                return
            turn = self._turn = self._turn or self._draw()
            self._expect(turn)
            if turn.rows is not None:
                yield marked(turn.rows, turn.mark)
            if self._turn is turn:
                self._pass_over(turn)

    def close(self) -> None:
        self._is_closed, self._turn = True, None
        self._batches.close()
        self._gradients.close()

    def _begin(self) -> None:
        self._start = start.start_of(self._learner, self._reduction)
        if saved := self._checkpoints.find(self._link.session):
            self._start = start.resumed(self._start, saved.start)
        self._layout = start.layout_of(self._learner, self._start)
        start.check_same(self._layout, self._link.declare(self._layout))
        if saved:
            if not 0 <= saved.round <= self._link.closed:
                raise StateError(f"the checkpoint is of round {saved.round}, which has not closed")
            self._checkpoints.restore(saved)
            self.round = saved.round
            log.info("resumed from a checkpoint", extra={"round": saved.round})
        elif self._link.closed == self.plan.rounds:
            raise SessionError("the session ended before this site could compare its weights")
        self._keep()

    def _keep(self) -> None:
        is_last = self.round == self.plan.rounds
        self._checkpoints.keep(self._link.session, self.round, self._start, is_last=is_last)

    def _draw(self) -> _Turn:
        self._link.fetch_missed(self.round + 1)
        batch, rows = self._batches.draw()
        mark = Mark(round=self.round + 1, rows=len(batch.indices), loss_reduction=self._reduction)
        return _Turn(batch=batch, rows=rows, mark=mark, is_missed=self.is_behind)

    def _expect(self, turn: _Turn) -> None:
        self._gradients.expect(turn.mark, is_needed=bool(turn.mark.rows) and not turn.is_missed)

    def _pass_over(self, turn: _Turn) -> None:
        """Takes the step of an empty batch that the loop left out, or never saw."""
        if turn.mark.rows:  # choosing among samples would not be the sampling that is accounted
            raise PrivacyError(
                "each batch needs its own step() before the next is drawn: gradients cannot be "
                "accumulated, nor a batch skipped; evaluate with a loader of your own"
            )
        if self._learner.has_unknown_scheduler:
            raise ConfigError("give make_private the scheduler, to step it when there are no rows")
        self._step()
        if self._learner.scheduler is not None:
            self._learner.scheduler.step()

    def _step(self) -> None:
        self._check_open()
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
        result = self._link.take_round(turn.mark.round, total, self._layout)
        if result is None:
            log.warning("round %d has no result, so every site skips it", turn.mark.round)
            self._learner.apply(None)
        else:
            scale = self.plan.divisor(result.responders) if self._reduction == "sum" else 1.0
            self._learner.apply(result.estimate * scale)
        self.round += 1

    def _total(self, turn: _Turn) -> RowTotal:
        self._watch.check()
        self._learner.check_unchanged()
        if turn.is_missed:
            return Batch(0, self.plan.sample_rate).total((), self.plan.dim, self.plan.clip)
        blocks = self._gradients.blocks(self._learner.parameters)
        return turn.batch.total(blocks, self.plan.dim, self.plan.clip)

    def _check_open(self) -> None:
        if self._is_closed:
            raise SessionError(
                "the site is closed: train inside its `with` block. To go on without privacy, "
                "make a new optimizer and use your own loader"
            )


class PrivateLoader:
    """Yields one batch for each round that is left. Its length is the session's rounds."""

    def __init__(self, training: Training, dataset: Any, *, progress: bool) -> None:
        self.dataset = dataset
        self._training, self._progress = training, progress
        self._drawing = ExitStack()

    def __len__(self) -> int:
        return self._training.plan.rounds

    def __iter__(self) -> Iterator[Any]:
        training, bar = self._training, _bar(self._progress)
        task = bar.add_task("", total=len(self), completed=training.round)
        self.close()
        with ExitStack() as self._drawing:
            if not bar.disable:
                self._drawing.enter_context(bar)
            for batch in training.batches():
                label = "catching up" if training.is_behind else "training"
                bar.update(task, description=label, completed=training.round, refresh=True)
                yield batch
            bar.update(task, description="trained", completed=training.round)

    def close(self) -> None:
        """Gives the terminal back, even if the loop still holds its iterator."""
        self._drawing.close()


def _bar(wanted: bool) -> Progress:
    console = Console(stderr=True)
    return Progress(
        TextColumn("{task.description}"),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(),
        console=console,
        disable=not (wanted and (console.is_terminal or console.is_jupyter)),
        auto_refresh=False,  # its thread could hold a lock as the loader forks
        redirect_stdout=sys.stdout is not None and sys.stdout.isatty(),
    )
