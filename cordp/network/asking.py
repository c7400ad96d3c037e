"""An analyst's calls to the hub, which block: asking, following a study, and saying how it goes."""

import math
import time
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, TypeVar

from cordp.blocking import run_in_background
from cordp.inputs.names import quoted
from cordp.network.link import Link
from cordp.network.request import MAX_WAIT, Request, is_id
from cordp.network.results import StudyResult
from cordp.study import Study
from cordp_common import forking
from cordp_common.errors import ConfigError, SessionError, printable
from cordp_common.limits import number
from cordp_common.transport import wire
from cordp_common.transport.rpc import hub_pb2
from cordp_common.transport.rpc.hub_pb2 import Entry, Verdict

T = TypeVar("T")

APPROVAL_SECONDS = 600.0
OFFLINE_SECONDS = 20.0
UNATTENDED_SECONDS = 7 * 86400.0
_QUEUE_SECONDS = 3600.0  # a request may start this much later, behind other studies
_SLOW_SECONDS = 10.0
_LAST_MOMENT = 2e11

_WAITS = {Verdict.AWAITING_APPROVAL: "has yet to approve it", Verdict.OFFLINE: "is offline"}


@dataclass(frozen=True)
class Wait:
    """How long the hub keeps a request that has yet to be approved, or lacks a party."""

    approval: float
    offline: float

    @classmethod
    def of(cls, seconds: float | None, *, is_attended: bool = True) -> "Wait":
        """By default an analyst who is watching hears soon of a site that is offline."""
        if seconds is not None:
            seconds = number("wait (seconds)", seconds, 0, MAX_WAIT)
            return cls(seconds, seconds)
        if is_attended:
            return cls(APPROVAL_SECONDS, OFFLINE_SECONDS)
        return cls(UNATTENDED_SECONDS, UNATTENDED_SECONDS)

    def expiry(self) -> float:
        return time.time() + self.approval + _QUEUE_SECONDS


class Visit:
    """One connection to the hub. `say` gets each line of progress, in the caller's own thread."""

    def __init__(self, link: Link, say: Callable[[str], None]) -> None:
        self._link, self._tell = link, say
        self._said: set[str] = set()

    @classmethod
    @contextmanager
    def of(cls, link: Link, say: Callable[[str], None]) -> Iterator["Visit"]:
        forking.check_grpc_is_usable()
        run_in_background(link.__aenter__())
        try:
            yield cls(link, say)
        finally:
            run_in_background(link.__aexit__(), cancel=False)

    def ask(self, request: Request, wait: Wait, *, again: bool) -> Entry:
        ask = hub_pb2.AskRequest(
            request=request.signed,
            again=again,
            approval_seconds=wait.approval,
            offline_seconds=wait.offline,
        )
        entry = _checked(run_in_background(self._link.ask(ask)))
        if entry.id == request.id:
            self._say(f"study {entry.id} is asked, at epsilon {request.study.epsilon:g}")
        elif entry.phase == Entry.FINISHED:
            self._say(
                f"study {entry.id} asked the same at {_moment(entry.asked)}, so this is its "
                "result, and nothing is spent; --again runs it afresh"
            )
        else:
            self._say(f"study {entry.id} asks the same, and has yet to end; nothing more is spent")
        return entry

    def entry(self, request_id: str) -> Entry:
        return _checked(run_in_background(self._link.entry(request_id)))

    def cancel(self, request_id: str) -> Entry:
        return _checked(run_in_background(self._link.cancel(request_id)))

    def status(self) -> dict[str, Any]:
        overview = run_in_background(self._link.overview())
        return {
            "sites": [_site(party) for party in overview.sites],
            "trustees": [{"id": party.id, "online": party.online} for party in overview.trustees],
            "studies": [as_json(_checked(entry)) for entry in overview.studies],
            "study_count": overview.study_count,
        }

    def result(self, entry: Entry, study: Study | None, patience: float = math.inf) -> StudyResult:
        """Follows a study to its end. It waits `patience` seconds for one that lacks a party."""
        entry = self._follow(entry, time.monotonic() + patience)
        if entry.phase != Entry.FINISHED:
            raise SessionError(_ending(entry))
        outcome = self._about(entry, self._link.outcome(entry.id))
        try:
            study = study or Study.from_canonical(outcome.terms.study)
        except ConfigError as error:
            raise wire.invalid("outcome", str(error)) from None
        result = StudyResult(entry.id, study, outcome)
        if entry.reason:
            self._say(f"warning: it ended after stage {entry.stages_closed}: {entry.reason}")
        for place, stage in enumerate(outcome.stages, 1):
            if stage.header.lost:
                self._say(
                    f"warning: stage {place} has no result, since a trustee did not answer in "
                    "time. If a figure lacks a value, --again runs the study afresh"
                )
        for site in entry.answers:
            if site.id not in result.sites:
                self._say(f"warning: the figures are without {site.id!r}, which {_absence(site)}")
        return result

    def _follow(self, entry: Entry, give_up_at: float) -> Entry:
        moved_at = time.monotonic()
        while entry.phase in (Entry.WAITING, Entry.RUNNING):
            is_slow = time.monotonic() - moved_at >= _SLOW_SECONDS
            for line in _progress(entry, is_slow=is_slow):
                self._say(line)
            patience = give_up_at - time.monotonic() if _lacks_a_site(entry) else math.inf
            if patience <= 0:
                lacking = "; ".join(_progress(entry, is_slow=False))
                raise SessionError(f"study {entry.id} is still {lacking}. {_later(entry)}")
            earlier = entry
            entry = _checked(self._about(entry, self._link.entry(entry.id, entry, patience)))
            if (entry.phase, entry.stages_closed) != (earlier.phase, earlier.stages_closed):
                moved_at = time.monotonic()
        return entry

    def _about(self, entry: Entry, call: Coroutine[Any, Any, T]) -> T:
        """Makes a call. If that is cut short, the study is not, so it says how to come back."""
        try:
            return run_in_background(call)
        except SessionError as error:
            raise SessionError(f"{error}. {_later(entry)}") from None
        except KeyboardInterrupt:
            self._say(f"study {entry.id} goes on at the hub. {_later(entry)}")
            raise

    def _say(self, line: str) -> None:
        if line not in self._said:
            self._said.add(line)
            self._tell(printable(line))


