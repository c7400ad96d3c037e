"""Population intervals and p-values: against statsmodels and SciPy, and against the population."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from study_support import FULL, noised, patients, pick, statistics_of, study_of

HUGE = 1e6
TABLE = """
columns.a.categories = ["p", "q", "r"]
columns.b.categories = ["x", "y"]
crosstab = [{ columns = ["a", "b"] }]
"""


def population(record):
    return record["population_low"], record["population_high"]


@pytest.fixture(scope="module")
def exact():
    table = patients(900, shares=(0.4, 0.35, 0.2, 0.05))
    systolic = table.systolic.mask(table.systolic == 0).clip(80, 220)
    text = FULL + '[[crosstab]]\ncolumns = ["region", "smoker"]'
    cleaned = table.assign(age=table.age.clip(18, 90), systolic=systolic)
    return statistics_of(study_of(text, HUGE), table), cleaned


@pytest.mark.parametrize("group", [{}, {"sex": "X"}])
def test_means_correlations_and_shares_agree_with_scipy(exact, group):
    statistics, table = exact[0], exact[1].query("sex == 'X'") if group else exact[1]
    ages = stats.ttest_1samp(table.age.dropna(), 0).confidence_interval()
    mean = pick(statistics, "age", "mean", None, **group)
    assert population(mean) == pytest.approx(ages, abs=0.02)
    assert mean["model"] is mean["p_value"] is mean["reason"] is None
    assert population(pick(statistics, "age", "count", None, **group)) == (None, None)
    pearson = stats.pearsonr(*table[["age", "systolic"]].dropna().T.values)
    record = pick(statistics, "age", "correlation", "systolic", **group)
    assert population(record) == pytest.approx(pearson.confidence_interval(), abs=2e-3)
    assert np.log(record["p_value"]) == pytest.approx(np.log(pearson.pvalue), rel=0.01)
    for record in pick(statistics, "region", "frequency", **group):
        test = stats.binomtest(int((table.region == record["level"]).sum()), len(table))
        shares = np.array(test.proportion_ci(method="wilson"))
        assert population(record) == pytest.approx(shares * len(table), abs=0.1)


@pytest.mark.slow
def test_coefficients_agree_with_statsmodels(exact):
    import statsmodels.formula.api as smf

    table = exact[1].query("sex != 'unsure' and smoker != 'NA'")
    fit = smf.ols("systolic ~ age + smoker + region + sex", table).fit()
    for name, ends in fit.conf_int().iterrows():
        level = name.replace("[T.", "=").replace("]", "").replace("Intercept", "(intercept)")
        record = pick(exact[0], "systolic", "coefficient", level)
        assert population(record) == pytest.approx(list(ends), abs=0.03 * fit.bse[name])
        assert record["p_value"] == pytest.approx(fit.pvalues[name], abs=0.01)
        assert record["model"] == 0


@pytest.mark.parametrize("group", [{}, {"sex": "M"}])
def test_a_cross_table_agrees_with_pandas_and_scipy(exact, group):
    table = exact[1].query("smoker != 'NA'" + " and sex == 'M'" * bool(group))
    counts = pd.crosstab(table.region, table.smoker)
    cells = {r["level"]: r["value"] for r in pick(exact[0], "region", "cell", **group)}
    expected = {f"{a} & {b}": count for (a, b), count in counts.stack().items()}
    assert cells == pytest.approx(expected, abs=0.05)
    test, record = (
        stats.chi2_contingency(counts),
        pick(exact[0], "region", "chi_square", None, **group),
    )
    assert record["value"] == pytest.approx(test.statistic, abs=0.01)
    assert record["p_value"] == pytest.approx(test.pvalue, abs=0.005)


def test_an_empty_category_is_left_out_of_the_test_and_a_strong_link_gets_its_p_value():
    table = {"a": ["p"] * 300 + ["r"] * 300, "b": ["x"] * 380 + ["y"] * 220}
    test = stats.chi2_contingency(pd.crosstab(table["a"], table["b"]), correction=False)
    record = pick(statistics_of(study_of(TABLE, HUGE), table), "a", "chi_square", None)
    assert record["value"] == pytest.approx(test.statistic, rel=1e-3)
    assert np.log(record["p_value"]) == pytest.approx(np.log(test.pvalue), rel=1e-3)
    table["b"] = ["x"] * 600
    record = pick(statistics_of(study_of(TABLE, HUGE), table), "a", "chi_square", None)
    assert (record["value"], record["reason"]) == (None, "the category b=y is empty or too rare")


def test_a_column_of_the_groups_is_constant_in_their_tables_and_people_weigh_the_same():
    table = {"id": [1, 1, 2, 3], "a": ["p", "q", "p", "z"], "b": ["x", "y", "y", "y"]}
    statistics = statistics_of(study_of('person = "id"\ngroup_by = ["b"]' + TABLE, HUGE), table)
    cells = {r["level"]: r["value"] for r in pick(statistics, "a", "cell", b="y")}
    assert cells == pytest.approx({"p & y": 1, "q & y": 0.5, "r & y": 0}, abs=0.02)
    assert not pick(statistics, "a", "chi_square", b="y")


def test_without_std_a_means_interval_is_exact_for_zeros_and_ones_and_else_wider():
    rng = np.random.default_rng(0)
    table = {"x": rng.integers(0, 2, 500), "y": rng.beta(2, 5, 500)}
    table["z"] = table["y"]
    text = "columns = { x.range = [0, 1], y.range = [0, 1], z = { range = [0, 1], bins = 20 } }"
    statistics = statistics_of(study_of(text, HUGE), table)
    x, y, z = (
        np.diff(population(pick(statistics, name, "mean", None)))[0]
        / np.diff(stats.ttest_1samp(table[name], 0).confidence_interval())[0]
        for name in "xyz"
    )
    assert x == pytest.approx(1, abs=0.01)
    assert 1 < z < 1.2 < y


def test_a_regression_names_its_empty_first_category():
    table = patients(3000).query("region != 'north'")
    statistics = statistics_of(study_of(FULL, HUGE), table)
    reasons = {r["level"]: r["reason"] for r in pick(statistics, "systolic", "coefficient")}
    for level in ("(intercept)", "region=south", "region=west"):
        assert "region=north is empty" in reasons.pop(level)
    assert set(reasons.values()) == {None}


def test_an_interval_has_width_among_600_categories_of_one_row():
    study = study_of(f"columns.code.categories = {list(range(600))}")
    statistics = statistics_of(study, {"code": np.arange(600)})
    assert sum(record["value"] == 0 for record in statistics) > 100
    assert all(r["high"] - r["low"] > 1.9 * r["standard_error"] for r in statistics)


@pytest.mark.parametrize("scale", [0.0, 1e-30, 1.0, 1e40])
def test_any_sums_give_numbers_or_reasons(scale):
    text = FULL + '[[crosstab]]\ncolumns = ["region", "smoker"]\n'
    text += '[[survival]]\ntime = "age"\nevent = "smoker"\nby = "region"'
    study = study_of(text)
    plan, (result,) = noised(study, patients(5000), np.random.default_rng(0))
    for lie in (result.estimate, -result.estimate, np.roll(result.estimate, 7)):
        statistics = study.statistics(replace(result, estimate=lie * scale), plan)
        json.dumps(statistics, allow_nan=False)
        for record in statistics:
            assert (record["value"] is None) == bool(record["reason"])
            if record["population_low"] is not None:
                assert record["population_low"] <= record["low"] <= record["high"]
                assert record["high"] <= record["population_high"]
            assert 0 <= (record["p_value"] or 0) <= 1


def skewed(rng, rows):
    x = rng.gamma(4, 5, rows)
    y = 20 + 0.5 * x + rng.normal(0, 10, rows)
    a, b = rng.choice(["p", "q", "r"], rows, p=[0.6, 0.3, 0.1]), rng.choice(["x", "y"], rows)
    return {"x": x.clip(0, 80), "y": y, "a": a, "b": b}


@pytest.mark.slow
@pytest.mark.parametrize("epsilon", [1.0, 30.0])
def test_intervals_cover_the_population(epsilon):
    text = """
    columns.x = { range = [0, 80], std = true, bins = 16, quantiles = [0.5] }
    columns.y = { range = [-30, 100], std = true }
    correlation.columns = ["x", "y"]
    regression = [{ outcome = "y", predictors = ["x", "b"] }]"""
    study, rng, rows, trials = study_of(text + TABLE, epsilon), np.random.default_rng(0), 8000, 150
    everyone = skewed(rng, 1_000_000)
    truth = statistics_of(study_of(text + TABLE, HUGE), everyone)
    pick(truth, "x", "quantile", 0.5)["value"] = np.median(everyone["x"])
    covered = {}
    for _ in range(trials):
        plan, (result,) = noised(study, skewed(rng, rows), rng)
        for record, true in zip(study.statistics(result, plan), truth, strict=True):
            if record["population_low"] is not None:
                is_count = record["statistic"] in ("frequency", "histogram", "cell")
                value = round(true["value"]) * rows / 1e6 if is_count else true["value"]
                low, high = population(record)
                covered.setdefault(record["statistic"], []).append(low <= value <= high)
    assert len(covered) == 8
    for statistic, hits in covered.items():  # fails by chance once in 10^4 for each
        assert sum(hits) >= stats.binom.ppf(1e-4, len(hits), 0.95), statistic
    assert np.mean(covered["mean"] + covered["coefficient"]) < 0.985


@pytest.mark.slow
def test_chi_square_keeps_its_level_under_noise_and_finds_a_link():
    study, rng = study_of(TABLE), np.random.default_rng(0)

    def p_value(link):
        table = skewed(rng, 1000)
        table["b"][(table["a"] == "q") & (rng.random(1000) < link)] = "x"
        plan, (result,) = noised(study, table, rng)
        return pick(study.statistics(result, plan), "a", "chi_square", None)["p_value"]

    assert 6 <= sum(p_value(0) < 0.05 for _ in range(400)) <= stats.binom.ppf(0.999, 400, 0.05)
    assert sum(p_value(0.5) < 0.05 for _ in range(20)) >= 17


@pytest.mark.slow
def test_with_many_groups_version_2_gives_the_overall_figures_a_copy():
    text = f"group_by = ['g']\ncolumns.g.categories = {list(range(24))}\n"
    text += "columns.x = { range = [0, 1], weight = 5 }\ncolumns.a.categories = ['p', 'q']"
    rng = np.random.default_rng(0)
    table = {"g": rng.integers(0, 26, 20_000), "x": rng.random(20_000), "a": ["p"] * 20_000}
    old, study = (study_of(f"version = {version}\n{text}") for version in (1, 2))
    plan, (result,) = noised(old, table, rng)
    released = old.statistics(result, plan)
    plan, results = noised(study, table, rng, trials=120)
    made = [study.statistics(result, plan) for result in results]
    for group, true, ratio in (({}, 20_000, 0.378), ({"g": "3"}, sum(table["g"] == 3), 1.134)):
        counts = [pick(statistics, "a", "frequency", "p", **group) for statistics in made]
        error = counts[0]["standard_error"]
        before = pick(released, "a", "frequency", "p", **group)
        assert error / before["standard_error"] == pytest.approx(ratio, rel=0.01)
        measured = np.sqrt(np.mean([(count["value"] - true) ** 2 for count in counts]))
        assert measured == pytest.approx(error, rel=0.25)  # four standard errors


def test_a_mean_keeps_its_sampling_error_where_the_noise_hides_the_deviation():
    study = study_of("columns.x = { range = [0, 1000], std = true }", 20)
    plan, results = noised(study, {"x": np.arange(8) * 60}, np.random.default_rng(0), trials=60)
    every = [study.statistics(each, plan) for each in results]
    means = [
        pick(each, "x", "mean")[0] for each in every if pick(each, "x", "std")[0]["value"] == 0
    ]
    assert len(means) > 5
    for mean in means:
        low, high = population(mean)
        assert high - low > 1.2 * (mean["high"] - mean["low"])
