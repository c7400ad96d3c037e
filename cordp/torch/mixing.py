"""Follows a batch's rows through every PyTorch operation of the loop, to refuse what mixes them.

Opacus' gradient for a row depends on that row alone if two things hold. Each trained layer has one
row in each place along its batch axis, and the loss is a sum of terms that come from one row each.
The tracer sees operators as PyTorch dispatches them, so it does not matter which layer or loss
calls them. It catches mistakes, and is no defence against the site's own code.
"""

import inspect
import logging
import math
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from types import FrameType
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence
from torch.utils import _python_dispatch as dispatch

from cordp.torch import losses
from cordp.torch.collation import Collation, Path
from cordp.torch.layers import USE_TRAIN, describe
from cordp.torch.losses import PLAIN, Reduction, ScaleCheck, Term, Terms
from cordp.torch.nested import MAX_DEPTH, parts_of, tensors_in
from cordp.torch.owners import (
    MIXED,
    NOBODY,
    ORDER,
    SUM,
    UNKNOWN,
    Call,
    Owners,
    Shadow,
    filled,
    joined,
    loss_terms,
    owners_after,
    pooled,
    powers_summed,
    summed,
)
from cordp_common.errors import PrivacyError

log = logging.getLogger("cordp.torch")

_MEAN, _SUM = 1, 2  # a loss operator's `reduction`
_IGNORED = -100  # the label that PyTorch and Hugging Face leave out by default
_HALF = (torch.float16, torch.bfloat16)
_LIBRARIES = (os.path.dirname(torch.__file__) + os.sep, os.path.dirname(__file__) + os.sep)
_ADDITIONS = {"add", "sub", "rsub", "cat", "stack", "copy", "index_put", "where", "lerp"}
_PRODUCTS = {"mul", "div", "dot", "mv", "mm", "bmm"}
_LINEAR = {"clone", "_to_copy", "neg", "sum", "nansum", "mean", "masked_fill", "masked_select"}
_LINEAR |= {"index", "index_select", "gather"}
_SELECTIONS = {"index", "index_select", "masked_select", "nonzero"}
_BY_LABELS = (
    "the loss is a mean over the labels that count, so it divides each row by the other rows' "
    "labels, as Hugging Face's loss and a mean with `weight` or `ignore_index` do: use "
    f"reduction='sum', and give make_private loss_reduction='sum'. {USE_TRAIN}"
)
_BY_PADDING = (
    "the loss is a mean over a length that collate_fn pads to the batch's longest row: use a sum, "
    f"or divide each row by its own length. {USE_TRAIN}"
)
_PADDED = (
    "collate_fn pads rows to the batch's longest, so mask the padding in every layer and in the "
    "loss, or one long row changes the others' gradients. Site.train never pads"
)
_COARSE = (
    "a mean over the batch in half precision rounds every row's gradient by the batch's size: use "
    f"a sum, as with reduction='sum', and give make_private loss_reduction='sum'. {USE_TRAIN}"
)


@dataclass(eq=False)
class _Trace:
    """What is known of one storage."""

    shadow: Shadow
    turn: int
    terms: Terms = PLAIN
    place: str = ""
    """Where rows first met on the way to it, or where they could not be followed."""
    advice: str = ""
    """The whole refusal, where more is known than the place."""
    is_selection: bool = False
    """Whether the rows' values decide how many values it has."""
    power: tuple[float, Owners] | None = None
    """For a norm, the exponent that undoes its root, and the owners that this leaves."""


