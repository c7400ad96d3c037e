"""The data options of the commands that read files."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from cordp.cli import output
from cordp_common.errors import ConfigError, InputError
from cordp_common.transport.schema import Column

if TYPE_CHECKING:
    from cordp.inputs.columns import Table
    from cordp.inputs.request import ReadOptions
    from cordp_common.arrays import Floats


Bounds = Annotated[
    str | None,
    Option(metavar="NAME=LOW:HIGH,...|FILE", help="Public ranges of a table's columns."),
]
Columns = Annotated[str | None, Option(metavar="NAME,...", help="Use only these columns.")]


@dataclass(frozen=True)
class FileFlags:
    """A file, and how to read it where it does not say so itself."""

    input: Annotated[
        Path | None,
        Option(metavar="FILE", help="CSV, xlsx, JSON, Parquet, NumPy, Stata, SPSS or SAS."),
    ] = None
    columns: Columns = None
    encoding: Annotated[str | None, Option(help="The text's code page, such as cp1252.")] = None
    decimal: Annotated[str | None, Option(metavar=".|,", help="The decimal mark.")] = None
    sheet: Annotated[str | None, Option(help="The worksheet to read.")] = None
    header: Annotated[
        str | None, Option(metavar="NAME,...", help="The columns of a file that has no header.")
    ] = None
    header_line: Annotated[
        int | None, Option(metavar="N", help="The line, or the sheet's row, that has the header.")
    ] = None
    skip_first: Annotated[
        int | None, Option(metavar="N", help="Leave out the first N rows below the header.")
    ] = None
    skip_last: Annotated[int | None, Option(metavar="N", help="Leave out the last N rows.")] = None
    separator: Annotated[
        str | None, Option(metavar="MARK", help="What separates cells: a mark, tab, space or none.")
    ] = None
    rename: Annotated[
        list[str] | None,
        Option(metavar="THEIRS=OURS,...", help="Read the file's column THEIRS as OURS."),
    ] = None
    date_format: Annotated[
        str | None,
        Option(metavar="FORMAT", help="How dates are spelled, such as %d/%m/%Y; or excel."),
    ] = None

    def options(self) -> "ReadOptions":
        from cordp.inputs.request import ReadOptions

        header = split_names(self.header)
        return ReadOptions(
            encoding=self.encoding,
            decimal=self.decimal,
            sheet=self.sheet,
            header=None if header is None else tuple(header),
            rename=_renamed(self.rename or ()),
            date_format=self.date_format,
            header_line=self.header_line,
            skip_first=self.skip_first,
            skip_last=self.skip_last,
            separator=self.separator,
        )

    def check_readable(self) -> Path:
        if self.input is None:
            raise ConfigError("--input is required")
        if not self.input.exists():
            raise InputError(f"{self.input}: there is no such file")
        return self.input

    def read(self, announced: tuple[Column, ...]) -> "Table":
        """The announced columns if there are any, or else those of --columns, or else all."""
        from cordp.inputs.columns import read_table

        path = self.check_readable()
        names = [column.name for column in announced] or split_names(self.columns)
        table = read_table(path, columns=names, **vars(self.options()))
        for warning in table.warnings:
            output.warn(warning)
        return table


def split_names(columns: str | None) -> list[str] | None:
    return None if columns is None else [name.strip() for name in columns.split(",")]


def _renamed(flags: Sequence[str]) -> dict[str, str]:
    """The pairs of every --rename. A comma before the = is part of the name."""
    renamed: dict[str, str] = {}
    for flag in flags:
        for pair in re.findall(r"(?:^|,)([^=]*=?[^,]*)", flag.rstrip(", ")):
            theirs, _, ours = map(str.strip, pair.rpartition("="))
            if not theirs or not ours:
                raise ConfigError(f"--rename takes theirs=ours, not {pair!r}")
            if renamed.setdefault(theirs, ours) != ours:
                raise ConfigError(f"--rename gives {theirs!r} two names")
    return renamed


def bounded_columns(bounds: str | None, columns: str | None) -> tuple[Column, ...]:
    """The columns that --bounds and --columns describe; none without --bounds."""
    if bounds is None:
        return ()
    from cordp.inputs.bounds import parse_bounds, select

    names = split_names(columns)
    return select(parse_bounds(bounds), names) if names else parse_bounds(bounds)


def into_ball(values: "Floats", columns: tuple[Column, ...], clip: float) -> "Floats":
    """Maps rows into the ball, one client each, and warns of values outside their bounds."""
    import numpy as np

    from cordp.inputs.bounds import range_warnings, to_ball

    vectors, _ = to_ball(values, columns, clip)
    if np.isnan(values).any():
        output.warn("each row is a client, so a missing value counts as the middle of its range")
    for column, cells in zip(columns, values.T, strict=True):
        for warning in range_warnings(column, cells):
            output.warn(warning)
    return vectors
