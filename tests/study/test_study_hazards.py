"""Version 3's adjusted hazards under the clipping of ε = 1, mostly without the noise itself."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from model_support import fitted
from study_support import study_of

from cordp.study import estimates, totals
from cordp.study.forecast import noise_std
from cordp.study.intervals import Noisy
from cordp_common.masking.rows import ROW_UNITS

pytestmark = pytest.mark.slow
STUDY = """
version = 3
columns.t = { range = [0, 100], weight = 0 }
columns.died = { range = [0, 1], weight = 0 }
columns.x = { range = [-10, 40], weight = 0 }
columns.z = { range = [-10, 10], weight = 0 }
survival = [{ time = "t", event = "died", predictors = ["x", "z"] }]
"""


def against_cox(x, z, onset, until):
    """Each ratio's gap from Cox's and the error of its interval, in Cox's standard errors."""
    table = pd.DataFrame({"t": np.minimum(onset, until), "died": 1 * (onset <= until)})
    study, table, stages = study_of(STUDY, 1.0), table.assign(x=x, z=z), []
    own = totals.Totals(study.design, study.layout, study.read(table).table)
    noise = noise_std(study.plan(clients=10), 10)
    for _ in range(study.stages):
        stages.append(Noisy((own.plain + own.staged(stages)) / ROW_UNITS, noise))
    records = estimates.staged_records(study.design, study.layout, stages)
    ours = pd.DataFrame(r for r in records if r["statistic"] == "hazard_ratio")
    cox = sm.PHReg(table.t, table[["x", "z"]], table.died).fit()
    errors = np.log(ours.population_high / ours.population_low) / (2 * 1.96)
    return (np.log(ours.value) - cox.params) / cox.bse, errors / cox.bse


def test_events_in_a_few_cells_of_a_loose_range_do_not_inflate_a_ratio():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 8000))
    onset = (rng.exponential(size=8000) / np.exp(0.7 * x + 0.7 * z)) ** (1 / 1.5)
    gaps, _ = against_cox(x, z, onset, 100.0)
    assert abs(gaps.mean()) < 1


def test_the_risk_sets_leave_room_for_the_hessian_of_those_most_at_risk():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 8000))
    onset = rng.exponential(size=8000) * 1200 / np.exp(1.3 * x)
    _, errors = against_cox(x, z, onset, rng.uniform(10, 100, 8000))
    assert errors[0] < 1.6


def test_far_values_that_misfit_get_room_in_the_whitening():
    rng = np.random.default_rng(0)
    x = rng.negative_binomial(0.35, 0.35 / 3.05, 8000).clip(max=40)
    z = np.log1p(x) + rng.normal(size=8000)
    onset = rng.exponential(size=8000) * 200 / np.exp(0.7 * np.log1p(x))
    gaps, _ = against_cox(x, z, onset, rng.uniform(40, 100, 8000))
    assert abs(gaps[1]) < 3  # it is over 4 if the whitening makes no room for them


@pytest.mark.parametrize("changes", [False, True])
def test_effects_that_change_with_time_have_a_caution_where_everybody_has_the_event(changes):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 8000))
    early, late = (
        10 * rng.exponential(size=(2, 8000)) / np.exp([1.2 * x, 1.2 * (z if changes else x)])
    )
    onset = np.where(early < 10, early, 10 + late)
    table = pd.DataFrame({"t": onset.clip(max=100), "died": 1 * (onset < 100), "x": x, "z": z})
    cautions = fitted(study_of(STUDY, 1.0), table).caution.fillna("")
    assert list(cautions.str.contains("far from proportional")) == [changes] * 2


@pytest.mark.parametrize(
    ("top", "ends", "base"), [(5, True, 0.35), (1, True, 0.35), (5, False, 0.35), (1, True, 0.8)]
)
def test_events_that_end_the_exposure_have_a_caution_as_counts_or_if_they_are_many(top, ends, base):
    rng = np.random.default_rng(0)
    x, years = rng.normal(size=8000), rng.uniform(0.5, 2, 8000)
    rate = base * np.exp(0.4 * x)
    onset = rng.exponential(1 / rate)
    events = 1 * (onset < years) if ends else rng.poisson(rate * years)
    table = pd.DataFrame({"n": events, "t": np.minimum(onset, years) if ends else years, "x": x})
    text = f"""
    version = 3
    columns.n = {{ range = [0, {top}], weight = 0 }}
    columns.t = {{ range = [0, 2], weight = 0 }}
    columns.x = {{ range = [-6, 6], weight = 0 }}
    regression = [{{ family = "poisson", outcome = "n", exposure = "t", predictors = ["x"] }}]
    """
    cautions = fitted(study_of(text, 1.0), table).caution.fillna("")
    assert list(cautions.str.contains("second event")) == [ends and top > 1] * 2
    assert list(cautions.str.contains("so many have")) == [base > 0.5] * 2
