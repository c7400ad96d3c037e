"""The two files that stand in for a connection: the server's invitation, and a client's upload.

Both are JSON whose first lines say in words what they hold. Each is untrusted input to its reader,
so it is limited in size, and an error never quotes it. docs/protocol.md gives the formats.
"""

import base64
import hashlib
import json
import os
import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np
from google.protobuf import json_format
from google.protobuf.message import Message

from cordp_common.errors import InputError, SessionError, printable
from cordp_common.files import PathLike
from cordp_common.limits import id_fault
from cordp_common.masking import encoding
from cordp_common.masking.binding import upload_claim
from cordp_common.planning.plan import Plan
from cordp_common.planning.trustees import TRUSTEES_RANGE
from cordp_common.transport import wire
from cordp_common.transport.messages import Enrolment, Result, Terms, Upload
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_common.transport.schema import Layout

T = TypeVar("T")
M = TypeVar("M", bound=Message)

INVITATION_NAME = "invitation.json"
MAX_INVITATION_BYTES = 64 * 1024 * 1024

_INVITATION, _UPLOAD = "cordp-invitation", "cordp-upload"
_LATEST_VERSION = {_INVITATION: 2, _UPLOAD: 1}
# An upload's limit leaves room for its columns' names, and for an editor to indent its values.
_UPLOAD_HEAD_BYTES, _VALUE_BYTES = 2 * 1024 * 1024, 32
# Parsing takes time and memory for each item, of which a file within its size can hold millions.
_MAX_ITEMS = 500_000  # beside an upload's values
_MAX_RESULTS = 1000
_NO_WAIT = getattr(os, "O_NONBLOCK", 0)  # opening a named pipe would wait for its writer
_NO_LINK = getattr(os, "O_NOFOLLOW", 0)  # a link in an inbox could lead to any file of the server's


@dataclass(frozen=True, kw_only=True)
class Invitation:
    """All that a connected client would be told before it uploads for the open round."""

    terms: Terms
    round: int
    trustees: tuple[Enrolment, ...]
    """The round's panel."""
    results: tuple[Result, ...] = ()
    """Of earlier rounds, oldest first, as they were decoded."""
    layout: Layout = ()
    names: tuple[str, ...] = ()
    skipped: tuple[int, ...] = ()
    """In a study in stages, the earlier rounds that have no result."""

    @property
    def version(self) -> int:
        """2 once the session has lost a party, which a reader of version 1 cannot allow for."""
        has_all_trustees = len(self.trustees) == self.terms.plan.trustees
        is_staged = any(result.sites for result in self.results)
        has_lost_site = is_staged and len({result.responders for result in self.results}) > 1
        return 1 if has_all_trustees and not (has_lost_site or self.skipped) else 2

    def to_json(self) -> bytes:
        """The file. It leaves out the oldest results if they would take it over its limit."""
        about = (
            f"An invitation to upload for round {self.round} of {self.terms.plan.rounds} of a "
            "cordp session. It holds the session's terms, the trustees' public keys and the "
            "published results of earlier rounds, and nothing secret. Answer it with "
            "`cordp client --invitation THIS_FILE --write UPLOAD_FILE`."
        )
        body = {
            "round": self.round,
            "terms": _plain(wire.terms_to_wire(self.terms)),
            "trustees": [_plain(wire.trustee_to_wire(key)) for key in self.trustees],
            "layout": _plain(wire.layout_to_wire(self.layout)),
            "names": list(self.names),
        }
        if (version := self.version) > 1:
            body["skipped"] = list(self.skipped)
        bare = _document(_INVITATION, version, about, body | {"results": []})
        room = MAX_INVITATION_BYTES - len(bare)
        results: list[dict[str, Any]] = []
        for result in reversed(self.results[-_MAX_RESULTS:]):
            header, values = wire.result_to_wire(result)
            if version == 1:  # its readers refuse a field that they do not know
                header.ClearField("panel")
                header.ClearField("sites")
            entry = _plain(pb.ResultChunk(header=header, data=bytes(values)))
            if (room := room - len(json.dumps(entry)) - 2) < 0:
                break
            results.insert(0, entry)
        return _document(_INVITATION, version, about, body | {"results": results})

    @classmethod
    def read(cls, path: PathLike) -> Self:
        """Raises InputError unless the file is well formed. What it claims is not checked here."""
        with _reading(path, "invitation"):
            body = _load(path, _INVITATION, MAX_INVITATION_BYTES, _MAX_ITEMS)
            if len(_list(body, "trustees")) > (most := TRUSTEES_RANGE[1]):
                raise InputError(f"it lists more than {most} trustees")
            terms = wire.terms_from_wire(_message(pb.Terms(), body.get("terms"), "terms"))
            keys = [_message(pb.TrusteeKey(), it, "trustees") for it in _list(body, "trustees")]
            latest = _list(body, "results")[-_MAX_RESULTS:]
            chunks = [_message(pb.ResultChunk(), it, "results") for it in latest]
            layout = _message(pb.Layout(), body.get("layout"), "layout")
            return cls(
                terms=terms,
                round=_field(body, "round", int),
                trustees=tuple(map(wire.trustee_from_wire, keys)),
                results=tuple(
                    wire.checked_result(chunk.header, chunk.data, chunk.header.round, terms)
                    for chunk in chunks
                    if chunk.header.responders
                ),
                layout=wire.checked_layout(layout, terms.plan.dim),
                names=_names(body),
                skipped=_rounds(body, "skipped") if body["version"] > 1 else (),
            )


@dataclass(frozen=True, kw_only=True)
class UploadFile:
    """One client's upload for one round. Its values are a plain vector, with no layout."""

    session_id: bytes
    client_id: str
    upload: Upload
    bytes_per_value: int
    names: tuple[str, ...] = ()
    """Of the columns that the values stand for, in their order, if the input named them."""

    def to_json(self) -> bytes:
        """The file. The same upload always gives the same bytes."""
        upload = self.upload
        values = encoding.levels_of(upload.payload, self.bytes_per_value).tolist()
        about = (
            f"One client's upload for round {upload.round} of a cordp session. It holds the "
            "client's id, a public key made for this upload alone, the names of the input's "
            f"columns if they are listed below, and {len(values):,} whole numbers: the client's "
            "contribution with random noise added to each. It holds no row of data and no secret."
        )
        body = {
            "client": self.client_id,
            "round": upload.round,
            "session_id": _base64(self.session_id),
            "trustee_keys_digest": _base64(upload.session_digest),
            "public_key": _base64(upload.public_key),
            "signature": _base64(upload.signature),
            "checksum": _base64(self._checksum()),
            "names": list(self.names),
            "values": values,
        }
        return _document(_UPLOAD, _LATEST_VERSION[_UPLOAD], about, body)

    @classmethod
    def read(cls, path: PathLike, plan: Plan) -> Self:
        """Raises InputError unless the file is whole, and its values fit `plan`."""
        with _reading(path, "upload"):
            most_bytes = _UPLOAD_HEAD_BYTES + _VALUE_BYTES * plan.dim
            body = _load(path, _UPLOAD, most_bytes, _MAX_ITEMS + plan.dim, _NO_LINK)
            if fault := id_fault(body.get("client")):
                raise InputError(fault)
            if not 1 <= (number := _field(body, "round", int)) <= plan.rounds:
                raise InputError(f"its round is not from 1 to {plan.rounds}")
            upload = Upload(
                round=number,
                session_digest=_bytes(body, "trustee_keys_digest"),
                payload=_payload(_list(body, "values"), plan),
                public_key=_bytes(body, "public_key"),
                signature=_bytes(body, "signature"),
            )
            read = cls(
                session_id=_bytes(body, "session_id"),
                client_id=body["client"],
                upload=upload,
                bytes_per_value=plan.bytes_per_value,
                names=_names(body),
            )
            if _bytes(body, "checksum") != read._checksum():
                raise InputError("it fails its checksum, so it was changed or damaged on the way")
            return read

    def _checksum(self) -> bytes:
        """Shows a damaged copy. Only a member's signature can show a forged one."""
        claim = upload_claim(self.client_id, self.upload, b"")
        names = "".join(f"\0{name}" for name in self.names).encode()
        return hashlib.sha256(self.session_id + claim + names).digest()


