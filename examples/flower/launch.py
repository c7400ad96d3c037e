"""Runs the app once on this machine, then stops every process that it started.

    python launch.py simulate --nodes 100    # Flower's Ray simulation engine
    python launch.py deploy --nodes 4        # a SuperLink and SuperNode processes

Flower and Ray get a temporary home, loopback addresses, and none of their calls to the outside.
"""

import argparse
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

HOST = "127.0.0.1"
OFFLINE = {
    "FLWR_TELEMETRY_ENABLED": "0",
    "FLWR_DISABLE_UPDATE_CHECK": "1",
    "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
    "RAY_USAGE_STATS_ENABLED": "0",
    # Despite its name this acts on Linux too: Ray takes loopback as the machine's address.
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_ADDRESS": "local",
    "NO_PROXY": HOST,
    "no_proxy": HOST,
}


def environment(home: Path, port: int) -> dict[str, str]:
    """Prepares `home`, and returns the variables that make Flower and Ray use it."""
    # Without this file Ray asks the clouds' metadata services where it is, usage stats or not.
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    (home / "config.toml").write_text(
        f'[superlink]\ndefault = "here"\n\n'
        f'[superlink.here]\naddress = "{HOST}:{port}"\ninsecure = true\n'
    )
    places = dict.fromkeys(("HOME", "FLWR_HOME", "RAY_TMPDIR"), str(home))
    path = os.pathsep.join((str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)))
    return {**os.environ, **OFFLINE, **places, "PATH": path, "PYTHONUNBUFFERED": "1"}


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in held]


@contextmanager
def service(command: list[str], port: int, env: dict[str, str]) -> Iterator[None]:
    """A Flower process that listens on `port`. It and its children end with the block."""
    log = Path(env["HOME"]) / f"{port}.log"
    command = [*command, "--insecure", "--host", HOST, "--port", str(port)]
    with log.open("w") as output:
        process = subprocess.Popen(
            command, env=env, stdout=output, stderr=output, start_new_session=True
        )
    try:
        while not listening(port):
            if process.poll() is not None:
                sys.exit(f"{command[0]} did not start:\n{log.read_text()}")
            time.sleep(0.2)
        yield
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def supernode(index: int, link_port: int, options: argparse.Namespace) -> list[str]:
    config = f"partition-id={index} num-partitions={options.nodes} {options.node_config}"
    return ["flower-supernode", "--superlink", f"{HOST}:{link_port}", "--node-config", config]


def launch(options: argparse.Namespace, stack: ExitStack) -> int:
    home = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
    port, *node_ports = free_ports(1 + (options.nodes if options.engine == "deploy" else 0))
    env = environment(home, port)
    if options.allow_adjacency:
        env["DIGITS_ALLOW_ADJACENCY"] = options.allow_adjacency
    link = ["flower-superlink"]
    run = ["flwr", "run", str(Path(__file__).parent), "--stream"]
    run += ["--run-config", f"nodes={options.nodes} {options.run_config}"]
    if options.engine == "simulate":
        link += ["--simulation"]
        run += [
            "--federation-config",
            f"num-supernodes={options.nodes} client-resources-num-cpus=1",
        ]
    stack.enter_context(service(link, port, env))
    for index, node_port in enumerate(node_ports):
        stack.enter_context(service(supernode(index, port, options), node_port, env))
    return subprocess.run(run, env=env, check=False).returncode


def main() -> int:
    parser = argparse.ArgumentParser(description="Run the digits app on this machine.")
    parser.add_argument("engine", choices=("simulate", "deploy"))
    parser.add_argument("--nodes", type=int, required=True)
    parser.add_argument("--run-config", default="", help="as for `flwr run`")
    parser.add_argument("--node-config", default="", help="as for `flower-supernode`")
    parser.add_argument("--allow-adjacency", choices=["zero-out"], help="the nodes' opt-in")
    options = parser.parse_args()
    if options.nodes < 2:
        parser.error("--nodes must be at least 2")
    if options.node_config and options.engine == "simulate":
        parser.error("simulated nodes take no --node-config")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # so that the services are stopped
    with ExitStack() as stack:
        return launch(options, stack)


if __name__ == "__main__":
    sys.exit(main())
