"""A hub in this process, with nodes whose answers a test writes.

They take part with the real client and trustee, and have no ledger and no hold of their own.
"""

import asyncio
import json
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import replace

import numpy as np
from network_support import SITES, document, identity, lines

import cordp
from cordp import kinds
from cordp.network.file import NetworkFile
from cordp.network.hub import serving
from cordp.network.link import Link
from cordp.network.request import Request
from cordp_client.client import NetworkClient
from cordp_client.policy import Limits
from cordp_client.trustee_client import NetworkTrustee
from cordp_common.transport.rpc import hub_pb2
from cordp_common.transport.rpc.hub_pb2 import Verdict
from cordp_server.host import Listener
from support import eventually, free_address

LIMITS = Limits(max_epsilon=1e6, max_delta=1e-3, allow_adjacency="row")


def table(name, rows=300):
    rng = np.random.default_rng(list(name.encode()))
    age, arm = rng.uniform(30, 90, rows), rng.choice(["a", "b"], rows)
    risk = 1 / (1 + np.exp(-(age - 60) / 20))
    return {
        "age": age,
        "sex": rng.choice(["F", "M"], rows),
        "arm": arm,
        "died": (rng.random(rows) < risk).astype(int),
        "days": np.minimum(rng.exponential(np.where(arm == "a", 400, 800)), 1000),
        "admitted": rng.choice(["2014-05-01", "2019-02-03"], rows),
    }


def pooled(column, sites=SITES):
    return np.concatenate([table(name)[column] for name in sites])


def toml(keys):
    """Keys whose tables are at most `columns`, as a file's text."""

    def value(it):
        if isinstance(it, dict):
            return "{" + ", ".join(f"{json.dumps(k)} = {value(v)}" for k, v in it.items()) + "}"
        return f"[{', '.join(map(value, it))}]" if isinstance(it, list) else json.dumps(it)

    return "".join(f"{key} = {value(it)}\n" for key, it in keys.items())


class ScriptedNode:
    def __init__(self, world, name):
        self.world, self.name = world, name
        self.answer, self.reason = Verdict.AGREED, ""
        self.answers = {}
        """By a request's id or its ε, in place of `answer`."""
        self.stops_before = None
        """The stage that it does not upload for, until `go_on` is set."""
        self.go_on = asyncio.Event()
        self.is_trustee = name in world.network.trustees
        self.uploads, self.stopped = 0, False
        self._requests, self._jobs = {}, {}

    async def run(self):
        self.link = Link(self.world.network, self.name, identity(self.name), "node")
        try:
            async with self.link:
                async for agenda in self.link.agendas():
                    await self._take(agenda)
        finally:
            await self._drop(set(self._jobs))

    def report(self):
        agenda = self.link.agenda
        ids = [each for each in [*agenda.waiting, agenda.running.id] if each in self._requests]
        budget = hub_pb2.Budget(epsilon_spent=self.uploads, max_epsilon=1000, delta=1e-5)
        as_site = [Verdict(id=each, answer=self._answer(each), reason=self.reason) for each in ids]
        as_trustee = [Verdict(id=each, answer=Verdict.AGREED) for each in ids]
        self.link.report(
            hub_pb2.Report(turn=agenda.turn, as_site=as_site, as_trustee=as_trustee, budget=budget)
        )

    def _answer(self, request_id):
        epsilon = self._requests[request_id].study.epsilon
        return self.answers.get(request_id, self.answers.get(epsilon, self.answer))

    async def _take(self, agenda):
        running = agenda.running.id
        await self._drop(self._jobs.keys() - {running})
        listed = {*agenda.waiting, running} - {""}
        self._requests = {
            each: self._requests.get(each)
            or Request.verify(self.world.network, await self.link.request(each))
            for each in listed
        }
        if running and running not in self._jobs:
            roles = [self._as_trustee] * self.is_trustee
            roles += [self._as_site] * (self.name in agenda.running.sites)
            request = self._requests[running]
            self._jobs[running] = [asyncio.create_task(role(request)) for role in roles]
        self.report()

    async def _drop(self, ids):
        tasks = [task for each in ids for task in self._jobs.pop(each)]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def _files(self):
        directory = self.world.directory
        return {
            "identity": directory / f"{self.name}.pem",
            "trustees": directory / "trustees.txt",
            "state": directory / self.name,
        }

    async def _as_trustee(self, request):
        endpoint = self.link.endpoint(request.id)
        async with NetworkTrustee(endpoint, self.name, LIMITS, **self._files()) as trustee:
            request.check_terms(trustee.terms)
            await trustee.run()

    async def _as_site(self, request):
        endpoint = self.link.endpoint(request.id)
        async with NetworkClient(endpoint, self.name, LIMITS, **self._files()) as client:
            request.check_terms(client.terms)
            offer = kinds.for_client(client.terms, request.study).offer(table(self.name))
            for stage in range(
                max(1, client.membership.participant.spent), request.study.stages + 1
            ):
                earlier = await client.results_before(stage)
                if stage == self.stops_before:
                    self.stopped = True
                    await self.go_on.wait()
                self.uploads += stage > client.membership.participant.spent
                data = offer.draw_after(earlier) if offer.draw_after else offer.draw()
                with suppress(cordp.RefusedError):
                    await client.contribute(data, round=stage)


