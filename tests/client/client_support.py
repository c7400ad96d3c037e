"""Real trustees with their files, for the tests of the parties that rely on them."""

import asyncio
from contextlib import asynccontextmanager, closing

import cordp
from cordp_client.state import ClientState
from cordp_common.masking.identity import Identity
from support import serving, small_plan

NAMES = ("alpha", "beta", "gamma")
EXACT = 1e6  # an epsilon whose noise is so small that an estimate shows which vectors are in it


def exact_plan(**changes):
    return small_plan(**{"trustees": 3, "max_colluders": 1, "epsilon": EXACT} | changes)


def write_identities(directory, names, list_name):
    """Writes NAME.pem for each, and the file that lists them all."""
    identities = {name: Identity() for name in names}
    for name, identity in identities.items():
        (directory / f"{name}.pem").write_bytes(identity.to_pem())
    lines = (f"{identity.member_line(name)}\n" for name, identity in identities.items())
    (directory / list_name).write_text("".join(lines))
    return directory / list_name


def rounds_spent(state):
    with closing(ClientState(state, read_only=True)) as ledger:
        return sum(record.rounds_spent for record in ledger.sessions.values())


class Board:
    """The trustees' keys and states in one directory, and the parties that use them."""

    def __init__(self, directory, names=NAMES):
        self.directory, self.names = directory, names
        self.file = write_identities(directory, names, "trustees.txt")

    def trustee(self, address, name, **options):
        own = {"identity": self.directory / f"{name}.pem", "state": self.directory / name}
        options = {"trustees": self.file, "max_epsilon": EXACT, **own} | options
        return cordp.Trustee(address, id=name, **options)

    def client(self, address, name, kind=cordp.Client, **options):
        return kind(address, id=name, **{"trustees": self.file, "max_epsilon": EXACT} | options)

    async def run(self, address, name, **options):
        async with self.trustee(address, name, **options) as trustee:
            await trustee.run()

    async def submit(self, address, name, data, **options):
        async with self.client(address, name, **options) as client:
            return await client.submit(data)

    async def contribute(self, address, name, data, **options):
        async with self.client(address, name, **options) as client:
            return await client.contribute(data)

    def flags(self, name):
        """Those that `cordp client` and `cordp trustee` share."""
        own = ("--id", name, "--state", self.directory / name)
        return (*own, "--trustees", self.file, "--max-epsilon", EXACT)

    @asynccontextmanager
    async def session(self, plan, running=None, **options):
        """A server, and the trustees that are `running`: by default all."""
        limits = {} if plan.adjacency == "replace" else {"allow_adjacency": plan.adjacency}
        async with asyncio.timeout(120), serving(plan, trustees=self.file, **options) as server:
            tasks = [
                asyncio.create_task(self.run(server.address, name, **limits))
                for name in (self.names if running is None else running)
            ]
            try:
                yield server
                if server._started()[0].session.is_finished:
                    await asyncio.gather(*tasks)
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)
