"""Uploads in transit: paced, and held in memory or in a file until they are whole.

An upload counts only once it is whole, so until then its bytes wait here, within a limit.
"""

import asyncio
import tempfile
import threading
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, NoReturn

from cordp_common.errors import Reason, RefusedError
from cordp_common.files import scratch_file
from cordp_common.limits import INLINE_BYTES
from cordp_server import upload_files

_SLOTS = 8
_LEASE_SECONDS, _LEASE_BYTES_PER_SECOND = 0.05, 20e6

_READ_BYTES = 1024 * 1024

STALL_SECONDS = 30.0
_STALL_SECONDS_WHEN_FULL = 2.0
_IN_MEMORY_BYTES = 24 * 1024 * 1024
_CHUNK_OVERHEAD = 64


class Pacer:
    """Takes large transfers a few at a time, so that memory does not grow with the crowd.

    A transfer that outlasts its lease goes on without its slot, so it holds up nobody.
    """

    def __init__(self) -> None:
        self._slots = asyncio.Semaphore(_SLOTS)

    @asynccontextmanager
    async def turn(self, size: int) -> AsyncIterator[None]:
        if size <= INLINE_BYTES:
            yield
            return
        await self._slots.acquire()
        is_held = True

        def release() -> None:
            nonlocal is_held
            if is_held:
                is_held = False
                self._slots.release()

        seconds = _LEASE_SECONDS + size / _LEASE_BYTES_PER_SECOND
        lease = asyncio.get_running_loop().call_later(seconds, release)
        try:
            yield
        finally:
            lease.cancel()
            release()


class Spill:
    """The file that holds an upload in transit once memory is full.

    Each method waits for the disk, so call it in a thread. After `close` the others do nothing.
    """

    def __init__(self, directory: Path | None) -> None:
        self.path: Path | None = None
        """Set if the file is in the state directory, where it can stay as the stored upload."""
        self._directory = directory
        self._file: IO[bytes] | None = None
        self._is_closed = False
        self._in_use = threading.Lock()

    def write(self, chunks: Sequence[bytes]) -> None:
        with self._in_use:
            if not self._is_closed:
                self._file = self._file or self._create()
                self._file.writelines(chunks)
                self._file.flush()

    def read(self) -> list[bytes]:
        with self._in_use:
            if self._file is None or self._is_closed:
                return []
            self._file.seek(0)
            return list(iter(partial(self._file.read, _READ_BYTES), b""))

    def close(self, *, keep: bool) -> None:
        with self._in_use:
            self._is_closed = True
            with suppress(OSError):  # a full disk fails the last flush
                if self._file is not None:
                    self._file.close()
            with suppress(OSError):  # the next start removes it
                if self.path is not None and not keep:
                    upload_files.remove_upload_files([self.path])

    def _create(self) -> IO[bytes]:
        if self._directory is None:
            return scratch_file(Path(tempfile.gettempdir()))
        file = upload_files.create_upload_file(self._directory)
        self.path = Path(file.name)
        return file


class Staging:
    """Holds at most one upload for each client: the first 24 MiB in memory, the rest on disk."""

    def __init__(self, limit: int, files: int, directory: Path | None) -> None:
        self.size = 0
        self.in_memory = 0
        self.spare_files = files
        self._directory = directory
        self._limit = limit
        self._uploads: dict[str, StagedUpload] = {}

    @asynccontextmanager
    async def receive(self, client_id: str) -> AsyncIterator["StagedUpload"]:
        """Raises TimeoutError inside the block if the upload stalls or is evicted."""
        if older := self._uploads.get(client_id):
            older.evict()
        async with asyncio.timeout(STALL_SECONDS) as timer:
            self._uploads[client_id] = upload = StagedUpload(self, timer)
            try:
                yield upload
            finally:
                upload.discard()
                if self._uploads.get(client_id) is upload:
                    del self._uploads[client_id]

    def reserve(self, count: int) -> None:
        if self.size + count > self._limit:
            self._refuse_as_full()
        self.size += count

    def spill(self) -> Spill:
        if not self.spare_files:
            self._refuse_as_full()
        self.spare_files -= 1
        return Spill(self._directory)

    def evict(self, idle_for: float = 0.0) -> None:
        now = asyncio.get_running_loop().time()
        for upload in self._uploads.values():
            if now - upload.last_active >= idle_for:
                upload.evict()

    def _refuse_as_full(self) -> NoReturn:
        self.evict(idle_for=_STALL_SECONDS_WHEN_FULL)
        raise RefusedError(Reason.BUSY, "the server's room for uploads in transit is full")


class StagedUpload:
    """One upload in transit: in memory while there is room, and from then on in one file."""

    def __init__(self, staging: Staging, timer: asyncio.Timeout) -> None:
        self.size = 0
        self.last_active = asyncio.get_running_loop().time()
        self.is_kept = False
        """Whether `file` now belongs to the server's state."""
        self._staging, self._timer = staging, timer
        self._is_timed = True
        self._chunks: list[bytes] = []
        self._in_memory = 0
        self._spill: Spill | None = None

    @property
    def file(self) -> Path | None:
        return None if self._spill is None else self._spill.path

    async def append(self, chunk: bytes) -> None:
        staging = self._staging
        staging.reserve(len(chunk))
        self.size += len(chunk)
        self.last_active = asyncio.get_running_loop().time()
        self._reschedule(self.last_active + STALL_SECONDS)
        self._chunks.append(chunk)
        self._in_memory += len(chunk) + _CHUNK_OVERHEAD
        staging.in_memory += len(chunk) + _CHUNK_OVERHEAD
        if self._spill is None and staging.in_memory <= _IN_MEMORY_BYTES:
            return
        self._spill = self._spill or staging.spill()
        try:
            await asyncio.to_thread(self._spill.write, self._release())
        except OSError as error:
            message = f"the server cannot stage the upload: {error.strerror}"
            raise RefusedError(Reason.BUSY, message) from None

    def complete(self) -> None:
        """Marks the upload as whole, so that it can neither stall nor be evicted."""
        self._reschedule(None)
        self._is_timed = False

    def chunks(self) -> list[bytes]:
        return self._chunks if self._spill is None else self._spill.read()

    def evict(self) -> None:
        self._reschedule(0)
        self._is_timed = False

    def discard(self) -> None:
        self._staging.size -= self.size
        self._release()
        if self._spill is not None:
            self._staging.spare_files += 1
            close = partial(self._spill.close, keep=self.is_kept)
            asyncio.get_running_loop().run_in_executor(None, close)

    def _reschedule(self, when: float | None) -> None:
        if self._is_timed and not self._timer.expired():
            self._timer.reschedule(when)

    def _release(self) -> list[bytes]:
        self._staging.in_memory -= self._in_memory
        chunks, self._chunks, self._in_memory = self._chunks, [], 0
        return chunks
