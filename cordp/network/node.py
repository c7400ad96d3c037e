"""A site, a trustee or both, which follows the hub's agenda for as long as it runs.

The agenda is only the hub's word. Nothing is spent but on a request that an analyst of this node's
own file has signed, once, and in one session.
"""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, closing, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Self

from cordp.network import verdicts
from cordp.network.file import NetworkFile
from cordp.network.journal import DAY, Entry, Journal, Status
from cordp.network.keeper import Keeper
from cordp.network.link import Link
from cordp.network.request import Request, is_id
from cordp.network.table import Schema, Source
from cordp.network.verdicts import Policy
from cordp_client.client import NetworkClient
from cordp_client.ledger import Spending
from cordp_client.policy import Limits
from cordp_client.state import ClientState
from cordp_client.trustee_client import NetworkTrustee, TrusteeState
from cordp_common.errors import ConfigError, CordpError, InputError, PrivacyError, StateError
from cordp_common.files import PathLike
from cordp_common.masking.algorithms import check_algorithms
from cordp_common.masking.identity import Identity
from cordp_common.transport.messages import Terms
from cordp_common.transport.rpc import hub_pb2
from cordp_common.transport.rpc.hub_pb2 import Verdict

log = logging.getLogger("cordp.node")

_MOST_WAITING = 200
_MOST_NEW_IN_A_DAY = 5000  # requests, so that no analyst can fill the disk at once
_SECONDS_BETWEEN_DECISIONS = 0.25
_SECONDS_TO_FINISH = 5.0
_CANNOT_WRITE = "the node cannot write its state; its disk may be full"


@dataclass
class _Run:
    """The study whose session is open, and this node's roles in it."""

    id: str
    roles: list[asyncio.Task[None]] = field(default_factory=list)
    refusal: str = ""
    """Why the site stays out of it, so that the hub need not wait."""


