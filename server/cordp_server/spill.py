"""The file that holds an upload in transit once memory is full."""

import tempfile
import threading
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO

from cordp_server import upload_files

_READ_BYTES = 1024 * 1024


class Spill:
    """Each method waits for the disk, so it is for a thread. A `close` may overtake the others."""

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
                    upload_files.remove([self.path])

    def _create(self) -> IO[bytes]:
        if self._directory is None:
            return tempfile.TemporaryFile()
        file = upload_files.create(self._directory)
        self.path = Path(file.name)
        return file
