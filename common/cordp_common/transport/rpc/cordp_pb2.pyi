from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Plan(_message.Message):
    __slots__ = ("clients", "min_responders", "max_colluders", "dim", "rounds", "epsilon", "delta", "clip", "random_placement", "own_variance", "pair_variance", "offsets", "bytes_per_value", "step", "expected_dropout_rate", "adjacency", "rows", "sample_rate", "noise_multiplier", "max_rows", "max_participations", "trustees", "trustee_variance")
    CLIENTS_FIELD_NUMBER: _ClassVar[int]
    MIN_RESPONDERS_FIELD_NUMBER: _ClassVar[int]
    MAX_COLLUDERS_FIELD_NUMBER: _ClassVar[int]
    DIM_FIELD_NUMBER: _ClassVar[int]
    ROUNDS_FIELD_NUMBER: _ClassVar[int]
    EPSILON_FIELD_NUMBER: _ClassVar[int]
    DELTA_FIELD_NUMBER: _ClassVar[int]
    CLIP_FIELD_NUMBER: _ClassVar[int]
    RANDOM_PLACEMENT_FIELD_NUMBER: _ClassVar[int]
    OWN_VARIANCE_FIELD_NUMBER: _ClassVar[int]
    PAIR_VARIANCE_FIELD_NUMBER: _ClassVar[int]
    OFFSETS_FIELD_NUMBER: _ClassVar[int]
    BYTES_PER_VALUE_FIELD_NUMBER: _ClassVar[int]
    STEP_FIELD_NUMBER: _ClassVar[int]
    EXPECTED_DROPOUT_RATE_FIELD_NUMBER: _ClassVar[int]
    ADJACENCY_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    SAMPLE_RATE_FIELD_NUMBER: _ClassVar[int]
    NOISE_MULTIPLIER_FIELD_NUMBER: _ClassVar[int]
    MAX_ROWS_FIELD_NUMBER: _ClassVar[int]
    MAX_PARTICIPATIONS_FIELD_NUMBER: _ClassVar[int]
    TRUSTEES_FIELD_NUMBER: _ClassVar[int]
    TRUSTEE_VARIANCE_FIELD_NUMBER: _ClassVar[int]
    clients: int
    min_responders: int
    max_colluders: int
    dim: int
    rounds: int
    epsilon: float
    delta: float
    clip: float
    random_placement: bool
    own_variance: float
    pair_variance: float
    offsets: _containers.RepeatedScalarFieldContainer[int]
    bytes_per_value: int
    step: float
    expected_dropout_rate: float
    adjacency: str
    rows: int
    sample_rate: float
    noise_multiplier: float
    max_rows: int
    max_participations: int
    trustees: int
    trustee_variance: float
    def __init__(self, clients: _Optional[int] = ..., min_responders: _Optional[int] = ..., max_colluders: _Optional[int] = ..., dim: _Optional[int] = ..., rounds: _Optional[int] = ..., epsilon: _Optional[float] = ..., delta: _Optional[float] = ..., clip: _Optional[float] = ..., random_placement: bool = ..., own_variance: _Optional[float] = ..., pair_variance: _Optional[float] = ..., offsets: _Optional[_Iterable[int]] = ..., bytes_per_value: _Optional[int] = ..., step: _Optional[float] = ..., expected_dropout_rate: _Optional[float] = ..., adjacency: _Optional[str] = ..., rows: _Optional[int] = ..., sample_rate: _Optional[float] = ..., noise_multiplier: _Optional[float] = ..., max_rows: _Optional[int] = ..., max_participations: _Optional[int] = ..., trustees: _Optional[int] = ..., trustee_variance: _Optional[float] = ...) -> None: ...

class Column(_message.Message):
    __slots__ = ("name", "low", "high")
    NAME_FIELD_NUMBER: _ClassVar[int]
    LOW_FIELD_NUMBER: _ClassVar[int]
    HIGH_FIELD_NUMBER: _ClassVar[int]
    name: str
    low: float
    high: float
    def __init__(self, name: _Optional[str] = ..., low: _Optional[float] = ..., high: _Optional[float] = ...) -> None: ...

