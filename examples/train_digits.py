"""Federated training on the digits data over real gRPC, beside three baselines at one budget.

usage: python examples/train_digits.py [--clients N] [--rounds T] [--epsilon E] [--plot FILE]

Each client holds a few images, and each round averages the clients' clipped gradients of a
softmax regression. The baselines run in memory. It needs the extra `lab`.
"""

import argparse
import asyncio
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from sklearn.datasets import load_digits

import cordp

Model = dict[str, NDArray[np.float64]]
Data = tuple[NDArray[np.float64], NDArray[np.int64]]

START: Model = {"weight": np.zeros((64, 10)), "bias": np.zeros(10)}
LEARNING_RATE = 2.0
HELD_OUT = 297


def split(clients: int) -> tuple[list[Data], Data]:
    """Each client's images, and the held-out ones."""
    pixels, labels = load_digits(return_X_y=True)
    images = pixels / 16
    images -= images.mean(axis=1, keepdims=True)  # each image by itself, so nothing is shared
    order = np.random.default_rng(0).permutation(len(images))
    parts = [order[:HELD_OUT], *np.array_split(order[HELD_OUT:], clients)]
    test, *shards = [(images[part], labels[part]) for part in parts]
    return shards, test


def gradient(model: Model, data: Data) -> Model:
    """Scaled into the unit ball here, so that training without privacy takes the same steps."""
    images, labels = data
    scores = images @ model["weight"] + model["bias"]
    chances = np.exp(scores - scores.max(axis=1, keepdims=True))
    errors = chances / chances.sum(axis=1, keepdims=True) - np.eye(10)[labels]
    parts = {"weight": images.T @ errors, "bias": errors.sum(axis=0)}
    length = np.sqrt(sum(np.sum(part**2) for part in parts.values()))
    return {name: part / max(length, 1) for name, part in parts.items()}


def step(model: Model, mean_gradient: Model) -> Model:
    return {name: model[name] - LEARNING_RATE * mean_gradient[name] for name in model}


def accuracy(model: Model, data: Data) -> float:
    images, labels = data
    return float(np.mean((images @ model["weight"] + model["bias"]).argmax(axis=1) == labels))


async def train_over_grpc(plan: cordp.Plan, shards: list[Data]) -> list[Model]:
    async def take_part(address: str, name: str, data: Data) -> None:
        model = START
        async with cordp.Client(address, id=name, max_epsilon=plan.epsilon) as client:
            for _ in range(plan.rounds):
                model = step(model, (await client.contribute(gradient(model, data))).estimate)

    models = [START]
    server = cordp.Server(plan, listen="127.0.0.1:0", like=START, estimator="unbiased")
    async with server, asyncio.TaskGroup() as clients:
        for index, data in enumerate(shards):
            clients.create_task(take_part(server.address, f"client-{index}", data))
        async for result in server.rounds():
            models.append(step(models[-1], result.estimate))
    return models[1:]


def train_in_memory(
    rounds: int, shards: list[Data], average: Callable[[list[Model]], Model]
) -> list[Model]:
    models = [START]
    for _ in range(rounds):
        models.append(step(models[-1], average([gradient(models[-1], data) for data in shards])))
    return models[1:]


def exact_mean(parts: list[Model]) -> Model:
    return {name: np.mean([part[name] for part in parts], axis=0) for name in START}


def private_mean(plan: cordp.Plan, mechanism: Any) -> Callable[[list[Model]], Model]:
    return lambda parts: (
        cordp.simulate(parts, plan, mechanism=mechanism, estimator="unbiased").estimate
    )


def draw(curves: dict[str, list[float]], plan: cordp.Plan, path: str) -> None:
    figure = Figure(figsize=(6.5, 4), dpi=110, layout="constrained")
    axes = figure.subplots()
    for name, curve in curves.items():
        axes.plot(range(1, plan.rounds + 1), curve, marker="o", markersize=4, label=name)
    axes.set(xlabel="round", ylabel="accuracy on held-out digits", ylim=(0, 1))
    axes.set_title(
        f"{plan.clients} clients, total ε = {plan.epsilon:g}; cordp planned for "
        f"t = {plan.min_responders}, c = {plan.max_colluders}"
    )
    axes.grid(alpha=0.25)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description="Private federated training on the digits data.")
    parser.add_argument("--clients", type=int, default=200)
    parser.add_argument("--rounds", type=int, default=10)
    parser.add_argument("--epsilon", type=float, default=8.0)
    parser.add_argument("--plot", default="digits-accuracy.png")
    options = parser.parse_args()
    plan = cordp.plan(
        clients=options.clients,
        min_responders=options.clients - max(1, options.clients // 50),
        dim=cordp.dimension(START),
        epsilon=options.epsilon,
        rounds=options.rounds,
    )
    shards, test = split(plan.clients)
    runs = {
        "no privacy": train_in_memory(plan.rounds, shards, exact_mean),
        "central DP": train_in_memory(plan.rounds, shards, private_mean(plan, "cdp")),
        "cordp": asyncio.run(train_over_grpc(plan, shards)),
        "local DP": train_in_memory(plan.rounds, shards, private_mean(plan, "ldp")),
    }
    curves = {name: [accuracy(model, test) for model in models] for name, models in runs.items()}
    for name, curve in curves.items():
        print(f"{name}: {curve[-1]:.3f}")
    draw(curves, plan, options.plot)


if __name__ == "__main__":
    main()
