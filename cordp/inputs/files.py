"""A table of numbers, and the vector that it makes without bounds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from cordp.inputs.names import check_names, quoted
from cordp.inputs.request import ReadOptions, Request
from cordp_common.arrays import Floats
from cordp_common.errors import InputError

_LISTED_COLUMNS = 20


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
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    header: tuple[str, ...] | None = None,
    rename: Mapping[str, str] | None = None,
    date_format: str | None = None,
    lenient: bool = False,
    may_be_empty: bool = False,
) -> Table:
    """The numbers in a file or a data frame, as `read_columns` reads them.

    `columns` are matched by name, and come back in the order and spelling asked for. Whatever
    cannot be read for sure is an InputError that names the file, the place and the fix.
    """
    from cordp.inputs.reading import read

    if columns is not None:
        check_names(columns)
    options = ReadOptions(
        encoding=encoding, decimal=decimal, sheet=sheet, header=header, rename=rename or {}
    )
    request = Request(
        numbers=list(columns or ()), options=options, lenient=lenient, may_be_empty=may_be_empty
    )
    found = read(source, request)
    if not found.columns.rows and request.needs_rows:
        raise InputError("there is no data")
    warnings = [*found.columns.warnings, *_missing_warnings(found.matrix, found.names)]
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
