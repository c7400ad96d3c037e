"""Whole sessions over real gRPC, through the public classes."""

import asyncio
import logging
import threading
from contextlib import AsyncExitStack

import numpy as np
import pytest

import cordp
from cordp_client.participant import Participant
from cordp_common.limits import CHUNK_BYTES
from cordp_common.transport.network import KEEPALIVE_OPTIONS
from cordp_server import host
from cordp_server.runner import now
from support import (
    all_results,
    assert_variance,
    contribute,
    eventually,
    expire_after,
    free_address,
    raw_clients,
    runner_of,
    serving,
    small_plan,
)

SHARP = {"max_epsilon": 1e6}


def sharp_plan(**changes):
    """A plan whose noise is so small that a test can see the mean itself."""
    return small_plan(epsilon=1e6, **changes)


def contributions(address, vectors, **options):
    calls = (contribute(address, f"c{i}", v, **options) for i, v in enumerate(vectors))
    return asyncio.gather(*calls)


async def pass_join_deadline(server, joined):
    """Once so many have joined, moves it so near that the server's own timer ends the wait."""
    runner = runner_of(server)
    await eventually(lambda: len(runner.session.registry.ids) == joined)
    runner.session.roll_call._join_by = now() + 0.05
    runner.activity.notify()


async def test_everyone_gets_the_mean_of_the_clipped_vectors():
    vectors = np.diag([0.5, -0.5, 0.0, 30.0])
    async with serving(sharp_plan(dim=4)) as server:
        received = await contributions(server.address, vectors, **SHARP)
        (result,) = await all_results(server)
    np.testing.assert_allclose(result.estimate, [0.125, -0.125, 0, 0.25], atol=0.01)
    assert (result.responders, result.below_threshold) == (4, False)
    assert all(r.counted and np.array_equal(r.estimate, result.estimate) for r in received)


@pytest.mark.parametrize(("dropouts", "degree"), [(0, "full"), (2, "full"), (6, "full"), (3, 4)])
async def test_dropouts_after_the_key_exchange_give_the_predicted_error(dropouts, degree):
    plan = small_plan(clients=10, min_responders=8, dim=30_000, degree=degree)
    async with serving(plan, estimator="unbiased") as server:
        async with raw_clients(server.address, dropouts, seated=False) as absent:
            for client in absent:
                await client.join()
        work = contributions(server.address, np.zeros((10 - dropouts, plan.dim)))
        if dropouts:
            await expire_after(server, 10 - dropouts)
        result = (await work)[0]
    assert (result.responders, result.below_threshold) == (10 - dropouts, dropouts > 2)
    assert_variance(result.estimate, result.predicted_mse / plan.dim)
    assert result.standard_error**2 == pytest.approx(result.predicted_mse / plan.dim)


@pytest.mark.slow
async def test_clients_that_never_join_are_planned_away():
    plan = small_plan(clients=8, min_responders=3, dim=30_000)
    async with serving(plan, estimator="unbiased") as server:
        work = contributions(server.address, np.zeros((4, plan.dim)))
        await pass_join_deadline(server, 4)
        result = (await work)[0]
        with pytest.raises(cordp.RefusedError, match="roster is closed"):
            await contribute(server.address, "latecomer", np.zeros(plan.dim))
    assert (result.clients, result.responders) == (4, 4)
    assert result.predicted_mse == pytest.approx(small_plan(dim=plan.dim).unbiased_mse(4))
    assert_variance(result.estimate, result.predicted_mse / plan.dim)


@pytest.mark.slow
async def test_too_few_joining_is_a_clear_failure_on_both_sides():
    async with serving(small_plan()) as server:
        alone = asyncio.create_task(contribute(server.address, "alone", np.zeros(6)))
        await pass_join_deadline(server, 1)
        with pytest.raises(cordp.SessionError, match="only 1 of 4 clients joined"):
            await alone
        with pytest.raises(cordp.SessionError, match="only 1 of 4 clients joined"):
            await all_results(server)


async def test_the_timer_ends_a_session_that_nobody_joins():
    async with asyncio.timeout(60), serving(small_plan(), join_deadline=0.1) as server:
        with pytest.raises(cordp.SessionError, match="only 0 of 4 clients joined"):
            await all_results(server)


