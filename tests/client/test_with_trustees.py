"""Clients and trustees against the real server."""

import asyncio
import inspect
import json
import logging
from contextlib import closing

import numpy as np
import pytest
from client_support import EXACT, Board, exact_plan, rounds_spent, write_identities

import cordp
from cordp_client.connection import Connection
from cordp_client.trustee_client import TrusteeState
from cordp_common.errors import Reason
from cordp_common.masking.identity import Identity
from cordp_common.store import Store
from cordp_common.transport.messages import Upload
from support import all_results, eventually, free_address, runner_of, serving, small_plan

pytestmark = pytest.mark.usefixtures("no_linger")

VECTORS = {"a": np.full(6, 0.1), "b": np.full(6, 0.3)}
MEAN = pytest.approx(np.full(6, 0.2), abs=0.02)


class Crash(Exception):
    pass


@pytest.fixture
def board(tmp_path):
    return Board(tmp_path)


@pytest.fixture(autouse=True)
def short_quiet(monkeypatch):
    monkeypatch.setattr("cordp_client.replies._QUIET_SECONDS", 0.01)


def two(**changes):
    return exact_plan(clients=2, min_responders=2, **changes)


def stored_record(directory):
    store = Store(directory, "trustee", read_only=True)
    ((_, value),) = store.items("session")
    store.close()
    return json.loads(value)


def crash_once(monkeypatch, owner, name, when, wanted=lambda *_: True):
    """Makes the first wanted call of a coroutine raise, "before" or "after" it has its effect."""
    real, calls = getattr(owner, name), []

    async def fragile(*arguments):
        if not wanted(*arguments):
            return await real(*arguments)
        calls.append(arguments)
        if len(calls) > 1 or when == "after":
            await real(*arguments)
        if len(calls) == 1:
            raise Crash

    monkeypatch.setattr(owner, name, fragile)
    return calls


async def test_clients_that_are_never_there_together_get_their_mean(board, monkeypatch):
    held = []
    status = Connection.status

    async def watched(self, credentials, after=None):
        if after is not None and not credentials.is_trustee:
            held.append(credentials.client_id)
        return await status(self, credentials, after)

    monkeypatch.setattr(Connection, "status", watched)
    async with board.session(two()) as server:
        await eventually(lambda: runner_of(server).session.opened)
        for name, vector in VECTORS.items():
            assert await board.submit(server.address, name, vector) == 1
        (result,) = await all_results(server)
    assert (result.responders, result.estimate) == (2, MEAN)
    assert not held


async def test_a_model_is_averaged_over_many_rounds(board):
    async def train(address, name, value):
        async with board.client(address, name) as client:
            for number in (1, 2, 3):
                model = {"w": np.full((2, 2), value / number), "b": np.zeros(2)}
                result = await client.contribute(model)
                assert (result.round, result.counted) == (number, True)
                assert result.estimate["w"] == pytest.approx(
                    np.full((2, 2), 0.2 / number), abs=0.03
                )
            assert (client.guarantee.trustees, client.guarantee.colluders) == (3, 1)

    async with board.session(two(rounds=3)) as server:
        await asyncio.gather(train(server.address, "a", 0.1), train(server.address, "b", 0.3))


async def test_a_vector_too_long_for_one_message_goes_in_parts(board):
    async with board.session(two(dim=150_000), estimator="unbiased") as server:
        data = np.full(150_000, 0.002)
        results = await asyncio.gather(*(board.contribute(server.address, n, data) for n in "ab"))
    assert results[0].estimate.mean() == pytest.approx(0.002, rel=0.05)


async def test_bounded_means_come_back_by_column(board):
    async with board.session(two(dim=1), bounds={"age": (0, 100)}) as server:
        await board.submit(server.address, "a", {"age": [20, 40]})
        result = await board.contribute(server.address, "b", {"age": [50]})
    assert result.estimate == {"age": pytest.approx(40, abs=1)}


async def test_rows_are_sampled_afresh_for_each_round(board):
    plan = two(dim=1, adjacency="row", rows=4000, sample_rate=0.5, rounds=2, epsilon=8)
    rows, options = np.full((2000, 1), 0.5), {"allow_adjacency": "row"}

    def blocking_site(address):
        with board.client(address, "b", cordp.BlockingClient, **options) as client:
            return [client.contribute_rows(rows) for _ in range(2)]

    async with board.session(plan) as server, board.client(server.address, "a", **options) as a:
        other = asyncio.create_task(asyncio.to_thread(blocking_site, server.address))
        with pytest.raises(cordp.InputError, match="submit_rows"):
            await a.submit(rows)
        for number in (1, 2):
            assert await a.submit_rows(rows) == number
            assert (await a.result(number)).estimate == pytest.approx([0.5], abs=0.08)
        assert [result.counted for result in await other] == [True, True]


