"""What goes wrong around a running server: its open files, its disk, its folders and strangers."""

import asyncio
import json
import logging
import os
import shutil
import socket
import sqlite3
import sys
import tempfile
import tracemalloc
from contextlib import ExitStack, closing

import numpy as np
import pytest
from test_serve import EXACT, MEANS, Serve, running_trustees, write_study
from trustee_support import parties, trustee_plan

import cordp
from cordp_common.store import Store
from cordp_common.transport.rpc import cordp_pb2 as pb
from support import (
    all_results,
    contribute,
    eventually,
    free_address,
    raw_clients,
    refusal,
    serving,
    small_plan,
)

posix = pytest.mark.skipif(sys.platform == "win32", reason="has no limit on open files")


def with_100_files(server):
    server.command[:0] = ["sh", "-c", 'ulimit -n 100 && exec "$@"', "sh"]
    return server


def idle_sockets(stack, address, count):
    host, port = address.split(":")
    for _ in range(count):
        idle = stack.enter_context(socket.socket())
        idle.setblocking(False)
        idle.connect_ex((host, int(port)))


@posix
@pytest.mark.slow
@pytest.mark.parametrize("port", ["listen", "metrics"])
async def test_idle_sockets_leave_the_server_the_files_that_it_needs(tmp_path, trustees, port):
    metrics = free_address()
    flags = ("--clients=1", "--dim=2", "--epsilon=1e6", f"--metrics={metrics}", "--json")
    async with (
        with_100_files(Serve(tmp_path, *flags, "--trustees", trustees)) as server,
        parties(server.address) as them,
    ):
        with ExitStack() as stack:
            for _ in range(13):  # a few at a time, so that no backlog turns them away
                idle_sockets(stack, server.address if port == "listen" else metrics, 10)
                await asyncio.sleep(0.1)
            await asyncio.sleep(1)
            await them.open()
            await them.upload("a")
            await them.answer()
            await eventually((tmp_path / "results/round-0001.npy").exists)
        assert "error" not in server.log


@posix
@pytest.mark.slow
async def test_more_waiting_clients_than_open_files_take_turns(tmp_path, trustees):
    flags = ("--clients=130", "--min-responders=130", "--dim=2", "--epsilon=1e6", "--json")
    async with with_100_files(Serve(tmp_path, *flags, "--trustees", trustees)) as server:
        async with asyncio.timeout(500), running_trustees(server.address, trustees):
            told = await asyncio.gather(
                *(
                    contribute(server.address, f"c{index}", [0.5, 0], trustees=trustees, **EXACT)
                    for index in range(130)
                )
            )
        await server.output()
    assert {(result.responders, result.counted) for result in told} == {(130, True)}
    assert "ulimit -n" in server.log


@pytest.mark.parametrize("fixed_by", ["study", "bounds"])
async def test_a_stranger_cannot_name_the_values_of_a_study_or_a_table(
    tmp_path, trustees, fixed_by
):
    study = cordp.Study.load(write_study(tmp_path, MEANS))
    if fixed_by == "study":
        plan, options = study.plan(clients=1, trustees=3), {"study": study}
    else:
        plan, options = trustee_plan(clients=1, min_responders=1, dim=1), {"bounds": {"x": (0, 9)}}
    async with (
        serving(plan, trustees=trustees, **options) as server,
        parties(server.address) as them,
    ):
        await them.open()
        who, layout = them.credentials("stranger"), [pb.Array(name="w", shape=[plan.dim])]
        await them.stub.Declare(pb.DeclareRequest(credentials=who, layout=pb.Layout(arrays=layout)))
        await them.stub.NameColumns(pb.NamesRequest(credentials=who, names=pb.Names(names=["y"])))
        own = {"id": "a", "trustees": trustees, "study": options.get("study"), **EXACT}
        async with cordp.Client(server.address, **own) as client:
            assert await client.submit({"x": [3.0]}) == 1
        assert server.names == ()


