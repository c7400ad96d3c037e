"""`make compose-test`: builds the image, and checks what the Compose files do on a real engine.

It uses the Docker at hand, or else sets up a private one. With neither, it exits with status 77.
"""

import json
import math
import os
import re
import secrets
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager

from engine import ROOT, NoEngine, private_engine

NO_ENGINE = 77
UP_SECONDS = 600
TRUSTEE_CLIENTS_VECTOR = (0.5, -0.5, 0.5, -0.25)


class Failure(Exception):
    pass


class Docker:
    """An engine and the Compose that drives it."""

    def __init__(self, environment):
        self.environment = {k: v for k, v in environment.items() if k != "CLIENTS"}
        self.project = f"cordp-test-{secrets.token_hex(4)}"
        self.compose = next(
            (
                command
                for command in (["docker", "compose"], ["docker-compose"])
                if self._works("docker", "info") and self._works(*command, "version")
            ),
            None,
        )

    def _works(self, *command):
        if not shutil.which(command[0], path=self.environment.get("PATH")):
            return False
        return not subprocess.run(command, env=self.environment, capture_output=True).returncode

    def run(self, *command, timeout=None, **settings):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "encoding": "utf-8"}
        try:
            done = subprocess.run(
                command, env=self.environment | settings, cwd=ROOT, timeout=timeout, **options
            )
        except subprocess.TimeoutExpired as error:
            said = (error.output or b"").decode(errors="replace")
            raise Failure(f"`{' '.join(command)}` did not end:\n{said[-6000:]}") from None
        expect(done.returncode == 0, f"`{' '.join(command)}` failed", done.stdout[-6000:])
        return done.stdout

    def up(self, file, clients=None):
        """Runs a file to its end. Returns each service's containers' output, if all exited 0."""
        compose = [*self.compose, "--project-name", self.project, "--file", file]
        settings = {} if clients is None else {"CLIENTS": str(clients)}
        outputs = {}
        try:
            self.run(*compose, "build", **settings)
            self.run(*compose, "up", "--no-color", timeout=UP_SECONDS, **settings)
            wanted = '{{index .Config.Labels "com.docker.compose.service"}} {{.State.ExitCode}}'
            label = f"label=com.docker.compose.project={self.project}"
            for container in self.run("docker", "ps", "-aq", "--filter", label).split():
                service, status = self.run("docker", "inspect", "-f", wanted, container).split()
                said = self.run("docker", "logs", container)
                expect(status == "0", f"{service} exited with status {status}", said)
                expect("Traceback" not in said, f"{service} printed a traceback", said)
                outputs.setdefault(service, []).append(said)
        finally:
            self.run(*compose, "down", "--volumes", "--remove-orphans", **settings)
        return outputs

    @contextmanager
    def standing(self, file):
        """For a file whose services do not end: yields a function that runs a Compose command."""
        compose = [*self.compose, "--project-name", self.project, "--file", file]
        try:
            self.run(*compose, "build")
            yield lambda *words: self.run(*compose, *words, timeout=UP_SECONDS)
        finally:
            self.run(*compose, "down", "--volumes", "--remove-orphans")

    def remove_images(self):
        """One by one: `down --rmi` removes them at once, and fails if two share their layers."""
        mine = ["--filter", f"reference={self.project}*", "--format", "{{.Repository}}"]
        for image in self.run("docker", "images", *mine).split():
            self.run("docker", "rmi", image)


def expect(holds, fault, output):
    if not holds:
        raise Failure(f"{fault}:\n{output}")


def results(output):
    """Each round's responders, clients, predicted error and mean, as a party printed them."""
    pattern = r"^round \d+: (\d+) of (\d+) clients responded.*MSE (\S+)\n.*?\[(.*)\]"
    return [
        (
            int(responders),
            int(clients),
            float(mse),
            [float(x) for x in re.split("[, ]+", mean.strip())],
        )
        for responders, clients, mse, mean in re.findall(pattern, output, re.M)
    ]


def is_near(mean, truth, mse, spread=0.0):
    """With four values, noise is three times its expected length once in three million runs."""
    return len(mean) == 4 and 0 < math.dist(mean, truth) < spread + 3 * math.sqrt(mse)


