"""The settings of `private.py`: those that the server chooses, and the one that is the node's."""

import os
from collections.abc import Mapping
from typing import Any

# Simulated nodes have no node config to opt in with, so this comes from their environment.
ALLOWED: Any = os.environ.get("DIGITS_ALLOW_ADJACENCY")


def settings(run_config: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of `CordpStrategy` that `pyproject.toml` lists."""
    names = ("epsilon", "clip", "adjacency", "adaptive-clipping")
    return {name.replace("-", "_"): run_config[name] for name in names}