async def test_a_study_gives_its_statistics(board, tmp_path):
    (path := tmp_path / "study.toml").write_text(
        f"epsilon = {EXACT}\n[columns]\nage = {{ range = [0, 100] }}\n"
    )
    plan = cordp.Study.load(path).plan(clients=2, trustees=3)
    async with board.session(plan, running=(), study=path) as server:
        trustees = asyncio.gather(*(board.run(server.address, name) for name in board.names))
        await board.submit(server.address, "a", {"age": [20, 40]}, study=path)
        result = await board.contribute(server.address, "b", {"age": [60]}, study=path)
        await trustees
    (mean,) = (it["value"] for it in result.statistics if it["statistic"] == "mean")
    assert mean == pytest.approx(40, abs=1)


async def test_a_trustee_may_also_be_a_member_with_the_same_key_and_directory(board, tmp_path):
    def own(name):
        return {"identity": tmp_path / f"{name}.pem", "state": tmp_path / name}

    async with board.session(two(), members=board.file) as server:
        with pytest.raises(cordp.RefusedError) as refused:
            await board.submit(server.address, "a", VECTORS["a"], state=tmp_path / "a")
        await board.submit(server.address, "alpha", VECTORS["a"], **own("alpha"))
        result = await board.contribute(server.address, "beta", VECTORS["b"], **own("beta"))
    assert result.estimate == MEAN
    assert (refused.value.reason, rounds_spent(tmp_path / "a")) == (Reason.NOT_A_MEMBER, 0)


async def test_a_session_and_a_client_must_agree_on_having_trustees(board):
    async with board.session(two(), running=()) as server:
        with pytest.raises(cordp.PrivacyError, match="pass that file with --trustees"):
            await board.submit(server.address, "a", VECTORS["a"], trustees=None)
    async with serving(small_plan()) as server:
        with pytest.raises(cordp.PrivacyError, match="the session has none"):
            await board.submit(server.address, "a", VECTORS["a"])
        with pytest.raises(cordp.PrivacyError, match="the session has none"):
            await board.run(server.address, "alpha")
        with pytest.raises(cordp.ConfigError, match="only a client with trustees"):
            await board.submit(server.address, "a", VECTORS["a"], trustees=None)


async def test_by_default_a_plan_must_withstand_just_under_half_of_the_trustees(tmp_path):
    board = Board(tmp_path, tuple("vwxyz"))
    async with board.session(two(trustees=5), running=()) as server:
        for party in (board.client, board.trustee):
            with pytest.raises(cordp.PrivacyError, match="below --min-colluders 2"):
                await party(server.address, "v").__aenter__()
            async with party(server.address, "v", min_colluders=1) as accepted:
                assert accepted.plan.max_colluders == 1


async def test_a_round_is_spent_once_however_often_a_client_submits(board, tmp_path, caplog):
    state = tmp_path / "a"
    async with board.session(two(rounds=2)) as server:
        for number in (1, 2):
            for vector in (VECTORS["a"], -VECTORS["a"]):
                assert await board.submit(server.address, "a", vector, state=state) == number
            assert rounds_spent(state) == number
            with pytest.raises(cordp.RefusedError, match="another client has this id"):
                await board.submit(server.address, "a", VECTORS["b"])
            assert (await board.contribute(server.address, "b", VECTORS["b"])).estimate == MEAN
    assert "no new data is sent" in caplog.text


@pytest.mark.parametrize("when", ["before", "after"])
@pytest.mark.parametrize("how", ["submit", "contribute"])
async def test_a_client_that_crashed_sends_the_same_upload(board, tmp_path, monkeypatch, when, how):
    sent = crash_once(monkeypatch, Connection, "submit", when, lambda *a: a[1].client_id == "a")
    call, state = getattr(board, how), tmp_path / "a"
    async with board.session(exact_plan(clients=3, min_responders=3)) as server:
        with pytest.raises(Crash):
            await call(server.address, "a", VECTORS["a"], state=state)
        again = asyncio.create_task(call(server.address, "a", np.zeros(6), state=state))
        await eventually(lambda: len(sent) == 2)
        await board.submit(server.address, "b", VECTORS["b"])
        result = await board.contribute(server.address, "c", np.full(6, 0.2))
        await again
    assert (result.estimate, rounds_spent(state)) == (MEAN, 1)
    assert sent[0][2] == sent[1][2]


