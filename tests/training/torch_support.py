"""Sessions for the tests of cordp.torch: a server on loopback, and a thread for each site."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import islice

import numpy as np
import pytest

import cordp
from cordp import blocking
from support import serving

pytest.importorskip("opacus")

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import cordp.torch

HUGE_EPSILON = 1e6
DIM = 26  # of `network`
loss_of = nn.functional.cross_entropy


@cache
def row_plan(**changes):
    """With next to no noise, unless it is given an epsilon."""
    settings = {"clients": 1, "dim": DIM, "epsilon": HUGE_EPSILON, "rounds": 3, "rows": 40}
    return cordp.plan(**settings | {"sample_rate": 0.5, "adjacency": "row"} | changes)


@contextmanager
def running(plan, **options):
    server = serving(plan, **{"cohort": "live"} | options)
    blocking.run_in_background(server.__aenter__())
    try:
        yield server
    finally:  # as after an error, so that it waits for nobody
        blocking.run_in_background(server.__aexit__(RuntimeError, RuntimeError(), None))


def site_of(server, name="a", **options):
    return cordp.torch.Site(server.address, id=name, max_epsilon=HUGE_EPSILON, **options)


@contextmanager
def lone_site(**changes):
    with running(row_plan(**changes)) as server, site_of(server) as site:
        yield site


def in_threads(*jobs):
    pool = ThreadPoolExecutor(len(jobs))
    try:
        return [future.result(240) for future in [pool.submit(job) for job in jobs]]
    finally:
        pool.shutdown(wait=False)


def network(seed=0):
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(3, 4), nn.ReLU(inplace=True), nn.Linear(4, 2))


def rows(count=40, seed=0):
    generator = torch.Generator().manual_seed(seed)
    inputs = 2 * torch.randn(count, 3, generator=generator)
    return TensorDataset(inputs, (inputs[:, 0] > 0).long())


def private(site, module=None, data=None, optimizer=None, **options):
    module = network() if module is None else module
    data = rows() if data is None else data
    return site.make_private(
        module=module,
        optimizer=optimizer or torch.optim.SGD(module.parameters(), lr=1),
        data_loader=data if isinstance(data, DataLoader) else DataLoader(data),
        **options,
    )


def step(model, optimizer, batch):
    inputs, labels = batch
    optimizer.zero_grad()
    loss_of(model(inputs), labels).backward()
    optimizer.step()


def weights(module):
    return torch.cat([parameter.detach().flatten() for parameter in module.parameters()])


def gradient(module):
    return torch.cat([p.grad.flatten() for p in module.parameters() if p.requires_grad])


def clipped_sum(module, losses, clip=1.0):
    """By plain autograd, from a loss for each row."""
    trained = [parameter for parameter in module.parameters() if parameter.requires_grad]
    total = torch.zeros(sum(parameter.numel() for parameter in trained))
    for loss in losses:
        parts = torch.autograd.grad(loss, trained, materialize_grads=True)
        row = torch.cat([part.flatten() for part in parts])
        total += row * min(1, clip / max(row.norm(), 1e-30))
    return total


def assert_total(total, expected, plan):
    """To within seven standard deviations of the noise, which is about 1% of one row."""
    tolerance = 7 * (plan.clients * plan.own_variance) ** 0.5
    assert tolerance < 0.015
    torch.testing.assert_close(total, expected, atol=tolerance, rtol=0)


class Trainer:
    """A site's loop, with the state that makes resuming hard: Adam's moments and a schedule."""

    def __init__(self, seed=0):
        self.model = network(seed)
        self.optimizer = torch.optim.Adam(self.model.parameters(), lr=0.1)
        self.scheduler = torch.optim.lr_scheduler.LambdaLR(self.optimizer, lambda n: np.exp(-n / 4))

    def join(self, site, **options):
        options = {"scheduler": self.scheduler} | options
        *_, self.loader = private(site, self.model, optimizer=self.optimizer, **options)
        return self

    def run(self, steps=None):
        for batch in islice(self.loader, steps):
            step(self.model, self.optimizer, batch)
            self.scheduler.step()

    def equals(self, other):
        is_in_step = self.scheduler.get_last_lr() == other.scheduler.get_last_lr()
        return is_in_step and torch.equal(weights(self.model), weights(other.model))
