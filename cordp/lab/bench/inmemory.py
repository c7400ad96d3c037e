"""Suites that time the protocol logic on one thread, with no network.

The noise comes from the fused kernel where it is installed, compiled before any clock starts.
"""

import importlib.util
import os
import statistics
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from cordp.lab.bench.measure import Row, busy_seconds, command_cost, median_seconds, seconds
from cordp.lab.simulation import holdings
from cordp.lab.simulation.cohort import Cohort, TrusteeCohort
from cordp.lab.simulation.trials import simulate
from cordp_client.participant import Participant, RoundNoise, Seat
from cordp_client.trustee import StreamSum
from cordp_common.arrays import Floats
from cordp_common.masking import fast, keystream, noise
from cordp_common.planning import planner
from cordp_common.planning.plan import Plan
from cordp_server.tally import Tally, TrusteeTally

_SIZE = 2**20

_Cases = dict[str, tuple[int, Callable[[], object]]]
"""The number of streams that each job draws, and the job."""
_REST = 12  # the time between two of cordp's rounds, over the time of one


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
    if plan.trustees is not None:
        _round_with_trustees(plan, fused)
        return
    cohort, tally, vector = Cohort(plan, seed=0), Tally(plan), unit_vector(plan.dim)
    for client in range(plan.clients):
        participant, seat = cohort.seat(client, trial=0)
        if client < plan.min_responders:
            prepared = participant.prepare(seat, 1, threads=1, fused=fused)
            tally.add(seat.position, participant.seal(prepared, vector).payload)
    tally.decode(1, "unbiased")


def _round_with_trustees(plan: Plan, fused: bool) -> None:
    cohort, tally, vector = TrusteeCohort(plan, seed=0), TrusteeTally(plan), unit_vector(plan.dim)
    trustees = [cohort.trustee(place, trial=0) for place in range(plan.degree)]
    for client in range(plan.clients):
        participant, _ = cohort.seat(client, trial=0)
        seat = participant.accept([trustee.enrolment for trustee in trustees])  # its own check
        if client < plan.min_responders:
            upload = participant.seal(participant.prepare(seat, 1, threads=1, fused=fused), vector)
            tally.add(upload.public_key, upload.payload)

    def add(work: StreamSum, keys: bytes) -> Floats:
        return replace(work, fused=fused)(keys, threads=1)

    for trustee in trustees:
        tally.add_answer(trustee.answer(1, tally.key_list(), add).payload)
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
        {"clients": p.clients, "dim": p.dim, "degree": p.degree}
        | {"seconds": t, "ratio": t / times[0]}
        for p, t in zip(plans, times, strict=True)
    ]


def _whole_rounds(plans: list[Plan]) -> None:
    for plan in plans:
        whole_round(plan)