class World:
    """A network's files, its hub and its nodes, each of which a test can stop and start."""

    def __init__(self, directory, hub_options, **changes):
        self.directory, self.options = directory, hub_options
        self.keys = document(**{"hub": free_address()} | changes)
        self.path = directory / "network.toml"
        self.path.write_text(toml(self.keys))
        self.network = NetworkFile.load(self.path)
        (directory / "trustees.txt").write_text("\n".join(lines(*self.network.trustees.ids)))
        for name in self.network.keys:
            (directory / f"{name}.pem").write_bytes(identity(name).to_pem())
        self.nodes, self.tasks, self._stack = {}, {}, AsyncExitStack()

    async def start_hub(self, network=None, **listening):
        listener = Listener(address=self.network.hub, **listening)
        host = serving(network or self.network, self.directory / "hub", listener, **self.options)
        self.hub, _ = await self._stack.enter_async_context(host)
        self.schedule = self.hub.schedule

    async def stop_hub(self):
        await self._stack.aclose()

    def launch(self, *names):
        for name in names:
            node = self.nodes.setdefault(name, ScriptedNode(self, name))
            self.tasks[name] = asyncio.create_task(node.run())

    async def start(self, *names):
        self.launch(*names)
        await eventually(lambda: all(self.schedule.nodes[name].turn >= 0 for name in names))

    async def stop(self, *names):
        tasks = [self.tasks.pop(name) for name in names]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def analyst(self, name="ana", **options):
        return cordp.Network(self.path, id=name, identity=self.directory / f"{name}.pem", **options)

    def flags(self, name="ana"):
        return "--network", self.path, "--id", name, "--identity", self.directory / f"{name}.pem"

    def link(self, name="ana", purpose="analyst", **changes):
        return Link(replace(self.network, **changes), name, identity(name), purpose)

    def call(self, method, *arguments, analyst="ana", **keywords):
        """A blocking call of the analyst's, as a task."""
        call = getattr(self.analyst(analyst), method)
        return asyncio.create_task(asyncio.to_thread(call, *arguments, **keywords))

    @property
    def uploads(self):
        return {name: node.uploads for name, node in self.nodes.items()}


@asynccontextmanager
async def world(directory, nodes=SITES, hub=None, listening=None, **changes):
    made = World(directory, hub or {}, **changes)
    try:
        await made.start_hub(**listening or {})
        await made.start(*nodes)
        yield made
    finally:
        await made.stop(*made.tasks)
        await made.stop_hub()


def value(result, column, statistic="mean", level=None, group=None):
    wanted = (column, statistic, level, group or {})
    (found,) = (
        record["value"]
        for record in result.statistics
        if (record["column"], record["statistic"], record["level"], record["group"]) == wanted
    )
    return found
