"""A server that is out of reach: how soon a client says so, and what it says."""

import asyncio
import shutil
import socket
import subprocess
import sys
from contextlib import asynccontextmanager, suppress

import grpc
import numpy as np
import pytest

import cordp
from cordp_common.transport import network
from support import CORDP, contribute, eventually, free_address, runner_of, serving, small_plan

ALONE = small_plan(clients=1, min_responders=1)
ZERO = np.zeros(6)


@asynccontextmanager
async def listening(handle):
    writers = []

    async def guarded(reader, writer):
        writers.append(writer)
        with suppress(OSError, asyncio.CancelledError):
            await handle(reader, writer)

    server = await asyncio.start_server(guarded, "127.0.0.1", 0)
    try:
        yield f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
    finally:
        for each in (server, *writers):
            each.close()


async def failure(address, **options):
    with pytest.raises(cordp.SessionError) as caught:
        await contribute(address, "a", ZERO, **{"retry_for": 0.1} | options)
    return str(caught.value)


async def test_a_closed_port_is_not_blamed_on_tls():
    assert (await failure(free_address())).endswith("after 0.1 s: connection refused")


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (b"", "closes them at once"),
        (b"HTTP/1.1 400 Bad Request\r\n\r\n", "is a web server"),
        (b"SSH-2.0-server\r\n", "does not speak gRPC"),
    ],
)
async def test_something_else_on_the_port_is_named(reply, cause):
    async def answer(reader, writer):
        await reader.read(1)
        writer.write(reply)
        if not reply:
            writer.close()

    async with listening(answer) as address:
        message = await failure(address)
    assert (cause in message, "TLS" in message) == (True, False)


async def test_another_grpc_service_is_named():
    server = grpc.aio.server()
    port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    message = await failure(f"127.0.0.1:{port}")
    await server.stop(0)
    assert "not a cordp server" in message


@pytest.mark.slow
async def test_a_silent_server_gets_retry_for_and_no_more():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        async with asyncio.timeout(19):  # gRPC by itself waits 20 s
            messages = await asyncio.gather(failure(address), failure(address, tls=True))
    assert all("does not answer" in message for message in messages)


@pytest.mark.slow
def test_a_name_that_does_not_resolve_is_named():
    offline = ["unshare", "--map-root-user", "--net"]
    if not shutil.which("unshare") or subprocess.run([*offline, "true"]).returncode:
        pytest.skip("needs a network namespace")
    command = [*offline, *CORDP, "health", "--server=nothing.invalid:1", "--insecure"]
    assert b"the name cannot be resolved" in subprocess.run(command, capture_output=True).stderr


@asynccontextmanager
async def link(target):
    """A relay, and an event that makes it drop everything without closing anything."""
    is_dead = asyncio.Event()

    async def copy(reader, writer):
        while data := await reader.read(65536):
            if not is_dead.is_set():
                writer.write(data)

    async def relay(reader, writer):
        far_reader, far_writer = await asyncio.open_connection(*target.split(":"))
        try:
            await asyncio.gather(copy(reader, far_writer), copy(far_reader, writer))
        finally:
            far_writer.close()

    async with listening(relay) as address:
        yield address, is_dead


@pytest.mark.slow
async def test_both_sides_notice_a_dead_link_within_the_default_deadline():
    async with (
        serving(small_plan()) as server,
        link(server.address) as (address, is_dead),
        cordp.Client(address, id="a", retry_for=0.1) as client,
    ):
        roll_call = runner_of(server).session.roll_call
        await eventually(lambda: roll_call.size)
        is_dead.set()
        async with asyncio.timeout(55):
            with pytest.raises(cordp.SessionError, match="connection was lost") as caught:
                await client.contribute(ZERO)
            await eventually(lambda: not roll_call.size)
    assert "TLS" not in str(caught.value)


def test_pings_are_no_faster_than_a_released_server_allows():
    assert dict(network.KEEPALIVE_OPTIONS)["grpc.keepalive_time_ms"] > 10_000


@pytest.mark.skipif(sys.platform == "win32", reason="has no such limit")
def test_the_open_file_limit_is_raised_where_an_infinite_one_is_rejected(monkeypatch):
    import resource

    def as_macos(_, limits):
        if not 0 < limits[0] <= 10_240:
            raise ValueError("current limit exceeds maximum limit")

    monkeypatch.setattr(resource, "getrlimit", lambda _: (256, resource.RLIM_INFINITY))
    monkeypatch.setattr(resource, "setrlimit", as_macos)
    assert 8_900 < network.allow_many_connections() <= 10_240
    with pytest.raises(cordp.ConfigError, match="ulimit -n"):
        network.make_room_for(20_000)
