"""The audit: attacks real clients and trustees, and compares the leak with the plan's claim."""

import secrets
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from cordp import kinds
from cordp.lab.audit import influence
from cordp.lab.audit.attack import (
    Attack,
    Interval,
    TrusteeAttack,
    best_signs,
    effective_variance,
    separation,
    separation_error,
    variance_of,
)
from cordp.lab.processes import parallel_map
from cordp.lab.simulation.cohort import Cohort, TrusteeCohort, cohort_for, panel_plan
from cordp_common.arrays import Floats
from cordp_common.errors import ConfigError
from cordp_common.limits import whole
from cordp_common.planning import accounting, calibration
from cordp_common.planning.budget import Adjacency
from cordp_common.planning.plan import Plan

if TYPE_CHECKING:
    from cordp.study import Study

FALSE_ALARM = 1e-6
DEFAULT_SAMPLES = 2**18
SESSION_SAMPLES = 2**14
MAX_ROUNDS = 4
MAX_UPLOADS = 2048  # of one session: the test inverts a matrix of this size
_ROW_DIM = 64


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """Variances are per round, and each ε is a total over the plan's rounds, at its δ."""

    against: Adjacency
    """The adjacency that was attacked, which every measured ε is for."""
    colluders: int
    panel_size: int | None
    """With trustees, how many of them the rounds used."""
    rounds_played: int
    samples: int
    seed: int
    planned_variance: float
    """The effective variance that the plan certifies against its own c."""
    effective_variance: float
    effective_variance_low: float
    effective_variance_high: float
    separation: float
    """The measured distance between the two neighbouring inputs, as uploaded."""
    separation_error: float
    is_sum: bool
    """False if what one person adds to a site's total depends on the site's other rows."""
    measured_sample_rate: float | None
    sample_rate_lower_bound: float | None
    least_trustee_variance: float | None
    """With trustees, the measured variance of the noise of the one that adds the least."""
    least_trustee_variance_high: float | None
    is_trustee_short: bool
    """Whether that is certainly below the plan's w."""
    claimed_epsilon: float
    measured_epsilon: float
    epsilon_lower_bound: float
    false_alarm_rate: float
    violation: bool


@dataclass(frozen=True, kw_only=True)
class Change:
    """Distances between the uploads of two neighbouring inputs, on the same noise."""

    measured: float
    error: float
    proven: float
    """The larger of what the adjacency allows and the measured lower bound. Not the planner's."""
    is_sum: bool = True
    sampling: influence.Sampling | None = None