async def test_the_timer_ends_a_round_that_everyone_left():
    async with serving(small_plan(), deadline=0.3) as server:
        async with raw_clients(server.address, 4, seated=False) as clients:
            for client in clients:
                await client.join()
        with pytest.raises(cordp.SessionError, match="no client uploaded"):
            await all_results(server)


@pytest.mark.slow
async def test_a_client_past_the_deadline_gets_the_result_uncounted():
    async with AsyncExitStack() as stack:
        async with serving(small_plan()) as server:
            slow = await stack.enter_async_context(cordp.Client(server.address, id="slow"))
            work = contributions(server.address, np.zeros((3, 6)))
            await expire_after(server, 3)
            await work
        result = await slow.contribute(np.zeros(6))  # the server has gone by now
        assert (result.responders, result.counted) == (3, False)
        with pytest.raises(cordp.SessionError, match="are over"):
            await slow.contribute(np.zeros(6))


async def test_bad_input_and_a_duplicate_id_harm_nobody():
    async with serving(small_plan()) as server, cordp.Client(server.address, id="a") as client:
        with pytest.raises(cordp.RefusedError, match="duplicate id: 'a'"):
            await contribute(server.address, "a", np.zeros(6))
        with pytest.raises(cordp.InputError, match="NaN"):
            await client.contribute(np.full(6, np.nan))
        with pytest.raises(cordp.InputError, match="5 values, but the plan's dim is 6"):
            await client.contribute(np.zeros(5))
        others = contributions(server.address, np.zeros((3, 6)))
        assert (await client.contribute(np.zeros(6))).responders == len(await others) + 1


