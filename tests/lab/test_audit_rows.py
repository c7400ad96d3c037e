"""The audit of rows, sampled rows and studies passes the product, and catches planted faults."""

import json

import numpy as np
import pytest

import cordp
from cordp.lab.audit import audit
from cordp.study import Site, Study, totals
from cordp_client import sampling
from cordp_common.masking import rows
from cordp_common.masking.rows import RowTotal

pytestmark = pytest.mark.slow

STUDY = """
epsilon = 1.0
person = "id"
group_by = ["sex"]

[columns]
age = { range = [18, 90], std = true, bins = 4 }
systolic = { range = [80, 220], missing = [0] }
sex = { categories = ["F", "M"] }

[[regression]]
outcome = "systolic"
predictors = ["age", "sex"]
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


@pytest.fixture
def audit_study(cli, path):
    flags = ["--clients=4", "--samples=1", "--seed=1", "--workers=1"]
    return lambda *more: cli("audit", "--study", path, *flags, *more)


def audit_rows(**options):
    plan = cordp.plan(clients=4, dim=5, epsilon=1, adjacency="row", rows=1000, clip=3, **options)
    return audit(plan, samples=2**16, seed=1, workers=1)


def audit_sampled():
    return audit_rows(sample_rate=0.1, rounds=2)


def plant_in_total(monkeypatch, factor):
    total = Site.total

    def faulty(site):
        return RowTotal((total(site).levels * factor(site)).astype(np.int64))

    monkeypatch.setattr(Site, "total", faulty)


def test_a_study_passes_with_a_person_of_full_weight(audit_study):
    status, out, _ = audit_study("--json")
    found = json.loads(out)
    assert (status, found["adjacency"], found["is_sum"]) == (0, "row", True)
    assert 0.9 < found["separation"] <= 1 + found["separation_error"]
    assert "The audit cannot see" in audit_study()[1]


def test_a_study_without_people_or_groups_passes(tmp_path):
    (tmp_path / "mean.toml").write_text("epsilon = 2\n[columns]\nage.range = [17, 90]")
    study = Study.load(tmp_path / "mean.toml")
    found = audit(study.plan(clients=3), study=study, samples=1, seed=1, workers=1)
    assert not found.violation
    assert found.separation == pytest.approx(1, abs=found.separation_error)


@pytest.mark.parametrize("public_rows", [1, 1000])
def test_a_division_by_the_true_count_is_caught(audit_study, monkeypatch, public_rows):
    plant_in_total(monkeypatch, lambda site: public_rows / max(1, site.people))
    status, out, err = audit_study()
    assert (status, "Passed" in out) == (1, False)
    assert "division by their true count" in err
    assert ("epsilon is at least" in err) == (public_rows > 1)


def test_counting_each_of_a_persons_rows_in_full_is_caught(audit_study, monkeypatch):
    total = totals.total

    def by_row(design, layout, table):
        alone = type(table)(**vars(table) | {"person": None})
        return total(design, layout, alone)

    monkeypatch.setattr(totals, "total", by_row)
    status, out, _ = audit_study("--json")
    assert (status, json.loads(out)["separation"] > 20) == (1, True)


@pytest.mark.parametrize("run", [audit_rows, audit_sampled])
def test_rows_pass(run):
    found = run()
    assert not found.violation
    assert found.separation == pytest.approx(3, abs=found.separation_error)
    assert 0.9 < found.epsilon_lower_bound < found.measured_epsilon


def test_rows_clipped_too_loosely_are_caught(monkeypatch):
    monkeypatch.setattr(rows, "ROW_RADIUS", 1.1 * rows.ROW_RADIUS)
    assert audit_rows().violation


def test_a_sample_rate_ten_percent_high_is_caught(monkeypatch):
    draw = sampling._draw
    monkeypatch.setattr(sampling, "_draw", lambda count, rate: draw(count, min(1, 1.1 * rate)))
    found = audit_sampled()
    assert found.violation
    assert found.measured_sample_rate == pytest.approx(0.11, rel=0.03)


def test_a_repeated_batch_is_caught(monkeypatch):
    def seeded(count, rate):
        return np.flatnonzero(np.random.default_rng(0).random(count) < rate)

    monkeypatch.setattr(sampling, "_draw", seeded)
    found = audit_sampled()
    assert found.violation
    assert found.sample_rate_lower_bound > 0.99


COHORT = """
version = 2
epsilon = 1.0
where = "Age >= 50 and age < 80 and ward in ['A', 'B'] and not (urea > 10)"

[columns]
age = { range = [50, 105] }
died = { range = [0, 1], weight = 0 }
bmi = { from = "kg / (cm / 100) ** 2", range = [12, 60] }
band = { from = "age", edges = [50, 65, 80] }
stage = { from = "code", categories = { early = [1, 2], late = [3, 4] } }
days = { from = "days(entered, left)", range = [0, 3650], weight = 0 }
site = { from = "site()", categories = ["north", "south"] }

[[crosstab]]
columns = ["band", "stage"]

[[survival]]
time = "days"
event = "died"
"""
MODEL = '[[regression]]\nfamily = "logistic"\noutcome = "died"\npredictors = ["age", "bmi"]\n'


@pytest.mark.parametrize("text", [COHORT, f'person = "id"{COHORT}', COHORT + MODEL])
def test_a_cohort_of_derived_columns_passes_with_a_heavy_person(audit_study, path, text):
    path.write_text(text)
    status, out, err = audit_study("--json", "--trustees=3")
    assert status == 0, err
    found = json.loads(out)
    assert 0.7 < found["separation"] <= 1 + found["separation_error"]


def test_a_fault_in_one_later_stage_is_caught(audit_study, path, monkeypatch):
    total = Site.total

    def faulty(site, earlier, plan):
        return RowTotal(total(site, earlier, plan).levels * (3 if len(earlier) == 4 else 1))

    path.write_text(COHORT + MODEL)
    monkeypatch.setattr(Site, "total", faulty)
    status, _, err = audit_study()
    assert (status, "epsilon is at least" in err) == (1, True)
