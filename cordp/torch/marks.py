"""Marks the tensors of a batch that `make_private` drew, and gives an empty batch a stand-in row.

The mark lets the module tell the batch from any other rows. It follows a tensor through the loop's
own PyTorch operations, and comes off at the module. It catches mistakes, and is no defence against
the site's own code.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from cordp.torch.nested import map_tensors, tensors_in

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
