"""What `write_trustee_files` in tests/samples.py wrote. Later versions must still use it."""

import shutil
import sqlite3
from contextlib import closing

import pytest
from client_support import EXACT, Board, answered_and_stopped, cheating, rounds_spent

import cordp
from cordp_client.state import ClientState
from cordp_common.transport import wire
from cordp_common.transport.by_file import Invitation, UploadFile
from support import ROOT

SAMPLES = ROOT / "tests/formats/trustees-1"


def restore(role, directory, samples=SAMPLES):
    directory.mkdir()
    with closing(sqlite3.connect(directory / f"{role}.sqlite")) as db:
        db.executescript((samples / f"{role}.sql").read_text())
    return directory


def test_a_sites_state_in_format_3_gives_its_upload_again(cli, tmp_path):
    invitation, state = (
        Invitation.read(SAMPLES / "invitation.json"),
        restore("client", tmp_path / "a"),
    )
    assert (invitation.round, invitation.names) == (2, ("x", "y"))
    assert [result.round for result in invitation.results] == [1]
    own = ("--id", "a", "--input", SAMPLES / "a.csv", "--trustees", SAMPLES / "trustees.txt")
    files = ("--invitation", SAMPLES / "invitation.json", "--write", tmp_path / "upload.json")
    assert cli("client", *own, *files, "--state", state)[0] == 0
    then, now = (
        UploadFile.read(d / "upload.json", invitation.terms.plan) for d in (SAMPLES, tmp_path)
    )
    assert (now, rounds_spent(state)) == (then, 2)
    with closing(ClientState(state, read_only=True)) as ledger:
        assert ledger.spending.epsilon(1e-5) == pytest.approx(8, rel=1e-3)


async def test_a_trustees_state_in_format_3_keeps_its_answer_and_its_key(tmp_path):
    board, invitation = Board(tmp_path, ()), Invitation.read(SAMPLES / "invitation.json")
    for name in ("alpha.pem", "trustees.txt"):
        shutil.copy(SAMPLES / name, tmp_path)
    restore("trustee", tmp_path / "alpha")
    answered = UploadFile.read(SAMPLES / "answered-upload.json", invitation.terms.plan)
    async with cheating(board, invitation.terms) as server:
        server.joined = {key.client_id: wire.trustee_to_wire(key) for key in invitation.trustees}
        server.lists(1)
        with pytest.raises(cordp.PrivacyError, match="second list"):
            await board.run(server.address, "alpha")
        server.keys = answered.upload.public_key
        await answered_and_stopped(board, server)
        assert server.received[0][1].hex().upper() in (SAMPLES / "trustee.sql").read_text()
        server.lists(2)
        await answered_and_stopped(board, server)
    assert server.received[-1][0] == 2


def test_an_invitation_of_version_2_and_a_state_that_holds_a_table(cli, tmp_path):
    """They were written as stage 3 opened, in a study whose first stage was lost with gamma."""
    samples = ROOT / "tests/formats/trustees-2"
    invitation, state = Invitation.read(samples / "invitation.json"), tmp_path / "a"
    assert (invitation.version, invitation.round, invitation.skipped) == (2, 3, (1,))
    assert [(it.round, it.panel, it.sites) for it in invitation.results] == [
        (2, ("alpha", "beta"), ("a",))
    ]
    (other := tmp_path / "other.csv").write_text((samples / "a.csv").read_text() + "1,1\n")
    own = ("--id", "a", "--max-epsilon", EXACT, "--state", restore("client", state, samples))
    shared = ("--study", samples / "study.toml", "--trustees", samples / "trustees.txt")
    files = ("--invitation", samples / "invitation.json", "--write", tmp_path / "upload.json")
    assert "exported again" in cli("client", *own, *shared, *files, "--input", other)[2]
    assert cli("client", *own, *shared, *files, "--input", samples / "a.csv")[0] == 0
    assert rounds_spent(state) == 3


def test_a_clients_state_by_the_clock_keeps_its_periods_and_its_count(tmp_path):
    """It uploaded in the first and third of five days, and may upload in three."""
    samples = ROOT / "tests/formats/trustees-3"
    with closing(ClientState(restore("client", tmp_path / "a", samples))) as state:
        (record,) = state.sessions.values()
    assert record.periods == [4_102_444_800_000, 86_400_000, 86_400_000]
    assert (record.last_round, record.rounds_spent, record.rounds_left) == (3, 2, 1)
