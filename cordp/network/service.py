"""The hub's gRPC calls: it signs parties in, and lets each make only the calls that are its own."""

import asyncio
import logging
import os
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import grpc
from google.protobuf.message import Message

from cordp.network import signin
from cordp.network.schedule import Schedule
from cordp_common.errors import Reason, RefusedError, StateError
from cordp_common.transport.rpc import hub_pb2
from cordp_common.transport.rpc.hub_pb2 import Entry
from cordp_server import service
from cordp_server.service import GONE, Handler, parse, read_first, read_message

log = logging.getLogger("cordp.hub")

_HUB = hub_pb2.DESCRIPTOR.services_by_name["Hub"]
_POLL_SECONDS = 20.0
_REPORT_SECONDS = 5.0


@dataclass(frozen=True, eq=False)
class _Party:
    """Whoever has signed in on one Attend stream."""

    id: str
    is_node: bool
    replaced: asyncio.Event = field(default_factory=asyncio.Event)


class HubService:
    def __init__(self, schedule: Schedule) -> None:
        self._schedule, self._network = schedule, schedule.network
        self._passes: dict[str, _Party] = {}
        self._nodes: dict[str, _Party] = {}

    def handlers(self) -> list[Any]:
        """Those of `Hub` and of `Aggregator`, which lead to the session that a call names."""
        calls = {
            "Ask": self._ask,
            "Cancel": self._cancel,
            "GetEntry": self._get_entry,
            "GetRequest": self._get_request,
            "GetOutcome": self._get_outcome,
            "GetOverview": self._get_overview,
        }
        own = {name: self._for_parties(call) for name, call in calls.items()}
        own["Attend"] = self._attend
        routed = {each.name: self._to_session(each.name) for each in service.AGGREGATOR.methods}
        return [
            service.generic_handler(which, {name: self._refusing(it) for name, it in each.items()})
            for which, each in ((_HUB, own), (service.AGGREGATOR, routed))
        ]

    def _refusing(self, method: Handler) -> Handler:
        async def handle(request: Any, context: Any) -> Message | None:
            try:
                return await method(request, context)
            except RefusedError as error:
                reason, details = error.reason, str(error)
            except StateError as error:
                log.error("%s", error)
                await context.abort(
                    grpc.StatusCode.FAILED_PRECONDITION,
                    "the hub cannot use its state, so nothing has changed; its disk may be full. "
                    "Ask whoever runs it to look at its log",
                )
            self._schedule.refusals[reason.name] += 1
            await service.refuse(context, reason, details)
            return None

        return handle

    def _caller(self, context: Any) -> _Party:
        code = _header(context, signin.PASS_HEADER)
        if code is None:
            raise RefusedError(
                Reason.NOT_A_MEMBER,
                "this is a network's hub, which admits only the parties of its file, through "
                "`cordp node` and `cordp ask`",
            )
        if code not in self._passes:  # its stream has ended, and its link is signing in again
            raise RefusedError(Reason.BUSY, "the caller is not signed in")
        return self._passes[code]

    def _for_parties(self, call: Callable[[_Party, bytes], Awaitable[Message]]) -> Handler:
        async def handle(data: bytes, context: Any) -> Message:
            return await call(self._caller(context), data)

        return handle

    def _to_session(self, method: str) -> Handler:
        async def handle(request: Any, context: Any) -> Message | None:
            if not self._caller(context).is_node:
                raise RefusedError(Reason.NOT_A_MEMBER, "only a node takes part in a session")
            session = self._schedule.sessions.get(_header(context, signin.STUDY_HEADER) or "")
            if session is None:
                raise RefusedError(Reason.NOT_SEATED, "the hub is not running this study")
            return await session.methods[method](request, context)

        return handle

    async def _attend(self, _: Any, context: Any) -> None:
        challenge, code = os.urandom(signin.CHALLENGE_BYTES), os.urandom(32).hex()
        with suppress(*GONE):
            await context.write(hub_pb2.FromHub(challenge=challenge))
            answer = (await read_first(hub_pb2.ToHub, context)).sign_in
            signin.check(self._network, answer, challenge)
            self._passes[code] = party = _Party(answer.id, answer.purpose == "node")
            try:
                await context.write(hub_pb2.FromHub(pass_code=code))
                if party.is_node:
                    await self._serve_node(party, context)
                elif await read_message(hub_pb2.ToHub, context) is not None:
                    raise RefusedError(Reason.MALFORMED, "only a node sends reports")
            finally:
                del self._passes[code]

    async def _serve_node(self, party: _Party, context: Any) -> None:
        """The latest stream of an id wins, since an older one may be a connection that has died."""
        if older := self._nodes.get(party.id):
            older.replaced.set()
        self._nodes[party.id] = party
        self._schedule.connect(party.id)
        jobs = (self._take_reports(party, context), self._send_agendas(party, context))
        tasks = [asyncio.create_task(job) for job in (*jobs, _refuse_once_replaced(party))]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            for task in tasks:
                task.add_done_callback(lambda it: it.cancelled() or it.exception())
                task.cancel()
            if self._nodes.get(party.id) is party:
                del self._nodes[party.id]
                self._schedule.disconnect(party.id)

    async def _take_reports(self, party: _Party, context: Any) -> None:
        while message := await read_message(hub_pb2.ToHub, context):
            if not party.replaced.is_set():
                self._schedule.report(party.id, message.report)

    async def _send_agendas(self, party: _Party, context: Any) -> None:
        sent = None
        while True:
            if (agenda := self._schedule.agenda(party.id)) == sent:
                await self._schedule.agenda_changes.wait()
            else:
                await context.write(hub_pb2.FromHub(agenda=agenda))
                sent = agenda

    async def _ask(self, party: _Party, data: bytes) -> Entry:
        ask = parse(hub_pb2.AskRequest, data)
        if party.is_node:
            raise RefusedError(Reason.NOT_A_MEMBER, "only an analyst can ask")
        request = await asyncio.to_thread(self._schedule.verify, ask.request)
        if request.analyst != party.id:
            raise RefusedError(Reason.NOT_A_MEMBER, "the request is another analyst's")
        return self._schedule.ask(request, ask)

    async def _cancel(self, party: _Party, data: bytes) -> Entry:
        entry = self._schedule.entry(parse(hub_pb2.StudyId, data).id)
        _admit(party, entry, nodes=())
        self._schedule.cancel(entry.id)
        return self._schedule.entry(entry.id)

    async def _get_entry(self, _: _Party, data: bytes) -> Entry:
        request, schedule = parse(hub_pb2.EntryRequest, data), self._schedule
        if request.HasField("seen"):
            await schedule.changes.until(
                lambda: schedule.entry(request.id) != request.seen, _POLL_SECONDS
            )
        return schedule.entry(request.id)

    async def _get_request(self, party: _Party, data: bytes) -> hub_pb2.SignedRequest:
        entry = self._schedule.entry(parse(hub_pb2.StudyId, data).id)
        asked = [site.id for site in entry.answers]
        _admit(party, entry, nodes=[*asked, *self._network.trustees.ids])
        return self._schedule.records.ask(entry.id).request

    async def _get_outcome(self, party: _Party, data: bytes) -> hub_pb2.Outcome:
        entry = self._schedule.entry(parse(hub_pb2.StudyId, data).id)
        _admit(party, entry, nodes=entry.sites)
        if entry.phase != Entry.FINISHED:
            raise RefusedError(Reason.NO_RESULT, f"study {entry.id} has not finished")
        return self._schedule.records.outcome(entry.id)

    async def _get_overview(self, _: _Party, data: bytes) -> hub_pb2.Overview:
        parse(hub_pb2.OverviewRequest, data)
        schedule = self._schedule
        # Or else a status just after a study would lack what that study has cost.
        await schedule.changes.until(lambda: not schedule.is_ending, _REPORT_SECONDS)
        return schedule.overview()


def _header(context: Any, name: str) -> str | None:
    return next((value for key, value in context.invocation_metadata() or () if key == name), None)


def _admit(party: _Party, entry: Entry, nodes: Collection[str]) -> None:
    """Refuses all but the study's own analyst, and these nodes."""
    if party.id not in (nodes if party.is_node else [entry.analyst]):
        raise RefusedError(
            Reason.NOT_A_MEMBER, f"study {entry.id} is {entry.analyst!r}'s, and not open to you"
        )


async def _refuse_once_replaced(party: _Party) -> None:
    await party.replaced.wait()
    raise RefusedError(
        Reason.DUPLICATE_ID,
        f"another node has signed in as {party.id!r}; run just one, with one --state",
    )
