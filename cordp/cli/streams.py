"""Puts standard output and error behind outlets, and decides what their failures mean.

| what is printed | if standard output fails | exit status |
|---|---|---|
| anything that can be made again | an error; none for a closed pipe, as after `head` | 1 |
| a result that is in a file too | a warning | as if it had not |
| a result that is nowhere else | it goes to standard error | 1 |

A failure of standard error alone changes nothing.
"""

import errno
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cordp.cli.outlet import Outlet
from cordp_common.errors import SessionError, printable

_PATIENCE_SECONDS = 10.0
_BACKLOG_BYTES = 64 * 1024 * 1024


class _Streams:
    def __init__(self, stdout: Any, stderr: Any) -> None:
        self.out, self.err = Outlet(_raw(stdout)), Outlet(_raw(stderr))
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


def carry_results(directory: Path | None) -> None:
    """Declares that what is printed cannot be made again, and where else it is kept, if at all."""
    if _current is not None:
        _current.directory, _current.is_only_copy = directory, directory is None
        _current.out.divert = _current.divert
        if directory is not None:
            _current.out.most_backlog = _BACKLOG_BYTES
        check_results_arrive()


def check_results_arrive() -> None:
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
