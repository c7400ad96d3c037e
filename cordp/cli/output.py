"""What commands print. Results go to standard output; progress and warnings to standard error.

Printing never raises or stalls, whatever is at the other end. A failure means this:

| what is printed | if standard output fails | exit status |
|---|---|---|
| anything that can be made again | an error; none for a closed pipe, as after `head` | 1 |
| a result that is in a file too | a warning | as if it had not |
| a result that is nowhere else | it goes to standard error | 1 |

A failure of standard error alone changes nothing.
"""

import errno
import io
import json
import os
import select
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from queue import SimpleQueue
from typing import Any, TextIO

from cordp.cli import signals
from cordp_common.errors import SessionError, printable

_PATIENCE_SECONDS = 10.0
_BACKLOG_BYTES = 64 * 1024 * 1024
_PIECE_BYTES = 64 * 1024
_STALL_SECONDS = 1.0
_POLL_SECONDS = 0.01


def results_also_go_to(directory: Path | None) -> None:
    """Call before printing what cannot be made again, with the directory that has a copy if any."""
    if _current is not None:
        _current.directory, _current.is_only_copy = directory, directory is None
        _current.out.divert = _current.divert
        if directory is not None:
            _current.out.most_backlog = _BACKLOG_BYTES
        _check_results_arrive()
    if directory is not None:
        signals.outlive_terminal()


def print_line(text: str, stream: TextIO | None = None) -> None:
    """Prints in one write. Unbuffered, `print` makes two, and a log line can land between."""
    stream = stream or sys.stdout
    stream.write(f"{text}\n")
    stream.flush()
    _check_results_arrive()


def print_utf8(text: str) -> None:
    """Prints a line of a UTF-8 file. Only a terminal that can show it gets its own encoding."""
    if not hasattr(sys.stdout, "buffer") or (sys.stdout.isatty() and _shown(text) == text):
        print_line(text)
        return
    sys.stdout.flush()
    sys.stdout.buffer.write(f"{text}\n".encode())
    sys.stdout.buffer.flush()
    _check_results_arrive()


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
    _check_results_arrive()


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


