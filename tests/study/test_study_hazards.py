"""Version 3's adjusted hazards under the clipping of ε = 1, mostly without the noise itself."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from model_support import fitted, without_noise
from study_support import study_of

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
    table = table.assign(x=x, z=z)
    ours = without_noise(study_of(STUDY, 1.0), table, "hazard_ratio")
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
