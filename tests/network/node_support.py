"""Real nodes, with the real hub or with one that says whatever a test likes."""

import asyncio
import csv
from contextlib import asynccontextmanager, closing
from dataclasses import replace

import hub_support
from network_support import SITES, identity, lines

import cordp
from cordp.network.journal import Journal
from cordp.network.node import Node
from cordp.network.table import FileSource
from cordp.network.verdicts import Policy
from cordp_client.endpoint import Endpoint
from cordp_client.policy import Limits
from cordp_common.errors import Reason, RefusedError
from cordp_common.transport.network import Address
from cordp_common.transport.rpc import hub_pb2
from support import eventually, runner_of

LIMITS = Limits(max_epsilon=1e6, max_delta=1e-3)


def write_table(path, columns):
    with open(path, "w", newline="") as file:
        csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])
    return path


def entries(state):
    with closing(Journal(state, read_only=True)) as journal:
        return journal.asked_of_site()


def make_node(network, directory, name, limits=LIMITS, **policy):
    path, source = directory / f"{name}.csv", None
    if name in network.sites:
        source = FileSource(path, seconds_between_looks=0.05)
        if not path.exists():
            write_table(path, hub_support.table(name))
    own = {"source": source, "limits": limits, "policy": Policy(**policy)}
    node = Node(network, name, identity(name), directory / name, **own)
    node._note_overrun = lambda: None  # or a busy machine could halt it
    return node


class RealNodes(hub_support.World):
    async def start(self, *names, **options):
        async def run(node):
            async with node:
                await node.run()

        for name in names:
            self.nodes[name] = make_node(self.network, self.directory, name, **options)
            self.tasks[name] = asyncio.create_task(run(self.nodes[name]))
        for name in names:
            await eventually(lambda n=name: self.tasks[n].done() or self.nodes[n].link.agenda)
            if self.tasks[name].done():
                await self.tasks.pop(name)

    async def settled(self):
        """Waits until every node has closed every request."""
        await eventually(lambda: not any(self.nodes[name]._open for name in self.tasks))


@asynccontextmanager
async def real_world(directory, nodes=SITES, options=None, **changes):
    made = RealNodes(directory, {}, **changes)
    try:
        await made.start_hub()
        await made.start(*nodes, **options or {})
        yield made
    finally:
        await made.stop(*made.tasks)
        await made.stop_hub()


class CheatingHub:
    """Stands at the far end of a node's link. Its sessions are those of a real server."""

    def __init__(self, node, directory):
        self.node, node.link = node, self
        self.signed, self.reports, self.address = {}, [], None
        self.trustees = directory / "trustees.txt"
        self.trustees.write_text("\n".join(lines(*node.network.trustees.ids)))

    async def announce(self, *waiting, running=None, session_id=b"", sites=None):
        """Sends an agenda, and returns the site's verdict on each request that waits."""
        agenda = hub_pb2.Agenda(waiting=[self._offer(each) for each in waiting])
        if running is not None:
            opened = {"session_id": session_id, "sites": sites or running.sites}
            agenda.running.CopyFrom(hub_pb2.Running(id=self._offer(running), **opened))
        self.node._agenda = agenda
        await self.node._act()
        return list(self.reports[-1].as_site)

    @asynccontextmanager
    async def session(self, request, plan=None, study=None, **announcing):
        """Opens a session, says that it is the request's, and yields its server."""
        options = {"study": study or request.study, "trustees": self.trustees}
        async with cordp.Server(plan or request.plan(), listen="127.0.0.1:0", **options) as server:
            self.address = server.address
            session_id = runner_of(server).session.terms.session_id
            await self.announce(running=request, **{"session_id": session_id} | announcing)
            yield server

    async def roles_end(self):
        await asyncio.wait_for(asyncio.gather(*self.node._run.roles), 60)

    def _offer(self, request):
        self.signed[request.id] = request.signed
        return request.id

    def report(self, report):
        self.reports.append(report)

    def endpoint(self, _):
        return Endpoint(address=Address.parse(self.address))

    async def request(self, request_id):
        return self.signed[request_id]

    async def entry(self, _):
        raise RefusedError(Reason.NO_RESULT)


@asynccontextmanager
async def cheated(network, directory, name="north", **options):
    async with make_node(network, directory, name, **options) as node:
        hub = CheatingHub(node, directory)
        try:
            yield hub
        finally:
            await hub.announce()


def under_id(request, request_id):
    """What a hub has if it files a request under another id than the signed one."""
    return replace(request, id=request_id)
