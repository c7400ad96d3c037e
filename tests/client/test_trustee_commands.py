"""`cordp trustee` and `cordp client --trustees` as processes, some of which are killed."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest
from client_support import EXACT, Board, rounds_spent

from support import ROOT, free_address

pytestmark = pytest.mark.slow


def wait_for(process, words):
    assert any(words in line for line in process.stderr)


def output_of(process):
    out, err = process.communicate(timeout=240)
    assert process.returncode == 0, err
    return [json.loads(line) for line in out.splitlines()]


@pytest.fixture
def run(tmp_path, spawn):
    class Run:
        board, address = Board(tmp_path, ("alpha", "beta")), free_address()

        def server(self, *flags):
            plan = ("--clients", 2, "--dim", 2, "--epsilon", EXACT, "--trustees", self.board.file)
            return spawn("serve", "--listen", self.address, "--json", *plan, *flags)

        def trustee(self, name):
            own = ("--identity", tmp_path / f"{name}.pem", *self.board.flags(name))
            return spawn("trustee", "--server", self.address, "--retry-for", 200, *own)

        def client(self, name, value, *flags):
            np.save(path := tmp_path / f"{name}.npy", np.full(2, value))
            own = ("--input", path, "--json", *self.board.flags(name), *flags)
            return spawn("client", "--server", self.address, "--retry-for", 200, *own)

    return Run()


def test_every_party_is_killed_and_goes_on_from_its_state(run, tmp_path):
    flags = ("--rounds", 2, "--state", tmp_path / "server", "--output", tmp_path / "results")
    server, alpha, beta = run.server(*flags), run.trustee("alpha"), run.trustee("beta")
    stored = output_of(run.client("a", 0.1, "--no-wait"))
    assert stored == [{"round": 1, "rounds": 2, "stored": True, "already": False}]
    for process in (alpha, server):
        process.kill()
        process.wait()
    server, b = run.server(*flags), run.client("b", 0.3)
    wait_for(beta, "round 1: answered for 2 client(s)")
    for process in (beta, b):
        process.kill()
        process.wait()
    parties = [run.client("b", 0.3), run.client("a", 0.1), run.trustee("alpha")]
    b, a, *_ = map(output_of, [*parties, run.trustee("beta"), server])
    assert a == b
    assert [(line["round"], line["responders"]) for line in a] == [(1, 2), (2, 2)]
    for number in (1, 2):
        assert np.load(tmp_path / f"results/round-000{number}.npy") == pytest.approx(0.2, abs=0.02)
    assert [rounds_spent(tmp_path / name) for name in "ab"] == [2, 2]


def test_a_trustee_joins_anew_if_the_server_lost_a_session_that_was_never_used(run):
    server, alpha = run.server(), run.trustee("alpha")
    wait_for(server, "joined")
    server.kill()
    server.wait()
    others = [run.trustee("beta"), run.client("a", 0.1, "--no-wait"), run.client("b", 0.3)]
    *_, (result,) = map(output_of, [alpha, run.server(), *others])
    assert (result["responders"], result["counted"]) == (2, True)


def test_the_example_of_four_sites_that_take_turns(tmp_path):
    pytest.importorskip("statsmodels")
    command = [sys.executable, ROOT / "examples/taking_turns.py", "--output", "results"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=400)
    assert done.returncode == 0, done.stderr
    assert (done.stdout.count("has stored"), done.stdout.count(": wrote ")) == (2, 2)
    assert "20,190 rows at 4 clinics" in done.stdout
    lines = re.findall(r"(\S+) +(\S+) to (\S+) +(\S+)$", done.stdout, re.MULTILINE)
    assert len(lines) == 7
    for value, low, high, pooled in (map(float, line) for line in lines):
        assert abs(value - pooled) < 1.5 * (high - low) < 1.5  # about 6 standard errors
    assert "4 of 4" in (tmp_path / "results/report.html").read_text("utf-8")
