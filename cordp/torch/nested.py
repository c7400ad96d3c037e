"""Walks the containers that batches, a module's arguments and saved states are made of."""

import copy
from collections.abc import Callable, Mapping, MutableMapping
from types import ModuleType
from typing import Any

from torch import Tensor, nn

MAX_DEPTH = 8  # an object may refer to itself


def map_leaves(change: Callable[[Any], Any], value: Any, depth: int = MAX_DEPTH) -> Any:
    """`value` with `change` applied to each leaf. A container is copied only if it changes."""
    parts = parts_of(value) if depth else None
    if parts is None:
        return change(value)
    changed = {key: map_leaves(change, part, depth - 1) for key, part in parts.items()}
    if all(changed[key] is part for key, part in parts.items()):
        return value
    return _rebuilt(value, changed)


def map_tensors(change: Callable[[Tensor], Tensor], value: Any) -> Any:
    return map_leaves(lambda leaf: change(leaf) if isinstance(leaf, Tensor) else leaf, value)


def tensors_in(value: Any) -> list[Tensor]:
    found: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        found.append(tensor)
        return tensor

    map_tensors(note, value)
    return found


def parts_of(value: Any) -> dict[Any, Any] | None:
    """What a container holds, by key or place. None for anything else."""
    if isinstance(value, Tensor | nn.Module | ModuleType | type):
        return None
    if isinstance(value, Mapping):
        return dict(value.items())
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    return getattr(value, "__dict__", None)


def _rebuilt(value: Any, parts: dict[Any, Any]) -> Any:
    if isinstance(value, list | tuple):
        return getattr(type(value), "_make", type(value))(list(parts.values()))
    if isinstance(value, Mapping) and not isinstance(value, MutableMapping):
        return parts
    twin = copy.copy(value)
    entries = twin if isinstance(twin, MutableMapping) else vars(twin)
    for key, part in parts.items():
        entries[key] = part
    return twin
