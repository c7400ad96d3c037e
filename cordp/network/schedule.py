"""The hub's queue: it takes requests in, runs one at a time, and keeps how each ended.

A request is WAITING, then RUNNING, and ends as FINISHED, REFUSED, FAILED or CANCELLED. Each step is
stored before anybody hears of it. What nodes have answered is not stored, as they say it again.
"""

import asyncio
import logging
import math
import shutil
import time
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from cordp.inputs.names import quoted
from cordp.network.file import NetworkFile
from cordp.network.muster import Muster, Node, Patience, Role
from cordp.network.records import HubRecords
from cordp.network.request import MAX_WAIT, Request, is_id
from cordp.network.running import Deadlines, RunningStudy, session_options
from cordp_common import limits
from cordp_common.errors import ConfigError, PrivacyError, Reason, RefusedError, StateError
from cordp_common.eventloop import Changes
from cordp_common.transport.rpc import hub_pb2
from cordp_common.transport.rpc.hub_pb2 import Entry, Verdict
from cordp_server.room import Room
from cordp_server.runner import LINGER_SECONDS

log = logging.getLogger("cordp.hub")

MAX_WAITING = 100  # for each analyst
LISTED_STUDIES = 100

_LONGEST_SLEEP = 60.0  # the clock may be set meanwhile


@dataclass(frozen=True)
class _Waiting:
    request: Request
    entry: Entry
    approval_seconds: float
    offline_seconds: float


