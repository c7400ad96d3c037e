"""The gRPC calls of a session with trustees. None of them stays open for long."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from cordp_common.errors import Reason, RefusedError
from cordp_common.eventloop import offload
from cordp_common.limits import CHUNK_BYTES
from cordp_common.transport import wire
from cordp_common.transport.messages import Enrolment
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_server.roll_call import FEW_CLIENTS
from cordp_server.round import UploadClaim
from cordp_server.runner import TrusteeRunner, now
from cordp_server.service import GONE, BaseIntake, BaseService, Handler, claim_of, parse
from cordp_server.staging import StagedUpload


def _caller(runner: TrusteeRunner, who: pb.Credentials) -> str:
    runner.session.authenticate(who.session_id, who.client_id, who.token, is_trustee=who.is_trustee)
    if who.is_trustee:
        runner.heard_from(who.client_id, knows_panels=who.knows_panels)
    return who.client_id


class TrusteeIntake(BaseIntake[TrusteeRunner]):
    """The Upload call, for a client's upload or a trustee's answer that needs several messages."""

    def _caller(self, credentials: pb.Credentials) -> str:
        return _caller(self._runner, credentials)

    def _sender(self, claim: UploadClaim) -> str:
        # A trustee may also be a client of the same id, and no id has a line break.
        return "\n" * claim.is_trustee + claim.client_id

    async def _count(self, claim: UploadClaim, staged: StagedUpload) -> None:
        payload = await offload(staged.size, lambda: b"".join(staged.chunks()))
        await self._runner.count(claim, payload, now())


class TrusteeService(BaseService[TrusteeRunner]):
    """The calls of a session with trustees."""

    def _own_methods(self) -> dict[str, Handler]:
        return {
            "Join": self._join,
            "GetStatus": self._get_status,
            "Submit": self._submit,
            "Upload": TrusteeIntake(self._runner).upload,
            "GetList": self._get_list,
        }

    def _caller(self, credentials: pb.Credentials) -> str:
        return _caller(self._runner, credentials)

    def _trustee(self, credentials: pb.Credentials) -> str:
        if not credentials.is_trustee:
            raise RefusedError(Reason.MALFORMED, "in this session only trustees make this call")
        return self._caller(credentials)

    async def _join(self, data: bytes, _: Any) -> pb.JoinReply:
        request = parse(pb.JoinRequest, data)
        name = self._trustee(request.credentials)
        self._runner.session.trustees.join(Enrolment(name, request.public_key, request.signature))
        self._runner.heard_from(name, knows_panels=request.credentials.knows_panels)
        self._runner.activity.notify()
        await self._writer.stored()
        return pb.JoinReply()

    async def _get_status(self, data: bytes, _: Any) -> pb.Status:
        request, runner, session = parse(pb.StatusRequest, data), self._runner, self._runner.session
        name, is_trustee = self._caller(request.credentials), request.credentials.is_trustee
        if is_waiting := request.HasField("seen"):
            await runner.wait_for_news(request.seen)
        await runner.announced()
        status = pb.Status(
            opened=session.opened,
            listed=session.listed,
            closed=session.closed,
            failure=runner.failure_for_clients,
            seated=session.seats(name, is_trustee=is_trustee),
            counted=session.has_uploaded(name, is_trustee=is_trustee),
            trustees=map(wire.trustee_to_wire, self._keys_for(request.credentials)),
            awaited=session.awaited_trustees,
        )
        if session.terms.periods is not None:
            for first, last, panel in session.open_panels(now()):
                status.panels.append(wire.open_panel_to_wire(first, last, panel.keys))
        if is_trustee and name in session.trustees.keys:
            status.joined_key = session.trustees.keys[name].public_key
        if session.is_finished or status.failure:
            runner.told_of_end(name, is_trustee=is_trustee, is_waiting=is_waiting)
        if status.counted:
            await self._writer.stored()
        return status

    def _keys_for(self, who: pb.Credentials) -> Sequence[Enrolment]:
        """The session's panel, for a caller that knows of panels."""
        trustees = self._runner.session.trustees
        if (panel := self._runner.session.panel) is None:
            return ()
        if who.knows_panels:
            return panel.keys
        if who.is_trustee:  # it looks only for its own key, and then waits for a whole panel
            return [trustees.keys[name] for name in trustees.ids if name in trustees.keys]
        if not panel.is_whole:
            raise RefusedError(
                Reason.NOT_SEATED,
                f"the session goes on with {len(panel.ids)} of its {len(trustees.ids)} trustees, "
                "which this client does not know of; upgrade cordp",
            )
        return panel.keys

    async def _submit(self, data: bytes, _: Any) -> pb.UploadReply:
        chunk = parse(pb.UploadChunk, data)
        who = chunk.header.credentials
        if who.is_trustee:
            self._caller(who)
        else:  # a member's signature on the upload proves more than its token would
            self._runner.session.check_caller(who.session_id, who.client_id)
        await self._runner.count(claim_of(who.client_id, chunk.header), chunk.data, now())
        is_crowd = self._runner.session.terms.plan.clients > FEW_CLIENTS
        await (self._writer.stored_together() if is_crowd else self._writer.stored())
        return pb.UploadReply()

    async def _get_list(self, data: bytes, context: Any) -> None:
        request = parse(pb.ListRequest, data)
        self._trustee(request.credentials)
        await self._runner.announced()  # a list that a crash could change must never leave
        keys = self._runner.session.key_list(request.round)
        with suppress(*GONE):
            for start in range(0, len(keys), CHUNK_BYTES):
                await context.write(pb.ListChunk(keys=keys[start : start + CHUNK_BYTES]))
