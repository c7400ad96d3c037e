"""What travels, and how: on the Attend stream, as a sum, as a seed, in parts, and through cuts."""

import asyncio
import time
from contextlib import asynccontextmanager, suppress

import grpc
import numpy as np
import pytest

import cordp
from cordp_client.connection import Connection
from cordp_client.endpoint import Endpoint
from cordp_client.progress import Progress
from cordp_common.masking.identity import Identity
from cordp_common.transport import messages
from cordp_common.transport.messages import Sum, Upload
from cordp_common.transport.network import Address
from cordp_common.transport.rpc import cordp_pb2 as pb
from cordp_server.service import Intake, Service
from support import (
    all_results,
    contribute,
    eventually,
    free_address,
    raw_clients,
    refusal,
    runner_of,
    serving,
    small_plan,
)

ALONE = {"clients": 1, "min_responders": 1}
ZERO = np.zeros(6)


async def attend(client):
    call = client.stub.Attend()
    await call.write(pb.AttendRequest(credentials=client.credentials))
    return call, await call.read()


@pytest.mark.parametrize(("dim", "expected"), [(20_000, 0), (300_000, 6)])
async def test_small_rounds_need_no_call_but_attend(dim, expected, monkeypatch):
    made = []
    for owner, name in ((Intake, "upload"), (Service, "_get_result")):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, real=real: made.append(1) or real(*a))
    async with (
        serving(small_plan(**ALONE, dim=dim, rounds=3), cohort="live") as server,
        cordp.Client(server.address, id="a") as client,
    ):
        for _ in range(3):
            result = await client.contribute(np.zeros(dim))
            result.estimate[0] = 0  # it is the caller's own
            assert result.counted
    assert len(made) == expected


async def test_a_bad_upload_on_the_stream_is_declined_and_a_good_one_gets_the_result():
    async with serving(small_plan(**ALONE)) as server, raw_clients(server.address, 1) as (client,):
        (call, status), payload = await attend(client), client.seal(ZERO)
        assert status.takes_upload
        replies = []
        for data in (payload[:-1], payload):
            await call.write(
                pb.AttendRequest(upload=pb.UploadChunk(header=client.header(), data=data))
            )
            replies.append(await call.read())
        request = pb.ResultRequest(credentials=client.credentials, round=1, compact=True)
        assert [replies[1].result] == [chunk async for chunk in client.stub.GetResult(request)]
    assert [(it.declined, it.closed) for it in replies] == [(1, 0), (1, 1)]
    assert replies[1].result.header.counted


async def test_a_declined_upload_is_sent_again_by_its_own_call(monkeypatch):
    def refuse(*_):
        raise cordp.RefusedError(cordp.Reason.BUSY)

    monkeypatch.setattr("cordp_server.session.Session.accept_upload", refuse)
    async with serving(small_plan(**ALONE)) as server:
        assert (await contribute(server.address, "a", ZERO)).counted


async def test_a_stream_left_open_ends_with_ok_soon_after_the_last_result(monkeypatch):
    monkeypatch.setattr("cordp_server.runner._QUIET_SECONDS", 0.05)
    monkeypatch.setattr("cordp_server.runner.LINGER_SECONDS", 3600)
    server = await serving(small_plan(**ALONE)).__aenter__()
    async with raw_clients(server.address, 1) as (client,), asyncio.timeout(60):
        call, _ = await attend(client)
        await client.upload(client.seal(ZERO))
        assert (await call.read()).closed == 1
        await client.result()
        await server.__aexit__(None, None, None)
        assert await call.read() is grpc.aio.EOF
        assert await call.code() is grpc.StatusCode.OK


@pytest.mark.usefixtures("no_linger")
async def test_a_first_message_may_hold_as_much_as_any_other():
    plan = small_plan(**ALONE, dim=2**20)
    async with serving(plan) as server, raw_clients(server.address, 1) as (client,):
        assert plan.upload_bytes == 2**20
        await client.upload(bytes(2**20))
        assert (await all_results(server))[0].responders == 1


