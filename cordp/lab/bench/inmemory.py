"""Suites that time the protocol logic on one thread, with no network.

The noise comes from the fused kernel where it is installed, compiled before any clock starts.
"""

import statistics
import subprocess
import sys
from functools import partial

import numpy as np

from cordp.lab.bench.measure import Row, median_seconds, seconds
from cordp.lab.simulation import datasets
from cordp.lab.simulation.cohort import Cohort
from cordp.lab.simulation.trials import simulate
from cordp_client.participant import Participant, RoundNoise, Seat
from cordp_common.arrays import Floats
from cordp_common.masking import fast
from cordp_common.planning import planner
from cordp_common.planning.plan import Plan
from cordp_server.tally import Tally


def bench_plan(
    clients: int, dim: int, degree: int, dropout_rate: float = 0.1, rounds: int = 1
) -> Plan:
    """ε = 2 and one colluder, so that any degree measured can be certified."""
    return planner.plan(
        clients=clients,
        min_responders=clients - round(dropout_rate * clients),
        max_colluders=1,
        dim=dim,
        epsilon=2,
        degree=degree,
        rounds=rounds,
    )


def unit_vector(dim: int) -> Floats:
    return np.full(dim, 0.999 * dim**-0.5)


def whole_round(plan: Plan, *, fused: bool = True) -> None:
    """Key exchange to result on one thread, every client doing its own work and n − t leaving."""
    cohort, tally, vector = Cohort(plan, seed=0), Tally(plan), unit_vector(plan.dim)
    for client in range(plan.clients):
        participant, seat = cohort.seat(client, trial=0)
        if client < plan.min_responders:
            prepared = participant.prepare(seat, 1, threads=1, fused=fused)
            tally.add(seat.position, participant.seal(prepared, vector).payload)
    tally.decode(1, "unbiased")


def online(full: bool) -> list[Row]:
    dim, sizes = (10**6, (100, 1000, 10_000)) if full else (10**5, (100, 1000))
    vector, repeats = unit_vector(dim), 15 if full else 3
    clients = [Cohort(bench_plan(n, dim, 64), seed=0).seat(0, trial=0) for n in sizes]

    def prepare(participant: Participant, seat: Seat) -> RoundNoise:
        return participant.prepare(seat, 1, threads=1, fused=True)

    def seal(participant: Participant, prepared: RoundNoise) -> None:
        participant.seal(prepared, vector)
        participant.spent = 0  # nothing is sent

    sealing = [partial(seal, client[0], prepare(*client)) for client in clients]
    preparing = [partial(prepare, *client) for client in clients]
    times = median_seconds([*preparing, *sealing], repeats)
    return [
        {"clients": n, "dim": dim, "degree": 64, "prepare_s": a, "online_s": b, "share": b / a}
        for n, a, b in zip(sizes, times, times[len(sizes) :], strict=False)
    ]


def scaling(full: bool) -> list[Row]:
    clients, dim = (200, 20_000) if full else (40, 2000)
    plans = [
        bench_plan(n, d, 16) for n, d in ((clients, dim), (10 * clients, dim), (clients, 10 * dim))
    ]
    fast.loader.wait()
    # The small round runs ten times a lap, or it would slip between a busy host's slow spells.
    laps = [[plans[0]] * 10, [plans[1]], [plans[2]]]
    totals = median_seconds([partial(_whole_rounds, lap) for lap in laps], 7 if full else 1)
    times = [total / len(lap) for total, lap in zip(totals, laps, strict=True)]
    return [
        {
            "clients": p.clients,
            "dim": p.dim,
            "degree": p.degree,
            "seconds": t,
            "ratio": t / times[0],
        }
        for p, t in zip(plans, times, strict=True)
    ]


def _whole_rounds(plans: list[Plan]) -> None:
    for plan in plans:
        whole_round(plan)


def planning(full: bool) -> list[Row]:
    """The whole command, start-up included. A prime n has the slowest FFT."""
    rows = []
    for clients in (1_000_000, 999_983) if full else (1_000_000,):
        command = [sys.executable, "-m", "cordp", "plan", f"--clients={clients}"]
        command += ["--dim=1000", "--epsilon=2"]
        run = partial(subprocess.run, command, capture_output=True, check=True)
        laps = [seconds(run) for _ in range(3 if full else 1)]
        rows.append({"clients": clients, "seconds": statistics.median(laps)})
    return rows


def simulator(full: bool) -> list[Row]:
    clients = 100_000 if full else 300
    plan = planner.plan(
        clients=clients,
        max_colluders=clients // 100,
        dim=64,
        epsilon=2,
        degree=64,
        random_placement=True,
    )
    vectors = datasets.synthetic(clients, plan.dim, plan.clip, np.random.default_rng(0))
    row: Row = {"clients": clients, "dim": plan.dim, "degree": plan.degree}

    def run() -> None:
        outcome = simulate(vectors, plan, dropouts=clients // 10, estimator="unbiased", seed=0)
        row.update(squared_error=outcome.squared_error, predicted_mse=outcome.predicted_mse)

    elapsed = seconds(run)
    return [row | {"seconds": elapsed}]
