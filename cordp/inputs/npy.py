"""Read a table from NumPy's .npy and .npz files. Pickles are never loaded."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cordp.inputs.cells import check_finite
from cordp.inputs.grid import Parsed, no_header
from cordp.inputs.names import positions, quoted
from cordp_common.arrays import Floats
from cordp_common.errors import InputError


def read_numpy(data: bytes, columns: Sequence[str] | None) -> Parsed:
    """One array is the table; several arrays, or the fields of one, are its columns."""
    arrays = _load(data)
    if len(arrays) != 1:
        return _read_columns(arrays, columns)
    [(name, array)] = arrays.items()
    if array.dtype.names:
        return _read_columns({field: array[field] for field in array.dtype.names}, columns)
    if columns is None:
        return _read_matrix(array), None
    if name in ("", "arr_0"):
        raise no_header(columns)
    return _read_columns(arrays, columns)


def _load(data: bytes) -> dict[str, NDArray[Any]]:
    stream = io.BytesIO(data)
    try:
        loaded = np.load(stream, allow_pickle=False)
        if not isinstance(loaded, np.ndarray):
            with loaded:
                return {name: np.asarray(loaded[name]) for name in loaded.files}
    except Exception as error:  # NumPy passes on whatever its zip and header parsers raise
        if "allow_pickle" in str(error):
            raise InputError(
                "the file holds pickled objects, which are never loaded; save numeric arrays"
            ) from None
        raise InputError("the NumPy file is damaged, cut short or too large") from None
    if stream.read(1):
        raise InputError("more data follows the first array; save one array a file")
    return {"": loaded}


def _floats(array: NDArray[Any], subject: str) -> Floats:
    if array.dtype.kind not in "biuf":
        raise InputError(f"{subject} holds {array.dtype.name} values, not real numbers")
    if not array.size:
        raise InputError(f"{subject} is empty")
    with np.errstate(over="ignore"):
        return array.astype(np.float64, copy=False)


def _read_matrix(array: NDArray[Any]) -> Floats:
    if array.ndim > 2:
        raise InputError(f"the array has shape {array.shape}; reshape it to rows x columns")
    values = np.atleast_2d(_floats(array, "the array"))
    width = values.shape[1]
    check_finite(values, lambda index: f"row {index // width + 1}, column {index % width + 1}")
    return values


def _read_columns(arrays: Mapping[str, NDArray[Any]], columns: Sequence[str] | None) -> Parsed:
    keys = list(arrays)
    if not keys:
        raise InputError("there is no data")
    if columns is not None:
        keys = [keys[index] for index in positions(keys, columns)]
    for key in keys:
        if arrays[key].ndim > 1 or arrays[key].size != arrays[keys[0]].size:
            raise InputError(
                f"array {quoted(key)} has shape {arrays[key].shape}; save one array, "
                "or one 1-D array a column, all of one length"
            )
    values = np.column_stack([_floats(arrays[key], f"array {quoted(key)}") for key in keys])
    width = len(keys)
    check_finite(values, lambda at: f"row {at // width + 1}, column {quoted(keys[at % width])}")
    return values, tuple(columns or keys)
