"""A row's outline: its containers and its tensors' shapes and types, with nothing of its values."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor


def outline_of(row: Any, tensors: list[Tensor]) -> Hashable:
    """The row's tensors go into `tensors`. It is None for a row that holds anything else."""
    try:
        outline = _taken_apart(row, tensors)
    except TypeError:
        return None
    return outline if tensors else None


def filled(outline: Any, tensors: Iterator[Tensor]) -> Any:
    """The row of this outline and these tensors."""
    kind, parts = outline
    if kind is Tensor:
        return next(tensors)
    if issubclass(kind, Mapping):
        return kind({key: filled(part, tensors) for key, part in parts})
    if issubclass(kind, list | tuple):
        return getattr(kind, "_make", kind)([filled(part, tensors) for part in parts])
    return None


def made_up(outline: Any, whole: int) -> list[Tensor]:
    """Tensors for this outline: random fractions, and `whole` for every label, index and mask."""
    kind, parts = outline
    if kind is Tensor:
        shape, dtype, device = parts
        if dtype.is_floating_point:
            return [torch.rand(shape, dtype=dtype, device=device)]
        return [torch.full(shape, whole, dtype=dtype, device=device)]
    inner = [part for _, part in parts] if issubclass(kind, Mapping) else parts
    return [tensor for part in inner for tensor in made_up(part, whole)]


def _taken_apart(value: Any, tensors: list[Tensor]) -> tuple[Any, Any]:
    if type(value) is Tensor and value.layout is torch.strided and not value.is_nested:
        tensors.append(value)
        return Tensor, (value.shape, value.dtype, value.device)
    if isinstance(value, Mapping) and all(type(key) is str for key in value):
        return type(value), tuple((key, _taken_apart(item, tensors)) for key, item in value.items())
    if isinstance(value, list | tuple):
        return type(value), tuple(_taken_apart(item, tensors) for item in value)
    if value is None:
        return type(None), ()
    raise TypeError
