"""The HTTP door, over real sockets: what it stores, what it refuses, and what it withstands."""

import asyncio
import base64
import gzip
import json
import logging
import os
import ssl
import struct
import subprocess
import sys
import threading
import time
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, replace

import grpc
import numpy as np
import pytest
from google.protobuf import json_format
from trustee_support import Parties, trustee_plan

from cordp_common.errors import ConfigError, SessionError, StateError
from cordp_common.transport import tls, wire
from cordp_common.transport.network import Address
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_common.transport.rpc.cordp_pb2_grpc import AggregatorStub
from cordp_server import door_connections
from cordp_server.state import ServerState
from support import eventually, runner_of, serving


@dataclass
class Reply:
    status: int
    headers: dict
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def outcome(self):
        return self.status, self.json.get("reason") or self.json["status"]


def request(method, path, body=b"", version="1.1", **headers):
    headers = {"Host": "door"} | ({"Content_Length": len(body)} if body else {}) | headers
    lines = (f"{key.replace('_', '-')}: {value}\r\n" for key, value in headers.items() if value)
    return f"{method} {path} HTTP/{version}\r\n{''.join(lines)}\r\n".encode() + body


def post(body, **headers):
    return request("POST", "/v1/upload", body, **headers)


def chunked(*parts):
    chunks = b"".join(b"%x\r\n%s\r\n" % (len(part), part) for part in parts)
    return post(chunks, Content_Length=None, Transfer_Encoding="chunked")


async def read_reply(reader):
    first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")
    headers = {key.lower(): value for key, value in (line.split(": ", 1) for line in lines)}
    body = await reader.readexactly(int(headers.get("content-length", 0)))
    return Reply(int(first.split()[1]), headers, body)


async def is_ended(reader):
    with suppress(ConnectionError):
        return await reader.read() == b""
    return True


class Visitor:
    """Speaks HTTP by hand to a server's door, and holds the session's other parties."""

    def __init__(self, address, others, stack, context=None):
        self.address, self.others = Address.parse(address), others
        self._stack, self._context = stack, context

    async def connect(self, sent=b""):
        host, port = self.address.host, self.address.port
        reader, writer = await asyncio.open_connection(host, port, ssl=self._context)
        self._stack.callback(lambda: writer.transport.abort())  # a writer that is dropped closes
        writer.write(sent)
        return reader, writer

    async def ask(self, sent):
        reader, writer = await self.connect(sent)
        reply = await read_reply(reader)
        writer.close()
        return reply

    async def terms(self, **headers):
        return await self.ask(request("GET", "/v1/terms", **headers))

    async def send(self, body, **headers):
        return (await self.ask(post(body, **headers))).outcome

    def body(self, value=0.1, number=1, **changes):
        upload = replace(self.others.seal("device", value, number), **changes)
        head = b"\1" + self.others.terms.session_id + struct.pack("<Q", upload.round)
        return head + upload.session_digest + upload.public_key + upload.payload


STORED = 200, "stored"


@asynccontextmanager
async def visiting(address, http, authority=None):
    async with AsyncExitStack() as stack:
        context, channel = None, grpc.aio.insecure_channel(address)
        if authority:
            context = ssl.create_default_context(cadata=authority.decode())
            channel = grpc.aio.secure_channel(address, grpc.ssl_channel_credentials(authority))
        stub = AggregatorStub(await stack.enter_async_context(channel))
        terms = await stub.Describe(pb.DescribeRequest(knows_trustees=True, knows_periods=True))
        yield Visitor(http, Parties(stub, wire.terms_from_wire(terms)), stack, context)


@pytest.fixture
def door(trustees, caplog):
    """Starts a server with a door. Whatever a test does to it, the log stays free of errors."""

    @asynccontextmanager
    async def start(plan=None, opened=True, authority=None, **options):
        options = {"trustees": trustees, "http": "127.0.0.1:0", "estimator": "unbiased"} | options
        async with (
            serving(plan or trustee_plan(), **options) as server,
            visiting(server.address, server.http_address, authority) as visitor,
        ):
            visitor.server = server
            if opened:
                await visitor.others.open()
            yield visitor

    caplog.set_level(logging.DEBUG, "cordp")
    yield start
    records = caplog.get_records("call")
    assert [it for it in records if it.levelno >= logging.ERROR or it.exc_info] == []


