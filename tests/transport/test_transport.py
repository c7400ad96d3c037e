"""The server's RPCs, one at a time: retries, broken uploads, limits and garbage."""

import asyncio
import os
import urllib.request

import grpc
import numpy as np
import pytest

import cordp
from cordp_common import limits
from cordp_common.errors import Reason
from cordp_common.transport.rpc import cordp_pb2 as pb
from fuzzing import refusals_of_garbled
from support import (
    ROOT,
    all_results,
    contribute,
    eventually,
    expire_after,
    expire_round,
    free_address,
    mean_of,
    raw_clients,
    refusal,
    runner_of,
    serving,
    small_plan,
)

pytestmark = pytest.mark.usefixtures("no_linger")

PLAN = small_plan(dim=8, min_responders=4)
ZERO = np.zeros(8)
ORDER_EIGHT = bytes.fromhex("e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800")


async def test_broken_uploads_count_for_nothing():
    plan = small_plan(clients=6, min_responders=6, dim=8)
    async with serving(plan, estimator="unbiased") as server, raw_clients(server.address, 6) as raw:
        good, cancelled, short, long, straddling, late = raw
        payload, staging = good.seal(ZERO), runner_of(server).staging
        half = payload[: len(payload) // 2]
        call = await cancelled.start_upload(half)
        await eventually(lambda: staging.size)
        call.cancel()
        await eventually(lambda: not staging.size)
        assert await refusal(short.upload(half)) == "WRONG_SIZE"
        assert await refusal(long.upload(payload + half)) == "WRONG_SIZE"
        assert await refusal(long.upload(half, size=len(half))) == "WRONG_SIZE"
        call = await straddling.start_upload(half)
        await eventually(lambda: staging.size)
        await good.upload(payload)  # the stalled upload does not hold this one up
        expire_round(server)
        assert await refusal(call) == "LATE"
        assert await refusal(late.upload(payload)) == "LATE"
        (result,) = await all_results(server)
    assert (result.responders, result.below_threshold, staging.size) == (1, True, 0)
    np.testing.assert_allclose(result.estimate, mean_of(plan, [payload]))


async def test_a_retry_counts_once_and_other_bytes_conflict_even_after_the_close():
    async with serving(PLAN, estimator="unbiased") as server, raw_clients(server.address, 4) as raw:
        payloads = [client.seal(ZERO) for client in raw]
        assert await refusal(raw[0].result()) == "NOT_OPEN"
        for client, payload in zip(raw, payloads, strict=True):
            await client.upload(payload)
            await client.upload(payload)
            assert await refusal(client.upload(bytes(len(payload)))) == "CONFLICT"
        (result,) = await all_results(server)
        await raw[0].upload(payloads[0])
        assert await raw[0].result() == await raw[0].result()
    np.testing.assert_allclose(result.estimate, mean_of(PLAN, payloads), atol=1e-9)


async def test_nobody_uploads_as_another_or_for_another_round():
    async with serving(PLAN) as server, raw_clients(server.address, 4) as (client, *_):
        payload, stolen = client.seal(ZERO), pb.Credentials()
        stolen.CopyFrom(client.credentials)
        stolen.client_id = "raw-1"
        assert await refusal(client.upload(payload, credentials=stolen)) == "UNAUTHENTICATED"
        assert await refusal(client.upload(payload, 2)) == "NOT_OPEN"
        assert await refusal(client.upload(payload, session_digest=bytes(32))) == "WRONG_SESSION"
        assert await refusal(client.upload(payload, layout_digest=b"x")) == "WRONG_LAYOUT"
        assert not runner_of(server).session.round.receipts


@pytest.mark.parametrize("key", [bytes(32), b"\1" + bytes(31), ORDER_EIGHT, b"\xff" * 32, b"short"])
async def test_an_unusable_key_is_refused_and_takes_no_seat(key):
    async with serving(small_plan(clients=1, min_responders=1)) as server:
        async with raw_clients(server.address, 1, seated=False) as (client,):
            assert await refusal(client.join(key)) == "BAD_KEY"
        assert (await contribute(server.address, "raw-0", np.zeros(6))).counted


async def test_joining_is_repeatable_and_limited():
    plan = small_plan(clients=2, min_responders=2, rounds=2)
    async with (
        serving(plan, cohort="live", max_clients=2) as server,
        raw_clients(server.address, 3, seated=False) as (first, second, third),
    ):
        await first.join()
        await first.join()
        assert await refusal(second.join(first.keys.public_key)) == "BAD_KEY"
        for name in ("", "x" * 129, "line\nbreak", "\x1b[2J"):
            third.credentials.client_id = name
            assert await refusal(third.join()) == "MALFORMED"
        await second.join()
        third.credentials.client_id = "../ünïcode'; DROP TABLE records"
        assert await refusal(third.join()) == "ROSTER_CLOSED"


async def test_staging_is_bounded_and_stalled_uploads_give_way(monkeypatch):
    monkeypatch.setattr("cordp_server.staging._STALL_SECONDS_WHEN_FULL", 0)
    async with (
        serving(PLAN, max_staged_bytes=PLAN.upload_bytes) as server,
        raw_clients(server.address, 4) as (stalled, client, *_),
    ):
        payload = client.seal(ZERO)
        call = await stalled.start_upload(payload[:4])
        await eventually(lambda: runner_of(server).staging.size)
        assert await refusal(client.upload(payload)) == "BUSY"
        assert await refusal(call) == "BUSY"
        await client.upload(payload)


async def test_a_new_upload_supersedes_the_same_clients_stalled_one():
    async with serving(PLAN) as server, raw_clients(server.address, 4) as (client, *_):
        payload = client.seal(ZERO)
        call = await client.start_upload(payload[:4])
        await eventually(lambda: runner_of(server).staging.size)
        await client.upload(payload)
        assert await refusal(call) == "BUSY"


async def test_more_stalled_uploads_than_slots_and_spilling_to_disk(monkeypatch):
    monkeypatch.setattr("cordp_server.staging._IN_MEMORY_BYTES", 1000)
    plan = small_plan(clients=12, dim=50_000)
    async with (
        serving(plan, estimator="unbiased") as server,
        raw_clients(server.address, 12) as (client, *others),
    ):
        calls = [await other.start_upload(bytes(400)) for other in others]
        payload = client.seal(np.zeros(plan.dim))
        await client.upload(payload)
        await expire_after(server, 1)
        assert {await refusal(call) for call in calls} == {"LATE"}
        (result,) = await all_results(server)
    np.testing.assert_allclose(result.estimate, mean_of(plan, [payload]))


async def test_an_oversized_message_is_refused():
    async with serving(PLAN) as server, raw_clients(server.address, 4) as (client, *_):
        with pytest.raises(grpc.aio.AioRpcError) as caught:
            await client.join(bytes(limits.MAX_REQUEST_BYTES))
        assert caught.value.code() == grpc.StatusCode.RESOURCE_EXHAUSTED


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
async def test_a_busy_port_is_an_error(host):
    async with serving(PLAN) as server:
        with pytest.raises(cordp.SessionError, match="address already in use"):
            await serving(PLAN, listen=server.address.replace("127.0.0.1", host)).__aenter__()


async def test_metrics():
    pytest.importorskip("prometheus_client")
    address = free_address()
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    async with serving(PLAN, metrics=address) as server, raw_clients(server.address, 4) as raw:
        await raw[0].upload(raw[0].seal(ZERO))
        await refusal(raw[1].upload(b""))
        with await asyncio.to_thread(opener.open, f"http://{address}/metrics") as reply:
            lines = reply.read().decode().splitlines()
    assert {"cordp_clients_joined 4.0", "cordp_uploads 1.0", "cordp_dropout_rate 0.0"} <= set(lines)
    assert 'cordp_refusals_total{reason="WRONG_SIZE"} 1.0' in lines


@pytest.mark.parametrize("method", pb.DESCRIPTOR.services_by_name["Aggregator"].methods_by_name)
@pytest.mark.slow
async def test_fuzzed_messages_get_only_typed_refusals(method):
    plan = small_plan(dim=8, min_responders=4, rounds=2)
    async with serving(plan) as server, raw_clients(server.address, 4) as raw:
        for client in raw:
            await client.upload(client.seal(ZERO))
        credentials, data = raw[0].credentials, os.urandom(plan.upload_bytes // 2)
        valid = {
            "Describe": [pb.DescribeRequest()],
            "Join": [pb.JoinRequest(credentials=credentials, public_key=raw[0].keys.public_key)],
            "Leave": [pb.LeaveRequest(credentials=credentials)],
            "Attend": [
                pb.AttendRequest(credentials=credentials),
                pb.AttendRequest(wanted_round=2),
                pb.AttendRequest(upload=pb.UploadChunk(header=raw[0].header(2), data=2 * data)),
            ],
            "DeclareInParts": [pb.LayoutPart(credentials=credentials), pb.LayoutPart(data=b"\n\0")],
            "Declare": [pb.DeclareRequest(credentials=credentials)],
            "NameColumns": [pb.NamesRequest(credentials=credentials, names=pb.Names(names="xy"))],
            "Upload": [
                pb.UploadChunk(header=raw[0].header(2), data=data),
                pb.UploadChunk(data=data),
            ],
            "GetResult": [pb.ResultRequest(credentials=credentials, round=1)],
            "GetStatus": [pb.StatusRequest(credentials=credentials)],
            "Submit": [pb.UploadChunk(header=raw[0].header(2), data=2 * data)],
            "GetList": [pb.ListRequest(credentials=credentials, round=1)],
        }[method]
        reasons = await refusals_of_garbled(server.address, method, valid)
        assert "MALFORMED" in reasons
        assert reasons <= set(Reason.__members__)
        await raw[1].upload(raw[1].seal(ZERO, 2), 2)
        assert runner_of(server).failure is None


def test_the_stubs_match_the_proto(tmp_path):
    protoc = pytest.importorskip("grpc_tools.protoc")
    from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet

    compiled = tmp_path / "cordp.desc"
    arguments = [
        f"-Icordp_common/transport/rpc={ROOT / 'proto'}",
        f"-o{compiled}",
        ROOT / "proto/cordp.proto",
    ]
    assert protoc.main(["protoc", *map(str, arguments)]) == 0
    (fresh,) = FileDescriptorSet.FromString(compiled.read_bytes()).file
    for field in (field for message in fresh.message_type for field in message.field):
        field.ClearField("json_name")
    assert fresh == FileDescriptorProto.FromString(pb.DESCRIPTOR.serialized_pb)
