"""`make_private`'s gradients: one for each row of a drawn batch, from Opacus' hooks."""

import logging
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from opacus.grad_sample import GradSampleHooks
from torch import Tensor, nn

from cordp.torch.batches import Seed
from cordp.torch.nested import map_tensors
from cordp.torch.refusals import Mark, Reduction, describe, marks_in, unmarked
from cordp_common.errors import ConfigError, PrivacyError

log = logging.getLogger("cordp.torch")

_NOT_DRAWN = (
    "the gradient comes from rows that cordp did not draw for this step: give the module the "
    "latest batch of make_private's loader, and evaluate under torch.no_grad(). The loop may "
    "change a batch with PyTorch operations, but only the dataset or collate_fn may make its "
    "tensors, as with torch.tensor or torch.from_numpy"
)


class _Hooks(GradSampleHooks):  # type: ignore[misc]
    def capture_backprops_hook(self, module: nn.Module, *args: Any, **kwargs: Any) -> None:
        if self.hooks_enabled and not getattr(module, "activations", None):
            if module.training:
                raise PrivacyError("a step takes one backward pass, after its own forward pass")
            name = next(name for name, layer in self._module.named_modules() if layer is module)
            raise ConfigError(f"{describe(name, module)} is in eval mode: call train() on it")
        super().capture_backprops_hook(module, *args, **kwargs)


