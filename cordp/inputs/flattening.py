"""Flatten a model's arrays into one vector, and put a vector back into their structure."""

import numbers
import re
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, Sequence, ValuesView
from dataclasses import dataclass, field
from decimal import Decimal
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cordp_common.arrays import Floats
from cordp_common.errors import InputError
from cordp_common.transport.schema import ArraySpec, Layout

_Rebuild = Callable[[Floats], Any]
_PLAIN_NUMBERS = (numbers.Real, Decimal, np.bool_)
_LONE_NAME = "values"
# As PyTorch, Keras and Flax name them.
_RUNNING_STATISTIC = re.compile(r"(running_|moving_)(?=mean|var)|batch_stats")
_TOO_DEEP = "the input contains itself, or is nested too deeply"


@dataclass(frozen=True, eq=False)
class Flattened:
    """The values to average, which may share memory with the input, and where they came from."""

    vector: Floats = field(repr=False)
    layout: Layout
    _rebuild: _Rebuild = field(repr=False)

    def restore(self, vector: Floats) -> Any:
        """`vector` in the input's structure, shapes and float types, as new NumPy arrays."""
        if vector.shape != self.vector.shape:
            raise InputError(f"the input has {self.vector.size} values, not shape {vector.shape}")
        return self._rebuild(vector)


def flatten(data: object, *, buffers: Sequence[str] = ()) -> Flattened:
    """One finite vector from an array, or from lists and mappings of arrays.

    Mappings are flattened in the sorted order of their keys. Inside a list or mapping, integer
    and bool arrays are buffers: they stay out of the vector and come back unchanged. So are
    arrays whose dotted name matches one of the glob patterns in `buffers`.
    """
    arrays, rebuild = _take_apart(data, buffers)
    parts = [array.reshape(-1) for array in arrays.values()]
    with np.errstate(over="ignore"):
        if len(parts) == 1:
            vector = np.ascontiguousarray(parts[0], dtype=np.float64)
        else:
            vector = np.concatenate(parts, dtype=np.float64)
    _check_finite(vector, arrays)
    if None in arrays and arrays[None].ndim <= 1:
        return Flattened(vector, (), rebuild)
    layout = tuple(
        ArraySpec(_LONE_NAME if name is None else name, array.shape)
        for name, array in arrays.items()
    )
    return Flattened(vector, layout, rebuild)


def dimension(data: object, *, buffers: Sequence[str] = ()) -> int:
    """How many values of `data` would be averaged."""
    arrays, _ = _take_apart(data, buffers)
    return sum(array.size for array in arrays.values())


def buffer_warning(layout: Layout) -> str | None:
    """What to say if running statistics are about to be averaged as if they were weights."""
    for spec in layout:
        if found := _RUNNING_STATISTIC.search(spec.name):
            return (
                f"array {spec.name!r} looks like a running statistic, which noise can ruin or make "
                f"negative; keep such arrays out with buffers=['*{found[0]}*'], here and everywhere"
            )
    return None


def as_array(data: object, subject: str) -> NDArray[Any]:
    """`data` as an array of real numbers, or an InputError about `subject`."""
    if np.ma.isMaskedArray(data) and np.any(np.ma.getmaskarray(data)):
        raise InputError(f"{subject} has masked values; fill or remove them")
    try:
        array = np.array(data, dtype=np.float64) if _is_plain(data) else _convert(data)
    except RecursionError:  # a RuntimeError, but the fault of the whole structure
        raise InputError(_TOO_DEEP) from None
    except OverflowError:
        raise InputError(f"{subject} has a number too large for a float") from None
    except (TypeError, ValueError, RuntimeError, BufferError):
        raise InputError(
            f"{subject} cannot be read as an array; it must be dense, on the CPU, "
            "and have rows of one length"
        ) from None
    if array.dtype.kind not in "biuf":
        kind = type(data).__name__ if array.ndim == 0 else array.dtype.name
        raise InputError(f"{subject} must hold real numbers, not {kind}")
    return array


def _convert(data: Any) -> NDArray[Any]:
    if getattr(data, "requires_grad", False):
        data = data.detach()
    if hasattr(data, "__dlpack__") and not hasattr(data, "__array__"):
        return np.from_dlpack(data)
    # NumPy has no bfloat16, and float32 holds every such value exactly.
    if "bfloat16" in str(getattr(data, "dtype", "")):
        return np.asarray(data.float() if hasattr(data, "float") else data, dtype=np.float32)
    array = np.asarray(data)
    if array.dtype == object and _is_plain(array.tolist()):
        return array.astype(np.float64)
    return array


