"""The Upload call: takes an upload in, counts it, and acknowledges it once it is stored."""

import asyncio
from typing import Any

from cordp_common.errors import Reason, RefusedError
from cordp_common.offload import offload
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_server import calls
from cordp_server.pacing import Pacer
from cordp_server.round import Payload, UploadClaim
from cordp_server.runner import Runner, now
from cordp_server.staging import StagedUpload

_AT_ONCE = 2  # uploads that are read back from disk and added up


class Intake:
    def __init__(self, runner: Runner) -> None:
        self._runner, self._session = runner, runner.session
        self._pacer, self._counting = Pacer(), asyncio.Semaphore(_AT_ONCE)

    async def upload(self, _: Any, context: Any) -> pb.UploadReply:
        first = await calls.read_first(pb.UploadChunk, context)
        claim = calls.claim_of(calls.caller(self._session, first.header.credentials), first.header)
        self._session.check_upload(claim, now())
        try:
            async with (
                self._pacer.turn(claim.size),
                self._runner.staging.receive(claim.client_id) as staged,
            ):
                if not first.data:
                    await context.send_initial_metadata(())  # the client may be waiting for this
                await _read_data(context, first, claim.size, staged)
                await self._count(claim, staged)
                await self._runner.writer.stored()
        except TimeoutError:
            self._session.check_upload(claim, now())  # says so if the round has closed
            raise RefusedError(Reason.BUSY, "the upload stalled or was superseded") from None
        return pb.UploadReply()

    async def _count(self, claim: UploadClaim, staged: StagedUpload) -> None:
        def load() -> Payload:
            chunks = staged.chunks()
            return Payload(chunks, self._session.fingerprint(chunks), staged.file)

        async with self._counting:
            payload = await offload(staged.size, load)
            if current := self._session.count_upload(claim, payload, now()):
                staged.is_kept = True
                self._runner.writer.soon()  # even if this call is cancelled
                self._runner.activity.notify()
                await offload(staged.size, current.add_up)


async def _read_data(context: Any, first: pb.UploadChunk, size: int, staged: StagedUpload) -> None:
    chunk: pb.UploadChunk | None = first
    while chunk is not None:
        if data := chunk.data:
            if staged.size + len(data) > size:
                raise RefusedError(Reason.WRONG_SIZE, f"the upload runs past its {size} bytes")
            await staged.append(data)
        chunk = await calls.read(pb.UploadChunk, context)
    staged.complete()
