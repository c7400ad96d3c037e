"""Version 3's curves and cross-tables, against statsmodels, and their stored forms."""

import csv
import io
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from study_support import pick, rounds, statistics_of, study_of

from cordp.study import Study, report
from cordp_common.transport.messages import Result

FORMATS = Path(__file__).parents[1] / "formats"
HUGE = 1e6
COLUMNS = """
version = 3
columns.entered = { range = [0, 10], weight = 0 }
columns.t = { range = [0, 10], weight = 0 }
columns.status = { categories = ["none", "relapse", "death"], weight = 0 }
columns.arm = { categories = ["a", "b"], weight = 0 }
columns.ward = { categories = ["x", "y"], weight = 0 }
"""
TABLE = """
[[survival]]
time = "t"
event = "status"
event_value = "relapse"
competing = ["death"]
by = "arm"
"""
PLAIN, LATE = COLUMNS + TABLE, f"{COLUMNS}{TABLE}entry = 'entered'"
SPELLS = f"person = 'id'\n{LATE}"


def cohort(rows, seed=0, late=0.0):
    """A falling hazard of relapse, which is lower in arm b, with deaths and censoring."""
    rng = np.random.default_rng(seed)
    arm, entered = rng.choice(["a", "b"], rows), rng.uniform(0, 4, rows) * (rng.random(rows) < late)
    spent = (entered / 4) ** 0.8 + rng.exponential(size=rows) * np.where(arm == "b", 1.3, 1)
    others = entered + np.array([rng.uniform(1, 12, rows), rng.exponential(15, rows)])
    times = np.array([others[0].clip(max=10), 4 * spent ** (1 / 0.8), others[1]])
    status = np.array(["none", "relapse", "death"])[times.argmin(axis=0)]
    columns = {"entered": entered, "t": times.min(axis=0), "status": status, "arm": arm}
    return pd.DataFrame(columns).assign(id=np.arange(rows), ward=rng.choice(["x", "y"], rows))


def cut(table, at):
    """Each row as two that meet at these times, where it lasts across them."""
    lasts = (table.entered < at) & (at < table.t)
    first = table.assign(t=table.t.mask(lasts, at), status=table.status.mask(lasts, "none"))
    return first, table.assign(entered=at)[lasts]


def values(records):
    return [record["value"] for record in records]


def error(record):
    return (record["population_high"] - record["population_low"]) / (2 * 1.96)


@pytest.mark.slow
def test_delayed_entry_agrees_with_kaplan_meier_and_cox():
    from statsmodels.duration.hazard_regression import PHReg
    from statsmodels.duration.survfunc import SurvfuncRight

    table = cohort(3000, late=0.6)
    statistics, event = statistics_of(study_of(LATE, HUGE), table), table.status == "relapse"
    for arm, part in table.groupby("arm"):
        curve = SurvfuncRight(part.t, event[part.index], entry=part.entered)
        for record in pick(statistics, "t", "survival", arm=arm):
            at = np.searchsorted(curve.surv_times, record["level"], side="right") - 1
            assert record["value"] == pytest.approx(curve.surv_prob[at], abs=0.2 * error(record))
            assert error(record) == pytest.approx(curve.surv_prob_se[at], rel=0.05)
        median = pick(statistics, "t", "median_survival", None, arm=arm)
        low, high = curve.quantile_ci(0.5)
        assert median["value"] == pytest.approx(curve.quantile(0.5), abs=(high - low) / 6)
        assert median["population_low"] <= low < high <= median["population_high"]
    cox = PHReg(table.t, 1.0 * (table[["arm"]] == "b"), event, entry=table.entered).fit()
    ratio = pick(statistics, "t", "hazard_ratio", "arm=b")
    assert np.log(ratio["value"]) == pytest.approx(cox.params[0], abs=0.15 * cox.bse[0])
    variance = pick(statistics, "t", "covariance", "arm=b & arm=b")["value"]
    assert variance == pytest.approx(cox.bse[0] ** 2, rel=0.03)
    assert not any(record["caution"] for record in statistics if record["level"] != 10)


