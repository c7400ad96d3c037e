"""Tell a file's format from its content, and hand it to that format's reader."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import BinaryIO

from cordp.inputs.delimited import read_delimited
from cordp.inputs.records import read_json
from cordp.inputs.request import Request, Source
from cordp.inputs.stored import read_feather, read_npy, read_npz, read_parquet, read_statistical
from cordp.inputs.text import looks_binary, read_blocks
from cordp.inputs.workbook import read_workbook
from cordp_common.errors import InputError

_START_BYTES = 1 << 12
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
_UNSUPPORTED = {
    rb"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook; save it as plain xlsx or CSV",
    rb"\x1f\x8b": "compressed with gzip; unpack it first",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": "compressed; unpack it first",
    rb"%PDF": "a PDF; save the table as CSV",
    rb"SQLite format 3\0": "an SQLite database; export the table as CSV",
    rb"\x89HDF": "in HDF5 format; export the table as CSV or Parquet",
    rb"RD[AX]\d\n|X\n\0\0\0": "in R's own format; export the table as CSV or Parquet",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file; export the table as XPORT or CSV",
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded; save it as CSV or .npy",
}
_BINARY = "binary, and in no format that cordp reads; save the table as CSV, xlsx or Parquet"
_BINARY_SUFFIXES = (".npy", ".npz", ".xlsx", ".parquet", ".dta", ".sav", ".sas7bdat", ".xpt")


@contextmanager
def open_table(path: Path, request: Request) -> Iterator[Source]:
    with opened(path) as stream:
        start = stream.read(_START_BYTES)
        kind = _kind(stream, start, path.suffix.lower())
        if request.options.sheet is not None and kind != "xlsx":
            raise InputError("the file is not a workbook, so --sheet does not apply")
        stream.seek(0)
        try:
            yield _source(stream, kind, path.suffix.lower(), request)
        except InputError:
            if kind == "text" and looks_binary(start):
                raise InputError(f"the file is {_BINARY}") from None
            raise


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


def _kind(stream: BinaryIO, start: bytes, suffix: str) -> str:
    """The content decides, not the name."""
    if not start:
        raise InputError("the file is empty")
    for signature, what in _UNSUPPORTED.items():
        if re.match(signature, start):
            raise InputError(f"the file is {what}")
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, start):
            return _archive_kind(stream) if kind == "zip" else kind
    if suffix in _BINARY_SUFFIXES:
        raise InputError(f"the file is damaged, or is not in {suffix} format")
    return "text"


def _archive_kind(stream: BinaryIO) -> str:
    try:
        with zipfile.ZipFile(stream) as archive:
            members = archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        raise InputError("the file is damaged or cut short") from None
    if all(member.endswith(".npy") for member in members):
        return "npz"
    if "[Content_Types].xml" in members:
        return "xlsx"
    raise InputError("the archive is neither xlsx nor .npz; save the table as one of them, or CSV")


def _source(stream: BinaryIO, kind: str, suffix: str, request: Request) -> Source:
    readers = {
        "npy": read_npy,
        "npz": read_npz,
        "xlsx": read_workbook,
        "parquet": read_parquet,
        "feather": read_feather,
    }
    if kind in readers:
        return readers[kind](stream, request)
    if kind != "text":
        return read_statistical(stream, kind, request)
    size = stream.seek(0, io.SEEK_END)
    rest = read_blocks(stream, request)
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
