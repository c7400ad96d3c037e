"""What a reader is asked for, and the cells that it hands back."""

import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import Any, TypedDict

from cordp.inputs.cells import Notation
from cordp.inputs.dates import check_format
from cordp.inputs.names import (
    UNDECODED,
    check_names,
    code_page,
    decoded,
    listed,
    name_key,
    positions,
    quoted,
)
from cordp_common.errors import ConfigError, InputError

Cells = Any
"""An Arrow array, a 1-D NumPy array of numbers, or a list of Python values."""

LATEST_READING = 3
OTHER_ENCODING = "if that is wrong, pass --encoding"
SPACE, NO_SEPARATOR = " ", "\x1f"
SEPARATOR_NAMES = {"tab": "\t", "space": SPACE, "none": NO_SEPARATOR}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a file, where it does not say so itself."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    header: Sequence[str] | None = None
    """The name of every column, for a file that has no header or in place of `header_line`'s."""
    rename: Mapping[str, str] = field(default_factory=dict)
    """From the file's names to those asked for."""
    date_format: str | None = None
    """How dates that are text are spelled, as for `strptime`; or "excel" for serial numbers."""
    header_line: int | None = None
    """The line of the file, or the row of the sheet, that has the header. The first is 1."""
    skip_first: int | None = None
    """The rows below the header to leave out, not counting blank ones. 0 vouches for them all."""
    skip_last: int | None = None
    """The same for the rows at the end."""
    separator: str | None = None
    """One character, or "tab", "space" or "none"."""

    def __post_init__(self) -> None:
        for name, least in (("header_line", 1), ("skip_first", 0), ("skip_last", 0)):
            value = getattr(self, name)
            if value is not None and not (
                isinstance(value, Integral) and least <= int(value) < 2**40
            ):
                raise ConfigError(
                    f"--{name.replace('_', '-')} must be a whole number from {least}, not {value!r}"
                )
        if self.separator not in (None, *SEPARATOR_NAMES, *"\t ,;|:~^!@$&*/"):
            raise ConfigError(
                f"--separator takes a mark such as ';', tab, space or none, not {self.separator!r}"
            )
        if isinstance(self.header, str):
            raise ConfigError("header must be a list of names")
        if self.decimal not in (None, ".", ","):
            raise ConfigError(
                f"the decimal mark must be '.' or ',', not {quoted(str(self.decimal))}"
            )
        if self.date_format is not None:
            check_format(self.date_format)
        if self.header is not None:  # A blank name leaves its column out.
            check_names([name for name in self.header if name])
        if self.rename:
            check_names(list(self.rename))
            check_names(list(self.rename.values()))


AS_SAVED = ReadOptions()


class Reading(TypedDict, total=False):
    """The fields of `ReadOptions`, as the keywords of a public method."""

    encoding: str | None
    decimal: str | None
    sheet: str | None
    header: Sequence[str] | None
    rename: Mapping[str, str]
    date_format: str | None
    header_line: int | None
    skip_first: int | None
    skip_last: int | None
    separator: str | None


@dataclass(frozen=True)
class Choice:
    """Where the columns to read are, and what to call those of numbers."""

    numbers: Sequence[int]
    labels: Sequence[int] = ()
    names: tuple[str, ...] | None = None
    page: str | None = None
    """The code page that the header turned out to be in."""