class _Streams:
    def __init__(self, stdout: Any, stderr: Any) -> None:
        self.out, self.err = _Outlet(_raw(stdout)), _Outlet(_raw(stderr))
        self.err.most_backlog = _BACKLOG_BYTES
        self.stdout, self.stderr = _text(self.out, stdout), _text(self.err, stderr)
        self.stderr.reconfigure(line_buffering=True)
        self.directory: Path | None = None
        self.is_only_copy = False
        self._has_warned = False

    def divert(self, data: bytes) -> None:
        if self.is_only_copy:
            self._warn_once("what it would show follows here")
            self.err.write(data)
        else:
            self._warn_once(f"the results are saved in {self.directory}")

    def finish(self) -> bool:
        """Waits for what was printed to go, and says whether nothing was lost."""
        self.stdout.flush()
        is_spare = self.directory is not None
        self.out.drain(_PATIENCE_SECONDS if is_spare else float("inf"))
        fault = self.out.fault if self.out.has_lost_any else None
        if fault and is_spare:
            self.divert(b"")
        elif fault and (self.is_only_copy or fault.errno != errno.EPIPE):
            self._say(f"error: {self._failure}")
        self.stderr.flush()
        is_stalled = fault and fault.errno == errno.EAGAIN  # and the two often share a reader
        patience = 1 if is_stalled else _PATIENCE_SECONDS
        self.err.drain(float("inf") if fault and self.is_only_copy else patience)
        return is_spare or not fault

    @property
    def _failure(self) -> str:
        return f"cannot write to standard output: {self.out.fault and self.out.fault.strerror}"

    def _warn_once(self, remedy: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            self._say(f"warning: {self._failure}; {remedy}")

    def _say(self, line: str) -> None:
        self.stderr.write(f"{printable(line)}\n")


_current: _Streams | None = None


@contextmanager
def guarded() -> Iterator[None]:
    """Within the block, printing cannot fail or stall. Lost output makes a success exit 1."""
    global _current
    originals = sys.stdout, sys.stderr
    if sys.stdout not in (None, sys.__stdout__) or sys.stderr not in (None, sys.__stderr__):
        yield  # the caller has put its own in their place
        return
    _occupy_closed_descriptors()
    _current = streams = _Streams(*originals)
    sys.stdout, sys.stderr = streams.stdout, streams.stderr
    try:
        yield
    finally:
        try:
            is_whole = streams.finish()
        finally:
            _current, (sys.stdout, sys.stderr) = None, originals
    if not is_whole:
        sys.exit(1)


def _check_results_arrive() -> None:
    """Raises if a result that is kept nowhere else can reach neither stream."""
    if _current and _current.is_only_copy and _current.out.fault and _current.err.fault:
        raise SessionError("standard output and error are both broken, and there is no --output")


def _occupy_closed_descriptors() -> None:
    """Or else a file or a socket would take the number, and native code would log into it."""
    while (handle := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(handle, True)
    os.close(handle)


def _raw(stream: Any) -> Any:
    if stream is None or stream.closed:
        return None
    return getattr(stream.buffer, "raw", stream.buffer)


def _text(outlet: Any, original: Any) -> io.TextIOWrapper:
    encoding = getattr(original, "encoding", "utf-8")
    return io.TextIOWrapper(outlet, encoding, "backslashreplace", line_buffering=outlet.isatty())


class _Outlet(io.RawIOBase):
    """Hands bytes to a thread that writes them to `raw`, or is broken from the start without one.

    A write waits a moment for its bytes to go, which keeps two streams in order. After a failure,
    which is left in `fault`, everything goes to `divert`.
    """

    def __init__(self, raw: Any) -> None:
        self.fault: OSError | None = None
        self.divert: Callable[[bytes], object] = lambda _: None
        self.most_backlog = float("inf")
        """How many bytes may wait for a stalled reader. Further writes are dropped."""
        self.has_lost_any = False
        self._raw = raw
        self._queue: SimpleQueue[tuple[bytes, threading.Event]] = SimpleQueue()
        self._counting = threading.Lock()
        self._accepted = self._handled = 0
        if raw is None:
            self.fault = OSError(errno.EBADF, "it is closed")
        threading.Thread(target=self._pump, name="cordp-output", daemon=True).start()

    def writable(self) -> bool:
        return True

    def isatty(self) -> bool:
        return self._raw is not None and bool(self._raw.isatty())

    def fileno(self) -> int:
        return super().fileno() if self._raw is None else int(self._raw.fileno())

    def write(self, data: Any) -> int:
        data, backlog, done = bytes(data), self._accepted - self._handled, threading.Event()
        if backlog > self.most_backlog:
            self.has_lost_any = True
        elif data:
            with self._counting:
                self._queue.put((data, done))
                self._accepted += len(data)
            if backlog <= 0:
                done.wait(_STALL_SECONDS)
        return len(data)

    def drain(self, patience: float) -> None:
        """Waits for the backlog to go, unless the reader takes nothing for `patience` seconds."""
        seen, since = self._handled, time.monotonic()
        while self._handled < self._accepted:
            if self._handled != seen:
                seen, since = self._handled, time.monotonic()
            if time.monotonic() - since > patience:
                self.fault = self.fault or OSError(errno.EAGAIN, "nothing is reading it")
                self.has_lost_any = True
                return
            time.sleep(_POLL_SECONDS)

    def _pump(self) -> None:
        while True:
            data, done = self._queue.get()
            end = self._handled + len(data)
            try:
                if self.fault is None:
                    self._send(memoryview(data))
            except OSError as error:
                self.fault = error
            except ValueError:  # the program closed the stream
                self.fault = OSError(errno.EBADF, os.strerror(errno.EBADF))
            if self.fault is not None:
                self.has_lost_any = True
                self.divert(data)
            self._handled = end
            done.set()

    def _send(self, rest: memoryview) -> None:
        while rest:
            if count := self._raw.write(rest[:_PIECE_BYTES]):
                rest = rest[count:]
                self._handled += count
            elif os.name == "posix":  # it is non-blocking, and full
                select.select([], [self._raw], [])
            else:
                time.sleep(_POLL_SECONDS)
