"""The layers and the batches that `make_private` refuses.

A drawn batch's tensors are marked, so that the module can tell them from any other rows. The mark
follows a tensor through the loop's own PyTorch operations, and comes off at the module. It catches
mistakes. It is no defence against the site's own code.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import torch
from opacus.validators import ModuleValidator
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm, _NormBase

from cordp.torch.nested import map_tensors, tensors_in
from cordp_common.errors import ConfigError, PrivacyError

Reduction = Literal["mean", "sum"]

USE_TRAIN = "Or use Site.train, which takes the loss of one row"
_FIX = "opacus.validators.ModuleValidator.fix(module) replaces it; make the optimizer after that"


def check_layers(module: nn.Module) -> None:
    if any(hasattr(layer, "autograd_grad_sample_hooks") for layer in module.modules()):
        raise ConfigError("the module is private already, through Opacus or another open site")
    if any(nn.parameter.is_lazy(parameter) for parameter in module.parameters()):
        raise ConfigError("the module has lazy layers: run it once on made-up input first")
    for name, layer in module.named_modules():
        if fault := _unsupported(layer) or _leak(layer):
            raise ConfigError(f"{describe(name, layer)} {fault}")


def describe(name: str, layer: nn.Module) -> str:
    return f"{f'layer {name!r}' if name else 'the module'} ({type(layer).__name__})"


class Watch:
    """What can go wrong later: `train()` wakes a frozen layer, or a buffer follows the data."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self._buffers = {name: buffer.clone() for name, buffer in module.named_buffers()}

    def check(self) -> None:
        for name, layer in self._module.named_modules():
            if fault := _leak(layer):
                self._put_back()
                raise PrivacyError(f"{describe(name, layer)} {fault}")
        self.check_buffers()

    def check_buffers(self) -> None:
        """Puts back any buffer that changed, and then refuses."""
        if changed := self._put_back():
            raise PrivacyError(
                f"buffer {changed[0]!r} changed in training, so it could hold rows without noise"
            )

    def _put_back(self) -> list[str]:
        return [name for name, buffer in self._module.named_buffers() if self._undo(name, buffer)]

    def _undo(self, name: str, buffer: torch.Tensor) -> bool:
        if (kept := self._buffers.get(name)) is None:
            return True
        kept = self._buffers[name] = kept.to(buffer)  # `module.to` may have converted it
        if buffer.shape == kept.shape and bool(buffer.isclose(kept, 0, 0, equal_nan=True).all()):
            return False
        owner, _, attribute = name.rpartition(".")
        setattr(self._module.get_submodule(owner), attribute, kept.clone())
        return True


def _unsupported(layer: nn.Module) -> str | None:
    """Opacus' verdict on one layer. Its own report does not say which layer it means."""
    if not any(parameter.requires_grad for parameter in layer.parameters(recurse=False)):
        return None
    validate = ModuleValidator.VALIDATORS.get(type(layer))
    if validate is not None and (errors := validate(layer)):
        return f"is refused by Opacus: {str(errors[0]).split('. ')[0]}. {_FIX}. {USE_TRAIN}"
    if (buffer := next(layer.named_buffers(), None)) is not None:
        return (
            f"has both weights to train and buffer {buffer[0]!r}, which Opacus does not support. "
            f"{USE_TRAIN}"
        )
    return None


def _leak(layer: nn.Module) -> str | None:
    """Faults of frozen layers too, which Opacus passes over."""
    if isinstance(layer, _BatchNorm) and (layer.training or layer.running_mean is None):
        return "mixes a batch's rows: use GroupNorm, or keep it frozen and in eval mode"
    if isinstance(layer, _NormBase) and layer.training and layer.track_running_stats:
        return "keeps statistics of the rows: set track_running_stats=False"
    if isinstance(layer, nn.Embedding | nn.EmbeddingBag) and layer.max_norm is not None:
        return "rewrites the weights that a batch looks up: remove max_norm"
    return None


_RESHAPES = (Tensor.view, Tensor.reshape, torch.reshape)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Mark:
    """Stands for one batch. Its number of rows is secret."""

    round: int
    rows: int


