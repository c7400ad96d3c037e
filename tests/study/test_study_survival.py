"""Survival curves, hazard ratios and the log-rank test, against statsmodels and the population."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from study_support import noised, pick, statistics_of, study_of

HUGE = 1e6
STUDY = """
columns.t = { range = [0, 10], weight = 0 }
columns.died = { range = [0, 1], weight = 0 }
columns.arm = { categories = ["a", "b", "c"], weight = 0 }
survival = [{ time = "t", event = "died", by = "arm", bins = 10 }]
"""
RATIOS = {"a": 1.0, "b": 1.6, "c": 0.7}


def cohort(rng, rows, ratios=RATIOS):
    """A rising hazard, with censoring throughout and some who outlast the range."""
    arm = rng.choice(list(ratios), rows)
    death = 9 * (rng.exponential(size=rows) / pd.Series(arm).map(ratios).to_numpy()) ** (1 / 1.3)
    leaving = rng.uniform(0, 20, rows)
    return pd.DataFrame(
        {"t": np.minimum(death, leaving), "died": 1 * (death < leaving), "arm": arm}
    )


def values(records):
    return [record["value"] for record in records]


@pytest.mark.slow
def test_it_agrees_with_kaplan_meier_cox_and_the_log_rank_test():
    from statsmodels.duration.hazard_regression import PHReg
    from statsmodels.duration.survfunc import SurvfuncRight, survdiff

    table = cohort(np.random.default_rng(0), 3000)
    statistics = statistics_of(study_of(STUDY, HUGE), table)
    table = table.assign(t=table.t.clip(upper=10), died=table.died * (table.t <= 10))
    for arm, part in table.groupby("arm"):
        curve, records = (
            SurvfuncRight(part.t, part.died),
            pick(statistics, "t", "survival", arm=arm),
        )
        assert [record["level"] for record in records] == list(range(1, 11))
        for record in records:
            at = np.searchsorted(curve.surv_times, record["level"], side="right") - 1
            error = curve.surv_prob_se[at]
            assert record["value"] == pytest.approx(curve.surv_prob[at], abs=0.1 * error)
            width = record["population_high"] - record["population_low"]
            assert width == pytest.approx(2 * 1.96 * error, rel=0.03)
    cox = PHReg(table.t, pd.get_dummies(table.arm, drop_first=True) * 1.0, table.died).fit()
    ratios = pick(statistics, "t", "hazard_ratio")
    assert [record["level"] for record in ratios] == ["arm=b", "arm=c"]
    for record, log, error, ends in zip(ratios, cox.params, cox.bse, cox.conf_int(), strict=True):
        found = np.log([record[key] for key in ("value", "population_low", "population_high")])
        assert found == pytest.approx([log, *ends], abs=0.15 * error)
    expected, _ = survdiff(table.t, table.died, table.arm)
    assert pick(statistics, "t", "log_rank", None)["value"] == pytest.approx(expected, rel=0.02)


def test_times_on_the_edges_lose_nothing_to_the_bins():
    table = cohort(np.random.default_rng(1), 600, {"a": 1, "b": 1.3})
    table = table.assign(t=np.ceil(table.t).clip(upper=10))
    statistics = statistics_of(study_of(STUDY, HUGE), table)
    a, b = (
        stats.CensoredData.right_censored(part.t, part.died == 0)
        for _, part in table.groupby("arm")
    )
    curve = stats.ecdf(a).sf.evaluate(np.arange(1, 11))
    assert values(pick(statistics, "t", "survival", arm="a")) == pytest.approx(curve, abs=2e-4)
    test, record = stats.logrank(a, b), pick(statistics, "t", "log_rank", None)
    assert record["value"] == pytest.approx(test.statistic**2, rel=2e-3)
    assert record["p_value"] == pytest.approx(test.pvalue, rel=0.01)
    assert pick(statistics, "t", "hazard_ratio", "arm=c")["reason"] == "too few events with arm=c"
    assert {r["reason"] for r in pick(statistics, "t", "survival", arm="c")} == {"too few rows"}


def test_a_person_counts_by_the_earliest_event_or_else_the_latest_censoring():
    visits = [(1, 2, 0), (1, 7, 1), (1, 4, 1), (1, 9, 0), (2, 3, 0), (2, 6, 0), (2, None, 1)]
    visits += [(None, 1, 1), (3, 12, 1), (3, 1, 0)]
    table = pd.DataFrame(visits, columns=["id", "t", "died"]).assign(arm="b")
    once = pd.DataFrame({"t": [4, 6, 10], "died": [1, 0, 0], "arm": "b"})
    expected = study_of(STUDY).read(once).total().levels
    for order in (table, table[::-1]):
        levels = study_of('person = "id"\n' + STUDY).read(order).total().levels
        assert np.array_equal(levels, expected)


def test_a_curve_ends_where_too_few_are_at_risk_unless_all_have_had_the_event():
    table = {
        "t": [1.5] * 60,
        "died": [1] * 20 + [0] * 20 + [1] * 20,
        "arm": ["a"] * 40 + ["b"] * 20,
    }
    statistics = statistics_of(study_of(STUDY, HUGE), table)
    a, b = (pick(statistics, "t", "survival", arm=arm) for arm in "ab")
    assert [record["reason"] for record in a] == [None] * 2 + ["too few are still at risk"] * 8
    assert a[0]["population_low"] < 0.95
    assert values(b) == pytest.approx([1] + [0] * 9, abs=0.005)


@pytest.mark.parametrize("groups", [["ward"], ["arm"], ["ward", "arm"]])
def test_each_group_has_its_curves_once(groups):
    table = cohort(np.random.default_rng(2), 900).assign(ward=["x", "y"] * 450)
    text = f"group_by = {groups}\ncolumns.ward.categories = ['x', 'y']\n{STUDY}"
    statistics = statistics_of(study_of(text, HUGE), table)
    names = [(sorted(r["group"].items()), r["statistic"], str(r["level"])) for r in statistics]
    assert len(set(map(str, names))) == len(names)
    group = {"ward": "x"} if "ward" in groups else {}
    alone = statistics_of(study_of(STUDY, HUGE), table.query("ward == 'x'") if group else table)
    found, expected = (
        pick(statistics, "t", "survival", arm="b", **group),
        pick(alone, "t", "survival", arm="b"),
    )
    assert values(found) == pytest.approx(values(expected), abs=2e-3)
    assert len(pick(statistics, "t", "hazard_ratio", **group)) == 2 * (len(groups) == 1)


@pytest.mark.slow
def test_intervals_cover_the_population_and_the_log_rank_test_keeps_its_level():
    study, rng, trials = study_of(STUDY), np.random.default_rng(0), 250
    curves, ratios, rejected = [], [], 0
    for _ in range(trials):
        plan, (result,) = noised(study, cohort(rng, 2000), rng)
        for r in study.statistics(result, plan):
            if r["statistic"] == "survival" and r["value"] is not None:
                true = np.exp(-RATIOS[r["group"]["arm"]] * (r["level"] / 9) ** 1.3)
                curves.append(r["population_low"] <= true <= r["population_high"])
            elif r["statistic"] == "hazard_ratio":
                ratios.append(r["population_low"] <= RATIOS[r["level"][-1]] <= r["population_high"])
        plan, (result,) = noised(study, cohort(rng, 2000, dict.fromkeys("abc", 1.0)), rng)
        rejected += pick(study.statistics(result, plan), "t", "log_rank", None)["p_value"] < 0.05
    assert len(curves) > 0.9 * 30 * trials
    assert 0.92 < np.mean(curves) < 0.98
    assert 0.92 < np.mean(ratios) < 0.985
    assert 3 <= rejected <= stats.binom.ppf(0.999, trials, 0.05)


STAYS = """
columns.t = { range = [0, 100], weight = 0 }
columns.home = { range = [0, 1], weight = 0 }
columns.arm = { categories = ["a", "b"], weight = 0 }
survival = [{ time = "t", event = "home", by = "arm" }]
"""


def stays(rng, rows):
    """Nine in ten end within the first bin, in both arms alike."""
    return {"t": rng.exponential(4, rows), "home": [1] * rows, "arm": ["a", "b"] * (rows // 2)}


def test_a_hazard_ratio_from_coarse_bins_has_the_error_of_the_grouped_fit():
    record = pick(
        statistics_of(study_of(STAYS, HUGE), stays(np.random.default_rng(0), 8000)),
        "t",
        "hazard_ratio",
        "arm=b",
    )
    # Somebody at risk gives the information H² (1 − p) / p on a bin's log hazard, where p is
    # 1 − exp(−H). Over all bins, 1 / p people are at risk for each who began.
    hazard, chance = 2.5, 1 - np.exp(-2.5)
    error = np.sqrt(2 / (4000 * hazard**2 * (1 - chance) / chance**2))
    width = np.log(record["population_high"] / record["population_low"])
    assert width == pytest.approx(2 * 1.96 * error, rel=0.03)
    assert "bins are too wide" in record["caution"]


@pytest.mark.slow
def test_coarse_bins_reject_a_true_null_one_time_in_twenty():
    study, rng, trials, rejected = study_of(STAYS, 1000), np.random.default_rng(0), 300, 0
    for _ in range(trials):
        plan, (result,) = noised(study, stays(rng, 2000), rng)
        ratio = pick(study.statistics(result, plan), "t", "hazard_ratio", "arm=b")
        rejected += ratio["p_value"] < 0.05
    assert 5 <= rejected <= stats.binom.ppf(0.995, trials, 0.05)


def test_everybody_in_one_bin_gives_no_ratio_and_says_why():
    table = stays(np.random.default_rng(0), 400) | {"t": [3.0] * 400}
    statistics = statistics_of(study_of(STAYS, HUGE), table)
    for record in pick(statistics, "t", "hazard_ratio") + pick(statistics, "t", "log_rank"):
        assert "within one bin" in record["reason"]


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(("end", "doubted"), [(3.2, [4]), (9.1, [10]), (4, []), (12, [])])
def test_survival_past_the_end_of_follow_up_has_a_caution(version, end, doubted):
    death = np.random.default_rng(0).exponential(6, 8000)
    table = {"t": np.minimum(death, end), "died": 1 * (death <= end), "arm": ["a"] * 8000}
    study = study_of(f"version = {version}\n{STUDY}")
    plan, (result,) = noised(study, table, np.random.default_rng(1))
    curve = pick(study.statistics(result, plan), "t", "survival", arm="a")
    assert [r["level"] for r in curve if "follow-up may end" in (r.get("caution") or "")] == doubted
    assert sum(record["value"] is not None for record in curve) == min(np.ceil(end), 10)


def test_version_2_doubts_a_curve_whose_hazard_falls_while_many_are_censored():
    rng = np.random.default_rng(0)
    death, leaving = 3 * rng.weibull(0.4, 20_000), rng.exponential(2, 20_000)
    table = {"t": np.minimum(death, leaving), "died": 1 * (death < leaving), "arm": ["a"] * 20_000}
    old, new = (
        pick(
            statistics_of(study_of(f"version = {n}\n{STUDY}", HUGE), table),
            "t",
            "survival",
            1,
            arm="a",
        )
        for n in (2, 3)
    )
    true = np.exp(-((1 / 3) ** 0.4))
    assert not old["population_low"] < true < old["population_high"]
    assert "bins are too wide" in old.get("caution", "")
    assert new["population_low"] < true < new["population_high"]


def test_a_noisy_end_does_not_pull_the_rest_of_a_curve():
    """All events come in the first bin, and few are followed into the fourth."""
    times = np.repeat([0.5, 3.0, 4.0], [1000, 2900, 100])
    table = {"t": times, "died": 1 * (times < 1), "arm": ["a"] * 4000}
    study = study_of(STUDY)
    plan, results = noised(study, table, np.random.default_rng(0), trials=40)
    found = [pick(study.statistics(each, plan), "t", "survival", 2, arm="a") for each in results]
    assert np.mean(values(found)) == pytest.approx(0.75, abs=0.002)


@pytest.mark.slow
def test_a_ratio_that_has_a_value_only_by_the_noises_luck_has_a_caution():
    """Arm b's 45 events are three errors of the noise, so a value means that it added to them."""
    times = np.tile(np.append(np.linspace(0.1, 9.9, 45), np.full(355, 10.0)), 11)
    table = {"t": times, "died": 1 * (times < 10), "arm": ["a"] * 4000 + ["b"] * 400}
    study = study_of(STUDY)
    plan, results = noised(study, table, np.random.default_rng(0), trials=60)
    ratios = [pick(study.statistics(each, plan), "t", "hazard_ratio", "arm=b") for each in results]
    given = [record for record in ratios if record["value"] is not None]
    assert min(values(given)) > 1.2
    assert all("the noise added to them" in record.get("caution", "") for record in given)


