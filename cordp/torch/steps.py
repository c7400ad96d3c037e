"""A site's steps through its session, by round number."""

import logging
import sys
from collections.abc import Coroutine, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from cordp.blocking import BlockingClient
from cordp.torch import start
from cordp.torch.batches import Seed
from cordp.torch.checkpoint import Checkpoints, checkpoint_name
from cordp.torch.learner import Learner, checksums
from cordp.torch.schedule import Schedule
from cordp_client.client import NetworkClient
from cordp_client.sampling import Batch
from cordp_common.errors import (
    EmptyRoundError,
    InputError,
    Reason,
    RefusedError,
    SessionError,
    StateError,
)
from cordp_common.limits import whole
from cordp_common.masking.rows import RowTotal
from cordp_common.transport.messages import Result
from cordp_common.transport.schema import Layout

log = logging.getLogger("cordp.torch")


T = TypeVar("T")

_MAX_HELD_VALUES = 2**25


class Link(BlockingClient):
    def __init__(self, address: str, *, id: str, **options: Any) -> None:
        super().__init__(address, id=id, **options)
        self._missed: dict[int, Result | None] = {}

    @property
    def session(self) -> str:
        return self._network.terms.session_id.hex()

    @property
    def follows_the_clock(self) -> bool:
        return self._network.terms.periods is not None

    @property
    def closed(self) -> int:
        """How many rounds are known to be over."""
        status = self._network.membership.status
        return status.closed if status else 0

    def declare(self, layout: Layout) -> Layout:
        """The session's layout, which is `layout` if it had none.

        From here on the server waits for this site at the session's end, however far behind it is.
        """
        self._run(self._network.membership.read_in_order())
        return self._run(self._network.declare(layout))

    def declare_schedule(self, digest: str) -> bool:
        """Whether the session's schedule has this digest, as it does if it had none.

        It travels as the name of the vector's one column. A release that sends none ignores it.
        """
        names = (f"cordp/v1/torch schedule={digest}",)
        return self._run(self._network.name_columns(names)) == names

    def fetch_missed(self, first: int) -> None:
        """Gets the closed rounds' results now, before they expire or the server leaves.

        The last is left to `take_round`, which also destroys the session's key.
        """
        plan = self.plan
        last = min(self.closed, plan.rounds - 1, first + _MAX_HELD_VALUES // plan.dim)
        if first <= last and not self._missed:
            log.warning("catching up from round %d, with %d closed", first, self.closed)
        for number in range(first + len(self._missed), last + 1):
            self._missed[number] = self._outcome(number, self._network.result(number))

    def take_round(self, number: int, total: RowTotal, layout: Layout) -> Result | None:
        """That round's result, with `total` in it unless it came too late. None if nobody's was."""
        if number in self._missed:
            return self._missed.pop(number)
        return self._outcome(number, self._network.contribute(total, layout, round=number))

    def _outcome(self, number: int, call: Coroutine[Any, Any, Result]) -> Result | None:
        try:
            return self._run(call)
        except EmptyRoundError:
            return None
        except RefusedError as refusal:
            if refusal.reason is not Reason.NO_RESULT:
                raise
        raise SessionError(
            f"this site missed round {number}, and the server no longer keeps its result: copy "
            f"another site's {checkpoint_name(self.session)} into this site's state directory and "
            "start again, and give the server a larger --keep-results next time"
        )

    @property
    def _network(self) -> NetworkClient:
        return self._client._client


class Steps:
    """What `train` and `make_private` share: the start, checkpoints, catching up and each step."""

    def __init__(
        self, link: Link, learner: Learner, directory: Path | None, checkpoint_every: int
    ) -> None:
        every = whole("checkpoint_every", checkpoint_every, 1, 10**9)
        if learner.dim != link.plan.dim:
            raise InputError(
                f"the module trains {learner.dim} values, but the plan's dim is {link.plan.dim}: "
                f"start the server with --dim {learner.dim}, or use the other sites' module"
            )
        self._link, self.learner, self.plan = link, learner, link.plan
        self._checkpoints = Checkpoints(directory, every, learner)
        self.round = 0
        self.method = ""
        """How gradients are computed, for the progress bar."""
        self._is_closed = self._was_open = False
        self._drawing = ExitStack()
        self._said: set[str] = set()

    @property
    def is_behind(self) -> bool:
        return self._link.closed > self.round

    @property
    def is_finished(self) -> bool:
        return self.round == self.plan.rounds

    def begin(self, loss_reduction: str) -> None:
        """Compares this site's start with the session's, and resumes from a checkpoint."""
        self._reduction = loss_reduction
        learner = self.learner
        self._schedule = Schedule(learner.optimizer, learner.scheduler, self.plan.rounds)
        self._start = start.start_of(self.learner, loss_reduction)
        if saved := self._checkpoints.find(self._link.session):
            self._start = start.resumed(self._start, saved.start)
        self._layout = start.layout_of(self.learner, self._start)
        start.check_same(self._layout, self._link.declare(self._layout))
        if learner.scheduler is not None and not self._link.declare_schedule(self._schedule.digest):
            raise InputError(
                "this site's scheduler gives other learning rates than the session's, so its "
                "weights would diverge from the other sites': every site needs the same schedule"
            )
        if saved:
            if not 0 <= saved.round <= self._link.closed:
                raise StateError(f"the checkpoint is of round {saved.round}, which has not closed")
            self._checkpoints.restore(saved)
            self.round = saved.round
            log.info("resumed from a checkpoint", extra={"round": saved.round})
        elif self._link.closed == self.plan.rounds:
            raise SessionError("the session ended before this site could compare its weights")
        self._weights = checksums(learner.module.named_parameters())
        self.keep()
        Seed().plant()

    def keep(self) -> None:
        """Saves a checkpoint if one is due."""
        session = self._link.session
        self._checkpoints.keep(session, self.round, self._start, is_last=self.is_finished)

    def open_round(self) -> bool:
        """Whether the next round has closed already, so that it needs no gradients."""
        self._link.fetch_missed(self.round + 1)
        self._was_open = not self.is_behind
        return not self._was_open

    def take(self, total: RowTotal | None) -> None:
        """Uploads `total`, which is None for a missed round, and steps on the round's result."""
        plan, number = self.plan, self.round + 1
        total = total or Batch(0, plan.sample_rate).total((), plan.dim, plan.clip)
        self._warn_of_local_changes(number)
        result = self._link.take_round(number, total, self._layout)
        if self._was_open and result is not None and not result.counted:
            self.warn_once(
                "this site was too slow for a round, which closed without its rows. It still gets "
                "the shared model, but for its rows to count the server needs a longer --deadline, "
                "or a --min-responders of all the sites"
            )
        if result is None:
            log.warning("round %d has no result, so every site skips it", number)
            self.learner.apply(None)
        else:
            scale = plan.divisor(result.responders) if self._reduction == "sum" else 1.0
            self.learner.apply(result.estimate * scale)
        self._weights |= checksums(self.learner.parameters.items())
        self.round = number

    def warn_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            log.warning("%s", message)

    def shown(self, turns: Iterator[T], *, progress: bool) -> Iterator[T]:
        """`turns`, with a progress bar on a terminal."""
        bar = _bar(progress)
        task = bar.add_task("", total=self.plan.rounds, completed=self.round)
        self._drawing.close()
        with ExitStack() as self._drawing:
            if not bar.disable:
                self._drawing.enter_context(bar)
            for turn in turns:
                label = "catching up" if self.is_behind else "training"
                label += f" ({self.method})" if self.method else ""
                bar.update(task, description=label, completed=self.round, refresh=True)
                yield turn
            bar.update(task, description="trained", completed=self.round)

    def check_open(self) -> None:
        if self._is_closed:
            raise SessionError(
                "the site is closed: train inside its `with` block. To go on without privacy, "
                "make a new optimizer and use your own loader"
            )

    def close(self) -> None:
        """Gives the terminal back, even if the loop still holds its iterator."""
        self._is_closed = True
        self._drawing.close()

    def _warn_of_local_changes(self, number: int) -> None:
        """What a loop changes may depend on rows, so it is never sent to be compared."""
        risk = "so this site diverges from any other that does not do exactly the same"
        if not self._schedule.is_followed(number):
            self.warn_once(
                f"the loop changes the optimizer's settings, {risk}: pass the schedule as "
                "`scheduler`, to be compared among the sites and stepped once a round"
            )
        weights = checksums(self.learner.module.named_parameters())
        if weights != self._weights:
            self.warn_once(f"the loop changes the weights between steps, {risk}")
        self._weights = weights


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
