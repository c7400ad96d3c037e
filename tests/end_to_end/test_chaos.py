"""Real processes under SIGKILL and cut connections. CHAOS_ROUNDS=200 gives the long form.

The seed fixes the choice of faults; where they land also depends on the scheduler.
"""

import asyncio
import itertools
import json
import os
import random
import re
import subprocess
import sys
from collections import Counter, defaultdict
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pytest
from client_support import write_identities
from scipy import stats

import cordp
from cordp_common.planning import planner
from support import ROOT, free_address, mean_of

pytestmark = pytest.mark.slow

ROUNDS = int(os.environ.get("CHAOS_ROUNDS", "20"))
SEED = os.environ.get("CHAOS_SEED", "0")
PATIENCE = 240 + 10 * ROUNDS
NAMES = ["a", "b", "c", "d"]
SETTINGS = {"clients": 4, "min_responders": 3, "dim": 16, "epsilon": 4, "rounds": ROUNDS}
TRUSTEES = ["alpha", "beta", "gamma"]
STUDY = """
version = 3
epsilon = 2
[columns]
x = { range = [0, 10] }
y = { range = [0, 50], weight = 0 }
[[regression]]
family = "linear"
outcome = "y"
predictors = ["x"]
"""


class Loss(NamedTuple):
    """A party that is killed for good, and the flag with which the server is then restarted."""

    party: str
    after_round: int
    flag: str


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

    def stop(self):
        self.process.kill()
        self.process.wait()


async def run_chaos(directory, serve, parties, last_round, loss=None):
    """Runs a server and the parties, by id, until the session ends. Returns the faults' counts."""
    address, chance = free_address(), random.Random(SEED)
    proxy = Proxy(address)
    front = await asyncio.start_server(proxy.handle, "127.0.0.1", 0)
    dial = f"--server=127.0.0.1:{front.sockets[0].getsockname()[1]}"
    own = [f"--listen={address}", f"--output={directory}/out", "--json"]
    server = Actor(directory, "server", ["serve", *own, *serve])
    actors = [server, *(Actor(directory, n, [*it, dial, f"--id={n}"]) for n, it in parties.items())]
    next_kill, kills = 2, 0
    try:
        async with asyncio.timeout(PATIENCE):
            while server.process.poll() != 0:
                log = (directory / "server.log").read_text()
                if not loss and f"round {last_round} has no result" in log:
                    break
                closed = max(map(int, re.findall(r"round closed round=(\d+)", log)), default=0)
                if loss and loss.party in parties and closed >= loss.after_round:
                    actors.remove(gone := next(it for it in actors if it.name == loss.party))
                    gone.stop()
                    parties = parties.keys() - {loss.party}
                    server.arguments.append(loss.flag)
                    server.stop()
                if next_kill <= closed < last_round:
                    actors[kills % len(actors)].process.kill()
                    next_kill, kills = next_kill + chance.randint(2, 6), kills + 1
                for actor in actors:
                    if actor.process.poll():
                        actor.start()
                await asyncio.sleep(chance.uniform(0, 0.02))
    finally:
        front.close()
        for actor in actors:
            actor.stop()
    return {"kills": kills, "cuts": proxy.cuts, "server starts": server.starts}


def flags_of(settings):
    return [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]


def vector_clients(directory, *flags):
    np.save(directory / "x", np.full(16, 0.25))
    return {name: ["client", f"--input={directory}/x.npy", *flags] for name in NAMES}


class Trace:
    """What a run left behind. It fails if a party sent two things for one round, or crashed."""

    def __init__(self, directory):
        self.events = [json.loads(it) for it in (directory / "journal").read_text().splitlines()]
        self.sent, self.acknowledged, self.told = (
            defaultdict(dict),
            defaultdict(set),
            defaultdict(set),
        )
        for event in self.events:
            if event["event"] == "sending":
                payload = bytes.fromhex(event["payload"])
                assert self.sent[event["round"]].setdefault(event["client"], payload) == payload
            elif event["event"] == "acknowledged":
                self.acknowledged[event["round"]].add(event["client"])
            elif event["event"] == "told":
                self.told[event["round"]].add(tuple(event["estimate"]))
        self.logs = {path.stem: path.read_text() for path in directory.glob("*.log")}
        assert not [n for n, log in self.logs.items() if "Traceback" in log or "damaged" in log]

    def results(self, party="server"):
        """By round. One that was printed again after a restart is the same."""
        lines = [json.loads(it) for it in self.logs[party].splitlines() if it.startswith("{")]
        results = {line["round"]: line for line in lines}
        assert all(line == results[line["round"]] for line in lines)
        return results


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
    serve = [f"--cohort={cohort}", "--deadline=2", "--estimator=unbiased", *flags_of(settings)]
    serve += ["--grace=0.3"] if rate else []
    faults = await run_chaos(tmp_path, serve, vector_clients(tmp_path), ROUNDS)
    trace = Trace(tmp_path)
    results, sent, acknowledged, told = trace.results(), trace.sent, trace.acknowledged, trace.told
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
    print(faults, Counter(event["event"] for event in trace.events), len(results), "results")