@pytest.mark.parametrize("scheme", ["roster", "trustees"])
async def test_the_log_tells_only_of_what_is_stored(
    tmp_path, trustees, caplog, monkeypatch, scheme
):
    def full_disk(*_, **__):
        raise cordp.StateError("the disk is full")

    caplog.set_level(logging.INFO, "cordp")
    if scheme == "roster":
        async with (
            serving(small_plan(), state=tmp_path / "state") as server,
            raw_clients(server.address, 4) as (stored, lost, *_),
        ):
            await stored.upload(stored.seal(np.zeros(6)))
            monkeypatch.setattr(Store, "write", full_disk)
            assert await refusal(lost.upload(lost.seal(np.zeros(6)))) == "BUSY"
    else:
        async with (
            serving(trustee_plan(), trustees=trustees, state=tmp_path / "state") as server,
            parties(server.address) as them,
        ):
            await them.open()
            await them.upload(["raw-0"])
            monkeypatch.setattr(Store, "write", full_disk)
            assert await refusal(them.upload(["raw-1"])) == "BUSY"
    counted = [record.client for record in caplog.records if record.msg == "upload counted"]
    assert counted == ["raw-0"]


def spoil(directory):
    """Makes it unwritable, even to root."""
    shutil.rmtree(directory)
    directory.write_text("")


@pytest.mark.slow
async def test_a_study_is_printed_at_both_ends_if_its_output_is_lost(tmp_path, spawn):
    study, address = write_study(tmp_path, MEANS), free_address()
    (tmp_path / "rows.csv").write_text("x\n" + "3\n" * 50)
    serve = ("serve", "--study", study, "--clients=2", "--min-responders=2", "--listen", address)
    site = ("client", "--study", study, "--input", tmp_path / "rows.csv", "--server", address)
    outputs = [tmp_path / "of-server", tmp_path / "of-site"]
    commands = [
        spawn(*serve, "--output", outputs[0]),
        spawn(*site, "--id=a", "--max-epsilon=1e6", "--json", "--output", outputs[1]),
    ]
    for command, word in zip(commands, ("listening", "client joined"), strict=True):
        assert command.poll() is None
        await asyncio.to_thread(next, (line for line in commands[0].stderr if word in line))
    for directory in outputs:
        spoil(directory)
    await contribute(address, "b", {"x": [5] * 50}, study=study, **EXACT)
    (table, errors), (line, own_errors) = (command.communicate() for command in commands)
    assert "2 of 2 clients responded" in table
    assert "mean" in table
    (mean,) = (it["value"] for it in json.loads(line)["statistics"] if it["statistic"] == "mean")
    assert mean == pytest.approx(4, abs=0.05)
    assert all("error: cannot write" in text for text in (errors, own_errors))
    assert [command.returncode for command in commands] == [1, 1]


@pytest.mark.slow
async def test_without_state_the_rounds_go_on_and_every_value_is_printed(tmp_path, spawn):
    address, values = free_address(), np.linspace(0, 0.2, 40)
    flags = ("--clients=1", "--dim=40", "--epsilon=1e6", "--rounds=2", "--json")
    server = spawn("serve", *flags, "--listen", address, "--output", tmp_path / "out")
    async with cordp.Client(address, id="a", max_epsilon=1e6, retry_for=30) as client:
        spoil(tmp_path / "out")
        told = [await client.contribute(values) for _ in range(2)]
    printed, errors = await asyncio.to_thread(server.communicate)
    estimates = [json.loads(line)["estimate"] for line in printed.splitlines()]
    assert estimates == [result.estimate.tolist() for result in told]
    assert (server.returncode, errors.count("error: cannot write")) == (1, 1)


