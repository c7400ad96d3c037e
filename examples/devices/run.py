"""Runs a page that reports privately, with nginx, a server and three trustees, on this machine.

It needs Node 20 or later, and nginx. Ctrl-C stops it, and deletes everything but the results.
"""

import argparse
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

HERE = Path(__file__).resolve().parent
CLIENT = HERE.parents[1] / "client/js"
CORDP = [sys.executable, "-m", "cordp"]
TRUSTEES = ("alpha", "beta", "gamma")
NGINX = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")

# In place of /etc/nginx/nginx.conf, so that nginx writes only in its own directory, without root.
NGINX_MAIN = """
pid nginx.pid;
events {}
http {
    types { text/html html; text/javascript js; }
    access_log off;
    include site.conf;
}
"""
NGINX_BUFFERS = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")

Command = Sequence[str | Path]


def output_of(work: Path, command: Command) -> str:
    done = subprocess.run(command, cwd=work, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"`{' '.join(map(str, command))}` failed:\n{done.stderr}")
    return done.stdout


def check_tools(work: Path) -> None:
    if NGINX is None:
        sys.exit("Install nginx first: `apt install nginx`, or `brew install nginx`.")
    has_node = shutil.which("node") and shutil.which("npm")
    if (
        not has_node
        or float(output_of(work, ["node", "-p", "parseInt(process.versions.node)"])) < 20
    ):
        sys.exit("Install Node 20 or later first, with npm: https://nodejs.org/en/download")


def build(work: Path, study: str) -> None:
    """Makes the trustees' keys, and then the page, which has their public halves, in `site`."""
    keygens = [[*CORDP, "keygen", f"--id={name}", f"--output={name}.pem"] for name in TRUSTEES]
    (work / "trustees.txt").write_text("".join(output_of(work, each) for each in keygens))
    (work / "study.toml").write_text(study, encoding="utf-8")
    for name in ("page.js", "crowd.mjs"):
        shutil.copy(HERE / name, work)

    (work / "package.json").write_text("{}")
    install = ["npm", "install", "--install-links", "--prefer-offline", "--no-audit"]
    output_of(work, [*install, CLIENT, "esbuild@0.28"])
    bundle = ["npx", "esbuild", "page.js", "--bundle", "--minify", "--format=esm"]
    output_of(work, [*bundle, "--loader:.toml=text", "--outdir=site"])
    shutil.copy(HERE / "index.html", work / "site")


def nginx_command(work: Path, page: str, door: str, main: str = NGINX_MAIN) -> Command:
    """Writes the files with which nginx serves `site` at `page`, and passes uploads to `door`."""
    site = (HERE / "nginx.conf").read_text(encoding="utf-8")
    site = site.replace("127.0.0.1:8080", page).replace("127.0.0.1:8443", door)
    buffers = "".join(f"{kind}_temp_path {kind};\n" for kind in NGINX_BUFFERS)
    (work / "site.conf").write_text(buffers + site.replace("/var/www/devices", "site"))
    (work / "main.conf").write_text(main)
    # Started by root, nginx would read as another user, who cannot enter this directory.
    as_owner = "user root;" if os.geteuid() == 0 else ""
    return [str(NGINX), "-p", work, "-c", "main.conf", "-g", f"daemon off; {as_owner}"]


def serve_arguments(listen: str, door: str, results: Path) -> Command:
    files = ["--study=study.toml", "--trustees=trustees.txt", "--state=server"]
    return ["serve", *files, f"--listen={listen}", f"--http={door}", f"--output={results}"]


def trustee_arguments(server: str, name: str) -> Command:
    own = [f"--id={name}", f"--identity={name}.pem", f"--state={name}"]
    return ["trustee", f"--server={server}", "--trustees=trustees.txt", *own]


def free_addresses(count: int) -> list[str]:
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{probe.getsockname()[1]}" for probe in probes]


def takes_uploads(url: str) -> bool:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with suppress(OSError), opener.open(f"{url}v1/terms", timeout=30) as reply:
        return bool(json.load(reply)["panels"])
    return False


@contextmanager
def running(work: Path, name: str, command: Command) -> Iterator[subprocess.Popen[bytes]]:
    """A process that writes to NAME.log, and has ended once the block has."""
    with (work / f"{name}.log").open("ab") as log:
        process = subprocess.Popen(command, cwd=work, stdout=log, stderr=log)
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


def run(work: Path, devices: int, seconds: int, rounds: int) -> None:
    check_tools(work)
    print("Building the page, and starting nginx, the server and three trustees.", flush=True)
    build(work, (HERE / "study.toml").read_text(encoding="utf-8"))
    page, door, listen = free_addresses(3)
    url, results = f"http://{page}/cordp/", Path.cwd() / time.strftime("results/devices-%F-%H%M%S")
    sizes = [f"--clients={devices + 100}", f"--min-responders={max(1, devices // 2)}"]
    periods = [f"--rounds={rounds}", f"--every={seconds}s", "--late=3s"]
    processes = {}

    def wait_a_moment() -> None:
        time.sleep(0.3)
        for name, process in processes.items():
            if process.poll():
                sys.exit(f"{name} failed:\n{(work / f'{name}.log').read_text()[-2000:]}")

    with ExitStack() as stack:

        def start(name: str, command: Command) -> None:
            processes[name] = stack.enter_context(running(work, name, command))

        start("nginx", nginx_command(work, page, door))
        start("server", [*CORDP, *serve_arguments(listen, door, results), *sizes, *periods])
        for name in TRUSTEES:
            start(name, [*CORDP, *trustee_arguments(listen, name)])
        while not takes_uploads(url):
            wait_a_moment()
        if devices:
            start("crowd", ["node", "crowd.mjs", url, str(devices), str(seconds)])
        print(f"The page:   http://{page}/")
        print(f"The report: {(results / 'report.html').as_uri()}")
        print(f"It grows after each of {rounds} periods of {seconds} s. Ctrl-C stops.", flush=True)
        while processes["server"].poll() != 0:
            wait_a_moment()
    print("The last period has closed.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=300, help="made-up ones; default 300")
    parser.add_argument("--seconds", type=int, default=20, help="of each period; default 20")
    parser.add_argument("--rounds", type=int, default=15, help="how many periods; default 15")
    options = parser.parse_args()
    if options.devices < 0 or options.seconds < 1 or options.rounds < 1:
        parser.error("--devices must be 0 or more, and --seconds and --rounds 1 or more")
    if sys.platform == "win32":
        sys.exit("This example runs on Linux and macOS. On Windows, use WSL.")
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    with suppress(KeyboardInterrupt), tempfile.TemporaryDirectory(prefix="cordp-devices-") as work:
        run(Path(work), **vars(options))


if __name__ == "__main__":
    main()
