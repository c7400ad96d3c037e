"""Adjacency: the change in the data that a guarantee hides."""

from typing import Literal

from cordp_common.errors import ConfigError

Adjacency = Literal["replace", "zero-out", "row"]

UNITS: dict[Adjacency, str] = {
    "replace": "replacing one client's data",
    "zero-out": "zeroing one client's vector",
    "row": "adding or removing one row or person",
}


def parse_adjacency(name: object) -> Adjacency:
    for known in UNITS:
        if name == known:
            return known
    raise ConfigError(f"adjacency must be 'replace', 'zero-out' or 'row', not {str(name)[:40]!r}")


def sensitivity(adjacency: Adjacency, clip: float) -> float:
    """The furthest that the change can move one client's vector."""
    return 2 * clip if adjacency == "replace" else clip