class Drawn(Tensor):
    """A tensor of a batch that cordp drew, or one computed from it."""

    mark: Mark
    stand_in: Tensor | None = None
    """For a tensor of an empty batch, what it would be for a batch of one valid row."""

    @classmethod
    def __torch_function__(
        cls, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        with torch._C.DisableTorchFunctionSubclass():
            if func in _RESHAPES and len(args) > 1 and not args[0].numel():
                args = args[0], _shape_without_rows(*args)
            output = func(*args, **kwargs)
            if not (marks := marks_in((args, kwargs))):
                return output
            oldest = min(marks, key=lambda mark: mark.round)  # so that a mixture is never current
            output = marked(output, oldest)
            if not oldest.rows:
                _carry_stand_ins(func, args, kwargs, output)
            return output

    def __deepcopy__(self, memo: dict[int, Any]) -> Tensor:
        return self.clone()

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Saved as a plain tensor, which loads without cordp."""
        return unmarked(self).__reduce_ex__(protocol)


def marked(value: Any, mark: Mark) -> Any:
    """`value` with its tensors marked. A single number, such as a loss, stays plain."""

    def change(tensor: Tensor) -> Tensor:
        if type(tensor) is Tensor and tensor.dim() and tensor.layout is torch.strided:
            tensor = tensor.as_subclass(Drawn)
        if isinstance(tensor, Drawn):
            tensor.mark = min(getattr(tensor, "mark", mark), mark, key=lambda each: each.round)
        return tensor

    return map_tensors(change, value)


def unmarked(value: Any) -> Any:
    return map_tensors(lambda t: t.as_subclass(Tensor) if isinstance(t, Drawn) else t, value)


def marks_in(value: Any) -> set[Mark]:
    return {tensor.mark for tensor in tensors_in(value) if isinstance(tensor, Drawn)}


def emptied(row: Any, mark: Mark, batch_axis: int) -> Any:
    """A batch of one row, cut down to none and marked. The row stays as its stand-in."""

    def change(tensor: Tensor) -> Tensor:
        empty: Tensor = marked(without_rows(tensor, batch_axis), mark)
        vars(empty)["stand_in"] = None if empty.numel() else tensor.clone()
        return empty

    return map_tensors(change, row)


def without_rows(value: Any, batch_axis: int) -> Any:
    """A batch of one row, cut down to none."""

    def cut(tensor: Tensor) -> Tensor:
        axes = [axis for axis in (batch_axis, 0) if tensor.shape[axis : axis + 1] == (1,)]
        return tensor.narrow(axes[0], 0, 0) if axes else tensor

    return map_tensors(cut, value)


def with_stand_ins(value: Any) -> Any:
    def change(tensor: Tensor) -> Tensor:
        stand_in: Tensor | None = getattr(tensor, "stand_in", None)
        return tensor if stand_in is None else stand_in

    return map_tensors(change, value)


def _carry_stand_ins(func: Callable[..., Any], args: Any, kwargs: Any, output: Any) -> None:
    """Repeats an operation on the stand-ins, if all that it gave is as empty as the batch."""
    outputs = tensors_in(output)
    if not outputs or any(tensor.numel() for tensor in outputs):
        return
    args, kwargs = with_stand_ins((args, kwargs))
    if func in _RESHAPES and len(args) == 2 and isinstance(args[1], list | tuple):
        args = args[0], [size or 1 for size in args[1]]
    with suppress(Exception), torch.no_grad():  # the module is then given zeros or ones
        for tensor, stand_in in zip(outputs, tensors_in(func(*args, **kwargs)), strict=True):
            if stand_in.shape == tuple(size or 1 for size in tensor.shape):
                vars(tensor)["stand_in"] = stand_in


def _shape_without_rows(tensor: Tensor, *sizes: Any) -> Any:
    """Works out the -1 of `view(len(batch), -1)`, or the loop would stop on an empty batch."""
    shape = sizes[0] if len(sizes) == 1 else sizes
    if not isinstance(shape, list | tuple) or 0 not in shape:
        return shape
    rest = math.prod(filter(None, tensor.shape)) // math.prod(size for size in shape if size > 0)
    return [rest if size == -1 else size for size in shape]
