"""The example app: in memory, on Ray, and on a SuperLink with SuperNode processes."""

import difflib
import importlib
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from flower_support import LocalGrid, flower_home  # noqa: F401

# isort: split
from flwr.app import Context, RecordDict

pytest.importorskip("sklearn")
pytestmark = pytest.mark.slow

EXAMPLE = Path(__file__).parents[2] / "examples" / "flower"
on_posix = pytest.mark.skipif(sys.platform == "win32", reason="the launcher needs process groups")


def accuracy(output):
    found = re.search(r"final accuracy: ([\d.]+)", output)
    assert found, output[-4000:]
    return float(found[1])


def responders(output):
    return [int(count) for count in re.findall(r"Record: .*'cordp-responders': (\d+)", output)]


def launch(*arguments):
    command = [sys.executable, str(EXAMPLE / "launch.py"), *arguments]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        try:
            return process.communicate(timeout=500)[0]
        finally:
            process.terminate()  # not kill: the launcher has its own children to stop


def test_the_switch_takes_at_most_five_lines():
    plain, private = (
        (EXAMPLE / "digits" / name).read_text().splitlines() for name in ("plain.py", "private.py")
    )
    edits = difflib.SequenceMatcher(None, plain, private).get_opcodes()
    assert 0 < sum(max(b - a, d - c) for tag, a, b, c, d in edits if tag != "equal") <= 5


def test_the_plain_app_works(monkeypatch, capsys):
    monkeypatch.syspath_prepend(EXAMPLE)
    plain = importlib.import_module("digits.plain")
    project = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())
    config = project["tool"]["flwr"]["app"]["config"]
    grid = LocalGrid(plain.client, config["nodes"], config)
    plain.server(grid, Context(1, 1, {}, RecordDict(), config))
    assert accuracy(capsys.readouterr().out) > 0.85


def test_the_measuring_script_names_the_adjacency():
    config = 'nodes=10 rounds=1 epsilon=8 adjacency="zero-out" adaptive-clipping=true'
    command = [sys.executable, EXAMPLE / "measure.py", "--runs", "2", "--run-config", config]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.stdout.startswith("epsilon 8, zero-out adjacency: mean accuracy 0."), done.stderr


@on_posix
def test_it_learns_on_ray_at_epsilon_8_with_a_tenth_of_the_nodes_failing():
    pytest.importorskip("ray")
    output = launch(
        *("simulate", "--nodes", "100", "--allow-adjacency", "zero-out"),
        *("--run-config", 'adjacency="zero-out"'),
    )
    assert "(zero-out adjacency)" in output
    assert accuracy(output) > 0.7  # guessing scores 0.1; docs/flower.md has the spread
    assert responders(output) == [90] * 5


@on_posix
def test_it_learns_on_supernodes_with_one_failing():
    # Three nodes cannot hide one another at a useful budget, so this one is no privacy to speak of.
    output = launch(
        *("deploy", "--nodes", "3", "--node-config", "cordp-max-epsilon=5000"),
        *("--run-config", "rounds=2 epsilon=5000 failure-rate=0.3"),
    )
    assert accuracy(output) > 0.6
    assert responders(output) == [2, 2]
