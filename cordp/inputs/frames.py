"""Read the columns of a pandas, Polars or Arrow table, or of a mapping of sequences."""

from array import ArrayType
from collections.abc import Callable, Mapping, Sequence, Sized
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cordp.inputs.flattening import as_array
from cordp.inputs.names import listed, loose_key, quoted
from cordp.inputs.request import Block, Cells, Request, Source, typed_source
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


def is_series(data: object) -> bool:
    """Whether `data` is one column of pandas, Polars or Arrow."""
    return bool(_origin(data)[0]) and not is_frame(data)


def is_table(data: object) -> bool:
    """Whether `data` is any library's frame, or a mapping whose sequences are equal columns."""
    if not isinstance(data, Mapping):
        return is_frame(data) or hasattr(type(data), "columns")
    sequences = [value for value in data.values() if _is_nested(value)]
    return all(map(_is_flat, sequences)) and len(set(map(len, sequences))) == 1


def _is_nested(value: Any) -> bool:
    if _is_tensor(value):
        return bool(value.shape)
    return isinstance(value, Sized) and not isinstance(value, str | bytes)


def _is_flat(sequence: Any) -> bool:
    """One odd cell does not make a column anything else."""
    if _is_tensor(sequence):
        return len(sequence.shape) == 1
    if isinstance(sequence, Mapping):
        return False
    return not len(sequence) or not all(map(_is_nested, sequence))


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
    return typed_source(choice, [block], request)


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
    if isinstance(column, ArrayType) and column.typecode == "f":
        return np.array(column, np.float32)
    if isinstance(column, Sequence) and not isinstance(column, str | bytes):
        return _with_scalars(column)
    if _is_tensor(column):
        return _from_numpy(as_array(column, subject), subject)
    if isinstance(column, Mapping | set) or hasattr(column, "__next__"):
        raise InputError(f"{subject} is a {kind}; give a value or a sequence of them")
    return [column]


def matrix_of(rows: Any) -> Any:
    """A frame, a column or an array of mixed cells as numbers, with NaN for a cell that is none.

    Anything else comes back as it is.
    """
    if type(rows) is np.ndarray and rows.dtype.kind in "biuf":
        return rows
    from cordp.inputs.conversion import parse_each

    if is_frame(rows):
        names, column_at = _columns(rows, Request())
        columns = [parse_each(as_cells(column_at(at), "a column")) for at in range(len(names))]
        return np.column_stack(columns) if columns else np.empty((0, 0))
    if is_series(rows):
        return parse_each(as_cells(rows, "the rows"))
    if isinstance(rows, np.ndarray) and (np.ma.isMaskedArray(rows) or rows.dtype.kind in "OUS"):
        return parse_each(_from_numpy(rows.reshape(-1), "the rows")).reshape(rows.shape)
    return rows


def is_list_of_rows(rows: Any) -> bool:
    """Whether nothing but the rows themselves shows how wide they are."""
    is_objects = isinstance(rows, np.ndarray) and rows.ndim == 1 and rows.dtype.kind == "O"
    return is_objects or isinstance(rows, list | tuple)


def rows_of_width(rows: Sequence[Any], width: int) -> NDArray[Any]:
    """Those of the rows that have this many cells, as numbers. Each is judged by itself."""
    if all(type(row) is np.ndarray and row.dtype.kind in "biuf" for row in rows):
        fitting = [row for row in rows if np.atleast_1d(row).shape == (width,)]
        return np.vstack(fitting) if fitting else np.empty((0, width))
    from cordp.inputs.conversion import parse_each

    each = (row if type(row) in (list, tuple) else _row_cells(row) for row in rows)
    cells = [cell for row in each if len(row) == width for cell in row]
    return parse_each(_with_scalars(cells)).reshape(-1, width)


def _row_cells(row: Any) -> list[Any]:
    try:
        cells = as_cells(row, "a row")
    except InputError:
        return []
    if isinstance(cells, list | np.ndarray):
        return cells if isinstance(cells, list) else cells.tolist()
    from cordp.inputs import arrow

    return arrow.to_values(cells)


def _with_scalars(cells: Sequence[Any]) -> list[Any]:
    """The cells, with a tensor of one value as that value."""
    if set(map(type, cells)) <= {int, float, str, type(None)}:
        return list(cells)
    return [_scalar(cell) if _is_tensor(cell) and not cell.shape else cell for cell in cells]


def _scalar(tensor: Any) -> Any:
    if np.ma.is_masked(tensor):
        return None
    return np.float32(tensor.item()) if "float32" in str(tensor.dtype) else tensor.item()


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
    absent = set(map(loose_key, request.wanted)) - set(map(loose_key, names))
    names += [str(name) if loose_key(str(name)) in absent else "" for name in frame.index.names]

    def column_at(at: int) -> Any:
        return frame.iloc[:, at] if at < width else frame.index.get_level_values(at - width)

    return names if absent else names[:width], column_at


def _from_pandas(column: Any, subject: str) -> Cells:
    import pyarrow as pa

    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return _from_numpy(column.to_numpy(), subject)
    dtype = column.dtype.categories.dtype if column.dtype.name == "category" else column.dtype
    if dtype.kind in "biuf" or dtype.type is str or hasattr(dtype, "pyarrow_dtype"):
        with suppress(pa.ArrowException, TypeError, UnicodeError):  # as for a sparse column
            return _from_arrow(pa.array(column))
    return list(column.to_numpy() if dtype.kind == "f" else column.astype(object))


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
        gaps = np.ma.getmaskarray(array).tolist()
        cells = array.data if array.dtype.kind == "f" else array.tolist()
        return [None if gap else cell for gap, cell in zip(gaps, cells, strict=True)]
    if array.dtype.kind in "biuf":
        return np.asarray(array)
    return list(array) if array.dtype.kind in "mM" else array.tolist()