@dataclass(frozen=True, kw_only=True)
class Request:
    """The columns to read. With no names at all, every column is read as numbers."""

    numbers: Sequence[str] = ()
    labels: Sequence[str] = ()
    missing: Mapping[str, Sequence[float | str]] = field(default_factory=dict)
    listed: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """By label column, the texts that a study gives a meaning."""
    spelled: Sequence[str] = ()
    """The label columns that a study compares letter by letter."""
    version: int = LATEST_READING
    """The study's. Versions 1 and 2 keep the reading that gave their vectors."""
    options: ReadOptions = field(default_factory=ReadOptions)
    lenient: bool = False
    """Whether a cell that cannot be read is missing. Alone, it has no bearing on rows."""
    is_one_person: bool = False
    """If so, a lenient reading also keeps a row that looks like a header or a footer."""
    announced: bool = False
    """Whether the server chose the names. They may then cause no refusal but by the header."""
    may_be_empty: bool = False
    """Whether a header with no rows is a table. It always is if `lenient`."""
    sends_names: bool = False
    """Whether the server will see the columns' names, so that they must not be a row's cells."""
    needs_names: bool = True
    """Whether a header that may not be sent is refused. Otherwise columns count by position."""
    warnings: list[str] = field(default_factory=list)

    def warn(self, message: str) -> None:
        """Notes something for the data's owner. The message must hold no cell's value."""
        if message not in self.warnings:
            self.warnings.append(message)

    @property
    def needs_rows(self) -> bool:
        return not (self.lenient or self.may_be_empty)

    @property
    def forgives(self) -> bool:
        """Whether no cell may cause a refusal."""
        return self.lenient or self.announced

    def listed_for(self, label: str) -> set[str]:
        """The keys of the texts that are listed for this column."""
        lists = (texts for name, texts in self.listed.items() if name_key(name) == name_key(label))
        return {name_key(text) for texts in lists for text in texts} - {""}

    @cached_property
    def wanted(self) -> list[str]:
        """The names of the number columns and then the labels, as the file spells them."""
        theirs = {name_key(ours): name for name, ours in self.options.rename.items()}
        renamed = set(map(name_key, self.options.rename)) - set(theirs)
        for name in (*self.numbers, *self.labels):
            if name_key(name) in renamed:
                raise ConfigError(f"{quoted(name)} is needed, but --rename gives it another name")
        return [theirs.get(name_key(name), name) for name in (*self.numbers, *self.labels)]

    def choose(self, header: Sequence[str], among: Sequence[int] | None = None) -> Choice:
        """The wanted columns, or else those at `among`, or else all."""
        rename = self.options.rename
        page = code_page(header, self.wanted or list(rename))
        names = [decoded(name, page) for name in header]
        is_guess = not page and any(map(UNDECODED.search, header))
        if not self.wanted:
            if is_guess:
                self.warn(f"the header is not UTF-8, and was read as cp1252; {OTHER_ENCODING}")
            ours = dict(zip(positions(names, list(rename)), rename.values(), strict=True))
            among = range(len(names)) if among is None else among
            return Choice(among, (), tuple(ours.get(index, names[index]) for index in among))
        try:
            found = positions(names, self.wanted, (*self.numbers, *self.labels))
        except InputError as error:
            advice = "; the header is not UTF-8, so name its code page, as in --encoding cp1251"
            raise InputError(f"{error}{advice * is_guess}") from None
        count = len(self.numbers)
        return Choice(found[:count], found[count:], tuple(self.numbers), page)

    def sendable(self, choice: Choice, line: int | None = None) -> Choice:
        """For names that were only found in the file, on this line or else in its records.

        A row could supply them, so they are never sent. The keys of records also give the table its
        width, which the server's d would test, so those are always refused.
        """
        if not self.sends_names or self.wanted:
            return choice
        cause = "the server sees the columns' names, so they must not come from a row"
        flag = f"--header-line {line}"
        if line and not self.needs_names:
            self.warn(f"{cause}. Columns count by position; to line them up by name, pass {flag}")
            return replace(choice, names=None)
        names = shlex.quote(",".join(choice.names or ()))
        raise InputError(
            f"{cause}; if these are the names, pass --columns {names}" + f" or {flag}" * bool(line)
        )

    def choose_named(self, names: Sequence[str]) -> Choice:
        """As `choose`, for a format that always names its columns."""
        if self.options.header is not None:
            raise InputError("the columns have names, so --header does not apply; use --rename")
        if self.options.header_line is not None:
            raise InputError("the columns have names, so --header-line does not apply")
        if not names:
            raise InputError("there is no data")
        return self.choose(names)

    def choose_unnamed(self, width: int) -> Choice:
        """As `choose`, for `width` columns that only --header can name."""
        header = self.options.header
        if header is None and self.wanted:
            raise InputError(
                "there is no header to show which column is which; "
                f"add one with {listed(self.wanted)}, or name every column with --header"
            )
        if header is None:
            return Choice(range(width))
        if len(header) != width:
            raise InputError(f"there are {width} columns, but --header names {len(header)}")
        return self.choose(header, [index for index, name in enumerate(header) if name])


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

    def part(self, start: int, stop: int) -> "Block":
        """The rows from `start` up to `stop`."""
        size = len(self.rows)
        numbers = [
            cells[top + start : top + stop]
            for cells in self.numbers
            for top in range(0, len(cells), size)
        ]
        return Block(self.rows[start:stop], numbers, [cells[start:stop] for cells in self.labels])


@dataclass(frozen=True)
class Source:
    """A table whose columns have been found. Its rows are read as `blocks` is consumed."""

    choice: Choice
    blocks: Iterable[Block] = field(repr=False)
    notation: Notation
    expected_rows: int = 0
    """A guess, better too high than too low."""
    laid_out: bool = False
    """Whether the table was laid out for people to read. Its reader leaves out the skipped rows."""
    sheet: str | None = None
    value_labels: Mapping[int, Mapping[str, str]] = field(default_factory=dict, repr=False)
    """By a column's place, the words that its codes stand for."""


def typed_source(choice: Choice, blocks: Iterable[Block], request: Request) -> Source:
    """The table of a format whose cells have types, and whose text has a decimal point."""
    notation = Notation(request.options.decimal, point_is_decimal=True, comma_groups=True)
    return Source(choice, blocks, notation)