async def test_a_client_that_comes_too_late_spends_nothing(board, tmp_path):
    async with (
        board.session(two(), running=board.names[1:]) as server,
        board.trustee(server.address, "alpha") as slow,
    ):
        for name, vector in VECTORS.items():
            await board.submit(server.address, name, vector, state=tmp_path / name)
        await eventually(lambda: runner_of(server).session.listed)
        with pytest.raises(cordp.RefusedError, match="takes no more uploads"):
            await board.submit(server.address, "c", np.zeros(6), state=tmp_path / "c")
        assert await board.submit(server.address, "b", np.zeros(6), state=tmp_path / "b") == 1
        await slow.run()
    assert rounds_spent(tmp_path / "c") == 0


@pytest.mark.parametrize("when", ["before", "after"])
@pytest.mark.parametrize("rounds", [1, 2])
async def test_a_trustee_that_crashed_never_makes_a_second_answer(board, monkeypatch, when, rounds):
    sent = crash_once(monkeypatch, Connection, "submit", when, lambda *a: a[1].client_id == "alpha")

    async def alpha(address):
        with pytest.raises(Crash):
            await board.run(address, "alpha")
        await board.run(address, "alpha")

    async with board.session(two(rounds=rounds), running=board.names[1:]) as server:
        restarted = asyncio.create_task(alpha(server.address))
        for _ in range(rounds):
            calls = (board.contribute(server.address, *each) for each in VECTORS.items())
            assert (await asyncio.gather(*calls))[0].estimate == MEAN
        await restarted
    answers = [answer for _, _, answer, _ in sent]
    assert len(answers) == rounds + (when == "before")
    assert len(set(answers)) == rounds


async def test_an_answer_that_cannot_be_stored_is_not_sent(board, monkeypatch):
    def full(*_, **__):
        raise cordp.StateError("the disk is full")

    async with board.session(two(), running=()) as server:
        with monkeypatch.context() as patched:
            patched.setattr(TrusteeState, "keep", full)
            sent = crash_once(patched, Connection, "submit", "before", lambda *a: a[1].is_trustee)
            runs = (board.run(server.address, name) for name in board.names)
            failing = asyncio.gather(*runs, return_exceptions=True)
            for name, vector in VECTORS.items():
                await board.submit(server.address, name, vector)
            assert [type(error) for error in await failing] == [cordp.StateError] * 3
        assert not sent
        await asyncio.gather(*(board.run(server.address, name) for name in board.names))
        assert (await all_results(server))[0].estimate == MEAN


async def test_a_trustee_leaves_no_key_on_its_disk(board, tmp_path):
    async with board.session(two()) as server:
        await board.submit(server.address, "a", VECTORS["a"])
        key = stored_record(tmp_path / "alpha")["private_key"]
        await board.contribute(server.address, "b", VECTORS["b"])
    assert len(key) == 64
    assert not any(key.encode() in path.read_bytes() for path in (tmp_path / "alpha").iterdir())


async def test_a_trustee_that_lost_its_state_cannot_come_back(board, tmp_path):
    async with board.session(two()) as server:
        await board.submit(server.address, "a", VECTORS["a"])
        with pytest.raises(cordp.RefusedError, match="key"):
            await board.run(server.address, "alpha", state=tmp_path / "fresh")
        with pytest.raises(cordp.StateError, match="in use"):
            await board.run(server.address, "alpha")


async def test_a_trustee_that_came_with_an_outdated_file_joins_with_the_right_one(board, tmp_path):
    outdated, (*kept, _) = tmp_path / "outdated.txt", board.file.read_text().splitlines()
    outdated.write_text("\n".join([*kept, Identity().member_line("gamma")]))
    async with board.session(two(), running=board.names[1:]) as server:
        with pytest.raises(cordp.RefusedError, match="the same file"):
            await board.run(server.address, "alpha", trustees=outdated)
        async with board.trustee(server.address, "alpha"):
            pass
        await board.submit(server.address, "a", VECTORS["a"])
        with pytest.raises(cordp.PrivacyError, match="has changed"):  # and its key is kept
            await board.run(server.address, "alpha", trustees=outdated)
        result, _ = await asyncio.gather(
            board.contribute(server.address, "b", VECTORS["b"]), board.run(server.address, "alpha")
        )
    assert result.estimate == MEAN


