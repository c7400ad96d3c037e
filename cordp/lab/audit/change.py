"""What the change that a guarantee hides really does to a client's upload."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from cordp import kinds
from cordp.lab.audit import inference, influence, tables
from cordp.lab.audit.attack import Attack
from cordp.lab.simulation.cohort import Cohort
from cordp_common.planning.adjacency import Adjacency
from cordp_common.planning.plan import Plan

if TYPE_CHECKING:
    from cordp.study import Study

_ROW_DIM = 64


@dataclass(frozen=True, kw_only=True)
class Change:
    """Distances between the uploads of two neighbouring inputs, on the same noise."""

    measured: float
    error: float
    proven: float
    """What the adjacency allows, or more if that is measured. The planner has no say in it."""
    is_sum: bool = True
    sampling: influence.Sampling | None = None


def of_vectors(attack: Attack, adjacency: Adjacency, risk: float) -> Change:
    """A vector that is too long, against its opposite or against zero."""
    plan, factor = attack.cohort.plan, -1 if adjacency == "replace" else 0
    allowed, measured = (1 - factor) * plan.clip, attack.separation(factor)
    error = inference.separation_error(max(measured, allowed), plan.dim, plan.step, risk)
    proven = max(allowed, measured - error)
    return Change(measured=measured, error=error, proven=proven)


def of_rows(plan: Plan, study: "Study | None", seed: int, risk: float) -> Change:
    """A table against the same with one more row, or with one more of a study's people."""
    rng, sampling = np.random.default_rng(seed), None
    if study is None:
        plan = replace(plan, dim=_ROW_DIM)
        cases = tables.for_rows(plan.dim, plan.clip, rng)
    else:
        cases = tables.for_study(study.design, rng)
    if plan.sample_rate < 1:
        risk /= 2
        sampling = influence.measure_sampling(kinds.choose(replace(plan, dim=1)), risk)
    unsampled = replace(plan, sample_rate=1.0, noise_multiplier=None)
    found = influence.measure_influence(kinds.choose(unsampled, study=study), cases)
    measured, error = influence.replay(Cohort(plan, seed), found, risk)
    return Change(
        measured=measured,
        error=error,
        proven=max(plan.clip, found.radii * plan.clip, measured - error),
        is_sum=found.is_sum and (sampling is None or sampling.is_sum),
        sampling=sampling,
    )
