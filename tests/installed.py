"""Runs a mean, a study and a model, with trustees and without, on an installed cordp.

`make install-test` runs it outside the checkout, after installing the wheel or a git URL.
"""

import asyncio
import subprocess
import sys
import tempfile
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

import numpy as np
import torch

import cordp
import cordp.torch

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


def enlist(work):
    keygen = [Path(sys.executable).with_name("cordp"), "keygen"]
    commands = [[*keygen, f"--id={name}", f"--output={name}.pem"] for name in TRUSTEES]
    lines = [subprocess.check_output(command, cwd=work, text=True) for command in commands]
    (work / "trustees.txt").write_text("".join(lines))
    return work / "trustees.txt"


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
    agreed, rng = cordp.Study.load(work / "study.toml"), np.random.default_rng(0)
    for name in SITES:
        x = rng.normal(size=3000)
        rows = np.c_[x, rng.logistic(size=3000) < x]
        np.savetxt(work / f"{name}.csv", rows, "%g", ",", header="x,y", comments="")
    plan = agreed.plan(clients=3, min_responders=3, trustees=count)
    async with serving(plan, trustees, study=agreed) as address:
        options = {"study": agreed, "trustees": trustees}
        parts = [contribute(address, name, work / f"{name}.csv", **options) for name in SITES]
        result, *_ = await asyncio.gather(*parts)
    (slope,) = [r["value"] for r in result.statistics if (r["column"], r["level"]) == ("y", "x")]
    assert abs(slope - 1) < 0.25
    return slope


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


def main():
    assert Path(cordp.__file__).is_relative_to(sys.prefix), "cordp comes from a checkout"
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        for trustees, count in ((None, None), (enlist(work), len(TRUSTEES))):
            for check in (mean, study, model):
                found = asyncio.run(asyncio.wait_for(check(work, trustees, count), 120))
                print(f"{check.__name__}, {count or 'no'} trustees: {found}", flush=True)


if __name__ == "__main__":
    main()
