"""Warns of gradient that Opacus does not see, which would otherwise be left out in silence."""

import logging
from collections.abc import Mapping

import torch
from torch import Tensor

log = logging.getLogger("cordp.torch")

_TOLERANCE = 0.02  # of the whole gradient's norm; half precision stays within it


def warn_of_missed(ordinary: Mapping[str, Tensor], from_rows: Mapping[str, Tensor]) -> None:
    """Compares one batch's two gradients. It only warns, because the outcome depends on rows."""
    whole = torch.stack([part.float().norm().cpu() for part in ordinary.values()]).norm()
    for name, expected in ordinary.items():
        # Opacus also gives a gradient to an embedding's padding row, which is harmless.
        missed = (expected - from_rows[name]).float().masked_fill(expected == 0, 0)
        if missed.norm().cpu() > _TOLERANCE * whole:
            log.warning(
                "part of the gradient of %r comes from outside its layer, and is left out: put a "
                "penalty in the optimizer's weight_decay, and tie weights by sharing a Parameter "
                "between layers",
                name,
            )
            return