def _is_plain(data: object) -> bool:
    """Whether `data` is a Python number, or lists of numbers at any depth."""
    if not isinstance(data, list | tuple):
        return isinstance(data, _PLAIN_NUMBERS) and not isinstance(data, np.generic)
    others = {kind for kind in set(map(type, data)) if not issubclass(kind, _PLAIN_NUMBERS)}
    return not others or all(_is_plain(item) for item in data if type(item) in others)


def _subject(name: str | None) -> str:
    return "the input" if name is None else f"array {name!r}"


def _check_finite(vector: Floats, arrays: Mapping[str | None, NDArray[Any]]) -> None:
    finite = np.isfinite(vector)
    if finite.all():
        return
    first = index = int(finite.argmin())
    kind = "NaN" if np.isnan(vector[first]) else "infinity"
    for name, array in arrays.items():
        if index < array.size:
            place = [int(axis) for axis in np.unravel_index(index, array.shape or (1,))]
            raise InputError(f"{_subject(name)} has {kind} at index {place}")
        index -= array.size


def _take_apart(
    data: object, buffers: Sequence[str]
) -> tuple[dict[str | None, NDArray[Any]], _Rebuild]:
    patterns = [buffers] if isinstance(buffers, str) else list(buffers)
    if not all(isinstance(pattern, str) for pattern in patterns):
        raise InputError("buffers must be arrays' names, or patterns such as '*.running_*'")
    walk = _Walk(patterns)
    try:
        rebuild = walk.visit(data, None)
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    if not walk.size:
        raise InputError(
            "the input has nothing to average: it is empty, or has only integer and bool arrays "
            "and buffers"
        )
    return walk.arrays, rebuild


class _Walk:
    """Collects the averaged arrays by dotted name. A lone array's name is None."""

    def __init__(self, buffers: Sequence[str]) -> None:
        self._buffers = buffers
        self.arrays: dict[str | None, NDArray[Any]] = {}
        self.size = 0

    def visit(self, data: object, name: str | None) -> _Rebuild:
        if isinstance(data, Mapping):
            return self._mapping(data, name)
        if isinstance(data, list | tuple) and not _is_plain(data):
            return self._sequence(data, name)
        if hasattr(data, "state_dict"):
            raise InputError(f"{_subject(name)} is a whole model; pass its state_dict()")
        if isinstance(data, Iterator | ValuesView):
            raise InputError(f"{_subject(name)} is an iterator or a view; wrap it in list()")
        array = as_array(data, _subject(name))
        if name is not None and (array.dtype.kind != "f" or self._is_marked(name)):
            return _buffer(array)
        if name in self.arrays:
            raise InputError(f"two arrays are both named {name!r}; rename one")
        self.arrays[name] = array
        start, self.size = self.size, self.size + array.size
        return _averaged(slice(start, self.size), array, scalar=np.isscalar(data))

    def _is_marked(self, name: str) -> bool:
        return any(name == pattern or fnmatchcase(name, pattern) for pattern in self._buffers)

    def _mapping(self, data: Mapping[Any, object], name: str | None) -> _Rebuild:
        parts = {key: self.visit(data[key], _child(name, key)) for key in sorted(data, key=str)}
        keys, kind = list(data), OrderedDict if isinstance(data, OrderedDict) else dict
        return lambda vector: kind((key, parts[key](vector)) for key in keys)

    def _sequence(self, data: list[object] | tuple[object, ...], name: str | None) -> _Rebuild:
        parts = [self.visit(item, _child(name, index)) for index, item in enumerate(data)]
        make = getattr(type(data), "_make", list if isinstance(data, list) else tuple)
        return lambda vector: make(part(vector) for part in parts)


def _child(name: str | None, key: object) -> str:
    return str(key) if name is None else f"{name}.{key}"


def _buffer(array: NDArray[Any]) -> _Rebuild:
    kept = array.copy()
    return lambda _: kept.copy()


def _averaged(span: slice, like: NDArray[Any], *, scalar: bool) -> _Rebuild:
    shape, dtype = like.shape, like.dtype if like.dtype.kind == "f" else np.dtype(np.float64)

    def rebuild(vector: Floats) -> Any:
        values = vector[span]
        if dtype.itemsize < values.itemsize:  # Noise may exceed a narrow type's range.
            largest = float(np.finfo(dtype).max)
            values = np.clip(values, -largest, largest)
        array = values.astype(dtype).reshape(shape)
        return array[()] if scalar else array

    return rebuild
