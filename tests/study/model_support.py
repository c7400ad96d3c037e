"""Made-up cohorts, and studies in stages played on them without the protocol."""

import numpy as np
import pandas as pd

from cordp.study import estimates, totals
from cordp.study.forecast import noise_std
from cordp.study.intervals import Noisy
from cordp_common.masking.rows import ROW_UNITS

COLUMNS = """
[columns]
age = { range = [0, 150], weight = 0 }
dose = { range = [0, 1000], weight = 0 }
sex = { categories = ["F", "M"], weight = 0 }
region = { categories = ["north", "south", "west"], weight = 0 }
pressure = { range = [0, 400], weight = 0 }
died = { range = [0, 1], weight = 0 }
visits = { range = [0, 365], weight = 0 }
days = { range = [0, 1000], weight = 0 }
"""
OUTCOMES = {"linear": "pressure", "logistic": "died", "poisson": "visits"}
FAMILIES = [*OUTCOMES, "hazards"]
PREDICTORS = ("age", "dose", "sex", "region")


def model(family, predictors=PREDICTORS, top=""):
    """A study's text, with one model."""
    table = '[[survival]]\ntime = "days"\nevent = "died"\nbins = 5'
    if family != "hazards":
        table = f'[[regression]]\nfamily = "{family}"\noutcome = "{OUTCOMES[family]}"'
    return f"{top}\n{COLUMNS}\n{table}\npredictors = {list(predictors)}\n"


MORE_COLUMNS = """
entered = { range = [0, 1000], weight = 0 }
years = { range = [0, 20], weight = 0 }
iptw = { range = [0, 50], weight = 0 }
status = { categories = ["relapse", "well", "death"], weight = 0 }
clinic = { categories = ["a", "b"], weight = 0 }
"""
_RELAPSES = '[[survival]]\ntime = "days"\nevent = "status"\nevent_value = "relapse"\n'
_WEIGHTED = 'case_weights = "iptw"\npredictors = ["age", "dose", "sex", "age:sex"]'
NEWER = {
    "weighted": f'[[regression]]\nfamily = "linear"\noutcome = "pressure"\n{_WEIGHTED}',
    "named event": '[[regression]]\nfamily = "logistic"\noutcome = "status"\n'
    f'event_value = "relapse"\n{_WEIGHTED}',
    "exposure": '[[regression]]\nfamily = "poisson"\noutcome = "visits"\nexposure = "years"\n'
    + _WEIGHTED,
    "common event": '[[regression]]\nfamily = "poisson"\noutcome = "died"\nexposure = "years"\n'
    + _WEIGHTED,
    "competing": f'{_RELAPSES}competing = ["death"]\npredictors = ["age", "dose"]',
    "spells": f'{_RELAPSES}entry = "entered"\nstrata = "clinic"\n{_WEIGHTED}',
}
"""Between them, these tables have every key that version 3 gives a model."""


def study_text(name, top=""):
    """Version 2's model of a family, or one of the newer ones, in six stages."""
    if name in FAMILIES:
        return model(name, top=top)
    return f"version = 3\nstages = 6\n{top}\n{COLUMNS}{MORE_COLUMNS}\n{NEWER[name]}\n"


def cohort(rows, seed=0):
    """Age, dose and sex act on every outcome, and region on none. Counts are overdispersed."""
    rng = np.random.default_rng(seed)
    age = rng.normal(60, 10, rows)
    dose = rng.gamma(4, age.clip(1) / 12)
    sex, region = rng.choice(["F", "M"], rows), rng.choice(["north", "south", "west"], rows)
    risk = 0.05 * (age - 60) + 0.02 * (dose - 20) + 0.4 * (sex == "M")
    event, end = rng.exponential(1500 * np.exp(-risk)), rng.uniform(200, 1400, rows)
    outcomes = {
        "pressure": 130 + 10 * risk + rng.normal(0, 8 + 4 * (sex == "M")),
        "died": (event < end) * 1,
        "visits": rng.poisson(np.exp(1 + risk / 2) * rng.gamma(4, 1 / 4, rows)),
        "days": np.minimum(event, end),
    }
    outcomes |= {
        "entered": np.maximum(rng.uniform(-300, 300, rows), 0),
        "years": rng.gamma(3, 1, rows) * (rng.random(rows) < 0.95),
        "iptw": rng.gamma(9, 1 / 9, rows),
        "status": np.where(event < end, "relapse", rng.choice(["well", "death"], rows)),
        "clinic": rng.choice(["a", "b"], rows),
    }
    return pd.DataFrame({"age": age, "dose": dose, "sex": sex, "region": region} | outcomes)


def played(study, table, seed=0, is_noisy=True):
    """Each stage's sums, with the noise that ten sites would add."""
    design, layout, rows = study.design, study.layout, study.read(table).table
    rng, noise, stages = np.random.default_rng(seed), noise_std(study.plan(clients=10), 10), []
    own = totals.Totals(design, layout, rows)
    for _ in range(study.stages):
        sums = (own.plain + own.staged(stages)) / ROW_UNITS
        stages.append(Noisy(sums + rng.normal(0, noise * is_noisy, study.dim), noise))
    return stages


def fitted(study, table, seed=0, statistics=("coefficient", "hazard_ratio"), **group):
    """One group's records of these statistics, by level."""
    records = estimates.staged_records(study.design, study.layout, played(study, table, seed))
    kept = [r for r in records if r["statistic"] in statistics and r["group"] == group]
    return pd.DataFrame(kept).set_index("level")


def without_noise(study, table, statistic):
    """The records of a fit that clips and weights for the noise of ten sites, and gets none."""
    stages = played(study, table, is_noisy=False)
    records = estimates.staged_records(study.design, study.layout, stages)
    return pd.DataFrame(r for r in records if r["statistic"] == statistic)