@pytest.mark.parametrize(
    "dim", [1, CHUNK_BYTES // 8, CHUNK_BYTES - 1, CHUNK_BYTES, CHUNK_BYTES + 1, 5_000_000]
)
@pytest.mark.slow
async def test_sizes_at_chunk_boundaries_and_above_the_grpc_cap(dim):
    plan = sharp_plan(clients=2, min_responders=1, dim=dim)
    vector = np.zeros(dim)
    vector[-1] = 1
    async with serving(plan, estimator="unbiased") as server:
        result = (await contributions(server.address, [vector, vector], **SHARP))[0]
    np.testing.assert_allclose(result.estimate, vector, atol=0.02)


async def test_many_rounds_and_bounded_retention():
    async def train(client, index):
        return [await client.contribute(np.full(6, r * index / 100)) for r in range(1, 6)]

    async with serving(sharp_plan(rounds=5), keep_results=2) as server, AsyncExitStack() as stack:
        clients = [
            await stack.enter_async_context(cordp.Client(server.address, id=f"c{i}", **SHARP))
            for i in range(4)
        ]
        served, *seen = await asyncio.gather(all_results(server), *map(train, clients, range(4)))
        again = await clients[0].result(4)
        with pytest.raises(cordp.RefusedError, match="2 results that the server keeps"):
            await clients[0].result(3)
        assert clients[0].guarantee.rounds == 5
    assert [result.round for result in served] == [1, 2, 3, 4, 5]
    assert np.array_equal(again.estimate, seen[0][3].estimate)
    for result in served:
        np.testing.assert_allclose(result.estimate, 0.015 * result.round, atol=0.01)


@pytest.mark.slow
async def test_a_slow_reader_of_rounds_misses_none():
    async def play(address):
        async with cordp.Client(address, id="only") as client:
            for _ in range(4):
                await client.contribute(np.zeros(6))

    plan = small_plan(clients=1, min_responders=1, rounds=4)
    async with serving(plan, keep_results=1) as server:
        work, numbers = asyncio.create_task(play(server.address)), []
        async for result in server.rounds():
            numbers.append(result.round)
            await asyncio.sleep(0.2)
        await work
    assert numbers == [1, 2, 3, 4]


async def test_a_live_cohort_follows_who_is_connected_and_waits_when_too_small():
    async def play(name, rounds):
        async with cordp.Client(server.address, id=name) as client:
            return [await client.contribute(np.zeros(6)) for _ in range(rounds)]

    plan = small_plan(clients=6, min_responders=5, max_colluders=2, rounds=3)
    async with serving(plan, cohort="live") as server:
        session = runner_of(server).session
        stays = asyncio.gather(play("a", 3), play("b", 3))
        await asyncio.gather(play("c", 2), play("d", 2), play("e", 1), play("f", 1))
        await eventually(lambda: session.roll_call.size == 2)
        await asyncio.sleep(0.2)
        assert session.opened == 2
        (joined_late,) = await play("g", 1)
        await stays
        results = await all_results(server)
    assert [(r.clients, r.responders) for r in results] == [(6, 6), (4, 4), (3, 3)]
    assert (joined_late.round, joined_late.counted) == (3, True)
    assert not any(result.below_threshold for result in results)


@pytest.mark.parametrize(("dim", "is_on_loop"), [(6, True), (600_000, False)])
async def test_noise_is_expanded_before_the_data_comes_and_off_the_loop_if_long(
    monkeypatch, dim, is_on_loop
):
    calls, prepare = [], Participant.prepare

    def spy(self, seat, number, **options):
        calls.append((number, threading.current_thread() is threading.main_thread()))
        return prepare(self, seat, number, **options)

    monkeypatch.setattr(Participant, "prepare", spy)
    plan = small_plan(clients=1, min_responders=1, rounds=2, dim=dim)
    async with serving(plan) as server, cordp.Client(server.address, id="a") as client:
        for number in (1, 2):
            await eventually(lambda: len(calls) == number)  # noqa: B023
            await client.contribute(np.zeros(dim))
    assert calls == [(1, is_on_loop), (2, is_on_loop)]


async def test_blocking_clients_in_plain_threads(caplog):
    def train(address, index):
        with cordp.BlockingClient(address, id=f"c{index}", **SHARP) as client:
            results = [client.contribute([0.1 * index] * 6) for _ in range(client.plan.rounds)]
            return results[-1].estimate, client.result(1).round, client.guarantee.colluders

    async with serving(sharp_plan(rounds=2)) as server:
        threads = (asyncio.to_thread(train, server.address, index) for index in range(4))
        estimate, *rest = (await asyncio.gather(*threads))[0]
    np.testing.assert_allclose(estimate, 0.15, atol=0.01)
    assert rest == [1, 0]
    errors = [record.getMessage() for record in caplog.records if record.levelno >= logging.ERROR]
    # Older grpcio logs a harmless race whenever two event loops use it, as the server's does here.
    assert not [error for error in errors if "PollerCompletionQueue" not in error]


@pytest.mark.slow
async def test_a_client_waits_for_a_server_that_starts_late_or_restarts_before_the_roster():
    address, plan = free_address(), small_plan(clients=2, min_responders=2)
    early = asyncio.create_task(contribute(address, "early", np.zeros(6)))
    await asyncio.sleep(0.3)
    async with serving(plan, listen=address) as server:
        await eventually(lambda: runner_of(server).session.roll_call.size)
    async with serving(plan, listen=address):
        assert (await contribute(address, "second", np.zeros(6))).responders == 2
        assert (await early).counted


async def test_a_client_gives_up_on_an_absent_server():
    with pytest.raises(cordp.SessionError, match=r"gave up on .* connection refused"):
        await contribute(free_address(), "a", np.zeros(6), retry_for=0.2)


async def test_the_data_counts_as_it_was_when_contributed():
    vector = np.full(6, 0.1)
    async with (
        serving(sharp_plan(clients=2, min_responders=2)) as server,
        cordp.Client(server.address, id="a", **SHARP) as client,
    ):
        waiting = asyncio.create_task(client.contribute(vector))
        await asyncio.sleep(0)
        vector[:] = -0.1
        await contribute(server.address, "b", np.full(6, 0.1), **SHARP)
        np.testing.assert_allclose((await waiting).estimate, 0.1, atol=0.01)


async def test_a_client_outside_its_block_says_so():
    async with serving(small_plan()) as server:
        client = cordp.Client(server.address, id="a")
        with pytest.raises(cordp.ConfigError, match="not connected"):
            await client.contribute(np.zeros(6))
        async with client:
            waiting = asyncio.create_task(client.contribute(np.zeros(6)))
            await asyncio.sleep(0.1)
        for call in (waiting, client.contribute(np.zeros(6)), client.result(1)):
            with pytest.raises(cordp.SessionError, match="client is closed"):
                await call


@pytest.mark.slow
async def test_an_idle_client_is_not_cut_off(monkeypatch, caplog):
    """With every keepalive time thirty times shorter, five seconds stand for minutes."""
    scaled = [(name, v // 30 if name.endswith("_ms") else v) for name, v in KEEPALIVE_OPTIONS]
    scaled = tuple((dict(scaled) | {"grpc.keepalive_timeout_ms": 20_000}).items())
    monkeypatch.setattr("cordp_common.transport.network.KEEPALIVE_OPTIONS", scaled)
    monkeypatch.setattr(host, "_OPTIONS", tuple((dict(host._OPTIONS) | dict(scaled)).items()))
    caplog.set_level(logging.INFO, "cordp.client")
    plan = small_plan(clients=1, min_responders=1)
    async with serving(plan) as server, cordp.Client(server.address, id="a") as client:
        await asyncio.sleep(5)
        assert (await client.contribute(np.zeros(6))).counted
    assert "retrying" not in caplog.text


async def test_stopping_a_server_without_state_tells_its_clients():
    async with serving(small_plan(clients=2, min_responders=1)) as server:
        async with raw_clients(server.address, 1, seated=False) as (absent,):
            await absent.join()
        waiting = asyncio.create_task(contribute(server.address, "a", np.zeros(6)))
        session = runner_of(server).session
        await eventually(lambda: session.round and session.round.receipts)
    with pytest.raises(cordp.SessionError, match="server was stopped"):
        await waiting


def model(value):
    return {
        "weight": np.full((2, 2), value, np.float16),
        "scale": np.array(value, np.float32),
        "steps": np.array([7]),
    }


@pytest.mark.parametrize("pinned", [True, False])
async def test_models_come_back_in_their_structure_and_strangers_are_named(pinned):
    plan = sharp_plan(clients=2, min_responders=2, dim=cordp.dimension(model(0)))
    async with (
        serving(plan, like=model(0) if pinned else None) as server,
        cordp.Client(server.address, id="b", **SHARP) as second,
    ):
        first = asyncio.create_task(contribute(server.address, "a", model(0.1), **SHARP))
        session = runner_of(server).session
        await eventually(lambda: session.round and session.round.receipts)
        with pytest.raises(cordp.InputError, match=r"'b' is refused: array 'weight' has shape"):
            await second.contribute(model(0.3) | {"weight": np.zeros(4)})
        with pytest.raises(cordp.InputError, match="plain vector"):
            await second.contribute(np.zeros(5))
        mean = (await second.contribute(dict(reversed(model(0.3).items())))).estimate
        (served,) = await all_results(server)
        await first
    assert {k: (v.shape, v.dtype) for k, v in mean.items()} == {
        k: (v.shape, v.dtype) for k, v in model(0).items()
    }
    np.testing.assert_allclose(mean["weight"], 0.2, atol=0.01)
    assert mean["steps"] == [7]
    assert isinstance(served.estimate, dict if pinned else np.ndarray)


async def test_tables_come_back_by_name_in_their_units(caplog):
    rows = [{"Age": [30, 50], "income": [1e4, 3e4]}, {"income": 9e9, "age": 60, "name": "x"}]
    bounds = {"age": (0, 120), "income": (0, 2e5)}
    async with serving(sharp_plan(clients=2, min_responders=2, dim=2), bounds=bounds) as server:
        result = (await contributions(server.address, rows, **SHARP))[0]
        (served,) = await all_results(server)
    assert (served.estimate, served.alpha) == (result.estimate, 1)
    for name, mean in {"age": 50, "income": 1.1e5}.items():
        assert abs(result.estimate[name] - mean) < 7 * result.standard_error[name] < mean / 20
    assert "'income' were outside the bounds" in caplog.text


async def test_clipping_is_reported_locally_and_no_data_reaches_a_log(caplog):
    caplog.set_level(logging.DEBUG, "cordp")
    async with serving(small_plan(clients=1, min_responders=1)) as server:
        await contribute(server.address, "a", np.full(6, 7654321.0))
    assert [r.name for r in caplog.records if "clip radius" in r.getMessage()] == ["cordp.client"]
    assert "verified epsilon 8 and delta 1e-05 over 1 round" in caplog.text
    assert "7654321" not in str([vars(record) for record in caplog.records])
