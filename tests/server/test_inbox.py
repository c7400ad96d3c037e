"""The server's inbox: its invitation, and files that are good, bad, repeated or half copied."""

import json
import os
from dataclasses import replace

import pytest
from trustee_support import parties, trustee_plan, write_list

import cordp
from cordp_common.masking.identity import Identity
from support import eventually, invited, runner_of, serving, small_plan


@pytest.fixture
def inbox(tmp_path, monkeypatch):
    monkeypatch.setattr("cordp_server.inbox._POLL_SECONDS", 0.01)
    return tmp_path / "inbox"


async def invitation(inbox, is_wanted=lambda _: True):
    return await invited(inbox / "invitation.json", is_wanted)


async def test_files_count_beside_calls_and_the_next_invitation_has_the_result(trustees, inbox):
    inbox.mkdir()
    (inbox / "invitation.json").write_text("another session's")
    plan = trustee_plan(clients=2, min_responders=2, rounds=2)
    async with (
        serving(plan, trustees=trustees, inbox=inbox) as server,
        parties(server.address) as them,
    ):
        assert not any(inbox.iterdir())
        await them.open()
        first = await invitation(inbox)
        assert (first.terms, first.round, first.results) == (them.terms, 1, ())
        assert first.trustees == tuple(it.enrolment for it in them.trustees.values())
        (inbox / "invitation.json").unlink()
        assert await invitation(inbox) == first
        (inbox / "early").write_bytes(them.file("b", them.seal("b", 0.4, 2)))
        for number in (1, 2):
            (inbox / "a.json").write_bytes(them.file("a", them.seal("a", 0.1 * number, number)))
            if number == 1:
                await them.upload("b", 0.3)
            await them.answer(number=number)
            result = await them.result("a", number)
            assert result.counted
            assert result.estimate == pytest.approx([0.1 + 0.1 * number] * 6, abs=0.03)
            if number == 1:
                (told,) = (await invitation(inbox, lambda it: it.round == 2)).results
                assert told.estimate.tobytes() == result.estimate.tobytes()


