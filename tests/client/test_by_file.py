"""`cordp client --invitation --write`, and the two files."""

import errno
import json
import os
import socket
import stat
from dataclasses import replace

import numpy as np
import pytest
from client_support import Board, exact_plan, rounds_spent

import cordp
from cordp_client.endpoint import Endpoint
from cordp_client.policy import Limits
from cordp_client.trustee import Trustee
from cordp_common.masking.binding import load_trustees, upload_claim
from cordp_common.masking.identity import Identity
from cordp_common.transport import by_file, wire
from cordp_common.transport.by_file import Invitation, UploadFile
from cordp_common.transport.messages import Result, Terms
from cordp_common.transport.schema import ArraySpec
from support import all_results, eventually, invited

pytestmark = pytest.mark.usefixtures("no_linger")

PLAN = exact_plan(clients=2, min_responders=2, dim=2, rounds=2)


class Site:
    """The client `a`, with invitations that the test makes as it likes."""

    def __init__(self, directory, cli):
        self.board, self.directory, self._cli = Board(directory), directory, cli
        self.input, self.output = directory / "a.csv", directory / "a.json"
        self.invitation = directory / "invitation.json"
        self.input.write_text("x,y\n0.1,0.3\n")
        self.first = self.signed(PLAN)

    def signed(self, plan, session_id=bytes(16), **terms):
        terms, file = (
            Terms(session_id=session_id, plan=plan, **terms),
            load_trustees(self.board.file),
        )
        keys = [
            Trustee(terms, name, key, file, os.urandom(32), Limits.admitting(plan)).enrolment
            for name in file.ids
            for key in [Identity.load(self.directory / f"{name}.pem")]
        ]
        return Invitation(terms=terms, round=1, trustees=tuple(keys))

    def answer(self, invitation=None, *flags, name="a"):
        if invitation is not None:
            self.invitation.write_bytes(invitation.to_json())
        files = ("--input", self.input, "--invitation", self.invitation, "--write", self.output)
        return self._cli("client", *self.board.flags(name), *files, *flags)

    @property
    def spent(self):
        state = self.directory / "a"
        return rounds_spent(state) if state.exists() else 0


@pytest.fixture
def site(tmp_path, cli):
    return Site(tmp_path, cli)


def test_an_upload_is_written_with_no_socket_and_says_what_it_holds(site, monkeypatch):
    monkeypatch.delattr(Endpoint, "open_channel")
    monkeypatch.delattr(socket, "socket")
    status, out, _ = site.answer(site.first, "--json")
    assert (status, json.loads(out)) == (
        0,
        {"round": 1, "rounds": 2, "file": str(site.output), "already": False},
    )
    for path, name in ((site.output, "cordp-upload"), (site.invitation, "cordp-invitation")):
        about, *rest = list(json.loads(path.read_text()).items())[:3]
        assert (about[0], "It holds" in about[1]) == ("about", True)
        assert rest == [("format", name), ("version", 1)]
    assert (UploadFile.read(site.output, PLAN).names, site.spent) == (("x", "y"), 1)


def test_run_again_it_writes_the_same_bytes_whatever_the_input_has_become(site):
    site.answer(site.first)
    written = site.output.read_bytes()
    site.output.unlink()
    site.input.write_text("y,x\n-0.5,0.2\n")
    assert site.answer(replace(site.first, names=("y", "x")))[0] == 0
    assert (site.output.read_bytes(), site.spent) == (written, 1)


def test_the_round_is_spent_before_the_file_is_written(site):
    site.output = site.input / "not-a-directory.json"
    status, _, err = site.answer(site.first)
    assert (status, "cannot write" in err, site.spent) == (1, True, 1)
    site.output = site.directory / "a.json"
    assert (site.answer()[0], site.spent) == (0, 1)


def test_an_upload_is_written_where_no_folder_can_be_synced(site, monkeypatch):
    def fsync(handle):
        if stat.S_ISDIR(os.fstat(handle).st_mode):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr("os.fsync", fsync)
    assert (site.answer(site.first)[0], site.spent) == (0, 1)
    assert UploadFile.read(site.output, PLAN).client_id == "a"


def test_a_spent_round_is_refused_under_new_keys_or_after_a_later_one(site):
    site.answer(site.first)
    assert "round 1 is spent" in site.answer(site.signed(PLAN))[2]
    assert site.answer(replace(site.first, round=2))[0] == 0
    written = site.output.read_bytes()
    assert "round 1 is spent" in site.answer(site.first)[2]
    assert "budget would be overspent" in site.answer(site.signed(PLAN, b"n" * 16))[2]
    assert (site.output.read_bytes(), site.spent) == (written, 2)


