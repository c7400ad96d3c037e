"""`python examples/devices/run.py`, as a newcomer runs it."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from urllib.request import url2pathname

import pytest
from deployment import EXAMPLE, Profile, report, until
from playwright.sync_api import sync_playwright

COMMAND = [sys.executable, EXAMPLE / "run.py"]


def test_it_serves_the_page_writes_a_report_and_leaves_nothing_else(tmp_path):
    (temporary := tmp_path / "temporary").mkdir()
    process = subprocess.Popen(
        [*COMMAND, "--devices=3", "--seconds=4", "--rounds=150"],
        cwd=tmp_path,
        env=os.environ | {"TMPDIR": str(temporary)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    try:
        lines = [process.stdout.readline() for _ in range(4)]
        assert "Ctrl-C" in lines[3], process.stderr.read()
        page, address = (line.split()[-1] for line in lines[1:3])
        written = Path(url2pathname(address.removeprefix("file://")))
        until(written.exists)  # from the made-up devices alone
        with sync_playwright() as driver:
            tab = Profile(driver, tmp_path / "profile", page, "en").visit()
            assert tab.get_by_text("ε = 8").is_visible()
            until(lambda: report(tab, ("dark", 360)) == "stored")  # a period may end meanwhile
            assert tab.evaluate("document.documentElement.scrollWidth") <= 360
            tab.context.close()

        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        assert process.communicate(timeout=120) == ("", "")
        assert process.returncode == 0
        with pytest.raises(ProcessLookupError):
            os.killpg(process.pid, 0)
        assert "theme" in written.read_text("utf-8")
        assert not list(temporary.glob("cordp*"))
    finally:
        with process, suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


def test_it_says_what_to_install(tmp_path):
    done = subprocess.run(COMMAND, env={"PATH": str(tmp_path)}, capture_output=True, text=True)
    assert done.returncode == 1
    assert done.stderr.startswith("Install Node 20")
