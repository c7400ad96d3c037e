"""A site's way through a study in stages: connected, by turns and by file."""

import asyncio
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from client_support import EXACT, Board, rounds_spent

import cordp
from cordp_client.membership import Membership
from support import all_results, free_address, invited, runner_of, serving

pytestmark = pytest.mark.usefixtures("no_linger")

STUDY = f"""version = 2
epsilon = {EXACT}
[columns]
x = {{ range = [-10, 10] }}
y = {{ range = [-30, 30] }}
site = {{ from = "site()", categories = ["a", "b"] }}
[[regression]]
family = "linear"
outcome = "y"
predictors = ["x", "site"]
"""


def table(shift, rng):
    x = rng.normal(size=500)
    return pd.DataFrame({"x": x, "y": 2 * x + shift + rng.normal(0, 0.3, 500)})


TABLES = {"a": table(0, np.random.default_rng(1)), "b": table(1, np.random.default_rng(2))}


class Crash(Exception):
    pass


def assert_fitted(statistics):
    found = {r["level"]: r["value"] for r in statistics if r["statistic"] == "coefficient"}
    assert (found["x"], found["site=b"]) == pytest.approx((2, 1), abs=0.1)


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.setattr("cordp_client.replies._QUIET_SECONDS", 0.01)
    (tmp_path / "study.toml").write_text(STUDY)
    for name, rows in TABLES.items():
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
    return cordp.Study.load(tmp_path / "study.toml")


@pytest.fixture
def board(tmp_path):
    return Board(tmp_path)


@pytest.fixture(params=["fixed", "live", "trustees"])
def session(request, board, study):
    """A session of two sites, and the options with which each takes part."""
    if request.param == "trustees":
        plan = study.plan(clients=2, min_responders=2, trustees=3)
        return board.session(plan, study=study), {"study": study}
    plan = study.plan(clients=2, min_responders=2)
    return serving(plan, study=study, cohort=request.param), {"study": study, "trustees": None}


async def test_one_call_goes_through_every_stage_and_resumes_after_crashes(
    session, board, study, tmp_path, monkeypatch
):
    (running, options), conclude = session, Membership._conclude
    crashes = {(1, "after"), (3, "before"), (study.stages - 1, "after")}

    def crash_at(membership, *moment):
        if membership.participant.client_id == "a" and moment in crashes:
            crashes.remove(moment)
            raise Crash

    async def fragile(self, number):
        crash_at(self, number, "before")
        result = await conclude(self, number)
        crash_at(self, number, "after")
        return result

    monkeypatch.setattr(Membership, "_conclude", fragile)
    async with asyncio.timeout(120), running as server:
        other = asyncio.create_task(board.contribute(server.address, "b", TABLES["b"], **options))
        options = options | {"state": tmp_path / "a"}
        for _ in range(3):
            with pytest.raises(Crash):
                await board.contribute(server.address, "a", TABLES["a"], **options)
        result = await board.contribute(server.address, "a", TABLES["a"], **options)
        (published,) = await all_results(server)
        assert result.statistics == (await other).statistics == published.statistics
    assert (result.round, result.counted) == (study.stages, True)
    assert rounds_spent(tmp_path / "a") == study.stages > 1
    assert_fitted(result.statistics)


def test_a_client_refuses_another_number_of_stages(study):
    from cordp import kinds
    from cordp_common.transport.messages import Terms

    plan = replace(study.plan(clients=2, trustees=3), rounds=study.stages - 1)
    with pytest.raises(cordp.PrivacyError, match=f"the study needs {study.stages}"):
        kinds.for_client(Terms(session_id=bytes(16), plan=plan, study=study.canonical), study)


@pytest.mark.slow
async def test_sites_take_turns_at_each_stage_one_of_them_by_file(board, study, tmp_path, cli):
    invitation, plan = tmp_path / "inbox/invitation.json", study.plan(clients=2, trustees=3)

    def by_file(name, path=invitation):
        data = ("--study", tmp_path / "study.toml", "--input", tmp_path / "a.csv")
        files = ("--invitation", path, "--write", tmp_path / f"inbox/{name}.json")
        return cli("client", *board.flags(name), *data, *files)

    options = {"study": study, "state": tmp_path / "b"}
    async with board.session(plan, study=study, inbox=invitation.parent) as server:
        for number in range(1, study.stages + 1):
            posted = await invited(invitation, lambda it, n=number: it.round == n)
            if number == 2:
                bare = tmp_path / "bare.json"
                bare.write_bytes(replace(posted, results=()).to_json())
                assert "lacks the earlier stages' results" in by_file("a", bare)[2]
                refusal = by_file("late")[2]
                assert "closed without this site" in refusal
                assert "the --state that it had then" in refusal
                for call in (board.submit, board.contribute):
                    with pytest.raises(cordp.SessionError, match="closed without this site"):
                        await call(server.address, "c", TABLES["a"], study=study)
            assert by_file("a")[0] == 0
            assert await board.submit(server.address, "b", TABLES["b"], **options) == number
        async with board.client(server.address, "b", **options) as client:
            assert (await client.result(1)).statistics is None
            assert_fitted((await client.result(study.stages)).statistics)
    assert (runner_of(server).session.closed, rounds_spent(tmp_path / "late")) == (study.stages, 0)


@pytest.mark.slow
def test_the_command_prints_one_result_at_the_end(study, tmp_path, spawn):
    address, flags = free_address(), ("--study", tmp_path / "study.toml", "--json")
    processes = [spawn("serve", "--listen", address, "--clients", 2, *flags)]
    for name in TABLES:
        own = ("--id", name, "--input", tmp_path / f"{name}.csv", "--output", tmp_path / name)
        processes += [spawn("client", "--server", address, "--max-epsilon", EXACT, *own, *flags)]
    printed = [json.loads(process.communicate(timeout=240)[0]) for process in processes]
    assert [process.returncode for process in processes] == [0, 0, 0]
    assert printed[0]["statistics"] == printed[1]["statistics"] == printed[2]["statistics"]
    assert_fitted(printed[1]["statistics"])
    assert (tmp_path / "a/report.html").exists()
