"""Between Flower's ArrayRecord and the one vector that cordp averages."""

from collections.abc import Collection, Iterable
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, RecordDict
from numpy.typing import NDArray

from cordp.inputs.flattening import buffer_warning, flatten
from cordp_common.arrays import Floats
from cordp_common.errors import ConfigError, InputError
from cordp_common.transport.schema import layout_difference


class Weights:
    """A copy of the global model.

    Its integer and bool arrays, and those named in `buffers`, stay out of the vector and never
    change. Those named in `withheld` keep their place in it, but their update is always zero.
    """

    def __init__(
        self, record: ArrayRecord, buffers: Collection[str] = (), withheld: Collection[str] = ()
    ) -> None:
        arrays = {name: _values(name, array) for name, array in record.items()}
        marked = set(buffers)
        self._flat = flatten({name: arrays[name] for name in arrays if name not in marked})
        averaged = {spec.name for spec in self._flat.layout}
        self._record = ArrayRecord(dict(record))
        self._buffers = {name: array for name, array in record.items() if name not in averaged}
        self._withheld = {name: arrays[name] for name in withheld if name in averaged}
        self.vector = self._flat.vector

    @property
    def warning(self) -> str | None:
        """A warning, if the vector seems to hold a batch norm's statistics."""
        return buffer_warning(self._flat.layout)

    def update_to(self, trained: ArrayRecord) -> Floats:
        """Trained minus these weights. Raises InputError if that is misshapen or not finite."""
        names = trained.keys() - self._buffers.keys() - self._withheld.keys()
        theirs = flatten({name: _values(name, trained[name]) for name in names} | self._withheld)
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
        moved = {name: Array(array) for name, array in arrays.items()} | self._buffers
        return ArrayRecord({name: moved[name] for name in self._record})

    def towards(self, record: ArrayRecord, part: float) -> ArrayRecord:
        """The model that lies `part` of the way from these weights to `record`."""
        between = ArrayRecord()
        for name, array in record.items():
            start, end = self._record[name].numpy(), array.numpy()
            between[name] = Array(np.asarray(part * end + (1 - part) * start, end.dtype))
        return between

    def restore_buffers(self, record: ArrayRecord) -> ArrayRecord:
        """`record` with these buffers, which a strategy's arithmetic will have made floats."""
        return ArrayRecord({name: self._buffers.get(name, array) for name, array in record.items()})


def matching(names: Iterable[str], patterns: Collection[str]) -> tuple[str, ...]:
    """The names that equal one of the patterns, or match it as a glob."""
    return tuple(n for n in names if any(n == p or fnmatchcase(n, p) for p in patterns))


def marked_buffers(record: ArrayRecord, patterns: Collection[str]) -> tuple[str, ...]:
    """The arrays that `patterns` mark. Raises ConfigError for a pattern that marks none."""
    for pattern in sorted(patterns):
        if not matching(record, [pattern]):
            raise ConfigError(f"buffers has {pattern!r}, which matches no array of the model")
    return matching(record, patterns)


def model_in(content: RecordDict, subject: str) -> ArrayRecord:
    """The one ArrayRecord of a message."""
    records = list(content.array_records.values())
    if len(records) != 1:
        raise InputError(f"{subject} must have one ArrayRecord, not {len(records)}")
    return records[0]


def _values(name: str, array: Array) -> NDArray[Any]:
    # NumPy would also open an archive, and raises many kinds of error for a damaged header.
    if array.data.startswith(np.lib.format.MAGIC_PREFIX):
        with suppress(Exception):
            return array.numpy()
    raise InputError(f"array {name!r} is not a serialised NumPy array")


def buffer_patterns(given: object) -> frozenset[str]:
    return parse_names(
        given, "buffers must be the names of arrays, or patterns such as '*.running_*'"
    )


def parse_names(given: object, rule: str) -> frozenset[str]:
    """Names from a collection, or from text with commas, which is all a node config can hold."""
    names = given.split(",") if isinstance(given, str) else given
    if isinstance(names, Iterable):
        names = list(names)
        if all(isinstance(name, str) for name in names):
            return frozenset(name.strip() for name in names) - {""}
    raise ConfigError(f"{rule}, not {given!r}")
