"""The tables that come from formulas alone."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import binom

from cordp.lab.simulation import baselines
from cordp_common.planning import planner
from cordp_common.planning.adjacency import Adjacency
from cordp_common.planning.plan import Plan

Row = dict[str, Any]

EPSILON, DELTA, CLIENTS, DIM = 2.0, 1e-5, 100, 20
_NO_STEP = 1e-100
_EXAMPLE_CLIENTS, _EXAMPLE_DIM = 10, 5
QUANTITIES = ("sigma2", "rho", "mse_optimal", "mse_unbiased")
# The paper's example table: t and c, then the four quantities. Local DP is the plan for c = t − 1.
_PRINTED = {
    "no dropouts, no collusion": (10, 0, math.inf, -0.111, 0.166, 0.199),
    "only collusion": (10, 2, math.inf, -0.111, 0.199, 0.248),
    "only dropouts": (8, 0, 5.466, -0.091, 0.554, 1.242),
    "dropouts and collusion": (8, 2, 6.318, -0.089, 0.598, 1.488),
    "local DP": (10, 9, 3.975, 0.0, 0.665, 1.988),
}
MAP_BUDGETS = ((2.0, 1), (8.0, 1), (8.0, 100))  # total ε, and the rounds that share it
ONE_UPLOAD: tuple[baselines.Mechanism, ...] = ("cordp", "privunitg", "ldp")


def example_table() -> list[Row]:
    """Each entry as the paper prints it, as planned for zero-out, and as its theorem requires."""
    rows = []
    for case, (responders, colluders, *printed) in _PRINTED.items():
        ours, private = (
            _example(adjacency, responders, int(colluders)) for adjacency in ("zero-out", "replace")
        )
        rows += [
            {"case": case, "quantity": name, "printed": a, "reproduced": b, "at_theorem": c}
            for name, a, b, c in zip(QUANTITIES, printed, ours, private, strict=True)
        ]
    return rows


def _example(adjacency: Adjacency, responders: int, colluders: int) -> tuple[float, ...]:
    """The planner's own figures, but for the rounding of uploads, which the paper does not have."""
    plan = planner.plan(
        clients=_EXAMPLE_CLIENTS,
        min_responders=responders,
        max_colluders=colluders,
        dim=_EXAMPLE_DIM,
        epsilon=EPSILON,
        delta=DELTA,
        adjacency=adjacency,
    )
    plan = replace(plan, step=_NO_STEP)
    return plan.sigma2, plan.rho, plan.mse_optimal, plan.mse_unbiased


def complete_plan(responders: int, colluders: int, epsilon: float = EPSILON) -> Plan:
    """The plan of the paper's experiments."""
    return planner.plan(
        clients=CLIENTS,
        min_responders=responders,
        max_colluders=colluders,
        dim=DIM,
        epsilon=epsilon,
        delta=DELTA,
        degree="full",
    )


def two_clients() -> list[Row]:
    """The MSE of two clients' mean against σ² and ρ, in units of d·s² and s²."""
    return [
        {
            "sigma2": sigma2,
            "rho": rho,
            "mse": sigma2 * (1 + rho) / 2,
            "effective_variance": sigma2 * (1 - rho**2),
        }
        for sigma2 in np.geomspace(0.5, 20, 60).tolist()
        for rho in np.sin(np.linspace(-1.5, 1.5, 61)).tolist()
    ]


def averaged_mse(mechanism: baselines.Mechanism, plan: Plan) -> float:
    """The unbiased MSE of a mean of vectors, averaged over rounds at the plan's expected rate."""
    if mechanism == "cordp":
        return plan.mse_unbiased
    clients, rate = plan.clients, plan.expected_dropout_rate or 0.0
    spread = 20 + int(8 * math.sqrt(clients * rate))
    fewest = max(baselines.fewest_responders(mechanism, plan), plan.planned_responders - spread)
    counts = np.arange(fewest, min(clients, plan.planned_responders + spread) + 1)
    growth = (clients / counts) ** (2 if mechanism == "cdp" else 1)
    mean_growth = np.average(growth, weights=binom.pmf(counts, clients, 1 - rate))
    return baselines.unbiased_mse(mechanism, plan, clients) * float(mean_growth)


def winners(epsilon: float, rounds: int) -> list[Row]:
    """The unbiased MSE of each one-upload mechanism by n and dropout rate, with c = 5% of n."""
    rows = []
    for clients in np.geomspace(10, 100_000, 25).round().astype(int).tolist():
        for rate in np.geomspace(0.0002, 0.5, 45).tolist():
            plan = planner.plan(
                clients=clients,
                expected_dropout_rate=rate,
                dim=DIM,
                epsilon=epsilon,
                rounds=rounds,
                degree="full",
            )
            errors: dict[str, float] = {name: averaged_mse(name, plan) for name in ONE_UPLOAD}
            place = {"epsilon": epsilon, "rounds": rounds, "clients": clients, "dropout_rate": rate}
            winner = min(errors, key=errors.__getitem__)
            rows.append(place | {"min_responders": plan.min_responders, **errors, "winner": winner})
    return rows
