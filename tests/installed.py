"""Runs a mean, a study, a model and a network on an installed cordp.

`make install-test` runs it outside the checkout, after installing the wheel or a git URL.
"""

import asyncio
import json
import re
import socket
import subprocess
import sys
import tempfile
import time
import urllib.parse
import urllib.request
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager
from pathlib import Path

import numpy as np
import torch

import cordp
import cordp.torch

CORDP = Path(sys.executable).with_name("cordp")
SITES, TRUSTEES = ("north", "east", "south"), ("alpha", "beta", "gamma")
STUDY = """
version = 2
epsilon = 8.0

[columns]
x = { range = [-4, 4] }
y = { range = [0, 1] }

[[regression]]
family = "logistic"
outcome = "y"
predictors = ["x"]
weight = 4
"""
NETWORK = """
version = 1
name = "installed"
hub = "localhost:{port}"
ca = {ca}
max_rows = 3000
sites = {sites}
trustees = {sites}
analysts = ["{analyst}"]

[columns]
x = {{ range = [-4, 4] }}
y = {{ categories = [0, 1] }}
"""


def command(work, *arguments):
    return subprocess.check_output([CORDP, *arguments], cwd=work, text=True, timeout=300).strip()


def keygen(work, name):
    return command(work, "keygen", f"--id={name}", f"--output={name}.pem")


def enlist(work):
    (work / "trustees.txt").write_text("\n".join(keygen(work, name) for name in TRUSTEES))
    return work / "trustees.txt"


def write_tables(work):
    """The log odds of y are x."""
    rng = np.random.default_rng(0)
    for name in SITES:
        x = rng.normal(size=3000)
        rows = np.c_[x, rng.logistic(size=3000) < x]
        np.savetxt(work / f"{name}.csv", rows, "%g", ",", header="x,y", comments="")


def checked_slope(result):
    (slope,) = [r["value"] for r in result.statistics if (r["column"], r["level"]) == ("y", "x")]
    assert abs(slope - 1) < 0.25
    return slope


@asynccontextmanager
async def serving(plan, trustees, **options):
    """The address of a server, whose trustees answer if it has any."""
    async with AsyncExitStack() as stack:
        server = cordp.Server(plan, listen="127.0.0.1:0", trustees=trustees, **options)
        await stack.enter_async_context(server)
        state = Path(stack.enter_context(tempfile.TemporaryDirectory()))

        async def answer(name):
            own = {"id": name, "identity": trustees.with_name(f"{name}.pem"), "state": state / name}
            async with cordp.Trustee(
                server.address, trustees=trustees, allow_adjacency="row", **own
            ) as trustee:
                await trustee.run()

        async with asyncio.TaskGroup() as group:
            for name in TRUSTEES if trustees else ():
                group.create_task(answer(name))
            yield server.address


async def contribute(address, name, data, **options):
    async with cordp.Client(address, id=name, **options) as client:
        return await client.contribute(data)


async def mean(work, trustees, count):
    plan = cordp.plan(clients=30, min_responders=30, dim=2, epsilon=8, trustees=count)
    vector = np.array([0.7, -0.7])
    async with serving(plan, trustees, estimator="unbiased") as address:
        parts = [contribute(address, f"c{i}", vector, trustees=trustees) for i in range(30)]
        result, *_ = await asyncio.gather(*parts)
    assert result.responders == 30
    assert np.abs(result.estimate - vector).max() < 6 * result.standard_error < 0.7
    return result.estimate


async def study(work, trustees, count):
    (work / "study.toml").write_text(STUDY)
    agreed = cordp.Study.load(work / "study.toml")
    plan = agreed.plan(clients=3, min_responders=3, trustees=count)
    async with serving(plan, trustees, study=agreed) as address:
        options = {"study": agreed, "trustees": trustees}
        parts = [contribute(address, name, work / f"{name}.csv", **options) for name in SITES]
        result, *_ = await asyncio.gather(*parts)
    return checked_slope(result)


