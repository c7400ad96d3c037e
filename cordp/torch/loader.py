"""The loader that a site's loop goes through, with its progress bar."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from cordp.torch.training import Training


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