def audit(
    plan: Plan,
    *,
    study: "Study | None" = None,
    against: Adjacency | None = None,
    colluders: int | None = None,
    panel_size: int | None = None,
    samples: int = DEFAULT_SAMPLES,
    seed: int | None = None,
    workers: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Verdict:
    """Attacks real clients that follow `plan`, with `colluders` of them (default c) on its side.

    With trustees, `colluders` counts those, and every other client is on its side. `panel_size`
    plays rounds that use only so many trustees, with all of the colluders among them.

    `against` tests the plan's ε for another adjacency than its own. With `study`, the neighbouring
    inputs are two tables of that study.

    A value's noise does not depend on the dimension, so the audit uses its own. Rounds beyond
    those played are assumed to leak as much each.
    """
    against = against or plan.adjacency
    if (against == "row") != (plan.adjacency == "row"):
        raise ConfigError(
            f"a plan with {plan.adjacency} adjacency cannot be audited against {against}: "
            "its clients seal either rows or vectors, never both"
        )
    of_panel = panel_plan(plan, panel_size)
    played = plan.max_colluders if colluders is None else colluders
    played = whole("colluders", played, 0, of_panel.noise.most_colluders)
    sessions = -(-whole("samples", samples, 1, 10**10) // SESSION_SAMPLES)
    seed = secrets.randbits(32) if seed is None else whole("seed", seed, 0, 2**64)
    samples, risk = sessions * SESSION_SAMPLES, FALSE_ALARM / (3 if plan.trustees else 2)
    cohort = cohort_for(replace(plan, dim=SESSION_SAMPLES), seed, panel_size)
    attack, weakest = _arrange(cohort, played, sessions, seed, risk)
    rounds = attack.rounds
    scatters = _observe(attack, sessions + (rounds > 1), workers, progress)
    signs = best_signs(next(scatters), rounds) if rounds > 1 else np.ones(1)
    in_steps = effective_variance(np.asarray(sum(scatters)), samples, signs, risk)
    low, variance, high = (value * of_panel.step**2 for value in in_steps)
    if against == "row":
        moved = _change_of_rows(plan, panel_size, study, seed, risk)
    else:
        moved = _change_of_vectors(attack, against, risk)
    lower_bound = _epsilon(plan, moved, high)
    is_short = weakest is not None and weakest.high < (of_panel.trustee_variance or 0)
    return Verdict(
        against=against,
        colluders=played,
        panel_size=of_panel.trustees,
        rounds_played=rounds,
        samples=samples,
        seed=seed,
        planned_variance=of_panel.effective_variance(),
        effective_variance=variance,
        effective_variance_low=low,
        effective_variance_high=high,
        separation=moved.measured,
        separation_error=moved.error,
        is_sum=moved.is_sum,
        measured_sample_rate=moved.sampling.rate if moved.sampling else None,
        sample_rate_lower_bound=moved.sampling.least_rate if moved.sampling else None,
        least_trustee_variance=weakest.estimate if weakest else None,
        least_trustee_variance_high=weakest.high if weakest else None,
        is_trustee_short=is_short,
        claimed_epsilon=plan.epsilon,
        measured_epsilon=_epsilon(plan, moved, variance),
        epsilon_lower_bound=lower_bound,
        false_alarm_rate=FALSE_ALARM,
        violation=lower_bound > plan.epsilon or not moved.is_sum or is_short,
    )


def _arrange(
    cohort: Cohort | TrusteeCohort, colluders: int, sessions: int, seed: int, risk: float
) -> tuple[Attack | TrusteeAttack, Interval | None]:
    """The attack; and with trustees, the variance of the one that adds the least noise."""
    plan = cohort.plan
    if isinstance(cohort, Cohort):
        rounds, rng = _rounds_to_play(plan, plan.clients - colluders), np.random.default_rng(seed)
        return Attack.arrange(cohort, colluders, rounds, rng), None
    rounds = min(plan.charged_rounds, MAX_ROUNDS)
    # The colluders are chosen on sessions that the test itself will not use.
    watch = TrusteeAttack(cohort, frozenset(), 1)
    squares = np.sum([watch.own_noise(-1 - session) for session in range(sessions)], axis=0)
    weakest = variance_of(float(squares.min()), sessions * plan.dim, risk / plan.degree)
    return TrusteeAttack.arrange(cohort, colluders, rounds, squares), weakest


def _rounds_to_play(plan: Plan, honest: int) -> int:
    rounds = min(plan.charged_rounds, MAX_ROUNDS, MAX_UPLOADS // honest)
    if rounds < (needed := min(plan.charged_rounds, 2)):
        raise ConfigError(
            f"the audit handles at most {MAX_UPLOADS // needed:,} honest clients"
            f"{' over several rounds' * (needed > 1)}, not {honest:,}"
        )
    return rounds


def _observe(
    attack: Attack | TrusteeAttack,
    sessions: int,
    workers: int | None,
    progress: Callable[[int, int], None] | None,
) -> Iterator[Floats]:
    if workers is None:
        uploads = 2 if isinstance(attack, TrusteeAttack) else attack.cohort.plan.clients
        workers = attack.cohort.workers_for(sessions * attack.rounds * uploads)
    workers = min(whole("workers", workers, 1, 1024), sessions)
    for done, scatter in enumerate(parallel_map(_scatter, attack, range(sessions), workers)):
        if progress:
            progress(done + 1, sessions)
        yield scatter


def _scatter(attack: Attack | TrusteeAttack, session: int) -> Floats:
    return attack.scatter(session)


def _epsilon(plan: Plan, moved: Change, variance: float) -> float:
    # Not the planner's sensitivity, which is under test: only the accounting is shared with it.
    loss = moved.proven**2 / variance
    if moved.sampling is None:
        return calibration.epsilon_of(plan.charged_rounds * loss, plan.delta)
    rate = max(plan.sample_rate, moved.sampling.least_rate)
    rounds = accounting.SampledRounds(rate, loss**-0.5, plan.charged_rounds)
    return accounting.total_epsilon(0.0, (rounds,), plan.delta)


def _change_of_vectors(attack: Attack | TrusteeAttack, adjacency: Adjacency, risk: float) -> Change:
    """A vector that is too long, against its opposite or against zero."""
    plan, factor = attack.cohort.plan, -1 if adjacency == "replace" else 0
    allowed, measured = (1 - factor) * plan.clip, separation(attack, factor)
    error = separation_error(max(measured, allowed), plan.dim, plan.step, risk)
    proven = max(allowed, measured - error)
    return Change(measured=measured, error=error, proven=proven)


def _change_of_rows(
    plan: Plan, panel_size: int | None, study: "Study | None", seed: int, risk: float
) -> Change:
    """A table against the same with one more row, or with one more of a study's people."""
    rng, sampling = np.random.default_rng(seed), None
    if study is None:
        plan = replace(plan, dim=_ROW_DIM)
        cases = influence.for_rows(plan.dim, plan.clip, rng)
    else:
        cases = influence.for_study(study, rng)
    if plan.sample_rate < 1:
        risk /= 2
        sampling = influence.measure_sampling(kinds.choose(replace(plan, dim=1)), risk)
    unsampled = replace(plan, sample_rate=1.0, noise_multiplier=None)
    kind = kinds.choose(unsampled, study=study, site=cases.client_id)
    found = influence.measure_influence(kind, cases)
    measured, error = influence.replay(cohort_for(plan, seed, panel_size), found, risk)
    return Change(
        measured=measured,
        error=error,
        proven=max(plan.clip, found.radii * plan.clip, measured - error),
        is_sum=found.is_sum and (sampling is None or sampling.is_sum),
        sampling=sampling,
    )
