"""Between Flower's ArrayRecord and the one vector that cordp averages."""

from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, RecordDict
from numpy.typing import NDArray

from cordp.inputs.structure import flatten
from cordp_common.arrays import Floats
from cordp_common.errors import InputError
from cordp_common.transport.schema import layout_difference


class Weights:
    """A copy of the global model. Its integer and bool arrays are buffers, which never change."""

    def __init__(self, record: ArrayRecord) -> None:
        self._flat = flatten({name: _values(name, array) for name, array in record.items()})
        averaged = {spec.name for spec in self._flat.layout}
        self._buffers = {name: array for name, array in record.items() if name not in averaged}
        self.vector = self._flat.vector

    def update_to(self, trained: ArrayRecord) -> Floats:
        """Trained minus these weights. Raises InputError if that is misshapen or not finite."""
        names = [name for name in trained if name not in self._buffers]
        theirs = flatten({name: _values(name, trained[name]) for name in names})
        if difference := layout_difference(theirs.layout, self._flat.layout):
            raise InputError(difference)
        with np.errstate(over="ignore"):
            update = theirs.vector - self.vector
        if not np.isfinite(update).all():
            raise InputError("the update is too large for a float")
        return update

    def moved_by(self, update: Floats) -> ArrayRecord:
        """These weights plus `update`, with the same names, order, shapes and types."""
        arrays = self._flat.restore(self.vector + update)
        return ArrayRecord({name: Array(array) for name, array in arrays.items()})

    def restore_buffers(self, record: ArrayRecord) -> ArrayRecord:
        """`record` with these buffers, which a strategy's arithmetic will have made floats."""
        return ArrayRecord({name: self._buffers.get(name, array) for name, array in record.items()})


def model_in(content: RecordDict, subject: str) -> ArrayRecord:
    """The one ArrayRecord of a message."""
    records = list(content.array_records.values())
    if len(records) != 1:
        raise InputError(f"{subject} must have one ArrayRecord, not {len(records)}")
    return records[0]


def _values(name: str, array: Array) -> NDArray[Any]:
    try:
        return array.numpy()
    except (TypeError, ValueError, EOFError):
        raise InputError(f"array {name!r} is not a serialised NumPy array") from None
