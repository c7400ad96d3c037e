"""Keeps a site's table: the same one through a study's stages, and a fresh one between studies."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from cordp.network.hold import Hold
from cordp.network.table import Loaded, Schema, Source
from cordp.network.worker import Loading, Worker
from cordp.study import Study
from cordp_client.stages import Staged
from cordp_common.errors import CordpError, SessionError
from cordp_common.masking.rows import RowTotal
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result

log = logging.getLogger("cordp.node")


class Keeper:
    """Call `open` first, and `close` in any case."""

    def __init__(self, schema: Schema, site: str, source: Source, directory: Path) -> None:
        self._source = source
        self._stored = Loading(schema, site, directory / "table.npz")
        self._next = Loading(schema, site, directory / "table-next.npz", source, lenient=True)
        self._workers: list[Worker] = []
        self._ready: tuple[Worker, Loaded] | None = None
        self._stamp: object = None
        self.trouble = ""
        """Why the latest table could not be taken up. It may quote a cell, so it is not logged."""
        self.study_warnings = b""
        """The latest stage's, as the worker padded them."""
        self._sums: dict[int, RowTotal] = {}

    async def open(self, on_overrun: Callable[[], None], *, is_in_study: bool) -> None:
        """Reads and checks the source; or in the middle of a study, goes on with its table."""
        loading = self._stored
        if not (is_in_study and loading.path.exists()):
            self._stamp, loading = self._source.stamp(), replace(loading, source=self._source)
        self._worker = self._start(loading)
        self.hold = await asyncio.to_thread(Hold, loading.schema, loading.site, on_overrun)
        self._loaded = await asyncio.to_thread(self._worker.load)

    def close(self) -> None:
        if hasattr(self, "hold"):
            self.hold.close()
        for worker in self._workers:
            worker.stop()

    @property
    def warnings(self) -> list[str]:
        """On the table as it was read. They quote no cell."""
        return self._loaded.warnings

    async def revive(self) -> None:
        """Starts the worker again, on the same table, if it has ended."""
        if not self._worker.is_alive:
            self._stop(self._worker)
            self._worker = self._start(self._stored)
            self.hold.forget()
            await asyncio.to_thread(self._worker.load)

    def staged(self, study: Study, plan: Callable[[], Plan], check: Callable[[], None]) -> Staged:
        """The site's sums for a study's stages, each held back for its time.

        Each is worked out once, or a hub that broke off before every upload could time the rows
        as often as it liked, for nothing. `check` may raise, to stop before any such work. Call
        `end_study` before another study.
        """
        sums = self._sums

        def draw(earlier: Sequence[Result]) -> RowTotal:
            if len(earlier) not in sums:
                check()
                work = partial(self._worker.total, study, plan(), earlier)
                sums[len(earlier)], self.study_warnings = self.hold(work, study, plan(), earlier)
            return sums[len(earlier)]

        return Staged(draw, self._loaded.digest)

    async def wait_for_hold(self) -> None:
        if self.hold.is_under_way:
            await asyncio.to_thread(self.hold.wait_until_over)

    async def end_study(self) -> None:
        await asyncio.to_thread(self.hold.wait_until_over)
        self.hold.forget()
        self._sums = {}

    async def prepare_next(self) -> None:
        """Returns once the source has been read again, for `take_up_next`.

        A file is read when it has changed and then stood still, so that it is likely to be whole.
        """
        previous: object = None
        while True:
            await asyncio.sleep(self._source.seconds_between_looks)
            stamp, is_still = self._source.stamp(), self._source.stamp() == previous
            previous = stamp
            if self._ready is None and (stamp is None or (is_still and stamp != self._stamp)):
                self._stamp = stamp
                if await self._read_again():
                    return

    def take_up_next(self) -> None:
        """Changes to the newer table, if one is ready. Call it only between studies."""
        if self._ready is None:
            return
        (worker, loaded), self._ready = self._ready, None
        try:
            self._next.path.replace(self._stored.path)
        except OSError as error:
            self._keep_old(worker, SessionError(f"cannot store it: {error.strerror}"))
            return
        old, self._worker, self._loaded, self.trouble = self._worker, worker, loaded, ""
        self._stop(old)
        log.info("the table was read again")

    async def _read_again(self) -> bool:
        worker = self._start(self._next)
        try:
            self._ready = worker, await asyncio.to_thread(worker.load)
        except CordpError as error:
            self._keep_old(worker, error)
        return self._ready is not None

    def _keep_old(self, worker: Worker, error: CordpError) -> None:
        self._stop(worker)
        self.trouble = str(error)
        log.warning(
            "the table cannot be read again, so the node keeps the one that it has; its page, or "
            "a restart, gives the cause"
        )

    def _start(self, loading: Loading) -> Worker:
        self._workers.append(worker := Worker(loading))
        return worker

    def _stop(self, worker: Worker) -> None:
        """In a thread, because the time that it takes grows with the rows."""
        self._workers.remove(worker)
        asyncio.get_running_loop().run_in_executor(None, worker.stop)
