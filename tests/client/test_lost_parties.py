"""What clients, sites and trustees do when the real server goes on without a party."""

import asyncio
import json
import sqlite3
from contextlib import asynccontextmanager, closing

import numpy as np
import pytest
from client_support import EXACT, Board, cheating, exact_plan, rounds_spent
from test_leaving_early import Exports, command
from test_trustee_traps import needed_variance

import cordp
from cordp_client.stages import Staged
from cordp_client.trustee import Trustee
from cordp_common.errors import Reason
from cordp_common.transport.messages import Terms
from support import assert_variance, eventually, expire_round, invited, runner_of, serving

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_linger")]

WHOLE, TWO = ("alpha", "beta", "gamma"), ("alpha", "beta")
LONG = 1000  # a deadline that only a test brings forward


@pytest.fixture
def board(tmp_path, monkeypatch):
    monkeypatch.setattr("cordp_client.replies._QUIET_SECONDS", 0.01)
    monkeypatch.setattr("cordp_server.runner.LINGER_SECONDS", 5)
    return Board(tmp_path)


@asynccontextmanager
async def without_gamma(board, plan, **options):
    """A session whose third trustee has joined, and is then gone."""
    async with board.session(plan, running=TWO, trustee_deadline=LONG, **options) as server:
        async with board.trustee(server.address, "gamma", allow_adjacency="row"):
            pass
        yield server


async def lose(server, number):
    """Brings the trustees' deadline forward, once only gamma's answer is missing."""
    runner = runner_of(server)
    session = runner.session
    await eventually(lambda: session.listed == number and session.round.unanswered == ["gamma"])
    session.round.answers_by = 0
    runner.activity.notify()
    await eventually(lambda: session.closed == number)


async def test_the_error_grows_without_a_trustee_until_it_comes_back_with_a_new_key(
    board, tmp_path, caplog
):
    plan = cordp.plan(clients=2, trustees=3, dim=200_000, epsilon=2, rounds=4)
    options = {"running": TWO, "trustee_deadline": LONG, "estimator": "unbiased"}
    async with (
        board.session(plan, **options) as server,
        board.client(server.address, "a", state=tmp_path / "a") as a,
        board.client(server.address, "b") as b,
    ):

        def both(call):
            return asyncio.gather(*(call(client, np.zeros(plan.dim)) for client in (a, b)))

        gamma = asyncio.create_task(board.run(server.address, "gamma"))
        results = [(await both(cordp.Client.contribute))[0]]
        gamma.cancel()
        await asyncio.wait([gamma])
        await both(cordp.Client.submit)
        await lose(server, 2)
        with pytest.raises(cordp.RefusedError, match="round 2 lacks a trustee's answer"):
            await a.result(2)
        gamma = asyncio.create_task(board.run(server.address, "gamma", state=tmp_path / "new"))
        await eventually(lambda: "round 3 goes on without this trustee" in caplog.text)
        results += [(await both(cordp.Client.contribute))[0] for _ in range(2)]
        await gamma
    central = needed_variance(plan) / plan.clients**2
    for result, panel, ratio in zip(results, (WHOLE, TWO, WHOLE), (1.6, 2.15, 1.6), strict=True):
        assert (result.panel, result.counted) == (panel, True)
        assert_variance(result.estimate, result.predicted_mse / plan.dim)
        assert result.predicted_mse / plan.dim / central == pytest.approx(ratio, rel=0.02)
    assert rounds_spent(tmp_path / "a") == 4


async def test_the_command_reports_the_rounds_that_have_a_result(board, tmp_path):
    (tmp_path / "a.csv").write_text("0.1,0.3\n")
    async with without_gamma(board, exact_plan(clients=1, min_responders=1, dim=2, rounds=2)) as s:
        flags = ("--input", tmp_path / "a.csv", "--json", "--output", tmp_path / "out")
        (status, out, err), _ = await asyncio.gather(command(board, s.address, *flags), lose(s, 1))
    assert (status, json.loads(out)["round"], json.loads(out)["panel"]) == (0, 2, list(TWO))
    assert "round 1 has no result, because it lacks a trustee's answer" in err
    assert np.load(tmp_path / "out/round-0002.npy") == pytest.approx([0.1, 0.3], abs=0.04)


async def test_a_lost_last_round_ends_the_wait(board):
    plan = exact_plan(clients=1, min_responders=1, rounds=2)
    async with (
        board.session(plan, running=TWO, trustee_deadline=LONG) as server,
        board.client(server.address, "a") as client,
    ):
        gamma = asyncio.create_task(board.run(server.address, "gamma"))
        await client.contribute(np.zeros(6))
        gamma.cancel()
        await asyncio.wait([gamma])
        with pytest.raises(cordp.RefusedError, match="round 2 lacks a trustee's answer") as lost:
            await asyncio.gather(client.contribute(np.zeros(6)), lose(server, 2))
    assert lost.value.reason is Reason.NO_RESULT


