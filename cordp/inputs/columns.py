"""The columns of a file or a data frame, as numbers or as labels. None of them prints its data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cordp.inputs.cells import is_missing_text, number_of
from cordp.inputs.gathered import Columns, Labels
from cordp.inputs.names import check_names, quoted
from cordp.inputs.request import LATEST_READING, ReadOptions, Request
from cordp_common.arrays import Floats
from cordp_common.errors import InputError

__all__ = [
    "Columns",
    "Labels",
    "ReadOptions",
    "Table",
    "is_missing_text",
    "number_of",
    "read_columns",
]

_LISTED_COLUMNS = 20


def read_columns(
    source: object,
    *,
    numbers: Sequence[str] = (),
    labels: Sequence[str] = (),
    missing: Mapping[str, Sequence[float | str]] | None = None,
    listed: Mapping[str, Sequence[str]] | None = None,
    spelled: Sequence[str] = (),
    version: int = LATEST_READING,
    options: ReadOptions | None = None,
    lenient: bool = False,
    is_one_person: bool = False,
    announced: bool = False,
    may_be_empty: bool = False,
) -> Columns:
    """The named columns of a file, a pandas, Polars or Arrow table, or a mapping of sequences.

    `missing` gives a number column's own codes for no value. Adding or removing a row never
    changes how the others are read: where it could, the table is refused with an InputError.
    With `lenient`, for data that comes after joining, a cell that cannot be read is missing, and
    a file may have no rows, as it may with `may_be_empty`. If the names were `announced` by the
    server, such a cell is missing too, so that they bear on a refusal only through the header.
    `listed`, `spelled`, `version` and `is_one_person` are a study's, as `Request` describes them.
    """
    from cordp.inputs.formats import read

    numbers, labels = list(dict.fromkeys(numbers)), list(dict.fromkeys(labels))
    check_names(numbers or labels)
    request = Request(
        numbers=numbers,
        labels=labels,
        missing=missing or {},
        listed=listed or {},
        spelled=spelled,
        version=version,
        options=options or ReadOptions(),
        lenient=lenient,
        is_one_person=is_one_person,
        announced=announced,
        may_be_empty=may_be_empty,
    )
    return read(source, request)


@dataclass(frozen=True)
class Table:
    """Rows x columns of numbers, NaN where missing, and the columns' names if they have any."""

    values: Floats = field(repr=False)
    names: tuple[str, ...] | None
    warnings: Sequence[str] = field(default=(), repr=False)
    """For the data's owner alone."""

    def complete(self) -> Floats:
        """The values, for when each row is a vector by itself and so can have no gap."""
        gaps = np.isnan(self.values)
        if gaps.any():
            row, column = divmod(int(gaps.argmax()), gaps.shape[1])
            raise InputError(
                f"data row {row + 1} has no value in {_column(self.names, column)}, and each row "
                "is one vector; fill in or remove such rows, or use --bounds"
            )
        return self.values


def read_table(
    source: object,
    *,
    columns: Sequence[str] | None = None,
    may_be_empty: bool = False,
    sends_names: bool = False,
    needs_names: bool = True,
    **options: Any,
) -> Table:
    """The numbers in a file or a data frame, as `read_columns` reads them.

    `columns` are matched by name, and come back in the order and spelling asked for. Whatever
    cannot be read for sure is an InputError that names the file, the place and the fix.
    `options` are those of `ReadOptions`.
    """
    from cordp.inputs.formats import read

    if columns is not None:
        check_names(columns)
    request = Request(
        numbers=list(columns or ()),
        options=ReadOptions(**options),
        may_be_empty=may_be_empty,
        sends_names=sends_names,
        needs_names=needs_names,
    )
    found = read(source, request)
    warnings = [*found.warnings, *_missing_warnings(found.matrix, found.names)]
    return Table(found.matrix.T, found.names, warnings)


def client_vector(table: Table, dim: int) -> Floats:
    """What a client without bounds contributes: the mean of its rows, or its one bare column.

    A mean skips missing values. With no public range, nothing can stand in for a whole column.
    """
    rows, width = table.values.shape
    is_bare = table.names is None and (rows, width) == (dim, 1)
    if width != dim and not is_bare:
        raise InputError(
            f"the input is {rows} x {width} (rows x columns), but the session's dimension is {dim}"
        )
    vector = mean_row(table.values.T if is_bare else table.values)
    if (gaps := np.isnan(vector)).any():
        index = int(gaps.argmax())
        where = f"data row {index + 1}" if is_bare else _column(table.names, index)
        raise InputError(f"{where} has no value, and a vector cannot have a gap; give it one")
    return vector


def mean_row(values: Floats) -> Floats:
    """Each column's mean over the values that it has, or NaN if it has none."""
    if len(values) == 1:
        return np.ascontiguousarray(values[0])
    present = ~np.isnan(values)
    counts = present.sum(axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        mean: Floats = values.sum(axis=0, where=present) / counts
    overflowed = ~np.isfinite(mean) & (counts > 0)
    if overflowed.any():
        large = values[:, overflowed]
        peak = np.nanmax(np.abs(large), axis=0)
        mean[overflowed] = np.nanmean(large / peak, axis=0) * peak
    return mean


def _missing_warnings(matrix: Floats, names: Sequence[str] | None) -> list[str]:
    gaps = np.isnan(matrix)
    columns = np.flatnonzero(gaps.any(axis=1)).tolist()
    if len(columns) > _LISTED_COLUMNS:
        return [f"{gaps.sum():,} values in {len(columns):,} columns are missing"]
    return [f"{gaps[at].sum():,} value(s) of {_column(names, at)} are missing" for at in columns]


def _column(names: Sequence[str] | None, index: int) -> str:
    return f"column {quoted(names[index]) if names else index + 1}"
