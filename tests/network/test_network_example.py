"""The manual's steps for a network, and the example that runs them."""

import re
import runpy
import shlex
import subprocess
import sys

import pytest

from cordp.cli.app import build
from support import ROOT

EXAMPLE = ROOT / "examples/hospitals.py"
PAGE = (ROOT / "docs/network.md").read_text("utf-8")
STEPS = PAGE.split("## Four sites")[1].split("\n## ")[0]
ADDRESS = {"host": "hub.example.org", "listen": "0.0.0.0", "port": 50051}


def blocks(language, text=STEPS):
    return re.findall(f"```{language}\n(.*?)```", text, re.DOTALL)


def test_the_manuals_commands_file_and_calls_are_the_examples():
    example = runpy.run_path(EXAMPLE)
    commands = [example[name] for name in ("KEYGEN", "CERTS", "CHECK", "HUB", "NODE")]
    assert blocks("sh") == [f"{each.format(name='north', **ADDRESS)}\n" for each in commands]
    lines = {name: f"cordp-ed25519-v1 KEY {name}" for name in (*example["SHARES"], "ana")}
    ca = "-----BEGIN CERTIFICATE-----\n…\n-----END CERTIFICATE-----\n"
    assert blocks("toml") == [example["NETWORK"].format(ca=ca, **lines, **ADDRESS)]
    calls = re.compile(r"\w+ = net\..*")
    assert calls.findall("".join(blocks("python"))) == calls.findall(EXAMPLE.read_text("utf-8"))


def test_every_command_on_the_page_parses():
    commands = re.findall(r"^cordp .*", "".join(blocks("sh", PAGE)), re.M)
    assert len(commands) > 10
    for _, name, *arguments in map(shlex.split, commands):
        build().commands[name].make_context(name, arguments)


@pytest.mark.slow
def test_four_hospitals_get_a_table_a_model_and_a_subgroup(tmp_path):
    command = [sys.executable, EXAMPLE, "--output", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    typed = re.findall(r"^ *west\$ cordp (\w+)", done.stdout, re.M)
    assert [name for name in typed if name != "requests"] == ["keygen", "network", "node"]
    assert "7,874 people at 4 hospitals" in done.stdout
    lines = re.findall(r"(\S+) +(\S+) to (\S+) +(\S+)$", done.stdout, re.M)
    assert len(lines) >= 7  # of 9; the noise is real, and might hide the subgroup's model
    for value, low, high, pooled in (map(float, line) for line in lines):
        assert abs(value - pooled) < 1.5 * (high - low)  # about 6 standard errors
    for name in ("table", "model", "older"):
        assert "4 of 4" in (tmp_path / name / "report.html").read_text("utf-8")
