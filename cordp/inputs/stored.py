"""Read the formats that store typed columns: Parquet, Feather, Stata, SPSS, SAS and NumPy."""

import codecs
import io
import math
import re
import warnings
import zipfile
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from cordp.inputs import arrow
from cordp.inputs.cells import FAR_DATE, Notation, is_blank, label_text
from cordp.inputs.dates import Count, displayed_as
from cordp.inputs.frames import read_frame
from cordp.inputs.names import decoded, listed, name_key, quoted
from cordp.inputs.request import Block, Choice, Request, Source, typed_source
from cordp_common.errors import ConfigError, InputError

_ALWAYS_ALLOWED_BYTES = 256 << 20
_LARGEST_RATIO = 100
_BATCH_ROWS = 1 << 16
_PACKAGES = {"dta": "Stata", "sav": "SPSS", "por": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}
_XPORT_MEMBER = re.compile(
    rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}.{120}(.{32})", re.DOTALL
)


def expansion_limit(stream: BinaryIO) -> int:
    """The most bytes that a compressed file may hold."""
    return max(_ALWAYS_ALLOWED_BYTES, _LARGEST_RATIO * stream.seek(0, io.SEEK_END))


def check_expansion(stream: BinaryIO, unpacked_bytes: int, fix: str) -> None:
    """Refuse a small file that would fill the memory."""
    if unpacked_bytes > expansion_limit(stream):
        raise InputError(
            f"the file would expand to at least {unpacked_bytes >> 20:,} MiB, beyond the limit of "
            f"{_ALWAYS_ALLOWED_BYTES >> 20} MiB or {_LARGEST_RATIO} times its size; {fix}"
        )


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
    """Values that the file declares missing are missing. A labelled value is its code."""
    decode = _decoder(stream, kind, request)
    if kind == "xport":
        _check_one_table(stream)
    described = _load(stream, kind, metadataonly=True)[1]
    stored = described.column_names
    names = list(map(decode, stored))
    choice = request.choose_named(names)
    chosen = {at: stored[at] for at in (*choice.numbers, *choice.labels)}
    # At the end of such a file a blank row cannot be told from padding, so it counts nowhere.
    is_padded = kind == "xport" and set(described.readstat_variable_types.values()) == {"string"}
    needed = stored if is_padded else list(chosen.values())
    data, described = _load(stream, kind, usecols=needed, disable_datetime_conversion=True)
    rows: Sequence[int] = range(1, len(data[needed[0]]) + 1)
    if is_padded:
        rows = [row for row in rows if not all(is_blank(data[name][row - 1]) for name in stored)]
        data = {name: [data[name][row - 1] for row in rows] for name in chosen.values()}
    columns, dated, value_labels = {}, {}, {}
    for at, name in chosen.items():
        stored_as = described.readstat_variable_types[name]
        typed = decode if stored_as == "string" else _single if stored_as == "float" else None
        form = "" if stored_as == "string" else described.original_variable_types[name] or ""
        count, part = displayed_as(_PACKAGES[kind], form) or (None, None)
        read = partial(_date_or_time, count, part) if count and part != "either" else typed
        columns[at] = list(map(read, data[name]) if read else data[name])
        value_labels[at] = {
            str(label_text(typed(code) if typed else code)): decoded(decode(label), choice.page)
            for code, label in described.variable_value_labels.get(name, {}).items()
            if label.strip()
        }
        if count and part == "either" and at in choice.labels:
            taken = {*map(name_key, value_labels[at].values())} if request.version < 3 else ()
            dated[at], numbers = _as_dates(columns[at], count, value_labels[at], taken)
            if request.version < 3:  # where such a cell is a number too
                value_labels[at] |= numbers
    labels = [dated.get(at, columns[at]) for at in choice.labels]
    block = Block(rows, [columns[at] for at in choice.numbers], labels)
    return replace(typed_source(choice, [block], request), value_labels=value_labels)


def _single(cell: object) -> object:
    """pyreadstat widens a float32, which loses the decimal that it stands for."""
    return np.float32(cell) if isinstance(cell, float) else cell


