"""Reading settings files and writing files whole, with errors that name the file."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from cordp_common.errors import ConfigError, StateError

PathLike = str | os.PathLike[str]


def read_setting(path: PathLike, what: str) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise ConfigError(f"cannot read the {what} {path}: {error.strerror}") from None


def write_whole(path: Path, data: bytes, *, secret: bool = False) -> None:
    """Writes `path` durably, so that a reader or a crash sees all of `data` or none."""
    draft = path.with_name(f".{path.name}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.unlink(missing_ok=True)
        mode = 0o600 if secret else 0o666
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(data)
            file.flush()
            _sync(file.fileno())
        draft.replace(path)
        sync_directory(path.parent)
    except OSError as error:
        if os.path.lexists(draft):
            draft.unlink()
        raise StateError(f"cannot write {path}: {error.strerror}") from None


def sync_directory(directory: Path) -> None:
    """Makes the directory's entries survive a power cut."""
    if os.name == "posix":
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
    os.fsync(handle)
