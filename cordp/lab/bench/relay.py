"""A TCP relay on loopback that counts the bytes each way."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress

from cordp_common.transport.network import Address


@asynccontextmanager
async def counting_relay(target: str, counts: Counter[str]) -> AsyncIterator[str]:
    """Yields an address that leads to `target`, and adds to `counts` "up" and "down"."""
    server = Address.parse(target)

    async def pump(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, way: str) -> None:
        with closing(writer), suppress(ConnectionError):
            while data := await reader.read(1 << 20):
                counts[way] += len(data)
                writer.write(data)
                await writer.drain()

    async def join(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(ConnectionError, asyncio.CancelledError):
            replies, onward = await asyncio.open_connection(server.host, server.port)
            await asyncio.gather(pump(reader, onward, "up"), pump(replies, writer, "down"))

    with closing(await asyncio.start_server(join, "127.0.0.1", 0)) as relay:
        yield f"127.0.0.1:{relay.sockets[0].getsockname()[1]}"
