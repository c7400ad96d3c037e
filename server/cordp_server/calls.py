"""Reading a call's messages, with a typed refusal for whatever does not parse or never comes."""

import asyncio
from typing import Any, TypeVar

import grpc
from google.protobuf.message import DecodeError, Message

from cordp_common.errors import Reason, RefusedError
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_server.round import UploadClaim
from cordp_server.session import Session
from cordp_server.staging import STALL_SECONDS

M = TypeVar("M", bound=Message)

GONE = (grpc.aio.BaseError, asyncio.InvalidStateError)
"""What a write raises when the client has gone."""


def parse(kind: type[M], data: bytes) -> M:
    try:
        return kind.FromString(data)
    except DecodeError:
        raise RefusedError(Reason.MALFORMED, f"the message is not a {kind.__name__}") from None


async def read(kind: type[M], context: Any) -> M | None:
    """The next message, or None after the last."""
    data = await context.read()
    return None if data is grpc.aio.EOF else parse(kind, data)


async def read_soon(kind: type[M], context: Any) -> M | None:
    try:
        async with asyncio.timeout(STALL_SECONDS):
            return await read(kind, context)
    except TimeoutError:
        raise RefusedError(Reason.BUSY, "the call stalled") from None


async def read_first(kind: type[M], context: Any) -> M:
    if (message := await read_soon(kind, context)) is None:
        raise RefusedError(Reason.MALFORMED, "the call has no message")
    return message


def caller(session: Session, credentials: pb.Credentials) -> str:
    """The id of the client that these credentials prove."""
    session.authenticate(credentials.session_id, credentials.client_id, credentials.token)
    return credentials.client_id


def claim_of(client_id: str, header: pb.UploadHeader) -> UploadClaim:
    return UploadClaim(
        client_id=client_id,
        round=header.round,
        session_digest=header.session_digest,
        layout_digest=header.layout_digest,
        size=header.size,
    )