@pytest.mark.parametrize("plan", [{}, {"adjacency": "row", "rows": 10}])
async def test_the_log_warns_of_a_session_that_devices_refuse(door, caplog, plan):
    async with door(trustee_plan(**plan), opened=False):
        assert ("devices will refuse it" in caplog.text) == bool(plan)


async def test_devices_and_clients_are_in_one_result_and_a_repeat_counts_once(door):
    async with door(trustee_plan(rounds=2)) as visitor:
        bodies = [visitor.body(value) for value in (0.1, 0.2, 0.3)]
        assert len(bodies[0]) == visitor.others.terms.plan.upload_bytes + 89
        assert await asyncio.gather(*map(visitor.send, bodies * 2)) == [STORED] * 6
        await visitor.others.upload(["by gRPC"], -0.2)
        await visitor.others.answer()
        result = await visitor.others.result()
        assert result.responders == 4
        np.testing.assert_allclose(result.estimate, 0.1, atol=0.01)
        assert await visitor.send(bodies[0]) == STORED
        assert await visitor.send(visitor.body()) == (410, "LATE")


async def test_the_terms_are_the_sessions_with_the_open_rounds_panel(door):
    async with door(opened=False) as visitor:
        assert (await visitor.terms()).json["panels"] == []
        await visitor.others.open()
        reply = await visitor.terms()
        document = reply.json
        (panel,) = document.pop("panels")
        terms = json_format.ParseDict(document.pop("terms"), pb.Terms())
        assert document == {"format": "cordp-terms", "version": 1}
        assert wire.terms_from_wire(terms) == visitor.others.terms
        assert (panel["first"], panel["last"]) == (1, 1)
        keys = [base64.b64decode(it["public_key"]) for it in panel["trustees"]]
        assert keys == [it.public_key for it in visitor.others.keys]
        assert reply.headers["cache-control"] == "no-store"
        assert not {"set-cookie", "etag", "last-modified"} & reply.headers.keys()


async def test_by_the_clock_a_cache_keeps_the_terms_until_they_change(door, monkeypatch):
    start, hour = 1_798_761_600, 3600
    by_clock = {"every": "1h", "late": "30m", "start": "2027-01-01"}

    def set_clock(seconds):
        monkeypatch.setattr("cordp_common.periods.now_ms", lambda: int(1000 * (start + seconds)))

    async def at(seconds):
        set_clock(seconds)
        reply = await visitor.terms()
        runs = [(run["first"], run["last"]) for run in reply.json["panels"]]
        return runs, reply.headers["cache-control"].removeprefix("public, max-age=")

    set_clock(0)
    async with door(trustee_plan(clients=3, rounds=3), **by_clock) as visitor:
        assert await at(1) == ([(1, 1)], "300")
        assert await at(hour - 20.5) == ([(1, 1)], "20")
        assert await at(hour - 0.5) == ([(1, 1)], "no-store")
        assert await at(hour) == ([(1, 2)], "300")
        sent = [visitor.body(number=number) for number in (1, 1, 2, 2, 2, 2, 3)]
        assert [await visitor.send(body) for body in sent[1:]] == [
            *[STORED] * 4,
            (410, "FULL"),
            (425, "NOT_OPEN"),
        ]
        assert (await at(1.5 * hour - 7))[0] == [(1, 1)]
        assert await at(2 * hour) == ([(3, 3)], "300")
        assert [await visitor.send(body) for body in sent[:2]] == [(410, "LATE"), STORED]
        assert await at(3.5 * hour - 7) == ([(3, 3)], "7")


