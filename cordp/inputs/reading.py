"""Run a source's cells through the column readers, and say where a fault lies."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cordp.inputs.columns import Columns
from cordp.inputs.conversion import LabelColumn, NumberColumns, refusal
from cordp.inputs.formats import open_table
from cordp.inputs.frames import read_frame
from cordp.inputs.names import quoted
from cordp.inputs.request import Request, Source
from cordp_common.arrays import Floats
from cordp_common.errors import InputError, printable


@dataclass(frozen=True)
class Reading:
    columns: Columns
    matrix: Floats = field(repr=False)
    """Number columns x rows, whether or not they were asked for by name."""
    names: tuple[str, ...] | None


def read(data: object, request: Request) -> Reading:
    if not isinstance(data, str | os.PathLike):
        return gather(read_frame(data, request), request)
    with (
        _within(str(data)),
        open_table(Path(data), request) as source,
        _within(source.sheet and f"sheet {quoted(source.sheet)}"),
    ):
        reading = gather(source, request)
        if not reading.columns.rows and request.needs_rows:
            raise InputError("there is no data")
        return reading


def gather(source: Source, request: Request) -> Reading:
    numbers = NumberColumns(source, request)
    labels = {name: LabelColumn(name, request) for name in request.labels}
    last_row = 0
    for block in filter(lambda block: len(block.rows), source.blocks):
        numbers.add(block)
        for column, cells in zip(labels.values(), block.labels, strict=True):
            column.add(block.rows, cells)
        last_row = block.rows[-1]
    faults = [fault for _, fault in sorted(numbers.faults.items())]
    faults += [column.fault for column in labels.values() if column.fault]
    if faults and not request.lenient:
        raise refusal(faults, source.notation)
    matrix = numbers.finish()
    if source.laid_out and last_row and not request.lenient:
        _check_no_sums(matrix, last_row)
    columns = Columns(
        matrix.shape[1],
        dict(zip(request.numbers, matrix, strict=False)),
        {
            name: column.finish(source.value_labels.get(at, {}))
            for (name, column), at in zip(labels.items(), source.choice.labels, strict=True)
        },
        {str(fault.column): fault.count for fault in faults},
        request.warnings,
        source.notation.decimal
        or ("." if source.notation.point_is_decimal or source.sheet else None),
    )
    return Reading(columns, matrix, source.choice.names)


@contextmanager
def _within(where: str | None) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(printable(f"{where}: {error}" if where else str(error))) from None


def _check_no_sums(matrix: Floats, row: int) -> None:
    """Refuse a last row that totals enough values in enough columns that chance is unlikely."""
    telling = 0
    with np.errstate(over="ignore", invalid="ignore"):
        for column in matrix if np.nan_to_num(matrix[:, -1]).any() else ():
            if np.isnan(column[-1]):
                continue
            above = np.nan_to_num(column[:-1])
            if not np.isclose(above.sum(), column[-1], 1e-9, 0):
                return
            telling += int(np.count_nonzero(above) >= 3)
    if telling >= 2:
        raise InputError(
            f"row {row} is the sum of the rows above it; "
            "remove it if it is a total, or move it up if it is data"
        )