@pytest.mark.timeout(PATIENCE + 60)
async def test_a_trustee_that_is_killed_for_good_costs_at_most_one_round(tmp_path):
    """Without gamma no trustee can be spared, so the server waits for one that only restarts."""
    rounds = ROUNDS // 2
    settings = SETTINGS | {"min_responders": 4, "rounds": rounds}
    file = f"--trustees={write_identities(tmp_path, TRUSTEES, 'trustees.txt')}"
    parties = {name: ["trustee", file, f"--identity={tmp_path}/{name}.pem"] for name in TRUSTEES}
    parties |= vector_clients(tmp_path, file)
    serve = [file, "--estimator=unbiased", *flags_of(settings)]
    await run_chaos(tmp_path, serve, parties, rounds, Loss("gamma", 2, "--trustee-deadline=2"))
    trace, whole = Trace(tmp_path), cordp.plan(trustees=3, **settings)
    results = trace.results()
    sizes = [len(results[number]["panel"]) for number in sorted(results)]
    assert len(results) == rounds - 1
    assert (sizes[0], sizes[-1], sizes) == (3, 2, sorted(sizes, reverse=True))
    squares = 0.0
    for number, line in results.items():
        plan, sent = whole.for_panel(len(line["panel"])), trace.sent[number]
        answers = sum(np.frombuffer(sent[name], "<i8") for name in line["panel"])
        mean = mean_of(plan, [sent[name] for name in NAMES]) + answers * plan.step / len(NAMES)
        estimate = np.load(tmp_path / f"out/round-{number:04}.npy")
        assert estimate == pytest.approx(mean, abs=1e-9)
        assert trace.told[number] <= {tuple(estimate)}
        squares += plan.dim * np.sum((estimate - 0.25) ** 2) / line["predicted_mse"]
    assert squares < stats.chi2.isf(1e-9, whole.dim * len(results))  # the streams did cancel


@pytest.mark.timeout(PATIENCE + 60)
async def test_a_study_ends_without_a_site_that_is_killed_for_good(tmp_path):
    """A site that is slow to restart may be lost too, and the figures are for those named."""
    (tmp_path / "study.toml").write_text(STUDY)
    study, rng = f"--study={tmp_path}/study.toml", np.random.default_rng(0)
    tables, parties = {}, {}
    for shift, name in enumerate("abc"):
        x = rng.uniform(0, 4, 3000) + 2 * shift
        tables[name] = np.column_stack([x, rng.normal(10 + (1 + shift) * x, 2)])
        np.savetxt(tmp_path / f"{name}.csv", tables[name], delimiter=",", header="x,y", comments="")
        parties[name] = ["client", study, f"--input={tmp_path}/{name}.csv", "--json"]
    file = f"--trustees={write_identities(tmp_path, TRUSTEES[:2], 'trustees.txt')}"
    parties = {name: [*arguments, file] for name, arguments in parties.items()}
    parties |= {
        name: ["trustee", file, f"--identity={tmp_path}/{name}.pem"] for name in TRUSTEES[:2]
    }
    serve = [study, file, "--clients=3", "--min-responders=3"]
    await run_chaos(tmp_path, serve, parties, 10, Loss("c", 1, "--stage-deadline=15"))
    trace = Trace(tmp_path)
    (served,) = trace.results().values()
    assert "c" in served["lost_sites"]
    for name in "ab":
        for own in trace.results(name).values():
            assert (own["sites"], own["statistics"]) == (served["sites"], served["statistics"])
    x, y = np.concatenate([tables[name] for name in served["sites"]]).T
    true = {("count", None): len(x), ("coefficient", "x"): np.polyfit(x, y, 1)[0]}
    found = {(r["statistic"], r["level"]): r for r in served["statistics"]}
    for key, value in true.items():
        assert abs(found[key]["value"] - value) < 7 * found[key]["standard_error"]
