"""Clocks and memory gauges, for work in this process and for whole commands."""

import os
import statistics
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

Row = dict[str, Any]

# A child's peak memory starts at its parent's, so a small process stands between.
_GAUGE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
peak = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(time.perf_counter() - start, used.ru_utime + used.ru_stime, peak / 1e6)
"""


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_mb: float


def with_bytecode(directory: Path) -> dict[str, str]:
    """An environment in which a first run compiles every module, as installing would have."""
    return os.environ | {"PYTHONPYCACHEPREFIX": str(directory), "PYTHONDONTWRITEBYTECODE": ""}


def command_cost(arguments: list[str], environment: dict[str, str] | None = None) -> Cost:
    """What `python *arguments` takes as a whole process, start-up included."""
    command = [sys.executable, "-S", "-c", _GAUGE, sys.executable, *arguments]
    done = subprocess.run(command, capture_output=True, check=True, env=environment)
    return Cost(*map(float, done.stdout.split()))


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def busy_seconds(work: Callable[[], object]) -> float:
    """The smaller of wall and CPU time, so that other processes on the machine do not count."""
    start = time.process_time()
    return min(seconds(work), time.process_time() - start)


def median_seconds(jobs: list[Callable[[], object]], repeats: int) -> list[float]:
    """Each job's median busy time. They take turns, so that a slow spell skews no ratio."""
    laps = [[busy_seconds(job) for job in jobs] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*laps, strict=True)]


def allocated_peak(work: Callable[[], object]) -> int:
    """The most bytes that Python and NumPy held for `work` at one time."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def resident_bytes(*, peak: bool) -> int:
    """This process's resident memory. Without Linux's /proc, it is always the peak."""
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would count the parent's peak too
        line = status.read_text().split("VmHWM:" if peak else "VmRSS:")[1]
        return int(line.split()[0]) * 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