async def test_a_bad_file_is_passed_over_with_its_cause_and_left_alone(trustees, inbox, caplog):
    async with (
        serving(trustee_plan(), trustees=trustees, inbox=inbox) as server,
        parties(server.address) as them,
    ):
        await them.open()
        session, upload = runner_of(server).session, them.seal("b", 0.1)
        first, good = them.file("a", them.seal("a", 0.1)), them.file("b", upload)
        (inbox / "a").write_bytes(first)
        await eventually(lambda: session.round.responders)
        edited = json.loads(good)
        edited["values"][0] += 1
        files = {
            "again": (first, "repeats the upload of 'a'"),
            "second": (them.file("a", them.seal("a", 0.1)), "already uploaded other bytes"),
            "half": (good[: len(good) // 2], "only in part"),
            "empty": (b"", "not JSON"),
            "deep": (b"[" * 100_000, "not JSON"),
            "large": (good + b" " * 3_000_000, "larger than the limit"),
            "edited": (json.dumps(edited).encode(), "checksum"),
            "keys": (them.file("b", replace(upload, session_digest=bytes(32))), "other trustees"),
            "weak": (them.file("b", replace(upload, public_key=bytes(32))), "low-order"),
            "copy": ((inbox / "invitation.json").read_bytes(), "format"),
            "\x1b[2J": (b"\xff", "not JSON"),
        }
        for name, (data, _) in files.items():
            (inbox / name).write_bytes(data)
        (outside := inbox.parent / "outside").write_bytes(good)
        (inbox / "link").symlink_to(outside)
        (inbox / "folder").mkdir()
        os.mkfifo(inbox / "pipe")
        causes = {name: cause for name, (_, cause) in files.items()}
        causes |= dict.fromkeys(["link", "folder", "pipe"], "not a regular file")

        def was_said(name, cause):
            start = f"passed over {name.encode('unicode_escape').decode()} in the inbox"
            return any(line.startswith(start) and cause in line for line in caplog.messages)

        await eventually(lambda: all(was_said(*pair) for pair in causes.items()))
        assert all(line.isprintable() for line in caplog.messages)
        assert session.round.responders == 1
        assert all((inbox / name).read_bytes() == data for name, (data, _) in files.items())
        caplog.clear()
        (inbox / "half").write_bytes(good)
        await eventually(lambda: session.round.responders == 2)
        assert "again" not in caplog.text


async def test_the_first_file_names_the_columns_and_another_order_is_refused(
    trustees, inbox, caplog
):
    async with (
        serving(trustee_plan(), trustees=trustees, inbox=inbox) as server,
        parties(server.address) as them,
    ):
        await them.open()
        bad = replace(them.seal("z", 0.1), public_key=bytes(32))
        (inbox / "z").write_bytes(them.file("z", bad, ("p", "q")))
        await eventually(lambda: "low-order" in caplog.text)
        (inbox / "a").write_bytes(them.file("a", them.seal("a", 0.1), ("x", "y")))
        assert (await invitation(inbox, lambda it: it.names)).names == server.names == ("x", "y")
        (inbox / "b").write_bytes(them.file("b", them.seal("b", 0.1), ("y", "x")))
        await eventually(lambda: "not in their order" in caplog.text)
        assert runner_of(server).session.round.responders == 1


async def test_a_late_file_is_called_late(trustees, inbox, caplog):
    plan = trustee_plan(clients=1, min_responders=1)
    async with (
        serving(plan, trustees=trustees, inbox=inbox) as server,
        parties(server.address) as them,
    ):
        await them.open()
        await them.upload(["a"])
        (inbox / "b").write_bytes(them.file("b", them.seal("b", 0.1)))
        await eventually(lambda: "passed over b in the inbox: it came too late" in caplog.text)


async def test_with_members_a_file_needs_its_members_signature(trustees, inbox, caplog):
    members = {name: Identity() for name in "abc"}
    file = write_list(inbox.parent / "members.txt", members)
    async with (
        serving(trustee_plan(), trustees=trustees, inbox=inbox, members=file) as server,
        parties(server.address) as them,
    ):
        await them.open()
        (inbox / "a").write_bytes(them.file("a", them.seal("a", 0.1, identity=members["b"])))
        await eventually(lambda: "'a' did not prove to be one" in caplog.text)
        (inbox / "a").write_bytes(them.file("a", them.seal("a", 0.1, identity=members["a"])))
        await eventually(lambda: runner_of(server).session.round.responders)


async def test_files_that_were_found_in_time_count_however_long_they_take(trustees, inbox):
    plan = trustee_plan(clients=30, min_responders=1)
    async with (
        serving(plan, trustees=trustees, inbox=inbox, deadline=0.001) as server,
        parties(server.address) as them,
    ):
        await them.open()
        (full := inbox.parent / "full").mkdir()
        for name in map(str, range(20)):
            (full / name).write_bytes(them.file(name, them.seal(name, 0.1)))
        await invitation(inbox)
        inbox.rename(inbox.parent / "old")
        full.rename(inbox)
        await them.answer()
        assert (await them.result()).responders == 20


async def test_an_inbox_needs_trustees_and_a_directory_of_its_own(trustees, inbox):
    for server, cause in [
        (serving(small_plan(), inbox=inbox), "needs --trustees"),
        (serving(trustee_plan(), trustees=trustees, inbox=inbox, state=inbox), "of its own"),
        (serving(trustee_plan(), trustees=trustees, inbox=trustees), "cannot write to --inbox"),
    ]:
        with pytest.raises(cordp.ConfigError, match=cause):
            await server.__aenter__()


@pytest.mark.parametrize("fault", [PermissionError, BlockingIOError])
async def test_a_file_that_could_not_be_read_is_tried_again(
    trustees, inbox, caplog, monkeypatch, fault
):
    locked, real_open = {str(inbox / "a")}, os.open

    def locking_open(path, *arguments, **options):
        if os.fspath(path) in locked:
            raise fault(13, "another program has it")
        return real_open(path, *arguments, **options)

    monkeypatch.setattr(os, "open", locking_open)
    async with (
        serving(trustee_plan(), trustees=trustees, inbox=inbox) as server,
        parties(server.address) as them,
    ):
        await them.open()
        (inbox / ".a").write_bytes(them.file("a", them.seal("a", 0.1)))
        (inbox / ".a").rename(inbox / "a")
        await eventually(lambda: "another program has it" in caplog.text)
        locked.clear()
        await eventually(lambda: runner_of(server).session.round.responders)
    assert caplog.text.count("another program has it") == 1


@pytest.mark.parametrize("intruder", ["old", "huge", "pipe"])
async def test_whatever_takes_the_invitations_place_is_replaced(trustees, inbox, intruder):
    plan, path = trustee_plan(clients=1, min_responders=1, rounds=2), inbox / "invitation.json"
    async with (
        serving(plan, trustees=trustees, inbox=inbox) as server,
        parties(server.address) as them,
    ):
        await them.open()
        await invitation(inbox)
        old = path.read_bytes()
        await them.upload("a")
        await them.answer()
        await invitation(inbox, lambda it: it.round == 2)
        new = path.read_bytes()
        if intruder == "old":
            path.write_bytes(old)
        elif intruder == "huge":
            os.truncate(path, 2**28)
        else:
            os.mkfifo(inbox / ".pipe")
            (inbox / ".pipe").replace(path)
        await eventually(lambda: path.stat().st_size == len(new) and path.read_bytes() == new)


@pytest.mark.parametrize("moment", ["listed", "over"])
async def test_there_is_no_invitation_while_no_round_takes_uploads(trustees, inbox, moment):
    plan, path = trustee_plan(clients=1, min_responders=1), inbox / "invitation.json"
    options = {"trustees": trustees, "inbox": inbox, "state": inbox.parent / "state"}
    async with serving(plan, **options) as server, parties(server.address) as them:
        await them.open()
        await invitation(inbox)
        old = path.read_bytes()
        await them.upload("a")
        if moment == "over":
            await them.answer()
            await them.until("closed")
        for _ in range(2):
            await eventually(lambda: not path.exists())
            path.write_bytes(old)
    path.write_bytes(old)
    async with serving(plan, **options):
        assert not path.exists()


@pytest.mark.parametrize("has_state", [False, True])
async def test_an_invitation_outlives_only_a_server_that_can_resume(trustees, inbox, has_state):
    state = inbox.parent / "state" if has_state else None
    async with (
        serving(trustee_plan(), trustees=trustees, inbox=inbox, state=state) as server,
        parties(server.address) as them,
    ):
        await them.open()
        await invitation(inbox)
    assert (inbox / "invitation.json").exists() == has_state
