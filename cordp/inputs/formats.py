"""Tell a file's format from its content, and hand it to that format's reader."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path, PurePath
from typing import Any, BinaryIO

import pyarrow as pa

from cordp.inputs import stored
from cordp.inputs.conversion import gather
from cordp.inputs.dates import format_warnings
from cordp.inputs.frame_types import warn_of_types
from cordp.inputs.frames import is_frame, read_frame
from cordp.inputs.gathered import Columns
from cordp.inputs.json_tables import read_json
from cordp.inputs.names import quoted
from cordp.inputs.request import Request, Source
from cordp.inputs.text import looks_binary, read_blocks, read_delimited
from cordp.inputs.workbook import read_workbook
from cordp_common.errors import InputError, printable

_START_BYTES = 1 << 12
_SMALL_BYTES = 1 << 20
_SIGNATURES = {
    "npy": rb"\x93NUMPY",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "parquet": rb"PAR1[\x00-\x08\x15-\x19]",
    "feather": rb"ARROW1\0\0",
    "dta": rb"<stata_dta>|[\x66-\x73][\0-\2]\x01",
    "sav": rb"\$FL[23]",
    "por": rb"(?s).{40}ASCII SPSS PORT FILE",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf",
    "xport": rb"HEADER RECORD\*{7}LIB",
}
_COMPRESSED: dict[bytes, Callable[[BinaryIO], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda stream: pa.CompressedInputStream(
        io.BytesIO(stream.read()), "zstd"
    ),
}
_R = "in R's own format (.rda, .RData or .rds); export the table with write.csv, or as Parquet"
_UNSUPPORTED = {
    rb"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook; save it as plain xlsx or CSV",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive; unpack it first",
    rb"(?s).{99}\0.{157}ustar[\0 ]": "a tar archive; unpack it first",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html)\b": "XML or HTML; save the table as CSV",
    rb"%PDF": "a PDF; save the table as CSV",
    rb"SQLite format 3\0": "an SQLite database; export the table as CSV",
    rb"\x89HDF": "in HDF5 format; export the table as CSV or Parquet",
    rb"RD[ABX]\d\n|[BX]\n[\0-\3]\0\0|A\n[23]\n\d{6}\n": _R,
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file; export the table as XPORT or CSV",
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded; save it as CSV or .npy",
}
_BINARY = "binary, and in no format that cordp reads; save the table as CSV, xlsx or Parquet"
_BINARY_SUFFIXES = (".npy", ".npz", ".xlsx", ".parquet", ".dta", ".sav", ".sas7bdat", ".xpt")


def read(data: object, request: Request) -> Columns:
    """The columns of a file or a frame. An error names the file and the sheet."""
    for warning in format_warnings(request.options.date_format):
        request.warn(warning)
    if not isinstance(data, str | os.PathLike):
        source = read_frame(data, request)
        columns = _gathered(source, request)
        if is_frame(data):
            warn_of_types(source, columns, request)
        return columns
    with _within(str(data)), opened(Path(data)) as file:
        stream, suffix = _unpacked(file, Path(data))
        start = _start(stream)
        kind = _kind(stream, start, suffix)
        if request.options.sheet is not None and kind != "xlsx":
            raise InputError("the file is not a workbook, so --sheet does not apply")
        try:
            return _gathered(_source(stream, kind, suffix, request), request)
        except InputError:
            if kind == "text" and looks_binary(start):
                raise InputError(f"the file is {_BINARY}") from None
            raise


def _gathered(source: Source, request: Request) -> Columns:
    with _within(source.sheet and f"sheet {quoted(source.sheet)}"):
        columns = gather(source, request)
        if not columns.rows and request.needs_rows:
            raise InputError("there is no data")
        return columns


@contextmanager
def _within(where: str | None) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(printable(f"{where}: {error}" if where else str(error))) from None


@contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    if "\0" in str(path):
        raise InputError("the file name is not valid")
    try:
        with path.open("rb") as stream:
            yield stream if stream.seekable() else io.BytesIO(stream.read())
    except OSError as error:
        raise InputError(f"the file cannot be read ({error.strerror})") from None
    except MemoryError:
        raise InputError("the table is too large for this machine's memory") from None


def _start(stream: BinaryIO) -> bytes:
    stream.seek(0)
    start = stream.read(_START_BYTES)
    stream.seek(0)
    return start


def _unpacked(stream: BinaryIO, path: PurePath) -> tuple[BinaryIO, str]:
    """What a compressed file holds, or else the file itself; and the suffix of its name."""
    start, limit = _start(stream), stored.expansion_limit(stream)
    unpack = next((it for mark, it in _COMPRESSED.items() if re.match(mark, start)), None)
    content, name = io.BytesIO(), PurePath(path.stem)
    try:
        stream.seek(0)
        if unpack:
            packed = unpack(stream)
        elif re.match(_SIGNATURES["zip"], start) and (member := _only_table(stream)):
            archive, name = zipfile.ZipFile(stream), PurePath(member)
            packed = archive.open(member)
        else:
            return stream, path.suffix.lower()
        content.write(packed.read(_START_BYTES))
        is_foreign = _foreign(content.getvalue())
        while not is_foreign and content.tell() <= limit and (chunk := packed.read(1 << 20)):
            content.write(chunk)
    except MemoryError:
        raise
    except Exception:  # Each library raises its own kinds.
        raise InputError("the compressed file is damaged, cut short or encrypted") from None
    stored.check_expansion(stream, content.tell(), "unpack it first")
    return content, name.suffix.lower()


def _only_table(stream: BinaryIO) -> str | None:
    """The one file in a zip archive, unless the archive is a format of its own."""
    names = zipfile.ZipFile(stream).namelist()
    names = [name for name in names if not name.endswith("/") and not name.startswith("__MACOSX/")]
    return names[0] if len(names) == 1 and not names[0].endswith(".npy") else None


def _foreign(start: bytes) -> str | None:
    return next((what for mark, what in _UNSUPPORTED.items() if re.match(mark, start)), None)


def _kind(stream: BinaryIO, start: bytes, suffix: str) -> str:
    """The content decides, not the name."""
    if not start:
        raise InputError("the file is empty")
    if what := _foreign(start):
        raise InputError(f"the file is {what}")
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, start):
            return _archive_kind(stream) if kind == "zip" else kind
    if suffix in _BINARY_SUFFIXES:
        raise InputError(f"the file is damaged, or is not in {suffix} format")
    # A small file is tried first, since a few rows may hold many control characters.
    if looks_binary(start) and len(stream.read(_SMALL_BYTES + 1)) > _SMALL_BYTES:
        raise InputError(f"the file is {_BINARY}")
    return "text"


def _archive_kind(stream: BinaryIO) -> str:
    try:
        members = zipfile.ZipFile(stream).namelist()
    except Exception:  # zipfile raises many kinds.
        raise InputError("the workbook or archive is damaged or cut short") from None
    if all(member.endswith(".npy") for member in members):
        return "npz"
    if "[Content_Types].xml" in members:
        return "xlsx"
    raise InputError(
        "the archive is not xlsx, .npz or one zipped file; unpack it, or save the table as CSV"
    )


def _source(stream: BinaryIO, kind: str, suffix: str, request: Request) -> Source:
    readers = {
        "npy": stored.read_npy,
        "npz": stored.read_npz,
        "xlsx": read_workbook,
        "parquet": stored.read_parquet,
        "feather": stored.read_feather,
    }
    stream.seek(0)
    if kind in readers:
        return readers[kind](stream, request)
    if kind != "text":
        return stored.read_statistical(stream, kind, request)
    size = stream.seek(0, io.SEEK_END)
    rest = read_blocks(stream, request.options)
    first = next(rest, b"")
    blocks = chain([first], rest)
    if not _is_json(first, suffix):
        return read_delimited(blocks, size, request)
    text = b"".join(blocks).rstrip(b"\n").decode("utf-8", "surrogateescape")
    return read_json(text, request, by_line=suffix in (".jsonl", ".ndjson"))


def _is_json(start: bytes, suffix: str) -> bool:
    if suffix in (".csv", ".tsv"):
        return False
    return suffix in (".json", ".jsonl", ".ndjson") or start.lstrip().startswith((b"[", b"{"))
