"""`cordp.torch.Site`: one organisation's part in training a model."""

import secrets
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self, TypeVar

import torch
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.utils.data import DataLoader

from cordp.torch.learner import Learner
from cordp.torch.private_loop import PrivateLoader, PrivateLoop
from cordp.torch.refusals import Reduction, check_layers
from cordp.torch.steps import Link, Steps
from cordp_client.policy import Guarantee
from cordp_common.errors import ConfigError
from cordp_common.planning.plan import Plan

M = TypeVar("M", bound=nn.Module)
P = TypeVar("P", bound=Optimizer)


class Site:
    """Takes the arguments of `cordp.Client`, and is used in a `with` block.

    It accepts row adjacency: the guarantee covers each row of the dataset, not the site as a whole.
    """

    def __init__(self, address: str, *, id: str, **options: Any) -> None:
        if options.setdefault("allow_adjacency", "row") != "row":
            raise ConfigError("cordp.torch protects rows, so allow_adjacency can only be 'row'")
        self._link = Link(address, id=id, **options)
        self._directory = None if options.get("state") is None else Path(options["state"])
        self._steps: Steps | None = None
        self._exit = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(self._link)
            if self.plan.adjacency != "row":
                raise ConfigError("cordp.torch needs a server with --adjacency row")
            self._exit = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._exit.close()

    @property
    def plan(self) -> Plan:
        """See `Client.plan`."""
        return self._link.plan

    @property
    def guarantee(self) -> Guarantee | None:
        """See `Client.guarantee`."""
        return self._link.guarantee

    @property
    def round(self) -> int:
        """The last round whose step the weights have taken. On resuming, it starts above 0."""
        return 0 if self._steps is None else self._steps.round

    def make_private(
        self,
        *,
        module: M,
        optimizer: P,
        data_loader: DataLoader[Any],
        scheduler: LRScheduler | None = None,
        loss_reduction: Reduction = "mean",
        batch_first: bool = True,
        checkpoint_every: int = 1,
        progress: bool = True,
    ) -> tuple[M, P, PrivateLoader]:
        """Returns the same module and optimizer, whose step is now a round, and a new loader.

        It spends no budget. With `state`, it resumes from this session's checkpoint if there is
        one. docs/training.md describes the arguments.
        """
        if self._steps is not None:
            raise ConfigError("a site trains one model: make_private was called already")
        check_layers(module)
        learner = Learner(module, optimizer, scheduler)
        steps = Steps(self._link, learner, self._directory, checkpoint_every)
        loop = PrivateLoop(
            steps, data_loader, loss_reduction=loss_reduction, batch_first=batch_first
        )
        self._steps = steps
        # Sites share their seed. Under a known one, a row would shift the later rows' dropout.
        torch.manual_seed(secrets.randbits(63))
        loader = PrivateLoader(loop, data_loader.dataset, progress=progress)
        self._exit.callback(loop.close)
        self._exit.callback(steps.close)
        return module, optimizer, loader
