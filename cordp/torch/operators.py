"""The ATen operators that may run under `vmap`, where the rows of a piece lie side by side.

An operator is listed only if tests/training/test_train_operators.py shows, on hostile values too,
that no slot affects another. That test fails for an entry that it has no example of. Whatever is
not listed takes the loop, so leaving an operator out costs time and nothing else.
"""

import operator
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx

TESTED_VERSIONS = ("2.13.0",)
"""The versions of PyTorch on which that test has passed."""

_VIEWS_AND_COPIES = """
    _to_copy _unsafe_view alias cat clone constant_pad_nd copy detach expand fill.Scalar flip
    lift_fresh_copy masked_fill.Scalar permute reflection_pad1d reflection_pad1d_backward
    reflection_pad2d reflection_pad2d_backward repeat select.int select_backward select_scatter
    slice.Tensor slice_backward slice_scatter split.Tensor split_with_sizes squeeze squeeze.dim
    squeeze.dims stack t transpose.int tril triu unbind.int unsafe_split.Tensor unsqueeze view
    where.self
"""
_NEW_TENSORS = """
    arange arange.start arange.start_step empty.memory_format empty_like full full_like new_ones
    new_zeros ones ones_like scalar_tensor zeros zeros_like
"""
_ARITHMETIC = """
    abs add.Scalar add.Tensor clamp clamp_min clamp_min.Tensor cos div.Scalar div.Tensor erf exp log
    log1p maximum minimum mul.Scalar mul.Tensor neg pow.Scalar pow.Tensor_Scalar reciprocal rsqrt
    rsub.Scalar sgn sin sqrt sub.Scalar sub.Tensor xlogy.Tensor
"""
_LOGIC = """
    bitwise_and.Tensor bitwise_not bitwise_or.Tensor eq.Scalar eq.Tensor ge.Scalar ge.Tensor
    gt.Scalar gt.Tensor isnan le.Scalar le.Tensor logical_and logical_not logical_or lt.Scalar
    lt.Tensor ne.Scalar ne.Tensor
"""
_REDUCTIONS = """
    amax argmax cumsum linalg_vector_norm logsumexp max max.dim mean mean.dim min min.dim
    std.correction sum sum.dim_IntList var.correction
"""
_ACTIVATIONS = """
    _log_softmax _log_softmax_backward_data _prelu_kernel _prelu_kernel_backward _safe_softmax
    _softmax _softmax_backward_data elu elu_backward gelu gelu_backward glu glu_backward hardsigmoid
    hardsigmoid_backward hardswish hardswish_backward hardtanh hardtanh_backward leaky_relu
    leaky_relu_backward log_sigmoid_backward log_sigmoid_forward mish mish_backward relu sigmoid
    sigmoid_backward silu silu_backward softplus softplus_backward tanh tanh_backward
    threshold_backward
"""
_LAYERS = """
    _adaptive_avg_pool2d _adaptive_avg_pool2d_backward _scaled_dot_product_flash_attention_for_cpu
    _scaled_dot_product_flash_attention_for_cpu_backward adaptive_max_pool2d
    adaptive_max_pool2d_backward addmm avg_pool2d avg_pool2d_backward bmm convolution
    convolution_backward dot max_pool2d_with_indices max_pool2d_with_indices_backward mm mv
    native_batch_norm native_batch_norm_backward native_group_norm native_group_norm_backward
    native_layer_norm native_layer_norm_backward upsample_bilinear2d upsample_bilinear2d_backward
    upsample_nearest1d upsample_nearest1d_backward upsample_nearest2d upsample_nearest2d_backward
"""
_LOSSES = """
    binary_cross_entropy_backward huber_loss huber_loss_backward mse_loss mse_loss_backward
    smooth_l1_loss smooth_l1_loss_backward
"""


def _full_names(*groups: str) -> frozenset[str]:
    names = (name for group in groups for name in group.split())
    return frozenset(f"aten.{name}" if "." in name else f"aten.{name}.default" for name in names)


DRAWING = _full_names("bernoulli.p native_dropout rand rand_like randn randn_like")
"""These draw random numbers. How many follows from shapes alone."""

