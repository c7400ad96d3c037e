"""`make_private`'s gradients: one for each row of a drawn batch, from Opacus' hooks."""

import logging
import threading
import warnings
from collections import ChainMap, defaultdict
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from opacus.grad_sample import GradSampleHooks
from opacus.layers.dp_rnn import RNNLinear
from torch import Tensor, nn

from cordp.torch.batches import Seed
from cordp.torch.collation import Collation
from cordp.torch.internals import unsupported
from cordp.torch.layers import CORRECTED, USE_TRAIN, describe
from cordp.torch.losses import Reduction
from cordp.torch.marks import Mark, marked, marks_in, unmarked, with_stand_ins, without_rows
from cordp.torch.mixing import Tracer
from cordp.torch.nested import map_tensors
from cordp.torch.owners import Owners
from cordp_common.errors import ConfigError, PrivacyError

log = logging.getLogger("cordp.torch")

_NOT_DRAWN = (
    "the gradient comes from rows that cordp did not draw for this step: give the module the "
    "latest batch of make_private's loader, and evaluate under torch.no_grad(). The loop may "
    "change a batch with PyTorch operations, but only the dataset or collate_fn may make its "
    "tensors, as with torch.tensor or torch.from_numpy"
)


class _Hooks(GradSampleHooks):  # type: ignore[misc]
    """Opacus' hooks, with each layer's rows put in the batch's order, and some layers corrected."""

    def __init__(self, module: nn.Module, tracer: Tracer, **options: Any) -> None:
        self.GRAD_SAMPLERS = ChainMap(CORRECTED, GradSampleHooks.GRAD_SAMPLERS)
        self._root, self._tracer = module, tracer
        super().__init__(module, **options)
        self.forget(0)

    def forget(self, rows: int) -> None:
        """Drops all that earlier passes left, and expects so many rows. With none, it rests."""
        self._rows, self.hooks_enabled = rows, bool(rows)
        self._orders: dict[nn.Module, list[Owners | PrivacyError | None]] = defaultdict(list)
        self.fault: PrivacyError | None = None
        for layer in self.iterate_submodules(self._root):
            vars(layer).pop("activations", None)
            vars(layer).pop("max_batch_len", None)
        for parameter in self._root.parameters():
            if "_forward_counter" in vars(parameter):
                vars(parameter).pop("_current_grad_sample", None)
                vars(parameter).update(grad_sample=None, _forward_counter=0)

    def capture_activations_hook(self, module: nn.Module, inputs: Any, output: Any) -> None:
        super().capture_activations_hook(module, inputs, output)
        if len(getattr(module, "activations", ())) > len(self._orders[module]):
            first = output[0] if isinstance(output, tuple) else output
            self._orders[module].append(self._tracer.order_at(module, first, self._axis(module)))

    def capture_backprops_hook(self, module: nn.Module, *args: Any, **kwargs: Any) -> None:
        if self.hooks_enabled and not getattr(module, "activations", None):
            if module.training:
                raise PrivacyError("a step takes one backward pass, after its own forward pass")
            name = next(name for name, layer in self._root.named_modules() if layer is module)
            raise ConfigError(f"{describe(name, module)} is in eval mode: call train() on it")
        super().capture_backprops_hook(module, *args, **kwargs)

    def rearrange_grad_samples(self, *, module: nn.Module, **options: Any) -> Any:
        """A packed sequence, for one, reaches its layers sorted by length and a few rows short."""
        activations, backprops = super().rearrange_grad_samples(module=module, **options)
        order = self._orders[module].pop()
        if isinstance(order, PrivacyError):
            self.fault = order  # the backward pass ends with the first layer that it reached
        elif order is None or module.max_batch_len != self._rows:
            self.fault = self._misplaced(module)
        elif (order != np.arange(len(order))).any():
            if any(part.shape[:1] != order.shape for part in activations):
                self.fault = self._misplaced(module)
            else:
                places = torch.from_numpy(order.astype(np.int64)).to(backprops.device)
                backprops, *activations = (
                    part.new_zeros(self._rows, *part.shape[1:]).index_copy(0, places, part)
                    for part in (backprops, *activations)
                )
        return activations, backprops

    def _axis(self, layer: nn.Module) -> int:
        return 0 if self.batch_first or type(layer) is RNNLinear else 1

    def _misplaced(self, layer: nn.Module) -> PrivacyError:
        own = {parameter for parameter in layer.parameters() if parameter.requires_grad}
        name = next(name for name, parameter in self._root.named_parameters() if parameter in own)
        return PrivacyError(
            f"the layer of {name!r} did not get one input for each drawn row: pass the whole "
            f"batch, and keep its rows along axis {self._axis(layer)} of every layer's input. "
            f"{USE_TRAIN}"
        )


