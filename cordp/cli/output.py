"""What commands print. Results go to standard output; progress and warnings to standard error."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from cordp.cli import signals, streams
from cordp_common.errors import printable


def results_also_go_to(directory: Path | None) -> None:
    """Call before printing what cannot be made again. `streams` says what this changes."""
    streams.carry_results(directory)
    if directory is not None:
        signals.outlive_terminal()


def print_line(text: str, stream: TextIO | None = None) -> None:
    """Prints in one write. Unbuffered, `print` makes two, and a log line can land between."""
    stream = stream or sys.stdout
    stream.write(f"{text}\n")
    stream.flush()
    streams.check_results_arrive()


def print_utf8(text: str) -> None:
    """Prints a line of a UTF-8 file. Only a terminal that can show it gets its own encoding."""
    if not hasattr(sys.stdout, "buffer") or (sys.stdout.isatty() and _shown(text) == text):
        print_line(text)
        return
    sys.stdout.flush()
    sys.stdout.buffer.write(f"{text}\n".encode())
    sys.stdout.buffer.flush()
    streams.check_results_arrive()


def print_json(value: Any) -> None:
    """Prints one line of strict JSON. NumPy arrays and scalars become lists and numbers."""
    print_line(json.dumps(value, allow_nan=False, default=lambda array: array.tolist()))


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Prints a table. Cells are text, never markup, and floats get four significant digits."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, name in enumerate(header):
        table.add_column(Text(_shown(name)), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(_shown(_cell(value))) for value in row))
    print_line(f"\n{printable(title)}")
    Console(width=None if sys.stdout.isatty() else 200).print(table)
    streams.check_results_arrive()


def note(message: str) -> None:
    print_line(printable(message), sys.stderr)


def warn(message: str) -> None:
    note(f"warning: {message}")


@contextmanager
def progress() -> Iterator[Callable[[str, int, int], None]]:
    """Yields `report(label, done, total)`, which draws one bar for each label."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn

    columns = (TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn())
    tasks: dict[str, TaskID] = {}
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bars:

        def report(label: str, done: int, total: int) -> None:
            if label not in tasks:
                tasks[label] = bars.add_task(label)
            bars.update(tasks[label], completed=done, total=total)

        yield report


def size(count: float) -> str:
    """A number of bytes in decimal units."""
    for unit, scale in (("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= scale:
            return f"{count / scale:,.1f} {unit}"
    return f"{count:.0f} B"


def _shown(text: str) -> str:
    """`text` as standard output will show it, so that a table can measure it."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return printable(text).encode(encoding, "backslashreplace").decode(encoding)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"
    return f"{value:,}" if type(value) is int else str(value)
