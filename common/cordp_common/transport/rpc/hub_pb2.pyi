from cordp_common.transport.rpc import cordp_pb2 as _cordp_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class ToHub(_message.Message):
    __slots__ = ("sign_in", "report")
    SIGN_IN_FIELD_NUMBER: _ClassVar[int]
    REPORT_FIELD_NUMBER: _ClassVar[int]
    sign_in: SignIn
    report: Report
    def __init__(self, sign_in: _Optional[_Union[SignIn, _Mapping]] = ..., report: _Optional[_Union[Report, _Mapping]] = ...) -> None: ...

class FromHub(_message.Message):
    __slots__ = ("challenge", "pass_code", "agenda")
    CHALLENGE_FIELD_NUMBER: _ClassVar[int]
    PASS_CODE_FIELD_NUMBER: _ClassVar[int]
    AGENDA_FIELD_NUMBER: _ClassVar[int]
    challenge: bytes
    pass_code: str
    agenda: Agenda
    def __init__(self, challenge: _Optional[bytes] = ..., pass_code: _Optional[str] = ..., agenda: _Optional[_Union[Agenda, _Mapping]] = ...) -> None: ...

class SignIn(_message.Message):
    __slots__ = ("id", "purpose", "network", "signature")
    ID_FIELD_NUMBER: _ClassVar[int]
    PURPOSE_FIELD_NUMBER: _ClassVar[int]
    NETWORK_FIELD_NUMBER: _ClassVar[int]
    SIGNATURE_FIELD_NUMBER: _ClassVar[int]
    id: str
    purpose: str
    network: bytes
    signature: bytes
    def __init__(self, id: _Optional[str] = ..., purpose: _Optional[str] = ..., network: _Optional[bytes] = ..., signature: _Optional[bytes] = ...) -> None: ...

class Agenda(_message.Message):
    __slots__ = ("turn", "waiting", "running")
    TURN_FIELD_NUMBER: _ClassVar[int]
    WAITING_FIELD_NUMBER: _ClassVar[int]
    RUNNING_FIELD_NUMBER: _ClassVar[int]
    turn: int
    waiting: _containers.RepeatedScalarFieldContainer[str]
    running: Running
    def __init__(self, turn: _Optional[int] = ..., waiting: _Optional[_Iterable[str]] = ..., running: _Optional[_Union[Running, _Mapping]] = ...) -> None: ...

class Running(_message.Message):
    __slots__ = ("id", "session_id", "sites")
    ID_FIELD_NUMBER: _ClassVar[int]
    SESSION_ID_FIELD_NUMBER: _ClassVar[int]
    SITES_FIELD_NUMBER: _ClassVar[int]
    id: str
    session_id: bytes
    sites: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, id: _Optional[str] = ..., session_id: _Optional[bytes] = ..., sites: _Optional[_Iterable[str]] = ...) -> None: ...

class Report(_message.Message):
    __slots__ = ("turn", "as_site", "as_trustee", "budget")
    TURN_FIELD_NUMBER: _ClassVar[int]
    AS_SITE_FIELD_NUMBER: _ClassVar[int]
    AS_TRUSTEE_FIELD_NUMBER: _ClassVar[int]
    BUDGET_FIELD_NUMBER: _ClassVar[int]
    turn: int
    as_site: _containers.RepeatedCompositeFieldContainer[Verdict]
    as_trustee: _containers.RepeatedCompositeFieldContainer[Verdict]
    budget: Budget
    def __init__(self, turn: _Optional[int] = ..., as_site: _Optional[_Iterable[_Union[Verdict, _Mapping]]] = ..., as_trustee: _Optional[_Iterable[_Union[Verdict, _Mapping]]] = ..., budget: _Optional[_Union[Budget, _Mapping]] = ...) -> None: ...