class Node:
    """An async context manager that checks the site's table on entry. Then call `run`."""

    def __init__(
        self,
        network: NetworkFile,
        name: str,
        identity: Identity,
        state: PathLike,
        *,
        source: Source | None = None,
        limits: Limits = Limits(),  # noqa: B008
        policy: Policy = Policy(),  # noqa: B008
    ) -> None:
        check_algorithms()
        network.check_own(name, identity, "node")
        if name in network.sites and source is None:
            raise ConfigError(f"{name} is a site, so it needs --input, or --database and --query")
        if name not in network.sites and source is not None:
            raise ConfigError(f"the network file lists {name} only as a trustee, which has no data")
        self.network, self.name, self.policy = network, name, policy
        least = limits.min_colluders or network.max_colluders  # to hold the file is to accept that
        self.limits = replace(limits, allow_adjacency="row", min_colluders=least)
        self._identity, self._directory = identity, Path(state)
        self.keeper: Keeper | None = None
        if source is not None:
            self.keeper = Keeper(Schema.of(network), name, source, self._directory)
        self.link = Link(network, name, identity, "node")
        self.spending = Spending()
        self._requests: dict[str, Request | str] = {}
        """For each id on the agenda, its request, or what is wrong with it."""
        self._open: dict[str, Entry] = {}
        self._seen, self._starts = deque[float](), deque[float]()
        self._run: _Run | None = None
        self._agenda: hub_pb2.Agenda | None = None
        self._acting, self._has_news = asyncio.Lock(), False

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as stack:
            self.journal = stack.enter_context(closing(Journal(self._directory)))
            self._recall()
            if self.keeper:
                with closing(ClientState(self._directory)) as ledger:
                    ledger.keep_person(self.network.person)
                    self.spending = ledger.spending
                stack.callback(self.keeper.close)
                is_in_study = any(entry.started for entry in self._open.values())
                await self.keeper.open(self._note_overrun, is_in_study=is_in_study)
                for warning in self.keeper.warnings:
                    log.warning("%s", warning)
            self._exit = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._exit.aclose()

    @property
    def epsilon_spent(self) -> float:
        """At the site's `max_delta`. A study that is running counts in full."""
        return self.spending.epsilon(self.limits.max_delta)

    async def run(self) -> None:
        """Answers the hub until it is cancelled. It raises only if the hub will not have it."""
        async with self.link:
            duties = [self._follow(), self._watch_decisions(), self._renew_table()]
            tasks = [asyncio.create_task(duty) for duty in duties]
            try:
                await asyncio.gather(*tasks)
            finally:
                await _cancel([*tasks, *(self._run.roles if self._run else ())])

    async def _follow(self) -> None:
        async for agenda in self.link.agendas():
            self._agenda = agenda
            await self._act()

    async def _watch_decisions(self) -> None:
        while True:
            await asyncio.sleep(_SECONDS_BETWEEN_DECISIONS)
            entries = self._open.values()
            if self._has_news or any(self.journal.decided(entry) != entry for entry in entries):
                self._has_news = False
                await self._act()

    async def _renew_table(self) -> None:
        while self.keeper:
            await self.keeper.prepare_next()
            async with self._acting:
                self._take_up_table()

    async def _act(self) -> None:
        """Brings this node in line with the latest agenda, and reports."""
        async with self._acting:
            if (agenda := self._agenda) is None:
                return
            running = agenda.running.id if is_id(agenda.running.id) else None
            waiting = [*dict.fromkeys(filter(is_id, agenda.waiting))][:_MOST_WAITING]
            listed = {*waiting, *filter(None, [running])}
            if self._run is not None and self._run.id != running:
                listed.discard(self._run.id)  # a study that has left its session never returns
                await self._end_run(self._run)
            for request_id in self._open.keys() - listed:
                await self._close(self._open[request_id])
            self._take_up_table()
            self._requests = {each: await self._request(each) for each in sorted(listed)}
            if running and self._run is None:
                self._run = self._start(agenda.running)
            await self._wait_for_hold()
            self._report(agenda.turn, [each for each in waiting if each in listed])

    async def _wait_for_hold(self) -> None:
        """The speed of anything that the hub sets off could show whether the worker is busy."""
        if self.keeper:
            await self.keeper.wait_for_hold()

    def _recall(self) -> None:
        entries = sorted(self.journal.entries(), key=lambda entry: entry.asked)
        self._open = {entry.id: entry for entry in entries if not entry.is_closed}
        self._seen.extend(entry.asked for entry in entries)
        self._starts.extend(sorted(entry.started for entry in entries))

    def _take_up_table(self) -> None:
        if self.keeper and not any(entry.started for entry in self._open.values()):
            self.keeper.take_up_next()

    def _note_overrun(self) -> None:
        try:
            self.journal.note_overrun(time.time())
            self._check_not_halted()
        except CordpError as error:
            log.error("%s", error)

    def _save(self, entry: Entry, request: Request | None = None) -> Entry:
        if entry != self._open.get(entry.id):
            self.journal.save(entry, request.study if request and entry.is_for_site else None)
            self._open[entry.id] = entry
        return entry

    async def _request(self, request_id: str) -> Request | str:
        """The checked request under this id, which is then in the journal; or why there is none."""
        if (known := self._requests.get(request_id)) is not None and known != _CANNOT_WRITE:
            return known
        try:
            signed = await self.link.request(request_id)
            await self._wait_for_hold()
            request = Request.verify(self.network, signed)
            entry = self.journal.entry(request_id)
            if request.id != request_id or (entry and entry.digest != request.digest.hex()):
                raise PrivacyError("the hub gave another request under this id")
            if entry and entry.is_closed:
                raise PrivacyError("this request is over; ask again")
            if entry is None:
                if _within_a_day(self._seen) >= _MOST_NEW_IN_A_DAY:
                    raise PrivacyError("the node has had too many requests today; ask again later")
                self._save(Entry.of(request, self.name, time.time()), request)
                self._seen.append(time.time())
                asked = {"epsilon": request.study.epsilon, "analyst": request.analyst}
                log.info("request %s has come", request_id, extra=asked)
        except StateError as error:
            log.error("%s", error)
            return _CANNOT_WRITE
        except CordpError as error:
            log.warning("request %s is refused: %s", request_id, error)
            return str(error)
        return request

    def _report(self, turn: int, waiting: list[str]) -> None:
        report = hub_pb2.Report(turn=turn)
        for request_id in waiting:
            request = self._requests[request_id]
            if self.keeper and (isinstance(request, str) or self.name in request.sites):
                report.as_site.append(_verdict(request_id, request, self._judge_as_site))
            if self.name in self.network.trustees:
                report.as_trustee.append(_verdict(request_id, request, self._judge_as_trustee))
        if self._run and self._run.refusal:
            report.as_site.add(id=self._run.id, answer=Verdict.DECLINED, reason=self._run.refusal)
        if self.keeper:
            caps = {"max_epsilon": self.limits.max_epsilon, "delta": self.limits.max_delta}
            report.budget.CopyFrom(hub_pb2.Budget(epsilon_spent=self.epsilon_spent, **caps))
        self.link.report(report)

    def _judge_as_trustee(self, request: Request) -> bool:
        request.check_fresh(time.time())
        verdicts.checked_plan(request, self.limits)
        return True

    def _judge_as_site(self, request: Request) -> bool:
        """Whether it may start without waiting for a person. Raises PrivacyError to decline it."""
        before = self._open[request.id]
        entry = self.journal.decided(before)
        if entry.status in ("pending", "approved"):
            try:
                request.check_fresh(time.time())
                self._check_not_halted()
                verdicts.check_size(request.study, self.network.max_rows)
                plan = verdicts.checked_plan(request, self.limits)
                verdicts.check_price(plan, self.spending, self.limits)
                self.policy.check_pace(_within_a_day(self._starts))
                if self.policy.approve == "auto":
                    entry = replace(entry, status="approved")
            except PrivacyError as error:
                entry = replace(entry, status="declined", reason=str(error))
        if self._save(entry) != before:
            log.info("request %s is %s", entry.id, ": ".join(filter(None, _outline(entry))))
        if entry.status not in ("pending", "approved"):
            raise PrivacyError(entry.reason or "this request has been run")
        return entry.status == "approved"

    def _start(self, running: hub_pb2.Running) -> _Run:
        """Takes up whichever of its roles it agrees to, and may hold in this very session."""
        run, request = _Run(running.id), self._requests[running.id]
        if isinstance(request, str):
            return replace(run, refusal=request if self.name in running.sites else "")
        roles: list[Callable[[Request], Awaitable[None]]] = []
        try:
            entry, session_id = self._open[request.id], running.session_id.hex()
            if entry.session_id not in ("", session_id) or not 0 < len(session_id) <= 128:
                raise PrivacyError("the hub has opened a second session for it")
            self._save(replace(entry, session_id=session_id))
            if self.name in self.network.trustees:
                roles.append(self._be_trustee)
            if entry.is_for_site and self.name in running.sites:
                if not entry.started:
                    self._begin_as_site(request)
                roles.append(self._be_site)
        except CordpError as error:
            log.warning("this site stays out of study %s: %s", request.id, error)
            run.refusal = _CANNOT_WRITE if isinstance(error, StateError) else str(error)
        run.roles = [asyncio.create_task(_persist(partial(role, request))) for role in roles]
        return run

    def _begin_as_site(self, request: Request) -> None:
        if not self._judge_as_site(request):
            raise PrivacyError("it is not approved")
        with closing(ClientState(self._directory)) as ledger:
            # To resume it would tell the hub whether the table has changed since.
            if self._open[request.id].session_id in ledger.sessions:
                raise PrivacyError("the hub has given it the session of an earlier study")
        self._save(replace(self._open[request.id], status="running", started=time.time()))
        self._starts.append(time.time())
        self.spending += verdicts.price(request.plan())

    def _check_session(self, request: Request, terms: Terms) -> None:
        request.check_terms(terms)
        if terms.session_id.hex() != self._open[request.id].session_id:
            raise PrivacyError("the hub has opened a second session for one request")

    async def _be_site(self, request: Request) -> None:
        assert self.keeper is not None
        # A restart within a hold would otherwise give the hub a second look at its time.
        await self.keeper.wait_for_hold()
        try:
            self._check_not_halted()
            await self.keeper.revive()
            await self._contribute(request, self.keeper)
        except PrivacyError as error:
            assert self._run is not None
            self._run.refusal, self._has_news = str(error), True
            raise

    def _check_not_halted(self) -> None:
        if self.journal.is_halted:
            raise PrivacyError(verdicts.HALTED)

    async def _contribute(self, request: Request, keeper: Keeper) -> None:
        async def vet(terms: Terms, _: bool) -> None:
            self._check_session(request, terms)

        async with NetworkClient(
            self.link.endpoint(request.id),
            self.name,
            self.limits,
            state=self._directory,
            identity=self._identity,
            trustees=self.network.trustees,
            vet=vet,
        ) as client:
            staged = keeper.staged(request.study, lambda: client.terms.plan, self._check_not_halted)
            await client.contribute_in_stages(staged)

    async def _be_trustee(self, request: Request) -> None:
        async with NetworkTrustee(
            self.link.endpoint(request.id),
            self.name,
            self.limits,
            identity=self._identity,
            trustees=self.network.trustees,
            state=self._directory,
            vet=partial(self._check_session, request),
        ) as trustee:
            await trustee.run()

    async def _end_run(self, run: _Run) -> None:
        if run.roles and (await self._word_on(run.id)).phase == hub_pb2.Entry.FINISHED:
            await asyncio.wait(run.roles, timeout=_SECONDS_TO_FINISH)
        await _cancel(run.roles)
        if self.keeper:
            await self.keeper.end_study()
        self._run = None

    async def _word_on(self, request_id: str) -> hub_pb2.Entry:
        with suppress(CordpError):
            return await self.link.entry(request_id)
        return hub_pb2.Entry()

    async def _close(self, entry: Entry) -> None:
        """Ends a request that has left the agenda: its cost is noted, and its key erased."""
        outcome = None
        if entry.is_for_site and entry.status != "declined":
            word = await self._word_on(entry.id)
            status: Status = "failed" if entry.started else "cancelled"
            if entry.started and word.phase == hub_pb2.Entry.FINISHED:
                status = "finished"
                with suppress(CordpError):
                    outcome = (await self.link.outcome(entry.id)).SerializeToString()
            left_out = "it ran without this site" if word.sites and not entry.started else ""
            entry = replace(entry, status=status, reason=word.reason[:500] or left_out)
        try:
            if entry.session_id and self.name in self.network.trustees:
                with closing(TrusteeState(self._directory)) as keys:
                    keys.end(entry.session_id)
            warnings = b""
            if self.keeper and entry.started:
                entry = self._with_cost(entry)
                warnings, self.keeper.study_warnings = self.keeper.study_warnings, b""
            self.journal.save(replace(entry, is_closed=True), outcome=outcome, warnings=warnings)
        except StateError as error:
            log.error("%s", error)  # it stays open, and is closed at the next agenda
            return
        del self._open[entry.id]
        if entry.is_for_site and entry.status != "declined":
            log.info("request %s is %s", entry.id, ": ".join(filter(None, _outline(entry))))

    def _with_cost(self, entry: Entry) -> Entry:
        with closing(ClientState(self._directory)) as ledger:
            self.spending, record = ledger.spending, ledger.sessions.get(entry.session_id)
        cost = record.spending.epsilon(entry.delta) if record else 0.0
        return replace(entry, epsilon_spent=cost)


