"""Conversions to and from protobuf. What comes off the wire is validated on the way in."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import MISSING, asdict, fields, replace

import numpy as np

from cordp_common.errors import ConfigError, EmptyRoundError, SessionError
from cordp_common.limits import (
    CHUNK_BYTES,
    INLINE_BYTES,
    MAX_AXES,
    MAX_CLIENTS,
    SESSION_ID_BYTES,
    id_fault,
)
from cordp_common.masking.keys import KEY_BYTES
from cordp_common.periods import Periods
from cordp_common.planning import estimators
from cordp_common.planning.plan import Plan, Settings
from cordp_common.transport.messages import (
    MAX_WIDTH,
    Assignment,
    Enrolment,
    Result,
    Sum,
    Terms,
    Upload,
)
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_common.transport.schema import ArraySpec, Column, Layout, layout_size

REASON_TRAILER = "cordp-reason"
READY_HEADER = "cordp-ready"

# A plan's fields that have a default are left off the wire while they hold it.
_PLAN_DEFAULTS = {f.name: f.default for f in fields(Settings) if f.default is not MISSING}
_PLAN_DEFAULTS["trustee_variance"] = None
_PLAN_SCALARS = [
    f.name for f in fields(Plan) if f.name not in ("offsets", "degree_choice", *_PLAN_DEFAULTS)
]
_RESULT_SCALARS = (
    *("round", "responders", "clients", "below_threshold"),
    *("alpha", "predicted_mse", "standard_error"),
)


def plan_to_wire(plan: Plan) -> pb.Plan:
    used = [name for name, default in _PLAN_DEFAULTS.items() if getattr(plan, name) != default]
    values = {name: getattr(plan, name) for name in (*_PLAN_SCALARS, *used)}
    return pb.Plan(offsets=plan.offsets, **values)


def plan_from_wire(message: pb.Plan) -> Plan:
    used = [field.name for field, _ in message.ListFields() if field.name in _PLAN_DEFAULTS]
    values = {name: getattr(message, name) for name in (*_PLAN_SCALARS, *used)}
    try:
        return Plan(offsets=tuple(message.offsets) or None, **values)
    except ConfigError as error:
        raise SessionError(f"the server's plan is not valid: {error}") from None


def terms_to_wire(terms: Terms) -> pb.Terms:
    return pb.Terms(
        session_id=terms.session_id,
        plan=plan_to_wire(terms.plan),
        live=terms.live,
        columns=[pb.Column(name=c.name, low=c.low, high=c.high) for c in terms.columns],
        study=terms.study,
        periods=None if terms.periods is None else pb.Periods(**asdict(terms.periods)),
    )


def terms_from_wire(message: pb.Terms) -> Terms:
    plan = plan_from_wire(message.plan)
    if len(message.session_id) != SESSION_ID_BYTES:
        raise SessionError(f"the server's session id is not {SESSION_ID_BYTES} bytes long")
    if len(message.columns) not in (0, plan.dim):
        raise SessionError(f"the server names {len(message.columns)} columns for dim {plan.dim}")
    try:
        columns = tuple(Column(c.name, c.low, c.high) for c in message.columns)
    except ConfigError as error:
        raise SessionError(f"the server's columns are not valid: {error}") from None
    return Terms(
        session_id=message.session_id,
        plan=plan,
        live=message.live,
        columns=columns,
        study=message.study,
        periods=_periods_from_wire(message.periods, plan) if message.HasField("periods") else None,
    )


def _periods_from_wire(message: pb.Periods, plan: Plan) -> Periods:
    if not plan.trustees:
        raise SessionError("the server's rounds follow the clock, but its plan has no trustees")
    try:
        return Periods(message.start_ms, message.every_ms, message.late_ms)
    except ConfigError as error:
        raise SessionError(f"the server's periods are not valid: {error}") from None


def assignment_to_wire(assignment: Assignment) -> pb.Assignment:
    return pb.Assignment(
        plan=plan_to_wire(assignment.plan),
        position=assignment.position,
        public_key=assignment.public_key,
        neighbour_keys=b"".join(assignment.neighbour_keys),
        ids_digest=assignment.ids_digest,
        keys_digest=assignment.keys_digest,
        ids=assignment.ids,
        signatures=assignment.signatures,
        pins=assignment.pins,
    )


def assignment_from_wire(message: pb.Assignment) -> Assignment:
    keys = message.neighbour_keys
    return Assignment(
        plan=plan_from_wire(message.plan),
        position=message.position,
        public_key=message.public_key,
        neighbour_keys=tuple(keys[at : at + KEY_BYTES] for at in range(0, len(keys), KEY_BYTES)),
        ids_digest=message.ids_digest,
        keys_digest=message.keys_digest,
        ids=tuple(message.ids),
        signatures=tuple(message.signatures),
        pins=tuple(message.pins),
    )


def trustee_to_wire(key: Enrolment) -> pb.TrusteeKey:
    return pb.TrusteeKey(id=key.client_id, public_key=key.public_key, signature=key.signature)


def trustee_from_wire(message: pb.TrusteeKey) -> Enrolment:
    return Enrolment(message.id, message.public_key, message.signature)


def open_panel_to_wire(first: int, last: int, keys: Sequence[Enrolment]) -> pb.OpenPanel:
    return pb.OpenPanel(first=first, last=last, trustees=map(trustee_to_wire, keys))


def layout_to_wire(layout: Layout) -> pb.Layout:
    return pb.Layout(arrays=[pb.Array(name=spec.name, shape=spec.shape) for spec in layout])


def names_to_wire(names: Sequence[str]) -> pb.Names:
    """The names; or if they do not fit a message, one that stands for all of them in order."""
    message = pb.Names(names=[name.encode(errors="replace").decode() for name in names])
    if message.ByteSize() <= CHUNK_BYTES:
        return message
    return pb.Names(names=[f"sha256:{hashlib.sha256(message.SerializeToString()).hexdigest()}"])


def layout_from_wire(message: pb.Layout) -> Layout:
    return tuple(ArraySpec(array.name, tuple(array.shape)) for array in message.arrays)


def upload_header(
    upload: Upload, layout_digest: bytes, credentials: pb.Credentials | None = None
) -> pb.UploadHeader:
    return pb.UploadHeader(
        credentials=credentials,
        round=upload.round,
        session_digest=upload.session_digest,
        layout_digest=layout_digest,
        size=len(upload.payload),
        public_key=upload.public_key,
        signature=upload.signature,
    )


def upload_chunks(header: pb.UploadHeader, payload: bytes) -> Iterator[pb.UploadChunk]:
    # A large upload's header goes alone, so that the server decides when to take the data.
    inline = len(payload) if len(payload) <= INLINE_BYTES else 0
    yield pb.UploadChunk(header=header, data=payload[:inline])
    for start in range(inline, len(payload), CHUNK_BYTES):
        yield pb.UploadChunk(data=payload[start : start + CHUNK_BYTES])


def result_chunks(
    result: Result, *, counted: bool, exact: Sum | None = None
) -> Iterator[pb.ResultChunk]:
    header, values = result_to_wire(result, counted, exact)
    for start in range(0, len(values), CHUNK_BYTES):
        part = bytes(values[start : start + CHUNK_BYTES])
        yield pb.ResultChunk(header=None if start else header, data=part)


def result_to_wire(
    result: Result, counted: bool = False, exact: Sum | None = None
) -> tuple[pb.ResultHeader, memoryview]:
    """The header, and a view of the bytes: the `exact` sum's if given, or else the estimate's."""
    values = {name: getattr(result, name) for name in _RESULT_SCALARS}
    header = pb.ResultHeader(counted=counted, allows_for_bias=True, **values)
    header.panel.extend(result.panel)
    header.sites.extend(result.sites)
    if exact is None:
        return header, np.ascontiguousarray(result.estimate, "<f8").data.cast("B")
    header.sum_bytes, header.scale = exact.width, exact.scale
    return header, memoryview(exact.data)


def sum_from_wire(header: pb.ResultHeader, data: bytes | bytearray) -> Sum | None:
    return Sum(data, header.sum_bytes, header.scale) if header.sum_bytes else None


def result_from_wire(header: pb.ResultHeader, data: bytes | bytearray) -> Result:
    """The result. If `data` is the estimate itself, they share their memory."""
    values = {name: getattr(header, name) for name in _RESULT_SCALARS}
    exact, alpha = sum_from_wire(header, data), header.alpha
    estimate = np.frombuffer(data, "<f8") if exact is None else exact.estimate()
    if 0 < alpha < 1 and not header.allows_for_bias:
        noise_std = header.standard_error / alpha
        values["standard_error"] = estimators.standard_error(alpha, estimate / alpha, noise_std)
    panel, sites = tuple(header.panel), tuple(header.sites)
    return Result(estimate=estimate, counted=header.counted, panel=panel, sites=sites, **values)


def checked_layout(message: pb.Layout, dim: int) -> Layout:
    """The layout that a server says its session has."""
    if any(len(array.shape) > MAX_AXES for array in message.arrays):
        raise invalid("structure", f"an array has more than {MAX_AXES} axes")
    layout = layout_from_wire(message)
    if layout and layout_size(layout) != dim:
        raise invalid("structure", f"its arrays do not add up to the plan's dim, {dim}")
    return layout


def checked_result(
    header: pb.ResultHeader, data: bytes | bytearray, number: int, terms: Terms
) -> Result:
    """The result of round `number`. Raises EmptyRoundError if the server says that it has none."""
    dim = terms.plan.dim
    if header.round == number and not header.responders and not data:
        raise EmptyRoundError(number, lost=header.lost)
    if header.round != number or len(data) != (header.sum_bytes or 8) * dim:
        raise SessionError(f"the server's result is not {dim} values for round {number}")
    _check_header(header, MAX_CLIENTS if terms.live else terms.plan.clients)
    _check_ids("panel", header.panel, terms.plan.trustees or 0)
    _check_ids("sites", header.sites, header.responders)
    with np.errstate(all="ignore"):
        result = result_from_wire(header, data)
    if not (np.isfinite(result.estimate).all() and math.isfinite(result.standard_error)):
        raise invalid("result", "it has a value that is not finite")
    return dated(result, terms)


def dated(result: Result, terms: Terms) -> Result:
    """The result with its period, if the session's rounds follow the clock."""
    if terms.periods is None:
        return result
    return replace(result, period=terms.periods.span(result.round))


def _check_header(header: pb.ResultHeader, most_clients: int) -> None:
    for name, low, high in (
        ("clients", 1, most_clients),
        ("responders", 1, header.clients),
        ("alpha", 0, 1),
        ("predicted_mse", 0, math.inf),
        ("standard_error", 0, math.inf),
        ("sum_bytes", 0, MAX_WIDTH),
        ("scale", 0, math.inf),
    ):
        value = getattr(header, name)
        if not (math.isfinite(value) and low <= value <= high):
            raise invalid("result", f"{name} is {value}")


def _check_ids(name: str, ids: Sequence[str], most: int) -> None:
    if len(ids) > most or len(set(ids)) < len(ids) or any(map(id_fault, ids)):
        raise invalid("result", f"its {name} is not a list of at most {most:,} distinct ids")


def invalid(what: str, cause: str) -> SessionError:
    """The error for a reply that no honest server gives."""
    return SessionError(f"the server's {what} is not valid: {cause}")
