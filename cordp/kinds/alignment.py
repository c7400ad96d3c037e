"""Lines up a client's named columns with the session's, where no bounds announce them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cordp.inputs.names import listed, name_key, quoted
from cordp.kinds.interface import Offer
from cordp_client.participant import Contribution
from cordp_common.arrays import Floats
from cordp_common.errors import InputError
from cordp_common.masking.rows import RowTotal


def names_of(data: Any) -> tuple[str, ...]:
    """The columns of a data frame, or the labels of a pandas Series, if all of them are text."""
    for attribute in ("column_names", "columns", "index"):  # Arrow; pandas and Polars; a Series
        # The type is asked, since pandas would answer for a column or a label of that name.
        if hasattr(type(data), attribute) and not callable(labels := getattr(data, attribute)):
            names = tuple(labels)
            return names if all(isinstance(name, str) for name in names) else ()
    return ()


def aligned(offer: Offer, session: Sequence[str]) -> Offer:
    """`offer` with its columns in the session's order. Estimates come back in its own."""
    ours, theirs = ([name_key(name) for name in names] for names in (offer.names, session))
    if ours == theirs:
        return offer
    if sorted(ours) != sorted(theirs) or len(set(ours)) < len(ours):
        raise InputError(_difference(offer.names, session))
    places = {key: place for place, key in enumerate(ours)}
    order = np.array([places[key] for key in theirs])
    back = np.argsort(order)

    def draw() -> Contribution:
        data = offer.draw()
        if isinstance(data, RowTotal):
            return replace(data, levels=_permuted(data.levels, order))
        return _permuted(data, order)

    def restore(estimate: Floats) -> Any:
        own = _permuted(estimate, back)
        return own if offer.restore is None else offer.restore(own)

    return replace(offer, draw=draw, restore=restore, names=tuple(session))


def _permuted(values: NDArray[Any], order: NDArray[Any]) -> NDArray[Any]:
    return values.reshape(-1, order.size)[:, order].reshape(-1)


def _difference(ours: Sequence[str], session: Sequence[str]) -> str:
    known = {name_key(name) for name in session}
    stranger = next((name for name in ours if name_key(name) not in known), None)
    what = (
        "these columns are not" if stranger is None else f"column {quoted(stranger)} is not among"
    )
    return (
        f"{what} the session's, which are {listed(session)}; "
        "choose or rename columns to match, with --columns or --rename"
    )