class _Uncompiled:
    """Has `torch.compile` run code as it is written, where hooks and the tracer can see it.

    That setting is the whole process's, so it lasts until the last site that needs it closes.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._stance = threading.Lock(), 0, ExitStack()

    def acquire(self) -> None:
        with self._lock:
            if not self._users:
                self._stance.enter_context(torch.compiler.set_stance("force_eager"))
            self._users += 1

    def release(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stance.close()


_UNCOMPILED = _Uncompiled()


class HookedGradients:
    """Hooks into `module` until it is closed. Backward passes then leave every `.grad` None."""

    def __init__(
        self, module: nn.Module, loss_reduction: Reduction, batch_first: bool, sample_rate: float
    ) -> None:
        # PyTorch warns of the hook on every first layer, whose input needs no gradient.
        warnings.filterwarnings("ignore", "Full backward hook is firing")
        for layer in module.modules():
            if getattr(layer, "inplace", None) is True:  # a backward hook forbids it
                layer.inplace = False  # type: ignore[assignment]
        self._module, self._batch_axis = module, 0 if batch_first else 1
        self._is_mean, self._is_compared = loss_reduction == "mean", False
        self._tracer = Tracer(module, loss_reduction, self._batch_axis, sample_rate)
        self._opacus = _Hooks(
            module, self._tracer, batch_first=batch_first, loss_reduction=loss_reduction
        )
        self._trainable = [p for p in module.parameters() if p.requires_grad]
        entrances = {module, *self._opacus.iterate_submodules(module)}
        self._handles = [
            *(e.register_forward_pre_hook(self._enter, with_kwargs=True) for e in entrances),
            *(p.register_post_accumulate_grad_hook(self._drop) for p in self._trainable),  # type: ignore[no-untyped-call]
            module.register_forward_hook(self._leave),
        ]
        _UNCOMPILED.acquire()
        self.expect(None)

    def expect(
        self, mark: Mark | None, needed: Any = None, collation: Collation | None = None
    ) -> None:
        """Forgets every pass so far. `needed` is the batch, if its rows' gradients are needed."""
        self._mark, self._is_padded = mark, False
        self._has_drawn = self._has_other = self._is_mixed = False
        self._reached: dict[Tensor, Tensor | None] = {}
        rows = 0 if mark is None or needed is None else mark.rows
        self._opacus.forget(rows)
        if mark is None:
            self._tracer.stop()
        else:
            self._tracer.follow(needed, rows, collation or Collation())

    def parts(self, parameters: Mapping[str, Tensor]) -> list[Tensor]:
        """Each parameter's gradients for the rows of the expected batch. Empty if it is."""
        assert self._mark is not None
        rows = self._mark.rows
        if rows and not self._reached:
            raise PrivacyError("step() needs a backward pass over the batch, whatever its loss is")
        if rows and (self._is_mixed or not self._has_drawn):
            raise PrivacyError(_NOT_DRAWN)
        parts = {name: self._of(name, p, rows) for name, p in parameters.items() if rows}
        if rows:
            self._tracer.check(self._opacus.fault)
            self._tracer.stop()
        if rows and not self._is_compared:
            self._compare(parameters, parts)
        return list(parts.values())

    @property
    def has_seen_loss(self) -> bool:
        return self._tracer.has_seen_loss

    def close(self) -> None:
        self.expect(None)
        for handle in self._handles:
            handle.remove()
        self._opacus.cleanup()
        _UNCOMPILED.release()

    def _of(self, name: str, parameter: Tensor, rows: int) -> Tensor:
        found = vars(parameter)["grad_sample"]
        if isinstance(found, list):
            raise PrivacyError("gradients were accumulated: a step takes one backward pass")
        if found is None and parameter not in self._reached:
            return parameter.new_zeros(()).expand(rows, *parameter.shape)
        if found is None:
            raise ConfigError(
                f"{name!r} has no gradient for each row: use it only by calling its own layer, "
                f"and run any pass that is not trained on under torch.no_grad(). {USE_TRAIN}"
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
        if self._mark in marks:
            self._tracer.enter_thread()  # the batch may have been drawn in another
            self._tracer.note_order(inputs)
        if layer is self._module:
            if marks:  # here, because the loop may have set a seed of its own
                Seed().plant()
            self._is_padded = bool(marks) and not any(mark.rows for mark in marks)
            if self._is_padded:  # many layers cannot take an empty batch
                return _with_one_row(layer, args, kwargs)
        return inputs

    def _leave(self, _: nn.Module, __: Any, output: Any) -> Any:
        return without_rows(output, self._batch_axis) if self._is_padded else None

    def _drop(self, parameter: Tensor) -> None:
        self._reached[parameter] = None if self._is_compared else parameter.grad
        parameter.grad = None
        self._is_mixed |= self._has_other


def _with_one_row(module: nn.Module, args: Any, kwargs: Any) -> Any:
    """An empty batch's inputs, with a row that the module takes. Nothing is learnt from it."""

    def filled(inputs: Any, number: int) -> Any:
        def fill(tensor: Tensor) -> Tensor:
            shape = [size or 1 for size in tensor.shape]
            return tensor if tensor.numel() else tensor.new_full(shape, number)

        return map_tensors(fill, unmarked(inputs))

    inputs = filled(with_stand_ins((args, kwargs)), 0)
    try:
        with torch.no_grad():
            module.forward(*inputs[0], **inputs[1])
    except Exception:
        return filled((args, kwargs), 1)
    return inputs


@torch.enable_grad()
def check_behaviour() -> None:
    """Takes two made-up rows through the hooks, to see that the libraries work as they need."""
    layer = nn.Embedding.from_pretrained(torch.ones(2, 1), freeze=False)  # type: ignore[no-untyped-call]
    ids, mark = torch.arange(2), Mark(round=0, rows=2)
    gradients = HookedGradients(layer, "mean", True, 1.0)
    try:
        gradients.expect(mark, ids)
        loss = layer(marked(ids, mark)).mean()
        _check_attribute(layer, "activations")
        _check_attribute(layer.weight, "_forward_counter")
        loss.backward()
        _check_attribute(layer.weight, "grad_sample")
        if not gradients.has_seen_loss:
            raise unsupported("a call of ones_like at the start of backward()")
    finally:
        gradients.close()


def _check_attribute(owner: object, name: str) -> None:
    if getattr(owner, name, None) is None:
        raise unsupported(f"Opacus' attribute {name!r}")


_TOLERANCE = 0.02  # of the whole gradient's norm; half precision stays within it


def warn_of_missed(ordinary: Mapping[str, Tensor], from_rows: Mapping[str, Tensor]) -> None:
    """Compares one batch's two gradients. It only warns, because the outcome depends on rows."""
    whole = torch.stack([part.float().norm().cpu() for part in ordinary.values()]).norm()
    for name, expected in ordinary.items():
        missed = (expected - from_rows[name]).float().masked_fill(expected == 0, 0)
        if missed.norm().cpu() > _TOLERANCE * whole:
            log.warning(
                "part of the gradient of %r comes from outside its layer, and is left out: put a "
                "penalty in the optimizer's weight_decay, and tie weights by sharing a Parameter "
                "between layers",
                name,
            )
            return
