"""Every statistic against pandas and statsmodels, and every interval against the truth."""

import json
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.stats import binom, norm
from study_support import FULL, patients, pick, rounds, statistics_of, study_of

from cordp import ConfigError, SessionError
from cordp.study import simulation
from cordp.study.forecast import forecast

HUGE = 1e6
GROUPS = [{}, {"sex": "F"}, {"sex": "M"}, {"sex": "X"}]


@pytest.fixture(scope="module")
def exact():
    """The statistics at a huge epsilon, and the table cleaned as the study file says."""
    table = patients(6000, shares=(0.4, 0.35, 0.2, 0.05))
    systolic = table.systolic.mask(table.systolic == 0).clip(80, 220)
    cleaned = table.assign(age=table.age.clip(18, 90), systolic=systolic)
    return statistics_of(study_of(FULL, HUGE), table), cleaned


def within(table, group):
    return table[table.sex == group["sex"]] if group else table


def values(records):
    return [record["value"] for record in records]


@pytest.mark.parametrize("group", GROUPS)
def test_columns_agree_with_pandas(exact, group):
    statistics, table = exact[0], within(exact[1], group)
    for column in ("age", "systolic"):
        for statistic in ("count", "mean", "std"):
            value = pick(statistics, column, statistic, None, **group)["value"]
            assert value == pytest.approx(table[column].agg(statistic), rel=5e-5)
    heights, _ = np.histogram(table.systolic.dropna(), 14, (80, 220))
    bins = pick(statistics, "systolic", "histogram", **group)
    assert values(bins) == pytest.approx(heights, abs=0.05)
    assert (bins[0]["level"], bins[-1]["level"]) == ("[80, 90)", "[210, 220]")
    for record in pick(statistics, "systolic", "quantile", **group):
        true = table.systolic.quantile(record["level"])
        assert record["low"] <= true <= record["high"]
        assert abs(record["value"] - true) < 10 <= record["high"] - record["low"] <= 20
    counts = table.smoker.value_counts()
    smokers = {r["level"]: r["value"] for r in pick(statistics, "smoker", "frequency", **group)}
    expected = {"no": counts["no"], "yes": counts["yes"], "(other)": 0, "(missing)": counts["NA"]}
    assert smokers == pytest.approx(expected, abs=0.05)
    correlation = pick(statistics, "age", "correlation", "systolic", **group)["value"]
    assert correlation == pytest.approx(table.age.corr(table.systolic), abs=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("group", GROUPS)
def test_regression_agrees_with_statsmodels(exact, group):
    import statsmodels.formula.api as smf

    table = within(exact[1], group).query("sex != 'unsure' and smoker != 'NA'")
    fit = smf.ols("systolic ~ age + smoker + region" + " + sex" * (not group), table).fit()
    names = fit.params.index.str.replace("[T.", "=").str.replace("]", "")
    expected = dict(zip(names.str.replace("Intercept", "(intercept)"), fit.params, strict=True))
    found = {r["level"]: r["value"] for r in pick(exact[0], "systolic", "coefficient", **group)}
    assert found == pytest.approx(expected, rel=1e-3, abs=0.01)


def test_groups_of_two_columns_and_the_rows_outside_them():
    table = patients(500)
    text = FULL.replace('["sex"]', '["sex", "smoker"]')
    statistics = statistics_of(study_of(text, HUGE), table)
    for (sex, smoker), part in table.query("sex in ['F', 'M'] and smoker != 'NA'").groupby(
        ["sex", "smoker"]
    ):
        size = pick(statistics, "sex", "frequency", sex, sex=sex, smoker=smoker)["value"]
        mean = pick(statistics, "age", "mean", None, sex=sex, smoker=smoker)["value"]
        assert (size, mean) == pytest.approx((len(part), part.age.clip(18, 90).mean()), abs=0.03)
    sexes = table.sex.value_counts()[["F", "M", "X", "unsure"]]
    assert values(pick(statistics, "sex", "frequency")) == pytest.approx([*sexes, 0], abs=0.05)


def test_each_person_weighs_the_same():
    rng = np.random.default_rng(1)
    table = patients(3000).assign(id=rng.zipf(1.3, 3000) % 700)
    statistics = statistics_of(study_of('person = "id"\n' + FULL, HUGE), table)
    ages = table.age.clip(18, 90).groupby(table.id).mean()
    women = (table.sex == "F").groupby(table.id).mean().sum()
    assert pick(statistics, "age", "count", None)["value"] == pytest.approx(ages.count(), abs=0.05)
    assert pick(statistics, "age", "mean", None)["value"] == pytest.approx(ages.mean(), abs=0.01)
    assert pick(statistics, "sex", "frequency", "F")["value"] == pytest.approx(women, abs=0.05)


def test_a_value_on_an_edge_is_in_the_bin_that_it_names():
    study = study_of("columns.x = { range = [0, 1], bins = 10 }", HUGE)
    bins = pick(statistics_of(study, {"x": [0.3, 0.6, 0.7, 1, 5, -5]}), "x", "histogram")
    filled = {r["level"]: round(r["value"]) for r in bins if r["value"] > 0.5}
    assert filled == {"[0, 0.1)": 1, "[0.3, 0.4)": 1, "[0.6, 0.7)": 1, "[0.7, 0.8)": 1} | {
        "[0.9, 1]": 2
    }


@pytest.mark.parametrize("epsilon", [1.0, HUGE])
def test_no_rows_give_counts_and_nulls(epsilon):
    statistics = statistics_of(study_of(FULL, epsilon), patients(0))
    json.dumps(statistics, allow_nan=False)
    for record in statistics:
        numbers = [record[key] for key in ("value", "standard_error", "low", "high")]
        if record["statistic"] in ("count", "histogram", "frequency"):
            assert 0 <= record["low"] <= record["value"] <= 5 * record["standard_error"]
        else:
            assert numbers == [None] * 4


def test_what_does_not_vary_has_no_value_and_spoils_nothing_else():
    table = patients(2000).query("region != 'west'").assign(age=50.0)
    statistics = statistics_of(study_of(FULL, HUGE), table)
    fit = {r["level"]: r["value"] for r in pick(statistics, "systolic", "coefficient")}
    assert [name for name in fit if fit[name] is None] == ["(intercept)", "age", "region=west"]
    assert fit["smoker=yes"] == pytest.approx(9, abs=3)
    assert pick(statistics, "age", "correlation", "systolic")["value"] is None
    assert pick(statistics, "age", "std", None)["value"] == pytest.approx(0, abs=0.2)


def test_the_same_result_always_gives_the_same_figures_whatever_rows_was_guessed():
    study, table = study_of(FULL), patients(2000)
    plain = statistics_of(study, table)
    assert plain == statistics_of(study, table)
    count = pick(statistics_of(study, table, rows=77), "age", "count", None)
    assert count["standard_error"] == pytest.approx(plain[0]["standard_error"])
    assert abs(count["value"] - table.age.count()) < 4 * count["standard_error"]


def test_a_result_that_is_not_a_plain_sum_is_refused():
    study = study_of(FULL)
    plan, _, (result,) = rounds(study, patients(10))
    with pytest.raises(ConfigError, match="unbiased"):
        study.statistics(replace(result, alpha=0.5), plan)
    for wrong in ({"estimate": result.estimate * np.nan}, {"standard_error": 0.0}):
        with pytest.raises(SessionError, match="not a noisy sum"):
            study.statistics(replace(result, **wrong), plan)


@pytest.mark.slow
def test_intervals_cover_at_epsilon_one_in_small_groups_too():
    study, trials = study_of(FULL), 200
    plan, totals, results = rounds(study, patients(20_000), sites=4, trials=trials)
    everyone = np.ones(4, bool)
    judged = simulation.judge(study, plan, totals, 20_000, ((r, everyone) for r in results))
    accuracy = judged.accuracy()
    for record in accuracy:
        if count := record["trials_with_value"]:  # fails by chance once in 10^5 for each
            assert round(record["coverage"] * count) >= binom.ppf(1e-5, count, 0.95), record
    assert pick(accuracy, "age", "mean", None, sex="X")["trials_with_value"] == trials  # 600 rows
    assert pick(accuracy, "systolic", "coefficient", "age")["trials_with_value"] == trials
    # Intervals 10% too short would cover 92%, and ones 20% too long 98%.
    smooth = [r for r in accuracy if r["statistic"] in ("count", "mean", "std")]
    assert 0.935 < np.mean([r["coverage"] for r in smooth]) < 0.968


def curator_std(epsilon, delta):
    """The analytic Gaussian mechanism's noise, for a sensitivity of 1."""

    def excess(std):
        upper, lower = (norm.cdf(sign / (2 * std) - epsilon * std) for sign in (1, -1))
        return upper - math.exp(epsilon) * lower - delta

    return brentq(excess, 0.1, 100)


def test_a_mean_at_ten_sites_is_nearly_as_accurate_as_a_curators():
    study = study_of("columns.age = { range = [17, 90] }")
    ages = pd.Series(np.random.default_rng(0).gamma(3, 7, 3000) + 17).clip(17, 90)
    record = pick(statistics_of(study, {"age": ages}, sites=10), "age", "mean", None)
    z = (ages.mean() - 53.5) / 36.5
    curator = 36.5 * math.sqrt(2) * curator_std(1, 1e-6) * math.hypot(1, z) / len(ages)
    assert 1 < record["standard_error"] / curator < 1.15


def test_the_forecast_is_what_a_table_like_the_assumed_one_gives():
    rng, rows, study = np.random.default_rng(0), 30_000, study_of(FULL)
    table = patients(rows, shares=(1 / 3, 1 / 3, 1 / 3, 0)).assign(
        age=rng.normal(54, 12, rows), systolic=rng.normal(150, 140 / 6, rows)
    )
    expected = forecast(study, study.plan(clients=3, rows=rows)).statistics
    for predicted, record in zip(expected, statistics_of(study, table), strict=True):
        assert predicted["level"] == record["level"]
        assert predicted["standard_error"] == pytest.approx(record["standard_error"], rel=0.3)
