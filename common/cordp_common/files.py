"""Reading settings files and writing files whole, with errors that name the file."""

import errno
import logging
import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import IO

from cordp_common.errors import ConfigError, StateError

log = logging.getLogger("cordp")

PathLike = str | os.PathLike[str]

MAX_SETTING_BYTES = 4 * 1024 * 1024  # some twenty times the certificates of all the public CAs

# What a file system says if it cannot sync at all, as some network shares and virtual disks do.
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.EBADF)


def read_setting(path: PathLike, what: str, most_bytes: int = MAX_SETTING_BYTES) -> bytes:
    """A small file's bytes. It may be a pipe, whose size shows only as it is read."""
    try:
        with open(path, "rb") as file:
            data = file.read(most_bytes + 1)
    except OSError as error:
        raise ConfigError(f"cannot read the {what} {path}: {error.strerror}") from None
    if len(data) > most_bytes:
        raise ConfigError(
            f"the {what} {path} is larger than the limit of {most_bytes:,} bytes; "
            "is it the right file?"
        )
    return data


def write_whole(path: Path, data: bytes | Iterable[bytes], *, secret: bool = False) -> None:
    """Writes `path` durably, so that a reader or a crash sees all of `data` or none."""
    draft = path.with_name(f".{path.name}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.unlink(missing_ok=True)
        mode = 0o600 if secret else 0o666
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.writelines([data] if isinstance(data, bytes | bytearray) else data)
            file.flush()
            _sync(file.fileno())
        draft.replace(path)
    except OSError as error:
        with suppress(OSError):
            draft.unlink()
        raise StateError(f"cannot write {path}: {error.strerror}") from None
    try:
        sync_directory(path.parent)
    except OSError as error:
        log.warning("%s is written, but may not survive a power cut: %s", path, error.strerror)


def scratch_file(directory: Path) -> IO[bytes]:
    """A private file that is gone once it is closed. Raises OSError if it cannot be made.

    `tempfile` takes a denial by a Windows access list for a name in use, and tries 2³¹ others.
    """
    path = directory / f".cordp-{os.urandom(16).hex()}"
    deleting = getattr(os, "O_TEMPORARY", 0)  # Windows cannot unlink an open file
    file = open(path, "x+b", opener=lambda name, flags: os.open(name, flags | deleting, 0o600))  # noqa: SIM115
    if not deleting:
        path.unlink()
    return file


def sync_directory(directory: Path) -> None:
    """Makes the directory's entries survive a power cut, where the system has a way to."""
    if os.name != "posix":
        return
    with suppress(PermissionError):  # a folder for dropping files into cannot be opened
        handle = os.open(directory, os.O_RDONLY)
        try:
            _sync(handle)
        finally:
            os.close(handle)


def _sync(handle: int) -> None:
    """On macOS, `fsync` stops at the drive's cache."""
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError):  # network file systems have only `fsync`
            fcntl.fcntl(handle, fcntl.F_FULLFSYNC)
            return
    try:
        os.fsync(handle)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise
