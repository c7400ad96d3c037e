"""What the strategy and the mod put in Flower's messages: a versioned record named `cordp`."""

from dataclasses import dataclass
from typing import TypeVar

from flwr.app import Array, ArrayRecord, ConfigRecord, RecordDict
from google.protobuf.message import DecodeError

from cordp_common.errors import SessionError
from cordp_common.transport import wire
from cordp_common.transport.messages import Assignment, Terms, Upload
from cordp_common.transport.rpc import cordp_pb2

NAME = "cordp"
VERSION = 1
_UPLOAD = "cordp-upload"

_Value = TypeVar("_Value", int, bool, bytes)


@dataclass(frozen=True)
class Request:
    """Asks for the node's upload in a round or, with no assignment, for its public key."""

    terms: Terms
    round: int = 0
    assignment: Assignment | None = None


def request_record(request: Request) -> ConfigRecord:
    record = _record(terms=wire.terms_to_wire(request.terms).SerializeToString())
    if request.assignment is not None:
        record["round"] = request.round
        record["assignment"] = wire.assignment_to_wire(request.assignment).SerializeToString()
    return record


def read_request(content: RecordDict) -> Request:
    try:
        terms = wire.terms_from_wire(cordp_pb2.Terms.FromString(_field(content, "terms", bytes)))
        if "assignment" not in content[NAME]:
            return Request(terms)
        assignment = cordp_pb2.Assignment.FromString(_field(content, "assignment", bytes))
    except DecodeError:
        raise SessionError("the cordp record is damaged") from None
    return Request(terms, _field(content, "round", int), wire.assignment_from_wire(assignment))


def key_content(public_key: bytes, *, evaluates: bool) -> RecordDict:
    return RecordDict({NAME: _record(key=public_key, evaluates=evaluates)})


def read_key(content: RecordDict) -> tuple[bytes, bool]:
    """The node's public key, and whether it answers evaluate messages."""
    return _field(content, "key", bytes), _field(content, "evaluates", bool)


def upload_content(upload: Upload) -> RecordDict:
    # An Array, because Flower sends those in chunks and a ConfigRecord whole.
    payload = Array("uint8", (len(upload.payload),), "cordp.bytes", upload.payload)
    header = _record(round=upload.round, session=upload.session_digest)
    return RecordDict({NAME: header, _UPLOAD: ArrayRecord({"payload": payload})})


def read_upload(content: RecordDict) -> Upload:
    number, digest = _field(content, "round", int), _field(content, "session", bytes)
    arrays = content.array_records.get(_UPLOAD)
    if arrays is None or "payload" not in arrays:
        raise SessionError("the reply has no upload")
    return Upload(round=number, session_digest=digest, payload=arrays["payload"].data)


def _record(**values: int | bytes) -> ConfigRecord:
    return ConfigRecord({"version": VERSION, **values})


def _field(content: RecordDict, name: str, kind: type[_Value]) -> _Value:
    record = content.config_records.get(NAME)
    if record is None:
        raise SessionError("the message has no cordp record; use CordpStrategy with CordpMod")
    if record.get("version") != VERSION:
        raise SessionError(f"the cordp record is not of version {VERSION}; match cordp's versions")
    if not isinstance(value := record.get(name), kind):
        raise SessionError(f"the cordp record has no {name!r} of type {kind.__name__}")
    return value
