"""A node's or an analyst's connection to the hub. It signs in, and again after any break."""

import asyncio
import logging
import math
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

import grpc

from cordp.network import signin
from cordp.network.file import NetworkFile, Purpose
from cordp_client.endpoint import OVERDUE, Backoff, Endpoint, Interrupted
from cordp_common import limits
from cordp_common.errors import CordpError, Reason, RefusedError, SessionError
from cordp_common.eventloop import Changes
from cordp_common.masking.identity import Identity
from cordp_common.transport.rpc import hub_pb2
from cordp_common.transport.rpc.hub_pb2_grpc import HubStub

log = logging.getLogger("cordp.network")

_CALL_SECONDS = 120.0
_YEAR = 365 * 86400.0
_PAUSE_AFTER_REFUSAL = 30.0
_MOST_CAUSES = 5  # that the log gives for one outage

# A client has flags for what a party of a network has in its file.
_ADVICE = {
    "pass --ca FILE, or --tls for a public certificate": "the network file needs ca, or tls = true",
    "see --server-name": "make it with `cordp certs --host` and the name in the network file",
    "(see --ca)": "(a private one goes in the network file, as ca)",
    "it is not a cordp server, or lacks this call": "it is not a hub, as `cordp hub` runs",
}


class Link:
    """An async context manager that returns once the hub has let this party in.

    An analyst gives up on a hub that is away for `retry_for` seconds. A node never does. Once it
    has been let in it also outlasts a refusal, which a change at the hub may cure. Whatever comes
    from the hub is only its word.
    """

    def __init__(
        self,
        network: NetworkFile,
        name: str,
        identity: Identity,
        purpose: Purpose,
        *,
        retry_for: float = limits.RETRY_FOR,
    ) -> None:
        network.check_own(name, identity, purpose)
        self._network, self._id, self._identity = network, name, identity
        self._purpose: Purpose = purpose
        self._endpoint = Endpoint(
            address=network.hub, ca_pem=network.ca, tls=network.tls, retry_for=retry_for
        )
        self.agenda: hub_pb2.Agenda | None = None
        """For a node, the latest that the hub has sent."""
        self.is_connected = False
        self.changes = Changes()
        """Notified when either of those changes."""
        self._pass = ""
        self._report: hub_pb2.Report | None = None
        self._error: Exception | None = None

    async def __aenter__(self) -> Self:
        self._channel = self._endpoint.open_channel()
        self._stub = HubStub(_Stamped(self._channel, self._metadata))
        self._attending = asyncio.create_task(self._stay())
        try:
            await self._until(lambda: self.is_connected)
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        self._attending.cancel()
        await asyncio.wait([self._attending])
        await self._channel.close()

    async def agendas(self) -> AsyncIterator[hub_pb2.Agenda]:
        """Yields the latest agenda, and then each newer one. A slow reader skips the stale ones."""
        seen: hub_pb2.Agenda | None = None
        while True:
            await self._until(lambda: self.agenda is not seen)  # noqa: B023
            seen = self.agenda
            assert seen is not None
            yield seen

    def report(self, report: hub_pb2.Report) -> None:
        """Sends all that this node has to say, in place of its last report. It never waits."""
        self._report = report
        self.changes.notify()

    def endpoint(self, request_id: str) -> Endpoint:
        """For a client or a trustee, the way to this request's session, over this connection."""

        def metadata() -> tuple[tuple[str, str], ...]:
            return (*self._metadata(), (signin.STUDY_HEADER, request_id))

        return _SessionEndpoint(channel=_Stamped(self._channel, metadata), **vars(self._endpoint))

    async def ask(self, request: hub_pb2.AskRequest) -> hub_pb2.Entry:
        entry: hub_pb2.Entry = await self._call(self._stub.Ask, request)
        return entry

    async def cancel(self, request_id: str) -> hub_pb2.Entry:
        entry: hub_pb2.Entry = await self._call(self._stub.Cancel, hub_pb2.StudyId(id=request_id))
        return entry

    async def entry(
        self, request_id: str, seen: hub_pb2.Entry | None = None, patience: float = math.inf
    ) -> hub_pb2.Entry:
        """How far a study has got. With `seen`, it waits for news, but not past `patience`."""
        request = hub_pb2.EntryRequest(id=request_id, seen=seen)
        try:
            async with asyncio.timeout(min(patience, _YEAR)):
                entry: hub_pb2.Entry = await self._call(self._stub.GetEntry, request)
        except TimeoutError:
            return await self.entry(request_id)
        return entry

    async def request(self, request_id: str) -> hub_pb2.SignedRequest:
        """The bytes that the hub has under this id, which `Request.verify` has yet to check."""
        which = hub_pb2.StudyId(id=request_id)
        signed: hub_pb2.SignedRequest = await self._call(self._stub.GetRequest, which)
        return signed

    async def outcome(self, request_id: str) -> hub_pb2.Outcome:
        which = hub_pb2.StudyId(id=request_id)
        outcome: hub_pb2.Outcome = await self._call(self._stub.GetOutcome, which)
        return outcome

    async def overview(self) -> hub_pb2.Overview:
        request = hub_pb2.OverviewRequest()
        overview: hub_pb2.Overview = await self._call(self._stub.GetOverview, request)
        return overview

    def _metadata(self) -> tuple[tuple[str, str], ...]:
        return ((signin.PASS_HEADER, self._pass),)

    async def _until(self, condition: Callable[[], object]) -> None:
        await self.changes.until(lambda: self._error or condition())
        if self._error is not None:
            raise self._error

    async def _call(self, method: Any, request: Any) -> Any:
        """Every call is safe to repeat, and is repeated while the hub is away."""
        backoff = Backoff(self._endpoint)
        while True:
            await self._until(lambda: self.is_connected)
            try:
                return await method(request, timeout=_CALL_SECONDS)
            except grpc.RpcError as error:
                meaning = self._endpoint.translate(error)
            if not isinstance(meaning, Interrupted):
                raise meaning
            await backoff.wait(meaning)

    async def _stay(self) -> None:
        try:
            while True:
                try:
                    await self._attend_through_outages()
                except CordpError as error:
                    if not self._outlasts(error):
                        raise _in_a_networks_terms(error) from None
                    log.warning("%s; trying again", _in_a_networks_terms(error))
                    await asyncio.sleep(_PAUSE_AFTER_REFUSAL)
        except Exception as error:
            self._error = error
            self.changes.notify()

    def _outlasts(self, error: CordpError) -> bool:
        is_replaced = isinstance(error, RefusedError) and error.reason is Reason.DUPLICATE_ID
        return self._purpose == "node" and bool(self._pass) and not is_replaced

    async def _attend_through_outages(self) -> None:
        """Ends only with an error that waiting a moment cannot cure."""
        endpoint = self._endpoint
        if self._purpose == "node":
            endpoint = replace(endpoint, retry_for=_YEAR)
        backoff, said = Backoff(endpoint), set[str]()
        while True:
            earlier_pass = self._pass
            cause = await self._attend()
            if self._pass != earlier_pass:
                backoff, said = Backoff(endpoint), set()
            await backoff.wait(cause)
            if str(cause) not in said and len(said) < _MOST_CAUSES:
                said.add(str(cause))
                log.warning(
                    "no connection to the hub, %s: %s; trying again", endpoint.address, cause
                )

    async def _attend(self) -> Interrupted:
        """Holds one stream open. Returns the outage that ended it, and raises any other cause."""
        call, reporter = self._stub.Attend(), None
        try:
            async with asyncio.timeout(self._endpoint.answer_seconds):
                await self._sign_in(call)
            reporter = asyncio.create_task(self._send_reports(call))
            while True:
                self.agenda = (await _read(call, "agenda")).agenda
                self.changes.notify()
        except grpc.RpcError as error:
            if isinstance(meaning := self._endpoint.translate(error), Interrupted):
                return meaning
            raise meaning from None
        except TimeoutError:
            return Interrupted(OVERDUE)
        except Interrupted as error:
            return error
        finally:
            self.is_connected = False
            self.changes.notify()
            if reporter is not None:
                reporter.cancel()
            call.cancel()

    async def _sign_in(self, call: Any) -> None:
        challenge = (await _read(call, "challenge")).challenge
        if len(challenge) != signin.CHALLENGE_BYTES:
            raise SessionError("the hub's challenge is not valid")
        answer = signin.answer(self._network, self._id, self._identity, self._purpose, challenge)
        with suppress(asyncio.InvalidStateError):  # the call has ended; the read says how
            await call.write(hub_pb2.ToHub(sign_in=answer))
        code = (await _read(call, "pass_code")).pass_code
        if not (code.isascii() and code.isalnum() and len(code) <= 128):
            raise SessionError("the hub's pass is not valid")
        self._pass, self.is_connected = code, True
        self.changes.notify()
        if self._purpose == "node":
            log.info("connected to the hub", extra={"hub": str(self._endpoint.address)})

    async def _send_reports(self, call: Any) -> None:
        sent: hub_pb2.Report | None = None
        with suppress(grpc.RpcError, asyncio.InvalidStateError):  # the reader sees the same error
            while True:
                await self.changes.until(lambda: self._report is not sent)  # noqa: B023
                sent = self._report
                await call.write(hub_pb2.ToHub(report=sent))


