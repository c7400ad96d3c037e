"""Read a table of numbers from a file, in whichever format it has."""

import io
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cordp.inputs.delimited import split_rows
from cordp.inputs.grid import Parsed, read_grid
from cordp.inputs.names import check_names, quoted
from cordp.inputs.npy import read_numpy
from cordp.inputs.records import read_json
from cordp.inputs.text import decode
from cordp.inputs.workbook import read_workbook
from cordp_common.arrays import Floats
from cordp_common.errors import ConfigError, InputError, printable

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook; save it as plain xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"PAR1": "in Parquet format; save it as CSV or .npy",
    b"%PDF": "a PDF; save the table as CSV",
    **{
        bytes([0x80, protocol]): "a pickle, which is never loaded; save it as CSV or .npy"
        for protocol in range(2, 6)
    },
}


@dataclass(frozen=True)
class Table:
    """Rows x columns of finite numbers, and the columns' names if the file has a header."""

    values: Floats = field(repr=False)
    names: tuple[str, ...] | None


def read_table(
    path: Path,
    *,
    columns: Sequence[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Table:
    """The numbers in a CSV, TSV, xlsx, JSON, .npy or .npz file.

    `columns` are matched by name, and come back in the order and spelling asked for. Whatever
    cannot be read for sure is an InputError that names the file, the place and the fix.
    """
    if columns is not None:
        check_names(columns)
    if decimal not in (None, ".", ","):
        raise ConfigError(f"the decimal mark must be '.' or ',', not {quoted(str(decimal))}")
    try:
        data = read_bytes(path)
        return Table(*_parse(data, path.suffix.lower(), columns, encoding, decimal, sheet))
    except InputError as error:
        raise InputError(printable(f"{path}: {error}")) from None


def client_vector(table: Table, dim: int) -> Floats:
    """What a client without bounds contributes: the mean of its rows, or its one bare column."""
    rows, width = table.values.shape
    if table.names is None and (rows, width) == (dim, 1):
        return table.values[:, 0]
    if width != dim:
        raise InputError(
            f"the input is {rows} x {width} (rows x columns), but the session's dimension is {dim}"
        )
    return _mean_row(table.values)


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"the file cannot be read ({error.strerror})") from None
    except ValueError:
        raise InputError("the file name is not valid") from None


def _mean_row(values: Floats) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        mean: Floats = values.mean(axis=0)
    overflowed = ~np.isfinite(mean)
    if overflowed.any():
        large = values[:, overflowed]
        peak = np.abs(large).max(axis=0)
        mean[overflowed] = (large / peak).mean(axis=0) * peak
    return mean


def _parse(
    data: bytes,
    suffix: str,
    columns: Sequence[str] | None,
    encoding: str | None,
    decimal: str | None,
    sheet: str | None,
) -> Parsed:
    kind = _binary_kind(data, suffix)
    if kind == "workbook":
        return read_workbook(data, columns, decimal, sheet)
    if sheet is not None:
        raise InputError("the file is not a workbook, so --sheet does not apply")
    if kind == "numpy":
        return read_numpy(data, columns)
    text = decode(data, encoding, columns or ())
    if _is_json(text, suffix):
        return read_json(text, columns, decimal)
    return read_grid(split_rows(text, decimal), columns)


def _binary_kind(data: bytes, suffix: str) -> str | None:
    """Either "numpy" or "workbook", or None for text. The content decides, not the name."""
    if not data:
        raise InputError("the file is empty")
    for magic, what in _UNSUPPORTED.items():
        if data.startswith(magic):
            raise InputError(f"the file is {what}")
    if data.startswith(b"\x93NUMPY"):
        return "numpy"
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _archive_kind(data)
    if suffix in (".npy", ".npz", ".xlsx"):
        raise InputError(f"the file is damaged, or is not in {suffix} format")
    return None


def _archive_kind(data: bytes) -> str:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise InputError("the file is damaged or cut short") from None
    if all(member.endswith(".npy") for member in members):
        return "numpy"
    if "[Content_Types].xml" in members:
        return "workbook"
    raise InputError("the archive is neither xlsx nor .npz; save the table as one of them, or CSV")


def _is_json(text: str, suffix: str) -> bool:
    if suffix in (".csv", ".tsv"):
        return False
    return suffix in (".json", ".jsonl", ".ndjson") or text.lstrip().startswith(("[", "{"))
