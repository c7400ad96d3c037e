"""Named columns of a file or a data frame, as numbers or as labels."""

from collections.abc import Mapping, Sequence

from cordp.inputs.cells import is_missing_text, number_of
from cordp.inputs.names import check_names
from cordp.inputs.request import ReadOptions, Request
from cordp.inputs.typed import Columns, Labels

__all__ = ["Columns", "Labels", "ReadOptions", "is_missing_text", "number_of", "read_columns"]


def read_columns(
    source: object,
    *,
    numbers: Sequence[str] = (),
    labels: Sequence[str] = (),
    missing: Mapping[str, Sequence[float | str]] | None = None,
    options: ReadOptions | None = None,
    lenient: bool = False,
    may_be_empty: bool = False,
) -> Columns:
    """The named columns of a file, a pandas, Polars or Arrow table, or a mapping of sequences.

    `missing` gives a number column's own codes for no value. Adding or removing a row never
    changes how the others are read: where it could, the table is refused with an InputError.
    With `lenient`, for data that comes after joining, no row is refused either. Then a cell that
    cannot be read is missing, and a file may have no rows, as it may with `may_be_empty`.
    """
    from cordp.inputs.reading import read

    numbers, labels = list(dict.fromkeys(numbers)), list(dict.fromkeys(labels))
    check_names(numbers or labels)
    request = Request(
        numbers=numbers,
        labels=labels,
        missing=missing or {},
        options=options or ReadOptions(),
        lenient=lenient,
        may_be_empty=may_be_empty,
    )
    return read(source, request).columns