class Schedule:
    """The studies of one hub. `run` moves them on, and the rest is called for the parties."""

    def __init__(
        self, network: NetworkFile, directory: Path, deadlines: Deadlines, room: Room
    ) -> None:
        self.network, self._deadlines, self._room = network, deadlines, room
        self.records = HubRecords(directory)
        self._sessions_directory = directory / "sessions"
        self._turn_began = started = time.time()
        self.nodes = {name: Node(started) for name in {*network.sites.ids, *network.trustees.ids}}
        self._budgets: dict[str, hub_pb2.Budget] = {}
        self.waiting: dict[str, _Waiting] = {}
        self.running: RunningStudy | None = None
        self.sessions: dict[str, RunningStudy] = {}
        """The one that is running, and those that have ended and whose parties may yet call."""
        self._closing: set[asyncio.Task[None]] = set()
        self.refusals: Counter[str] = Counter()
        self.changes = Changes()
        """Notified whenever an entry may have changed."""
        self.agenda_changes = Changes()

    @property
    def is_ending(self) -> bool:
        """Whether a study has ended, and some node that is online has yet to report on it."""
        return any(session is not self.running for session in self.sessions.values())

    def resume(self) -> None:
        """Takes up what was open when the hub stopped, as far as today's network file allows."""
        self._budgets = self.records.budgets()
        for request_id in self.records.open_ids():
            entry, ask = self.records.entry(request_id), self.records.ask(request_id)
            try:
                request = self.verify(ask.request)
            except RefusedError as error:
                phase = Entry.FAILED if entry.sites else Entry.REFUSED
                self._end(entry, phase, f"the hub's network file has changed, and {error}")
                continue
            if entry.phase == Entry.RUNNING:
                self._open(request, entry, absent_trustees=())
            else:
                self._queue(request, entry, ask)
        for directory in self._sessions_directory.glob("*"):
            if is_id(directory.name) and directory.name not in self.sessions:
                shutil.rmtree(directory, ignore_errors=True)

    async def run(self) -> None:
        """It ends only with an error, such as a full disk. A restart then goes on."""
        while True:
            due = self._advance(time.time())
            await self.changes.wait(min(due - time.time(), _LONGEST_SLEEP))

    async def close(self) -> None:
        try:
            for task in self._closing:
                task.cancel()
            await asyncio.gather(*self._closing, return_exceptions=True)
            for session in self.sessions.values():
                await session.close(erase=session is not self.running)
        finally:
            self.records.close()

    def verify(self, signed: hub_pb2.SignedRequest) -> Request:
        """Refuses a request that this hub could never run. It may be called in a thread."""
        try:
            request = Request.verify(self.network, signed)
            for name in request.sites:
                if name not in self.network.sites:
                    raise ConfigError(f"the hub's network file has no site {quoted(name)}")
            session_options(request, request.sites, self._deadlines)
            if 8 * request.study.dim * request.study.stages > limits.MAX_REPLY_BYTES // 2:
                raise ConfigError("the study's results would be too large; ask for less at once")
        except (PrivacyError, ConfigError) as error:
            raise RefusedError(Reason.MALFORMED, str(error)) from None
        return request

    def ask(self, request: Request, ask: hub_pb2.AskRequest) -> Entry:
        """Queues a verified request, unless an earlier one answers it."""
        if self.records.has(request.id):
            if self.records.ask(request.id).request.body != request.signed.body:
                raise RefusedError(Reason.CONFLICT, "another request has this id")
            return self.entry(request.id)
        try:
            request.check_fresh(time.time())
            for patience in (ask.approval_seconds, ask.offline_seconds):
                limits.number("a wait (seconds)", patience, 0, MAX_WAIT)
        except (PrivacyError, ConfigError) as error:
            raise RefusedError(Reason.MALFORMED, str(error)) from None
        if earlier := self._same_question(request, again=ask.again):
            return self.entry(earlier)
        own = [each for each in self.waiting.values() if each.request.analyst == request.analyst]
        if len(own) >= MAX_WAITING:
            raise RefusedError(
                Reason.CONFLICT,
                f"{len(own)} of your requests are waiting; let some end first, or cancel them",
            )
        entry = Entry(
            id=request.id,
            analyst=request.analyst,
            phase=Entry.WAITING,
            asked=time.time(),
            epsilon=request.study.epsilon,
            stages=request.study.stages,
            answers=[Verdict(id=name) for name in request.sites],
        )
        self.records.add(entry, ask)
        self._queue(request, entry, ask)
        log.info("study asked", extra={"study": entry.id, "analyst": entry.analyst})
        self._announce()
        return self.entry(request.id)

    def cancel(self, request_id: str) -> None:
        entry = self.entry(request_id)
        if entry.phase in (Entry.WAITING, Entry.RUNNING):
            self._end(entry, Entry.CANCELLED, "the analyst cancelled it")

    def entry(self, request_id: str) -> Entry:
        """How far a request has got, at this moment."""
        if not (is_id(request_id) and self.records.has(request_id)):
            raise RefusedError(
                Reason.NO_RESULT,
                f"the hub has no study {quoted(request_id)}; `cordp status` lists the latest",
            )
        entry = self.records.entry(request_id)
        if waiting := self.waiting.get(request_id):
            sites, trustees = self._muster(waiting, time.time())
            _set_answers(entry, sites)
            entry.awaited.extend(dict.fromkeys([*sites.awaited, *trustees.awaited]))
            entry.is_queued = self.running is not None and not entry.awaited
        elif self.running is not None and self.running.request.id == request_id:
            entry.stages_closed = self.running.stages_closed
            entry.awaited.extend(self.running.awaited)
        return entry

    def overview(self) -> hub_pb2.Overview:
        def party(name: str, budget: hub_pb2.Budget | None = None) -> hub_pb2.Party:
            return hub_pb2.Party(id=name, online=self.nodes[name].is_online, budget=budget)

        return hub_pb2.Overview(
            sites=[party(name, self._budgets.get(name)) for name in self.network.sites.ids],
            trustees=[party(name) for name in self.network.trustees.ids],
            studies=[self.entry(each) for each in self.records.latest_ids(LISTED_STUDIES)],
            study_count=self.records.count,
        )

    def agenda(self, name: str) -> hub_pb2.Agenda:
        def concerns(request: Request) -> bool:
            return name in self.network.trustees or name in request.sites

        waiting = [each.request.id for each in self.waiting.values() if concerns(each.request)]
        agenda = hub_pb2.Agenda(turn=self.records.turn, waiting=waiting)
        if (running := self.running) is not None and concerns(running.request):
            agenda.running.id, agenda.running.session_id = running.request.id, running.session_id
            agenda.running.sites.extend(running.sites)
        return agenda

    def connect(self, name: str) -> None:
        self.nodes[name] = Node(time.time(), is_online=True)
        log.info("node online", extra={"node": name})
        self.changes.notify()

    def disconnect(self, name: str) -> None:
        self.nodes[name] = Node(time.time())
        log.info("node offline", extra={"node": name})
        if name in self._budgets:
            with suppress(StateError):  # it is only for show, and the node says it again
                self.records.save_budgets({name: self._budgets[name]})
        self.changes.notify()

    def report(self, name: str, report: hub_pb2.Report) -> None:
        self.nodes[name].take(report)
        if report.HasField("budget") and name in self.network.sites:
            self._budgets[name] = hub_pb2.Budget.FromString(report.budget.SerializeToString())
        self.changes.notify()

    def _same_question(self, request: Request, *, again: bool) -> str | None:
        """One that is still open always counts, so an analyst who is cut off never pays twice."""
        open_requests = [each.request for each in (self.running, *self.waiting.values()) if each]
        question = request.question
        if same := next((each for each in open_requests if each.question == question), None):
            return same.id
        return None if again else self.records.answer_to(question)

    def _queue(self, request: Request, entry: Entry, ask: hub_pb2.AskRequest) -> None:
        waits = (ask.approval_seconds, ask.offline_seconds)
        self.waiting[request.id] = _Waiting(request, entry, *waits)

    def _advance(self, now: float) -> float:
        """Ends and starts whatever is due, and returns when to look again."""
        if self.running is not None:
            self._look_after(self.running, now)
        due = math.inf
        for waiting in list(self.waiting.values()):
            due = min(due, self._consider(waiting, now))
        return due if self.running is None else min(due, self.running.stalls_at)

    def _consider(self, waiting: _Waiting, now: float) -> float:
        request, entry = waiting.request, Entry()
        entry.CopyFrom(waiting.entry)
        sites, trustees = self._muster(waiting, now)
        _set_answers(entry, sites)
        if hopeless := next((each for each in (sites, trustees) if each.is_hopeless), None):
            self._end(entry, Entry.REFUSED, hopeless.shortfall())
        elif now >= request.expires:
            self._end(entry, Entry.REFUSED, "it expired before its turn came; ask again")
        elif self.running is None and sites.is_complete and trustees.is_complete:
            entry.phase = Entry.RUNNING
            entry.sites.extend(sites.agreed)
            self.records.start(entry)
            del self.waiting[request.id]
            self._open(request, entry, sorted({*self.network.trustees.ids} - {*trustees.agreed}))
        else:
            return min(request.expires, sites.next_change, trustees.next_change)
        return math.inf

    def _muster(self, waiting: _Waiting, now: float) -> tuple[Muster, Muster]:
        request, network = waiting.request, self.network
        patience = Patience(
            asked=waiting.entry.asked,
            approval=waiting.approval_seconds,
            offline=waiting.offline_seconds,
            silence=self._deadlines.stage,
            turn_began=now if self.running else self._turn_began,  # a busy node need not answer
        )

        def muster(role: Role, names: tuple[str, ...], least: int) -> Muster:
            turn = self.records.turn
            answers = (self.nodes[name].answer(name, role, request.id, turn) for name in names)
            return Muster(role, answers, least, self.nodes, patience, now)

        return (
            muster("site", request.sites, request.min_sites),
            muster("trustee", network.trustees.ids, network.max_colluders + 1),
        )

    def _open(self, request: Request, entry: Entry, absent_trustees: Collection[str]) -> None:
        self.running = self.sessions[request.id] = RunningStudy(
            request,
            entry.sites,
            absent_trustees,
            self._sessions_directory / request.id,
            self._deadlines,
            self._room,
            self.refusals,
            self.changes.notify,
        )
        log.info("study running", extra={"study": entry.id, "sites": len(entry.sites)})
        self._announce()

    def _look_after(self, running: RunningStudy, now: float) -> None:
        if running.is_over:
            self._conclude(running, running.failure)
        elif now >= running.stalls_at:
            self._conclude(running, running.stall())
        elif running.lacks_sites and (withdrawn := self._withdrawals(running)):
            self._conclude(running, withdrawn)

    def _withdrawals(self, running: RunningStudy) -> str:
        """Why the first stage can never have enough uploads, if its sites have said so."""
        request, turn = running.request, self.records.turn
        said = (self.nodes[name].answer(name, "site", request.id, turn) for name in running.awaited)
        gone = [each for each in said if each.answer == Verdict.DECLINED]
        if len(running.sites) - len(gone) >= request.min_sites:
            return ""
        return f"{gone[0].id!r} agreed, and then declined ({gone[0].reason})"

    def _conclude(self, running: RunningStudy, failure: str) -> None:
        """The sites have paid for the stages that closed, so those are kept whatever follows."""
        entry = self.entry(running.request.id)
        if (outcome := running.outcome()) is None:
            self._end(entry, Entry.FAILED, failure)
            return
        if entry.stages_closed < entry.stages:
            entry.reason = failure
        entry.phase = Entry.FINISHED
        entry.ClearField("awaited")
        self.records.finish(entry, running.request.question, outcome)
        self._forget(entry)

    def _end(self, entry: Entry, phase: Entry.Phase, reason: str) -> None:
        entry.phase, entry.reason, entry.is_queued = phase, reason, False
        entry.ClearField("awaited")
        self.records.end(entry)
        self._forget(entry)

    def _forget(self, entry: Entry) -> None:
        why = {"reason": entry.reason} if entry.reason else {}
        log.info(f"study {Entry.Phase.Name(entry.phase).lower()}", extra={"study": entry.id, **why})
        self.waiting.pop(entry.id, None)
        if self.running is not None and self.running.request.id == entry.id:
            self.running.stop(entry.reason)
            self.running, self._turn_began = None, time.time()
            task = asyncio.create_task(self._retire(entry.id, self.records.turn))
            self._closing.add(task)
            task.add_done_callback(self._closing.discard)
        self._announce()

    async def _retire(self, request_id: str, turn: int) -> None:
        """Lets an ended session answer its parties until they have all moved on."""

        def have_moved_on() -> bool:
            return all(node.turn >= turn for node in self.nodes.values() if node.is_online)

        await self.changes.until(have_moved_on, LINGER_SECONDS)
        session = self.sessions.pop(request_id)
        self.changes.notify()
        await session.close(erase=True)
        with suppress(StateError):
            self.records.save_budgets(self._budgets)

    def _announce(self) -> None:
        self.changes.notify()
        self.agenda_changes.notify()


def _set_answers(entry: Entry, sites: Muster) -> None:
    entry.ClearField("answers")
    entry.answers.extend(sites.answers)