@pytest.mark.slow
def test_incidence_agrees_with_aalen_and_johansen():
    from statsmodels.duration.survfunc import CumIncidenceRight

    table = cohort(2000).assign(arm="a")
    expected = CumIncidenceRight(table.t, table.status.map({"none": 0, "relapse": 1, "death": 2}))
    records = pick(statistics_of(study_of(PLAIN, HUGE), table), "t", "incidence", arm="a")
    assert [record["level"] for record in records] == list(range(1, 11))
    for record in records:
        at = np.searchsorted(expected.times, record["level"], side="right") - 1
        assert record["value"] == pytest.approx(expected.cinc[0][at], abs=0.1 * error(record))
        assert error(record) == pytest.approx(expected.cinc_se[0][at], rel=0.03)


@pytest.mark.parametrize(("text", "late"), [(PLAIN, 0), (LATE, 0.5), (SPELLS, 0.5)])
def test_the_counts_are_exact_in_every_curve_and_group(text, late):
    table = cohort(600, late=late)
    table.loc[:20, ["entered", "t"]] = 3.0 * (late > 0), 5.0  # on the edges
    table.loc[590:, "status"] = None
    statistics = statistics_of(study_of(f"group_by = ['ward']\n{text}", HUGE), table)
    assert {record["event"] for record in statistics} == {"status=relapse"}
    for group in ({}, {"arm": "b"}, {"ward": "x"}, {"ward": "y", "arm": "a"}):
        part = table.dropna()[
            lambda t, group=group: t[list(group)].eq(list(group.values())).all(axis=1)
        ]
        found = [pick(statistics, "t", name, None, **group) for name in ("people", "events")]
        assert values(found) == pytest.approx([len(part), sum(part.status == "relapse")], abs=0.2)
        if "arm" in group:
            at_risk = [sum((part.entered <= edge) & (edge < part.t)) for edge in range(10)]
            found = pick(statistics, "t", "at_risk", **group)
            assert values(found) == pytest.approx(at_risk, abs=0.2)


def test_cutting_follow_up_into_spells_changes_nothing():
    table, study = cohort(300, late=0.5), study_of(SPELLS)
    first, second = cut(table, 2.7)
    pieces = pd.concat([first, *cut(second, 5.0), first]).sample(frac=1, random_state=0)
    whole, summed = (study.read(each).total().vector(1.0) for each in (table, pieces))
    assert summed == pytest.approx(whole, abs=1e-6)


def test_a_transplant_with_no_effect_has_a_ratio_of_one():
    table = cohort(8000).assign(arm="a")
    before, after = cut(table, np.random.default_rng(1).exponential(3, 8000))
    statistics = statistics_of(study_of(SPELLS, HUGE), pd.concat([before, after.assign(arm="b")]))
    ratio = pick(statistics, "t", "hazard_ratio", "arm=b")
    assert ratio["population_low"] < 1 < ratio["population_high"] < 1.15
    assert ratio["caution"] is None
    people = [pick(statistics, "t", "people", None, **own) for own in ({}, {"arm": "b"})]
    assert values(people) == pytest.approx([8000, len(after)], abs=0.5)


def test_people_with_too_many_separate_spells_bring_a_caution():
    spells = [(person, start, start + 1) for person in range(50) for start in range(1, 9, 2)]
    table = pd.DataFrame(spells, columns=["id", "entered", "t"])
    table = pd.concat([table.assign(status="none", arm="a", ward="x"), cohort(500)[50:]])
    statistics = statistics_of(study_of(SPELLS, HUGE), table)
    (caution,) = {record["caution"] for record in statistics if record["value"] is not None}
    assert "about 10% of the people have so many separate spells" in caution


def test_a_curve_that_starts_with_nobody_at_risk_is_conditional_and_says_so():
    table = cohort(2000, late=1.0).query("entered > 2")
    curve = pick(statistics_of(study_of(LATE, HUGE), table), "t", "survival", arm="a")
    assert [record["reason"] for record in curve[:3]] == ["too few have entered by then"] * 2 + [
        None
    ]
    assert all("free of the event at about 2;" in record["caution"] for record in curve[2:])


