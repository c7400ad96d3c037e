"""Which row of a batch each value of a tensor comes from, and how each operator passes that on.

A value's owner is a row's place in the batch, or one of the constants below. A tensor's owners are
an array that broadcasts to its shape, so a batch of n images usually needs n numbers. The rules go
by operators, shapes and indices. They do not look at what the rows hold.
"""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Owners = NDArray[np.int32]

NOBODY = -1
"""The value is the same for any batch, as a weight or a constant is."""
ORDER = 2**30
"""An index that sorts the rows. It may move them about, but it mixes them if it meets one."""
UNKNOWN = ORDER + 1
"""The value came through an operator that has no rule here."""
SUM = ORDER + 2
"""A sum of terms with constant weights, each of which comes from one row. A loss may be this."""
MIXED = ORDER + 3
"""Any other function of several rows."""

_MAX_PRODUCT_CELLS = 2**22


def filled(owner: int, dimensions: int = 0) -> Owners:
    return np.full((1,) * dimensions, owner, np.int32)


def added(first: Owners, second: Owners) -> Owners:
    low, high = np.minimum(first, second), np.maximum(first, second)
    return np.where((low != NOBODY) & (low != high) & (high <= ORDER), np.int32(SUM), high)


def joined(*parts: Owners) -> Owners:
    """The owners of any function of `parts` that is not linear."""
    total = reduce(added, parts)
    return np.where(total == SUM, np.int32(MIXED), total)


def multiplied(first: Owners, second: Owners) -> Owners:
    is_linear = np.minimum(first, second) == NOBODY
    return np.where(is_linear, np.maximum(first, second), joined(first, second))


def summed(owners: Owners, axes: Iterable[int]) -> Owners:
    """The owners of a sum along `axes`, which are kept with a size of 1."""
    if not (axes := tuple(axis for axis in axes if owners.shape[axis] > 1)):
        return owners
    high = owners.max(axes, keepdims=True)
    low = np.where(owners == NOBODY, np.int32(MIXED), owners).min(axes, keepdims=True)
    return np.where((low < high) & (high <= ORDER), np.int32(SUM), high)


def pooled(owners: Owners, axes: Iterable[int]) -> Owners:
    """The owners of any other function of all the values along `axes`."""
    return joined(summed(owners, axes))


def compact(owners: Owners) -> Owners:
    """`owners` with a size of 1 on each axis along which they do not change."""
    for axis in reversed(range(owners.ndim)):
        if owners.shape[axis] > 1:
            first = owners[(slice(None),) * axis + (slice(1),)]
            if (owners == first).all():
                owners = first
    return owners


