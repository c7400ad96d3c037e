"""Real processes under SIGKILL and cut connections. CHAOS_ROUNDS=200 gives the long form.

The seed fixes the choice of faults; where they land also depends on the scheduler.
"""

import asyncio
import itertools
import json
import os
import random
import subprocess
import sys
from collections import Counter, defaultdict
from contextlib import suppress

import numpy as np
import pytest

import cordp
from cordp_common.planning import planner
from support import ROOT, free_address, mean_of

pytestmark = pytest.mark.slow

ROUNDS = int(os.environ.get("CHAOS_ROUNDS", "20"))
SEED = os.environ.get("CHAOS_SEED", "0")
PATIENCE = 240 + 10 * ROUNDS
NAMES = ["a", "b", "c", "d"]
SETTINGS = {"clients": 4, "min_responders": 3, "dim": 16, "epsilon": 4, "rounds": ROUNDS}


class Proxy:
    """Forwards TCP to the server, and sometimes cuts a connection in the middle of its data."""

    def __init__(self, address):
        self.port, self.chance, self.cuts = int(address.split(":")[1]), random.Random(SEED), 0

    async def handle(self, reader, writer):
        with suppress(OSError, asyncio.CancelledError):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.port)
            await asyncio.gather(self.pump(reader, far_writer), self.pump(far_reader, writer))
        writer.transport.abort()

    async def pump(self, reader, writer):
        try:
            while data := await reader.read(65536):
                if self.chance.random() < 0.01:
                    self.cuts += 1
                    writer.write(data[: self.chance.randrange(len(data))])
                    return
                writer.write(data)
        finally:
            writer.transport.abort()


class Actor:
    """A command that is started again whenever it dies."""

    def __init__(self, directory, name, arguments):
        self.directory, self.name, self.starts = directory, name, 0
        self.arguments = [*arguments, f"--state={directory / name}"]
        self.start()

    def start(self):
        self.starts += 1
        script = [
            sys.executable,
            ROOT / "tests/end_to_end/chaos_actor.py",
            self.directory / "journal",
        ]
        with open(self.directory / f"{self.name}.log", "ab") as log:
            command = [*script, f"{SEED}/{self.name}/{self.starts}", *self.arguments]
            self.process = subprocess.Popen(command, stdout=log, stderr=log)


async def run_chaos(directory, cohort, settings):
    address, chance = free_address(), random.Random(SEED)
    proxy = Proxy(address)
    front = await asyncio.start_server(proxy.handle, "127.0.0.1", 0)
    np.save(directory / "x", np.full(16, 0.25))
    serve = ["serve", f"--listen={address}", f"--output={directory}/out", f"--cohort={cohort}"]
    serve += ["--deadline=2", "--estimator=unbiased", "--json"]
    serve += ["--grace=0.3"] if "expected_dropout_rate" in settings else []
    serve += [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]
    client = ["client", f"--server=127.0.0.1:{front.sockets[0].getsockname()[1]}"]
    server = Actor(directory, "server", serve)
    actors = [
        Actor(directory, n, [*client, f"--id={n}", f"--input={directory}/x.npy"]) for n in NAMES
    ]
    victims, next_kill, kills = itertools.cycle([server, *actors]), 2, 0
    try:
        async with asyncio.timeout(PATIENCE):
            while server.process.poll() != 0:
                if f"round {ROUNDS} has no result" in (directory / "server.log").read_text():
                    break
                if any((directory / f"out/round-{next_kill + k:04}.npy").exists() for k in (0, 1)):
                    next(victims).process.kill()
                    next_kill, kills = next_kill + chance.randint(2, 6), kills + 1
                for actor in (server, *actors):
                    if actor.process.poll():
                        actor.start()
                await asyncio.sleep(chance.uniform(0, 0.02))
    finally:
        front.close()
        for actor in (server, *actors):
            actor.process.kill()
            actor.process.wait()
    return {"kills": kills, "cuts": proxy.cuts, "server starts": server.starts}


def counted_uploads(plan, estimate, responders, candidates):
    """The clients whose uploads, each taken once, average to the estimate."""
    for names in itertools.combinations(candidates, responders):
        if np.allclose(mean_of(plan, [candidates[name] for name in names]), estimate, atol=1e-9):
            return set(names)
    raise AssertionError("the result is not the mean of any uploads that were sent")


@pytest.mark.timeout(PATIENCE + 60)
@pytest.mark.parametrize(("cohort", "rate"), [("fixed", None), ("live", None), ("live", 0.05)])
async def test_no_upload_is_lost_doubled_or_remade(tmp_path, cohort, rate):
    """With a rate, a quorum holds the rounds back, and the grace ends those of killed clients."""
    settings = SETTINGS | ({"expected_dropout_rate": rate} if rate else {})
    faults = await run_chaos(tmp_path, cohort, settings)
    events = [json.loads(line) for line in (tmp_path / "journal").read_text().splitlines()]
    sent, acknowledged, told = defaultdict(dict), defaultdict(set), defaultdict(set)
    for event in events:
        if event["event"] == "sending":
            payload = bytes.fromhex(event["payload"])
            assert sent[event["round"]].setdefault(event["client"], payload) == payload
        elif event["event"] == "acknowledged":
            acknowledged[event["round"]].add(event["client"])
        elif event["event"] == "told":
            told[event["round"]].add(tuple(event["estimate"]))
    logs = {path.stem: path.read_text() for path in tmp_path.glob("*.log")}
    assert not [name for name, log in logs.items() if "Traceback" in log or "damaged" in log]
    lines = [json.loads(line) for line in logs["server"].splitlines() if line.startswith("{")]
    results = {line["round"]: line for line in lines}
    assert all(line == results[line["round"]] for line in lines)
    assert acknowledged.keys() <= results.keys()
    base = cordp.plan(**settings)
    for number, line in results.items():
        size = line["clients"]
        assert size >= 3 or not rate
        plan = planner.replan(base, size, planner.cohort_threshold(base, size))
        estimate = np.load(tmp_path / f"out/round-{number:04}.npy")
        assert told[number] <= {tuple(estimate)}
        assert acknowledged[number] <= counted_uploads(
            plan, estimate, line["responders"], sent[number]
        )
    assert len(results) >= 0.8 * ROUNDS
    assert faults["kills"]
    assert faults["cuts"]
    print(faults, Counter(event["event"] for event in events), len(results), "results")
