"""DP-SGD across sites for PyTorch. See docs/training.md."""

try:
    import torch  # noqa: F401
except ModuleNotFoundError as error:
    if (error.name or "").partition(".")[0] != "torch":
        raise
    raise ModuleNotFoundError(
        "cordp.torch needs PyTorch: install the extra 'torch'", name=error.name
    ) from None

from cordp.torch.learner import load_result
from cordp.torch.site import Site

__all__ = ["Site", "load_result"]