class DescribeRequest(_message.Message):
    __slots__ = ("knows_trustees", "knows_periods")
    KNOWS_TRUSTEES_FIELD_NUMBER: _ClassVar[int]
    KNOWS_PERIODS_FIELD_NUMBER: _ClassVar[int]
    knows_trustees: bool
    knows_periods: bool
    def __init__(self, knows_trustees: bool = ..., knows_periods: bool = ...) -> None: ...

class Periods(_message.Message):
    __slots__ = ("start_ms", "every_ms", "late_ms")
    START_MS_FIELD_NUMBER: _ClassVar[int]
    EVERY_MS_FIELD_NUMBER: _ClassVar[int]
    LATE_MS_FIELD_NUMBER: _ClassVar[int]
    start_ms: int
    every_ms: int
    late_ms: int
    def __init__(self, start_ms: _Optional[int] = ..., every_ms: _Optional[int] = ..., late_ms: _Optional[int] = ...) -> None: ...

class Terms(_message.Message):
    __slots__ = ("session_id", "plan", "live", "columns", "study", "periods")
    SESSION_ID_FIELD_NUMBER: _ClassVar[int]
    PLAN_FIELD_NUMBER: _ClassVar[int]
    LIVE_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    STUDY_FIELD_NUMBER: _ClassVar[int]
    PERIODS_FIELD_NUMBER: _ClassVar[int]
    session_id: bytes
    plan: Plan
    live: bool
    columns: _containers.RepeatedCompositeFieldContainer[Column]
    study: str
    periods: Periods
    def __init__(self, session_id: _Optional[bytes] = ..., plan: _Optional[_Union[Plan, _Mapping]] = ..., live: bool = ..., columns: _Optional[_Iterable[_Union[Column, _Mapping]]] = ..., study: _Optional[str] = ..., periods: _Optional[_Union[Periods, _Mapping]] = ...) -> None: ...

class Credentials(_message.Message):
    __slots__ = ("session_id", "client_id", "token", "is_trustee", "knows_panels")
    SESSION_ID_FIELD_NUMBER: _ClassVar[int]
    CLIENT_ID_FIELD_NUMBER: _ClassVar[int]
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    IS_TRUSTEE_FIELD_NUMBER: _ClassVar[int]
    KNOWS_PANELS_FIELD_NUMBER: _ClassVar[int]
    session_id: bytes
    client_id: str
    token: bytes
    is_trustee: bool
    knows_panels: bool
    def __init__(self, session_id: _Optional[bytes] = ..., client_id: _Optional[str] = ..., token: _Optional[bytes] = ..., is_trustee: bool = ..., knows_panels: bool = ...) -> None: ...

class JoinRequest(_message.Message):
    __slots__ = ("credentials", "public_key", "signature", "pin")
    CREDENTIALS_FIELD_NUMBER: _ClassVar[int]
    PUBLIC_KEY_FIELD_NUMBER: _ClassVar[int]
    SIGNATURE_FIELD_NUMBER: _ClassVar[int]
    PIN_FIELD_NUMBER: _ClassVar[int]
    credentials: Credentials
    public_key: bytes
    signature: bytes
    pin: bytes
    def __init__(self, credentials: _Optional[_Union[Credentials, _Mapping]] = ..., public_key: _Optional[bytes] = ..., signature: _Optional[bytes] = ..., pin: _Optional[bytes] = ...) -> None: ...

