"""What every kind of data provides."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from cordp.inputs.request import AS_SAVED, ReadOptions
from cordp.tables import Table
from cordp_client.participant import Contribution
from cordp_client.stages import Staged
from cordp_common.arrays import Floats
from cordp_common.errors import InputError, printable
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result
from cordp_common.transport.schema import Layout

if TYPE_CHECKING:
    from cordp.inputs.columns import Table as Numbers
    from cordp.study import Study


@dataclass(frozen=True)
class Source:
    """A client's file, how to read it, and the only columns that may be used, if it says."""

    path: Path
    options: ReadOptions
    columns: Sequence[str] | None = None

    def numbers(self, **how: bool) -> "Numbers":
        """Those columns, or else all, as one table of numbers."""
        from cordp.inputs.columns import read_table

        return read_table(self.path, columns=self.columns, **how, **vars(self.options))

    @contextmanager
    def named(self) -> Iterator[None]:
        """Names the file in any InputError."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{printable(str(self.path))}: {error}") from None


@dataclass(frozen=True, eq=False)
class Offer:
    """A client's data, checked and ready for any number of rounds."""

    draw: Callable[[], Contribution] = field(repr=False)
    """One round's contribution. For sampled rows, each call takes a fresh sample."""
    layout: Layout = ()
    names: tuple[str, ...] = ()
    """The names along the data's last axis, if it has any and the session announced none."""
    restore: Callable[[Floats], Any] | None = field(default=None, repr=False)
    """Puts an estimate into the shape of this data."""
    warnings: Sequence[str] = ()
    """For the data's owner alone."""
    draw_after: Staged | None = field(default=None, repr=False)
    """Only for a study in stages: the contribution to the stage that follows these results."""


@dataclass(frozen=True)
class Report:
    """One round's answer, for a script, a terminal and a directory. Each is made on demand."""

    keys: Callable[[], Mapping[str, Any]]
    """What its JSON has beside `Result.summary`."""
    shown: Callable[[str], Iterable[str | Table]]
    """The lines and tables to print, given a headline."""
    files: Callable[[], Mapping[str, bytes]]
    """By name, in the order in which to write them."""


class Kind(Protocol):
    @property
    def plan(self) -> Plan: ...

    @property
    def study(self) -> "Study | None": ...

    @property
    def warning(self) -> str | None:
        """What to say before any budget is spent, if the answer will be of no use."""

    def offer(self, data: Any, options: ReadOptions = AS_SAVED) -> Offer:
        """For data that a program hands over, which comes after joining."""

    def read(self, source: Source) -> Offer:
        """For a file, which is read and checked whole before joining."""

    def answer(self, result: Result) -> Result:
        """The result in the user's terms."""

    def report(self, result: Result) -> Report: ...
