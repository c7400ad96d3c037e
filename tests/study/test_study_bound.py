"""A block with a bug costs accuracy, and never privacy."""

import numpy as np
import pytest
from study_support import study_of

from cordp.study import crosstabs, fitting, products, summaries, survival
from cordp_common.masking.rows import ROW_RADIUS

COLUMNS = """
person = "id"
columns.age = { range = [18, 90], weight = 0 }
columns.dose = { range = [0, 9], weight = 0 }
columns.sex = { categories = ["F", "M"], weight = 0 }
columns.died = { categories = [0, 1], weight = 0 }
"""
PLAIN = {
    summaries.Moments: 'person = "id"\ncolumns.age = { range = [18, 90], std = true }',
    summaries.Categories: 'person = "id"\ncolumns.sex = { categories = ["F", "M"] }',
    crosstabs.Pairs: COLUMNS + 'crosstab = [{ columns = ["sex", "died"] }]',
    survival.LifeTable: COLUMNS + 'survival = [{ time = "age", event = "died" }]',
    products.Products: COLUMNS + 'correlation = { columns = ["age", "dose"] }',
}
BUGS = {
    "three times": lambda entries: [(cells, 3 * values) for cells, values in entries],
    "each cell thrice": lambda entries: entries * 3,
    "spread thin": lambda entries: [(cells, values / 20) for cells, values in entries] * 60,
    "huge": lambda entries: [(cells, 1e100 * values) for cells, values in entries],
}


def movement(study, rows):
    """How far one person with this many rows moves a site's vector, in units of the radius."""
    others = {"id": ["a", "b"], "age": [30, 60], "dose": [1, 2], "sex": ["F", "M"], "died": [0, 1]}
    hers = {"id": "c", "age": 90, "dose": 9, "sex": "F", "died": 1}
    everyone = {name: cells + [hers[name]] * rows for name, cells in others.items()}
    moved = study.read(everyone).total().levels - study.read(others).total().levels
    return np.linalg.norm(moved / ROW_RADIUS)


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize("bug", BUGS)
@pytest.mark.parametrize("block", PLAIN, ids=lambda block: block.__name__)
def test_a_plain_block_that_gives_too_much_is_clipped(monkeypatch, block, bug, rows):
    entries = block.entries
    monkeypatch.setattr(block, "entries", lambda *given: BUGS[bug](list(entries(*given))))
    assert 0.999 < movement(study_of(PLAIN[block]), rows) <= 1


def test_a_row_that_is_not_finite_adds_nothing(monkeypatch):
    def entries(self, rows, group, groups):
        yield group, np.where(rows.numbers["age"] == 90, np.nan, 1.0)

    monkeypatch.setattr(summaries.Moments, "entries", entries)
    assert movement(study_of(PLAIN[summaries.Moments]), 1) == 0


@pytest.mark.parametrize("rows", [1, 3])
def test_a_staged_block_that_gives_too_much_is_clipped(monkeypatch, rows):
    stage = fitting.Fit.stage
    monkeypatch.setattr(fitting.Fit, "stage", lambda *given: lambda part: 3 * stage(*given)(part))
    model = 'regression = [{ family = "logistic", outcome = "died", predictors = ["age"] }]'
    assert 0.999 < movement(study_of(COLUMNS + model), rows) <= 1


SPELLS = 'person = "id"\ngroup_by = ["sex"]\n' + COLUMNS.replace('person = "id"', "")


def test_rows_that_are_summed_cancel_and_are_clipped_as_one_across_groups(monkeypatch):
    def entries(self, rows, group, groups):
        yield 2 * group, rows.numbers["age"] / 100 - 0.5
        yield 2 * group + 1, 0.1

    monkeypatch.setattr(summaries.Moments, "sums_rows", True)
    monkeypatch.setattr(summaries.Moments, "entries", entries)
    study = study_of(SPELLS.replace("[18, 90], weight = 0", "[18, 90]"))

    def vector(ages, sexes, ids="a"):
        table = {"age": ages, "sex": list(sexes), "dose": [1] * len(ages), "died": [0] * len(ages)}
        return study.read(table | {"id": list(ids.ljust(len(ages), "a"))}).total().levels

    unit = ROW_RADIUS / 2**0.5
    assert vector([90, 10, 80], "FFF") / unit == pytest.approx([0.3, 0.3, 0, 0, 0, 0])
    assert vector([90, 90], "FM") / unit == pytest.approx([0.4, 0.1, 0.4, 0.1, 0, 0])
    many = vector([90] * 6, "FFFMMM")
    assert 0.999 < np.linalg.norm(many / ROW_RADIUS) <= 1
    together = vector([33, 44] + [90] * 6, "FM" + "FFFMMM", "bc")
    assert np.array_equal(together, many + vector([33], "F") + vector([44], "M"))