class JoinReply(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class LeaveRequest(_message.Message):
    __slots__ = ("credentials",)
    CREDENTIALS_FIELD_NUMBER: _ClassVar[int]
    credentials: Credentials
    def __init__(self, credentials: _Optional[_Union[Credentials, _Mapping]] = ...) -> None: ...

class LeaveReply(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class AttendRequest(_message.Message):
    __slots__ = ("credentials", "wanted_round", "members_digest", "upload")
    CREDENTIALS_FIELD_NUMBER: _ClassVar[int]
    WANTED_ROUND_FIELD_NUMBER: _ClassVar[int]
    MEMBERS_DIGEST_FIELD_NUMBER: _ClassVar[int]
    UPLOAD_FIELD_NUMBER: _ClassVar[int]
    credentials: Credentials
    wanted_round: int
    members_digest: bytes
    upload: UploadChunk
    def __init__(self, credentials: _Optional[_Union[Credentials, _Mapping]] = ..., wanted_round: _Optional[int] = ..., members_digest: _Optional[bytes] = ..., upload: _Optional[_Union[UploadChunk, _Mapping]] = ...) -> None: ...

class Assignment(_message.Message):
    __slots__ = ("plan", "position", "public_key", "neighbour_keys", "ids_digest", "keys_digest", "ids", "signatures", "pins", "placement_seed", "seated_members")
    PLAN_FIELD_NUMBER: _ClassVar[int]
    POSITION_FIELD_NUMBER: _ClassVar[int]
    PUBLIC_KEY_FIELD_NUMBER: _ClassVar[int]
    NEIGHBOUR_KEYS_FIELD_NUMBER: _ClassVar[int]
    IDS_DIGEST_FIELD_NUMBER: _ClassVar[int]
    KEYS_DIGEST_FIELD_NUMBER: _ClassVar[int]
    IDS_FIELD_NUMBER: _ClassVar[int]
    SIGNATURES_FIELD_NUMBER: _ClassVar[int]
    PINS_FIELD_NUMBER: _ClassVar[int]
    PLACEMENT_SEED_FIELD_NUMBER: _ClassVar[int]
    SEATED_MEMBERS_FIELD_NUMBER: _ClassVar[int]
    plan: Plan
    position: int
    public_key: bytes
    neighbour_keys: bytes
    ids_digest: bytes
    keys_digest: bytes
    ids: _containers.RepeatedScalarFieldContainer[str]
    signatures: _containers.RepeatedScalarFieldContainer[bytes]
    pins: _containers.RepeatedScalarFieldContainer[bytes]
    placement_seed: bytes
    seated_members: bytes
    def __init__(self, plan: _Optional[_Union[Plan, _Mapping]] = ..., position: _Optional[int] = ..., public_key: _Optional[bytes] = ..., neighbour_keys: _Optional[bytes] = ..., ids_digest: _Optional[bytes] = ..., keys_digest: _Optional[bytes] = ..., ids: _Optional[_Iterable[str]] = ..., signatures: _Optional[_Iterable[bytes]] = ..., pins: _Optional[_Iterable[bytes]] = ..., placement_seed: _Optional[bytes] = ..., seated_members: _Optional[bytes] = ...) -> None: ...

class Status(_message.Message):
    __slots__ = ("opened", "closed", "seated", "assignment", "counted", "failure", "takes_upload", "declined", "result", "listed", "trustees", "joined_key", "awaited", "panels")
    OPENED_FIELD_NUMBER: _ClassVar[int]
    CLOSED_FIELD_NUMBER: _ClassVar[int]
    SEATED_FIELD_NUMBER: _ClassVar[int]
    ASSIGNMENT_FIELD_NUMBER: _ClassVar[int]
    COUNTED_FIELD_NUMBER: _ClassVar[int]
    FAILURE_FIELD_NUMBER: _ClassVar[int]
    TAKES_UPLOAD_FIELD_NUMBER: _ClassVar[int]
    DECLINED_FIELD_NUMBER: _ClassVar[int]
    RESULT_FIELD_NUMBER: _ClassVar[int]
    LISTED_FIELD_NUMBER: _ClassVar[int]
    TRUSTEES_FIELD_NUMBER: _ClassVar[int]
    JOINED_KEY_FIELD_NUMBER: _ClassVar[int]
    AWAITED_FIELD_NUMBER: _ClassVar[int]
    PANELS_FIELD_NUMBER: _ClassVar[int]
    opened: int
    closed: int
    seated: bool
    assignment: Assignment
    counted: bool
    failure: str
    takes_upload: bool
    declined: int
    result: ResultChunk
    listed: int
    trustees: _containers.RepeatedCompositeFieldContainer[TrusteeKey]
    joined_key: bytes
    awaited: _containers.RepeatedScalarFieldContainer[str]
    panels: _containers.RepeatedCompositeFieldContainer[OpenPanel]
    def __init__(self, opened: _Optional[int] = ..., closed: _Optional[int] = ..., seated: bool = ..., assignment: _Optional[_Union[Assignment, _Mapping]] = ..., counted: bool = ..., failure: _Optional[str] = ..., takes_upload: bool = ..., declined: _Optional[int] = ..., result: _Optional[_Union[ResultChunk, _Mapping]] = ..., listed: _Optional[int] = ..., trustees: _Optional[_Iterable[_Union[TrusteeKey, _Mapping]]] = ..., joined_key: _Optional[bytes] = ..., awaited: _Optional[_Iterable[str]] = ..., panels: _Optional[_Iterable[_Union[OpenPanel, _Mapping]]] = ...) -> None: ...

class OpenPanel(_message.Message):
    __slots__ = ("first", "last", "trustees")
    FIRST_FIELD_NUMBER: _ClassVar[int]
    LAST_FIELD_NUMBER: _ClassVar[int]
    TRUSTEES_FIELD_NUMBER: _ClassVar[int]
    first: int
    last: int
    trustees: _containers.RepeatedCompositeFieldContainer[TrusteeKey]
    def __init__(self, first: _Optional[int] = ..., last: _Optional[int] = ..., trustees: _Optional[_Iterable[_Union[TrusteeKey, _Mapping]]] = ...) -> None: ...

class TrusteeKey(_message.Message):
    __slots__ = ("id", "public_key", "signature")
    ID_FIELD_NUMBER: _ClassVar[int]
    PUBLIC_KEY_FIELD_NUMBER: _ClassVar[int]
    SIGNATURE_FIELD_NUMBER: _ClassVar[int]
    id: str
    public_key: bytes
    signature: bytes
    def __init__(self, id: _Optional[str] = ..., public_key: _Optional[bytes] = ..., signature: _Optional[bytes] = ...) -> None: ...

class StatusRequest(_message.Message):
    __slots__ = ("credentials", "seen")
    CREDENTIALS_FIELD_NUMBER: _ClassVar[int]
    SEEN_FIELD_NUMBER: _ClassVar[int]
    credentials: Credentials
    seen: int
    def __init__(self, credentials: _Optional[_Union[Credentials, _Mapping]] = ..., seen: _Optional[int] = ...) -> None: ...

class ListRequest(_message.Message):
    __slots__ = ("credentials", "round")
    CREDENTIALS_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    credentials: Credentials
    round: int
    def __init__(self, credentials: _Optional[_Union[Credentials, _Mapping]] = ..., round: _Optional[int] = ...) -> None: ...

class ListChunk(_message.Message):
    __slots__ = ("keys",)
    KEYS_FIELD_NUMBER: _ClassVar[int]
    keys: bytes
    def __init__(self, keys: _Optional[bytes] = ...) -> None: ...

class Array(_message.Message):
    __slots__ = ("name", "shape")
    NAME_FIELD_NUMBER: _ClassVar[int]
    SHAPE_FIELD_NUMBER: _ClassVar[int]
    name: str
    shape: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, name: _Optional[str] = ..., shape: _Optional[_Iterable[int]] = ...) -> None: ...

class Layout(_message.Message):
    __slots__ = ("arrays",)
    ARRAYS_FIELD_NUMBER: _ClassVar[int]
    arrays: _containers.RepeatedCompositeFieldContainer[Array]
    def __init__(self, arrays: _Optional[_Iterable[_Union[Array, _Mapping]]] = ...) -> None: ...

class DeclareRequest(_message.Message):
    __slots__ = ("credentials", "layout")
    CREDENTIALS_FIELD_NUMBER: _ClassVar[int]
    LAYOUT_FIELD_NUMBER: _ClassVar[int]
    credentials: Credentials
    layout: Layout
    def __init__(self, credentials: _Optional[_Union[Credentials, _Mapping]] = ..., layout: _Optional[_Union[Layout, _Mapping]] = ...) -> None: ...

class LayoutPart(_message.Message):
    __slots__ = ("credentials", "data")
    CREDENTIALS_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    credentials: Credentials
    data: bytes
    def __init__(self, credentials: _Optional[_Union[Credentials, _Mapping]] = ..., data: _Optional[bytes] = ...) -> None: ...

class Names(_message.Message):
    __slots__ = ("names",)
    NAMES_FIELD_NUMBER: _ClassVar[int]
    names: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, names: _Optional[_Iterable[str]] = ...) -> None: ...

