"""Guards the CPU kernels of PyTorch that crash, hang or read other memory on a row's odd values.

A guard sits in PyTorch's dispatcher, so it covers TorchScript and backward passes too, and costs
other operators nothing. It stays for the life of the process, and changes no valid call.
"""

import logging
import threading
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

log = logging.getLogger("cordp.torch")

_INSTALLING = threading.Lock()
_ZEROS, _BORDER = 0, 1  # grid_sample's padding modes


def guard_kernels() -> None:
    with _INSTALLING:
        _library()


@cache
def _library() -> torch.library.Library:
    """The guards last as long as this does."""
    library = torch.library.Library("aten", "IMPL")  # type: ignore[no-untyped-call]
    for name, guard in _GUARDS.items():
        packet, _, overload = name.partition(".")
        try:
            kernel = _guarded(
                getattr(getattr(torch.ops.aten, packet), overload or "default"), guard
            )
            library.impl(name, kernel, "BackendSelect", with_keyset=True)  # type: ignore[no-untyped-call]
        except (AttributeError, RuntimeError):
            log.warning("cordp cannot guard %s in this PyTorch, so an odd row may crash it", name)
    return library


def _guarded(operator: Any, guard: Callable[..., tuple[Any, ...] | None]) -> Callable[..., Any]:
    """A guard raises, or returns the arguments to use, or None to leave them."""
    this_step = torch._C.DispatchKey.BackendSelect  # the last one before the device's own kernel

    def kernel(steps: Any, *args: Any, **kwargs: Any) -> Any:
        if args[0].device.type == "cpu":
            args = guard(*args, **kwargs) or args
        return operator.redispatch(steps.remove(this_step), *args, **kwargs)

    return kernel


def _grid_backward(
    gradient: Tensor, image: Tensor, grid: Tensor, mode: int, padding: int, *rest: Any
) -> tuple[Any, ...] | None:
    """A point that is nowhere gets a gradient of NaN, so that only its own row counts as zero."""
    if padding == _ZEROS:
        return None
    lost = grid.isnan() if padding == _BORDER else ~(grid * max(image.shape[2:])).isfinite()
    gradient = gradient.masked_fill(lost.any(dim=-1)[:, None], torch.nan)
    return gradient, image, grid.masked_fill(lost, 0), mode, padding, *rest


def _finite(*args: Any, **_: Any) -> None:
    if not all(each.isfinite().all() for each in args if isinstance(each, Tensor)):
        raise ValueError("the input must not hold NaN or infinity")


def _ctc_labels(scores: Tensor, labels: Tensor, _: Any, lengths: Any, *__: Any) -> None:
    if labels.dim() == 2:  # what lies beyond a row's length is padding, and is not read
        labels = labels[torch.arange(labels.shape[1]) < torch.as_tensor(lengths)[:, None]]
    if ((labels < 0) | (labels >= scores.shape[-1])).any():
        raise IndexError("a target of ctc_loss is out of range")


def _bag_offsets(_: Tensor, indices: Tensor, offsets: Tensor, *__: Any) -> None:
    _check_offsets(offsets, indices.numel())


def _segments(
    values: Tensor, _: str, *, lengths: Any = None, offsets: Any = None, axis: int = 0, **__: Any
) -> None:
    if lengths is not None:
        offsets = torch.nn.functional.pad(lengths, (1, 0)).cumsum(-1)
    if offsets is not None:
        _check_offsets(offsets, values.shape[axis])


def _check_offsets(offsets: Tensor, size: int) -> None:
    if ((offsets < 0) | (offsets > size)).any() or (offsets.diff() < 0).any():
        raise IndexError("the offsets must ascend, and lie within the input")


_GUARDS: dict[str, Callable[..., tuple[Any, ...] | None]] = {
    "grid_sampler_2d_backward": _grid_backward,
    "_linalg_eigvals": _finite,
    "binomial": _finite,
    "_ctc_loss": _ctc_labels,
    "_ctc_loss.Tensor": _ctc_labels,
    "_embedding_bag": _bag_offsets,
    "_embedding_bag_forward_only": _bag_offsets,
    "segment_reduce": _segments,
}