@pytest.mark.parametrize("flag", ["--members", "--trustees", "--tls-cert", "--study", "--bounds"])
def test_a_huge_file_in_the_wrong_place_is_refused_unread(cli, tmp_path, flag):
    with open(huge := tmp_path / "huge.csv", "wb") as file:
        file.truncate(300 * 2**20)
    settings = () if flag == "--study" else ("--epsilon=1", "--dim=2")
    key = ("--tls-key", huge) if flag == "--tls-cert" else ()
    tracemalloc.start()
    status, _, errors = cli(
        "serve", "--listen=127.0.0.1:0", "--clients=2", *settings, *key, flag, huge
    )
    _, most_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert most_bytes < 100 * 2**20
    assert status == 2
    assert str(huge) in errors


def test_another_programs_database_is_refused_unread(tmp_path):
    with closing(sqlite3.connect(tmp_path / "server.sqlite")) as db:
        db.executescript("PRAGMA user_version = 2; CREATE TABLE patients (name TEXT)")
    with pytest.raises(cordp.StateError, match="not a database of cordp's"):
        Store(tmp_path, "server")


@pytest.fixture
def windows_denies(monkeypatch, tmp_path):
    """A folder as an access list denies it: `os.access` allows it, and no file can be made in it.

    Yields it with the paths that were tried. `tempfile` is told that it is on Windows.
    """
    folder, tried, real_open = tmp_path / "denied", [], os.open
    folder.mkdir()

    def denying_open(path, *arguments, **options):
        if not os.fsdecode(path).startswith(str(folder)):
            return real_open(path, *arguments, **options)
        tried.append(path)
        raise PermissionError(13, "Permission denied")

    class Windows:
        name = "nt"

        def __getattr__(self, attribute):
            return getattr(os, attribute)

    monkeypatch.setattr(os, "open", denying_open)
    monkeypatch.setattr(tempfile, "_os", Windows())
    monkeypatch.setattr(tempfile, "TMP_MAX", 1000)
    return folder, tried


@pytest.mark.parametrize("flag", ["--output", "--inbox"])
def test_a_folder_that_windows_denies_is_tried_once(cli, trustees, windows_denies, flag):
    folder, tried = windows_denies
    plan = ("--clients=1", "--dim=2", "--epsilon=1", "--trustees", trustees)
    status, _, errors = cli("serve", "--listen=127.0.0.1:0", *plan, flag, folder)
    assert len(tried) == 1
    assert (status, errors) == (2, f"error: cannot write to {flag} {folder}: Permission denied\n")


@pytest.mark.usefixtures("no_linger")
async def test_an_upload_is_told_to_retry_if_windows_denies_the_temporary_folder(
    windows_denies, monkeypatch
):
    folder, tried = windows_denies
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setattr("cordp_server.staging._IN_MEMORY_BYTES", 0)
    async with serving(small_plan()) as server, raw_clients(server.address, 4) as (client, *_):
        assert await refusal(client.upload(client.seal(np.zeros(6)))) == "BUSY"
    assert len(tried) == 1


@pytest.mark.usefixtures("no_linger")
async def test_uploads_in_transit_hold_only_the_files_that_are_spare(monkeypatch):
    monkeypatch.setattr("cordp_server.staging._IN_MEMORY_BYTES", 0)
    monkeypatch.setattr("cordp_common.transport.network.make_room_for", lambda _: 0)
    async with (
        serving(small_plan(clients=6, min_responders=6)) as server,
        raw_clients(server.address, 6) as clients,
    ):
        payloads = [client.seal(np.zeros(6)) for client in clients]
        staging, calls = server._started()[0].staging, []
        for client, payload in zip(clients[:4], payloads, strict=False):
            calls.append(await client.start_upload(payload[:4]))
        await eventually(lambda: staging.size == 16)
        assert await refusal(clients[4].upload(payloads[4])) == "BUSY"
        for call in calls:
            call.cancel()
        await eventually(lambda: not staging.size)
        for client, payload in zip(clients, payloads, strict=True):
            await client.upload(payload)
        assert (await all_results(server))[0].responders == 6
