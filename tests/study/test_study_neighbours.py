"""Version 3's keys all at once, under a lying server: a site's vector is the exact sum of its
people's, each within the clip, whatever the order of the rows and wherever the chunks end."""

import warnings
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from model_support import COLUMNS, MORE_COLUMNS, cohort, played
from study_support import study_of

from cordp.study import fitting, totals
from cordp.study.intervals import Noisy
from cordp_common.masking.rows import ROW_RADIUS, ROW_UNITS

WHERE = """where = "not starts(code, 'Z') and year(seen) >= 2000"\n"""
DERIVED = """
heart = { from = "starts(code, ['I21', 'I22'])", categories = [0, 1], weight = 0 }
era = { from = "year(max(seen, left))", range = [2000, 2030], weight = 0 }
"""
PREDICTORS = 'predictors = ["era", "age", "heart", "sex", "era:age", "heart:sex", "era:heart"]'
RELAPSES = """[[survival]]\ntime = "days"\nevent = "status"\nevent_value = "relapse"
competing = ["death"]\nstrata = "clinic"\ncase_weights = "iptw"\n"""
TABLES = {
    "linear": f'[[regression]]\nfamily = "linear"\noutcome = "pressure"\n{PREDICTORS}',
    "logistic": '[[regression]]\nfamily = "logistic"\noutcome = "status"\nevent_value = "death"\n'
    'case_weights = "iptw"\npredictors = ["sex"]',
    "poisson": '[[regression]]\nfamily = "poisson"\noutcome = "visits"\nexposure = "years"\n'
    f'case_weights = "iptw"\n{PREDICTORS}',
    "hazards": f'{RELAPSES}by = "sex"',
    "spells": f'{RELAPSES}entry = "entered"\nby = "region"\n{PREDICTORS}',
}
TOPS = {
    "rows": 'stages = 4\ngroup_by = ["sex"]',
    "people": 'stages = 12\nperson = "id"',
    "people in groups": 'stages = 5\nperson = "id"\ngroup_by = ["sex", "heart"]',
}
CODES = ["I21.0", "i22", "J45", "J45", "410", "Z00", "true", ""]
DATES = ["2004-12-31T23:30-05:00", "2011/03/01", "1 Mar 2020", "20250101", "9999-12-31", "?"]
ODD_NUMBERS = [0.0, -0.0, 5e-324, 1e308, -1e308, np.nan, np.inf]


def table_of(people, rng, odd=0.0):
    """People with one to five spells. Most follow each other, and some overlap or tie."""
    ids = np.repeat(np.arange(people), rng.integers(1, 6, people))
    table = cohort(len(ids), rng.integers(1000)).assign(id=ids)
    table["entered"] = 150.0 * table.groupby("id").cumcount() * (rng.random(len(ids)) < 0.8)
    table["days"] = table.entered + rng.choice([100, 150, 333.3], len(ids))
    table["status"] = rng.choice(["well", "relapse", "death"], len(ids), p=[0.7, 0.2, 0.1])
    table["code"] = rng.choice(CODES, len(ids))
    for name in ("seen", "left"):
        table[name] = rng.choice(DATES, len(ids), p=[0.25, 0.25, 0.2, 0.2, 0.05, 0.05])
    for name in ("age", "pressure", "visits", "years", "iptw", "entered", "days"):
        table[name] = table[name].mask(
            rng.random(len(ids)) < odd, rng.choice(ODD_NUMBERS, len(ids))
        )
    return table


@cache
def history(model, top, epsilon):
    text = f"version = 3\n{WHERE}{TOPS[top]}\n{COLUMNS}{MORE_COLUMNS}{DERIVED}{TABLES[model]}"
    study = study_of(text, epsilon)
    return study, played(study, table_of(400, np.random.default_rng(0)))


def forged(stage, rng):
    """A few cells, or many, are scaled by up to a factor that is itself drawn."""
    sums, std = stage
    is_changed = rng.random(sums.size) < rng.choice([0, 0.01, 0.1, 1])
    factors = 10 ** (rng.choice([0.5, 3, 20]) * rng.uniform(-1, 1, sums.size))
    factors *= rng.choice([1, 0, -1], sums.size, p=[0.8, 0.1, 0.1])
    return Noisy(np.where(is_changed, sums * factors, sums), std * rng.choice([1, 1, 1e-9, 1e3]))


