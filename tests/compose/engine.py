"""A private Docker engine, for root on a Debian machine that has none and reaches no registry.

It is unpacked from Debian's packages into a temporary folder, and installs nothing. It runs in
network, mount and process namespaces of its own, so its containers reach only each other, and all
of them end with it. The base image is a stand-in: a minimal Debian with its Python.
"""

import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = (
    "docker.io containerd runc tini debootstrap iptables libip4tc2 libip6tc2 libxtables12 "
    "libnftnl11 libnetfilter-conntrack3 libnfnetlink0 libmnl0"
)
# Compose 1 is the one that pip can install. Its own pins no longer build, so these replace them.
COMPOSE = "docker-compose==1.29.2"
COMPOSE_NEEDS = (
    "pyyaml>=6 docker<7 requests<2.32 urllib3<2 dockerpty docopt texttable jsonschema<4 "
    "python-dotenv<1 distro websocket-client<1 paramiko setuptools"
)
START_SECONDS = 120


class NoEngine(Exception):
    """This machine cannot run an engine. The message says why."""


@contextmanager
def private_engine():
    """Yields the environment in which `docker` and `docker-compose` use a new engine."""
    _check_machine()
    with tempfile.TemporaryDirectory(prefix="cordp-engine-") as name:
        folder = Path(name)
        tools = folder / "tools"
        paths = [folder / "compose/bin", tools / "usr/bin", tools / "usr/sbin", tools / "sbin"]
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("DOCKER_")}
        environment = inherited | {
            "PATH": os.pathsep.join([*map(str, paths), os.environ["PATH"]]),
            "DOCKER_HOST": f"unix://{folder}/docker.sock",
            "DOCKER_CONFIG": str(folder / "config"),
            "DEBOOTSTRAP_DIR": str(tools / "usr/share/debootstrap"),
        }
        mirror = _unpack_packages(folder, tools)
        _provide_iptables(tools)
        with _running(folder, environment):
            _run(sys.executable, "-m", "venv", folder / "compose")
            if not _install_plugin(folder):
                _install_compose_1(folder / "compose")
            _import_base_image(folder, mirror, environment)
            yield environment


def _check_machine():
    if sys.platform != "linux" or platform.freedesktop_os_release().get("ID") != "debian":
        raise NoEngine("a private engine can be set up only on Debian")
    if os.geteuid() != 0:
        raise NoEngine("a private engine can be set up only by root")
    for tool in ("unshare", "ip"):
        if not shutil.which(tool):
            raise NoEngine(f"a private engine needs `{tool}`")
    _run("unshare", "--net", "--mount", "--pid", "--fork", "true")


def _unpack_packages(folder, tools):
    """Unpacks the engine into `tools`, and returns the address of the mirror that apt uses."""
    print("unpacking Docker from Debian's packages", flush=True)
    downloads, lists = folder / "packages", folder / "lists"
    for directory in (downloads, lists / "partial"):
        directory.mkdir(parents=True)
    apt = ["apt-get", "-q", "-o", f"Dir::State::Lists={lists}", "-o", f"Dir::Cache={folder}"]
    subprocess.run([*apt, "update"], capture_output=True)  # an unrelated source may be down
    _run(*apt, "download", *PACKAGES.split(), cwd=downloads)
    for package in downloads.iterdir():
        _run("dpkg", "--extract", package, tools)
    wanted = ["Origin: Debian", f"Codename: {_codename()}"]
    return _run(*apt, "indextargets", "--format", "$(REPO_URI)", *wanted).split()[0]


def _provide_iptables(tools):
    """Docker needs it inside each container's namespace, to answer for the services' names."""
    (extensions,) = tools.glob("usr/lib/*/xtables")
    libraries = f"LD_LIBRARY_PATH={extensions.parent} XTABLES_LIBDIR={extensions}"
    command = tools / "usr/sbin/iptables"
    for kind in ("nft", "legacy"):
        command.write_text(f'#!/bin/sh\n{libraries} exec {command}-{kind} "$@"\n')
        command.chmod(0o755)
        trial = ["unshare", "--net", command, "-t", "nat", "-N", "TRIAL"]
        if subprocess.run(trial, capture_output=True).returncode == 0:
            return
    raise NoEngine("this kernel has no NAT table, which Docker's name service needs")