@pytest.mark.parametrize("width", range(1, 9))
def test_a_sum_takes_the_fewest_bytes_and_loses_nothing(width):
    largest = 2 ** (8 * width - 1) - 1
    total = np.array([-largest - 1, -1, 0, 1, largest])
    packed = Sum.of(total, 0.3)
    assert packed.data == b"".join(int(v).to_bytes(width, "little", signed=True) for v in total)
    assert packed.estimate().tobytes() == (total * 0.3).tobytes()
    if width < 8:
        assert Sum.of(total + 1, 1).width == Sum.of(total - 1, 1).width == width + 1


@pytest.mark.usefixtures("no_linger")
@pytest.mark.parametrize("estimator", ["optimal", "unbiased", "adaptive"])
async def test_the_sum_and_the_floats_give_the_same_bits(estimator):
    plan = small_plan(min_responders=4, dim=1000)
    async with serving(plan, estimator=estimator) as server, raw_clients(server.address, 4) as raw:
        for client in raw:
            await client.upload(client.seal(np.full(1000, 0.03)))
        (served,) = await all_results(server)
        (floats,) = await raw[0].result()
        request = pb.ResultRequest(credentials=raw[0].credentials, round=1, compact=True)
        (exact,) = [chunk async for chunk in raw[0].stub.GetResult(request)]
    rebuilt = Sum(exact.data, exact.header.sum_bytes, exact.header.scale).estimate()
    assert floats.data == served.estimate.tobytes() == rebuilt.tobytes()
    assert len(exact.data) < 2 * plan.upload_bytes == 4000


@pytest.mark.parametrize(
    ("on_server", "on_client", "form"),
    [("abcd", "dcba", "seed"), ("abcd", "abc", "ids"), ("", "abc", "ids"), ("abc", "", None)],
)
async def test_a_client_gets_the_shortest_roster_that_it_can_check(
    tmp_path, monkeypatch, on_server, on_client, form
):
    identities, seen, accept = {name: Identity() for name in "abcd"}, [], Progress._accept
    monkeypatch.setattr(Progress, "_accept", lambda *a: seen.append(a[1]) or accept(*a))

    def members(file, names):
        (tmp_path / file).write_text("\n".join(identities[n].member_line(n) for n in names))
        return tmp_path / file if names else None

    async def play(name):
        (tmp_path / name).write_bytes(identities[name].to_pem())
        options = {"identity": tmp_path / name, "members": members("ours", on_client)}
        return await contribute(server.address, name, ZERO, **options)

    async with serving(small_plan(clients=3), members=members("theirs", on_server)) as server:
        assert {result.responders for result in await asyncio.gather(*map(play, "abc"))} == {3}
    forms = {(it.seated_members, len(it.ids), len(it.signatures)) for it in seen}
    assert forms == {{"seed": (b"\x07", 0, 2), "ids": (b"", 3, 2), None: (b"", 0, 0)}[form]}


