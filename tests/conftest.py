import functools
import logging
import os
import signal
import subprocess

import pytest
from hypothesis import HealthCheck, settings

import release
from cordp.cli import main
from support import CORDP

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

for name in [name for name in os.environ if name.startswith("CORDP_")]:
    del os.environ[name]

# A run in the background or under nohup ignores these, and so would each process that it signals.
for number in (signal.SIGINT, signal.SIGHUP):
    if signal.getsignal(number) is signal.SIG_IGN:
        signal.signal(number, lambda *_: None)


@pytest.fixture
def no_linger(monkeypatch):
    """For tests whose responders never fetch the result, which the server would wait for."""
    monkeypatch.setattr("cordp_server.runner.RECONNECT_GRACE", 0.01)


@pytest.fixture(scope="session")
def releases(tmp_path_factory):
    """From a version, the options for `spawn`, `run_cli` or `subprocess` that run that release."""

    @functools.cache
    def options(version):
        if version is None:  # today's
            return {}
        directory = tmp_path_factory.mktemp("release")
        release.unpack(directory, release.COMMITS[version])
        return release.process_options(directory)

    return options


@pytest.fixture
def released(releases):
    """The options for the last release."""
    return releases(list(release.COMMITS)[-1])


@pytest.fixture
def second(releases):
    """The options for 0.2, the last release without trustees or stages."""
    return releases("0.2")


@pytest.fixture(params=release.COMMITS)
def each_release(releases, request):
    """The options for every release in turn."""
    return releases(request.param)


@pytest.fixture
def spawn():
    """Starts `cordp` processes, and kills those still running when the test ends."""
    processes = []

    def start(*arguments, **options):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        processes.append(subprocess.Popen([*CORDP, *map(str, arguments)], **pipes | options))
        return processes[-1]

    yield start
    for process in processes:
        with process:
            process.kill()


@pytest.fixture
def cli(capsys, monkeypatch):
    """Runs a command in this process, and returns its exit status, output and errors."""
    monkeypatch.setattr("cordp.cli.options.LogFlags.apply", lambda _: None)

    def run(*arguments):
        with pytest.raises(SystemExit) as caught:
            main([str(argument) for argument in arguments])
        return caught.value.code, *capsys.readouterr()

    yield run
    logging.getLogger("cordp").setLevel(logging.NOTSET)  # `demo` quietens it