async def test_each_bad_upload_has_its_reason_and_changes_nothing(door):
    async with door(trustee_plan(rounds=2, epsilon=8)) as visitor:
        good, body = visitor.body(), visitor.body
        size = len(good) - 89
        assert await visitor.send(good) == STORED
        for sent, expected in (
            (b"x", (400, "MALFORMED")),
            (b"\2" + good[1:], (400, "MALFORMED")),
            (good[:-1], (400, "WRONG_SIZE")),
            (good + b"x", (413, "WRONG_SIZE")),
            (good[:-1] + bytes([good[-1] ^ 1]), (409, "CONFLICT")),
            (b"\1" + bytes(16) + good[17:], (409, "WRONG_SESSION")),
            (body(session_digest=bytes(32)), (409, "WRONG_SESSION")),
            (body(public_key=bytes(32)), (400, "BAD_KEY")),
            (body(payload=b"\x7f" * size), (422, "TOO_LONG")),
            (body(round=2), (425, "NOT_OPEN")),
            (body(round=2**64 - 1), (425, "NOT_OPEN")),
        ):
            reply = await visitor.ask(post(sent))
            assert reply.outcome == expected
            assert reply.headers["access-control-allow-origin"] == "*"
        assert runner_of(visitor.server).session.headcount().uploads == 1
        assert runner_of(visitor.server).refusals["WRONG_SESSION"] == 2


async def test_an_upload_may_come_in_any_form_that_a_proxy_gives_it(door):
    async with door(trustee_plan(clients=9)) as visitor:
        assert await visitor.send(visitor.body(), version="1.0", Connection="close") == STORED
        assert await visitor.send(visitor.body(), Content_Type="text/plain") == STORED
        body = visitor.body()
        assert (await visitor.ask(chunked(body[:5], body[5:], b""))).outcome == STORED
        body = visitor.body()
        reader, writer = await visitor.connect(post(body, Expect="100-continue")[: -len(body)])
        assert (await read_reply(reader)).status == 100
        writer.write(body + post(visitor.body()))
        assert [(await read_reply(reader)).outcome for _ in range(2)] == [STORED] * 2
        assert runner_of(visitor.server).session.headcount().uploads == 5


async def test_what_is_too_large_or_malformed_is_refused_without_waiting_for_it(door, monkeypatch):
    monkeypatch.setattr(door_connections, "PATIENCE_SECONDS", 3600)
    async with door() as visitor:
        good = visitor.body()
        for sent, expected in (
            (post(b"", Content_Length=10**12), (413, "WRONG_SIZE")),
            (post(bytes(100_000)), (413, "WRONG_SIZE")),
            (chunked(good, b"x"), (413, "WRONG_SIZE")),
            (chunked(bytes(100_000)), (413, "WRONG_SIZE")),
            (post(gzip.compress(bytes(10**6)), Content_Encoding="gzip"), (415, "MALFORMED")),
            (post(b"", Content_Length="many"), (400, "MALFORMED")),
            (post(good, Cookie="x" * 9000), (400, "MALFORMED")),
            (b"\x16\x03\x01 not HTTP\r\n\r\n", (400, "MALFORMED")),
            (request("GET", "/v1/result"), (404, "MALFORMED")),
            (request("GET", "/v1/upload"), (405, "MALFORMED")),
        ):
            reply = await visitor.ask(sent)
            assert reply.outcome == expected
            assert reply.headers["access-control-allow-origin"] == "*"

        reader, writer = await visitor.connect(chunked(good[:5]))
        await visitor.terms()  # by now the door waits for the next chunk
        writer.write(b"not a size\r\n")
        assert (await read_reply(reader)).outcome == (400, "MALFORMED")

        many = {f"X{number}": "x" * 8000 for number in range(10)}
        reader, _ = await visitor.connect(post(good, **many))
        assert await is_ended(reader)

        _, writer = await visitor.connect(post(good)[:-1])
        await visitor.terms()
        writer.transport.abort()
        assert await visitor.send(good) == STORED
        assert runner_of(visitor.server).session.headcount().uploads == 1


