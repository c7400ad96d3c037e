"""What the strategy and the mod put in Flower's messages: a versioned record named `cordp`."""

from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from flwr.app import Array, ArrayRecord, ConfigRecord, RecordDict
from google.protobuf.message import DecodeError

from cordp.flower.clipping import Clipping
from cordp_common.errors import SessionError
from cordp_common.transport import wire
from cordp_common.transport.messages import Assignment, Terms, Upload
from cordp_common.transport.rpc import cordp_pb2

NAME = "cordp"
VERSION = 1
# A request has the lowest version whose nodes handle it rightly, so that older nodes refuse it.
EXTENDED_VERSION = 2
ZERO_OUT_CLIPPING_VERSION = 3
_UPLOAD = "cordp-upload"

_Value = TypeVar("_Value", int, float, bool, bytes)


@dataclass(frozen=True)
class Request:
    """Asks for the node's upload in a round or, with no assignment, for its public key."""

    terms: Terms
    round: int = 0
    assignment: Assignment | None = None
    buffers: tuple[str, ...] = ()
    """The float arrays that stay out of the vector."""
    clipping: Clipping | None = None
    closing: bool = False
    """The session is over, so the node destroys its key."""

    @property
    def version(self) -> int:
        plan = self.terms.plan
        if plan.adjacency == "zero-out" and self.clipping is not None:
            return ZERO_OUT_CLIPPING_VERSION  # a node of version 2 gives the zero update a sign
        new_plan = plan.adjacency != "replace" or plan.max_participations is not None
        is_extended = new_plan or bool(self.buffers) or self.clipping is not None
        return EXTENDED_VERSION if is_extended else VERSION


class Joined(NamedTuple):
    """A node's answer to the request for its key."""

    public_key: bytes
    evaluates: bool
    uploads_left: int | None


def request_record(request: Request) -> ConfigRecord:
    record = _record(terms=wire.terms_to_wire(request.terms).SerializeToString())
    record["version"] = request.version
    if request.assignment is not None:
        record["round"] = request.round
        record["assignment"] = wire.assignment_to_wire(request.assignment).SerializeToString()
    if request.buffers:
        record["buffers"] = list(request.buffers)
    if request.clipping is not None:
        record["clipping-norm"] = request.clipping.norm
        record["count-part"] = request.clipping.count_part
    if request.closing:
        record["closing"] = True
    return record


def read_request(content: RecordDict) -> Request:
    record = _record_in(content, VERSION, EXTENDED_VERSION, ZERO_OUT_CLIPPING_VERSION)
    try:
        terms = wire.terms_from_wire(cordp_pb2.Terms.FromString(_field(record, "terms", bytes)))
        if "assignment" not in record:
            return Request(terms, closing="closing" in record)
        assignment = cordp_pb2.Assignment.FromString(_field(record, "assignment", bytes))
    except DecodeError:
        raise SessionError("the cordp record is damaged") from None
    number, seat = _field(record, "round", int), wire.assignment_from_wire(assignment)
    return Request(terms, number, seat, _buffers(record), _clipping(record))


def key_content(public_key: bytes, *, evaluates: bool, uploads_left: int) -> RecordDict:
    return RecordDict({NAME: _record(key=public_key, evaluates=evaluates, left=uploads_left)})


def read_key(content: RecordDict) -> Joined:
    record = _record_in(content, VERSION)
    left = _field(record, "left", int) if "left" in record else None
    return Joined(_field(record, "key", bytes), _field(record, "evaluates", bool), left)


def closed_content() -> RecordDict:
    return RecordDict({NAME: _record()})


def upload_content(upload: Upload) -> RecordDict:
    # An Array, because Flower sends those in chunks and a ConfigRecord whole.
    payload = Array("uint8", (len(upload.payload),), "cordp.bytes", upload.payload)
    header = _record(round=upload.round, session=upload.session_digest)
    return RecordDict({NAME: header, _UPLOAD: ArrayRecord({"payload": payload})})


def read_upload(content: RecordDict) -> Upload:
    record = _record_in(content, VERSION)
    number, digest = _field(record, "round", int), _field(record, "session", bytes)
    arrays = content.array_records.get(_UPLOAD)
    if arrays is None or "payload" not in arrays:
        raise SessionError("the reply has no upload")
    return Upload(round=number, session_digest=digest, payload=arrays["payload"].data)


def _record(**values: int | bytes) -> ConfigRecord:
    return ConfigRecord({"version": VERSION, **values})


def _record_in(content: RecordDict, *versions: int) -> ConfigRecord:
    record = content.config_records.get(NAME)
    if record is None:
        raise SessionError("the message has no cordp record; use CordpStrategy with CordpMod")
    if record.get("version") not in versions:
        known = " or ".join(map(str, versions))
        raise SessionError(f"the cordp record is not of version {known}; match cordp's versions")
    return record


def _buffers(record: ConfigRecord) -> tuple[str, ...]:
    names = record.get("buffers", [])
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise SessionError("the cordp record's 'buffers' is not a list of names")
    return tuple(map(str, names))


def _clipping(record: ConfigRecord) -> Clipping | None:
    if "clipping-norm" not in record:
        return None
    norm, part = _field(record, "clipping-norm", float), _field(record, "count-part", float)
    return Clipping(norm=norm, count_part=part)


def _field(record: ConfigRecord, name: str, kind: type[_Value]) -> _Value:
    if not isinstance(value := record.get(name), kind):
        raise SessionError(f"the cordp record has no {name!r} of type {kind.__name__}")
    return value
