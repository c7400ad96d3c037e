"""The tables of `cordp reproduce`: formulas, and errors measured on the real classes."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import stdtrit
from scipy.stats import binom

from cordp.lab.audit import SESSION_SAMPLES, audit
from cordp.lab.audit.attack import variance_of
from cordp.lab.simulation import baselines, holdings
from cordp.lab.simulation.cohort import Cohort, TrusteeCohort
from cordp.lab.simulation.trials import choose_responders, simulate
from cordp_common.arrays import Floats
from cordp_common.errors import ConfigError
from cordp_common.planning import planner
from cordp_common.planning.budget import Adjacency
from cordp_common.planning.plan import Plan
from cordp_common.transport.messages import Result
from cordp_server.tally import Tally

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
# The paper does not give its panels' t and c. These are 10% dropouts and 10% colluders.
PANELS = {"a": (100, 0), "b": (100, 10), "c": (90, 0), "d": (90, 10)}
PANEL_EPSILONS = (0.5, 1.0, 2.0, 4.0, 8.0)
FIXED_THRESHOLD = 90
PLANNED_COLLUDERS = 10
AUDITED_COLLUDERS = (10, 40, 70, 90, 97)
SPARSE_CLIENTS, SPARSE_RESPONDERS, SPARSE_COLLUDERS = 1000, 900, 50
DEGREES = (40, 44, 48, 56, 64, 80, 88, 96, 112, 128, 160, 192, 256, 384, 512)
MEASURED_DEGREES = (48, 64, 128)
RATE_CLIENTS = (10, 100, 1000, 10_000)
RATES = (0.0002, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1)
# A few rounds estimate the mean error only where most of them have a dropout.
MEASURED_RATES = ((10, 0.1), (100, 0.02), (100, 0.1))
TRUSTEE_CLIENTS = (10, 100, 1000, 10_000, 100_000)
TRUSTEE_DROPOUTS = (0, 10, 50, 90)  # percent
_MEASURED_RESPONDERS = (10, 20, 30, 40, 50, 60, 70, 80, 90, 95, 100)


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


@dataclass(frozen=True)
class Effort:
    """The trials behind each measured point, and the seed of the whole run."""

    trials: int
    seed: int

    def seed_for(self, *point: object) -> int:
        """A seed of its own for each point, so that the points' errors are independent."""
        return int.from_bytes(hashlib.sha256(repr((self.seed, point)).encode()).digest()[:7])


def panel_point(effort: Effort, panel: str, epsilon: float) -> list[Row]:
    """Every mechanism's error at one ε of one panel, with exactly t responders.

    All clients hold the same unit vector, the optimal decoder's worst case, so that its formula
    is an equality like the others.
    """
    responders, colluders = PANELS[panel]
    plan, seed = complete_plan(responders, colluders, epsilon), effort.seed_for(panel, epsilon)
    rng = np.random.default_rng(seed)
    vector = holdings.synthetic(1, DIM, plan.clip, rng)[0]
    vectors, dropouts = np.tile(vector, (CLIENTS, 1)), CLIENTS - responders
    masks = [choose_responders(CLIENTS, dropouts, rng) for _ in range(effort.trials)]
    tallies = list(Cohort(plan, seed).tallies(vectors, masks, workers=1))
    measured = {
        "cordp": _measure([tally.decode(1, "unbiased") for tally in tallies], vector),
        "cordp_optimal": _measure([tally.decode(1, "optimal") for tally in tallies], vector),
    }
    for name in baselines.MECHANISMS[1:]:
        outcome = simulate(
            vectors,
            plan,
            mechanism=name,
            dropouts=dropouts,
            estimator="unbiased",
            trials=effort.trials,
            seed=effort.seed_for(panel, epsilon, name),
        )
        measured[name] = {"predicted": outcome.predicted_mse} | _interval(outcome.squared_errors)
    place = {"panel": panel, "min_responders": responders, "max_colluders": colluders}
    return [place | {"epsilon": epsilon, "mechanism": name} | row for name, row in measured.items()]


def responders_curve(effort: Effort) -> list[Row]:
    """Unbiased errors by responders: of a plan made for each number, and of one fixed plan."""
    fixed = complete_plan(FIXED_THRESHOLD, 0)
    cohort = Cohort(fixed, effort.seed_for("responders"))
    trials = [_as_uploads_arrive(cohort, trial) for trial in range(effort.trials)]
    rows = []
    for count in range(1, CLIENTS + 1):
        row: Row = {"responders": count, "cordp": complete_plan(count, 0).mse_unbiased}
        row |= {name: baselines.unbiased_mse(name, fixed, count) for name in ("ldp", "cdp")}
        row["privunitg"] = baselines.unbiased_mse("privunitg", fixed, count)
        row["fixed_plan"] = fixed.unbiased_mse(count)
        if count in _MEASURED_RESPONDERS:
            row |= _interval([errors[count - 1] for errors in trials])
        rows.append(row)
    return rows


def _as_uploads_arrive(cohort: Cohort, trial: int) -> list[float]:
    """The unbiased squared error after each upload. Every input is zero."""
    tally, errors = Tally(cohort.plan), []
    for client in range(CLIENTS):
        participant, seat = cohort.seat(client, trial)
        upload = participant.seal(participant.prepare(seat, 1, threads=1), np.zeros(DIM))
        tally.add(seat.position, upload.payload)
        errors.append(float((tally.decode(1, "unbiased").estimate ** 2).sum()))
    return errors


