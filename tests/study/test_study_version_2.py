"""Version 2 of the study file: its stored forms, its mistakes, and the columns that it derives."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest

from cordp.study import Study, report
from cordp_common.transport.messages import Result
from samples import cohort_table

FORMATS = Path(__file__).parents[1] / "formats"


def sample():
    """The sample study, one site's vector, and the statistics.csv of that vector."""
    study = Study.load(FORMATS / "study-2.toml")
    sums = study.read(cohort_table(3000), site="north").total().vector(1.0)
    counts = {"round": 1, "responders": 3, "clients": 3, "below_threshold": False}
    result = Result(estimate=sums, standard_error=0.5, predicted_mse=1.0, alpha=1.0, **counts)
    return study, sums, report.statistics_csv(study.statistics(result, study.plan(clients=3)))


def test_the_canonical_text_and_the_vector_stay_as_they_are():
    study, sums, _ = sample()
    assert study.canonical == (FORMATS / "study-2.json").read_text().strip()
    again = Study.from_canonical(study.canonical)
    assert again.design.columns["stage"].categories == ("late", "early")
    assert np.array_equal(again.read(cohort_table(3000), site="north").total().vector(1.0), sums)
    np.testing.assert_allclose(sums, np.load(FORMATS / "study-2-vector.npy"), atol=1e-6)


def test_statistics_csv_keeps_its_form():
    now, then = (
        list(csv.reader(io.StringIO(data.decode())))
        for data in (sample()[2], (FORMATS / "statistics-2.csv").read_bytes())
    )
    assert now[0] == then[0]
    assert now[0][:8] == (FORMATS / "statistics-1.csv").read_text("utf-8-sig").split()[0].split(",")
    for new, old in zip(now[1:], then[1:], strict=True):
        assert (new[:4], new[-1]) == (old[:4], old[-1])
        numbers = [[float(cell or "nan") for cell in line[4:-1]] for line in (new, old)]
        assert numbers[0] == pytest.approx(numbers[1], rel=1e-5, abs=1e-6, nan_ok=True)