def _decoder(stream: BinaryIO, kind: str, request: Request) -> Callable[[Any], Any]:
    """Decodes a text that was loaded as Latin-1, so that a bad byte harms no other text."""
    encoding = request.options.encoding
    if encoding is None and kind in ("sav", "sas7bdat"):
        with suppress(InputError, LookupError, TypeError):
            declared = _load(stream, kind, metadataonly=True, encoding=None)[1].file_encoding
            encoding = codecs.lookup(declared).name
    try:
        b"x".decode(encoding or "utf-8", "replace")
    except LookupError:
        raise ConfigError(f"there is no text encoding {quoted(encoding or '')}") from None

    def decode(text: Any) -> Any:
        if not isinstance(text, str) or text.isascii() or kind == "por":
            return text
        errors = "surrogateescape" if encoding in (None, "utf-8") else "replace"
        return text.encode("latin-1", "replace").decode(encoding or "utf-8", errors)

    return decode


def _check_one_table(stream: BinaryIO) -> None:
    """pyreadstat would take the second table's description for rows of the first."""
    stream.seek(0)
    found = [it for it in _XPORT_MEMBER.finditer(stream.read()) if it.start() % 80 == 0]
    if len(found) > 1:
        names = [it[2][: 8 if it[1] == b"ER" else 32].decode("latin-1").strip() for it in found]
        raise InputError(
            f"the file holds the tables {listed(names)}; export one to a file of its own"
        )


def _date_or_time(count: Count, part: str | None, value: Any) -> object:
    """One cell. pyreadstat converts a whole column, or none of it if one date is too far off."""
    if value is None or value != value:
        return None
    if (moment := count.moment(value)) is None:
        return FAR_DATE
    return moment.date() if part == "date" else moment.time() if part == "time" else moment


def _as_dates(
    cells: Sequence[Any], count: Count, labelled: Container[str], taken: Container[str]
) -> tuple[list[object], dict[str, str]]:
    """The cells as dates, and the number behind each date.

    A labelled code stays a number. So does one that shares its date with another number, such as
    half a month, since a date's number must not depend on which of the two the file has. So does
    one whose date is `taken` by a value label, which would be dropped in files that have that date.
    """
    dates: dict[object, str] = {}
    numbers: dict[str, str] = {}
    for value in set(cells):
        if not (number := label_text(value)) or number in labelled:
            continue
        if (moment := count.moment(float(value))) and count.is_exact(float(value), moment):
            date = str(label_text(moment))
            if name_key(date) not in taken:
                dates[value], numbers[date] = date, number
    return [dates.get(cell, cell) for cell in cells], numbers


def _load(stream: BinaryIO, kind: str, **options: Any) -> tuple[Any, Any]:
    try:
        import pyreadstat
    except ImportError:
        raise InputError(
            f"the file is in {_PACKAGES[kind]} format, which needs cordp's extra 'stats'; "
            "run: pip install pyreadstat"
        ) from None
    if kind != "por":
        options.setdefault("encoding", "ISO-8859-1")
    stream.seek(0)
    with _parsing(_PACKAGES[kind]), warnings.catch_warnings():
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
                    _validate(column)
                columns = {at: arrow.whole(column) for at, column in chosen.items()}
                yield Block.of_columns(range(row, row := row + len(batch)), columns, choice)

    return typed_source(choice, blocks(), request)


def _validate(column: pa.Array) -> None:
    """Checks that Arrow can safely follow the column's offsets, whatever its cells say."""
    if pa.types.is_dictionary(column.type):
        _validate(column.dictionary)  # Decoding it checks the indexes.
    elif arrow.is_text(column):
        bytes_of = {
            pa.string(): pa.binary(),
            pa.large_string(): pa.large_binary(),
            pa.string_view(): pa.binary_view(),
        }
        column.view(bytes_of.get(column.type, column.type)).validate(full=True)
    else:
        column.validate(full=pa.types.is_nested(column.type))


@contextmanager
def _parsing(kind: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception:  # The libraries raise many kinds, and their messages may quote data.
        raise InputError(f"the {kind} file is damaged or cut short") from None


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
    if request.options.header_line is not None:
        raise InputError("an array has no header, so --header-line does not apply")
    choice = request.choose_unnamed(len(columns))
    # Columns without names are a vector's values, which nobody typed.
    numbers = (
        columns.astype(np.float64, copy=False)
        if choice.names is None
        else columns[list(choice.numbers)]
    )
    rows = range(1, columns.shape[1] + 1)
    block = Block(rows, [numbers.reshape(-1)], [columns[at] for at in choice.labels])
    return Source(choice, [block], Notation())
