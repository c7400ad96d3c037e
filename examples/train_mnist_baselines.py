"""What train_mnist.py is compared with: the same network, data and settings, in one process.

usage: python examples/train_mnist_baselines.py [the options of train_mnist.py]

Opacus trains on the pooled images, as a trusted curator would. Then each site runs Opacus by
itself, with a full dose of noise, and their gradients are averaged at every step.
"""

import logging
import warnings
from collections.abc import Iterator
from itertools import chain, islice, repeat

import numpy as np
import torch
from opacus import PrivacyEngine
from opacus.accountants.utils import get_noise_multiplier
from torch import nn
from torch.utils.data import DataLoader
from train_mnist import (
    CLIP,
    DELTA,
    LEARNING_RATE,
    SAMPLE_RATE,
    Images,
    accuracy,
    dataset,
    network,
    one_thread,
    read_options,
    report,
    split,
)


def steps(model: nn.Module, images: Images, noise: float | None) -> Iterator[None]:
    """Takes a step each time it is advanced: Opacus' with this noise multiplier, or a plain one."""
    optimizer = torch.optim.SGD(model.parameters(), lr=LEARNING_RATE)
    size = int(np.ceil(len(images[1]) * SAMPLE_RATE))  # Opacus samples at 1 / len(loader)
    loader = DataLoader(dataset(images), batch_size=size, shuffle=True)
    if noise is not None:
        model, optimizer, loader = PrivacyEngine().make_private(
            module=model,
            optimizer=optimizer,
            data_loader=loader,
            noise_multiplier=noise,
            max_grad_norm=CLIP,
        )
    for inputs, labels in chain.from_iterable(repeat(loader)):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs), labels).backward()
        optimizer.step()
        yield


def train(shards: list[Images], noise: float | None, rounds: int, seed: int) -> nn.Module:
    """With plain SGD, averaging the sites' weights after a step averages their gradients."""
    models = [network(seed) for _ in shards]
    sites = [steps(model, images, noise) for model, images in zip(models, shards, strict=True)]
    for _ in islice(zip(*sites, strict=True), rounds):
        for copies in zip(*(model.parameters() for model in models), strict=True):
            mean = torch.stack(copies).mean(dim=0).detach()
            for parameter in copies:
                parameter.data.copy_(mean)
    return models[0]


def main() -> None:
    options = read_options("The baselines of train_mnist.py.")
    warnings.simplefilter("ignore")  # Opacus warns that its fast generator is not for production
    logging.disable(logging.WARNING)
    one_thread()
    shards, test = split(options.sites)
    pooled = [tuple(map(np.concatenate, zip(*shards, strict=True)))]

    def measure(method: str, parts: list[Images], noise: float | None) -> None:
        models = (train(parts, noise, options.rounds, run) for run in range(options.runs))
        report(method, [accuracy(model, test) for model in models])

    measure("no privacy", pooled, None)
    for epsilon in options.epsilon:
        noise = get_noise_multiplier(
            target_epsilon=epsilon,
            target_delta=DELTA,
            sample_rate=SAMPLE_RATE,
            steps=options.rounds,
            accountant="prv",
        )
        print(f"Opacus' noise multiplier for epsilon {epsilon:g} is {noise:.3f}")
        measure(f"Opacus on the pooled images, epsilon {epsilon:g} for each image", pooled, noise)
        measure(f"each site's own noise, epsilon {epsilon:g} for each image", shards, noise)


if __name__ == "__main__":
    main()