class Shadow:
    """The owners of a tensor's memory, so that views and changes in place need no rules.

    It holds one owner for each block of bytes, and splits the blocks only when it has to.
    """

    def __init__(self, size: int, owner: int = NOBODY) -> None:
        self.size = self._block = size
        self._cells = filled(owner, 1)

    def read(self, tensor: Tensor) -> Owners:
        if len(self._cells) == 1 or not tensor.numel():
            return filled(int(self._cells[0]) if tensor.numel() else NOBODY, tensor.dim())
        start, strides, axes = _layout(tensor)
        for inner in range(len(axes), -1, -1):  # as many axes as lie within one block
            block = math.gcd(self._block, *(strides[axis] for axis in axes[inner:]))
            extent = sum((tensor.shape[axis] - 1) * strides[axis] for axis in axes[:inner])
            if start % block + extent < block:
                break
        return compact(_window(self._split(block), block, tensor, axes[inner:], 1)[..., 0]).copy()

    def write(self, tensor: Tensor, owners: Owners) -> None:
        """Raises ValueError if `owners` do not broadcast to the tensor's shape."""
        owners = _aligned(owners, tensor.dim())
        start, strides, axes = _layout(tensor)
        run = tensor.element_size()  # of adjacent bytes that have one owner
        while axes and strides[axes[0]] == run and owners.shape[axes[0]] == 1:
            run *= tensor.shape[axes.pop(0)]
        block = math.gcd(self._block, start, run, *(strides[axis] for axis in axes))
        self._cells, self._block = self._split(block), block
        _window(self._cells, block, tensor, axes, run // block)[...] = owners[..., None]

    def _split(self, block: int) -> Owners:
        return self._cells if block == self._block else self._cells.repeat(self._block // block)


def _layout(tensor: Tensor) -> tuple[int, list[int], list[int]]:
    """The offset and strides in bytes, and the axes that move through memory, innermost first."""
    width = tensor.element_size()
    strides = [stride * width for stride in tensor.stride()]
    axes = [axis for axis, size in enumerate(tensor.shape) if size > 1 and strides[axis]]
    return int(tensor.storage_offset()) * width, strides, sorted(axes, key=strides.__getitem__)


def _window(cells: Owners, block: int, tensor: Tensor, axes: list[int], run: int) -> Owners:
    """The cells under `tensor`, along `axes` and a last axis of `run` adjacent cells."""
    start, strides, _ = _layout(tensor)
    shape = [size if axis in axes else 1 for axis, size in enumerate(tensor.shape)]
    steps = [stride // block * cells.itemsize for stride in strides]
    offset = start // block * cells.itemsize
    return np.ndarray((*shape, run), np.int32, cells, offset, (*steps, cells.itemsize))


def _aligned(owners: Owners, dimensions: int) -> Owners:
    """With axes of size 1 added in front, or dropped from there."""
    return owners.reshape(((1,) * dimensions + owners.shape)[owners.ndim :])


@dataclass(frozen=True)
class Call:
    """One call of one of PyTorch's operators, after it has run."""

    name: str
    """As in `torch.ops.aten`, without the underscore that marks a change in place."""
    arguments: dict[str, Any]
    """By the names in the operator's schema, with its defaults."""
    inputs: list[Tensor]
    output: Tensor
    """The first output. The others get the same owners, where those fit."""
    of: Callable[[Any], Owners]
    """The owners of an argument, which may be a number or None."""

    @property
    def axes(self) -> list[int]:
        """The first input's axes that the operator works along. By default, all of them."""
        count = self.inputs[0].dim()
        given = self.arguments.get("dim", self.arguments.get("dims"))
        given = [given] if isinstance(given, int) else given or range(count)
        return sorted({axis % count for axis in given}) if count else []

    @property
    def owned(self) -> list[Owners]:
        """The owners of those inputs that have any."""
        return [owners for owners in map(self.of, self.inputs) if (owners != NOBODY).any()]


def owners_after(call: Call) -> Owners:
    if rule := _RULES.get(call.name):
        return rule(call)
    if "reduction" in call.arguments:
        terms = loss_terms(call)
        return summed(terms, range(terms.ndim)) if call.arguments["reduction"] else terms
    if "dim" in call.arguments:
        return _along(call)
    if "linalg_" in call.name:
        return joined(*(pooled(owners, range(owners.ndim)[-2:]) for owners in call.owned))
    if window := re.search(r"(?:pool|upsample).*([123])d", call.name):
        return pooled(call.of(call.inputs[0]), range(-int(window[1]), 0))
    return _by_shape(call)


def loss_terms(call: Call) -> Owners:
    """The owners of the terms of one of PyTorch's own losses, before it adds them up."""
    scores, target, *rest = map(call.of, call.inputs)
    if not call.name.startswith(("nll_loss", "multi")):
        return joined(scores, target, *rest)
    classes = min(1, scores.ndim - 1)
    if target.ndim == scores.ndim:
        target = pooled(target, [classes]).squeeze(classes)
    weights = (pooled(part, range(part.ndim)).reshape(()) for part in rest)
    return joined(pooled(scores, [classes]).squeeze(classes), target, *weights)


def _by_shape(call: Call) -> Owners:
    """Most operators work on each value alone, or keep the leading axes, as `grid_sample` does."""
    shape, parts = call.output.shape, []
    for tensor in call.inputs:
        owners = call.of(tensor)
        pairs = zip(reversed(tensor.shape), reversed(shape), strict=False)
        if not shape:
            owners = pooled(owners, range(owners.ndim)).reshape(())
        elif tensor.dim() > len(shape) or any(size not in (1, other) for size, other in pairs):
            kept = 0
            while kept < min(tensor.dim(), len(shape)) and tensor.shape[kept] == shape[kept]:
                kept += 1
            if math.prod(owners.shape[kept:]) > 1:
                return filled(UNKNOWN)
            owners = owners.reshape(owners.shape[:kept] + (1,) * (len(shape) - kept))
        parts.append(owners)
    return joined(*parts)


def _along(call: Call) -> Owners:
    """An operator that takes `dim` mixes the values along it, and keeps the other axes apart."""
    count, axes = call.inputs[0].dim(), call.axes
    parts = (_aligned(owners, count) for owners in call.owned)
    return _fitted(call, joined(*(pooled(owners, axes) for owners in parts)))


def _fitted(call: Call, owners: Owners) -> Owners:
    return owners.squeeze(tuple(call.axes)) if call.output.dim() < owners.ndim else owners


def _sum(call: Call) -> Owners:
    return _fitted(call, summed(call.of(call.inputs[0]), call.axes))


def _product(call: Call) -> Owners:
    *bias, left, right = map(call.of, call.inputs)
    is_left_vector, is_right_vector = left.ndim == 1, right.ndim == 1
    left = (left[None] if is_left_vector else left)[..., None]
    right = (right[:, None] if is_right_vector else right)[..., None, :, :]
    if math.prod(np.broadcast_shapes(left.shape, right.shape)) > _MAX_PRODUCT_CELLS:
        left, right = summed(left, [-2]), summed(right, [-2])
    owners = summed(multiplied(left, right), [-2]).squeeze(-2)
    owners = owners.squeeze((-2,) * is_left_vector + (-1,) * is_right_vector)
    return reduce(added, bias, owners)


def _first_axis(call: Call) -> Owners:
    """A layer that mixes every axis but the first."""
    parts = (pooled(owners, range(1, owners.ndim)).reshape(-1) for owners in call.owned)
    return joined(*parts).reshape(-1, *(1,) * (call.output.dim() - 1))


def _everything(call: Call) -> Owners:
    return joined(*(pooled(owners, range(owners.ndim)).reshape(()) for owners in call.owned))


def _layer_norm(call: Call) -> Owners:
    first, *rest = map(call.of, call.inputs)
    return joined(pooled(first, range(-len(call.arguments["normalized_shape"]), 0)), *rest)


def _batch_norm(call: Call) -> Owners:
    first, *rest = map(call.of, call.inputs)
    if call.arguments.get("training"):
        first = pooled(first, [0, *range(2, first.ndim)])
    return joined(first, *(part.reshape(-1, *(1,) * (first.ndim - 2)) for part in rest))


def _attention(call: Call) -> Owners:
    query, key, value, *mask = map(call.of, call.inputs)
    attended = (pooled(part, [-2, -1]) for part in (key, value))
    return joined(*(pooled(part, [-1]) for part in (query, *mask)), *attended)


def _recurrence(call: Call) -> Owners:
    first = call.of(call.inputs[0])
    if call.arguments.get("batch_sizes"):
        return filled(UNKNOWN)
    # oneDNN is given time as the first axis, whatever `batch_first` says.
    is_time_first = call.name.startswith("mkldnn") or not call.arguments["batch_first"]
    return pooled(first, [0 if is_time_first else 1, 2])


def _distances(call: Call) -> Owners:
    first, second = (pooled(call.of(tensor), [-1]) for tensor in call.inputs)
    return joined(first, second.swapaxes(-1, -2))


def _concatenation(call: Call) -> Owners:
    count = call.output.dim()
    axis = call.arguments["dim"] % count
    parts = [(call.of(tensor), tuple(tensor.shape)) for tensor in call.inputs if tensor.numel()]
    if call.name == "stack":
        parts = [(np.expand_dims(owners, axis), (1,) * count) for owners, _ in parts]
    if all(owners.shape[axis] == 1 for owners, _ in parts):
        together = reduce(added, (owners for owners, _ in parts))
        if (together < SUM).all():  # such as a row's features, with a constant beside them
            return together
    shapes = ((*owners.shape[:axis], 1, *owners.shape[axis + 1 :]) for owners, _ in parts)
    common = np.broadcast_shapes(*shapes)
    pieces = [
        np.broadcast_to(owners, (*common[:axis], shape[axis], *common[axis + 1 :]))
        for owners, shape in parts
    ]
    return np.concatenate(pieces, axis)


def _spread(owners: Owners, shape: Sequence[int]) -> Tensor:
    return torch.from_numpy(np.array(owners, order="C")).expand(*[shape])


def _moved(call: Call) -> Owners:
    """An operator that only moves values is run on their owners, with 0 standing for nobody."""
    first = call.inputs[0]
    owners, rest = call.of(first), dict(list(call.arguments.items())[1:])
    if call.name == "constant_pad_nd":
        if math.prod(owners.shape[owners.ndim - len(rest["pad"]) // 2 :]) == 1:
            return owners
        rest["value"] = 0
    elif call.name in ("flip", "roll") and all(owners.shape[axis] == 1 for axis in call.axes):
        return owners
    elif call.name == "_pack_padded_sequence":  # the lengths only choose which values are kept
        features = (1,) * (first.dim() - 2)
        spread = _spread(pooled(owners, range(2, first.dim())), (*first.shape[:2], *features))
        return torch.ops.aten._pack_padded_sequence(spread, **rest)[0].numpy()  # type: ignore[no-any-return]
    moved = getattr(torch.ops.aten, call.name)(_spread(owners - NOBODY, first.shape), **rest)
    return moved.numpy() + NOBODY  # type: ignore[no-any-return]


def _looked_up(call: Call, source: Owners, indices: Sequence[Tensor | None]) -> Owners:
    """The owners of `first[indices]`, for a first input whose owners are `source`."""
    shape, plain, choosers = list(call.inputs[0].shape), list[Any](), []
    for index in indices:
        if index is None:
            plain.append(slice(None))
        elif index.dtype in (torch.bool, torch.uint8):
            places = index.cpu().numpy().nonzero()
            plain += places
            choosers.append(np.broadcast_to(call.of(index), index.shape)[places])
        else:
            plain.append(index.cpu().numpy())
            choosers.append(call.of(index))
    axes = [axis for axis, index in enumerate(plain) if not isinstance(index, slice)]
    sizes = [shape[axis] if axis in axes else size for axis, size in enumerate(source.shape)]
    found: Owners = np.broadcast_to(source, sizes)[tuple(plain)]
    chooser = joined(*map(_as_choice, choosers))
    is_sorted = len(axes) == 1 and (choosers[0] == ORDER).any() and source.shape[axes[0]] > 1
    if is_sorted and plain[axes[0]].size < shape[axes[0]]:
        return filled(MIXED)  # the first few in an order: each depends on all the others
    are_adjacent = axes[-1] - axes[0] == len(axes) - 1
    later_axes = len(shape) - axes[-1] - 1 if are_adjacent else len(shape) - len(axes)
    owners = multiplied(found, chooser.reshape(chooser.shape + (1,) * later_axes))
    is_unsorting = len(axes) == 1 and _is_permutation(plain[axes[0]], shape[axes[0]])
    if is_unsorting and max(found.max(), chooser.max()) < ORDER < owners.max():
        return filled(UNKNOWN)  # a collate function that sorts may give the way back
    return owners


def _as_choice(index: Owners) -> Owners:
    """What an index adds to the owners of the values that it picks. An order adds nothing."""
    return np.where(index == ORDER, np.int32(NOBODY), index)


def _is_permutation(index: NDArray[Any], size: int) -> bool:
    return index.shape == (size,) and bool((np.sort(index) == np.arange(size)).all())


def _index(call: Call) -> Owners:
    arguments = call.arguments
    if call.name == "index_select":
        indices = [None] * call.axes[0] + [arguments["index"].reshape(-1)]
    elif call.name == "masked_select":
        indices = [arguments["mask"].expand(call.inputs[0].shape)]
    else:
        indices = arguments["indices"]
    return _looked_up(call, call.of(call.inputs[0]), indices)


def _embedding(call: Call) -> Owners:
    weight, indices = map(call.of, call.inputs)
    if weight.size > 1:
        return _looked_up(call, weight, call.inputs[1:])
    return joined(indices[..., None], weight.reshape(()))


def _index_put(call: Call) -> Owners:
    first, indices = call.inputs[0], call.arguments["indices"]
    old, new = call.of(first), call.of(call.arguments["values"])
    if len(indices) == 1 and indices[0].dtype == torch.bool and (new == NOBODY).all():
        mask = call.of(indices[0])
        return multiplied(old, mask.reshape(mask.shape + (1,) * (old.ndim - mask.ndim)))
    new = multiplied(new, _looked_up(call, filled(NOBODY, first.dim()), indices))
    places = tuple(slice(None) if index is None else index.cpu().numpy() for index in indices)
    owners = np.broadcast_to(old, first.shape).copy()
    owners[places] = added(owners[places], new) if call.arguments["accumulate"] else new
    return owners


def _gather(call: Call) -> Owners:
    first, index = call.inputs
    source, chooser = call.of(first), call.of(index)
    if source.shape[call.axes[0]] > 1 or index.shape[0] != first.shape[0]:
        source = _spread(source, first.shape).gather(call.axes[0], index.cpu()).numpy()
    return multiplied(source, _as_choice(chooser))


def _scatter(call: Call) -> Owners:
    first, index, *rest = call.inputs
    axis, old, chooser = call.axes[0], call.of(first), call.of(index)
    if call.name.startswith("index"):
        shape = [-1 if other == axis else 1 for other in range(first.dim())]
        index, chooser = index.reshape(shape).expand(rest[0].shape), chooser.reshape(shape)
    new = multiplied(call.of(rest[0] if rest else None), _as_choice(chooser))
    is_one_row_wide = old.shape[axis] == new.shape[axis] == 1
    if is_one_row_wide and (chooser != ORDER).all():
        return joined(old, new)
    places, reached = index.cpu().long(), []
    for owners, reduction in ((new, "amax"), (np.where(new == NOBODY, MIXED, new), "amin")):
        values = _spread(owners.astype(np.int32), index.shape)
        blank = torch.full(first.shape, NOBODY, dtype=torch.int32)
        reached.append(blank.scatter_reduce(axis, places, values, reduction, include_self=False))
    high, low = (part.numpy() for part in reached)
    new = np.where((low < high) & (high <= ORDER), np.int32(SUM), high)
    if call.name in ("scatter", "index_copy"):
        return np.where(new == NOBODY, old, joined(new))
    return added(old, new) if call.name.endswith("add") else joined(old, new)


def _solution(call: Call) -> Owners:
    """Each column on the right-hand side is solved for by itself."""
    matrix, sides = map(call.of, call.inputs)
    if sides.ndim == 1 or call.inputs[1].shape == call.inputs[0].shape[:-1] == call.output.shape:
        return joined(pooled(matrix, [-2, -1])[..., 0], pooled(sides, [-1]))  # a vector each
    return joined(pooled(matrix, [-2, -1]), pooled(sides, [-2 if call.arguments["left"] else -1]))


def _interpolation(call: Call) -> Owners:
    start, end, weight = map(call.of, call.arguments.values())
    return multiplied(added(start, end), weight)


def _membership(call: Call) -> Owners:
    values, known = map(call.of, list(call.arguments.values())[:2])
    return joined(values, pooled(known, range(known.ndim)).reshape(()))


def _trace(call: Call) -> Owners:
    first = call.inputs[0]
    return summed(np.broadcast_to(call.of(first), first.shape).diagonal(), [0]).reshape(())


def powers_summed(call: Call) -> Owners:
    """The owners of a norm before its root is taken."""
    return _fitted(call, summed(joined(call.of(call.inputs[0])), call.axes))


def _norm(call: Call) -> Owners:
    return powers_summed(call) if call.arguments["ord"] == 1 else _along(call)


def _sort(call: Call) -> Owners:
    """The owners of the sorted values. Rows may be sorted by a given key, such as their length."""
    first = call.inputs[0]
    owners = call.of(first)
    if first.dim() != 1 or first.requires_grad or owners.max() > ORDER:
        return _along(call)
    options = {key: value for key, value in call.arguments.items() if key != "self"}
    order = torch.sort(first, **options).indices.cpu().numpy()
    return np.asarray(np.broadcast_to(owners, first.shape)[order])


def _nonzero(call: Call) -> Owners:
    first = call.inputs[0]
    places = tuple(call.output.cpu().numpy().T)
    return np.asarray(np.broadcast_to(call.of(first), first.shape)[places][:, None])


_GROUPS: dict[str, Callable[[Call], Owners]] = {
    "zero fill": lambda call: call.of(call.arguments.get("value")),
    "copy": lambda call: call.of(call.arguments["src"]),
    "clone _to_copy neg": lambda call: call.of(call.inputs[0]),
    "add sub rsub": lambda call: reduce(added, map(call.of, call.inputs)),
    "mul": lambda call: reduce(multiplied, map(call.of, call.inputs)),
    "div": lambda call: multiplied(
        call.of(call.arguments["self"]), joined(call.of(call.arguments["other"]))
    ),
    "sum nansum mean": _sum,
    "lerp": _interpolation,
    "isin": _membership,
    "trace": _trace,
    "linalg_vector_norm": _norm,
    "linalg_solve_triangular _linalg_solve_ex": _solution,
    "mm bmm mv dot addmm baddbmm addmv": _product,
    "convolution _convolution native_group_norm _native_multi_head_attention "
    "_transformer_encoder_layer_fwd": _first_axis,
    "bincount histc _unique2 unique_dim unique_consecutive _pdist_forward": _everything,
    "native_layer_norm _fused_rms_norm": _layer_norm,
    "native_batch_norm _native_batch_norm_legit cudnn_batch_norm miopen_batch_norm": _batch_norm,
    "_scaled_dot_product_flash_attention_for_cpu _scaled_dot_product_flash_attention "
    "_scaled_dot_product_efficient_attention _scaled_dot_product_cudnn_attention": _attention,
    "mkldnn_rnn_layer _cudnn_rnn": _recurrence,
    "_cdist_forward _euclidean_dist": _distances,
    "cat stack": _concatenation,
    "flip roll repeat diag_embed diagonal_copy constant_pad_nd _pack_padded_sequence": _moved,
    "index _unsafe_index index_select masked_select": _index,
    "embedding": _embedding,
    "index_put _index_put_impl": _index_put,
    "gather": _gather,
    "scatter scatter_add scatter_reduce index_add index_copy": _scatter,
    "sort": _sort,
    "nonzero": _nonzero,
    "renorm masked_scatter repeat_interleave _embedding_bag _embedding_bag_forward_only "
    "_ctc_loss _grouped_mm grouped_mm_fallback": lambda _: filled(UNKNOWN),
}
_RULES = {name: rule for names, rule in _GROUPS.items() for name in names.split()}