async def test_requests_that_are_sent_ahead_cannot_pile_up(door, monkeypatch):
    monkeypatch.setattr(door_connections, "PATIENCE_SECONDS", 3600)
    async with door() as visitor:
        one = request("GET", "/v1/terms", Padding="x" * 1000)
        reader, writer = await visitor.connect(one * 20)
        with pytest.raises((asyncio.IncompleteReadError, ConnectionError)):  # noqa: PT012
            for _ in range(100):
                writer.write(one * 20)
                await read_reply(reader)


async def test_slow_and_idle_connections_are_ended(door, monkeypatch):
    async with door() as visitor:
        whole = post(visitor.body())
        silent, in_headers, in_body, idle = [
            (await visitor.connect(sent))[0] for sent in (b"", whole[:30], whole[:-1], whole)
        ]
        assert (await read_reply(idle)).outcome == STORED
        monkeypatch.setattr(door_connections, "PATIENCE_SECONDS", 0.2)
        assert (await read_reply(in_body)).outcome == (408, "SLOW")
        assert all([await is_ended(reader) for reader in (silent, in_headers, in_body, idle)])


@pytest.mark.slow
async def test_a_long_upload_may_take_longer_while_it_moves(door, monkeypatch):
    monkeypatch.setattr(door_connections, "PATIENCE_SECONDS", 1.5)
    async with door(trustee_plan(dim=100_000)) as visitor:
        whole = post(visitor.body(0.001))
        reader, writer = await visitor.connect()
        step = len(whole) // 6
        for start in range(0, len(whole), step):
            await asyncio.sleep(0.4)
            writer.write(whole[start : start + step])
        assert (await read_reply(reader)).outcome == STORED


@pytest.mark.slow
async def test_a_busy_server_does_not_call_a_device_slow(door, monkeypatch):
    monkeypatch.setattr(door_connections, "PATIENCE_SECONDS", 1.5)
    async with door() as visitor:
        whole = post(visitor.body())
        reader, writer = await visitor.connect(whole[:-1])
        await visitor.terms()
        time.sleep(2)
        await visitor.terms()
        writer.write(whole[-1:])
        assert (await read_reply(reader)).outcome == STORED


async def test_in_a_crowd_a_device_that_has_uploaded_gives_up_its_place(door, monkeypatch):
    monkeypatch.setattr(door_connections, "_MEMORY_BYTES", 0)
    monkeypatch.setattr(door_connections, "_CROWDED_PATIENCE_SECONDS", 3600)
    monkeypatch.setattr(door_connections, "PATIENCE_SECONDS", 3600)
    async with door(trustee_plan(clients=20)) as visitor:
        crowd = [await visitor.connect(post(visitor.body())) for _ in range(10)]
        assert [(await read_reply(reader)).outcome for reader, _ in crowd] == [STORED] * 10


async def test_an_upload_is_acknowledged_only_once_it_is_on_disk(door, tmp_path, monkeypatch):
    commit, may_write, is_writing = ServerState.commit, threading.Event(), threading.Event()

    def held_back(state, batch):
        is_writing.set()
        may_write.wait(60)
        commit(state, batch)

    async with door(state=tmp_path / "state") as visitor:
        await runner_of(visitor.server).writer.stored()
        monkeypatch.setattr(ServerState, "commit", held_back)
        body = visitor.body()
        sending = [asyncio.create_task(visitor.send(body)) for _ in range(2)]
        await eventually(is_writing.is_set)
        done, _ = await asyncio.wait(sending, timeout=0.3)
        may_write.set()
        assert not done
        assert await asyncio.gather(*sending) == [STORED] * 2
    async with door(state=tmp_path / "state", opened=False) as visitor:
        assert await visitor.send(body) == STORED
        assert runner_of(visitor.server).session.headcount().uploads == 1


async def test_an_upload_that_cannot_be_stored_is_to_be_sent_again(door, tmp_path, monkeypatch):
    def full(*_):
        raise StateError("the disk is full")

    async with door(state=tmp_path / "state") as visitor:
        await runner_of(visitor.server).writer.stored()
        monkeypatch.setattr(ServerState, "commit", full)
        body = visitor.body()
        assert [await visitor.send(body) for _ in range(2)] == [(503, "BUSY")] * 2


