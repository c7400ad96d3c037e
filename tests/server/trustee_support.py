"""The parties of a session with trustees, one call at a time, on the real protocol classes."""

import os
from contextlib import asynccontextmanager

import grpc
import numpy as np

from cordp_client.participant import TrusteeParticipant
from cordp_client.policy import Limits
from cordp_client.trustee import Trustee
from cordp_common.masking.binding import caller_claim
from cordp_common.masking.identity import Identity, Members
from cordp_common.transport import wire
from cordp_common.transport.by_file import UploadFile
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_common.transport.rpc.cordp_pb2_grpc import AggregatorStub
from cordp_server.round import UploadClaim
from support import small_plan

TRUSTEES = {name: Identity(name[0].encode() * 32) for name in ("alpha", "beta", "gamma")}
FILE = Members({name: identity.public_key for name, identity in TRUSTEES.items()})


def trustee_plan(**changes):
    """Its noise is so small that an estimate shows which vectors are in it."""
    return small_plan(**{"trustees": 3, "max_colluders": 1, "epsilon": 1e6} | changes)


def write_list(path, identities=TRUSTEES):
    path.write_text("".join(f"{it.member_line(name)}\n" for name, it in identities.items()))
    return path


def claim_of(name, upload, is_trustee=False):
    return UploadClaim(
        client_id=name,
        round=upload.round,
        session_digest=upload.session_digest,
        size=len(upload.payload),
        public_key=upload.public_key,
        signature=upload.signature,
        is_trustee=is_trustee,
    )


class Parties:
    """Three trustees, and any client. They outlive a server, as processes with state would."""

    def __init__(self, stub, terms):
        self.stub, self.terms, self.limits = stub, terms, Limits.admitting(terms.plan)
        self.trustees = {name: self.new_trustee(name) for name in TRUSTEES}
        self.panel = list(TRUSTEES)
        """The trustees that uploads and answers are made for."""
        self.released = set()
        """Those that call as a release would that knows of no smaller panel."""

    def new_trustee(self, name, file=FILE, key=None):
        return Trustee(self.terms, name, TRUSTEES[name], file, key or os.urandom(32), self.limits)

    def credentials(self, name, identity=None, is_trustee=False):
        session_id = self.terms.session_id
        identity = identity or (TRUSTEES[name] if is_trustee else None)
        claim = caller_claim(session_id, name, is_trustee=is_trustee)
        token = identity.sign(claim) if identity else b""
        return pb.Credentials(
            session_id=session_id,
            client_id=name,
            token=token,
            is_trustee=is_trustee,
            knows_panels=name not in self.released,
        )

    @property
    def keys(self):
        return [self.trustees[name].enrolment for name in self.panel]

    async def join(self, *names, trustee=None):
        for name in names or TRUSTEES:
            key = (trustee or self.trustees[name]).enrolment
            request = pb.JoinRequest(
                credentials=self.credentials(name, is_trustee=True),
                public_key=key.public_key,
                signature=key.signature,
            )
            await self.stub.Join(request, wait_for_ready=True)

    async def status(self, name="anyone", seen=None, **who):
        request = pb.StatusRequest(credentials=self.credentials(name, **who), seen=seen)
        return await self.stub.GetStatus(request, wait_for_ready=True)

    async def until(self, field, number=1):
        """Follows the session as a trustee, until `opened`, `listed` or `closed` is `number`."""
        status = await self.status("alpha", is_trustee=True)
        while getattr(status, field) < number:
            seen = status.opened + status.listed + status.closed
            status = await self.status("alpha", seen, is_trustee=True)
        return status

    async def open(self):
        await self.join()
        return await self.until("opened")

    def seal(self, name, data, number=1, identity=None, keys=None):
        """A client's upload. A number stands for a vector full of it."""
        data = np.full(self.terms.plan.dim, data) if isinstance(data, float) else data
        client = TrusteeParticipant(self.terms, name, FILE, self.limits, identity=identity)
        seat = client.accept(keys or self.keys)
        return client.signed(client.seal(client.prepare(seat, number), data))

    def file(self, name, upload, names=()):
        return UploadFile(
            session_id=self.terms.session_id,
            client_id=name,
            upload=upload,
            bytes_per_value=self.terms.plan.bytes_per_value,
            names=names,
        ).to_json()

    async def send(self, name, upload, in_parts=False, **who):
        header = wire.upload_header(upload, b"", self.credentials(name, **who))
        if in_parts:
            await self.stub.Upload(wire.upload_chunks(header, upload.payload))
        else:
            chunk = pb.UploadChunk(header=header, data=upload.payload)
            await self.stub.Submit(chunk, wait_for_ready=True)

    async def upload(self, names, data=0.1, number=1):
        for name in names:
            await self.send(name, self.seal(name, data, number))

    async def key_list(self, name="alpha", number=1):
        request = pb.ListRequest(credentials=self.credentials(name, is_trustee=True), round=number)
        call = self.stub.GetList(request, wait_for_ready=True)
        return b"".join([chunk.keys async for chunk in call])

    async def answer(self, *names, number=1, in_parts=False):
        if (await self.until("listed", number)).closed >= number:
            return
        for name in names or self.panel:
            key_list = await self.key_list(name, number)
            answer = self.trustees[name].answer(number, key_list, panel=self.keys)
            await self.send(name, answer, in_parts, is_trustee=True)

    async def result(self, name="anyone", number=1, **who):
        await self.until("closed", number)
        request = pb.ResultRequest(credentials=self.credentials(name, **who), round=number)
        chunks = [chunk async for chunk in self.stub.GetResult(request)]
        return wire.result_from_wire(chunks[0].header, b"".join(chunk.data for chunk in chunks))


@asynccontextmanager
async def parties(address):
    quick = [(f"grpc.{it}_reconnect_backoff_ms", 100) for it in ("initial", "max")]
    async with grpc.aio.insecure_channel(address, quick) as channel:
        stub = AggregatorStub(channel)
        request = pb.DescribeRequest(knows_trustees=True, knows_periods=True)
        terms = await stub.Describe(request, wait_for_ready=True)
        yield Parties(stub, wire.terms_from_wire(terms))