def test_an_invitation_is_checked_as_a_servers_word(site):
    first, (alpha, beta, gamma) = site.first, site.first.trustees

    def with_plan(plan):
        return replace(first, terms=replace(first.terms, plan=plan))

    for invitation, cause in (
        (with_plan(replace(PLAN, trustee_variance=PLAN.trustee_variance / 2)), "too little noise"),
        (with_plan(replace(PLAN, trustee_variance=PLAN.trustee_variance * 2)), "has not signed"),
        (with_plan(cordp.plan(clients=2, dim=2, epsilon=1)), "the session has none"),
        (replace(first, trustees=(beta, alpha)), "not those of the trustees file"),
        (replace(first, trustees=(alpha,)), "more than the 1 that may collude"),
        (replace(first, trustees=(alpha, beta, replace(gamma, public_key=b"k" * 32))), "signed"),
        (replace(first, round=3), "not one of the plan's 2"),
        (replace(first, round=0), "not one of the plan's 2"),
        (replace(first, terms=replace(first.terms, study="{}")), "the server runs a study"),
        (replace(first, layout=(ArraySpec("w", (2,)),)), "the session has array 'w'"),
        (replace(first, names=("x", "z")), "column 'y' is not among"),
        (site.signed(exact_plan(dim=2, adjacency="zero-out")), "--allow-adjacency zero-out"),
        (site.signed(exact_plan(dim=3)), "dim"),
    ):
        status, _, err = site.answer(invitation)
        assert (bool(status), cause in err) == (True, True), err
    assert (site.output.exists(), site.spent) == (False, 0)


def test_a_members_signature_covers_the_round_and_every_value(site):
    site.answer(site.first, "--identity", site.directory / "alpha.pem", name="alpha")
    upload, members = UploadFile.read(site.output, PLAN).upload, load_trustees(site.board.file)
    other = bytes([upload.payload[0] ^ 1]) + upload.payload[1:]
    assert [
        members.has_signed("alpha", upload_claim("alpha", it, b""), upload.signature)
        for it in (upload, replace(upload, round=2), replace(upload, payload=other))
    ] == [True, False, False]


def test_flags_that_cannot_work_are_refused_before_anything_is_spent(site, cli):
    site.invitation.write_bytes(site.first.to_json())
    base, trustees = ("client", "--id", "a", "--input", site.input), ("--trustees", site.board.file)
    files, state = ("--invitation", site.invitation, "--write"), ("--state", site.directory / "a")
    os.mkfifo(pipe := site.directory / "pipe")
    (link := site.directory / "link").symlink_to(site.output)
    for flags, cause in (
        ((*trustees, "--no-wait"), "--no-wait needs --state"),
        ((*state, "--no-wait"), "--no-wait needs --trustees"),
        ((*trustees, *files, site.output), "--write needs --state"),
        ((*state, *files, site.output), "--write needs --trustees"),
        ((*trustees, *state, "--write", site.output), "go together"),
        ((*trustees, *state, "--invitation", site.invitation), "go together"),
        ((*trustees, *state, *files, site.directory), "is a directory"),
        ((*trustees, *state, *files, site.input), "would overwrite"),
        ((*trustees, *state, *files, site.directory / "a/client.sqlite"), "would overwrite"),
        ((*trustees, *state, *files, pipe), "a special file"),
        ((*trustees, *state, *files, link), "a link"),
    ):
        status, _, err = cli(*base, *flags)
        assert (status, cause in err) == (2, True), err
    assert site.spent == 0


JUNK = [
    None,
    True,
    -1,
    10**400,
    1.5,
    float("nan"),
    "",
    "é\x1b[2J",
    "\ud800",
    [],
    [[]],
    {},
    {"a": 1},
]


def spoilt(document):
    """The document with each of its parts in turn replaced by junk."""
    places = document.items() if isinstance(document, dict) else enumerate(document[:1])
    for key, value in places:
        for other in (*JUNK, *(spoilt(value) if isinstance(value, dict | list) else ())):
            copy = document.copy()
            copy[key] = other
            yield copy


def earlier_result(number, dim=2):
    figures = {"standard_error": 0.1, "predicted_mse": 0.1, "alpha": 1.0, "below_threshold": False}
    return Result(round=number, estimate=np.full(dim, 1 / 3), responders=2, clients=2, **figures)


def test_any_fault_in_either_file_is_one_printable_line(site):
    site.answer(replace(site.first, round=2, results=(earlier_result(1),), names=("x", "y")))
    path = site.directory / "spoilt.json"
    readers = {site.invitation: Invitation.read, site.output: lambda p: UploadFile.read(p, PLAN)}
    for original, read in readers.items():
        whole, messages = original.read_bytes(), []
        texts = [json.dumps(it).encode() for it in spoilt(json.loads(whole))]
        for data in (*texts, b"", whole[:-9], b"[" * 10**5, b"\xff\x00\xfe", b"1" * 10**4):
            path.write_bytes(data)
            try:
                read(path)
            except cordp.InputError as error:
                messages.append(str(error))
        assert len(messages) > len(texts) / 2
        assert all(message.isprintable() and len(message) < 800 for message in messages)


