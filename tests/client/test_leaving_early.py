"""A client that uploads and leaves: what it is told, and how long it waits."""

import asyncio
import json
import logging

import numpy as np
import pytest
from client_support import EXACT, Board, exact_plan, rounds_spent

import cordp
from cordp_server.trustee_service import TrusteeService
from support import CORDP, all_results, eventually, invited, runner_of

pytestmark = pytest.mark.usefixtures("no_linger")

STUDY = f"""version = 2
epsilon = {EXACT}
where = "x < 5"
[columns]
x = {{ range = [-10, 10] }}
y = {{ range = [-30, 30] }}
[[regression]]
family = "linear"
outcome = "y"
predictors = ["x"]
"""
ROWS = [f"{n % 7},{n % 11}" for n in range(200)]
CHANGED = "was the file exported again"


@pytest.fixture
def board(tmp_path):
    return Board(tmp_path)


async def command(board, address, *flags):
    """The exit status, output and errors of `cordp client` for the client `a`."""
    words = map(str, ("client", "--server", address, *board.flags("a"), *flags))
    pipes = {"stdout": asyncio.subprocess.PIPE, "stderr": asyncio.subprocess.PIPE}
    process = await asyncio.create_subprocess_exec(*CORDP, *words, **pipes)
    try:
        out, err = await asyncio.wait_for(process.communicate(), 40)
    finally:
        if process.returncode is None:
            process.kill()
            await process.wait()
    return process.returncode, out.decode(), err.decode()


def record(directory, value):
    (directory / "a.csv").write_text(f"{value},{value}\n")
    return "--input", directory / "a.csv"


async def test_submitting_without_state_is_warned_of(board, tmp_path, caplog):
    async with board.session(exact_plan()) as server:
        await board.submit(server.address, "a", np.zeros(6), state=tmp_path / "a")
        assert "`state`" not in caplog.text
        await board.submit(server.address, "b", np.zeros(6))
    (warning,) = (it for it in caplog.records if "`state`" in it.message)
    assert (warning.levelno, "second upload" in warning.message) == (logging.WARNING, True)


@pytest.mark.slow
async def test_no_wait_says_which_trustee_is_away_and_ends(board, tmp_path):
    flags = (*record(tmp_path, 0.1), "--no-wait", "--retry-for", 1)
    plan = exact_plan(clients=1, min_responders=1, dim=2, rounds=2)
    async with board.session(plan, running=board.names[1:]) as server:
        await eventually(lambda: runner_of(server).session.headcount()[0] == 2)
        before = await command(board, server.address, *flags)
        async with board.trustee(server.address, "alpha"):
            await board.submit(server.address, "b", np.zeros(2))
        session = runner_of(server).session
        await eventually(lambda: session.listed and len(session.round.answers) == 2)
        after = await command(board, server.address, *flags)
    for (status, _, err), cause in ((before, "has not opened"), (after, "takes no more uploads")):
        assert status == 1
        assert f"round 1 {cause}, and the server waits for trustee(s) 'alpha' to" in err
    assert rounds_spent(tmp_path / "a") == 0


async def test_a_program_that_waits_for_a_trustee_is_told_so_and_goes_on(board, caplog):
    async with board.session(exact_plan(), running=board.names[1:]) as server:
        submitting = asyncio.create_task(
            board.submit(server.address, "a", np.zeros(6), retry_for=1)
        )
        await eventually(lambda: "has not opened, and the server waits for" in caplog.text)
        async with board.trustee(server.address, "alpha"):
            assert await submitting == 1


@pytest.mark.slow
@pytest.mark.parametrize("way", ["--no-wait", "--write"])
async def test_the_json_tells_a_second_record_from_the_first(board, tmp_path, way):
    inbox, printed = tmp_path / "inbox", []
    by_file = ("--invitation", inbox / "invitation.json", "--write", inbox / "a.json")
    flags = by_file if way == "--write" else [way]
    async with board.session(exact_plan(clients=2, min_responders=2, dim=2), inbox=inbox) as server:
        await eventually((inbox / "invitation.json").exists)
        for value in (0.2, -0.6):
            data = record(tmp_path, value)
            status, out, _ = await command(board, server.address, *data, *flags, "--json")
            printed.append((status, json.loads(out)))
        await board.submit(server.address, "b", np.zeros(2))
        (result,) = await all_results(server)
    released = {"file": str(inbox / "a.json")} if way == "--write" else {"stored": True}
    released |= {"round": 1, "rounds": 1}
    assert printed == [(0, released | {"already": False}), (0, released | {"already": True})]
    assert result.estimate == pytest.approx([0.1, 0.1], abs=0.02)