def test_a_median_at_yearly_visits_is_a_visit_and_one_beyond_the_curve_has_a_reason():
    table = pd.DataFrame({"t": [1, 2, 3, 4, 5] * 40, "arm": ["a"] * 100 + ["b"] * 100})
    table = table.assign(status=np.where(table.index < 120, "relapse", "none"), entered=0, ward="x")
    statistics = statistics_of(study_of(PLAIN, HUGE), table)
    a, b = (pick(statistics, "t", "median_survival", None, arm=arm) for arm in "ab")
    assert a["value"] == pytest.approx(3, abs=0.01)
    assert b["reason"] == "the curve is still above a half where it ends, at 5"


@pytest.mark.parametrize("text", [PLAIN, LATE, SPELLS])
@pytest.mark.parametrize("rows", [0, 30])
def test_too_few_rows_give_counts_and_reasons(text, rows):
    statistics = statistics_of(study_of(text), cohort(rows))
    given = {record["statistic"] for record in statistics if record["reason"] is None}
    assert given == {"people", "events", "at_risk"}


@pytest.mark.slow
@pytest.mark.parametrize("text", [PLAIN, SPELLS, f"{SPELLS}\nbins = 1"])
def test_sums_that_no_rows_could_give_still_make_a_report(text):
    study = study_of(f"crosstab = [{{ columns = ['arm', 'ward'] }}]\n{text}")
    plan, _, (honest,) = rounds(study, cohort(2000, late=0.5))
    rng = np.random.default_rng(0)
    for trial in range(24):
        signs = rng.choice([1, -1, 0], study.dim, p=[0.8, 0.1, 0.1])
        sums = (
            honest.estimate
            * signs
            * 10 ** (rng.uniform(-1, 1, study.dim) * [0.5, 3, 40][trial % 3])
        )
        error = honest.standard_error * [1, 1e-3, 1e-40, 1e30][trial % 4]
        result = replace(honest, estimate=sums, standard_error=error)
        statistics = study.statistics(result, plan)
        assert all((record["value"] is None) == bool(record["reason"]) for record in statistics)
        json.dumps(statistics, allow_nan=False)
        assert b"nan" not in report.files(study, result, plan, statistics)["report.html"]


TWO_BY_TWO = f"{COLUMNS}crosstab = [{{ columns = ['arm', 'ward'] }}]"
MEASURES = ("risk_ratio", "risk_difference", "odds_ratio")


def measures(counts, epsilon=HUGE):
    arm, ward = np.repeat(list("aabb"), counts), np.repeat(list("xyxy"), counts)
    table = pd.DataFrame({"arm": arm, "ward": ward}).assign(entered=0, t=0, status="none")
    statistics = statistics_of(study_of(TWO_BY_TWO, epsilon), table)
    return [pick(statistics, "arm", name, None) for name in MEASURES]


@pytest.mark.slow
def test_a_two_by_two_table_agrees_with_statsmodels():
    from statsmodels.stats.contingency_tables import Table2x2
    from statsmodels.stats.proportion import confint_proportions_2indep

    table = Table2x2([[90, 110], [60, 240]])
    expected = [
        (table.riskratio, *table.riskratio_confint()),
        (0.25, *confint_proportions_2indep(90, 200, 60, 300, method="newcomb")),
        (table.oddsratio, *table.oddsratio_confint()),
    ]
    for record, numbers in zip(measures([240, 60, 110, 90]), expected, strict=True):
        found = [record[key] for key in ("value", "population_low", "population_high")]
        assert found == pytest.approx(numbers, rel=1e-3)
        assert record["event"] == "ward=y"


def test_an_empty_cell_takes_only_the_measures_that_need_it():
    lacking = "too few with arm=a have ward=y"
    assert [r["reason"] for r in measures([900, 0, 500, 400], 1)] == [lacking, None, lacking]
    reasons = [record["reason"] for record in measures([500, 400, 0, 900], 1)]
    assert reasons == [None, None, "too few with arm=b have ward=x"]
    (reason,) = {record["reason"] for record in measures([500, 400, 0, 0], 1)}
    assert reason == "the category arm=b is empty or too rare"


