"""DP-SGD across sites for PyTorch, on Opacus' per-sample gradients. See docs/training.md."""

import logging

_handlers = logging.root.handlers[:]
try:
    import opacus  # noqa: F401
except ModuleNotFoundError as error:
    if (error.name or "").partition(".")[0] not in ("opacus", "torch"):
        raise
    raise ModuleNotFoundError(
        "cordp.torch needs PyTorch and Opacus: install the extra 'torch'", name=error.name
    ) from None
# Opacus calls logging.basicConfig on import, after which the program's own call would do nothing.
logging.root.handlers[:] = _handlers

from cordp.torch.learner import load_result  # noqa: E402
from cordp.torch.site import Site  # noqa: E402

__all__ = ["Site", "load_result"]
