"""Standard output and error, broken in every way and in any encoding."""

import asyncio
import json
import os
import signal
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest

from cordp_common.masking.identity import Identity, Members
from support import CORDP, contribute, free_address, serving, small_plan

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="/dev/full")]

PLAN = ["--clients=1", "--epsilon=8", "--rounds=3"]
C_LOCALE = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}


@pytest.fixture
def broken():
    """Makes the options for a process whose `streams` are broken in the given way."""
    handles = []

    def options(way, streams=("stdout", "stderr")):
        if way == "closed":
            numbers = [{"stdout": 1, "stderr": 2}[name] for name in streams]
            return {"preexec_fn": lambda: [os.close(number) for number in numbers]}
        if way == "full":
            handle = os.open("/dev/full", os.O_WRONLY)
        else:
            other_end, handle = os.openpty() if way == "hung up" else os.pipe()
            if way in ("stalled", "non-blocking"):
                fill(handle, stays_non_blocking=way == "non-blocking")
                handles.append(other_end)
            else:
                os.close(other_end)
        handles.append(handle)
        return dict.fromkeys(streams, handle)

    yield options
    for handle in handles:
        os.close(handle)


def fill(pipe, *, stays_non_blocking):
    os.set_blocking(pipe, False)
    with suppress(BlockingIOError):
        while True:
            os.write(pipe, b"\n" * 4096)
    os.set_blocking(pipe, not stays_non_blocking)


def session(spawn, tmp_path, *flags, column="x", **options):
    """A server and its one client, with the same flags and streams."""
    address = free_address()
    (tmp_path / "data.csv").write_text(f"{column}\n1\n", encoding="utf-8")
    server = ["serve", *PLAN, f"--listen={address}", f"--bounds={column}=0:2"]
    client = ["client", "--id=a", f"--server={address}", "--input", tmp_path / "data.csv"]
    for side in ("serve", "client"):
        (tmp_path / side).mkdir()
    return [spawn(*side, *flags, cwd=tmp_path / side[0], **options) for side in (server, client)]


def saved(tmp_path):
    return len(list(tmp_path.glob("*/out/round-*.npy")))


@pytest.mark.parametrize("way", ["pipe", "closed", "full", "hung up", "stalled", "non-blocking"])
def test_no_state_of_the_streams_loses_a_saved_result(spawn, tmp_path, broken, way):
    processes = session(spawn, tmp_path, "--output=out", **broken(way))
    assert [process.wait(200) for process in processes] == [0, 0]
    assert saved(tmp_path) == 6


async def test_a_server_with_somewhere_to_save_outlives_its_terminal(spawn, tmp_path, broken):
    flags = ["--dim=1", "--listen=127.0.0.1:0", "--log-format=json", "--output", tmp_path / "s/out"]
    server = spawn("serve", *PLAN[:2], *flags, **broken("hung up", ["stdout"]))
    address = json.loads(next(line for line in server.stderr if "listening" in line))["address"]
    server.send_signal(signal.SIGHUP)
    await contribute(address, "a", [0.0], retry_for=5)
    errors = (await asyncio.to_thread(server.communicate))[1]
    assert (server.returncode, saved(tmp_path)) == (0, 1)
    assert errors.count("warning: cannot write to standard output: Input/output error") == 1


def test_unsaved_results_go_to_standard_error_instead(spawn, tmp_path, broken):
    for process in session(spawn, tmp_path, "--json", **broken("pipe", ["stdout"])):
        lines = process.communicate()[1].splitlines()
        assert [json.loads(line)["round"] for line in lines if line[0] == "{"] == [1, 2, 3]
        assert lines[-1] == "error: cannot write to standard output: Broken pipe"
        assert process.returncode == 1


async def test_no_round_is_spent_on_a_result_that_can_go_nowhere(spawn, tmp_path, broken, cli):
    np.save(tmp_path / "x", np.zeros(6))
    async with serving(small_plan(clients=1, min_responders=1)) as server:
        flags = ["--server", server.address, "--input", tmp_path / "x.npy"]
        client = spawn("client", "--id=a", *flags, "--state", tmp_path / "s", **broken("closed"))
        assert await asyncio.to_thread(client.wait) == 1
    assert not (tmp_path / "s").exists()


@pytest.mark.parametrize(
    ("way", "said"), [("pipe", ""), ("full", "No space"), ("closed", "closed")]
)
def test_any_commands_lost_output_is_a_failure(spawn, broken, way, said):
    process = spawn("--version", **broken(way, ["stdout"]))
    errors = process.communicate()[1]
    assert (process.returncode, errors.count("\n"), said in errors) == (1, bool(said), True)


def test_a_reader_that_is_late_gets_everything(spawn):
    reader, writer = os.pipe()
    fill(writer, stays_non_blocking=True)
    process = spawn("--version", stdout=writer)
    os.close(writer)
    with pytest.raises(subprocess.TimeoutExpired):
        process.wait(3)
    with open(reader) as pipe:
        assert (pipe.read().split()[0], process.wait()) == ("cordp", 0)


def test_a_broken_standard_error_leaves_the_status_alone(spawn, broken):
    assert spawn("plan", **broken("full", ["stderr"])).wait() == 2


def test_keygen_keeps_a_key_only_if_its_line_got_out(spawn, tmp_path, broken):
    key = tmp_path / "identity.pem"
    assert spawn("keygen", "--id=a", cwd=tmp_path, **broken("full")).wait() == 1
    assert not key.exists()
    process = spawn("keygen", "--id=a", cwd=tmp_path, **broken("full", ["stdout"]))
    errors = process.communicate()[1]
    assert Identity.load(key).member_line("a") in errors.splitlines()


@pytest.mark.parametrize("settings", [{"PYTHONIOENCODING": "cp1252"}, C_LOCALE], ids=str)
def test_keygens_line_fits_a_members_file_in_any_encoding(tmp_path, settings):
    with open(tmp_path / "members", "wb") as members:
        command = [*CORDP, "keygen", "--id=szpital-łódź"]
        subprocess.run(command, stdout=members, cwd=tmp_path, env=os.environ | settings, check=True)
    identity = Identity.load(tmp_path / "identity.pem")
    assert Members.load(tmp_path / "members").lists("szpital-łódź", identity)


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_name_that_the_encoding_lacks_is_escaped(spawn, tmp_path, encoding):
    options = {"env": os.environ | {"PYTHONIOENCODING": encoding}, "encoding": encoding}
    for process in session(spawn, tmp_path, column="wiek_ł", **options):
        assert (process.communicate()[0].count("wiek_\\u0142 "), process.returncode) == (3, 0)


def test_progress_bars_and_tables_are_drawn_in_ascii(spawn):
    environment = os.environ | {"PYTHONIOENCODING": "ascii", "FORCE_COLOR": "1", "TERM": "xterm"}
    process = spawn("demo", "--clients=3", "--dim=2", env=environment, encoding="ascii")
    out, errors = process.communicate()
    assert (process.returncode, "uploads" in errors, "\\u2" in out + errors) == (0, True, False)
