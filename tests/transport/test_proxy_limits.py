"""A proxy that cuts every transfer at one size: a party ends after `retry_for`, and says why."""

import asyncio
from contextlib import asynccontextmanager, suppress

import numpy as np
import pytest
from client_support import Board, exact_plan

import cordp
from support import contribute, serving, small_plan

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_linger")]

LIMIT, DIM = 2**20, 2_000_000
ALONE = {"clients": 1, "min_responders": 1, "dim": DIM}
UP = r"gave up .* bytes is cut short; a proxy may limit .* client_max_body_size"


@asynccontextmanager
async def limiting(address, direction):
    """A relay that drops each connection once LIMIT bytes have gone in this direction."""

    async def pump(reader, writer, is_limited):
        passed = 0
        with suppress(OSError):
            while data := await reader.read(65536):
                passed += len(data)
                if is_limited and passed > LIMIT:
                    break
                writer.write(data)
                await writer.drain()
        writer.transport.abort()

    async def handle(reader, writer):
        with suppress(asyncio.CancelledError):
            far_reader, far_writer = await asyncio.open_connection(*address.split(":"))
            await asyncio.gather(
                pump(reader, far_writer, direction == "up"),
                pump(far_reader, writer, direction == "down"),
            )

    relay = await asyncio.start_server(handle, "127.0.0.1", 0)
    try:
        async with asyncio.timeout(45):
            yield f"127.0.0.1:{relay.sockets[0].getsockname()[1]}"
    finally:
        relay.close()


async def test_an_upload_is_given_up_and_can_be_sent_once_the_limit_is_lifted(tmp_path):
    board, state = Board(tmp_path), tmp_path / "a"
    async with board.session(exact_plan(**ALONE), running=()) as server:
        for name in board.names:
            async with board.trustee(server.address, name):
                pass
        async with limiting(server.address, "up") as proxy:
            with pytest.raises(cordp.SessionError, match=UP):
                await board.submit(proxy, "a", np.zeros(DIM), state=state, retry_for=1)
        assert await board.submit(server.address, "a", np.zeros(DIM), state=state) == 1
        async with limiting(server.address, "up") as proxy:
            with pytest.raises(cordp.SessionError, match=UP):
                await board.run(proxy, "alpha", retry_for=1)


@pytest.mark.parametrize(
    ("direction", "cause"), [("up", UP), ("down", "download the result of round 1 is cut short")]
)
async def test_the_stream_that_comes_back_after_each_cut_is_no_progress(
    direction, cause, monkeypatch
):
    monkeypatch.setattr("cordp_server.runner.RECONNECT_GRACE", 60)
    async with serving(small_plan(**ALONE)) as server, limiting(server.address, direction) as proxy:
        with pytest.raises(cordp.SessionError, match=cause):
            await contribute(proxy, "a", np.zeros(DIM), retry_for=2)
        monkeypatch.setattr("cordp_server.runner.RECONNECT_GRACE", 0.01)
