"""Installing: cordp.flower without Flower, and cordp's name, which is not ours on PyPI."""

import re
import subprocess
import sys
import tomllib

import pytest

from support import ROOT

BY_NAME = re.compile(
    r"""\b(pip3?|pipx|uv|poetry|conda)\b.*\b(install|add)( +-\S+)* +["']?cordp(?![\w/.-]|\S* @)"""
)


@pytest.mark.slow
def test_the_error_names_the_extra():
    code = "import sys; sys.modules['flwr'] = None; import cordp; import cordp.flower"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert done.stderr.splitlines()[-1].endswith("install the extra 'flower'")


def test_no_example_depends_on_cordp_by_name():
    projects = [tomllib.loads(p.read_text()) for p in ROOT.glob("examples/**/pyproject.toml")]
    wanted = [each for project in projects for each in project["project"]["dependencies"]]
    assert wanted
    assert not [each for each in wanted if each.lower().startswith("cordp")]


def test_no_page_script_or_message_installs_cordp_by_name():
    assert BY_NAME.search("pip install -U 'cordp[flower]'")
    folders = (".ci", "client", "common", "cordp", "docs", "examples", "server")
    paths = [*ROOT.iterdir(), *(path for name in folders for path in (ROOT / name).rglob("*"))]
    texts = [p for p in paths if p.is_file() and p.suffix in ("", ".md", ".py", ".toml", ".yml")]
    assert not [path for path in texts if BY_NAME.search(path.read_text(errors="replace"))]
