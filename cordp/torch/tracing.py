"""One row's gradient as a graph of ATen operators, which `vmap` runs without the program's code.

Tracing sees every operator, whether a layer, a hook or a backward pass calls it, and fails where
the code goes by a tensor's value. It bakes in Python's values, so a graph is right only for as long
as a `Rehearsal` finds that the loss still calls the same operators with the same values.
"""

import hashlib
import threading
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.func import functional_call, functionalize, vjp, vmap
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.weak import WeakIdKeyDictionary

from cordp.torch.clipped_sum import Parts
from cordp.torch.operators import objection, under_vmap
from cordp.torch.outlines import filled
from cordp.torch.start import digest_of

_TRACING = threading.Lock()  # make_fx patches nn.Module for the whole process while it runs
_TOLERANCE = 1e-4  # of the whole gradient's norm


class NeedsLoop(Exception):
    """Says why rows of some outline cannot go through `vmap`."""


class Rehearsal(TorchDispatchMode):
    """Watches autograd on a made-up row, for all that a trace would bake in."""

    def __init__(self, row: list[Tensor]) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._calls = hashlib.sha256()
        self._names: Any = WeakIdKeyDictionary()
        self._count = 0
        self._name(row)

    @property
    def digest(self) -> bytes:
        """Of each operator and its arguments. The row's and the weights' values are not in it."""
        return self._calls.digest()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if torch.Tag.data_dependent_output in func.tags:
            raise NeedsLoop("the loss reads a tensor's value, as `item()` and `if` do")
        kwargs = kwargs or {}
        self._calls.update(f"{func}{self._told([args, [*kwargs.items()]])}".encode())
        output = func(*args, **kwargs)
        self._name(output)
        return output

    def _name(self, value: Any) -> None:
        if isinstance(value, Tensor):
            self._names[value] = self._count = self._count + 1
        elif isinstance(value, list | tuple):
            for item in value:
                self._name(item)

    def _told(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [self._told(item) for item in value]
        if not isinstance(value, Tensor):
            return value
        if isinstance(value, nn.Parameter):
            return "parameter", id(value), value.shape, value.dtype
        return "tensor", self._names.get(value) or digest_of([value])


class Trace:
    """The gradient of `scorer`'s number by the `trained` weights, for rows of one outline.

    Making one raises unless `vmap` can run it, with allowed operators alone.
    """

    def __init__(
        self, scorer: nn.Module, trained: Mapping[str, Tensor], outline: Hashable, row: list[Tensor]
    ) -> None:
        self._weights = list(trained.values())
        gradient = functionalize(_gradient(scorer, list(trained), outline))
        with _TRACING, torch.no_grad():
            self._graph = graph = make_fx(gradient)(self._detached(), row)
        if reason := objection(graph.graph):
            raise NeedsLoop(reason)
        for node in graph.graph.nodes:
            node.meta.clear()  # a kept trace needs none of it
            if node.op == "call_function":
                node.target = under_vmap(node.target)
            elif node.op == "get_attr":
                self._check_constant(graph, node)
        graph.recompile()
        self.of_piece([row])

    def of_piece(self, piece: list[list[Tensor]]) -> Parts:
        """The gradients of a piece's rows."""
        stacked = [torch.stack(tensors) for tensors in zip(*piece, strict=True)]
        # PyTorch would write to standard error whenever it runs an operator slot by slot.
        torch._C._functorch._set_vmap_fallback_warning_enabled(False)  # type: ignore[attr-defined]
        try:
            return vmap(self._run, randomness="different")(stacked)
        finally:
            torch._C._functorch._set_vmap_fallback_warning_enabled(True)  # type: ignore[attr-defined]

    def agrees(self, row: list[Tensor], expected: Parts) -> bool:
        """Whether it gives autograd's gradient. The seed must be the one that autograd had."""
        try:
            found = self._run(row)
        except Exception:
            return False
        error = size = 0.0
        for ours, theirs in zip(found, expected, strict=True):
            theirs = torch.zeros_like(ours) if theirs is None else theirs[0]
            error += float((ours - theirs).norm()) ** 2
            size += float(theirs.norm()) ** 2
        coarsest = max(torch.finfo(part.dtype).eps for part in found)
        return error <= max(_TOLERANCE, 2 * coarsest) ** 2 * size

    def _run(self, row: list[Tensor]) -> list[Tensor]:
        # The graph has autocast's casts in it already.
        with torch.no_grad(), torch.autocast(self._weights[0].device.type, enabled=False):
            return self._graph(self._detached(), row)  # type: ignore[no-any-return]

    def _detached(self) -> list[Tensor]:
        return [weight.detach() for weight in self._weights]

    def _check_constant(self, graph: fx.GraphModule, node: fx.Node) -> None:
        """Such a tensor would silently get no gradient."""
        constant = getattr(graph, str(node.target))
        if not isinstance(constant, Tensor):
            raise NeedsLoop("the loss has a generator, or another such object, of its own")
        if not constant.is_leaf or any(constant is weight for weight in self._weights):
            raise NeedsLoop("the loss reaches a weight other than through the model")


def _gradient(
    scorer: nn.Module, names: list[str], outline: Hashable
) -> Callable[[list[Tensor], list[Tensor]], list[Tensor]]:
    parameters = dict(scorer.named_parameters())

    def of_one_row(weights: list[Tensor], row: list[Tensor]) -> list[Tensor]:
        def score(*stand_ins: Tensor) -> Any:
            named = dict(zip(names, stand_ins, strict=True))
            for name, stand_in in named.items():  # the loss may read a parameter's attributes
                vars(stand_in).update(vars(parameters[name]))
            return functional_call(scorer, named, (filled(outline, iter(row)),))

        value, pull_back = vjp(score, *weights)[:2]
        return list(pull_back(torch.ones_like(value), retain_graph=False))

    return of_one_row
