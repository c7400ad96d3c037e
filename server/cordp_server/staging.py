"""Uploads in transit. None is counted until it is whole, so their bytes need a bounded home."""

import asyncio
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import IO

from cordp_common.errors import Reason, RefusedError

STALL_SECONDS = 30.0
_STALL_SECONDS_WHEN_FULL = 2.0
_IN_MEMORY_BYTES = 24 * 1024 * 1024
_CHUNK_OVERHEAD = 64


class Staging:
    """Holds at most one upload for each client: the first 24 MiB in memory, the rest on disk."""

    def __init__(self, limit: int, directory: Path | None) -> None:
        self.size = 0
        self.in_memory = 0
        self.directory = directory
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
            self.evict(idle_for=_STALL_SECONDS_WHEN_FULL)
            raise RefusedError(Reason.BUSY, "the server's room for uploads in transit is full")
        self.size += count

    def evict(self, idle_for: float = 0.0) -> None:
        now = asyncio.get_running_loop().time()
        for upload in self._uploads.values():
            if now - upload.last_active >= idle_for:
                upload.evict()


class StagedUpload:
    def __init__(self, staging: Staging, timer: asyncio.Timeout) -> None:
        self.size = 0
        self.last_active = asyncio.get_running_loop().time()
        self._staging, self._timer = staging, timer
        self._is_evicted = False
        self._chunks: list[bytes] = []
        self._in_memory = 0
        self._overflow: IO[bytes] | None = None

    def append(self, chunk: bytes) -> None:
        staging = self._staging
        staging.reserve(len(chunk))
        self.size += len(chunk)
        self.last_active = asyncio.get_running_loop().time()
        if not self._is_evicted and not self._timer.expired():
            self._timer.reschedule(self.last_active + STALL_SECONDS)
        weight = len(chunk) + _CHUNK_OVERHEAD
        if self._overflow is None and staging.in_memory + weight <= _IN_MEMORY_BYTES:
            self._chunks.append(chunk)
            self._in_memory += weight
            staging.in_memory += weight
            return
        try:
            if self._overflow is None:
                self._overflow = tempfile.TemporaryFile(dir=staging.directory)  # noqa: SIM115
            self._overflow.write(chunk)
            self._overflow.flush()
        except OSError as error:
            message = f"the server cannot stage the upload: {error.strerror}"
            raise RefusedError(Reason.BUSY, message) from None

    def chunks(self) -> list[bytes]:
        if self._overflow is None:
            return self._chunks
        self._overflow.seek(0)
        return [*self._chunks, self._overflow.read()]

    def evict(self) -> None:
        if not self._is_evicted and not self._timer.expired():
            self._is_evicted = True
            self._timer.reschedule(0)

    def discard(self) -> None:
        self._staging.size -= self.size
        self._staging.in_memory -= self._in_memory
        if self._overflow is not None:
            with suppress(OSError):  # a full disk fails the last flush
                self._overflow.close()