def test_a_changed_upload_fails_its_checksum_but_one_saved_by_an_editor_is_read(site):
    site.answer(site.first)
    read, body = UploadFile.read(site.output, PLAN), json.loads(site.output.read_text())
    for encoding in ("utf-8-sig", "utf-16"):
        site.output.write_text(json.dumps(body, indent=4), encoding, newline="\r\n")
        assert UploadFile.read(site.output, PLAN) == read
    for change in ({"values": [0, 0]}, {"round": 2}, {"client": "b"}, {"names": ["y", "x"]}):
        site.output.write_text(json.dumps(body | change))
        with pytest.raises(cordp.InputError, match="checksum"):
            UploadFile.read(site.output, PLAN)


def test_an_invitation_that_is_too_large_new_or_no_file_is_not_read(site, monkeypatch):
    assert "No such file" in site.answer()[2]
    os.mkfifo(site.invitation)
    assert "not a regular file" in site.answer()[2]
    site.invitation.unlink()
    site.invitation.write_bytes(site.first.to_json().replace(b'"version": 1', b'"version": 3'))
    assert "upgrade cordp" in site.answer()[2]
    monkeypatch.setattr(by_file, "MAX_INVITATION_BYTES", 100)
    assert "larger than the limit of 100 bytes" in site.answer()[2]


def test_an_invitation_keeps_the_latest_results_that_fit(site, monkeypatch):
    invitation = replace(site.first, results=(earlier_result(1), earlier_result(2)))
    for room, kept in (
        (len(invitation.to_json()) + 2, [1, 2]),
        (len(invitation.to_json()) - 1, [2]),
    ):
        monkeypatch.setattr(by_file, "MAX_INVITATION_BYTES", room)
        site.invitation.write_bytes(invitation.to_json())
        read = Invitation.read(site.invitation)
        assert [result.round for result in read.results] == kept
        assert (read.terms, read.results[-1].estimate.tolist()) == (invitation.terms, [1 / 3] * 2)


async def test_a_file_counts_beside_a_connected_client_with_its_columns_in_the_sessions_order(site):
    import pandas as pd

    inbox = site.directory / "inbox"
    site.invitation, site.output = inbox / "invitation.json", inbox / "a.json"
    async with site.board.session(exact_plan(clients=2, min_responders=2, dim=2), inbox=inbox) as s:
        await site.board.submit(s.address, "b", pd.Series({"y": 0.5, "x": -0.1}))
        await invited(site.invitation, lambda it: it.names)
        assert site.answer()[0] == 0
        (result,) = await all_results(s)
    assert result.estimate == pytest.approx([0.4, 0.0], abs=0.02)


@pytest.mark.parametrize("way", ["inbox", "call"])
async def test_a_written_upload_counts_however_its_header_spells_the_columns(site, way):
    import pandas as pd

    inbox = site.directory / "inbox"
    site.invitation = inbox / "invitation.json"
    async with site.board.session(exact_plan(clients=2, min_responders=2, dim=2), inbox=inbox) as s:
        await eventually(site.invitation.exists)
        assert site.answer()[0] == 0
        await site.board.submit(s.address, "b", pd.Series({"X": -0.1, " Y": 0.5}))
        if way == "inbox":
            site.output.rename(inbox / "a.json")
        else:
            await site.board.submit(s.address, "a", np.zeros(2), state=site.directory / "a")
        (result,) = await all_results(s)
    assert result.estimate == pytest.approx([0.0, 0.4], abs=0.02)


def test_names_too_long_for_a_message_match_the_one_that_stands_for_them(site, monkeypatch):
    monkeypatch.setattr(wire, "CHUNK_BYTES", 1)
    names = tuple(wire.names_to_wire(["x", "y"]).names)
    assert site.answer(replace(site.first, names=names))[0] == 0
    assert UploadFile.read(site.output, PLAN).names == names != ("x", "y")


async def test_an_upload_that_was_written_is_the_one_that_is_later_sent(site):
    site.invitation, state = site.directory / "inbox/invitation.json", site.directory / "a"
    plan = exact_plan(clients=2, min_responders=2, dim=2)
    async with site.board.session(plan, inbox=site.invitation.parent) as server:
        await eventually(site.invitation.exists)
        site.answer()
        await site.board.submit(server.address, "a", np.zeros(2), state=state)
        result = await site.board.contribute(server.address, "b", np.zeros(2))
    assert (result.estimate, site.spent) == (pytest.approx([0.05, 0.15], abs=0.02), 1)
