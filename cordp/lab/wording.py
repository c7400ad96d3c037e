"""Phrases that the lab's commands and plots share."""

from cordp_common.planning.settings import Settings


def adjacency(plan: Settings) -> str:
    """What an ε is for. It follows the ε wherever that is shown."""
    return f"for {plan.unit} ({plan.adjacency} adjacency)"


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def times(factor: float) -> str:
    return f"{factor:.3g}" if factor < 100 else f"{factor:,.0f}"
