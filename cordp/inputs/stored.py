"""Read the formats that store typed columns: Parquet, Feather, Stata, SPSS, SAS and NumPy."""

import io
import math
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from cordp.inputs import arrow
from cordp.inputs.cells import Notation, label_text
from cordp.inputs.frames import read_frame
from cordp.inputs.names import quoted
from cordp.inputs.request import Block, Choice, Request, Source
from cordp_common.errors import InputError

_ALWAYS_ALLOWED_BYTES = 256 << 20
_LARGEST_RATIO = 100


def check_expansion(stream: BinaryIO, unpacked_bytes: int, fix: str) -> None:
    """Refuse, before unpacking anything, a small file that would fill the memory."""
    limit = max(_ALWAYS_ALLOWED_BYTES, _LARGEST_RATIO * stream.seek(0, io.SEEK_END))
    if unpacked_bytes > limit:
        raise InputError(
            f"the file would expand to {unpacked_bytes >> 20:,} MiB, beyond the limit of "
            f"{_ALWAYS_ALLOWED_BYTES >> 20} MiB or {_LARGEST_RATIO} times its size; {fix}"
        )


_BATCH_ROWS = 1 << 16
_PACKAGES = {"dta": "Stata", "sav": "SPSS", "por": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}


def read_parquet(stream: BinaryIO, request: Request) -> Source:
    import pyarrow.parquet

    with _parsing("Parquet"):
        file = pyarrow.parquet.ParquetFile(stream)
        names = file.schema_arrow.names
    choice = _choose(names, request)
    chosen = [names[at] for at in dict.fromkeys((*choice.numbers, *choice.labels))]
    batches = file.iter_batches(_BATCH_ROWS, columns=chosen, use_threads=False)
    return _batched("Parquet", batches, names, choice, request)


def read_feather(stream: BinaryIO, request: Request) -> Source:
    with _parsing("Feather"):
        file = pa.ipc.open_file(stream)
        names = file.schema.names
    batches = map(file.get_batch, range(file.num_record_batches))
    return _batched("Feather", batches, names, _choose(names, request), request)


def read_statistical(stream: BinaryIO, kind: str, request: Request) -> Source:
    """Values that the file declares missing are missing. Labels are the codes' value labels."""
    names = _load(stream, kind, request, metadataonly=True)[1].column_names
    choice = request.choose_named(names)
    chosen = [names[at] for at in dict.fromkeys((*choice.numbers, *choice.labels))]
    columns, described = _load(stream, kind, request, usecols=chosen)
    value_labels = {
        at: {
            str(label_text(code)): label
            for code, label in described.variable_value_labels.get(names[at], {}).items()
            if label.strip()
        }
        for at in choice.labels
    }
    source = read_frame({name: columns.get(name) for name in names}, request)
    return replace(source, value_labels=value_labels)


def _load(stream: BinaryIO, kind: str, request: Request, **options: Any) -> tuple[Any, Any]:
    try:
        import pyreadstat
    except ImportError:
        raise InputError(
            f"the file is in {_PACKAGES[kind]} format, which needs cordp's extra 'stats'; "
            "run: pip install pyreadstat"
        ) from None
    if request.options.encoding and kind != "por":
        options["encoding"] = request.options.encoding
    stream.seek(0)
    with _parsing(_PACKAGES[kind], ", or needs another --encoding"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data, described = getattr(pyreadstat, f"read_{kind}")(
            stream, output_format="dict", **options
        )
    return data, described


def _choose(names: list[str], request: Request) -> Choice:
    """pandas stores its row labels as a column, which is no part of the data."""
    data = [at for at, name in enumerate(names) if not name.startswith("__index_level_")]
    request.choose_named([names[at] for at in data])
    return request.choose(names, data)


def _batched(
    kind: str, batches: Iterable[pa.RecordBatch], names: list[str], choice: Choice, request: Request
) -> Source:
    def blocks() -> Iterator[Block]:
        row = 1
        with _parsing(kind):
            for batch in batches:
                chosen = {at: batch[names[at]] for at in (*choice.numbers, *choice.labels)}
                for column in chosen.values():
                    column.validate(full=True)
                columns = {at: arrow.whole(column) for at, column in chosen.items()}
                yield Block.of_columns(range(row, row := row + len(batch)), columns, choice)

    return Source(choice, blocks(), Notation(request.options.decimal, point_is_decimal=True))


@contextmanager
def _parsing(kind: str, other_cause: str = "") -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception:  # The libraries raise many kinds, and their messages may quote data.
        raise InputError(f"the {kind} file is damaged or cut short{other_cause}") from None


def read_npy(stream: BinaryIO, request: Request) -> Source:
    with _parsing_numpy():
        array = npy_format.read_array(stream, allow_pickle=False)
    if stream.read(1):
        raise InputError("more data follows the first array; save one array a file")
    return _read_array(array, request)


def read_npz(stream: BinaryIO, request: Request) -> Source:
    """One array is the table, and several are its columns. Only those asked for are unpacked."""
    archive = zipfile.ZipFile(stream)
    names = [member.removesuffix(".npy") for member in archive.namelist()]
    if len(names) == 1:
        array = _load_arrays(stream, archive, names)[names[0]]
        is_column = request.wanted and names != ["arr_0"] and request.options.header is None
        if array.dtype.names or not is_column:
            return _read_array(array, request)
        return read_frame({names[0]: array}, request)
    choice = request.choose_named(names)
    arrays = _load_arrays(stream, archive, [names[at] for at in (*choice.numbers, *choice.labels)])
    for name, array in arrays.items():
        if array.ndim > 1:
            raise InputError(
                f"array {quoted(name)} has shape {array.shape}; save one array, "
                "or one 1-D array a column, all of one length"
            )
    return read_frame({name: arrays.get(name) for name in names}, request)


def _load_arrays(
    stream: BinaryIO, archive: zipfile.ZipFile, names: list[str]
) -> dict[str, NDArray[Any]]:
    with _parsing_numpy():
        size = sum(_loaded_bytes(archive, f"{name}.npy") for name in set(names))
    check_expansion(stream, size, "choose columns with --columns, or save it with numpy.savez")
    with _parsing_numpy():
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
def _parsing_numpy() -> Iterator[None]:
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