def _outline(entry: Entry) -> tuple[str, str]:
    return entry.status, entry.reason


def _verdict(request_id: str, request: Request | str, judge: Callable[[Request], bool]) -> Verdict:
    try:
        if isinstance(request, str):
            raise PrivacyError(request)
        answer = Verdict.AGREED if judge(request) else Verdict.AWAITING_APPROVAL
    except StateError as error:
        log.error("%s", error)
        return Verdict(id=request_id, answer=Verdict.DECLINED, reason=_CANNOT_WRITE)
    except PrivacyError as error:
        return Verdict(id=request_id, answer=Verdict.DECLINED, reason=str(error))
    return Verdict(id=request_id, answer=answer)


async def _persist(role: Callable[[], Awaitable[None]]) -> None:
    """Plays a role to its end, again after any break. Its state keeps it from spending twice."""
    pause = 0.25
    while True:
        try:
            return await role()
        except (PrivacyError, InputError) as error:
            log.error("this node leaves the study: %s", error)
            return None
        except CordpError as error:
            log.warning("%s; trying again", error)
        await asyncio.sleep(pause := min(2 * pause, 30))


async def _cancel(tasks: list[asyncio.Task[None]]) -> None:
    for task in tasks:
        task.cancel()
    if tasks:
        await asyncio.wait(tasks)


def _within_a_day(times: deque[float]) -> int:
    """How many of these rising times are in the last 24 hours. It drops the others."""
    while times and times[0] < time.time() - DAY:
        times.popleft()
    return len(times)
