"""Trains on rows that crash or hang PyTorch's own kernels, so it needs a process of its own."""

import sys
from functools import partial
from pathlib import Path

sys.path.append(str(Path(__file__).parents[1]))

from torch_support import assert_total, gradient, lone_site, private

# isort: split
import torch
from torch import nn, tensor
from torch.nn import functional as F


def warped(padding, weights, pixels):
    """As a spatial transformer does, it takes the grid from the image."""
    image = pixels.double().reshape(-1, 1, 2, 3)
    grid = (weights.double().reshape(-1, 1, 3, 2) * image.reshape(-1, 1, 3, 2)).tanh() * image.max()
    return F.grid_sample(image, grid, padding_mode=padding, align_corners=False)


def spectrum(weights, values):
    return (
        weights * torch.linalg.eigvals(values.flatten()[:4].reshape(2, 2).repeat(2, 2)).abs().sum()
    )


def transcribed(weights, labels):
    return F.ctc_loss(weights.view(2, 1, 3).log_softmax(2), labels, (2,), (1,))


def bagged(weights, offsets):
    return F.embedding_bag(tensor([0, 1, 2]), weights.view(3, 2), offsets[0], mode="sum")


def segmented(weights, offsets):
    return torch.segment_reduce(weights[0], "sum", offsets=offsets[0])


def thinned(weights, counts):
    return weights * torch.binomial(counts, torch.ones_like(counts))


PIXELS = torch.arange(6.0) / 9
CASES = [
    (partial(warped, "border"), PIXELS, PIXELS.where(PIXELS > 0, torch.nan)),
    (partial(warped, "reflection"), PIXELS, PIXELS.where(PIXELS > 0, torch.inf)),
    (spectrum, PIXELS, PIXELS * torch.nan),
    (transcribed, tensor([1, -1]), tensor([10**9, -1])),
    (bagged, tensor([0, 1, 2]), tensor([0, -(10**9), 2])),
    (segmented, tensor([0, 4]), tensor([0, 10**9])),
    (thinned, tensor([3.0]), tensor([torch.nan])),
]


def layer():
    torch.manual_seed(0)
    return nn.Linear(6, 1, bias=False)


def by_train(function, data):
    model = layer()
    with lone_site(dim=6, rounds=1, sample_rate=1) as site:
        optimizer = torch.optim.SGD(model.parameters(), lr=0)
        list(site.train(model, optimizer, data, lambda m, row: function(m.weight, row).sum()))
        return gradient(model) * 40, site.plan


def by_make_private(_, data):
    torch.manual_seed(0)
    model = nn.Linear(6, 6, bias=False)
    with lone_site(dim=36, rounds=1, sample_rate=1) as site:
        _, optimizer, loader = private(site, model, data, loss_reduction="sum")
        for pixels in loader:
            image, grid = (
                pixels.view(-1, 1, 2, 3).double(),
                model(pixels).view(-1, 1, 3, 2).double(),
            )
            F.grid_sample(image, grid, padding_mode="border", align_corners=False).sum().backward()
            optimizer.step()
        return gradient(model), site.plan


def check(way, function, usual, odd):
    print(way.__name__, function, flush=True)
    expected, _ = way(function, [usual] * 2)
    total, plan = way(function, [usual, odd, usual])
    assert expected.norm() > 0.1
    assert_total(total / 2, expected / 2, plan)


if __name__ == "__main__":
    for case in CASES:
        check(by_train, *case)
    check(by_make_private, *CASES[0])
    print("all counted as zero")