async def model(work, trustees, count):
    plan = cordp.plan(
        clients=3,
        min_responders=3,
        dim=6,
        epsilon=4,
        rounds=10,
        adjacency="row",
        rows=600,
        sample_rate=0.25,
        trustees=count,
    )

    def loss(network, batch):
        return torch.nn.functional.cross_entropy(network(batch[0]), batch[1])

    def train(address, name):
        network, inputs = torch.nn.Linear(2, 2), torch.randn(200, 2)
        for parameter in network.parameters():
            torch.nn.init.zeros_(parameter)
        rows = torch.utils.data.TensorDataset(inputs, (inputs[:, 0] > 0).long())
        optimizer = torch.optim.SGD(network.parameters(), lr=1)
        with cordp.torch.Site(address, id=name, trustees=trustees) as site:
            assert len(list(site.train(network, optimizer, rows, loss, progress=False))) == 10
        return loss(network, rows.tensors).item()

    async with serving(plan, trustees) as address:
        losses = await asyncio.gather(*(asyncio.to_thread(train, address, n) for n in SITES))
    assert max(losses) < 0.5  # from log 2
    return losses


def found_network(work):
    """Writes the keys, the certificates and the network's file, and gives the hub's port."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command(work, "certs", "--host=localhost")
    text = NETWORK.format(
        port=port,
        ca=json.dumps((work / "certs/ca.pem").read_text()),
        sites=json.dumps([keygen(work, name) for name in SITES]),
        analyst=keygen(work, "ana"),
    )
    (work / "network.toml").write_text(text)
    return port


def check_page(address):
    """The site's page has its templates and its stylesheet, and shows the study's report."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def read(link):
        with opener.open(urllib.parse.urljoin(address, link), timeout=120) as reply:
            return reply.read().decode()

    def follow(page, path):
        return read(re.search(f'href="([^"]*{path}[^"]*)"', page)[1])

    deadline = time.monotonic() + 120
    while "Read the report" not in (overview := read(address)):
        assert time.monotonic() < deadline, "the site's page has no report"
        time.sleep(0.2)
    assert "Privacy budget" in overview
    assert "font" in follow(overview, "/page.css")
    assert "font" in follow(overview, "/report")


def network(work):
    """A hub and three nodes, started by the manual's commands, answer an analyst over TLS."""
    with ExitStack() as stack:

        def start(*arguments):
            words = [CORDP, *arguments, "--network=network.toml", "--log-level=error"]
            process = subprocess.Popen(words, cwd=work, stdout=subprocess.PIPE, text=True)
            stack.enter_context(process)
            stack.callback(process.terminate)
            return process

        tls = ["--tls-cert=certs/server.pem", "--tls-key=certs/server.key"]
        start("hub", "--state=hub", f"--listen=127.0.0.1:{found_network(work)}", *tls)
        pages = []
        for name in SITES:
            own = [f"--id={name}", f"--identity={name}.pem", f"--state={name}"]
            node = start("node", *own, f"--input={name}.csv", "--page=0")
            pages.append(node.stdout.readline().split()[-1])
        analyst = {"id": "ana", "identity": work / "ana.pem", "progress": False}
        net = cordp.Network(work / "network.toml", **analyst)
        result = net.regress("y ~ x", family="logistic", epsilon=6, wait=120)
        assert len(result.sites) == len(SITES)
        result.save(work / "results")
        assert "font" in (work / "results/report.html").read_text("utf-8")
        check_page(pages[0])
    return checked_slope(result)


def main():
    assert Path(cordp.__file__).is_relative_to(sys.prefix), "cordp comes from a checkout"
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        write_tables(work)
        for trustees, count in ((None, None), (enlist(work), len(TRUSTEES))):
            for check in (mean, study, model):
                found = asyncio.run(asyncio.wait_for(check(work, trustees, count), 120))
                print(f"{check.__name__}, {count or 'no'} trustees: {found}", flush=True)
        print(f"network: {network(work)}", flush=True)


if __name__ == "__main__":
    main()
