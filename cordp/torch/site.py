"""`cordp.torch.Site`: one organisation's part in training a model."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, TypeVar

from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torch.utils.data import DataLoader

from cordp.torch.crashes import guard_kernels
from cordp.torch.internals import check_names
from cordp.torch.learner import Learner, check_optimizer
from cordp.torch.row_gradients import Loss
from cordp.torch.row_loop import RowLoop, count_rows
from cordp.torch.schedule import MakeScheduler, public_scheduler
from cordp.torch.steps import Link, Steps
from cordp_client.endpoint import Endpoint
from cordp_client.policy import Guarantee, Limits
from cordp_common.errors import ConfigError
from cordp_common.files import PathLike
from cordp_common.planning.plan import Plan

if TYPE_CHECKING:
    from cordp.torch.private_loop import PrivateLoader

log = logging.getLogger("cordp.torch")

M = TypeVar("M", bound=nn.Module)
P = TypeVar("P", bound=Optimizer)


class Site:
    """One site of a training session. Entering it in a `with` block checks the plan and joins.

    The guarantee covers each row of the dataset, not the site as a whole. A plan that is outside
    the limits below raises PrivacyError before anything is uploaded.

    Args:
        address: The server, as HOST:PORT.
        id: This site's name, which no other site may have.
        state: A directory for the ledger of spent budget and for checkpoints. With it, the same
            program resumes after a crash.
        max_epsilon: The largest ε to accept. With `state`, it is for all sessions together.
        max_delta: The largest δ to accept.
        min_colluders: The fewest colluding sites that the plan must withstand. With `trustees` it
            counts trustees, and 0 stands for the most that are fewer than half, and at least 1.
        random_placement: Whether to accept a plan whose guarantee holds only if colluders are
            placed at random among the sites.
        max_dim: The most trained values to accept.
        max_degree: The most other sites, or trustees, to share noise with.
        identity: This site's private key, from `cordp keygen`.
        members: The file of every site's public key, so that the server cannot invent sites.
        trustees: The file of the trustees' public keys. A session with trustees is refused without
            it, and any other session is refused with it.
        ca: A file of certificates by which to trust the server's. It turns TLS on.
        tls: Whether to use TLS with the system's certificates.
        server_name: The name in the server's certificate, if that is not the address' host.
        insecure: Whether to allow a connection without TLS beyond this machine.
        retry_for: The seconds for which to keep trying a server that does not answer.
        allow_adjacency: Always "row".
        study: As for `cordp.Client`. Training has no use for it.
        buffers: As for `cordp.Client`. Training has no use for it.
    """

    def __init__(
        self,
        address: str,
        *,
        id: str,
        state: PathLike | None = None,
        max_epsilon: float = Limits.max_epsilon,
        max_delta: float = Limits.max_delta,
        min_colluders: int = Limits.min_colluders,
        random_placement: bool = False,
        max_dim: int = Limits.max_dim,
        max_degree: int = Limits.max_degree,
        identity: PathLike | None = None,
        members: PathLike | None = None,
        trustees: PathLike | None = None,
        ca: PathLike | None = None,
        tls: bool = False,
        server_name: str | None = None,
        insecure: bool = False,
        retry_for: float = Endpoint.retry_for,
        allow_adjacency: Literal["row"] = "row",
        study: PathLike | None = None,
        buffers: Sequence[str] = (),
    ) -> None:
        if allow_adjacency != "row":
            raise ConfigError("cordp.torch protects rows, so allow_adjacency can only be 'row'")
        self._link = Link(
            address,
            id=id,
            state=state,
            max_epsilon=max_epsilon,
            max_delta=max_delta,
            min_colluders=min_colluders,
            random_placement=random_placement,
            max_dim=max_dim,
            max_degree=max_degree,
            identity=identity,
            members=members,
            trustees=trustees,
            ca=ca,
            tls=tls,
            server_name=server_name,
            insecure=insecure,
            retry_for=retry_for,
            allow_adjacency=allow_adjacency,
            study=study,
            buffers=buffers,
        )
        self._directory = None if state is None else Path(state)
        self._steps: Steps | None = None
        self._has_read_plan = False  # whether the program may know what the server chose
        self._exit = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(self._link)
            if self._link.plan.adjacency != "row":
                raise ConfigError("cordp.torch needs a server with --adjacency row")
            if self._link.follows_the_clock:
                raise ConfigError("each step needs the one before, so train without serve --every")
            self._exit = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._exit.close()

    @property
    def plan(self) -> Plan:
        """See `Client.plan`."""
        self._has_read_plan = True
        return self._link.plan

    @property
    def guarantee(self) -> Guarantee | None:
        """See `Client.guarantee`."""
        self._has_read_plan = True
        return self._link.guarantee

    @property
    def round(self) -> int:
        """The last round whose step the weights have taken. On resuming, it starts above 0."""
        return 0 if self._steps is None else self._steps.round

    def train(
        self,
        model: nn.Module,
        optimizer: Optimizer,
        dataset: Any,
        loss: Loss,
        *,
        collate_fn: Callable[[list[Any]], Any] | None = None,
        num_workers: int = 0,
        scheduler: MakeScheduler | LRScheduler | None = None,
        rows_at_once: int | None = None,
        checkpoint_every: int = 1,
        progress: bool = True,
    ) -> Iterator[int]:
        """Trains `model` in place as the result is iterated, and yields each round after its step.

        Each gradient is computed from one row alone, so no loss can mix rows. The optimizer steps
        on the noised total of all sites ÷ (sample rate × the plan's rows). With `state`, training
        resumes from this session's checkpoint.

        Args:
            model: Any module, with the same starting weights at every site.
            optimizer: The parameters that it holds are the ones trained, unless they are frozen.
            dataset: This site's rows, by index. The guarantee covers one item.
            loss: A function of the model and a batch of one row, which returns one number. A row
                on which it raises counts as zero.
            collate_fn: Makes that batch from a list of one item, as in a DataLoader.
            num_workers: The processes that load rows, as in a DataLoader.
            scheduler: A function of the optimizer and the session's number of rounds, which
                returns a scheduler. That is stepped after each round. The function is also tried
                on copies of the optimizer, with other numbers of rounds.
            rows_at_once: The rows in a piece under `vmap`, or 1 for a loop over single rows. The
                default follows from the device's memory, a row's shape and the plan.
            checkpoint_every: The rounds between checkpoints.
            progress: Whether to draw a bar, if standard error is a terminal.
        """
        lengths = [count_rows(dataset)]
        steps = self._prepare(model, optimizer, scheduler, lengths, checkpoint_every, True)
        loop = RowLoop(
            steps,
            dataset,
            loss,
            collate_fn=collate_fn,
            num_workers=num_workers,
            rows_at_once=rows_at_once,
        )
        self._steps = steps
        self._exit.callback(loop.close)
        self._exit.callback(steps.close)
        return steps.shown(loop.rounds(), progress=progress)

    def make_private(
        self,
        *,
        module: M,
        optimizer: P,
        data_loader: DataLoader[Any],
        scheduler: MakeScheduler | LRScheduler | None = None,
        loss_reduction: Literal["mean", "sum"] = "mean",
        batch_first: bool = True,
        checkpoint_every: int = 1,
        progress: bool = True,
    ) -> tuple[M, P, "PrivateLoader"]:
        """Returns the same module and optimizer, whose step is now a round, and a new loader.

        It is for an existing Opacus loop. Its guarantee needs a loss and layers that keep a batch's
        rows apart, which it checks as far as it can: see docs/make-private.md. `train` needs no
        such check. It spends no budget, and with `state` it resumes from this session's checkpoint.

        Args:
            module: The model. Its parameters that the optimizer holds are trained, unless frozen.
            optimizer: A plain PyTorch optimizer.
            data_loader: Gives the dataset, `collate_fn` and the workers' settings. Its batch size
                and shuffling are not used.
            scheduler: The optimizer's scheduler, which the loop steps once a round. Or a function
                that makes one from the optimizer and the number of rounds, which cordp steps.
            loss_reduction: Whether the loss is the mean or the sum of its rows' terms.
            batch_first: False if rows lie along the second axis of each layer's input.
            checkpoint_every: The rounds between checkpoints, with `state`.
            progress: Whether to draw a bar, if standard error is a terminal.
        """
        _import_opacus()
        check_names()
        from cordp.torch.layers import check_layers
        from cordp.torch.private_loop import PrivateLoader, PrivateLoop

        check_layers(module)
        lengths = []
        with suppress(TypeError, AttributeError):  # such a loader gets an error of its own
            lengths = [len(data_loader), len(data_loader.dataset)]  # type: ignore[arg-type]
        steps = self._prepare(
            module, optimizer, scheduler, lengths, checkpoint_every, callable(scheduler)
        )
        loop = PrivateLoop(
            steps, data_loader, loss_reduction=loss_reduction, batch_first=batch_first
        )
        self._steps = steps
        loader = PrivateLoader(loop, data_loader.dataset, progress=progress)
        self._exit.callback(loop.close)
        self._exit.callback(steps.close)
        return module, optimizer, loader

    def _prepare(
        self,
        module: nn.Module,
        optimizer: Optimizer,
        scheduler: MakeScheduler | LRScheduler | None,
        lengths: list[int],
        checkpoint_every: int,
        steps_scheduler: bool,
    ) -> Steps:
        if self._steps is not None:
            raise ConfigError("a site trains one model: train or make_private was called already")
        check_optimizer(optimizer)
        guard_kernels()
        made = public_scheduler(
            scheduler, optimizer, self._link.plan.rounds, lengths, has_read_plan=self._has_read_plan
        )
        learner = Learner(module, optimizer, made, steps_scheduler=steps_scheduler)
        return Steps(self._link, learner, self._directory, checkpoint_every)


def _import_opacus() -> None:
    handlers = logging.root.handlers[:]
    try:
        import opacus  # noqa: F401
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != "opacus":
            raise
        raise ModuleNotFoundError(
            "make_private needs Opacus: install the extra 'torch'", name=error.name
        ) from None
    # Opacus calls logging.basicConfig on import, after which the program's own call does nothing.
    logging.root.handlers[:] = handlers