def results_of(stages):
    return [
        SimpleNamespace(estimate=sums, standard_error=std, alpha=1, responders=10, round=number)
        for number, (sums, std) in enumerate(stages, 1)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("top", TOPS)
@pytest.mark.parametrize("model", TABLES)
def test_a_sites_vector_is_the_sum_of_its_peoples(model, top, monkeypatch):
    rng = np.random.default_rng(0)
    study, stages = history(model, top, 1e6 if top == "people" else 10)
    table = table_of(8, rng, odd=0.05)
    if not study.design.person:
        table = table[:10].assign(id=range(10))
    whole, shuffled = (
        study.read(rows, lenient=True) for rows in (table, table.sample(frac=1, random_state=rng))
    )
    people = [study.read(rows, lenient=True) for _, rows in table.groupby("id")]
    filled = 0
    for stage in np.unique(np.linspace(0, len(stages) - 1, 5).astype(int)):
        earlier = results_of(forged(each, rng) if stage % 2 else each for each in stages[:stage])
        with warnings.catch_warnings(action="error"):
            total = whole.total(earlier).levels
            own = [person.total(earlier).levels for person in people]
        assert max(sum(level**2 for level in each.tolist()) for each in own) <= ROW_RADIUS**2
        assert np.array_equal(sum(own), total)
        with monkeypatch.context() as patch:
            patch.setattr(totals, "_CHUNK_STAGED_ROWS", 3)
            assert np.array_equal(shuffled.total(earlier).levels, total)
        filled += total[list(study.layout)[-1].cells].any()
    assert filled > 1


def test_forged_results_do_not_magnify_the_order_of_a_persons_rows():
    """Every score is said to be tiny, until the radius is so small that a sum's rounding shows."""
    study = study_of(
        'version = 3\nperson = "id"\ncolumns.y = { range = [-1, 1], weight = 0 }\n'
        "columns.x = { categories = [0, 1], weight = 0 }\n"
        'regression = [{ family = "linear", outcome = "y", predictors = ["x"] }]'
    )
    (slot,) = study.layout
    fit, told = slot.block, np.zeros((5, slot.block.width))
    told[0, 0], told[0, 1:3], told[0, fit.histograms[2]] = 1e9, 5e8, 5e8
    for stage in range(1, 5):
        step = fit.progress([Noisy(sums, 1e-3) for sums in told[:stage]], 10).step
        told[stage, step.places.tally.start + 1] = 1e9
        told[stage, step.places.hessian] = np.array([1e8, 0, 1e8]) / step.hessian_radius
    earlier = results_of((sums * slot.scale / ROW_UNITS, 1e-3) for sums in told)

    def levels(*outcomes):
        return study.read({"id": ["a"] * 4, "x": [0] * 4, "y": outcomes}).total(earlier).levels

    assert abs(levels(0.7, 0.6, -0.9, -0.4) - levels(0.7, 0.6, -0.9, -0.4 + 1e-15)).max() > 1000
    assert np.array_equal(levels(0.7, 0.6, -0.9, -0.4), levels(-0.9, 0.7, -0.4, 0.6))


def test_people_with_many_rows_are_taken_fewer_at_a_time(monkeypatch):
    """Otherwise the memory that a stage needs would go by whom `where` keeps."""
    study, _ = history("linear", "people", 1e6)
    table = pd.concat([cohort(100).assign(id=person) for person in range(20)])
    table = table.assign(code="J45", seen="2020-01-01", left="2020-01-01")
    first_cells, counts = fitting.Fit.first_cells, []

    def counted(fit, rows):
        counts.append(rows.count)
        return first_cells(fit, rows)

    monkeypatch.setattr(fitting.Fit, "first_cells", counted)
    monkeypatch.setattr(totals, "_CHUNK_STAGED_ROWS", 250)
    study.read(table).total()
    assert sum(counts) == 2000
    assert max(counts) < 250 + 100