def check_pairs(outputs, clients):
    (server,), seen = outputs["server"], outputs["client"]
    expect(len(seen) == clients, f"{len(seen)} clients ran", server)
    published = results(server)
    counts = [(clients, clients), (clients - 2, clients - 1)]
    expect([result[:2] for result in published] == counts, f"expected {counts}", server)
    for *_, mse, mean in published:  # the made-up vectors lie in the unit ball
        expect(is_near(mean, [0] * 4, mse, spread=1), "a mean is beyond its noise", server)
    for words in ("leaves before the roll call", "vanishes after the roll call"):
        expect(sum(words in said for said in seen) == 1, f"one client {words}", "".join(seen))
    for said in seen:
        rounds = 1 if "the roll call" in said else 2
        expect(results(said) == published[:rounds], "a client got another result", said + server)


def check_trustees(outputs, clients):
    (server,), seen = outputs["server"], outputs["client"]
    expect(len(seen) == clients, f"{len(seen)} clients ran", server)
    expect({"alpha", "beta", "gamma"} <= set(outputs), "a trustee did not run", server)
    expect("gone for good" in outputs["gamma"][0], "gamma was not lost", outputs["gamma"][0])
    panels = re.findall(r"^round (\d+): .* responded(?: \(with (\d) of the 3)?", server, re.M)
    expect(panels == [("1", ""), ("3", "2")], "expected round 1, and 3 with two trustees", server)
    whole, smaller = results(server)
    for responders, _, mse, mean in (whole, smaller):
        expect(responders == clients, f"expected {clients} uploads", server)
        expect(is_near(mean, TRUSTEE_CLIENTS_VECTOR, mse), "a mean is beyond its noise", server)
    expect(1.2 < smaller[2] / whole[2] < 1.4, "two trustees give another error", server)
    expect(not any(map(results, seen)), "a client stayed for the result", "".join(seen))


def check_network(compose):
    def analyst(*words):
        said = compose("run", "--rm", "-T", "--no-deps", "analyst", *words, "--json")
        return json.loads(re.search(r"^\{.*\}", said, re.M)[0]), said

    first = compose("run", "--rm", "-T", "analyst")
    expect("3 of 3 sites" in first, "the first study lacks a site", first)
    compose("restart", "hub", "north", "east", "south")
    result, said = analyst("ask", "/trust/study.toml", "--again", "--wait", "120")
    expect(result["sites"] == ["east", "north", "south"], "the second study lacks a site", said)
    found = {r["statistic"]: r["value"] for r in result["statistics"] if r["column"] == "age"}
    expect(abs(found["count"] - 6000) < 300, "the count is beyond its noise", said)
    expect(abs(found["mean"] - 60) < 2, "the mean age is beyond its noise", said)
    status, said = analyst("status")
    studies = [study["status"] for study in status["studies"]]
    expect(studies == ["finished"] * 2, "the hub did not keep both studies", said)
    # Two studies at ε = 1 and δ = 1e-6 cost 1.28 at δ = 1e-5, and one costs 0.87.
    spent = [site["epsilon_spent"] for site in status["sites"]]
    expect(all(1.2 < each < 1.4 for each in spent), "a ledger did not keep both studies", said)
    logs = compose("logs", "--no-color")
    expect("Traceback" not in logs, "a service printed a traceback", logs)


def check_all(docker):
    print(docker.run(*docker.compose, "version").splitlines()[0])
    print(docker.run("docker", "version", "--format", "Docker Engine {{.Server.Version}}").strip())
    check_pairs(docker.up("docker-compose.yml"), 10)
    print("ok: docker-compose.yml with 10 clients", flush=True)
    check_pairs(docker.up("docker-compose.yml", 5), 5)
    print("ok: docker-compose.yml with 5 clients", flush=True)
    check_trustees(docker.up("docker-compose.trustees.yml"), 10)
    print("ok: docker-compose.trustees.yml with 10 clients", flush=True)
    with docker.standing("docker-compose.network.yml") as compose:
        check_network(compose)
    print("ok: docker-compose.network.yml with two studies and a restart", flush=True)


def main():
    with ExitStack() as stack:
        try:
            if not (docker := Docker(os.environ)).compose:
                docker = Docker(stack.enter_context(private_engine()))
            if not docker.compose:
                raise NoEngine("Compose does not start")
            try:
                check_all(docker)
            finally:
                docker.remove_images()
        except NoEngine as error:
            print(f"COMPOSE WAS NOT TESTED: there is no Docker with Compose, and {error}")
            return NO_ENGINE
        except Failure as error:
            print(f"FAILED: {error}")
            return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