@pytest.mark.slow
def test_the_points_without_a_caution_are_not_those_that_the_noise_raised():
    times = -2 * np.log(np.linspace(0, 1, 4001)[1:])
    table = {"t": times.clip(max=10), "died": 1 * (times < 10), "arm": ["a"] * 4000}
    study = study_of(STUDY)
    plan, results = noised(study, table, np.random.default_rng(0), trials=60)
    curves = [pick(study.statistics(each, plan), "t", "survival", arm="a") for each in results]
    for points in zip(*curves, strict=True):
        plain = [each for each in points if each["value"] is not None and not each.get("caution")]
        share = np.mean(times > points[0]["level"])
        assert len(plain) == 60 or share < 0.1
        if len(plain) >= 5:
            assert np.mean(values(plain)) - share < 0.7 * np.sqrt(share * (1 - share) / 4000)


@pytest.mark.parametrize(("people", "scale", "cured"), [(800, 4, 0), (4000, 1, 0.1)])
def test_a_small_arm_or_a_plateau_keeps_no_tilted_point_without_a_caution(people, scale, cured):
    """Each row is a quantile of the times, so that all of a point's gap is the noise's."""
    left = (np.arange(people) + 0.5) / people
    times = -scale * np.log((left - cured).clip(1e-30) / (1 - cured))
    curves = _one_curve({"t": times, "died": [1] * people}, trials=100)
    assert not any(curve[0].get("caution") for curve in curves)
    for points in zip(*curves, strict=True):
        plain = [each for each in points if each["value"] is not None and not each.get("caution")]
        share = np.mean(times > points[0]["level"])
        if len(plain) >= 5:
            assert abs(np.mean(values(plain)) - share) < 0.7 * np.sqrt(share * (1 - share) / people)


def _one_curve(table, trials, version=3):
    text = STUDY.replace('by = "arm", ', "").replace("columns.arm", "#")
    study = study_of(f"version = {version}\n{text}")
    plan, results = noised(study, table, np.random.default_rng(0), trials)
    return [pick(study.statistics(each, plan), "t", "survival") for each in results]


def test_a_point_that_has_a_value_only_in_some_runs_has_a_caution_though_its_events_are_many():
    table = {"t": -0.54 * np.log((np.arange(4000) + 0.5) / 4000), "died": [1] * 4000}
    given = [curve[2] for curve in _one_curve(table, trials=60) if curve[2]["value"] is not None]
    assert 5 < len(given) < 55
    assert all(each.get("caution") for each in given)


def test_a_point_keeps_the_caution_of_a_wide_bin_before_it():
    rng = np.random.default_rng(0)
    death, leaving = 4 * rng.exponential(size=4000) ** 2, rng.uniform(0, 5, 4000)
    table = {"t": np.minimum(death, leaving), "died": death < leaving}
    for curve in _one_curve(table, trials=20, version=2):
        assert "too wide" in curve[0]["caution"]
        assert all(each.get("caution") for each in curve if each["value"] is not None)
