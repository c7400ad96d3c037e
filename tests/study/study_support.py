"""Studies, tables and rounds for the tests of this folder."""

import tomllib
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from cordp.lab.simulation.cohort import Cohort
from cordp.study import Study, simulation
from cordp.study.file import parse

FULL = """
group_by = ["sex"]

[columns]
age = { range = [18, 90], std = true }
systolic = { range = [80, 220], std = true, bins = 14, quantiles = [0.25, 0.5], missing = [0] }
sex = { categories = ["F", "M", "X"] }
smoker = { categories = ["no", "yes"] }
region = { categories = ["north", "south", "west"] }

[correlation]
columns = ["age", "systolic"]

[[regression]]
outcome = "systolic"
predictors = ["age", "sex", "smoker", "region"]
weight = 4
"""


def study_of(text, epsilon=1.0):
    return Study(parse(tomllib.loads(f"epsilon = {epsilon}\n{text}")))


def patients(rows, seed=0, shares=(0.6, 0.36, 0.03, 0.01)):
    """A table for FULL, with missing, unlisted and out-of-range cells."""
    rng = np.random.default_rng(seed)
    age = rng.uniform(15, 92, rows).round()
    sex = rng.choice(["F", "M", "X", "unsure"], rows, p=shares)
    smoker, region = rng.choice(["no", "yes"], rows), rng.choice(["north", "south", "west"], rows)
    systolic = 105 + 0.5 * age + 6 * (sex == "M") + 9 * (smoker == "yes") - 5 * (region == "west")
    systolic = (systolic + rng.normal(0, 18, rows)).round()
    systolic[rng.random(rows) < 0.03] = 0
    age[rng.random(rows) < 0.05] = np.nan
    smoker = np.where(rng.random(rows) < 0.02, "NA", smoker)
    columns = {"age": age, "systolic": systolic, "sex": sex, "smoker": smoker, "region": region}
    return pd.DataFrame(columns)


def rounds(study, table, sites=3, trials=1, seed=0, **settings):
    """The plan, the sites' totals, and each trial's result from the real client and server."""
    plan, rows = study.plan(clients=sites, **settings), study.read(table).table
    dealt = simulation.deal(rows, sites, np.random.default_rng(seed))
    totals = simulation.site_totals(study, rows, dealt, sites)
    everyone = [np.ones(sites, bool)] * trials
    return plan, totals, list(Cohort(plan, seed).run(totals, everyone, "unbiased", workers=1))


@cache
def _one_round(study):
    """The plan for ten sites, and a result of theirs for no rows."""
    plan, _, (result,) = rounds(study, {name: [] for name in study.design.columns}, sites=10)
    return plan, result


def noised(study, table, rng, trials=1):
    """The plan for ten sites and results with its noise, without the protocol."""
    plan, empty = _one_round(study)
    sums = study.read(table).total().vector(1.0) / plan.divisor(10)
    draws = rng.normal(sums, empty.standard_error, (trials, study.dim))
    return plan, [replace(empty, estimate=draw) for draw in draws]


def statistics_of(study, table, **options):
    plan, _, (result,) = rounds(study, table, **options)
    return study.statistics(result, plan)


def pick(statistics, column, statistic, level=..., **group):
    """The records of one statistic in one group; or the one record of that `level`."""
    wanted = (group, column, statistic)
    found = [r for r in statistics if (r["group"], r["column"], r["statistic"]) == wanted]
    if level is ...:
        return found
    (record,) = [r for r in found if r["level"] == level]
    return record
