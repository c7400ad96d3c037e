"""The process that holds a node's rows. The node's own process only gets their sums."""

import multiprocessing
import signal
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cordp.network.table import Loaded, Schema, Source, copy_source, open_copy
from cordp.study import Site, Study
from cordp_common.errors import CordpError, SessionError, printable
from cordp_common.masking.rows import RowTotal
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

WARNINGS_BYTES = 8192


@dataclass(frozen=True)
class Loading:
    """What a worker does first: it copies `source` to `path`, if there is one, and opens `path`."""

    schema: Schema
    site: str
    path: Path
    source: Source | None = None
    lenient: bool = False


class Worker:
    """Every method blocks. `stop` may be called from any thread, and ends a call that waits."""

    def __init__(self, loading: Loading) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        # A database's URL goes through a pipe, and so stays out of the list of processes.
        self._process = context.Process(target=_serve, args=(theirs, loading), daemon=True)
        self._process.start()
        theirs.close()

    @property
    def is_alive(self) -> bool:
        return self._process.is_alive()

    def load(self) -> Loaded:
        """Waits until every cell is parsed. Raises what reading the table raised."""
        loaded: Loaded = self._reply()
        return loaded

    def total(self, study: Study, plan: Plan, earlier: Sequence[Result]) -> tuple[RowTotal, bytes]:
        """The site's sum for the stage after `earlier`, and its warnings under this study.

        Those are lines of text, padded to one size. An analyst can make them long just if one
        person is there, and the time that the node takes to store them would show that.
        """
        with suppress(OSError):  # it has ended, as the reply will say
            self._pipe.send((study.canonical, plan, list(earlier)))
        total, warnings = self._reply()
        return total, warnings

    def stop(self) -> None:
        self._process.kill()
        self._process.join()

    def _reply(self) -> Any:
        try:
            reply = self._pipe.recv()
        except (EOFError, OSError):
            self.stop()
            raise SessionError(
                "the process that holds the table has ended; is the machine out of memory?"
            ) from None
        if isinstance(reply, CordpError):
            raise reply
        return reply


def _serve(pipe: "Connection", loading: Loading) -> None:
    """Ends when the node does. It prints nothing, since a traceback could quote a cell."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with suppress(EOFError, OSError):
        try:
            _answer(pipe, loading)
        except CordpError as error:
            pipe.send(error)
        except Exception as error:
            pipe.send(SessionError(f"the work on the table failed with {type(error).__name__}"))


def _answer(pipe: "Connection", loading: Loading) -> None:
    import scipy.special  # noqa: F401  # now, and not in a stage whose time is watched

    if loading.source is not None:
        copy_source(loading.schema, loading.source, loading.path, lenient=loading.lenient)
    table, loaded = open_copy(loading.schema, loading.path)
    pipe.send(loaded)
    site: Site | None = None
    latest = ""
    while True:
        text, plan, earlier = pipe.recv()
        if site is None or text != latest or not earlier:
            site, latest = table.site_for(Study.from_canonical(text), loading.site), text
        pipe.send((site.total(earlier, plan), _padded(site.warnings)))


def _padded(warnings: list[str]) -> bytes:
    text = "\n".join(map(printable, warnings)).encode()
    if len(text) > WARNINGS_BYTES:
        more = b"\nthere are more warnings than a node keeps"
        text = text[: WARNINGS_BYTES - len(more)].rpartition(b"\n")[0] + more
    return text.ljust(WARNINGS_BYTES)
