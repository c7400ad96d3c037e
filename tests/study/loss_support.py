"""Studies in stages that lose a site, a stage or a trustee, on the real classes in memory."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from model_support import COLUMNS, OUTCOMES, cohort
from study_support import study_of

from cordp.lab.simulation.cohort import cohort_for
from cordp.lab.simulation.trials import seated_plan
from cordp.study import simulation

SITES = ("east", "north", "west")
TRUSTEES = ("alpha", "beta", "gamma")


@cache
def study_for(version, family, epsilon=4.0):
    """One model, and the plain figures of age."""
    table = f'[[regression]]\nfamily = "{family}"\noutcome = "{OUTCOMES.get(family)}"'
    if family == "hazards":
        table = '[[survival]]\ntime = "days"\nevent = "died"\nbins = 5'
    columns = COLUMNS.replace("[0, 150], weight = 0", "[0, 150], weight = 0.2")
    predictors = 'predictors = ["age", "dose", "sex"]'
    return study_of(f"version = {version}\n{columns}\n{table}\n{predictors}", epsilon)


@cache
def tables(rows=2000):
    """West is as large as the others together. Its people are older, and sex acts the other way."""
    east, north, west = cohort(rows, 1), cohort(rows, 2), cohort(2 * rows, 3)
    west = west.assign(age=west.age + 8, sex=west.sex.map({"F": "M", "M": "F"}))
    return dict(zip(SITES, (east, north, west), strict=True))


def pooled_table(sites):
    return pd.concat([tables()[name] for name in sites], ignore_index=True)


@cache
def _read(study, name):
    return study.read(tables()[name])


@cache
def truth(study, sites):
    """The records of these sites' pooled rows, without noise."""
    rows = study.read(pooled_table(sites)).table
    (table,) = simulation.site_tables(study, rows, np.zeros(rows.count, np.int32), 1)
    return simulation.exact_statistics(study, [table.after((), None)], rows.count, [table])


def play(study, trustees=None, lost=None, skipped=(), seed=0):
    """The plan, and the results that there are. `lost` gives the stage that a site first misses.

    A `skipped` stage loses the first trustee. Without trustees, a lost site leaves its noise in
    that stage, and the next has a roster of the others.
    """
    plan = study.plan(
        clients=len(SITES), min_responders=1, max_colluders=1 if trustees else 0, trustees=trustees
    )
    lost, results, seated, panel = lost or {}, [], SITES, TRUSTEES[: trustees or 0]
    for number in range(1, study.stages + 1):
        sites = tuple(name for name in SITES if number < lost.get(name, np.inf))
        if number in skipped:
            panel = panel and TRUSTEES[1:]
            continue
        own = seated_plan(plan, len(SITES) - len(seated))
        sent = {seated.index(name): _read(study, name).total(results, plan) for name in sites}
        result = (
            cohort_for(own, seed, len(panel) or None)
            .tally(0, number, sent)
            .decode(number, "unbiased")
        )
        results.append(replace(result, sites=sites, panel=panel))
        seated = sites
    return plan, results