async def test_a_lost_round_of_sampled_rows_is_followed_by_a_fresh_sample(board):
    shape = {"clients": 1, "min_responders": 1, "dim": 1, "rounds": 2}
    plan, samples = exact_plan(**shape, adjacency="row", rows=200, sample_rate=0.5), []

    def rows(chosen):
        samples.append(list(chosen))
        return np.ones((len(chosen), 1))

    async with (
        without_gamma(board, plan) as server,
        board.client(server.address, "a", allow_adjacency="row") as client,
    ):
        result, _ = await asyncio.gather(client.contribute_rows(rows, count=200), lose(server, 1))
    assert (result.round, len(samples), samples[0] != samples[1]) == (2, 2, True)
    assert result.estimate == pytest.approx([len(samples[1]) / 100], abs=0.01)


async def test_sites_that_train_skip_a_lost_round_together(board):
    torch = pytest.importorskip("torch")
    import cordp.torch

    shape = {"clients": 2, "min_responders": 2, "dim": 1, "rounds": 3}
    plan = exact_plan(**shape, adjacency="row", rows=2)

    def train(address, name):
        model = torch.nn.Linear(1, 1, bias=False)
        torch.nn.init.zeros_(model.weight)
        optimizer = torch.optim.SGD(model.parameters(), lr=1)
        data = torch.utils.data.TensorDataset(torch.full((1, 1), 0.5))
        with cordp.torch.Site(address, id=name, trustees=board.file, max_epsilon=EXACT) as site:
            steps = site.train(model, optimizer, data, lambda net, batch: net(batch[0]).mean())
            return [model.weight.item() for _ in steps]

    async with without_gamma(board, plan) as server:
        sites = (asyncio.to_thread(train, server.address, name) for name in "ab")
        a, b, _ = await asyncio.gather(*sites, lose(server, 1))
    assert a == b == pytest.approx([0, -0.5, -1], abs=0.02)


async def test_an_answer_that_ignores_the_panel_is_never_summed(board, monkeypatch):
    answer = Trustee.answer
    plan = exact_plan(clients=1, min_responders=1, rounds=2)
    async with board.session(plan, running=["beta"], trustee_deadline=LONG) as server:
        async with board.trustee(server.address, "gamma"):
            pass
        alpha = asyncio.create_task(board.run(server.address, "alpha"))
        await asyncio.gather(board.submit(server.address, "a", np.zeros(6)), lose(server, 1))

        def unaware(trustee, *arguments, panel):
            is_alpha = trustee.enrolment.client_id == "alpha"
            return answer(trustee, *arguments, panel=None if is_alpha else panel)

        monkeypatch.setattr(Trustee, "answer", unaware)
        await board.submit(server.address, "a", np.zeros(6))
        with pytest.raises(cordp.SessionError):
            await alpha
        session = runner_of(server).session
        assert (session.closed, "alpha" in session.round.unanswered) == (1, True)


async def test_a_released_trustee_on_a_smaller_panel_shows_nothing(
    board, tmp_path, spawn, releases
):
    plan = cordp.plan(clients=100, trustees=3, dim=30_000, epsilon=2)
    async with cheating(board, Terms(session_id=bytes(16), plan=plan)) as cheat:
        del cheat.joined["gamma"]
        cheat.opens(1)
        await board.submit(cheat.address, "a", np.zeros(plan.dim))
        cheat.lists(1)
        cheat.keys = cheat.headers[0].public_key
        downgrade(tmp_path / "alpha/trustee.sqlite")
        for options in (releases("0.3"), {}):
            name = "alpha" if options else "beta"
            own = ("--identity", tmp_path / f"{name}.pem", *board.flags(name))
            process = spawn("trustee", "--server", cheat.address, *own, **options)
            await eventually(
                lambda n=name: any(h.credentials.client_id == n for h in cheat.headers)
            )
            process.kill()
    sent = {
        header.credentials.client_id: data
        for header, (_, data) in zip(cheat.headers, cheat.received, strict=True)
    }
    upload = np.frombuffer(sent["a"], f"<i{plan.bytes_per_value}")
    released, current = (np.corrcoef(upload, np.frombuffer(sent[n], "<i8"))[0, 1] for n in TWO)
    assert abs(released) < 6.2 / plan.dim**0.5  # at a level of 1e-9
    assert current == pytest.approx(-((20 / 21 / 2) ** 0.5), abs=0.03)


def downgrade(path):
    """Labels a trustee's state with the release's format, whose records are the same."""
    with closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA user_version = 3")


def watched(site, asked):
    """The site's table, which notes the results that each stage is drawn from."""
    table = site.study.read(site.path)

    def draw(earlier):
        asked.append([result.round for result in earlier])
        return table.total(earlier, site.plan)

    return Staged(draw, table.digest)


