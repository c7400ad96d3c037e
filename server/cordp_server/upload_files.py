"""The files in a state directory that hold uploads, and the record of each upload's place."""

import json
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Self

from cordp_common.files import sync_directory
from cordp_server.round import Payload

_NAME = re.compile(r"upload-[0-9a-f]{32}\.bin")


@dataclass(frozen=True)
class Place:
    """Where one upload is, and its fingerprint in hexadecimal."""

    file: str
    offset: int
    size: int
    receipt: str

    def to_bytes(self) -> bytes:
        return json.dumps(vars(self)).encode()

    @classmethod
    def from_bytes(cls, record: bytes) -> Self:
        return cls(**json.loads(record))


def create_upload_file(directory: Path) -> IO[bytes]:
    """A new file for uploads, which only its owner can read."""
    path = directory / f"upload-{os.urandom(16).hex()}.bin"
    return open(path, "x+b", opener=lambda name, flags: os.open(name, flags, 0o600))


def save_uploads(directory: Path, payloads: Mapping[str, Payload]) -> dict[str, Place]:
    """Makes the uploads durable. Those that are not in a file yet share one, and so one wait."""
    places = _write(directory, {name: it for name, it in payloads.items() if it.file is None})
    for client_id, payload in payloads.items():
        if payload.file is not None:
            with open(payload.file, "r+b") as file:
                os.fsync(file.fileno())
                size = file.seek(0, os.SEEK_END)
            places[client_id] = Place(payload.file.name, 0, size, payload.receipt.hex())
    if places:
        sync_directory(directory)
    return places


def read_upload(directory: Path, place: Place) -> bytes:
    """The upload's bytes, or fewer if the file is cut short or missing."""
    with suppress(FileNotFoundError), open(directory / place.file, "rb") as file:
        file.seek(place.offset)
        return file.read(place.size)
    return b""


def upload_file_names(directory: Path) -> set[str]:
    return set(filter(_NAME.fullmatch, os.listdir(directory)))


def remove_upload_files(paths: Iterable[Path]) -> None:
    """Deletes the files, emptying each first so that no other link to it keeps an upload."""
    for path in paths:
        with suppress(FileNotFoundError):
            os.truncate(path, 0)
            path.unlink()


def _write(directory: Path, payloads: Mapping[str, Payload]) -> dict[str, Place]:
    if not payloads:
        return {}
    places = {}
    with create_upload_file(directory) as file:
        name = Path(file.name).name
        for client_id, payload in payloads.items():
            places[client_id] = Place(name, file.tell(), payload.size, payload.receipt.hex())
            file.writelines(payload.chunks)
        file.flush()
        os.fsync(file.fileno())
    return places
