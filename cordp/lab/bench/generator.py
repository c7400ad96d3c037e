"""The noise generator beside NumPy's own, and beside the keystream that it is made from."""

import os
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from cordp.lab.bench.measure import Row, seconds
from cordp_common.masking import fast, keystream, noise

_SIZE = 2**20

_Cases = dict[str, tuple[int, Callable[[], object]]]
"""The number of streams that each job draws, and the job."""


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
