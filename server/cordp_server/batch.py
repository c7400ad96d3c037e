"""Changes to the server's state that are stored together, the later ones overriding."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from cordp_common.store import Key
from cordp_server.round import Payload


@dataclass
class Batch:
    put: dict[Key, bytes] = field(default_factory=dict, repr=False)
    deleted: set[Key] = field(default_factory=set)
    cleared: set[str] = field(default_factory=set)
    uploads: dict[str, Payload] = field(default_factory=dict)
    unwanted_files: list[Path] = field(default_factory=list)

    def change(self, put: Mapping[Key, bytes], delete: Iterable[Key], clear: Iterable[str]) -> None:
        """As `Store.write`, after the changes so far."""
        for key in delete:
            self.deleted.add(key)
            self.put.pop(key, None)
        for kind in clear:
            self.cleared.add(kind)
            self.put = {key: value for key, value in self.put.items() if key[0] != kind}
        self.put.update(put)

    def add_upload(self, client_id: str, payload: Payload) -> None:
        self.uploads[client_id] = replace(payload, chunks=()) if payload.file else payload

    def drop_uploads(self) -> None:
        self.unwanted_files += [it.file for it in self.uploads.values() if it.file]
        self.uploads.clear()
