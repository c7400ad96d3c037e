"""cordp beside Flower's own SecAgg+: one thread, in memory, key exchange included."""

import importlib.util
import os
from functools import partial

from cordp.lab.bench.inmemory import whole_round
from cordp.lab.bench.measure import Row, median_seconds
from cordp_common.planning import planner


def peer(full: bool) -> list[Row]:
    """Flower's columns are empty if it is not installed."""
    clients, dim, degrees = (100, 100_000, (99, 32)) if full else (12, 10_000, (11, 6))
    rows = []
    for degree in degrees:
        plan = planner.plan(clients=clients, dim=dim, epsilon=2, degree=degree)
        dropouts = clients - plan.min_responders
        ours = partial(median_seconds, [partial(whole_round, plan)], 3 if full else 1)
        row: Row = {"clients": clients, "dim": dim, "dropouts": dropouts, "degree": degree}
        row |= {"cordp_s": ours()[0], "cordp_bytes_per_value": plan.bytes_per_value}
        if importlib.util.find_spec("flwr"):
            os.environ.setdefault("FLWR_TELEMETRY_ENABLED", "0")
            from cordp.lab.bench.secaggplus import time_secaggplus

            # Flower counts a client's own share, and wants an odd number.
            row |= time_secaggplus(clients, dim, shares=degree | 1, dropouts=dropouts)
            row["cordp_s"] = (row["cordp_s"] + ours()[0]) / 2  # from before and after Flower's turn
            row["speedup"] = row["flower_s"] / row["cordp_s"]
        rows.append(row)
    return rows
