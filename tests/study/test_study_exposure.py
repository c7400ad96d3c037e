"""Rates whose events cut the exposure short, under the clipping of ε = 1."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from model_support import without_noise
from study_support import study_of

pytestmark = pytest.mark.slow


def rate_study(most_events):
    text = f"""
    version = 3
    columns.n = {{ range = [0, {most_events}], weight = 0 }}
    columns.t = {{ range = [0, 5], weight = 0 }}
    columns.x = {{ range = [-6, 6], weight = 0 }}
    regression = [{{ family = "poisson", outcome = "n", exposure = "t", predictors = ["x"] }}]
    """
    return study_of(text, 1.0)


def followed_until(last_event, base):
    """A true Poisson process, which is watched until its planned end or that event."""
    rng = np.random.default_rng(0)
    x, planned = rng.normal(size=8000), rng.uniform(0.5, 5, 8000)
    times = rng.exponential(size=(last_event, 8000)).cumsum(axis=0) / (base * np.exp(0.4 * x))
    counts, years = (times < planned).sum(axis=0), np.minimum(times[-1], planned)
    return pd.DataFrame({"n": counts, "t": years, "x": x})


@pytest.mark.parametrize(
    ("last_event", "top", "base"),
    [(1, 1, 0.1), (1, 1, 0.5), (1, 20, 0.15), (1, 20, 2.0), (3, 20, 0.6), (3, 20, 3.0)],
)
def test_events_that_end_the_exposure_leave_a_rate_unbiased(last_event, top, base):
    table = followed_until(last_event, base)
    ours = without_noise(rate_study(top), table, "coefficient")
    terms = sm.add_constant(table.x)
    theirs = sm.GLM(table.n, terms, sm.families.Poisson(), exposure=table.t).fit()
    assert abs((ours.value.to_numpy() - theirs.params) / theirs.bse).max() < 0.7
    assert ours.caution.isna().all()
