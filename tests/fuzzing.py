"""Valid requests, garbled, and the reasons for which a server refuses them."""

import asyncio
import random

import grpc
from google.protobuf.descriptor import FieldDescriptor

from cordp_common.transport import wire


def mutate(message, chance):
    """Overwrites one field, at any depth, with something extreme."""
    if not message.DESCRIPTOR.fields:
        return
    field = chance.choice(message.DESCRIPTOR.fields)
    value = getattr(message, field.name)
    number = chance.choice([0, 1, 2, 2**31, 2**63, 2**64 - 1])
    if chance.random() < 0.15:
        message.ClearField(field.name)
    elif field.type == FieldDescriptor.TYPE_MESSAGE:
        mutate(value.add() if hasattr(value, "add") else value, chance)
    elif hasattr(value, "extend"):
        item = "x" if field.type == FieldDescriptor.TYPE_STRING else number
        value.extend([item] * chance.choice([1, 3, 1000]))
    elif isinstance(value, bytes):
        setattr(message, field.name, chance.randbytes(chance.choice([1, 16, 31, 32, 64, 5000])))
    elif isinstance(value, str):
        setattr(message, field.name, chance.choice(["\0", "raw-1", "é" * 9000, " ", "\u202e"]))
    else:
        setattr(message, field.name, not value if isinstance(value, bool) else number)


def garble(message, chance):
    changed = type(message).FromString(message.SerializeToString())
    for _ in range(chance.randrange(3)):
        mutate(changed, chance)
    data = bytearray(changed.SerializeToString())
    if chance.random() < 0.3:
        at = chance.randrange(len(data) + 1)
        data[at : at + chance.randrange(4)] = chance.randbytes(chance.randrange(4))
    return bytes(data)


def reasons_given(address, method, calls):
    # The blocking API, because grpc.aio hides a status that arrives while it is writing.
    reasons = set()
    with grpc.insecure_channel(address) as channel:
        for messages in calls:
            try:
                list(channel.stream_stream(f"/cordp.v1.Aggregator/{method}")(iter(messages), 60))
            except grpc.RpcError as error:
                reasons.add(
                    dict(error.trailing_metadata()).get(wire.REASON_TRAILER, error.details())
                )
    return reasons


async def refusals_of_garbled(address, method, valid):
    """Makes 400 calls, each with its own garbling of the messages `valid`."""
    chance = random.Random(method)
    calls = [[garble(message, chance) for message in valid] for _ in range(400)]
    return await asyncio.to_thread(reasons_given, address, method, calls)