def sample():
    """The sample study, one site's vector, and the statistics.csv of that vector."""
    study, ids = Study.load(FORMATS / "study-3-curves.toml"), np.arange(3000)
    entered = np.maximum(ids % 11 - 6, 0) / 2
    table = pd.DataFrame({"id": ids, "entered": entered, "t": entered + (1 + ids % 37) / 5})
    table["status"] = np.array(["relapse", "none", "relapse", "death", "relapse"])[ids % 5]
    before, after = cut(table.assign(arm="a", old=ids % 7 < 3), 1.0 + ids % 4)
    table = pd.concat([before, after.assign(arm="b")]).rename(columns={"t": "left"})
    sums = study.read(table).total().vector(1.0)
    counts = {"round": 1, "responders": 3, "clients": 3, "below_threshold": False}
    result = Result(estimate=sums, standard_error=0.5, predicted_mse=1.0, alpha=1.0, **counts)
    return study, sums, report.statistics_csv(study.statistics(result, study.plan(clients=3)))


def test_the_canonical_text_the_vector_and_the_csv_stay_as_they_are():
    study, sums, made = sample()
    assert study.canonical == (FORMATS / "study-3-curves.json").read_text().strip()
    np.testing.assert_allclose(sums, np.load(FORMATS / "study-3-curves-vector.npy"), atol=1e-6)
    now, then = (
        list(csv.reader(io.StringIO(data.decode())))
        for data in (made, (FORMATS / "statistics-3.csv").read_bytes())
    )
    assert now[0] == then[0]
    for new, old in zip(now[1:], then[1:], strict=True):
        assert (new[:4], new[-2:]) == (old[:4], old[-2:])
        assert [bool(cell) for cell in new] == [bool(cell) for cell in old]
        numbers = [[float(cell or "nan") for cell in line[4:12]] for line in (new, old)]
        assert numbers[0] == pytest.approx(numbers[1], rel=1e-5, abs=1e-6, nan_ok=True)


def two_arms(onset, until, end):
    """The statistics of two arms with one hazard, of which only b is followed `until` some time."""
    arm = np.arange(len(onset)) % 2
    until = np.where(arm, until, np.inf)
    columns = {
        "t": np.minimum(onset, until),
        "status": np.where(onset <= until, "relapse", "none"),
    }
    table = pd.DataFrame(columns).assign(arm=np.array(["a", "b"])[arm], entered=0, ward="x")
    text = PLAIN.replace("t = { range = [0, 10]", f"t = {{ range = [0, {end}]")
    return statistics_of(study_of(text, HUGE), table), table


@pytest.mark.parametrize("end", [12, 15, 20, 30])
def test_visits_within_a_bin_give_a_caution_where_follow_up_differs(end):
    rng = np.random.default_rng(0)
    onset = np.ceil(rng.exponential(end / 2.5, 40_000))
    statistics, _ = two_arms(onset, rng.integers(1, end / 2, 40_000), end)
    for name, level in (("log_rank", None), ("hazard_ratio", "arm=b")):
        assert "bins are too wide" in pick(statistics, "t", name, level)["caution"]


def test_losses_in_a_bin_that_most_do_not_outlast_give_a_caution():
    rng = np.random.default_rng(0)
    statistics, _ = two_arms(rng.exponential(8, 8000), rng.uniform(0, 20, 8000), 100)
    assert "bins are too wide" in pick(statistics, "t", "log_rank", None)["caution"]


def test_losses_just_after_the_start_do_not_bias_a_curve():
    from statsmodels.duration.survfunc import SurvfuncRight

    rng = np.random.default_rng(0)
    until = np.where(rng.random(8000) < 0.3, rng.uniform(0, 0.1, 8000), np.inf)
    statistics, table = two_arms(rng.exponential(6, 8000), until, 10)
    own = table[table.arm == "b"]
    curve = SurvfuncRight(own.t, own.status == "relapse")
    first = pick(statistics, "t", "survival", 1.0, arm="b")
    assert abs(first["value"] - curve.surv_prob[curve.surv_times <= 1][-1]) < 0.2 * error(first)