def test_a_seed_places_uniformly_and_a_bitmap_must_fit():
    orders = [tuple(messages.placed_ids(bytes([n % 256, n // 256]), "abc")) for n in range(6000)]
    counts = np.array([orders.count(order) for order in set(orders)])
    assert len(counts) == 6
    assert ((counts - 1000) ** 2 / 1000).sum() < 20.5  # chi-squared, 5 degrees, at 0.001
    for seed, bits in ((bytes(31), b"\1"), (bytes(32), b""), (bytes(32), b"\1\0")):
        with pytest.raises(cordp.PrivacyError, match="does not fit"):
            messages.seated_ids(seed, bits, "abc")


def layers(**sizes):
    return {name: np.zeros(size) for name, size in sizes.items()}


async def test_a_layer_of_another_size_is_named():
    plan = small_plan(**ALONE, dim=10)
    async with (
        serving(plan, like=layers(bias=4, weight=6)) as server,
        cordp.Client(server.address, id="a") as client,
    ):
        with pytest.raises(cordp.InputError, match=r"'weight' has shape \(4,\), but .* \(6,\)"):
            await client.contribute(layers(bias=4, weight=4))
        assert (await client.contribute(layers(bias=4, weight=6))).counted


async def test_a_structure_of_the_wrong_size_does_not_become_the_sessions():
    async with (
        serving(small_plan(**ALONE)) as server,
        cordp.Client(server.address, id="a") as client,
    ):
        with pytest.raises(cordp.InputError, match="5 values, but the plan's dim is 6"):
            await client.contribute(layers(weight=5))
        assert (await client.contribute(layers(weight=6))).counted


@pytest.mark.slow
async def test_a_model_of_18_000_arrays():
    model = {
        f"encoder.blocks.{n}.attention.output.dense.weight.{n:020}": [0.0] for n in range(18_000)
    }
    odd = list(model)[-1]
    async with (
        serving(small_plan(clients=2, min_responders=2, dim=18_000)) as server,
        cordp.Client(server.address, id="b") as second,
    ):
        model = {name: np.array(value) for name, value in model.items()}
        first = asyncio.create_task(contribute(server.address, "a", model))
        await eventually(lambda: runner_of(server).session.schema.layout)
        with pytest.raises(cordp.InputError, match=f"{odd}' has shape"):
            await second.contribute(model | {odd: np.zeros((1, 1))})
        assert (await second.contribute(model)).estimate.keys() == (await first).estimate.keys()


@pytest.mark.slow
async def test_the_first_releases_server_is_named_as_too_old_for_a_large_layout(spawn, releases):
    address, first = free_address(), releases("0.1")
    spawn("serve", "--listen", address, "--clients=2", "--dim=2", "--epsilon=1", **first)
    async with cordp.Client(address, id="a", retry_for=240) as client:
        with pytest.raises(cordp.SessionError, match="needs a newer cordp server"):
            await client.contribute(layers(**{"w" * 2**20 + "1": 1, "w" * 2**20 + "2": 1}))
        assert not client._client.membership.participant.spent


async def test_a_layout_in_parts_has_a_limit(monkeypatch):
    monkeypatch.setattr("cordp_server.service.MAX_LAYOUT_BYTES", 10)
    async with serving(small_plan()) as server, raw_clients(server.address, 4) as (client, *_):
        parts = [pb.LayoutPart(credentials=client.credentials), pb.LayoutPart(data=bytes(11))]
        call = client.stub.DeclareInParts()
        for part in parts:
            await call.write(part)
        assert await refusal(call) == "MALFORMED"


@asynccontextmanager
async def cutting(address, direction, pause):
    """A relay that twice lets 600 kB through, waits for `pause`, and cuts the connection."""
    cuts = []

    async def pump(reader, writer, is_watched):
        passed = 0
        with suppress(OSError):
            while data := await reader.read(65536):
                passed += len(data)
                if is_watched and passed > 600_000 and len(cuts) < 2:
                    await asyncio.sleep(pause if cuts else 0.1)
                    cuts.append(time.monotonic())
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
        yield Address("127.0.0.1", relay.sockets[0].getsockname()[1]), cuts
    finally:
        relay.close()


@pytest.mark.slow
@pytest.mark.usefixtures("no_linger")
@pytest.mark.parametrize("direction", ["up", "down"])
async def test_progress_restarts_the_clock_of_retry_for(direction, caplog):
    plan = small_plan(**ALONE, dim=2_000_000)
    async with (
        serving(plan) as server,
        raw_clients(server.address, 1) as (client,),
        cutting(server.address, direction, pause=3) as (address, cuts),
    ):
        connection = Connection(Endpoint(address=address, retry_for=2))
        upload = Upload(round=1, session_digest=client.seat.session_digest, payload=bytes(plan.dim))
        await connection.upload(client.credentials, upload, b"")
        await all_results(server)
        header, data = await connection.result(client.credentials, 1, 8 * plan.dim)
        await connection.close()
    assert (header.counted, len(data)) == (True, plan.dim)
    assert cuts[1] - cuts[0] > 2
    assert "Traceback" not in caplog.text