def test_a_key_that_has_answered_is_never_forgotten(tmp_path):
    with closing(TrusteeState(tmp_path)) as state:
        fresh = state.begin(bytes(16), "alpha", bytes(32))
        answer = Upload(round=1, session_digest=bytes(32), payload=bytes(8))
        used = state.keep(fresh, answer, last=False)
        for record in (fresh, used):
            state.forget(record)
        assert state.begin(bytes(16), "alpha", bytes(32)) == used


async def test_a_client_may_correct_its_id_until_it_has_uploaded(board, tmp_path):
    state = tmp_path / "ledger"
    async with board.session(two()) as server:
        await board.submit(server.address, "a", VECTORS["a"])
        with pytest.raises(cordp.RefusedError, match="another client has this id"):
            await board.submit(server.address, "a", VECTORS["b"], state=state)
        await board.submit(server.address, "b", VECTORS["b"], state=state)
        with pytest.raises(cordp.StateError, match="joined the session as 'b'"):
            await board.submit(server.address, "c", VECTORS["b"], state=state)
        (result,) = await all_results(server)
    assert (result.estimate, rounds_spent(state)) == (MEAN, 1)


async def test_a_trustee_whose_key_was_replaced_stops_and_does_not_answer(board, tmp_path):
    async with (
        board.session(two(), running=()) as server,
        board.trustee(server.address, "alpha") as first,
    ):
        async with board.trustee(server.address, "alpha", state=tmp_path / "second"):
            pass
        for name in board.names[1:]:
            async with board.trustee(server.address, name):
                pass
        with pytest.raises(cordp.SessionError, match="another key for trustee 'alpha'"):
            await first.run()


async def test_trustees_outlast_a_server_that_restarts(board, tmp_path, caplog):
    caplog.set_level(logging.INFO, "cordp.trustee")
    address = free_address()
    options = {"listen": address, "state": tmp_path / "server"}
    trustees = asyncio.gather(*(board.run(address, name) for name in board.names))
    async with board.session(two(), running=(), **options):
        await board.submit(address, "a", VECTORS["a"])
    async with board.session(two(), running=(), **options):
        assert (await board.contribute(address, "b", VECTORS["b"])).estimate == MEAN
        await trustees
    assert caplog.text.count("round 1: answered for 2 client(s)") == 3


async def test_a_server_restarted_with_the_wrong_state_loses_nothing(board, tmp_path):
    address, state = free_address(), tmp_path / "server"
    trustees = asyncio.gather(*(board.run(address, name) for name in board.names))
    async with board.session(two(), running=(), listen=address, state=state):
        await board.submit(address, "a", VECTORS["a"])
    async with board.session(two(), running=(), listen=address, state=tmp_path / "typo") as mistake:
        await eventually(lambda: runner_of(mistake).session.opened)
    async with board.session(two(), running=(), listen=address, state=state):
        result, _ = await asyncio.gather(board.contribute(address, "b", VECTORS["b"]), trustees)
    assert result.estimate == MEAN


async def test_a_session_that_fails_takes_the_key_with_it(board, tmp_path):
    async with board.session(two(), running=board.names[1:]) as server:
        alpha = asyncio.create_task(board.run(server.address, "alpha"))
        await board.submit(server.address, "a", VECTORS["a"])
    with pytest.raises(cordp.SessionError, match="the session failed"):
        await alpha
    assert stored_record(tmp_path / "alpha")["private_key"] == ""


def test_a_trustee_needs_state_and_its_own_line(board, tmp_path):
    with pytest.raises(cordp.ConfigError, match="needs `state`"):
        board.trustee("localhost:1", "alpha", state=None)
    with pytest.raises(cordp.ConfigError, match="does not list 'alpha' with the key"):
        board.trustee("localhost:1", "alpha", identity=tmp_path / "beta.pem")
    with pytest.raises(cordp.ConfigError, match="2 to 64 trustees"):
        board.client("localhost:1", "a", trustees=write_identities(tmp_path, ["z"], "one.txt"))


@pytest.mark.parametrize("kind", [cordp.Client, cordp.BlockingClient, cordp.Trustee])
def test_help_explains_every_argument(kind):
    lines = inspect.getdoc(kind).partition("Args:\n")[2].splitlines()
    explained = [line.split(":")[0].strip() for line in lines if line[4] != " "]
    assert explained == list(inspect.signature(kind).parameters)


def test_the_blocking_client_has_the_arguments_and_methods_of_the_client():
    assert inspect.signature(cordp.BlockingClient) == inspect.signature(cordp.Client)
    public = [[n for n in dir(k) if n[0] != "_"] for k in (cordp.Client, cordp.BlockingClient)]
    assert public[0] == public[1]
