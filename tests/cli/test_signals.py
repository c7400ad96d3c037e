"""Ctrl-C and SIGTERM at awkward moments."""

import asyncio
import os
import select
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import cordp
from cordp import blocking
from support import eventually, runner_of, serving, small_plan

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="sends signals")

# The real command, with the signal raised as a module is imported, or as the interpreter exits.
AT_A_MOMENT = """
import atexit, signal, sys
from cordp.cli import main

number, moment, manner = int(sys.argv[1]), sys.argv[2], sys.argv[3]
del sys.argv[1:4]

class Finaliser:
    def __del__(self):
        signal.raise_signal(number)

def watch(event, arguments):
    if event == "import" and arguments[0] == moment:
        try:
            Finaliser() if manner == "swallowed" else signal.raise_signal(number)
        except KeyboardInterrupt:
            if manner == "disguised":
                raise ImportError("as an extension module reports it") from None
            raise

sys.addaudithook(watch)
if moment == "exit":
    atexit.register(signal.raise_signal, number)
main()
"""
SERVE = ["serve", "--clients=10", "--dim=1", "--epsilon=1", "--listen=127.0.0.1:0"]


def assert_stopped(status, errors, number):
    assert (status, errors) == (128 + number, f"stopped by {number.name}\n")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "moment", "manner", "command"),
    [
        (signal.SIGINT, "typer", "plain", ["--version"]),
        (signal.SIGTERM, "numpy", "plain", SERVE),
        (signal.SIGINT, "numpy", "disguised", SERVE),
        (signal.SIGINT, "numpy", "swallowed", [*SERVE, "--log-level=error"]),
        (signal.SIGHUP, "numpy", "plain", SERVE),
        (signal.SIGINT, "exit", "plain", ["--version"]),
    ],
)
def test_a_signal_is_quiet_at_any_moment(number, moment, manner, command):
    script = [sys.executable, "-c", AT_A_MOMENT, str(number.value), moment, manner, *command]
    done = subprocess.run(script, capture_output=True, text=True, timeout=120)
    assert_stopped(done.returncode, done.stderr, number)


@pytest.mark.slow
async def test_ctrl_c_does_not_wait_for_a_file_that_is_being_read(spawn, tmp_path):
    os.mkfifo(path := tmp_path / "endless.csv")
    holder = os.open(path, os.O_RDWR)
    os.write(holder, b"1,2,3,4,5,6\n")
    async with serving(small_plan()) as server:
        client = spawn("client", "--id=a", "--server", server.address, "--input", path)
        await eventually(lambda: is_drained(holder) or client.poll() is not None)
        client.send_signal(signal.SIGINT)
        errors = (await asyncio.to_thread(client.communicate, timeout=60))[1]
    os.close(holder)
    assert_stopped(client.returncode, errors, signal.SIGINT)


def is_drained(pipe):
    return not select.select([pipe], [], [], 0)[0]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_workers_that_are_starting_stop_quietly_with_their_group(spawn, number):
    process = spawn("simulate", "--epsilon=2", "--trials=5000", "--workers=2", process_group=0)
    with open(f"/proc/{process.pid}/task/{process.pid}/children") as children:
        while len(children.read().split()) < 2 and process.poll() is None:
            children.seek(0)
            time.sleep(0.005)
    os.killpg(process.pid, number)
    lines = process.communicate(timeout=120)[1].splitlines(keepends=True)
    noise = [line for line in lines if line.strip() and "━" not in line and "warning: " not in line]
    assert_stopped(process.returncode, "".join(noise), number)


async def test_a_blocking_client_refuses_to_block_its_own_server():
    async with serving(small_plan(clients=1, min_responders=1)) as server:
        port = server.address.split(":")[1]
        for host in ("127.0.0.1", "localhost"):
            with pytest.raises(cordp.ConfigError, match="would block the event loop"):
                cordp.BlockingClient(f"{host}:{port}", id="a", retry_for=2).__enter__()
        assert (await asyncio.to_thread(contribute_blocking, server.address)).counted
    with pytest.raises(cordp.SessionError, match="connection refused"):
        contribute_blocking(server.address, retry_for=0.1)


def contribute_blocking(address, **options):
    with cordp.BlockingClient(address, id="a", **options) as client:
        return client.contribute(np.zeros(6))


@pytest.mark.slow
async def test_a_blocking_client_in_a_notebook_reaches_a_server_elsewhere(spawn):
    server = spawn(*SERVE, "--clients=1", "--dim=6")
    address = next(line for line in server.stderr if "listening" in line).split("=")[1].split()[0]
    async with serving(small_plan()):
        assert contribute_blocking(address).counted


async def test_ctrl_c_lets_a_blocking_clients_work_unwind_first():
    steps = []

    async def work():
        try:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            await asyncio.sleep(60)
        finally:
            await asyncio.sleep(0.05)
            steps.append("left")

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            blocking.run_in_background(work())
    finally:
        signal.signal(signal.SIGINT, handler)
    assert steps == ["left"]


WAITING = """
import signal, sys, cordp
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    with cordp.BlockingClient(sys.argv[1], id="a") as client:
        client.contribute([0.0] * 6)
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["command", "blocking"])
async def test_after_ctrl_c_the_same_id_can_join_again(tmp_path, kind):
    np.save(tmp_path / "x", np.zeros(6))
    async with serving(small_plan()) as server:
        flags = ["--id=a", "--input", tmp_path / "x.npy", "--log-level=error", "--server"]
        start = ["-m", "cordp", "client", *flags] if kind == "command" else ["-c", WAITING]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        with subprocess.Popen([sys.executable, *start, server.address], **pipes) as process:
            try:
                await eventually(lambda: runner_of(server).session.roll_call.size)
                process.send_signal(signal.SIGINT)
                said = (await asyncio.to_thread(process.communicate, timeout=60))[0]
            finally:
                process.kill()
        assert said == ("stopped by SIGINT\n" if kind == "command" else "interrupted\n")
        async with cordp.Client(server.address, id="a"):
            pass