def as_json(entry: Entry) -> dict[str, Any]:
    is_known = entry.phase in Entry.Phase.values()
    return {
        "id": entry.id,
        "analyst": entry.analyst,
        "status": Entry.Phase.Name(entry.phase if is_known else Entry.UNKNOWN).lower(),
        "asked": _moment(entry.asked),
        "epsilon": _finite(entry.epsilon),
        "stages": entry.stages,
        "stages_closed": entry.stages_closed,
        "sites": list(entry.sites) or [site.id for site in entry.answers],
        "awaited": list(entry.awaited),
        "reason": entry.reason or None,
    }


def _site(party: hub_pb2.Party) -> dict[str, Any]:
    names = ("epsilon_spent", "max_epsilon", "delta")
    is_known = party.HasField("budget")
    budget = {name: _finite(getattr(party.budget, name)) if is_known else None for name in names}
    return {"id": party.id, "online": party.online} | budget


def _progress(entry: Entry, *, is_slow: bool) -> Iterator[str]:
    awaited = ", ".join(map(repr, entry.awaited))
    if entry.phase == Entry.RUNNING:
        stage = f"stage {min(entry.stages_closed + 1, entry.stages)} of {entry.stages}"
        way_out = f"until the hub's deadline at most; --cancel {entry.id} ends the study"
        yield f"{stage} is waiting for {awaited}, {way_out}" if is_slow and awaited else stage
    elif entry.is_queued:
        yield "waiting for other studies to end"
    elif lacking := _lacks_a_site(entry):
        yield from (f"waiting for {site.id!r}, which {_WAITS[site.answer]}" for site in lacking)
    elif is_slow and awaited:
        yield f"waiting for an answer from {awaited}"


def _lacks_a_site(entry: Entry) -> list[Verdict]:
    """Those that a waiting study waits for, and where a person has to act."""
    answers = entry.answers if entry.phase == Entry.WAITING else ()
    return [site for site in answers if site.id in entry.awaited and site.answer in _WAITS]


def _absence(site: Verdict) -> str:
    if site.answer == Verdict.DECLINED:
        return f"declined: {site.reason}"
    causes = {
        Verdict.AGREED: "was lost during the study",
        Verdict.AWAITING_APPROVAL: "had not approved it",
        Verdict.OFFLINE: "was offline",
    }
    return causes.get(site.answer, "did not answer")


def _ending(entry: Entry) -> str:
    if not entry.sites:
        ending = "did not start, and nothing was spent"
    else:
        ending = "has no result, and what its sites had spent stays spent"
    text = f"study {entry.id} {ending}: {entry.reason[:8000]}"
    if entry.phase == Entry.FAILED:
        text += ". `cordp status` shows who is online, and asking again runs it afresh"
    return printable(text)


def _later(entry: Entry) -> str:
    return (
        f"Fetch it later with --result {entry.id}, or by asking the same again; "
        f"--cancel {entry.id} withdraws it"
    )


def _checked(entry: Entry) -> Entry:
    if not is_id(entry.id):
        raise wire.invalid("entry", "its id is not one")
    return entry


def check_id(request_id: object) -> None:
    if not (isinstance(request_id, str) and is_id(request_id)):
        raise ConfigError(
            f"a study's id has 16 hexadecimal digits, unlike {quoted(str(request_id))}; "
            "`cordp status` lists them"
        )


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _moment(seconds: float) -> str:
    seconds = seconds if 0 <= seconds <= _LAST_MOMENT else 0
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%SZ}"