def _in_a_networks_terms(error: CordpError) -> CordpError:
    for advice, instead in _ADVICE.items():
        if advice in str(error):
            return SessionError(str(error).replace(advice, instead))
    return error


async def _read(call: Any, kind: str) -> hub_pb2.FromHub:
    message: hub_pb2.FromHub = await call.read()
    if message is grpc.aio.EOF:
        raise Interrupted("the hub ended the stream")
    if message.WhichOneof("kind") != kind:
        raise SessionError(f"the hub sent another message in place of its {kind}")
    return message


class _Stamped:
    """A view of a channel that adds metadata to every call. Closing it leaves the channel open."""

    def __init__(self, channel: Any, metadata: Callable[[], tuple[tuple[str, str], ...]]) -> None:
        self._channel, self._metadata = channel, metadata

    def __getattr__(self, shape: str) -> Callable[..., Any]:
        """`unary_unary` and the other three, with which a stub makes its methods."""

        def make_method(*arguments: Any, **settings: Any) -> Callable[..., Any]:
            method = getattr(self._channel, shape)(*arguments, **settings)
            return lambda *request, **how: method(*request, metadata=self._metadata(), **how)

        return make_method

    async def close(self) -> None:
        """The link owns the channel."""


@dataclass(frozen=True, kw_only=True)
class _SessionEndpoint(Endpoint):
    channel: _Stamped = field(repr=False)

    def open_channel(self) -> Any:
        return self.channel
