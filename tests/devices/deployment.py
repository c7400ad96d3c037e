"""The example behind Debian's nginx, with browser profiles, under a clock that a test moves."""

import json
import os
import re
import runpy
import shutil
import signal
import sys
import threading
import time
import urllib.request
from contextlib import ExitStack, suppress
from pathlib import Path
from types import SimpleNamespace

from playwright.sync_api import Error as BrowserError
from tap import PATIENCE, Tap

from support import ROOT, free_address

EXAMPLE = ROOT / "examples/devices"
example = SimpleNamespace(**runpy.run_path(str(EXAMPLE / "run.py")))

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
QUIET = ["--disable-quic", "--disable-background-networking", "--disable-component-update"]
DAY, START, ROUNDS = 86_400, 1_893_456_000, 60  # from 2030-01-01
# So little noise that one record too many, or too few, shows among three.
EPSILON = 1_000_000
STATUSES = {
    "stored": "has stored",
    "queued": "waits here",
    "already": "already reported",
    "late": "no more reports",
    "refused": "does not report",
}


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return value


def debians_nginx():
    """Debian's own settings, but for its user, the paths that it writes, its sites and add-ons."""
    text = Path("/etc/nginx/nginx.conf").read_text()
    text = re.sub(r"^user .*|include /etc/nginx/(conf.d|modules-enabled)/.*", "", text, flags=re.M)
    text = re.sub(r"(/run|/var/log/nginx)/", "", text)
    assert "/etc/nginx/sites-enabled/*" in text
    return text.replace("/etc/nginx/sites-enabled/*", "site.conf")


class Profile:
    """One person's Chromium, whose storage lasts from one start to the next."""

    def __init__(self, driver, directory, page, language):
        self._driver, self.directory, self._page = driver, directory, page
        self._flags = [*QUIET, f"--accept-lang={language}"]
        self.start()

    def start(self):
        self.context = self._driver.chromium.launch_persistent_context(
            self.directory, executable_path=CHROMIUM, args=self._flags, timeout=1000 * PATIENCE
        )
        self.context.set_default_timeout(1000 * PATIENCE)

    def kill(self):
        pid = int(os.readlink(self.directory / "SingletonLock").rsplit("-", 1)[1])
        with self.context.expect_event("close"):
            os.kill(pid, signal.SIGKILL)

    def stop(self):
        with suppress(BrowserError):
            self.context.close()

    def visit(self, page=None):
        """A new tab, once it has sent what was waiting. Its address says whose it is."""
        tab = self.context.new_page()
        tab.goto(f"{page or self._page}?user={self.directory.name}")
        status(tab)
        return tab


def show(tab, record):
    theme, width = record
    tab.emulate_media(color_scheme=theme)
    tab.set_viewport_size({"width": width, "height": 600})
    tab.get_by_text(f"{width} px").wait_for()


def press(tab, record):
    show(tab, record)
    tab.get_by_role("button").click()


def status(tab):
    """What the page says once it is no longer busy, as a key of STATUSES, or None."""
    tab.locator("button:enabled").wait_for()
    said = tab.get_by_role("status").text_content()
    return next((name for name, words in STATUSES.items() if words in said), said or None)


def report(tab, record):
    press(tab, record)
    return status(tab)


def reload(tab):
    tab.reload()
    return status(tab)


class Deployment(ExitStack):
    """A period is a day, and takes uploads for a day more. The clock stands at noon of `today`."""

    def __init__(self, work, driver):
        super().__init__()
        self.work, self._driver, self.profiles, self.today = work, driver, [], 1

    def start(self):
        work = self.work
        example.check_tools(work)
        study = (EXAMPLE / "study.toml").read_text("utf-8")
        example.build(work, study.replace("epsilon = 8", f"epsilon = {EPSILON}"))
        page, self.door, self._listen = (free_address() for _ in range(3))
        self.page = f"http://{page}/"
        self.tap = self.enter_context(Tap(self.door))
        threading.Thread(target=self.tap.serve_forever).start()
        self.callback(self.tap.shutdown)
        self._run("nginx", example.nginx_command(work, page, self.tap.address, debians_nginx()))
        for name in example.TRUSTEES:
            arguments = example.trustee_arguments(self._listen, name)
            limits = [f"--max-epsilon={EPSILON}", "--retry-for=600"]
            self._run(name, [*example.CORDP, *arguments, *limits])
        self._set_clocks()
        self.start_server()

    def _run(self, name, command):
        return self.enter_context(example.running(self.work, name, command))

    def start_server(self):
        arguments = example.serve_arguments(self._listen, self.door, self.work / "results")
        flags = f"--clients=10 --min-responders=1 --rounds={ROUNDS} --every=1d --json"
        command = [sys.executable, Path(__file__).with_name("clocked.py"), *arguments]
        self._server = self._run("server", [*command, *flags.split(), f"--origin={self.page}"])
        until(self._has_opened_today)

    def kill_server(self):
        self._server.kill()
        self._server.wait()

    def new_profile(self, name, language="en"):
        profile = Profile(self._driver, self.work / name, self.page, language)
        self.callback(profile.stop)
        self.profiles.append(profile)
        self.set_clock(profile)
        return profile

    def drop(self, profile):
        self.profiles.remove(profile)
        profile.stop()

    def set_clock(self, profile):
        profile.context.clock.set_fixed_time(self._noon())

    def _noon(self):
        return START + self.today * DAY - DAY // 2

    def _set_clocks(self):
        (self.work / "clock.new").write_text(str(self._noon()))
        (self.work / "clock.new").replace(self.work / "clock")
        for profile in self.profiles:
            self.set_clock(profile)

    def pass_days(self, count=1):
        self.today += count
        assert self.today <= ROUNDS
        self._set_clocks()
        if self._server.returncode is None:
            until(self._has_opened_today)

    def _has_opened_today(self):
        assert self._server.poll() is None, (self.work / "server.log").read_text()
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with suppress(OSError), opener.open(f"http://{self.door}/v1/terms", timeout=30) as reply:
            return self.today in [panel["last"] for panel in json.load(reply)["panels"]]

    def results(self):
        """What `serve --json` has printed, by round."""
        *lines, _ = (self.work / "server.log").read_text().split("\n")
        printed = [json.loads(line) for line in lines if line.startswith("{")]
        return {result["round"]: result for result in printed}
