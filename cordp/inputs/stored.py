"""Read the formats that store typed columns: Parquet, Feather, Stata, SPSS and SAS."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, BinaryIO

import pyarrow as pa

from cordp.inputs import arrow
from cordp.inputs.cells import Notation, label_text
from cordp.inputs.frames import read_frame
from cordp.inputs.request import Block, Choice, Request, Source
from cordp_common.errors import InputError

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
