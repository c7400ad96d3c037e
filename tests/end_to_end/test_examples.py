"""The examples and the manual, as a reader would use them."""

import inspect
import re
import shlex
import subprocess
import sys

import pytest

import cordp
from cordp.cli.app import build
from support import ROOT

README = (ROOT / "README.md").read_text(encoding="utf-8")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_python(*arguments, cwd):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=cwd, timeout=400)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.mark.slow
def test_training_on_the_digits(tmp_path):
    pytest.importorskip("sklearn")
    out = run_python(ROOT / "examples/train_digits.py", cwd=tmp_path)
    accuracy = {name: float(value) for name, value in re.findall(r"(.+): (\S+)", out)}
    assert min(accuracy["no privacy"], accuracy["central DP"]) > 0.75
    assert accuracy["cordp"] > max(0.5, accuracy["local DP"])
    assert (tmp_path / "digits-accuracy.png").read_bytes().startswith(b"\x89PNG")


def blocks(language):
    return re.findall(f"```{language}\n(.*?)```", README, re.DOTALL)


@pytest.mark.slow
def test_the_readmes_mean_of_vectors_runs(tmp_path):
    (code,) = (block for block in blocks("python") if "asyncio.run" in block)
    *means, error = map(
        float, re.findall(r"-?\d+\.\d+(?:e-?\d+)?", run_python("-c", code, cwd=tmp_path))
    )
    assert means == pytest.approx([0.3] * 3, abs=0.1 + 6.5 * error)


def test_the_readmes_commands_parse_and_its_study_is_planned_and_checked(
    cli, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "study.toml").write_text(*blocks("toml"))
    (tmp_path / "site.csv").write_text("patient_id,age,systolic,sex\n1,40,120,F\n1,41,,F\n")
    commands = [shlex.split(line, comments=True) for line in re.findall(r"^cordp .*", README, re.M)]
    assert commands
    for _, name, *arguments in commands:
        build().commands[name].make_context(name, list(arguments))
        if name == "plan" or "--check" in arguments:
            status, output, _ = cli(name, *arguments)
            assert (status, "high" in output) == (0, True)


def test_the_commands_for_devices_parse_and_their_study_is_planned(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/devices.md").read_text(encoding="utf-8").replace("\\\n", "")
    (tmp_path / "app.toml").write_text(*re.findall("```toml\n(.*?)```", page, re.DOTALL))
    commands = [shlex.split(line)[1:] for line in re.findall(r"^cordp \w+ --.*", page, re.M)]
    assert [name for name, *_ in commands] == ["plan", "serve", "trustee"]
    for name, *arguments in commands:
        build().commands[name].make_context(name, list(arguments))
    status, output, _ = cli(*commands[0])
    assert (status, "startup_ms" in output) == (0, True)


def test_the_reference_covers_every_command_flag_and_public_argument():
    cli, api = ((ROOT / f"docs/{page}.md").read_text(encoding="utf-8") for page in ("cli", "api"))
    for name, command in build().commands.items():
        assert f"`cordp {name}`" in cli
        assert not [
            p.opts[0] for p in command.params if not re.search(f"{p.opts[0]}(?![\\w-])", cli)
        ]
    assert not [name for name in cordp.__all__ if getattr(cordp, name) and name not in api]
    for public in (cordp.plan, cordp.simulate, cordp.Server, cordp.Client):
        assert not [name for name in inspect.signature(public).parameters if name not in api]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", it).lower().replace(" ", "-") for it in headings
            ]