class Verdict(_message.Message):
    __slots__ = ("id", "answer", "reason")
    class Answer(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        UNANSWERED: _ClassVar[Verdict.Answer]
        AGREED: _ClassVar[Verdict.Answer]
        AWAITING_APPROVAL: _ClassVar[Verdict.Answer]
        DECLINED: _ClassVar[Verdict.Answer]
        OFFLINE: _ClassVar[Verdict.Answer]
    UNANSWERED: Verdict.Answer
    AGREED: Verdict.Answer
    AWAITING_APPROVAL: Verdict.Answer
    DECLINED: Verdict.Answer
    OFFLINE: Verdict.Answer
    ID_FIELD_NUMBER: _ClassVar[int]
    ANSWER_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    id: str
    answer: Verdict.Answer
    reason: str
    def __init__(self, id: _Optional[str] = ..., answer: _Optional[_Union[Verdict.Answer, str]] = ..., reason: _Optional[str] = ...) -> None: ...

class Budget(_message.Message):
    __slots__ = ("epsilon_spent", "max_epsilon", "delta")
    EPSILON_SPENT_FIELD_NUMBER: _ClassVar[int]
    MAX_EPSILON_FIELD_NUMBER: _ClassVar[int]
    DELTA_FIELD_NUMBER: _ClassVar[int]
    epsilon_spent: float
    max_epsilon: float
    delta: float
    def __init__(self, epsilon_spent: _Optional[float] = ..., max_epsilon: _Optional[float] = ..., delta: _Optional[float] = ...) -> None: ...

class SignedRequest(_message.Message):
    __slots__ = ("body", "signature")
    BODY_FIELD_NUMBER: _ClassVar[int]
    SIGNATURE_FIELD_NUMBER: _ClassVar[int]
    body: bytes
    signature: bytes
    def __init__(self, body: _Optional[bytes] = ..., signature: _Optional[bytes] = ...) -> None: ...

class AskRequest(_message.Message):
    __slots__ = ("request", "again", "approval_seconds", "offline_seconds")
    REQUEST_FIELD_NUMBER: _ClassVar[int]
    AGAIN_FIELD_NUMBER: _ClassVar[int]
    APPROVAL_SECONDS_FIELD_NUMBER: _ClassVar[int]
    OFFLINE_SECONDS_FIELD_NUMBER: _ClassVar[int]
    request: SignedRequest
    again: bool
    approval_seconds: float
    offline_seconds: float
    def __init__(self, request: _Optional[_Union[SignedRequest, _Mapping]] = ..., again: bool = ..., approval_seconds: _Optional[float] = ..., offline_seconds: _Optional[float] = ...) -> None: ...

class StudyId(_message.Message):
    __slots__ = ("id",)
    ID_FIELD_NUMBER: _ClassVar[int]
    id: str
    def __init__(self, id: _Optional[str] = ...) -> None: ...

class EntryRequest(_message.Message):
    __slots__ = ("id", "seen")
    ID_FIELD_NUMBER: _ClassVar[int]
    SEEN_FIELD_NUMBER: _ClassVar[int]
    id: str
    seen: Entry
    def __init__(self, id: _Optional[str] = ..., seen: _Optional[_Union[Entry, _Mapping]] = ...) -> None: ...

class Entry(_message.Message):
    __slots__ = ("id", "analyst", "phase", "reason", "asked", "epsilon", "stages", "stages_closed", "answers", "sites", "awaited", "is_queued")
    class Phase(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        UNKNOWN: _ClassVar[Entry.Phase]
        WAITING: _ClassVar[Entry.Phase]
        RUNNING: _ClassVar[Entry.Phase]
        FINISHED: _ClassVar[Entry.Phase]
        REFUSED: _ClassVar[Entry.Phase]
        FAILED: _ClassVar[Entry.Phase]
        CANCELLED: _ClassVar[Entry.Phase]
    UNKNOWN: Entry.Phase
    WAITING: Entry.Phase
    RUNNING: Entry.Phase
    FINISHED: Entry.Phase
    REFUSED: Entry.Phase
    FAILED: Entry.Phase
    CANCELLED: Entry.Phase
    ID_FIELD_NUMBER: _ClassVar[int]
    ANALYST_FIELD_NUMBER: _ClassVar[int]
    PHASE_FIELD_NUMBER: _ClassVar[int]
    REASON_FIELD_NUMBER: _ClassVar[int]
    ASKED_FIELD_NUMBER: _ClassVar[int]
    EPSILON_FIELD_NUMBER: _ClassVar[int]
    STAGES_FIELD_NUMBER: _ClassVar[int]
    STAGES_CLOSED_FIELD_NUMBER: _ClassVar[int]
    ANSWERS_FIELD_NUMBER: _ClassVar[int]
    SITES_FIELD_NUMBER: _ClassVar[int]
    AWAITED_FIELD_NUMBER: _ClassVar[int]
    IS_QUEUED_FIELD_NUMBER: _ClassVar[int]
    id: str
    analyst: str
    phase: Entry.Phase
    reason: str
    asked: float
    epsilon: float
    stages: int
    stages_closed: int
    answers: _containers.RepeatedCompositeFieldContainer[Verdict]
    sites: _containers.RepeatedScalarFieldContainer[str]
    awaited: _containers.RepeatedScalarFieldContainer[str]
    is_queued: bool
    def __init__(self, id: _Optional[str] = ..., analyst: _Optional[str] = ..., phase: _Optional[_Union[Entry.Phase, str]] = ..., reason: _Optional[str] = ..., asked: _Optional[float] = ..., epsilon: _Optional[float] = ..., stages: _Optional[int] = ..., stages_closed: _Optional[int] = ..., answers: _Optional[_Iterable[_Union[Verdict, _Mapping]]] = ..., sites: _Optional[_Iterable[str]] = ..., awaited: _Optional[_Iterable[str]] = ..., is_queued: bool = ...) -> None: ...

class Outcome(_message.Message):
    __slots__ = ("terms", "stages")
    TERMS_FIELD_NUMBER: _ClassVar[int]
    STAGES_FIELD_NUMBER: _ClassVar[int]
    terms: _cordp_pb2.Terms
    stages: _containers.RepeatedCompositeFieldContainer[_cordp_pb2.ResultChunk]
    def __init__(self, terms: _Optional[_Union[_cordp_pb2.Terms, _Mapping]] = ..., stages: _Optional[_Iterable[_Union[_cordp_pb2.ResultChunk, _Mapping]]] = ...) -> None: ...

class OverviewRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Overview(_message.Message):
    __slots__ = ("sites", "trustees", "studies", "study_count")
    SITES_FIELD_NUMBER: _ClassVar[int]
    TRUSTEES_FIELD_NUMBER: _ClassVar[int]
    STUDIES_FIELD_NUMBER: _ClassVar[int]
    STUDY_COUNT_FIELD_NUMBER: _ClassVar[int]
    sites: _containers.RepeatedCompositeFieldContainer[Party]
    trustees: _containers.RepeatedCompositeFieldContainer[Party]
    studies: _containers.RepeatedCompositeFieldContainer[Entry]
    study_count: int
    def __init__(self, sites: _Optional[_Iterable[_Union[Party, _Mapping]]] = ..., trustees: _Optional[_Iterable[_Union[Party, _Mapping]]] = ..., studies: _Optional[_Iterable[_Union[Entry, _Mapping]]] = ..., study_count: _Optional[int] = ...) -> None: ...

class Party(_message.Message):
    __slots__ = ("id", "online", "budget")
    ID_FIELD_NUMBER: _ClassVar[int]
    ONLINE_FIELD_NUMBER: _ClassVar[int]
    BUDGET_FIELD_NUMBER: _ClassVar[int]
    id: str
    online: bool
    budget: Budget
    def __init__(self, id: _Optional[str] = ..., online: bool = ..., budget: _Optional[_Union[Budget, _Mapping]] = ...) -> None: ...