class Tracer(dispatch.TorchDispatchMode):
    """Watches one batch at a time, from `follow` to `stop`. `check` gives the verdict."""

    supports_higher_order_operators = True

    def __init__(
        self, module: nn.Module, declared: Reduction, batch_axis: int, sample_rate: float
    ) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._module, self._declared, self._batch_axis = module, declared, batch_axis
        self._scales = ScaleCheck(declared, has_one_size=sample_rate == 1)
        self._traces: WeakKeyDictionary[Any, _Trace] = WeakKeyDictionary()
        self._row_axes: dict[Path, list[int]] = {}
        self._warned: set[str] = set()
        self._turn = self._rows = 0
        self._is_first, self._averages_labels = True, False

    def __getstate__(self) -> dict[str, Any]:
        """A module may be saved or copied with its hooks. What is known of a batch stays behind."""
        blank = {"_traces": {}, "_rows": 0, "_loss": None, "_extracted": {}, "_order": None}
        return vars(self) | blank | {"_collation": Collation(), "_scales": None}

    def follow(self, batch: Any, rows: int, collation: Collation) -> None:
        """Starts on a batch, unless it has no `rows`."""
        self.stop()
        self._turn += 1
        self._collation, self._order = collation, np.arange(rows, dtype=np.int32)
        self._loss: tuple[int, _Trace] | None = None
        self._extracted: dict[float, str] = {}
        self._is_coarse = self._has_run_backward = False
        self._is_redivided = False  # whether the latest mean was one of `_average_labels`
        if rows:
            self._own(batch, (), rows)
        self._rows = rows
        self.enter_thread()

    def enter_thread(self) -> None:
        """Goes beneath this thread's other modes, whose `with` blocks may end at any time."""
        self._restack([self] if self._rows else [])

    def stop(self) -> None:
        self._rows = 0
        self._restack([])

    def order_at(self, layer: nn.Module, output: Tensor, axis: int) -> Owners | PrivacyError | None:
        """The row in each place along `axis` of a trained layer's output.

        It is the refusal if rows were mixed on the way, and None if they lie along another axis.
        """
        if not _is_plain(output) or output.dim() <= axis or not output.numel():
            return None
        if self._rows == 1:
            return self._order if output.shape[axis] == 1 else None
        others = [other for other in range(output.dim()) if other != axis]
        owners, trace = self._owners(output), self._trace(output)
        found = np.broadcast_to(pooled(owners, others).reshape(-1), output.shape[axis])
        if trace is not None and owners.max() >= SUM:
            return self._refusal(trace, f"the output of {self._name(layer)}")
        if trace is not None and owners.max() == UNKNOWN and type(layer) is not nn.EmbeddingBag:
            self._warn_of_unknown(trace)
        if len(found) == len(self._order):  # position ids, say, go with the rows beside them
            found = np.where((found == NOBODY) | (found == UNKNOWN), self._order, found)
        if found.min() < 0 or found.max() >= ORDER or len(np.unique(found)) < len(found):
            return None
        self._order = found
        if all(output.stride()):  # or it is a weight, expanded
            trace = self._write(output, _along_axis(found, axis, output))
            trace.terms, trace.is_selection = PLAIN, False
        return found

    def note_order(self, inputs: Any) -> None:
        """Takes the rows' order from the module's inputs, which the loop may have sorted."""
        for tensor in tensors_in(inputs) if self._rows else ():
            if (owners := self._owners(tensor)).size == self._rows:
                if owners.min() >= 0 and owners.max() < ORDER:
                    self._order = owners.reshape(-1)
                return

    @property
    def has_seen_loss(self) -> bool:
        return self._loss is not None

    def check(self, fault: PrivacyError | None) -> None:
        """Refuses the backward pass if its loss mixes rows, or if a layer had a `fault`."""
        if fault is not None:
            raise (
                PrivacyError(self._loss[1].advice) if self._loss and self._loss[1].advice else fault
            )
        terms = PLAIN if self._loss is None else self._loss[1].terms
        if self._is_coarse and (self._declared == "mean" or any(term.means for term in terms)):
            raise PrivacyError(_COARSE)
        if self._rows < 2:
            return
        if self._loss is None:
            self._warn("cordp did not see backward() on a single loss, so it cannot check the loss")
            return
        owner, trace = self._loss
        if owner == MIXED:
            raise self._refusal(trace, "the loss")
        padded_to = self._collation.padded_to
        if self._is_first and losses.divides_by_any(terms, padded_to, self._rows):
            raise PrivacyError(_BY_PADDING)
        if owner == UNKNOWN:
            self._warn_of_unknown(trace)
        self._scales.check(terms, self._rows)
        if padded_to:
            self._warn(_PADDED)
        self._is_first = False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        with torch._C.DisableTorchFunctionSubclass():
            if self._rows and hasattr(func, "decompose") and _is_for_inference(args):
                with self:  # without autograd, an operator such as `gru` arrives in one piece
                    if (result := func.decompose(*args, **kwargs)) is not NotImplemented:
                        return result
            result = func(*args, **kwargs)
            if not self._rows or torch._C._current_graph_task_id() >= 0:  # in the backward pass
                return result
            if (operator := _operator(func)) is not None:
                arguments = operator.defaults | dict(zip(operator.names, args, strict=False))
                self._observe(operator, arguments | kwargs, result)
            return result

    def _observe(self, operator: "_Operator", arguments: dict[str, Any], result: Any) -> None:
        name = operator.name
        given = {key: arguments[key] for key in operator.names if key in arguments}
        inputs = _tensors(given.values())
        if not (traces := [trace for tensor in inputs if (trace := self._trace(tensor))]):
            return
        first, outputs = inputs[0], _tensors([result])
        if name.endswith("_like") or name.startswith("new_"):
            if name == "ones_like" and first.requires_grad and first.numel() == 1:
                self._note_loss(self._owners(first).item(), traces[0])  # backward() begins so
            return
        if name == "_local_scalar_dense" and self._owners(first).item() >= SUM:
            self._extracted[result] = traces[0].place
        if name == "scatter" and first.dtype == torch.int64 and inputs[1].numel():
            for bound in inputs[1].aminmax():  # `one_hot` took these out, only to check them
                self._extracted.pop(bound.item(), None)
        if not operator.is_in_place:  # a view shares its trace
            outputs = [each for each in outputs if _is_plain(each) and not self._trace(each)]
        if outputs and _is_plain(outputs[0]):
            self._is_coarse |= torch.is_grad_enabled() and any(
                tensor.requires_grad and tensor.dtype in _HALF for tensor in inputs
            )
            self._pass_on(Call(name, given, inputs, outputs[0], self._owners), outputs, traces)

    def _note_loss(self, owner: int, trace: _Trace) -> None:
        """Losses add up if each has a `backward()` of its own, as two heads' may."""
        if self._loss is not None and self._has_run_backward:
            terms = losses.union(self._loss[1].terms + trace.terms)
            owner, trace = max(self._loss, (owner, trace), key=lambda loss: loss[0])
            trace = replace(trace, terms=terms)
        self._loss = owner, trace
        self._has_run_backward |= _is_within(torch.autograd.backward)

    def _pass_on(self, call: Call, outputs: list[Tensor], sources: list[_Trace]) -> None:
        """Traces a call's outputs from its inputs, whose traces are `sources`."""
        if self._recounts_labels(call):
            call.output.fill_(call.inputs[0].numel())  # as `_average_labels` does
            self._write(call.output, filled(NOBODY)).terms = (Term(means=-1),)
            return
        try:
            power = sources[0].power
            is_undone = call.name == "pow" and power and power[0] == call.arguments["exponent"]
            owners = power[1] if power and is_undone else owners_after(call)
            terms, is_selection = self._terms(call), self._is_selection(call, sources)
            mean, advice = self._mean(call, outputs, sources)
        except (ValueError, IndexError, KeyError, TypeError, RuntimeError):  # an unforeseen use
            owners, terms, is_selection, mean, advice = filled(UNKNOWN), PLAIN, False, Term(), ""
        if mean is None or self._uses_extracted(call):
            owners, mean = filled(MIXED), Term()
        place = ""
        if owners.max(initial=NOBODY) > ORDER:
            earlier = [self._trace(each) for each in call.inputs if self._is_worst(each, owners)]
            source = next((trace for trace in earlier if trace and trace.place), None)
            place = source.place if source else self._place(call.name)
            advice = advice or (source.advice if source else "")
        for output in outputs:
            is_order = call.name == "sort" and output is not call.output and output.dim() == 1
            is_order = is_order and owners.max(initial=NOBODY) <= ORDER and owners.size > 1
            trace = self._write(output, filled(ORDER) if is_order else owners)
            is_whole = output.numel() * output.element_size() == trace.shadow.size
            scaled = losses.product(terms, (mean,))
            trace.terms = scaled if is_whole else losses.union(_unless_plain(trace.terms) + scaled)
            is_norm = call.name == "linalg_vector_norm" and not output.dim()
            trace.power = (call.arguments["ord"], powers_summed(call)) if is_norm else None
            if is_whole or place:
                trace.place, trace.advice, trace.is_selection = place, advice, is_selection

    def _is_worst(self, tensor: Tensor, result: Owners) -> bool:
        """Whether an input is to blame for `result`. A sum is not, if it was then misused."""
        return bool(self._owners(tensor).max() == result.max())

    def _terms(self, call: Call) -> Terms:
        if call.name in _PRODUCTS:
            first, second = map(self._factor, list(call.arguments.values())[:2])
            if call.name == "div":
                second = tuple(term.inverse() for term in second)
            return losses.product(first, second)
        if call.name in _ADDITIONS:
            parts = call.inputs[1:] if call.name == "copy" else call.inputs
            parts = [part for part in parts if part.requires_grad] or parts
            return losses.union(t for p in parts if (trace := self._trace(p)) for t in trace.terms)
        trace = self._trace(call.inputs[0])
        return trace.terms if trace and call.name in _LINEAR else PLAIN

    def _factor(self, value: Any) -> Terms:
        if isinstance(value, int | float):
            return losses.constant(value)
        if trace := self._trace(value):
            return trace.terms
        is_short = _is_plain(value) and value.numel() in (1, self._rows)
        if is_short and not value.requires_grad and not value.is_complex():
            values = set(value.reshape(-1).tolist())
            return losses.constant(values.pop()) if len(values) == 1 else PLAIN
        return PLAIN

    def _is_selection(self, call: Call, sources: list[_Trace]) -> bool:
        if call.name not in _SELECTIONS:
            own = self._trace(call.inputs[0])
            return all(trace.is_selection for trace in sources) and (
                own is not None or call.name != "index_put"
            )
        masks = call.inputs if call.name == "nonzero" else call.inputs[1:]
        return any(trace.is_selection for trace in sources) or any(
            (call.name == "nonzero" or mask.dtype == torch.bool) and call.of(mask).size > 1
            for mask in masks
        )

    def _mean(
        self, call: Call, outputs: list[Tensor], sources: list[_Trace]
    ) -> tuple[Term | None, str]:
        """What a mean does to the loss's scale. None if the rows decide what it divides by."""
        if call.name == "mean":
            owners, axes, shape = call.of(call.inputs[0]), call.axes, call.inputs[0].shape
        elif call.arguments.get("reduction") == _MEAN:
            owners = loss_terms(call)
            axes = list(range(owners.ndim))
            shape = call.inputs[call.name.startswith("nll_loss")].shape[: owners.ndim]
        else:
            return Term(), ""
        self._is_redivided = False
        is_by_labels = call.name.startswith("nll_loss") and call.inputs[0].requires_grad
        if not self._crosses_rows(owners, axes, math.prod(shape[axis] for axis in axes)):
            return Term(widths=tuple(shape[axis] for axis in axes)), ""
        if self._rows == 1 and not (is_by_labels and self._averages_labels):
            return Term(), ""
        if is_by_labels and not self._average_labels(call, outputs[1]):
            return None, _BY_LABELS
        rows = owners[(owners >= 0) & (owners < ORDER)]
        is_even = not rows.size or not np.ptp(np.bincount(rows, minlength=self._rows))
        if not is_even or any(trace.is_selection for trace in sources):
            return None, ""
        widths = (shape[axis] // (self._rows if owners.shape[axis] > 1 else 1) for axis in axes)
        return Term(means=1, widths=tuple(widths)), ""

    def _crosses_rows(self, owners: Owners, axes: list[int], count: int = 0) -> bool:
        if self._rows == 1 or owners.max() == UNKNOWN:
            return count % self._rows == 0
        return bool(((summed(owners, axes) == SUM) & (owners < ORDER)).any())

    def _average_labels(self, call: Call, total_weight: Tensor) -> bool:
        """Whether a mean `nll_loss`, which divides by the labels that count, can be accepted.

        Nearly every classifier takes one with the default `ignore_index`, and only the labels show
        whether any are ignored. So a first batch that is padded in this way is refused. Any other
        is divided by all its labels, so that an odd row neither stops the site nor rescales others.
        """
        scores, labels = call.inputs[:2]
        if call.arguments["weight"] is not None or call.arguments["ignore_index"] != _IGNORED:
            return False
        self._averages_labels = self._is_redivided = True
        if not (ignored := (labels == _IGNORED).cpu().numpy()).any():
            return True
        rows = np.unique(np.broadcast_to(loss_terms(call), ignored.shape)[ignored])
        if self._is_first and (len(rows) >= min(2, self._rows / 2) or rows.max() == UNKNOWN):
            return False
        self._warn("a label of -100 adds nothing to the mean loss, but counts in its divisor")
        total = getattr(torch.ops.aten, call.name)(scores, labels, None, _SUM, _IGNORED)[0]
        call.output.copy_(total / labels.numel())
        total_weight.fill_(labels.numel())
        return True

    def _recounts_labels(self, call: Call) -> bool:
        """With label smoothing, `cross_entropy` counts the labels a second time, by itself."""
        if call.name != "sum" or call.inputs[0].dtype != torch.bool or not self._is_redivided:
            return False
        return _is_within(nn.functional.cross_entropy)

    def _uses_extracted(self, call: Call) -> bool:
        """Whether a number that was taken from several rows, as by `item()`, comes back in."""
        if any(map(self._is_extracted, call.arguments.values())):
            return True
        value = call.arguments.get("other")
        if not isinstance(value, int | float) or value not in self._extracted:
            return False
        return self._is_first and call.name == "div" and value > 2 and value % self._rows != 0

    def _is_extracted(self, value: Any) -> bool:
        """Whether it, or its inverse, is such a number, and too long to be a constant by chance."""
        return type(value) is float and any(
            number * 2**10 % 1 and number != round(number, 4) and value in (number, 1 / number)
            for number in self._extracted
            if isinstance(number, float)
        )

    def _own(self, part: Any, path: Path, rows: int) -> None:
        """Finds the rows in part of a batch: along the axis that is 1 for a row alone."""
        alone = self._collation.alone.get(path, ())
        if isinstance(part, PackedSequence):
            order = np.arange(rows) if part.sorted_indices is None else part.sorted_indices.numpy()
            owners = np.concatenate([order[:size] for size in part.batch_sizes.tolist()])
            self._write(part.data, _along_axis(owners, 0, part.data))
        elif _is_plain(part) and part.dim():
            likely = [0] if self._collation.is_default else [self._batch_axis, 1 - self._batch_axis]
            axes = self._row_axes.get(path, likely)
            if len(alone) == part.dim():
                axes = [axis for axis, size in enumerate(alone) if size == 1]
            axes = self._row_axes[path] = [a for a in axes if part.shape[a : a + 1] == (rows,)]
            if axes:
                self._write(part, _along_axis(np.arange(rows), axes[0], part))
            else:
                self._write(part, filled(UNKNOWN)).place = "a tensor of the batch with no row axis"
        elif isinstance(part, list | tuple) and (len(part), *alone) == (rows, 1):
            for row, item in enumerate(part):
                for tensor in filter(_is_plain, tensors_in(item)):
                    self._write(tensor, filled(row))
        elif len(path) < MAX_DEPTH:
            for key, item in (parts_of(part) or {}).items():
                self._own(item, (*path, key), rows)

    def _trace(self, tensor: Any) -> _Trace | None:
        if not _is_plain(tensor) or (trace := self._traces.get(tensor.untyped_storage())) is None:
            return None
        if trace.turn != self._turn:
            trace.turn, trace.shadow = self._turn, Shadow(trace.shadow.size, MIXED)
            trace.place, trace.advice = "a tensor that was kept from an earlier batch", ""
        return trace

    def _owners(self, value: Any) -> Owners:
        if trace := self._trace(value):
            return trace.shadow.read(value)
        return filled(NOBODY, value.dim() if isinstance(value, Tensor) else 0)

    def _write(self, tensor: Tensor, owners: Owners) -> _Trace:
        storage, trace = tensor.untyped_storage(), self._trace(tensor)
        if trace is None or trace.shadow.size != storage.nbytes():
            trace = self._traces[storage] = _Trace(Shadow(storage.nbytes()), self._turn)
        try:
            if tensor.numel():
                trace.shadow.write(tensor, owners)
        except ValueError:
            trace.shadow.write(tensor, np.maximum(UNKNOWN, joined(owners).max(initial=NOBODY)))
        return trace

    def _restack(self, own: list["Tracer"]) -> None:
        modes = [dispatch._pop_mode() for _ in dispatch._get_current_dispatch_mode_stack()]
        for mode in own + [mode for mode in reversed(modes) if mode is not self]:
            dispatch._push_mode(mode)

    def _name(self, layer: nn.Module) -> str:
        return next(describe(n, each) for n, each in self._module.named_modules() if each is layer)

    def _place(self, operator: str) -> str:
        """The operator, the innermost of the module's layers that called it, and the line."""
        place, line, layers = repr(operator), "", set(map(id, self._module.modules()))
        for frame in _frames():
            code = frame.f_code
            if not line and not code.co_filename.startswith(_LIBRARIES):
                line = f" at {os.path.basename(code.co_filename)}:{frame.f_lineno}"
            layer = frame.f_locals.get("self") if code.co_name == "forward" else None
            if isinstance(layer, nn.Module) and id(layer) in layers:
                return f"{place} in {self._name(layer)}{line}"
        return place + line

    def _refusal(self, trace: _Trace, what: str) -> PrivacyError:
        return PrivacyError(
            trace.advice
            or f"{what} mixes the batch's rows, through {trace.place}, so one row could change "
            f"the others' gradients. Check the shapes there, and that rows lie along axis "
            f"{self._batch_axis}; a loss must be a sum or a mean of one term for each row. "
            f"{USE_TRAIN}"
        )

    def _warn_of_unknown(self, trace: _Trace) -> None:
        self._warn(
            f"cordp cannot follow the rows through {trace.place or 'an operator'}, so it cannot "
            "check that they stay apart there; Site.train needs no such check"
        )

    def _warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            log.warning("%s", text)


@dataclass(frozen=True)
class _Operator:
    name: str
    names: tuple[str, ...]
    """Of its arguments, without those that only receive the result."""
    defaults: dict[str, Any]
    is_in_place: bool


@cache
def _operator(func: Any) -> _Operator | None:
    """None for an operator that makes a view, or has no schema."""
    schema = getattr(func, "_schema", None)
    if schema is None or func.is_view or torch.Tag.inplace_view in func.tags:
        return None
    arguments = [each for each in schema.arguments if not each.is_out]
    defaults = {each.name: each.default_value for each in arguments if each.has_default_value()}
    name = schema.name.partition("::")[2]
    name = name if name.endswith("__") else name.removesuffix("_")
    return _Operator(name, tuple(each.name for each in arguments), defaults, schema.is_mutable)


def _is_plain(value: Any) -> bool:
    return isinstance(value, Tensor) and value.layout is torch.strided and not value.is_nested


def _tensors(values: Any) -> list[Tensor]:
    nested = (value if isinstance(value, list | tuple) else [value] for value in values)
    return [item for items in nested for item in items if isinstance(item, Tensor)]


def _along_axis(rows: Any, axis: int, tensor: Tensor) -> Owners:
    shape = [-1 if other == axis else 1 for other in range(tensor.dim())]
    return np.asarray(rows, np.int32).reshape(shape)


def _unless_plain(terms: Terms) -> Terms:
    return () if terms == PLAIN else terms


def _is_for_inference(args: Any) -> bool:
    return torch.is_inference_mode_enabled() or any(each.is_inference() for each in _tensors(args))


def _is_within(function: Callable[..., Any]) -> bool:
    return any(frame.f_code is function.__code__ for frame in _frames())


def _frames() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        yield frame