def _document(kind: str, version: int, about: str, body: Mapping[str, Any]) -> bytes:
    """JSON with a line for each key."""
    whole = {"about": about, "format": kind, "version": version, **body}
    lines = (f' "{key}": {json.dumps(value, ensure_ascii=False)}' for key, value in whole.items())
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def _plain(message: Message) -> dict[str, Any]:
    return json_format.MessageToDict(message, preserving_proto_field_name=True)


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


@contextmanager
def _reading(path: PathLike, what: str) -> Iterator[None]:
    """Turns any fault of the file into an InputError that names it."""
    name = printable(os.fspath(path))
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot read the {what} {name}: {error.strerror}") from None
    except (InputError, SessionError) as error:
        raise InputError(f"{name} is not a usable {what}: {printable(str(error))}") from None


def _load(
    path: PathLike, kind: str, most_bytes: int, most_items: int, how: int = 0
) -> dict[str, Any]:
    with open(path, "rb", opener=lambda name, flags: os.open(name, flags | _NO_WAIT | how)) as file:
        status = os.fstat(file.fileno())
        if not stat.S_ISREG(status.st_mode):
            raise InputError("it is not a regular file")
        if status.st_size > most_bytes:
            raise InputError(f"it is larger than the limit of {most_bytes:,} bytes")
        data = file.read(status.st_size)
    if sum(map(data.count, (b",", b"[", b"{"))) > most_items:
        raise InputError(f"it holds more than the limit of {most_items:,} items")
    try:
        body = json.loads(data)
    except (ValueError, RecursionError):
        raise InputError("it is not JSON, or has been copied only in part") from None
    if not isinstance(body, dict) or body.get("format") != kind:
        raise InputError(f"its format is not {kind!r}")
    if (version := _field(body, "version", int)) < 1:
        raise _invalid("version")
    if version > (latest := _LATEST_VERSION[kind]):
        raise InputError(
            f"its version is above {latest}, as it is from a newer cordp; upgrade cordp"
        )
    return body


def _invalid(key: str) -> InputError:
    return InputError(f"its {key!r} is missing or not valid")


def _field(body: Mapping[str, Any], key: str, kind: type[T]) -> T:
    value = body.get(key)
    if not isinstance(value, kind) or isinstance(value, bool):
        raise _invalid(key)
    return value


def _list(body: Mapping[str, Any], key: str) -> list[Any]:
    return _field(body, key, list)


def _rounds(body: Mapping[str, Any], key: str) -> tuple[int, ...]:
    if not all(type(number) is int for number in _list(body, key)):
        raise _invalid(key)
    return tuple(body[key])


def _bytes(body: Mapping[str, Any], key: str) -> bytes:
    try:
        return base64.b64decode(_field(body, key, str), validate=True)
    except ValueError:
        raise _invalid(key) from None


def _message(empty: M, value: Any, key: str) -> M:
    if not isinstance(value, dict):
        raise _invalid(key)
    try:
        return json_format.ParseDict(value, empty)
    except Exception:  # protobuf raises errors of many kinds for odd JSON, even SystemError
        raise _invalid(key) from None


def _names(body: Mapping[str, Any]) -> tuple[str, ...]:
    return tuple(_message(pb.Names(), {"names": _list(body, "names")}, "names").names)


def _payload(values: list[Any], plan: Plan) -> bytes:
    if len(values) != plan.dim:
        raise InputError(f"it has {len(values):,} values, but the plan's dim is {plan.dim:,}")
    largest = encoding.largest_level(plan.bytes_per_value)
    if not all(type(value) is int and -largest <= value <= largest for value in values):
        raise InputError(f"its values are not all whole numbers within ±{largest:,}")
    return np.array(values, f"<i{plan.bytes_per_value}").tobytes()
