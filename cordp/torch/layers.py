"""Refuses layers that mix rows or learn from them without noise, and names the one at fault."""

import torch
from opacus.validators import ModuleValidator
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm, _NormBase

from cordp_common.errors import ConfigError, PrivacyError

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
        return f"is refused by Opacus: {str(errors[0]).split('. ')[0]}. {_FIX}"
    if (buffer := next(layer.named_buffers(), None)) is not None:
        return f"has both weights to train and buffer {buffer[0]!r}, which Opacus does not support"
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