async def stay(board, address, name, site, asked, **options):
    async with board.client(address, name, study=site.study, **options) as client:
        return await client._client.contribute_in_stages(watched(site, asked))


async def test_a_lost_stage_is_skipped_by_a_site_that_stays_and_by_one_that_restarts(
    board, tmp_path
):
    site, asked = Exports(tmp_path), {"a": [], "b": []}
    site.plan, state = site.study.plan(clients=2, min_responders=2, trustees=3), tmp_path / "b"
    async with without_gamma(board, site.plan, study=site.study) as server:
        a = asyncio.create_task(stay(board, server.address, "a", site, asked["a"]))
        await board.submit(server.address, "b", site.path, study=site.study, state=state)
        await lose(server, 1)
        theirs = await stay(board, server.address, "b", site, asked["b"], state=state)
        ours = await a
    stages = list(range(2, site.study.stages + 1))
    assert asked["a"] == asked["b"] == [[], *(stages[:count] for count in range(len(stages)))]
    for results in (ours, theirs):
        assert [result.round for result in results] == stages
        assert {(result.sites, result.panel) for result in results} == {(("a", "b"), TWO)}
    assert rounds_spent(state) == site.study.stages


async def test_sites_that_take_turns_skip_a_lost_stage_and_learn_that_they_are_out(
    board, tmp_path, cli
):
    site, inbox = Exports(tmp_path), tmp_path / "inbox"
    plan, invitation = (
        site.study.plan(clients=4, min_responders=4, trustees=3),
        inbox / "invitation.json",
    )

    def by_file(name):
        files = ("--invitation", invitation, "--write", inbox / f"{name}.json")
        return cli("client", *board.flags(name), *site.flags, *files)

    def submit(name):
        return board.submit(
            server.address, name, site.path, study=site.study, state=tmp_path / name
        )

    def invited_to(number):
        return invited(invitation, lambda it: it.round == number)

    options = {"study": site.study, "inbox": inbox, "stage_deadline": LONG}
    async with without_gamma(board, plan, **options) as server:
        session = runner_of(server).session
        for number, names in ((1, "abcd"), (2, "abcd"), (3, "ab"), (4, "ab")):
            await invited_to(number)
            assert [by_file(name)[0] for name in names[::2]] == [0] * len(names[::2])
            assert {await submit(name) for name in names[1::2]} == {number}
            if number == 1:
                await lose(server, 1)
            if number == 3:
                await eventually(lambda: session.round.responders == 2)
                expire_round(server)
        last = await invited_to(5)
        assert "stage 3 of the study closed without this site" in by_file("c")[2]
        with pytest.raises(cordp.SessionError, match="stage 3 of the study closed without"):
            await submit("d")
    assert [result.sites for result in last.results] == [tuple("abcd"), tuple("ab"), tuple("ab")]
    assert [rounds_spent(tmp_path / name) for name in "abcd"] == [4, 4, 2, 2]


@pytest.mark.parametrize("way", ["fixed", "live", "trustees"])
async def test_a_site_that_was_left_out_spends_no_more_and_gets_the_results(
    board, tmp_path, caplog, way
):
    site, state = Exports(tmp_path), tmp_path / "b"
    shared = {"study": site.study, "stage_deadline": LONG}
    if way == "trustees":
        site.plan = site.study.plan(clients=2, min_responders=2, trustees=3)
        running, options = board.session(site.plan, **shared), {}
    else:
        site.plan = site.study.plan(clients=2, min_responders=2 if way == "live" else 1)
        running, options = serving(site.plan, cohort=way, **shared), {"trustees": None}

    async def take(client, number):
        network = client._client
        data = watched(site, [])(await network.results_before(number))
        await network.contribute(data, round=number)

    async with (
        asyncio.timeout(120),
        running as server,
        board.client(server.address, "a", study=site.study, **options) as a,
    ):
        session = runner_of(server).session
        async with board.client(server.address, "b", study=site.study, state=state, **options) as b:
            await asyncio.gather(take(a, 1), take(b, 1))
        second = asyncio.create_task(take(a, 2))
        await eventually(lambda: session.opened == 2 and session.round.receipts)
        expire_round(server)
        await second
        back = asyncio.create_task(
            stay(board, server.address, "b", site, [], state=state, **options)
        )
        await eventually(
            lambda: "stage 2 of the study closed without" in caplog.text or back.done()
        )
        ours = await a._client.contribute_in_stages(watched(site, []))
        theirs = await back
    assert [result.sites for result in ours] == [("a", "b")] + [("a",)] * (site.study.stages - 1)
    assert [result.estimate.tolist() for result in theirs] == [it.estimate.tolist() for it in ours]
    assert rounds_spent(state) == 1
