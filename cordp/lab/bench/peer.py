"""cordp beside Flower's own SecAgg+: one thread, in memory, key exchange included.

Neither side's start-up is counted: importing Flower, or compiling the kernel.
"""

import importlib.util
import os
import statistics
import time
from collections.abc import Callable
from functools import partial

from cordp.lab.bench.inmemory import whole_round
from cordp.lab.bench.measure import Row, busy_seconds
from cordp_common.masking import fast
from cordp_common.planning import planner
from cordp_common.planning.plan import Plan

_REST = 12  # the time between two of cordp's rounds, over the time of one


def peer(full: bool) -> list[Row]:
    """Flower's columns are empty if it is not installed."""
    clients, dim, degrees = (100, 100_000, (99, 32)) if full else (12, 10_000, (11, 6))
    plans = [planner.plan(clients=clients, dim=dim, epsilon=2, degree=k) for k in degrees]
    return [_compare(plan) for plan in plans]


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


def _compare(plan: Plan) -> Row:
    has_kernel, dropouts = fast.loader.wait() is not None, plan.clients - plan.min_responders
    laps = _Laps(plan)
    laps.run()
    theirs = _flower(plan, dropouts, laps.run_if_due)
    laps.run()
    row: Row = {"clients": plan.clients, "dim": plan.dim, "dropouts": dropouts}
    row |= {"degree": plan.degree, "fast": has_kernel, "cordp_s": statistics.mean(laps.fused)}
    row |= {"numpy_s": statistics.mean(laps.numpy), "cordp_bytes_per_value": plan.bytes_per_value}
    if theirs:
        row |= theirs | {"speedup": theirs["flower_s"] / row["cordp_s"]}
        row["numpy_speedup"] = theirs["flower_s"] / row["numpy_s"]
    return row


def _flower(plan: Plan, dropouts: int, pause: Callable[[], None]) -> Row:
    if not importlib.util.find_spec("flwr"):
        return {}
    os.environ.setdefault("FLWR_TELEMETRY_ENABLED", "0")
    from cordp.lab.bench.secaggplus import time_secaggplus

    # Flower counts a client's own share, and wants an odd number.
    return time_secaggplus(plan.clients, plan.dim, plan.degree | 1, dropouts, pause)
