"""What every site holds alike: the module, its optimizer and the optimizer's scheduler."""

import inspect
import logging
from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import LBFGS, Optimizer, SparseAdam
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from cordp_common.arrays import Floats
from cordp_common.errors import ConfigError, InputError
from cordp_common.transport.messages import Result

log = logging.getLogger("cordp.torch")


class Learner:
    """`parameters` are the trained ones, in the order of the vector. Tied ones appear once."""

    def __init__(
        self,
        module: nn.Module,
        optimizer: Optimizer,
        scheduler: LRScheduler | None,
        *,
        steps_scheduler: bool = False,
    ) -> None:
        _check_scheduler(scheduler, optimizer)
        self.module, self.optimizer, self.scheduler = module, optimizer, scheduler
        self.steps_scheduler = steps_scheduler
        self.parameters = _trained(module, optimizer)
        self._ordinary_step = getattr(optimizer.step, "ordinary_step", optimizer.step)
        for name, parameter in module.named_parameters():
            if parameter.requires_grad and name not in self.parameters:
                log.warning("%r is not in the optimizer, so it is not trained; freeze it", name)

    @property
    def dim(self) -> int:
        return sum(parameter.numel() for parameter in self.parameters.values())

    @property
    def has_unknown_scheduler(self) -> bool:
        return self.scheduler is None and "initial_lr" in self.optimizer.param_groups[0]

    def replace_step(self, private_step: Callable[[], None]) -> None:
        """Makes `optimizer.step()` call `private_step`, in a way that schedulers accept."""

        @wraps(self._ordinary_step)
        def step(_: Optimizer, closure: Callable[[], Any] | None = None) -> Any:
            with torch.enable_grad():
                loss = None if closure is None else closure()
            private_step()
            return loss

        vars(step)["ordinary_step"] = self._ordinary_step
        vars(self.optimizer)["step"] = MethodType(step, self.optimizer)

    def check_unchanged(self) -> None:
        now = _trained(self.module, self.optimizer)
        if changed := sorted(now.keys() ^ self.parameters.keys()):
            raise ConfigError(
                f"{changed[0]!r} was frozen, unfrozen or added during training, "
                "but a session trains the same parameters throughout"
            )

    def apply(self, gradient: Floats | None) -> None:
        """An ordinary step on the session's noised gradient. Without one, nothing moves."""
        self.optimizer.zero_grad(set_to_none=True)
        if gradient is not None:
            sizes = [parameter.numel() for parameter in self.parameters.values()]
            pieces = torch.from_numpy(gradient).split(sizes)  # type: ignore[no-untyped-call]
            for parameter, piece in zip(self.parameters.values(), pieces, strict=True):
                parameter.grad = torch.empty_like(parameter).copy_(piece.view(parameter.shape))
        self._ordinary_step()
        if self.steps_scheduler and self.scheduler is not None:
            self.scheduler.step()

    def state_dict(self) -> dict[str, Any]:
        return {name: part.state_dict() for name, part in self._parts.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, part in self._parts.items():
            part.load_state_dict(state[name])

    @property
    def _parts(self) -> dict[str, Any]:
        parts = {"module": self.module, "optimizer": self.optimizer, "scheduler": self.scheduler}
        return {name: part for name, part in parts.items() if part is not None}


def checksums(tensors: Iterable[tuple[str, Tensor]]) -> dict[str, int]:
    """A quick sum of each tensor's bits, taken on its device, to notice a change."""
    found = {}
    for name, tensor in tensors:
        bits = tensor.detach().to_dense().contiguous().reshape(-1).view(torch.uint8)
        whole = 0 if bits.storage_offset() % 8 else len(bits) // 8 * 8
        words = bits[:whole].view(torch.int64).sum() if whole else 0
        found[name] = int(words + bits[whole:].sum() if whole < len(bits) else words)
    return found


def _trained(module: nn.Module, optimizer: Optimizer) -> dict[str, Tensor]:
    if not isinstance(module, nn.Module):
        raise ConfigError(f"the model must be a PyTorch module, not {type(module).__name__}")
    if any(nn.parameter.is_lazy(parameter) for parameter in module.parameters()):
        raise ConfigError("the module has lazy layers: run it once on made-up input first")
    held = {p for group in optimizer.param_groups for p in group["params"] if p.requires_grad}
    trained: dict[str, Tensor] = {name: p for name, p in module.named_parameters() if p in held}
    if len(trained) != len(held):
        raise ConfigError(
            "the optimizer has a parameter that is not the module's: make the optimizer from "
            "the parameters of the very module that is passed"
        )
    if not trained:
        raise ConfigError("there is nothing to train: all of the optimizer's parameters are frozen")
    if unreal := [name for name, parameter in trained.items() if parameter.is_complex()]:
        raise ConfigError(f"{unreal[0]!r} is complex, and only real parameters can be trained")
    return trained


def check_optimizer(optimizer: Optimizer) -> None:
    name = type(optimizer).__name__
    if not isinstance(optimizer, Optimizer) or hasattr(optimizer, "original_optimizer"):
        raise ConfigError(f"optimizer must be a plain PyTorch optimizer, not {name}")
    closure = inspect.signature(type(optimizer).step).parameters.get("closure")
    if isinstance(optimizer, LBFGS) or (closure and closure.default is closure.empty):
        raise ConfigError(
            f"{name} cannot be private: it evaluates the loss again within a step, and moves "
            "the weights by what it sees without noise"
        )
    if isinstance(optimizer, SparseAdam):
        raise ConfigError("noise makes every gradient dense, so use Adam in place of SparseAdam")


def _check_scheduler(scheduler: LRScheduler | None, optimizer: Optimizer) -> None:
    if isinstance(scheduler, ReduceLROnPlateau):
        raise ConfigError(
            "ReduceLROnPlateau follows a site's own loss, so the sites' weights would part: "
            "use a scheduler that goes by the number of steps"
        )
    if scheduler is not None and getattr(scheduler, "optimizer", None) is not optimizer:
        raise ConfigError("the scheduler is not this optimizer's")


def load_result(module: nn.Module, result: Result) -> None:
    """Loads the result of `contribute(module.state_dict())`, keeping each type and device."""
    if not isinstance(result.estimate, Mapping):
        raise InputError(
            "the result is not a state_dict: contribute one, or give one to the server as `like`"
        )
    tensors = {name: torch.tensor(array) for name, array in result.estimate.items()}
    ours = {name: tuple(tensor.shape) for name, tensor in module.state_dict().items()}
    theirs = {name: tuple(tensor.shape) for name, tensor in tensors.items()}
    for name in ours | theirs:  # load_state_dict would load the rest before it refused
        if ours.get(name) != theirs.get(name):
            raise InputError(
                f"array {name!r} is {ours.get(name, 'missing')} in the module, "
                f"but {theirs.get(name, 'missing')} in the result"
            )
    module.load_state_dict(tensors)