class NamesRequest(_message.Message):
    __slots__ = ("credentials", "names")
    CREDENTIALS_FIELD_NUMBER: _ClassVar[int]
    NAMES_FIELD_NUMBER: _ClassVar[int]
    credentials: Credentials
    names: Names
    def __init__(self, credentials: _Optional[_Union[Credentials, _Mapping]] = ..., names: _Optional[_Union[Names, _Mapping]] = ...) -> None: ...

class UploadHeader(_message.Message):
    __slots__ = ("credentials", "round", "session_digest", "layout_digest", "size", "public_key", "signature")
    CREDENTIALS_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    SESSION_DIGEST_FIELD_NUMBER: _ClassVar[int]
    LAYOUT_DIGEST_FIELD_NUMBER: _ClassVar[int]
    SIZE_FIELD_NUMBER: _ClassVar[int]
    PUBLIC_KEY_FIELD_NUMBER: _ClassVar[int]
    SIGNATURE_FIELD_NUMBER: _ClassVar[int]
    credentials: Credentials
    round: int
    session_digest: bytes
    layout_digest: bytes
    size: int
    public_key: bytes
    signature: bytes
    def __init__(self, credentials: _Optional[_Union[Credentials, _Mapping]] = ..., round: _Optional[int] = ..., session_digest: _Optional[bytes] = ..., layout_digest: _Optional[bytes] = ..., size: _Optional[int] = ..., public_key: _Optional[bytes] = ..., signature: _Optional[bytes] = ...) -> None: ...

