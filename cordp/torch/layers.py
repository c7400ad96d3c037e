"""The layers that `make_private` refuses, and those for which it corrects Opacus' gradients."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from opacus.grad_sample import GradSampleHooks
from opacus.validators import ModuleValidator
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm, _NormBase

from cordp_common.errors import ConfigError, PrivacyError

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
        self._buffers = {name: buffer.detach().clone() for name, buffer in module.named_buffers()}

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
        is_same = buffer.shape == kept.shape and buffer.isclose(kept, 0, 0, equal_nan=True).all()
        if not is_same or buffer.grad_fn is not None:  # equal values may still hold a batch's graph
            owner, _, attribute = name.rpartition(".")
            setattr(self._module.get_submodule(owner), attribute, kept.clone())
        return not is_same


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


def _of_convolution(layer: Any, activations: list[Tensor], backprops: Tensor) -> Any:
    """Opacus assumes that the padding is zeros, and that the input is contiguous."""
    inputs = activations[0]
    if layer.padding_mode != "zeros":
        sides = layer.padding
        if isinstance(sides, str):
            spans = zip(layer.dilation, layer.kernel_size, strict=True)
            totals = [step * (size - 1) * (sides == "same") for step, size in spans]
        else:
            totals = [2 * side for side in sides]
        pad = [side for total in reversed(totals) for side in (total // 2, total - total // 2)]
        inputs = nn.functional.pad(inputs, pad, layer.padding_mode)
        layer = copy.copy(layer)
        layer.padding = (0,) * len(totals)
    sampler = GradSampleHooks.GRAD_SAMPLERS[type(layer)]
    return sampler(layer, [inputs.flatten().contiguous().view(inputs.shape)], backprops)


def _of_embedding(layer: Any, activations: list[Tensor], backprops: Tensor) -> Any:
    """Opacus passes over `padding_idx` and `scale_grad_by_freq`."""
    ids = activations[0].long()
    if layer.padding_idx is not None:
        backprops = backprops.masked_fill((ids == layer.padding_idx)[..., None], 0)
    if layer.scale_grad_by_freq:  # by the row's own counts, as for a batch of that row alone
        flat = ids.reshape(len(ids), -1)
        counts = flat.new_zeros(len(ids), layer.num_embeddings)
        counts = counts.scatter_add(1, flat, torch.ones_like(flat)).gather(1, flat)
        backprops = backprops / counts.view(*ids.shape, 1)
    return GradSampleHooks.GRAD_SAMPLERS[nn.Embedding](layer, [ids], backprops)


def _of_embedding_bag(layer: Any, activations: list[Tensor], backprops: Tensor) -> Any:
    """By autograd on each bag. Opacus misses repeated ids, `padding_idx` and the mode "max"."""
    ids, *rest = activations
    bags = ids.unbind() if ids.dim() == 2 else ids.tensor_split(rest[0][1:].tolist())
    weight, rows = layer.weight.detach().requires_grad_(), []
    names = ("mode", "padding_idx", "scale_grad_by_freq")
    options = {name: getattr(layer, name) for name in names}
    with torch.enable_grad():
        for bag, backprop in zip(bags, backprops, strict=False):
            output = nn.functional.embedding_bag(bag, weight, bag.new_zeros(1), **options)
            rows += torch.autograd.grad(output[0], weight, backprop)
    return {layer.weight: torch.stack(rows)}


CORRECTED: dict[type, Callable[[Any, list[Tensor], Tensor], Any]] = {
    **dict.fromkeys((nn.Conv1d, nn.Conv2d, nn.Conv3d), _of_convolution),
    nn.Embedding: _of_embedding,
    nn.EmbeddingBag: _of_embedding_bag,
}
"""What gives each row's gradient, from a layer, its inputs and the gradient of its output."""
