"""Refuses the uses of PyTorch's own losses under which one row changes the others' gradients."""

from collections.abc import Mapping
from typing import Any, Literal

from torch import Tensor

from cordp_common.errors import PrivacyError

Reduction = Literal["mean", "sum"]

_DIVIDED_BY_THEIR_LABELS = ("cross_entropy", "nll_loss")
_DEFAULT_IGNORE_INDEX = -100


def watch(loss: Any, name: str, options: Mapping[str, Any], declared: Reduction, rows: int) -> None:
    """Checks `loss` if it is ever differentiated. One that is only shown may be anything."""
    if not isinstance(loss, Tensor) or loss.dim() or not loss.requires_grad:
        return
    used = "sum" if options["reduction"] == "sum" else "mean"

    def check(scale: Tensor) -> None:
        if used == "mean" and name in _DIVIDED_BY_THEIR_LABELS and _weighs_labels(options):
            raise PrivacyError(
                f"a mean {name} with `weight` or `ignore_index` divides each row by the other "
                "rows' labels: use reduction='sum', and give make_private loss_reduction='sum'"
            )
        if used != declared and rows > 1 and scale == 1:  # or else the loop has rescaled it
            raise PrivacyError(
                f"the loss is a {used} over the batch, so give make_private loss_reduction={used!r}"
            )

    loss.register_hook(check)  # type: ignore[no-untyped-call]


def _weighs_labels(options: Mapping[str, Any]) -> bool:
    ignored = options.get("ignore_index", _DEFAULT_IGNORE_INDEX)
    return options.get("weight") is not None or ignored != _DEFAULT_IGNORE_INDEX