@contextmanager
def _running(folder, environment):
    print("starting the engine in its own namespaces", flush=True)
    (folder / "daemon.json").write_text(f'{{"deprecated-key-path": "{folder}/key.json"}}')
    daemon = [
        *("dockerd", "--host", environment["DOCKER_HOST"], "--iptables=false", "--ip-masq=false"),
        *("--data-root", folder / "data", "--exec-root", folder / "exec"),
        *("--pidfile", folder / "docker.pid", "--config-file", folder / "daemon.json"),
    ]
    prepare = 'ip link set lo up && mount -t tmpfs tmpfs /run && exec "$@"'
    apart = ["unshare", "--net", "--mount", "--pid", "--mount-proc", "--kill-child"]
    log = folder / "docker.log"
    with log.open("w") as output:
        engine = subprocess.Popen(
            [*apart, "sh", "-c", prepare, "sh", "tini", "--", *daemon],
            env=environment,
            stdout=output,
            stderr=output,
        )
    try:
        give_up = time.monotonic() + START_SECONDS
        while subprocess.run(["docker", "info"], env=environment, capture_output=True).returncode:
            if engine.poll() is not None or time.monotonic() > give_up:
                raise NoEngine(f"the private engine did not start:\n{log.read_text()[-2000:]}")
            time.sleep(0.5)
        yield
    finally:
        engine.kill()  # the kernel then ends every process in the namespace
        engine.wait()


def _install_plugin(folder):
    """Installs today's `docker compose` from conda-forge, if micromamba is there to do it."""
    if not shutil.which("micromamba"):
        return False
    print("installing Compose from conda-forge", flush=True)
    prefix, plugins = folder / "conda", folder / "config/cli-plugins"
    try:
        _run("micromamba", "create", "-qyp", prefix, "-c", "conda-forge", "docker-compose")
    except NoEngine as error:
        print(error, flush=True)
        return False
    plugins.mkdir(parents=True)
    # Compose refuses conda-forge's buildx, which names no version, and builds without one.
    (plugins / "docker-compose").symlink_to(prefix / "bin/docker-compose")
    return True


def _install_compose_1(venv):
    print("installing Compose 1 with pip", flush=True)
    _run(venv / "bin/pip", "install", "-q", *COMPOSE_NEEDS.split())
    _run(venv / "bin/pip", "install", "-q", "--no-deps", COMPOSE)


def _import_base_image(folder, mirror, environment):
    """Gives the engine a Debian with Python and cordp's dependencies, under the base's name."""
    print("making a stand-in for the base image", flush=True)
    system = folder / "system"
    include = "--include=python3,python3-venv,python-is-python3"
    bootstrap = ["debootstrap", "--variant=minbase", include, _codename(), system, mirror]
    _run("unshare", "--mount", *bootstrap, env=environment)
    version = _run("chroot", system, "python3", "-c", "import sys; print(sys.version.split()[0])")
    download = ["download", "-q", "--only-binary=:all:", "--python-version", version.strip()]
    wanted = [f"{ROOT}[metrics]", "hatchling"]
    _run(folder / "compose/bin/pip", *download, "--dest", system / "wheels", *wanted)
    _run("tar", "--create", "--file", folder / "system.tar", "--directory", system, ".")
    settings = "ENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels PATH=/usr/sbin:/usr/bin:/sbin:/bin"
    base = re.search(r"^FROM (\S+)", (ROOT / "Dockerfile").read_text(), re.M)[1]
    _run("docker", "import", "--change", settings, folder / "system.tar", base, env=environment)
    (folder / "system.tar").unlink()


def _codename():
    return platform.freedesktop_os_release()["VERSION_CODENAME"]


def _run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    if done.returncode:
        words = " ".join(map(str, command))
        raise NoEngine(f"`{words}` failed:\n{(done.stdout + done.stderr)[-2000:]}")
    return done.stdout
