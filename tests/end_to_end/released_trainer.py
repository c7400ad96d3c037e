"""A site that trains by the public names alone, so that a release can run it too."""

import sys
from itertools import islice

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import cordp.torch


def train(address, name, state, steps=None):
    """The weights after so many steps, with Adam's moments and a schedule to keep on the way."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 4), nn.ReLU(), nn.Linear(4, 2))
    inputs = torch.randn(20, 3)
    loader = DataLoader(TensorDataset(inputs, (inputs[:, 0] > 0).long()))
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5)
    with cordp.torch.Site(address, id=name, state=state, max_epsilon=1e6, retry_for=120) as site:
        model, optimizer, loader = site.make_private(
            module=model, optimizer=optimizer, data_loader=loader, scheduler=scheduler
        )
        for batch, labels in islice(loader, steps):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(batch), labels).backward()
            optimizer.step()
            scheduler.step()
        if steps is not None:
            next(iter(loader))  # which writes the checkpoint of the last step
    return [value for parameter in model.parameters() for value in parameter.flatten().tolist()]


if __name__ == "__main__":
    torch.set_num_threads(1)
    address, name, state, *steps = sys.argv[1:]
    print(train(address, name, state, *map(int, steps)))