def collusion_point(effort: Effort, colluders: int) -> list[Row]:
    """The ε that is left against this many colluders, by formula and, for a few, by audit."""
    plan = complete_plan(FIXED_THRESHOLD, PLANNED_COLLUDERS)
    row: Row = {"colluders": colluders, "epsilon": plan.epsilon_against(colluders)}
    row["epsilon_no_dropouts"] = complete_plan(CLIENTS, PLANNED_COLLUDERS).epsilon_against(
        colluders
    )
    if colluders in AUDITED_COLLUDERS:
        seed = effort.seed_for("collusion", colluders)
        found = audit(plan, colluders=colluders, samples=SESSION_SAMPLES, seed=seed, workers=1)
        row |= {"audited": found.measured_epsilon, "audited_at_least": found.epsilon_lower_bound}
    return [row]


def degree_point(effort: Effort, degree: int) -> list[Row]:
    """The unbiased error at one degree over the complete graph's, under both assumptions."""
    best = _sparse_plan(SPARSE_CLIENTS - 1, False).mse_unbiased
    row: Row = {"degree": degree}
    for name, placed in (("any_colluders", False), ("random_placement", True)):
        try:
            row[name] = _sparse_plan(degree, placed).mse_unbiased / best
        except ConfigError:  # no certificate at so low a degree
            row[name] = None
    if degree in MEASURED_DEGREES:
        plan = _sparse_plan(degree, True)
        outcome = simulate(
            np.zeros((SPARSE_CLIENTS, plan.dim)),
            plan,
            dropouts=SPARSE_CLIENTS - SPARSE_RESPONDERS,
            estimator="unbiased",
            seed=effort.seed_for("degree", degree),
            workers=1,
        )
        row |= _interval((plan.dim * outcome.estimate**2 / best).tolist())
    return [row]


def rates_curve(effort: Effort, clients: int) -> list[Row]:
    """Mean unbiased errors at each true rate of dropouts within a round, with the default degree.

    `planned_tenth` and `planned_tenfold` are cordp's when it expected such a multiple of the rate.
    """
    rows = []
    for rate in RATES:
        plan = _rate_plan(clients, rate)
        row: Row = {"clients": clients, "max_colluders": plan.max_colluders, "dropout_rate": rate}
        row["degree"] = plan.degree
        row |= {name: averaged_mse(name, plan) for name in baselines.MECHANISMS}
        for name, expected in (("planned_tenth", rate / 10), ("planned_tenfold", rate * 10)):
            wrong = _rate_plan(clients, round(expected, 9)) if expected < 1 else None
            row[name] = wrong and replace(wrong, expected_dropout_rate=rate).mse_expected
        if (clients, rate) in MEASURED_RATES:
            outcome = simulate(
                np.zeros((clients, DIM)),
                plan,
                dropout_rate=rate,
                estimator="unbiased",
                trials=effort.trials,
                seed=effort.seed_for("rates", clients, rate),
                workers=1,
            )
            row |= _interval(outcome.squared_errors)
        rows.append(row)
    return rows


def trustees_point(effort: Effort, clients: int, percent: int) -> list[Row]:
    """Variances over central DP's: measured with three trustees, and the rivals' by formula.

    Each value of one round is a sample, and a smaller cohort can afford more of them. The rivals
    have 5% colluders, the complete graph, and noise that is tuned for exactly these dropouts.
    """
    responders = clients - clients * percent // 100
    dim = effort.trials * min(2**15, max(2**11, 2**24 // clients))
    settings: Row = {"clients": clients, "min_responders": responders, "dim": dim}
    plan = planner.plan(**settings, epsilon=EPSILON, trustees=3)
    pairs = planner.plan(**settings, epsilon=EPSILON, degree="full")
    seed = effort.seed_for("trustees", clients, percent)
    rng = np.random.default_rng(seed)
    vector = holdings.synthetic(1, dim, plan.clip, rng)[0]
    mask = choose_responders(clients, clients - responders, rng)
    (result,) = TrusteeCohort(plan, seed).run(lambda *_: vector, [mask], "unbiased", workers=1)
    central = plan.central_mse(responders)
    found = variance_of(dim * float(((result.estimate - vector) ** 2).sum()) / central, dim, 0.025)
    row: Row = {"clients": clients, "dropout_rate": percent / 100, "dim": dim}
    row |= {"measured": found.estimate, "low": found.low, "high": found.high}
    row |= {"trustees": result.predicted_mse / central, "cordp": pairs.mse_unbiased / central}
    return [row | {"secagg": baselines.unbiased_mse("secagg", pairs, responders) / central}]


def _rate_plan(clients: int, rate: float) -> Plan:
    return planner.plan(
        clients=clients,
        max_colluders=max(1, clients // 20),
        expected_dropout_rate=rate,
        dim=DIM,
        epsilon=EPSILON,
    )


def _sparse_plan(degree: int, random_placement: bool) -> Plan:
    return planner.plan(
        clients=SPARSE_CLIENTS,
        min_responders=SPARSE_RESPONDERS,
        max_colluders=SPARSE_COLLUDERS,
        dim=4096,  # each value is a sample of the error, so one round is enough
        epsilon=EPSILON,
        degree=degree,
        random_placement=random_placement,
    )


def _measure(results: Sequence[Result], true_mean: Floats) -> Row:
    errors = [float(((result.estimate - true_mean) ** 2).sum()) for result in results]
    return {"predicted": results[0].predicted_mse} | _interval(errors)


def _interval(errors: Sequence[float]) -> Row:
    """The mean, with Student's 95% interval."""
    mean, count = float(np.mean(errors)), len(errors)
    reach = float(stdtrit(count - 1, 0.975) * np.std(errors, ddof=1)) / math.sqrt(count)
    return {"measured": mean, "low": max(mean - reach, 0.0), "high": mean + reach}