class RowGradients:
    """Hooks into `module` until it is closed. Backward passes then leave every `.grad` None."""

    def __init__(self, module: nn.Module, loss_reduction: Reduction, batch_first: bool) -> None:
        # PyTorch warns of the hook on every first layer, whose input needs no gradient.
        warnings.filterwarnings("ignore", "Full backward hook is firing")
        for layer in module.modules():
            if getattr(layer, "inplace", None) is True:  # a backward hook forbids it
                layer.inplace = False  # type: ignore[assignment]
        self._module, self._batch_axis = module, 0 if batch_first else 1
        self._is_mean, self._is_compared = loss_reduction == "mean", False
        self._opacus = _Hooks(module, batch_first=batch_first, loss_reduction=loss_reduction)
        self._trainable = [p for p in module.parameters() if p.requires_grad]
        entrances = {module, *self._opacus.iterate_submodules(module)}
        self._handles = [
            *(e.register_forward_pre_hook(self._enter, with_kwargs=True) for e in entrances),
            *(p.register_post_accumulate_grad_hook(self._drop) for p in self._trainable),  # type: ignore[no-untyped-call]
            module.register_forward_hook(self._leave),
        ]
        self.expect(None)

    def expect(self, mark: Mark | None, *, is_needed: bool = False) -> None:
        """Forgets every pass so far. Rows' gradients are computed only while they are needed."""
        self._mark, self._is_padded = mark, False
        self._has_drawn = self._has_other = self._is_mixed = False
        self._reached: dict[Tensor, Tensor | None] = {}
        self._opacus.hooks_enabled = is_needed
        for layer in self._opacus.iterate_submodules(self._module):
            vars(layer).pop("activations", None)
            vars(layer).pop("max_batch_len", None)
        for parameter in self._trainable:
            vars(parameter).pop("_current_grad_sample", None)
            vars(parameter).update(grad_sample=None, _forward_counter=0)

    def parts(self, parameters: Mapping[str, Tensor]) -> list[Tensor]:
        """Each parameter's gradients for the rows of the expected batch. Empty if it is."""
        assert self._mark is not None
        rows = self._mark.rows
        if rows and not self._reached:
            raise PrivacyError("step() needs a backward pass over the batch, whatever its loss is")
        if rows and (self._is_mixed or not self._has_drawn):
            raise PrivacyError(_NOT_DRAWN)
        parts = {name: self._of(name, p, rows) for name, p in parameters.items() if rows}
        if rows and not self._is_compared:
            self._compare(parameters, parts)
        return list(parts.values())

    def close(self) -> None:
        self.expect(None)
        for handle in self._handles:
            handle.remove()
        self._opacus.cleanup()

    def _of(self, name: str, parameter: Tensor, rows: int) -> Tensor:
        found = vars(parameter)["grad_sample"]
        if isinstance(found, list):
            raise PrivacyError("gradients were accumulated: a step takes one backward pass")
        if found is None and parameter not in self._reached:
            return parameter.new_zeros(()).expand(rows, *parameter.shape)
        if found is None:
            raise ConfigError(
                f"{name!r} has no gradient for each row: use it only by calling its own layer, "
                "and run any pass that is not trained on under torch.no_grad()"
            )
        if found.shape != (rows, *parameter.shape):
            raise PrivacyError(
                f"the layer of {name!r} did not get one input for each drawn row: pass the whole "
                f"batch, and keep its rows along axis {self._batch_axis} of every layer's input"
            )
        return found.detach()  # type: ignore[no-any-return]

    def _compare(self, parameters: Mapping[str, Tensor], parts: Mapping[str, Tensor]) -> None:
        self._is_compared, reduce = True, torch.mean if self._is_mean else torch.sum
        kept = {name: self._reached.get(parameter) for name, parameter in parameters.items()}
        if ordinary := {name: part.to_dense() for name, part in kept.items() if part is not None}:
            warn_of_missed(ordinary, {name: reduce(parts[name], dim=0) for name in ordinary})

    def _enter(self, layer: nn.Module, args: Any, kwargs: Any) -> Any:
        marks = marks_in((args, kwargs))
        if layer.training and torch.is_grad_enabled():
            self._has_drawn |= self._mark in marks
            self._has_other |= marks != {self._mark} and (bool(marks) or layer is self._module)
        inputs = unmarked((args, kwargs))
        if layer is self._module:
            if marks:  # here, because the loop may have set a seed of its own
                Seed().plant()
            self._is_padded = bool(marks) and not any(mark.rows for mark in marks)
            if self._is_padded:  # many layers cannot take an empty batch
                return map_tensors(self._pad, inputs)
        return inputs

    def _leave(self, _: nn.Module, __: Any, output: Any) -> Any:
        return without_rows(output, self._batch_axis) if self._is_padded else None

    def _pad(self, tensor: Tensor) -> Tensor:
        return tensor if tensor.numel() else tensor.new_ones([size or 1 for size in tensor.shape])

    def _drop(self, parameter: Tensor) -> None:
        self._reached[parameter] = None if self._is_compared else parameter.grad
        parameter.grad = None
        self._is_mixed |= self._has_other


def without_rows(value: Any, batch_axis: int) -> Any:
    """A batch of one row, cut down to none."""

    def cut(tensor: Tensor) -> Tensor:
        axes = [axis for axis in (batch_axis, 0) if tensor.shape[axis : axis + 1] == (1,)]
        return tensor.narrow(axes[0], 0, 0) if axes else tensor

    return map_tensors(cut, value)


_TOLERANCE = 0.02  # of the whole gradient's norm; half precision stays within it


def warn_of_missed(ordinary: Mapping[str, Tensor], from_rows: Mapping[str, Tensor]) -> None:
    """Compares one batch's two gradients. It only warns, because the outcome depends on rows."""
    whole = torch.stack([part.float().norm().cpu() for part in ordinary.values()]).norm()
    for name, expected in ordinary.items():
        # Opacus also gives a gradient to an embedding's padding row, which is harmless.
        missed = (expected - from_rows[name]).float().masked_fill(expected == 0, 0)
        if missed.norm().cpu() > _TOLERANCE * whole:
            log.warning(
                "part of the gradient of %r comes from outside its layer, and is left out: put a "
                "penalty in the optimizer's weight_decay, and tie weights by sharing a Parameter "
                "between layers",
                name,
            )
            return