CHECKING = {
    "aten.binary_cross_entropy.default": (0, 1),
    "aten.embedding.default": (1,),
    "aten.embedding_dense_backward.default": (1,),
    "aten.gather.default": (2,),
    "aten.index.Tensor": (1,),
    "aten.index_add.default": (2,),
    "aten.index_put.default": (1,),
    "aten.index_select.default": (2,),
    "aten.nll_loss_forward.default": (1,),
    "aten.nll_loss_backward.default": (2,),
    "aten.nll_loss2d_forward.default": (1,),
    "aten.nll_loss2d_backward.default": (2,),
    "aten.scatter.src": (2,),
    "aten.scatter_add.default": (2,),
}
"""These raise, for the whole piece, on a value out of range in the arguments at these places."""

ALLOWED = frozenset(CHECKING) | DRAWING
ALLOWED |= _full_names(_VIEWS_AND_COPIES, _NEW_TENSORS, _ARITHMETIC, _LOGIC, _REDUCTIONS)
ALLOWED |= _full_names(_ACTIVATIONS, _LAYERS, _LOSSES, "native_dropout_backward")


def is_tested_version() -> bool:
    return torch.__version__.partition("+")[0] in TESTED_VERSIONS


def objection(graph: fx.Graph) -> str:
    """Why one slot could affect another if `graph` ran under `vmap`. Empty if none can."""
    drawn: set[fx.Node] = set()  # the values that depend on a random draw
    for node in graph.nodes:
        if node.op in ("placeholder", "get_attr", "output"):
            continue
        name = str(node.target)
        if name not in ALLOWED and node.target is not operator.getitem:
            return f"{name} is not known to keep rows apart under vmap"
        checked: list[fx.Node] = []
        fx.map_arg([node.args[place] for place in CHECKING.get(name, ())], checked.append)
        if drawn.intersection(checked):  # a dummy could raise, and so decide its row's fate
            return f"{name} may raise on some random draws"
        if name in DRAWING or drawn.intersection(node.all_input_nodes):
            drawn.add(node)
    return ""


def under_vmap(function: Callable[..., Any]) -> Callable[..., Any]:
    """What stands for an allowed operator under `vmap`. For most it is the operator itself."""
    return _SUBSTITUTES.get(str(function), function)


def _embedding(table: Tensor, indices: Tensor, *_for_the_gradient: Any) -> Tensor:
    found = table.index_select(0, indices.reshape(-1).long())
    return found.reshape(*indices.shape, table.shape[1])


def _embedding_backward(
    gradient: Tensor, indices: Tensor, words: int, padding: int, is_scaled_by_count: bool
) -> Tensor:
    indices, width = indices.reshape(-1, 1).long(), gradient.shape[-1]
    gradient = gradient.reshape(-1, width).masked_fill(indices == padding, 0)
    if is_scaled_by_count:
        gradient = gradient / (indices == indices.T).sum(dim=1, keepdim=True)
    return gradient.new_zeros(words, width).scatter_add(0, indices.expand(-1, width), gradient)


def _group_norm(values: Tensor, *rest: Any) -> Any:
    return torch.ops.aten.native_group_norm(values.contiguous(), *rest)


def _group_norm_backward(gradient: Tensor, values: Tensor, *rest: Any) -> Any:
    backward = torch.ops.aten.native_group_norm_backward
    return backward(gradient.contiguous(), values.contiguous(), *rest)


def _zeros(size: list[int], memory_format: Any = None, **options: Any) -> Tensor:
    return torch.zeros(size, **options)


_SUBSTITUTES: dict[str, Callable[..., Any]] = {
    # PyTorch's rules join the slots' tables, so an index out of range would reach a neighbour's.
    "aten.embedding.default": _embedding,
    "aten.embedding_dense_backward.default": _embedding_backward,
    # Memory that is not cleared may hold an earlier row.
    "aten.empty.memory_format": _zeros,
    "aten.empty_like.default": torch.zeros_like,
    # A piece may lie otherwise in memory than the traced row did, which these cannot take.
    "aten.native_group_norm.default": _group_norm,
    "aten.native_group_norm_backward.default": _group_norm_backward,
    "aten.view.default": torch.reshape,
    "aten._unsafe_view.default": torch.reshape,
}
