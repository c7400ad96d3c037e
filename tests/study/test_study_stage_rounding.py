"""In every kind of stage, a person's cells have the same bits alone as among other people.

Whole levels seldom show a difference in the last bit, but a forged result can magnify it. So these
tests look at the cells before they become levels.
"""

from collections import Counter

import numpy as np
import pytest
from model_support import COLUMNS, MORE_COLUMNS, NEWER, cohort, played
from study_support import study_of

from cordp.study import fitting, scores, totals
from cordp.study.intervals import Noisy
from cordp_common.masking.rows import ROW_RADIUS

# NumPy adds up fewer than eight numbers in order, which would hide a `sum` in the wrong place.
_PREDICTORS = 'predictors = ["age", "dose", "region", "age:region", "age:dose"]'
TABLES = NEWER | {
    "one event": f'[[regression]]\nfamily = "logistic"\noutcome = "died"\n{_PREDICTORS}',
    "counts": f'[[regression]]\nfamily = "poisson"\noutcome = "visits"\n{_PREDICTORS}',
    "compared": '[[survival]]\ntime = "days"\nevent = "status"\nevent_value = "relapse"\n'
    f'entry = "entered"\ncompeting = ["death"]\nby = "sex"\n{_PREDICTORS}',
}
TOPS = ["", 'person = "id"', 'person = "id"\ngroup_by = ["sex"]\nwhere = "pressure > 110"']


@pytest.fixture
def cells_and_levels(monkeypatch):
    """Gives the lines that a table's staged blocks hand to the clip, and their sum."""
    lines, bounded = [], totals.bounded

    def watched(vectors, *others, **named):
        # A zero's sign and a NaN's bits cannot reach the levels.
        lines.extend(line.tobytes() for line in np.where(np.isnan(vectors), np.nan, vectors + 0.0))
        return bounded(vectors, *others, **named)

    def of(own, earlier):
        lines.clear()
        levels = own.staged(earlier)
        return Counter(lines), levels

    monkeypatch.setattr(totals, "bounded", watched)
    return of


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("top", TOPS, ids=["rows", "people", "groups"])
def test_a_persons_cells_are_the_same_bit_for_bit_alone(name, top, cells_and_levels, monkeypatch):
    """A server that claims little noise can make any closing stage but the last a lean one."""
    kinds, cells = set(), scores.Step.cells

    def noted(step, rows):
        kinds.add((step.is_closing, step.is_lean))
        return cells(step, rows)

    monkeypatch.setattr(scores.Step, "cells", noted)
    monkeypatch.setattr(fitting.Progress, "_knows_matrices", lambda *_: True)
    study = study_of(f"version = 3\nstages = 5\n{top}\n{COLUMNS}{MORE_COLUMNS}\n{TABLES[name]}", 3)
    honest, rng = played(study, cohort(600).reset_index(names="id")), np.random.default_rng(0)
    forged = [Noisy(sums * 10 ** rng.uniform(-3, 3, sums.size), std) for sums, std in honest]

    table = cohort(14, seed=1).assign(id=[0, 1, 2, 3, 4, 5, 3, 4, 5, 4, 5, 5, 5, 5])
    table.loc[[2, 9], ["age", "visits", "iptw"]] = 150, 365, 50
    table["entered"] = table.days * rng.uniform(0, 0.9, len(table))
    if not top:
        table["id"] = table.index
    parts = [table.sample(frac=1, random_state=0), *(rows for _, rows in table.groupby("id"))]
    everyone, *people = (
        totals.Totals(study.design, study.layout, study.read(rows).table) for rows in parts
    )
    kinds.clear()
    for earlier in [*(honest[:stage] for stage in range(5)), forged[:1], [honest[0], *forged[1:3]]]:
        lines, levels = cells_and_levels(everyone, earlier)
        own_lines, own_levels = zip(
            *(cells_and_levels(own, earlier) for own in people), strict=True
        )
        assert lines
        assert lines == sum(own_lines, Counter())
        assert np.array_equal(levels, sum(own_levels))
        assert all(sum(value**2 for value in own.tolist()) <= ROW_RADIUS**2 for own in own_levels)
    assert kinds == {(False, False), (True, False), (True, True)}