async def test_only_listed_pages_may_call(door):
    async with door(origins=["https://App.example.org:443/"]) as visitor:
        body, ours = visitor.body(), "https://app.example.org"
        for origin in ("https://example.org", "null"):
            assert await visitor.send(body, Origin=origin) == (403, "ORIGIN")
            assert (await visitor.terms(Origin=origin)).outcome == (403, "ORIGIN")
        assert runner_of(visitor.server).session.headcount().uploads == 0
        assert (await visitor.terms(Origin=ours)).headers["vary"] == "Origin"
        preflight = await visitor.ask(request("OPTIONS", "/v1/upload", Origin=ours))
        assert preflight.status == 204
        assert preflight.headers["access-control-allow-methods"] == "POST"
        assert await visitor.send(body, Origin=ours) == STORED
        assert await visitor.send(visitor.body()) == STORED


async def test_the_log_has_nothing_of_a_request(door, caplog):
    async with door() as visitor:
        await runner_of(visitor.server).writer.stored()
        caplog.clear()
        caplog.set_level(logging.DEBUG)
        for sent in (post(visitor.body()), post(b"x"), b"nonsense\r\n\r\n"):
            await visitor.ask(sent)
        assert [it for it in caplog.records if it.name.startswith(("cordp", "aiohttp"))] == []


async def test_with_tls_it_takes_no_plaintext_and_gives_no_ticket(door, tmp_path, monkeypatch):
    issued, files = tls.issue(["127.0.0.1"], 1), (tmp_path / "cert.pem", tmp_path / "key.pem")
    files[0].write_bytes(issued.certificate)
    files[1].write_bytes(issued.key)
    async with door(authority=issued.authority, tls_cert=files[0], tls_key=files[1]) as visitor:
        reader, writer = await visitor.connect(post(visitor.body()))
        assert (await read_reply(reader)).outcome == STORED
        assert not writer.get_extra_info("ssl_object").session.has_ticket
        visitor._context = None
        in_plain, _ = await visitor.connect(post(visitor.body()))
        assert await is_ended(in_plain)
        in_handshake, _ = await visitor.connect(b"\x16\x03\x01")
        monkeypatch.setattr(door_connections, "PATIENCE_SECONDS", 0.2)
        assert await is_ended(in_handshake)
        assert await is_ended(reader)


async def test_plaintext_off_loopback_and_a_taken_port_are_refused(door, trustees, tmp_path):
    with pytest.raises(ConfigError, match=r"0\.0\.0\.0:0 is not loopback: pass --tls-cert"):
        async with door(http="0.0.0.0:0", state=tmp_path / "state"):
            pass
    assert not (tmp_path / "state").exists()
    async with door() as visitor:
        with pytest.raises(SessionError, match=r"cannot listen for HTTP on .*already in use"):
            async with door(http=visitor.server.http_address):
                pass


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="counts a process's files in /proc")
async def test_a_crowd_at_the_door_leaves_the_trustees_their_files(spawn, trustees, tmp_path):
    import resource

    limit = 128
    server = spawn(
        *("serve", "--clients", 2, "--min-responders", 2, "--dim", 6, "--epsilon", 8),
        *("--trustees", trustees, "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"),
        *("--state", tmp_path / "state", "--log-format", "json"),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (limit, limit)),
    )
    lines = map(json.loads, server.stderr)
    where = await asyncio.to_thread(next, (line for line in lines if "http" in line))
    async with visiting(where["address"], where["http"]) as crowd:
        idle = [await crowd.connect() for _ in range(limit + 20)]
        async with visiting(where["address"], where["http"]) as visitor:
            await visitor.others.open()
            assert len(os.listdir(f"/proc/{server.pid}/fd")) < limit - 20
            assert [await visitor.send(visitor.body()) for _ in range(2)] == [STORED] * 2
            await visitor.others.answer()
            assert (await visitor.others.result()).responders == 2
        assert await is_ended(idle[0][0])


@pytest.mark.slow
def test_a_server_without_a_door_does_not_load_aiohttp():
    program = "import sys, cordp.server; sys.exit('aiohttp' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
