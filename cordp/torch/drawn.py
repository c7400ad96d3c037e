"""Marks a drawn batch's tensors, so that the module can tell them from any other rows.

The mark follows a tensor through the loop's own PyTorch operations, and comes off at the module.
It catches mistakes. It is no defence against the site's own code.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from cordp.torch import losses
from cordp.torch.losses import Reduction
from cordp.torch.nested import map_tensors, tensors_in

_RESHAPES = (Tensor.view, Tensor.reshape, torch.reshape)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Mark:
    """Stands for one batch. Its number of rows is secret."""

    round: int
    rows: int
    loss_reduction: Reduction


class Drawn(Tensor):
    """A tensor of a batch that cordp drew, or one computed from it."""

    mark: Mark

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
            if "reduction" in kwargs:
                losses.watch(output, func.__name__, kwargs, oldest.loss_reduction, oldest.rows)
            return marked(output, oldest)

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


def _shape_without_rows(tensor: Tensor, *sizes: Any) -> Any:
    """Works out the -1 of `view(len(batch), -1)`, or the loop would stop on an empty batch."""
    shape = sizes[0] if len(sizes) == 1 else sizes
    if not isinstance(shape, list | tuple) or 0 not in shape:
        return shape
    rest = math.prod(filter(None, tensor.shape)) // math.prod(size for size in shape if size > 0)
    return [rest if size == -1 else size for size in shape]
