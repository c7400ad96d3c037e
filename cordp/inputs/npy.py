"""Read a table from NumPy's .npy and .npz files. Pickles are never loaded."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from cordp.inputs.archives import check_expansion
from cordp.inputs.cells import Notation
from cordp.inputs.frames import read_frame
from cordp.inputs.names import quoted
from cordp.inputs.request import Block, Request, Source
from cordp_common.errors import InputError


def read_npy(stream: BinaryIO, request: Request) -> Source:
    with _parsing():
        array = npy_format.read_array(stream, allow_pickle=False)
    if stream.read(1):
        raise InputError("more data follows the first array; save one array a file")
    return _read_array(array, request)


def read_npz(stream: BinaryIO, request: Request) -> Source:
    """One array is the table, and several are its columns. Only those asked for are unpacked."""
    archive = zipfile.ZipFile(stream)
    names = [member.removesuffix(".npy") for member in archive.namelist()]
    if len(names) == 1:
        array = _load(stream, archive, names)[names[0]]
        is_column = request.wanted and names != ["arr_0"] and request.options.header is None
        if array.dtype.names or not is_column:
            return _read_array(array, request)
        return read_frame({names[0]: array}, request)
    choice = request.choose_named(names)
    arrays = _load(stream, archive, [names[at] for at in (*choice.numbers, *choice.labels)])
    for name, array in arrays.items():
        if array.ndim > 1:
            raise InputError(
                f"array {quoted(name)} has shape {array.shape}; save one array, "
                "or one 1-D array a column, all of one length"
            )
    return read_frame({name: arrays.get(name) for name in names}, request)


def _load(stream: BinaryIO, archive: zipfile.ZipFile, names: list[str]) -> dict[str, NDArray[Any]]:
    with _parsing():
        size = sum(_loaded_bytes(archive, f"{name}.npy") for name in set(names))
    check_expansion(stream, size, "choose columns with --columns, or save it with numpy.savez")
    with _parsing():
        return {
            name: npy_format.read_array(archive.open(f"{name}.npy"), allow_pickle=False)
            for name in names
        }


def _loaded_bytes(archive: zipfile.ZipFile, member: str) -> int:
    """What the array will take once it is float64, going by its header."""
    with archive.open(member) as stream:
        if npy_format.read_magic(stream) == (1, 0):
            shape, _, dtype = npy_format.read_array_header_1_0(stream)
        else:
            shape, _, dtype = npy_format.read_array_header_2_0(stream)
    return math.prod(shape) * max(dtype.itemsize, 8)


@contextmanager
def _parsing() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # NumPy passes on whatever its zip and header parsers raise
        if "allow_pickle" in str(error):
            raise InputError(
                "the file holds pickled objects, which are never loaded; save numeric arrays"
            ) from None
        raise InputError("the NumPy file is damaged, cut short or too large") from None


def _read_array(array: NDArray[Any], request: Request) -> Source:
    if array.dtype.names:
        return read_frame(array, request)
    if array.dtype.kind not in "biuf":
        raise InputError(f"the array holds {array.dtype.name} values, not real numbers")
    if array.ndim > 2:
        raise InputError(f"the array has shape {array.shape}; reshape it to rows x columns")
    if not array.size and request.needs_rows:
        raise InputError("the array is empty")
    is_column = array.ndim == 1 and len(request.options.header or ()) == 1
    columns = array[np.newaxis] if is_column else np.atleast_2d(array).T
    choice = request.choose_unnamed(len(columns))
    numbers = columns if choice.names is None else columns[list(choice.numbers)]
    rows = range(1, columns.shape[1] + 1)
    block = Block(rows, [numbers.reshape(-1)], [columns[at] for at in choice.labels])
    return Source(choice, [block], Notation())