class UploadChunk(_message.Message):
    __slots__ = ("header", "data")
    HEADER_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    header: UploadHeader
    data: bytes
    def __init__(self, header: _Optional[_Union[UploadHeader, _Mapping]] = ..., data: _Optional[bytes] = ...) -> None: ...

class UploadReply(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class ResultRequest(_message.Message):
    __slots__ = ("credentials", "round", "compact")
    CREDENTIALS_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    COMPACT_FIELD_NUMBER: _ClassVar[int]
    credentials: Credentials
    round: int
    compact: bool
    def __init__(self, credentials: _Optional[_Union[Credentials, _Mapping]] = ..., round: _Optional[int] = ..., compact: bool = ...) -> None: ...

class ResultHeader(_message.Message):
    __slots__ = ("round", "responders", "clients", "below_threshold", "alpha", "predicted_mse", "standard_error", "counted", "allows_for_bias", "sum_bytes", "scale", "lost", "panel", "sites")
    ROUND_FIELD_NUMBER: _ClassVar[int]
    RESPONDERS_FIELD_NUMBER: _ClassVar[int]
    CLIENTS_FIELD_NUMBER: _ClassVar[int]
    BELOW_THRESHOLD_FIELD_NUMBER: _ClassVar[int]
    ALPHA_FIELD_NUMBER: _ClassVar[int]
    PREDICTED_MSE_FIELD_NUMBER: _ClassVar[int]
    STANDARD_ERROR_FIELD_NUMBER: _ClassVar[int]
    COUNTED_FIELD_NUMBER: _ClassVar[int]
    ALLOWS_FOR_BIAS_FIELD_NUMBER: _ClassVar[int]
    SUM_BYTES_FIELD_NUMBER: _ClassVar[int]
    SCALE_FIELD_NUMBER: _ClassVar[int]
    LOST_FIELD_NUMBER: _ClassVar[int]
    PANEL_FIELD_NUMBER: _ClassVar[int]
    SITES_FIELD_NUMBER: _ClassVar[int]
    round: int
    responders: int
    clients: int
    below_threshold: bool
    alpha: float
    predicted_mse: float
    standard_error: float
    counted: bool
    allows_for_bias: bool
    sum_bytes: int
    scale: float
    lost: bool
    panel: _containers.RepeatedScalarFieldContainer[str]
    sites: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, round: _Optional[int] = ..., responders: _Optional[int] = ..., clients: _Optional[int] = ..., below_threshold: bool = ..., alpha: _Optional[float] = ..., predicted_mse: _Optional[float] = ..., standard_error: _Optional[float] = ..., counted: bool = ..., allows_for_bias: bool = ..., sum_bytes: _Optional[int] = ..., scale: _Optional[float] = ..., lost: bool = ..., panel: _Optional[_Iterable[str]] = ..., sites: _Optional[_Iterable[str]] = ...) -> None: ...

class ResultChunk(_message.Message):
    __slots__ = ("header", "data")
    HEADER_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    header: ResultHeader
    data: bytes
    def __init__(self, header: _Optional[_Union[ResultHeader, _Mapping]] = ..., data: _Optional[bytes] = ...) -> None: ...
