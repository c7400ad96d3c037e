"""What a reader is asked for, and the cells that it hands back."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from cordp.inputs.cells import Notation
from cordp.inputs.names import check_names, listed, name_key, positions, quoted
from cordp_common.errors import ConfigError, InputError

Cells = Any
"""An Arrow array, a 1-D NumPy array of numbers, or a list of Python values."""


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a file, where it does not say so itself."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    header: tuple[str, ...] | None = None
    rename: Mapping[str, str] = field(default_factory=dict)
    """From the file's names to those asked for."""
    date_format: str | None = None
    """How dates that are text are spelled, as for `strptime`, if not as in ISO 8601."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ConfigError(
                f"the decimal mark must be '.' or ',', not {quoted(str(self.decimal))}"
            )
        if self.header is not None:  # A blank name leaves its column out.
            check_names([name for name in self.header if name])
        if self.rename:
            check_names(list(self.rename))
            check_names(list(self.rename.values()))


@dataclass(frozen=True)
class Choice:
    """Where the columns to read are, and what to call those of numbers."""

    numbers: Sequence[int]
    labels: Sequence[int] = ()
    names: tuple[str, ...] | None = None


@dataclass(frozen=True, kw_only=True)
class Request:
    """The columns to read. With no names at all, every column is read as numbers."""

    numbers: Sequence[str] = ()
    labels: Sequence[str] = ()
    missing: Mapping[str, Sequence[float | str]] = field(default_factory=dict)
    options: ReadOptions = field(default_factory=ReadOptions)
    lenient: bool = False
    may_be_empty: bool = False
    """Whether a header with no rows is a table. It always is if `lenient`."""
    warnings: list[str] = field(default_factory=list)

    def warn(self, message: str) -> None:
        """Notes something for the data's owner. The message must hold no cell's value."""
        if message not in self.warnings:
            self.warnings.append(message)

    @property
    def needs_rows(self) -> bool:
        return not (self.lenient or self.may_be_empty)

    @cached_property
    def wanted(self) -> list[str]:
        """The names of the number columns and then the labels, as the file spells them."""
        theirs = {name_key(ours): name for name, ours in self.options.rename.items()}
        renamed = set(map(name_key, self.options.rename)) - set(theirs)
        for name in (*self.numbers, *self.labels):
            if name_key(name) in renamed:
                raise ConfigError(f"{quoted(name)} is needed, but --rename gives it another name")
        return [theirs.get(name_key(name), name) for name in (*self.numbers, *self.labels)]

    def choose(self, names: Sequence[str], among: Sequence[int] | None = None) -> Choice:
        """The wanted columns, or else those at `among`, or else all."""
        if self.wanted:
            found, count = (
                positions(names, self.wanted, (*self.numbers, *self.labels)),
                len(self.numbers),
            )
            return Choice(found[:count], found[count:], tuple(self.numbers))
        rename = self.options.rename
        ours = dict(zip(positions(names, list(rename)), rename.values(), strict=True))
        among = range(len(names)) if among is None else among
        return Choice(among, (), tuple(ours.get(index, names[index]) for index in among))

    def choose_named(self, names: Sequence[str]) -> Choice:
        """As `choose`, for a format that always names its columns."""
        if self.options.header is not None:
            raise InputError("the columns have names, so --header does not apply; use --rename")
        if not names:
            raise InputError("there is no data")
        return self.choose(names)

    def choose_unnamed(self, width: int) -> Choice:
        """As `choose`, for `width` columns that only --header can name."""
        header = self.options.header
        if header is None and self.wanted:
            raise no_header(self.wanted)
        if header is None:
            return Choice(range(width))
        if len(header) != width:
            raise InputError(f"there are {width} columns, but --header names {len(header)}")
        return self.choose(header, [index for index, name in enumerate(header) if name])


def no_header(names: Sequence[str]) -> InputError:
    return InputError(
        "there is no header to show which column is which; "
        f"add one with {listed(names)}, or name every column with --header"
    )


@dataclass(frozen=True)
class Block:
    """The chosen cells of some rows, and the number that each row has in its file."""

    rows: Sequence[int] = field(repr=False)
    numbers: Sequence[Cells] = field(repr=False)
    """Put end to end, these are the number columns, one after another."""
    labels: Sequence[Cells] = field(repr=False)

    @classmethod
    def of_rows(cls, numbers: Sequence[int], rows: Sequence[Any], choice: Choice) -> "Block":
        def cells(indexes: Sequence[int]) -> list[object]:
            return [row[at] if at < len(row) else None for at in indexes for row in rows]

        return cls(numbers, [cells(choice.numbers)], [cells([at]) for at in choice.labels])

    @classmethod
    def of_columns(cls, rows: Sequence[int], columns: Mapping[int, Any], choice: Choice) -> "Block":
        return cls(
            rows, [columns[at] for at in choice.numbers], [columns[at] for at in choice.labels]
        )


@dataclass(frozen=True)
class Source:
    """A table whose columns have been found. Its rows are read as `blocks` is consumed."""

    choice: Choice
    blocks: Iterable[Block] = field(repr=False)
    notation: Notation
    expected_rows: int = 0
    """A guess, better too high than too low."""
    laid_out: bool = False
    """Whether the table was laid out for people to read, so that it may end in totals."""
    sheet: str | None = None
    value_labels: Mapping[int, Mapping[str, str]] = field(default_factory=dict, repr=False)
    """By a column's place, the words that its codes stand for."""