class Exports:
    """The site `a`, whose file changes, in a study of its own."""

    def __init__(self, directory):
        self.path, self.study_path = directory / "a.csv", directory / "study.toml"
        self.study_path.write_text(STUDY)
        self.study = cordp.Study.load(self.study_path)
        self.plan = self.study.plan(clients=1, min_responders=1, trustees=3)
        self.flags = ("--study", self.study_path, "--input", self.path)
        self.write(ROWS)

    def write(self, rows):
        self.path.write_text("\n".join(["x,y", *rows]) + "\n")


@pytest.fixture
def site(tmp_path):
    return Exports(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("flags", [["--no-wait"], []], ids=["leaves", "stays"])
async def test_a_new_export_is_refused_before_the_server_hears_from_the_site(
    board, site, tmp_path, monkeypatch, flags
):
    callers, authenticate = [], TrusteeService._caller

    def noting(self, credentials):
        callers.append(credentials.client_id)
        return authenticate(self, credentials)

    monkeypatch.setattr(TrusteeService, "_caller", noting)
    async with board.session(site.plan, study=site.study) as server:
        await board.submit(server.address, "a", site.path, study=site.study, state=tmp_path / "a")
        await eventually(lambda: runner_of(server).session.opened == 2)
        site.write([*ROWS, "1,1"])
        callers.clear()
        status, _, err = await command(board, server.address, *site.flags, *flags)
    assert (status, CHANGED in err, rounds_spent(tmp_path / "a")) == (2, True, 1)
    assert "a" not in callers


async def test_only_the_order_of_the_rows_may_change_between_stages(board, site, tmp_path):
    options = {"study": site.study, "state": tmp_path / "a"}
    async with board.session(site.plan, study=site.study) as server:
        await board.submit(server.address, "a", site.path, **options)
        await eventually(lambda: runner_of(server).session.opened == 2)
        # The last is a row that `where` leaves out: a refusal must not show whom it keeps.
        for rows in (ROWS[1:], ["0,1", "1,0", *ROWS[2:]], [*ROWS[:6], "6,0", *ROWS[7:]]):
            site.write(rows)
            for call in (board.submit, board.contribute):
                with pytest.raises(cordp.InputError, match=CHANGED):
                    await call(server.address, "a", site.path, **options)
        assert rounds_spent(tmp_path / "a") == 1
        site.write(ROWS[::-1])
        assert await board.submit(server.address, "a", site.path, **options) == 2


async def test_a_client_without_state_holds_its_table_while_it_runs(board, site):
    async with (
        board.session(site.plan, study=site.study) as server,
        board.client(server.address, "a", study=site.study) as client,
    ):
        await client.submit({"x": [1, 2], "y": [3, 4]})
        await client.result(1)
        with pytest.raises(cordp.InputError, match=CHANGED):
            await client.submit({"x": [1, 2], "y": [4, 3]})


async def test_a_new_export_is_refused_by_file(board, site, tmp_path, cli):
    invitation, upload = tmp_path / "inbox/invitation.json", tmp_path / "inbox/a.json"
    flags = (
        "client",
        *board.flags("a"),
        *site.flags,
        "--invitation",
        invitation,
        "--write",
        upload,
    )
    async with board.session(site.plan, study=site.study, inbox=invitation.parent):
        await eventually(invitation.exists)
        assert cli(*flags)[0] == 0
        await invited(invitation, lambda it: it.round == 2)
        site.write(ROWS * 2)
        status, _, err = cli(*flags)
        assert (status, CHANGED in err, rounds_spent(tmp_path / "a")) == (2, True, 1)
        site.write(ROWS)
        assert (cli(*flags)[0], rounds_spent(tmp_path / "a")) == (0, 2)