def planning(full: bool) -> list[Row]:
    """The whole command, start-up included. A prime n has the slowest FFT."""
    rows = []
    for clients in (1_000_000, 999_983) if full else (1_000_000,):
        command = ["-m", "cordp", "plan", f"--clients={clients}", "--dim=1000", "--epsilon=2"]
        laps = [command_cost(command).seconds for _ in range(3 if full else 1)]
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
    vectors = holdings.synthetic(clients, plan.dim, plan.clip, np.random.default_rng(0))
    row: Row = {"clients": clients, "dim": plan.dim, "degree": plan.degree}

    def run() -> None:
        outcome = simulate(vectors, plan, dropouts=clients // 10, estimator="unbiased", seed=0)
        row.update(squared_error=outcome.squared_error, predicted_mse=outcome.predicted_mse)

    elapsed = seconds(run)
    return [row | {"seconds": elapsed}]


def generator(full: bool) -> list[Row]:
    """Both the best and the median lap, because a busy host slows vector code the most."""
    rng = np.random.default_rng()
    jobs: _Cases = {"NumPy's default, one draw": (1, partial(rng.standard_normal, _SIZE))}
    jobs |= _ours("cordp", fused=False)
    if fast.loader.wait():
        jobs |= _ours("cordp with `fast`", fused=True)
    jobs["the bare ChaCha20 keystream"] = 16, partial(_bare, 16)
    laps = [[_per_value(*case) for case in jobs.values()] for _ in range(41 if full else 3)]
    wall, cpu = np.array(laps).transpose(2, 0, 1)
    best, median = wall.min(axis=0), np.median(wall, axis=0)
    ratios = np.median(cpu / cpu[:, -1:], axis=0)
    return [
        {"generator": name, "best_ns": float(low), "best_speedup": float(best[0] / low)}
        | {"median_ns": float(middle), "median_speedup": float(median[0] / middle)}
        | {"cpu_over_keystream": float(ratio)}
        for name, low, middle, ratio in zip(jobs, best, median, ratios, strict=True)
    ]


def _per_value(streams: int, job: Callable[[], object]) -> tuple[float, float]:
    """Nanoseconds on the clock, and of CPU."""
    scale, start = 1e9 / (streams * _SIZE), time.process_time()
    return scale * seconds(job), scale * (time.process_time() - start)


def _ours(label: str, *, fused: bool) -> _Cases:
    keys, cores = [os.urandom(32) for _ in range(16)], noise.usable_cores()

    def case(term: noise.Streams, threads: int = 1) -> tuple[int, Callable[[], object]]:
        return len(term.keys), partial(noise.expand, [term], _SIZE, threads=threads, fused=fused)

    return {
        f"{label}, one stream": case(noise.Streams(keys[:1], 1.0)),
        f"{label}, 16 streams summed": case(noise.Streams(keys, 1.0)),
        f"{label}, 16 streams summed, {cores} threads": case(noise.Streams(keys, 1.0), cores),
        f"{label}, the own stream": case(noise.Streams(keys[:1], 1.0, np.float64)),
    }


def _bare(streams: int) -> None:
    """Six bytes a value from one cipher, into a buffer that stays in cache."""
    cipher = keystream.cipher(os.urandom(32), 0)
    for _ in range(streams * _SIZE // keystream.BLOCK):
        keystream.read([cipher], keystream.BLOCK // 2)


def peer(full: bool) -> list[Row]:
    """cordp beside Flower's SecAgg+, if that is installed. Key exchange counts, start-up not."""
    clients, dim, degrees = (100, 100_000, (99, 32)) if full else (12, 10_000, (11, 6))
    made = partial(planner.plan, clients=clients, dim=dim, epsilon=2)
    complete, sparse = (made(degree=degree) for degree in degrees)
    return [*_beside_flower([complete]), *_beside_flower([sparse, made(trustees=3)])]


class _Laps:
    """cordp's rounds, spread through Flower's one, because the host's speed drifts."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._due = plan, 0.0
        self.fused: list[float] = []
        self.numpy: list[float] = []

    def run(self) -> None:
        self.fused.append(busy_seconds(partial(whole_round, self._plan, fused=True)))
        if len(self.fused) % 4 == 1:
            self.numpy.append(busy_seconds(partial(whole_round, self._plan, fused=False)))
        self._due = time.process_time() + _REST * self.fused[-1]

    def run_if_due(self) -> None:
        if time.process_time() > self._due:
            self.run()

    def row(self, shares: int, theirs: Row) -> Row:
        plan = self._plan
        row: Row = {"clients": plan.clients, "dim": plan.dim}
        row |= {"dropouts": plan.clients - plan.min_responders, "degree": plan.degree}
        row |= {"trustees": plan.trustees, "fast": fast.loader.wait() is not None}
        row |= {"cordp_s": statistics.mean(self.fused), "numpy_s": statistics.mean(self.numpy)}
        row["cordp_bytes_per_value"] = plan.bytes_per_value
        if theirs:
            row |= {"shares": shares} | theirs | {"speedup": theirs["flower_s"] / row["cordp_s"]}
            row["numpy_speedup"] = theirs["flower_s"] / row["numpy_s"]
        return row


def _beside_flower(plans: list[Plan]) -> list[Row]:
    """A row for each plan, against one round of Flower's on the first plan's degree."""
    fast.loader.wait()
    shares = plans[0].degree | 1  # Flower counts a client's own share, and wants an odd number
    everyones = [_Laps(plan) for plan in plans]

    def pause() -> None:
        for laps in everyones:
            laps.run_if_due()

    pause()
    theirs = _flower(plans[0], shares, pause)
    for laps in everyones:
        laps.run()
    return [laps.row(shares, theirs) for laps in everyones]


def _flower(plan: Plan, shares: int, pause: Callable[[], None]) -> Row:
    if not importlib.util.find_spec("flwr"):
        return {}
    os.environ.setdefault("FLWR_TELEMETRY_ENABLED", "0")
    from cordp.lab.bench.secaggplus import time_secaggplus

    dropouts = plan.clients - plan.min_responders
    return time_secaggplus(plan.clients, plan.dim, shares, dropouts, pause)
