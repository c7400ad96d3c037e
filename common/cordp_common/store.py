"""A state directory: checksummed records in SQLite, changed atomically and durably."""

import os
import sqlite3
import threading
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path

from cordp_common.errors import StateError
from cordp_common.files import PathLike, sync_directory

# Each format only adds fields and kinds of record, so an older one is upgraded by relabelling.
FORMAT_VERSION = 4

Key = tuple[str, str]
"""A record's kind, and its name within the kind."""

_SCHEMA = f"""
    PRAGMA auto_vacuum = FULL;
    PRAGMA user_version = {FORMAT_VERSION};
    CREATE TABLE records (
        kind TEXT NOT NULL, name TEXT NOT NULL, checksum INTEGER NOT NULL, value BLOB NOT NULL,
        PRIMARY KEY (kind, name)
    );
"""
# Without the first two, a power cut could undo a commit; macOS needs the second. The journal holds
# what a commit replaces, so it is emptied and not unlinked: another link to it would keep that.
_SETTINGS = """
    PRAGMA synchronous = EXTRA;
    PRAGMA fullfsync = ON;
    PRAGMA secure_delete = ON;
    PRAGMA journal_mode = TRUNCATE;
"""


class Store:
    """`<role>.sqlite` in `directory`, locked against other writers; without one, nothing is kept.

    Every failure is a StateError. Damage is never repaired, because a client that forgot a spent
    round could spend it again. One thread at a time may use it, and any may close it.
    """

    def __init__(self, directory: PathLike | None, role: str, *, read_only: bool = False) -> None:
        self.directory = None if directory is None else Path(directory)
        self._db: sqlite3.Connection | None = None
        self._lock: sqlite3.Connection | None = None
        self._in_use = threading.RLock()
        if self.directory is None:
            return
        path = self.directory.absolute() / f"{role}.sqlite"  # SQLite reads "file:…" as a URI
        try:
            with self.reporting():
                if not read_only:
                    self._lock_and_create(path)
                elif not path.exists():
                    raise StateError(f"{self.directory} holds no {role} state")
                self._open(path, read_only)
        except BaseException:
            self.close()
            raise

    def get(self, kind: str, name: str) -> bytes | None:
        return next((value for _, value in self._read("AND name = ?", kind, name)), None)

    def items(self, kind: str) -> Iterator[tuple[str, bytes]]:
        """The names and values of one kind, read one at a time."""
        return self._read("", kind)

    def write(
        self, put: Mapping[Key, bytes], *, delete: Iterable[Key] = (), clear: Iterable[str] = ()
    ) -> None:
        """Deletes records and whole kinds, then puts records. All of it is on disk, or none."""
        if self.directory is None:
            return
        rows = ((*key, _checksum(*key, value), value) for key, value in put.items())
        with self._in_use, self.reporting():
            if self._db is None:
                raise StateError(f"the state in {self.directory} is closed")
            with self._db as db:
                db.executemany("DELETE FROM records WHERE kind = ? AND name = ?", delete)
                db.executemany("DELETE FROM records WHERE kind = ?", ((kind,) for kind in clear))
                db.executemany("REPLACE INTO records VALUES (?, ?, ?, ?)", rows)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Keeps every other process from writing between the block's reads and its one `write`.

        This holds even if the lock file was deleted, and a second process has opened the store.
        """
        with self._in_use:
            if (db := self._db) is None:
                yield
                return
            with self.reporting():
                db.execute("BEGIN IMMEDIATE")
            try:
                yield
            finally:
                with self.reporting():
                    db.rollback()

    def close(self) -> None:
        with self._in_use:
            for connection in (self._db, self._lock):
                if connection is not None:
                    connection.close()
            self._db = self._lock = None

    def damaged(self, detail: str) -> StateError:
        return StateError(f"the state in {self.directory} is damaged ({detail}); it was left as is")

    @contextmanager
    def reporting(self) -> Iterator[None]:
        """Turns a failure of the disk or of SQLite into a StateError."""
        place = f"the state in {self.directory}"
        try:
            yield
        except OSError as error:
            raise StateError(f"cannot use {place}: {error.strerror}") from None
        except (sqlite3.Error, UnicodeError) as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if code == sqlite3.SQLITE_BUSY:
                raise StateError(f"{place} is in use by another process") from None
            if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR):
                raise StateError(f"cannot write {place}: the disk is full or failing") from None
            if code in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_TOOBIG):
                raise StateError(f"cannot use {place}: {error}") from None
            raise self.damaged("SQLite cannot read it") from None

    def _read(self, condition: str, kind: str, *name: str) -> Iterator[tuple[str, bytes]]:
        if self._db is None:
            return
        query = f"SELECT name, checksum, value FROM records WHERE kind = ? {condition}"
        with self.reporting():
            for found, checksum, value in self._db.execute(query, (kind, *name)):
                if not isinstance(value, bytes) or checksum != _checksum(kind, found, value):
                    raise self.damaged(f"a record of kind {kind!r} fails its checksum")
                yield found, value

    def _lock_and_create(self, path: Path) -> None:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        # A second database serves as the lock: it is portable, and it dies with the process.
        lock_path = path.with_suffix(".lock")
        if not lock_path.exists():
            _create_private(lock_path)
        self._lock = lock = sqlite3.connect(lock_path, timeout=0, check_same_thread=False)
        lock.executescript(
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE; COMMIT"
        )
        was_used = lock.execute("PRAGMA user_version").fetchone()[0]
        if not path.exists():
            if was_used:
                raise self.damaged(f"{path.name} is missing")
            _create_database(path)
        if not was_used:
            lock.execute("PRAGMA user_version = 1")

    def _open(self, path: Path, read_only: bool) -> None:
        self._db = db = sqlite3.connect(path, check_same_thread=False)
        version = db.execute("PRAGMA user_version").fetchone()[0]
        if version > FORMAT_VERSION:
            raise StateError(f"{path} has format {version}, from a newer cordp; upgrade cordp")
        # The integrity check reads the whole file, which may be another program's, and huge.
        if version < 1 or not db.execute("PRAGMA table_info(records)").fetchall():
            raise self.damaged(f"{path.name} is not a database of cordp's")
        if db.execute("PRAGMA integrity_check(1)").fetchone()[0] != "ok":
            raise self.damaged(f"{path.name} fails its integrity check")
        db.executescript(_SETTINGS)
        if version < FORMAT_VERSION and not read_only:
            db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")


def _create_database(path: Path) -> None:
    """Builds the empty database aside, so that an unfinished one is never taken for damage."""
    draft = path.with_suffix(".new")
    draft.unlink(missing_ok=True)
    _create_private(draft)
    with closing(sqlite3.connect(draft)) as db:
        db.executescript("PRAGMA journal_mode = OFF; PRAGMA fullfsync = ON;" + _SCHEMA)
    draft.replace(path)
    sync_directory(path.parent)


def _create_private(path: Path) -> None:
    os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o600))


def _checksum(kind: str, name: str, value: bytes) -> int:
    return zlib.crc32(value, zlib.crc32(f"{kind}\0{name}\0".encode()))
