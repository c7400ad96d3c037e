"""Read the columns of a pandas, Polars or Arrow table, or of a mapping of sequences."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from cordp.inputs.cells import Notation
from cordp.inputs.flattening import as_array
from cordp.inputs.names import listed, name_key, quoted
from cordp.inputs.request import Block, Cells, Request, Source
from cordp_common.errors import InputError

_FRAMES = {
    "pandas": ("DataFrame",),
    "polars": ("DataFrame", "LazyFrame"),
    "pyarrow": ("Table", "RecordBatch"),
}
_Getter = Callable[[int], Any]


def is_frame(data: object) -> bool:
    """Whether `data` is a pandas, Polars or Arrow table. None of them is imported to tell."""
    library, kind = _origin(data)
    return kind in _FRAMES.get(library, ())


def read_frame(data: object, request: Request) -> Source:
    names, column_at = _columns(data, request)
    choice = request.choose_named(names)
    columns = {
        at: as_cells(column_at(at), f"column {quoted(names[at])}")
        for at in (*choice.numbers, *choice.labels)
    }
    first, *others = columns
    for at in others:
        if len(columns[at]) != len(columns[first]):
            raise InputError(
                f"columns {quoted(names[first])} and {quoted(names[at])} differ in length: "
                f"{len(columns[first])} and {len(columns[at])}"
            )
    block = Block.of_columns(range(1, len(columns[first]) + 1), columns, choice)
    return Source(choice, [block], Notation(request.options.decimal, point_is_decimal=True))


def as_cells(column: Any, subject: str) -> Cells:
    """The column's cells, each of which keeps its own type. A lone value is one row."""
    library, kind = _origin(column)
    if library == "pyarrow" and not kind.endswith("Scalar"):
        return _from_arrow(column)
    if (library, kind) == ("polars", "Series"):
        return _from_polars(column)
    if library == "pandas" and hasattr(column, "dtype"):
        return _from_pandas(column, subject)
    if isinstance(column, np.ndarray):
        return _from_numpy(column, subject)
    if isinstance(column, Sequence) and not isinstance(column, str | bytes):
        return [cell.item() if _is_tensor(cell) and not cell.shape else cell for cell in column]
    if _is_tensor(column):
        return _from_numpy(as_array(column, subject), subject)
    if isinstance(column, Mapping | set) or hasattr(column, "__next__"):
        raise InputError(f"{subject} is a {kind}; give a value or a sequence of them")
    return [column]


def _origin(data: object) -> tuple[str, str]:
    """The library and name of the object's class, or of the library's class that it extends."""
    for kind in type(data).__mro__:
        if (library := kind.__module__.partition(".")[0]) in _FRAMES:
            return library, kind.__name__
    return "", type(data).__name__


def _is_tensor(value: object) -> bool:
    is_array = hasattr(value, "__dlpack__") or hasattr(value, "__array__")
    return is_array and hasattr(value, "shape") and not isinstance(value, np.generic)


def _columns(data: Any, request: Request) -> tuple[list[str], _Getter]:
    library, kind = _origin(data) if is_frame(data) else ("", type(data).__name__)
    if library == "pandas":
        return _pandas_columns(data, request)
    if library == "polars":
        frame = data.collect() if kind == "LazyFrame" else data
        return frame.columns, frame.to_series
    if library == "pyarrow":
        return data.schema.names, data.column
    if isinstance(data, np.ndarray) and data.dtype.names:
        keys = list(data.dtype.names)
    elif hasattr(data, "keys") and hasattr(data, "__getitem__"):
        keys = list(data.keys())
    else:
        raise InputError(
            f"the data must map {listed(request.wanted) or 'names'} to values, "
            f"as a data frame or a dict does; it is a {kind}"
        )
    return list(map(str, keys)), lambda at: data[keys[at]]


def _pandas_columns(frame: Any, request: Request) -> tuple[list[str], _Getter]:
    """A level of the index counts as a column if it is asked for."""
    names, width = list(map(str, frame.columns)), frame.shape[1]
    absent = set(map(name_key, request.wanted)) - set(map(name_key, names))
    names += [str(name) if name_key(str(name)) in absent else "" for name in frame.index.names]

    def column_at(at: int) -> Any:
        return frame.iloc[:, at] if at < width else frame.index.get_level_values(at - width)

    return names if absent else names[:width], column_at


def _from_pandas(column: Any, subject: str) -> Cells:
    import pyarrow as pa

    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return _from_numpy(column.to_numpy(), subject)
    dtype = column.dtype.categories.dtype if column.dtype.name == "category" else column.dtype
    if dtype.kind in "biuf" or dtype.type is str:
        with suppress(pa.ArrowException, TypeError, UnicodeError):  # as for a sparse column
            return _from_arrow(pa.array(column))
    return list(column.astype(object))


def _from_polars(column: Any) -> Cells:
    if str(column.dtype) in ("Object", "Int128", "UInt128"):  # Arrow has no such types.
        return column.to_list()
    return _from_arrow(column.to_arrow())


def _from_arrow(column: Any) -> Cells:
    from cordp.inputs import arrow

    return arrow.whole(column)


def _from_numpy(array: Any, subject: str) -> Cells:
    if array.ndim > 1:
        raise InputError(f"{subject} has shape {array.shape}; give a value or a sequence of them")
    array = array.reshape(-1)
    if np.ma.isMaskedArray(array):
        return array.tolist()
    if array.dtype.kind in "biuf":
        return np.asarray(array)
    return list(array) if array.dtype.kind in "mM" else array.tolist()
