"""cordp for Flower's Message API: a mod for the ClientApp and a strategy for the ServerApp."""

try:
    import flwr  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "flwr":
        raise
    raise ModuleNotFoundError(
        "cordp.flower needs Flower: install the extra 'flower'", name="flwr"
    ) from None

from cordp.flower.mod import CordpMod
from cordp.flower.strategy import CordpStrategy

__all__ = ["CordpMod", "CordpStrategy"]
