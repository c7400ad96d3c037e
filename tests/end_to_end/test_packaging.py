"""The wheel, and the Compose file's services as processes. `make compose-test` uses Docker."""

import importlib
import json
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from support import ROOT, free_address

DOCKERFILE = (ROOT / "Dockerfile").read_text()
COMPOSE_FILES = ["docker-compose.yml", "docker-compose.trustees.yml", "docker-compose.network.yml"]
EXTRAS = ["sklearn", "matplotlib", "flwr", "prometheus_client", "torch", "numba", "pyreadstat"]
pytestmark = pytest.mark.slow


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=240, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """An environment with a wheel of what the Dockerfile copies, and no extra importable."""
    pytest.importorskip("hatchling")
    pytest.importorskip("pip")
    source, site = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("site")
    for line in re.findall(r"^COPY (?!--from)(.*) \S+$", DOCKERFILE, re.M):
        for name in line.split():
            (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)
    run(sys.executable, "-m", "hatchling", "build", "--target=wheel", cwd=source)
    (wheel,) = (source / "dist").iterdir()
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--target", site, wheel)
    for name in EXTRAS:
        (site / f"{name}.py").write_text("raise ImportError")
    environment = os.environ | {"PYTHONPATH": str(site), "PATH": f"{site}/bin:{os.defpath}"}
    for package in ("cordp", "cordp_common", "cordp_client", "cordp_server"):
        code = f"import {package}; print({package}.__file__)"
        assert run(sys.executable, "-c", code, env=environment, cwd=site / "bin").startswith(
            str(site)
        )
    return environment


def test_the_demo_runs_from_the_wheel_without_extras(installed, tmp_path):
    figures = json.loads(run("cordp", "demo", "--json", env=installed, cwd=tmp_path))
    assert figures["responders"] == 180


@pytest.mark.parametrize("file", COMPOSE_FILES)
def test_the_compose_file_fits_the_schema(file):
    pytest.importorskip("check_jsonschema")
    schema = ["--builtin-schema", "vendor.compose-spec"]
    assert "ok" in run(sys.executable, "-m", "check_jsonschema", *schema, ROOT / file)


@pytest.mark.parametrize("file", COMPOSE_FILES)
def test_the_images_user_is_not_root_and_owns_every_mount_point(file):
    yaml = pytest.importorskip("yaml")
    services = yaml.safe_load((ROOT / file).read_text())["services"].values()
    mounts = {volume.split(":")[1] for service in services for volume in service["volumes"]}
    assert mounts <= set(re.search(r"install -d -o cordp -g cordp (.*)", DOCKERFILE)[1].split())
    assert re.findall(r"^USER (.*)", DOCKERFILE, re.M) == re.findall(r"--uid (\d+)", DOCKERFILE)


class Service:
    """A service's command and environment, with its volumes and addresses moved to this machine."""

    def __init__(self, spec, environment, directory, address, name="container"):
        self.spec = spec
        port = address.split(":")[1]
        self.moves = {"0.0.0.0:50051": address, "server:50051": address}
        self.moves["localhost:50051"] = f"localhost:{port}"
        for volume, mount, *_ in (entry.split(":") for entry in spec["volumes"]):
            (directory / volume).mkdir(exist_ok=True)
            self.moves[mount] = str(directory / volume)
        self.moves["$(cat /etc/hostname)"] = name
        self.directory = Path(self.moves.get("/data", directory / name))
        self.directory.mkdir(exist_ok=True)
        own = {key: self.moved(value) for key, value in spec.get("environment", {}).items()}
        if "CORDP_SERVER" in own:  # the name that the container would dial
            own["CORDP_SERVER_NAME"] = spec["environment"]["CORDP_SERVER"].split(":")[0]
        self.environment = environment | own

    def moved(self, text):
        pattern = "|".join(map(re.escape, self.moves))
        return re.sub(rf"(?<!\w)(?:{pattern})", lambda match: self.moves[match[0]], str(text))

    def start(self, command=None):
        entrypoint = json.loads(re.search(r"^ENTRYPOINT (.*)", DOCKERFILE, re.M)[1])
        command = command or [*self.spec.get("entrypoint", entrypoint), *self.spec["command"]]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        command = [self.moved(word) for word in command]
        return subprocess.Popen(command, env=self.environment, cwd=self.directory, **pipes)

    def is_healthy(self):
        check = self.start(self.spec["healthcheck"]["test"][1:])
        check.communicate()
        return check.returncode == 0


def test_the_trustees_services_go_on_without_the_one_that_is_killed(
    installed, tmp_path, monkeypatch
):
    yaml = pytest.importorskip("yaml")
    monkeypatch.syspath_prepend(ROOT / "tests/compose")
    text = (ROOT / "docker-compose.trustees.yml").read_text().replace("$$", "$")
    specs = yaml.safe_load(re.sub(r"\$\{CLIENTS:-\d+\}", "2", text))["services"]
    address = free_address()

    def service(kind, name="container"):
        return Service(specs[kind], installed, tmp_path, address, name)

    for kind in ("alpha-key", "beta-key", "gamma-key", "certs"):
        with service(kind).start() as process:
            assert process.wait() == 0
    kinds = ["server", "alpha", "beta", "gamma", "client", "client"]
    processes, outputs = [service("server").start()], {}
    try:
        assert any(service("server").is_healthy() or time.sleep(0.5) for _ in range(30))
        processes += [service(kind, f"own-{n}").start() for n, kind in enumerate(kinds[1:])]
        for kind, process in zip(kinds, processes, strict=True):
            outputs.setdefault(kind, []).append(process.communicate(timeout=240)[0])
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(kinds), outputs
    importlib.import_module("run").check_trustees(outputs, clients=2)


def test_the_compose_services_show_both_kinds_of_leaving_over_tls(installed, tmp_path):
    yaml = pytest.importorskip("yaml")
    text = (ROOT / "docker-compose.yml").read_text()
    specs = yaml.safe_load(re.sub(r"\$\{CLIENTS:-\d+\}", "11", text))["services"]
    address = free_address()
    certs, server, client = (Service(spec, installed, tmp_path, address) for spec in specs.values())
    for _ in range(2):  # a second `docker compose up` finds the volumes already filled
        with certs.start() as process:
            assert process.wait() == 0
    assert [path.name for path in (tmp_path / "trust").iterdir()] == ["ca.pem"]
    processes = [server.start()]
    try:
        assert any(server.is_healthy() or time.sleep(0.5) for _ in range(30))
        processes += [client.start() for _ in range(client.spec["deploy"]["replicas"])]
        served, *seen = [process.communicate(timeout=200)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * 12
    assert "round 1: 11 of 11 clients responded" in served
    assert "round 2: 9 of 10 clients responded" in served
    assert sum("leaves before the roll call" in out for out in seen) == 1
    assert sum("vanishes after the roll call" in out for out in seen) == 1
    assert sorted(out.count("this one included") for out in seen) == [1] * 2 + [2] * 9
